"""Outlier components: those that stand for the clients whom no group fits."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fedmix.core.features.whitening import Whitening
from fedmix.core.mixture.covariance import LEAST_RATIO
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import GAPS, ROBUST


def outlier_components(mixture: Mixture, whitening: Whitening, rows: int) -> Tensor:
    """(K,) the components of a whitened mixture that describe no group.

    Their noise dwarfs that of the sharpest group, and is not small beside what they predict. A
    noisy group can look so too, so one more sign is needed.
    """
    if not mixture.family.linear:  # a label's or a count's noise does not grow with the misfit
        return torch.zeros(len(mixture), dtype=torch.bool)
    weights, dispersions, shares = mixture.weights, mixture.dispersions, mixture.shares
    noisier = dispersions / dispersions[shares >= shares.mean() / 2].min()
    slopes = (weights - whitening.flat)[:, 1:].square().sum(1) / dispersions
    signal = torch.maximum(slopes, weights.square().sum(1) / dispersions)
    noisy = (noisier > ROBUST.noisy) & (
        signal < (noisier / ROBUST.noisy).clamp(max=2 * ROBUST.weak_signal)
    )
    wide = noisy & (signal < ROBUST.weak_signal)

    # Slopes that explain nothing, where others' do.
    by_chance = 2 * mixture.width / (rows * shares)
    flat = (slopes < ROBUST.flat_slopes + by_chance) & (slopes.max() > 1)
    # Noise without signal has heavy tails, and comes as a ladder of widths.
    ladder = flat & (noisier > ROBUST.rung) & ((wide & flat).sum() > 1)
    if mixture.rank:
        return wide & flat | ladder
    # A crowd is how a plain mixture covers the clients that it cannot tell apart.
    crowd = noisy & (noisy.sum() >= ROBUST.crowd)
    # Heavy tails leave small, noisy components in the shadow of a far larger one.
    within_reach = torch.cdist(weights, weights).square() < 2 * dispersions[:, None]
    tail_of = within_reach & (dispersions[:, None] > ROBUST.dwarfed * dispersions)
    shadowed = ((shares > ROBUST.dwarfed * shares[:, None]) & (wide[:, None] | tail_of)).any(1)
    return wide & flat | ladder | crowd | shadowed


def far_components(mixture: Mixture, whitening: Whitening) -> Tensor:
    """(K,) a minority of a whitened mixture, whose targets lie far from those of all the others."""
    far = torch.zeros(len(mixture), dtype=torch.bool)
    if not mixture.family.linear:
        return far
    shares, centre = mixture.shares / mixture.shares.sum(), mixture.weights[mixture.shares.argmax()]
    offsets = (mixture.weights - centre).square().sum(1)
    own = mixture.dispersions + mixture.factors.square().sum((1, 2))
    reach = offsets + own + (centre - whitening.flat)[1:].square().sum()
    for least in offsets.sort().values:
        far = offsets >= least
        if shares @ far.double() <= GAPS.minority and least > GAPS.ratio**2 * reach[~far].max():
            return far
    return torch.zeros_like(far)


def catch_all(groups: Mixture) -> Mixture:
    """One component, wider than all the groups together."""
    along = groups.offsets @ groups.directions
    moments = groups.covariances + along[:, :, None] * along[:, None]
    covariance = torch.einsum("k,kij->ij", groups.shares, moments)
    elsewhere = groups.shares @ (groups.offsets - along @ groups.directions.T).square().sum(1)
    dispersion = groups.dispersions.max() + elsewhere
    floor = LEAST_RATIO * (dispersion + covariance.trace()) * torch.eye(groups.rank)
    gates = None
    if groups.gates is not None:  # in step with the groups' mean, so that it stays about as rare
        gates = groups.shares[None] @ groups.gates
        gates[0, 0] += math.log(ROBUST.unseen_share)
    return replace(
        groups,
        gates=gates,
        extras=groups.shares[None] @ groups.extras,
        weights=groups.mean[None],
        dispersions=ROBUST.wider * dispersion[None],
        shares=groups.shares.new_full((1,), ROBUST.unseen_share),
        factors=torch.linalg.cholesky(ROBUST.wider * covariance + floor)[None],
    )
