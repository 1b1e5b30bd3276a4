"""The part of a C library that takes an amplifier's counts, and what it costs."""

from dataclasses import dataclass

from ..core.frontend.contact import STATE_WORDS as CONTACT_WORDS
from ..core.frontend.drift import STATE_WORDS as DRIFT_WORDS
from ..core.frontend.raw import RawStage
from ..core.pipeline import Pipeline
from .arena import aligned
from .library import FEWEST_FRAMES, MOST_FRAMES, WAITING_SAMPLES, header_values
from .rendering import TEMPLATES, kernel_files, render

PROBE_STAGE = -8
"""The number under which the test firmware's probe sees the stage's samples."""
UNROLLED_CHANNELS = 4
"""As PI_RAW_EACH in pi_raw.h."""
BATCH_SAMPLES = 128
TAP_BYTES = 4
TERM_BYTES = 4
CLOCK_BYTES = 20
"""Of pi_raw_clock, and the count of the samples that are due."""

# Flash, as measured on a Cortex-M4.
CODE_BYTES, CHANNEL_CODE_BYTES, JUDGING_CODE_BYTES, RESAMPLING_CODE_BYTES = 900, 300, 1000, 900
ROLLED_COPIES = 2
"""A loop over the channels takes as much flash as this many unrolled ones."""

# Instructions, as measured on a Cortex-M4.
BLOCK, CHANNEL_BLOCK, JUDGED_BLOCK = 60, 50, 70
"""To start a block: once, for each channel, and for each electrode whose contact is judged."""
LEVEL, TERM, RAIL_TEST, JUDGED_COUNT = 22, 3, 3, 33
"""In each frame of counts: for a channel, for a term, for its test if nothing is judged, and for a judged count."""
RING_FRAME, RING_SAMPLE = 25, 8
"""To put a frame into the resampler's ring."""
OUTPUT_FRAME, OUTPUT_SAMPLE, TAP_PAIR = 20, 22, 3.25
"""To make a resampled frame."""


@dataclass(frozen=True)
class RawCost:
    """What the stage adds to a library. RAM is exact; the others are estimates for a core with DSP instructions."""

    flash_bytes: int
    ram_bytes: int
    instructions_per_s: int


def _batch_frames(stage: RawStage) -> int:
    """How many frames the filter gets at once: enough for a block, if the stack has room for one."""
    channels = len(stage.channels)
    least = min(FEWEST_FRAMES + 2, WAITING_SAMPLES // channels)
    frames = min(max(BATCH_SAMPLES // channels, least, 1), MOST_FRAMES)
    return max(frames - frames % 2, 1)  # the filter takes an odd frame alone


def raw_sources(
    pipeline: Pipeline, stage: RawStage | None, name: str = "preictal", *, tapped: bool = False
) -> dict[str, str]:
    """The files that `stage` adds to the library `name` of `pipeline`, and the header that replaces its own.

    A `tapped` stage shows the samples that it makes to a function of the firmware's.
    """
    if stage is None:
        return {}
    return {
        f"{name}.h": render(
            "library.h", name, TEMPLATES, raw=stage, tapped=tapped, **header_values(pipeline)
        ),
        f"{name}_raw.c": render(
            "raw.c",
            name,
            TEMPLATES,
            raw=stage,
            tapped=tapped,
            few=len(stage.channels) <= UNROLLED_CHANNELS,
            probe_stage=PROBE_STAGE,
            batch=_batch_frames(stage),
        ),
        **kernel_files(["pi_raw.h", "pi_drift.h"]),
    }


def raw_cost(stage: RawStage) -> RawCost:
    judged = len(stage.used) if stage.contact else 0
    state_words = DRIFT_WORDS * len(stage.channels) + CONTACT_WORDS * judged
    return RawCost(
        flash_bytes=_flash_bytes(stage),
        ram_bytes=aligned(CLOCK_BYTES + 4 * state_words + 2 * stage.history_samples + stage.lost_flags),
        instructions_per_s=round(stage.rate_hz * _frame_instructions(stage, judged)),
    )


def _flash_bytes(stage: RawStage) -> int:
    channels = len(stage.channels)
    copies = channels if channels <= UNROLLED_CHANNELS else ROLLED_COPIES
    code_bytes = CODE_BYTES + CHANNEL_CODE_BYTES * copies
    if stage.contact:
        code_bytes += JUDGING_CODE_BYTES
    if stage.resampler.delay:
        code_bytes += RESAMPLING_CODE_BYTES
    return code_bytes + TERM_BYTES * len(stage.terms) + stage.resampler.taps.nbytes


def _frame_instructions(stage: RawStage, judged: int) -> float:
    """For a frame of counts, of which so many are `judged`."""
    channels, terms = len(stage.channels), len(stage.terms)
    resampler = stage.resampler
    each_block = BLOCK + CHANNEL_BLOCK * channels + JUDGED_BLOCK * judged
    each_frame = each_block / _batch_frames(stage) + LEVEL * channels + TERM * terms
    each_frame += JUDGED_COUNT * judged if judged else RAIL_TEST * terms
    if resampler.delay:
        each_output = OUTPUT_FRAME + channels * (OUTPUT_SAMPLE + TAP_PAIR * resampler.delay)
        each_frame += RING_FRAME + RING_SAMPLE * channels + each_output * resampler.up / resampler.down
    return each_frame
