"""Timelines worked out on paper. Times are minutes, with a decision each minute, a horizon of 5 and a period of 30."""

import math

import numpy as np
import pytest

from preictal.core.decision import UNKNOWN
from preictal.eeg.dataset.labels import TimedSeizure
from preictal.eeg.dataset.settings import LabelRules
from preictal.eeg.scoring.prediction import prediction_scores, tally_prediction

RULES = LabelRules(horizon_s=300, occurrence_s=1800, postictal_s=600)
TEN_HOURS = range(1, 601)


def tally(alarms, leads=(), others=(), minutes=TEN_HOURS, origin_s=0.0):
    """Each seizure lasts one minute. `others` are on the timeline but are not scored."""
    timeline = [
        TimedSeizure("p", "", origin_s + 60 * onset, origin_s + 60 * onset + 60, UNKNOWN, onset in leads)
        for onset in sorted([*leads, *others])
    ]
    scored = [seizure for seizure in timeline if seizure.lead]
    return tally_prediction(
        origin_s + 60.0 * np.array(minutes), np.isin(minutes, alarms), 60, scored, timeline, RULES
    )


def scores(*arguments, **options):
    return prediction_scores([tally(*arguments, **options)])


@pytest.mark.parametrize("origin_s", [0.0, 2592000.1])
@pytest.mark.parametrize(
    ("alarm", "verdict"),
    [
        (64, "false"),  # its period ends a minute before the onset
        (65, "true"),  # its period ends on the onset
        (95, "true"),  # its period begins on the onset
        (96, "false"),  # too late to act on
        (100, "false"),  # made on the last sample before the seizure
        (101, "ignored"),  # in the seizure
        (111, "ignored"),  # the last postictal minute
        (112, "false"),
    ],
)
def test_an_alarm_is_judged_by_its_distance_from_a_seizure_at_100(alarm, verdict, origin_s):
    result = scores([alarm], [100], origin_s=origin_s)
    assert {kind: getattr(result, f"{kind}_alarms") for kind in ("true", "false", "ignored")} == {
        kind: int(kind == verdict) for kind in ("true", "false", "ignored")
    }
    assert result.sensitivity == (verdict == "true")


def test_a_whole_timeline():
    result = scores([80, 200, 390], [100, 300, 400])
    # Of 600 minutes, each seizure takes 11 that are not watched and 31 in which an alarm cannot be false.
    assert (result.seizures, result.predicted, result.false_alarms) == (3, 2, 1)
    assert result.hours == pytest.approx(474 / 60)
    assert result.false_alarms_per_hour == pytest.approx(60 / 474)
    assert result.warning_time_s == 15 * 60
    # A warning lasts 35 minutes, and two of the three have 11 unwatched ones in them.
    assert result.time_in_warning == pytest.approx((24 + 35 + 24) / 567)
    chance = 1 - math.exp(-3 * 30 / 567)
    assert result.chance_sensitivity == pytest.approx(chance)
    assert result.p_value == pytest.approx(3 * chance**2 * (1 - chance) + chance**3)
    assert result.intervals["sensitivity"] == pytest.approx((0.0943, 0.9916), abs=1e-4)
    assert result.intervals["false_alarms_per_hour"] == pytest.approx((0.02532 / 7.9, 5.5716 / 7.9), rel=1e-3)


def test_two_alarms_foretell_one_seizure_once_and_the_first_gives_the_warning_time():
    result = scores([70, 90], [100])
    assert (result.predicted, result.true_alarms, result.warning_time_s) == (1, 2, 1800)


def test_a_seizure_that_is_not_a_lead_earns_nothing_and_costs_nothing():
    result = scores([115], [100], others=[125])
    assert (result.seizures, result.predicted, result.false_alarms, result.ignored_alarms) == (
        1,
        0,
        0,
        1,
    )


def test_an_alarm_reaches_across_a_gap_whose_time_does_not_count():
    result = scores([20, 70], [100], minutes=[*range(1, 71), *range(201, 227)])
    assert (result.predicted, result.false_alarms, result.hours) == (1, 1, 1.5)


def test_alarming_all_the_time_is_no_better_than_chance():
    result = scores(list(range(1, 601, 30)), [100, 300, 400, 500])
    assert result.sensitivity == 1
    assert result.p_value > 0.5


def test_never_alarming_has_a_p_value_of_one():
    result = scores([], [100])
    assert (result.sensitivity, result.p_value, result.warning_time_s) == (0, 1, None)


def test_without_seizures_only_false_alarms_are_defined():
    result = scores([10, 50])
    assert (result.sensitivity, result.p_value, result.false_alarms_per_hour) == (None, None, 0.2)


def test_each_patient_is_set_against_their_own_chance():
    first, second = tally([80], [100]), tally([80, 200, 300, 400], [100])
    assert first.chance < second.chance
    assert prediction_scores([first, second]).p_value == pytest.approx(first.chance * second.chance)


@pytest.mark.parametrize("mean_wait", [10, 60, 200])
def test_alarms_at_random_are_significant_no_more_than_one_time_in_twenty(mean_wait):
    random, significant = np.random.default_rng(0), 0
    for _ in range(200):
        alarms = np.cumsum(35 + random.geometric(1 / mean_wait, 90)) - 35
        onsets = np.cumsum(random.integers(70, 400, 8)).tolist()
        significant += scores(alarms, onsets, minutes=range(1, onsets[-1] + 30)).p_value < 0.05
    assert significant <= 10


def test_the_corrected_rate_leaves_out_the_time_in_which_no_alarm_could_be_raised():
    def rates(alarms):
        alarm = np.isin(TEN_HOURS, alarms)
        found = tally_prediction(60.0 * np.array(TEN_HOURS), alarm, 60, [], [], RULES, refractory_s=1800)
        result = prediction_scores([found])
        return result.false_alarms_per_hour, result.corrected_false_alarms_per_hour

    assert rates([100, 300]) == pytest.approx((0.2, 2 / (600 - 2 * 29) * 60))
    assert rates(list(range(1, 601, 30))) == pytest.approx(
        (2, 60)
    )  # always on: every decision that could ring did


def by_the_clock(onsets_h, alarms_h):
    times_s = 60.0 * np.arange(12 * 24 * 60)
    timeline = [TimedSeizure("p", "", h * 3600, h * 3600 + 60, int(h % 24 * 3600), True) for h in onsets_h]
    alarm = np.isin(times_s, 60 * np.round(np.array(alarms_h) * 60))
    clock_s = times_s.astype(int) % 86400
    return prediction_scores([tally_prediction(times_s, alarm, 60, timeline, timeline, RULES, clock_s)])


def test_alarms_at_the_patients_usual_hours_beat_plain_chance_but_not_one_that_knows_the_time():
    random, days_h = np.random.default_rng(0), 24 * np.arange(1, 11)
    alarms_h = (24 * np.arange(12)[:, None] + np.arange(-2, 2, 0.5)).ravel()  # about midnight
    results = [by_the_clock(days_h + random.normal(0, 1.5, 10), alarms_h) for _ in range(40)]
    assert sum(each.p_value < 0.05 for each in results) >= 36
    assert sum(each.p_value_time_of_day < 0.05 for each in results) <= 2


def test_alarms_just_before_each_seizure_beat_both():
    random = np.random.default_rng(0)
    for spread_h in (1.5, 6):
        onsets_h = np.sort(24 * np.arange(1, 11) + random.normal(0, spread_h, 10))
        assert by_the_clock(onsets_h, onsets_h - 0.25).p_value_time_of_day < 0.001


def test_without_a_clock_there_is_no_chance_that_knows_the_time():
    assert scores([80], [100, 300]).p_value_time_of_day is None
