import json
import shutil
from contextlib import contextmanager

import needs
import numpy as np
import pytest
import torch

from preictal.core.errors import InputError
from preictal.core.progress import shown_on
from preictal.core.run import CHECKPOINT, Run
from preictal.eeg.dataset.stored import open_part
from preictal.train import load_model, train
from preictal.train.checkpoint import BESIDE_WEIGHTS
from preictal.train.models import MODELS


def edit_seizures(source, copy, change):
    """A copy of a corpus, in which `change(file, onset, duration)` gives each seizure's new onset and duration."""
    shutil.copytree(source, copy)
    header, *lines = (copy / "seizures.csv").read_text().splitlines()
    rows = [line.split(",") for line in lines]
    lines = ["{},{},{}".format(file, *change(file, float(a), float(b))) for file, a, b in rows]
    (copy / "seizures.csv").write_text("\n".join([header, *lines]))
    return copy


def files_of(run, part):
    return {segment.recording.name for segment in open_part(run, part).segments}


@contextmanager
def watching_epochs(stop_after=None):
    """Yields how far training advanced in its own steps, and interrupts it as Ctrl-C would."""
    done = []

    @contextmanager
    def display(title, total):
        def advance(amount=1, note=""):
            if title == "Training" and 0 < amount < 1:
                done.append(amount)
                if stop_after and sum(done) > stop_after:
                    raise KeyboardInterrupt

        yield advance

    with shown_on(display):
        yield done


@pytest.fixture(scope="module")
def trained(corpus, quick, tmp_path_factory):
    return train(corpus, out=tmp_path_factory.mktemp("run"), patient="sim01", **quick)


def test_a_seed_decides_the_run_and_leaves_the_callers_random_numbers_alone(corpus, quick, trained, tmp_path):
    state = torch.manual_seed(123).get_state()
    same, other = (
        train(corpus, out=tmp_path / str(seed), patient="sim01", seed=seed, **quick) for seed in (0, 1)
    )
    assert same.run.weights_sha256 == trained.run.weights_sha256 != other.run.weights_sha256
    assert same.test == trained.test
    assert torch.equal(torch.get_rng_state(), state)


def test_nothing_is_fitted_on_test_data(corpus, quick, tmp_path):
    options = quick | {"patient": "sim01", "time_of_day": True}
    first = train(corpus, out=tmp_path / "first", **options).run
    tested = files_of(first, "test")
    data = edit_seizures(corpus, tmp_path / "data", lambda file, a, b: (a - 20 * (file in tested), b))
    for name in tested:
        content = (data / name).read_bytes()
        (data / name).write_bytes(content[:768] + (np.frombuffer(content[768:], "<i2") // 3).tobytes())
    second = train(data, out=tmp_path / "second", **options).run
    assert second.manifest.scores["test"] != first.manifest.scores["test"]
    assert second.weights_sha256 == first.weights_sha256
    assert (second.manifest.front_end, second.manifest.policy) == (
        first.manifest.front_end,
        first.manifest.policy,
    )


@pytest.mark.parametrize("method", [{}, {"model": "bayesian-cnn"}, {"model": "bilstm", "adapt": "cdan+e"}])
def test_an_interrupted_training_resumes_and_ends_as_it_would_have(corpus, quick, tmp_path, method):
    options = quick | method | {"epochs": 3}
    whole = train(corpus, out=tmp_path / "whole", **options)
    with pytest.raises(KeyboardInterrupt), watching_epochs(stop_after=2.3):
        train(corpus, out=tmp_path / "cut", **options)
    with pytest.raises(InputError, match="was interrupted"):
        Run.open(tmp_path / "cut")
    with watching_epochs() as done:
        resumed = train(corpus, out=tmp_path / "cut", **options)
    assert sum(done) == pytest.approx(1)
    assert resumed.run.weights_sha256 == whole.run.weights_sha256
    assert resumed.run.manifest.training["history"] == whole.run.manifest.training["history"]
    assert not (tmp_path / "cut" / CHECKPOINT).exists()


@pytest.mark.parametrize("damaged", [False, True])
def test_a_damaged_checkpoint_or_that_of_other_settings_is_not_resumed(
    corpus, quick, trained, tmp_path, damaged
):
    with pytest.raises(KeyboardInterrupt), watching_epochs(stop_after=1.3):
        train(corpus, out=tmp_path, patient="sim01", learning_rate=None if damaged else 0.1, **quick)
    if damaged:
        (tmp_path / CHECKPOINT).write_bytes((tmp_path / CHECKPOINT).read_bytes()[:999])
    assert (
        train(corpus, out=tmp_path, patient="sim01", **quick).run.weights_sha256 == trained.run.weights_sha256
    )


def test_training_stops_early_and_keeps_its_best_epoch(corpus, quick, tmp_path):
    options = quick | {"patient": "sim01", "epochs": 60, "epoch_windows": 32, "patience": 1}
    run = train(corpus, out=tmp_path, model="plain-cnn", learning_rate=0.05, **options).run
    losses = [epoch["validation_loss"] for epoch in run.manifest.training["history"]]
    assert len(losses) == run.manifest.training["best_epoch"] + 1 < 60
    windows = open_part(run, "validation")
    x = run.manifest.front_end.features.apply(windows.filtered(slice(None)))
    chances = load_model(run)(torch.tensor(x).movedim(3, 1) / 32).log_softmax(dim=1).detach().numpy()
    loss = np.mean([-chances[windows.usable & (windows.labels == label), label].mean() for label in (0, 1)])
    assert loss == pytest.approx(min(losses), rel=1e-3, abs=1e-6)


def test_keeping_the_last_epoch_never_stops_early(corpus, quick, tmp_path):
    options = quick | {"patient": "sim01", "epochs": 12, "epoch_windows": 32, "patience": 1, "keep": "last"}
    notes = train(
        corpus, out=tmp_path, model="plain-cnn", learning_rate=0.05, **options
    ).run.manifest.training
    assert len(notes["history"]) == notes["best_epoch"] == 12


def test_clips_that_are_too_short_for_a_spectrogram_are_refused(tmp_path):
    with pytest.raises(
        InputError, match=r"plain-cnn can take is 1\.84 s, and the longest recording has 1\.03 s"
    ):
        train(needs.shared("data/uci"), out=tmp_path, model="plain-cnn")


def test_a_run_is_replaced_only_by_force(corpus, quick, trained, tmp_path):
    run = shutil.copytree(trained.run.path, tmp_path / "run")
    with pytest.raises(InputError, match="already holds a run"):
        train(corpus, out=run, **quick)
    with pytest.raises(KeyboardInterrupt), watching_epochs(stop_after=1.3):
        train(corpus, out=run, force=True, **quick)
    assert Run.open(run).weights().keys() and Run.open(run).identity == trained.run.identity
    assert train(corpus, out=run, force=True, **quick).run.identity != trained.run.identity


@pytest.mark.parametrize("model", MODELS)
def test_any_model_adapts(corpus, quick, tmp_path, model):
    options = quick | {"model": model, "leave_out": "sim02", "held_out": "later", "epochs": 1}
    adapted = train(corpus, out=tmp_path / "adapted", adapt="cdan", **options).run
    assert adapted.weights_sha256 != train(corpus, out=tmp_path / "control", **options).run.weights_sha256


def test_adaptation_reads_none_of_the_new_patients_labels(corpus, quick, tmp_path):
    options = quick | {"leave_out": "sim02", "adapt": "cdan", "epochs": 1}
    moved = edit_seizures(corpus, tmp_path / "data", lambda file, a, b: (a - 30 if "sim02" in file else a, b))
    first = train(corpus, out=tmp_path / "true", **options).run
    second = train(moved, out=tmp_path / "moved", **options).run
    assert (first.weights_sha256, first.manifest.policy) == (second.weights_sha256, second.manifest.policy)


def test_adaptation_is_tested_on_later_data_or_else_marked_leaky(corpus, quick, tmp_path):
    later = train(corpus, out=tmp_path / "later", adapt="dann", leave_out="SIM02", **quick)
    whole = train(corpus, out=tmp_path / "whole", adapt="dann", leave_out="sim02", held_out="whole", **quick)
    files = sorted(f"sim02/{path.name}" for path in (corpus / "sim02").iterdir())
    assert sorted(files_of(whole.run, "test")) == files
    tested = sorted(files_of(later.run, "test"))
    assert tested == files[-len(tested) :] != files
    assert (later.test["leaky"], whole.test["leaky"]) == (False, True)


@pytest.mark.parametrize("model", MODELS)
def test_a_frozen_start_keeps_all_but_the_head(corpus, quick, tmp_path, model):
    options = quick | {"epochs": 1}
    source = train(corpus, out=tmp_path / "source", model=model, patient="sim01", **options).run
    tuned = train(corpus, out=tmp_path / "tuned", init=source.path, freeze=True, patient="sim02", **options)
    before, after = source.weights(), tuned.run.weights()
    layers = [name for name in before if not name.startswith(BESIDE_WEIGHTS)]
    changed = [name for name in layers if not np.array_equal(before[name], after[name])]
    # The head of any-montage only passes on the score of its layer "evidence".
    assert changed and all(
        "head" in name or "evidence" in name or name[-2:] in (".8", ".9") for name in changed
    )
    assert not tuned.test["leaky"]


def test_transfer_to_other_channels_starts_a_new_input_layer(corpus, quick, trained, tmp_path):
    channels = trained.run.manifest.front_end.channels[::-1]
    tuned = train(
        corpus, out=tmp_path, init=trained.run.path, freeze=True, patient="sim02", channels=channels, **quick
    )
    before, after = trained.run.weights(), tuned.run.weights()
    assert not np.array_equal(before["layers.conv1.weight"], after["layers.conv1.weight"])
    assert np.array_equal(before["layers.conv2.weight"], after["layers.conv2.weight"])


def test_a_start_that_has_seen_the_test_data_is_leaky_also_at_second_hand(corpus, quick, trained, tmp_path):
    between = train(corpus, out=tmp_path / "between", init=trained.run.path, patient="sim02", **quick)
    result = train(corpus, out=tmp_path / "run", init=between.run.path, leave_out="sim01", **quick)
    assert result.test["leaky"] and any("has learned from recordings" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "wirst"}, "Did you mean 'wrist'"),
        ({"epoch": 3}, "Did you mean 'epochs'"),
        ({"model": "spertl", "preset": "papre"}, "Did you mean 'paper'"),
        ({"adapt": "dan"}, "Did you mean 'dann'"),
        ({"leave_out": "sim03"}, "No patient 'sim03'"),
        ({"leave_out": "sim01", "fold": 1}, "one of --leave-out and --fold"),
        ({"epochs": 0}, "a new one has none"),
        ({"epochs": "many"}, "epochs cannot be 'many'"),
        ({"learning_rate": float("nan")}, "learning_rate is nan"),
        ({"window_s": "soon"}, "not a duration"),
        ({"smoothing": (5, 3)}, "Smoothing of 5 in 3"),
        ({"freeze": True}, "Pass --init too"),
        ({"init": "nowhere"}, "no run or Keras checkpoint at nowhere"),
        ({"adapt": "dann", "split": "walk-forward"}, "a walk-forward split has none"),
        ({"samples": 4}, "for --model bayesian-cnn"),
        ({"device": "abacus"}, "cannot use the device 'abacus'"),
        ({"seizures": [(1, 2)]}, "is the path of a table"),
    ],
)
def test_a_bad_option_is_named_and_leaves_nothing(corpus, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train(corpus, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "damage", [{"name": "other"}, {"shape": [7, 256]}, {"shape": []}, {"classes": "two"}]
)
def test_a_damaged_model_record_gets_a_message(trained, tmp_path, damage):
    manifest = shutil.copytree(trained.run.path, tmp_path / "run") / "run.json"
    record = json.loads(manifest.read_text())
    manifest.write_text(json.dumps(record | {"model": record["model"] | damage}))
    with pytest.raises(InputError, match=r"damaged|No model"):
        load_model(manifest.parent)
