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
        raise InputError(
            f"This source needs a package that cannot be loaded ({str(error).strip().splitlines()[0]}). Install it "
            f"with: pip install 'preictal[{extra}]'"
        ) from error


class GapFiller:
    """Puts frames of NaN where the time stamps show that some were lost.

    Stamps are often times of arrival, which jump when a link is only slow. So what counts is the lag of the stamps
    behind the count of frames: a delay raises it for a moment, and a loss for good.
    """

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._rate_hz = rate_hz
        self._frames, self._stamps = np.empty((0, channels)), np.empty(0)
        self._passed = 0
        self._lags: deque[float] = deque(maxlen=round(DOUBT_S * rate_hz))

    def push(self, frames: Floats, stamps: Floats, last: bool = False) -> Floats:
        """The frames whose place is now certain. Those after a jump are held back until it is, or until the `last`."""
        self._frames, self._stamps = np.concatenate([self._frames, frames]), np.r_[self._stamps, stamps]
        parts = [self._frames[:0]]
        while len(self._stamps):
            lags = self._stamps - (self._passed + np.arange(len(self._stamps))) / self._rate_hz
            jumps = np.flatnonzero(np.diff(lags, prepend=self._lags[-1] if self._lags else lags[0]) > GAP_S)
            count = next((int(jump) for jump in jumps if jump), len(lags))
            if len(jumps) and jumps[0] == 0:
                doubted = self._stamps <= self._stamps[0] + DOUBT_S
                lost_s = lags[doubted].min() - min(self._lags)
                if lost_s > GAP_S:
                    if doubted.all() and not last:
                        break
                    lost = round(lost_s * self._rate_hz)
                    filled = min(lost, round(LONGEST_GAP_S * self._rate_hz))
                    parts.append(np.full((filled, self._frames.shape[1]), np.nan))
                    self._passed, lags = self._passed + lost, lags - lost / self._rate_hz
            parts.append(self._frames[:count])
            self._lags.extend(lags[:count].tolist())
            self._frames, self._stamps, self._passed = (
                self._frames[count:],
                self._stamps[count:],
                self._passed + count,
            )
        return np.concatenate(parts)
