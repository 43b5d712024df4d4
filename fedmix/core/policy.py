"""The engine's tuning numbers. Limits and guards against rounding stay beside their code.

`benchmarks.accuracy.ablation` switches these rules off one at a time, to show what each buys.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class EMPolicy:
    """How EM steps, and when it sends whole curvatures."""

    momentum: float = 0.9  # Nesterov's
    # A step that takes back this much of the last shows too high a rate, or noise.
    undone: float = 0.3
    slowing: float = 0.6  # of the rate, after such a step
    quickening: float = 1.1  # of the rate, after any other
    first_rate: float = 0.4  # of a step without curvatures, before any secant is known
    least_rate: float = 0.03  # that a secant may set
    # In such steps, so many rows earn the pace one parameter's tolerance.
    rows_per_tolerance: int = 100
    slowest_covariance: float = 0.5  # the least part of its step that a covariance takes
    jitter: float = 0.5  # about the pace that noise alone would give if almost no client answered
    widest_plain: int = 24  # p up to which curvatures cost little beside the E-step
    widest_mixed: int = 64  # the same with random effects, whose E-step is dearer
    widest_exact: int = 512  # p up to which one group gets them if rows are scarce
    scarce_rows: int = 20  # per weight: with fewer, whitening cannot stand in for a curvature
    # Of the squares and the degrees of freedom, whatever a step claims to fit.
    least_left: float = 0.2
    all_heard: float = 0.99  # a response rate that counts as complete
    # A wide model has also converged once its log-likelihood per row stays so flat for so long.
    flat: tuple[float, int] = (0.002, 6)
    settled: float = 0.02  # the pace at which a model has converged


@dataclass(frozen=True)
class PriorPolicy:
    """What keeps a model sound on few rows."""

    dispersion_rows: float = 4.0  # keep a dispersion from collapsing onto a few rows
    # Of a slope's ridge, or a group's level would leak into idle slopes.
    free_intercept: float = 0.01
    softened: float = 0.4  # of MacKay's ridge on a group, whose clients were chosen to suit it
    # Weights that shrinking cannot improve: the intercept, and two by James and Stein.
    unshrunk: int = 3
    many_levels: int = 15  # from which a category's effects get a variance of their own
    widest_effects: int = 32  # p up to which all slopes may be random
    most_outputs: int = 5  # classes, beyond which only a prior over the whole head is tried
    # Imagined, with uncorrelated effects: a full covariance overfits.
    uncorrelated_clients: float = 3.0
    typical_clients: float = 10.0  # imagined, with the covariance of all groups together
    modest_slopes: float = 0.5  # of the former's variances of slopes, which a few clients overstate
    telling_clients: float = 100.0  # with so many, half of what correlations explain is believed
    # Least squares serves newcomers if so far from the mixture's mean.
    line_beyond_chance: float = 3.0


@dataclass(frozen=True)
class MovePolicy:
    """When a list's components are dropped, merged and split."""

    # Log-likelihood that a spurious component gains, beside BIC's terms.
    chance_per_weight: float = 1.3
    held_out_chance: float = 0.07  # the part of that on held-out clients, as twins share out labels
    split_margin: float = 2.5  # standard errors beyond the largest eigenvalue of noise, √(2p)
    split_parts: tuple[float, float] = (0.05, 0.8)  # of a dispersion, that a split may explain
    untried: float = 4.0  # the score for dropping a new component
    sweepers_share: float = 0.02  # of the wide components that gather missed groups, together
    nudge: float = 0.3  # how far a random component starts from the mean, over the spread


@dataclass(frozen=True)
class RobustPolicy:
    """Which rows are wild, and which components describe no group."""

    odd_rows: int = 4  # if more than one in so many of its rows are far, a client itself differs
    batch_slack: float = 0.4  # of a row's squared limit: a batch's mean varies less than a row does
    spare_rows: int = 4  # added to a batch's size, so that a short one has a row's own limit
    # Times the mixture's squared error: least squares has followed wild targets.
    swayed: float = 20.0
    cauchy_rows: float = 0.02  # the part of a selecting client's rows that may be anything
    noisy: float = 9.0  # times the sharpest group's dispersion: three times its noise
    weak_signal: float = 2.0  # variance explained, over the dispersion
    flat_slopes: float = 0.1  # likewise, by the slopes alone and beyond what chance gives
    rung: float = 2.0  # times the sharpest dispersion: the narrowest in a ladder of flat components
    crowd: int = 4  # noisy components: more than a population of real groups is likely to have
    dwarfed: float = 4.0  # times a component's share, or its dispersion
    unseen_share: float = 1e-3  # prior weight of clients unlike any that the fit has seen
    wider: float = 4.0  # their variance, over that of the groups together


@dataclass(frozen=True)
class GapPolicy:
    """When a few values are far from all the others."""

    minority: float = 0.15  # of them. More, up to half, need the `unaided` ratio.
    ratio: float = 5.0  # of their distances from the middle, to the largest of the others'
    unaided: float = 20.0  # that ratio, where the others are too few to show a tail
    # Of the middle value: a slip changes a cell's size, where a rare price or year does not.
    other_size: float = 0.75
    # An array of so many may hold a network's features. They share one scale, so they count as one
    # column: each alone may be near zero in all but a few rows.
    many_columns: int = 32
    chance: float = 1e-4  # that the others' tail would leave such a gap
    widest: float = 2.0  # times any gap among the others
    shortest_tail: int = 4  # values that can show one
    longest_tail: int = 16
    # Standard errors by which the targets of far rows differ, if they are real.
    telling: float = 4.0
    swamping: float = 0.95  # of the targets' variance: the fit then follows those few rows alone
    rare_targets: float = 0.02  # of the rows: more far targets, unless they tie, may be real
    rare_clients: float = 0.01  # if more have far targets, they may be a group
    no_group: float = 100.0  # the ratio from which they cannot, as they would swamp the others


@dataclass(frozen=True)
class NodePolicy:
    """How far one node may differ from the others, and how far it may sway them."""

    one_in: int = 10  # nodes may be faulty
    reach: float = 3.0  # times the sums of the other nodes, for its size
    # Of the clients, on whom a step may fail: liars could claim nearly so many.
    failing: float = 0.3
    notable: float = 0.25  # a weight below this is worth a warning
    far_column: float = 8.0  # the ratio of distances at which a node's feature bars it
    far_target: float = 300.0  # and its target, since groups alone can set targets far apart
    # Of the error: so much may a tenth of the nodes cost the rest, in a choice.
    outvoted: float = 0.05
    misfit: float = 2.0  # of the errors of one regression, from which nodes are tried for sway
    sway: float = 0.08  # the rise in the other nodes' error, beyond which they are named
    doubted: float = 1 / 3  # their weight then, if their features lie far out too
    most_clients: float = 0.95  # that a tenth of the nodes may plausibly have


@dataclass(frozen=True)
class SamplingPolicy:
    """With `fraction`, how the exchanges are shared among steps that each hear several samples."""

    ample_rows: int = 500  # per weight, for a step that is not one of the last
    usual_steps: int = 30  # that must fit into the exchanges
    thorough_steps: int = 4  # likewise, of those that hear every node
    many_nodes: int = 100  # in a step, which then miss no group
    device_clients: int = 5  # on a node, too few to hold a group alone
    list_steps: int = 5  # such steps must be left, for a list that has won to go on changing
    slack: float = 1.5  # such a step is dear, so a move of about a standard error is the last
    tunings: int = 4  # of a head's prior, after which its moves are only the samples' noise


@dataclass(frozen=True)
class ChoicePolicy:
    """How models are scored on held-out clients, and what a clear lead is."""

    clear: float = 2.0  # standard errors
    worthwhile: float = 0.003  # of a model's error: a smaller lead is none, however sure
    # Of it: such a lead is clear, even if few clients leave its size in doubt.
    decisive: float = 0.5
    lost: float = 3.0  # standard errors behind another, at which a model takes no more steps
    dominant: float = 20.0  # times a typical client's error: a client with more weighs less
    revealed: int = 8  # a held-out client reveals half of its rows, up to so many
    turns: int = 4  # different sets of revealed rows, over which its error is averaged
    fewer_turns: int = 2  # where clients are many, and so average out the luck of those sets
    many_for_turns: int = 400  # clients with a row for each turn: shorter ones tell too little
    origins: tuple[float, ...] = (0.3, 0.5, 0.7, 0.9)  # with time: the parts of its rows in turn
    ahead: int = 3  # rows that it is then scored on
    same_time: float = 0.05  # of the mean gap: a row so soon after the last is no forecast
    scored: int = 64  # rows that a client counts for at most
    compared_clients: int = 6000  # enough to tell apart models that differ by a percent
    small_folds: int = 6  # where clients are few, so that no fold starves a small group
    few_for_folds: int = 60  # clients
    long_part: float = 0.25  # a sample takes the longest batches too, up to this part of its size
    ample_rows: int = 200  # per weight: a smaller sample would spoil weights that all clients set
    like_data: float = 1.0  # log-likelihood per parameter that refitting to like data may gain


@dataclass(frozen=True)
class TuningPolicy:
    """How the scales of a head's prior, or of a drift, are found. Moves are of their logarithms."""

    first_scales: tuple[float, ...] = (0.1, 0.5, 0.1)  # the second is for all slopes together
    first_drift: tuple[float, ...] = (0.3, 0.05, 4.0, 8.0)
    # For labels and counts, whose weights grow with a drift and are slow to shrink again.
    first_faint_drift: tuple[float, ...] = (0.04, 0.003, 6.0, 12.0)
    drift_rows: int = 2500  # enough for a drift's four numbers
    least_share: float = 1e-4  # of a label, which no client may have shown
    clients: int = 1000  # enough for three numbers
    rows: int = 32  # of each
    turns: int = 2  # sets of them to reveal: all priors are tried on the same, so few will do
    steady: float = 2.0  # the weights' pace under which it starts
    spacing: float = 1.0  # between the priors that are tried
    fine: float = 0.02  # the same for drifts, whose likelihood is smooth
    reach: float = 2.0  # of the first move
    # Of the reach with each move, so that rough losses cannot keep it swinging.
    fading: float = 0.85
    flat: float = 3e-4  # the least curvature of the relative loss
    settled: float = 2e-4  # of the loss: a move that saves less is the last
    settled_drift: float = 1e-3  # the same, of the deviance for each row


@dataclass(frozen=True)
class HeadPolicy:
    """How a trained head is recalibrated, and its features whitened."""

    axes_per_output: int = 4  # that are whitened: each takes as many bytes as an output's weights
    axes_cells: int = 2048  # numbers that they may take, however small the head
    # Of the mean variance, added to each axis's so that no dead one is blown up.
    faint: float = 0.01
    steps: int = 8
    one_in: int = 5  # of all exchanges, that those may take
    quickest: float = 3.0  # the factor by which one may change the temperature
    level_rows: float = 2.5  # the least weight of the prior that a class's level is right
    longest: float = 4.0  # times the median client's rows: a client counts for no more
    fewest: int = 20  # clients, below which the prior's scales are a guess
    settled: float = 1.0  # the last move, squared, in about standard errors


@dataclass(frozen=True)
class StreamPolicy:
    """How a personal head takes its labels one at a time."""

    steps: int = 3  # of Newton's, for each row
    widest: float = 70.0  # the prior variance of a typical row's logit, at most
    margin: float = 0.15  # the part of that variance which tempers the row while it is fitted


EM = EMPolicy()
STREAMING = StreamPolicy()
HEADS = HeadPolicy()
TUNING = TuningPolicy()
PRIORS = PriorPolicy()
MOVES = MovePolicy()
ROBUST = RobustPolicy()
GAPS = GapPolicy()
NODES = NodePolicy()
SAMPLING = SamplingPolicy()
CHOICE = ChoicePolicy()
