"""Where EM starts: from discovered and random candidates, or from an earlier model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedmix.core.mixture.entries import noise
from fedmix.core.mixture.m_step import MIN_DISPERSION
from fedmix.core.mixture.newcomer import mean_squared_error
from fedmix.core.mixture.parameters import Mixture
from fedmix.core.policy import MOVES, PRIORS
from fedmix.errors import require
from fedmix.federation.context import FitContext
from fedmix.federation.question import Stage
from fedmix.recipes.auto.policy import MODELS, SEARCH
from fedmix.recipes.common.compared import equal_groups
from fedmix.recipes.paper.constants import USUAL_GROUPS
from fedmix.recipes.paper.descent import Descent


@dataclass(frozen=True)
class Restarting(Stage[None]):
    """A list to refine anew, which is what an older release's checkpoint hands on."""

    plain: Mixture
    name = "restart"

    @property
    def done(self) -> bool:
        return True


def fresh(context: FitContext, descent: Descent | None) -> Mixture:
    """Too many candidates: those of the anchors, and small random ones that compete with them."""
    width, start = context.frame.width, context.frame.start
    rows, clients = (int(context.usual_part * all_) for all_ in (context.rows, context.clients))
    affordable = min(
        rows // (SEARCH.starting_rows * width), clients // SEARCH.clients_per_candidate
    )
    usual = (
        SEARCH.wide_groups if context.wide else min(max(width, SEARCH.wide_groups), USUAL_GROUPS)
    )
    count = max(1, min(2 * (context.settings.groups or usual), affordable))
    rank = len(start) if descent is None else descent.bases[0].shape[1]
    weights = MOVES.nudge * noise((count, rank), context.generator("start")) / rank**0.5
    if descent is not None:
        weights = weights @ descent.bases[0].T
        found = descent.weights[descent.weights.any(1)][:count]
        weights[: len(found)] = found
    return equal_groups(start + weights, context)


def padded(mixture: Mixture, context: FitContext) -> Mixture:
    """A list that may not suit the data, among as many random candidates as a fresh one has."""
    own = Mixture.plain(mixture.weights, mixture.dispersions, mixture.family_name, mixture.shares)
    return Mixture.join([own, fresh(context, None)[len(own) :]]).normalised()


def earlier(context: FitContext) -> Mixture:
    """The earlier model in today's coordinates. Its outlier components can grow into new groups."""
    fitted, whitening = context.settings.start, context.frame
    assert fitted is not None
    old, now = fitted.mixture, context.curves.outputs if context.curves else 0
    # Curves are in the predictor's units, so a group's gain on the old ones suits the new.
    curves = torch.eye(fitted.curves.outputs if fitted.curves else 0, now).double()
    before, after = (one.outputs if one else 0 for one in (fitted.shocks, context.shocks))
    shared = torch.block_diag(torch.eye(before, after).double(), curves)
    columns = _matching_columns(context, len(whitening.centre) - shared.shape[1])
    matches = torch.block_diag(columns, shared)
    centre = torch.nn.functional.pad(fitted.centre, (0, len(shared)))
    family = whitening.response.family
    require(
        old.family_name in (whitening.response.family_name, family.listed_as),
        "the earlier model is of another family, or has other classes",
    )
    moved = torch.block_diag(matches.new_ones(1, 1), matches.T)  # (1 + d now, 1 + d before)
    moved[0, 1:] = matches @ whitening.centre - centre * matches.sum(1)
    whiten = whitening.inverse / whitening.scale
    outputs, target = old.family.outputs, whitening.response
    weights = (
        (old.weights.unflatten(1, (outputs, -1)) @ moved.T - whitening.pooled) @ whiten.T
    ).flatten(1)
    dispersions = (old.dispersions / whitening.scale**2 / target.row_weight).clamp(
        min=MIN_DISPERSION
    )
    dispersions = dispersions * (old.drift.innovation if old.drift and family.linear else 1)
    plain = Mixture.plain(weights, dispersions, old.family_name, old.shares)
    if not old.factors[: fitted.groups].any() or context.wide:
        return plain
    loadings = whiten @ moved @ (old.directions @ old.factors).unflatten(1, (outputs, -1))
    covariance = torch.einsum("k,kmiq,kmjq->ij", plain.shares, loadings, loadings)
    directions = leading_directions(covariance, outputs)
    along = directions.T @ loadings.flatten(1, 2)
    floor = (
        SEARCH.least_effects
        / directions.shape[1]
        * dispersions[:, None, None]
        * torch.eye(directions.shape[1])
    )
    factors = torch.linalg.cholesky(along @ along.mT + floor)
    return replace(plain, factors=factors, directions=directions, family_name=old.family_name)


def stands_in_for_search(earlier: Mixture, context: FitContext) -> bool:
    """Whether it is a mixed model that the settings allow, of data on the scale of today's."""
    settings, groups = context.settings, earlier[:-1]
    allowed = settings.deviation is not False and len(groups) <= (settings.groups or len(groups))
    assert context.moments is not None
    change = 1.0  # labels and counts have no scale to change
    if groups.family.linear:
        change = float(mean_squared_error(groups.mean, context.moments) / groups.total_variance)
    return bool(
        earlier.rank
        and context.drift is None  # which is tuned beside the search
        and context.at_least(2)
        and allowed
        and 1 / SEARCH.alike < change < SEARCH.alike
    )


def _matching_columns(context: FitContext, now: int) -> Tensor:
    """(d before, d now) ones where two columns are the same: by name, or else by position."""
    fitted, names = context.settings.start, context.settings.start_columns
    assert fitted is not None
    if names is None or context.encoding is None:
        before = len(fitted.centre)
        require(before == now, f"the earlier model has {before} columns, and this data has {now}")
        return torch.eye(now).double()
    old, new = ([name.casefold() for name in side] for side in (names, context.encoding.names))
    require(set(old) & set(new) or old == new, "the earlier model shares no column with this table")
    return torch.tensor([[a == b for b in new] for a in old]).double().view(len(old), len(new))


def leading_directions(covariance: Tensor, outputs: int) -> Tensor:
    """(m · p, q) orthonormal: the intercepts, and the slopes in which clients differ most."""
    own = torch.eye(len(covariance)).double()
    if outputs * len(covariance) > PRIORS.widest_effects:
        count = max(MODELS.directions // outputs - 1, 0)
        slopes = torch.linalg.eigh(covariance[1:, 1:]).eigenvectors
        own = torch.block_diag(own[:1, :1], slopes[:, len(slopes) - count :])
    return torch.block_diag(*[own] * outputs)
