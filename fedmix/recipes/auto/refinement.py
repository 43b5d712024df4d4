"""The stages that run EM: the search beside the simple models, and the comparison."""

from dataclasses import dataclass, replace

from fedmix.core.mixture.validation import Standing
from fedmix.federation.context import FitContext
from fedmix.federation.question import Stage
from fedmix.recipes.auto import choice
from fedmix.recipes.auto.comparison import Comparison
from fedmix.recipes.auto.models import shows_groups
from fedmix.recipes.auto.policy import SEARCH
from fedmix.recipes.auto.search import Search
from fedmix.recipes.common.compared import GROUPS, ComparedModel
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
        return Settling(self.comparison.stepped(answer.steps, rate, context), self.left - 1)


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
        comparison = self.comparison.stepped(answer.steps[1:], rate, context)
        try:
            search = self.search.advance(answer.steps[0], rate, context, self._folds(context))
        except ArithmeticError:
            if not self.comparison.models:  # nothing else is fitted, so its last sound step stands
                return replace(self, limit=0)
            return Refining(None, replace(comparison, failed=(*comparison.failed, GROUPS)), 0)
        stage = replace(self, search=search, comparison=comparison)
        # An earlier model's list is short, and needs its time to grow.
        rough = not (stage.attested(context) or context.wide) and context.settings.start is None
        paused = rough and comparison.models and _is_ripe(search)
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


def _is_ripe(search: Search) -> bool:
    """Once the first rush is over. A list that shows groups gets time to lose its twins."""
    if search.steps >= SEARCH.most_rough_steps or search.calm_steps > SEARCH.rough_steps:
        return True
    return search.calm_steps == SEARCH.least_rough_steps and not shows_groups(search.mixture)


@dataclass(frozen=True)
class Comparing(Stage[FitAnswer]):
    """A round is a few steps, and then the scores. If the choice is open, a second follows.

    Groups that win on few clients must win a last one too.
    """

    comparison: Comparison
    search: Search | None  # set aside, to go on if its list wins
    list_leads: bool
    left: int  # exchanges of this round
    second: int = 0  # those of the next
    last: int = 0  # and of the last
    reserve: tuple[ComparedModel, ...] = ()  # dear models, which wait for it
    warm: bool = False  # whether an earlier model stands in for the search
    chosen: int | None = None  # the winner's position
    standings: tuple[Standing, ...] = ()
    name = "compare"

    @property
    def done(self) -> bool:
        return self.chosen is not None or not self.comparison.models

    @property
    def thorough(self) -> bool:
        return self._scoring

    @property
    def _scoring(self) -> bool:
        return self.left <= 1 or self.comparison.resting

    @property
    def objective(self) -> float | None:
        objectives = (one.objective for one in self.comparison.models)
        return max(filter(None, objectives), default=None)

    def ask(self, context: FitContext) -> AskFits:
        if self._scoring:
            scores = self.comparison.ask_scores(context, rough=self.second > 0)
            return AskFits((), context.largest_sum, scores)
        return AskFits(self.comparison.ask_steps(context), context.largest_sum)

    def advance(self, answer: FitAnswer, context: FitContext) -> "Comparing":
        if answer.scores is None:
            rate = context.response_rate(answer.clients)
            comparison = self.comparison.stepped(answer.steps, rate, context)
            return replace(self, comparison=comparison, left=self.left - 1)
        scores, models = answer.scores, self.comparison.models
        # A head's likelihood is rough, and that of all a client's rows is no test of forecasts.
        by_error = context.wide or context.drift is not None
        chosen = choice.winner(models, scores, self.list_leads, by_error)
        scored = self.comparison.scored(scores)
        later = scored.joined(self.reserve, context)
        contested = any(not one.resting for one in later.models if one is not scored.models[chosen])
        if self.second and contested and choice.is_open(models, scores, chosen, context):
            return replace(self, comparison=later, left=self.second, second=0, reserve=())
        if self.last and choice.may_remember(scored.models[chosen], context):
            return replace(self, comparison=scored, left=self.last, second=0, last=0, reserve=())
        standings = choice.standings(scored, scores, chosen, context)
        return replace(self, chosen=chosen, standings=standings)
