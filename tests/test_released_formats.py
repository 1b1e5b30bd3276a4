"""What a release stored still opens, whole. Each folder in fixtures/ was made by one, from simulated EEG."""

import json
import shutil
from pathlib import Path

import needs
import pytest

from preictal.compress import compress, pretrained
from preictal.core.run import FORMAT, Run
from preictal.export import export
from preictal.firmware_host import validate
from preictal.report import report
from preictal.train import Study, evaluate, study

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture(params=range(1, FORMAT + 1), ids="format-{}".format)
def stored(request, tmp_path):
    return shutil.copytree(FIXTURES / f"format-{request.param}", tmp_path / "stored")


def test_a_run_keeps_its_model_hash_and_its_scores(stored):
    run = Run.open(stored / "run")
    record, scores = run.compression(), evaluate(run)
    assert run.pipeline().hash == record["model_hash"]
    for before, now in ((record["float"], scores.float), (record["int8"], scores.int8)):
        for key in ("auc", "accuracy", "windows"):
            assert now[key] == before[key]
        assert now["events"]["latency_s"] == before["events"]["latency_s"]


def test_a_run_exports_and_validates_against_its_baseline(stored):
    needs.program("qemu-system-arm")
    baseline = json.loads((stored / "baseline.json").read_text())
    assert export(stored / "run").model_hash == baseline["model_hash"]
    result = validate(stored / "run", baseline=stored / "baseline.json", check=False)
    assert result.decisions > 100 and result.mismatches == 0
    passed = {check.metric: check.passed for check in result.checks}
    assert passed.keys() == baseline["metrics"].keys()
    # Sizes and instructions may move with the kernels.
    assert all(passed[name] for name in ("event_sensitivity", "false_alarms_per_hour", "auc", "accuracy"))


def test_a_run_is_reported_with_its_stored_results_and_compressed_again(stored):
    assert [each.answer for each in report(stored / "run").verdict][:2] == ["Yes", "Yes"]
    assert compress(stored / "run", max_channels=1, epochs=1, max_loss=1).channels in (("F7-T7",), ("T7-P7",))


def test_a_study_opens_and_resumes_without_training(stored):
    opened, runs = Study.open(stored / "study"), set(stored.glob("study/runs/*"))
    assert report(stored / "study").file.is_file()
    assert study(stored / "recipe.toml", stored / "eeg", out=stored / "study").folds == opened.folds
    assert set(stored.glob("study/runs/*")) == runs == {stored / "study" / fold.run for fold in opened.folds}


@pytest.mark.parametrize(
    ("version", "data", "table"),
    [(2, "eeg", "decisions.csv"), (3, "eeg", "decisions.csv"), (3, "worn", "worn.csv")],
)
def test_a_run_that_came_trained_gives_the_decisions_that_it_did(version, data, table, tmp_path):
    stored = FIXTURES / f"format-{version}"
    evaluate(stored / "pretrained", stored / data, decisions=tmp_path / "now.csv")
    before, now = (
        [line for line in path.read_text().splitlines() if line.startswith("int8")]
        for path in (stored / table, tmp_path / "now.csv")
    )
    assert now == before and any(line.endswith(",1") for line in now)


def test_a_source_of_format_2_keeps_its_arithmetic(tmp_path):
    source = Run.open(FIXTURES / "format-2/pretrained")
    front = source.manifest.front_end
    again = pretrained(front.channels, front.rate_hz, source=source, out=tmp_path / "run").run
    assert again.pipeline().hash == source.pipeline().hash
