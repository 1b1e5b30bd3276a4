"""What a live source is, and keeping its time true when samples are lost."""

import math
from abc import ABC, abstractmethod
from collections import deque
from importlib import import_module
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError

GAP_S = 0.1
"""Time stamps that jump by less than this are taken for jitter."""
DOUBT_S = 1.0
"""Samples that were only late come in a burst within this time."""
LONGEST_GAP_S = 60.0
"""No more than this is filled in for one gap, so that a wild stamp cannot take all the memory."""


class LiveSource(ABC):
    """`labels` name its EEG channels, and may be blank. A source that has `ended` will give no more.

    A sample as far from zero as `rail_uv` has clipped.
    """

    labels: tuple[str, ...]
    rate_hz: float
    rail_uv = math.inf
    simulated = False
    ended = False

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def read(self) -> tuple[Floats, Floats]:
        """What has come, without waiting: microvolts as (frames, channels), and each frame's time in seconds."""

    @abstractmethod
    def close(self) -> None: ...


def import_extra(module: str, extra: str) -> Any:
    """`module`, or an error that says how to install its `extra`."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).strip().splitlines()[0]
        raise InputError(
            f"This source needs a package that cannot be loaded ({cause}). Install it with: "
            f"pip install 'preictal[{extra}]'"
        ) from error


class GapFiller:
    """Puts frames of NaN where the time stamps show that some were lost.

    Stamps are often times of arrival, which jump when a link is only slow. So what counts is the lag of the stamps
    behind the count of frames: a delay raises it for a moment, and a loss for good.
    """

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._rate_hz = rate_hz
        self._held_frames = np.empty((0, channels))
        self._held_stamps = np.empty(0)
        self._position = 0  # of the first held frame, counting the lost ones
        self._recent_lags: deque[float] = deque(maxlen=round(DOUBT_S * rate_hz))

    def push(self, frames: Floats, stamps: Floats, last: bool = False) -> Floats:
        """The frames whose place is now certain. Those after a jump are held back until it is, or until the `last`."""
        self._held_frames = np.concatenate([self._held_frames, frames])
        self._held_stamps = np.concatenate([self._held_stamps, stamps])
        parts: list[Floats] = [self._held_frames[:0]]
        while len(self._held_stamps):
            lags = self._held_stamps - (self._position + np.arange(len(self._held_stamps))) / self._rate_hz
            lag_before = self._recent_lags[-1] if self._recent_lags else lags[0]
            jumps = np.diff(lags, prepend=lag_before) > GAP_S
            if jumps[0]:
                in_doubt = self._held_stamps <= self._held_stamps[0] + DOUBT_S
                lost_s = lags[in_doubt].min() - min(self._recent_lags)
                if lost_s > GAP_S:
                    if in_doubt.all() and not last:
                        break  # a burst may yet make up for it
                    lost = round(lost_s * self._rate_hz)
                    parts.append(self._gap(lost))
                    lags = lags - lost / self._rate_hz
            later_jumps = np.flatnonzero(jumps[1:]) + 1
            count = int(later_jumps[0]) if len(later_jumps) else len(lags)
            self._recent_lags.extend(lags[:count].tolist())
            parts.append(self._release(count))
        return np.concatenate(parts)

    def _gap(self, lost: int) -> Floats:
        self._position += lost
        filled = min(lost, round(LONGEST_GAP_S * self._rate_hz))
        return np.full((filled, self._held_frames.shape[1]), np.nan)

    def _release(self, count: int) -> Floats:
        released = self._held_frames[:count]
        self._held_frames = self._held_frames[count:]
        self._held_stamps = self._held_stamps[count:]
        self._position += count
        return released
