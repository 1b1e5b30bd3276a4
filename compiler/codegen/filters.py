"""A weighted layer's arithmetic, with all that is known ahead of time folded in."""

from dataclasses import dataclass

import numpy as np

from ...core import fixedpoint as fp
from ...core.arrays import Array, Int8, Int64
from ...core.graph import operators as g
from ...core.graph import requantize as rq

MAX_QUICK_SHIFT = 22
"""As PI_QUICK_BITS in pi_rescale.h."""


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
    """The short form of rounding in pi_requantize.h is exact."""

    @property
    def offsets(self) -> Int64:
        """As pi_quick_offset in pi_rescale.h."""
        return (2 * self.zero + 1) << ~self.shifts


def filters_of(graph: g.Graph, op: g.Weighted, rows: Int8) -> Filters:
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    clamp = rq.clamp_range(op.activation, output)
    multipliers, shifts = rq.channel_factors(graph, op)
    bias = op.bias.astype(np.int64)
    reach = 255 * np.abs(rows, dtype=np.int16).sum(axis=1, dtype=np.int64)
    fits = abs(bias) + reach < 2**31 >> np.maximum(shifts, 0)
    # Training leaves dead channels with extreme scales. They get a tame form with the same constant output.
    low, high = (
        np.clip(fp.rescale((bias + sign * reach) * fits, multipliers, shifts) + output.zero_point, *clamp)
        for sign in (-1, 1)
    )
    dead = fits & (low == high)
    rows = rows * ~dead[:, None]
    bias, reach = np.where(dead, 4 * (low - output.zero_point), bias), reach * ~dead
    multipliers, shifts = np.where(dead, 1 << 30, multipliers), np.where(dead, -1, shifts)
    quick = np.all((abs(bias) + reach < 2**30) & (shifts < 0) & (shifts >= -MAX_QUICK_SHIFT))
    return Filters(
        rows,
        folded_bias(bias, rows, source.zero_point),
        multipliers,
        shifts,
        source.zero_point,
        output.zero_point,
        clamp,
        bool(fits.all()),
        bool(quick) and clamp == (-128, 127),
    )


def folded_bias(bias: Array | int, rows: Int8, zero_point: int) -> Int64:
    folded: Int64 = bias - zero_point * rows.sum(axis=1, dtype=np.int64)
    return folded
