from dataclasses import replace

import numpy as np
import pytest
from pipelines import assert_filters_as_defined, random_pipeline, random_signal
from scipy import signal

from preictal.core import InputError
from preictal.core.decision import Decisions, State
from preictal.core.frontend.features import Scale, Spectrogram, Standardize
from preictal.core.frontend.filtering import MISSING, FilterState, design_filter
from preictal.core.pipeline import Reference

FILTER = design_filter(256, (0.5, 70), 60)


@pytest.mark.parametrize(
    "spec", [FILTER, design_filter(173.61, (0.5, 85), None), design_filter(2000, (0.5, 4), 50)]
)
def test_the_compiled_filter_equals_its_definition_in_any_chunks(spec):
    raw = random_signal(3000, 4)
    raw[300:900] = np.where(np.arange(600) // 37 % 2, 32767, -32767)[:, None]
    raw[1000:1010, :2] = MISSING
    raw[1200:2400, 1:3] = 7
    assert_filters_as_defined(spec, raw, [0, 1, 2, 700, 1301])


def test_the_filter_is_within_a_count_of_floating_point():
    raw = random_signal(4000, 1)
    sections = [
        signal.butter(2, 0.5, "high", fs=256),
        signal.butter(2, 70, fs=256),
        signal.iirnotch(60, 15, 256),
    ]
    expected = signal.sosfilt([np.r_[b, a] for b, a in sections], raw - float(raw[0, 0]), axis=0)
    assert np.abs(FilterState(FILTER, 1).push(raw)[0] - expected).max() < 1


@pytest.mark.parametrize(
    ("hz", "low", "high"), [(10, 0.98, 1.01), (60, 0, 0.01), (0.05, 0, 0.02), (120, 0, 0.03)]
)
def test_the_band_passes_and_mains_drift_and_hiss_do_not(hz, low, high):
    raw = (8000 * np.sin(2 * np.pi * hz * np.arange(256 * 40) / 256)).astype(np.int16)[:, None]
    assert low <= np.abs(FilterState(FILTER, 1).push(raw)[0][2560:]).max() / 8000 <= high


def test_an_impossible_band_is_refused():
    with pytest.raises(InputError, match="Cannot filter 40 to 4 Hz"):
        design_filter(256, (40, 4), None)


def test_scaling_takes_the_chosen_percentile_to_full_scale():
    windows = random_signal(4000, 2).reshape(4, 1000, 2) * np.int16([1, 5])
    scaled = np.abs(Scale.fit(windows, 90).apply(windows).astype(int))
    np.testing.assert_allclose((scaled >= 127).mean(axis=(0, 1, 2)), 0.1, atol=0.01)


def test_standardization_is_within_a_count_of_floating_point():
    windows = random_signal(3000, 3).reshape(3, 1000, 3)
    expected = 32 * (windows - windows.mean(1, keepdims=True)) / windows.std(1, keepdims=True)
    assert np.abs(Standardize().apply(windows)[:, 0] - np.clip(expected, -128, 127)).max() < 1


def test_the_spectrogram_has_the_papers_shape_and_follows_scipys():
    windows = random_signal(7680, 2)[None]
    stage = Spectrogram.fit(windows, 256)
    assert stage.apply(windows).shape == (1, 56, 128, 2)
    options = {"window": signal.windows.cosine(256), "nperseg": 256, "boundary": None, "axis": 0}
    spectrum = signal.stft(windows[0].astype(float), **options)[2].transpose(2, 0, 1)[1:-2, 1:]
    difference = stage.log_power(windows)[0] - 16 * np.log2(np.abs(spectrum))
    assert np.percentile(np.abs(difference - np.median(difference)), 99) < 1.5


@pytest.mark.parametrize(("former", "blind", "well"), [(True, (840, 1320), 1328), (False, (896, 1370), 1408)])
@pytest.mark.parametrize("value", [0, 900, 32767, MISSING])
def test_flat_saturated_or_missing_signal_is_no_signal(value, former, blind, well):
    raw = random_signal(2000, 3)
    raw[800:1200] = value
    decisions = Reference(random_pipeline(former=former)).push(raw)
    ends = 128 + 32 * np.arange(len(decisions))
    assert np.all(decisions.state[(ends > blind[0]) & (ends < blind[1])] == State.NO_SIGNAL)
    assert np.all(decisions.state[(ends <= 800) | (ends >= well)] != State.NO_SIGNAL)
    assert not decisions.alarm[decisions.state == State.NO_SIGNAL].any()


def test_the_reference_does_not_depend_on_chunks():
    pipeline, raw = random_pipeline(), random_signal(2000, 3)
    reference = Reference(pipeline)
    parts = Decisions.join([reference.push(part) for part in np.split(raw, [0, 5, 127, 128, 129, 1000])])
    whole = Reference(pipeline).push(raw)
    assert len(whole) == 59
    np.testing.assert_equal(vars(parts), vars(whole))


def test_a_hop_past_the_window_is_refused():
    with pytest.raises(InputError, match="hop of 129"):
        replace(random_pipeline().front_end, hop=129)
