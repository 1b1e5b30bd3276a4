"""Estimated instructions for all that goes round the network. The numbers are measured on a Cortex-M4."""

import math
from dataclasses import dataclass

from ..core.frontend.features import Relative, Spectrogram, Standardize
from ..core.frontend.front_end import FrontEnd


@dataclass(frozen=True)
class _Work:
    """Instructions for a block, for each frame in a block, and for a frame that goes alone."""

    block: float = 0
    frame: float = 0
    single: float = 0


FILTERING = _Work(block=150, frame=6, single=50)
FORMER_FRAME = _Work(single=50)
"""These two are for all channels together."""

# For each channel.
CHANNEL = _Work(block=62, frame=12, single=28)
BIQUAD = _Work(block=13, frame=9.25, single=18)
CONTACT = _Work(block=160, frame=19, single=142)
BASELINE = _Work(block=30, frame=12, single=62)
FORMER_BASELINE = _Work(block=45, frame=12, single=66)
FORMER_WATCH = _Work(frame=66)
"""So much more where a channel could become flat within one block, which is at rates up to 64 Hz."""
CONTACT_PERIOD = 250
"""To end a period of listening for the mains."""

# Of the features: for a row of all channels, for a frame of all channels, and for a sample or a value of one.
TRANSFORM_ROW, TRANSFORM_SAMPLE, TRANSFORM_STAGE = 100, 64, 17
RELATIVE_FRAME, RELATIVE_SAMPLE, RELATIVE_ROW, RELATIVE_VALUE = 6, 4, 55, 22
STANDARDIZED_CHANNEL, STANDARDIZED_VALUE = 400, 18
SCALED_PORTION, SCALED_VALUE = 55, 3

# Of a decision: once, for each sample of a Bayesian model, and for their uncertainty.
DECISION, DECISION_SAMPLE, UNCERTAINTY = 150, 50, 350


def front_end_instructions(front: FrontEnd, blocks: float, singles: float) -> float:
    """For a hop that comes as so many blocks, and so many frames on their own."""
    return _filtering(front, blocks, singles) + _featuring(front, blocks + singles)


def decision_instructions(samples: int) -> int:
    return DECISION + DECISION_SAMPLE * samples + (UNCERTAINTY if samples > 1 else 0)


def _filtering(front: FrontEnd, blocks: float, singles: float) -> float:
    def spent(work: _Work) -> float:
        return work.block * blocks + work.frame * (front.hop - singles) + work.single * singles

    shared = spent(FILTERING)
    each_channel = spent(CHANNEL) + len(front.filter.sections) * spent(BIQUAD)
    if contact := front.filter.contact:
        each_channel += spent(CONTACT) + CONTACT_PERIOD * front.hop / contact.period
        if front.filter.baseline:
            each_channel += spent(BASELINE)
    elif front.filter.baseline:
        shared += spent(FORMER_FRAME)
        each_channel += spent(FORMER_BASELINE)
        if blocks and round((front.hop - singles) / blocks) >= front.filter.flat_samples:
            each_channel += spent(FORMER_WATCH)
    return shared + len(front.channels) * each_channel


def _featuring(front: FrontEnd, portions: float) -> float:
    features, channels = front.features, len(front.channels)
    rows = front.hop_rows or front.input_shape[front.time_axis]
    if isinstance(features, Spectrogram):
        each_sample = TRANSFORM_SAMPLE + TRANSFORM_STAGE * math.log2(features.step)
        return rows * (TRANSFORM_ROW + channels * features.step * each_sample)
    if isinstance(features, Relative):
        each_frame = RELATIVE_FRAME + RELATIVE_SAMPLE * channels
        return front.hop * each_frame + rows * (RELATIVE_ROW + RELATIVE_VALUE * channels)
    if isinstance(features, Standardize):
        return channels * (STANDARDIZED_CHANNEL + STANDARDIZED_VALUE * rows)
    return SCALED_PORTION * portions + SCALED_VALUE * channels * rows
