"""Steps for the operators that have weights."""

import math
from dataclasses import replace

import numpy as np

from ...core import fixedpoint as fp
from ...core.arrays import Array, Int8, Int64, ceil_div
from ...core.graph import operators as g
from ...core.graph import requantize as rq
from ..arena import aligned
from . import instruction_cost
from .filters import MAX_QUICK_SUM, Filters, folded_bias
from .fused import with_fused
from .lanes import with_depthwise_lanes, with_fused_lanes
from .packing import DepthwiseWeights, MatrixWeights, can_merge
from .planar import Planar
from .sliding import with_sliding
from .steps import ConstantArray, Fields, InstructionCost, Read, Step, factor_fields
from .window import TILE, Sweep

SUMS_BYTES = 4 * instruction_cost.BLOCK
"""The sums of one position for a block of channels."""
EIGHTS_WORTH = 1000
"""The instructions that pi_merged_eight must save a layer to be worth its flash."""
LSTM_UNIT = InstructionCost(plain=310, dsp=240, helium=190)
"""As measured for the gates and the cell of one unit in one step, without their products."""


def _matrix(rows: Int8, tiled: bool, vectors: int = 1) -> tuple[Fields, InstructionCost]:
    """The structure, and the cost for one of the `vectors` that a decision brings."""
    count, depth = rows.shape
    merged = can_merge(rows)
    if tiled:
        product = "pi_merged_tile" if merged else "pi_product_tile"
        cost = instruction_cost.tile_product(count, depth, merged)
    else:
        product = "pi_merged_one" if merged else "pi_product_one"
        cost = instruction_cost.one_product(count, depth, merged)
    eights = instruction_cost.eight_product(count, depth)
    by_eight = merged and not tiled and (cost.dsp - eights.dsp) * vectors > EIGHTS_WORTH
    if by_eight:
        product, cost = "pi_merged_eight", eights
    return {"weights": MatrixWeights(rows, merged, by_eight), "depth": depth, "product": product}, cost


def _scaling(
    filters: Filters, outputs: int, pool: int = 1, passes: int = 1
) -> tuple[Fields, InstructionCost]:
    """The structure for `outputs` outputs of a channel at once, and the cost for one position."""
    channels = len(filters.bias)
    low, high = filters.clamp
    if not filters.quick:
        requantize = "pi_requantize_any"
    elif passes > 1:
        requantize = "pi_requantize_spread"
    elif outputs * pool == 1:
        requantize = "pi_requantize_one"
    else:
        requantize = f"pi_requantize_{filters.rounding}_{pool}"
    spare = (0, -(channels // passes) % 4)  # Helium reads the tables four channels at a time
    constants = np.stack([np.pad(filters.bias, spare), np.pad(filters.multipliers, spare)], axis=1)
    fields: Fields = {
        "constants": ConstantArray(constants.astype(np.int32)),
        "bits": ConstantArray(np.pad(filters.bits, spare).astype(np.int8)),
        "zero": filters.zero,
        "low": low,
        "high": high,
        "pool": pool,
        "step": passes,
        "pitch": channels,
        "requantize": requantize,
    }
    return fields, instruction_cost.requantizing(channels // passes, requantize, outputs, pool) * passes


def worth_tiling(positions: int) -> bool:
    """A tile costs about as much as three positions on their own."""
    return positions >= 3 * ceil_div(positions, TILE)


def tile_scratch_bytes(sweep: Sweep) -> int:
    """Each position's sums, its patch widened to int16, and the patch's copy."""
    window = sweep.window
    return TILE * (SUMS_BYTES + 2 * aligned(window.taps * window.channels, 4) + window.patch_bytes)


def conv_step(source: int, sweep: Sweep, filters: Filters, tiled: bool) -> Step:
    """A convolution or a dense layer. Only a tiled one can pool."""
    channels = len(filters.bias)
    pool = math.prod(sweep.pool)
    matrix, product = _matrix(filters.weights, tiled, sweep.rows * sweep.positions)
    scaling, requantizing = _scaling(filters, TILE // pool if tiled else 1, pool)
    may_be_planar = sweep.window.channels == 1 and pool == 1
    step = Step(
        kernel="conv" if tiled else "dense",
        rows=sweep.rows,
        row_bytes=sweep.columns * channels,
        reads=(sweep.window.read(source, sweep.pool[0]),),
        fields={"sweep": sweep.fields(filters.input_zero, tiled), "matrix": matrix, "scaling": scaling},
        cost=(product + requantizing + instruction_cost.patches(sweep, tiled)) * sweep.positions,
        scratch_bytes=tile_scratch_bytes(sweep) if tiled else SUMS_BYTES + sweep.window.patch_bytes,
        grain=sweep.grain if tiled else 1,
        improve=Planar(sweep.window, filters).improve if may_be_planar else None,
    )
    if not tiled:
        return step
    return with_fused_lanes(with_fused(step, sweep, filters), sweep, filters)


def depthwise_step(source: int, sweep: Sweep, filters: Filters) -> Step:
    """One pass over the input's channels for each step of the depth multiplier."""
    window = sweep.window
    channels, taps = filters.weights.shape
    passes = channels // window.channels
    spacing = window.channels
    if window.across.size == 1 and not window.padded:  # the taps are evenly spaced, and need no copy
        spacing = window.down.dilation * window.row_bytes
        window = replace(window, spaced=True)
        sweep = Sweep(window)
    order = np.arange(channels).reshape(-1, passes).T
    by_pass = replace(
        filters,
        bias=filters.bias[order.ravel()],
        multipliers=filters.multipliers[order.ravel()],
        shifts=filters.shifts[order.ravel()],
    )
    scaling, requantizing = _scaling(by_pass, TILE, passes=passes)
    product = instruction_cost.depthwise_product(window.channels, taps) * passes

    def improve(step: Step, batch: int) -> Step:
        choices = Planar(window, filters).improve(step, batch), with_sliding(step, batch, window, filters)
        return min(choices, key=lambda choice: choice.on("dsp").cost.dsp)

    step = Step(
        kernel="depthwise",
        rows=sweep.rows,
        row_bytes=sweep.columns * channels,
        reads=(window.read(source),),
        fields={
            "sweep": sweep.fields(filters.input_zero, tiled=True),
            "weights": DepthwiseWeights(filters.weights[order]),
            "taps": taps,
            "spacing": spacing,
            "scaling": scaling,
        },
        cost=(product + requantizing + instruction_cost.patches(sweep, tiled=True)) * sweep.positions,
        scratch_bytes=TILE * (SUMS_BYTES + window.patch_bytes),
        grain=sweep.grain,
        improve=improve,
    )
    return with_depthwise_lanes(step, window, filters)


def lstm_step(graph: g.Graph, op: g.Lstm, source: int) -> Step:
    """The four gates of a unit are neighbouring rows, so that a block of sums finishes whole units."""
    series, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    _, steps, units = output.shape
    direct_rows = op.input_weights.swapaxes(0, 1).reshape(4 * units, -1)
    recurrent_rows = op.recurrent_weights.swapaxes(0, 1).reshape(4 * units, -1)
    direct_bias = folded_bias(op.bias.T.ravel(), direct_rows, series.zero_point)
    recurrent_bias = folded_bias(0, recurrent_rows, output.zero_point)
    direct, direct_cost = _matrix(direct_rows, tiled=False, vectors=steps)
    recurrent, recurrent_cost = _matrix(recurrent_rows, tiled=False, vectors=steps)

    gate_factors = np.array(rq.gate_factors(graph, op), np.int32).reshape(8, 2).T
    shifts = gate_factors[1]
    largest = np.r_[
        _largest_gate_sums(direct_rows, direct_bias), _largest_gate_sums(recurrent_rows, recurrent_bias)
    ]
    quick = np.all((largest < MAX_QUICK_SUM >> np.maximum(shifts, 0)) & (abs(shifts) < 30))
    bias = np.hstack([direct_bias.reshape(units, 4), recurrent_bias.reshape(units, 4)])
    cell_low, cell_high = rq.cell_range(op)
    return Step(
        kernel="lstm",
        rows=1,
        row_bytes=output.size,
        reads=(Read(source, 0, series.size),),
        fields={
            "direct": direct,
            "recurrent": recurrent,
            "bias": ConstantArray(bias.astype(np.int32)),
            "gate_factors": ConstantArray(gate_factors),
            "logistic": _logistic_table(),
            "shown": factor_fields(rq.cell_factors(graph, op)[2]),
            "steps": steps,
            "cell_shift": op.cell_power + 12,  # tanh takes the cell in Q12
            "cell_low": cell_low,
            "cell_high": cell_high,
            "zero": output.zero_point,
            "quick": int(quick),
        },
        cost=(direct_cost + recurrent_cost + LSTM_UNIT * units) * steps,
        scratch_bytes=2 * SUMS_BYTES + 5 * units,  # a unit has an int32 cell and an int8 hidden state
    )


def _largest_gate_sums(rows: Int8, bias: Int64) -> Array:
    """For each of the four gates, of any unit and any input."""
    largest = abs(bias) + 128 * np.abs(rows, dtype=np.int64).sum(axis=1)
    return np.asarray(largest.reshape(-1, 4).max(axis=0))


def _logistic_table() -> ConstantArray:
    """The logistic function less a half, to both sides of zero."""
    upper = np.pad(fp.LOGISTIC_Q16, (0, 1), "edge") - 0x8000
    return ConstantArray(np.r_[-upper[:0:-1], upper].astype(np.int16))
