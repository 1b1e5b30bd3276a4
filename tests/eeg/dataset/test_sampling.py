"""Offsets, drift and rails on the way from a recording to int16."""

import numpy as np
import pytest

from preictal.core.frontend.filtering import FilterState, design_filter
from preictal.eeg import save_recordings
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset import sampling
from preictal.eeg.dataset.sampling import Sampling, raw_frames


def frames(folder, microvolts, channel, rate_hz, offset="tracked"):
    if not folder.exists():
        save_recordings(folder, microvolts, rate_hz=250, channels=["F7", "T7"], seizures=[])
    (recording,) = load(folder).recordings
    wanted = Sampling((channel,), rate_hz, offset=offset)
    stop = wanted.frames(recording.duration_s)
    return np.concatenate(list(raw_frames(recording, recording.spans[0], wanted, 0, stop)))


def filtered(raw, rate_hz):
    return FilterState(design_filter(rate_hz, (0.5, 28), None), 1).push(raw)[:2]


def noise():
    return np.random.default_rng(0).normal(0, 30, (2, 120 * 250))


@pytest.mark.parametrize("rate_hz", [64, 250, 256])
def test_drift_is_removed_and_the_eeg_stays(tmp_path, rate_hz):
    drifting = noise() + np.linspace([20_000, -9000], [32_000, -9000], 120 * 250).T
    clean, _ = filtered(frames(tmp_path / "a", noise(), "F7-T7", rate_hz), rate_hz)
    got, dead = filtered(frames(tmp_path / "b", drifting, "F7-T7", rate_hz), rate_hz)
    assert not dead.any()
    settled = slice(5 * rate_hz, None)  # a slope that is there from the start makes any high-pass swing once
    assert np.std((got - clean)[settled]) < 0.05 * np.std(clean)
    assert (frames(tmp_path / "b", drifting, "F7-T7", rate_hz, "opening") == 32767).mean() > 0.25


@pytest.mark.parametrize("rate_hz", [64, 250, 256])
@pytest.mark.parametrize(("level", "channel"), [(0, "F7"), (3000, "F7"), (20_000, "F7"), (-20_000, "F7-T7")])
def test_flat_and_railed_stretches_stay_dead(tmp_path, monkeypatch, rate_hz, level, channel):
    signal = noise()
    signal[0, 40 * 250 : 80 * 250] = level
    raw = frames(tmp_path / "a", signal, channel, rate_hz)
    _, dead = filtered(raw, rate_hz)
    assert dead[41 * rate_hz : 79 * rate_hz].all()
    assert not dead[: 39 * rate_hz].any() and not dead[81 * rate_hz :].any()
    monkeypatch.setattr(sampling, "BLOCK_SAMPLES", 4099)
    np.testing.assert_array_equal(frames(tmp_path / "a", signal, channel, rate_hz), raw)
