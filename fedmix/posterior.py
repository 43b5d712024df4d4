"""Personal models for one client or very many, each worked out from that client's rows alone."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from fedmix.core.block import PIECE_CELLS, Block
from fedmix.core.features.design import Design
from fedmix.core.mixture.client_posterior import ClientPosterior, some_group_fits
from fedmix.core.mixture.fitted import Fitted
from fedmix.core.mixture.newcomer import gated_gains
from fedmix.core.precision import full_precision
from fedmix.errors import require, warn
from fedmix.recipes.paper import selection
from fedmix.schema import client_ids
from fedmix.schema.arrays import Arrays
from fedmix.schema.filling import Kin
from fedmix.schema.frames import as_pandas, check_order, without_torch
from fedmix.schema.given import names_a_column
from fedmix.schema.history import Asked, Reader, positions_among

Learn = Callable[[Block], ClientPosterior]

RULES = ("posterior", "best", "tournament")
NO_GRADIENTS = (
    "these rows require gradients, but none will reach them; use `model.selector()` to train "
    "through selection, or else detach them"
)
STALE = (
    "fit again with the latest rows: the model takes shocks that all clients shared after its last "
    "time for each client's own. Rows of history from then"
)
HELD_DOWN = "rows whose prediction was held down, as it lay far above the counts in training"


class Posterior:
    """What `Model.posterior` returns. B is the number of clients, and L that of candidates.

    Attributes:
        clients: the B labels, in order of first appearance.
        weights: (B, d) each client's slopes, in the units of the input. With more than two
            classes there is one more axis before the last, as in `Model.candidates`.
        intercepts: (B,)
        probabilities: (B, L) of each group. What a row lacks of 1 is the chance that none fits.
        fits: (B,) false for a client whom no group fits.
    """

    @full_precision()
    def __init__(
        self, fitted: Fitted, reader: Reader, rows: Arrays, rule: str, named: bool
    ) -> None:
        check_rule(rule)
        self._fitted, self._reader, self._rows, self._rule = fitted, reader, rows, rule
        self.clients, self._named = rows.clients, named
        if fitted.shocks and (late := int(fitted.shocks.after_the_last(rows.x).sum())):
            warn(f"{STALE}: {late:,}")
        if fitted.mixture.family.linear:  # others predict without their weights, which may be many
            self._solved  # noqa: B018

    @cached_property
    @full_precision()
    def _solved(self) -> tuple[Tensor, Tensor]:
        """The clients' weights on centred rows, and their probabilities."""
        fitted, rows = self._fitted, self._rows
        count, groups, dtype = len(rows.clients), fitted.groups, self._reader.centre.dtype
        # One more row stands for any client without history.
        centred = fitted.newcomer.to(dtype).repeat(count + 1, 1)
        probabilities = centred.new_empty(count, groups)
        for block in fitted.blocks(rows):
            own = fitted.personal(block)
            centred[block.keys] = self._by_rule(block, own).weights.to(centred)
            probabilities[block.keys] = own.probabilities[:, :groups].to(dtype)
        # The work is done on the CPU, and results go where the model is.
        return centred, probabilities.to(self._reader.centre)

    @property
    def _centred(self) -> Tensor:
        return self._solved[0]

    @cached_property
    def probabilities(self) -> Tensor:
        return self._solved[1]

    @cached_property
    def fits(self) -> Tensor:
        return some_group_fits(self.probabilities)

    @property
    def weights(self) -> Tensor:
        return self._coefficients(self._centred[:-1])[..., 1:].to(self._reader.centre)

    @property
    def intercepts(self) -> Tensor:
        return self._coefficients(self._centred[:-1])[..., 0].to(self._reader.centre)

    def _coefficients(self, centred: Tensor) -> Tensor:
        """(..., 1 + d) the intercepts and the slopes of these weights on centred rows."""
        return self._fitted.design.line(self._fitted.mixture.family.coefficients(centred))

    def _personal(self, block: Block) -> ClientPosterior:
        return self._by_rule(block, self._fitted.personal(block))

    def _by_rule(self, block: Block, own: ClientPosterior) -> ClientPosterior:
        fitted = self._fitted
        candidates, family = fitted.mixture.weights[: fitted.groups], fitted.mixture.family
        if self._rule == "best":
            return own.certain(selection.least_loss(block, candidates, family))
        if self._rule == "tournament":
            return own.certain(selection.tournament(block, candidates, fitted.gaps, family))
        return own

    def to_frame(self) -> pd.DataFrame:
        """A row for each client: its likeliest group, counted from 1, and its coefficients."""
        probability, group = self.probabilities.cpu().double().max(1)
        about = {
            "client": self.clients,
            "group": group + 1,
            "probability": probability,
            "fits": self.fits.cpu(),
        }
        values = self._coefficients(self._centred[:-1])
        labels = self._reader.target.labels if values.dim() > 2 else ()
        suffixes = [f" for {label}" for label in labels] or [""]
        terms = ["intercept", *(f"slope of {name}" for name in self._reader.columns)]
        names = [term + suffix for suffix in suffixes for term in terms]
        coefficients = pd.DataFrame(without_torch(values.flatten(1)), columns=names)
        return pd.concat([pd.DataFrame(about), coefficients], axis=1)

    @full_precision()
    def predict(self, x: Any, clients: Any = None, *, exposure: Any = None) -> Tensor:
        """(n,) for rows of the named clients. One without history gets `model(x)`, with a note.

        For classes it is (n, C) probabilities, and for counts the mean count.
        """
        check_gradients(x)
        asked, positions = self._locate(x, clients, exposure=exposure)
        new, family = self._fitted.new_rows(*asked), self._fitted.mixture.family
        if family.linear:  # then the mean weights do, which is far quicker
            means = (new.x[:, 0] * self._centred[positions]).sum(1)
            strangers = positions == len(self.clients)
            means[strangers] += gated_gains(new.batches(strangers), self._fitted.mixture)[:, 0, 0]
            if self._fitted.mixture.drift is not None:
                for own, rows, owners in self._histories(new, positions, self._personal, None):
                    means[rows] = own.predict(new.batches(rows), owners).means[:, 0, 0]
            return means.to(self._reader.centre)
        means, held_down = new.x.new_empty(len(new), family.outputs), 0
        for own, rows, owners in self._histories(
            new, positions, self._personal, self._fitted.stranger
        ):
            prediction = own.predict(new.batches(rows), owners)
            means[rows] = prediction.means[..., 0]
            held_down += int(prediction.held_down.sum())
        if held_down:
            warn(f"{HELD_DOWN}: {held_down:,}")
        return family.predictions(means).squeeze(1).to(self._reader.centre)

    @full_precision()
    def interval(
        self,
        x: Any,
        clients: Any = None,
        *,
        level: float = 0.9,
        exposure: Any = None,
        sample_weight: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """The (n,) lower and upper ends of central prediction intervals."""
        require(0 < level < 1, f"level must lie between 0 and 1, not {level}")
        require(not self._reader.target.labels, "classes have probabilities, and no intervals")
        asked, positions = self._locate(x, clients, exposure=exposure, sample_weight=sample_weight)
        new = self._fitted.new_rows(*asked)
        levels, ends = new.x.new_tensor([1 - level, 1 + level]) / 2, new.x.new_empty(len(new), 2)
        learn = self._fitted.posterior
        for own, rows, owners in self._histories(new, positions, learn, learn):
            block = new.batches(rows)
            ends[rows] = own.quantiles(block, owners, levels, self._fitted.unforeseen(block))
        lower, upper = ends.to(self._reader.centre).unbind(1)
        return lower, upper

    def _histories(
        self, new: Block, positions: Tensor, learn: Learn, guess: Learn | None
    ) -> Iterator[tuple[ClientPosterior, Tensor, Tensor]]:
        """What is learned of some histories, some of the `new` rows, and whose history each has."""
        fitted, mixture = self._fitted, self._fitted.mixture
        at_a_time = max(1, PIECE_CELLS // (mixture.cells(new) + mixture.factors.numel()))
        counts, order = positions.bincount(minlength=len(self.clients) + 1), positions.argsort()
        starts = counts.cumsum(0) - counts
        for history in fitted.blocks(self._rows):
            history = history.take(counts[history.keys] > 0)
            own, owners = learn(history), torch.repeat_interleave(counts[history.keys])
            ranks = torch.arange(len(owners)).to(owners) - torch.searchsorted(owners, owners)
            rows = order[starts[history.keys][owners] + ranks]
            few = max(1, min(at_a_time, PIECE_CELLS // own.explained.effects.cells))
            for piece in zip(rows.split(few), owners.split(few), strict=True):
                yield own, *piece
        if guess is None:
            return
        for rows in order[starts[-1] :].split(at_a_time):
            yield guess(new.batches(rows)), rows, torch.arange(len(rows)).to(rows)

    def _locate(self, x: Any, clients: Any, **measures: Any) -> tuple[Asked, Tensor]:
        """The rows, and the position of each one's client."""
        x, clients = as_pandas(x), as_pandas(clients)
        check_order(x=x, clients=clients)
        if not isinstance(x, pd.DataFrame):
            asked = self._reader.asked(x, **measures)
            return asked, self._positions(clients, len(asked.x))
        clients = client_ids(x, clients) if names_a_column(clients) else clients
        positions, rows = self._positions(clients, len(x)), self._rows
        kin = Kin(positions.numpy(), (rows.x.numpy(), rows.owners.numpy()))
        return self._reader.asked(x, kin, **measures), positions

    def _positions(self, clients: Any, count: int) -> Tensor:
        if clients is None:
            require(len(self.clients) <= 1, "name each row's client: the posterior holds several")
            return torch.zeros(count, dtype=torch.int64)
        require(
            self._named or not len(self.clients),
            "the posterior's one client has no name: give `clients` to both calls, or to neither",
        )
        positions = positions_among(self.clients, clients)
        require(len(positions) == count, f"x has {count} rows, but clients has {len(positions)}")
        if self._named and (strangers := int((positions == len(self.clients)).sum())):
            mean = newcomers_mean(self._fitted)
            warn(f"rows given {mean}, as their client has no history: {strangers:,}")
        return positions


def check_rule(rule: str) -> None:
    require(rule in RULES, f"rule must be one of {', '.join(RULES)}, not {rule!r}")


def check_gradients(*given: Any) -> None:
    if torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in given):
        warn(NO_GRADIENTS)


def newcomers_mean(fitted: Fitted) -> str:
    """What a client without history gets, for a note."""
    return "the mean over clients" + " of like attributes" * (fitted.mixture.gates is not None)


def only_client(posterior: Posterior) -> tuple[Tensor, Design]:
    """The head of a posterior's one client as of its last row, or a newcomer's if it has none."""
    family, design = posterior._fitted.mixture.family, posterior._fitted.design
    return design.at(family.head(family.coefficients(posterior._centred[0])), posterior._rows.x)
