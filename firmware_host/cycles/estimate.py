"""Cycles for a decision, from one that runs under the timing model of a Cortex-M4 and the board's flash."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from unicorn.unicorn_py3.unicorn import UcError

from ...boards.board import Board
from ...compiler.codegen.network import Network
from ...core.frontend.front_end import FrontEnd
from .timed_core import ARGUMENTS, LimitReached, TimedCore

MAX_INSTRUCTIONS = 100_000_000
"""A larger model is timed on this much of its work, which takes a few seconds."""
PUSH_BYTES = 1024
"""As much as the firmware gives the library at once."""
NOISE_COUNTS = 300
"""The standard deviation of the noise that stands for EEG."""
LOWEST_ERROR, HIGHEST_ERROR = -0.07, 0.02
"""Of an estimate, as a share of the measured cycles. docs/results.md has the calibration."""


@dataclass(frozen=True)
class CycleEstimate:
    """`method` says how it was made. `shares` divides the cycles among the tensors that a network makes."""

    cycles_per_instruction: float
    method: str
    shares: Mapping[int, float] = field(default_factory=dict)

    def cycles(self, instructions: float) -> int:
        """The estimate for work of this many counted instructions."""
        return round(instructions * self.cycles_per_instruction)


def time_pipeline(elf: Path, board: Board, front: FrontEnd) -> CycleEstimate | None:
    """Time a whole library on noise: its work hardly depends on the signal.

    There is no estimate unless the core is a Cortex-M4, and the image has its symbols and runs.
    """
    if board.core != "cortex-m4":
        return None
    core = TimedCore(elf, board, MAX_INSTRUCTIONS)
    rng = np.random.default_rng(0)
    names = [name.removesuffix("_net_commit") for name in core.symbols if name.endswith("_net_commit")]
    if not names or f"{names[0]}_push" not in core.symbols:
        return None
    library = names[0]
    call_frames = max(PUSH_BYTES // (2 * len(front.channels)), 1)

    def decide(first: bool) -> None:
        if first:
            core.call(f"{library}_init")
        due = front.window if first else front.hop
        for start in range(0, due, call_frames):
            frames = rng.normal(0, NOISE_COUNTS, (min(call_frames, due - start), len(front.channels)))
            core.engine.mem_write(ARGUMENTS, frames.astype("<i2").tobytes())
            core.call(f"{library}_push", ARGUMENTS, len(frames))

    with suppress(UcError):
        return CycleEstimate(_cycles_per_instruction(core, decide), describe_method(board))
    return None


def time_network(elf: Path, board: Board, network: Network) -> CycleEstimate | None:
    """Time the image of a network alone, on random input. There is no estimate unless the core is a Cortex-M4."""
    if board.core != "cortex-m4":
        return None
    core = TimedCore(elf, board, MAX_INSTRUCTIONS)
    rng = np.random.default_rng(0)
    source = network.plan.steps[0]
    name = network.name
    spent = Counter[int]()
    shares: dict[int, float] = {}  # of the last decision that ran to its end
    since = 0

    def note(tensor: int) -> None:
        nonlocal since
        spent[tensor] += core.clock.cycles - since
        since = core.clock.cycles

    def decide(first: bool) -> None:
        if first:
            core.call(f"{name}_net_reset")
        spent.clear()
        due = source.hop if source.hop and not first else source.rows
        while due:
            place = core.call(f"{name}_net_input", ARGUMENTS)
            rows = min(int.from_bytes(core.engine.mem_read(ARGUMENTS, 4), "little"), due)
            core.engine.mem_write(place, rng.bytes(rows * source.row_bytes))
            core.call(f"{name}_net_commit", rows)
            due -= rows
        shares.update({tensor: cycles / spent.total() for tensor, cycles in spent.items()})

    core.replace("pi_probe", note)
    core.engine.mem_write(core.symbols["pi_probing"], b"\1")
    with suppress(UcError):
        ratio = _cycles_per_instruction(core, decide, streams=source.hop > 0)
        return CycleEstimate(ratio, describe_method(board), shares)
    return None


def _cycles_per_instruction(core: TimedCore, decide: Callable[[bool], None], streams: bool = True) -> float:
    """Of the second decision, since the first does a whole window's work. Past the limit, of all that ran."""
    clock = core.clock
    skipped_instructions = skipped_cycles = 0
    with suppress(LimitReached):
        decide(True)
        if streams:
            first_decision = clock.instructions, clock.cycles
            decide(False)
            skipped_instructions, skipped_cycles = first_decision
    return float((clock.cycles - skipped_cycles) / (clock.instructions - skipped_instructions))


def describe_method(board: Board) -> str:
    return (
        f"{_describe_timing(board)} On eight programs timed on an STM32L4R5, to which two rules were fitted, such "
        f"estimates were from {-LOWEST_ERROR:.0%} too low to {HIGHEST_ERROR:.0%} too high."
    )


def _describe_timing(board: Board) -> str:
    start = "The executed code was timed by the rules of Arm's Cortex-M4 Technical Reference Manual"
    timing = board.timing
    if not timing:
        return f"{start}, with no wait states, since the board.toml of {board.name} has no [timing]."
    caches = []
    if timing.code_cache_bytes:
        caches.append(f"{timing.code_cache_bytes:,} bytes of code cache")
    if timing.data_cache_bytes:
        caches.append(f"{timing.data_cache_bytes:,} bytes of data cache")
    return (
        f"{start}, with {timing.wait_states} wait states for each {timing.line_bytes} bytes read from flash, and "
        f"{' and '.join(caches) or 'no cache'}."
    )
