"""Labels from a table that lies anywhere."""

import numpy as np
import pytest
from commands import call
from recordings import seizure_times, write, write_corpus, write_edf

from preictal.core import Decisions, InputError
from preictal.core.decision import Policy
from preictal.eeg import inspect
from preictal.eeg.corpora.loading import load
from preictal.eeg.corpora.review_labels import with_table
from preictal.eeg.dataset.preparation import prepare
from preictal.eeg.dataset.settings import Settings
from preictal.eeg.scoring.detection import detection_scores

HEADER = "onset,duration,verdict,source,score,file\n"


@pytest.fixture
def corpus(tmp_path):
    return write_corpus(tmp_path / "eeg", {"ann": [[(100, 30), (400, 30)], [(50, 20)]]})


def test_a_review_adds_to_the_labels_and_takes_back_what_it_rejects(corpus, tmp_path):
    lines = (
        "95,40,false alarm,alarm,1,ann/1.edf",
        "250,9,seizure,near miss,0.7,ann/1.edf",
        "55,5,,alarm,1,ann/2.edf",
    )
    found = inspect(corpus, seizures=write(tmp_path / "v.csv", HEADER + "\n".join(lines)))
    assert seizure_times(found) == [(250, 9), (400, 30), (50, 20)]
    assert any("1 of its rows have no verdict" in warning for warning in found.warnings)
    assert not any("not understood" in warning for warning in found.warnings)


def test_another_table_replaces_the_seizures_of_the_files_that_it_lists(corpus, tmp_path):
    table = write(tmp_path / "mine.txt", "file;start;end\n1.edf;200;230\nbob/9.edf;1;2")
    found = inspect(corpus, seizures=table)
    assert seizure_times(found) == [(200, 30), (50, 20)]
    assert any("'bob/9.edf', which is not among these" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1,2,seizure,alarm,1,other.edf", "No row of .* is about these recordings"),
        ("onset,duration\n1,2", "needs a file"),
        ("hello", "no header row"),
        (None, "no such file"),
    ],
)
def test_a_table_that_labels_nothing_is_refused(corpus, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        inspect(corpus, seizures=write(tmp_path / "v.csv", text) if text else tmp_path / "v.csv")


@pytest.mark.parametrize("word", ["doubt", "Unsure", "?", "possible seizure", "unreviewed"])
def test_a_doubtful_event_is_neither_trained_on_nor_a_false_alarm(tmp_path, word):
    path = write_edf(tmp_path / "eeg/a.edf", 900)
    table = write(
        tmp_path / "v.csv", f"onset,duration,verdict\n100,30,seizure\n400,20,{word}\n700,20,false alarm"
    )
    windows = prepare(with_table(load(path), table), Settings(split="none")).train
    assert len(windows.seizures) == 1
    assert list(windows.recording_s[windows.labels < 0][[0, -1]]) == [370, 430]
    alarm, nothing = np.isin(windows.recording_s, (405, 705)), np.zeros(len(windows), np.int64)
    decisions = Decisions(np.zeros((len(windows), 0), np.int8), nothing, nothing, nothing, alarm, alarm)
    scores = detection_scores(windows, decisions, Policy())
    assert scores.false_alarms == scores.audible_false_alarms == 1


def test_inspect_s_flag_takes_a_table_or_stands_alone_as_it_did(corpus, tmp_path):
    table = write(tmp_path / "v.csv", HEADER + "250,9,seizure,alarm,1,ann/1.edf")
    for words in (
        (corpus, "--seizures"),
        ("--seizures", corpus),
        ("--lead-gap", "1min", "--seizures", corpus),
    ):
        out, _ = call("inspect", *words)
        assert " 400 " in out and " 250 " not in out
    for words in (
        (corpus, "--seizures", table),
        ("--seizures", table, corpus),
        (corpus, f"--seizures={table}"),
    ):
        assert " 250 " in call("inspect", *words)[0]


def test_the_table_of_events_beside_a_logs_recordings_is_not_taken_for_forgotten_labels(tmp_path):
    write_edf(tmp_path / "log/a.edf", 60)
    write(tmp_path / "log/events.csv", HEADER + "10,5,unreviewed,alarm,0.9,a.edf")
    verdicts = write(tmp_path / "verdicts.csv", HEADER + "10,5,seizure,alarm,0.9,a.edf")
    assert not any(
        "looks like labels" in line for line in inspect(tmp_path / "log", seizures=verdicts).warnings
    )
    write(tmp_path / "log/events.csv", "onset,duration\n10,5")
    assert any("looks like labels" in line for line in inspect(tmp_path / "log", seizures=verdicts).warnings)
