"""Real recordings as they would be under a simulated condition of wear."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from uuid import uuid4

import numpy as np

from ...core.arrays import Floats
from ..channels import source_indices
from ..corpus import Recording
from ..dataset.cache import filtered
from ..dataset.sampling import raw_frames
from ..dataset.windows import Context, Segment, Windows
from .wear import Condition, Episode, episodes, wear


@dataclass(frozen=True, eq=False)
class _WornSource:
    """The episodes count from `origin_s` into the stored samples of the `recording`."""

    recording: Recording
    origin_s: float
    used: tuple[int, ...]
    plan: Sequence[Episode]

    @property
    def files(self) -> tuple[Path, ...]:
        assert self.recording.source
        return self.recording.source.files

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        assert self.recording.source
        samples = np.array(self.recording.source.read(channels, start, stop))
        for row, index in zip(samples, channels, strict=True):
            channel = self.recording.channels[index]
            first = start - round(self.origin_s * channel.rate_hz)
            wear(row, first, channel.rate_hz, index, self.used, self.plan)
            np.clip(row, *channel.rails_uv, out=row)
        return samples


def _worn(segment: Segment, context: Context, conditions: Sequence[Condition], seed: int) -> Segment:
    sampling = segment.sampling.of_channels(segment.present)
    used = sorted(set(source_indices(sampling.channels, segment.recording.channels)))
    # By its content, so that a recording gets the same episodes in any company and from any model.
    seeds = seed, zlib.crc32(segment.digest.encode()), round(segment.offset_s)
    plan = episodes(conditions, segment.duration_s, segment.seizures, seeds)
    origin_s = segment.span.stored_s + segment.first_frame / sampling.rate_hz
    recording = replace(segment.recording, source=_WornSource(segment.recording, origin_s, tuple(used), plan))
    raw = raw_frames(
        recording, segment.span, sampling, segment.first_frame, segment.first_frame + segment.frames
    )
    key = uuid4().hex if isinstance(segment.signal.store, Path) else None
    signal = filtered(raw, context.filter, segment.signal.shape, key)
    return replace(segment, recording=recording, signal=signal)


@contextmanager
def worn(windows: Windows, conditions: Sequence[Condition], seed: int = 0) -> Iterator[Windows]:
    """The same `windows` under these `conditions`. Their filtered signal leaves the cache with the block."""
    segments: list[Segment] = []
    try:
        for segment in windows.segments:
            segments.append(_worn(segment, windows.context, conditions, seed))
        dead = [
            segment.signal.dead_frames(windows.start[segment.windows], windows.window) for segment in segments
        ]
        no_signal = np.concatenate(dead) > windows.context.filter.most_dead(windows.window)
        yield replace(windows, segments=tuple(segments), no_signal=no_signal)
    finally:
        for segment in segments:
            if isinstance(segment.signal.store, Path):
                segment.signal.store.unlink(missing_ok=True)
