"""Steps for the operators that have weights."""

import math
from dataclasses import replace

import numpy as np

from ...core import fixedpoint as fp
from ...core.arrays import Int8
from ...core.graph import operators as g
from ...core.graph import requantize as rq
from ..arena import aligned
from . import instruction_cost
from .filters import Filters, folded_bias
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


def _matrix(rows: Int8, tiled: bool, vectors: int = 1) -> tuple[Fields, InstructionCost]:
    """The structure, and the cost for one of the `vectors` that a decision brings."""
    (count, depth), merged = rows.shape, can_merge(rows)
    product = f"pi_{'merged' if merged else 'product'}_{'tile' if tiled else 'one'}"
    cost = (instruction_cost.tile_product if tiled else instruction_cost.one_product)(count, depth, merged)
    eights = instruction_cost.eight_product(count, depth)
    by_eight = merged and not tiled and (cost.dsp - eights.dsp) * vectors > EIGHTS_WORTH
    if by_eight:
        product, cost = "pi_merged_eight", eights
    return {"weights": MatrixWeights(rows, merged, by_eight), "depth": depth, "product": product}, cost


def _scaling(
    filters: Filters, outputs: int, pool: int = 1, passes: int = 1
) -> tuple[Fields, InstructionCost]:
    """The structure for `outputs` outputs of a channel at once, and the cost for one position."""
    channels, (low, high) = len(filters.bias), filters.clamp
    if not filters.quick:
        requantize = "pi_requantize_any"
    elif passes > 1:
        requantize = "pi_requantize_spread"
    elif outputs * pool == 1:
        requantize = "pi_requantize_one"
    else:
        requantize = f"pi_requantize_{'rectified' if filters.zero == -128 else 'signed'}_{pool}"
    spare = 0, -(channels // passes) % 4
    constants = np.stack([np.pad(filters.bias, spare), np.pad(filters.multipliers, spare)], axis=1)
    fields: Fields = {
        "constants": ConstantArray(constants.astype(np.int32)),
        "bits": ConstantArray(np.pad(~filters.shifts, spare).astype(np.int8)),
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
    return positions >= 3 * instruction_cost.ceil_div(positions, TILE)


def tile_scratch_bytes(sweep: Sweep) -> int:
    """Each position's sums, its patch widened to int16, and the patch's copy."""
    window = sweep.window
    return TILE * (SUMS_BYTES + 2 * aligned(window.taps * window.channels, 4) + window.patch_bytes)


def conv_step(source: int, sweep: Sweep, filters: Filters, tiled: bool) -> Step:
    """A convolution or a dense layer. Only a tiled one can pool."""
    channels, pool = len(filters.bias), math.prod(sweep.pool)
    matrix, product = _matrix(filters.weights, tiled, sweep.rows * sweep.positions)
    scaling, requantizing = _scaling(filters, TILE // pool if tiled else 1, pool)
    step = Step(
        "conv" if tiled else "dense",
        sweep.rows,
        sweep.columns * channels,
        (sweep.window.read(source, sweep.pool[0]),),
        {"sweep": sweep.fields(filters.input_zero, tiled), "matrix": matrix, "scaling": scaling},
        (product + requantizing + instruction_cost.patches(sweep, tiled)) * sweep.positions,
        tile_scratch_bytes(sweep) if tiled else SUMS_BYTES + sweep.window.patch_bytes,
        sweep.grain if tiled else 1,
        improve=Planar(sweep.window, filters).improve if sweep.window.channels == pool == 1 else None,
    )
    return with_fused_lanes(with_fused(step, sweep, filters), sweep, filters) if tiled else step


def depthwise_step(source: int, sweep: Sweep, filters: Filters) -> Step:
    """One pass over the input's channels for each step of the depth multiplier."""
    window, (channels, taps) = sweep.window, filters.weights.shape
    passes, spacing = channels // window.channels, window.channels
    if window.across.size == 1 and not window.padded:
        window, spacing = replace(window, spaced=True), window.down.dilation * window.row_bytes
        sweep = Sweep(window)
    order = np.arange(channels).reshape(-1, passes).T
    by_pass = {name: getattr(filters, name)[order.ravel()] for name in ("bias", "multipliers", "shifts")}
    scaling, requantizing = _scaling(replace(filters, **by_pass), TILE, passes=passes)
    product = instruction_cost.depthwise_product(window.channels, taps) * passes

    def improve(step: Step, batch: int) -> Step:
        choices = Planar(window, filters).improve(step, batch), with_sliding(step, batch, window, filters)
        return min(choices, key=lambda choice: choice.on("dsp").cost.dsp)

    step = Step(
        "depthwise",
        sweep.rows,
        sweep.columns * channels,
        (window.read(source),),
        {
            "sweep": sweep.fields(filters.input_zero, tiled=True),
            "weights": DepthwiseWeights(filters.weights[order]),
            "taps": taps,
            "spacing": spacing,
            "scaling": scaling,
        },
        (product + requantizing + instruction_cost.patches(sweep, tiled=True)) * sweep.positions,
        TILE * (SUMS_BYTES + window.patch_bytes),
        sweep.grain,
        improve=improve,
    )
    return with_depthwise_lanes(step, window, filters)


def lstm_step(graph: g.Graph, op: g.Lstm, source: int) -> Step:
    """The four gates of a unit are neighbouring rows, so that a block of sums finishes whole units."""
    series, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    _, steps, units = output.shape
    rows = [w.swapaxes(0, 1).reshape(4 * units, -1) for w in (op.input_weights, op.recurrent_weights)]
    biases = (
        folded_bias(op.bias.T.ravel(), rows[0], series.zero_point),
        folded_bias(0, rows[1], output.zero_point),
    )
    (direct, first), (recurrent, second) = (_matrix(each, tiled=False, vectors=steps) for each in rows)
    low, high = rq.cell_range(op)
    upper = np.pad(fp.LOGISTIC_Q16, (0, 1), "edge") - 0x8000
    factors = np.array(rq.gate_factors(graph, op), np.int32).reshape(8, 2).T
    reach = [
        abs(bias) + 128 * np.abs(each, dtype=np.int64).sum(axis=1)
        for bias, each in zip(biases, rows, strict=True)
    ]
    largest = np.concatenate([each.reshape(units, 4).max(axis=0) for each in reach])
    quick = np.all((largest < 2**30 >> np.maximum(factors[1], 0)) & (abs(factors[1]) < 30))
    return Step(
        "lstm",
        1,
        output.size,
        (Read(source, 0, series.size),),
        {
            "direct": direct,
            "recurrent": recurrent,
            "bias": ConstantArray(np.hstack([bias.reshape(units, 4) for bias in biases]).astype(np.int32)),
            "gate_factors": ConstantArray(factors),
            "logistic": ConstantArray(np.r_[-upper[:0:-1], upper].astype(np.int16)),
            "shown": factor_fields(rq.cell_factors(graph, op)[2]),
            "steps": steps,
            "cell_shift": op.cell_power + 12,
            "cell_low": low,
            "cell_high": high,
            "zero": output.zero_point,
            "quick": int(quick),
        },
        (first + second + InstructionCost(310, 240, 190) * units) * steps,
        2 * SUMS_BYTES + 5 * units,
    )
