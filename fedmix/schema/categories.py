"""How a column of labels becomes columns of numbers."""

from collections import Counter
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from fedmix.schema.cells import BOOLEANS, MISSING_LABELS, coded_labels, label_key
from fedmix.schema.limits import MAX_CATEGORIES, Checked, Share, Text

_SYNONYMS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_MISSING, _UNSEEN = -1, -2


class Indicators(NamedTuple):
    values: np.ndarray  # (rows, encoded columns)
    missing: np.ndarray  # (rows,)
    unseen: int


class Categories(Checked):
    """Labels: an indicator for each but the first, which is the baseline."""

    kind: Literal["categories"] = "categories"
    name: Text
    labels: Annotated[tuple[Text, ...], Field(min_length=2, max_length=MAX_CATEGORIES)]
    frequencies: tuple[Share, ...]
    steady: Share = 0.0  # the part of its variance that lies between clients

    @model_validator(mode="after")
    def _one_frequency_each(self) -> Self:
        if not len(self.labels) == len(set(self.labels)) == len(self.frequencies):
            raise ValueError("labels must be distinct, with one frequency each")
        return self

    @property
    def names(self) -> list[str]:
        if self.labels == BOOLEANS:
            return [self.name]
        return [f"{self.name}={label}" for label in self.labels[1:]]

    @property
    def means(self) -> list[float]:
        return list(self.frequencies[1:])

    def encode(self, column: pd.Series) -> Indicators:
        codes, distinct = coded_labels(column)
        positions = self._positions(distinct.tolist())
        indicators = np.vstack([np.eye(len(self.labels))[:, 1:], self.means])
        values = indicators.take(np.where(positions < 0, len(self.labels), positions)[codes], 0)
        unseen = int((positions == _UNSEEN)[codes].sum())
        return Indicators(values, (positions == _MISSING)[codes], unseen)

    def _positions(self, found: list[str]) -> np.ndarray:
        """Match each label exactly, or else to the only known label that it resembles."""
        exact = {label: position for position, label in enumerate(self.labels)}
        exact = dict.fromkeys(MISSING_LABELS, _MISSING) | exact
        keys = [_resemblance(label) for label in self.labels]
        uses = Counter(keys)
        alike = {key: position for position, key in enumerate(keys) if uses[key] == 1}
        positions = [exact.get(label, alike.get(_resemblance(label), _UNSEEN)) for label in found]
        return np.array(positions, dtype=int)


def _resemblance(label: str) -> str:
    """A key that survives other programs, which turn `007` into `7` and `true` into `1`."""
    key = label_key(label)
    return (key.lstrip("0") or "0") if key.isdigit() else _SYNONYMS.get(key, key)
