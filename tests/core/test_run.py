import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pipelines import random_pipeline

from preictal.core import InputError
from preictal.core.records import csv_line
from preictal.core.run import Manifest, Run, commit_run

PIPELINE = random_pipeline()
MANIFEST = Manifest("detect", PIPELINE.classes, 1, PIPELINE.front_end, PIPELINE.policy, {}, {})


def create(path, value=1.0, force=False):
    return Run.create(path, MANIFEST, {"w": np.full(3, value)}, force)


@pytest.fixture
def run(tmp_path):
    run = create(tmp_path / "my rün")
    run.save_pipeline(PIPELINE, {"flash_bytes": 1})
    return run


def test_a_run_gives_back_what_was_stored(run):
    again = Run.open(run.path)
    assert again.manifest == MANIFEST
    assert again.weights()["w"].tolist() == [1, 1, 1]
    assert again.pipeline().hash == PIPELINE.hash
    assert again.compression() == {"flash_bytes": 1}


def test_a_run_is_replaced_only_by_force_and_other_files_survive(run):
    (run.path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        create(run.path, 2.0)
    new = create(run.path, 2.0, force=True)
    assert new.weights()["w"][0] == 2
    assert new.compression() is None
    assert (run.path / "notes.txt").read_text() == "mine"
    assert len(list(run.path.glob("*.safetensors"))) == 1


@pytest.mark.parametrize(("survived", "value"), [(0, 1), (1, 1), (2, 2)])
def test_a_kill_between_any_two_writes_leaves_the_old_run_or_the_new(run, monkeypatch, survived, value):
    replace, calls = Path.replace, []

    def dying(self, target):
        if len(calls) < survived:
            calls.append(replace(self, target))
        if len(calls) == survived:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", dying)
    with pytest.raises(KeyboardInterrupt):
        create(run.path, 2.0, force=True)
    left = Run.open(run.path)
    assert left.weights()["w"][0] == value
    assert (left.compression() is None) == (value == 2)


@pytest.mark.parametrize("survived", range(1, 5))
def test_a_run_that_comes_compressed_is_never_without_its_pipeline(run, monkeypatch, survived):
    replace, calls, other = Path.replace, [], random_pipeline(seed=1)

    def dying(self, target):
        calls.append(replace(self, target))
        if len(calls) == survived:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", dying)
    with pytest.raises(KeyboardInterrupt):
        commit_run(run.path, MANIFEST, {"w": np.full(3, 2.0)}, True, (other, {}))
    left = Run.open(run.path)
    expected = (1, PIPELINE.hash) if survived < 3 else (2, other.hash)
    assert (left.weights()["w"][0], left.pipeline().hash) == expected


def test_force_removes_our_results_and_none_of_the_users_files(run):
    ours, edited = (run.save_result(name, {}, PIPELINE.hash) for name in ("validate-a", "validate-b"))
    edited.write_text(edited.read_text() + "\n")
    mine = [run.path / name for name in ("results/a.csv", "results/b.json", "model-my-best-2024.safetensors")]
    for path in mine:
        path.write_text("[1]")
    assert list(run.results(PIPELINE.hash)) == ["validate-a", "validate-b"]
    create(run.path, 2.0, force=True)
    assert not ours.exists() and edited.exists() and [path.read_text() for path in mine] == ["[1]"] * 3


@pytest.mark.parametrize("name", ["run.json", "pipeline.safetensors", "checkpoint.safetensors"])
@pytest.mark.parametrize("force", [False, True])
def test_another_programs_file_under_one_of_our_names_is_refused(tmp_path, name, force):
    (tmp_path / name).write_text('{"format": 1}')
    with pytest.raises(InputError, match=f"{name} exists, and is not"):
        create(tmp_path, force=force)
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"format": 1}']


def test_results_of_another_pipeline_are_not_shown(run):
    run.save_result("validate-native", {"mismatches": 0}, PIPELINE.hash)
    assert run.results(PIPELINE.hash) == {"validate-native": {"mismatches": 0}}
    assert run.results(random_pipeline(seed=1).hash) == {}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "format 99, from a newer preictal"),
        ({"format": None}, "no format version"),
        ({"policy": {"k": "many"}}, "damaged: policy.k"),
        ({"weights_sha256": "../x"}, "not a hash"),
    ],
)
def test_a_newer_or_damaged_manifest_is_named(run, change, message):
    path = run.path / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        Run.open(run.path)


@pytest.mark.parametrize("pattern", ["run.json", "model-*", "pipeline.*"])
@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:-2] + b"\xff\xfe"])
def test_a_cut_or_changed_file_is_named(run, pattern, damage):
    (path,) = run.path.glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"{path.name} is damaged"):
        again = Run.open(run.path)
        again.weights(), again.pipeline()


def test_what_is_not_a_run_is_named(run):
    shutil.rmtree(run.path)
    with pytest.raises(InputError, match="no such folder"):
        Run.open(run.path)


def test_text_stays_text_in_a_spreadsheet():
    assert csv_line(["=1+1", "a,b", "two\rlines", -2, "@x"]) == '\'=1+1,"a,b","two\rlines",-2,\'@x\n'
