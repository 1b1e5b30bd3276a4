"""A float graph as plain torch layers, and as the JSON data from which those can be built again."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ...core.arrays import Array, Floats
from ...core.graph import operators as g
from ...core.graph.check import MAX_VALUES, check_shapes
from ...core.tflite.reader import MAX_OPERATORS
from .float_operators import ACTIVATIONS, evaluate, framed, lowest_input, lstm_steps, rounded

MAX_WEIGHTS = 1 << 28
"""The most weights for which a record may ask. They take a GiB."""

_WithWeights = g.Convolution | g.Lstm | g.Offset
_FLOAT_OPERATORS: list[type[g.Op]] = [
    g.Conv,
    g.Depthwise,
    g.Lstm,
    g.Offset,
    g.Pool,
    g.Add,
    g.Mul,
    g.Lookup,
    g.Table,
    g.MatMul,
    g.Softmax,
    g.Norm,
    g.Reshape,
    g.Transpose,
    g.Pad,
    g.Slice,
    g.Concat,
    g.Reverse,
]
_KINDS = {kind.__name__: kind for kind in _FLOAT_OPERATORS}
"""A record names each operator by its class, so stored runs depend on these names and on those of the fields."""


class GraphModule(nn.Module):
    """Takes channels first, as a model does. Each operator that has weights is a layer in `layers`.

    With `rounding`, an int8 graph of the same operators, every tensor but the logits is rounded as it is there.
    """

    def __init__(self, graph: g.Graph, rounding: g.Graph | None = None) -> None:
        super().__init__()
        self._graph = graph
        self._rounding = rounding
        self.input_shape = graph.tensors[graph.input].shape
        self._weighted_ops = [op for op in graph.ops if isinstance(op, _WithWeights)]
        self.layers = nn.ModuleList(_layer(graph, op) for op in self._weighted_ops)

    def forward(self, x: Tensor) -> Tensor:
        return self.trace(x)[self._graph.output]

    def trace(self, x: Tensor) -> dict[int, Tensor]:
        """Every tensor by its index, with the batch in place of the leading 1."""
        graph, layers = self._graph, self._layers_by_op()
        image = x[:, :, None] if x.ndim == 3 else x
        values = {graph.input: image.movedim(1, 3)}
        for op in graph.ops:
            inputs = [values[index] for index in op.inputs]
            result = self._result(op, layers.get(op), *inputs)
            result = ACTIVATIONS[g.activation_of(op)](result)
            if self._rounding and op.output != graph.output:  # a saturated logit would have no gradient
                result = rounded(result, self._rounding.tensors[op.output])
            values[op.output] = result
        return values

    def _layers_by_op(self) -> dict[g.Op, nn.Module]:
        return dict(zip(self._weighted_ops, self.layers, strict=True))

    def _result(self, op: g.Op, layer: nn.Module | None, x: Tensor, *others: Tensor) -> Tensor:
        if self._rounding and isinstance(op, g.Lstm):
            return lstm_steps(layer, x, self._rounding.tensors[op.output]).outputs
        if layer is not None:
            return _through(layer, op, x)
        if self._rounding and isinstance(op, g.Table):
            # The values are raised as the int8 table raises them, and the gradients pass straight through.
            raised = x.clamp(min=lowest_input(self._rounding, op))
            x = x + (raised - x).detach()
        return evaluate(self._graph, op, x, *others)

    def cells(self, op: g.Lstm, x: Tensor) -> Tensor:
        """The cell of an LSTM at each step of this input."""
        return lstm_steps(self._layers_by_op()[op], x, None).cells

    def float_graph(self) -> g.Graph:
        """The float graph with the present weights."""
        layers = self._layers_by_op()
        ops = [_with_weights_of(layers[op], op) if op in layers else op for op in self._graph.ops]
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
        tensors = tuple(g.Tensor(tuple(shape), 1, 0) for shape in record["tensors"])
        _check_limits(tensors, record["ops"])
        ops = []
        for number, op_record in enumerate(record["ops"], 1):
            op = _blank_op(op_record)
            if op.output != number or not all(0 <= index < number for index in op.inputs):
                raise ValueError("the operators are out of order")
            check_shapes(op, [tensors[index].shape for index in op.inputs], tensors[number].shape)
            ops.append(op)
        module = cls(g.Graph(tensors, tuple(ops), 0, len(ops)))
        with torch.no_grad():  # an unknown function, or one with the wrong arguments, shows only in use
            module(torch.zeros(module.input_shape).movedim(3, 1))
        return module


def _check_limits(tensors: tuple[g.Tensor, ...], op_records: list[dict[str, Any]]) -> None:
    weights = 0
    for op_record in op_records:
        weights += sum(abs(math.prod(shape)) for shape in op_record["arrays"].values())
    largest_tensor = max(tensor.size for tensor in tensors)
    if weights > MAX_WEIGHTS or len(tensors) > MAX_OPERATORS + 1 or largest_tensor > MAX_VALUES:
        raise ValueError("the graph is past the limits")


def _blank_op(op_record: dict[str, Any]) -> g.Op:
    fields = {
        key: _with_tuples(value) for key, value in op_record.items() if key not in ("operator", "arrays")
    }
    arrays: dict[str, Any] = {key: np.ones(shape, np.float32) for key, shape in op_record["arrays"].items()}
    return _KINDS[op_record["operator"]](**fields, **arrays)


def _with_tuples(value: Any) -> Any:
    """JSON has made lists of all tuples."""
    if isinstance(value, list | tuple):
        return tuple(_with_tuples(item) for item in value)
    return value


class _Offset(nn.Module):
    def __init__(self, bias: Floats) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.tensor(bias, dtype=torch.float32))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.bias


def _layer(graph: g.Graph, op: _WithWeights) -> nn.Module:
    """A torch layer with the operator's weights. It is made on the meta device, which draws no random numbers."""
    if isinstance(op, g.Offset):
        return _Offset(op.bias)
    input_shape = graph.tensors[op.inputs[0]].shape
    if isinstance(op, g.Lstm):
        lstm = nn.LSTM(input_shape[-1], op.bias.shape[1], batch_first=True, device="meta")
        second_bias = np.zeros_like(op.bias)  # torch has two, which it adds
        return _filled(lstm, [op.input_weights, op.recurrent_weights, op.bias, second_bias])
    if op.output == graph.output:  # the head
        return _filled(nn.Linear(op.weights[0].size, len(op.bias), device="meta"), [op.weights, op.bias])
    return _filled(_blank_convolution(op, input_shape), [_torch_kernels(op, op.weights), op.bias])


def _blank_convolution(op: g.Convolution, input_shape: g.Shape) -> nn.Module:
    _, height, _, channels = input_shape
    outputs = len(op.bias)
    groups = channels if isinstance(op, g.Depthwise) else 1
    if height == op.size[0] == 1:
        return nn.Conv1d(
            channels, outputs, op.size[1], op.stride[1], dilation=op.dilation[1], groups=groups, device="meta"
        )
    return nn.Conv2d(
        channels, outputs, op.size, op.stride, dilation=op.dilation, groups=groups, device="meta"
    )


def _torch_kernels(op: g.Convolution, weights: Array) -> Array:
    """Weights in the operator's layout as torch has them: (outputs, inputs of a group, height, width)."""
    return weights.transpose((3, 0, 1, 2) if isinstance(op, g.Depthwise) else (0, 3, 1, 2))


def _filled(layer: nn.Module, arrays: list[Array]) -> nn.Module:
    """The layer with these values in its parameters, in their order."""
    for (name, blank), array in zip(list(layer.named_parameters()), arrays, strict=True):
        values = torch.tensor(array.reshape(blank.shape), dtype=torch.float32)
        setattr(layer, name, nn.Parameter(values.contiguous()))
    return layer


def _with_weights_of(layer: nn.Module, op: g.Op) -> g.Op:
    """The reverse of `_layer`."""
    parameters = [parameter.detach().cpu().numpy().copy() for parameter in layer.parameters()]
    if isinstance(op, g.Offset):
        arrays = {"bias": parameters[0]}
    elif isinstance(op, g.Lstm):
        input_weights, recurrent_weights, bias, second_bias = parameters
        arrays = {
            "input_weights": input_weights,
            "recurrent_weights": recurrent_weights,
            "bias": bias + second_bias,
        }
    else:
        weights, bias = parameters
        if not isinstance(layer, nn.Linear):
            weights = np.moveaxis(weights, 0 if isinstance(op, g.Depthwise) else 1, -1)
        arrays = {"weights": weights, "bias": bias}
    fields: dict[str, Any] = {
        key: np.ascontiguousarray(array).reshape(getattr(op, key).shape) for key, array in arrays.items()
    }
    return replace(op, **fields)


def _through(layer: nn.Module, op: Any, x: Tensor) -> Tensor:
    """The operator's layer on a tensor that is channels last, as its result is."""
    result: Tensor
    match layer:
        case nn.LSTM():
            result, _ = layer(x)
        case nn.Linear():
            result = layer(x.flatten(1))
        case nn.Conv1d():
            signal = framed(op, x)[:, :, 0]
            result = layer(signal)[:, :, None].movedim(1, 3)
        case nn.Conv2d():
            result = layer(framed(op, x)).movedim(1, 3)
        case _:
            result = layer(x)
    return result
