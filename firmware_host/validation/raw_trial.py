"""Checking a device's stage for an amplifier's counts, sample by sample, on all that an amplifier can do."""

import zlib
from collections.abc import Iterable

import numpy as np

from ...compiler.raw_stage import PROBE_STAGE
from ...core.arrays import Floats, Int32
from ...core.frontend.contact import MAINS_HZ, MAINS_UV
from ...core.frontend.drift import FAST, LOST
from ...core.frontend.raw import RawStage, RawState
from ...core.pipeline import Pipeline, Reference
from ..link.device import Device, on_the_wire
from ..link.requests import DeviceReset
from .replay import Batch, Resets

RAW_STAGE = "the amplifier's stage"
TRIAL_S = 8
DRIFT_S = 3

# The sizes of the trial's signal are judgements, which make the stage take each of its paths.
LARGEST_OFFSET = 0.6
LARGEST_DRIFT = 0.3
"""Both are shares of the rail. Together they stay short of it."""
DRIFT_SAMPLES = 2.5 * FAST
"""In the model's counts, and well past the level at which the offset is followed in haste."""
NOISE_SAMPLES = 120
SINGLE_LOSSES = 8

_WORD = 1 << 32
"""A probe counts bytes in 32 bits."""


def trial_counts(stage: RawStage) -> Int32:
    """Noise on large offsets that drift fast. Electrodes hum, are railed, lost and flat, and return elsewhere."""
    rng = np.random.default_rng(0)
    per_second = round(stage.rate_hz)
    electrodes = len(stage.electrodes)

    def second(number: int) -> slice:
        return slice(number * per_second, (number + 1) * per_second)

    offsets, new_offsets = rng.uniform(-LARGEST_OFFSET, LARGEST_OFFSET, (2, electrodes)) * stage.rail
    levels = _drifting_noise(stage, offsets, rng)
    hum = np.sin(2 * np.pi * MAINS_HZ[0] * np.arange(per_second) / stage.rate_hz)
    levels[second(1), -1] += 2 * MAINS_UV / stage.uv_per_count * hum
    # Every other electrode spends second 4 at a rail, and comes back on another offset.
    levels[second(4).stop :, ::2] += (new_offsets - offsets)[::2]
    counts: Int32 = levels.clip(-stage.rail, stage.rail).astype(np.int32)
    counts[second(4), 0::4] = stage.rail
    counts[second(4), 2::4] = -stage.rail

    lost_frames = rng.integers(second(3).start, second(3).stop, SINGLE_LOSSES)
    lost_electrodes = rng.integers(0, electrodes, SINGLE_LOSSES)
    counts[lost_frames, lost_electrodes] = LOST
    counts[second(6)] = counts[second(6).start]  # all are flat
    counts[second(7)][5:9] = LOST  # a short packet is lost
    return counts


def _drifting_noise(stage: RawStage, offsets: Floats, rng: np.random.Generator) -> Floats:
    """In the amplifier's counts. For `DRIFT_S`, neighbouring electrodes drift apart from their `offsets`."""
    per_second = round(stage.rate_hz)
    counts_a_sample = 2**stage.gain_bits / stage.weight
    largest_drift = min(DRIFT_SAMPLES * counts_a_sample, LARGEST_DRIFT * stage.rail)
    directions = (-1) ** np.arange(len(offsets))
    drifts = rng.uniform(0.8, 1, len(offsets)) * directions * largest_drift
    progress = np.minimum(np.arange(TRIAL_S * per_second) / (DRIFT_S * per_second), 1)
    levels: Floats = offsets + progress[:, None] * drifts
    levels += rng.normal(0, NOISE_SAMPLES * counts_a_sample, levels.shape)
    return levels


def converts_exactly(device: Device, stage: RawStage, chunks: Iterable[Int32]) -> bool:
    """Whether the device makes the reference's samples of these counts. A decision could hide a small difference."""
    state = RawState(stage)
    expected_bytes = 0
    expected_crc = 0
    device.start()
    device.probe(PROBE_STAGE, limits=[_WORD - 1])
    for counts in chunks:
        samples = on_the_wire(state.push(counts)).tobytes()
        expected_bytes += len(samples)
        expected_crc = zlib.crc32(samples, expected_crc)
        device.push(on_the_wire(counts, raw=True), raw=True)
    probe = device.stages()[0]
    return bool(probe["bytes"] == expected_bytes % _WORD and probe["crc"] == expected_crc)


def try_raw_stage(device: Device, pipeline: Pipeline, stage: RawStage) -> str | None:
    """What is wrong, if anything. The image takes int16 samples too, so it also gets a window of those."""
    front = pipeline.front_end
    counts = trial_counts(stage)
    samples = np.resize(RawState(stage).push(counts), (front.window + front.hop, len(front.channels)))
    resets = Resets(device)
    while True:
        try:
            is_exact = converts_exactly(device, stage, [counts])
            device.start()
            records = device.push(on_the_wire(samples))
            break
        except DeviceReset:
            resets.recover()
    if not is_exact:
        return f"On counts with offsets, drift, rails and losses, {RAW_STAGE} differs from the reference."
    expected = Reference(pipeline).push(samples)
    if len(records) != len(expected) or Batch(0, records, expected).differs.any():
        return "On int16 samples, the device's decisions differ from the reference."
    return None
