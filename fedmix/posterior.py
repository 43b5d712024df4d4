"""Personal models for one client or very many, each worked out from that client's rows alone."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from fedmix.data.block import Block
from fedmix.data.history import features_of, positions_among
from fedmix.data.rows import Rows
from fedmix.errors import require
from fedmix.mixture.client_posterior import ClientPosterior, some_group_fits
from fedmix.mixture.fitted import Fitted
from fedmix.paper import selection
from fedmix.tables import Encoding, client_ids

RULES = ("posterior", "best", "tournament")
INTERVAL_ROWS = 1024  # whose quantiles are sought at a time


class Posterior:
    """What `Model.posterior` returns. C is the number of clients, and L that of candidates.

    Attributes:
        clients: the C labels, in order of first appearance.
        weights: (C, d) each client's slopes, in the units of the input.
        intercepts: (C,)
        probabilities: (C, L) of each group. What a row lacks of 1 is the chance that none fits.
        fits: (C,) false for a client whom no group fits.
    """

    def __init__(
        self,
        fitted: Fitted,
        encoding: Encoding | None,
        rows: Rows,
        rule: str,
        dtype: torch.dtype,
        named: bool,
    ) -> None:
        require(rule in RULES, f"rule must be one of {', '.join(RULES)}, not {rule!r}")
        self._fitted, self._encoding, self._rows = fitted, encoding, rows
        count, groups = len(rows.clients), fitted.groups
        # One more row stands for any client without history.
        self._centred = fitted.newcomer.to(dtype).repeat(count + 1, 1)
        self.probabilities = self._centred.new_empty(count, groups)
        for block in fitted.blocks(rows):
            own = ClientPosterior.of(block, fitted.mixture)
            candidates = fitted.mixture.weights[:groups]
            if rule == "posterior":
                weights = own.weights
            elif rule == "best":
                weights = candidates[selection.least_loss(block, candidates)]
            else:
                weights = candidates[selection.tournament(block, candidates, fitted.gaps)]
            self._centred[block.keys] = weights.to(self._centred)
            self.probabilities[block.keys] = own.probabilities[:, :groups].to(dtype)
        self.clients, self._named = rows.clients, named
        self.fits = some_group_fits(self.probabilities)

    @property
    def weights(self) -> Tensor:
        return self._centred[:-1, 1:].to(self.probabilities)

    @property
    def intercepts(self) -> Tensor:
        levels, slopes = self._centred[:-1, 0], self._centred[:-1, 1:]
        return (levels - slopes.double() @ self._fitted.centre).to(slopes)

    def predict(self, x: Any, clients: Any = None) -> Tensor:
        """(n,) for rows of the named clients. One without history gets `model(x)`."""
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
        for block in (*self._fitted.blocks(self._rows), nothing):
            own = ClientPosterior.of(block, self._fitted.mixture)
            for rows in torch.isin(positions, block.keys).nonzero()[:, 0].split(INTERVAL_ROWS):
                owners = torch.searchsorted(block.keys, positions[rows])
                ends[rows] = own.quantiles(x[rows], owners, levels)
        lower, upper = ends.to(self.probabilities).unbind(1)
        return lower, upper

    def _locate(self, x: Any, clients: Any) -> tuple[Tensor, Tensor]:
        """The centred rows, and the position of each one's client."""
        if isinstance(x, pd.DataFrame) and isinstance(clients, str):
            clients = client_ids(x, clients)
        x = self._fitted.centred(features_of(x, self._encoding, self._fitted.centre))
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
        positions = positions_among(self.clients, clients)
        require(len(positions) == count, f"x has {count} rows, but clients has {len(positions)}")
        return positions.to(device)
