"""The model file. Every name that it holds is spelled here, so that code can be renamed freely."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from pydantic import TypeAdapter
from torch import Tensor
from typing_extensions import TypedDict  # pydantic refuses typing's before Python 3.12

from fedmix.core.families.registry import FAMILIES, GAUSSIAN, STUDENT
from fedmix.core.features.curves import Curves
from fedmix.core.features.design import Design
from fedmix.core.features.rotation import Rotation
from fedmix.core.features.shocks import Shocks
from fedmix.core.mixture.drift import Drift, state_variances
from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.head_prior import HeadPrior
from fedmix.core.mixture.newcomer import Prior
from fedmix.core.mixture.parameters import NO_EXTRAS, Mixture
from fedmix.core.mixture.validation import Standing
from fedmix.errors import FedmixError
from fedmix.formats import storage
from fedmix.schema import Encoding, Target

FORMAT, VERSION = "model", 3
PLAIN_VERSION = 2  # of a model that needs nothing newer, so that an earlier release reads it
TENSORS = "weights", "scales", "shares", "factors", "directions", "centre", "pooled", "gaps"
CURVES = "centre", "columns", "middles", "widths", "mixing", "biases", "coefficients"
HEAD_PRIOR = "head_scales", "head_labels", "head_rotation", "head_rest"
PARTS = "gates", "extras", "errors", "ceiling", "trust", *(f"curve_{name}" for name in CURVES)
DRIFT = "drift_scales", "drift_clock"
SHOCKS = "shock_centre", "shock_clock", "shock_edges", "shock_levels", "shock_variances"
OPTIONAL = *PARTS, *HEAD_PRIOR, *DRIFT, *SHOCKS


class Exchange(TypedDict):
    stage: str
    nodes: int  # that answered
    bytes: int  # both ways
    seconds: float
    objective: float | None  # log-likelihood per row, where the stage has one


class Training(TypedDict):
    """What a model was fitted to. It serves only to describe the model."""

    clients: int | None  # a private fit does not know
    rows: int | None
    scales: list[float]  # each column's standard deviation
    constant: list[int]  # the columns that vary within no client


@dataclass(frozen=True)
class Contents:
    """All that a model is."""

    tensors: dict[str, Tensor]  # under the file's names
    family_name: str
    encoding: Encoding | None = None
    target: Target = field(default_factory=Target)
    trace: Sequence[Exchange] = ()
    standings: Sequence[Standing] = ()
    privacy: dict[str, float] | None = None
    training: Training | None = None  # which only the server's copy has

    @staticmethod
    def of(
        fitted: Fitted,
        encoding: Encoding | None = None,
        target: Target | None = None,
        trace: Sequence[Exchange] = (),
        standings: Sequence[Standing] = (),
        privacy: dict[str, float] | None = None,
    ) -> "Contents":
        mixture = fitted.mixture
        tensors = {
            "weights": mixture.weights,
            "scales": mixture.dispersions.sqrt(),
            "shares": mixture.shares,
            "factors": mixture.factors,
            "directions": mixture.directions,
            "centre": fitted.centre,
            "pooled": fitted.newcomer,
            "gaps": fitted.gaps,
        }
        numbers = fitted.ceiling, None if fitted.trust == 1 else fitted.trust
        optional = [mixture.gates, mixture.extras if mixture.extras.any() else None, fitted.errors]
        optional += (None if one is None else fitted.gaps.new_tensor(one) for one in numbers)
        optional += vars(fitted.curves).values() if fitted.curves else ()
        tensors |= {
            name: one for name, one in zip(PARTS, optional, strict=False) if one is not None
        }
        if (prior := mixture.prior) is not None:
            rotation = prior.rotation.factor, prior.scales.new_tensor(prior.rotation.rest)
            tensors |= zip(HEAD_PRIOR, (prior.scales, prior.usual, *rotation), strict=True)
        if (drift := mixture.drift) is not None:
            tensors |= zip(DRIFT, (drift.scales, drift.clock), strict=True)
        if fitted.shocks is not None:
            tensors |= zip(SHOCKS, vars(fitted.shocks).values(), strict=True)
        details = encoding, target or Target(), trace, standings, privacy
        return Contents(tensors, mixture.family_name, *details)

    @property
    def design(self) -> Design:
        t = self.tensors
        curves = Curves(*(t[f"curve_{name}"] for name in CURVES)) if "curve_centre" in t else None
        shocks = Shocks(*(t[name] for name in SHOCKS)) if "shock_centre" in t else None
        return Design(t["centre"], curves, shocks)

    @property
    def prior(self) -> Prior:
        t, family = self.tensors, FAMILIES[self.family_name]
        components = t["weights"], t["scales"].square(), t["shares"], t["factors"], t["directions"]
        prior = Prior(family, *components, t.get("gates"), t["pooled"], t.get("ceiling"))
        if "drift_scales" in t:
            prior = prior._replace(drift=state_variances(t["drift_scales"]).sum())
        if "head_scales" not in t or "gates" in t:
            return prior
        first = {name: getattr(prior, name)[:1] for name in ("dispersions", "shares", "factors")}
        return prior._replace(weights=prior.newcomer[None], **first)  # as in `Fitted.stranger`

    @property
    def exact(self) -> "Contents":
        """In float64 on the CPU."""
        t = {name: one.cpu() for name, one in self.tensors.items()}
        t = {name: one.double() if one.is_floating_point() else one for name, one in t.items()}
        return replace(self, tensors=t)

    @property
    def fitted(self) -> Fitted:
        """Exact, and checked."""
        exact = self.exact
        t = exact.tensors
        components = t["weights"], t["scales"].square(), t["shares"], t["factors"], t["directions"]
        mixture = Mixture(*components, self.family_name, t.get("gates"), t.get("extras", NO_EXTRAS))
        if "head_scales" in t:
            scales, usual, factor, rest = (t[name] for name in HEAD_PRIOR)
            mixture = replace(
                mixture, prior=HeadPrior(scales, usual, Rotation(factor, float(rest)))
            )
        if "drift_scales" in t:
            scales, clock = (t[name] for name in DRIFT)
            mixture = replace(mixture, drift=Drift(scales, clock))
        centre, curves, shocks = exact.design
        ceiling, trust = float(t["ceiling"]) if "ceiling" in t else None, float(t.get("trust", 1))
        gaps, errors = t["gaps"], t.get("errors")
        return Fitted(mixture, centre, t["pooled"], gaps, ceiling, curves, errors, trust, shocks)


def write(path: str | Path, contents: Contents) -> None:
    header = {
        "family": contents.family_name,
        "encoding": contents.encoding and contents.encoding.to_stored(),
        "target": contents.target.to_stored(),
        "trace": list(contents.trace),
        "comparison": list(contents.standings),
        **({"privacy": contents.privacy} if contents.privacy else {}),
        **({"training": contents.training} if contents.training else {}),
    }
    newer = {"extras", *HEAD_PRIOR} & contents.tensors.keys() or contents.target.time is not None
    steady = contents.encoding and any(one.steady for one in contents.encoding.features)
    version = VERSION if newer or steady else PLAIN_VERSION
    storage.write(path, FORMAT, version, header, contents.tensors)


def read(path: str | Path) -> Contents:
    header, tensors = storage.read(path, FORMAT, VERSION)
    try:
        if header["version"] == 1:
            header |= {"family": family_in_version_1(tensors["factors"]), "comparison": []}
            header["target"] = Target().to_stored()
        contents = Contents(
            {name: tensors[name] for name in (*TENSORS, *(n for n in OPTIONAL if n in tensors))},
            header["family"],
            header["encoding"] and Encoding.from_stored(header["encoding"]),
            Target.from_stored(header["target"]),
            header["trace"],
            header["comparison"],
            header.get("privacy"),
            TypeAdapter(Training | None).validate_python(header.get("training")),
        )
        contents.fitted  # noqa: B018 (building it checks the shapes)
        return contents
    except (LookupError, TypeError, ValueError):
        raise FedmixError(f"{path} is damaged: it lacks part of a model") from None


def family_in_version_1(factors: Tensor) -> str:
    """It was not stored, since it went with the random effects."""
    return GAUSSIAN if factors.shape[1] else STUDENT
