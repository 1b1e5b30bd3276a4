"""The integer constants of each operator, derived from its scales as TFLite Micro derives them.

The reference and the C compiler both take them from here. A `Factor` is a multiplier and a left shift.
"""

import math
from typing import NamedTuple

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
    Shape,
    Softmax,
    SquaredDifference,
    Sub,
    Table,
    Tensor,
    Weighted,
)

Factor = tuple[int, int]

INT16_MIN = -32768
INT16_MAX = 32767

ADD_SHIFT = 20
"""A sum or a difference shifts its inputs left by so many bits, so that bringing them to one scale loses nothing."""
SQUARED_SHIFT = 7
"""Likewise for a squared difference, whose square must still fit int32."""
GATE_POWER = -12
GATE_SCALE = 2.0**GATE_POWER
"""An LSTM's gates are int16 with 12 fractional bits before their function, and with 15 after it."""
NORM_STEPS = 32
"""A norm keeps a row's mean, and the deviations from it, in so many parts of an int8 step."""
SOFTMAX_BITS = 8
WIDE_SOFTMAX_BITS = 16
SOFTMAX_INTEGER_BITS = 5
SOFTMAX_FRACTION_BITS = 31 - SOFTMAX_INTEGER_BITS
"""A softmax holds each score's distance from the row's maximum as an int32 with these bits."""
CURVE_INTEGER_BITS = 4
CURVE_FRACTION_BITS = 31 - CURVE_INTEGER_BITS
"""The logistic function and tanh hold their input as an int32 with these bits."""

_f32 = np.float32


class AddFactors(NamedTuple):
    first: Factor
    """For the first input, once it is centred and shifted left by `input_shift`."""
    second: Factor
    output: Factor
    """For what is made of the two."""


class NormFactors(NamedTuple):
    mean: Factor
    """For a row's sum."""
    squares: tuple[int, int]
    """For its sum of squared deviations: a short multiplier and a right shift, as `short_factor` gives them."""
    output: Factor
    """For a deviation times the gain."""


class CellFactors(NamedTuple):
    kept: Factor
    """For the forget gate times the cell."""
    new: Factor
    """For the input gate times the cell gate."""
    output: Factor
    """For the output gate times the tanh of the cell."""


def clamp_range(activation: Activation, output: Tensor) -> tuple[int, int]:
    """The lowest and highest int8 value that a fused activation lets through."""
    if activation == "none":
        return -128, 127
    if activation == "relu":
        return output.zero_point, 127
    six = output.zero_point + fp.round_away(float(_f32(6) / _f32(output.scale)))
    return output.zero_point, min(six, 127)


def saturated(steps: Array, tensor: Tensor) -> Int8:
    """The tensor's int8 values that lie so many steps from its zero point, or as near to that as they can."""
    values: Int8 = np.clip(steps + tensor.zero_point, -128, 127).astype(np.int8)
    return values


def saturated_int16(values: Int64) -> Int64:
    return np.clip(values, INT16_MIN, INT16_MAX)


def centred_values(tensor: Tensor) -> Int64:
    """How many steps each int8 value from -128 to 127 lies from the zero point."""
    return np.arange(-128, 128) - tensor.zero_point


def real_values(tensor: Tensor) -> Array:
    """What each int8 value from -128 to 127 stands for, in float32."""
    return (tensor.scale * centred_values(tensor)).astype(_f32)


def quantized(reals: Array, tensor: Tensor) -> Int8:
    """As QUANTIZE rounds float32: halves away from zero. What is not a number becomes the zero point."""
    with np.errstate(over="ignore"):
        steps = np.nan_to_num(reals.astype(_f32) / _f32(tensor.scale))
    steps = steps.clip(-256, 256).astype(np.float64)  # beyond that it saturates, whatever the zero point
    return saturated(np.trunc(steps + np.copysign(0.5, steps)), tensor)


def covering(shape: Shape, reals: Array) -> Tensor:
    """An int8 tensor whose range holds zero, and those of these values that are finite."""
    finite = np.append(reals[np.isfinite(reals)], 0).astype(np.float64)
    scale = max(float(np.ptp(finite)) / 255, 1e-9)  # even if all are zero, a scale must be positive
    return Tensor(shape, scale, round(-128 - finite.min() / scale))


def _product_factor(input_scale: float, weight_scale: float, output_scale: float) -> Factor:
    # In double precision, as the pinned interpreter does. For a dense or LSTM layer with one weight scale,
    # its source of August 2026 rounds the product to float32 first, which is the same where that is exact.
    return fp.split_multiplier(input_scale * weight_scale / output_scale)


def channel_factors(graph: Graph, op: Weighted) -> tuple[Int64, Int64]:
    """Multipliers and shifts, one of each for every output channel."""
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    scales = op.weight_scales.astype(_f32).tolist()
    factors = [_product_factor(source.scale, scale, output.scale) for scale in scales]
    by_channel = np.broadcast_to(np.array(factors, np.int64), (output.shape[-1], 2))
    return by_channel[:, 0], by_channel[:, 1]


def input_shift(op: Add | Sub | SquaredDifference) -> int:
    return SQUARED_SHIFT if isinstance(op, SquaredDifference) else ADD_SHIFT


def add_factors(graph: Graph, op: Add | Sub | SquaredDifference) -> AddFactors:
    """Both inputs are brought to a common scale, which is twice the coarser one's."""
    first_scale, second_scale = (graph.tensors[index].scale for index in op.inputs)
    common_scale = 2 * max(first_scale, second_scale)
    result_scale = common_scale / 2 ** input_shift(op)
    if isinstance(op, SquaredDifference):
        result_scale = result_scale**2
    return AddFactors(
        first=fp.split_multiplier(first_scale / common_scale),
        second=fp.split_multiplier(second_scale / common_scale),
        output=fp.split_multiplier(result_scale / graph.tensors[op.output].scale),
    )


def mul_factor(graph: Graph, op: Mul | MatMul) -> Factor:
    """For a product of the centred inputs, or a sum of such."""
    first_scale, second_scale = (graph.tensors[index].scale for index in op.inputs)
    return _product_factor(first_scale, second_scale, graph.tensors[op.output].scale)


def mean_factor(graph: Graph, op: Reduce) -> Factor:
    """For the sum of the centred inputs. This multiplier can be below 2 ** 30."""
    source = graph.tensors[op.inputs[0]]
    count = math.prod(source.shape[axis] for axis in op.axes) if op.kind == "mean" else 1
    return _divided(source.scale / graph.tensors[op.output].scale, count)


def _divided(real: float, count: int) -> Factor:
    """`real / count` as the interpreter's MEAN has it: the multiplier is shifted left, and then divided in integers."""
    multiplier, shift = fp.split_multiplier(real)
    extra_bits = min(count.bit_length() - 1, 31 + shift)
    return (multiplier << extra_bits) // count, shift - extra_bits


def norm_factors(graph: Graph, op: Norm) -> NormFactors:
    assert op.gain is not None
    output = graph.tensors[op.output]
    return NormFactors(
        mean=_divided(NORM_STEPS, output.shape[-1]),
        squares=fp.short_factor(*fp.split_multiplier(NORM_STEPS**-2 / op.gain.squares_scale)),
        output=fp.split_multiplier(op.gain.scale / NORM_STEPS / output.scale),
    )


def softmax_bits(graph: Graph, op: Softmax) -> int:
    """The output's scale is 2 ** -bits."""
    return round(-math.log2(graph.tensors[op.output].scale)) if op.wide else SOFTMAX_BITS


def softmax_table(graph: Graph, op: Softmax) -> Int64:
    """e ** -d in Q31 for each distance d, 0 to 255, from the row's maximum; 0 where it is negligible."""
    step = float(_f32(op.beta)) * graph.tensors[op.inputs[0]].scale
    multiplier, shift = fp.split_multiplier(min(step * 2**SOFTMAX_FRACTION_BITS, float(fp.INT32_MAX)))
    largest_exponent = (2**SOFTMAX_INTEGER_BITS - 1) << SOFTMAX_FRACTION_BITS
    distances = np.arange(256)
    is_near = distances <= largest_exponent >> shift
    exponents = fp.rescale(np.where(is_near, -distances, 0), multiplier, shift)
    return np.where(is_near, fp.exp_negative(exponents, SOFTMAX_INTEGER_BITS), 0)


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
    match op.function:
        case "quantize":
            steps = fp.rescale(centred_values(source), *fp.split_multiplier(source.scale / output.scale))
        case "relu" | "leaky_relu":
            steps = _rectified(op, source, output, precision)
        case "relu6":  # the interpreter only clamps, on the input's scale
            steps = np.clip(np.arange(-128, 128), *clamp_range("relu6", source)) - output.zero_point
        case "elu":
            steps = _elu(source, output)
        case "logistic" | "tanh":
            steps = _s_curve(op.function, source) - output.zero_point
    return saturated(steps, output)


def _rectified(op: Lookup, source: Tensor, output: Tensor, precision: type) -> Int64:
    """A ReLU or a leaky ReLU of each input, in steps of the output."""
    centred = centred_values(source)
    rising_slope = float(precision(source.scale) / precision(output.scale))
    rising = fp.rescale(centred, *fp.split_multiplier(rising_slope))
    if op.function == "relu":
        return np.maximum(rising, 0)
    leaking_slope = float(precision(source.scale) * _f32(op.alpha) / precision(output.scale))
    leaking = fp.rescale(centred, *fp.split_multiplier(leaking_slope))
    return np.where(centred < 0, leaking, rising)


def _elu(source: Tensor, output: Tensor) -> Int64:
    """The ELU of each input, in steps of the output. The interpreter computes this one in float32."""
    reals = _f32(source.scale) * centred_values(source).astype(_f32)
    exponentials = np.exp(np.minimum(reals, 0), dtype=np.float64).astype(_f32)
    steps = np.where(reals < 0, exponentials - _f32(1), reals) * (_f32(1) / _f32(output.scale))
    return np.array([fp.round_away(value) for value in steps.tolist()])


def _s_curve(function: str, source: Tensor) -> Int64:
    """The int8 value of the logistic function or the tanh of each input. Their outputs have fixed scales."""
    centred = centred_values(source)
    multiplier, shift = fp.split_multiplier(source.scale * 2**CURVE_FRACTION_BITS)
    # Further from zero, an input would overflow its integer bits, and the function has long been flat.
    radius = math.floor((2**CURVE_INTEGER_BITS - 1) * 2.0 ** (CURVE_FRACTION_BITS - shift))
    is_inside = abs(centred) < radius
    inputs = fp.rescale(np.where(is_inside, centred, 0), multiplier, shift)
    if function == "tanh":
        curve = fp.shift_right(fp.tanh_q27(inputs), 31 - 7)  # from Q31 to steps of 1/128
    else:
        curve = fp.shift_right(fp.logistic_q27(inputs), 31 - 8) - 128  # to steps of 1/256, from -128 up
    return np.where(is_inside, curve, np.where(centred > 0, 127, -128))


def gate_factors(graph: Graph, op: Lstm) -> tuple[list[Factor], list[Factor]]:
    """For each gate's sum over the input, and over the hidden state. Both give Q12 in int16."""
    source, hidden = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    return (
        [_product_factor(source.scale, scale, GATE_SCALE) for scale in op.input_scales.tolist()],
        [_product_factor(hidden.scale, scale, GATE_SCALE) for scale in op.recurrent_scales.tolist()],
    )


def cell_factors(graph: Graph, op: Lstm) -> CellFactors:
    """A gate's function and the cell's tanh are Q15, so a product of two of them is Q30."""
    return CellFactors(
        kept=fp.split_multiplier(2.0**-15),
        new=fp.split_multiplier(2.0 ** (-30 - op.cell_power)),
        output=fp.split_multiplier(2.0**-30 / graph.tensors[op.output].scale),
    )


def cell_range(op: Lstm) -> tuple[int, int]:
    """The lowest and highest value of the int16 cell. A `cell_clip` of 0 or less stands for no clipping."""
    if op.cell_clip <= 0:
        return INT16_MIN, INT16_MAX
    limit = int(min(float(_f32(op.cell_clip)) / 2.0**op.cell_power, INT16_MAX))
    return -limit, limit
