import numpy as np
import pytest

from preictal.core import InputError
from preictal.eeg.simulation.wear import CONDITIONS, calm_stretches, conditions_named, episodes, wear

RATE = 256
SEIZURES = [(900.0, 960.0)]


def changed(name, index=0, cuts=()):
    plan, samples = episodes([CONDITIONS[name]], 1500, SEIZURES, (1,)), np.full(1500 * RATE, 10.0)
    for first, part in zip([0, *cuts], np.split(samples, cuts), strict=True):
        wear(part, first, RATE, index, [0], plan)
    return samples


def times_s(samples):
    return np.flatnonzero(samples != 10) / RATE


@pytest.mark.parametrize("name", CONDITIONS)
def test_each_condition_changes_calm_eeg_and_does_not_depend_on_how_it_is_read(name):
    whole = changed(name)
    np.testing.assert_array_equal(changed(name, cuts=[1, 20_000, 231_111]), whole)
    assert times_s(whole).min() < 120 and times_s(whole).max() > 1080


@pytest.mark.parametrize("name", ["chewing", "blinking", "walking", "brushing"])
def test_an_activity_cannot_raise_the_alarm_that_counts_as_a_catch(name):
    busy_s = times_s(changed(name))
    assert np.any((busy_s > 860) & (busy_s < 880)) and not np.any((busy_s > 880) & (busy_s < 1020))


def test_the_faults_have_the_size_that_they_are_described_with():
    assert np.isnan(changed("lost-packets")).mean() == pytest.approx(0.01, abs=0.002)
    assert np.sum(changed("rails")[900 * RATE : 960 * RATE] != 10) == 12 * 5
    assert times_s(changed("chewing")[390 * RATE : 900 * RATE])[[0, -1]].round().tolist() == [10, 490]
    assert abs(changed("loose")).max() == 1000 and not len(times_s(changed("loose", index=1)))


def test_calm_stretches_keep_clear_of_seizures_and_a_clip_is_one():
    assert calm_stretches(1500, SEIZURES) == [(0, 180), (180, 360), (1080, 1260), (1260, 1440)]
    assert calm_stretches(23, []) == [(0, 23)] and calm_stretches(23, [(0, 23)]) == []


def test_a_mistyped_condition_is_named():
    with pytest.raises(InputError, match="Did you mean 'chewing'"):
        conditions_named("walking,chewin")
