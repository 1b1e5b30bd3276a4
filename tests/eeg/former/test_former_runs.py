"""Corpora as runs of format 1 know them, and what those runs are told of corrected labels."""

import pytest
from recordings import write, write_edf, write_table

from preictal.eeg.channels import derivation
from preictal.eeg.corpora.loading import load
from preictal.eeg.former.runs import corrected_labels, former_warnings


def test_depth_contacts_keep_the_names_that_the_run_knows_them_by(tmp_path):
    corpus = load(write_edf(tmp_path / "a.edf", 1, channels=[f"T{n}" for n in range(1, 9)]), former=True)
    stored = ("T1", "T2", "T7", "T8", "P7", "P8")
    assert [derivation(name, corpus.recordings[0].channels) for name in stored] == [
        ((n, 1),) for n in range(6)
    ]
    assert "T7 is really the contact T3" in former_warnings(corpus, stored)[0].text
    assert former_warnings(corpus, stored[:2]) == []


def test_a_bad_channel_is_still_given_with_a_warning(tmp_path):
    write_edf(tmp_path / "sub-01/eeg/sub-01_task-x_eeg.edf", 1, channels=["F7", "T7"])
    write(tmp_path / "sub-01/eeg/sub-01_task-x_channels.tsv", "name\tstatus\nF7\tgood\nT7\tbad")
    corpus = load(tmp_path, former=True)
    assert derivation("F7-T7", corpus.recordings[0].channels) == ((0, 1), (1, -1))
    assert "F7-T7 is marked bad in channels.tsv" in former_warnings(corpus, ["F7-T7"])[0].text


def test_tuszs_folders_stay_the_patients_of_the_run(tmp_path):
    for name in ("train/aaa_s001_t000", "dev/bbb_s001_t000"):
        write(write_edf(tmp_path / f"{name}.edf", 9).with_suffix(".tse"), "1 2 seiz 1")
    corpus = load(write_table(tmp_path, [("aaa_s001_t000.edf", 1, 1)]), former=True)
    assert [patient.id for patient in corpus.patients] == ["dev", "train"]
    assert "Train again to use those files" in former_warnings(corpus, ["F7-T7"])[0].text


@pytest.mark.parametrize(
    ("notes", "table", "cause"),
    [
        ([(5, 5, "No EEG seizure")], "", "'No EEG seizure' is read as 'other'"),
        ([(5, 5, "Crise")], "", "'Crise' is read as 'seizure'"),
        ([(5, None, "sz start"), (7, None, "sz spreads"), (9, None, "sz end")], "", "'note in a seizure'"),
        ([], "a.edf,5,5,preictal", "'class:preictal' is read as 'other'"),
        ([(5, None, "sz start"), (9, None, "sz end"), (20, 5, "postictal")], "a.edf,50,5,ictal", None),
    ],
)
def test_a_corrected_label_is_named_with_the_way_to_go_on(tmp_path, notes, table, cause):
    write_edf(tmp_path / "a.edf", notes=notes)
    write(tmp_path / "seizures.csv", f"file,onset,duration,class\n{table}")
    message = corrected_labels(load(tmp_path, former=True))
    assert message is None if cause is None else cause in message and "train again" in message
