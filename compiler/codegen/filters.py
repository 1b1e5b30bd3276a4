"""A weighted layer's arithmetic, with all that is known ahead of time folded in."""

from dataclasses import dataclass

import numpy as np

from ...core import fixedpoint as fp
from ...core.arrays import Array, Int8, Int64
from ...core.graph import operators as g
from ...core.graph import requantize as rq

MAX_QUICK_SHIFT = 22
"""As PI_QUICK_BITS in pi_rescale.h."""
MAX_QUICK_SUM = 2**30
"""pi_quick doubles a sum, which must then still fit int32."""


@dataclass(frozen=True, eq=False)
class Filters:
    """A row of weights for each output channel, with the input's zero point folded into the bias."""

    weights: Int8
    bias: Int64
    multipliers: Int64
    shifts: Int64
    input_zero: int
    zero: int
    clamp: tuple[int, int]
    monotone: bool
    """No sum overflows, so the largest of several sums gives the largest output."""
    quick: bool
    """The short form of rounding in pi_rescale.h, pi_quick, is exact."""

    @property
    def signed(self) -> bool:
        """Whether a negative sum can show in the output. Under a rectifier, its rounding needs no care."""
        return self.zero != -128

    @property
    def rounding(self) -> str:
        """As in the names of the kernels' functions."""
        return "signed" if self.signed else "rectified"

    @property
    def bits(self) -> Int64:
        """The shifts as pi_quick in pi_rescale.h takes them."""
        return ~self.shifts

    @property
    def offsets(self) -> Int64:
        """As pi_quick_offset in pi_rescale.h."""
        return (2 * self.zero + 1) << self.bits


def filters_of(graph: g.Graph, op: g.Weighted, rows: Int8) -> Filters:
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    clamp = rq.clamp_range(op.activation, output)
    multipliers, shifts = rq.channel_factors(graph, op)
    bias = op.bias.astype(np.int64)
    reach = 255 * np.abs(rows, dtype=np.int16).sum(
        axis=1, dtype=np.int64
    )  # of a sum, to each side of the bias
    fits = abs(bias) + reach < 2**31 >> np.maximum(shifts, 0)

    def output_for(sums: Int64) -> Array:
        return np.clip(fp.rescale(np.where(fits, sums, 0), multipliers, shifts) + output.zero_point, *clamp)

    # Training leaves dead channels with extreme scales. They get a tame form with the same constant output: no
    # weights, a factor of a quarter, and four times that output as their bias.
    lowest = output_for(bias - reach)
    dead = fits & (lowest == output_for(bias + reach))
    rows = rows * ~dead[:, None]
    reach = np.where(dead, 0, reach)
    bias = np.where(dead, 4 * (lowest - output.zero_point), bias)
    multipliers = np.where(dead, 1 << 30, multipliers)
    shifts = np.where(dead, -1, shifts)

    quick = np.all((abs(bias) + reach < MAX_QUICK_SUM) & (shifts < 0) & (shifts >= -MAX_QUICK_SHIFT))
    return Filters(
        weights=rows,
        bias=folded_bias(bias, rows, source.zero_point),
        multipliers=multipliers,
        shifts=shifts,
        input_zero=source.zero_point,
        zero=output.zero_point,
        clamp=clamp,
        monotone=bool(fits.all()),
        quick=bool(quick) and clamp == (-128, 127),
    )


def folded_bias(bias: Array | int, rows: Int8, zero_point: int) -> Int64:
    folded: Int64 = bias - zero_point * rows.sum(axis=1, dtype=np.int64)
    return folded
