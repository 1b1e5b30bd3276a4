import csv
import json
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import needs
import pytest
from commands import call
from made_up_scores import scores

from preictal.core.errors import InputError
from preictal.core.run import CHECKPOINT
from preictal.eeg import simulate
from preictal.train import Study, study
from preictal.train.studies.comparison import compare, summarize
from preictal.train.studies.recipe import read_recipe, shipped_recipes
from preictal.train.studies.results import Fold

RECIPE = """
title = "Width, señor"
seeds = [0, 1]
patients = "each"

[options]
epochs = 2
epoch_windows = 64
hop_s = 2

[methods."=narrow"]
width = 0.25
published = { auc = 0.5 }

[methods.wide]
"""
SLOW = {"epochs": 12, "patience": 12, "seeds": [0]}


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    path = tmp_path_factory.mktemp("recipe") / "width.toml"
    path.write_text(RECIPE, "utf-8")
    return path


@pytest.fixture(scope="module")
def slow_study(recipe, corpus, tmp_path_factory):
    return study(recipe, corpus, out=tmp_path_factory.mktemp("study"), changes=SLOW)


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


def stamps(folder, pattern="runs/*/run.json"):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern)}


def test_a_study_runs_patients_by_methods_by_seeds_and_writes_its_tables(recipe, corpus, tmp_path):
    result = study(recipe, corpus, out=tmp_path)
    assert (
        len({(fold.method, fold.patient, fold.seed) for fold in result.folds}) == len(stamps(tmp_path)) == 8
    )
    assert result.simulated and not result.failed and Study.open(tmp_path) == result
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["auc"]) for row in rows] == [fold.test["auc"] for fold in result.folds]
    for name in ("results", "summary", "comparisons"):
        assert "'=narrow" in (tmp_path / f"{name}.csv").read_text("utf-8")
    before = stamps(tmp_path)
    assert len(study(recipe, corpus, out=tmp_path, changes={"seeds": [0, 1, 2]}, only=["wide"]).folds) == 6
    assert before.items() < stamps(tmp_path).items() and len(stamps(tmp_path)) == 10


def test_methods_are_compared_by_pairs_after_their_seeds_are_averaged(recipe):
    gains = [0.01, -0.02, 0.03, 0.04, 0.05, 0.06]
    folds = [Fold("wide", "default", "lonely", "", 0, test=scores(auc=0.9).as_dict())]
    for patient, gain in enumerate(gains):
        for seed, noise in enumerate((-0.1, 0.1)):
            fold = Fold("=narrow", "default", str(patient), "", seed, test=scores(auc=0.6).as_dict())
            folds += [fold, replace(fold, method="wide", test=scores(auc=0.6 + gain + noise).as_dict())]
    plan = read_recipe(recipe, {})
    (row,) = compare(plan, folds)
    assert (row.first, row.second, row.pairs, row.wins) == ("=narrow", "wide", 6, 5)
    # The negative ranks sum to 2; of 64 patterns of signs, 3 sum to no more, on each side.
    assert (row.difference, row.p_value) == pytest.approx((0.17 / 6, 6 / 64))
    narrow, wide = summarize(plan, folds)
    assert (narrow.mean, narrow.published, wide.units) == (pytest.approx(0.6), 0.5, 7)


def test_a_failed_fold_does_not_lose_the_rest(corpus, tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(RECIPE.replace("[methods.wide]", "[methods.wide]\nsamples = 3"), "utf-8")
    out, err = call("study", recipe, corpus, "--out", tmp_path / "out", "--set", "seeds=[0]", status=1)
    assert "wide, default, sim02, chronological failed: --samples" in err
    assert "2 of 4 folds are done" in out and "(simulated EEG)" in out
    assert [row.units for row in Study.open(tmp_path / "out").summary] == [2, 0]


def test_a_killed_study_resumes_in_two_processes_with_the_same_results(recipe, corpus, slow_study, tmp_path):
    changes = [f"--set={name}={value}" for name, value in SLOW.items()]
    with subprocess.Popen(
        [sys.executable, "-m", "preictal.cli", "study", recipe, corpus, "--out", tmp_path, *changes]
    ) as process:
        try:
            wait_for(
                lambda: list(tmp_path.glob("folds/*.json")) and list(tmp_path.glob(f"runs/*/{CHECKPOINT}"))
            )
        finally:
            process.kill()
    before = stamps(tmp_path)
    assert 0 < len(before) < 4
    assert study(recipe, corpus, out=tmp_path, changes=SLOW, jobs=2) == slow_study
    assert before.items() < stamps(tmp_path).items()


def test_a_cluster_finishes_a_study_although_a_worker_is_killed(recipe, corpus, slow_study, tmp_path):
    needs.module("distributed")
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, processes=True) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += [
            "--host=127.0.0.1",
            "--nthreads=1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
        ]
        workers = {name: subprocess.Popen([*command, f"--name={name}"]) for name in "ab"}
        try:
            wait_for(lambda: len(cluster.scheduler.workers) == 2)
            with ThreadPoolExecutor(1) as pool:
                arguments = {"out": tmp_path, "changes": SLOW, "scheduler": cluster.scheduler_address}
                running = pool.submit(study, recipe, corpus, **arguments)
                wait_for(lambda: list(tmp_path.glob(f"runs/*/{CHECKPOINT}")) or running.done())
                busy = [each.name for each in list(cluster.scheduler.workers.values()) if each.processing]
                workers[busy[0]].kill()
                assert running.result(300) == slow_study
            assert len(cluster.scheduler.workers) == 1
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


@pytest.mark.parametrize("name", sorted(set(shipped_recipes()) - {"models", "adaptation", "transfer"}))
def test_each_papers_recipe_has_both_protocols_and_the_published_figure(name):
    arms = read_recipe(name, {}).arms
    assert {arm.protocol for arm in arms} == {"paper", "leak-free"}
    assert any(arm.published for arm in arms)


@pytest.mark.parametrize("name", ["spertl", "bayesian-cnn", "interpretable-cnn"])
def test_the_recipes_for_prediction_run_at_a_small_size(name, tmp_path):
    simulate(
        tmp_path / "data", patients=1 + name.startswith("i"), hours=6, seizures=3, channels=1, rate_hz=64
    )
    changes = {"preset": "small", "epochs": 1, "epoch_windows": 32, "max_folds": 1, "interictal_s": 0}
    changes |= {"samples": 2} if name == "bayesian-cnn" else {}
    only = {"spertl": ["scratch"], "bayesian-cnn": ["time-of-day"]}.get(name, ["pooled", "cdan+e"])
    result = study(name, tmp_path / "data", out=tmp_path / "out", changes=changes, only=only)
    assert not result.failed and all(row.mean is not None for row in result.summary if row.metric == "auc")
    leaky = {row.protocol for row in result.summary if row.leaky}
    assert leaky == (set() if name == "bayesian-cnn" else {"paper"})


def test_the_lstm_recipe_prints_the_papers_figure_beside_both_protocols(tmp_path):
    changes = {
        "epochs": 1,
        "epoch_windows": 4000,
        "batch_size": 100,
        "learning_rate": 0.01,
        "preset": "small",
    }
    flags = [f"--set={name}={value}" for name, value in changes.items()]
    (table,) = needs.shared("data/uci").glob("*.csv")
    rows = table.read_text().splitlines()
    (tmp_path / "uci.csv").write_text("\n".join(rows[::4]))  # the heading, and a quarter of the rows
    out, _ = call(
        "study", "bilstm", tmp_path / "uci.csv", "--out", tmp_path / "out", "--only=three-sets", *flags
    )
    assert re.search(r"three-sets +0\.8921 +[01]\.\d+ \(leaky\) +[01]\.\d+ *\n", out)
    for fold in Study.open(tmp_path / "out").folds:
        assert fold.test["classes"]["names"] == ["N", "F", "S"] and fold.test["classes"]["accuracy"] > 0.45


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_is_read_as_windows_saves_it(recipe, tmp_path, encoding):
    (tmp_path / recipe.name).write_text(RECIPE, encoding, newline="\r\n")
    assert read_recipe(tmp_path / recipe.name, {}) == read_recipe(recipe, {})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "format = 2\nseeds", "from a newer preictal"),
        ("seeds", "seed", "Did you mean 'seeds'"),
        ("[0, 1]", "[]", "at least one method, protocol, seed"),
        ("[0, 1]", "[-1]", "seed is -1"),
        ("[0, 1]", "three", r"not valid TOML.*line 3"),
        ("epochs", "epoch", "method =narrow: No option 'epoch'. Did you mean 'epochs'"),
        ("width = 0.25", 'split = "chrono"', "Did you mean 'chronological'"),
        ("width = 0.25", 'model = "lstm"', "Did you mean 'bilstm'"),
        ("width = 0.25", 'init = "gone.h5"', r"needs .*gone.h5, which is not there"),
        ("auc =", "f1 =", "one of the recipe's metrics"),
        ("seeds", 'metrics = ["aoc"]\nseeds', "Did you mean 'auc'"),
    ],
)
def test_a_faulty_recipe_is_refused_before_any_training(corpus, tmp_path, old, new, message):
    (tmp_path / "recipe.toml").write_text(RECIPE.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        study(tmp_path / "recipe.toml", corpus, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_folder_with_other_files_or_a_newer_study_is_left_alone(recipe, corpus, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="holds no study"):
        study(recipe, corpus, out=tmp_path)
    (tmp_path / "results.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="from a newer preictal"):
        study(recipe, corpus, out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"
