"""The operators of a float graph in torch. Tensors have the batch in place of the leading 1."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...core.graph import operators as g
from . import formulas

GATE_LIMIT = 8.0
"""An LSTM's gates are int16 with 12 fractional bits."""

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "none": lambda x: x,
    "quantize": lambda x: x,
    "relu": torch.relu,
    "relu6": functional.relu6,
    "elu": functional.elu,
    "logistic": torch.sigmoid,
    "tanh": torch.tanh,
}


def evaluate(graph: g.Graph, op: g.Op, x: Tensor, *others: Tensor) -> Tensor:
    """An operator without weights, before its activation. In a float graph, a row is always the fourth axis."""
    match op:
        case g.Pool():
            return _pooled(op, x, graph.tensors[op.inputs[0]].shape)
        case g.Lookup():
            return _looked_up(op, x)
        case g.Add():
            return x + others[0]
        case g.Mul():
            return x * others[0]
        case g.MatMul():
            return x @ others[0].transpose(2, 3)
        case g.Softmax():
            return (x * op.beta).softmax(3)
        case g.Norm():
            deviations = x - x.mean(3, keepdim=True) if op.centred else x
            # At 0, as in a flat row, a root has no slope to train by.
            squares = deviations.square().mean(3, keepdim=True).clamp(min=formulas.NEARLY_ZERO)
            return deviations * formulas.compute(op.formula, squares)
        case g.Concat():
            return torch.cat([x, *others], op.axis)
    return _moved(op, x, graph.tensors[op.output].shape)


def _pooled(op: g.Pool, x: Tensor, input_shape: g.Shape) -> Tensor:
    if op.padding == "valid" and op.size == input_shape[1:3]:
        return x.amax((1, 2), keepdim=True) if op.kind == "max" else x.mean((1, 2), keepdim=True)
    if op.kind == "max":
        return functional.max_pool2d(framed(op, x, -torch.inf), op.size, op.stride).movedim(1, 3)
    # Padding is left out of an average, so each is divided by the share of its window that is not padding.
    mean = functional.avg_pool2d(framed(op, x), op.size, op.stride)
    share = functional.avg_pool2d(framed(op, torch.ones_like(x[:1, ..., :1])), op.size, op.stride)
    return (mean / share).movedim(1, 3)


def _looked_up(op: g.Lookup, x: Tensor) -> Tensor:
    if isinstance(op, g.Table):
        return formulas.compute(op.formula, x)
    if op.function == "leaky_relu":
        return functional.leaky_relu(x, op.alpha)
    return ACTIVATIONS[op.function](x)


def _moved(op: g.Op, x: Tensor, output_shape: g.Shape) -> Tensor:
    match op:
        case g.Reshape():
            return x.reshape(-1, *output_shape[1:])
        case g.Transpose():
            return x.permute(op.order)
        case g.Pad():
            amounts: list[int] = []
            for pair in reversed(op.amounts):  # torch takes the last axis first
                amounts += pair
            return functional.pad(x, amounts)
        case g.Slice():
            block = [
                slice(start, start + length) for start, length in zip(op.begin, output_shape, strict=True)
            ]
            return x[:, *block[1:]]
    assert isinstance(op, g.Reverse)
    return x.flip(op.axis)


def framed(op: g.Convolution | g.Pool, x: Tensor, fill: float = 0) -> Tensor:
    """The input, channels first, with the operator's padding."""
    shape = tuple(int(length) for length in x.shape[1:])  # while torch traces, lengths are tensors
    down, across = g.geometry(op, (1, *shape))
    if any(down.padding) or any(across.padding):
        x = functional.pad(x, (0, 0, *across.padding, *down.padding), value=fill)
    return x.movedim(3, 1)


class LstmSteps(NamedTuple):
    """Each is (batch, steps, units)."""

    outputs: Tensor
    cells: Tensor


def lstm_steps(layer: Any, x: Tensor, rounding: g.Tensor | None) -> LstmSteps:
    """A torch LSTM, step by step. With `rounding`, its int8 output, it rounds and clamps as the device does."""
    hidden = cell = x.new_zeros(len(x), layer.hidden_size)
    outputs, cells = [], []
    for from_input in functional.linear(x, layer.weight_ih_l0, layer.bias_ih_l0 + layer.bias_hh_l0).unbind(1):
        from_hidden = functional.linear(hidden, layer.weight_hh_l0)
        if rounding:
            from_input = from_input.clamp(-GATE_LIMIT, GATE_LIMIT)
            from_hidden = from_hidden.clamp(-GATE_LIMIT, GATE_LIMIT)
        input_gate, forget_gate, cell_gate, output_gate = (from_input + from_hidden).chunk(g.LSTM_GATES, 1)
        cell = forget_gate.sigmoid() * cell + input_gate.sigmoid() * cell_gate.tanh()
        hidden = output_gate.sigmoid() * cell.tanh()
        if rounding:
            hidden = rounded(hidden, rounding)
        outputs.append(hidden)
        cells.append(cell)
    return LstmSteps(torch.stack(outputs, 1), torch.stack(cells, 1))


def rounded(values: Tensor, tensor: g.Tensor) -> Tensor:
    """To the steps of an int8 tensor. Gradients pass straight through."""
    return torch.fake_quantize_per_tensor_affine(values, tensor.scale, tensor.zero_point, -128, 127)


def lowest_input(graph: g.Graph, op: g.Table) -> float:
    """In an int8 graph, the least real value that a table's input stands for.

    Where nothing is negative, 0 stands for all up to half a step, and so on average for a quarter. A logarithm must
    not take that for 0 itself, unless a ReLU has made it.
    """
    source = graph.tensors[op.inputs[0]]
    is_never_negative = source.zero_point == -128
    if is_never_negative and not _ends_in_relu(graph.maker_of(op.inputs[0])):
        return source.scale / 4
    return -math.inf


def _ends_in_relu(op: g.Op | None) -> bool:
    if isinstance(op, g.Lookup):
        return op.function in ("relu", "relu6")
    return op is not None and g.activation_of(op) != "none"
