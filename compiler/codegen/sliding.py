"""A 3 by 3 depthwise convolution's step on the DSP path. See pi_sliding.h."""

from dataclasses import dataclass, replace

import numpy as np

from .filters import Filters
from .instruction_cost import WORTHWHILE
from .steps import ConstantArray, Fields, InstructionCost, Step
from .window import Axis, Window

SIZE = 3
HALF_WORD = 1 << 16

INNER_OUTPUT, OUTER_OUTPUT = {1: 17.5, 2: 24}, {1: 12.5, 2: 17}
"""Instructions for an output by its stride, with three lines of the input and with two."""
CHANNEL_START, LINE_START, TURN_START = 26, 45, 50
"""Instructions to start a channel of a line, a line, and a turn."""


@dataclass(frozen=True)
class _Walk:
    """An axis, and the bytes between its inputs and between its outputs."""

    axis: Axis
    down_the_rows: bool
    in_pitch: int
    out_pitch: int

    @property
    def suits(self) -> bool:
        """Whether each window has three neighbouring taps, of which at most one is padding."""
        axis = self.axis
        after = (axis.count - 1) * axis.stride + SIZE - axis.before - axis.length
        return axis.size == axis.span == SIZE and axis.length > 1 and max(axis.before, after) <= 1

    @property
    def can_slide(self) -> bool:
        """The kernel keeps one pitch for inputs and outputs, in half a register."""
        return self.axis.stride in INNER_OUTPUT and self.in_pitch == self.out_pitch < HALF_WORD

    def outputs(self, batch: int) -> int:
        """Along this axis, in a turn of `batch` rows."""
        return batch if self.down_the_rows else self.axis.count

    def fields(self) -> Fields:
        return {
            "length": self.axis.length,
            "before": self.axis.before,
            "stride": self.axis.stride,
            "in_pitch": self.in_pitch,
            "out_pitch": self.out_pitch,
        }


def with_sliding(step: Step, batch: int, window: Window, filters: Filters) -> Step:
    """The step with this kernel on the DSP path, if that is clearly faster for turns of `batch` rows."""
    channels = window.channels
    down = _Walk(window.down, True, in_pitch=window.row_bytes, out_pitch=window.across.count * channels)
    across = _Walk(window.across, False, in_pitch=channels, out_pitch=channels)
    if not (filters.quick and len(filters.bias) == channels and down.suits and across.suits):
        return step

    twins = [
        step.twin(
            "sliding", _fields(along, beside, window, filters), _row_cost(along, beside, batch, filters)
        )
        for along, beside in ((across, down), (down, across))
        if along.can_slide
    ]
    fastest = min(twins, key=lambda twin: twin.cost.dsp, default=None)
    if not fastest or fastest.cost.dsp >= WORTHWHILE * step.on("dsp").cost.dsp:
        return step
    return replace(step, dsp=fastest)


def _row_cost(along: _Walk, beside: _Walk, batch: int, filters: Filters) -> InstructionCost:
    inner_share = len(beside.axis.inside) / beside.axis.count
    stride = along.axis.stride
    each_output = inner_share * INNER_OUTPUT[stride] + (1 - inner_share) * OUTER_OUTPUT[stride]
    if filters.signed:
        each_output += 1
    each_line = len(filters.bias) * (along.outputs(batch) * each_output + CHANNEL_START) + LINE_START
    return InstructionCost(dsp=(beside.outputs(batch) * each_line + TURN_START) / batch)


def _fields(along: _Walk, beside: _Walk, window: Window, filters: Filters) -> Fields:
    function = f"pi_slide_{filters.rounding}_{along.axis.stride}"
    return {
        "weights": _table(filters, along),
        "along": along.fields(),
        "beside": beside.fields(),
        "along_rows": int(along.down_the_rows),
        "columns": window.across.count,
        "channels": window.channels,
        "fill": filters.input_zero * HALF_WORD + filters.input_zero % HALF_WORD,
        "inner": f"{function}_inner",
        "outer": f"{function}_outer" if beside.axis.padded else 0,
    }


def _table(filters: Filters, along: _Walk) -> ConstantArray:
    """The nine words of each channel, as pi_sliding_layer describes them."""
    taps = 2 * filters.weights.astype(np.int64).reshape(-1, SIZE, SIZE)
    if along.down_the_rows:
        taps = taps.swapaxes(1, 2)
    first_two_lines = taps[:, :2].swapaxes(1, 2).reshape(len(taps), -1)
    halves = np.column_stack([first_two_lines, taps[:, 2], np.full(len(taps), along.in_pitch)])
    constants = np.column_stack([filters.bits, 2 * filters.bias, filters.multipliers, filters.offsets])
    words = np.ascontiguousarray(halves, "<i2").view("<i4")
    return ConstantArray(np.hstack([words, constants.astype(np.int32)]))
