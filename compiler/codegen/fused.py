"""A tiled convolution's step on the DSP path. See pi_fused.h."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ..arena import aligned
from . import instruction_cost
from .filters import Filters
from .packing import MatrixWeights, can_merge
from .steps import ConstantArray, Fields, KernelPath, Step
from .window import TILE, Sweep

CONSTANT_WORDS = 4
"""After the weights, for each row."""
UNROLLED_ROUNDS = 8
"""Of two columns each, in PI_TILE_SUMS of pi_matmul_dsp.h."""


@dataclass(frozen=True, eq=False)
class FusedWeights(ConstantArray):
    """`values` is an even number of rows, and `constants` has four words for each."""

    constants: Array

    def on(self, path: KernelPath) -> Array:
        pairs = MatrixWeights(self.values, merged=True).on(path).reshape(len(self.values) // 2, -1)
        return np.hstack([pairs, self.constants.astype("<i4").reshape(len(pairs), -1)])

    def size_bytes(self, path: KernelPath) -> int:
        rows, columns = self.values.shape
        return int(rows) * (aligned(int(columns), 4) + 4 * CONSTANT_WORDS)


def in_pairs(channels: int) -> tuple[Array, Array]:
    """The channel of each row, and for a pair's second row the distance to the next pair's output.

    With odd channels the first comes twice. After the last pair the distance is 0.
    """
    order = np.r_[[0] * (channels % 2), np.arange(channels)].astype(int)
    distances = np.full(len(order), 2)
    distances[1] = 2 - channels % 2
    distances[-1] = 0
    return order, distances


def with_fused(step: Step, sweep: Sweep, filters: Filters) -> Step:
    """The step with its twin for the DSP path, if its arithmetic allows one."""
    channels, depth = filters.weights.shape
    order, distances = in_pairs(channels)
    rows = filters.weights[order]
    if not filters.quick or channels == 1 or not can_merge(rows):
        return step
    distance_and_bits = distances << 8 | filters.bits[order]
    constants = np.column_stack(
        [2 * filters.bias[order], filters.multipliers[order], distance_and_bits, filters.offsets[order]]
    )

    window = sweep.window
    sweep_fields = sweep.fields(filters.input_zero, tiled=True)
    if window.runs > 1 and window.channels % 4 == 0:
        ready = "pi_ready_runs"
        sweep_fields = {**sweep_fields, "copy_tile": 0, "copy_edge": 0}
        # A fill may spill one word past the padding, onto pointers that are written after it.
        readying_bytes = window.channels + 4 * TILE * window.taps
        readying_cost = instruction_cost.patches_in_runs(sweep)
    else:
        ready = "pi_ready_patches"
        readying_bytes = TILE * window.patch_bytes
        readying_cost = instruction_cost.patches(sweep, tiled=True)

    pool = math.prod(sweep.pool)
    tile_bytes = 2 * TILE * aligned(depth, 4)
    spare_bytes = aligned(TILE // pool * channels)
    later_rounds = aligned(depth, 4) // 2 - 1  # the first round starts the sums, outside the loop
    fields: Fields = {
        "weights": FusedWeights(rows, constants),
        "tile_bytes": tile_bytes,
        "skipped": -later_rounds % UNROLLED_ROUNDS,
        "pitch": channels,
        "pool_bits": pool // 2,
        "spare_bytes": spare_bytes,
        "ready": ready,
        "product": f"pi_fused_{filters.rounding}_{pool}",
        "sweep": sweep_fields,
    }
    product_cost = instruction_cost.fused_product(channels, depth, pool, filters.signed)
    twin = step.twin("fused", fields, (product_cost + readying_cost) * sweep.positions)
    scratch_bytes = max(step.scratch_bytes, spare_bytes + tile_bytes + readying_bytes)
    return replace(step, dsp=twin, scratch_bytes=scratch_bytes)
