import made_up_scores
import pytest

from preictal.compress.guard import check_alarms
from preictal.core import CheckFailed
from preictal.train.policy import FOR_A_RATE, ThresholdRule


def scores(detected, false, early=0):
    events = made_up_scores.detection(
        seizures=20, detected=detected, false_alarms=false, early_alarms=early, hours=24
    )
    return made_up_scores.scores(events=events)


@pytest.mark.parametrize("worse", [scores(15, 6), scores(18, 10), scores(18, 6, early=4)])
def test_an_int8_model_that_misses_more_or_rings_more_is_refused(worse):
    with pytest.raises(CheckFailed, match="float model catches 18 with 6"):
        check_alarms(scores(18, 6), worse, ThresholdRule(), 0.02)
    assert check_alarms(scores(18, 6), worse, ThresholdRule(), 0.2)["float_caught"] == 18


def test_small_changes_and_the_rate_that_was_asked_for_pass():
    assert check_alarms(scores(18, 6), scores(16, 9), ThresholdRule(), 0.02)["int8_false"] == 9
    assert check_alarms(scores(18, 0), scores(18, 4), ThresholdRule(FOR_A_RATE, 4), 0.02)["int8_false"] == 4


@pytest.mark.parametrize(("caught", "still_caught"), [(1, 0), (2, 1)])
def test_few_seizures_are_no_excuse_for_losing_half_of_them(caught, still_caught):
    with pytest.raises(CheckFailed, match=f"It catches {still_caught} of"):
        check_alarms(scores(caught, 0), scores(still_caught, 0), ThresholdRule(), 0.02)
