"""The rows that a fitted model is given: a client's history, and the rows to predict."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.errors import require, warn
from fedmix.schema import Encoding, Target, client_ids, ids_as_text, target_values
from fedmix.schema.arrays import Arrays, as_features, as_numbers, number_clients
from fedmix.schema.attributes import check_constant
from fedmix.schema.cells import MISSING_LABELS, as_column, bad_cells
from fedmix.schema.columns import Columns
from fedmix.schema.filling import Kin
from fedmix.schema.frames import as_pandas, check_order, without_torch
from fedmix.schema.given import (
    is_position,
    names_a_column,
    one_per_row,
    split_measures,
    with_measures,
)
from fedmix.schema.measures import check_measures, weighed_rows
from fedmix.schema.target_column import Measure, written
from fedmix.schema.text import quoted

LACKING: dict[Measure, str] = {
    "exposure": "so counts are predicted for an exposure of 1",
    "sample_weight": "so each has a weight of 1",
}


class Asked(NamedTuple):
    """Rows to predict."""

    x: Tensor  # (n, d)
    exposures: Tensor | None  # (n,) in float64
    sample_weights: Tensor | None  # (n,) in float64


@dataclass(frozen=True)
class Reader:
    """Reads rows as the model's training rows were read."""

    encoding: Encoding | None
    target: Target
    centre: Tensor  # (d,) rows come at least as precise, and on the CPU
    day_first: bool | None = None
    note: Callable[[str], None] = warn

    @property
    def columns(self) -> list[str]:
        if self.encoding is None:
            return [f"x{index}" for index in range(len(self.centre))]
        return self.encoding.names

    def features(self, x: Any) -> Tensor:
        """(n, d)"""
        return self._read(as_pandas(x), {})[0]

    def asked(self, x: Any, kin: Kin | None = None, **given: Any) -> Asked:
        """Of `exposure` and `sample_weight`, only those that are named, even as None, are read."""
        x, given = as_pandas(x), {name: as_pandas(values) for name, values in given.items()}
        check_order(x=x, **given)
        features, measures = self._read(x, given, kin=kin)
        check_measures(measures, np.ones(len(features), dtype=bool))
        found = {name: torch.tensor(column.to_numpy()) for name, column in measures.items()}
        return Asked(features, found.get("exposure"), found.get("sample_weight"))

    def measures(self, frame: pd.DataFrame, names: Iterable[Any]) -> dict[str, np.ndarray]:
        """Those of the named measures that training had, for a frame that is encoded apart."""
        wanted = dict.fromkeys(names)
        found = self._completed(self._frame_measures(frame, wanted), wanted, len(frame))
        check_measures(found, np.ones(len(frame), dtype=bool))
        return {name: column.to_numpy() for name, column in found.items()}

    def history(
        self, x: Any, y: Any, clients: Any, exposure: Any = None, sample_weight: Any = None
    ) -> Arrays:
        """With `y` as the family takes it. Without `clients`, all rows are one client's."""
        x, y, clients, exposure, sample_weight = map(
            as_pandas, (x, y, clients, exposure, sample_weight)
        )
        given: dict[str, Any] = {"exposure": exposure, "sample_weight": sample_weight}
        check_order(x=x, y=y, clients=clients, **given)
        usable: np.ndarray | None
        kin = None
        if isinstance(x, pd.DataFrame):
            clients = None if clients is None else client_ids(*_as_column(x, clients, "clients"))
            cells, y, usable = self._frame_targets(x, y, clients)
            kin = Kin(np.zeros(len(x), int) if clients is None else pd.factorize(clients)[0])
        else:
            cells, y, usable = self._array_targets(y)
        features, measures = self._read(x, given, usable, in_history=True, kin=kin)
        owners = np.zeros(len(features), dtype=int) if clients is None else clients
        rows, kept = with_measures(Arrays.of(features, y, owners), measures, usable)
        if (bad := self.target.type.refuses(y) & kept).any():
            raise bad_cells(cells, bad, *self.target.type.refusal)
        check_constant(rows, self.encoding, self.target)
        return rows

    def _frame_targets(
        self, frame: pd.DataFrame, y: Any, clients: np.ndarray | None
    ) -> tuple[pd.Series, np.ndarray, np.ndarray]:
        """The cells, their numbers, and which rows have a known target and a client."""
        holder, name = _as_column(frame, y, "y")
        columns = Columns(holder)
        cells = columns.get(name, "personalising needs it")
        if self.target.labels:
            values, missing = self._classes(columns.coded(cells))
        else:
            if self.encoding is not None:
                values, notes = self.encoding.targets(holder, name)  # spelled as in training
                self._tell(notes)
            else:
                values = target_values(holder, name)
            missing = np.isnan(values)
        if (lacking := missing | (clients == "")).any():
            self.note(f"rows of history left out for having no client or target: {lacking.sum():,}")
        return cells, np.nan_to_num(values), ~(lacking | np.isnan(values))

    def _array_targets(self, y: Any) -> tuple[pd.Series, Any, np.ndarray | None]:
        if self.target.type.measured:
            return pd.Series(), y, None
        require(not isinstance(y, str), "y names a column, so x must be a data frame")
        cells = as_column(without_torch(y)).reset_index(drop=True).rename("y")
        if not self.target.labels:
            return cells, as_numbers(y, "y").numpy().reshape(-1), None
        values, missing = self._classes(cells)
        if missing.any():
            raise bad_cells(cells, missing, "is no label", "give one, or remove the row")
        return cells, np.nan_to_num(values), ~np.isnan(values)

    def _classes(self, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's class, NaN if it has none, and which cells are empty."""
        codes, labels = pd.factorize(written(cells))
        positions = self.target.positions(labels)
        missing = (np.isnan(positions) & labels.isin(MISSING_LABELS))[codes]
        if unseen := (np.isnan(positions[codes]) & ~missing).sum():
            self.note(f"rows of history left out, as training did not have their label: {unseen:,}")
        return positions[codes], missing

    def _read(
        self,
        x: Any,
        given: Mapping[Any, Any],
        usable: np.ndarray | None = None,
        *,
        in_history: bool = False,
        kin: Kin | None = None,
    ) -> tuple[Tensor, dict[Measure, pd.Series]]:
        """The features, and the `given` measures. One that is None is sought as in training."""
        require(
            given.get("exposure") is None or self.target.type.whole,
            "an exposure is for counts only, and this is not a model of counts",
        )
        if self.encoding is not None and isinstance(x, pd.DataFrame):
            measures = self._frame_measures(x, given)
            kept = None if usable is None else weighed_rows(measures, usable)
            features = self._encoded(x, kept, kin)
        else:
            features, measures = self._split(x, given)
        found, width = features.shape[1], len(self.centre)
        require(found == width, f"x has {found} columns, but the model has {width}")
        measures = self._completed(measures, given, len(features), in_history)
        dtype = torch.promote_types(features.dtype, self.centre.dtype)
        return features.to(dtype), measures

    def _encoded(self, frame: pd.DataFrame, kept: np.ndarray | None, kin: Kin | None) -> Tensor:
        """A row that will be left out is not read, so that it gives no note and no error."""
        assert self.encoding is not None
        part = frame if kept is None or kept.all() else frame[kept]
        kin = kin if kin is None or part is frame else Kin(kin.owners[kept])
        encoded, notes, _ = self.encoding.read(part, day_first=self.day_first, kin=kin)
        self._tell(notes)
        if part is frame:
            return as_features(encoded)
        padded = np.zeros((len(frame), encoded.shape[1]))
        padded[kept] = encoded
        return as_features(padded)

    def _frame_measures(
        self, frame: pd.DataFrame, given: Mapping[Measure, Any]
    ) -> dict[Measure, pd.Series]:
        assert self.encoding is not None
        columns, trained, measures = Columns(frame), dict(self.encoding.measures), {}
        for name, values in given.items():
            if values is None and (source := self.target.sources.get(name)) and source in columns:
                values = source
            if values is not None and not pd.api.types.is_scalar(values):
                measures[name] = one_per_row(values, name, len(frame)).set_axis(frame.index)
            elif values is not None:
                column = columns.get(values, f"check `{name}`")
                if name in trained:
                    numbers, notes, _ = trained[name].read(columns, column)
                    self._tell(notes)
                else:
                    numbers = columns.numbers(column).values
                measures[name] = pd.Series(numbers, frame.index, name=column.name)
        return measures

    def _split(
        self, x: Any, given: Mapping[Measure, Any]
    ) -> tuple[Tensor, dict[Measure, pd.Series]]:
        """An array may hold its measures where the one in training did, or hold features alone."""
        width = len(self.centre)
        features = as_features(np.zeros((0, width)) if isinstance(x, list) and not x else x)
        trained = self.target.positions_in(features.shape[1] - width)
        placed = {**trained, **{name: v for name, v in given.items() if is_position(v)}}
        features, measures, _ = split_measures(features, placed)
        apart = {name: v for name, v in given.items() if not is_position(v)}
        measures |= split_measures(features, apart)[1]
        return features, {name: column for name, column in measures.items() if name in given}

    def _completed(
        self,
        found: dict[Measure, pd.Series],
        wanted: Iterable[Any],
        rows: int,
        in_history: bool = False,
    ) -> dict[Measure, pd.Series]:
        lacking = (name for name in wanted if name in self.target.sources and name not in found)
        return found | {name: self._ones(name, rows, in_history) for name in lacking}

    def _ones(self, name: Measure, rows: int, in_history: bool) -> pd.Series:
        source = self.target.sources[name]
        where = f" (column {quoted(source)})" if source != "" else ""
        lack = f"the model was fitted with `{name}`{where}, but these rows have none"
        # A guess at a history's exposures would spoil every prediction for its client.
        require(not (rows and in_history and name == "exposure"), f"{lack}; personalising needs it")
        if rows:
            self.note(f"{lack}, {LACKING[name]}")
        return pd.Series(np.ones(rows))

    def _tell(self, notes: Iterable[str]) -> None:
        for note in notes:
            self.note(note)


def positions_among(known: np.ndarray, clients: Any) -> Tensor:
    """(n,) each row's client's position among the `known` labels, or their count if absent."""
    owners, labels = number_clients(clients)
    found = pd.Index(ids_as_text(known)).get_indexer(pd.Index(ids_as_text(labels)))
    return torch.from_numpy(np.where(found < 0, len(known), found))[owners]


def _as_column(frame: pd.DataFrame, values: Any, role: str) -> tuple[pd.DataFrame, str | int]:
    if names_a_column(values):
        return frame, values
    column = as_column(without_torch(values))
    require(len(column) == len(frame), f"x has {len(frame)} rows, but {role} has {len(column)}")
    return column.set_axis(frame.index).to_frame(role), role
