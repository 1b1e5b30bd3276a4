"""A recording as the device's converter would deliver it: the wanted channels, at one rate, as int16."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Literal

import numpy as np

from ...core.arrays import Bools, Floats, Int16, Int64
from ...core.frontend.contact import FLAT_S
from ...core.frontend.drift import LOST, MAX_LEVEL, DriftState, design_drift
from ...core.frontend.filtering import MISSING
from ...core.frontend.resampling import CUTOFF, HALF_TAPS, KAISER_BETA
from ..channels import derivation, source_indices
from ..corpus import Recording, Span
from ..former.reading import opening_offsets_uv
from .electrodes import JudgedElectrodes

UV_PER_COUNT = 0.25
MAX_COUNT = 32767
BLOCK_SAMPLES = 1 << 17
LEAST_BLOCK_FRAMES = 4096
FRAME_TOLERANCE = 1e-3
"""Seconds times a rate may fall just short of a whole number of frames, by rounding."""
MAX_RATIO_TERM = 20_000
"""The ratio of two rates is taken as a fraction with no larger denominator, since the filter grows with it."""


@dataclass(frozen=True)
class Sampling:
    """DC-coupled amplifiers record offsets far past the range of int16, and those drift.

    An `offset` that is "tracked" is followed as the device follows it. With "opening", only that of a span's
    first second is taken off, which is how runs of format 1 were trained. Where electrodes are `judged`, a sample
    that cannot be trusted is lost, as it is for runs of format 3 on.
    """

    channels: tuple[str, ...]
    rate_hz: float
    uv_per_count: float = UV_PER_COUNT
    offset: Literal["opening", "tracked"] = "tracked"
    judged: bool = False

    def frames(self, duration_s: float) -> int:
        return int(duration_s * self.rate_hz + FRAME_TOLERANCE)

    def of_channels(self, indices: Sequence[int]) -> "Sampling":
        """The same, for only these of its channels."""
        return replace(self, channels=tuple(self.channels[index] for index in indices))


@lru_cache(maxsize=8)
def _antialias(up: int, down: int, level: bool) -> Floats:
    """A low-pass that has fallen by 70 dB at the lower of the two Nyquist frequencies.

    With `level`, every phase has the same gain, so that an offset leaves no ripple and flat stays flat.
    """
    from scipy.signal import firwin

    longer = max(up, down)
    taps: Floats = firwin(2 * HALF_TAPS * longer + 1, CUTOFF / longer, window=("kaiser", KAISER_BETA))
    if level:
        phases = np.arange(len(taps)) % up
        taps /= up * np.bincount(phases, taps)[phases]
    return taps


class _Group:
    """Channels of one span that share a stored rate. `up` over `down` is the wanted rate over that."""

    def __init__(self, recording: Recording, span: Span, indices: Sequence[int], sampling: Sampling) -> None:
        assert recording.source
        stored_hz = recording.channels[indices[0]].rate_hz
        self.indices = indices
        ratio = Fraction(sampling.rate_hz / stored_hz).limit_denominator(MAX_RATIO_TERM)
        self.up, self.down = ratio.as_integer_ratio()
        self._source = recording.source
        self._first = round(span.stored_s * stored_hz)
        self._frames = round(span.duration_s * stored_hz)
        self._tracked = sampling.offset == "tracked"
        self._range_uv = MAX_COUNT * sampling.uv_per_count
        self._flat_frames = max(2, round(FLAT_S * stored_hz))
        self._electrodes = JudgedElectrodes(recording, indices) if sampling.judged else None
        self._offsets_uv: Floats = np.zeros(1)
        if not self._tracked:
            self._offsets_uv = opening_offsets_uv(self._as_stored(0, min(self._frames, int(stored_hz) + 1)))

    def _as_stored(self, start: int, stop: int) -> Floats:
        return self._source.read(self.indices, self._first + start, self._first + stop)

    def _without_rails(self, samples: Floats, start: int, stop: int) -> Floats:
        """Where electrodes are not judged, one that stands still far from zero is taken to be at its rail.

        Its samples count as lost, or a pair with a live electrode would look alive once the offset is off.
        """
        at_rail = abs(samples) >= self._range_uv
        if not at_rail.any():
            return samples
        wider_start = max(start - self._flat_frames, 0)
        wider = self._as_stored(wider_start, min(stop + self._flat_frames, self._frames))
        for row, values in zip(at_rail, wider, strict=True):
            run_lengths = np.diff(np.flatnonzero(np.r_[True, values[1:] != values[:-1], True]))
            stands_still = np.repeat(run_lengths > self._flat_frames, run_lengths)
            row &= stands_still[start - wider_start : stop - wider_start]
        return np.where(at_rail, np.nan, samples)

    def _padded(self, start: int, stop: int) -> tuple[Floats, Bools | None]:
        """The samples, and which are gone if they are judged. Beyond the span's ends, its first and last repeat."""
        low = min(max(start, 0), self._frames - 1)
        high = max(min(stop, self._frames), 1)
        gone = None
        if self._electrodes:
            samples, gone = self._electrodes.read(self._first + low, self._first + high)
        elif self._tracked:
            samples = self._without_rails(self._as_stored(low, high), low, high)
        else:
            samples = self._as_stored(low, high)
        if self._offsets_uv.any():
            samples = samples - self._offsets_uv
        if (low, high) == (start, stop):
            return samples, gone
        columns = np.clip(np.arange(start, stop), low, high - 1) - low
        return samples[:, columns], None if gone is None else gone[:, columns]

    def _resampled(self, start: int, stop: int) -> tuple[Floats, Bools | None]:
        from scipy.signal import resample_poly

        up, down = self.up, self.down
        # A period is `down` stored frames, and `up` wanted ones. Whole periods on both sides make the result
        # independent of where a block begins.
        margin = math.ceil(HALF_TAPS * max(up, down) / (up * down)) + 1
        first_period = start // up - margin
        stop_period = math.ceil(stop / up) + margin
        stored, gone = self._padded(first_period * down, stop_period * down)
        taps = _antialias(up, down, self._tracked)
        samples = resample_poly(stored.astype(np.float64), up, down, axis=1, window=taps)
        samples = samples[:, start - first_period * up : stop - first_period * up]
        if gone is None or not gone.any():
            return samples, None
        return samples, _gone_since(gone, np.arange(start - 1, stop) * down // up - first_period * down)

    def read(self, start: int, stop: int) -> Floats:
        """Microvolts at the wanted rate, with NaN for those that are gone."""
        if self.up == self.down:
            samples, gone = self._padded(start, stop)
        else:
            samples, gone = self._resampled(start, stop)
        if gone is None or not gone.any():
            return samples
        return np.where(gone, np.nan, samples)


def _gone_since(gone: Bools, moments: Int64) -> Bools:
    """As on a device: an output is gone if the input at its moment is, or any since the moment before."""
    so_far = np.cumsum(gone, axis=1)
    result: Bools = gone[:, moments[1:]] | (so_far[:, moments[1:]] > so_far[:, moments[:-1]])
    return result


def _groups(recording: Recording, span: Span, sampling: Sampling) -> list[_Group]:
    by_rate = defaultdict(list)
    for index in sorted(set(source_indices(sampling.channels, recording.channels))):
        by_rate[recording.channels[index].rate_hz].append(index)
    return [_Group(recording, span, indices, sampling) for indices in by_rate.values()]


def _levels(recording: Recording, span: Span, sampling: Sampling, start: int, stop: int) -> Iterator[Floats]:
    """(channels, frames) in counts, before they are rounded. What is lost or lacking is NaN."""
    derivations = [derivation(name, recording.channels) for name in sampling.channels]
    groups = _groups(recording, span, sampling)
    # Each block is resampled with margins of whole periods, so it should hold several.
    longest_period = max((group.up for group in groups), default=1)
    block = max(BLOCK_SAMPLES // len(derivations), LEAST_BLOCK_FRAMES, 4 * longest_period)
    for first in range(start, stop, block):
        last = min(first + block, stop)
        stored: dict[int, Floats] = {}
        for group in groups:
            stored.update(zip(group.indices, group.read(first, last), strict=True))
        counts = np.zeros((len(derivations), last - first), np.float32)
        for row, terms in zip(counts, derivations, strict=True):
            if terms is None:
                row[:] = np.nan
                continue
            for index, sign in terms:
                row += stored[index] * (sign / sampling.uv_per_count)
        yield counts


def microvolt_frames(
    recording: Recording, span: Span, sampling: Sampling, start: int, stop: int
) -> Iterator[Floats]:
    """Frames `start` to `stop` of a `span` of the `recording`, as an amplifier would be given them.

    They are (frames, channels) in microvolts, with their offsets, in blocks of bounded size.
    """
    for counts in _levels(recording, span, sampling, start, stop):
        yield counts.T.astype(np.float64) * sampling.uv_per_count


def raw_frames(
    recording: Recording, span: Span, sampling: Sampling, start: int, stop: int
) -> Iterator[Int16]:
    """Frames `start` to `stop` of a span, as (frames, channels) in blocks of bounded size.

    A tracked offset is followed from `start`, as by a device that is reset there. A channel that the
    recording lacks is `MISSING`.
    """
    tracked = sampling.offset == "tracked"
    limit = MAX_LEVEL if tracked else MAX_COUNT
    drift = DriftState(design_drift(sampling.rate_hz), len(sampling.channels))
    for counts in _levels(recording, span, sampling, start, stop):
        np.clip(np.rint(counts, out=counts), -limit, limit, out=counts)
        if tracked:
            counts[np.isnan(counts)] = LOST
            yield drift.push(counts.T)
        else:
            counts[np.isnan(counts)] = MISSING
            yield np.ascontiguousarray(counts.T, np.int16)
