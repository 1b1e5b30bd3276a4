import numpy as np
import pytest
from pipelines import random_pipeline, random_signal
from scipy import signal

from preictal.core.decision import State
from preictal.core.frontend.contact import ContactState, Trust, contact_reference, design_contact
from preictal.core.frontend.drift import LOST
from preictal.core.frontend.filtering import MISSING
from preictal.core.pipeline import Reference

RATE = 250
TIME_S = np.arange(10 * RATE) / RATE
EEG_UV = np.random.default_rng(0).normal(0, 20, len(TIME_S))


def trust(microvolts, electrode=True):
    spec = design_contact(RATE, 0.25, 2**20, electrode=electrode)
    counts = np.where(np.isnan(microvolts), LOST, np.rint(4 * microvolts)).astype(np.int32)
    return contact_reference(spec, counts[:, None])[1][:, 0]


@pytest.mark.parametrize(
    ("rate_hz", "uv_per_count"), [(64, 0.25), (256, 0.488), (250, 0.022), (16000, 0.002)]
)
def test_the_c_equals_the_definition_in_chunks_of_any_size(rate_hz, uv_per_count):
    rng, frames = np.random.default_rng(0), 12_000
    microvolts = rng.normal(0, [20, 2000, 20, 20], (frames, 4))
    microvolts[1000:, 0] += 900 * np.sin(2 * np.pi * 60 * np.arange(frames - 1000) / rate_hz)
    microvolts[2000:5000, 2], microvolts[7000:, 2] = 700, microvolts[7000:, 2] + 9000
    counts = (microvolts / uv_per_count).astype(np.int32)
    counts[rng.random(frames) < 0.3, 3] = LOST
    spec = design_contact(rate_hz, uv_per_count, 2**23, electrode=True)
    state = ContactState(spec, 4)
    got = np.concatenate([state.push(part) for part in np.split(counts, [1, 1, 77, 4000])])
    np.testing.assert_array_equal(got, contact_reference(spec, counts)[0])
    assert got[:, 1:].any(axis=0).all() and not got.all(axis=0).any()


@pytest.mark.parametrize("mains_hz", [49.9, 60.1])
@pytest.mark.parametrize(("size_uv", "muted"), [(300, False), (600, True), (5000, True)])
def test_loud_mains_mutes_whether_or_not_it_clips_at_rails_that_nobody_named(mains_hz, size_uv, muted):
    verdicts = trust((EEG_UV + size_uv * np.sin(2 * np.pi * mains_hz * TIME_S)).clip(-1000, 1000))
    assert (verdicts[RATE:] == (Trust.MUTED if muted else Trust.GOOD)).all()


def test_the_muscle_of_a_convulsion_is_not_taken_for_the_mains():
    band = signal.butter(2, (20, 100), "bandpass", fs=RATE, output="sos")
    muscle = signal.sosfilt(band, EEG_UV)
    assert Trust.MUTED not in trust(700 * muscle / muscle.std())


@pytest.mark.parametrize("value", [np.nan, 9000, -5000])
def test_a_brief_loss_or_rail_is_bridged_and_a_long_one_mutes_until_the_input_has_settled(value):
    microvolts = EEG_UV.copy()
    microvolts[500:505], microvolts[1000:1500] = value, value
    verdicts = trust(microvolts)
    assert (
        np.flatnonzero(verdicts[:1000]).tolist() == list(range(500, 505)) and verdicts[500] == Trust.BRIDGED
    )
    assert (verdicts[1125:1850] == Trust.MUTED).all() and not verdicts[1900:].any()


def test_an_electrode_may_be_flat_at_zero_as_a_reference_is_but_a_channel_may_not():
    assert not trust(0 * EEG_UV).any()
    assert trust(0 * EEG_UV, electrode=False)[RATE:].all() and trust(0 * EEG_UV + 1000)[RATE:].all()


def test_lost_packets_leave_every_window_its_signal_until_over_a_quarter_is_gone():
    pipeline, raw = random_pipeline(), random_signal(6400, 3)
    light, heavy = raw.copy(), raw.copy()
    light.reshape(-1, 32, 3)[:, :6], heavy.reshape(-1, 32, 3)[:, :10] = MISSING, MISSING
    bridged, blind = Reference(pipeline).push(light), Reference(pipeline).push(heavy)
    assert State.NO_SIGNAL not in bridged.state and not bridged.muted.any() and not bridged.fault.any()
    assert (blind.state == State.NO_SIGNAL).all() and blind.fault[-1]


def test_a_decision_names_the_channel_in_trouble_and_the_fault_follows_half_a_minute_of_blindness():
    pipeline, raw = random_pipeline(), random_signal(120 * 64, 3)
    raw[10 * 64 : 20 * 64, 1], raw[30 * 64 : 80 * 64] = 32767, MISSING
    made = Reference(pipeline).push(raw)
    times_s = 2 + np.arange(len(made)) / 2
    assert made.muted[times_s == 15].tolist() == [[False, True, False]]
    assert State.NO_SIGNAL not in made.state[times_s < 30]
    assert 60 <= times_s[made.fault].min() <= 61 and 96 <= times_s[made.fault].max() <= 99
