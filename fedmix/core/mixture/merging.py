"""The one way to merge components: keep the first two moments of their clients' targets."""

from dataclasses import replace

import torch
from torch import Tensor

from fedmix.core.mixture.parameters import Mixture


def merge(first: Mixture, second: Mixture) -> Mixture:
    """Entry by entry. What set two apart becomes random effects where it can, and else noise."""
    shares = first.shares + second.shares
    part = second.shares / shares
    gaps = (part * (1 - part)).sqrt()[:, None] * (first.weights - second.weights)
    along = gaps @ first.directions
    elsewhere = (gaps - along @ first.directions.T).square().sum(1)
    within = first.covariances.lerp(second.covariances, part[:, None, None])
    return replace(
        first,
        weights=first.weights.lerp(second.weights, part[:, None]),
        dispersions=first.dispersions.lerp(second.dispersions, part) + elsewhere,
        shares=shares,
        extras=first.extras.lerp(second.extras, part[:, None]),
        factors=torch.linalg.cholesky_ex(within + along[:, :, None] * along[:, None]).L,
    )


def costs(plain: Mixture) -> Tensor:
    """(K, K) the entropy that each merger adds to a row's residual: Ward's rule, with noise."""
    count = len(plain)
    every = torch.arange(count)
    first, second = plain[every.repeat_interleave(count)], plain[every.repeat(count)]

    def entropy(part: Mixture) -> Tensor:
        return part.shares * part.dispersions.log() / 2

    added = entropy(merge(first, second)) - entropy(first) - entropy(second)
    return added.view(count, count).fill_diagonal_(torch.inf)


def partners(plain: Mixture) -> Tensor:
    """(K,) the component that each most resembles."""
    return (costs(plain) * (1 / plain.shares[:, None] + 1 / plain.shares)).argmin(1)


def coarsenings(plain: Mixture, twin: Mixture) -> list[tuple[Mixture, float]]:
    """Merge the cheapest pair until one is left, and make the same mergers in its `twin`.

    Entry k − 1 gives the twin with k components, and the cost of the next merger.
    """
    levels = []
    while len(plain) > 1:
        added = costs(plain)
        pair = divmod(int(added.argmin()), len(plain))
        levels.append((twin, float(added.min())))
        plain, twin = _merge_pair(plain, *pair), _merge_pair(twin, *pair)
    return [(twin, 0.0), *reversed(levels)]


def _merge_pair(mixture: Mixture, first: int, second: int) -> Mixture:
    rest = [index for index in range(len(mixture)) if index not in (first, second)]
    return Mixture.join([merge(mixture[[first]], mixture[[second]]), mixture[rest]])
