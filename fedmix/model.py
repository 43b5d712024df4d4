"""The fitted list of candidates, as a torch module."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedmix.data.history import complete_rows, features_of
from fedmix.data.rows import Rows
from fedmix.errors import FedmixWarning
from fedmix.families import FAMILIES
from fedmix.formats import model_file
from fedmix.formats.model_file import Contents
from fedmix.posterior import Posterior


class Model(torch.nn.Module):
    """L candidate regressions on d columns, in the units of the input.

    Get one from `fedmix.fit`, `fedmix.load` or the `FedMix` strategy.
    """

    _weights: Tensor
    _scales: Tensor
    _shares: Tensor
    _factors: Tensor
    _directions: Tensor
    _centre: Tensor
    _pooled: Tensor
    _gaps: Tensor

    def __init__(self, contents: Contents) -> None:
        super().__init__()
        self._details = replace(contents, tensors={})
        self.trace = list(contents.trace)
        for name, tensor in contents.tensors.items():
            self.register_buffer(f"_{name}", tensor)

    @property
    def candidates(self) -> Tensor:
        """(L, d) slopes. The largest group comes first."""
        return self._weights[: len(self._gaps), 1:]

    @property
    def intercepts(self) -> Tensor:
        """(L,)"""
        return self._weights[: len(self._gaps), 0] - self.candidates @ self._centre

    @property
    def shares(self) -> Tensor:
        """(L,) fractions of the clients. What they lack of 1 is the fraction that no group fits."""
        return self._shares[: len(self._gaps)]

    @property
    def noise(self) -> Tensor:
        """(L,) the standard deviation of a row around its client's own regression."""
        family = FAMILIES[self._details.family_name]
        return family.deviation_per_scale * self._scales[: len(self._gaps)]

    @property
    def spreads(self) -> Tensor:
        """(L, d) the standard deviation of clients' slopes around their group's; 0 if none."""
        return (self._directions[1:] @ self._factors[: len(self._gaps)]).norm(dim=2)

    @property
    def columns(self) -> list[str]:
        """The names of the d columns."""
        if self._details.encoding is None:
            return [f"x{index}" for index in range(len(self._centre))]
        return list(self._details.encoding.names)

    def encode(self, x: Any) -> Tensor:
        """(n, d) the rows of a data frame or an array, as a personal model takes them."""
        return self._features(x).to(self._weights.dtype)

    def forward(self, x: Any) -> Tensor:
        """(n, 1) the prediction for a client without history: the mean over clients."""
        checked = self.encode(x)
        rows = x.to(checked) if isinstance(x, Tensor) else checked  # a tensor keeps its gradient
        return (self._pooled[0] + (rows - self._centre) @ self._pooled[1:])[:, None]

    def personalise(self, x: Any, y: Any, *, rule: str = "posterior") -> torch.nn.Linear:
        """One client's own model, from its rows. Warns if no group fits the client."""
        posterior = self.posterior(x, y, rule=rule)
        if not posterior.fits.all():
            warnings.warn(
                "no group fits this client, so its model is a poor guess",
                FedmixWarning,
                stacklevel=2,
            )
        slopes, intercepts = posterior.weights, posterior.intercepts
        if not len(slopes):  # a client without history
            slopes = self._pooled[None, 1:]
            intercepts = (self._pooled[0] - slopes.double() @ self._centre.double()).to(slopes)
        head = torch.nn.Linear(1, 1, device="meta")  # draws no random numbers
        head.in_features = len(self._centre)
        head.weight = torch.nn.Parameter(slopes.clone())
        head.bias = torch.nn.Parameter(intercepts)
        return head

    def posterior(
        self, x: Any, y: Any, clients: Any = None, *, rule: str = "posterior"
    ) -> Posterior:
        """Personalise many clients at once, or one if `clients` is None.

        With a data frame, `y` and `clients` may be names of its columns, and rows that lack
        either are left out, with a warning.
        """
        if isinstance(x, pd.DataFrame):
            x, y, clients = complete_rows(x, y, clients, self._details.encoding)
        features = self._features(x)
        owners = np.zeros(len(features), dtype=int) if clients is None else clients
        return posterior_of(self, Rows.of(features, y, owners), rule, named=clients is not None)

    def save(self, path: str | Path) -> None:
        """Write one safetensors file; `fedmix.load` reads it."""
        model_file.write(path, contents_of(self))

    def extra_repr(self) -> str:
        sizes = f"candidates={len(self._gaps)}, columns={len(self._centre)}"
        return f"{sizes}, deviation={contents_of(self).fitted.deviates}"

    def _features(self, x: Any) -> Tensor:
        return features_of(x, self._details.encoding, self._centre)


def load(path: str | Path) -> Model:
    """Read a file written by `Model.save`."""
    return Model(model_file.read(path))


def contents_of(model: Model) -> Contents:
    """For the rest of the package. The tensors are the model's own, as cast or moved."""
    buffers = model.named_buffers(remove_duplicate=False)
    tensors = {name.removeprefix("_"): tensor for name, tensor in buffers}
    return replace(model._details, tensors=tensors, trace=model.trace)


def posterior_of(
    model: Model, rows: Rows, rule: str = "posterior", *, named: bool = True
) -> Posterior:
    contents = contents_of(model)
    return Posterior(contents.fitted, contents.encoding, rows, rule, model.candidates.dtype, named)
