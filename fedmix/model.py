"""The fitted list of candidates, as a torch module, and its file."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from typing_extensions import TypedDict  # pydantic refuses typing's before Python 3.12

from fedmix import storage
from fedmix.core import plain
from fedmix.core.fitted import Fitted
from fedmix.core.mixture import Mixture
from fedmix.data.rows import Rows, as_features
from fedmix.errors import FedmixError, FedmixWarning, require
from fedmix.posterior import Posterior
from fedmix.tables import Encoding, client_ids, target_values

FORMAT, VERSION = "model", 1


class Exchange(TypedDict):
    stage: str
    nodes: int  # that answered
    bytes: int  # both ways
    seconds: float
    objective: float | None  # log-likelihood per row, where the stage has one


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

    def __init__(
        self, fitted: Fitted, encoding: Encoding | None = None, trace: Sequence[Exchange] = ()
    ) -> None:
        super().__init__()
        self._encoding = encoding
        self.trace = list(trace)
        mixture = fitted.mixture
        tensors = {
            "weights": mixture.weights,
            "scales": mixture.variances.sqrt(),
            "shares": mixture.shares,
            "factors": mixture.factors,
            "directions": fitted.directions,
            "centre": fitted.centre,
            "pooled": fitted.pooled,
            "gaps": fitted.gaps,
        }
        for name, tensor in tensors.items():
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
        widening = 1 if self._deviates else (plain.TAILS / (plain.TAILS - 2)) ** 0.5
        return widening * self._scales[: len(self._gaps)]

    @property
    def spreads(self) -> Tensor:
        """(L, d) the standard deviation of clients' slopes around their group's; 0 if none."""
        return (self._directions[1:] @ self._factors[: len(self._gaps)]).norm(dim=2)

    @property
    def columns(self) -> list[str]:
        """The names of the d columns."""
        if self._encoding is None:
            return [f"x{index}" for index in range(len(self._centre))]
        return list(self._encoding.names)

    def encode(self, x: Any) -> Tensor:
        """(n, d) the rows of a data frame or an array, as a personal model takes them."""
        return self._features(x).to(self._weights.dtype)

    def forward(self, x: Any) -> Tensor:
        """(n, 1) the prediction for a client without history: that of the pooled model."""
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
        slopes, intercepts = posterior._lines(slice(1))  # without rows, the pooled model's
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
            x, y, clients = _complete_rows(x, y, clients)
        features = self._features(x)
        owners = np.zeros(len(features), dtype=int) if clients is None else clients
        return Posterior(self, Rows.of(features, y, owners), rule, named=clients is not None)

    def save(self, path: str | Path) -> None:
        """Write one safetensors file; `fedmix.load` reads it."""
        encoding = None if self._encoding is None else self._encoding.model_dump(mode="json")
        tensors = {
            name.removeprefix("_"): tensor
            for name, tensor in self.named_buffers(remove_duplicate=False)
        }
        storage.write(path, FORMAT, VERSION, {"encoding": encoding, "trace": self.trace}, tensors)

    def extra_repr(self) -> str:
        return (
            f"candidates={len(self._gaps)}, columns={len(self._centre)}, deviation={self._deviates}"
        )

    @property
    def _deviates(self) -> bool:
        return self._factors.shape[1] > 0

    def _features(self, x: Any) -> Tensor:
        if self._encoding is not None and isinstance(x, pd.DataFrame):
            x, notes = self._encoding.encode_with_notes(x)
            for note in notes:
                warnings.warn(note, FedmixWarning, stacklevel=3)
        width = len(self._centre)
        features = as_features(np.zeros((0, width)) if isinstance(x, list) and not x else x)
        require(
            features.shape[1] == width,
            f"x has {features.shape[1]} columns, but the model has {width}",
        )
        return features.to(
            self._centre.device, torch.promote_types(features.dtype, self._centre.dtype)
        )

    def _fitted(self) -> Fitted:
        return _assemble(
            {name[1:]: tensor for name, tensor in self.named_buffers(remove_duplicate=False)}
        )


def load(path: str | Path) -> Model:
    """Read a file written by `Model.save`."""
    header, tensors = storage.read(path, FORMAT, VERSION)
    try:
        encoding = header["encoding"] and Encoding.model_validate(header["encoding"])
        return Model(_assemble(tensors), encoding, header["trace"]).to(tensors["weights"].dtype)
    except (KeyError, TypeError, ValueError):
        raise FedmixError(f"{path} is damaged: it lacks part of a model") from None


def _assemble(tensors: dict[str, Tensor]) -> Fitted:
    t = {name: tensor.double() for name, tensor in tensors.items()}
    mixture = Mixture(t["weights"], t["scales"].square(), t["shares"], t["factors"])
    return Fitted(mixture, t["directions"], t["centre"], t["pooled"], t["gaps"])


def complete_history(y: np.ndarray, clients: np.ndarray | None) -> np.ndarray:
    """Which rows have a target and a client. It warns of the others."""
    complete: np.ndarray = ~np.isnan(y) & (clients != "")
    if not complete.all():
        message = f"rows of history left out for having no client or target: {(~complete).sum():,}"
        warnings.warn(message, FedmixWarning, stacklevel=4)
    return complete


def _complete_rows(frame: pd.DataFrame, y: Any, clients: Any) -> tuple[pd.DataFrame, Any, Any]:
    given = {"y": y} if clients is None else {"y": y, "clients": clients}
    columns = {}
    for role, values in given.items():
        if isinstance(values, str):
            columns[role] = (target_values if role == "y" else client_ids)(frame, values)
            continue
        values = np.asarray(
            values.detach().cpu() if isinstance(values, Tensor) else values
        ).reshape(-1)
        require(len(values) == len(frame), f"x has {len(frame)} rows, but {role} has {len(values)}")
        columns[role] = (target_values if role == "y" else client_ids)(
            pd.DataFrame({role: values}), role
        )
    complete = complete_history(columns["y"], columns.get("clients"))
    return (
        frame[complete],
        columns["y"][complete],
        None if clients is None else columns["clients"][complete],
    )
