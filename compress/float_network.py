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
LSTM_GATES = 4
BATCH_VALUES = 1 << 22


def weight_axes(op: g.Op) -> dict[str, int]:
    """The fields of `op` that hold weights, each with the axis along which the scale varies."""
    if isinstance(op, g.Lstm):
        return {"input_weights": 0, "recurrent_weights": 0}
    return {"weights": 3 if isinstance(op, g.Depthwise) else 0} if isinstance(op, g.Weighted) else {}


def count_weights(graph: g.Graph) -> int:
    return sum(getattr(op, key).size for op in graph.ops for key in weight_axes(op))


def count_macs(graph: g.Graph) -> int:
    return sum(map(graph.macs, graph.ops))


class Tunable(nn.Module):
    """A float graph's module, with its weights held at a size that suits one learning rate.

    With `rounding`, an int8 graph of the same operators, values are rounded as they are there, and weights to
    int8. Gradients pass straight through.
    """

    def __init__(self, graph: g.Graph, rounding: g.Graph | None = None) -> None:
        super().__init__()
        self._graph, self._rounds = graph, rounding is not None
        self.network = GraphModule(graph, rounding)
        self._gains: dict[str, float] = {}
        for name, parameter in self.network.named_parameters():
            if ".weight" in name:
                self._gains[name] = _gain(parameter.detach())
                parameter.data /= self._gains[name]
            if ".bias_hh" in name:  # torch's LSTM has two biases, where the graph has one
                parameter.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        weights = self._weights()
        if self._rounds:
            weights = {name: _on_int8_steps(name, each) for name, each in weights.items()}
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
    """What the weights are, as a multiple of the parameter that stands for them."""
    stored = WEIGHT_SIZE * math.sqrt(max(weights[0].numel() / FAN_IN, 1))
    return float(weights.square().mean().sqrt()) / stored or 1.0


def _on_int8_steps(name: str, weights: Tensor) -> Tensor:
    """Each output has a scale of its own, and in an LSTM each gate."""
    rows = weights.detach().reshape(LSTM_GATES if name.endswith("_l0") else len(weights), -1)
    scales = rows.abs().amax(1, keepdim=True).clamp(min=1e-12) / 127
    return weights + ((rows / scales).round() * scales - rows).reshape(weights.shape)


def convolve(op: g.Convolution, x: Tensor, weights: Tensor) -> Tensor:
    """The convolution's sums, without its bias, for these weights."""
    depthwise = isinstance(op, g.Depthwise)
    kernels = weights.permute(3, 0, 1, 2) if depthwise else weights.movedim(3, 1)
    groups = x.shape[3] if depthwise else 1
    return functional.conv2d(framed(op, x), kernels, None, op.stride, 0, op.dilation, groups).movedim(1, -1)


def patches(op: g.Convolution, x: Tensor, count: int) -> Tensor:
    """What the weights meet, as rows in their own order, at up to `count` places of each window."""
    view = framed(op, x)
    for axis, (size, stride, dilation) in enumerate(zip(op.size, op.stride, op.dilation, strict=True), 2):
        view = view.unfold(axis, (size - 1) * dilation + 1, stride)[..., ::dilation]
    height, width = view.shape[2:4]
    places = torch.linspace(0, height * width - 1, min(count, height * width)).long()
    return view.movedim(1, -1)[:, places // width, places % width].flatten(0, 1).flatten(1)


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
    network, index = GraphModule(graph, rounding), graph.output if tensor is None else tensor
    for name, weights in network.named_parameters():
        if rounding and ".weight" in name:
            weights.copy_(_on_int8_steps(name, weights))
    return torch.cat([network.trace(batch)[index].flatten(1) for batch in batches(graph, features)]).numpy()
