"""A depthwise convolution's step on the DSP path, where going one channel at a time is faster. See pi_planar.h."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...core.arrays import Array, ceil_div
from ..arena import aligned
from .filters import Filters
from .instruction_cost import WORTHWHILE
from .steps import ConstantArray, Fields, InstructionCost, Step
from .window import Axis, Window

FIELD_BITS = 21
"""Three sums lie in the fields of one 64-bit value."""
ROUND_TAPS = 4
GROUP = 6
"""The sums that the kernel makes at once."""
LINE_ROUNDS, LINES_ROUNDS = 16, 8
"""How far pi_convolve_line and pi_convolve_lines are unrolled."""
SCRATCH_BYTES = 1024
"""What a layer may take for its plane and sums, if its other kernel takes less."""

# Instructions that are counted from the assembly.
LINE_ROUND, LINE_GROUP = 8, 24
"""Of pi_convolve_line: for a round, and to start and store a group of sums."""
LINES_ROUND, LINES_GROUP = 10, 22
"""The same of pi_convolve_lines."""
RECTIFIED_OUTPUT, SIGNED_OUTPUT = 6.75, 7.75
"""Of PI_FINISH, where it takes four outputs at a time."""
LONE_OUTPUT = 2.25
"""So many more for an output that is left over."""
OUTPUT_LINE = 12

# Instructions that are measured on zig's -O2 code.
PART_CALL, FINISH_CALL = 26, 24
ADDED_SUM = 6
"""To add a sum of a later part to that of the first."""
FILLED_VALUE, FILLED_LINE, FILL_CALL = 3.25, 22, 34
PADDED_WORD, PLANE_START = 2, 130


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
        if self.stacked:
            rounds, most = self.beside.size, LINES_ROUNDS
        else:
            rounds, most = ceil_div(self.along.size, ROUND_TAPS), LINE_ROUNDS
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
        """The word of the plane at which each part of the filter begins."""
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
        """For all channels of one plane."""
        each_channel = self._filling() + passes * (self._convolving() + self._finishing(signed))
        return channels * each_channel + PADDED_WORD * self.words + PLANE_START

    def _filling(self) -> float:
        lines = min(self.lines + self.beside.span - 1, self.beside.length)
        values = min(self.count + self.along.size - 1, self.along.length)
        return lines * (FILLED_VALUE * values + FILLED_LINE) + FILL_CALL

    def _convolving(self) -> float:
        if self.stacked:
            each_group = LINES_ROUND * self.rounds + LINES_GROUP
        else:
            each_group = LINE_ROUND * self.rounds + LINE_GROUP
        parts = len(self.part_starts)
        adding = (parts - 1) * ADDED_SUM * GROUP * self.groups
        return parts * (self.groups * each_group + PART_CALL) + adding

    def _finishing(self, signed: bool) -> float:
        each_output = SIGNED_OUTPUT if signed else RECTIFIED_OUTPUT
        each_line = self.count * each_output + LONE_OUTPUT * (self.count % 4) + OUTPUT_LINE
        return self.lines * each_line + FINISH_CALL

    def with_most_lines(self, room_bytes: int) -> "_Plane":
        """With as many lines as fit, or fewer if the planes of a turn then share the lines evenly."""
        lines = 1
        while lines < self.beside.count and replace(self, lines=lines + 1).scratch_bytes <= room_bytes:
            lines += 1
        planes = ceil_div(self.beside.count, lines)
        return replace(self, lines=ceil_div(self.beside.count, planes))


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
        passes = len(filters.bias) // window.channels

        def each_row(plane: _Plane) -> float:
            planes = ceil_div(plane.along.count, plane.count) * ceil_div(plane.beside.count, plane.lines)
            return planes * plane.instructions(window.channels, passes, filters.signed) / batch

        room_bytes = max(step.scratch_bytes, SCRATCH_BYTES)
        plane = min(self._planes(batch, room_bytes), key=each_row, default=None)
        if not plane or each_row(plane) > WORTHWHILE * step.on("dsp").cost.dsp:
            return step
        parts = self._parts(plane)
        largest_sum = 128 * np.abs(parts).sum(axis=2).max()
        if largest_sum >= 1 << (FIELD_BITS - 1):
            return step
        twin = step.twin("planar", self._fields(plane, parts), InstructionCost(dsp=each_row(plane)))
        return replace(step, dsp=twin, scratch_bytes=max(step.scratch_bytes, plane.scratch_bytes))

    def _planes(self, batch: int, room_bytes: int) -> Iterator[_Plane]:
        """In each direction and form, the largest few that divide a turn evenly and fit."""
        down, across = replace(self.window.down, count=batch), self.window.across
        for along, beside, along_rows in (down, across, True), (across, down, False):
            if along.dilation > 1:
                continue
            fewest_pieces = ceil_div(4 * along.count, room_bytes)
            counts = {ceil_div(along.count, pieces) for pieces in range(fewest_pieces, 3 * fewest_pieces + 3)}
            forms = [False, True] if beside.size > 1 else [False]
            for stacked, count in product(forms, counts):
                plane = _Plane(along, beside, along_rows, stacked, count, lines=1)
                if plane.scratch_bytes <= room_bytes:
                    yield plane.with_most_lines(room_bytes)

    def _parts(self, plane: _Plane) -> Array:
        """The taps as (output channels, parts, taps)."""
        taps = self.filters.weights.astype(np.int64).reshape(
            -1, self.window.down.size, self.window.across.size
        )
        if plane.along_rows:
            taps = taps.swapaxes(1, 2)
        lines, length = plane.part_shape
        taps = np.pad(taps, [(0, 0), (0, -taps.shape[1] % lines), (0, -taps.shape[2] % length)])
        parts = taps.reshape(len(taps), -1, lines, taps.shape[2] // length, length).swapaxes(2, 3)
        return parts.reshape(len(taps), -1, lines * length)

    def _fields(self, plane: _Plane, parts: Array) -> Fields:
        window, filters = self.window, self.filters
        outputs, part_count, _ = parts.shape
        # Each part's sums start at half a field, so that none borrows from the field above it.
        bias = filters.bias - (part_count << (FIELD_BITS - 1))
        constants = np.stack([2 * bias, filters.multipliers, filters.bits, filters.offsets], axis=1)
        words = (parts[..., 1::2] + (parts[..., ::2] << FIELD_BITS)).reshape(outputs, -1)
        down = {"in_pitch": window.row_bytes, "out_pitch": window.across.count * outputs}
        across = {"in_pitch": window.channels, "out_pitch": outputs}
        along_pitches, beside_pitches = (down, across) if plane.along_rows else (across, down)
        advance = plane.rounds * plane.step_words if plane.stacked else 2 * plane.rounds + 2
        return {
            "weights": ConstantArray(np.hstack([constants, words]).astype(np.int32)),
            "part_starts": ConstantArray(np.array(plane.part_starts, np.int32)),
            "parts": part_count,
            "part_words": 2 * plane.rounds,
            "rounds": {
                "skipped": (LINES_ROUNDS if plane.stacked else LINE_ROUNDS) - plane.rounds,
                "step": 4 * plane.step_words,
                "rewind": 4 * (GROUP // 2 - advance),
            },
            "along": _axis_fields(plane.along, plane.count) | along_pitches,
            "beside": _axis_fields(plane.beside, plane.lines) | beside_pitches,
            "along_rows": int(plane.along_rows),
            "columns": window.across.count,
            "channels": window.channels,
            "passes": outputs // window.channels,
            "fill": filters.input_zero,
            "line_words": plane.line_words,
            "plane_words": plane.words,
            "convolve": "pi_convolve_lines" if plane.stacked else "pi_convolve_line",
            "finish": f"pi_finish_{filters.rounding}",
        }


def _axis_fields(axis: Axis, most: int) -> dict[str, int]:
    return {"length": axis.length, "before": axis.before, "span": axis.span, "most": most}
