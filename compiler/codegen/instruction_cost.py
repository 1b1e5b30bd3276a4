"""Estimated instructions for the parts of the weighted kernels, each for one position.

The products' terms are counted from their assembly. The others are measured on zig's -O2 code.
"""

from dataclasses import replace

from .steps import InstructionCost
from .window import TILE, Sweep

BLOCK = 32
"""Channels that a kernel works on at once, as PI_BLOCK in pi_base.h."""
SCALAR = InstructionCost(1, 1, 1)
"""An instruction of code that is the same on each path."""
TURN = SCALAR * 330
"""Scheduling a batch of rows, and starting its kernel."""
COPYING = InstructionCost(4, 0.7, 0.2)
"""For a byte."""
OVERLAP = InstructionCost(helium=55)
"""Finding the part of a window that lies on the input."""


def ceil_div(count: int, size: int) -> int:
    """How many of `size` it takes to hold `count`."""
    return -(-count // size)


def tile_product(rows: int, depth: int, merged: bool) -> InstructionCost:
    fours, pairs = ceil_div(depth, 4), ceil_div(rows, 2)
    dsp = pairs * (fours * (24.75 if merged else 26.75) + (19 if merged else 11)) + 15 * fours + 5
    helium = pairs * (12 * ceil_div(depth, 16) + 6) + ceil_div(rows, 4) * (10 * ceil_div(depth, 16) + 8)
    fast = InstructionCost(0, dsp, helium) + InstructionCost(0, 36, 38) * ceil_div(rows, BLOCK)
    return fast * (1 / TILE) + InstructionCost(plain=one_product(rows, depth, merged).plain)


def one_product(rows: int, depth: int, merged: bool) -> InstructionCost:
    sixteens, quads = ceil_div(depth, 16), ceil_div(rows, 4)
    dsp = ceil_div(depth, 4) * (17.5 if merged else 21.5) + (21 if merged else 17)
    each = InstructionCost(ceil_div(rows, 2) * (88 * sixteens + 12), quads * dsp, quads * (10 * sixteens + 8))
    return each + InstructionCost(30, 36, 28) * ceil_div(rows, BLOCK)


def eight_product(rows: int, depth: int) -> InstructionCost:
    dsp = ceil_div(rows, 8) * (31 * ceil_div(depth, 4) + 3 * ceil_div(depth, 16) + 15) + 40 * ceil_div(
        rows, BLOCK
    )
    return replace(one_product(rows, depth, merged=True), dsp=dsp)


def fused_product(rows: int, depth: int, pool: int, signed: bool) -> InstructionCost:
    """With widening, pooling and rescaling."""
    fours, outputs = ceil_div(depth, 4), 2 * TILE // pool
    pair = (
        24 * fours + 3 * ceil_div(2 * fours - 1, 8) + 12 + 3 * (2 * TILE - outputs) + (5.5 + signed) * outputs
    )
    return InstructionCost(dsp=(ceil_div(rows, 2) * pair + 15 * fours + 30) / TILE)


def fused_lanes_product(rows: int, depth: int, rounds: int, pool: int, signed: bool) -> InstructionCost:
    """With pooling and rescaling. The unrolled loop runs `rounds` times."""
    pair = 14 * ceil_div(depth, 16) + 2 * rounds + 24 + 4 * signed + 2 * (pool - 1)
    return InstructionCost(helium=(ceil_div(rows, 2) * pair + 10) / TILE)


def depthwise_lanes_product(channels: int, lines: float, taps: float, signed: bool) -> InstructionCost:
    """With rescaling, for a window that has so many lines and taps on the input."""
    sums = ceil_div(channels, 16) * (16 * taps + 5 * lines + 13)
    return InstructionCost(helium=sums + ceil_div(channels, 8) * (16 + 4 * signed) + 20)


def patches_in_runs(sweep: Sweep) -> InstructionCost:
    """Finding the patches of a fused layer that copies none."""
    window, even = sweep.window, _even_share(sweep)
    edge = TILE * (8 * window.taps + 14 * window.down.size + 45) + 6 * window.taps + 90
    uneven = edge if window.padded else 18 * window.runs + 230
    return InstructionCost(dsp=(even * (18 * window.runs + 45) + (1 - even) * uneven) / TILE)


def depthwise_product(channels: int, taps: int) -> InstructionCost:
    each = InstructionCost(
        ceil_div(channels, 8) * (31 * taps + 25),
        ceil_div(channels, 4) * (8.5 * taps + 12),
        ceil_div(channels, 8) * (8 * taps + 2),
    )
    return each + InstructionCost(25, 22, 18) * ceil_div(channels, BLOCK)


def requantizing(channels: int, function: str, outputs: int, pool: int) -> InstructionCost:
    """With `function`, which makes `outputs` outputs of a channel in one call, from `pool` sums each."""
    fours, signed = ceil_div(channels, 4), "rectified" not in function
    if function == "pi_requantize_any":
        return InstructionCost(channels * 36, channels * 34, fours * 34) * (1 / pool)
    output = InstructionCost(channels * 11, channels * (6 + signed), fours * (8 + 2 * signed))
    pooling = InstructionCost(channels * 4, channels * 4, fours * 2) * (pool - 1)
    once = InstructionCost(channels * 11, channels * 8, fours * 9) + InstructionCost(30, 30, 35) * ceil_div(
        channels, BLOCK
    )
    return (output + pooling + once * (1 / outputs)) * (1 / pool)


def patches(sweep: Sweep, tiled: bool) -> InstructionCost:
    window = sweep.window
    down, across, runs = window.down, window.across, window.runs
    run = window.taps * window.channels // runs
    inside = len(down.inside) * len(across.inside) / (down.count * across.count)
    even = _even_share(sweep) if tiled else 0
    together = InstructionCost(_moves(run, 1), _moves(run, 4), _moves(run, 16) + 3) * runs + InstructionCost(
        35, 35, 35
    )
    alone = InstructionCost(4 * run + 8, 8 * ceil_div(run, 8) + 8, 4 * ceil_div(run, 16) + 8) * runs
    copies = (together * (even / TILE) + alone * (inside - even)) * (runs > 1)
    finding = SCALAR * 12 + SCALAR * 50 * (1 - even)
    return finding + copies + (alone + SCALAR * 18 * runs + SCALAR * 90) * (1 - inside)


def _moves(run: int, width: int) -> float:
    """For a run of each of a tile's patches, `width` bytes at a time."""
    return 13 * ceil_div(run, width) + (10 if run > width else 2)


def _even_share(sweep: Sweep) -> float:
    down, across = sweep.window.down, sweep.window.across
    line, other, width = (down, across, TILE) if across.count == 1 else (across, down, TILE // sweep.pool[0])
    tiles = max(line.inside.stop // width - ceil_div(line.inside.start, width), 0)
    return tiles * width / line.count * len(other.inside) / other.count
