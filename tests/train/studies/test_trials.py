"""Studies on new people: several corpora, pairs by person, controls, and a source to start from."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from commands import call
from made_up_scores import scores
from scipy import stats

from preictal.core.errors import InputError
from preictal.core.run import Run
from preictal.eeg import simulate
from preictal.train import Study, study, train
from preictal.train.studies.comparison import compare, holm
from preictal.train.studies.recipe import read_recipe
from preictal.train.studies.results import Fold

TINY = {"channels": "F7-T7", "epoch_windows": 32, "width": 0.25, "hop_s": 4, "seeds": [0]}


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    """Three people each, with two seizures."""
    folder = tmp_path_factory.mktemp("corpora")
    for seed, name in enumerate(("north", "south")):
        simulate(folder / name, patients=3, hours=0.1, seizures=2, channels=2, rate_hz=64, seed=seed)
        for path in (folder / name).glob("sim0?"):
            path.rename(path.with_name(f"{name}{path.name[-1]}"))
        table = folder / name / "seizures.csv"
        table.write_text(table.read_text().replace("\nsim0", f"\n{name}"))
    return [folder / "north", folder / "south"]


def used(run, *parts):
    """The people in these parts of a run."""
    stored = Run.open(run).manifest.data["parts"]
    pieces = [each for part in parts for each in stored[part]["pieces"]]
    return {(each if isinstance(each, str) else each["recording"]).split("/")[-2] for each in pieces}


def test_holms_correction_steps_down_and_never_reorders():
    assert holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])
    assert holm([0.6, 0.7]) == [1, 1] and holm([]) == []


def test_a_person_is_one_pair_whichever_fold_a_seed_puts_them_in():
    gains, folds = {"a": 0.01, "b": 0.02, "c": 0.04, "d": -0.03}, []
    for seed, groups in enumerate((["ab", "cd"], ["acd", "b"])):
        for group in groups:
            for method, factor in (("none", 0), ("dann", 1), ("cdan", 2)):
                by_id = {id: scores(auc=0.5 + seed / 10 + factor * gains[id]) for id in group}
                test = scores(patients=by_id) if len(group) > 1 else by_id[group]
                fold = Fold(method, "within-a-corpus", "", group, seed, test=test.as_dict())
                folds.append(replace(fold, people=tuple((id,) for id in group)))
    rows = compare(read_recipe("adaptation", {}), folds)
    assert [(row.first, row.second, row.pairs, row.wins) for row in rows] == [
        ("none", "dann", 4, 3),
        ("none", "cdan", 4, 3),
    ]
    expected = stats.ttest_1samp(list(gains.values()), 0).confidence_interval()
    assert (rows[0].low, rows[0].high) == pytest.approx(tuple(expected))
    assert rows[0].p_holm == min(1, 2 * rows[0].p_value)


def test_two_ids_of_one_person_are_one_unit():
    test = scores(patients={"chb01": scores(auc=0.6), "chb21": scores(auc=0.8), "chb02": scores()}).as_dict()
    fold = Fold("", "", "", "", 0, test=test, people=(("chb01", "chb21"), ("chb02",)))
    assert fold.units("auc") == {("", "chb01+chb21"): pytest.approx(0.7)}


def test_adaptation_runs_within_each_corpus_and_from_one_to_the_other(corpora, tmp_path):
    flags = [f"--set={name}={value}" for name, value in (TINY | {"max_folds": 1, "epochs": 1}).items()]
    out, _ = call(
        "study",
        "adaptation",
        *corpora,
        "--out",
        tmp_path,
        "--only",
        "none,dann,within-a-corpus,across-corpora,first-to-second",
        *flags,
    )
    result = Study.open(tmp_path)
    assert "Holm p" in out and len(result.corpora) == 2
    for fold in result.folds:
        tested, learned = used(tmp_path / fold.run, "test"), used(tmp_path / fold.run, "train", "validation")
        assert tested == {ids[0] for ids in fold.people} and not tested & learned and not fold.test["leaky"]
        corpora_used = {name[:5] for name in tested | learned}
        assert len(corpora_used) == (1 if fold.protocol == "within-a-corpus" else 2)
    assert {fold.fold for fold in result.folds if fold.protocol == "first-to-second"} == {"south"}


def test_transfer_starts_from_a_source_that_never_saw_the_patient(corpora, tmp_path):
    result = study("transfer", corpora[0], out=tmp_path, changes=TINY)
    assert not result.failed and {row.pairs for row in result.comparisons} == {3}
    for fold in result.folds:
        if fold.method in ("transfer", "none-of-theirs"):
            run = Run.open(tmp_path / fold.run)
            source = Run.open(run.manifest.training["options"]["init"])
            assert used(source.path, "test") == {fold.patient} and not fold.test["leaky"]
            assert [run.manifest.data["parts"][part]["seizures"] for part in ("train", "test")] == [1, 1]
            same = all(np.array_equal(each, source.weights()[name]) for name, each in run.weights().items())
            assert same == (fold.method == "none-of-theirs")
    rows = list(csv.DictReader((tmp_path / "units.csv").read_text("utf-8").splitlines()))
    assert sum(row["method"] == "scratch" and row["metric"] == "auc" for row in rows) == 3
    with pytest.raises(InputError, match="No patient has the recipe's min_seizures"):
        study("transfer", corpora[0], out=tmp_path, changes=TINY | {"min_seizures": 3})


def test_weights_that_are_kept_keep_their_gains(corpora, quick, tmp_path):
    source = train(corpora[0], out=tmp_path / "source", split="by-person", **quick).run
    options = {"patient": "south1", "split": "first-seizure", "init": source.path, "epochs": 0}
    calibrated = train(corpora[1], out=tmp_path / "new", **options).run
    assert calibrated.manifest.front_end.features == source.manifest.front_end.features


def test_the_recipe_of_models_has_every_papers_beside_ours():
    recipe = read_recipe("models", {})
    assert {arm.model for arm in recipe.arms} >= {"spertl", "bayesian-cnn", "interpretable-cnn", "bilstm"}
    assert set(recipe.controls) == {"wrist", "any-montage"} and len(recipe.seeds) == 3


@pytest.mark.parametrize(
    ("recipe", "changes", "message"),
    [
        ("adaptation", {"controls": ["non"]}, "Did you mean 'none'"),
        ("adaptation", {"corpora": "all"}, "choice for corpora"),
        ("transfer", {"patients": "together"}, "A source is trained without the patient"),
    ],
)
def test_a_faulty_trial_is_refused(recipe, changes, message):
    with pytest.raises(InputError, match=message):
        read_recipe(recipe, changes)


def test_a_split_by_corpus_needs_several(corpora, tmp_path):
    with pytest.raises(InputError, match="Name several corpora"):
        train(corpora[0], out=tmp_path, split="by-corpus")
