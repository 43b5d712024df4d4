"""Gates: a multinomial logistic regression of each client's component on its attributes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedmix.core.mixture.covariance import power

PRIOR_VARIANCE = 100.0  # of a standardised coefficient, which keeps it finite
LEAST_INFORMATION = 0.1  # of what known components would give, however much they overlap
STRIDE = 4.0  # the most by which one step may move a coefficient
BY_CHANCE, BY_CHANCE_EACH = 2.0, 2.0  # Wald's statistic: in all, and for each degree of freedom


@dataclass(frozen=True)
class GateSums:
    """For K components and A terms: a constant, and the standardised attributes."""

    gradient: Tensor  # (K, A)
    complete: Tensor  # (K · A, K · A) the information, were each client's component known
    missing: Tensor  # (K · A, K · A) what is lost, as it is not
    whole = True

    @staticmethod
    def of(terms: Tensor, prior: Tensor, posterior: Tensor) -> "GateSums":
        """From the clients' (B, A) terms and (B, K) probabilities."""

        def information(chances: Tensor) -> Tensor:
            products = chances[:, :, None] * terms[:, None]
            own = torch.einsum("bki,bj->kij", products, terms)
            return torch.block_diag(*own) - products.flatten(1).T @ products.flatten(1)

        return GateSums((posterior - prior).T @ terms, information(prior), information(posterior))

    def step(self, coefficients: Tensor) -> tuple[Tensor, float]:
        """Newton's (K, A) next coefficients, and their squared move in standard errors.

        An attribute that says no more than chance would gets none, the weakest first.
        """
        (count, terms), old = coefficients.shape, coefficients.flatten()
        ridge = torch.eye(len(old)).double() / PRIOR_VARIANCE
        information = _observed(self.complete + ridge, self.missing)
        pull = information @ old + self.gradient.flatten() - ridge @ old
        kept = list(range(terms))
        while True:
            free = (torch.arange(count)[:, None] * terms + torch.tensor(kept)).flatten()
            covariance = torch.linalg.inv(information[free][:, free])
            solved = (covariance @ pull[free]).view(count, -1)
            own = covariance.view(count, len(kept), count, len(kept)).diagonal(dim1=1, dim2=3)
            wald = (solved.T * torch.linalg.solve(own.permute(2, 0, 1), solved.T)).sum(1)[1:]
            if not len(wald) or wald.min() > BY_CHANCE + BY_CHANCE_EACH * (count - 1):
                break
            del kept[1 + int(wald.argmin())]
        new, steps = torch.zeros_like(coefficients), solved - coefficients[:, kept]
        new[:, kept] = coefficients[:, kept] + steps * (STRIDE / steps.abs().max()).clamp(max=1)
        move = new.flatten() - old
        return new, float(move @ information @ move)


def _observed(complete: Tensor, missing: Tensor) -> Tensor:
    """Their difference, which is the curvature of the likelihood, kept positive."""
    root, inverse_root = power(complete[None], 0.5)[0], power(complete[None], -0.5)[0]
    lost, axes = torch.linalg.eigh(inverse_root @ missing @ inverse_root)
    observed: Tensor = root @ (axes * (1 - lost).clamp(min=LEAST_INFORMATION)) @ axes.T @ root
    return observed
