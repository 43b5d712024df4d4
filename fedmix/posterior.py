"""Personal models for one client or very many, each worked out from that client's rows alone."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.core import selection
from fedmix.core.belief import Belief, some_group_fits
from fedmix.core.block import Block
from fedmix.data.batches import centred_blocks
from fedmix.data.rows import Rows, number_clients
from fedmix.errors import require
from fedmix.tables import client_ids, ids_as_text

if TYPE_CHECKING:
    from fedmix.model import Model

RULES = ("posterior", "best", "tournament")


class Posterior:
    """What `Model.posterior` returns. C is the number of clients, and L that of candidates.

    Attributes:
        clients: the C labels, in order of first appearance.
        weights: (C, d) each client's slopes, in the units of the input.
        intercepts: (C,)
        probabilities: (C, L) of each group. What a row lacks of 1 is the chance that none fits.
        fits: (C,) false for a client whom no group fits.
    """

    def __init__(self, model: "Model", rows: Rows, rule: str, *, named: bool = True) -> None:
        require(rule in RULES, f"rule must be one of {', '.join(RULES)}, not {rule!r}")
        self._model, self._rows, self._fitted = model, rows, model._fitted()
        fitted, count = self._fitted, len(rows.clients)
        groups, like = fitted.groups, model.candidates
        # One more row stands for any client without history, who gets the pooled model.
        self._centred = fitted.pooled.to(like.dtype).repeat(count + 1, 1)
        self.probabilities = like.new_empty(count, groups)
        for block in centred_blocks(rows, fitted):
            belief = Belief.of(block, fitted.mixture, fitted.directions)
            candidates = fitted.mixture.weights[:groups]
            if rule == "posterior":
                weights = belief.weights
            elif rule == "best":
                weights = candidates[selection.least_loss(block, candidates)]
            else:
                weights = candidates[selection.tournament(block, candidates, fitted.gaps)]
            self._centred[block.keys] = weights.to(self._centred)
            self.probabilities[block.keys] = belief.probabilities[:, :groups].to(like)
        self.clients, self._named = rows.clients, named
        self.fits = some_group_fits(self.probabilities)

    @property
    def weights(self) -> Tensor:
        return self._centred[:-1, 1:].to(self.probabilities)

    @property
    def intercepts(self) -> Tensor:
        return self._lines(slice(-1))[1]

    def predict(self, x: Any, clients: Any = None) -> Tensor:
        """(n,) for rows of the named clients. One without history gets the pooled model's."""
        x, positions = self._locate(x, clients)
        weights = self._centred[positions]
        return (x * weights).sum(1).to(self.probabilities)

    def interval(self, x: Any, clients: Any = None, *, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The (n,) lower and upper ends of central prediction intervals."""
        require(0 < level < 1, f"level must lie between 0 and 1, not {level}")
        x, positions = self._locate(x, clients)
        levels = x.new_tensor([1 - level, 1 + level]) / 2
        stranger = torch.tensor([len(self.clients)], device=x.device)
        nothing = Block(x.new_zeros(1, 1, x.shape[1]), x.new_zeros(1, 1), 0 * stranger, stranger)
        ends = x.new_empty(len(x), 2)
        for block in (*centred_blocks(self._rows, self._fitted), nothing):
            belief = Belief.of(block, self._fitted.mixture, self._fitted.directions)
            for rows in torch.isin(positions, block.keys).nonzero()[:, 0].split(1024):
                owners = torch.searchsorted(block.keys, positions[rows])
                ends[rows] = belief.quantiles(x[rows], owners, levels)
        lower, upper = ends.to(self.probabilities).unbind(1)
        return lower, upper

    def _lines(self, positions: slice) -> tuple[Tensor, Tensor]:
        """Slopes and intercepts, in the units of the input."""
        levels, slopes = self._centred[positions, 0], self._centred[positions, 1:]
        return slopes, (levels - slopes.double() @ self._fitted.centre).to(slopes)

    def _locate(self, x: Any, clients: Any) -> tuple[Tensor, Tensor]:
        """The centred rows, and the position of each one's client."""
        if isinstance(x, pd.DataFrame) and isinstance(clients, str):
            clients = client_ids(x, clients)
        x = self._fitted.centred(self._model._features(x))
        return x, self._positions(clients, len(x))

    def _positions(self, clients: Any, count: int) -> Tensor:
        device = self._centred.device
        if clients is None:
            require(len(self.clients) <= 1, "name each row's client: the posterior holds several")
            return torch.zeros(count, dtype=torch.int64, device=device)
        require(
            self._named or not len(self.clients),
            "the posterior's one client has no name: give `clients` to both calls, or to neither",
        )
        owners, labels = number_clients(clients)
        require(len(owners) == count, f"x has {count} rows, but clients has {len(owners)}")
        found = pd.Index(ids_as_text(self.clients)).get_indexer(pd.Index(ids_as_text(labels)))
        return torch.from_numpy(np.where(found < 0, len(self.clients), found))[owners].to(device)
