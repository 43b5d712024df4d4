"""The course of the default fit.

survey     the nodes agree on the columns and the target
describe   their moments whiten the columns
(head)     a trained head is recalibrated
(time)     shocks that all clients share at a date are found, and become a column
(curves)   a shared non-linear term is fitted, and the columns are described again
(discover) the paper's scout gives candidates to start from
refine     EM searches for a list of groups, beside the simple models
compare    all models are scored on held-out clients, and one is chosen
(narrow)   held-out clients say how far to trust its random slopes, beside its next step
polish     the winner takes its last steps. If it is the list, `refine` goes on instead.
(compare)  with `deviation=False`, the groups are set against a continuum
(gates)    attributes learn to predict a client's group
select     the model goes to the nodes

A wide fit has no `discover`. Its models of one group settle first, and the search starts from them.
With `start`, an earlier list stands in for `discover`. An earlier mixed model goes straight to
`compare`, and back to `refine` only if the data have changed much.
"""

from dataclasses import dataclass, replace

from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import SAMPLING
from fedmix.federation.state import State
from fedmix.recipes.auto import choice, heads, models, starts
from fedmix.recipes.auto.comparison import Comparison
from fedmix.recipes.auto.narrowing import Narrowing
from fedmix.recipes.auto.policy import MODELS, SEARCH
from fedmix.recipes.auto.refinement import Comparing, Refining, Settling
from fedmix.recipes.auto.search import Search
from fedmix.recipes.auto.tiling import TILED, Tiling
from fedmix.recipes.common.compared import CORRELATED, GROUPS, HEAD, POOLED, ComparedModel
from fedmix.recipes.common.course import OpenRecipe
from fedmix.recipes.common.polishing import Polishing
from fedmix.recipes.paper.discovery import Discovering


@dataclass(frozen=True)
class Auto(OpenRecipe):
    def after(self, state: State) -> State:
        stage, context = state.stage, state.context
        match stage:
            case Discovering():
                return _refine(state, starts.fresh(context, stage.descent))
            case Settling():
                return _search_wide(state, stage.comparison)
            case starts.Restarting():
                return _refine(state, starts.padded(stage.plain, context))
            case Refining() if self.standings is None:  # no model is chosen yet
                return _compare(state, stage)
            case Comparing(chosen=int(chosen)):
                return _with_winner(state, stage, chosen)
            case Refining(search=Search() as search):  # the list has won, and is finished
                return self.finish(state, search.mixture, search.converged)
            case Tiling():
                noted = state.at(stage, context.remarked(*[TILED] * bool(stage.tiles)))
                return super().finish(noted, stage.groups, stage.converged)
            case Narrowing(trust=float(trust)) if stage.premature(context):
                return state.noting(trust=trust).at(Polishing(stage.compared, state.left))
            case Polishing(converged=True) if stage.compared.folds and state.left > 0:
                return state.at(Narrowing(stage.compared))
            case Narrowing(trust=float(trust)):
                polishing = stage.polishing or Polishing(stage.compared.alone(context), 0)
                return state.noting(trust=trust).at(replace(polishing, left=state.left))
            case Comparing() | Refining():
                # Every model has failed numerically. The start, from the moments, always stands.
                state = state.noting(standings=(choice.unscored(POOLED, chosen=True),))
                return self.deliver(state, models.pooled_model(context), converged=False)
        return super().after(state)

    def finish(self, state: State, mixture: Mixture, converged: bool) -> State:
        context = state.context
        forced = context.settings.deviation is False and len(mixture) > 1 and context.at_least(2)
        if forced and state.left > 0 and not context.wide:
            return state.at(Tiling(mixture, converged))
        return super().finish(state, mixture, converged)

    def begin(self, state: State) -> State:
        context, settings = state.context, state.context.settings
        if context.wide:
            left = max(1, int(MODELS.settling * state.left))
            return state.at(Settling(heads.first_models(context), left))
        if settings.start is None:
            if not (settings.discovery and context.at_least(2)) or context.usual_step > 1:
                return _refine(state, starts.fresh(context, None))
            return state.at(Discovering.start(context, state.left))
        earlier = starts.earlier(context)
        if not starts.stands_in_for_search(earlier, context):
            return _refine(state, starts.padded(earlier, context) if earlier.rank else earlier)
        comparison = Comparison().joined(models.around(earlier, context), context)
        return state.at(Comparing(comparison, None, False, *_rounds(state), warm=True))


def _refine(state: State, plain: Mixture) -> State:
    context, limit = state.context, int(SEARCH.part * state.left)
    comparison = Comparison().joined(models.beside_search(context), context)
    return state.at(Refining(Search.start(plain, context, state.left), comparison, limit))


def _search_wide(state: State, settled: Comparison) -> State:
    context = state.context.remarked(*heads.doubts(settled, state.context))
    state, rivals = state.at(state.stage, context), heads.rivals(settled, context)
    if context.settings.groups == 1:
        return _compare(state, Refining(None, rivals, 0))
    search = Search.start(heads.first_list(settled, context), context, state.left)
    return state.at(Refining(search, rivals, min(SEARCH.wide_steps, int(SEARCH.part * state.left))))


def _compare(state: State, stage: Refining) -> State:
    context, search, leads = state.context, stage.search, stage.list_leads(state.context)
    for one in stage.comparison.models:  # the later models start from the richest one's drift
        context = replace(context, drift=one.mixture.drift or context.drift)
    later: list[ComparedModel] = []
    reserve: list[ComparedModel] = []
    if search and context.wide:
        later = heads.after_search(search.mixture, context)
    elif search:
        lone = next(
            (one.mixture for one in stage.comparison.models if one.name == CORRELATED), None
        )
        later, reserve = models.after_search(search.mixture, leads, lone, context)
    earlier = tuple(one.folded(context) for one in stage.comparison.models)
    comparison = replace(stage.comparison, models=earlier).joined(later, context)
    first, second, last = _rounds(state)
    if not second or comparison.resting:
        comparison, reserve = comparison.joined(reserve, context), []
    return state.at(Comparing(comparison, search, leads, first, second, last, tuple(reserve)))


def _rounds(state: State) -> tuple[int, int, int]:
    """The comparison's exchanges. Where nodes are sampled, scores are too dear to ask twice."""
    first = max(1, min(MODELS.first_round, state.left))
    spare = state.left - first if state.context.turns == 1 else 0
    second = MODELS.second_round * (spare >= MODELS.second_round)
    return first, second, MODELS.last_round * (spare - second >= MODELS.last_round)


def _with_winner(state: State, stage: Comparing, chosen: int) -> State:
    context, winner = state.context, stage.comparison.models[chosen]
    # An earlier model comes last. If it has failed or moved far, there may be new groups.
    if stage.warm and (stage.comparison.failed or stage.comparison.models[-1].moved_far):
        return _refine(state, starts.fresh(context, None))
    state = state.noting(standings=stage.standings)
    if context.wide and len(winner.mixture) > 1:  # the groups' heads are each too sure to average
        lone = [one.mixture.mean for one in stage.comparison.models if one.name == HEAD]
        state = state.noting(newcomer=lone[0] if lone else None)
    # Moves on the list take several steps to judge, and the last steps must hear every node.
    affordable = context.turns == 1 or context.turns * SAMPLING.list_steps <= state.left
    if winner.name == GROUPS and stage.search is not None and affordable and not context.wide:
        search = stage.search.reopened() if context.blind or context.turns > 1 else stage.search
        return state.at(Refining(search, Comparison(), search.limit, won=True))
    has_random_slopes = winner.mixture.rank > winner.mixture.family.outputs
    if has_random_slopes and winner.mixture.family.linear and state.left > 0:
        return state.at(Narrowing(winner))
    return state.at(Polishing(winner.alone(context), state.left))
