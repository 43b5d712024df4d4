"""A client's last value, carried forward."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fedmix.baselines.generalised import Sample
from fedmix.baselines.linear import number_together


def last_value(
    pooled: Callable[[Sample, Sample], np.ndarray],
    time: int,
    part: float,
    history: Sample,
    rows: Sample,
) -> np.ndarray:
    """So much of the mean at the client's latest time, and the rest of the pooled prediction.

    For classes that mean is of the labels' indicators, and for counts it is a rate.
    """
    usual = pooled(history, rows)
    known, asked, count = number_together(history.clients, rows.clients)
    times = pd.Series(history.x[:, time])
    weights = history.weights * (times == times.groupby(known).transform("max")).to_numpy()
    masses = np.bincount(known, weights * history.exposures, count)[asked, None]
    values = history.y[:, None]
    if usual.ndim > 1:
        values = values == np.arange(usual.shape[1])
    sums = np.column_stack([np.bincount(known, weights * one, count) for one in values.T])[asked]
    means = sums * rows.exposures[:, None] / np.where(masses > 0, masses, 1)
    columns = usual.reshape(means.shape)
    return (columns + part * (masses > 0) * (means - columns)).reshape(usual.shape)
