"""What the user decides about a fit. docs/reference.md explains each setting."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from fedmix.core.families.target_types import MAX_CLASSES, FamilyName, check_family, target_type
from fedmix.core.mixture.fitted import Fitted
from fedmix.errors import FedmixError, require
from fedmix.schema.attributes import as_attributes
from fedmix.schema.times import as_time

# The fewest exchanges that a fit needs, and how many more its optional stages do.
LEAST_EXCHANGES, CURVE_EXCHANGES, GATE_EXCHANGES, TIME_EXCHANGES = 12, 6, 4, 4
PRIVATE_EXCHANGES = 18
DELTA = 1e-6
EPSILONS, LEAST_DELTA = (1e-4, 1e6), 1e-15  # within which the accountant is exact
SINGLE_BATCHES = "it needs single clients' gradients, and nothing about one batch may leave a node"
UNCOVERED = "the privacy budget does not cover what the given head has learned"
NOT_PRIVATE = {  # the settings that `epsilon` refuses, and why
    "method": f"for 'paper', {SINGLE_BATCHES}",
    "anchors": SINGLE_BATCHES,
    **dict.fromkeys(
        ("steps", "medium", "disjoint", "symmetrise", "max_norm"),
        "it sets discovery, which a private fit does not run",
    ),
    "start": "the budget would not cover what the earlier model has learned",
    "curves": "their basis has too many terms to be fitted under noise",
    "time": "a drift has no private fit; leave it out, and it is an ordinary column",
    "attributes": "their gates have no private fit; leave it out, and they are ordinary columns",
}


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    groups: int | None = None
    seed: int = 0
    max_exchanges: int = 100
    deviation: bool | None = None
    discovery: bool = True
    steps: int | None = None
    medium: int | None = None
    anchors: tuple[int, ...] = ()  # keys, never the clients' ids
    disjoint: bool = False
    symmetrise: bool = False
    max_norm: float | None = None
    secure: bool = False
    start: Fitted | None = None
    start_columns: tuple[str, ...] | None = None
    family: FamilyName | None = None  # by default, text means classes, and all else Gaussian
    attributes: tuple[str | int, ...] = ()  # as the user names them
    curves: bool = False
    epsilon: float | None = None
    delta: float = DELTA
    head: Tensor | None = None  # (outputs, 1 + d) a trained last layer, with its bias first
    time: str | int | None = None  # as the user names its column

    def __post_init__(self) -> None:
        object.__setattr__(self, "attributes", as_attributes(self.attributes))
        if self.time is not None:
            object.__setattr__(self, "time", as_time(self.time))
            require(self.method == "auto", "time needs method='auto'")
            require(
                self.deviation is not False,
                "time needs a client's own level to drift, which deviation=False rules out",
            )
            require(
                self.head is None, "time cannot be combined with a head, whose inputs are fixed"
            )
        if self.family is not None:
            check_family(self.family)
        require(
            self.method in ("auto", "paper"),
            f"method must be 'auto' or 'paper', not {self.method!r}",
        )
        self._check_privacy()
        optional = CURVE_EXCHANGES * (self.curves is True) + GATE_EXCHANGES * bool(self.attributes)
        optional += TIME_EXCHANGES * (self.time is not None)
        exchanges = LEAST_EXCHANGES + optional + PRIVATE_EXCHANGES * (self.epsilon is not None)
        least = {"groups": 1, "seed": 0, "max_exchanges": exchanges, "steps": 1, "medium": 4}
        for name, bound in least.items():
            value = getattr(self, name)
            if value is not None or name in ("seed", "max_exchanges"):
                object.__setattr__(self, name, whole(name, value, bound))
        norm = self.max_norm
        require(
            norm is None or (isinstance(norm, int | float) and norm > 0),
            "max_norm must be a positive number",
        )
        switches = self.deviation or False, self.discovery, self.disjoint, self.symmetrise
        require(
            all(isinstance(switch, bool) for switch in (*switches, self.curves)),
            "deviation, discovery, disjoint, symmetrise and curves must be True or False",
        )
        require(
            self.method == "auto" or (self.discovery and not self.deviation and self.start is None),
            "start, deviation=True and discovery=False need method='auto'",
        )
        if self.head is not None:
            self._check_head(len(self.head))
        require(isinstance(self.secure, bool), "secure must be True or False")
        require(
            not (self.secure and (self.method == "paper" or self.anchors)),
            "method='paper' and anchors need single clients' gradients, which secure forbids",
        )

    @property
    def labels(self) -> int | None:
        """How many classes a head has, if the target turns out to be of classes."""
        return None if self.head is None else max(len(self.head), 2)

    def _check_head(self, outputs: int) -> None:
        require(self.method == "auto", "start needs method='auto'")
        require(not self.curves, "curves cannot be combined with a head, whose network bends it")
        require(outputs <= MAX_CLASSES, f"the head has over {MAX_CLASSES:,} outputs")
        require(
            outputs == 1 or target_type(self.family, has_words=True).labelled,
            f"the head has {outputs:,} outputs, but family={self.family!r} takes a head of one",
        )

    def _check_privacy(self) -> None:
        if self.epsilon is None:
            require(self.delta == DELTA, "delta needs epsilon; without it, the fit is not private")
            return
        for name, value in zip(
            ("epsilon", "delta"), check_budget(self.epsilon, self.delta), strict=True
        ):
            object.__setattr__(self, name, value)
        for field in fields(self):
            if field.name in NOT_PRIVATE and getattr(self, field.name) != field.default:
                raise FedmixError(
                    f"`{field.name}` cannot be combined with epsilon: {NOT_PRIVATE[field.name]}"
                )


def check_budget(epsilon: Any, delta: Any) -> tuple[float, float]:
    """Both as Python floats, or an error that names the one at fault."""
    least, most = EPSILONS
    numbers = [isinstance(one, Real) and not isinstance(one, bool) for one in (epsilon, delta)]
    require(
        numbers[0] and least <= epsilon <= most,
        f"epsilon must be a number from {least:g} to {most:g}, not {epsilon!r}",
    )
    require(
        numbers[1] and LEAST_DELTA <= delta < 1,
        f"delta must be a number from {LEAST_DELTA:g} to under 1, not {delta!r}",
    )
    return float(epsilon), float(delta)


def whole(name: str, value: object, least: int) -> int:
    """`value` as a Python int, or an error that names the setting."""
    number = int(value) if isinstance(value, Integral) else least - 1
    require(
        least <= number < 2**63, f"{name} must be a whole number of at least {least}, not {value!r}"
    )
    return number
