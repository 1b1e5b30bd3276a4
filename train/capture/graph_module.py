"""A float graph as plain torch layers, and as the JSON data from which those can be built again."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ...core.arrays import Floats
from ...core.graph import operators as g
from ...core.graph.check import MAX_VALUES, check_shapes
from ...core.tflite.reader import MAX_OPERATORS
from .float_operators import ACTIVATIONS, evaluate, framed, lowest_input, lstm_steps, rounded

MAX_WEIGHTS = 1 << 28

_KINDS = {
    kind.__name__: kind
    for kind in (
        *(g.Conv, g.Depthwise, g.Lstm, g.Pool, g.Add, g.Mul, g.Lookup, g.Table),
        *(g.MatMul, g.Softmax, g.Norm, g.Offset),
        *(g.Reshape, g.Transpose, g.Pad, g.Slice, g.Concat, g.Reverse),
    )
}


class GraphModule(nn.Module):
    """Takes channels first, as a model does. Each operator that has weights is a layer in `layers`.

    With `rounding`, an int8 graph of the same operators, every tensor but the logits is rounded as it is there.
    """

    def __init__(self, graph: g.Graph, rounding: g.Graph | None = None) -> None:
        super().__init__()
        self._graph, self._rounding = graph, rounding
        self.input_shape = graph.tensors[graph.input].shape
        self._weighted = [op for op in graph.ops if isinstance(op, g.Convolution | g.Lstm | g.Offset)]
        self.layers = nn.ModuleList(_layer(graph, op) for op in self._weighted)

    def forward(self, x: Tensor) -> Tensor:
        return self.trace(x)[self._graph.output]

    def trace(self, x: Tensor) -> dict[int, Tensor]:
        """Every tensor by its index, with the batch in place of the leading 1."""
        graph, layers = self._graph, dict[g.Op, nn.Module](zip(self._weighted, self.layers, strict=True))
        values = {graph.input: (x[:, :, None] if x.ndim == 3 else x).movedim(1, 3)}
        for op in graph.ops:
            result = self._result(op, layers.get(op), *(values[index] for index in op.inputs))
            result = ACTIVATIONS[getattr(op, "activation", "none")](result)
            if self._rounding and op.output != graph.output:  # a saturated logit would have no gradient
                result = rounded(result, self._rounding.tensors[op.output])
            values[op.output] = result
        return values

    def _result(self, op: g.Op, layer: nn.Module | None, x: Tensor, *others: Tensor) -> Tensor:
        if self._rounding and isinstance(layer, nn.LSTM):
            return lstm_steps(layer, x, self._rounding.tensors[op.output])[0]
        if self._rounding and isinstance(op, g.Table):
            x = x + (x.clamp(min=lowest_input(self._rounding, op)) - x).detach()
        return evaluate(self._graph, op, x, *others) if layer is None else _through(layer, op, x)

    def cells(self, op: g.Lstm, x: Tensor) -> Tensor:
        """The cell of an LSTM at each step of this input."""
        return lstm_steps(self.layers[self._weighted.index(op)], x, None)[1]

    def float_graph(self) -> g.Graph:
        """The float graph with the present weights."""
        layers = dict(zip(self._weighted, self.layers, strict=True))
        ops = (replace(op, **_arrays(layers[op], op)) if op in layers else op for op in self._graph.ops)
        return replace(self._graph, ops=tuple(ops))

    def record(self) -> dict[str, Any]:
        """All but the weights, of which it gives the shapes."""
        ops = []
        for op in self._graph.ops:
            shapes = {key: value.shape for key, value in vars(op).items() if isinstance(value, np.ndarray)}
            fields = {key: value for key, value in vars(op).items() if key not in shapes}
            ops.append({"operator": type(op).__name__, "arrays": shapes, **fields})
        return {"tensors": [tensor.shape for tensor in self._graph.tensors], "ops": ops}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """With blank weights. A record that makes no sense raises a LookupError, TypeError or ValueError."""
        tensors, ops = tuple(g.Tensor(tuple(shape), 1, 0) for shape in record["tensors"]), []
        weights = sum(abs(math.prod(shape)) for each in record["ops"] for shape in each["arrays"].values())
        if (
            weights > MAX_WEIGHTS
            or len(tensors) > MAX_OPERATORS + 1
            or max(t.size for t in tensors) > MAX_VALUES
        ):
            raise ValueError("the graph is past the limits")
        for number, each in enumerate(record["ops"], 1):
            fields = {key: _frozen(value) for key, value in each.items() if key not in ("operator", "arrays")}
            arrays: dict[str, Any] = {
                key: np.ones(shape, np.float32) for key, shape in each["arrays"].items()
            }
            op = _KINDS[each["operator"]](**fields, **arrays)
            if op.output != number or not all(0 <= index < number for index in op.inputs):
                raise ValueError("the operators are out of order")
            check_shapes(op, [tensors[index].shape for index in op.inputs], tensors[number].shape)
            ops.append(op)
        module = cls(g.Graph(tensors, tuple(ops), 0, len(ops)))
        with torch.no_grad():  # an unknown function, or one with the wrong arguments, shows only in use
            module(torch.zeros(module.input_shape).movedim(3, 1))
        return module


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


class _Offset(nn.Module):
    def __init__(self, bias: Floats) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.tensor(bias, dtype=torch.float32))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.bias


def _layer(graph: g.Graph, op: g.Convolution | g.Lstm | g.Offset) -> nn.Module:
    if isinstance(op, g.Offset):
        return _Offset(op.bias)
    _, *sizes, channels = graph.tensors[op.inputs[0]].shape
    blank: dict[str, Any] = {"device": "meta"}
    layer: nn.Module
    arrays: list[Any]
    if isinstance(op, g.Lstm):
        layer = nn.LSTM(channels, op.bias.shape[1], batch_first=True, **blank)
        arrays = [op.input_weights, op.recurrent_weights, op.bias, np.zeros_like(op.bias)]
    elif op.output == graph.output:
        layer, arrays = nn.Linear(op.weights[0].size, len(op.bias), **blank), [op.weights, op.bias]
    else:
        depthwise, rank = isinstance(op, g.Depthwise), 1 if sizes[0] == op.size[0] == 1 else 2
        size, stride, dilation = (each[-rank:] for each in (op.size, op.stride, op.dilation))
        kind: Any = nn.Conv1d if rank == 1 else nn.Conv2d
        layer = kind(channels, len(op.bias), size, stride, 0, dilation, channels if depthwise else 1, **blank)
        arrays = [op.weights.transpose((3, 0, 1, 2) if depthwise else (0, 3, 1, 2)), op.bias]
    for (name, empty), array in zip(list(layer.named_parameters()), arrays, strict=True):
        setattr(
            layer,
            name,
            nn.Parameter(torch.tensor(array.reshape(empty.shape), dtype=torch.float32).contiguous()),
        )
    return layer


def _arrays(layer: nn.Module, op: Any) -> dict[str, Any]:
    """The reverse of `_layer`."""
    weights, *others = (each.detach().cpu().numpy().copy() for each in layer.parameters())
    if isinstance(op, g.Offset):
        found = {"bias": weights}
    elif isinstance(op, g.Lstm):
        found = {"input_weights": weights, "recurrent_weights": others[0], "bias": others[1] + others[2]}
    elif isinstance(layer, nn.Linear):
        found = {"weights": weights, "bias": others[0]}
    else:
        found = {
            "weights": np.moveaxis(weights, 0 if isinstance(op, g.Depthwise) else 1, -1),
            "bias": others[0],
        }
    return {key: np.ascontiguousarray(array).reshape(getattr(op, key).shape) for key, array in found.items()}


def _through(layer: nn.Module, op: Any, x: Tensor) -> Tensor:
    result: Tensor
    match layer:
        case nn.LSTM():
            result = layer(x)[0]
        case nn.Linear():
            result = layer(x.flatten(1))
        case nn.Conv1d():
            result = layer(framed(op, x)[:, :, 0])[:, :, None].movedim(1, 3)
        case nn.Conv2d():
            result = layer(framed(op, x)).movedim(1, 3)
        case _:
            result = layer(x)
    return result
