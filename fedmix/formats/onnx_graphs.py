"""Torch functions as ONNX graphs, of standard operators on float32. It needs `fedmix[export]`."""

import logging
import math
import warnings
from collections.abc import Callable

import onnx
import onnxscript  # noqa: F401 (torch's exporter needs it, and would say so less clearly)
import torch
from onnx import helper
from torch import Tensor
from torch.nn.functional import softplus

PRODUCER, OPSET, IR_VERSION = "fedmix", 18, 8
ROWS = "rows"  # the name of the axis whose length is free
STIRLING_FROM = 4  # steps of the recurrence, after which the series is exact in float32


def _lgamma(z: Tensor) -> Tensor:
    """ONNX has none."""
    far, steps = z + STIRLING_FROM, z[..., None] + torch.arange(STIRLING_FROM)
    series = (1 / 12 - (1 / 360 - 1 / 1260 / far.square()) / far.square()) / far
    return (far - 0.5) * far.log() - far + math.log(math.tau) / 2 + series - steps.log().sum(-1)


# The runtime's own sigmoid is only absolutely precise, which loses rare events and small rates.
DECOMPOSITIONS: dict[object, Callable[..., object]] = {
    torch.ops.aten.lgamma.default: _lgamma,
    torch.ops.aten.sigmoid.default: lambda z: 1 / (1 + (-z).exp()),
    torch.ops.aten.log_sigmoid.default: lambda z: -softplus(-z),
    torch.ops.aten.bucketize.Tensor: lambda z, edges: (z[..., None] > edges).float().sum(-1).long(),
}


class _Function(torch.nn.Module):
    def __init__(self, function: Callable[..., Tensor], names: list[str]) -> None:
        super().__init__()
        self.function, self.names = function, names

    def forward(self, *values: Tensor) -> Tensor:
        return self.function(**dict(zip(self.names, values, strict=True)))


def traced(
    function: Callable[..., Tensor], inputs: dict[str, Tensor], output: str, free: bool
) -> onnx.GraphProto:
    """If `free`, all inputs but the first may have any number of rows."""
    rows = {0: torch.export.Dim.DYNAMIC} if free else None
    shapes = ((None, *[rows] * (len(inputs) - 1)),)
    module, logger = _Function(function, [*inputs]).eval(), logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.export.export(module, (*inputs.values(),), dynamic_shapes=shapes)
            converted = torch.onnx.export(
                program.run_decompositions(DECOMPOSITIONS),
                input_names=[*inputs],
                output_names=[output],
                opset_version=OPSET,
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    assert converted is not None
    graph: onnx.GraphProto = converted.model_proto.graph
    del graph.value_info[:]
    for part in graph, *graph.node, *graph.input, *graph.output, *graph.initializer:
        del part.metadata_props[:]  # which hold the paths of the machine that exports
    for value in (*graph.input[1:], *graph.output) if free else ():
        value.type.tensor_type.shape.dim[0].dim_param = ROWS
    return graph


def scanned(step: onnx.GraphProto) -> onnx.GraphProto:
    """From a graph that takes a state and one row to the next state, one for any number of rows."""

    def outer(value: onnx.ValueInfoProto, axes: list[str]) -> onnx.ValueInfoProto:
        kind = value.type.tensor_type
        shape = [*axes, *(one.dim_value for one in kind.shape.dim)]
        return helper.make_tensor_value_info(value.name, kind.elem_type, shape)

    inputs = [outer(value, [ROWS] * bool(at)) for at, value in enumerate(step.input)]
    outputs = [outer(value, []) for value in step.output]
    scan = helper.make_node(
        "Scan",
        [value.name for value in inputs],
        [value.name for value in outputs],
        body=onnx.compose.add_prefix_graph(step, "row_"),
        num_scan_inputs=len(inputs) - 1,
    )
    return helper.make_graph([scan], "update", inputs, outputs)


def serialised(graph: onnx.GraphProto) -> bytes:
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(
        graph, producer_name=PRODUCER, opset_imports=opsets, ir_version=IR_VERSION
    )
    content: bytes = model.SerializeToString()
    return content
