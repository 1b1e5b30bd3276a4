"""Each channel relative to its own running baseline, in integers. It follows the filter.

The baseline is a low percentile of the channel's line length: the sum of its steps from sample to sample in a
second. People, electrodes and amplifiers differ many times over in amplitude, and the ratio to it does not.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..arrays import Array, Int16
from ..errors import InputError
from .contact import Trust

UNIT = 8192
"""The line length of a second of output, where the signal is at its baseline."""
WARM_UP_S = 16
"""Until then the level moves by up to 2/(n + 1) in a channel's n-th second, and the gain starts at a half."""
SETTLING_S = 32
"""Until then a signal of over twice the level raises it by a half each second, as electrodes often start out quiet."""
RISE_BITS, FALL_BITS = 8, 6
"""Otherwise it rises by up to 1/256 a second and falls by up to 1/64, so it takes three minutes to double."""
REST_BITS = 12
"""The level at rest takes 47 minutes to double. After a meal or a seizure, the level is back at it in seconds."""
PATIENCE_S = 120
"""Signal under half the level at rest leaves the level alone for this long, if there has been as much of the usual."""
YOUNG_S = 120
"""Until then a channel keeps two thirds of the channels' median, since its electrode may still be settling."""
FORGET_S = 300
"""A channel that was gone for this long starts afresh. Sooner, that would hide a seizure which began meanwhile."""
FLOOR_UV = 50
"""The least baseline, so that the noise of a quiet input is not amplified until it looks like EEG."""
LEVEL_BITS = 4
"""Of fraction, in a level."""
MAX_LENGTH = 2**24
STATE_WORDS = 8
"""Of the C's `pi_running_level`."""
MAX_RATE_HZ = 8192


@dataclass(frozen=True)
class Baseline:
    """A `second` is in frames, and the `floor` in counts.

    A muted channel gives zeros. Where channels are `interchangeable` it repeats the first live one instead,
    which a maximum over channels cannot tell from its absence, and a frame is dead only if all channels are gone.
    """

    __pydantic_config__: ClassVar = {"extra": "forbid"}  # which tells it from a former one
    second: int
    floor: int
    interchangeable: bool

    def __post_init__(self) -> None:
        if not (1 <= self.second <= MAX_RATE_HZ and 1 <= self.floor < MAX_LENGTH):
            raise InputError(f"A running baseline cannot have these settings: {self}.")

    @classmethod
    def design(cls, rate_hz: float, uv_per_count: float, interchangeable: bool) -> Self:
        return cls(round(rate_hz), max(1, round(FLOOR_UV / uv_per_count)), interchangeable)


class _Channel:
    """As `pi_running_level` in pi_baseline.h. Its `age`, `outage` and `patience` are in seconds."""

    def __init__(self) -> None:
        self.level = self.rest = self.age = self.outage = self.patience = 0

    def measure(self, spec: Baseline, steps: list[int]) -> None:
        """`steps` are those of a second's good samples. With under three quarters of them, it tells nothing."""
        if 4 * len(steps) >= 3 * spec.second:
            length = sum(steps) + sum(steps) // len(steps) * (spec.second - len(steps))
            self._follow(min(max(length, spec.floor), MAX_LENGTH) << LEVEL_BITS)
            self.outage = 0
            return
        self.outage += 1
        if self.outage == FORGET_S:
            self.outage = self.age = self.patience = 0

    def _follow(self, length: int) -> None:
        self.age += 1
        if self.age == 1:
            self.level = self.rest = length
        elif self.age <= WARM_UP_S:
            step = 2 * self.level // (self.age + 1)
            self.level = self.rest = min(max(length, self.level - step), self.level + step)
        else:
            self._follow_slowly(length)

    def _follow_slowly(self, length: int) -> None:
        level, rest = self.level, self.rest
        lowest = level - (level >> FALL_BITS) - 1
        well_below = level - (level >> 2)
        if length < well_below:
            lowest = min(lowest, max(well_below, rest))
        if 2 * length >= rest:
            self.patience = min(self.patience + 1, PATIENCE_S)
        elif self.patience:
            self.patience -= 1
            lowest = max(lowest, rest)
        settling = self.age <= SETTLING_S and length > 2 * level
        highest = level + (level >> (1 if settling else RISE_BITS)) + 1
        self.level = min(max(length, lowest), highest)
        self.rest = min(rest + (rest >> REST_BITS) + 1, self.level)

    @property
    def gain(self) -> int:
        if not self.age:
            return 0
        caution = self.level // WARM_UP_S * max(WARM_UP_S - self.age, 0)
        return (UNIT << 16) // ((self.level + caution) >> LEVEL_BITS)


def _gains(spec: Baseline, filtered: Int16, trust: Array) -> Array:
    """Each sample's, from the seconds before its channel_steps."""
    channels = [_Channel() for _ in range(filtered.shape[1])]
    gains = np.zeros(filtered.shape, np.int64)
    steps = abs(np.diff(filtered.astype(np.int64), axis=0, prepend=0))
    for stop in range(spec.second, len(filtered), spec.second):
        rows = slice(stop - spec.second, stop)
        for channel, channel_steps, verdicts in zip(channels, steps[rows].T, trust[rows].T, strict=True):
            channel.measure(spec, channel_steps[verdicts == Trust.GOOD].tolist())
        rests = sorted(channel.rest for channel in channels if channel.age)
        for channel in channels:
            if 0 < channel.age <= YOUNG_S:
                least = 2 * rests[len(rests) // 2] // 3
                channel.level, channel.rest = max(channel.level, least), max(channel.rest, least)
        gains[stop : stop + spec.second] = [channel.gain for channel in channels]
    return gains


def baseline_reference(spec: Baseline, filtered: Int16, trust: Array) -> Int16:
    """The definition of what the C makes of the filter's output, given each sample's `Trust`."""
    gains = _gains(spec, filtered, trust)
    live = (gains > 0) & (trust != Trust.MUTED)
    out = np.where(live, np.clip((filtered * gains + 32768) >> 16, -32767, 32767), 0)
    if spec.interchangeable:
        out = np.where(live, out, np.take_along_axis(out, live.argmax(axis=1)[:, None], axis=1))
    return out.astype(np.int16)
