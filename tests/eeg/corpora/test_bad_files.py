"""One bad file does not stop a corpus, and never passes for EEG without seizures."""

import os

import needs
import pytest
from recordings import noise, seizure_times, write, write_edf, write_table

from preictal.core.errors import InputError
from preictal.eeg import inspect, save_recordings


def test_an_empty_header_is_called_that_and_its_seizure_is_listed():
    found = inspect(needs.shared("cases/recordings/bids-empty-header/data"))
    assert (seizure_times(found), found.patients[0].signals) == ([(50, 10)], 0)
    assert "the header file is empty" in found.warnings[0]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("b.edf", ""),
        ("b.edf", "<html>"),
        ("b.fif", "nonsense" * 50),
        ("b.vhdr", "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\n"),
        ("b.txt", "%OpenBCI Raw EEG Data\n%Sample Rate = 250 Hz\n"),
    ],
)
def test_a_bad_recording_is_left_out_unless_it_is_asked_for(tmp_path, name, content):
    write_edf(tmp_path / "p/a.edf")
    write(tmp_path / "p" / name, content)
    found = inspect(write_table(tmp_path, [("p/a.edf", 10, 5), (f"p/{name}", 20, 5)]))
    assert [(s.recording, s.has_signal) for s in found.patients[0].seizures] == [
        ("p/a.edf", True),
        (f"p/{name}", False),
    ]
    assert f"The signal of p/{name} is left out" in found.warnings[0] and "overrides" not in found.warnings[0]
    with pytest.raises(InputError, match=name):
        inspect(tmp_path / "p" / name)


def test_a_file_whose_samples_were_cut_off_is_found_before_training(tmp_path):
    folder = save_recordings(tmp_path / "out", [noise(100)[None]] * 2, rate_hz=32)
    os.truncate(path := folder / "patient/002_raw.fif", path.stat().st_size - 100)
    found = inspect(folder, signal=True)
    assert found.patients[0].signals == 1 and "002_raw.fif is left out" in found.warnings[0]


@pytest.mark.parametrize(
    ("recording", "labels", "good", "bad"),
    [
        ("sub-{}_task-x_eeg.edf", "sub-{}_task-x_events.tsv", "onset\tduration\ttrial_type\n5\t5\tsz", ""),
        ("{}_s001_t000.edf", "{}_s001_t000.tse", "5 10 seiz 1", "5 soon seiz 1"),
    ],
)
def test_a_recording_whose_labels_are_bad_has_no_signal(tmp_path, recording, labels, good, bad):
    for id, text in (("a", good), ("b", bad)):
        write_edf(tmp_path / recording.format(id))
        write(tmp_path / labels.format(id), text)
    found = inspect(tmp_path)
    assert (seizure_times(found), [patient.signals for patient in found.patients]) == ([(5, 5)], [1, 0])
    assert labels.format("b") in found.warnings[0]
