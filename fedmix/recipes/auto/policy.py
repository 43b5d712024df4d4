"""The tuning numbers of the default fit, beside the engine's own in `core.policy`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchPolicy:
    """How the list of groups starts, grows and stops."""

    starting_rows: int = 4  # per weight, that a candidate needs to be worth starting
    clients_per_candidate: int = 4  # likewise
    wide_groups: int = 8  # that the list of a wide fit expects, as each candidate is dear
    wide_steps: int = 24  # in which it must take shape
    alike: float = 4.0  # the most by which an earlier model may misjudge its own error
    # Of the dispersion: a variance that starts from less is slow to grow.
    least_effects: float = 0.01
    forming_clients: int = 500  # per weight: the list forms on a sample of so many
    least_width: int = 100  # weights that this sample is sized for
    longest_list: int = 64  # unless the user's bound on the groups is higher
    least_rush: int = 4  # steps in which components that start alike get apart, unjudged
    slow_gain: float = 0.1  # of the best step's gain: the first rush is over
    feeding_rows: float = 1.5  # per weight: a component with fewer has starved
    steady: float = 0.2  # the pace at which to prune and sweep
    settled: float = 0.01  # the pace at which to stop
    early_bar: float = 0.02  # on the scores of moves, while a spare component may yet find a group
    reviews: int = 2  # that turn a probe far enough to show a split
    groups_per_sweeper: int = 4  # wide components are added in this proportion
    least_sweepers: int = 2  # and at least so many
    part: float = 0.7  # of the exchanges left, that it may use before its list is compared
    attested: int = 100  # clients per component, with which a list is finished before it is tried
    rough_steps: int = 3  # after the first rush, for a list with fewer
    least_rough_steps: int = 1  # in their place, if it shows no groups
    most_rough_steps: int = 16  # in all: the rush never ends if a component's noise falls to 0
    matters: float = 0.25  # the variance between groups, over that within them, for a list to lead


@dataclass(frozen=True)
class ModelPolicy:
    """Which models are compared, and for how long."""

    directions: int = 16  # in which slopes are random, where not all can be
    forgetful: int = 30  # clients per weight, with which a fit forgets some of them in two steps
    few_clients: int = 6000  # with so few, random slopes are cheap but slow to settle: start early
    # The variance that a group's effects start with, over its dispersion.
    first_effects: float = 0.3
    apart: float = 9.0  # squared distance between groups, over the dispersion: they do not overlap
    usual_sizes: tuple[int, ...] = (2, 3, 4, 8)  # to which the list is merged down
    few_groups: int = 2  # longer lists are dear, and wait until a shorter one shows promise
    clear_jump: float = 3.0  # in the cost of mergers: the list has that size, and need not wait
    climbing: float = 0.01  # nats per row in a step: groups that lead and climb so, go on
    drifting_sizes: tuple[int, ...] = (2, 3)  # the same with time, which makes each group dear
    flat_cost: float = 0.1  # nats per row: mergers cheaper than this are alike
    settling: float = 0.25  # of the exchanges left, for a wide fit's models of one group
    first_round: int = 3  # exchanges: groups with effects are then near enough to be judged
    second_round: int = 3  # exchanges, if that leaves the choice open
    last_round: int = 4  # exchanges, for groups that may have won by remembering their folds
    trusts: tuple[float, ...] = (1.0, 0.75, 0.5)  # parts of the random effects' spread to try


SEARCH = SearchPolicy()
MODELS = ModelPolicy()
