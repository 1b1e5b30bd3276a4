"""What a file's operators of one value compute, in float32 or in TFLite Micro's own fixed point."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .. import fixedpoint as fp
from ..arrays import Array, Int8
from ..graph import operators as g
from ..graph import requantize as rq

_f32 = np.float32
_RSQRT_BITS = 20
_COMPARED_BITS = 8
_HARD_SWISH_BITS = 7
"""TFLite Micro computes RSQRT, the comparisons and HARD_SWISH with so many fractional bits."""

COMPARISONS: dict[str, Callable[..., Any]] = {
    "GREATER": np.greater,
    "GREATER_EQUAL": np.greater_equal,
    "LESS": np.less,
    "LESS_EQUAL": np.less_equal,
    "EQUAL": np.equal,
    "NOT_EQUAL": np.not_equal,
}
RESHAPES = "RESHAPE", "EXPAND_DIMS", "SQUEEZE"
_KEEP_VALUES = "DEQUANTIZE", "QUANTIZE", "CAST", *RESHAPES
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **dict.fromkeys(_KEEP_VALUES, np.positive),
    "SELECT": np.where,
    "SELECT_V2": np.where,
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "POW": np.power,
    "MAXIMUM": np.maximum,
    "MINIMUM": np.minimum,
    "ABS": np.abs,
    "NEG": np.negative,
    "SIGN": np.sign,
    "CEIL": np.ceil,
    "FLOOR": np.floor,
    "ROUND": np.round,
    "EXP": np.exp,
    "LOG": np.log,
    "SIN": np.sin,
    "COS": np.cos,
    "TANH": np.tanh,
    "SQRT": np.sqrt,
    "SQUARE": np.square,
    "RSQRT": lambda x: _f32(1) / np.sqrt(x).astype(_f32),
    "SQUARED_DIFFERENCE": lambda x, y: np.square((x - y).astype(_f32)),
    "RELU": lambda x: np.maximum(x, 0),
    "RELU6": lambda x: np.clip(x, 0, 6),
    "RELU_0_TO_1": lambda x: np.clip(x, 0, 1),
    "RELU_N1_TO_1": lambda x: np.clip(x, -1, 1),
    "LEAKY_RELU": lambda x, alpha: np.where(x > 0, x, x * alpha),
    "ELU": lambda x: np.where(x < 0, np.expm1(x), x),
    "LOGISTIC": lambda x: 1 / (1 + np.exp(-x)),
    "HARD_SWISH": lambda x: (x * np.clip((x + 3).astype(_f32), 0, 6)).astype(_f32) / _f32(6),
    "GELU": lambda x, approximate: x / 2 * (1 + _erf(x, approximate)),
}


def _erf(x: Array, approximate: bool) -> Array:
    """The error function of x / √2, or the tanh that stands for it in the approximate GELU."""
    if approximate:
        return np.asarray(np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)))
    return np.asarray(np.vectorize(math.erf)(x / math.sqrt(2)))


def compute(builtin: str, options: Any, operands: list[Array]) -> Array:
    """An operator's float32 result. It is worked out in double precision, so that it is the same on any host."""
    with np.errstate(all="ignore"):
        arguments: list[Any] = [operand.astype(np.float64) for operand in operands]
        if builtin == "LEAKY_RELU":
            arguments.append(getattr(options, "alpha", 0))
        elif builtin == "GELU":
            arguments.append(getattr(options, "approximate", False))
        return np.asarray(FUNCTIONS[builtin](*arguments), _f32)


def as_operand(builtin: str, tensor: g.Tensor) -> Array:
    """What this operator takes each value of an int8 tensor for, from -128 to 127."""
    if builtin == "CAST":  # it knows nothing of scales
        return np.arange(-128, 128)
    reals = rq.real_values(tensor)
    if builtin not in COMPARISONS:
        return reals
    # TFLite Micro compares the values in whole 256ths.
    steps = np.round(reals / tensor.scale).astype(np.int64)
    return fp.rescale(steps << _COMPARED_BITS, *fp.split_multiplier(tensor.scale))


def int8_abs(source: g.Tensor, output: g.Tensor) -> Int8:
    """TFLite Micro's table for ABS."""
    factor = fp.split_multiplier(source.scale / output.scale)
    return rq.saturated(fp.rescale(abs(rq.centred_values(source)), *factor), output)


def int8_hard_swish(source: g.Tensor, output: g.Tensor) -> Int8:
    """TFLite Micro's table for HARD_SWISH: x times a ramp that rises from 0 at -3 to 1 at 3, both in int16."""
    inputs = rq.centred_values(source) << _HARD_SWISH_BITS
    input_scale = source.scale / 2**_HARD_SWISH_BITS

    # First the ramp runs over all of int16, so that 32768 stands for an input of 3.
    ramp_multiplier, ramp_shift = _q15_factor(input_scale / (3 / 32768))
    if ramp_shift > 0:  # the last doubling comes after the product
        shifted = rq.saturated_int16(inputs << min(ramp_shift - 1, 16))
        ramp = rq.saturated_int16(2 * _q15_product(shifted, ramp_multiplier))
    else:
        ramp = fp.shift_right(_q15_product(inputs, ramp_multiplier), -ramp_shift)
    ramp = (ramp + 32768) >> 1  # now from 0 to 1, in Q15

    multiplier, shift = _q15_factor(input_scale / output.scale)
    product = np.trunc(ramp * _q15_product(inputs, multiplier) / 32768).astype(np.int64)
    return rq.saturated(fp.shift_right(product, -shift), output)


def _q15_factor(real: float) -> tuple[int, int]:
    """A multiplier in Q15, and a left shift."""
    multiplier, shift = fp.split_multiplier(real)
    short_multiplier, _ = fp.short_factor(multiplier, shift)
    return short_multiplier, shift


def _q15_product(values: Array, multiplier: int) -> Array:
    return (values * multiplier + (1 << 14)) >> 15


def int8_rsqrt(source: g.Tensor, output: g.Tensor) -> Int8:
    """TFLite Micro's table for RSQRT. A negative input, at which that stops, gives the largest output, as 0 does."""
    multiplier, shift = fp.split_multiplier(1 / (math.sqrt(source.scale) * output.scale))
    values = rq.centred_values(source)
    steps = fp.rescale(_inverse_roots()[values.clip(1, 255) - 1], multiplier, shift - _RSQRT_BITS)
    return rq.saturated(np.where(values > 0, steps, 255), output)


@cache
def _inverse_roots() -> Array:
    """Of 1 to 255, with `_RSQRT_BITS` fractional bits."""
    multipliers, shifts = np.transpose([fp.inverse_root(value) for value in range(1, 256)])
    return fp.rescale(np.ones(255, np.int64), multipliers, shifts + _RSQRT_BITS)


FIXED_POINT = {"ABS": int8_abs, "HARD_SWISH": int8_hard_swish, "RSQRT": int8_rsqrt}
"""The operators that TFLite Micro computes from int8 in fixed point, which a rounded float would not match."""
