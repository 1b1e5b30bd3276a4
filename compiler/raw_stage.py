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
CODE_BYTES, CHANNEL_CODE_BYTES = 1000, 200
JUDGING_CODE_BYTES, ELECTRODE_CODE_BYTES, JUDGING_INSTRUCTIONS = 750, 150, 52
"""The check of contact, each electrode's copy of its usual path, and its work for each count."""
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
    each_frame = 25 + 48 * channels + 7 * terms + JUDGING_INSTRUCTIONS * judged
    each_sample = 20 + channels * (22 + 3.25 * filter.delay if filter.delay else 10)
    return RawCost(
        flash_bytes=CODE_BYTES
        + CHANNEL_CODE_BYTES * (channels if channels <= UNROLLED_CHANNELS else 1)
        + (JUDGING_CODE_BYTES + ELECTRODE_CODE_BYTES * judged if judged else 0)
        + 4 * terms
        + filter.taps.nbytes,
        ram_bytes=aligned(
            20
            + 4 * (STATE_WORDS * channels + CONTACT_WORDS * judged)
            + 2 * stage.history_samples
            + stage.lost_flags
        ),
        instructions_per_s=round(stage.rate_hz * (each_frame + each_sample * filter.up / filter.down)),
    )
