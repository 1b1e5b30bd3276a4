"""Checking a device's stage for an amplifier's counts, sample by sample, on all that an amplifier can do."""

import zlib
from collections.abc import Iterable

import numpy as np

from ...compiler.raw_stage import PROBE_STAGE
from ...core.arrays import Int32
from ...core.frontend.contact import MAINS_HZ, MAINS_UV
from ...core.frontend.drift import FAST, LOST
from ...core.frontend.raw import RawStage, RawState
from ...core.pipeline import Pipeline, Reference
from ..link.device import Device
from ..link.requests import DeviceReset
from .replay import Batch, Resets

RAW_STAGE = "the amplifier's stage"
TRIAL_S = 8
DRIFT_S = 3


def trial_counts(stage: RawStage) -> Int32:
    """Noise on large offsets that drift fast. Electrodes hum, are railed, lost and flat, and return elsewhere."""
    rng, second = np.random.default_rng(0), round(stage.rate_hz)
    frames, electrodes = TRIAL_S * second, len(stage.electrodes)
    a_sample = 2**stage.gain_bits / stage.weight  # in the amplifier's counts
    offsets = rng.uniform(-0.6, 0.6, (2, electrodes)) * stage.rail
    slopes = (
        rng.uniform(0.8, 1, electrodes)
        * (-1) ** np.arange(electrodes)
        * min(2.5 * FAST * a_sample, 0.3 * stage.rail)
    )
    levels = offsets[0] + np.minimum(np.arange(frames) / (DRIFT_S * second), 1)[:, None] * slopes
    levels += rng.normal(0, 120 * a_sample, levels.shape)
    levels[5 * second :, ::2] += (offsets[1] - offsets[0])[::2]
    humming = slice(second, 2 * second)
    hum = np.sin(2 * np.pi * MAINS_HZ[0] * np.arange(second) / stage.rate_hz)
    levels[humming, -1] += 2 * MAINS_UV / stage.uv_per_count * hum
    counts: Int32 = levels.clip(-stage.rail, stage.rail).astype(np.int32)
    counts[4 * second : 5 * second, 0::4], counts[4 * second : 5 * second, 2::4] = stage.rail, -stage.rail
    counts[6 * second : 7 * second] = counts[6 * second]
    counts[rng.integers(3 * second, 4 * second, 8), rng.integers(0, electrodes, 8)] = LOST
    counts[7 * second + 5 : 7 * second + 9] = LOST
    return counts


def converts_exactly(device: Device, stage: RawStage, chunks: Iterable[Int32]) -> bool:
    """Whether the device makes the reference's samples of these counts. A decision could hide a small difference."""
    state, size, crc = RawState(stage), 0, 0
    device.start()
    device.probe(PROBE_STAGE, [2**32 - 1])
    for counts in chunks:
        samples = state.push(counts).astype("<i2").tobytes()
        size, crc = size + len(samples), zlib.crc32(samples, crc)
        device.push(counts.astype("<i4"), raw=True)
    seen = device.stages()[0]
    return (seen["bytes"], seen["crc"]) == (size % 2**32, crc)


def try_raw_stage(device: Device, pipeline: Pipeline, stage: RawStage) -> str | None:
    """What is wrong, if anything. The image takes int16 samples too, so it also gets a window of those."""
    counts, resets = trial_counts(stage), Resets(device)
    front = pipeline.front_end
    samples = np.resize(RawState(stage).push(counts), (front.window + front.hop, len(front.channels)))
    while True:
        try:
            exact = converts_exactly(device, stage, [counts])
            device.start()
            batch = Batch(0, device.push(samples.astype("<i2")), Reference(pipeline).push(samples))
            break
        except DeviceReset:
            resets.recover()
    if not exact:
        return f"On counts with offsets, drift, rails and losses, {RAW_STAGE} differs from the reference."
    if len(batch.records) != len(batch.expected) or batch.differs.any():
        return "On int16 samples, the device's decisions differ from the reference."
    return None
