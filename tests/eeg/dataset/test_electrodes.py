"""Each electrode of a file is judged at its own rate, before pairs are made."""

import edfio
import numpy as np
import pytest

from preictal.core.frontend.filtering import MISSING
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset import sampling
from preictal.eeg.dataset.sampling import Sampling, raw_frames

RATE = 250
TIME_S = np.arange(60 * RATE) / RATE


def lost_s(tmp_path, change, rate_hz, range_uv=(-2000, 2000)):
    """The times at which F7-T7 is missing, once `change` has been done to F7. T7-P7 must never be."""
    microvolts = np.random.default_rng(0).normal(0, 20, (3, len(TIME_S)))
    change(microvolts)
    signals = [
        edfio.EdfSignal(
            row.clip(*range_uv), RATE, label=name, physical_dimension="uV", physical_range=range_uv
        )
        for name, row in zip(("F7", "T7", "P7"), microvolts, strict=True)
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    (recording,) = load(tmp_path / "a.edf").recordings
    wanted = Sampling(("F7-T7", "T7-P7"), rate_hz, judged=True)
    raw = np.concatenate(list(raw_frames(recording, recording.spans[0], wanted, 0, 60 * rate_hz)))
    lost = raw == MISSING
    assert not lost[:, 1].any()
    return np.flatnonzero(lost[:, 0]) / rate_hz, abs(raw[~lost]).max() / 4


@pytest.mark.parametrize("rate_hz", [250, 128, 512])
@pytest.mark.parametrize("range_uv", [(-2000, 2000), (-500, 800), (-10_000, 10_000)])
def test_a_brief_rail_is_lost_alone_and_does_not_ring_into_its_neighbours(tmp_path, rate_hz, range_uv):
    def rail(microvolts):
        microvolts[0, 5000:5005] = 9000

    times_s, largest_uv = lost_s(tmp_path, rail, rate_hz, range_uv)
    assert len(times_s) and 19.99 < times_s.min() < times_s.max() < 20.03 and largest_uv < 150


@pytest.mark.parametrize("block", [4096, 1 << 18])
def test_mains_is_found_although_the_model_s_rate_could_not_show_it(tmp_path, monkeypatch, block):
    def hum(microvolts):
        microvolts[0, 2500:12_500] += 800 * np.sin(2 * np.pi * 60 * TIME_S[:10_000])

    monkeypatch.setattr(sampling, "BLOCK_SAMPLES", block)
    times_s, _ = lost_s(tmp_path, hum, 100)
    assert 10 < times_s.min() < 10.6 and 50 < times_s.max() < 50.6 and len(times_s) > 3950


def test_a_reference_that_is_stored_as_zeros_is_no_fault(tmp_path):
    def silence(microvolts):
        microvolts[1] = 0

    assert not len(lost_s(tmp_path, silence, 250)[0])
