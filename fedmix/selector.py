"""Selection on a device: a torch module over one flat state, which holds no rows."""

import copy
import hashlib
import math
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from fedmix.core.block import Block
from fedmix.core.families.family import Family
from fedmix.core.features.design import Design
from fedmix.core.mixture.client_posterior import Prediction
from fedmix.core.mixture.newcomer import Prior
from fedmix.core.precision import without_autocast
from fedmix.core.streaming.averaging import Averaging, Rule, Sums
from fedmix.core.streaming.stream import FullBlock, Stream
from fedmix.errors import require, warn
from fedmix.formats.model_file import Contents
from fedmix.posterior import HELD_DOWN, check_rule
from fedmix.recipes.paper.tallies import LeastLoss, Tournament
from fedmix.schema.arrays import from_numpy
from fedmix.schema.tracing import has_values

SIGNATURE, SIGNATURE_BYTES = 2, 3  # numbers, each of which float32 holds exactly
LAYOUT = 1  # of a state; a new one must change the signature
FOREIGN = "the state is from another model or rule; start again from `initial()`"
PAST = "from before the state's last row"
T = TypeVar("T")


class _Constants(NamedTuple):
    rule: Rule
    design: Design
    newcomer: Prior


class Selector(torch.nn.Module):
    """What `Model.selector` returns. It never changes a state that it is given.

    A state holds a signature, the count of rows, a ceiling, and then the rule's own sums.
    """

    _initial: Tensor

    def __init__(self, contents: Contents, rule: str) -> None:
        super().__init__()
        check_rule(rule)
        exact, target = copy.deepcopy(contents.exact), contents.target  # the model may yet change
        fitted = exact.fitted
        tallies = {"best": LeastLoss, "tournament": Tournament}
        own = tallies[rule](fitted) if rule in tallies else Averaging(fitted.trusted)
        self._exact = _Constants(own, fitted.design, exact.prior)
        self._ceiling, self._shapes = fitted.ceiling, [part.shape for part in own.initial()]
        self._labels, self._whole, self._time = len(target.labels), target.type.whole, target.time
        self._measures = tuple(target.sources)
        header = fitted.centre.new_tensor([*_signature(contents, rule), 0, fitted.ceiling or 0])
        self.register_buffer("_initial", _joined(header, *own.initial()), persistent=False)
        self._exact_initial = self._initial
        self.to(contents.tensors["weights"])

    def initial(self) -> Tensor:
        """The state of a client without history."""
        return self._initial.clone()

    def update(
        self, state: Any, x: Any, y: Any, *, exposure: Any = None, sample_weight: Any = None
    ) -> Tensor:
        """The state after (n, d) rows and their (n,) targets. A class is given by its position.

        A bad row raises. Under torch's transforms nothing can, and it is passed over.
        """
        state, x = self._state(state), self._rows(x)
        y = self._column("y", y, len(x))
        exposure = self._measure("exposure", exposure, len(x), needed=True)
        weights = self._measure("sample_weight", sample_weight, len(x))
        sound = self._soundness(x, y, exposure, weights)
        for fault, fine in sound.items():
            if has_values(fine) and not fine.all():
                require(False, f"row {int((~fine).nonzero()[0])} {fault}")
        usable = torch.stack([*sound.values()]).all(0) & self._is_own(state)
        usable = usable if weights is None else usable & (weights > 0)
        # What stands in for a bad row keeps NaN out of the gradients too.
        x, y = x.where(usable[:, None], self._constants.design.centre), y.where(usable, 0)
        exposure, weights = (v if v is None else v.where(usable, 1) for v in (exposure, weights))
        columns = [x, y, usable, exposure, weights]
        if self._time is not None and len(x) > 1:
            order = x[:, self._time].argsort(stable=True)
            columns = [v if v is None else v[order] for v in columns]
        with without_autocast(x):
            for row in range(len(x)):
                state = self._after(state, *(v if v is None else v[row : row + 1] for v in columns))
        return state

    def forward(self, state: Any, x: Any, *, exposure: Any = None) -> Tensor:
        """(n,) predictions for (n, d) rows, or (n, C) probabilities, as `Posterior` gives."""
        state, x = self._state(state), self._rows(x)
        require(not has_values(x) or x.isfinite().all(), "x holds NaN or infinity")
        exposure = self._measure("exposure", exposure, x.shape[0])
        known = self._is_own(state)
        if exposure is not None:
            sound = (exposure > 0) & (exposure < math.inf)
            require(not has_values(sound) or sound.all(), "an exposure is not a positive number")
            known = known & sound
        with without_autocast(x):
            means = self._means(state, x, exposure)
        family = self._constants.rule.stream.family
        predictions = family.predictions(means) if self._labels else means[:, 0]
        return predictions.where(known, torch.nan)

    def _means(self, state: Tensor, x: Tensor, exposure: Tensor | None) -> Tensor:
        """(n, m) of the responses."""
        (count, ceiling, sums), (rule, _, newcomer) = self._parts(state), self._constants
        (chances, belief), block = rule.chosen(sums, count), self._block(x, 0 * x[:, 0], exposure)
        family, dispersions = rule.stream.family, rule.stream.dispersions
        past = rule.stream.is_past(belief, block)
        if past is not None and has_values(past) and past.any():
            warn(f"rows {PAST}, and so given the drift as of that: {int(past.sum()):,}")
        predictors, variances = rule.stream.predictors(belief, block)
        tops = ceiling if block.offsets is None else ceiling + block.offsets[..., None]
        means, held_down = Prediction.of(
            family.mean(predictors, dispersions, variances),
            chances,
            None if self._ceiling is None else family.mean(tops, dispersions, None),
        )
        if self._ceiling is not None and has_values(held_down) and count and held_down.any():
            warn(f"{HELD_DOWN}: {int(held_down.sum()):,}")
        usual = newcomer.predict(block.x[0], exposure).means[..., 0]
        return means.view(-1, family.outputs).where(count > 0, usual)

    def _after(
        self, state: Tensor, x: Any, y: Any, usable: Any, exposure: Any, weights: Any
    ) -> Tensor:
        """One row."""
        (count, ceiling, sums), rule = self._parts(state), self._constants.rule
        row = rule.stream.family.weighted(self._block(x, y, exposure, weights))
        if (past := rule.is_past(sums, row, count)) is not None:
            late = past[0] & usable
            require(not (has_values(late) and late), f"a row is {PAST}; give rows in order of time")
            usable = usable & ~late
        if self._ceiling is not None:
            ceiling = ceiling.maximum(rule.stream.family.own_ceilings(row, self._ceiling)[0])
        header = self._initial[:SIGNATURE], count + 1, ceiling
        new = _joined(*header, *rule.updated(sums, row, count))
        finite = new.sum().abs() < math.inf
        require(not has_values(finite) or finite, f"a row is too large for {state.dtype}")
        return new.where(usable & finite, state)

    def _soundness(
        self, x: Tensor, y: Tensor, exposure: Tensor | None, weights: Tensor | None
    ) -> dict[str, Tensor]:
        """For each fault, the (n,) rows that are free of it."""
        total = sum((v for v in (y, exposure, weights) if v is not None), x.sum(1))
        sound = {"holds NaN or infinity": total.abs() < math.inf}
        if self._labels:
            fault = f"has no class: give a position in `model.classes`, 0 to {self._labels - 1}"
            sound[fault] = y == y.floor().clamp(0, self._labels - 1)
        elif self._whole:
            sound["has no count: give a whole number from 0"] = y == y.floor().clamp(min=0)
        if exposure is not None:
            sound["has an exposure that is not positive"] = exposure > 0
        if weights is not None:
            sound["has a negative weight"] = weights >= 0
        return sound

    def _block(self, x: Tensor, y: Tensor, exposure: Any, weights: Any = None) -> Block:
        ones = torch.ones(1, dtype=torch.int64, device=x.device)
        offsets = None if exposure is None else exposure.log()[None]
        rows = self._constants.design.rows(x)[None]
        return FullBlock(
            rows, y[None], ones, ones, offsets, weights if weights is None else weights[None]
        )

    def _parts(self, state: Tensor) -> tuple[Tensor, Tensor, Sums]:
        sizes = [SIGNATURE, 1, 1, *(shape.numel() for shape in self._shapes)]
        _, count, ceiling, *flat = state.split(sizes)
        sums = (part.view(shape) for part, shape in zip(flat, self._shapes, strict=True))
        return count[0], ceiling[0], tuple(sums)

    def _is_own(self, state: Tensor) -> Tensor:
        return (state[:SIGNATURE] - self._initial[:SIGNATURE]).abs().sum() == 0

    def _state(self, given: Any) -> Tensor:
        state = self._tensor(given, "the state")
        require(state.shape == self._initial.shape, FOREIGN)
        require(not has_values(state) or self._is_own(state), FOREIGN)
        require(not has_values(state) or state.isfinite().all(), "the state is damaged")
        return state

    def _rows(self, given: Any) -> Tensor:
        x, width = self._tensor(given, "x"), len(self._constants.design.centre)
        require(
            x.dim() == 2 and x.shape[1] == width,
            f"x must have the shape (n, {width}), as `encode` gives",
        )
        return x

    def _column(self, name: str, given: Any, rows: int) -> Tensor:
        values = self._tensor(given, name)
        require(
            values.shape in ((rows,), (rows, 1)), f"{name} must have one value for each row of x"
        )
        return values.flatten()

    def _measure(self, name: str, given: Any, rows: int, needed: bool = False) -> Tensor | None:
        if given is not None:
            require(name != "exposure" or self._whole, "an exposure is for counts only")
            return self._column(name, given, rows)
        if name in self._measures:
            lack = f"the model was fitted with `{name}`, but these rows have none"
            require(not needed, f"{lack}; personalising needs it")
            if not torch.compiler.is_compiling():
                warn(f"{lack}, so each gets 1")
        return None

    def _tensor(self, given: Any, name: str) -> Tensor:
        return (given if isinstance(given, Tensor) else from_numpy(given, name)).to(self._initial)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind torch's `to`, `float` and the like. The constants follow from exact copies."""
        like = fn(self._initial)
        require(like.dtype in (torch.float32, torch.float64), "a selector needs float32 or float64")
        self._initial, self._constants = self._exact_initial.to(like), _like(self._exact, like)
        return self


def _joined(*parts: Tensor) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts])


def _signature(contents: Contents, rule: str) -> list[int]:
    """Of the numbers as float32 has them, so that a state can pass between precisions."""
    digest = hashlib.sha256(f"{LAYOUT} {rule} {contents.family_name}".encode())
    for name, tensor in sorted(contents.tensors.items()):
        if name != "errors":  # which a node's copy of the model lacks
            digest.update(tensor.detach().cpu().float().contiguous().numpy().tobytes())
    starts = range(0, SIGNATURE * SIGNATURE_BYTES, SIGNATURE_BYTES)
    return [int.from_bytes(digest.digest()[at : at + SIGNATURE_BYTES]) for at in starts]


def _like(value: T, like: Tensor) -> T:
    """A copy whose tensors, however deep, are on that device, and its floats in that dtype."""
    held: Any = value
    if isinstance(value, Tensor):
        held = value.to(like) if value.is_floating_point() else value.to(like.device)
    elif isinstance(value, tuple):
        held = getattr(value, "_make", tuple)(_like(one, like) for one in value)
    elif is_dataclass(value) or isinstance(value, Rule | Stream | Family):
        held = copy.copy(value)
        vars(held).update({name: _like(one, like) for name, one in vars(value).items()})
    copied: T = held
    return copied
