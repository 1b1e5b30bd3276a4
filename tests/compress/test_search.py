import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from commands import call
from torch import nn
from user_models import Forward

from preictal.boards import load_board
from preictal.compiler.image import build_image
from preictal.compiler.library import library_sources
from preictal.compress import budget, compress, search, student
from preictal.core.errors import CheckFailed, InputError
from preictal.core.run import Run
from preictal.train import evaluate, train

RATE_HZ = 64
TELLING = "C4"


@pytest.fixture
def run(short_run, tmp_path):
    return shutil.copytree(short_run, tmp_path / "run")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def less_flash(run, share):
    """A limit that leaves no room for this share of the weights."""
    record = Run.open(run).compression()
    return record["flash_bytes"] - int(share * record["weights"])


def train_on_rhythm(out, model=None):
    """Noise on five channels. Seizures are a rhythm, in one of them alone."""
    rng, seizures = np.random.default_rng(0), [(40 + 100 * number, 30) for number in range(5)]
    signal = rng.normal(0, 20, (5, 500 * RATE_HZ))
    for onset, duration in seizures:
        signal[3, onset * RATE_HZ :][: duration * RATE_HZ] += 15 * np.sin(np.arange(duration * RATE_HZ))
    options = {"rate_hz": RATE_HZ, "channels": ["F3", "F4", "C3", TELLING, "O1"], "window_s": 1, "hop_s": 0.5}
    return train(signal, seizures=seizures, out=out, model=model, epochs=4, **options).run


def test_a_model_that_fits_is_only_quantized(run):
    record = Run.open(run).compression()
    assert record["methods"] == ["post-training quantization"]
    assert [point["step"] for point in record["curve"]] == ["float", "int8"]
    assert not record["pruned"]
    assert record["int8"]["auc"] == pytest.approx(record["float"]["auc"], abs=0.005)


def test_shapes_alone_tell_the_search_what_the_int8_model_will_cost(run):
    guessed, real = Run.open(run).compression()["curve"]
    for key in ("flash_bytes", "ram_bytes", "instructions_per_decision"):
        assert guessed[key] == pytest.approx(real[key], rel=0.01)


def test_pruning_fills_the_flash_limit_sets_a_new_threshold_and_leaves_the_float_model(run, tmp_path):
    before, limit = contents(run), less_flash(run, 0.6)
    result = compress(run, flash=limit, epochs=1)
    stored = Run.open(run)
    assert stored.pipeline().policy.threshold != stored.manifest.policy.threshold
    assert evaluate(run).int8 == result.int8
    image = build_image(library_sources(stored.pipeline()).files, load_board("qemu-m4"), tmp_path / "image")
    assert 0.9 * limit < image.library_flash_bytes <= limit
    assert result.weights < 0.5 * result.curve[0].weights
    assert all(layer.after % 4 == 0 for layer in result.pruned)
    assert {"structured pruning", "distillation"} <= set(result.methods)
    assert [point.fits for point in (result.curve[0], result.curve[-1])] == [False, True]
    assert {name for name, content in contents(run).items() if content != before[name]} == {
        "pipeline.safetensors"
    }


def test_a_library_that_links_larger_than_its_estimate_is_pruned_further(run, monkeypatch):
    real, limit = budget.build_image, Run.open(run).compression()["flash_bytes"]

    def bloated(*arguments):
        image = real(*arguments)
        return replace(image, library_flash_bytes=int(1.1 * image.library_flash_bytes))

    monkeypatch.setattr(budget, "build_image", bloated)
    result = compress(run, flash=limit, epochs=0, max_loss=1)
    assert [(point.step, point.fits) for point in result.curve[:2]] == [("float", True), ("int8", False)]
    assert result.pruned
    assert result.flash_bytes < 0.97 * limit


@pytest.mark.parametrize(
    ("option", "key", "share"), [("ram", "ram_bytes", 0.95), ("latency", "latency_s", 0.6)]
)
def test_ram_and_time_are_limits_too(run, option, key, share):
    limit = Run.open(run).compression()[key] * share
    result = compress(run, epochs=0, max_loss=1, **{option: limit})
    assert result.pruned
    assert 0.75 * limit < getattr(result, key) <= limit


def test_a_seed_gives_one_model_and_the_search_never_opens_test_data(run, monkeypatch):
    real, opened = student.open_part, set()
    limit = 0.8 * Run.open(run).compression()["latency_s"]  # unlike one of flash, it needs no linking
    monkeypatch.setattr(
        student, "open_part", lambda run, part, *more: opened.add(part) or real(run, part, *more)
    )
    first, again, other = (compress(run, latency=limit, epochs=1, seed=seed).model_hash for seed in (1, 1, 2))
    assert first == again != other
    assert opened == {"train", "validation"}


def test_the_electrode_that_tells_is_the_one_that_stays(tmp_path):
    run = train_on_rhythm(tmp_path / "run")
    result = compress(run, max_channels=1, epochs=1)
    assert result.channels == run.pipeline().front_end.channels == (TELLING,)
    assert result.int8["auc"] > result.float["auc"] - 0.02


def test_a_module_that_takes_electrodes_for_a_height_compresses_but_keeps_them_all(tmp_path):
    layers = {"conv": nn.Conv2d(1, 8, (5, 9)), "head": nn.Linear(8, 2)}
    module = Forward(lambda m, x: m.head(m.conv(x.unsqueeze(1)).relu().mean((2, 3))), **layers)
    run = train_on_rhythm(tmp_path / "run", module)
    result = compress(run)
    assert result.int8["auc"] == pytest.approx(result.float["auc"], abs=0.005)
    with pytest.raises(InputError, match="Train this one again with --channels"):
        compress(run, max_channels=2)


def test_training_through_rounding_starts_by_itself_where_int8_loses(run, monkeypatch):
    real = student.quantize

    def spoilt_unless_trained(graph, features, labels, classes, rounding):
        result = real(graph, features, labels, classes, rounding)
        if not rounding:
            result.ops[-1].weights[:] *= -1
        return result

    monkeypatch.setattr(student, "quantize", spoilt_unless_trained)
    result = compress(run, epochs=1)
    assert result.methods[-1] == "quantization-aware training"
    assert result.int8["auc"] == pytest.approx(result.float["auc"], abs=0.01)
    with pytest.raises(CheckFailed, match="rounding to int8 loses that much"):
        compress(run, qat=False)


@pytest.mark.parametrize(
    ("limit", "resource"),
    [({"flash": "2KiB"}, "flash"), ({"ram": 300}, "RAM"), ({"latency": "10us"}, "time")],
)
def test_an_impossible_limit_names_the_resource_and_the_layer(run, limit, resource):
    before = contents(run)
    with pytest.raises(CheckFailed, match=rf"{resource} binds.*layer is 'conv\d'"):
        compress(run, board="qemu-m4", **limit)
    assert contents(run) == before


def test_where_fewer_electrodes_would_fit_it_says_how_many(run):
    with pytest.raises(CheckFailed) as narrowest:
        compress(run, latency="10us")
    limit = 0.9 * float(re.search(r"estimated ([\d.]+) ms", str(narrowest.value))[1]) / 1000
    with pytest.raises(CheckFailed, match="--max-channels 3 or fewer"):
        compress(run, latency=limit)
    assert compress(run, latency=limit, max_channels=3, epochs=0, max_loss=1).latency_s <= limit


def test_too_great_a_loss_exits_1_with_the_curve_and_changes_nothing(tmp_path, monkeypatch):
    run = train_on_rhythm(tmp_path / "run").path
    compress(run)
    before, real = contents(run), search.survey
    # A rhythm is so simple that good pruning loses nothing. This keeps the least important units.
    monkeypatch.setattr(search, "survey", lambda *arguments: (1 / (real(*arguments)[0] + 1e-6), None))
    _, error = call(
        "compress", run, "--flash", less_flash(run, 0.85), "--epochs", 0, "--max-loss", 0, status=1
    )
    assert re.search(r"--max-loss 0:.*flash binds.*layer is 'conv\d'", error)
    assert "pruned: AUC" in error
    assert contents(run) == before


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--board", "nrf5284-dk"], "Did you mean 'nrf52840-dk'"),
        (["--flash", "big"], "such as 64KiB"),
        (["--max-channels", "0"], "1 or more"),
        (["--max-loss", "nan"], "from 0 to 1"),
        (["--qat", "--epochs", "0"], "--qat needs"),
        (["--seed", "-1"], "0 or more"),
    ],
)
def test_bad_options_exit_2(short_run, options, complaint):
    assert complaint in call("compress", short_run, *options, status=2)[1]


def test_the_command_shows_its_tables_or_one_json_object(run):
    shown, _ = call("compress", run, "--board", "nrf52840-dk", "--max-channels", 3, "--epochs", 1, "--qat")
    for text in (
        "conv1",
        "int8, trained",
        "Kept 3 of 4",
        "simulated",
        "quantization-aware",
        "Next: preictal export",
    ):
        assert text in shown
    record = json.loads(call("compress", run, "--json")[0])
    assert record == Run.open(run).compression()
    assert min(record["float"]["auc"], record["int8"]["auc"], record["flash_bytes"], record["ram_bytes"]) > 0


def test_an_amplifiers_input_stage_counts_against_the_budget(run):
    plain = Run.open(run).compression()
    raw = compress(run, epochs=0, amplifier="ads1299", electrodes="F7,T7,P7,F8,T8,P8")
    assert raw.ram_bytes > plain["ram_bytes"]
    assert raw.instructions_per_decision > plain["instructions_per_decision"]
