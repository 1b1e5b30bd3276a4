"""A recording as the counts that an amplifier would have made of it."""

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Int32
from ...core.frontend.raw import RawStage
from ...eeg.channels import channel, derivation
from ...eeg.dataset.sampling import Sampling, microvolt_frames
from ...eeg.dataset.windows import Segment


def recorded_counts(segment: Segment, stage: RawStage) -> Iterator[Int32]:
    """As many raw frames as give the segment's samples.

    Where the recording has the amplifier's electrodes, they keep their offsets and drift. Where it has only pairs,
    the electrodes get the smallest voltages that make those pairs.
    """
    recording, channels = segment.recording, segment.sampling.channels
    names = [channel(label).name for label in stage.electrodes]
    montage = np.zeros((len(channels), len(names)))
    for row, terms in zip(montage, stage.channels, strict=True):
        for electrode, sign in terms:
            row[electrode] = sign
    used = montage.any(axis=0)
    # With the amplifier's reference in a pair, its electrodes mean something else than a recording's do.
    direct = all(derivation(name, recording.channels) for name in np.compress(used, names).tolist()) and all(
        derivation(name, tuple(map(channel, stage.electrodes))) == terms
        for name, terms in zip(channels, stage.channels, strict=True)
    )
    first = round(segment.first_frame * stage.rate_hz / segment.sampling.rate_hz)
    stop, inverse = first + stage.resampler.inputs(segment.frames), np.linalg.pinv(montage).T
    wanted = Sampling(tuple(names) if direct else channels, stage.rate_hz, judged=segment.sampling.judged)
    for microvolts in microvolt_frames(recording, segment.span, wanted, first, stop):
        if direct:
            yield stage.counts(microvolts)
        else:
            known = ~np.isnan(microvolts) @ (montage != 0)
            yield stage.counts(np.where(known, np.nan_to_num(microvolts) @ inverse, np.nan))
