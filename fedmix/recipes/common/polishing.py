"""One model's last steps of EM, on all clients."""

from dataclasses import dataclass, replace

from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import EM
from fedmix.federation.context import FitContext
from fedmix.federation.question import Stage
from fedmix.federation.sampling import Window
from fedmix.recipes.common.compared import ComparedModel
from fedmix.recipes.common.em_questions import AskFits, FitAnswer


@dataclass(frozen=True)
class Polishing(Stage[FitAnswer]):
    compared: ComparedModel
    left: int  # exchanges
    best: ComparedModel | None = None  # as it stood when it was likeliest
    objectives: tuple[float, ...] = ()  # the latest
    name = "polish"
    interruptible = True

    @property
    def thorough(self) -> bool:
        return True

    @property
    def done(self) -> bool:
        return self.compared.converged or self.left <= 0

    @property
    def converged(self) -> bool:
        return self.compared.converged

    @property
    def mixture(self) -> Mixture:
        """Steps that do not converge may have run away."""
        best = self.best or self.compared
        fallen = best.objective != self.compared.objective and not self.converged
        return (best if fallen else self.compared).mixture

    @property
    def objective(self) -> float | None:
        return self.compared.objective

    def ask(self, context: FitContext) -> AskFits:
        return AskFits((self.compared.ask(Window(), context),), context.largest_sum)

    def advance(self, answer: FitAnswer, context: FitContext) -> "Polishing":
        rate = context.response_rate(answer.clients)
        try:
            compared = self.compared.advance(answer.steps[0], rate, context)
        except ArithmeticError:  # the last sound step stands, as a fit that did not converge
            return replace(self, left=0)
        best = self.best
        if (
            best is None
            or rate < EM.all_heard
            or (compared.objective or 0) >= (best.objective or 0)
        ):
            best = replace(self.compared, objective=compared.objective)
        band, steps = EM.flat
        recent = (*self.objectives, compared.objective or 0)[-steps:]
        if context.wide and len(recent) == steps and max(recent) - min(recent) < band:
            compared = replace(compared, converged=True)
        return replace(self, compared=compared, left=self.left - 1, best=best, objectives=recent)
