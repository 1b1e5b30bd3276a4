"""What each int8 operator of a file becomes in the graph.

A builder takes the file, the stored operator, and the fields that every operator of the graph has. It gives that
operator, with any moves of values that it needs before or after it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, TypedDict

import numpy as np

from ..graph import operators as g
from . import pointwise
from .rewrites import BatchToSpace, SpaceToBatch
from .tensors import File, StoredOperator, Unsupported
from .writer import ACTIVATIONS, PADDINGS

_PADDINGS = {code: name for name, code in PADDINGS.items()}
_FUNCTIONS: dict[str, g.Function] = {
    "RELU": "relu",
    "RELU6": "relu6",
    "LEAKY_RELU": "leaky_relu",
    "ELU": "elu",
    "LOGISTIC": "logistic",
    "TANH": "tanh",
    "QUANTIZE": "quantize",
}
_REDUCTIONS: dict[str, Literal["mean", "sum", "max"]] = {"MEAN": "mean", "SUM": "sum", "REDUCE_MAX": "max"}
_COMMUTATIVE = {"ADD": g.Add, "MUL": g.Mul, "SQUARED_DIFFERENCE": g.SquaredDifference}
SPLITS = "SPLIT", "SPLIT_V", "UNPACK"
"""Operators with several outputs."""

# Where UNIDIRECTIONAL_SEQUENCE_LSTM has each of its 24 inputs. One that is absent has the index -1.
_LSTM_WEIGHTS = slice(1, 9)
_LSTM_PEEPHOLES = slice(9, 12)
_LSTM_BIASES = slice(12, 16)
_LSTM_PROJECTION = slice(16, 18)
_LSTM_HIDDEN = 18
_LSTM_CELL = 19
_LSTM_NORMS = slice(20, None)


class Fields(TypedDict):
    """Those of `Op`. `inputs` holds the stored operator's first input alone."""

    name: str
    inputs: tuple[int, ...]
    output: int


def fused(options: Any) -> g.Activation:
    stored_code = getattr(options, "fusedActivationFunction", ACTIVATIONS["none"])
    for activation, code in ACTIVATIONS.items():
        if code == stored_code:
            return activation
    raise Unsupported("has a fused activation other than ReLU or ReLU6. Make it a layer of its own.")


def _from_start(axis: int, shape: g.Shape) -> int:
    """A file may count an axis from the end."""
    return axis + len(shape) if axis < 0 else axis


def _integers(file: File, index: int) -> tuple[int, ...]:
    return tuple(file.constant(index).tolist())


def _pairs(file: File, index: int) -> tuple[g.Pair, ...]:
    return tuple((before, after) for before, after in file.constant(index).tolist())


def _transposed(file: File, index: int, order: list[int], name: str) -> tuple[int, list[g.Op]]:
    """A new tensor with the axes in this order, and the operator that makes it unless it is a constant."""
    tensor = file.tensors[index]
    shape = tuple(tensor.shape[axis] for axis in order)
    if tensor.data is not None:
        data = np.ascontiguousarray(tensor.data.transpose(order))
        return file.added(replace(tensor, shape=shape, data=data)), []
    transposed = file.added(replace(tensor, shape=shape))
    return transposed, [g.Transpose(name=name, inputs=(index,), output=transposed, order=tuple(order))]


def _with_reshape(file: File, op: g.Op, shape: g.Shape) -> list[g.Op]:
    """An operator that gives this shape, and after it a reshape if the file has its output with other axes of one."""
    output = file.tensors[op.output]
    if output.shape == shape:
        return [op]
    between = file.added(replace(output, shape=shape))
    return [replace(op, output=between), g.Reshape(name=op.name, inputs=(between,), output=op.output)]


def _weighted(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    weights, scales = file.weights(stored.inputs[1])
    if len(stored.inputs) > 2 and stored.inputs[2] >= 0:
        bias = file.constant(stored.inputs[2])
    else:
        bias = np.zeros(file.shape(stored.output)[-1], np.int32)
    options = stored.options
    activation = fused(options)
    if stored.builtin == "FULLY_CONNECTED":
        return [g.Dense(**fields, weights=weights, weight_scales=scales, bias=bias, activation=activation)]
    kind = g.Conv if stored.builtin == "CONV_2D" else g.Depthwise
    convolution = kind(
        **fields,
        weights=weights,
        weight_scales=scales,
        bias=bias,
        activation=activation,
        stride=(options.strideH, options.strideW),
        dilation=(options.dilationHFactor, options.dilationWFactor),
        padding=_PADDINGS[options.padding],
    )
    return [convolution]


def _pool(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    options = stored.options
    pool = g.Pool(
        **fields,
        kind="max" if stored.builtin == "MAX_POOL_2D" else "average",
        size=(options.filterHeight, options.filterWidth),
        stride=(options.strideH, options.strideW),
        padding=_PADDINGS[options.padding],
        activation=fused(options),
    )
    return [pool]


def _elementwise(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    """In the graph a constant comes second, and of two computed tensors the smaller."""

    def precedence(index: int) -> tuple[bool, int]:
        tensor = file.tensors[index]
        return tensor.data is not None, -tensor.size

    inputs = sorted([file.activation(index) for index in stored.inputs], key=precedence)
    inputs[1] = _spread(file, inputs[1], file.shape(stored.output))
    fields["inputs"] = tuple(inputs)
    activation = fused(stored.options)
    if stored.builtin == "SUB":
        return [g.Sub(**fields, activation=activation, swapped=inputs[0] != stored.inputs[0])]
    return [_COMMUTATIVE[stored.builtin](**fields, activation=activation)]


def _spread(file: File, index: int, output_shape: g.Shape) -> int:
    """A constant with a value for each channel, or for each of the output's. Any other tensor stays as it is.

    The constant that is repeated becomes a new tensor, since another layer may share the old one.
    """
    tensor = file.tensors[index]
    by_channel = tensor.shape[-1:] == output_shape[-1:] == (tensor.size,)
    if tensor.data is None or tensor.shape == output_shape or by_channel:
        return index
    try:
        if tensor.size == 1:
            data = np.broadcast_to(tensor.data.ravel(), output_shape[-1:])
        else:
            data = np.broadcast_to(tensor.data, output_shape)
    except ValueError:  # the check of shapes will say what is wrong
        return index
    return file.added(replace(tensor, shape=data.shape, data=data))


def _matmul(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    """The graph's product has the depth last in both matrices, which is the file's with `adjY` and without `adjX`."""
    needs_transposing = stored.options.adjX, not stored.options.adjY
    inputs = []
    moves: list[g.Op] = []
    for index, is_transposed in zip(stored.inputs, needs_transposing, strict=True):
        matrix = file.activation(index)
        if is_transposed:
            *outer_axes, rows, columns = range(len(file.shape(matrix)))
            matrix, transposition = _transposed(file, matrix, [*outer_axes, columns, rows], fields["name"])
            moves += transposition
        inputs.append(matrix)
    fields["inputs"] = tuple(inputs)
    return [*moves, g.MatMul(**fields)]


def _lookup(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    alpha = getattr(stored.options, "alpha", 0.0)
    return [g.Lookup(**fields, function=_FUNCTIONS[stored.builtin], alpha=alpha)]


def _softmax(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    return [g.Softmax(**fields, beta=stored.options.beta)]


def _reduce(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    kind = _REDUCTIONS[stored.builtin]
    shape = file.shape(stored.inputs[0])
    axes = sorted({_from_start(axis, shape) for axis in file.constant(stored.inputs[1]).ravel().tolist()})
    are_neighbours = not axes or axes[-1] - axes[0] < len(axes)
    if are_neighbours:
        return [g.Reduce(**fields, kind=kind, axes=tuple(axes))]
    # A group norm takes its statistics over axes that lie apart. Those that stay are then moved to the front.
    kept = [axis for axis in range(len(shape)) if axis not in axes]
    source, moves = _transposed(file, stored.inputs[0], kept + axes, fields["name"])
    fields["inputs"] = (source,)
    reduction = g.Reduce(**fields, kind=kind, axes=tuple(range(len(kept), len(shape))))
    return moves + _with_reshape(file, reduction, tuple(shape[axis] for axis in kept))


def _strided_slice(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    """Its inputs are the tensor, and its starts, ends and steps. Each mask has a bit for each axis."""
    options = stored.options
    if np.any(file.constant(stored.inputs[3]) != 1) or options.ellipsisMask or options.newAxisMask:
        raise Unsupported("has a step other than 1, or new axes. Use cropping or pooling instead.")
    block_shape = list(file.shape(stored.output))
    starts = file.constant(stored.inputs[1]).tolist()
    begin = []
    for axis, (start, length) in enumerate(zip(starts, file.shape(stored.inputs[0]), strict=True)):
        if options.beginMask & (1 << axis):
            start = 0
        begin.append(start + length if start < 0 else start)
        if options.shrinkAxisMask & (1 << axis):  # the output lacks this axis
            block_shape.insert(axis, 1)
    return _with_reshape(file, g.Slice(**fields, begin=tuple(begin)), tuple(block_shape))


def _move(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    shape = file.shape(stored.inputs[0])
    match stored.builtin:
        case "CONCATENATION":
            fields["inputs"] = tuple(file.activation(index) for index in stored.inputs)
            return [g.Concat(**fields, axis=_from_start(stored.options.axis, shape))]
        case "REVERSE_V2":
            return [g.Reverse(**fields, axis=_from_start(file.constant(stored.inputs[1]).item(), shape))]
        case "TRANSPOSE":
            return [g.Transpose(**fields, order=_integers(file, stored.inputs[1]))]
        case "PAD":
            return [g.Pad(**fields, amounts=_pairs(file, stored.inputs[1]))]
        case "SLICE":
            return [g.Slice(**fields, begin=_integers(file, stored.inputs[1]))]
        case "SPACE_TO_BATCH_ND" | "BATCH_TO_SPACE_ND":
            kind = SpaceToBatch if stored.builtin == "SPACE_TO_BATCH_ND" else BatchToSpace
            block = _integers(file, stored.inputs[1])
            return [kind(**fields, block=block, edges=_pairs(file, stored.inputs[2]))]
    return [g.Reshape(**fields)]


def _lstm(file: File, stored: StoredOperator, fields: Fields) -> list[g.Op]:
    inputs = stored.inputs
    extras = inputs[_LSTM_PEEPHOLES] + inputs[_LSTM_PROJECTION] + inputs[_LSTM_NORMS]
    if stored.options.timeMajor or max(extras) >= 0 or min(inputs[_LSTM_WEIGHTS]) < 0:
        raise Unsupported(
            "is time-major, or has peepholes, projection or layer normalization. Use a plain LSTM."
        )
    hidden_scales, hidden_zeros = file.quantization(inputs[_LSTM_HIDDEN])
    output_scales, output_zeros = file.quantization(stored.output)
    if not (np.array_equal(hidden_scales, output_scales) and np.array_equal(hidden_zeros, output_zeros)):
        raise Unsupported("has a hidden state that is quantized unlike its output. Convert the model again.")
    # Each gate's weights for the input come first, and then each gate's for the hidden state.
    weights, scales = zip(*(file.weights(index) for index in inputs[_LSTM_WEIGHTS]), strict=True)
    bias = np.stack([file.constant(index) for index in inputs[_LSTM_BIASES]])
    cell_scales, _ = file.quantization(inputs[_LSTM_CELL])
    lstm = g.Lstm(
        **fields,
        input_weights=np.stack(weights[: g.LSTM_GATES]),
        input_scales=np.concatenate(scales[: g.LSTM_GATES]),
        recurrent_weights=np.stack(weights[g.LSTM_GATES :]),
        recurrent_scales=np.concatenate(scales[g.LSTM_GATES :]),
        bias=bias,
        cell_power=round(math.log2(cell_scales.item())),
        cell_clip=stored.options.cellClip,
    )
    return [lstm]


BUILDERS: dict[str, Callable[[File, StoredOperator, Fields], list[g.Op]]] = {
    "CONV_2D": _weighted,
    "DEPTHWISE_CONV_2D": _weighted,
    "FULLY_CONNECTED": _weighted,
    "MAX_POOL_2D": _pool,
    "AVERAGE_POOL_2D": _pool,
    "SUB": _elementwise,
    "BATCH_MATMUL": _matmul,
    "SOFTMAX": _softmax,
    "UNIDIRECTIONAL_SEQUENCE_LSTM": _lstm,
    "STRIDED_SLICE": _strided_slice,
    "CONCATENATION": _move,
    "REVERSE_V2": _move,
    "TRANSPOSE": _move,
    "PAD": _move,
    "SLICE": _move,
    "SPACE_TO_BATCH_ND": _move,
    "BATCH_TO_SPACE_ND": _move,
    **dict.fromkeys(pointwise.RESHAPES, _move),
    **dict.fromkeys(_COMMUTATIVE, _elementwise),
    **dict.fromkeys(_FUNCTIONS, _lookup),
    **dict.fromkeys(_REDUCTIONS, _reduce),
}


def build(file: File, stored: StoredOperator, label: str) -> list[g.Op]:
    """What one of `BUILDERS` becomes."""
    source = file.activation(stored.inputs[0])
    output = file.activation(stored.output)
    return BUILDERS[stored.builtin](file, stored, Fields(name=label, inputs=(source,), output=output))


def split(file: File, stored: StoredOperator, label: str) -> list[g.Op]:
    """What one of `SPLITS` becomes: a slice for each output."""
    source = file.activation(stored.inputs[1 if stored.builtin == "SPLIT" else 0])
    shape = file.shape(source)
    axis = _from_start(_split_axis(file, stored), shape)
    begin = [0] * len(shape)
    part_shape = list(shape)
    ops = []
    for index in stored.outputs:
        output = file.activation(index)
        part_shape[axis] = 1 if stored.builtin == "UNPACK" else file.shape(output)[axis]
        part = g.Slice(name=label, inputs=(source,), output=output, begin=tuple(begin))
        ops += _with_reshape(file, part, tuple(part_shape))
        begin[axis] += part_shape[axis]
    return ops


def _split_axis(file: File, stored: StoredOperator) -> int:
    """SPLIT takes the axis and the tensor. SPLIT_V takes the tensor, the sizes and the axis."""
    if stored.builtin == "UNPACK":
        return int(stored.options.axis)
    return int(file.constant(stored.inputs[0 if stored.builtin == "SPLIT" else 2]).item())
