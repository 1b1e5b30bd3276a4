"""The part of a C library that takes an amplifier's counts, and what it costs."""

from dataclasses import dataclass

from ..core.frontend.contact import STATE_WORDS as CONTACT_WORDS
from ..core.frontend.drift import STATE_WORDS
from ..core.frontend.raw import RawStage
from ..core.pipeline import Pipeline
from .arena import aligned
from .library import FEWEST_FRAMES, MOST_FRAMES, WAITING_SAMPLES, header_values
from .rendering import KERNELS, TEMPLATES, render

PROBE_STAGE = -8
CODE_BYTES, CHANNEL_CODE_BYTES, JUDGING_CODE_BYTES, RESAMPLING_CODE_BYTES = 900, 300, 1000, 900
ROLLED_COPIES = 2
"""A loop over the channels takes as much flash as this many unrolled ones."""
BLOCK, CHANNEL_BLOCK, JUDGED_BLOCK = 60, 50, 70
LEVEL, TERM, RAIL_TEST, JUDGED_COUNT = 22, 3, 3, 33
RING_FRAME, RING_SAMPLE, OUTPUT_FRAME, OUTPUT_SAMPLE, TAP_PAIR = 25, 8, 20, 22, 3.25
"""Instructions to start a block, for each frame of counts, and for resampling."""
UNROLLED_CHANNELS = 4
BATCH_SAMPLES = 128
TAP_BYTES = 4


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
    return frames - frames % 2 or 1  # the filter takes an odd frame alone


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
        **{file: (KERNELS / file).read_text(encoding="utf-8") for file in ("pi_raw.h", "pi_drift.h")},
    }


def raw_cost(stage: RawStage) -> RawCost:
    """The cost of `stage`. The coefficients are measured on a Cortex-M4."""
    channels, terms, filter = len(stage.channels), len(stage.terms), stage.resampler
    judged = len(stage.used) if stage.contact else 0
    each_block = BLOCK + CHANNEL_BLOCK * channels + JUDGED_BLOCK * judged
    each_frame = each_block / _batch_frames(stage) + LEVEL * channels + TERM * terms
    each_frame += JUDGED_COUNT * judged if judged else RAIL_TEST * terms
    if filter.delay:
        each_output = OUTPUT_FRAME + channels * (OUTPUT_SAMPLE + TAP_PAIR * filter.delay)
        each_frame += RING_FRAME + RING_SAMPLE * channels + each_output * filter.up / filter.down
    return RawCost(
        flash_bytes=CODE_BYTES
        + CHANNEL_CODE_BYTES * (channels if channels <= UNROLLED_CHANNELS else ROLLED_COPIES)
        + (JUDGING_CODE_BYTES if judged else 0)
        + (RESAMPLING_CODE_BYTES if filter.delay else 0)
        + 4 * terms
        + filter.taps.nbytes,
        ram_bytes=aligned(
            20
            + 4 * (STATE_WORDS * channels + CONTACT_WORDS * judged)
            + 2 * stage.history_samples
            + stage.lost_flags
        ),
        instructions_per_s=round(stage.rate_hz * each_frame),
    )
