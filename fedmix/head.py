"""One client's own model, as a torch module."""

import torch
from torch import Tensor

from fedmix.core.features.curves import Curves
from fedmix.core.features.design import Design
from fedmix.core.mixture.fitted import Fitted
from fedmix.errors import require


def head_of(weights: Tensor, design: Design) -> torch.nn.Module:
    """From (outputs, design.width) weights. Without curves it is a plain `nn.Linear`."""
    line = design.line(weights)
    linear = _linear(line[:, 1:], line[:, 0])
    if design.curves is None:
        return linear
    return CurvedHead(linear, _linear(weights[:, line.shape[1] :], None), design.curves)


class CurvedHead(torch.nn.Module):
    """`linear` of a row, plus `gains` of its shared curves, whose own shape is fixed."""

    def __init__(self, linear: torch.nn.Linear, gains: torch.nn.Linear, curves: Curves) -> None:
        super().__init__()
        self.linear, self.gains, self.curves = linear, gains, torch.nn.Module()
        for name, tensor in vars(curves).items():
            self.curves.register_buffer(name, tensor.clone())

    def forward(self, x: Tensor) -> Tensor:
        curves = Curves(**dict(self.curves.named_buffers(remove_duplicate=False)))
        outputs: Tensor = self.linear(x) + self.gains(curves(x))
        return outputs


def _linear(weight: Tensor, bias: Tensor | None) -> torch.nn.Linear:
    linear = torch.nn.Linear(1, 1, bias=False, device="meta")  # draws no random numbers
    linear.weight = torch.nn.Parameter(weight.clone())
    if bias is not None:
        linear.bias = torch.nn.Parameter(bias.clone())
    linear.out_features, linear.in_features = weight.shape
    return linear


def weights_of(head: torch.nn.Linear) -> Tensor:
    """(outputs, 1 + d) a copy, with the bias first."""
    weight = head.weight.detach().cpu().double()
    bias = weight.new_zeros(len(weight)) if head.bias is None else head.bias.detach().cpu()
    weights = torch.column_stack([bias.double(), weight])
    require(weights.isfinite().all(), "the head's weights hold NaN or infinity")
    return weights


def head_behind(fitted: Fitted) -> Tensor | None:
    """For a model that started from a head, its mean one, so that a later fit leans on that."""
    prior = fitted.mixture.prior
    if prior is None or not prior.rotation.rest:
        return None
    return fitted.design.line(fitted.newcomer.view(fitted.mixture.family.outputs, -1))
