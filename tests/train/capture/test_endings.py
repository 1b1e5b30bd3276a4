"""Logits are told from probabilities by their values, and a graph is held to its model in log-odds."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from random_modules import ENDINGS, ending_in
from torch import nn
from user_models import SIGNAL, Forward, random_features, saved_as_onnx, torch_logits

from preictal.compress.float_network import run_float
from preictal.core.errors import InputError
from preictal.core.graph import operators as g
from preictal.train.capture.lowering import capture_module, lower, original_of
from preictal.train.capture.onnx_model import OnnxModel
from preictal.train.capture.original import examples

FEATURES = random_features(SIGNAL, 16)


def linear(outputs, bias=-4.0, gain=3.0):
    torch.manual_seed(0)
    body = nn.Sequential(nn.Flatten(), nn.Linear(192, outputs))
    body[1].weight.data *= gain
    body[1].bias.data[-1] = bias
    return body.eval()


def assert_log_odds(graph, body, atol=1e-4):
    logits = torch_logits(body, FEATURES)
    wanted = logits if logits.shape[1] == 1 else np.diff(logits)
    np.testing.assert_allclose(np.diff(run_float(graph, FEATURES)), wanted, atol=atol)


@pytest.mark.parametrize("name", ENDINGS)
def test_an_ending_is_left_off_however_it_is_written(name, tmp_path):
    body = linear(ENDINGS[name][0])
    model = ending_in(name, body)
    file = saved_as_onnx(model, tmp_path / "model.onnx")
    for graph in (lower(model, SIGNAL), OnnxModel(file).capture(SIGNAL)):
        assert all(isinstance(op, g.Conv) for op in graph.ops)
        assert_log_odds(graph, body)


@pytest.mark.parametrize(("bias", "gain"), [(-40, 1), (40, 1), (-4, 300)])
@pytest.mark.parametrize("name", ["softmax", "sigmoid, clamped"])
def test_the_logits_of_a_model_that_is_always_sure_are_found(name, bias, gain):
    body = linear(ENDINGS[name][0], bias, gain)
    assert_log_odds(lower(ending_in(name, body), SIGNAL), body, atol=1e-3)


@pytest.mark.parametrize(("outputs", "bias", "gain"), [(1, 0.5, 0.01), (2, 0.5, 0), (1, -3, 0.01)])
def test_logits_that_happen_to_look_like_probabilities_stay_logits(outputs, bias, gain, tmp_path):
    body = linear(outputs, bias, gain)
    body[1].bias.data[:] = bias
    assert_log_odds(lower(body, SIGNAL), body)
    assert_log_odds(OnnxModel(saved_as_onnx(body, tmp_path / "model.onnx")).capture(SIGNAL), body)


@pytest.mark.parametrize(
    "ending",
    [
        lambda z: z.sigmoid().mean(1),
        lambda z: z.sigmoid().amax(1),
        lambda z: z.sigmoid()[:, 2].clamp(0.05, 0.95),
        lambda z: z.sigmoid().mean(1).log(),
        lambda z: z.softmax(1)[:, 2],
    ],
)
def test_a_probability_with_no_logit_behind_it_is_still_the_runs_probability(ending):
    model = Forward(lambda m, x: ending(m.body(x)), body=linear(4))
    outputs = torch_logits(model, FEATURES)
    ours = torch.from_numpy(run_float(lower(model, SIGNAL), FEATURES)).softmax(1)[:, 1]
    np.testing.assert_allclose(ours, np.exp(outputs) if outputs.max() < 0 else outputs, atol=1e-5)


def test_a_log_softmax_is_named_in_a_refusal_only_if_it_is_the_obstacle():
    upsampled = nn.Sequential(nn.ConvTranspose1d(3, 3, 1), linear(2), nn.LogSoftmax(1))
    with pytest.raises(InputError, match="ConvTranspose1d") as refusal:
        lower(upsampled, SIGNAL)
    assert "LogSoftmax" not in str(refusal.value)
    with pytest.raises(InputError, match="can only follow the logits"):
        lower(Forward(lambda m, x: m.body(x).log_softmax(1)[:, 2], body=linear(3)), SIGNAL)
    with pytest.raises(InputError, match="across the batch"):
        lower(Forward(lambda m, x: m.body(x - x.mean(0)).softmax(1), body=linear(2)), SIGNAL)


@pytest.mark.parametrize("name", ["one logit", "sigmoid"])
def test_a_graph_that_is_wrong_only_where_the_probability_is_small_is_refused(name):
    right, wrong = (ending_in(name, linear(1, bias, gain=0.3)) for bias in (-9, -8.95))
    with pytest.raises(InputError, match=r"differs from it by up to 0\.05 in log-odds"):
        capture_module(wrong, SIGNAL, original_of(right, examples(SIGNAL), None))


def test_a_graph_that_is_wrong_only_on_real_windows_is_refused():
    """The two differ only on a slow wave, of which noise has little."""
    right = Forward(lambda m, x: m.body(x + (x.mean(2, keepdim=True) - 2).relu()), body=linear(2))
    on_noise = original_of(right, examples(SIGNAL), None)
    capture_module(right.body, SIGNAL, on_noise)
    features = examples(SIGNAL, torch.full((1, 3, 64), 3.0))
    with pytest.raises(InputError, match="differs from it"):
        capture_module(
            right.body, SIGNAL, replace(on_noise, features=features, outputs=on_noise.run(features))
        )


@pytest.mark.parametrize(
    "handed_on",
    [
        lambda x: nn.functional.dropout(x, training=False),
        lambda x: nn.functional.dropout1d(x, training=False).float(),
        lambda x: x.double().float(),
        lambda x: x.contiguous(),
        torch.enable_grad()(lambda x: x.float()),
        lambda x: x.transpose(1, 2).contiguous().transpose(1, 2),
    ],
)
def test_a_change_in_place_reaches_just_the_tensors_that_share_its_memory(handed_on):
    def forward(m, x):
        x = x.reshape(-1, 64, 3).transpose(1, 2).tanh()
        return m.body(handed_on(x).relu_() + x)

    model = Forward(forward, body=linear(2))
    assert_log_odds(lower(model, SIGNAL), model)


def test_a_file_with_logits_probabilities_and_the_class_is_taken_by_its_logits(tmp_path):
    def forward(m, x):
        logits = m.body(x)
        return logits.softmax(1), logits.argmax(1), logits

    model = Forward(forward, body=linear(2))
    assert_log_odds(OnnxModel(saved_as_onnx(model, tmp_path / "model.onnx")).capture(SIGNAL), model.body)


def test_a_file_with_outputs_that_disagree_is_refused(tmp_path):
    model = Forward(lambda m, x: (m.body(x), m.other(x).softmax(1)), body=linear(2), other=linear(2, bias=1))
    with pytest.raises(
        InputError, match=r"not the logits and the probabilities of one decision: .*\(2 values\)"
    ):
        OnnxModel(saved_as_onnx(model, tmp_path / "model.onnx")).capture(SIGNAL)
