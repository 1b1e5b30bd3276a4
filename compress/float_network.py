"""Measuring a float graph, and training it with or without int8 rounding."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from ..core.arrays import Floats, Int8
from ..core.frontend.features import INPUT_SCALE
from ..core.graph import operators as g
from ..train.capture.float_operators import framed
from ..train.capture.graph_module import GraphModule

WEIGHT_SIZE = 0.1
"""Parameters are stored at this size, so that one learning rate suits all layers, however they were folded."""
FAN_IN = 100
"""Adam moves all of a unit's weights at once, so a layer with more inputs than this takes smaller steps."""
BATCH_VALUES = 1 << 22
"""How many values all tensors of a batch may have together."""
MIN_PEAK = 1e-12
"""It keeps the scale of weights that are all zero from being zero."""


def weight_fields(op: g.Op) -> tuple[str, ...]:
    """The names of the operator's fields that hold weights."""
    if isinstance(op, g.Lstm):
        return "input_weights", "recurrent_weights"
    return ("weights",) if isinstance(op, g.Weighted) else ()


def count_weights(graph: g.Graph) -> int:
    count = 0
    for op in graph.ops:
        count += sum(getattr(op, field).size for field in weight_fields(op))
    return count


def count_macs(graph: g.Graph) -> int:
    return sum(graph.macs(op) for op in graph.ops)


class Tunable(nn.Module):
    """A float graph's module, with its weights held at a size that suits one learning rate.

    With `rounding`, an int8 graph of the same operators, values are rounded as they are there, and weights to
    int8. Gradients pass straight through.
    """

    def __init__(self, graph: g.Graph, rounding: g.Graph | None = None) -> None:
        super().__init__()
        self._graph = graph
        self._rounds = rounding is not None
        self.network = GraphModule(graph, rounding)
        self._gains: dict[str, float] = {}
        """What the weights are, as a multiple of the parameter of this name."""
        for name, parameter in self.network.named_parameters():
            if ".weight" in name:
                self._gains[name] = _gain(parameter.detach())
                parameter.data /= self._gains[name]
            if ".bias_hh" in name:  # torch's LSTM has two biases, where the graph has one
                parameter.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        weights = self._weights()
        if self._rounds:
            weights = {name: _on_int8_steps(name, values) for name, values in weights.items()}
        logits: Tensor = functional_call(self.network, weights, x)
        return logits

    def graph(self) -> g.Graph:
        """The float graph with the present weights."""
        network = GraphModule(self._graph)
        network.load_state_dict(self.network.state_dict() | self._weights())
        return network.float_graph()

    def _weights(self) -> dict[str, Tensor]:
        return {name: self.network.get_parameter(name) * gain for name, gain in self._gains.items()}


def _gain(weights: Tensor) -> float:
    fan_in = weights[0].numel()
    parameter_size = WEIGHT_SIZE * math.sqrt(max(fan_in / FAN_IN, 1))
    weight_size = float(weights.square().mean().sqrt())
    return weight_size / parameter_size if weight_size else 1.0


def _on_int8_steps(name: str, weights: Tensor) -> Tensor:
    """Each output has a scale of its own, and in an LSTM each gate. Gradients pass straight through."""
    is_lstm = name.endswith("_l0")  # torch's suffix for an LSTM's first layer
    rows = weights.detach().reshape(g.LSTM_GATES if is_lstm else len(weights), -1)
    scales = rows.abs().amax(1, keepdim=True).clamp(min=MIN_PEAK) / 127
    errors = (rows / scales).round() * scales - rows
    return weights + errors.reshape(weights.shape)


def convolve(op: g.Convolution, x: Tensor, weights: Tensor) -> Tensor:
    """The convolution's sums, without its bias, for these weights."""
    if isinstance(op, g.Depthwise):
        kernels = weights.permute(3, 0, 1, 2)
        groups = x.shape[3]
    else:
        kernels = weights.movedim(3, 1)
        groups = 1
    sums = functional.conv2d(framed(op, x), kernels, stride=op.stride, dilation=op.dilation, groups=groups)
    return sums.movedim(1, -1)


def patches(op: g.Convolution, x: Tensor, count: int) -> Tensor:
    """What the weights meet, as rows in their own order, at up to `count` evenly spread places of each window."""
    view = framed(op, x)
    for axis in (0, 1):  # each adds an axis of the kernel at the end
        span = g.span(op.size[axis], op.dilation[axis])
        view = view.unfold(2 + axis, span, op.stride[axis])[..., :: op.dilation[axis]]
    view = view.movedim(1, -1)  # (windows, height, width, kernel height, kernel width, channels)
    height, width = view.shape[1:3]
    places = torch.linspace(0, height * width - 1, min(count, height * width)).long()
    return view[:, places // width, places % width].flatten(0, 1).flatten(1)


def batches(graph: g.Graph, features: Int8) -> Iterator[Tensor]:
    """The front end's features as inputs of a `GraphModule`, so few at a time that all tensors fit in memory."""
    count = max(1, BATCH_VALUES // sum(tensor.size for tensor in graph.tensors))
    for start in range(0, len(features), count):
        batch = torch.from_numpy(features[start : start + count] * np.float32(INPUT_SCALE))
        yield batch.reshape(-1, *graph.tensors[graph.input].shape[1:]).movedim(3, 1)


@torch.no_grad()
def run_float(
    graph: g.Graph, features: Int8, rounding: g.Graph | None = None, tensor: int | None = None
) -> Floats:
    """The values, (count, values), of a tensor: the output, unless told."""
    network = GraphModule(graph, rounding)
    if rounding:
        for name, weights in network.named_parameters():
            if ".weight" in name:
                weights.copy_(_on_int8_steps(name, weights))
    index = graph.output if tensor is None else tensor
    return torch.cat([network.trace(batch)[index].flatten(1) for batch in batches(graph, features)]).numpy()
