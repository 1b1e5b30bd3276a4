from dataclasses import replace

import numpy as np
import pytest
from pipelines import assert_filters_as_defined

from preictal.core.frontend.baseline import UNIT, Baseline
from preictal.core.frontend.features import Relative
from preictal.core.frontend.filtering import MISSING, FilterState, design_filter

RATE = 128


def spec(rate_hz=RATE, interchangeable=False):
    filter = design_filter(rate_hz, (0.5, 28), None, steep=True).judging(0.25)
    return replace(filter, baseline=Baseline.design(rate_hz, 0.25, interchangeable))


def noise(seconds, channels=1, seed=0):
    return np.random.default_rng(seed).normal(0, 100, (seconds * RATE, channels))


def through(raw, **options):
    return FilterState(spec(**options), raw.shape[1]).push(raw.astype(np.int16))


def lengths(raw):
    """The line length of each second of the first channel, where 1 is its baseline."""
    out = through(raw).samples[:, 0].astype(int)
    return abs(np.diff(out, prepend=0)).reshape(-1, RATE).sum(axis=1) / UNIT


def during(start_s, stop_s=None):
    return slice(start_s * RATE, stop_s and stop_s * RATE)


@pytest.mark.parametrize("interchangeable", [False, True])
def test_the_c_equals_the_definition_in_chunks_of_any_size(interchangeable):
    raw = noise(460, 3) * [1, 8, 0.02]
    raw[during(0, 2), 0], raw[900:905], raw[1500:1700, 1], raw[3000:4600, 0] = 5, MISSING, 32767, 77
    raw[6000:6500] = np.random.default_rng(1).choice([-32766, 32766], (500, 3))
    raw[during(0, 20), :2] *= 0.2
    raw[during(60, 110), :2] *= 4
    raw[during(130, 300), 0] *= 0.2
    raw[during(125, 435), 1] = MISSING
    assert_filters_as_defined(
        spec(interchangeable=interchangeable), raw.astype(np.int16), [1, 1, 127, 129, 4000]
    )


def test_it_starts_silent_and_then_cautious_and_amplitude_does_not_matter():
    weak, strong = lengths(noise(30)), lengths(5 * noise(30))
    assert weak[0] == 0 and weak[1:4].max() < 0.75 and np.allclose(weak[16:], 1, atol=0.3)
    assert np.allclose(weak, strong, atol=0.02)


@pytest.mark.parametrize("factor", [0.2, 5])
def test_an_odd_first_second_is_soon_forgotten(factor):
    raw = noise(30)
    raw[:RATE] *= factor
    assert 0.8 < np.median(lengths(raw)[16:]) < 1.25 and lengths(raw)[4:].max() < 1.5


def test_a_long_seizure_fades_slowly_and_the_baseline_is_back_in_seconds():
    raw = noise(420)
    raw[during(60, 360)] *= 8
    relative = lengths(raw)
    assert relative[110:120].mean() > 6 and relative[350:360].mean() > 2.4
    assert 0.85 < relative[370:380].mean() < 1.25


def test_a_lasting_change_becomes_the_usual():
    louder, quieter = noise(900), noise(900)
    louder[during(200)] *= 4
    quieter[during(200)] /= 4
    assert all(0.85 < lengths(raw)[-60:].mean() < 1.3 for raw in (louder, quieter))


@pytest.mark.parametrize(("start_s", "stop_s", "channels"), [(0, 25, 2), (0, 90, 4), (100, 160, 1)])
def test_usual_signal_stays_usual_after_an_electrode_was_quiet(start_s, stop_s, channels):
    raw = noise(200, channels)
    raw[during(start_s, stop_s), 0] *= 0.1
    assert np.convolve(lengths(raw)[stop_s + 1 :], np.ones(4) / 4, "valid").max() < 2  # as an alarm needs 4 s


def test_a_lone_channel_that_started_out_quiet_is_usual_within_seconds():
    raw = noise(90)
    raw[during(0, 25)] *= 0.15
    assert lengths(raw)[30:].max() < 2


@pytest.mark.parametrize("stuck", [0, 32767, MISSING])
def test_a_seizure_that_began_while_the_electrodes_were_off_stands_out(stuck):
    raw = noise(120)
    raw[during(70)] *= 8
    raw[during(60, 90)] = stuck
    assert lengths(raw)[93:].min() > 5


@pytest.mark.parametrize("stuck", [0, 32767, MISSING])
def test_an_electrode_that_was_gone_for_minutes_starts_afresh(stuck):
    raw = noise(400, 3)
    raw[during(30, 340), 0] = stuck
    raw[during(340), 0] = 6 * raw[during(340), 0] + 9000
    assert not through(raw).dead.any() and not lengths(raw)[32:341].any()
    assert lengths(raw)[340:].max() < 1.5 and lengths(raw)[360:].min() > 0.6


def test_a_reset_forgets_the_baseline_so_a_seizure_under_way_looks_usual():
    raw = noise(60)
    raw[during(35)] *= 8
    assert lengths(raw)[40:].min() > 4 and lengths(raw[during(38)]).max() < 1.5


def test_an_interchangeable_channel_that_is_muted_repeats_a_live_one_until_all_are_gone():
    raw = noise(30, 2)
    raw[:, 0], raw[during(20), 1] = MISSING, 3
    out, dead, muted = through(raw, interchangeable=True)
    np.testing.assert_array_equal(out, np.tile(through(raw[:, 1:]).samples, 2))
    assert (
        not dead[during(0, 20)].any()
        and dead[during(21)].all()
        and muted[10 * RATE].tolist() == [True, False]
    )
    assert through(raw).dead.all()


@pytest.mark.parametrize("rate_hz", [100, 200, 250, 500, 1000])
def test_every_rate_gives_nearly_the_same_rows(rate_hz):
    def spectrum(rate_hz):
        time_s = np.arange(20 * rate_hz) / rate_hz
        waves = {3: 300, 10: 150, 18: 50} | ({60: 1200} if rate_hz > 125 else {})
        raw = sum(size * np.sin(2 * np.pi * hz * time_s) for hz, size in waves.items())
        out = through(raw[:, None], rate_hz=rate_hz).samples[None, -4 * rate_hz :]
        return abs(np.fft.rfft(Relative.between(rate_hz, 64).apply(out).ravel()))

    wanted = spectrum(128)
    assert abs(spectrum(rate_hz) - wanted).max() < 0.06 * wanted.max()
