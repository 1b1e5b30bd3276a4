"""A 3 by 3 depthwise convolution's step on the DSP path. See pi_sliding.h."""

from dataclasses import dataclass, replace

import numpy as np

from .filters import Filters
from .planar import WORTHWHILE
from .steps import ConstantArray, Fields, InstructionCost, Step
from .window import Axis, Window

SIZE = 3
HALF_WORD = 1 << 16
INNER_OUTPUT, OUTER_OUTPUT = {1: 17.5, 2: 24}, {1: 12.5, 2: 17}
"""Instructions for an output by its stride, with three lines of the input and with two."""
CHANNEL_START, LINE_START, TURN_START = 26, 45, 50


@dataclass(frozen=True)
class _Walk:
    """An axis, and the bytes between its inputs and between its outputs."""

    axis: Axis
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
        return self.axis.stride in INNER_OUTPUT and self.in_pitch == self.out_pitch < HALF_WORD

    def fields(self) -> Fields:
        sizes = {"length": self.axis.length, "before": self.axis.before, "stride": self.axis.stride}
        return sizes | {"in_pitch": self.in_pitch, "out_pitch": self.out_pitch}


def with_sliding(step: Step, batch: int, window: Window, filters: Filters) -> Step:
    """The step with this kernel on the DSP path, if that is clearly faster for turns of `batch` rows."""
    channels, signed = window.channels, filters.zero != -128
    down = _Walk(window.down, window.row_bytes, window.across.count * channels)
    across = _Walk(window.across, channels, channels)
    if not (filters.quick and len(filters.bias) == channels and down.suits and across.suits):
        return step

    def each_row(along: _Walk, beside: _Walk) -> float:
        count, lines = (batch, across.axis.count) if along is down else (across.axis.count, batch)
        inner, stride = len(beside.axis.inside) / beside.axis.count, along.axis.stride
        output = inner * INNER_OUTPUT[stride] + (1 - inner) * OUTER_OUTPUT[stride] + signed
        return (lines * (channels * (count * output + CHANNEL_START) + LINE_START) + TURN_START) / batch

    choices = [(along, beside) for along, beside in ((across, down), (down, across)) if along.can_slide]
    choices = [choice for choice in choices if each_row(*choice) < WORTHWHILE * step.on("dsp").cost.dsp]
    if not choices:
        return step
    along, beside = min(choices, key=lambda choice: each_row(*choice))
    function = f"pi_slide_{'signed' if signed else 'rectified'}_{along.axis.stride}"
    fields: Fields = {
        "weights": _table(filters, along is down, along.in_pitch),
        "along": along.fields(),
        "beside": beside.fields(),
        "along_rows": int(along is down),
        "columns": across.axis.count,
        "channels": channels,
        "fill": filters.input_zero * HALF_WORD + filters.input_zero % HALF_WORD,
        "inner": f"{function}_inner",
        "outer": f"{function}_outer" if beside.axis.padded else 0,
    }
    cost = InstructionCost(dsp=each_row(along, beside))
    return replace(step, dsp=step.twin("sliding", fields, cost))


def _table(filters: Filters, along_rows: bool, pitch: int) -> ConstantArray:
    taps = 2 * filters.weights.astype(np.int64).reshape(-1, SIZE, SIZE)
    taps = taps.swapaxes(1, 2) if along_rows else taps
    columns = taps[:, :2].swapaxes(1, 2).reshape(len(taps), -1)
    halves = np.column_stack([columns, taps[:, 2], np.full(len(taps), pitch)])
    bits = ~filters.shifts
    constants = np.column_stack([bits, 2 * filters.bias, filters.multipliers, filters.offsets])
    words = np.ascontiguousarray(halves, "<i2").view("<i4")
    return ConstantArray(np.hstack([words, constants.astype(np.int32)]))
