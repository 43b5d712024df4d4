"""Standard errors of the candidates' weights, with clients as the independent units."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fedmix.core.block import Block, gram
from fedmix.core.features.design import Design
from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.robust.sums import Sieve

WIDEST = 128  # weights. Beyond so many, a matrix for each group would swell every node's reply.
AMPLE_ROWS = 6000  # of a group, which set its standard errors to a percent or two
BEYOND_CHANCE = 5.0  # over the root of a group's clients: the excess of a sandwich's variance
NEGLIGIBLE = 1e-12  # a responsibility that is lost in rounding
NO_INFORMATION = 1e-9  # of the best-known direction's


class Lots(NamedTuple):
    """By which batches enter a sample."""

    draws: Tensor  # (B,) uniform
    parts: Tensor  # (B,) of all nodes' rows
    least: float = 0.0  # chance


@dataclass(frozen=True)
class Information:
    """Of L groups' P weights. Each is taken as if the others and the variances were known."""

    clients: Tensor  # (L,) in the sample
    curvature: Tensor  # (L, P, P) less what is lost by not knowing each client's group
    scores: Tensor  # (L, P, P) outer products of the clients' gradients

    @staticmethod
    def of(posterior: ClientPosterior, groups: int, lots: Lots, sieve: Sieve) -> "Information":
        """From a sample, weighted to stand for all rows.

        A batch's chance grows with the rows that it gives to a group, so few go where few are.
        """
        block, explained = posterior.history, posterior.explained
        mixture, effects = explained.mixture, explained.effects
        # As in the fit, which had no catch-all component and ignored wild batches.
        counted = sieve.near_batches(block, explained)[:, :-1].any(1, keepdim=True)
        probabilities = counted * explained.joint[:, :-1].softmax(1)[:, :groups]
        presence = sieve.presence(probabilities, mixture.shares[:groups])
        rates = (AMPLE_ROWS * presence * lots.parts[:, None]).clamp(lots.least, 1)
        drawn = (lots.draws[:, None] < rates) & (probabilities > NEGLIGIBLE)
        components, batches = drawn.T.nonzero().T
        chances = probabilities[batches, components][:, None]
        stands_for = rates[batches, components].rsqrt()[:, None, None]
        precisions = 1 / mixture.dispersions[components, None]
        working = explained.working.picked(batches, components)
        rows = working.contrasts(_by_predictor(block, mixture.family.outputs)[batches])[0]
        gradients = precisions * (rows * working.pulls).sum(1)
        amplitudes = (mixture.family.sharpness * chances * precisions).sqrt()[..., None]
        counts = components.bincount(minlength=groups).tolist()

        def grams(tall: Tensor) -> Tensor:
            """(L, P, P) from (pairs, ·, P)."""
            return torch.stack([gram(own) for own in (stands_for * tall).split(counts)])

        curvature = grams(amplitudes * working.weights.sqrt() * rows)
        curvature = effects.marginal(curvature, rows, amplitudes, grams, (components, batches))
        lost = grams(((chances * (1 - chances)).sqrt() * gradients)[:, None])
        scores = grams((chances * gradients)[:, None])
        return Information((probabilities * drawn).sum(0), curvature - lost, scores)

    def standard_errors(self, mixture: Mixture, design: Design, columns: Tensor) -> Tensor:
        """Shaped as the family's coefficients, on [1, x]. `columns` whiten one predictor's rows.

        They are the model's own, unless the spread of the clients' gradients belies it. Then they
        are the sandwich's, which holds for any model but is noisy where clients are few.
        """
        whitening = torch.block_diag(*[columns] * mixture.family.outputs)
        values, axes = torch.linalg.eigh(whitening.T @ self.curvature @ whitening)
        values = values.maximum(NO_INFORMATION * values.abs().max())[..., None]
        axes = whitening @ axes
        along = design.line(mixture.family.coefficients(axes.mT))  # (L, axes, [C,] 1 + d)
        inverse = along.flatten(2) / values
        own = (inverse * along.flatten(2)).sum(1)
        sandwich = (inverse * (axes.mT @ self.scores @ axes @ inverse)).sum(1)
        belied = sandwich > own * (1 + BEYOND_CHANCE / self.clients[:, None].sqrt())
        return sandwich.where(belied, own).sqrt().view_as(along[:, 0])


def _by_predictor(block: Block, outputs: int) -> Tensor:
    """(B, n · m, m · p) each predictor's gradient in the weights."""
    if outputs == 1:
        return block.x
    return block.along(torch.eye(outputs * block.x.shape[2]))
