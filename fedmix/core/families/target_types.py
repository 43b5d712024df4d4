"""What each value of the option `family` asks of a target, and how users are told of it.

Tables are checked before any model is fitted, so nothing here needs torch.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from typing import Literal

import numpy as np

from fedmix.errors import require

FamilyName = Literal["gaussian", "classes", "count"]

MAX_CLASSES = 1000
MAX_COUNT = 1e15  # float64 holds every whole number up to here
# Whole numbers look like counts if they pile up at zero as a Poisson with a mean of 4 or less does.
COUNT_ZEROS, COUNT_SKEWNESS = 0.018, 0.5


class TargetType(ABC):
    name: FamilyName
    loss: str  # its key in the results of `evaluate`
    loss_title: str
    pooled_title: str
    labelled = False  # whether it is one of a few labels
    whole = False  # whether it is a number of events, which grows with a row's exposure
    measured = False  # whether it has a unit. A weight is then a precision, and else counts rows.
    refusal = "", ""  # what is wrong with a number that it `refuses`, and how to mend that

    def refuses(self, y: np.ndarray) -> np.ndarray:
        """Which of these numbers it cannot take."""
        return np.zeros(len(y), dtype=bool)

    def likelihood(self, labels: int) -> str:
        """Its key in `FAMILIES`."""
        return f"{labels} {self.name}" if self.labelled else self.name

    @property
    def hint(self) -> str:
        return f"give the family {self.name!r}"

    @abstractmethod
    def legend(self, target: str, labels: Sequence[str], measures: Collection[str]) -> str:
        """How to read a model's coefficients and noise."""


class Numbers(TargetType):
    name, measured = "gaussian", True
    loss, loss_title, pooled_title = "mse", "mean squared error", "Pooled least squares"

    def legend(self, target: str, labels: Sequence[str], measures: Collection[str]) -> str:
        weight = " at a weight of 1" if "sample_weight" in measures else ""
        noise = f"Noise is a standard deviation of {target}{weight}."
        return f"{noise} Slopes are per unit of each column."


class Labels(TargetType):
    name, labelled = "classes", True
    loss, loss_title, pooled_title = "log_loss", "log loss", "Pooled logistic regression"

    def legend(self, target: str, labels: Sequence[str], measures: Collection[str]) -> str:
        first, second, *others = labels
        odds = f"{'each class' if others else second} against {first}"
        return f"Coefficients give the log odds of {odds}."


class Counts(TargetType):
    name, whole = "count", True
    loss, loss_title, pooled_title = "deviance", "Poisson deviance", "Pooled Poisson regression"
    refusal = (
        "is not a count, which is whole, not negative and at most 10^15",
        "correct it, or give a rate as a count and an exposure",
    )

    def refuses(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y > np.floor(y)) | (y > MAX_COUNT)

    def legend(self, target: str, labels: Sequence[str], measures: Collection[str]) -> str:
        per = " per unit of exposure" if "exposure" in measures else ""
        return (
            f"Coefficients give the logarithm of the mean of {target}{per}.\n"
            "Noise is the standard deviation of a row's own rate, as a part of its mean."
        )


NUMBERS, CLASSES, COUNTS = Numbers(), Labels(), Counts()
TARGET_TYPES: dict[str, TargetType] = {one.name: one for one in (NUMBERS, CLASSES, COUNTS)}


def target_type(family: str | None, has_words: bool) -> TargetType:
    """As the user asked. Otherwise words mean classes, and anything else is a number."""
    return TARGET_TYPES[family] if family else CLASSES if has_words else NUMBERS


def check_family(family: object, among: Iterable[TargetType] = TARGET_TYPES.values()) -> None:
    *names, last = [one.name for one in among]
    wanted = f"{', '.join(map(repr, names))} or {last!r}"
    require(family in (*names, last), f"family must be {wanted}, not {family!r}")


def advice(rows: float, zeros: float, total: float, squares: float, cubes: float) -> list[str]:
    """A note if whole numbers with these sums, fitted as numbers, may suit another family."""

    def note(looks: str, wanted: str, better: TargetType) -> list[str]:
        return [
            f"the target {looks}, and is fitted as a number; for {wanted}, give "
            f"family={better.name!r} (--family {better.name}). "
            f"The family {NUMBERS.name!r} silences this note"
        ]

    if not 0 < zeros < rows:
        return []
    if squares == total:
        return note("is 0 or 1", "probabilities", CLASSES)
    mean = total / rows
    variance = squares / rows - mean**2
    third = cubes / rows - 3 * mean * variance - mean**3
    skewed = third >= COUNT_SKEWNESS * abs(variance) ** 1.5
    return (
        note("looks like counts", "rates", COUNTS) if skewed and zeros >= COUNT_ZEROS * rows else []
    )
