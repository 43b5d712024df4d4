"""What the server knows of the federation, once the first two exchanges have filled it in."""

import math
import zlib
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from fedmix.core.features.curves import Curves
from fedmix.core.features.shocks import Shocks
from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.drift import Drift
from fedmix.core.mixture.em import affords_curvature
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import CHOICE, EM, HEADS, PRIORS, SAMPLING
from fedmix.federation.dp.ledger import Ledger, Population
from fedmix.federation.sampling import Window
from fedmix.federation.settings import Settings
from fedmix.schema import Encoding, Target
from fedmix.schema.target import Label

LONGEST_COUNTED = 256  # batches of more rows share the last entry of `FitContext.sizes`
FOLDS = 3  # held out in turn, unless clients are few
SOUND_SUM, LEAST_ROWS = 1e4, 1000  # per whitened cell, which is about 1, for at least so many rows
UNHEARD = (
    "with this `fraction`, no step heard more than {:.0%} of the nodes, so the model is less "
    "accurate than it could be; raise `max_exchanges` to {} or more"
)
NO_CURVES = "no curves were kept, as held-out clients gained nothing by them"


@dataclass(frozen=True)
class FitContext:
    settings: Settings
    sizes: Tensor | None = None  # how many batches have 0, 1, 2, … rows
    rows: int = 0
    copies: int = 0  # rows that are left out, as they repeat another; not among the `rows`
    sums_only: bool = False  # whether some node answers with sums only
    columns: tuple[tuple[str, str], ...] = ()  # names and kinds, as surveyed
    encoding: Encoding | None = None
    whitening: Whitening | None = None
    moments: Tensor | None = None  # (p + 1, p + 1) of the whitened (x, y), as a mean over clients
    target: Target = field(default_factory=Target)
    curves: Curves | None = None  # that each node adds to its rows, as more columns
    implied: int = 0  # among the `rows`, those that weights on classes or counts add to the table's
    remarks: tuple[str, ...] = ()  # for the user, from the stages so far
    spending: Ledger | None = None  # in a private fit
    population: Population = field(default_factory=Population)  # likewise, in place of `sizes`
    drift: Drift | None = None  # with `time`: where a model's own starts
    shocks: Shocks | None = None  # that each node adds to its rows, before the curves
    shock_errors: Tensor | None = None  # what they add to the coefficients' standard errors
    constant: tuple[int, ...] = ()  # the encoded columns that vary within no client
    turns: int = 1  # the exchanges that it takes to ask every node
    nodes: int = 1  # the most that were ever connected

    @property
    def ledger(self) -> Ledger:
        """`spending`, for the stages of a private fit, which always has it."""
        assert self.spending is not None
        return self.spending

    @property
    def classes(self) -> tuple[Label, ...]:
        """The sorted labels, whose positions are the nodes' `y`. Other families have none."""
        return self.target.classes

    @property
    def attributes(self) -> tuple[int, ...]:
        """The positions of the encoded columns that are constant within each client."""
        return self.target.attributes

    @property
    def clients(self) -> int:
        return self.at_least(0)

    @property
    def table_rows(self) -> int:
        """Those that nodes work through."""
        return self.rows - self.implied

    def at_least(self, rows: int) -> int:
        """How many batches have so many rows or more."""
        assert self.sizes is not None
        return int(self.sizes[min(rows, LONGEST_COUNTED) :].sum())

    @property
    def balanced_rows(self) -> float:
        """How many rows are as precise as a mean in which each client counts once."""
        assert self.sizes is not None
        return self.clients**2 / float((self.sizes[1:] / torch.arange(1, len(self.sizes))).sum())

    @property
    def longest(self) -> float:
        """The rows that a client counts for in a head's shared weights, which no one should set."""
        assert self.sizes is not None
        median = int((2 * self.sizes.cumsum(0) < self.clients).sum())
        return HEADS.longest * (median if median < LONGEST_COUNTED else self.rows / self.clients)

    @property
    def notes(self) -> list[str]:
        """What the user should know of how the rows were taken."""
        copied = f"rows counted once, as they repeat another row of their client: {self.copies:,}"
        on_columns = self.encoding.notes if self.encoding else ()
        straight = self.settings.curves and self.whitening is not None and self.curves is None
        own = [copied] * (self.copies > 0) + [NO_CURVES] * straight
        own += [UNHEARD.format(self.heard, SAMPLING.thorough_steps * self.turns)] * (self.heard < 1)
        return [*self.target.notes, *on_columns, *own, *self.remarks]

    def remarked(self, *remarks: str) -> Self:
        return replace(self, remarks=(*self.remarks, *remarks))

    @property
    def privacy(self) -> dict[str, float] | None:
        """The epsilon and delta that have been spent, if the fit is private."""
        return None if self.spending is None else self.ledger.budget.spent(self.ledger.spent)

    @property
    def longest_step(self) -> int:
        """The exchanges of a thorough step, which hears all nodes if the fit can afford it."""
        return max(1, min(self.turns, self.settings.max_exchanges // SAMPLING.thorough_steps))

    @property
    def heard(self) -> float:
        """The part of the nodes that such a step hears."""
        return self.longest_step / self.turns

    @property
    def usual_step(self) -> int:
        """The exchanges of any other: it hears samples until their rows are enough."""
        if self.whitening is None:
            return 1
        wanted = SAMPLING.ample_rows * len(self.frame.start) * self.turns / self.rows
        affordable = self.settings.max_exchanges // SAMPLING.usual_steps
        return max(1, min(math.ceil(wanted), affordable, self.longest_step))

    @property
    def slack(self) -> float:
        """On the pace at which a model has converged."""
        return SAMPLING.slack * (self.turns > 1)

    @property
    def usual_part(self) -> float:
        """Of the nodes, that a usual step hears."""
        return self.usual_step / self.turns

    def response_rate(self, clients: Tensor) -> float:
        """What part so many clients are of those surveyed, where the rest may hold other groups.

        A sample of many nodes, or of very small ones, stands for all.
        """
        many = self.nodes * self.usual_part >= SAMPLING.many_nodes
        small = self.clients <= SAMPLING.device_clients * self.nodes
        stands_for_all = self.turns > 1 and (many or small)
        return 1.0 if stands_for_all else min(1.0, float(clients) / self.clients)

    @property
    def frame(self) -> Whitening:
        """The frame of coordinates: `whitening`, for the stages after it is known."""
        assert self.whitening is not None
        return self.whitening

    def sample(self, clients: int) -> Window:
        """About so many clients at random, and the longest batches, which tell the most."""
        if self.clients <= clients:
            return Window()
        sizes = range(LONGEST_COUNTED + 1)
        long = next(
            (size for size in sizes if self.at_least(size) <= CHOICE.long_part * clients), None
        )
        return Window(0, clients / self.clients, long)

    @property
    def compared(self) -> Window:
        """The clients on whom models are compared."""
        return Window() if self.wide else self.sample(CHOICE.compared_clients)

    @property
    def wide(self) -> bool:
        """Whether the model is a head, so that no message may hold a square of its weights."""
        outputs, width = self.frame.response.family.outputs, len(self.frame.start)
        width -= outputs * outputs * (self.curves is not None)  # which must not change the course
        many = outputs > PRIORS.most_outputs or (outputs > 1 and width > EM.widest_mixed)
        return (many and self.settings.time is None) or self.settings.head is not None

    def affords_curvature(self, mixture: Mixture) -> bool:
        if mixture.prior is not None:
            return False
        if mixture.drift is not None:  # which leaves whitening far from the curvature
            return mixture.width <= EM.widest_exact
        return (
            mixture.width <= EM.widest_plain if self.wide else affords_curvature(mixture, self.rows)
        )

    @property
    def blind(self) -> bool:
        """Whether EM must do without the curvatures that labels and counts need.

        Its steps are then too slow to forget a client. So one fold stays out of the search for
        groups, and models are scored on that fold alone.
        """
        beyond = len(self.frame.start) > EM.widest_mixed
        return self.wide or (beyond and not self.frame.response.family.linear)

    @property
    def folds(self) -> int:
        """That are held out in turn. More if clients are few, so that none starves a group."""
        if self.blind:
            return 1
        return (
            CHOICE.small_folds
            if self.clients <= CHOICE.few_for_folds and not self.sums_only
            else FOLDS
        )

    @property
    def largest_sum(self) -> float:
        """No sound answer comes near this."""
        cells = self.frame.width * max(self.rows, LEAST_ROWS)
        return SOUND_SUM * self.frame.response.magnitude * cells

    def generator(self, *purpose: object) -> torch.Generator:
        """Randomness from the seed and the purpose alone, so that a resumed run agrees."""
        seed = zlib.crc32(repr((self.settings.seed, purpose)).encode())
        return torch.Generator().manual_seed(seed)
