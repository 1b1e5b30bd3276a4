"""The operators of a float graph in torch. Tensors have the batch in place of the leading 1."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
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
    """An operator without weights, before its activation."""
    shape = graph.tensors[op.output].shape
    match op:
        case g.Pool(padding="valid") if op.size == graph.tensors[op.inputs[0]].shape[1:3]:
            return x.amax((1, 2), keepdim=True) if op.kind == "max" else x.mean((1, 2), keepdim=True)
        case g.Pool(kind="max"):
            return functional.max_pool2d(framed(op, x, -torch.inf), op.size, op.stride).movedim(1, 3)
        case g.Pool():
            mean = functional.avg_pool2d(framed(op, x), op.size, op.stride)
            share = functional.avg_pool2d(framed(op, torch.ones_like(x[:1, ..., :1])), op.size, op.stride)
            return (mean / share).movedim(1, 3)
        case g.Table():
            return formulas.compute(op.formula, x)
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
        case g.Lookup(function="leaky_relu"):
            return functional.leaky_relu(x, op.alpha)
        case g.Lookup():
            return ACTIVATIONS[op.function](x)
        case g.Reshape():
            return x.reshape(-1, *shape[1:])
        case g.Transpose():
            return x.permute(op.order)
        case g.Pad():
            return functional.pad(x, [n for pair in op.amounts[::-1] for n in pair])
        case g.Slice():
            return x[:, *(slice(at, at + n) for at, n in zip(op.begin[1:], shape[1:], strict=True))]
        case g.Concat():
            return torch.cat([x, *others], op.axis)
    assert isinstance(op, g.Reverse)
    return x.flip(op.axis)


def framed(op: g.Convolution | g.Pool, x: Tensor, fill: float = 0) -> Tensor:
    """The input, channels first, with the operator's padding."""
    (_, top, bottom), (_, left, right) = g.geometry(op, (1, *map(int, x.shape[1:])))
    if bottom or right:
        x = functional.pad(x, (0, 0, left, right, top, bottom), value=fill)
    return x.movedim(3, 1)


def lstm_steps(layer: nn.Module, x: Tensor, output: g.Tensor | None) -> tuple[Tensor, Tensor]:
    """An LSTM's outputs and cells. Given its int8 `output`, they are rounded and clamped as on the device."""
    direct, recurrent, bias, second_bias = (
        getattr(layer, f"{name}_l0") for name in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
    )
    hidden = cell = x.new_zeros(len(x), recurrent.shape[1])
    outputs, cells = [], []
    for drive in functional.linear(x, direct, bias + second_bias).unbind(1):
        echo = functional.linear(hidden, recurrent)
        if output:
            drive, echo = drive.clamp(-GATE_LIMIT, GATE_LIMIT), echo.clamp(-GATE_LIMIT, GATE_LIMIT)
        enter, keep, candidate, show = (drive + echo).chunk(4, 1)
        cell = keep.sigmoid() * cell + enter.sigmoid() * candidate.tanh()
        hidden = show.sigmoid() * cell.tanh()
        if output:
            hidden = rounded(hidden, output)
        outputs.append(hidden)
        cells.append(cell)
    return torch.stack(outputs, 1), torch.stack(cells, 1)


def rounded(values: Tensor, tensor: g.Tensor) -> Tensor:
    """To the steps of an int8 tensor. Gradients pass straight through."""
    return torch.fake_quantize_per_tensor_affine(values, tensor.scale, tensor.zero_point, -128, 127)


def lowest_input(graph: g.Graph, op: g.Table) -> float:
    """In an int8 graph, the least real value that a table's input stands for.

    Where nothing is negative, 0 stands for all up to half a step. A logarithm must not take that for 0 itself,
    unless a ReLU has made it.
    """
    source = graph.tensors[op.inputs[0]]
    maker = next((each for each in graph.ops if each.output == op.inputs[0]), None)
    rectified = str(getattr(maker, "activation", getattr(maker, "function", ""))).startswith("relu")
    return source.scale / 4 if source.zero_point == -128 and not rectified else -math.inf
