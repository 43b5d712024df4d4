"""With `deviation=False`: whether the groups that were found only tile a continuum of clients."""

from dataclasses import dataclass, replace

from fedmix.core.mixture.parameters import Mixture
from fedmix.federation.context import FOLDS, FitContext
from fedmix.federation.question import Stage
from fedmix.recipes.auto.comparison import ask_scores
from fedmix.recipes.auto.models import continuum
from fedmix.recipes.common.em_questions import AskFits, FitAnswer

TILED = (
    "these groups may only tile a continuum: one group whose clients vary around it predicts as "
    "well, so do not read them as real. Leave out `deviation=False` to let the fit choose"
)


@dataclass(frozen=True)
class Tiling(Stage[FitAnswer]):
    groups: Mixture
    converged: bool
    tiles: bool | None = None
    name = "compare"

    @property
    def done(self) -> bool:
        return self.tiles is not None

    def ask(self, context: FitContext) -> AskFits:
        """The groups were fitted to these clients, so any doubt goes their way."""
        models = [[continuum(self.groups, context), self.groups]] * FOLDS
        return AskFits((), context.largest_sum, ask_scores(models, context))

    def advance(self, answer: FitAnswer, context: FitContext) -> "Tiling":
        assert answer.scores is not None
        return replace(self, tiles=answer.scores.leads.beaten_by()[0] is None)
