"""The steps that only Helium has. See pi_fused_lanes.h and pi_depthwise_lanes.h."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, ceil_div
from ..arena import aligned
from . import instruction_cost
from .filters import Filters
from .fused import in_pairs
from .instruction_cost import WORTHWHILE
from .packing import padded
from .steps import ConstantArray, Fields, InstructionCost, KernelPath, Step
from .window import TILE, Axis, Sweep, Window

LANES = 16
"""The int8 values of a vector."""
UNROLLED_GROUPS = 8
"""Of `LANES` columns each, in a round of PI_FUSED_LANES."""
MAX_PLACE = 0xFFFF
"""A scattering store has offsets of 16 bits."""
SUM_ORDER = np.arange(LANES).reshape(2, 4, 2).swapaxes(1, 2).ravel()
"""The channels of a block, as their sums lie in four vectors."""


@dataclass(frozen=True, eq=False)
class _PairWeights(ConstantArray):
    """`values` is an even number of rows, and `constants` has some words for each."""

    constants: Array

    def on(self, path: KernelPath) -> Array:
        pairs = len(self.values) // 2
        groups = padded(self.values, 1, LANES).reshape(pairs, 2, -1, LANES).swapaxes(1, 2)
        words = np.ascontiguousarray(groups).reshape(pairs, -1).view("<i4")
        return np.hstack([words, self.constants.astype("<i4").reshape(pairs, -1)])

    def size_bytes(self, path: KernelPath) -> int:
        rows, columns = self.values.shape
        return int(rows) * aligned(int(columns), LANES) + 4 * self.constants.size


def with_fused_lanes(step: Step, sweep: Sweep, filters: Filters) -> Step:
    """A tiled convolution's step with its twin for Helium, if its arithmetic allows one."""
    channels, depth = filters.weights.shape
    pool = math.prod(sweep.pool)
    if not filters.quick or pool > 2 or not 1 < channels < MAX_PLACE // TILE:
        return step
    order, distances = in_pairs(channels)
    distance_and_shift = (distances << 8) | (filters.shifts[order] & 0xFF)
    constants = np.stack([filters.bias[order], filters.multipliers[order], distance_and_shift], axis=1)
    places = np.arange(TILE)[:, None] // pool * channels + np.arange(2)
    later_groups = ceil_div(depth, LANES) - 1  # the first group starts the sums, outside the loop
    rounds = max(ceil_div(later_groups, UNROLLED_GROUPS), 1)
    fields: Fields = {
        "weights": _PairWeights(filters.weights[order], constants),
        "places": ConstantArray(places.astype(np.uint16)),
        "rounds": rounds,
        "skipped": rounds * UNROLLED_GROUPS - later_groups,
        "zero": filters.zero,
        "tile_outputs": TILE // pool * channels,
        "product": f"pi_fused_lanes_{filters.rounding}_{pool}",
        "sweep": sweep.fields(filters.input_zero, tiled=True),
    }
    product = instruction_cost.fused_lanes_product(channels, depth, rounds, pool, filters.signed)
    cost = (product + instruction_cost.patches(sweep, tiled=True)) * sweep.positions
    return replace(step, helium=step.twin("fused_lanes", fields, cost))


def with_depthwise_lanes(step: Step, window: Window, filters: Filters) -> Step:
    """A depthwise step with its twin for Helium, if that is possible and clearly faster."""
    if not filters.quick or len(filters.bias) != window.channels:
        return step
    cost = _depthwise_cost(window, filters.signed)
    if cost.helium > WORTHWHILE * step.cost.helium:
        return step
    blocks = _depthwise_blocks(filters, window.taps)
    fields: Fields = {
        "window": window.fields(),
        "weights": ConstantArray(blocks),
        "input_zero": filters.input_zero,
        "zero": filters.zero,
        "block_bytes": blocks[0].nbytes,
        "filter": f"pi_filter_lanes_{filters.rounding}",
    }
    return replace(step, helium=step.twin("depthwise_lanes", fields, cost))


def _depthwise_blocks(filters: Filters, taps: int) -> Array:
    """A row of words for each `LANES` channels: their constants, and then their weights."""

    def in_sum_order(values: Array, dtype: str) -> Array:
        ordered = padded(values, LANES).reshape(-1, LANES)[:, SUM_ORDER]
        return np.ascontiguousarray(ordered, dtype).view("<i4")

    # The kernel centres its inputs, so their zero point leaves the bias again.
    bias = filters.bias + filters.input_zero * filters.weights.sum(axis=1, dtype=np.int64)
    by_tap = padded(filters.weights, LANES, 1).reshape(-1, LANES, taps).swapaxes(1, 2)
    parts = [
        in_sum_order(bias, "<i4"),
        in_sum_order(filters.multipliers, "<i4"),
        in_sum_order(filters.shifts, "i1"),
        np.ascontiguousarray(by_tap).reshape(len(by_tap), -1).view("<i4"),
    ]
    return np.hstack(parts)


def _taps_on_input(axis: Axis) -> float:
    """Of a window, on average."""
    firsts = np.arange(axis.size) * axis.dilation - axis.before
    lowest = np.clip(np.ceil(-firsts / axis.stride), 0, axis.count)
    ends = np.clip(np.ceil((axis.length - firsts) / axis.stride), 0, axis.count)
    return float((ends - lowest).sum() / axis.count)


def _depthwise_cost(window: Window, signed: bool) -> InstructionCost:
    """For a row."""
    down, across = _taps_on_input(window.down), _taps_on_input(window.across)
    lines = down if window.across.size > 1 else 1
    columns = window.across.count
    window_cost = instruction_cost.depthwise_lanes_product(window.channels, lines, down * across, signed)
    # Each window at an edge needs an overlap, and all the others share one. The row's lines take half as much work.
    overlaps = min(columns - len(window.across.inside) + 1, columns) + 0.5
    return window_cost * columns + instruction_cost.OVERLAP * overlaps
