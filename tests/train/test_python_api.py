"""Training on data in memory, and training a module of one's own."""

import shutil

import mne
import numpy as np
import pytest
import torch
from torch import nn

from preictal.core.errors import InputError
from preictal.train import evaluate, load_model, train

RATE_HZ = 64
SEIZURES = [(onset_s, 20) for onset_s in (60, 200, 340, 480)]
OPTIONS = {"epochs": 2, "window_s": 2}


@pytest.fixture(scope="module")
def microvolts():
    samples = np.random.default_rng(0).normal(0, 20, (2, 600 * RATE_HZ))
    for onset_s, duration_s in SEIZURES:
        frames = np.arange(onset_s * RATE_HZ, (onset_s + duration_s) * RATE_HZ)
        samples[:, frames] += 100 * np.sin(2 * np.pi * 4 * frames / RATE_HZ)
    return samples


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv1d(2, 8, 8, 2), nn.BatchNorm1d(8), nn.ReLU())
        self.branch, self.head = nn.Conv1d(8, 8, 3, padding=1), nn.Linear(8, 2)
        self.gain = nn.Parameter(torch.ones(8, 1))

    def forward(self, x):
        x = self.stem(x)
        x = x + torch.relu(self.branch(x)) * self.gain
        x = nn.functional.dropout(x[:, :, 1:].mean(dim=-1), 0.1, self.training)
        return self.head(x.view(x.shape[0], -1))


def test_a_raw_with_annotations_and_an_array_give_the_same_model(microvolts, tmp_path):
    names = ["F7-T7", "F8-T8"]
    raw = mne.io.RawArray(microvolts * 1e-6, mne.create_info(names, RATE_HZ, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(*zip(*SEIZURES, strict=True), "seizure"))
    first = train(raw, out=tmp_path / "raw", **OPTIONS)
    second = train(
        microvolts, out=tmp_path / "array", rate_hz=RATE_HZ, channels=names, seizures=SEIZURES, **OPTIONS
    )
    assert first.test["auc"] > 0.95 and first.test["events"]["sensitivity"] == 1
    assert first.run.weights_sha256 == second.run.weights_sha256


def test_data_in_memory_moves_with_its_run(microvolts, tmp_path):
    data = {"anna": microvolts, "bo": [microvolts[::-1]]}
    seizures = {"anna": SEIZURES, "bo": [SEIZURES]}
    result = train(data, out=tmp_path / "run", rate_hz=RATE_HZ, seizures=seizures, leave_out="bo", **OPTIONS)
    moved = shutil.move(tmp_path / "run", tmp_path / "moved ü")
    assert evaluate(moved).float == result.test
    assert result.test["events"]["seizures"] == 4


def test_the_same_array_is_kept_once_and_a_refused_one_not_at_all(microvolts, tmp_path):
    with pytest.raises(InputError, match="Too few seizures"):
        train(microvolts, out=tmp_path, rate_hz=RATE_HZ, seizures=SEIZURES[:1])
    assert not list(tmp_path.iterdir())
    for _ in range(2):
        train(microvolts, out=tmp_path, rate_hz=RATE_HZ, seizures=SEIZURES, force=True, **OPTIONS)
    assert len(list(tmp_path.glob("data-*"))) == 1


def test_a_module_of_ones_own_is_trained_as_a_copy_and_stored_as_data(corpus, quick, tmp_path):
    torch.manual_seed(0)
    module = Own()
    before = module.head.weight.clone()
    result = train(corpus, out=tmp_path / "run", model=module, patient="sim01", epochs=3, learning_rate=0.02)
    assert result.test["auc"] > 0.9 and torch.equal(module.head.weight, before)
    assert {path.suffix for path in result.run.path.iterdir()} == {".json", ".safetensors"}
    assert not isinstance(load_model(result.run), Own)
    assert evaluate(result.run).float == result.test
    tuned = train(corpus, out=tmp_path / "tuned", init=result.run.path, patient="sim02", **quick)
    assert tuned.test["auc"] > 0.9


class Branching(Own):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (
            nn.Sequential(nn.ConvTranspose1d(2, 2, 1), nn.Flatten(), nn.Linear(256, 2)),
            r"'0' \(ConvTranspose1d\)",
        ),
        (nn.Sequential(nn.Flatten(), nn.Linear(9, 2)), r"inputs of shape \(batch, 2, 128\)"),
        (nn.Sequential(nn.Flatten(), nn.Linear(256, 3)), r"logits, \(batch, 2\)"),
        (nn.Sequential(nn.AdaptiveAvgPool1d(1), nn.Flatten()), "no parameters"),
        (Branching(), "must not branch"),
        (Own, "pass an instance"),
    ],
)
def test_a_module_that_cannot_be_stored_is_refused_before_training(corpus, tmp_path, module, message):
    with pytest.raises(InputError, match=message):
        train(corpus, out=tmp_path, model=module, **OPTIONS)
    assert not list(tmp_path.iterdir())


def test_a_stored_module_calls_nothing_outside_the_known_functions(corpus, quick, tmp_path):
    module = nn.Sequential(nn.Conv1d(2, 2, 8), nn.GELU(), nn.AdaptiveAvgPool1d(1), nn.Flatten())
    train(corpus, out=tmp_path, model=module, patient="sim01", **quick)
    text = (tmp_path / "run.json").read_text()
    for before, after in (('"gelu"', '"load"'), ('"Table"', '"Graph"'), ('"formula"', '"values"')):
        assert before in text
        (tmp_path / "run.json").write_text(text.replace(before, after))
        with pytest.raises(InputError, match="damaged"):
            load_model(tmp_path)
