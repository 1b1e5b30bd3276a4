import numpy as np
import pytest
import torch

from preictal.core import InputError
from preictal.train import train
from preictal.train.artefacts import ARTEFACTS, BAR, SEIZURES, SEIZURES_AT_BAR, Artefacts
from preictal.train.losses import two_bar_loss
from preictal.train.waveforms import made


@pytest.mark.parametrize("family", [*ARTEFACTS, *SEIZURES], ids=lambda family: family.waveform.__name__)
@pytest.mark.parametrize(("duration_s", "rate_hz"), [(6, 64), (12, 250), (64, 100)])
def test_each_waveform_has_a_size_of_one_within_the_band(family, duration_s, rate_hz):
    wave = made(family.waveform, np.random.default_rng(0), duration_s, rate_hz)
    power = abs(np.fft.rfft(wave * np.hanning(len(wave)))) ** 2
    assert len(wave) == duration_s * rate_hz and wave.std() == pytest.approx(1, abs=1e-3)
    assert power[np.fft.rfftfreq(len(wave), 1 / rate_hz) > 40].sum() < 0.05 * power.sum()


def test_a_share_of_the_background_gets_an_artefact_and_is_held_to_the_bar_alone():
    samples, seizure = np.zeros((600, 512, 2), np.float32), np.arange(600) >= 500
    at_bar = Artefacts(0.3, 512, 64).disturb(samples, seizure, np.random.default_rng(0))
    touched = samples.any(axis=(1, 2))
    assert at_bar[:500].mean() == pytest.approx(0.3, abs=0.06) and set(at_bar[500:]) == {SEIZURES_AT_BAR}
    assert not touched[at_bar == 0].any() and touched[at_bar == 1].mean() > 0.95


def test_an_artefact_at_the_bar_costs_what_background_does_at_even_odds():
    background = torch.zeros(1, dtype=torch.long)
    artefact = two_bar_loss(torch.tensor([[0, BAR]]), background, torch.ones(1))
    assert artefact == two_bar_loss(torch.zeros(1, 2), background, torch.zeros(1)) == pytest.approx(np.log(2))


def test_artefacts_need_a_running_baseline(sim, tmp_path):
    with pytest.raises(InputError, match="--artefacts is for detection on --features relative"):
        train(sim, out=tmp_path / "run", artefacts=0.2)
