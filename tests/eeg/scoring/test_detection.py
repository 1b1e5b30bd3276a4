"""The scores that SzCORE's tolerances cannot hide, and the threshold for a rate of false alarms."""

import numpy as np
import pytest
from recordings import write_corpus
from timescoring.annotations import Annotation
from timescoring.scoring import SampleScoring

from preictal.core.decision import SCORE_ONE, Policy
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.preparation import prepare
from preictal.eeg.dataset.settings import Settings
from preictal.eeg.scoring.alarm_rate import Peaks, for_alarm_rate, ringing_levels, threshold_for
from preictal.eeg.scoring.chance import better_than_chance
from preictal.eeg.scoring.scores import decide, score

SMOOTHED = Policy(k=4, n=5, refractory=30)


def everything(folder, patients, file_s):
    corpus = load(write_corpus(folder, patients, file_s, gap_s=600, rate_hz=16))
    return prepare(corpus, Settings(split="none", band_hz=(0.5, 6))).test


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """Twelve files of 70 s of background and then a seizure: three of one patient, and nine of another."""
    return everything(tmp_path_factory.mktemp("short"), {"a": [[(70, 40)]] * 3, "b": [[(70, 40)]] * 9}, 110)


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    return everything(tmp_path_factory.mktemp("long"), {"p": [[(1000, 60), (9000, 60)]] * 4}, 3 * 3600)


def scores(windows, positive, policy=SMOOTHED):
    return score(windows, decide(policy, windows, np.where(positive, 999, -999)[:, None]), policy=policy)


def test_an_alarm_that_is_always_on_is_perfect_to_szcore_and_no_better_than_chance(short):
    result = scores(short, np.ones(len(short), bool))
    events = result.events
    assert (events.sensitivity, events.f1, events.false_alarms) == (1, 1, 0)
    assert (events.time_in_alarm, events.early_alarms) == (1, 12)
    assert (events.chance_sensitivity, events.p_value) == pytest.approx((1, 1))
    assert better_than_chance(result) == "No"


def test_a_true_detector_is_told_from_chance_on_the_same_short_files(short):
    result = scores(short, short.labels == 1)
    events = result.events
    assert (events.time_in_alarm, events.early_alarms, events.strict_false_alarms_per_day) == (
        0,
        0,
        0,
    )
    assert events.p_value < 0.001 and better_than_chance(result) == "Yes"
    assert events.hours_outside_tolerances == pytest.approx(12 * 36 / 3600)


def test_one_short_file_is_too_little_data_and_silence_on_many_is_a_no(short):
    one = short.subset(short.segment == 0)
    assert better_than_chance(scores(one, one.labels == 1)) == "Too little data"
    assert better_than_chance(scores(short, np.zeros(len(short), bool))) == "No"


@pytest.mark.parametrize(("first_s", "early"), [(56, 12), (57, 0)])
def test_an_alarm_is_early_from_ten_seconds_before_the_onset(short, first_s, early):
    assert scores(short, short.recording_s >= first_s).events.early_alarms == early


@pytest.mark.parametrize("share", [0.02, 0.1, 0.46])
def test_random_alarms_are_seldom_better_than_chance(short, share):
    def p_value(seed):
        bursts = np.random.default_rng(seed).random(len(short) // 8 + 1) < share
        return scores(short, np.repeat(bursts, 8)[: len(short)]).events.p_value

    assert sum(p_value(seed) < 0.05 for seed in range(20)) <= 2


def test_szcores_means_weigh_each_subject_alike_and_have_sample_scores(short):
    events = scores(short, (short.patient == 0) & (short.recording_s >= 90), Policy()).events
    means = events.szcore
    assert (events.sensitivity, means.event_results.sensitivity) == (0.25, 0.5)
    assert (means.event_results.sensitivity_std, means.event_results.precision) == (0.5, 1)
    theirs = SampleScoring(Annotation([(70, 110)], 1, 110), Annotation([(90, 110)], 1, 110))
    assert means.sample_results.f1 == pytest.approx(theirs.f1 / 2)
    assert events.samples.sensitivity == pytest.approx(theirs.sensitivity / 4)


def wandering(windows, seed):
    noise = np.convolve(np.random.default_rng(seed).normal(size=len(windows) + 5), np.ones(6), "valid")
    return (100 * noise + 1800 * windows.labels - 1000).astype(np.int64)[:, None]


@pytest.mark.parametrize(("k", "n"), [(1, 1), (4, 5), (6, 8)])
def test_the_ringing_levels_are_those_of_the_devices_logic(short, k, n):
    policy = Policy(threshold=800, k=k, n=n)
    made = decide(policy, short, wandering(short, 0))
    np.testing.assert_array_equal(ringing_levels(short, made, policy) >= 800, made.active)


def test_the_wanted_rate_holds_on_the_validation_data_and_about_on_new_data(long):
    def per_day(policy, seed):
        events = score(long, decide(policy, long, wandering(long, seed)), policy=policy).events
        assert events.sensitivity == 1
        return events.strict_false_alarms_per_day

    policy = for_alarm_rate([SMOOTHED], long, wandering(long, 0), None, 24)
    assert 12 <= per_day(policy, 0) <= 24
    assert 8 <= np.mean([per_day(policy, seed) for seed in (1, 2, 3)]) <= 36


def test_longer_smoothing_is_chosen_where_artefacts_are_brief_and_only_there(long):
    candidates, odds = [SMOOTHED, Policy(k=8, n=10, refractory=30)], wandering(long, 0)
    assert for_alarm_rate(candidates, long, odds, None, 4).n == 5
    odds[np.arange(len(long)) % 700 < 6] = 1500
    assert for_alarm_rate(candidates, long, odds, None, 4).n == 10


def test_with_too_few_hours_the_threshold_clears_the_background_and_keeps_the_seizures():
    def chosen(background, seizures, hours):
        levels = [
            np.round(SCORE_ONE / (1 + np.exp(-np.array(x, float)))).astype(int)
            for x in (seizures, background)
        ]
        threshold = threshold_for(Peaks(*levels, hours), 4)
        return np.log(threshold / (SCORE_ONE - threshold))

    tail = np.linspace(1, -4, 11)
    assert 1 < chosen(tail, [6, 5, 5, 4], 0.2) < 5
    assert chosen(tail, [9, 9], 0.2) > chosen(tail, [9, 9], 17) > 1
    assert chosen([-6, -6.1, -6.2], [4, 4], 0.1) == pytest.approx(-1, abs=0.01)
