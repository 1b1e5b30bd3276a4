"""A recording's electrodes, judged at their own rate and before pairs are made, as a device judges an amplifier's."""

from collections.abc import Sequence

import numpy as np

from ...core.arrays import Bools, Floats
from ...core.frontend.contact import FINEST_UV, ContactState, design_contact
from ...core.frontend.drift import LOST, MAX_LEVEL
from ..corpus import Recording

PART_FRAMES = 1 << 15
"""Judging takes several copies of the samples, so it goes in parts."""


class JudgedElectrodes:
    """The stored channels of a `recording` at these `indices`, which share a rate.

    The judgement depends on what came before, so each stretch must start within the one before it, or at its end.
    """

    def __init__(self, recording: Recording, indices: Sequence[int]) -> None:
        assert recording.source
        self._source = recording.source
        self._indices = indices
        channels = [recording.channels[index] for index in indices]
        rails_uv = np.array([channel.rails_uv for channel in channels])
        self._low_uv, self._high_uv = rails_uv[:, :1], rails_uv[:, 1:]
        contact = design_contact(channels[0].rate_hz, FINEST_UV, MAX_LEVEL, electrode=True)
        self._contact = ContactState(contact, len(indices))
        # What has been judged and may be asked for again. It ends at the frame `_stop`.
        self._stop: int | None = None
        self._samples: Floats = np.empty((len(indices), 0), np.float32)
        self._gone: Bools = np.empty((len(indices), 0), bool)
        self._last_good: Floats = np.full((len(indices), 1), np.nan, np.float32)

    def _judge_more(self, start: int, stop: int) -> None:
        samples, gone = [self._samples], [self._gone]
        for first in range(start, stop, PART_FRAMES):
            stored = self._source.read(self._indices, first, min(first + PART_FRAMES, stop))
            part_samples, part_gone = self._judged(stored)
            samples.append(part_samples)
            gone.append(part_gone)
        self._samples, self._gone = np.hstack(samples), np.hstack(gone)

    def read(self, start: int, stop: int) -> tuple[Floats, Bools]:
        """Microvolts, in which the last good sample stands for those that are gone; and which those are."""
        if self._stop is None:
            self._stop = start
        if stop > self._stop:
            self._judge_more(self._stop, stop)
            self._stop = stop
        passed = self._samples.shape[1] - (self._stop - start)
        self._samples, self._gone = self._samples[:, passed:], self._gone[:, passed:]
        return self._samples[:, : stop - start], self._gone[:, : stop - start]

    def _judged(self, samples: Floats) -> tuple[Floats, Bools]:
        inside = (self._low_uv < samples) & (samples < self._high_uv)
        counts = np.where(inside, np.rint(samples / FINEST_UV).clip(-MAX_LEVEL, MAX_LEVEL), LOST)
        gone = self._contact.push(counts.T.astype(np.int32, order="C")).T
        if gone.any():
            last_good_frame = np.maximum.accumulate(np.where(gone, -1, np.arange(samples.shape[1])), axis=1)
            samples = np.where(
                last_good_frame < 0, self._last_good, np.take_along_axis(samples, last_good_frame, axis=1)
            )
        self._last_good = samples[:, -1:]
        return samples, gone
