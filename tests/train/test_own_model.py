"""Models that users bring: braindecode's, ones that are trained already, and ONNX files."""

import warnings
from pathlib import Path

import needs
import numpy as np
import onnxruntime
import pytest
import torch
from interpreter import run_tflite_micro
from torch import nn
from user_models import Forward, saved_as_onnx

from preictal.compress import compress
from preictal.core.errors import CheckFailed, InputError
from preictal.core.graph.reference import run_graph
from preictal.eeg.dataset.stored import open_part
from preictal.export import export
from preictal.firmware_host import validate
from preictal.train import evaluate, load_model, train
from preictal.train.inference import predict
from preictal.train.own_model import microvolts_per_unit

WINDOWS = {"patient": "sim01", "window_s": 2}


def detector(gain=1.0):
    """One logit: the mean rectified amplitude of the first channel, times `gain`, less 3."""
    model = nn.Sequential(
        nn.Conv1d(2, 2, 1, bias=False), nn.ReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(2, 1)
    )
    model[0].weight.data = torch.tensor([[gain, 0], [-gain, 0]])[..., None]
    model[4].weight.data, model[4].bias.data = torch.ones(1, 2), torch.tensor([-3.0])
    return model.requires_grad_(False)


def odds_and_microvolts(run):
    windows, front_end = open_part(run, "test"), run.manifest.front_end
    microvolts = windows.filtered(np.arange(len(windows))) * front_end.uv_per_count
    return np.diff(predict(load_model(run), front_end, windows)[:, 0]).ravel(), microvolts


@pytest.mark.parametrize(("scale", "gain", "as_file"), [("uV", 0.1, False), ("V", 1e5, True)])
def test_trained_weights_are_kept_and_get_the_unit_that_they_expect(corpus, tmp_path, scale, gain, as_file):
    model = saved_as_onnx(detector(gain), tmp_path / "model.onnx", (2, 96)) if as_file else detector(gain)
    options = {"patient": "sim01"} if as_file else {"epochs": 0, **WINDOWS}
    result = train(corpus, out=tmp_path / "run", model=model, input_scale=scale, **options)
    odds, microvolts = odds_and_microvolts(result.run)
    assert microvolts.shape[1] == (96 if as_file else 128)
    np.testing.assert_allclose(odds, 0.1 * abs(microvolts[..., 0]).mean(axis=1) - 3, atol=0.1, rtol=0.02)
    assert evaluate(result.run).float == result.test
    assert any("trained elsewhere" in warning for warning in result.warnings)
    again = train(corpus, out=tmp_path / "again", init=result.run.path, patient="sim02", epochs=0)
    odds, microvolts = odds_and_microvolts(again.run)
    np.testing.assert_allclose(
        np.median(odds), np.median(0.1 * abs(microvolts[..., 0]).mean(axis=1) - 3), atol=0.1
    )


def test_the_logarithm_of_a_power_in_volts_survives_int8_and_is_warned_of(corpus, tmp_path):
    model = Forward(lambda m, x: m.head(x.square().mean(2).log()), head=nn.Linear(2, 1))
    model.head.weight.data[:], model.head.bias.data[:] = 0.5, -np.log(50e-6**2)
    result = train(corpus, out=tmp_path, model=model, input_scale="V", epochs=0, **WINDOWS)
    assert any("logarithm of 0" in warning for warning in result.warnings)
    small = compress(result.run, epochs=0, max_loss=1)
    assert small.int8["auc"] > max(small.float["auc"] - 0.02, 0.9)


def test_without_a_scale_the_run_computes_what_the_file_does_and_says_so(corpus, tmp_path):
    file = saved_as_onnx(
        nn.Sequential(nn.Conv1d(2, 4, 8, 4), nn.GELU(), nn.Flatten(), nn.Linear(124, 2)),
        tmp_path / "m.onnx",
        (2, 128),
    )
    result, x = train(corpus, out=tmp_path / "run", model=str(file), patient="sim01"), torch.randn(4, 2, 128)
    wanted = onnxruntime.InferenceSession(file).run(None, {"x": x.numpy()})[0]
    np.testing.assert_allclose(load_model(result.run)(x).detach(), wanted, atol=1e-5)
    assert any("Without --input-scale" in warning for warning in result.warnings)
    tuned = train(corpus, out=tmp_path / "tuned", model=file, patient="sim01", epochs=4, learning_rate=0.01)
    assert tuned.test["auc"] > 0.9 > result.test["auc"]


@pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")
def test_a_module_with_weight_norm_lazy_layers_and_one_probability_trains(corpus, tmp_path):
    torch.manual_seed(0)
    stem = nn.utils.weight_norm(nn.Conv1d(2, 8, 8, 4))
    model = nn.Sequential(
        stem, nn.PReLU(8), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.LazyLinear(1), nn.Sigmoid()
    )
    assert train(corpus, out=tmp_path, model=model, epochs=3, learning_rate=0.02, **WINDOWS).test["auc"] > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": 0}, "a new one has none"),
        ({"input_scale": "V"}, "trained elsewhere"),
        ({"model": detector(), "input_scale": "V", "features": "standardize"}, "no unit"),
        ({"model": detector(), "input_scale": "furlongs"}, "V, mV, uV"),
        ({"model": "missing.onnx"}, "no ONNX file"),
        ({"model": "net.keras"}, r"model.export\('net.onnx', format='onnx'\)"),
        ({"model": Path("net.H5")}, r"load_model\('net.H5'\)"),
        ({"model": "my net.pt"}, r"(?s)torch.onnx.export\(.*--model 'my net.onnx'"),
        ({"model": "net.tflite"}, "ONNX.*\n  preictal export net.tflite"),
    ],
)
def test_options_that_do_not_suit_the_model_are_refused(corpus, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train(corpus, out=tmp_path, **options)


def test_a_scale_is_a_unit_an_amount_or_a_number_of_microvolts():
    assert list(map(microvolts_per_unit, ["V", "mV", "µV", " 50 uV", "0.1mV", 20])) == [
        1e6,
        1e3,
        1,
        50,
        100,
        20,
    ]


def braindecode_model(name):
    needs.module("braindecode")
    with warnings.catch_warnings(action="ignore"):
        import braindecode.models

        torch.manual_seed(0)
        smaller = {"num_layers": 1, "n_filters_time": 20} if name == "EEGConformer" else {}
        return getattr(braindecode.models, name)(n_chans=2, n_outputs=2, n_times=256, sfreq=64, **smaller)


@pytest.mark.parametrize("name", ["EEGNet", "ShallowFBCSPNet", "EEGConformer"])
def test_a_model_of_braindecode_reaches_the_device_exactly(corpus, tmp_path, name):
    options = {"patient": "sim01", "window_s": 4, "epochs": 3, "epoch_windows": 256, "learning_rate": 0.01}
    run = train(corpus, out=tmp_path, model=braindecode_model(name), **options).run
    small = compress(run, epochs=0)
    assert small.int8["auc"] > max(small.float["auc"] - 0.02, 0.9)
    assert export(run, target="onnx").onnx_int8_lsb <= 2
    pipeline = run.pipeline()
    features = pipeline.front_end.features.apply(open_part(run, "test").filtered(np.arange(8)))
    wanted = run_tflite_micro(pipeline.tflite, features)
    np.testing.assert_array_equal(run_graph(pipeline.graph, features), wanted)
    if name == "EEGConformer":  # the others' kinds of layers run in C in capture/test_lowering.py
        assert validate(run, board="native", decisions=20).mismatches == 0


def test_a_transformer_is_pruned_where_it_can_be_and_trained_through_int8(corpus, tmp_path):
    def forward(m, x):
        tokens = torch.cat([m.token.expand(len(x), -1, -1), m.stem(x).transpose(1, 2)], 1)
        return m.head(m.encoder(tokens)[:, 0])

    torch.manual_seed(0)
    layers = {
        "stem": nn.Conv1d(2, 8, 16, 16),
        "token": nn.Parameter(torch.randn(1, 1, 8)),
        "encoder": nn.TransformerEncoderLayer(8, 2, 256, batch_first=True, norm_first=True),
        "head": nn.Linear(8, 2),
    }
    options = {"epochs": 2, "epoch_windows": 256, "learning_rate": 0.01, **WINDOWS}
    run = train(corpus, out=tmp_path, model=Forward(forward, **layers), **options).run
    with pytest.raises(CheckFailed, match="Pruning leaves attention, softmax and norms whole"):
        compress(run, flash=2000)
    whole = compress(run, epochs=0, max_loss=1)
    small = compress(run, latency=0.7 * whole.latency_s, epochs=1, qat=True, max_loss=1)
    assert [layer.name for layer in small.pruned] == ["encoder.linear1"]
    assert "'encoder.self_attn'" in small.warnings[-1] and not any(
        "Pruning" in each for each in whole.warnings
    )
    assert small.int8["auc"] > max(small.float["auc"] - 0.02, 0.9)
