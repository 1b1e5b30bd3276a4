from dataclasses import replace

import numpy as np
import pytest
from pipelines import random_pipeline

from preictal.core import InputError
from preictal.core.frontend.drift import FAST, LOST
from preictal.core.frontend.filtering import MISSING
from preictal.core.frontend.raw import RawState, design_raw, raw_reference
from preictal.firmware_host.validation.raw_trial import trial_counts

FRONT = random_pipeline(channels=2).front_end
PAIRS = (((0, 1), (1, -1)), ((1, 1), (2, -1)))
RATES = [(250, 256), (250, 64), (256, 256), (1000, 128), (200, 512), (250, 173.61)]


def stage_for(from_hz, to_hz, bits=24, uv_per_count=0.02235):
    front = replace(FRONT, filter=replace(FRONT.filter, rate_hz=to_hz))
    return design_raw(front, "ABC", PAIRS, from_hz, bits, uv_per_count)


def first_pair(stage, microvolts):
    frames = np.stack([microvolts + 150_000, *np.full((2, len(microvolts)), -150_000)], axis=1)
    frames = frames + np.arange(len(frames))[:, None] % 2  # on all, so that no electrode stands still
    return RawState(stage).push(stage.counts(frames))[:, 0]


@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize(("bits", "uv_per_count"), [(24, 0.02235), (12, 0.488), (32, 1.0)])
def test_the_c_equals_the_definition_in_chunks_of_any_size(rates, bits, uv_per_count):
    stage = stage_for(*rates, bits, uv_per_count)
    wild = np.random.default_rng(0).integers(-stage.rail - 1, stage.rail + 2, (400, 3), np.int32)
    counts, state = np.concatenate([trial_counts(stage), wild]), RawState(stage)
    got = np.concatenate([state.push(chunk) for chunk in np.split(counts, [0, 1, 2, 70, 999])])
    np.testing.assert_array_equal(got, raw_reference(stage, counts))
    assert 0.05 < (got == MISSING).mean() < 0.5
    assert stage.resampler.outputs(stage.resampler.inputs(len(got)) - 1) < len(got)


@pytest.mark.parametrize(("from_hz", "to_hz"), RATES)
def test_the_band_keeps_its_size_and_time_and_nothing_folds_into_it(from_hz, to_hz):
    def sine(hz, rate_hz, count):
        return 200 * np.sin(2 * np.pi * hz * np.arange(count) / rate_hz)

    above = sine(0.55 * to_hz, from_hz, 4 * from_hz) * (from_hz > 1.2 * to_hz)
    got = first_pair(stage_for(from_hz, to_hz), sine(10, from_hz, 4 * from_hz) + above) / 4
    assert abs(got - sine(10, to_hz, len(got)))[60:].max() < 0.6


@pytest.mark.parametrize("rates", RATES)
def test_flat_stays_flat_and_one_lost_count_costs_its_own_moment(rates):
    stage = stage_for(*rates)
    assert np.ptp(first_pair(stage, np.r_[0, np.full(2000, 777.0)])[100:]) == 0
    counts = np.random.default_rng(0).integers(-999, 999, (2000, 3), np.int32)
    counts[1000, 0] = LOST
    times, channels = np.nonzero(RawState(stage).push(counts) == MISSING)
    assert set(channels) == {0} and abs(times / rates[1] - 1000 / rates[0]).max() <= 1 / min(rates)


def test_a_block_at_the_lowest_rate_does_not_overflow_under_the_strongest_pull():
    """A steep ramp holds the sample near the rail until the slow pull is at its largest. Then a step ends it."""
    front = random_pipeline(channels=1, former=True).front_end
    front = replace(front, filter=replace(front.filter, rate_hz=16))
    stage = design_raw(front, "A", [((0, 1),)], 16, 24, front.uv_per_count)
    slopes = np.r_[np.linspace(0, 2138, 300), np.full(200, 2138), -14500, np.full(40, 120)]
    counts = np.cumsum(slopes).astype(np.int32)[:, None]
    expected = raw_reference(stage, counts)
    assert expected[499] > 31000 and 12000 < expected[500:532].min() < expected[500:532].max() < FAST
    state = RawState(stage)
    np.testing.assert_array_equal(
        np.concatenate([state.push(part) for part in np.split(counts, [500])]), expected
    )


def test_counts_of_another_shape_and_rates_too_far_apart_are_refused():
    with pytest.raises(InputError, match=r"int32 of shape \(frames, 3\)"):
        RawState(stage_for(250, 64)).push(np.zeros((5, 2), np.int32))
    with pytest.raises(InputError, match="128-fold"):
        stage_for(16000, 64)
