"""The samples that a headset's radio lost: counting them by the packets' numbers, and keeping their places."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...core.arrays import Floats, Int64
from ..corpus import Source

MIN_PACKETS = 8
"""Fewer do not show how a file counts."""
MIN_REGULAR = 0.6
"""The share of packets that must follow their forerunner, or the column is no counter."""
GANGLION_FRAMES = 2
GANGLION_CYCLE = 100
"""The hundreds of a Ganglion's numbers tell how a packet is compressed."""


@dataclass(frozen=True)
class Numbering:
    """Each packet has `frames` rows. Its number is `step` above the last one's, modulo `cycle`."""

    cycle: float
    step: float
    frames: int

    def skipped(self, numbers: Floats) -> Int64:
        """How many rows the numbers pass over before each row. One that falls out of the cycle tells nothing."""
        ahead = np.diff(numbers, prepend=numbers[0])
        if math.isfinite(self.cycle):
            ahead %= self.cycle
        packets = np.nan_to_num(ahead // self.step).clip(1, np.iinfo(np.int32).max)
        rows: Int64 = (packets.astype(np.int64) - 1) * self.frames
        return rows

    def arrivals_s(self, stamps_s: Floats, numbers: Floats) -> Floats:
        """The last stamp of each row's packet. BrainFlow spreads a Muse's over the time since the packet before."""
        rows = np.arange(len(numbers))
        last_rows = np.append(np.flatnonzero(np.diff(numbers)), rows[-1])
        last_of_packet = last_rows[np.searchsorted(last_rows, rows)]
        arrivals_s: Floats = stamps_s[np.minimum(last_of_packet, rows + self.frames - 1)]
        return arrivals_s


def numbering_of(numbers: Floats) -> Numbering | None:
    """How the first rows of a file count. That differs with the board, its firmware and the program."""
    firsts = np.flatnonzero(np.diff(numbers)) + 1
    if len(firsts) < MIN_PACKETS:
        return None
    steps = numbers[firsts] - numbers[firsts - 1]
    step = float(np.median(steps))
    frames = int(np.median(np.diff(firsts)))
    # With a Daisy, each row takes two packets.
    if step not in (1, 2) or np.mean(steps == step) < MIN_REGULAR:
        return None
    if frames == GANGLION_FRAMES:
        return Numbering(GANGLION_CYCLE, step, frames)
    if steps.min() < 0:  # the numbers have gone round
        return Numbering(step - float(steps.min()), step, frames)
    return Numbering(math.inf, step, frames)


@dataclass(frozen=True, eq=False)
class Losses:
    """Before each of the file's `rows`, which are sorted, that many `counts` of samples were lost."""

    rows: Int64
    counts: Int64

    @cached_property
    def so_far(self) -> Int64:
        """The samples that were lost before each loss, and at last all."""
        return np.append(0, np.cumsum(self.counts))

    def place_of(self, row: int) -> int:
        """The index of a row among all samples, the lost ones too."""
        return row + int(self.so_far[np.searchsorted(self.rows, row, "right")])


@dataclass(frozen=True, eq=False)
class WithLosses:
    """The `received` samples, with NaN for each that was lost."""

    received: Source
    losses: Losses

    @property
    def files(self) -> tuple[Path, ...]:
        return self.received.files

    @cached_property
    def _starts(self) -> Int64:
        return self.losses.rows + self.losses.so_far[:-1]

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        places = np.arange(start, stop)
        losses_begun = np.searchsorted(self._starts, places, "right")
        rows = places - self.losses.so_far[losses_begun]
        received = (losses_begun == 0) | (rows >= self.losses.rows[losses_begun - 1])
        samples = np.full((len(channels), len(places)), np.nan, np.float32)
        if received.any():
            samples[:, received] = self.received.read(
                channels, int(rows[received][0]), int(rows[received][-1]) + 1
            )
        return samples
