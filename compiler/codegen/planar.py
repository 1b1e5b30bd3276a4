"""A depthwise convolution's step on the DSP path, where going one channel at a time is faster. See pi_planar.h."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ..arena import aligned
from .filters import Filters
from .instruction_cost import ceil_div
from .steps import ConstantArray, Fields, InstructionCost, Step
from .window import Axis, Window

FIELD_BITS = 21
ROUND_TAPS = 4
GROUP = 6
"""The sums that the kernel makes at once."""
LINE_ROUNDS, LINES_ROUNDS = 16, 8
"""How far pi_convolve_line and pi_convolve_lines are unrolled."""
SCRATCH_BYTES = 1024
"""What a layer may take for its plane and sums, if its other kernel takes less."""
WORTHWHILE = 0.9
"""The kernel's code costs flash, so it must cut the instructions to this share at least."""


@dataclass(frozen=True)
class _Plane:
    """It serves `lines` lines of `count` outputs. With `stacked`, a part is four taps of several lines, and
    otherwise many taps of one.
    """

    along: Axis
    beside: Axis
    along_rows: bool
    stacked: bool
    count: int
    lines: int

    @property
    def rounds(self) -> int:
        """In each part. The parts share the filter evenly."""
        rounds, most = ceil_div(self.along.size, ROUND_TAPS), LINE_ROUNDS
        if self.stacked:
            rounds, most = self.beside.size, LINES_ROUNDS
        return ceil_div(rounds, ceil_div(rounds, most))

    @property
    def part_shape(self) -> tuple[int, int]:
        """Lines and taps."""
        return (self.rounds, ROUND_TAPS) if self.stacked else (1, ROUND_TAPS * self.rounds)

    @property
    def line_words(self) -> int:
        return ceil_div(self.count + self.along.size - 1, 2)

    @property
    def step_words(self) -> int:
        return self.beside.dilation * self.line_words

    @property
    def part_starts(self) -> list[int]:
        lines, taps = self.part_shape
        return [
            line * self.step_words + tap // 2
            for line in range(0, self.beside.size, lines)
            for tap in range(0, self.along.size, taps)
        ]

    @property
    def groups(self) -> int:
        return ceil_div(2 * self.line_words * (self.lines - 1) + self.count + 1, GROUP)

    @property
    def words(self) -> int:
        """All that is written, and all that the last part reads."""
        lines, taps = self.part_shape
        read = self.part_starts[-1] + (lines - 1) * self.step_words + (GROUP * self.groups + taps) // 2
        return aligned(max(read, (self.lines + self.beside.span - 1) * self.line_words), 2)

    @property
    def scratch_bytes(self) -> int:
        return 4 * (self.words + GROUP * self.groups * min(len(self.part_starts), 2))

    def instructions(self, channels: int, passes: int, signed: bool) -> float:
        """For all channels of one plane. The assembly is counted, and the C measured."""
        parts, sums = len(self.part_starts), GROUP * self.groups
        group = 10 * self.rounds + 22 if self.stacked else 8 * self.rounds + 24
        finishing = self.lines * (self.count * (6.75 + signed) + 2.25 * (self.count % 4) + 12)
        each_pass = parts * (self.groups * group + 26) + (parts - 1) * 6 * sums + finishing + 24
        lines = min(self.lines + self.beside.span - 1, self.beside.length)
        filling = lines * (3.25 * min(self.count + self.along.size - 1, self.along.length) + 22) + 34
        return channels * (filling + passes * each_pass) + 2 * self.words + 130


@dataclass(frozen=True, eq=False)
class Planar:
    """A layer in which each output channel reads one input channel. `filters` has a row of (down, across) taps
    for each.
    """

    window: Window
    filters: Filters

    def improve(self, step: Step, batch: int) -> Step:
        """The step with this kernel on the DSP path, if it is clearly faster for turns of `batch` rows."""
        window, filters = self.window, self.filters
        if window.down.stride > 1 or window.across.stride > 1 or not filters.quick:
            return step
        passes, signed = len(filters.bias) // window.channels, filters.zero != -128

        def each_row(plane: _Plane) -> float:
            count, lines = (batch, window.across.count)[:: 1 if plane.along_rows else -1]
            planes = ceil_div(count, plane.count) * ceil_div(lines, plane.lines)
            return planes * plane.instructions(window.channels, passes, signed) / batch

        plane = min(self._planes(batch, max(step.scratch_bytes, SCRATCH_BYTES)), key=each_row, default=None)
        if not plane or each_row(plane) > WORTHWHILE * step.on("dsp").cost.dsp:
            return step
        parts = self._parts(plane)
        if 128 * np.abs(parts).sum(axis=2).max() >= 1 << (FIELD_BITS - 1):
            return step
        twin = step.twin("planar", self._fields(plane, parts), InstructionCost(dsp=each_row(plane)))
        return replace(step, dsp=twin, scratch_bytes=max(step.scratch_bytes, plane.scratch_bytes))

    def _planes(self, batch: int, room_bytes: int) -> Iterator[_Plane]:
        """In each direction and form, the largest few that divide a turn evenly and fit."""
        down, across = replace(self.window.down, count=batch), self.window.across
        for along, beside, along_rows in (down, across, True), (across, down, False):
            if along.dilation > 1:
                continue
            for stacked in {False, beside.size > 1}:
                fewest = ceil_div(4 * along.count, room_bytes)
                for count in {ceil_div(along.count, pieces) for pieces in range(fewest, 3 * fewest + 3)}:
                    plane = _Plane(along, beside, along_rows, stacked, count, 1)
                    if plane.scratch_bytes > room_bytes:
                        continue
                    lines = 1
                    while (
                        lines < beside.count and replace(plane, lines=lines + 1).scratch_bytes <= room_bytes
                    ):
                        lines += 1
                    yield replace(plane, lines=ceil_div(beside.count, ceil_div(beside.count, lines)))

    def _parts(self, plane: _Plane) -> Array:
        """The taps as (output channels, parts, taps)."""
        taps = self.filters.weights.astype(np.int64).reshape(
            -1, self.window.down.size, self.window.across.size
        )
        taps = taps.swapaxes(1, 2) if plane.along_rows else taps
        lines, length = plane.part_shape
        taps = np.pad(taps, [(0, 0), (0, -taps.shape[1] % lines), (0, -taps.shape[2] % length)])
        parts = taps.reshape(len(taps), -1, lines, taps.shape[2] // length, length).swapaxes(2, 3)
        return parts.reshape(len(taps), -1, lines * length)

    def _fields(self, plane: _Plane, parts: Array) -> Fields:
        window, filters, (outputs, count, _) = self.window, self.filters, parts.shape
        bits, bias = ~filters.shifts, filters.bias - (count << (FIELD_BITS - 1))
        constants = np.stack([2 * bias, filters.multipliers, bits, filters.offsets], axis=1)
        words = (parts[..., 1::2] + (parts[..., ::2] << FIELD_BITS)).reshape(outputs, -1)
        pitches = (window.row_bytes, window.across.count * outputs), (window.channels, outputs)
        along, beside = pitches if plane.along_rows else pitches[::-1]
        advance = plane.rounds * plane.step_words if plane.stacked else 2 * plane.rounds + 2
        return {
            "weights": ConstantArray(np.hstack([constants, words]).astype(np.int32)),
            "part_starts": ConstantArray(np.array(plane.part_starts, np.int32)),
            "parts": count,
            "part_words": 2 * plane.rounds,
            "rounds": {
                "skipped": (LINES_ROUNDS if plane.stacked else LINE_ROUNDS) - plane.rounds,
                "step": 4 * plane.step_words,
                "rewind": 4 * (GROUP // 2 - advance),
            },
            "along": _axis_fields(plane.along, plane.count, *along),
            "beside": _axis_fields(plane.beside, plane.lines, *beside),
            "along_rows": int(plane.along_rows),
            "columns": window.across.count,
            "channels": window.channels,
            "passes": outputs // window.channels,
            "fill": filters.input_zero,
            "line_words": plane.line_words,
            "plane_words": plane.words,
            "convolve": "pi_convolve_lines" if plane.stacked else "pi_convolve_line",
            "finish": "pi_finish_rectified" if filters.zero == -128 else "pi_finish_signed",
        }


def _axis_fields(axis: Axis, most: int, in_pitch: int, out_pitch: int) -> Fields:
    sizes = {"length": axis.length, "before": axis.before, "span": axis.span, "most": most}
    return sizes | {"in_pitch": in_pitch, "out_pitch": out_pitch}
