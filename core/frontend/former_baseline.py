"""The running baseline of runs of format 2. It mutes dead channels itself, as those runs do not judge contact."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Bools, Int16
from ..errors import InputError
from .baseline import FLOOR_UV, MAX_LENGTH, MAX_RATE_HZ, UNIT

WARM_UP = 16
"""In a channel's n-th second the baseline moves by up to 1/n, until this many seconds have passed."""
RISE_BITS, FALL_BITS = 8, 6
"""Then it rises by up to 1/256 a second and falls by up to 1/64, so it takes three minutes to double."""
SETTLE_S = 3
SETTLE_FACTOR = 8
"""A channel stays muted this many times as long as it was dead, up to `SETTLE_S`, while the filter rings."""
FORGET_S = 10
"""An electrode that was dead for this long may have another contact when it returns, and starts afresh."""
STATE_WORDS = 10
"""Of the C's `pi_former_level`."""


@dataclass(frozen=True)
class FormerBaseline:
    """`floor` is in counts, and the other numbers are in frames.

    A muted channel gives zeros. Where channels are `interchangeable` it repeats the first live one instead,
    which a maximum over channels cannot tell from its absence, and a frame is dead only if all channels are.
    """

    second: int
    floor: int
    settle: int
    forget: int
    interchangeable: bool

    def __post_init__(self) -> None:
        sizes = self.floor, self.settle, self.forget
        if not (1 <= self.second <= MAX_RATE_HZ and all(1 <= size < MAX_LENGTH for size in sizes)):
            raise InputError(f"A running baseline cannot have these settings: {self}.")

    @property
    def words(self) -> tuple[int, ...]:
        """The start of the C's `pi_former_baseline`."""
        return self.second, self.floor, self.settle, self.forget, int(self.interchangeable)

    @classmethod
    def design(cls, rate_hz: float, uv_per_count: float, interchangeable: bool) -> Self:
        second = round(rate_hz)
        floor = max(1, round(FLOOR_UV / uv_per_count))
        return cls(second, floor, SETTLE_S * second, FORGET_S * second, interchangeable)


class _Channel:
    def __init__(self, spec: FormerBaseline) -> None:
        self.spec = spec
        self.previous = self.muted = self.outage = 0
        self.length = self.frames = self.seconds = self.level = self.gain = 0

    def push(self, sample: int, dead: bool) -> None:
        spec = self.spec
        step = abs(sample - self.previous)
        self.previous = sample
        if dead:
            self.muted = min(self.muted + SETTLE_FACTOR, spec.settle)
            self.outage = min(self.outage + 1, spec.forget)
            if self.outage == spec.forget:
                self.length = self.frames = self.seconds = self.gain = 0
        elif self.muted:
            self.muted -= 1
        if self.muted == spec.settle:  # the way into a fault is no EEG
            self.length = self.frames = 0
        if self.muted:
            return
        self.outage = 0
        self.length += step
        self.frames += 1
        if self.frames == spec.second:
            self._follow(max(self.length, spec.floor))
            self.length = self.frames = 0

    def _follow(self, length: int) -> None:
        level = self.level
        self.seconds = min(self.seconds + 1, WARM_UP + 1)
        rise, fall = (level >> RISE_BITS) + 1, (level >> FALL_BITS) + 1
        if self.seconds <= WARM_UP:
            rise = fall = level // self.seconds
        self.level = length if self.seconds == 1 else min(max(length, level - fall), level + rise)
        self.gain = (UNIT << 16) // self.level


def former_baseline_reference(spec: FormerBaseline, filtered: Int16, dead: Bools) -> tuple[Int16, Bools]:
    """The definition of what the C computes, from the filter's output and each channel's dead samples."""
    channels = [_Channel(spec) for _ in range(filtered.shape[1])]
    out = np.zeros_like(filtered)
    dead_frames = np.empty(len(filtered), bool)
    for index, (row, samples, flags) in enumerate(zip(out, filtered.tolist(), dead.tolist(), strict=True)):
        live = []
        for number, (channel, sample, flag) in enumerate(zip(channels, samples, flags, strict=True)):
            channel.push(sample, flag)
            if channel.gain and not channel.muted:
                row[number] = min(max((sample * channel.gain + 32768) >> 16, -32767), 32767)
                live.append(number)
        if spec.interchangeable and live:
            row[[number not in live for number in range(len(row))]] = row[live[0]]
        muted = sum(channel.muted > 0 for channel in channels)
        dead_frames[index] = muted == len(row) if spec.interchangeable else 2 * muted >= len(row)
    return out, dead_frames
