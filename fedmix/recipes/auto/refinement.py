"""The stages that run EM: the search beside the simple models, and the comparison."""

from dataclasses import dataclass, replace

from fedmix.federation.context import FitContext
from fedmix.federation.question import Stage
from fedmix.recipes.auto.comparison import Comparison
from fedmix.recipes.auto.policy import MODELS, SEARCH
from fedmix.recipes.auto.search import Search
from fedmix.recipes.common.compared import GROUPS
from fedmix.recipes.common.em_questions import AskFits, FitAnswer


@dataclass(frozen=True)
class Settling(Stage[FitAnswer]):
    """In a wide fit, the models of one group come first: the search starts from them."""

    comparison: Comparison
    left: int  # exchanges

    name = "refine"

    @property
    def done(self) -> bool:
        """The winner's polish will take it the rest of the way."""
        near = (not one.tuning and one.pace < SEARCH.steady for one in self.comparison.models)
        return all(near) or self.left <= 0

    @property
    def objective(self) -> float | None:
        return self.comparison.models[0].objective if self.comparison.models else None

    def ask(self, context: FitContext) -> AskFits:
        return AskFits(self.comparison.ask_steps(context), context.largest_sum)

    def advance(self, answer: FitAnswer, context: FitContext) -> "Settling":
        rate = context.response_rate(answer.clients)
        return Settling(self.comparison.advance(answer.steps, None, rate, context), self.left - 1)


@dataclass(frozen=True)
class Refining(Stage[FitAnswer]):
    """The search for groups. Models that need no list are fitted beside it."""

    search: Search | None  # None once it has failed numerically
    comparison: Comparison
    limit: int  # of the search's steps
    won: bool = False  # whether its list has been chosen
    name = "refine"
    interruptible = True

    @property
    def done(self) -> bool:
        search = self.search
        return search is None or search.converged or search.steps >= self.limit

    @property
    def thorough(self) -> bool:
        return self.won

    @property
    def objective(self) -> float | None:
        return self.search.objective if self.search else None

    def ask(self, context: FitContext) -> AskFits:
        assert self.search is not None
        step = self.search.ask(context, self._folds(context))
        return AskFits((step, *self.comparison.ask_steps(context)), context.largest_sum)

    def advance(self, answer: FitAnswer, context: FitContext) -> "Refining":
        assert self.search is not None
        rate = context.response_rate(answer.clients)
        comparison = self.comparison.advance(answer.steps[1:], None, rate, context)
        try:
            search = self.search.advance(answer.steps[0], rate, context, self._folds(context))
        except ArithmeticError:
            if not self.comparison.models:  # nothing else is fitted, so its last sound step stands
                return replace(self, limit=0)
            return Refining(None, replace(comparison, failed=(*comparison.failed, GROUPS)), 0)
        stage = replace(self, search=search, comparison=comparison)
        # An earlier model's list is short, and needs its time to grow.
        rough = not (stage.attested(context) or context.wide) and context.settings.start is None
        ripe = search.calm_steps > SEARCH.rough_steps or search.steps >= SEARCH.most_rough_steps
        paused = rough and ripe and comparison.models
        return replace(stage, limit=search.steps) if paused else stage

    def _folds(self, context: FitContext) -> int:
        """That the search holds out: none once its list has won."""
        return int(context.blind and bool(self.comparison.models or context.settings.deviation))

    def attested(self, context: FitContext) -> bool:
        return self.search is not None and context.clients >= SEARCH.attested * len(
            self.search.entries
        )

    def list_leads(self, context: FitContext) -> bool:
        """Whether the list's groups matter, and have many clients each."""
        if self.search is None or context.drift is not None:  # a plain list cannot drift
            return False
        plain = self.search.mixture
        between = plain.shares @ plain.offsets.square().sum(1)
        matter = bool(between > SEARCH.matters * plain.shares @ plain.dispersions)
        return matter and ((self.attested(context) and not context.wide) or not context.at_least(2))


@dataclass(frozen=True)
class Comparing(Stage[FitAnswer]):
    comparison: Comparison
    search: Search | None  # set aside, to go on if its list wins
    list_leads: bool
    left: int  # exchanges
    warm: bool = False  # whether an earlier model stands in for the search
    chosen: int | None = None  # the position of the model, by the last exchange's scores
    name = "compare"

    @property
    def done(self) -> bool:
        models = self.comparison.models
        others = (one for position, one in enumerate(models) if position != self.chosen)
        settled = self.chosen is not None and all(one.resting for one in others)
        return settled or self.left <= 0 or not models

    @property
    def thorough(self) -> bool:
        return self.left == 1 or self.comparison.resting

    @property
    def objective(self) -> float | None:
        objectives = (one.objective for one in self.comparison.models)
        return max(filter(None, objectives), default=None)

    def ask(self, context: FitContext) -> AskFits:
        due = self.left % MODELS.scoring_period == 1 or self.comparison.resting
        scores = self.comparison.ask_scores(context) if due else None
        return AskFits(self.comparison.ask_steps(context), context.largest_sum, scores)

    def advance(self, answer: FitAnswer, context: FitContext) -> "Comparing":
        rate = context.response_rate(answer.clients)
        comparison = self.comparison.advance(answer.steps, answer.scores, rate, context)
        # A head's likelihood is rough, and that of all a client's rows is no test of forecasts.
        chosen = comparison.choice(self.list_leads, context.wide or context.drift is not None)
        left = self.left - 1
        if chosen is not None and left:
            winner = comparison.models[chosen]  # without curvatures, it is slow to forget a fold
            unsure = any(one.tuning for one in comparison.models) or not winner.constraints.exact
            if not (unsure or comparison.promises_groups or comparison.climbs(self.comparison)):
                left = 0  # more steps would not change the choice
            elif comparison.reserve:
                comparison, chosen = comparison.widened(), None
        return replace(self, comparison=comparison, left=left, chosen=chosen)
