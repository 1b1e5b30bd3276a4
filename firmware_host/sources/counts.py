"""A recording as the counts that an amplifier would have made of it."""

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Floats, Int32
from ...core.frontend.raw import RawStage
from ...eeg.channels import channel, derivation
from ...eeg.dataset.sampling import Sampling, microvolt_frames
from ...eeg.dataset.windows import Segment


def recorded_counts(segment: Segment, stage: RawStage) -> Iterator[Int32]:
    """As many raw frames as give the segment's samples.

    Where the recording has the amplifier's electrodes, they keep their offsets and drift. Where it has only pairs,
    the electrodes get the smallest voltages that make those pairs.
    """
    recording = segment.recording
    sampling = segment.sampling
    electrodes = tuple(channel(label).name for label in stage.electrodes)
    first = round(segment.first_frame * stage.rate_hz / sampling.rate_hz)
    stop = first + stage.resampler.inputs(segment.frames)

    def read(channels: tuple[str, ...]) -> Iterator[Floats]:
        wanted = Sampling(channels, stage.rate_hz, judged=sampling.judged)
        return microvolt_frames(recording, segment.span, wanted, first, stop)

    if _has_electrodes(segment, stage):
        for microvolts in read(electrodes):
            yield stage.counts(microvolts)
        return
    montage = _montage(stage)
    to_electrodes = np.linalg.pinv(montage).T
    for pairs in read(sampling.channels):
        microvolts = np.nan_to_num(pairs) @ to_electrodes
        is_in_a_known_pair = ~np.isnan(pairs) @ (montage != 0)
        yield stage.counts(np.where(is_in_a_known_pair, microvolts, np.nan))


def _has_electrodes(segment: Segment, stage: RawStage) -> bool:
    """Whether the recording has each electrode that the stage uses, with the same meaning."""
    electrodes = tuple(channel(label) for label in stage.electrodes)
    if not all(derivation(electrodes[place].name, segment.recording.channels) for place in stage.used):
        return False
    # With the amplifier's reference in a pair, its electrodes mean something else than a recording's do.
    return all(
        derivation(name, electrodes) == terms
        for name, terms in zip(segment.sampling.channels, stage.channels, strict=True)
    )


def _montage(stage: RawStage) -> Floats:
    """The sign with which each electrode goes into each channel, as (channels, electrodes)."""
    montage = np.zeros((len(stage.channels), len(stage.electrodes)))
    for row, terms in enumerate(stage.channels):
        for electrode, sign in terms:
            montage[row, electrode] = sign
    return montage
