"""Training on what a reviewer has left, and runs that were trained before verdicts were heeded."""

import shutil

import needs
import pytest

from preictal.compress import compress
from preictal.core.errors import CheckFailed, InputError
from preictal.core.run import Run
from preictal.eeg import inspect
from preictal.train import evaluate, train


def test_false_alarms_alone_set_a_threshold_but_neither_train_all_layers_nor_prune(tmp_path):
    data = needs.shared("cases/recordings/review-only-false-alarms/data")
    done = train(data, out=tmp_path / "run", init="pretrained", epochs=0, split="none")
    assert done.validation["events"]["seizures"] == done.validation["events"]["false_alarms"] == 0
    assert any("rests on background alone" in warning for warning in done.warnings)
    assert compress(done.run).int8["events"]["false_alarms"] == 0
    with pytest.raises(CheckFailed, match="no seizure to show what that loses"):
        compress(done.run, max_channels=1, epochs=0)
    with pytest.raises(InputError, match="No seizures are marked"):
        train(data, out=tmp_path / "other", init="pretrained", rehearsal=False, split="none")


def test_a_stored_run_keeps_the_rows_that_it_was_trained_on_and_says_so(tmp_path):
    stored = shutil.copytree(needs.ROOT / "tests/fixtures/format-2", tmp_path / "stored")
    header, *rows = (stored / "eeg/seizures.csv").read_text().splitlines()
    lines = [f"{header},verdict", *(f"{row},false alarm" for row in rows)]
    (stored / "eeg/seizures.csv").write_text("\n".join(lines))
    assert not inspect(stored / "eeg").patients[0].seizures
    scores = evaluate(stored / "run")
    assert scores.float["auc"] == Run.open(stored / "run").manifest.scores["test"]["auc"]
    assert any("as it was read in training" in warning for warning in scores.warnings)
