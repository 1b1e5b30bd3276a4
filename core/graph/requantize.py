"""The integer constants of each operator, derived from its scales as TFLite Micro derives them.

The reference and the C compiler both take them from here. A `Factor` is a multiplier and a left shift.
"""

import math

import numpy as np

from .. import fixedpoint as fp
from ..arrays import Array, Int8, Int64
from .operators import (
    Activation,
    Add,
    Graph,
    Lookup,
    Lstm,
    MatMul,
    Mul,
    Norm,
    Op,
    Reduce,
    Softmax,
    SquaredDifference,
    Sub,
    Table,
    Tensor,
    Weighted,
)

Factor = tuple[int, int]

ADD_SHIFT = 20
SQUARED_SHIFT = 7
GATE_SCALE = 2.0**-12
NORM_STEPS = 32
"""A norm keeps a row's mean, and the deviations from it, in so many parts of an int8 step."""
WIDE_SOFTMAX_BITS = 16

_f32 = np.float32


def clamp_range(activation: Activation, output: Tensor) -> tuple[int, int]:
    """The lowest and highest int8 value that a fused activation lets through."""
    low = -128 if activation == "none" else output.zero_point
    high = output.zero_point + fp.round_away(float(_f32(6) / _f32(output.scale)))
    return low, min(high, 127) if activation == "relu6" else 127


def _product_factor(input_scale: float, weight_scale: float, output_scale: float) -> Factor:
    # In double precision, as the pinned interpreter does. For a dense or LSTM layer with one weight scale,
    # its source of August 2026 rounds the product to float32 first, which is the same where that is exact.
    return fp.split_multiplier(input_scale * weight_scale / output_scale)


def channel_factors(graph: Graph, op: Weighted) -> tuple[Int64, Int64]:
    """Multipliers and shifts, one of each for every output channel."""
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    scales = op.weight_scales.astype(_f32).tolist()
    factors = [_product_factor(source.scale, scale, output.scale) for scale in scales]
    table = np.broadcast_to(np.array(factors, np.int64), (output.shape[-1], 2))
    return table[:, 0], table[:, 1]


def input_shift(op: Add | Sub | SquaredDifference) -> int:
    return SQUARED_SHIFT if isinstance(op, SquaredDifference) else ADD_SHIFT


def add_factors(graph: Graph, op: Add | Sub | SquaredDifference) -> tuple[Factor, Factor, Factor]:
    """For each input, once it is centred and shifted left by `input_shift`; and for what is made of the two."""
    first, second = (graph.tensors[i].scale for i in op.inputs)
    common = 2 * max(first, second)
    power = 2 if isinstance(op, SquaredDifference) else 1
    total = (common / 2 ** input_shift(op)) ** power / graph.tensors[op.output].scale
    return (
        fp.split_multiplier(first / common),
        fp.split_multiplier(second / common),
        fp.split_multiplier(total),
    )


def mul_factor(graph: Graph, op: Mul | MatMul) -> Factor:
    """For a product of the centred inputs, or a sum of such."""
    first, second = (graph.tensors[i].scale for i in op.inputs)
    return fp.split_multiplier(first * second / graph.tensors[op.output].scale)


def mean_factor(graph: Graph, op: Reduce) -> Factor:
    """For the sum of the centred inputs. This multiplier can be below 2 ** 30."""
    source = graph.tensors[op.inputs[0]]
    count = math.prod(source.shape[axis] for axis in op.axes) if op.kind == "mean" else 1
    return _divided(source.scale / graph.tensors[op.output].scale, count)


def _divided(real: float, count: int) -> Factor:
    multiplier, shift = fp.split_multiplier(real)
    extra = min(count.bit_length() - 1, 31 + shift)
    return (multiplier << extra) // count, shift - extra


def norm_factors(graph: Graph, op: Norm) -> tuple[Factor, tuple[int, int], Factor]:
    """For a row's sum; for its sum of squared deviations, as `short_factor`; and for a deviation times the gain."""
    assert op.gain is not None
    output = graph.tensors[op.output]
    return (
        _divided(NORM_STEPS, output.shape[-1]),
        fp.short_factor(*fp.split_multiplier(NORM_STEPS**-2 / op.gain.squares_scale)),
        fp.split_multiplier(op.gain.scale / NORM_STEPS / output.scale),
    )


def softmax_bits(graph: Graph, op: Softmax) -> int:
    """The output's scale is 2 ** -bits."""
    return round(-math.log2(graph.tensors[op.output].scale)) if op.wide else 8


def softmax_table(graph: Graph, op: Softmax) -> Int64:
    """e ** -d in Q31 for each distance d, 0 to 255, from the row's maximum; 0 where it is negligible."""
    real = min(float(_f32(op.beta)) * graph.tensors[op.inputs[0]].scale * 2**26, float(fp.INT32_MAX))
    multiplier, shift = fp.split_multiplier(real)
    distances = np.arange(256)
    near = distances <= (31 << 26) >> shift
    return fp.exp_negative(fp.rescale(-distances * near, multiplier, shift), 5) * near


def real_values(tensor: Tensor) -> Array:
    """What each int8 value from -128 to 127 stands for, in float32."""
    return (tensor.scale * (np.arange(-128, 128) - tensor.zero_point)).astype(_f32)


def quantized(reals: Array, tensor: Tensor) -> Int8:
    """As QUANTIZE rounds float32. What is not a number becomes the zero point."""
    with np.errstate(over="ignore"):
        steps = np.nan_to_num(reals.astype(_f32) / _f32(tensor.scale)).clip(-256, 256).astype(np.float64)
    result: Int8 = (
        (np.trunc(steps + np.copysign(0.5, steps)) + tensor.zero_point).clip(-128, 127).astype(np.int8)
    )
    return result


def is_disputed(graph: Graph, op: Op) -> bool:
    """Whether versions of TFLite Micro differ on a ReLU or a leaky ReLU, because one of its values falls on a tie.

    The source of August 2026 divides the scales in single precision, and the pinned interpreter in double. Stored
    models keep the first. The quantizer gives new ones scales on which the two agree.
    """
    if not (isinstance(op, Lookup) and op.function in ("relu", "leaky_relu")):
        return False
    return not np.array_equal(lookup_table(graph, op), lookup_table(graph, op, np.float64))


def lookup_table(graph: Graph, op: Lookup, precision: type = _f32) -> Int8:
    """The output for each input from -128 to 127. `precision` is that in which a rectifier's scales are divided."""
    if isinstance(op, Table):
        assert op.values is not None
        return op.values
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    raw = np.arange(-128, 128)
    centred = raw - source.zero_point
    ratio = float(precision(source.scale) / precision(output.scale))
    match op.function:
        case "quantize":
            values = fp.rescale(centred, *fp.split_multiplier(source.scale / output.scale))
        case "relu":
            values = np.maximum(fp.rescale(centred, *fp.split_multiplier(ratio)), 0)
        case "relu6":  # the interpreter only clamps, on the input's scale
            values = np.clip(raw, *clamp_range("relu6", source)) - output.zero_point
        case "leaky_relu":
            slope = float(precision(source.scale) * _f32(op.alpha) / precision(output.scale))
            below, above = (fp.rescale(centred, *fp.split_multiplier(real)) for real in (slope, ratio))
            values = np.where(centred < 0, below, above)
        case "elu":
            real = _f32(source.scale) * centred.astype(_f32)
            exponential = np.exp(np.minimum(real, 0), dtype=np.float64).astype(_f32)
            scaled = np.where(real < 0, exponential - _f32(1), real) * (_f32(1) / _f32(output.scale))
            values = np.array([fp.round_away(value) for value in scaled.tolist()])
        case "logistic" | "tanh":
            multiplier, shift = fp.split_multiplier(source.scale * 2**27)
            inside = abs(centred) < math.floor(15 * 2.0 ** (27 - shift))
            q27 = fp.rescale(centred * inside, multiplier, shift)
            if op.function == "tanh":
                curve = fp.shift_right(fp.tanh_q27(q27), 24)
            else:
                curve = fp.shift_right(fp.logistic_q27(q27), 23) - 128
            values = np.where(inside, curve, np.where(centred > 0, 127, -128)) - output.zero_point
    table: Int8 = np.clip(values + output.zero_point, -128, 127).astype(np.int8)
    return table


def gate_factors(graph: Graph, op: Lstm) -> tuple[list[Factor], list[Factor]]:
    """For each gate's sum over the input, and over the hidden state. Both give Q12 in int16."""
    source, hidden = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    return (
        [_product_factor(source.scale, scale, GATE_SCALE) for scale in op.input_scales.tolist()],
        [_product_factor(hidden.scale, scale, GATE_SCALE) for scale in op.recurrent_scales.tolist()],
    )


def cell_factors(graph: Graph, op: Lstm) -> tuple[Factor, Factor, Factor]:
    """For forget gate × cell, input gate × cell gate, and output gate × tanh(cell)."""
    return (
        fp.split_multiplier(2.0**-15),
        fp.split_multiplier(2.0 ** (-30 - op.cell_power)),
        fp.split_multiplier(2.0**-30 / graph.tensors[op.output].scale),
    )


def cell_range(op: Lstm) -> tuple[int, int]:
    """The lowest and highest value of the int16 cell."""
    limit = int(min(float(_f32(op.cell_clip)) / 2.0**op.cell_power, 32767))
    return (-limit, limit) if op.cell_clip > 0 else (-32768, 32767)
