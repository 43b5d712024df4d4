"""One node's rows, parsed: features, targets and client ids."""

import json
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_integer_dtype

from fedmix.errors import FedmixError, require
from fedmix.schema.cells import MISSING_LABELS, coded_labels, ids_as_text, labels
from fedmix.schema.columns import Columns, assumed_mark
from fedmix.schema.habits import check_ids, row_counters
from fedmix.schema.limits import MAX_TEXT
from fedmix.schema.measures import sound_rows, weighed_rows
from fedmix.schema.roles import distinct_roles, feature_names, headers_of, role_column
from fedmix.schema.spelling import Fact, Facts, Spelling
from fedmix.schema.target_column import Measure, TargetColumn, read_targets
from fedmix.schema.text import counted, tally
from fedmix.schema.threads import each
from fedmix.schema.units import other_units, with_listed_unit
from fedmix.schema.value_labels import is_categorical, labelled, notes_on

FILLED = "missing values filled with the pooled mean or frequencies"
_MISSING_WORDS = "words such as NA and None read as missing (--categorical keeps them)"


@dataclass(frozen=True, eq=False)
class Table:
    """Rows that all have a client and a target.

    A feature is float64, datetime64, text, or a pandas category if its labels count exactly as
    written. Missing features stay missing until they are encoded. Where the target is text, `y`
    holds a code for each label.
    """

    features: pd.DataFrame
    y: np.ndarray
    clients: np.ndarray
    client: str
    target: str
    notes: tuple[str, ...] = ()
    spellings: Mapping[str, Spelling] = field(default_factory=dict)
    target_spelling: Spelling = field(default_factory=Spelling)
    target_column: TargetColumn | None = None
    exposures: np.ndarray | None = None
    sample_weights: np.ndarray | None = None
    empty: tuple[str, ...] = ()  # the features without a value, even in rows that were left out
    places: np.ndarray | None = None  # each row's number in the user's frame or file

    def __post_init__(self) -> None:
        # The encoding may want percentages on the scale of other nodes.
        percentages = {name: Fact(s) for name, s in self.spellings.items() if s.whole}
        Facts(percentages | dict.fromkeys(self.empty, Fact(empty=True))).attach(self.features)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        client: Any,
        target: Any,
        *,
        features: Iterable[Any] | None = None,
        exclude: Iterable[Any] = (),
        categorical: Iterable[Any] = (),
        day_first: bool | None = None,
        exposure: Any = None,
        sample_weight: Any = None,
        private: bool = False,
    ) -> Self:
        """Parse a frame from `read_table`, or a typed one.

        `client`, `target`, `exposure` and `sample_weight` are each a column's name, or one value
        per row in the frame's order. These choose the rows, and might choose one client's. So how
        a column is written is judged from all its cells, and with `private`, so is every refusal.
        """
        columns, facts = Columns(frame), Facts.of(frame)
        ids, client_header = role_column(frame, columns, client, "client")
        targets, target_header = role_column(frame, columns, target, "target")
        given: dict[Measure, Any] = {"exposure": exposure, "sample_weight": sample_weight}
        beside = {m: role_column(frame, columns, v, m) for m, v in given.items() if v is not None}
        sources = {measure: header or "" for measure, (_, header) in beside.items()}
        headers = [(measure, header) for measure, (_, header) in beside.items()]
        roles = distinct_roles([("client", client_header), ("target", target_header), *headers])
        names, skipped = feature_names(frame, columns, features, exclude, roles)
        exact = set(headers_of(columns, categorical, "--categorical"))
        if any(len(name) > MAX_TEXT for name in (*names, str(ids.name), str(targets.name))):
            raise FedmixError(f"a column's name is over {MAX_TEXT} characters long; shorten it")

        jobs: list[Callable[[], Any]] = [
            lambda: ids_as_text(ids),
            lambda: read_targets(columns, targets, target_header in exact, "notes" in frame.attrs),
        ]
        clients, read = each(operator.call, jobs, len(frame))
        y = read.y
        check_ids(clients, ids.name)
        parsed_measures = {measure: columns.numbers(c) for measure, (c, _) in beside.items()}
        measures = {
            measure: pd.Series(parsed_measures[measure].values, frame.index, name=column.name)
            for measure, (column, _) in beside.items()
        }
        kept, left_out = _usable_rows(clients, y, measures, private)
        chosen = [columns.get(name, "check --features") for name in names]

        def parse(column: pd.Series) -> _Feature:
            value_labels = facts[column.name].labels
            if categorical := column.name in exact or is_categorical(column, value_labels):
                column = labelled(column, value_labels)
            try:
                return _feature(columns, column, categorical, day_first).take(kept)
            except FedmixError:
                if private or kept.all():
                    raise
                return _feature(columns, column[kept], categorical, day_first)

        found = dict(zip(names, each(parse, chosen, len(frame)), strict=True))
        parsed = {name: feature.values for name, feature in found.items()}
        spellings = {name: f.spelling for name, f in found.items() if f.spelling is not None}
        spellings |= {name: parsed_measures[m].spelling for m, name in sources.items() if name}

        notes = [*frame.attrs.get("notes", ()), *skipped, *left_out]
        notes += tally(_MISSING_WORDS, {n: int(f.missing_words.sum()) for n, f in found.items()})
        notes += tally(FILLED, {name: int(pd.isna(f.values).sum()) for name, f in found.items()})
        notes += row_counters(parsed)
        notes += notes_on(((column, facts[column.name].labels) for column in chosen), spellings)
        written = spellings | {str(targets.name): read.spelling}
        notes += [assumed_mark(name, s.decimal) for name, s in written.items() if s.assumed]
        notes += other_units(written)
        values = {measure: column.to_numpy()[kept] for measure, column in measures.items()}
        return cls(
            features=pd.DataFrame(parsed, index=pd.RangeIndex(kept.sum()), copy=False),
            y=y[kept],
            clients=clients if kept.all() else clients[kept],
            client=str(ids.name),
            target=str(targets.name),
            notes=tuple(notes),
            spellings={name: with_listed_unit(s) for name, s in spellings.items()},
            target_spelling=with_listed_unit(read.spelling),
            target_column=read.column(clients, kept | private, sources),
            exposures=values.get("exposure"),
            sample_weights=values.get("sample_weight"),
            empty=tuple(name for name, feature in found.items() if feature.empty),
            places=_row_numbers(frame)[kept],
        )

    def take(self, rows: np.ndarray) -> Self:
        """The rows at these positions. The notes still describe the whole table."""
        features = self.features.iloc[rows].reset_index(drop=True)
        arrays: dict[str, Any] = {name: values[rows] for name, values in self._arrays.items()}
        return replace(self, features=features, **arrays)

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        """The fields with one value per row."""
        names = "clients", "y", "exposures", "sample_weights", "places"
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def to_bytes(self) -> bytes:
        """The table as an Arrow stream."""
        header = {
            "names": list(self.features.columns),
            "client": self.client,
            "target": self.target,
            "notes": self.notes,
            "spellings": {name: s.model_dump() for name, s in self.spellings.items()},
            "target_spelling": self.target_spelling.model_dump(),
            "target_column": self.target_column and self.target_column.model_dump(),
            "arrays": list(self._arrays),
            "empty": self.empty,
        }
        columns = [*self._arrays.values(), *(column for _, column in self.features.items())]
        arrays = {str(position): pa.array(column) for position, column in enumerate(columns)}
        table = pa.table(arrays, metadata={"fedmix": json.dumps(header)})
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return sink.getvalue().to_pybytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The table that `to_bytes` wrote."""
        try:
            table = pa.ipc.open_stream(data).read_all()
            table.validate(full=True)
            header = json.loads(table.schema.metadata[b"fedmix"])
            frame = table.to_pandas(use_threads=False)
            arrays: dict[str, Any] = {
                name: frame[str(place)].to_numpy(object if name == "clients" else float, copy=True)
                for place, name in enumerate(header["arrays"])
            }
            return cls(
                features=frame.iloc[:, len(arrays) :].set_axis(header["names"], axis="columns"),
                client=header["client"],
                target=header["target"],
                notes=tuple(header["notes"]),
                spellings={name: Spelling(**s) for name, s in header["spellings"].items()},
                target_spelling=Spelling(**header["target_spelling"]),
                target_column=header["target_column"] and TargetColumn(**header["target_column"]),
                empty=tuple(header["empty"]),
                **arrays,
            )
        except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            raise FedmixError("the cached table is damaged; read the table again") from None


def _row_numbers(frame: pd.DataFrame) -> np.ndarray:
    numbered = is_integer_dtype(frame.index) and not frame.index.hasnans
    return np.asarray(frame.index if numbered else range(len(frame)), dtype=float)


class _Feature(NamedTuple):
    values: Any  # an array of one of the kinds that a Table holds
    spelling: Spelling | None
    missing_words: np.ndarray  # which cells of text are words such as NA
    empty: bool

    def take(self, kept: np.ndarray) -> "_Feature":
        if kept.all():
            return self
        return self._replace(values=self.values[kept], missing_words=self.missing_words[kept])


def _feature(columns: Columns, column: pd.Series, exact: bool, day_first: bool | None) -> _Feature:
    values: Any
    spelling, missing_words = None, np.zeros(len(column), dtype=bool)
    if exact or isinstance(column.dtype, pd.CategoricalDtype):
        values = labels(column).replace("", np.nan).astype("category").array
    elif inferred := columns.infer(column, day_first):
        values, _, spelling = inferred
    else:
        codes, words = coded_labels(column)
        values = words.mask(words.isin(MISSING_LABELS)).array.take(codes)
        missing_words = words.isin(MISSING_LABELS - {""}).to_numpy()[codes]
    return _Feature(values, spelling, missing_words, bool(pd.isna(values).all()))


def _usable_rows(
    clients: np.ndarray, y: np.ndarray, measures: Mapping[Measure, pd.Series], private: bool
) -> tuple[np.ndarray, list[str]]:
    """Which rows have a client, a target and some weight, and notes on the others."""
    no_client = clients == ""
    no_target = np.isnan(y) & ~no_client
    kept = ~(no_client | no_target)
    if not len(kept):
        raise FedmixError("the table has no rows; give one with rows under its header")
    if private:  # a refusal would tell what one column holds in the rows that another one fills
        weighed, why = sound_rows(measures, kept), "no positive weight or exposure"
    else:
        require(kept.any(), "no row has both a client and a target; check --client and --target")
        weighed, why = weighed_rows(measures, kept), "a weight of zero"
        require(weighed.any(), "every row has a weight of zero; check --sample-weight")
    lacks = {"no client": no_client, "no target": no_target, why: kept & ~weighed}
    return weighed, [
        f"{counted(int(rows.sum()), 'row')} left out for having {lack}"
        for lack, rows in lacks.items()
        if rows.any()
    ]
