"""With `attributes`: learn each client's prior over the chosen model's groups, and refit them."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedmix.core.batches import pieces
from fedmix.core.block import Block, unweighted
from fedmix.core.mixture.e_step import Explanation
from fedmix.core.mixture.em import Constraints, EMState
from fedmix.core.mixture.gates import GateSums
from fedmix.core.mixture.newcomer import gated_shift
from fedmix.core.mixture.parameters import Mixture
from fedmix.federation.aggregation import bounded, total
from fedmix.federation.context import FitContext
from fedmix.federation.question import (
    Question,
    Stage,
    expect_mixtures,
    expect_modest,
    expect_shapes,
)
from fedmix.federation.view import NodeView
from fedmix.recipes.common.em_questions import AskStep, StepAnswer

MOST_STEPS = 10
SETTLED = 0.1  # the gates' last move, squared, in standard errors per coefficient


@dataclass(frozen=True)
class GateAnswer:
    clients: Tensor  # ()
    step: StepAnswer
    sums: GateSums
    shift: Tensor  # (p + 1, p + 1) summed over clients, as `gated_shift` gives it


@dataclass(frozen=True)
class AskGates(Question[GateAnswer]):
    step: AskStep
    terms: Tensor  # (p, A) from whitened rows to a constant and the standardised attributes
    largest: float
    kind: Literal["gates"] = "gates"
    answer_type = GateAnswer
    bounded = True

    def check(self, width: int) -> None:
        expect_modest(len(self.step.fits), most=1)
        expect_mixtures(self.step.fits, width)
        expect_shapes((self.terms, (width, *self.terms.shape[-1:])))

    def measured(self, answer: GateAnswer) -> GateAnswer:
        return replace(answer, step=self.step.measured(answer.step))

    def answer(self, view: NodeView) -> GateAnswer:
        blocks = view.where(self.step.window.holds)
        mixture = self.step.fits[0]

        def answer_block(block: Block) -> tuple[GateSums, Tensor]:
            rows, kept = unweighted(block.x[:, 0]), view.sieve.fitted_rows(block, mixture)
            posterior = Explanation.of(kept, mixture).joint.softmax(1)
            prior = mixture.log_priors(block).exp().expand_as(posterior)
            sums = GateSums.of(rows @ self.terms.to(rows), prior, posterior)
            return sums, gated_shift(block, mixture)

        sums, shift = total(answer_block(piece.double()) for piece in pieces(blocks, mixture.cells))
        return GateAnswer(
            torch.tensor(sum(map(len, blocks))).double(),
            self.step.answer(view, self.largest),
            bounded(sums, self.largest),
            shift.nan_to_num().clamp(-self.largest, self.largest),
        )


@dataclass(frozen=True)
class Gating(Stage[GateAnswer]):
    plain: Mixture  # as it was chosen, which stands if the attributes say nothing
    converged: bool  # whether it had
    em: EMState
    coefficients: Tensor  # (K, A)
    left: int  # exchanges
    shift: Tensor | None = None  # as a mean over clients
    refits: bool = True  # the groups' weights, beside the gates
    name = "gates"

    @staticmethod
    def start(mixture: Mixture, converged: bool, context: FitContext, left: int) -> "Gating":
        coefficients = torch.nn.functional.pad(
            mixture.shares.log()[:, None], (0, len(context.attributes))
        )
        centred = coefficients - coefficients.mean(0)
        return Gating(mixture, converged, EMState.start(mixture), centred, min(left, MOST_STEPS))

    @property
    def done(self) -> bool:
        return self.left <= 0

    def mixture(self, context: FitContext) -> Mixture:
        if not self.coefficients[:, 1:].any():
            return self.plain
        return replace(self.em.predictive, gates=self.coefficients @ _terms(context).T)

    def ask(self, context: FitContext) -> AskGates:
        mixture = replace(self.em.mixture, gates=self.coefficients @ _terms(context).T)
        step = AskStep((mixture,), 0, self._constraints(context).exact)
        return AskGates(step, _terms(context), context.largest_sum)

    def advance(self, answer: GateAnswer, context: FitContext) -> "Gating":
        rate = context.response_rate(answer.clients)
        try:
            em = self.em.step(answer.step.sound, self._constraints(context), context.frame, rate)
            coefficients, moved = answer.sums.step(self.coefficients)
        except (ArithmeticError, torch.linalg.LinAlgError):  # the last sound step stands
            return replace(self, left=0)
        settled = moved < SETTLED * coefficients.numel() and em.pace(rate) < SETTLED
        left = 0 if settled or not coefficients[:, 1:].any() else self.left - 1
        shift = answer.shift / answer.clients.clamp(min=1)
        return replace(self, em=em, coefficients=coefficients, left=left, shift=shift)

    def _constraints(self, context: FitContext) -> Constraints:
        if not self.refits:
            return Constraints(movable=0)
        exact = context.affords_curvature(self.plain)
        return Constraints("full" if self.plain.rank else "zero", exact)


def _terms(context: FitContext) -> Tensor:
    constant = torch.eye(context.frame.width, 1).double()
    return torch.cat([constant, context.frame.standardising[:, context.attributes]], 1)
