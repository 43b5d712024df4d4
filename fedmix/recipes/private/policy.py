"""The tuning numbers of a private fit. None of them has a part in its guarantee."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SpendingPolicy:
    """The noise that each stage wants, and the most of the unspent budget that it may pay."""

    counting_part: float = 0.01  # for the numbers of clients and rows
    label_noise: float = 1e-3  # of a node's clients: a label that 1 in 100 holds then tends to pass
    labels_part: float = 0.15
    histogram_noise: float = 0.005  # in each column, as a part of the clients
    histogram_part: float = 0.08
    rare_noise: float = 3e-4  # for counts that have not shown, as they may be mostly zero
    vital_part: float = 0.3  # for the target alone, without whose scale there is no fit
    means_noise: float = 0.002  # in each column, as a part of the clients
    means_part: float = 0.05
    whitening_noise: float = 0.1  # in an eigenvalue
    whitening_part: float = 0.06
    simple_noise: float = 0.04  # in the simple models' weights, over the rows' own noise
    simple_part: float = 0.3
    search_part: float = 0.8
    polish_part: float = 0.98
    choice_noise: float = 3e-4  # in a mean gain, over its bound
    choice_part: float = 0.2
    head_part: float = 0.07  # for a head's temperature, and for each step of its prior
    rate_noise: float = 0.03  # as a part of a rare outcome's rate
    rates_part: float = 0.3  # of the whole budget


@dataclass(frozen=True)
class StepPolicy:
    """EM under noise: its lengths, how a step's cost is shared out, and how its bounds adapt."""

    scaling: int = 4  # rounds, for a column that lies far from zero
    one_in: int = 4  # of the exchanges left, that the simple models or the polish may take
    simple: int = 12
    search: int = 30
    search_per_weight: float = 0.4
    polish: int = 10
    tuning: int = 4
    # That are tried on a head. The first leaves it as it is.
    gains: tuple[float, ...] = (1, 1 / 8, 1 / 4, 0.4, 0.55, 0.75, 1.4, 2)
    alike: float = 0.1  # of the typical loss: about the most by which two like priors differ
    # Their variance starts low if clients are ample, as it is slow to fall.
    first_intercepts: tuple[float, float] = (0.05, 0.5)
    ample_clients: int = 1000  # for each deviation of the noise
    first_slopes: float = 0.2  # their variances together
    paired: float = 0.05  # of the clients must have two rows, for there to be more than one model
    clients_share: float = 1.0
    lone_share: float = 0.2  # in place of that, for a model of one group
    mass_share: float = 0.7
    dispersion_share: float = 1.0
    fills_share: float = 0.3
    gradient_share: float = 2.0
    share_per_weight: float = 0.12  # more, as the gradient's noise grows with its length
    doubt: float = 3.0  # errors that are added to a noisy divisor
    quickest: float = 4.0  # the factor by which one step may change a variance or a bound
    # Of its bound, that a mean norm is steered to: less if noise is small.
    gradient_fills: tuple[float, float] = (0.2, 0.8)
    score_fills: tuple[float, float] = (0.15, 0.5)  # the same for the other sums
    bearable_noise: float = 0.05  # at which clipping does as much harm as noise
    steering: float = 0.4  # the part of the way that a bound moves in one step
    contraction: float = 0.7  # about the part of a weight's error that a clipped step removes


@dataclass(frozen=True)
class ListPolicy:
    """The list of groups under noise."""

    notable: float = 0.1  # the intercepts' variance over the dispersion, from which groups get them
    clients_per_weight: float = 2.5  # that a component needs, in deviations of the noise
    clients_besides: float = 20.0  # and so many more for its other sums
    longest: int = 32
    ample: int = 8  # with fewer components, groups may be missed
    crowding: float = 3.0  # it starts with so many times the components that it can feed
    review_period: int = 7  # steps, in which new components get apart
    starved: float = 2.0  # errors of its count, under which a component is dropped
    nudge: float = 0.4  # how far a new component starts from its parent, over the parent's noise
    twins: float = 0.3  # a squared gap, over the dispersion, at which two components are one
    cousins: float = 2.0  # a wider one, for a shorter list to compare
    by_noise: float = 2.0  # times the squared gap that noise alone would put between them
    # Times their effects' variances: the halves of a group lie so far apart.
    by_effects: float = 2.0
    aligned: float = 0.2  # of their squared distance from the mean, as young ones are near anyway
    wide: float = 1.5  # times the usual unexplained variance: it holds several groups


SPENDING = SpendingPolicy()
NOISY_STEPS = StepPolicy()
LISTS = ListPolicy()
