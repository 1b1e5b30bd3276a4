"""Runs of format 2 keep this arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
from pipelines import assert_filters_as_defined

from preictal.core.frontend.baseline import UNIT
from preictal.core.frontend.filtering import MISSING, FilterState, design_filter
from preictal.core.frontend.former_baseline import FormerBaseline

RATE = 128


def spec(rate_hz=RATE, interchangeable=False):
    baseline = FormerBaseline.design(rate_hz, 0.25, interchangeable)
    return replace(design_filter(rate_hz, (0.5, 28), None, steep=True), baseline=baseline)


def noise(seconds, channels=1, seed=0):
    return np.random.default_rng(seed).normal(0, 100, (seconds * RATE, channels))


def through(raw, **options):
    return FilterState(spec(**options), raw.shape[1]).push(raw.astype(np.int16))[:2]


def lengths(out):
    """The line length of each second of the first channel, where 1 is its baseline."""
    return abs(np.diff(out[:, 0].astype(int), prepend=0)).reshape(-1, RATE).sum(axis=1) / UNIT


@pytest.mark.parametrize("interchangeable", [False, True])
def test_the_c_equals_the_definition_in_chunks_of_any_size(interchangeable):
    raw = noise(60, 3) * [1, 30, 0.02]
    raw[: 2 * RATE, 0], raw[900:905], raw[1500:1700, 1], raw[3000:4600, 0] = 5, MISSING, 32767, 77
    raw[6000:6500] = np.random.default_rng(1).choice([-32766, 32766], (500, 3))
    assert_filters_as_defined(
        spec(interchangeable=interchangeable), raw.astype(np.int16), [1, 1, 127, 129, 4000]
    )


def test_it_starts_with_a_silent_second_and_then_amplitude_does_not_matter():
    (weak, dead), (strong, _) = through(noise(30)), through(20 * noise(30))
    assert not weak[: RATE - 1].any() and not dead.any()
    assert np.allclose(lengths(weak)[1:], 1, atol=0.4)
    assert np.allclose(lengths(weak), lengths(strong), atol=0.02)


@pytest.mark.parametrize("factor", [0.2, 5])
def test_an_odd_first_second_is_soon_forgotten(factor):
    raw = noise(30)
    raw[:RATE] *= factor
    assert 0.8 < np.median(lengths(through(raw)[0])[16:]) < 1.25


def test_a_long_seizure_fades_slowly_and_the_baseline_soon_returns():
    raw = noise(560)
    raw[60 * RATE : 360 * RATE] *= 8
    relative = lengths(through(raw)[0])
    assert relative[110:120].mean() > 6 and relative[350:360].mean() > 2.4
    assert relative[362:372].mean() < 0.5 and 0.9 < relative[460:].mean() < 1.25


@pytest.mark.parametrize("stuck", [0, 32767, MISSING])
def test_an_electrode_that_returns_with_another_contact_does_not_look_like_a_seizure(stuck):
    raw = noise(120, 3)
    raw[30 * RATE : 90 * RATE, 0] = stuck
    raw[90 * RATE :, 0] = 6 * raw[90 * RATE :, 0] + 9000
    out, dead = through(raw)
    assert not dead.any() and not out[31 * RATE : 93 * RATE, 0].any()
    assert lengths(out)[90:].max() < 1.5 and lengths(out)[100:].min() > 0.6


def test_a_brief_fault_within_a_seizure_keeps_the_baseline():
    raw = noise(60)
    raw[30 * RATE :] *= 8
    raw[40 * RATE : 41 * RATE] = 32767
    assert lengths(through(raw)[0])[46:].min() > 4


def test_a_reset_forgets_the_baseline_so_a_seizure_under_way_looks_usual():
    raw = noise(60)
    raw[30 * RATE :] *= 8
    assert lengths(through(raw)[0])[40:].min() > 4
    assert lengths(through(raw[35 * RATE :])[0]).max() < 1.5


def test_an_interchangeable_channel_that_is_dead_repeats_a_live_one_until_all_are_dead():
    raw = noise(30, 2)
    raw[:, 0], raw[20 * RATE :, 1] = MISSING, 3
    out, dead = through(raw, interchangeable=True)
    np.testing.assert_array_equal(out, np.tile(through(raw[:, 1:])[0], 2))
    assert not dead[: 20 * RATE].any() and dead[21 * RATE :].all()
    assert through(raw)[1].all()
