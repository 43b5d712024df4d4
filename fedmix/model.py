"""The fitted list of candidates, as a torch module."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from fedmix.core.families.family import Family
from fedmix.core.families.registry import FAMILIES
from fedmix.core.features.design import Design
from fedmix.core.mixture.standard_errors import WIDEST
from fedmix.core.precision import full_precision
from fedmix.display.description import Description, spreads_of
from fedmix.display.summary import model_text
from fedmix.errors import require, warn
from fedmix.export import export
from fedmix.formats import model_file
from fedmix.formats.model_file import Contents
from fedmix.head import head_of
from fedmix.posterior import HELD_DOWN, Posterior, check_gradients, only_client
from fedmix.schema.arrays import Arrays
from fedmix.schema.history import Reader
from fedmix.schema.target import Label
from fedmix.schema.tracing import differentiable_rows, has_values
from fedmix.selector import Selector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNATURE = "_extra_state"  # torch's key for it in a state dict
SIGNATURE_BYTES = 8
NO_ERRORS = (
    "this model has no standard errors. They come with a fit of this release by method='auto', "
    f"without epsilon and of at most {WIDEST} weights a group, and reach the server alone"
)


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
    _gaps: Tensor

    def __init__(self, contents: Contents) -> None:
        super().__init__()
        self._details = replace(contents, tensors={})
        self.trace = list(contents.trace)
        for name, tensor in contents.tensors.items():
            # A fit works in inference mode, whose tensors no gradient could pass through.
            self.register_buffer(f"_{name}", tensor.clone() if tensor.is_inference() else tensor)
        self.register_load_state_dict_pre_hook(_check_signature)
        self.register_load_state_dict_pre_hook(_match_optional_parts)

    @property
    def candidates(self) -> Tensor:
        """(L, d) slopes. The largest group comes first.

        For counts they are of the log rate, and for two classes of the second's log odds. For more
        classes they are (L, C, d), of each one's log odds against the first.
        """
        return self._design.slopes(self._family.coefficients(self._weights[: len(self._gaps)]))

    @property
    @full_precision()
    def intercepts(self) -> Tensor:
        """(L,), or (L, C) for more than two classes."""
        coefficients = self._family.coefficients(self._weights[: len(self._gaps)])
        return self._design.line(coefficients)[..., 0]

    @property
    def standard_errors(self) -> Tensor | None:
        """Of the `candidates`, and of their shape. They ignore the choice of model.

        It is None, with a warning, for a model that has none.
        """
        if (errors := contents_of(self).tensors.get("errors")) is None:
            warn(NO_ERRORS)
        return None if errors is None else errors[..., 1:]

    @property
    def shares(self) -> Tensor:
        """(L,) fractions of the clients. What they lack of 1 is the fraction that no group fits."""
        return self._shares[: len(self._gaps)]

    @property
    def noise(self) -> Tensor:
        """(L,) the standard deviation of a row around its client's own regression.

        For counts it is that of the row's rate, as a part of its mean, and for classes 0.
        """
        return self._family.noise(self._scales[: len(self._gaps)])

    @property
    @full_precision()
    def spreads(self) -> Tensor:
        """(L, d) the standard deviation of clients' slopes around their group's; 0 if none.

        A column that varies within no client has none.
        """
        return spreads_of(contents_of(self))[..., 1:].to(self._weights)

    @property
    def columns(self) -> list[str]:
        """The names of the d columns."""
        return reader_of(self).columns

    @property
    def classes(self) -> list[Label] | None:
        """The labels, sorted, or None if the target is a number or a count."""
        return list(self._details.target.classes) or None

    @property
    def privacy(self) -> dict[str, float] | None:
        """The "epsilon" and "delta" that the fit has spent, or None if it was not private."""
        return self._details.privacy and dict(self._details.privacy)

    @property
    def _family(self) -> Family:
        return FAMILIES[self._details.family_name]

    @property
    def _design(self) -> Design:
        return contents_of(self).design

    def encode(self, x: Any) -> Tensor:
        """(n, d) the rows of a data frame or an array, as a personal model takes them."""
        return reader_of(self).features(x).to(self._weights)

    def forward(self, x: Any, exposure: Any = None) -> Tensor:
        """(n, 1) the prediction for a client without history: the mean over clients.

        For classes it is (n, C) probabilities, and for counts the mean count.
        """
        asked = differentiable_rows(reader_of(self), x, exposure)
        contents = contents_of(self)
        rows = contents.design.rows(asked.x).reshape(-1, contents.design.width)
        means, held_down = contents.prior.predict(rows, asked.exposures)
        if has_values(held_down) and held_down.any():
            warn(f"{HELD_DOWN}: {int(held_down.sum()):,}")
        predictions = self._family.predictions(means[..., 0])
        return predictions.reshape(*asked.x.shape[:-1], predictions.shape[1])

    def personalise(
        self,
        x: Any,
        y: Any,
        *,
        rule: str = "posterior",
        exposure: Any = None,
        sample_weight: Any = None,
    ) -> torch.nn.Module:
        """One client's own model, from its rows. Warns if no group fits the client.

        It is an `nn.Linear`, unless the model has curves. For classes it gives a logit for each,
        and for counts the logarithm of the rate. With `time`, it is as of the client's last row.
        """
        posterior = self.posterior(x, y, rule=rule, exposure=exposure, sample_weight=sample_weight)
        if not posterior.fits.all():
            warn("no group fits this client, so its model is a poor guess")
        weights, design = only_client(posterior)
        head = head_of(weights, design).to(self._weights)
        if isinstance(x, Tensor) and x.dtype != weights.dtype:
            head.register_forward_pre_hook(_in_own_dtype)
        return head

    @full_precision()
    def posterior(
        self,
        x: Any,
        y: Any,
        clients: Any = None,
        *,
        rule: str = "posterior",
        exposure: Any = None,
        sample_weight: Any = None,
    ) -> Posterior:
        """Personalise many clients at once, or one if `clients` is None.

        With a data frame, the other arguments may be names of its columns, and rows that lack a
        target or a client are left out, with a warning. Exposures and weights that were columns
        in training are found again unasked.
        """
        check_gradients(x, y)
        rows = reader_of(self).history(x, y, clients, exposure, sample_weight)
        return posterior_of(self, rows, rule, named=clients is not None)

    def selector(self, rule: str = "posterior") -> Selector:
        """Selection row by row, over a flat state, and with gradients."""
        return Selector(contents_of(self), rule)

    def export(self, folder: str | Path, rule: str = "posterior") -> None:
        """Write the selector for ONNX Runtime. It needs the extra `export`."""
        export(contents_of(self), folder, rule)

    def save(self, path: str | Path) -> None:
        """Write one safetensors file; `fedmix.load` reads it."""
        model_file.write(path, contents_of(self))

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the coefficients, the clients' spread and the models compared. A path saves it."""
        from fedmix.display.model_plot import model_figure
        from fedmix.display.plots import saved

        return saved(model_figure(description_of(self)), path)

    def __str__(self) -> str:
        """What `fedmix show` prints."""
        return model_text(description_of(self))

    def extra_repr(self) -> str:
        sizes = f"candidates={len(self._gaps)}, columns={len(self._centre)}"
        return f"{sizes}, deviation={contents_of(self).fitted.deviates}"

    def get_extra_state(self) -> Tensor:
        """A signature of what the numbers mean, which a state dict carries along."""
        privacy = [self.privacy] if self.privacy else []  # must not be claimed for other numbers
        meaning = ascii((self.columns, self.classes, self._details.family_name, *privacy))
        digest = hashlib.sha256(meaning.encode()).digest()[:SIGNATURE_BYTES]
        return torch.tensor(list(digest), dtype=torch.uint8)

    def set_extra_state(self, state: Any) -> None:
        """The signature has been checked by now, and stays."""


def _check_signature(model: Model, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Before anything is copied. A state dict of the first release has no signature."""
    own = model.get_extra_state()
    require(
        state.setdefault(prefix + SIGNATURE, own).tolist() == own.tolist(),
        "the state dict is from a model of other columns or classes, or of another family or "
        "privacy budget; use `save` and `fedmix.load` to move a whole model",
    )


def _match_optional_parts(model: Model, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Two fits of one shape may differ in these, and the state dict's fit is the one to keep."""
    weights = state.get(f"{prefix}_weights")
    if weights is None or weights.shape != model._weights.shape:
        return
    for name in (f"_{name}" for name in model_file.OPTIONAL):
        if (given := state.get(prefix + name)) is not None:
            dtype = model._weights.dtype if given.is_floating_point() else given.dtype
            model.register_buffer(name, given.to(model._weights.device, dtype, copy=True))
        elif hasattr(model, name):
            delattr(model, name)


def _in_own_dtype(head: torch.nn.Module, inputs: tuple[Tensor]) -> tuple[Tensor]:
    """A head takes the rows that it was made from, without rounding its weights to suit them."""
    return (inputs[0].to(next(head.parameters()).dtype),)


def load(path: str | Path) -> Model:
    """Read a file written by `Model.save`."""
    return Model(model_file.read(path))


def contents_of(model: Model) -> Contents:
    """For the rest of the package. The tensors are the model's own, as cast or moved."""
    buffers = model.named_buffers(remove_duplicate=False)
    tensors = {name.removeprefix("_"): tensor for name, tensor in buffers}
    return replace(model._details, tensors=tensors, trace=model.trace)


def description_of(model: Model) -> Description:
    return Description.of(contents_of(model), reader_of(model))


def reader_of(model: Model) -> Reader:
    return Reader(model._details.encoding, model._details.target, model._centre)


def posterior_of(
    model: Model, rows: Arrays, rule: str = "posterior", *, named: bool = True
) -> Posterior:
    return Posterior(contents_of(model).fitted, reader_of(model), rows, rule, named)
