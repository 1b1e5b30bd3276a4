"""Operators of the graph that a file holds as several of TFLite's, with 16- and 32-bit tensors between them.

The writer stores these parts, and the reader takes a run of operators for the whole only if it is the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..graph import operators as g
from ..graph.requantize import INT16_MIN, NORM_STEPS, WIDE_SOFTMAX_BITS

INPUT = -1
"""As an input of a part, the whole operator's. Any other number stands for the output of that part."""

_AFTER_CENTRE = "SUB", "BATCH_MATMUL", "CAST", "ADD", "DIV", "CAST", "SUM", "MUL", "QUANTIZE", "RESHAPE"
_CENTRED_NORM = "RESHAPE", "CAST", "MEAN", *_AFTER_CENTRE
_UNCENTRED_NORM = "RESHAPE", "CAST", *_AFTER_CENTRE
_WIDE_SOFTMAX = "SOFTMAX", "QUANTIZE"
FORMS = _CENTRED_NORM, _UNCENTRED_NORM, _WIDE_SOFTMAX
"""The kinds of the parts of each composite, in their order."""


@dataclass(frozen=True)
class Value:
    """A tensor of the file. Plain integers have no scale, and a constant has `data`."""

    dtype: str
    shape: tuple[int, ...]
    scale: float | None = None
    zero_point: int = 0
    data: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.scale is not None:
            object.__setattr__(self, "scale", float(np.float32(self.scale)))


@dataclass(frozen=True)
class Part:
    """One operator of the file. `options` are the fields of its table in the schema."""

    name: str
    inputs: tuple[int | Value, ...]
    output: Value
    options: Mapping[str, Any] = field(default_factory=dict)


def parts_of(op: g.Op, source: g.Tensor, output: g.Tensor) -> list[Part]:
    """An operator that is one of TFLite's has no parts. The last part's output is the operator's."""
    result = Value("int8", output.shape, output.scale, output.zero_point)
    if isinstance(op, g.Norm):
        return _norm_parts(op, source, result)
    if isinstance(op, g.Softmax) and op.wide:
        shares = Value("int16", output.shape, 2.0**-WIDE_SOFTMAX_BITS, INT16_MIN)
        return [
            Part("SOFTMAX", (INPUT,), shares, {"beta": float(np.float32(op.beta))}),
            Part("QUANTIZE", (0,), result),
        ]
    return []


def _integers(values: Sequence[int]) -> Value:
    return Value("int32", (len(values),), data=tuple(values))


def _norm_parts(op: g.Norm, source: g.Tensor, result: Value) -> list[Part]:
    """Inside, a real value of 1 is one step of the int8 input. Each row is a matrix of one row, for BATCH_MATMUL."""
    gain = op.gain
    assert gain is not None
    width = source.shape[-1]
    rows = source.size // width
    per_value = rows, 1, width
    per_row = rows, 1, 1
    per_fraction = rows, 1, len(gain.poles)
    last_axis = _integers([2])
    fine_scale = 1 / NORM_STEPS
    parts: list[Part] = []

    def add(name: str, inputs: Sequence[int | Value], output: Value, **options: Any) -> int:
        parts.append(Part(name, tuple(inputs), output, options))
        return len(parts) - 1

    # Each value's deviation from the row's mean, or from the zero point.
    input_rows = Value("int8", per_value, source.scale, source.zero_point)
    narrow = add("RESHAPE", [INPUT, _integers(per_value)], input_rows)
    values = add("CAST", [narrow], Value("int16", per_value, 1))
    centre: int | Value
    if op.centred:
        centre = add("MEAN", [values, last_axis], Value("int16", per_row, fine_scale), keepDims=True)
    else:
        centre = Value("int16", (1,), fine_scale, data=(source.zero_point * NORM_STEPS,))
    deviations = add("SUB", [values, centre], Value("int16", per_value, fine_scale), potScaleInt16=False)

    # The row's gain, from its sum of squares. That is the product of the row with itself.
    sums = Value("int16", per_row, gain.squares_scale)
    squares = add("BATCH_MATMUL", [deviations, deviations], sums, adjY=True)
    squares = add("CAST", [squares], Value("int32", per_row))
    divisors = add("ADD", [squares, _integers(gain.poles)], Value("int32", per_fraction))
    fractions = add("DIV", [_integers(gain.numerators), divisors], Value("int32", per_fraction))
    fractions = add("CAST", [fractions], Value("int16", per_fraction, gain.scale))
    gains = add("SUM", [fractions, last_axis], Value("int16", per_row, gain.scale), keepDims=True)

    scaled = add("MUL", [deviations, gains], Value("int16", per_value, result.scale))
    narrow = add("QUANTIZE", [scaled], Value("int8", per_value, result.scale, result.zero_point))
    add("RESHAPE", [narrow, _integers(result.shape)], result)
    return parts


def whole_of(parts: Sequence[Part], name: str, source: int, output: int) -> g.Op | None:
    """The operator that has the constants of these parts, which are of the kinds in one of `FORMS`.

    It is a guess. Only `parts_of` can tell whether the parts agree with it in everything else.
    """
    by_name = {part.name: part for part in parts}
    if "SOFTMAX" in by_name:
        beta = by_name["SOFTMAX"].options.get("beta", 0)
        return g.Softmax(name=name, inputs=(source,), output=output, beta=beta, wide=True)
    poles = by_name["ADD"].inputs[-1]
    numerators = by_name["DIV"].inputs[0]
    squares_scale = by_name["BATCH_MATMUL"].output.scale
    gain_scale = by_name["SUM"].output.scale
    if not (isinstance(poles, Value) and isinstance(numerators, Value)):
        return None
    if not (poles.data and numerators.data and squares_scale and gain_scale):
        return None
    gain = g.NormGain(squares_scale, poles.data, numerators.data, gain_scale)
    return g.Norm(name=name, inputs=(source,), output=output, centred="MEAN" in by_name, gain=gain)
