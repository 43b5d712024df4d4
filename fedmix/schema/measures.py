"""Exposures and sample weights: which rows they leave, and which values they may not have."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fedmix.schema.cells import bad_cells
from fedmix.schema.limits import MAX_MEASURE
from fedmix.schema.target_column import Measure


def weighed_rows(measures: Mapping[Measure, pd.Series], usable: np.ndarray) -> np.ndarray:
    """Which of the usable rows have a weight above zero. Only their measures must be sound."""
    if (weights := measures.get("sample_weight")) is not None:
        usable = usable & (weights.to_numpy() != 0)
    check_measures(measures, usable)
    return usable


def sound_rows(measures: Mapping[Measure, pd.Series], usable: np.ndarray) -> np.ndarray:
    """Which of the usable rows have measures that are all there, and within their range."""
    for column in measures.values():
        usable = usable & column.between(1 / MAX_MEASURE, MAX_MEASURE).to_numpy()
    return usable


def check_measures(measures: Mapping[Measure, pd.Series], usable: np.ndarray) -> None:
    for name, column in measures.items():
        _check(column, usable, "an exposure" if name == "exposure" else "a weight")


def _check(column: pd.Series, usable: np.ndarray, what: str) -> None:
    values = column.to_numpy(dtype=float)
    faults = {
        "is missing": np.isnan(values),
        "is negative": values < 0,
        "is not positive": values <= 0,
        f"is outside {1 / MAX_MEASURE:g} to {MAX_MEASURE:g}": (values < 1 / MAX_MEASURE)
        | (values > MAX_MEASURE),
    }
    for problem, bad in faults.items():
        if (bad & usable).any():
            raise bad_cells(
                column, bad & usable, f"is {what} that {problem}", "correct it, or remove the row"
            )
