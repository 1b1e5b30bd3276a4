"""How long each channel of a recording is clipped or flat.

A channel is clipped while it stays at its highest or lowest value, or does not fit int16. It is flat in each second in
which it does not change.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Floats
from ..core.frontend.filtering import MISSING
from ..core.progress import step
from .channels import derivation
from .corpus import Recording, Span
from .dataset.sampling import Sampling, raw_frames

BLOCK_SAMPLES = 1 << 21


@dataclass(frozen=True)
class ChannelQuality:
    """Of `recorded_s`, the time at the limit of the amplifier or of int16, and the time without any change."""

    channel: str
    recorded_s: float
    clipped_s: float
    flat_s: float


def _samples_a_second(rate_hz: float) -> int:
    """At least two, since a single sample cannot change."""
    return max(round(rate_hz), 2)


def _blocks(recording: Recording, span: Span, indices: list[int], rate_hz: float) -> Iterator[Floats]:
    """A span's stored samples, in blocks of whole seconds but for the last."""
    assert recording.source
    second = _samples_a_second(rate_hz)
    block = second * max(BLOCK_SAMPLES // (second * len(indices)), 1)
    first = round(span.stored_s * rate_hz)
    stop = first + round(span.duration_s * rate_hz)
    for start in range(first, stop, block):
        yield recording.source.read(indices, start, min(start + block, stop))


def _flat_samples(samples: Floats, rate_hz: float) -> Array:
    """For each channel, how many samples lie in seconds without any change."""
    starts = np.arange(0, samples.shape[1], _samples_a_second(rate_hz))
    lengths = np.diff(starts, append=samples.shape[1])
    moving = np.fmax.reduceat(samples, starts, axis=1) > np.fmin.reduceat(samples, starts, axis=1)
    counts: Array = np.where(moving, 0, lengths).sum(axis=1)
    return counts


class _Peak:
    """For each channel, the highest value so far, and how many samples have stayed at it."""

    def __init__(self, channels: int) -> None:
        self.value = np.full(channels, -np.inf)
        self.held = np.zeros(channels)

    def add(self, samples: Floats) -> None:
        value = np.fmax(self.value, np.fmax.reduce(samples, axis=1))
        at_peak = samples == value[:, None]
        self.held[value != self.value] = 0
        self.held += (at_peak[:, 1:] & at_peak[:, :-1]).sum(axis=1)
        self.value = value


def _measure(recording: Recording, names: dict[int, str], rate_hz: float) -> Iterator[ChannelQuality]:
    """`names` are those of channels that share a rate, by their index."""
    flat = np.zeros(len(names))
    past_int16 = np.zeros(len(names))
    highest = _Peak(len(names))
    lowest_negated = _Peak(len(names))
    sampling = Sampling(tuple(names.values()), rate_hz, offset="tracked")
    for span in recording.spans:
        for samples in _blocks(recording, span, list(names), rate_hz):
            flat += _flat_samples(samples, rate_hz)
            highest.add(samples)
            lowest_negated.add(-samples)
            past_int16 -= np.isnan(samples).sum(axis=1)  # lost samples are `MISSING` too
        for frames in raw_frames(recording, span, sampling, 0, sampling.frames(span.duration_s)):
            past_int16 += (frames == MISSING).sum(axis=0)
    # A channel that never moves is flat, and shows no limit.
    moves = highest.value > -lowest_negated.value
    at_limit = np.where(moves, highest.held + lowest_negated.held, 0)
    clipped = np.maximum(at_limit, past_int16)
    for name, clipped_count, flat_count in zip(names.values(), clipped, flat, strict=True):
        yield ChannelQuality(
            name, recording.recorded_s, float(clipped_count / rate_hz), float(flat_count / rate_hz)
        )


def _recording_quality(recording: Recording) -> Iterator[ChannelQuality]:
    names_by_rate: dict[float, dict[int, str]] = defaultdict(dict)
    for index, channel in enumerate(recording.channels):
        # Of two channels with one name, only the first is ever used.
        if channel.eeg and derivation(channel.name, recording.channels) == ((index, 1),):
            names_by_rate[channel.rate_hz][index] = channel.name
    for rate_hz, names in names_by_rate.items():
        yield from _measure(recording, names, rate_hz)


def channel_quality(recordings: Iterable[Recording]) -> tuple[ChannelQuality, ...]:
    """The sums over these recordings for each EEG channel. Every sample is read."""
    present = [recording for recording in recordings if recording.source]
    totals_s: dict[str, Floats] = defaultdict(lambda: np.zeros(3))
    with step("Reading the signal", len(present)) as advance:
        for recording in present:
            for quality in _recording_quality(recording):
                totals_s[quality.channel] += np.array([quality.recorded_s, quality.clipped_s, quality.flat_s])
            advance()
    return tuple(ChannelQuality(name, *times_s.round(3).tolist()) for name, times_s in totals_s.items())
