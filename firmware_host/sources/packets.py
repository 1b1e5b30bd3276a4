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
        self._numbering = numbering
        self._rate_hz = rate_hz
        self._waiting = np.empty((0, channels + 2))  # each row is a frame, its stamp and its packet's number
        self._last_number: float | None = None
        self._last_stamp = 0.0
        # Not known of the first packet, which may have begun before the stream.
        self._frames_with_last_number: int | None = None

    def push(
        self, frames: Floats, stamps: Floats, numbers: Floats, last: bool = False
    ) -> tuple[Floats, Floats]:
        """The frames with their gaps, and a stamp for each. A part of a packet may wait for its rest, or the `last`."""
        rows = np.concatenate([self._waiting, np.column_stack([frames, stamps, numbers])])
        group = self._numbering.frames if self._numbering.spreads_stamps else 1
        ready = len(rows) if last else len(rows) - len(rows) % group
        self._waiting = rows[ready:]
        if not ready:
            return frames[:0], stamps[:0]
        frames = rows[:ready, :-2]
        stamps = self._counted_back(rows[:ready, -2], group)
        numbers = np.nan_to_num(rows[:ready, -1])

        steps = self._lost_before(stamps, numbers) + 1
        places = np.cumsum(steps) - 1
        filled = np.full((places[-1] + 1, frames.shape[1]), np.nan)
        filled[places] = frames
        # A lost frame's stamp is counted back from that of the frame after the gap.
        origins_s = np.repeat(stamps - places / self._rate_hz, steps)
        return filled, origins_s + np.arange(len(filled)) / self._rate_hz

    def _counted_back(self, stamps: Floats, group: int) -> Floats:
        """Of each `group` of frames only the last has a true stamp, so the others' follow from the rate."""
        places = np.arange(len(stamps))
        group_starts = places - places % group
        group_ends = np.minimum(group_starts + group - 1, len(stamps) - 1)
        counted: Floats = stamps[group_ends] - (group_ends - places) / self._rate_hz
        return counted

    def _lost_before(self, stamps: Floats, numbers: Floats) -> Int64:
        """For each frame. A number that stands still tells nothing."""
        lost = np.zeros(len(numbers), np.int64)
        for index, (stamp, number) in enumerate(zip(stamps.tolist(), numbers.tolist(), strict=True)):
            if packets := self._packets_since_last(number):
                lost[index] = self._lost_frames(packets, elapsed_s=stamp - self._last_stamp)
                self._frames_with_last_number = 1
            elif self._frames_with_last_number is not None:
                self._frames_with_last_number += 1
            self._last_number = number
            self._last_stamp = stamp
        return lost

    def _packets_since_last(self, number: float) -> float:
        if self._last_number is None:
            return 0
        return (number - self._last_number) % self._numbering.cycle // self._numbering.step

    def _lost_frames(self, packets: float, elapsed_s: float) -> int:
        """Before a frame whose number is this many `packets` on. One that jumps further than time allows lost none."""
        packet_frames = self._numbering.frames
        # A Ganglion's uncompressed frame seems to repeat the number before it, so no more than a packet counts.
        came = min(self._frames_with_last_number or packet_frames, packet_frames)
        missing = packets * packet_frames - came
        if missing / self._rate_hz <= elapsed_s + DOUBT_S + GAP_S:
            return int(min(missing, LONGEST_GAP_S * self._rate_hz))
        return 0
