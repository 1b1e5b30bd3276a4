"""When each step runs, and where its rows live.

Steps are grouped into stages, which run one after the other. Within a stage they take turns, a batch of
rows each, so a tensor that stays inside its stage needs room only for the rows still to be read. The
device (pi_schedule.h) runs any step that has its inputs and room. Batches are fixed, so if one order of
turns gets through with some capacities, every order does: the one rehearsed here settles them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from ...core.arrays import ceil_div
from ...core.errors import InputError
from ..arena import Buffer, place
from .steps import Read, Step
from .window import SLACK_BYTES

BATCH_BYTES = 512
"""About how much a step takes in or puts out in a turn: enough to make the cost of turns small."""
WORTHWHILE = 0.9
"""Taking turns costs a few instructions, so it must cut the memory to this share at least."""
STATE_BYTES = 8
"""The size of pi_progress, which each step has."""
MAX_STEPS = 1500


@dataclass(frozen=True)
class Slot:
    """A step's batch in rows, and its places in the arena."""

    batch: int
    offset: int
    capacity_bytes: int
    scratch_offset: int
    last_reader: int


@dataclass(frozen=True)
class Plan:
    """Stage i is the steps from `bounds[i]` up to `bounds[i + 1]`. The first stage begins with the input."""

    steps: Sequence[Step]
    output: int
    slots: Sequence[Slot]
    bounds: Sequence[int]
    arena_bytes: int

    @property
    def ram_bytes(self) -> int:
        return self.arena_bytes + STATE_BYTES * len(self.steps)


def schedule(steps: Sequence[Step], output: int) -> Plan:
    """The streamed steps are a stage. Of the rest, as many as saves memory are the next; then one each."""
    if len(steps) > MAX_STEPS:
        raise InputError(f"The model takes {len(steps):,} kernel calls; the limit is {MAX_STEPS:,}.")
    streamed = sum(step.hop > 0 for step in steps)

    def bounds(cut: int) -> list[int]:
        return sorted({0, streamed, *range(cut, len(steps) + 1)})

    capacities = _Rehearsal(steps, output, bounds(len(steps))).capacities
    cuts = range(max(streamed, 1), len(steps) + 1)
    peaks = {cut: _peak(_buffers(steps, output, bounds(cut), capacities)) for cut in cuts}
    lowest_peak = min(peaks.values())
    best = next(cut for cut in cuts if WORTHWHILE * peaks[cut] <= lowest_peak)
    return _plan(steps, output, bounds(best))


def improved(plan: Plan) -> Plan:
    """The same turns, each with the kernel that is fastest for its batch."""
    steps = [
        step.improve(step, slot.batch) if step.improve else step
        for step, slot in zip(plan.steps, plan.slots, strict=True)
    ]
    if all(new.scratch_bytes == old.scratch_bytes for new, old in zip(steps, plan.steps, strict=True)):
        return replace(plan, steps=steps)
    return _plan(steps, plan.output, list(plan.bounds))


def _plan(steps: Sequence[Step], output: int, bounds: list[int]) -> Plan:
    rehearsal = _Rehearsal(steps, output, bounds)
    buffers = _buffers(steps, output, bounds, rehearsal.capacities)
    offsets, size = place(buffers)
    scratch_offsets = offsets[len(steps) :]
    last_readers = _last_readers(steps, output)
    slots = [
        Slot(
            batch=rehearsal.batches[index],
            offset=offsets[index],
            capacity_bytes=buffers[index].size_bytes,
            scratch_offset=scratch_offsets[stage],
            last_reader=last_readers[index],
        )
        for index, stage in enumerate(_stages(bounds))
    ]
    return Plan(steps, output, slots, bounds, size + SLACK_BYTES)


def _stages(bounds: list[int]) -> list[int]:
    """The stage of each step."""
    return [stage for stage, (start, end) in enumerate(pairwise(bounds)) for _ in range(start, end)]


def _last_readers(steps: Sequence[Step], output: int) -> list[int]:
    """The output's is one past the last step."""
    last = {read.source: index for index, step in enumerate(steps) for read in step.reads}
    return [len(steps) if index == output else last[index] for index in range(len(steps))]


def _buffers(steps: Sequence[Step], output: int, bounds: list[int], capacities: list[int]) -> list[Buffer]:
    """A buffer for each step's rows, then one for each stage's scratch."""
    after_all = len(bounds) - 1  # when the output is read
    stages = [*_stages(bounds), after_all]
    buffers = []
    for index, (step, reader) in enumerate(zip(steps, _last_readers(steps, output), strict=True)):
        size = capacities[index] if stages[reader] == stages[index] else step.size_bytes
        last_use = after_all + 1 if step.hop else stages[reader]  # streamed rows stay for the next decision
        buffers.append(Buffer(size, stages[index], last_use))
    for stage, (start, end) in enumerate(pairwise(bounds)):
        buffers.append(Buffer(max(step.scratch_bytes for step in steps[start:end]), stage, stage))
    return buffers


def _peak(buffers: list[Buffer]) -> int:
    claims = [(buffer.first, buffer.size_bytes) for buffer in buffers]
    releases = [(buffer.last + 1, -buffer.size_bytes) for buffer in buffers]
    return max(accumulate(change for _, change in sorted(claims + releases)))


def _batch(step: Step) -> int:
    traffic = max([step.row_bytes, *(read.step for read in step.reads)])
    rows = max(BATCH_BYTES // traffic // step.grain, 1) * step.grain
    return min(rows, step.rows, step.hop or step.rows)


class _Rehearsal:
    """Each step's batch, and as its capacity the most bytes that it holds if every turn is put off until needed."""

    def __init__(self, steps: Sequence[Step], output: int, bounds: list[int]) -> None:
        self._steps, self._output = steps, output
        self._readers: list[list[tuple[int, Read]]] = [[] for _ in steps]
        for reader, step in enumerate(steps):
            for read in step.reads:
                self._readers[read.source].append((reader, read))
        stages = _stages(bounds)
        self.batches = [
            step.rows if stages.count(stage) == 1 else _batch(step)
            for step, stage in zip(steps, stages, strict=True)
        ]
        self.capacities = [0] * len(steps)
        self._made = [0] * len(steps)

        self._run_window(bounds)
        if steps[0].hop:  # every window after the first is like the second
            self._made = [max(step.rows - step.hop, 0) if step.hop else 0 for step in steps]
            self._run_window(bounds)

    def _run_window(self, bounds: list[int]) -> None:
        for start, end in pairwise(bounds):
            for index in reversed(range(start, end)):
                self._finish(index)

    def _finish(self, goal: int) -> None:
        """Take all turns of the step `goal`, and before each the turns of other steps that it needs."""
        demands = [(goal, self._steps[goal].size_bytes)]
        while demands:
            index, end_byte = demands[-1]
            if self._has_made(index, end_byte):
                demands.pop()
                continue
            step = self._steps[index]
            if index == 0:  # the input takes any number of rows, so no more than are needed
                rows = min(ceil_div(end_byte, step.row_bytes), step.rows)
            else:
                rows = min(self._made[index] + self.batches[index], step.rows)
            lacking = [read for read in step.reads if not self._has_made(read.source, read.end(rows))]
            if lacking:
                demands.append((lacking[0].source, lacking[0].end(rows)))
                continue
            held_bytes = rows * step.row_bytes - self._oldest_needed(index)
            self.capacities[index] = max(self.capacities[index], held_bytes)
            self._made[index] = rows

    def _has_made(self, index: int, end_byte: int) -> bool:
        step = self._steps[index]
        return self._made[index] * step.row_bytes >= min(end_byte, step.size_bytes)

    def _oldest_needed(self, index: int) -> int:
        """The first byte of a step that is still to be read, as pi_make_room finds it."""
        if index == self._output:
            return 0
        next_reads = [
            max(read.start + self._made[reader] * read.step, 0) for reader, read in self._readers[index]
        ]
        return min(min(next_reads, default=0), self._made[index] * self._steps[index].row_bytes)
