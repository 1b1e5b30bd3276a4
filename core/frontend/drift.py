"""Taking off the offset of a DC-coupled amplifier, and following its drift, so that the signal fits int16.

A high-pass would change every recording. This leaves a signal within a quarter of the range as it is, but for
a constant, so that a model sees the same EEG from a DC-coupled amplifier as from any other.
"""

import ctypes
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Int16
from ..cc import load_shared
from .contact import FLAT_S
from .filtering import MISSING, RAIL

LOST = -(2**31)
"""The int32 value of a sample that was lost."""
MAX_LEVEL = 2**29
"""Of an input, so that the differences of levels and offsets fit int32."""
SLOW, FAST = 8192, 16384
"""What lies beyond `SLOW` counts decays in `SLOW_S` seconds, and beyond `FAST` `HASTE` times as fast again."""
SLOW_S = 8
HASTE = 16
GAIN_BITS = 19
"""Of fraction, in the gain and the offset."""
PULL_BITS = 14
"""Of fraction, in the smoothed pull."""
SMOOTHING_S = 1.5
MAX_GAIN = 4096
"""So that its product with a pull fits 32 bits."""
MAX_PATIENCE = 65535
"""The C counts it in 16 bits."""
STATE_WORDS = 7
"""Of the C's `pi_drift`."""


@dataclass(frozen=True)
class Drift:
    """The offset moves by `gain` times the pull, in units of 2 ** -19. The slow pull is smoothed over
    2 ** `smoothing` samples, so that it follows the drift and not the EEG.

    After `patience` samples in a row that are lost or out of range the offset is found anew,
    such that the output goes on from where it stopped.
    """

    gain: int
    smoothing: int
    patience: int


def design_drift(rate_hz: float) -> Drift:
    """The constants for samples at `rate_hz`."""
    return Drift(
        gain=_limited(round(2**GAIN_BITS / (SLOW_S * rate_hz)), 1, MAX_GAIN),
        smoothing=_limited(round(math.log2(SMOOTHING_S * rate_hz)), 0, PULL_BITS - 1),
        patience=_limited(round(FLAT_S * rate_hz), 2, MAX_PATIENCE),
    )


def _limited(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)


def _excess(value: int, limit: int) -> int:
    return value - _limited(value, -limit, limit)


class _Channel:
    """As `pi_drift` in pi_drift.h."""

    def __init__(self, spec: Drift) -> None:
        self.spec = spec
        self.offset = self.pull = self.sample = 0
        self.last: int | None = None
        self.earlier: int | None = None
        self.beyond = False
        self.missed = spec.patience

    def push(self, level: int) -> int:
        stands_still = level == self.last == self.earlier  # flat input gives flat output
        if level != LOST and not stands_still:
            self._follow(level)
        if level == LOST or self.beyond:
            self.missed += 1
            return MISSING
        self.missed = 0
        return self.sample

    def _follow(self, level: int) -> None:
        spec = self.spec
        if self.missed >= spec.patience and (self.last is not None or abs(level) > SLOW):
            whole_offset = level - _limited(self.sample, -FAST, FAST)
            self.offset = (whole_offset << GAIN_BITS) + self.offset % 2**GAIN_BITS
        self.earlier = level if self.last is None else self.last
        self.last = level
        sample = level - (self.offset >> GAIN_BITS)
        self.beyond = abs(sample) >= RAIL
        if self.beyond:
            return
        self.sample = sample
        slow_excess = sample - _limited(sample, -SLOW, SLOW - 1)
        self.pull += ((slow_excess << PULL_BITS) - self.pull) >> spec.smoothing
        slow_pull = (self.pull + (1 << (PULL_BITS - 1))) >> PULL_BITS
        self.offset += spec.gain * (slow_pull + HASTE * _excess(sample, FAST))


def drift_reference(spec: Drift, levels: Array) -> Int16:
    """The definition of what `DriftState` makes of `levels` under `spec`. It is plain Python, and slow."""
    out = np.empty(levels.shape, np.int16)
    for index, column in enumerate(levels.T.tolist()):
        channel = _Channel(spec)
        out[:, index] = [channel.push(level) for level in column]
    return out


@cache
def _compiled() -> Any:
    function = load_shared(Path(__file__).with_name("drift_host.c")).follow_frames
    array = np.ctypeslib.ndpointer(flags="C")
    number = ctypes.c_int32
    function.argtypes = [number, number, number, number, array, array, ctypes.c_int64, array]
    function.restype = None
    return function


class DriftState:
    """Follows one unbroken signal of `channels` under `spec`, in chunks of any size, with the device's own C."""

    def __init__(self, spec: Drift, channels: int) -> None:
        self._spec = spec
        self._state = np.zeros((channels, STATE_WORDS), np.int32)

    def push(self, levels: Array) -> Int16:
        """`levels` are (frames, channels), within `MAX_LEVEL` or `LOST`. What does not fit becomes `MISSING`."""
        levels = np.ascontiguousarray(levels, np.int32).reshape(len(levels), len(self._state))
        out = np.empty(levels.shape, np.int16)
        spec = self._spec
        _compiled()(
            spec.gain, spec.smoothing, spec.patience, len(self._state), self._state, levels, len(out), out
        )
        return out
