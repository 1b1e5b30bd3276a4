"""Recordings of each format: their samples, their own annotations, and damage."""

import os

import mne
import numpy as np
import pytest
from recordings import noise, patch, write_discontinuous, write_edf, write_table

from preictal.core.errors import InputError
from preictal.eeg import inspect, save_recordings
from preictal.eeg.corpora.loading import load


def times(path):
    return [(s.onset_s, s.duration_s) for recording in load(path).recordings for s in recording.seizures]


@pytest.mark.parametrize(
    ("notes", "expected"),
    [
        ([(10, 20, "Seizure"), (50, 5, "sz_foc_ia"), (70, 5, "eyes closed")], [(10, 20), (50, 5)]),
        ([(10, None, "Seizure onset"), (45, None, "SeizureEnd")], [(10, 35)]),
        ([(10, 20, "seizure"), (30, None, "seizure end")], [(10, 20)]),
        ([(10, 20, "pre-ictal"), (40, 9, "no seizure"), (60, 9, "postictal"), (80, 9, "seizure-free")], []),
    ],
)
def test_seizures_may_be_edf_annotations(tmp_path, notes, expected):
    assert times(write_edf(tmp_path / "a.edf", notes=notes)) == expected


def test_a_mark_without_its_partner_is_kept_and_warned_of(tmp_path):
    notes = [(10, None, "sz start"), (20, None, "sz end"), (80, None, "sz end")]
    path = write_edf(tmp_path / "a.edf", notes=notes)
    assert times(path) == [(10, 10), (80, 0)]
    assert "'sz end' at 80 s: the seizure at 80 s has no duration" in load(path).warnings[0]


def test_a_seizure_in_both_the_table_and_the_file_counts_once(tmp_path):
    write_edf(tmp_path / "p/a.edf", notes=[(12, 20, "seizure"), (70, 5, "seizure")])
    write_table(tmp_path, [("p/a.edf", 10, 20)])
    assert times(tmp_path) == [(10, 20), (70, 5)]
    assert "disagrees" in load(tmp_path).warnings[0]


def test_a_discontinuous_file_keeps_its_gaps(tmp_path):
    path = write_discontinuous(tmp_path / "a.edf", [*range(70), *range(500, 530)], [(510, 5, "seizure")])
    (recording,) = load(path).recordings
    assert [(s.offset_s, s.stored_s, s.duration_s) for s in recording.spans] == [(0, 0, 70), (500, 70, 30)]
    assert times(path) == [(510, 5)]


def test_records_that_run_backwards_are_refused(tmp_path):
    with pytest.raises(InputError, match="record 3 starts before"):
        load(write_discontinuous(tmp_path / "a.edf", [0, 5, 2]))


def test_a_truncated_file_keeps_its_whole_records(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    expected = load(path).recordings[0].source.read([0], 0, 89 * 32)
    os.truncate(path, path.stat().st_size - 10 * 64 - 1)
    corpus = load(path)
    assert corpus.recordings[0].duration_s == 89
    assert "truncated: its header says 100 records, and it holds 89" in corpus.warnings[0]
    np.testing.assert_array_equal(corpus.recordings[0].source.read([0], 0, 89 * 32), expected)


@pytest.mark.parametrize(("count", "warned"), [("-1      ", False), ("60      ", True)])
def test_a_file_longer_than_its_header_says_is_read_whole(tmp_path, count, warned):
    corpus = load(patch(write_edf(tmp_path / "a.edf"), 236, count))
    assert corpus.recordings[0].duration_s == 100
    assert ("All are used" in corpus.warnings[0]) == warned


@pytest.mark.parametrize(
    ("offset", "text", "message"),
    [
        (236, "99999999", "the limit is 366 days"),
        (252, "9999", "number of signals; the limits are 1 and 1,024"),
        (244, "1e-9    ", "the limit is 100,000 Hz"),
        (244, "nan     ", "record duration; the limits are"),
        (472, "99999999", "the limit is 100,000 Hz"),
        (472, "-5      ", "samples a record; the limits are"),
        (360, "high    ", "physical minimum of 'F7-T7' is 'high'"),
        (0, "<html>", "not an EDF or BDF file"),
    ],
)
def test_an_absurd_header_is_refused_with_the_limit(tmp_path, offset, text, message):
    with pytest.raises(InputError, match=message):
        load(patch(write_edf(tmp_path / "a.edf"), offset, text))


def test_no_damage_to_a_header_gives_anything_but_a_message(tmp_path):
    path = write_edf(tmp_path / "a.edf", 3, channels=("F7", "T7"), notes=[(1, 1, "seizure")])
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(200):
        content = bytearray(whole[: random.choice([len(whole), random.integers(len(whole))], p=[0.9, 0.1])])
        for place in random.integers(168, 1024, 4):
            content[place : place + 1] = bytes([random.choice(list(b"0019-.e \0\xff"))])
        path.write_bytes(content)
        try:
            inspect(path)
        except InputError:
            refused += 1
    assert 20 < refused < 180


@pytest.mark.parametrize("name", ["a.fif", "a.vhdr", "a.set"])
def test_a_damaged_file_of_another_format_is_refused_by_name(tmp_path, name):
    (tmp_path / name).write_bytes(b"nonsense" * 50)
    with pytest.raises(InputError, match=f"Cannot read .*{name}"):
        load(tmp_path)


def test_brainvision_is_read_through_mne(tmp_path):
    samples = noise(100).astype("<f4")
    samples.tofile(tmp_path / "a.eeg")
    (tmp_path / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\nDataFile=a.eeg\n"
        "MarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=1\n"
        "SamplingInterval=31250\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=T3,,1,uV\n"
    )
    (tmp_path / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nCodepage=UTF-8\nDataFile=a.eeg\n"
        "[Marker Infos]\nMk1=Comment,Seizure,321,160,0\n"
    )
    (recording,) = load(tmp_path).recordings
    assert (recording.channels[0].name, times(tmp_path)) == ("T7", [(10, 5)])
    np.testing.assert_allclose(recording.source.read([0], 0, 3200)[0], samples, rtol=1e-5)


def test_a_raw_that_was_cropped_and_joined_keeps_its_seizure_and_its_seam(tmp_path):
    raw = mne.io.RawArray(noise(200)[None] * 1e-6, mne.create_info(["T3"], 32, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([50], [10], ["seizure"]))
    joined = mne.concatenate_raws([raw.copy().crop(20, 100, include_tmax=False), raw.copy().crop(150)])
    folder = save_recordings(tmp_path / "out", joined)
    assert times(folder) == [(30, 10)]
    assert [span.duration_s for span in load(folder).recordings[0].spans] == [80, 50]


def test_arrays_are_saved_by_patient_with_their_seizures(tmp_path):
    samples = noise(100)[None]
    folder = save_recordings(
        tmp_path / "out", {"a": samples, "b": [samples]}, rate_hz=32, seizures={"b": [[(5, 2.5)]]}
    )
    corpus = load(folder)
    assert ([patient.id for patient in corpus.patients], times(folder)) == (["a", "b"], [(5, 2.5)])
    np.testing.assert_allclose(corpus.recordings[0].source.read([0], 0, 3200), samples, atol=1e-4)
    with pytest.raises(InputError, match="not empty"):
        save_recordings(folder, samples, rate_hz=32)


@pytest.mark.parametrize(
    ("recording", "options", "message"),
    [
        (np.zeros((1, 99)), {}, "pass rate_hz"),
        (np.zeros((99, 2)), {"rate_hz": 32}, r"shape \(channels, samples\)"),
        (np.zeros((2, 99)), {"rate_hz": 32, "channels": ["T3"]}, "as many different names"),
        (np.zeros((1, 99)), {"rate_hz": 32, "channels": ["ΜV"]}, "Use ASCII letters"),
        (np.zeros((1, 99)), {"rate_hz": 32, "seizures": [5, 2]}, "pairs of onset and duration"),
        ({"../up": np.zeros((1, 99))}, {"rate_hz": 32}, "cannot name a folder"),
    ],
)
def test_arrays_that_cannot_be_saved_leave_nothing(tmp_path, recording, options, message):
    with pytest.raises(InputError, match=message):
        save_recordings(tmp_path / "out", recording, **options)
    assert not list(tmp_path.iterdir())
