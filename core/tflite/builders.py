"""What each int8 operator of a file becomes in the graph.

A builder takes the file, the operator's name, inputs and options, and then the fields that every operator has.
It gives one operator, or a list of them with the moves that it needs.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..graph import operators as g
from . import pointwise
from .rewrites import BatchToSpace, SpaceToBatch
from .tensors import File, Unsupported
from .writer import ACTIVATIONS, PADDINGS

_PADDINGS = {code: name for name, code in PADDINGS.items()}
_FUNCTIONS: tuple[g.Function, ...] = ("relu", "relu6", "leaky_relu", "elu", "logistic", "tanh", "quantize")
_REDUCTIONS: dict[str, Any] = {"MEAN": "mean", "SUM": "sum", "REDUCE_MAX": "max"}
_ELEMENTWISE = {"ADD": g.Add, "MUL": g.Mul, "SQUARED_DIFFERENCE": g.SquaredDifference}
SPLITS = {"SPLIT": 1, "SPLIT_V": 0, "UNPACK": 0}
"""Operators with several outputs, and which of their inputs they cut up."""


def fused(options: Any) -> g.Activation:
    for name, code in ACTIVATIONS.items():
        if code == getattr(options, "fusedActivationFunction", 0):
            return name
    raise Unsupported("has a fused activation other than ReLU or ReLU6. Make it a layer of its own.")


def _weighted(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> g.Op:
    weights, scales = file.weights(indices[1])
    has_bias = len(indices) > 2 and indices[2] >= 0
    bias = file.constant(indices[2]) if has_bias else np.zeros(file.shape(op["output"])[-1], np.int32)
    op |= {"weights": weights, "weight_scales": scales, "bias": bias, "activation": fused(options)}
    if builtin == "FULLY_CONNECTED":
        return g.Dense(**op)
    return (g.Conv if builtin == "CONV_2D" else g.Depthwise)(
        stride=(options.strideH, options.strideW),
        dilation=(options.dilationHFactor, options.dilationWFactor),
        padding=_PADDINGS[options.padding],
        **op,
    )


def _pool(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> g.Op:
    return g.Pool(
        kind="max" if builtin == "MAX_POOL_2D" else "average",
        size=(options.filterHeight, options.filterWidth),
        stride=(options.strideH, options.strideW),
        padding=_PADDINGS[options.padding],
        activation=fused(options),
        **op,
    )


def _elementwise(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> g.Op:
    pair = sorted(
        map(file.activation, indices), key=lambda i: (file.tensors[i].data is not None, -file.tensors[i].size)
    )
    second, shape = file.tensors[pair[1]], file.shape(op["output"])
    by_channel = second.shape[-1:] == shape[-1:] == (second.size,)
    if second.data is not None and second.shape != shape and not by_channel:
        # It is spread over the channels, or over all axes, in a tensor of its own: another layer may share the old.
        with suppress(ValueError):  # the check of shapes says so
            data = second.data.ravel() if second.size == 1 else second.data
            spread = np.broadcast_to(data, shape[-1:] if second.size == 1 else shape)
            pair[1] = file.added(replace(second, shape=spread.shape, data=spread))
    op |= {"inputs": tuple(pair), "activation": fused(options)}
    if builtin == "SUB":
        return g.Sub(swapped=pair[0] != indices[0], **op)
    return _ELEMENTWISE[builtin](**op)


def _transposed(file: File, index: int, order: list[int], name: str) -> tuple[int, list[g.Op]]:
    """A new tensor with the axes in this order, and the operator that makes it unless it is a constant."""
    tensor = file.tensors[index]
    data = None if tensor.data is None else np.ascontiguousarray(tensor.data.transpose(order))
    turned = file.added(replace(tensor, shape=tuple(tensor.shape[axis] for axis in order), data=data))
    if data is not None:
        return turned, []
    return turned, [g.Transpose(name=name, inputs=(index,), output=turned, order=tuple(order))]


def _matmul(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> list[g.Op]:
    inputs, moves = [], []
    for index, turned in zip(map(file.activation, indices), (options.adjX, not options.adjY), strict=True):
        if turned:
            *outer, rows, columns = range(len(file.shape(index)))
            index, move = _transposed(file, index, [*outer, columns, rows], op["name"])
            moves += move
        inputs.append(index)
    return [*moves, g.MatMul(**op | {"inputs": tuple(inputs)})]


def _reshaped(file: File, op: g.Op, shape: tuple[int, ...]) -> list[g.Op]:
    """An operator that gives this shape, where the file has its output with other axes of one."""
    output = file.tensors[op.output]
    if output.shape == shape:
        return [op]
    made = file.added(replace(output, shape=shape))
    return [replace(op, output=made), g.Reshape(name=op.name, inputs=(made,), output=op.output)]


def split(
    file: File, builtin: str, indices: list[int], options: Any, outputs: list[int], name: str
) -> list[g.Op]:
    """A slice for each output."""
    source = file.activation(indices[SPLITS[builtin]])
    shape = file.shape(source)
    if builtin == "UNPACK":
        axis = _axis(options.axis, shape)
    else:
        axis = _axis(file.constant(indices[0 if builtin == "SPLIT" else 2]).item(), shape)
    ops, begin, part = [], [0] * len(shape), list(shape)
    for output in map(file.activation, outputs):
        part[axis] = 1 if builtin == "UNPACK" else file.shape(output)[axis]
        cut = g.Slice(name=name, inputs=(source,), output=output, begin=tuple(begin))
        ops += _reshaped(file, cut, tuple(part))
        begin[axis] += part[axis]
    return ops


def _lookup(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> g.Op:
    function = next(name for name in _FUNCTIONS if name.upper() == builtin)
    return g.Lookup(function=function, alpha=getattr(options, "alpha", 0.0), **op)


def _axis(axis: int, shape: tuple[int, ...]) -> int:
    return axis + len(shape) if axis < 0 else axis


def _reduce(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> list[g.Op]:
    shape, kind = file.shape(indices[0]), _REDUCTIONS[builtin]
    axes = sorted({_axis(axis, shape) for axis in file.constant(indices[1]).ravel().tolist()})
    if not axes or axes[-1] - axes[0] < len(axes):
        return [g.Reduce(kind=kind, axes=tuple(axes), **op)]
    # As a group norm takes its statistics. The axes that stay go in front.
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    source, moves = _transposed(file, indices[0], kept + axes, op["name"])
    reduce = g.Reduce(kind=kind, axes=tuple(range(len(kept), len(shape))), **op | {"inputs": (source,)})
    return moves + _reshaped(file, reduce, tuple(shape[axis] for axis in kept))


def _strided_slice(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> list[g.Op]:
    if np.any(file.constant(indices[3]) != 1) or options.ellipsisMask or options.newAxisMask:
        raise Unsupported("has a step other than 1, or new axes. Use cropping or pooling instead.")
    begin, part = [], list(file.shape(op["output"]))
    starts = file.constant(indices[1]).tolist()
    for axis, (start, length) in enumerate(zip(starts, file.shape(indices[0]), strict=True)):
        if options.beginMask >> axis & 1:
            start = 0
        begin.append(start + length if start < 0 else start)
        if options.shrinkAxisMask >> axis & 1:
            part.insert(axis, 1)
    return _reshaped(file, g.Slice(begin=tuple(begin), **op), tuple(part))


def _rearrange(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> g.Op:
    shape = file.shape(indices[0])
    match builtin:
        case "CONCATENATION":
            inputs = tuple(map(file.activation, indices))
            return g.Concat(axis=_axis(options.axis, shape), **op | {"inputs": inputs})
        case "REVERSE_V2":
            return g.Reverse(axis=_axis(file.constant(indices[1]).item(), shape), **op)
        case "TRANSPOSE":
            return g.Transpose(order=tuple(file.constant(indices[1]).tolist()), **op)
        case "PAD":
            return g.Pad(amounts=_pairs(file.constant(indices[1])), **op)
        case "SLICE":
            return g.Slice(begin=tuple(file.constant(indices[1]).tolist()), **op)
        case "SPACE_TO_BATCH_ND" | "BATCH_TO_SPACE_ND":
            kind = SpaceToBatch if builtin == "SPACE_TO_BATCH_ND" else BatchToSpace
            return kind(
                block=tuple(file.constant(indices[1]).tolist()), edges=_pairs(file.constant(indices[2])), **op
            )
    return g.Reshape(**op)


def _pairs(array: Array) -> tuple[g.Pair, ...]:
    return tuple((before, after) for before, after in array.tolist())


def _softmax(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> g.Op:
    return g.Softmax(beta=options.beta, **op)


def _lstm(file: File, builtin: str, indices: list[int], options: Any, /, **op: Any) -> g.Op:
    if options.timeMajor or max(indices[9:12] + indices[16:18] + indices[20:]) >= 0 or min(indices[1:9]) < 0:
        raise Unsupported(
            "is time-major, or has peepholes, projection or layer normalization. Use a plain LSTM."
        )
    hidden, output = file.quantization(indices[18]), file.quantization(op["output"])
    if not all(map(np.array_equal, hidden, output)):
        raise Unsupported("has a hidden state that is quantized unlike its output. Convert the model again.")
    weights, scales = zip(*map(file.weights, indices[1:9]), strict=True)
    return g.Lstm(
        input_weights=np.stack(weights[:4]),
        input_scales=np.concatenate(scales[:4]),
        recurrent_weights=np.stack(weights[4:]),
        recurrent_scales=np.concatenate(scales[4:]),
        bias=np.stack([file.constant(index) for index in indices[12:16]]),
        cell_power=round(math.log2(file.quantization(indices[19])[0].item())),
        cell_clip=options.cellClip,
        **op,
    )


BUILDERS: dict[str, Callable[..., g.Op | list[g.Op]]] = {
    **dict.fromkeys(["CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED"], _weighted),
    **dict.fromkeys(["MAX_POOL_2D", "AVERAGE_POOL_2D"], _pool),
    **dict.fromkeys(["SUB", *_ELEMENTWISE], _elementwise),
    "BATCH_MATMUL": _matmul,
    **dict.fromkeys([name.upper() for name in _FUNCTIONS], _lookup),
    **dict.fromkeys(_REDUCTIONS, _reduce),
    **dict.fromkeys([*pointwise.RESHAPES, "TRANSPOSE", "CONCATENATION", "REVERSE_V2"], _rearrange),
    **dict.fromkeys(["PAD", "SLICE", "SPACE_TO_BATCH_ND", "BATCH_TO_SPACE_ND"], _rearrange),
    "STRIDED_SLICE": _strided_slice,
    "SOFTMAX": _softmax,
    "UNIDIRECTIONAL_SEQUENCE_LSTM": _lstm,
}
