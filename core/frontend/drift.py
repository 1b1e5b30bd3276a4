"""Taking off the offset of a DC-coupled amplifier, and following its drift, so that the signal fits int16.

A high-pass would change every recording. This leaves a signal within a quarter of the range as it is, but for
a constant, so that a model sees the same EEG from a DC-coupled amplifier as from any other.
"""

import ctypes
import math
from dataclasses import astuple, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Int16
from ..cc import load_shared
from .contact import FLAT_S
from .filtering import MISSING

LOST = -(2**31)
"""The int32 value of a sample that was lost."""
MAX_LEVEL = 2**29
SLOW, FAST = 8192, 16384
"""What lies beyond `SLOW` counts decays in `SLOW_S` seconds, and beyond `FAST` `HASTE` times as fast again."""
SLOW_S = 8
HASTE = 16
GAIN_BITS = 19
PULL_BITS = 14
SMOOTHING_S = 1.5
STATE_WORDS = 7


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
    """The constants for samples at `rate_hz`. The limit on the gain keeps its product within 32 bits."""
    gain = round(2**GAIN_BITS / (SLOW_S * rate_hz))
    smoothing = min(max(round(math.log2(SMOOTHING_S * rate_hz)), 0), PULL_BITS - 1)
    return Drift(min(max(gain, 1), 4096), smoothing, min(max(round(FLAT_S * rate_hz), 2), 65535))


def _excess(value: int, limit: int) -> int:
    return value - min(max(value, -limit), limit)


def drift_reference(spec: Drift, levels: Array) -> Int16:
    """The definition of what `DriftState` makes of `levels` under `spec`. It is plain Python, and slow."""
    out = np.full(levels.shape, MISSING, np.int16)
    for channel, column in enumerate(levels.T.tolist()):
        offset = pull = sample = 0  # the first two have GAIN_BITS and PULL_BITS of fraction
        last, earlier, beyond, missed = None, None, False, spec.patience
        for index, level in enumerate(column):
            if level != LOST and not level == last == earlier:  # flat input gives flat output
                if missed >= spec.patience and (last is not None or abs(level) > SLOW):
                    whole = level - sample + _excess(sample, FAST)
                    offset = (whole << GAIN_BITS) + offset % 2**GAIN_BITS
                earlier = level if last is None else last
                last, value = level, level - (offset >> GAIN_BITS)
                if not (beyond := abs(value) >= 32767):
                    sample = value
                    pull += ((value - min(max(value, -SLOW), SLOW - 1) << PULL_BITS) - pull) >> spec.smoothing
                    slow = (pull + (1 << PULL_BITS - 1)) >> PULL_BITS
                    offset += spec.gain * (slow + HASTE * _excess(value, FAST))
            missed = missed + 1 if level == LOST or beyond else 0
            if not missed:
                out[index, channel] = sample
    return out


@cache
def _compiled() -> Any:
    function = load_shared(Path(__file__).with_name("drift_host.c")).follow_frames
    array = np.ctypeslib.ndpointer(flags="C")
    function.argtypes = [*[ctypes.c_int32] * 4, array, array, ctypes.c_int64, array]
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
        _compiled()(*astuple(self._spec), len(self._state), self._state, levels, len(out), out)
        return out
