"""The error of a model or a peer's list on new clients of a synthetic population."""

from dataclasses import dataclass

import torch
from torch import Tensor

from benchmarks.peers.mixtures import Listing
from fedmix import Model
from fedmix.apps.scenarios import Population
from fedmix.core.block import Block
from fedmix.core.mixture.client_posterior import ClientPosterior
from fedmix.core.mixture.parameters import Mixture

NEW_CLIENTS = 1600
MOST_REVEALED, SCORED = 8, 32


@dataclass(frozen=True)
class NewClients:
    x: Tensor  # (clients, rows, d)
    y: Tensor  # (clients, rows)
    truth: Listing

    @staticmethod
    def of(population: Population, seed: int) -> "NewClients":
        shape = (NEW_CLIENTS, MOST_REVEALED + SCORED)
        sample = population.draw(torch.full(shape[:1], shape[1]), 10_000 + seed, wanted_only=True)
        wanted = population.wanted
        truth = Listing(
            population.weights[:wanted], torch.ones(wanted), population.shares[:wanted].float(), 0
        )
        return NewClients(sample.x.unflatten(0, shape), sample.y.view(shape), truth)

    def error(self, fitted: Model | Listing, revealed: int = MOST_REVEALED) -> float:
        """A peer, and the oracle, get the better of the Gaussian posterior and fedmix's own."""
        x, y = self.x[:, :revealed], self.y[:, :revealed]
        clients = torch.arange(len(y))
        if isinstance(fitted, Model):
            posterior = fitted.posterior(
                x.flatten(0, 1), y.flatten(), clients.repeat_interleave(revealed)
            )
            return self._mse(posterior.weights, posterior.intercepts[:, None])
        block = Block(x, y, torch.full_like(clients, revealed), clients)
        squares = block.residuals(fitted.weights).square().sum(1)
        gaussian = (
            fitted.shares.log()
            - (revealed * fitted.variances.log() + squares / fitted.variances) / 2
        )
        listed = Mixture.plain(fitted.weights, fitted.variances, "gaussian", fitted.shares)
        wary = ClientPosterior.of(block, listed).explained.joint
        return min(self._mse(joint.softmax(1) @ fitted.weights, 0) for joint in (gaussian, wary))

    def ratio(self, fitted: Model | Listing) -> float:
        """The error over the oracle's."""
        return self.error(fitted) / self.error(self.truth)

    def _mse(self, weights: Tensor, intercepts: Tensor | float) -> float:
        predictions = (self.x[:, MOST_REVEALED:] * weights[:, None]).sum(2) + intercepts
        return float((predictions - self.y[:, MOST_REVEALED:]).square().mean())
