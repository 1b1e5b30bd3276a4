"""Operators of a file that work value by value, computed for all 256 values of the int8 tensor that they start from.

The stock converter leaves ELU and the like in float, between a DEQUANTIZE and a QUANTIZE. However many operators
such an island has, it is one table.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .. import fixedpoint as fp
from ..arrays import Array, Int8
from ..graph import operators as g
from ..graph.reference import run_graph

_f32 = np.float32
_RSQRT_BITS = 20

COMPARISONS: dict[str, Callable[..., Any]] = {
    name.upper(): getattr(np, name)
    for name in ("greater", "greater_equal", "less", "less_equal", "equal", "not_equal")
}
RESHAPES = "RESHAPE", "EXPAND_DIMS", "SQUEEZE"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **dict.fromkeys(["DEQUANTIZE", "QUANTIZE", "CAST", *RESHAPES], np.positive),
    **dict.fromkeys(["SELECT", "SELECT_V2"], np.where),
    **{
        name.upper(): getattr(np, name)
        for name in "abs add ceil cos exp floor log maximum minimum round sign sin sqrt square tanh".split()  # noqa: SIM905
    },
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "NEG": np.negative,
    "POW": np.power,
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
    """Of x / √2."""
    if approximate:
        return np.asarray(np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)))
    return np.asarray(np.vectorize(math.erf)(x / math.sqrt(2)))


def compute(name: str, options: Any, operands: list[Array]) -> Array:
    """An operator's float32 result. It is worked out in double precision, so that it is the same on any host."""
    settings = {
        "LEAKY_RELU": [getattr(options, "alpha", 0)],
        "GELU": [getattr(options, "approximate", False)],
    }
    with np.errstate(all="ignore"):
        result = FUNCTIONS[name](*(each.astype(np.float64) for each in operands), *settings.get(name, []))
        return np.asarray(result, _f32)


def as_compared(reals: Array, tensor: g.Tensor) -> Array:
    """What TFLite Micro compares in place of an int8 tensor's values: those in whole 256ths."""
    steps = np.round(reals / tensor.scale).astype(np.int64)
    return fp.rescale(steps << 8, *fp.split_multiplier(tensor.scale))


def int8_abs(source: g.Tensor, output: g.Tensor) -> Int8:
    """TFLite Micro's table for ABS."""
    factor = fp.split_multiplier(source.scale / output.scale)
    return _saturated(fp.rescale(abs(np.arange(-128, 128) - source.zero_point), *factor), output)


def int8_hard_swish(source: g.Tensor, output: g.Tensor) -> Int8:
    """TFLite Micro's table for HARD_SWISH: x times a ramp from 0 to 1, both in int16."""

    def factor(scale: float) -> tuple[int, int]:
        multiplier, shift = fp.split_multiplier(source.scale / 128 / scale)
        return min((multiplier + (1 << 15)) >> 16, 32767), shift

    def product(values: Array, multiplier: int) -> Array:
        return (values * multiplier + (1 << 14)) >> 15

    x = (np.arange(-128, 128) - source.zero_point) << 7
    (multiplier, shift), (for_ramp, ramp_shift) = factor(output.scale), factor(3 / 32768)
    if ramp_shift > 0:
        ramp = (2 * product((x << min(ramp_shift - 1, 16)).clip(-32768, 32767), for_ramp)).clip(-32768, 32767)
    else:
        ramp = fp.shift_right(product(x, for_ramp), -ramp_shift)
    result = np.trunc(((ramp + 32768) >> 1) * product(x, multiplier) / 32768).astype(np.int64)
    return _saturated(fp.shift_right(result, -shift), output)


def int8_rsqrt(source: g.Tensor, output: g.Tensor) -> Int8:
    """TFLite Micro's table for RSQRT. A negative input, at which that stops, gives the largest output, as 0 does."""
    multiplier, shift = fp.split_multiplier(1 / (math.sqrt(source.scale) * output.scale))
    values = np.arange(-128, 128) - source.zero_point
    steps = fp.rescale(_inverse_roots()[values.clip(1, 255) - 1], multiplier, shift - _RSQRT_BITS)
    return _saturated(np.where(values > 0, steps, 255), output)


@cache
def _inverse_roots() -> Array:
    """Of 1 to 255, with `_RSQRT_BITS` fractional bits."""
    multipliers, shifts = np.transpose([fp.inverse_root(value) for value in range(1, 256)])
    return fp.rescale(np.ones(255, np.int64), multipliers, shifts + _RSQRT_BITS)


FIXED_POINT = {"ABS": int8_abs, "HARD_SWISH": int8_hard_swish, "RSQRT": int8_rsqrt}


def _saturated(steps: Array, tensor: g.Tensor) -> Int8:
    result: Int8 = np.clip(steps + tensor.zero_point, -128, 127).astype(np.int8)
    return result


def covering(shape: tuple[int, ...], reals: Array) -> g.Tensor:
    """An int8 tensor whose range holds these values: the output of a model that ends in float."""
    finite = np.append(reals[np.isfinite(reals)], 0).astype(np.float64)
    scale = max(float(np.ptp(finite)) / 255, 1e-9)
    return g.Tensor(shape, scale, round(-128 - finite.min() / scale))


def table_of(op: g.Op, tensors: dict[int, g.Tensor]) -> Int8 | None:
    """What a checked operator makes of each value of its first input, if its output depends on nothing else."""
    source, output = (replace(tensors[i], shape=(256, 1)) for i in (op.inputs[0], op.output))
    small = {op.inputs[0]: source, op.output: output}
    if isinstance(op, g.Elementwise):
        other = tensors[op.inputs[1]]
        repeats = tensors[op.inputs[0]].size != tensors[op.output].size
        if repeats or other.data is None or other.data.min() != other.data.max():
            return None
        small[op.inputs[1]] = replace(other, shape=(1,), data=other.data.ravel()[:1])
    elif not isinstance(op, g.Lookup):
        return None
    outputs = run_graph(
        g.numbered([op], small, op.inputs[0], op.output), np.arange(-128, 128, dtype=np.int8)[None]
    )
    return outputs.ravel()
