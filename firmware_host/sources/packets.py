"""Finding lost packets by their numbers, which show even a single one. Time stamps show only long gaps."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Int64
from .live_source import DOUBT_S, GAP_S, LONGEST_GAP_S


@dataclass(frozen=True)
class Numbering:
    """Each packet has `frames` frames. Its number is `step` above the last one's, modulo `cycle`.

    A driver that `spreads_stamps` spaces those of a packet evenly since the packet before, also across a gap.
    """

    cycle: int
    step: int = 1
    frames: int = 1
    spreads_stamps: bool = False


class PacketCounter:
    """Puts frames of NaN where the numbers show that some were lost."""

    def __init__(self, numbering: Numbering, rate_hz: float, channels: int) -> None:
        self._numbering, self._rate_hz = numbering, rate_hz
        self._waiting = np.empty((0, channels + 2))
        self._number: float | None = None
        self._stamp = 0.0
        # Not known of the first packet, which may have begun before the stream.
        self._repeats: int | None = None

    def push(
        self, frames: Floats, stamps: Floats, numbers: Floats, last: bool = False
    ) -> tuple[Floats, Floats]:
        """The frames with their gaps, and a stamp for each. A part of a packet may wait for its rest, or the `last`."""
        rows = np.concatenate([self._waiting, np.column_stack([frames, stamps, numbers])])
        size = self._numbering.frames if self._numbering.spreads_stamps else 1
        whole = len(rows) if last else len(rows) - len(rows) % size
        rows, self._waiting = rows[:whole], rows[whole:]
        if not whole:
            return frames[:0], stamps[:0]
        order = np.arange(whole)
        ends = np.minimum(order - order % size + size - 1, whole - 1)
        stamps = rows[ends, -2] - (ends - order) / self._rate_hz
        steps = self._lost_before(stamps, np.nan_to_num(rows[:, -1])) + 1
        places = np.cumsum(steps) - 1
        filled = np.full((places[-1] + 1, frames.shape[1]), np.nan)
        filled[places] = rows[:, :-2]
        return filled, np.repeat(stamps - places / self._rate_hz, steps) + np.arange(
            len(filled)
        ) / self._rate_hz

    def _lost_before(self, stamps: Floats, numbers: Floats) -> Int64:
        """For each frame. A number that stands still, or jumps further than the time allows, tells nothing."""
        numbering, lost = self._numbering, np.zeros(len(numbers), np.int64)
        for index, (stamp, number) in enumerate(zip(stamps.tolist(), numbers.tolist(), strict=True)):
            packets = (
                0 if self._number is None else (number - self._number) % numbering.cycle // numbering.step
            )
            if packets:
                # A Ganglion's uncompressed frame seems to repeat the number before it.
                came = min(self._repeats or numbering.frames, numbering.frames)
                missing = packets * numbering.frames - came
                if missing / self._rate_hz <= stamp - self._stamp + DOUBT_S + GAP_S:
                    lost[index] = min(missing, LONGEST_GAP_S * self._rate_hz)
                self._repeats = 0
            if self._repeats is not None:
                self._repeats += 1
            self._number, self._stamp = number, stamp
        return lost
