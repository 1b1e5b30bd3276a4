"""Whether a graph is consistent. The C compiler and the reference trust one that has passed."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from ..errors import InputError
from ..tflite.writer import builtin_name
from . import operators as g
from . import requantize as rq
from .scale_rules import PROBABILITIES

MAX_VALUES = 1 << 24
MAX_RANK = 5
MAX_SOFTMAX = 511
"""Past this many classes the interpreter's own softmax can overflow."""
MAX_WIDE_SOFTMAX = 4095
"""The sum of a row's powers has 12 integer bits."""
WIDE_SOFTMAX_SCALES = [2.0**-bits for bits in range(8, 15)]
MAX_DEPTH = 1 << 15
"""So many products of two centred values fit int32."""
MAX_NORM = 1 << 16
"""So many squares of int8 values fit int32."""
MAX_FRACTIONS = 16
"""The most fractions in a norm's gain."""
MAX_SHIFT = 30
"""The largest left shift of a multiplier. Shifted once more, even a sum of 1 would overflow int32."""
SAME_SCALE = 1e-3
"""Two scales that must be the same may differ by this share."""

# The limits below are judgements. They lie far beyond any real model, and stop a damaged file from exhausting
# the memory or from overflowing the arithmetic of its scales.
_MAX_WINDOW = 65536
_MAX_PADDED_VALUES = 4 * MAX_VALUES
_MIN_SCALE = 1e-20
_MAX_SCALE = 1e20
_MIN_LOOKUP_RATIO = 1e-9
_MAX_LOOKUP_RATIO = 1e6
_MAX_GATE_SCALE = 1e9


def _need(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def check_graph(graph: g.Graph, source: str) -> None:
    """Raise an `InputError` that names every operator whose shapes or quantization do not agree."""
    written = {index for index, tensor in enumerate(graph.tensors) if tensor.data is not None}
    written.add(graph.input)
    obstacles = []
    for number, op in enumerate(graph.ops):
        complaint = complaint_about(graph, op)
        if not written.issuperset(op.inputs):
            complaint = "it reads a tensor that nothing has written"
        if op.output in written:
            complaint = "it writes a tensor that exists already"
        if complaint:
            obstacles.append((f"operator {number} ({builtin_name(op)})", f"{complaint}."))
        written.add(op.output)
    if not any(op.output == graph.output for op in graph.ops):
        obstacles.append(("the output", "no operator writes it."))
    if not graph.readers_of(graph.input):
        obstacles.append(("the input", "no operator reads it."))
    if obstacles:
        raise refusal(f"{source} cannot be used", obstacles)


def refusal(heading: str, obstacles: Iterable[tuple[str, str]]) -> InputError:
    """One error for all (place, complaint) pairs, with a line for each complaint."""
    places_by_complaint: dict[str, list[str]] = defaultdict(list)
    for place, complaint in obstacles:
        if place not in places_by_complaint[complaint]:
            places_by_complaint[complaint].append(place)
    lines = [f"  - {', '.join(places)}: {complaint}" for complaint, places in places_by_complaint.items()]
    return InputError("\n".join([f"{heading}:", *lines]))


def complaint_about(graph: g.Graph, op: g.Op) -> str | None:
    """What is wrong with one operator's shapes or quantization, if anything."""
    inputs = [graph.tensors[index] for index in op.inputs]
    output = graph.tensors[op.output]
    try:
        if isinstance(op, g.Concat | g.MatMul):
            reads_signal = any(tensor.data is None for tensor in inputs)
        else:
            reads_signal = inputs[0].data is None
        _need(reads_signal, "its input is a constant")
        for tensor in (*inputs, output):
            _check_tensor(tensor)
        check_shapes(op, [tensor.shape for tensor in inputs], output.shape)
        _check_quantization(graph, op)
        _need(max(_shifts(graph, op), default=0) <= MAX_SHIFT, "its scales are too far apart")
    except ValueError as error:
        return str(error)
    return None


def complaint_alone(op: g.Op, tensors: Mapping[int, g.Tensor]) -> str | None:
    """Likewise for an operator that is not yet part of a graph."""
    alone = g.numbered([op], tensors, op.inputs[0], op.output)
    return complaint_about(alone, alone.ops[0])


def _check_tensor(tensor: g.Tensor) -> None:
    shape = tensor.shape
    _need(len(shape) <= MAX_RANK and all(length >= 1 for length in shape), f"it has shape {shape}")
    _need(tensor.size <= MAX_VALUES, f"a tensor has more than the limit of {MAX_VALUES:,} values")
    in_range = _MIN_SCALE < tensor.scale < _MAX_SCALE and -128 <= tensor.zero_point <= 127
    _need(in_range, "a scale or zero point is out of range")


def check_shapes(op: g.Op, inputs: list[g.Shape], output: g.Shape) -> None:
    """Raise a `ValueError` unless the operator makes this output of these inputs. It may be a float one."""
    if isinstance(op, g.Reshape | g.Transpose | g.Pad | g.Slice | g.Concat | g.Reverse):
        fits = _move_fits(op, inputs, output)
    else:
        fits = _layer_fits(op, inputs, output)
    _need(fits, f"an output of shape {output} does not follow from {inputs[0]}")


def _layer_fits(op: g.Op, inputs: list[g.Shape], output: g.Shape) -> bool:
    """Whether an operator that computes gives this output. If it cannot take these inputs at all, that is raised."""
    shape = inputs[0]
    match op:
        case g.Conv() | g.Depthwise() | g.Pool():
            return output == _windowed_shape(op, shape)
        case g.Dense():
            return _dense_fits(op, shape, output)
        case g.Elementwise():
            return output == _repeated(shape, inputs[1])
        case g.Offset():
            return shape == output == op.bias.shape
        case g.MatMul():
            return output == _product_shape(shape, inputs[1])
        case g.Reduce():
            return _reduction_fits(op, shape, output)
        case g.Lstm():
            return _lstm_fits(op, shape, output)
        case g.Norm():
            _check_row(shape, MAX_NORM)
        case g.Softmax():
            _check_row(shape, MAX_WIDE_SOFTMAX if op.wide else MAX_SOFTMAX)
    return shape == output


def _move_fits(op: g.Op, inputs: list[g.Shape], output: g.Shape) -> bool:
    """Likewise for an operator that only moves values."""
    shape = inputs[0]
    rank = len(shape)
    match op:
        case g.Reshape():
            return math.prod(shape) == math.prod(output)
        case g.Transpose():
            return sorted(op.order) == list(range(rank)) and output == tuple(shape[axis] for axis in op.order)
        case g.Pad():
            _need(len(op.amounts) == rank and np.min(op.amounts) >= 0, "its padding does not fit")
            return output == tuple(length + sum(pair) for length, pair in zip(shape, op.amounts, strict=True))
        case g.Slice():
            if not len(op.begin) == len(output) == rank:
                return False
            return all(0 <= op.begin[axis] <= shape[axis] - output[axis] for axis in range(rank))
        case g.Concat():
            return _concatenation_fits(op.axis, inputs, output)
        case g.Reverse():
            _need(0 <= op.axis < rank, "its axis is out of range")
    return shape == output


def _windowed_shape(op: g.Convolution | g.Pool, shape: g.Shape) -> g.Shape:
    _need(len(shape) == 4 and shape[0] == 1, f"its input must be (1, height, width, channels), not {shape}")
    _need(isinstance(op, g.Pool) or op.weights.ndim == 4, "its weights must have four axes")
    sizes = (*op.size, *op.stride, *op.dilation)
    _need(all(1 <= size <= _MAX_WINDOW for size in sizes), "a size or stride is absurd")
    _, height, width, channels = shape
    output_channels = channels
    if isinstance(op, g.Conv):
        _need(op.weights.shape[3] == channels, "grouped convolutions are not supported")
        output_channels = len(op.weights)
    elif isinstance(op, g.Depthwise):
        _need(len(op.weights) == 1 and op.weights.shape[3] % channels == 0, "its weights do not fit")
        output_channels = op.weights.shape[3]
    down, across = g.geometry(op, shape)
    padded_values = (height + sum(down.padding)) * (width + sum(across.padding)) * channels
    _need(padded_values <= _MAX_PADDED_VALUES, "its padding is absurd")
    return 1, down.length, across.length, output_channels


def _dense_fits(op: g.Dense, shape: g.Shape, output: g.Shape) -> bool:
    _need(op.weights.ndim == 2 and op.weights.size, "its weights must be a matrix")
    units, row_length = op.weights.shape
    rows, remainder = divmod(math.prod(shape), row_length)
    return remainder == 0 and output[-1:] == (units,) and math.prod(output[:-1]) == rows


def _repeated(first: g.Shape, second: g.Shape) -> g.Shape:
    """The shape that both take when their axes of one are repeated."""
    for lengths in zip(reversed(first), reversed(second), strict=False):
        _need(1 in lengths or lengths[0] == lengths[1], f"it cannot combine shapes {first} and {second}")
    return np.broadcast_shapes(first, second)


def _product_shape(first: g.Shape, second: g.Shape) -> g.Shape:
    _need(len(first) >= 2 and len(second) >= 2 and first[-1] == second[-1], "its matrices do not fit")
    _need(first[-1] <= MAX_DEPTH, f"it adds up more than the limit of {MAX_DEPTH:,} products")
    return *_repeated(first[:-2], second[:-2]), first[-2], second[-2]


def _check_row(shape: g.Shape, limit: int) -> None:
    _need(shape and shape[-1] <= limit, f"it is over more than the limit of {limit:,} values")


def _reduction_fits(op: g.Reduce, shape: g.Shape, output: g.Shape) -> bool:
    _need(op.axes and 0 <= op.axes[0] <= op.axes[-1] < len(shape), "an axis is out of range")
    start, stop = op.axes[0], op.axes[-1] + 1
    _need(op.axes == tuple(range(start, stop)), "its axes must be neighbours")
    without_axes = shape[:start] + shape[stop:]
    with_axes_of_one = shape[:start] + (1,) * len(op.axes) + shape[stop:]
    return output in (without_axes, with_axes_of_one)


def _concatenation_fits(axis: int, inputs: list[g.Shape], output: g.Shape) -> bool:
    shapes = [*inputs, output]
    _need(all(0 <= axis < len(shape) for shape in shapes), "its axis is out of range")
    cross_sections = {shape[:axis] + shape[axis + 1 :] for shape in shapes}
    return len(cross_sections) == 1 and output[axis] == sum(shape[axis] for shape in inputs)


def _lstm_fits(op: g.Lstm, shape: g.Shape, output: g.Shape) -> bool:
    _need(len(shape) == 3 and shape[0] == 1, f"its input must be (1, steps, features), not {shape}")
    _, steps, features = shape
    units = op.bias.shape[-1]
    return (
        output == (1, steps, units)
        and op.input_weights.shape == (g.LSTM_GATES, units, features)
        and op.recurrent_weights.shape == (g.LSTM_GATES, units, units)
        and op.bias.shape == (g.LSTM_GATES, units)
    )


def _check_quantization(graph: g.Graph, op: g.Op) -> None:
    source = graph.tensors[op.inputs[0]]
    output = graph.tensors[op.output]
    match op:
        case g.Weighted():
            _check_weight_scales(op, output.shape[-1])
        case g.Add() | g.Sub():
            _, shift = rq.add_factors(graph, op).output
            _need(shift <= 0, "its output's scale is too fine for its inputs")
        case g.Norm():
            _check_gain(op.gain, output.shape[-1])
        case g.Softmax():
            _check_softmax(op, source, output)
        case g.Table():
            _need(op.values is not None and op.values.shape == (256,), "it needs a table of 256 values")
        case g.Lookup():
            in_range = _MIN_LOOKUP_RATIO < source.scale / output.scale < _MAX_LOOKUP_RATIO
            _need(math.isfinite(op.alpha) and in_range, "its scales are too far apart")
        case g.Lstm():
            _check_lstm_scales(op)
        case g.SquaredDifference() | g.Mul() | g.MatMul() | g.Reduce(kind="mean" | "sum"):
            pass  # any scales will do whose multiplier fits
        case _:
            for index in op.inputs:
                _check_same_quantization(graph.tensors[index], output)


def _shifts(graph: g.Graph, op: g.Op) -> list[int]:
    """The left shifts of those of the operator's multipliers that can be too large."""
    match op:
        case g.Weighted():
            _, shifts = rq.channel_factors(graph, op)
            return list(shifts.tolist())
        case g.SquaredDifference():
            factors = [rq.add_factors(graph, op).output]
        case g.Mul() | g.MatMul():
            factors = [rq.mul_factor(graph, op)]
        case g.Norm():
            factors = [rq.norm_factors(graph, op).output]
        case g.Reduce(kind="mean" | "sum"):
            factors = [rq.mean_factor(graph, op)]
        case g.Lstm():
            for_input, for_hidden = rq.gate_factors(graph, op)
            factors = for_input + for_hidden
        case _:
            factors = []
    return [shift for _, shift in factors]


def _check_weight_scales(op: g.Weighted, channels: int) -> None:
    scales = op.weight_scales
    _need(op.bias.shape == (channels,), "it needs one bias for each output channel")
    _need(len(scales) in (1, channels), "it needs one weight scale, or one for each channel")
    _need(np.all(np.isfinite(scales) & (scales >= 0)), "a weight scale is out of range")


def _check_gain(gain: g.NormGain | None, width: int) -> None:
    if gain is None or not 1 <= len(gain.poles) == len(gain.numerators) <= MAX_FRACTIONS:
        raise ValueError(f"its gain must be a sum of 1 to {MAX_FRACTIONS} fractions")
    complaint = "its gain is out of range"
    _need(min(gain.numerators) >= 0, complaint)
    # A pole plus the sum of squares must fit int32, and the gain, which is largest for a sum of 0, int16.
    _need(1 <= min(gain.poles) <= max(gain.poles) <= 2**30, complaint)
    _need(np.floor_divide(gain.numerators, gain.poles).sum() <= rq.INT16_MAX, complaint)
    _need(width / 2 <= gain.squares_scale < _MAX_SCALE and _MIN_SCALE < gain.scale < _MAX_SCALE, complaint)


def _check_softmax(op: g.Softmax, source: g.Tensor, output: g.Tensor) -> None:
    allowed_scales = WIDE_SOFTMAX_SCALES if op.wide else [PROBABILITIES.scale]
    is_allowed = output.scale in allowed_scales and output.zero_point == PROBABILITIES.zero_point
    _need(is_allowed, "its output's scale must be 1/256")
    multiplier = op.beta * source.scale * 2**rq.SOFTMAX_FRACTION_BITS
    _need(1 < multiplier < math.inf, "its beta or its input's scale is out of range")


def _check_lstm_scales(op: g.Lstm) -> None:
    scales = np.concatenate([op.input_scales, op.recurrent_scales])
    in_range = np.all((scales > 0) & (scales < _MAX_GATE_SCALE))
    _need(scales.shape == (2 * g.LSTM_GATES,) and in_range, "it needs one scale for each gate")
    # The int16 cell has from 0 to 7 integer bits.
    _need(-15 <= op.cell_power <= -8 and math.isfinite(op.cell_clip), "its cell's scale is out of range")


def _check_same_quantization(source: g.Tensor, output: g.Tensor) -> None:
    same_scale = math.isclose(source.scale, output.scale, rel_tol=SAME_SCALE)
    same_zero_point = source.zero_point == output.zero_point
    _need(same_scale and same_zero_point, "its input and output must have the same quantization")
