"""The samples of a file that is read from its start, as they wait on disk with their stamps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ..channels import Channel
from .spool import Spool

KEPT_FILES = 16
"""So many files of a format stay read. Each holds two open files, and any other is read again when it is needed."""


class Rails(NamedTuple):
    """The ends of a converter's range, and the margin within which a sample is at one."""

    low_uv: float
    high_uv: float
    margin_uv: float


class Received:
    """`samples` are in microvolts. A row of `arrivals` is their time stamp, and their packet's number."""

    def __init__(self, channels: int) -> None:
        self.samples = Spool(channels, np.float32)
        self.arrivals = Spool(2, np.float64)
        self._least_uv = math.inf
        self._most_uv = -math.inf

    def add_samples(self, frames: Floats) -> None:
        self.samples.append(frames)
        self._least_uv = float(np.fmin.reduce(frames, axis=None, initial=self._least_uv))
        self._most_uv = float(np.fmax.reduce(frames, axis=None, initial=self._most_uv))

    def read(self, channels: Sequence[int], start: int, stop: int, path: Path) -> Floats:
        if stop > len(self.samples):
            raise InputError(f"{path} became shorter while it was read.")
        return self.samples.read(start, stop).T[list(channels)]

    def with_rails(self, channels: Sequence[Channel], rails: Rails) -> list[Channel]:
        """Samples beyond the maker's range show that the file has another gain, or was worked on."""
        low_uv, high_uv, margin_uv = rails
        if self._least_uv < low_uv - margin_uv or self._most_uv > high_uv + margin_uv:
            return list(channels)
        return [channel.clipping_at(low_uv, high_uv, margin_uv) for channel in channels]


def as_input(channel: Channel) -> Channel:
    """OpenBCI calls every input EXG, which elsewhere marks those that are not EEG."""
    return replace(channel, eeg=channel.voltage) if channel.name.startswith("EXG") else channel
