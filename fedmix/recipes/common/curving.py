"""With `curves`: place the knots, then fit the shared curves, before any group is sought.

The working model is one regression whose whitened weights each vary between clients as much as the
noise does, or as the clients' levels do if that is more. Each group later scales the curves for
itself, as it does any other column.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from fedmix.core.block import Block, gram, unweighted
from fedmix.core.families.registry import family_named
from fedmix.core.features.curve_fit import CurveFit
from fedmix.core.features.curves import Curves, histograms
from fedmix.federation.aggregation import bounded, total
from fedmix.federation.context import FOLDS, FitContext
from fedmix.federation.question import Question, Stage, expect_modest, expect_shapes
from fedmix.federation.sampling import Window
from fedmix.federation.view import NodeView

MOST_STEPS = 4  # of Newton's, where the rows' weights depend on the predictors
MOST_RATIO = 1e3
AMPLE_ROWS = 150_000  # beyond so many, a sample of the clients does


@dataclass(frozen=True)
class Histograms:
    counts: Tensor  # (d, bins)
    within: Tensor  # (2,) as `within_clients` gives them


@dataclass(frozen=True)
class AskHistograms(Question[Histograms]):
    standardising: Tensor  # (p, d) from whitened rows to standardised ones
    window: Window
    kind: Literal["histograms"] = "histograms"
    answer_type = Histograms
    bounded = True

    def check(self, width: int) -> None:
        expect_shapes((self.standardising, (width, *self.standardising.shape[-1:])))

    def answer(self, view: NodeView) -> Histograms:
        return total(map(self._answer_block, view.where(self.window.holds)))

    def _answer_block(self, block: Block) -> Histograms:
        rows = unweighted(block.x)[block.present]
        return Histograms(histograms(rows @ self.standardising.to(rows)), within_clients(block))


@dataclass(frozen=True)
class Grams:
    """Of [whitened columns, basis, working response], by generalised least squares."""

    matrices: Tensor  # (folds, m, p + H + 1, p + H + 1)
    rows: Tensor  # ()
    whole = True


@dataclass(frozen=True)
class AskGrams(Question[Grams]):
    basis: Curves
    unwhitening: Tensor  # (p, d) from whitened rows to centred ones
    weights: Tensor  # (m, p + H) where the fit stands
    family_name: str
    ratio: float  # of a random effect's variance to the noise's
    window: Window
    largest: float
    kind: Literal["grams"] = "grams"
    answer_type = Grams
    bounded = True

    def check(self, width: int) -> None:
        self.basis.check(self.unwhitening.shape[-1])
        terms, outputs = self.basis.size, family_named(self.family_name).outputs
        expect_modest(terms + 1)
        expect_shapes(
            (self.unwhitening, (width, len(self.basis.centre))),
            (self.weights, (outputs, width + terms)),
        )

    def answer(self, view: NodeView) -> Grams:
        outputs, terms = self.weights.shape
        matrices, rows = self.weights.new_zeros(FOLDS, outputs, terms + 1, terms + 1), 0
        for block in view.where(self.window.holds):
            rows += int(block.lengths.sum())
            for fold, held in enumerate(view.held_out(block, FOLDS).T):
                for piece in block.take(held).pieces(block.y.shape[1] * terms):
                    matrices[fold] += self._grams(piece.double())
        return bounded(Grams(matrices, matrices.new_tensor(rows)), self.largest)

    def _grams(self, block: Block) -> Tensor:
        family, x, levels = family_named(self.family_name), block.x, block.x[..., :1]
        basis = self.basis.basis(unweighted(x) @ self.unwhitening.to(x))
        block = replace(block, x=torch.cat([x, levels * basis], 2))
        weights, dispersion = self.weights.view(1, -1), x.new_tensor([family.first_dispersion])
        working = family.working(block, block.predictors(weights), dispersion)
        # Far from the optimum, a row would otherwise ask for a step without bound.
        masses = working.weights.maximum(working.pulls.abs() / family.stride)
        responses = block.along(weights) + (working.pulls / masses).nan_to_num()
        grams = []
        for mass, response in zip(
            *(block.by_row(v).unbind(2) for v in (masses, responses)), strict=True
        ):
            rows = torch.cat([block.x, response], 2).mul_(mass.sqrt())
            # Random effects take this much of each batch's rows, along their singular vectors.
            vectors, values, _ = torch.linalg.svd(
                (self.ratio * mass).sqrt() * x, full_matrices=False
            )
            taken = (vectors * (values / (1 + values.square()).sqrt())[:, None]).mT @ rows
            grams.append(gram(rows) - gram(taken))
        return torch.stack(grams)


@dataclass(frozen=True)
class Curving(Stage[Any]):
    origin: Tensor  # the moments were taken around it
    left: int  # steps
    curves: Curves | None = None
    weights: Tensor | None = None  # (m, p + H)
    worthwhile: bool = False
    ratio: float = 1.0
    name = "curves"

    @staticmethod
    def start(origin: Tensor, context: FitContext) -> "Curving":
        return Curving(origin, min(context.frame.response.family.reweightings, MOST_STEPS))

    @property
    def done(self) -> bool:
        return self.left <= 0

    def ask(self, context: FitContext) -> AskHistograms | AskGrams:
        frame = context.frame
        window = grams_window(context)
        if self.curves is None or self.weights is None:
            return AskHistograms(frame.standardising, window)
        unwhitening = frame.standardising * frame.spread
        name, largest = frame.response.family_name, context.largest_sum
        return AskGrams(self.curves, unwhitening, self.weights, name, self.ratio, window, largest)

    def advance(self, answer: Histograms | Grams, context: FitContext) -> "Curving":
        frame = context.frame
        if isinstance(answer, Histograms):
            outputs, generator = frame.response.family.outputs, context.generator("curves")
            spread = frame.spread.clone()
            spread[list(context.attributes)] = 0  # or curves would blur the groups that they tell
            spread[len(spread) - (context.shocks.outputs if context.shocks else 0) :] = 0
            basis = Curves.basis_for(answer.counts, frame.centre, spread, outputs, generator)
            weights = torch.nn.functional.pad(frame.start.view(outputs, -1), (0, basis.size))
            return replace(
                self, curves=basis, weights=weights, ratio=working_ratio(answer.within, context)
            )
        assert self.curves is not None
        try:
            fit = CurveFit.of(answer.matrices, self.curves, float(answer.rows))
            coefficients = frame.scale * fit.coefficients(frame.columns)
        except torch.linalg.LinAlgError:  # the last sound step stands
            return replace(self, left=0)
        curves = replace(self.curves, coefficients=coefficients)
        stepped = replace(self, left=self.left - 1, curves=curves, weights=fit.weights[-1])
        return replace(stepped, worthwhile=fit.worthwhile)


def grams_window(context: FitContext) -> Window:
    return context.sample(int(context.clients * AMPLE_ROWS / context.table_rows) + 1)


def within_clients(block: Block) -> Tensor:
    """(2,) the target's squares around each client's own level, and their freedom."""
    levels = block.x[..., 0]
    between = (levels * block.y).sum(1).square() / levels.square().sum(1)
    return torch.stack([block.y.square().sum() - between.sum(), (block.sizes - 1).sum()])


def working_ratio(within: Tensor, context: FitContext) -> float:
    """Of a random effect's variance to the noise's, in the working model."""
    squares, freedom = within.tolist()
    # Whitening has left the target a variance of 1, between and within clients together.
    ratio = freedom / (max(squares, freedom / MOST_RATIO) or 1) - 1
    return max(ratio * context.frame.response.family.linear, 1.0)
