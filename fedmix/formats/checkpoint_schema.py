"""The checkpoint's schema: each kind of record, the keys that it holds, and the class behind it.

Tags and keys belong to the format, and never change within a version. After a field is renamed,
write its key as `key:new_name`. A file that lacks a key gets its field's default. Any other change
needs a new version and a migration.
"""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from typing_extensions import TypedDict

from fedmix.core.features.curves import Curves
from fedmix.core.features.response import Response
from fedmix.core.features.rotation import Rotation
from fedmix.core.features.shocks import Shocks
from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.drift import Drift
from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.entries import Entries
from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.head_prior import HeadPrior
from fedmix.core.mixture.parameters import Mixture
from fedmix.federation.aggregator import Aggregator, Member
from fedmix.federation.context import FitContext
from fedmix.federation.dp.budget import Budget
from fedmix.federation.dp.ledger import Ledger, Population
from fedmix.federation.sampling import Window
from fedmix.federation.settings import Settings
from fedmix.federation.state import State
from fedmix.formats.model_file import Exchange
from fedmix.recipes.auto.comparison import Comparison
from fedmix.recipes.auto.narrowing import Narrowing
from fedmix.recipes.auto.plan import Auto
from fedmix.recipes.auto.refinement import Comparing, Refining, Settling
from fedmix.recipes.auto.search import Search
from fedmix.recipes.auto.starts import Restarting
from fedmix.recipes.auto.tiling import Tiling
from fedmix.recipes.common.compared import ComparedModel
from fedmix.recipes.common.curving import Curving
from fedmix.recipes.common.deliver import Delivering
from fedmix.recipes.common.describe import Describing
from fedmix.recipes.common.gating import Gating
from fedmix.recipes.common.polishing import Polishing
from fedmix.recipes.common.recalibration import Recalibrating
from fedmix.recipes.common.survey import Surveying
from fedmix.recipes.common.timing import Timing
from fedmix.recipes.paper.constants import Constants
from fedmix.recipes.paper.descent import Descent
from fedmix.recipes.paper.discovery import Discovering
from fedmix.recipes.paper.plan import Calibrating, Paper
from fedmix.recipes.private.choice import Choosing
from fedmix.recipes.private.counting import Counting
from fedmix.recipes.private.deliver import Line, NoisyDelivering
from fedmix.recipes.private.describe import Decorrelating
from fedmix.recipes.private.em_stages import Finishing, Searching, Stepping
from fedmix.recipes.private.heads import Tempering, Tuning
from fedmix.recipes.private.labels import Labelling
from fedmix.recipes.private.outline import Outlining
from fedmix.recipes.private.plan import Private
from fedmix.recipes.private.rates import Events, Levelling
from fedmix.recipes.private.scaling import Scaling
from fedmix.recipes.private.steps import NoisyEM
from fedmix.schema import Encoding, Target


class Incident(TypedDict):
    exchange: int
    node: int
    cause: str


@dataclass(frozen=True)
class Checkpoint:
    """Everything that the server knows."""

    state: State
    trace: tuple[Exchange, ...] = ()
    incidents: tuple[Incident, ...] = ()
    nodes: int = 0  # the most that were ever connected
    aggregator: Aggregator = field(default_factory=Aggregator)


SELECT, CLIMBING = "fitted standings converged totals", "climbers:fits steps part taken"
RECORDS: dict[str, tuple[type, str]] = {
    "checkpoint": (Checkpoint, "state trace incidents nodes aggregator"),
    "aggregator": (Aggregator, "members"),
    "member": (Member, "node clients size weight named mark"),
    "state": (State, "recipe context stage rounds"),
    "auto": (Auto, "standings trust newcomer"),
    "paper": (Paper, "standings trust newcomer"),
    "private": (Private, "standings events line"),
    "context": (
        FitContext,
        "settings sizes rows copies sums_only columns encoding whitening moments target curves "
        "implied remarks spending population drift shocks shock_errors constant turns nodes",
    ),
    "settings": (
        Settings,
        "method groups seed max_exchanges deviation discovery steps medium anchors disjoint "
        "symmetrise max_norm secure start start_columns family attributes curves epsilon delta "
        "head time",
    ),
    "whitening": (
        Whitening,
        "centre spread rotation pooled scale explained response rest head categories",
    ),
    "response": (Response, "family:family_name levels loss row_weight magnitude ceiling"),
    "window": (Window, "start length always_rows"),
    # The stages.
    "survey": (Surveying, "census listed"),
    "describe": (Describing, "origin moments"),
    "curves": (Curving, "origin left curves weights worthwhile ratio"),
    "head": (Recalibrating, "centre probes gain levels taken settled trace"),
    "time": (Timing, "origin left drift counts ratio weights shocks errors"),
    "settle": (Settling, "comparison left"),
    "discover": (Discovering, "constants descent steps number sketched"),
    "restart": (Restarting, "plain"),
    "refine": (Refining, "search comparison limit won"),
    "compare": (
        Comparing,
        "comparison search list_leads left second last reserve warm chosen standings",
    ),
    "tiling": (Tiling, "groups converged tiles"),
    "narrow": (Narrowing, "contender:compared trust polishing"),
    "polish": (Polishing, "contender:compared left best objectives"),
    "calibrate": (Calibrating, "contender:compared left best objectives"),
    "gates": (Gating, "plain converged em coefficients left shift refits"),
    "select": (Delivering, f"{SELECT} informs"),
    # What they hold.
    "constants": (Constants, "groups medium_rows medium_part most_reports filtering"),
    "descent": (Descent, "weights anchors clips curvatures headings bases"),
    "mixture": (
        Mixture,
        "weights dispersions shares factors directions family:family_name gates extras prior drift",
    ),
    "head_prior": (HeadPrior, "scales usual rotation"),
    "rotation": (Rotation, "factor rest"),
    "drift": (Drift, "scales clock gap spacing"),
    "shocks": (Shocks, "centre clock edges levels variances"),
    "em": (EMState, "mixture targets steps rates paces fitted leverages"),
    "entries": (Entries, "em probes reviews worth"),
    "search": (
        Search,
        "entries window limit steps objective best_gain calm_steps swept pace converged",
    ),
    "comparison": (Comparison, "contenders:models failed"),
    "contender": (
        ComparedModel,
        "name fits constraints folds objective climb converged resting tuning tunings",
    ),
    "constraints": (Constraints, "structure exact movable"),
    "fitted": (Fitted, "mixture centre newcomer gaps ceiling curves errors trust shocks"),
    "basis": (Curves, "centre columns middles widths mixing biases coefficients"),
    # A private fit.
    "ledger": (Ledger, "budget spent inflation"),
    "budget": (Budget, "epsilon delta"),
    "line": (Line, "weights error"),
    "population": (Population, "clients paired inverse_root"),
    "noisy_survey": (Outlining, "outlines"),
    "noisy_count": (Counting, "outlines counts"),
    "noisy_labels": (Labelling, "outlines labels"),
    "noisy_scale": (
        Scaling,
        "centre radius spread weights vital rounds measuring again tops nonzero",
    ),
    "noisy_describe": (Decorrelating, "passes squares"),
    "noisy_head": (Tempering, "gain"),
    "noisy_tune": (Tuning, "simple personal left"),
    "noisy_refine": (Stepping, CLIMBING),
    "noisy_search": (Searching, f"{CLIMBING} simple longest"),
    "noisy_compare": (Choosing, "entrants:fits"),
    "noisy_polish": (Finishing, CLIMBING),
    "noisy_rates": (Levelling, "mixture events steps taken seen"),
    "noisy_select": (NoisyDelivering, f"{SELECT} groups"),
    "climber": (NoisyEM, "mixture velocity errors name bounds mass least_bound"),
    "events": (Events, "chances reach weight"),
}
_TAGS = {kind: tag for tag, (kind, _) in RECORDS.items()}


def fields_by_key(tag: str) -> dict[str, str]:
    return {entry.split(":")[0]: entry.split(":")[-1] for entry in RECORDS[tag][1].split()}


def to_tree(value: Any) -> Any:
    """Dicts, lists, numbers, text and tensors. A record is a dict with its tag under `$record`."""
    if isinstance(value, Encoding):
        return {"$encoding": value.to_stored()}
    if isinstance(value, Target):
        return {"$target": value.to_stored()}
    if isinstance(value, tuple):
        return [to_tree(entry) for entry in value]
    if value is None or isinstance(value, Tensor | dict | str | int | float):
        return value
    tag = _TAGS[type(value)]
    stored = {key: to_tree(getattr(value, name)) for key, name in fields_by_key(tag).items()}
    return {"$record": tag, **stored}


def from_tree(tree: Any) -> Any:
    if isinstance(tree, list):
        return tuple(map(from_tree, tree))
    if isinstance(tree, dict) and "$encoding" in tree:
        return Encoding.from_stored(tree["$encoding"])
    if isinstance(tree, dict) and "$target" in tree:
        return Target.from_stored(tree["$target"])
    if isinstance(tree, dict) and (tag := tree.get("$record")):
        fields = {name: from_tree(tree[k]) for k, name in fields_by_key(tag).items() if k in tree}
        return RECORDS[tag][0](**fields)
    return tree
