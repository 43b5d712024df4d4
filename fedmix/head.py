"""One client's own model, as a torch module."""

import torch
from torch import Tensor

from fedmix.core.features.curves import Curves
from fedmix.core.features.design import Design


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
