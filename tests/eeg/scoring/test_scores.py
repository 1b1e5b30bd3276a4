"""Window scores, thresholds, and detections by SzCORE's rules."""

import numpy as np
import pytest
from recordings import START, noise, write_corpus, write_edf
from sklearn import metrics
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from preictal.core.decision import Policy
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.preparation import prepare
from preictal.eeg.dataset.settings import Settings
from preictal.eeg.scoring.curves import choose_threshold, curves
from preictal.eeg.scoring.scores import decide, score
from preictal.eeg.scoring.szcore import write_events

FILES = [[(500, 40)], [(500, 40)], [(1000, 40)]]


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    """Half an hour with a decision each second, and a seizure from 1000 to 1040 s."""
    return prepare(load(write_corpus(tmp_path_factory.mktemp("eeg"), {"p": FILES}, 1800)), Settings()).test


def positive_in(windows, *stretches, **policy):
    times_s, odds = windows.recording_s, np.full((len(windows), 1), -999)
    for first_s, last_s in stretches:
        odds[(first_s <= times_s) & (times_s <= last_s)] = 999
    return decide(Policy(**policy), windows, odds)


def noisy(windows):
    odds = np.random.default_rng(0).normal(500 * windows.labels - 300, 250).astype(np.int64)
    return decide(Policy(), windows, odds[:, None])


def test_window_scores_are_those_of_scikit_learn(windows):
    decisions = noisy(windows)
    truth, called, result = windows.labels, decisions.score >= 16384, score(windows, decisions)
    expected = {
        "accuracy": metrics.accuracy_score(truth, called),
        "sensitivity": metrics.recall_score(truth, called),
        "specificity": metrics.recall_score(truth, called, pos_label=0),
        "precision": metrics.precision_score(truth, called),
        "f1": metrics.f1_score(truth, called),
        "auc": metrics.roc_auc_score(truth, decisions.score),
        "pr_auc": metrics.average_precision_score(truth, decisions.score),
    }
    for name, value in expected.items():
        assert result.named(name) == pytest.approx(value)
        assert result.intervals[name][0] <= result.named(name) <= result.intervals[name][1]
    points = curves(windows, decisions)
    area = np.trapezoid([0, *points.sensitivity], [0, *points.false_positive_rate])
    assert area == pytest.approx(expected["auc"], abs=0.005)


def test_many_windows_of_one_seizure_give_no_narrow_interval(windows):
    result = score(windows, positive_in(windows, (1002, 1042)))
    assert (result.sensitivity, result.auc, result.positives) == (1, 1, 41)
    assert result.intervals["sensitivity"][0] < 0.25
    assert result.intervals["auc"][0] < 0.5
    assert result.events.intervals["sensitivity"] == pytest.approx((0.025, 1))


@pytest.mark.parametrize(
    ("rule", "merit"), [("f1", metrics.f1_score), ("balanced", metrics.balanced_accuracy_score)]
)
def test_no_threshold_is_better_than_the_chosen_one(windows, rule, merit):
    scores = noisy(windows).score
    best = max(merit(windows.labels, scores >= level) for level in scores[windows.labels == 1])
    assert merit(windows.labels, scores >= choose_threshold(windows, scores, rule)) == pytest.approx(best)


@pytest.mark.parametrize(
    ("stretches", "detected", "false"),
    [
        ([(1010, 1020)], 1, 0),
        ([(960, 969)], 0, 1),  # over 30 s before the onset
        ([(960, 970)], 1, 0),
        ([(1099, 1105)], 1, 0),  # under 60 s after the end
        ([(1100, 1105)], 0, 1),
        ([(100, 110), (190, 200)], 0, 1),  # under 90 s apart
        ([(100, 110), (210, 220)], 0, 2),
        ([(100, 710)], 0, 3),  # counted for each five minutes
        ([(1800, 1800)], 0, 1),
    ],
)
def test_detections_are_scored_by_szcores_rules(windows, stretches, detected, false):
    events = score(windows, positive_in(windows, *stretches)).events
    assert (events.seizures, events.detected, events.false_alarms) == (1, detected, false)
    assert events.false_alarms_per_hour == 2 * false


def test_events_come_from_the_devices_smoothing_and_refractory_time(windows):
    stretches = (100, 101), (800, 810), (1010, 1020)
    smoothed = score(windows, positive_in(windows, *stretches, k=3, n=4)).events
    assert (smoothed.false_alarms, smoothed.latency_s) == (1, 12)
    assert score(windows, positive_in(windows, *stretches, k=3, n=4, refractory=600)).events.detected == 0


def test_the_written_events_score_the_same_elsewhere(windows, tmp_path):
    decisions = positive_in(windows, (100, 110), (1010, 1020))
    (path,) = write_events(tmp_path, windows, decisions)
    header, *rows = (line.split("\t") for line in path.read_text().splitlines())
    assert path == tmp_path / "p/3_events.tsv"
    assert header == [
        "onset",
        "duration",
        "eventType",
        "confidence",
        "channels",
        "dateTime",
        "recordingDuration",
    ]
    assert rows[0] == ["100.00", "11.00", "sz", "0.98", "n/a", "2022-06-14 10:30:00", "1800.00"]
    found = Annotation([(float(row[0]), float(row[0]) + float(row[1])) for row in rows], 1, 1800)
    theirs = EventScoring(Annotation([(1000, 1040)], 1, 1800), found)
    assert theirs.f1 == pytest.approx(score(windows, decisions).events.f1)
    assert "0.00\t1800.00\tbckg" in write_events(tmp_path, windows, positive_in(windows))[0].read_text()


def test_a_flat_stretch_raises_no_alarm_and_earns_no_hours(tmp_path):
    write_corpus(tmp_path, {"p": FILES}, 1800)
    samples = noise(1800)
    samples[: 600 * 32] = 0
    write_edf(tmp_path / "p/3.edf", 1800, START.replace(hour=12), [("F7-T7", samples)])
    data = prepare(load(tmp_path), Settings())
    result = score(data.test, positive_in(data.test, (0, 590)))
    assert (result.no_signal, result.events.false_alarms) == (601, 0)  # with a second to settle
    assert result.events.hours == pytest.approx(1 / 3, abs=1 / 3000)
    assert "33% of the test windows have no signal" in data.warnings[0]
