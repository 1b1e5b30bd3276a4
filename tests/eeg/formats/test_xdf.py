"""LabRecorder's XDF."""

import sys

import needs
import numpy as np
import pytest
from headset_files import all_samples, signal, with_lost, write_xdf, xdf_chunk, xdf_stream
from recordings import START, seizure_times, write, write_edf

from preictal.core.errors import InputError
from preictal.eeg import inspect
from preictal.eeg.channels import eeg_names
from preictal.eeg.corpora.loading import load
from preictal.eeg.formats import xdf

SAMPLES = signal(2000, 2).astype(np.float32)
STAMPS_S = 5000 + np.arange(2000) / 250
NAMED = [{"label": label, "unit": "microvolts", "type": "EEG"} for label in ("F7", "T3")]
EEG = xdf_stream(1, SAMPLES, STAMPS_S, 250, channels=NAMED)


@pytest.fixture(autouse=True)
def _pyxdf():
    needs.module("pyxdf")


@pytest.mark.parametrize(
    ("tags", "values"),
    [
        ({"unit": "microvolts"}, SAMPLES),
        ({"unit": "V"}, SAMPLES.astype(float) / 1e6),
        ({"unit": "-3"}, SAMPLES / 1000),
        ({"unit": "0"}, SAMPLES / 1e6),
        ({"unit": "microvolts", "scaling_factor": "0.01"}, np.rint(SAMPLES * 100).astype(np.int16)),
    ],
)
def test_samples_are_in_microvolts_whatever_the_stream_has(tmp_path, tags, values):
    stream = xdf_stream(1, values, STAMPS_S, 250, channels=[each | tags for each in NAMED])
    (recording,) = load(write_xdf(tmp_path / "a.xdf", stream)).recordings
    assert (eeg_names(recording.channels), recording.started, recording.duration_s) == (
        ["F7", "T7"],
        START,
        8,
    )
    np.testing.assert_allclose(all_samples(recording), SAMPLES, atol=1e-3)


def test_a_stream_that_describes_nothing_has_numbered_inputs_and_a_warning(tmp_path):
    corpus = load(write_xdf(tmp_path / "a.xdf", xdf_stream(1, SAMPLES, STAMPS_S, 250)))
    assert eeg_names(corpus.recordings[0].channels) == ["EXG CHANNEL 0", "EXG CHANNEL 1"]
    assert "gives no unit" in corpus.warnings[0]


def test_a_muse_has_its_rails_and_its_spare_input_is_no_eeg(tmp_path):
    channels = [NAMED[0] | {"label": label} for label in ("TP9", "Right AUX")]
    stream = xdf_stream(1, SAMPLES, STAMPS_S, 250, channels=channels, name="Muse")
    (recording,) = load(write_xdf(tmp_path / "a.xdf", stream)).recordings
    assert eeg_names(recording.channels) == ["TP9"]
    assert recording.channels[0].rails_uv == pytest.approx((-1000, 1000), abs=1)


def test_markers_of_another_clock_keep_their_place_across_a_loss_and_a_gap(tmp_path):
    lost, stamps_s = np.arange(300, 312), STAMPS_S + 30 * (np.arange(2000) >= 1000)
    path = write_xdf(
        tmp_path / "a.xdf",
        xdf_stream(2, ["seizure onset", "seizure end"], [102, 135], kind="Markers", clock_offset_s=4900),
        xdf_stream(3, SAMPLES, STAMPS_S, 50, kind="Accelerometer"),
        xdf_stream(1, np.delete(SAMPLES, lost, 0), np.delete(stamps_s, lost), 250, channels=NAMED),
    )
    (recording,) = load(path).recordings
    np.testing.assert_allclose([(s.offset_s, s.duration_s) for s in recording.spans], [(0, 4), (34, 4)])
    np.testing.assert_array_equal(all_samples(recording), with_lost(SAMPLES, lost))
    np.testing.assert_allclose(seizure_times(inspect(path)), [(2, 33)], atol=1e-3)


def test_of_two_streams_of_eeg_the_larger_is_read_and_the_other_named(tmp_path):
    small = xdf_stream(2, SAMPLES[:, :1] + 1, STAMPS_S, 250, name="other head")
    corpus = load(write_xdf(tmp_path / "a.xdf", small, EEG))
    np.testing.assert_array_equal(all_samples(corpus.recordings[0]), SAMPLES)
    assert "and not 'other head'" in corpus.warnings[0]


def test_stamps_overrule_a_rate_that_is_far_off(tmp_path):
    stream = xdf_stream(1, np.tile(SAMPLES, (3, 1)), np.arange(6000) / 125, 250, channels=NAMED)
    corpus = load(write_xdf(tmp_path / "a.xdf", stream))
    assert corpus.recordings[0].duration_s == 48
    assert "states 250 Hz, and its time stamps show 125 Hz" in corpus.warnings[0]


def test_a_file_that_was_cut_keeps_its_whole_chunks_and_pyxdf_is_silent(tmp_path, caplog):
    corpus = load(write_xdf(tmp_path / "a.xdf", EEG[:-500]))
    np.testing.assert_array_equal(all_samples(corpus.recordings[0]), SAMPLES[:1900])
    assert "was cut short" in corpus.warnings[0] and not caplog.records


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (xdf_stream(1, SAMPLES, STAMPS_S, 250, kind="Gaze"), r"no stream of the type EEG .* 'amp' \(Gaze\)"),
        (xdf_stream(1, SAMPLES, STAMPS_S, 1e6), "at 1e.06 Hz; the limits are"),
        (
            xdf_stream(1, ["a"], [1]) + xdf_chunk(3, b"\1\0\0\0\4\xff\xff\xff\xff"),
            "claim 4,294,967,295 values",
        ),
        (xdf_chunk(2, b"\1\0\0\0<info>"), "damaged XDF file"),
    ],
    ids=["no EEG", "rate", "count", "header"],
)
def test_a_file_without_usable_eeg_is_refused_with_the_cause(tmp_path, stream, message):
    with pytest.raises(InputError, match=message):
        load(write_xdf(tmp_path / "a.xdf", stream))


def test_no_damage_gives_anything_but_a_message(tmp_path):
    eeg = xdf_stream(1, SAMPLES[:30], STAMPS_S[:30], 250, channels=NAMED, clock_checks=1)
    markers = xdf_stream(2, ["sz"], [5000], clock_checks=1)
    whole = write_xdf(tmp_path / "a.xdf", eeg, markers).read_bytes()
    random = np.random.default_rng(0)
    refused = 0
    for attempt in range(200):
        content = bytearray(whole)
        content[random.integers(len(whole))] = random.choice([0, 1, 57, 127, 255])
        try:
            inspect(write(tmp_path / f"{attempt}.xdf", bytes(content)))
        except InputError:
            refused += 1
    assert 20 < refused < 180


def test_too_many_samples_are_refused_with_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(xdf, "MAX_SAMPLES", 1500)
    with pytest.raises(InputError, match="the limit of 1,500 samples"):
        load(write_xdf(tmp_path / "a.xdf", EEG))


def test_without_pyxdf_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyxdf", None)
    with pytest.raises(InputError, match=r"pip install 'preictal\[xdf\]'"):
        load(write_xdf(tmp_path / "a.xdf", EEG))


def test_in_bids_the_converted_file_is_read_and_not_its_original(tmp_path):
    write_xdf(write_edf(tmp_path / "sub-1/eeg/sub-1_task-a_eeg.edf").with_suffix(".xdf"), EEG)
    write(tmp_path / "dataset_description.json", "{}")
    assert [recording.duration_s for recording in load(tmp_path).recordings] == [100]
