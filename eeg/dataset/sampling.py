"""A recording as the device's converter would deliver it: the wanted channels, at one rate, as int16."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Literal

import numpy as np

from ...core.arrays import Bools, Floats, Int16, Int64
from ...core.frontend.contact import FLAT_S
from ...core.frontend.drift import LOST, MAX_LEVEL, DriftState, design_drift
from ...core.frontend.filtering import MISSING
from ...core.frontend.resampling import CUTOFF, HALF_TAPS, KAISER_BETA
from ..channels import derivation
from ..corpus import Recording, Span
from .electrodes import JudgedElectrodes

UV_PER_COUNT = 0.25
BLOCK_SAMPLES = 1 << 17
MAX_OFFSET_UV = 2000
"""Where only the opening offset is taken off, it is one that is larger than this."""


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
        return int(duration_s * self.rate_hz + 1e-3)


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
    """Channels of one span that share a stored rate."""

    def __init__(self, recording: Recording, span: Span, indices: Sequence[int], sampling: Sampling) -> None:
        assert recording.source
        stored_hz = recording.channels[indices[0]].rate_hz
        self.source, self.indices = recording.source, indices
        self.first, self.count = round(span.stored_s * stored_hz), round(span.duration_s * stored_hz)
        self.up, self.down = (
            Fraction(sampling.rate_hz / stored_hz).limit_denominator(20_000).as_integer_ratio()
        )
        self.tracked = sampling.offset == "tracked"
        self.range_uv, self.flat = 32767 * sampling.uv_per_count, max(2, round(FLAT_S * stored_hz))
        self.offset = np.zeros(1)
        self.electrodes = JudgedElectrodes(recording, indices) if sampling.judged else None
        if not self.tracked:
            opening = self.source.read(indices, self.first, self.first + min(self.count, int(stored_hz) + 1))
            level = np.nan_to_num(opening).mean(axis=1, keepdims=True)
            self.offset = np.where(abs(level) > MAX_OFFSET_UV, level, 0)

    def _without_rails(self, samples: Floats, low: int, high: int) -> Floats:
        """For runs of format 2: an electrode that stands still far from zero is at its amplifier's rail.

        Its samples count as lost, or a pair with a live electrode would look alive once the offset is off.
        """
        far = abs(samples) >= self.range_uv
        if not far.any():
            return samples
        begin, end = max(low - self.flat, 0), min(high + self.flat, self.count)
        wider = self.source.read(self.indices, self.first + begin, self.first + end)
        for row, values in zip(far, wider, strict=True):
            lengths = np.diff(np.flatnonzero(np.r_[True, values[1:] != values[:-1], True]))
            row &= np.repeat(lengths > self.flat, lengths)[low - begin : high - begin]
        return np.where(far, np.nan, samples)

    def _stored(self, start: int, stop: int) -> tuple[Floats, Bools | None]:
        """The samples, and which are gone if they are judged. Beyond the span's ends, its first and last repeat."""
        low, high = min(max(start, 0), self.count - 1), max(min(stop, self.count), 1)
        gone = None
        if self.electrodes:
            samples, gone = self.electrodes.read(self.first + low, self.first + high)
        else:
            samples = self.source.read(self.indices, self.first + low, self.first + high)
            if self.tracked:
                samples = self._without_rails(samples, low, high)
        if self.offset.any():
            samples = samples - self.offset
        if (low, high) == (start, stop):
            return samples, gone
        columns = np.clip(np.arange(start, stop), low, high - 1) - low
        return samples[:, columns], None if gone is None else gone[:, columns]

    def read(self, start: int, stop: int) -> Floats:
        up, down = self.up, self.down
        if up == down:
            samples, gone = self._stored(start, stop)
        else:
            from scipy.signal import resample_poly

            # Whole periods of the ratio on both sides make the result independent of where a block begins.
            margin = -(-HALF_TAPS * max(up, down) // (up * down)) + 1
            first, last = start // up - margin, -(-stop // up) + margin
            stored, gone = self._stored(first * down, last * down)
            taps = _antialias(up, down, self.tracked)
            samples = resample_poly(stored.astype(np.float64), up, down, axis=1, window=taps)
            samples = samples[:, start - first * up : stop - first * up]
            if gone is not None and gone.any():
                gone = _gone_since(gone, np.arange(start - 1, stop) * down // up - first * down)
        return samples if gone is None or not gone.any() else np.where(gone, np.nan, samples)


def _gone_since(gone: Bools, moments: Int64) -> Bools:
    """As on a device: an output is gone if the input at its moment is, or any since the moment before."""
    so_far = np.cumsum(gone, axis=1)
    result: Bools = gone[:, moments[1:]] | (so_far[:, moments[1:]] > so_far[:, moments[:-1]])
    return result


def _levels(recording: Recording, span: Span, sampling: Sampling, start: int, stop: int) -> Iterator[Floats]:
    """(channels, frames) in counts, before they are rounded. What is lost or lacking is NaN."""
    derivations = [derivation(name, recording.channels) or () for name in sampling.channels]
    by_rate = defaultdict(list)
    for index in sorted({index for terms in derivations for index, _ in terms}):
        by_rate[recording.channels[index].rate_hz].append(index)
    groups = [_Group(recording, span, indices, sampling) for indices in by_rate.values()]
    block = max(BLOCK_SAMPLES // len(derivations), 4096, *(4 * group.up for group in groups))
    for first in range(start, stop, block):
        last = min(first + block, stop)
        stored = {i: row for g in groups for i, row in zip(g.indices, g.read(first, last), strict=True)}
        counts = np.zeros((len(derivations), last - first), np.float32)
        for row, terms in zip(counts, derivations, strict=True):
            row += 0 if terms else np.nan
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
    limit = MAX_LEVEL if tracked else 32767
    drift = DriftState(design_drift(sampling.rate_hz), len(sampling.channels))
    for counts in _levels(recording, span, sampling, start, stop):
        np.clip(np.rint(counts, out=counts), -limit, limit, out=counts)
        counts[np.isnan(counts)] = LOST if tracked else MISSING
        yield drift.push(counts.T) if tracked else np.ascontiguousarray(counts.T, np.int16)
