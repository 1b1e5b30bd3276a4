"""A user's module that the first release stored, as its torch.fx trace."""

import json
import shutil
from pathlib import Path

import pytest

from preictal.compress import compress
from preictal.core.errors import InputError
from preictal.core.run import Run
from preictal.export import export
from preictal.train import evaluate, load_model, train

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture
def run(tmp_path):
    shutil.copytree(FIXTURES / "format-1/eeg", tmp_path / "format-1/eeg")
    return Run.open(shutil.copytree(FIXTURES / "format-1-module", tmp_path / "run"))


def test_it_keeps_its_scores_and_is_compressed_exported_and_trained_on(run, tmp_path):
    before, now = run.manifest.scores["test"], evaluate(run).float
    assert [now[key] for key in ("auc", "accuracy")] == [before[key] for key in ("auc", "accuracy")]
    assert compress(run, epochs=0).int8["auc"] > 0.95
    assert export(run, target="onnx").onnx_int8_lsb <= 2
    tuned = train(tmp_path / "format-1/eeg", out=tmp_path / "tuned", init=run.path, freeze=True, epochs=1)
    assert tuned.run.manifest.training["carried_over"] > 100 and tuned.test["auc"] > 0.95


@pytest.mark.parametrize("target", ["torch.load", "eval", "getattr"])
def test_it_calls_nothing_outside_the_known_operations(run, target):
    record = json.loads((run.path / "run.json").read_text())
    step = {"op": "call_function", "target": target, "args": {"tuple": [{"result": "x"}, "__class__"]}}
    record["model"]["size"]["options"]["steps"][1] |= step
    (run.path / "run.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="not supported"):
        load_model(run.path)
