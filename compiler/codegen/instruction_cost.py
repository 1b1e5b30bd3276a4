"""Estimated instructions for the parts of the weighted kernels, each for one position.

The numbers of a product in assembly are counted from its code. The others are measured on zig's -O2 code. A fraction
is a loop's own instructions, shared among the rounds that it unrolls. tests/compiler/test_cost.py holds the totals to
the emulator's counts.
"""

from dataclasses import replace

from ...core.arrays import ceil_div
from .steps import InstructionCost
from .window import TILE, Sweep

BLOCK = 32
"""Channels that a kernel works on at once, as PI_BLOCK in pi_base.h."""
WORTHWHILE = 0.9
"""A special kernel's code costs flash, so it must cut a layer's instructions to this share at least."""
SCALAR = InstructionCost(1, 1, 1)
"""An instruction of code that is the same on each path."""
TURN = SCALAR * 330
"""Scheduling a batch of rows, and starting its kernel."""
COPYING = InstructionCost(plain=4, dsp=0.7, helium=0.2)
"""For a byte."""
OVERLAP = InstructionCost(helium=55)
"""Finding the part of a window that lies on the input."""


def tile_product(rows: int, depth: int, merged: bool) -> InstructionCost:
    """pi_product_tile and pi_merged_tile."""
    fours, sixteens = ceil_div(depth, 4), ceil_div(depth, 16)
    pairs, quads = ceil_div(rows, 2), ceil_div(rows, 4)

    four_columns = 24.75 if merged else 26.75
    pair_end = 19 if merged else 11
    widening = 15 * fours + 5
    dsp = pairs * (fours * four_columns + pair_end) + widening

    three_vectors = pairs * (12 * sixteens + 6)
    fourth_vector = quads * (10 * sixteens + 8)

    packed_row = 16.8 * fours + 24  # by two of the vectors, on a Cortex-M3
    packing = 64 * fours
    plain = 2 * rows * packed_row + packing

    calls = InstructionCost(plain=30, dsp=36, helium=38) * ceil_div(rows, BLOCK)
    return (InstructionCost(plain, dsp, helium=three_vectors + fourth_vector) + calls) * (1 / TILE)


def one_product(rows: int, depth: int, merged: bool) -> InstructionCost:
    """pi_product_one and pi_merged_one. The plain path takes two rows at once, and the others four."""
    fours, sixteens = ceil_div(depth, 4), ceil_div(depth, 16)
    pairs, quads = ceil_div(rows, 2), ceil_div(rows, 4)
    four_columns = 17.5 if merged else 21.5
    quad_end = 21 if merged else 17
    sums = InstructionCost(
        plain=pairs * (88 * sixteens + 12),
        dsp=quads * (fours * four_columns + quad_end),
        helium=quads * (10 * sixteens + 8),
    )
    calls = InstructionCost(plain=30, dsp=36, helium=28) * ceil_div(rows, BLOCK)
    return sums + calls


def eight_product(rows: int, depth: int) -> InstructionCost:
    """pi_merged_eight, which the other paths replace by pi_product_one."""
    products = 31 * ceil_div(depth, 4)
    looping = 3 * ceil_div(depth, 16)
    storing = 15
    calls = 40 * ceil_div(rows, BLOCK)
    dsp = ceil_div(rows, 8) * (products + looping + storing) + calls
    return replace(one_product(rows, depth, merged=True), dsp=dsp)


def fused_product(rows: int, depth: int, pool: int, signed: bool) -> InstructionCost:
    """PI_FUSED_PRODUCT, with widening, pooling and rescaling."""
    fours = ceil_div(depth, 4)
    pair_sums = 2 * TILE
    pair_outputs = pair_sums // pool

    products = 24 * fours
    looping = 3 * ceil_div(2 * fours - 1, 8)
    pair_end = 12
    pooling = 3 * (pair_sums - pair_outputs)
    rescaling = (6.5 if signed else 5.5) * pair_outputs
    pair = products + looping + pair_end + pooling + rescaling

    widening = 15 * fours
    call = 30
    return InstructionCost(dsp=(ceil_div(rows, 2) * pair + widening + call) / TILE)


def fused_lanes_product(rows: int, depth: int, rounds: int, pool: int, signed: bool) -> InstructionCost:
    """PI_FUSED_LANES, with pooling and rescaling. The unrolled loop runs `rounds` times."""
    products = 14 * ceil_div(depth, 16)
    looping = 2 * rounds
    rescaling = 28 if signed else 24
    pooling = 2 * (pool - 1)
    call = 10
    pair = products + looping + rescaling + pooling
    return InstructionCost(helium=(ceil_div(rows, 2) * pair + call) / TILE)


def depthwise_product(channels: int, taps: int) -> InstructionCost:
    """pi_filter: for each group of channels, so much for a tap, and so much to start and store the sums."""
    sums = InstructionCost(
        plain=ceil_div(channels, 8) * (31 * taps + 25),
        dsp=ceil_div(channels, 4) * (8.5 * taps + 12),
        helium=ceil_div(channels, 8) * (8 * taps + 2),
    )
    calls = InstructionCost(plain=25, dsp=22, helium=18) * ceil_div(channels, BLOCK)
    return sums + calls


def depthwise_lanes_product(channels: int, lines: float, taps: float, signed: bool) -> InstructionCost:
    """PI_FILTER_LANES_OF, with rescaling, for a window that has so many lines and taps on the input."""
    block_start = 13
    sums = ceil_div(channels, 16) * (16 * taps + 5 * lines + block_start)
    rescaling = ceil_div(channels, 8) * (20 if signed else 16)
    call = 20
    return InstructionCost(helium=sums + rescaling + call)


def requantizing(channels: int, function: str, outputs: int, pool: int) -> InstructionCost:
    """With `function`, which makes `outputs` outputs of a channel in one call, from `pool` sums each."""

    def all_channels(plain: int, dsp: int, helium: int) -> InstructionCost:
        """Helium takes four channels at once."""
        return InstructionCost(channels * plain, channels * dsp, ceil_div(channels, 4) * helium)

    if function == "pi_requantize_any":
        return all_channels(plain=36, dsp=34, helium=34) * (1 / pool)
    if "rectified" in function:
        rescaling = all_channels(plain=11, dsp=6, helium=8)
    else:
        rescaling = all_channels(plain=11, dsp=7, helium=10)
    pooling = all_channels(plain=4, dsp=4, helium=2) * (pool - 1)
    loading_constants = all_channels(plain=11, dsp=8, helium=9)
    calls = InstructionCost(plain=30, dsp=30, helium=35) * ceil_div(channels, BLOCK)
    return (rescaling + pooling + (loading_constants + calls) * (1 / outputs)) * (1 / pool)


def patches(sweep: Sweep, tiled: bool) -> InstructionCost:
    """Finding a patch, and copying it unless it lies in one run. See pi_patch.h."""
    window = sweep.window
    down, across = window.down, window.across
    run_bytes = window.taps * window.channels // window.runs
    inside_share = len(down.inside) * len(across.inside) / (down.count * across.count)
    even_share = _even_share(sweep) if tiled else 0

    finding = SCALAR * 12 + SCALAR * 50 * (1 - even_share)
    patch_copy = _run_copy(run_bytes) * window.runs
    edge_copy = patch_copy + SCALAR * 18 * window.runs + SCALAR * 90
    inner_copies = InstructionCost()
    if window.runs > 1:
        tile_copy = _four_runs_copy(run_bytes) * window.runs + SCALAR * 35
        inner_copies = tile_copy * (even_share / TILE) + patch_copy * (inside_share - even_share)
    return finding + inner_copies + edge_copy * (1 - inside_share)


def patches_in_runs(sweep: Sweep) -> InstructionCost:
    """pi_ready_runs: finding the patches of a fused layer that copies none."""
    window = sweep.window
    pointing = 18 * window.runs
    even_tile = pointing + 45
    if window.padded:
        finding_taps = TILE * (8 * window.taps + 14 * window.down.size + 45)
        uneven_tile = finding_taps + 6 * window.taps + 90
    else:
        uneven_tile = pointing + 230
    even_share = _even_share(sweep)
    return InstructionCost(dsp=(even_share * even_tile + (1 - even_share) * uneven_tile) / TILE)


def _run_copy(run_bytes: int) -> InstructionCost:
    """pi_copy_spilling, which moves 1, 8 or 16 bytes a round."""
    rounds = InstructionCost(4 * run_bytes, 8 * ceil_div(run_bytes, 8), 4 * ceil_div(run_bytes, 16))
    return rounds + SCALAR * 8


def _four_runs_copy(run_bytes: int) -> InstructionCost:
    """pi_copy_four_spilling, for a run of each of a tile's patches."""

    def moves(move_bytes: int) -> int:
        loop_start = 10 if run_bytes > move_bytes else 2
        return 13 * ceil_div(run_bytes, move_bytes) + loop_start

    return InstructionCost(plain=moves(1), dsp=moves(4), helium=moves(16) + 3)


def _even_share(sweep: Sweep) -> float:
    """The share of the positions whose tile lies in one line and needs no padding."""
    down, across = sweep.window.down, sweep.window.across
    if across.count == 1:
        along, beside, tile_length = down, across, TILE
    else:
        along, beside, tile_length = across, down, TILE // sweep.pool[0]
    tiles = max(along.inside.stop // tile_length - ceil_div(along.inside.start, tile_length), 0)
    return tiles * tile_length / along.count * len(beside.inside) / beside.count
