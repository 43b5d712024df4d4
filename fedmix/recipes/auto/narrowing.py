"""How far a client's few rows should move its random slopes, as held-out clients show it.

Where noise has heavy tails or varies with the row, the fitted spread lets them move too far.
Labels and counts have no such noise.
"""

from dataclasses import dataclass, replace

from fedmix.federation.context import FitContext
from fedmix.federation.question import Stage
from fedmix.recipes.auto.comparison import ask_scores
from fedmix.recipes.auto.policy import MODELS
from fedmix.recipes.common.compared import ComparedModel
from fedmix.recipes.common.em_questions import AskFits, FitAnswer
from fedmix.recipes.common.polishing import Polishing


@dataclass(frozen=True)
class Narrowing(Stage[FitAnswer]):
    compared: ComparedModel  # the winner, still with its folds
    trust: float | None = None
    polishing: Polishing | None = None  # after its first step, which shares the exchange
    name = "narrow"

    @property
    def done(self) -> bool:
        return self.trust is not None

    def ask(self, context: FitContext) -> AskFits:
        folds = self.compared.fits[: context.folds]
        models = [[fit.predictive.narrowed(trust) for trust in MODELS.trusts] for fit in folds]
        polishing = self._polishing(context)
        steps = () if polishing.done else polishing.ask(context).steps
        return AskFits(steps, context.largest_sum, ask_scores(models, context))

    def advance(self, answer: FitAnswer, context: FitContext) -> "Narrowing":
        assert answer.scores is not None
        preferred = [0, *answer.scores.errors.argsort().tolist()]  # the fitted spread, if unbeaten
        trust = MODELS.trusts[answer.scores.leads.first_unbeaten(preferred)]
        polishing = self._polishing(context).advance(answer, context) if answer.steps else None
        return replace(self, trust=trust, polishing=polishing)

    def premature(self, context: FitContext) -> bool:
        """Variances start high, so a verdict to narrow them must wait until they have fallen.

        Only one group on all clients can take its last steps with its folds.
        """
        whole = len(self.compared.mixture) == context.turns == context.compared.length == 1
        return self.trust != 1 and whole and not self.compared.converged

    def _polishing(self, context: FitContext) -> Polishing:
        """A sample of the nodes is too rough for one of the last steps."""
        return Polishing(self.compared.alone(context), left=int(context.turns == 1))
