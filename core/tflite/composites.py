"""Operators of the graph that a file holds as several of TFLite's, with 16- and 32-bit tensors between them.

The writer stores these parts, and the reader takes a run of operators for the whole only if it is the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..graph import operators as g
from ..graph.requantize import NORM_STEPS, WIDE_SOFTMAX_BITS

INPUT = -1
"""As an input of a part, the whole operator's. Any other number stands for the output of that part."""

_SCALING = "SUB", "BATCH_MATMUL", "CAST", "ADD", "DIV", "CAST", "SUM", "MUL", "QUANTIZE", "RESHAPE"
NORMS = ("RESHAPE", "CAST", "MEAN", *_SCALING), ("RESHAPE", "CAST", *_SCALING)
WIDE_SOFTMAX = "SOFTMAX", "QUANTIZE"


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
        shares = Value("int16", output.shape, 2.0**-WIDE_SOFTMAX_BITS, -32768)
        return [
            Part("SOFTMAX", (INPUT,), shares, {"beta": float(np.float32(op.beta))}),
            Part("QUANTIZE", (0,), result),
        ]
    return []


def _integers(values: Sequence[int]) -> Value:
    return Value("int32", (len(values),), data=tuple(values))


def _norm_parts(op: g.Norm, source: g.Tensor, result: Value) -> list[Part]:
    """Inside, an input of 1 is one step of the int8 tensor."""
    assert op.gain is not None
    gain, parts = op.gain, list[Part]()
    count = source.size // source.shape[-1]
    rows, each, terms = (count, 1, source.shape[-1]), (count, 1, 1), (count, 1, len(gain.poles))

    def add(name: str, inputs: Sequence[int | Value], output: Value, **options: Any) -> int:
        parts.append(Part(name, tuple(inputs), output, options))
        return len(parts) - 1

    narrow = add("RESHAPE", [INPUT, _integers(rows)], Value("int8", rows, source.scale, source.zero_point))
    values = add("CAST", [narrow], Value("int16", rows, 1))
    centre: int | Value = Value("int16", (1,), 1 / NORM_STEPS, data=(source.zero_point * NORM_STEPS,))
    if op.centred:
        centre = add("MEAN", [values, _integers([2])], Value("int16", each, 1 / NORM_STEPS), keepDims=True)
    deviations = add("SUB", [values, centre], Value("int16", rows, 1 / NORM_STEPS), potScaleInt16=False)
    squares = add("BATCH_MATMUL", [deviations] * 2, Value("int16", each, gain.squares_scale), adjY=True)
    squares = add("CAST", [squares], Value("int32", each))
    divisors = add("ADD", [squares, _integers(gain.poles)], Value("int32", terms))
    fractions = add("DIV", [_integers(gain.numerators), divisors], Value("int32", terms))
    fractions = add("CAST", [fractions], Value("int16", terms, gain.scale))
    gains = add("SUM", [fractions, _integers([2])], Value("int16", each, gain.scale), keepDims=True)
    scaled = add("MUL", [deviations, gains], Value("int16", rows, result.scale))
    narrow = add("QUANTIZE", [scaled], Value("int8", rows, result.scale, result.zero_point))
    add("RESHAPE", [narrow, _integers(result.shape)], result)
    return parts


def whole_of(parts: Sequence[Part], **ends: Any) -> g.Op | None:
    """The operator that has the constants of these parts, which have the names of a norm's or a wide softmax's."""
    by_name = {part.name: part for part in parts}
    if "SOFTMAX" in by_name:
        return g.Softmax(beta=by_name["SOFTMAX"].options.get("beta", 0), wide=True, **ends)
    poles, numerators = by_name["ADD"].inputs[-1], by_name["DIV"].inputs[0]
    squares_scale, scale = by_name["BATCH_MATMUL"].output.scale, by_name["SUM"].output.scale
    if not (isinstance(poles, Value) and isinstance(numerators, Value)):
        return None
    if not (poles.data and numerators.data and squares_scale and scale):
        return None
    gain = g.NormGain(squares_scale, poles.data, numerators.data, scale)
    return g.Norm(centred="MEAN" in by_name, gain=gain, **ends)
