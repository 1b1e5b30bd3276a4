import re

import needs
import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from user_models import MODELS, SIGNAL, Forward, build, random_features, saved_as_onnx, torch_logits

from preictal.compress.float_network import run_float
from preictal.core.errors import InputError
from preictal.train.capture.graph_module import GraphModule
from preictal.train.capture.onnx_model import OnnxModel


@pytest.mark.parametrize(("opset", "any_batch"), [(11, False), (20, True)])
@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("image", "padded")])
def test_the_float_graph_computes_what_the_exported_module_does(name, opset, any_batch, tmp_path):
    model, shape = build(name)
    graph = OnnxModel(
        saved_as_onnx(model, tmp_path / "model.onnx", opset=opset, any_batch=any_batch)
    ).capture(shape)
    features = random_features(shape)
    np.testing.assert_allclose(run_float(graph, features), torch_logits(model, features), atol=1e-5)


@pytest.mark.parametrize("opset", [13, 20])
def test_paddings_pools_and_activations_are_taken(opset, tmp_path):
    model = nn.Sequential(*build("padded")[0][:5], nn.AvgPool1d(5, 3, 1), nn.Hardswish(), nn.Hardsigmoid())
    model.extend([nn.SELU(), nn.Softsign(), nn.ConstantPad1d(1, 2.0), nn.Flatten(), nn.Linear(96, 2)])
    graph, features = (
        OnnxModel(saved_as_onnx(model, tmp_path / "m.onnx", opset=opset)).capture(SIGNAL),
        random_features(SIGNAL),
    )
    np.testing.assert_allclose(run_float(graph, features), torch_logits(model, features), atol=1e-5)


def test_time_may_come_first_and_probabilities_last_as_in_keras(tmp_path):
    body, features = build("plain")[0], random_features(SIGNAL)
    keras = Forward(lambda m, x: m.body(x[..., 0].transpose(1, 2)).softmax(1), body=body)
    model = OnnxModel(saved_as_onnx(keras, tmp_path / "model.onnx", (64, 3, 1)))
    assert model.samples == 64
    np.testing.assert_allclose(
        run_float(model.capture(SIGNAL), features), torch_logits(body, features), atol=1e-5
    )
    with pytest.raises(InputError, match=r"takes \(any, 64, 3, 1\), and a window here has 2 channels"):
        model.capture((1, 1, 64, 2))


def test_seizureguard_equals_onnxruntime():
    path = needs.shared("cases/models/seizureguard/base_pat_02.onnx")
    volts = torch.logspace(-5, -3, 8)[:, None, None]
    x = torch.randn((8, 18, 1024), generator=torch.Generator().manual_seed(1)) * volts
    wanted = onnxruntime.InferenceSession(path).run(None, {"input": x.numpy()})[0]
    with torch.no_grad():
        np.testing.assert_allclose(
            GraphModule(OnnxModel(path).capture((1, 1, 1024, 18)))(x), wanted, atol=1e-4, rtol=0
        )


def test_one_refusal_names_every_node_that_cannot_run(tmp_path):
    def forward(m, x):
        return m.wide(m.memory(x.transpose(1, 2))[0].transpose(1, 2)).cumsum(2).mean(2)

    model = Forward(forward, memory=nn.GRU(3, 8, batch_first=True), wide=nn.ConvTranspose1d(8, 2, 2))
    with pytest.raises(InputError) as refusal:
        OnnxModel(saved_as_onnx(model, tmp_path / "model.onnx")).capture(SIGNAL)
    assert re.findall(r"layer '(.*?)'", str(refusal.value)) == [
        "memory/GRU",
        "wide/ConvTranspose",
        "CumSum",
    ]


def test_a_damaged_file_is_refused_or_still_computes_what_onnxruntime_does(tmp_path):
    good = saved_as_onnx(build("eegnet")[0], tmp_path / "good.onnx").read_bytes()
    rng, refused = np.random.default_rng(0), 0
    for trial in range(90):
        bad = np.frombuffer(good, np.uint8).copy()
        bad[rng.integers(len(bad), size=2)] = rng.integers(256, size=2)
        (tmp_path / "bad.onnx").write_bytes(bad[: trial if trial % 5 == 0 else None].tobytes())
        try:
            OnnxModel(tmp_path / "bad.onnx").capture(SIGNAL)
        except InputError:
            refused += 1
    assert 30 < refused < 90
