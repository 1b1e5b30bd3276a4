"""Whether a graph is consistent. The C compiler and the reference trust one that has passed."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..tflite.writer import builtin_name
from . import operators as g
from . import requantize as rq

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

Shape = tuple[int, ...]


def _need(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


def check_graph(graph: g.Graph, source: str) -> None:
    """Raise an `InputError` that names every operator whose shapes or quantization do not agree."""
    made = {graph.input, *(i for i, tensor in enumerate(graph.tensors) if tensor.data is not None)}
    obstacles = []
    for number, op in enumerate(graph.ops):
        complaint = complaint_about(graph, op)
        if not made.issuperset(op.inputs):
            complaint = "it reads a tensor that nothing has written"
        if op.output in made:
            complaint = "it writes a tensor that exists already"
        if complaint:
            obstacles.append((f"operator {number} ({builtin_name(op)})", f"{complaint}."))
        made.add(op.output)
    if not any(op.output == graph.output for op in graph.ops):
        obstacles.append(("the output", "no operator writes it."))
    if not any(graph.input in op.inputs for op in graph.ops):
        obstacles.append(("the input", "no operator reads it."))
    if obstacles:
        raise refusal(f"{source} cannot be used", obstacles)


def refusal(heading: str, obstacles: Iterable[tuple[str, str]]) -> InputError:
    """One error for all (place, complaint) pairs, with a line for each complaint."""
    places = defaultdict(list)
    for place, complaint in dict.fromkeys(obstacles):
        places[complaint].append(place)
    return InputError(
        f"{heading}:" + "".join(f"\n  - {', '.join(each)}: {complaint}" for complaint, each in places.items())
    )


def complaint_about(graph: g.Graph, op: g.Op) -> str | None:
    """What is wrong with one operator's shapes or quantization, if anything."""
    try:
        varying = [graph.tensors[index].data is None for index in op.inputs]
        _need(any(varying) if isinstance(op, g.Concat | g.MatMul) else varying[0], "its input is a constant")
        for index in (*op.inputs, op.output):
            _check_tensor(graph.tensors[index])
        check_shapes(op, [graph.tensors[i].shape for i in op.inputs], graph.tensors[op.output].shape)
        _check_quantization(graph, op)
    except ValueError as wrong:
        return str(wrong)
    return None


def _check_tensor(tensor: g.Tensor) -> None:
    _need(len(tensor.shape) <= MAX_RANK and min(tensor.shape, default=1) >= 1, f"it has shape {tensor.shape}")
    _need(tensor.size <= MAX_VALUES, f"a tensor has more than the limit of {MAX_VALUES:,} values")
    _need(
        1e-20 < tensor.scale < 1e20 and -128 <= tensor.zero_point <= 127,
        "a scale or zero point is out of range",
    )


def check_shapes(op: g.Op, inputs: list[Shape], output: Shape) -> None:
    """Raise a `ValueError` unless the operator makes this output of these inputs. It may be a float one."""
    shape, rank = inputs[0], len(inputs[0])
    fits = shape == output
    match op:
        case g.Conv() | g.Depthwise() | g.Pool():
            _need(rank == 4 and shape[0] == 1, f"its input must be (1, height, width, channels), not {shape}")
            _need(isinstance(op, g.Pool) or op.weights.ndim == 4, "its weights must have four axes")
            _need(
                all(1 <= n <= 65536 for n in (*op.size, *op.stride, *op.dilation)),
                "a size or stride is absurd",
            )
            channels = shape[3]
            if isinstance(op, g.Conv):
                _need(op.weights.shape[3] == channels, "grouped convolutions are not supported")
                channels = len(op.weights)
            elif isinstance(op, g.Depthwise):
                _need(len(op.weights) == 1 and op.weights.shape[3] % channels == 0, "its weights do not fit")
                channels = op.weights.shape[3]
            sizes = g.geometry(op, shape)
            padded = math.prod(
                n + before + after for n, (_, before, after) in zip(shape[1:], sizes, strict=False)
            )
            _need(padded * shape[3] <= 4 * MAX_VALUES, "its padding is absurd")
            fits = output == (1, sizes[0][0], sizes[1][0], channels)
        case g.Dense():
            _need(op.weights.ndim == 2 and op.weights.size, "its weights must be a matrix")
            rows, rest = divmod(math.prod(shape), op.weights.shape[1])
            fits = not rest and output[-1:] == op.weights.shape[:1] and math.prod(output[:-1]) == rows
        case g.Elementwise():
            fits = output == _repeated(shape, inputs[1])
        case g.Offset():
            fits = shape == output == op.bias.shape
        case g.MatMul():
            other = inputs[1]
            _need(min(rank, len(other)) >= 2 and shape[-1] == other[-1], "its matrices do not fit")
            _need(shape[-1] <= MAX_DEPTH, f"it adds up more than the limit of {MAX_DEPTH:,} products")
            fits = output == (*_repeated(shape[:-2], other[:-2]), shape[-2], other[-2])
        case g.Norm():
            _need(rank and shape[-1] <= MAX_NORM, f"it is over more than the limit of {MAX_NORM:,} values")
        case g.Reduce():
            _need(op.axes and 0 <= op.axes[0] <= op.axes[-1] < rank, "an axis is out of range")
            _need(op.axes == tuple(range(op.axes[0], op.axes[-1] + 1)), "its axes must be neighbours")
            before, after = shape[: op.axes[0]], shape[op.axes[-1] + 1 :]
            fits = output in (before + after, before + (1,) * len(op.axes) + after)
        case g.Softmax():
            limit = MAX_WIDE_SOFTMAX if op.wide else MAX_SOFTMAX
            _need(rank and shape[-1] <= limit, f"it is over more than the limit of {limit:,} values")
        case g.Reshape():
            fits = math.prod(shape) == math.prod(output)
        case g.Transpose():
            fits = sorted(op.order) == list(range(rank)) and output == tuple(shape[axis] for axis in op.order)
        case g.Pad():
            _need(len(op.amounts) == rank and np.min(op.amounts) >= 0, "its padding does not fit")
            fits = output == tuple(n + sum(pair) for n, pair in zip(shape, op.amounts, strict=True))
        case g.Slice():
            fits = len(op.begin) == len(output) == rank and all(
                0 <= start <= n - length for start, length, n in zip(op.begin, output, shape, strict=True)
            )
        case g.Concat():
            _need(all(0 <= op.axis < len(each) for each in (*inputs, output)), "its axis is out of range")
            others = {each[: op.axis] + each[op.axis + 1 :] for each in (*inputs, output)}
            fits = len(others) == 1 and output[op.axis] == sum(each[op.axis] for each in inputs)
        case g.Reverse():
            _need(0 <= op.axis < rank, "its axis is out of range")
        case g.Lstm():
            _need(rank == 3 and shape[0] == 1, f"its input must be (1, steps, features), not {shape}")
            units = op.bias.shape[-1]
            stored = op.input_weights.shape, op.recurrent_weights.shape, op.bias.shape
            fits = output == (1, shape[1], units) and stored == (
                (4, units, shape[2]),
                (4, units, units),
                (4, units),
            )
    _need(fits, f"an output of shape {output} does not follow from {shape}")


def _repeated(first: Shape, second: Shape) -> Shape:
    """The shape that both take when their axes of one are repeated."""
    fits = all(1 in pair or pair[0] == pair[1] for pair in zip(first[::-1], second[::-1], strict=False))
    _need(fits, f"it cannot combine shapes {first} and {second}")
    return np.broadcast_shapes(first, second)


def _check_gain(gain: g.NormGain | None, width: int) -> None:
    if gain is None or not 1 <= len(gain.poles) == len(gain.numerators) <= MAX_FRACTIONS:
        raise ValueError(f"its gain must be a sum of 1 to {MAX_FRACTIONS} fractions")
    in_range = min(gain.numerators) >= 0 and 1 <= min(gain.poles) <= max(gain.poles) <= 2**30
    in_range = in_range and np.floor_divide(gain.numerators, gain.poles).sum() <= 32767
    in_range = in_range and width / 2 <= gain.squares_scale < 1e20 and 1e-20 < gain.scale < 1e20
    _need(in_range, "its gain is out of range")


def _check_quantization(graph: g.Graph, op: g.Op) -> None:
    output = graph.tensors[op.output]
    source = graph.tensors[op.inputs[0]]
    shifts = [0]
    match op:
        case g.Weighted():
            channels = output.shape[-1]
            _need(op.bias.shape == (channels,), "it needs one bias for each output channel")
            _need(
                len(op.weight_scales) in (1, channels), "it needs one weight scale, or one for each channel"
            )
            _need(
                np.all(np.isfinite(op.weight_scales) & (op.weight_scales >= 0)),
                "a weight scale is out of range",
            )
            shifts = rq.channel_factors(graph, op)[1].tolist()
        case g.Add() | g.Sub():
            _need(rq.add_factors(graph, op)[2][1] <= 0, "its output's scale is too fine for its inputs")
        case g.SquaredDifference():
            shifts = [rq.add_factors(graph, op)[2][1]]
        case g.Mul() | g.MatMul():
            shifts = [rq.mul_factor(graph, op)[1]]
        case g.Norm():
            _check_gain(op.gain, output.shape[-1])
            shifts = [rq.norm_factors(graph, op)[2][1]]
        case g.Reduce(kind="mean" | "sum"):
            shifts = [rq.mean_factor(graph, op)[1]]
        case g.Softmax():
            allowed = WIDE_SOFTMAX_SCALES if op.wide else [1 / 256]
            _need(output.scale in allowed and output.zero_point == -128, "its output's scale must be 1/256")
            _need(
                1 < op.beta * source.scale * 2**26 < math.inf, "its beta or its input's scale is out of range"
            )
        case g.Table():
            _need(op.values is not None and op.values.shape == (256,), "it needs a table of 256 values")
        case g.Lookup():
            _need(
                math.isfinite(op.alpha) and 1e-9 < source.scale / output.scale < 1e6,
                "its scales are too far apart",
            )
        case g.Lstm():
            scales = np.concatenate([op.input_scales, op.recurrent_scales])
            _need(
                scales.shape == (8,) and np.all((scales > 0) & (scales < 1e9)),
                "it needs one scale for each gate",
            )
            _need(
                -15 <= op.cell_power <= -8 and math.isfinite(op.cell_clip), "its cell's scale is out of range"
            )
            shifts = [shift for factors in rq.gate_factors(graph, op) for _, shift in factors]
        case _:
            for index in op.inputs:
                tensor = graph.tensors[index]
                same = (
                    math.isclose(tensor.scale, output.scale, rel_tol=1e-3)
                    and tensor.zero_point == output.zero_point
                )
                _need(same, "its input and output must have the same quantization")
    _need(max(shifts) <= 30, "its scales are too far apart")
