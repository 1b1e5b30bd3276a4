"""Attention and norms, from a module or an ONNX file to the same bytes everywhere."""

import warnings
from dataclasses import replace
from functools import cache

import needs
import numpy as np
import pytest
import torch
from attention_models import LAYERS, TOKENS, WIDTH, on_tokens
from interpreter import run_tflite_micro
from networks import EVERY_PATH, assert_exact, streamed_case, with_truth
from torch import nn
from user_models import SIGNAL, Forward, random_features, saved_as_onnx, torch_logits

from preictal.compiler.codegen.network import compile_network
from preictal.compress.float_network import run_float
from preictal.compress.pruning.ranking import narrowest
from preictal.compress.pruning.units import find_units, left_whole, pruned_layers, remove
from preictal.compress.quantization.quantizer import outline, quantize
from preictal.compress.quantization.rescaling import rescaled
from preictal.core.graph import operators as g
from preictal.core.graph.reference import run_graph, trace_graph
from preictal.core.tflite.reader import read_tflite
from preictal.core.tflite.writer import write_tflite
from preictal.train.capture.graph_module import GraphModule
from preictal.train.capture.lowering import lower
from preictal.train.capture.onnx_model import OnnxModel

FEATURES = random_features(SIGNAL, 32, seed=1)
LABELS = np.arange(64) % 2


@cache
def built(name):
    """The model, its float graph, and its int8 graph."""
    torch.manual_seed(0)
    model = on_tokens(LAYERS[name]())
    graph = lower(model, SIGNAL)
    return model, graph, quantize(graph, random_features(SIGNAL), LABELS, 2)


def computing(graph):
    """The kinds of all operators but those that only move values."""
    moves = g.Reshape | g.Transpose | g.Slice
    return [type(op).__name__ for op in graph.ops if not isinstance(op, moves)]


def int8_error(int8, wanted):
    """The median error of the log-odds, as a share of their spread."""
    odds = np.diff(run_graph(int8, FEATURES).astype(float)) * int8.tensors[int8.output].scale
    return np.median(abs(odds - np.diff(wanted))) / np.diff(wanted).std()


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_keeps_its_function_in_float_and_nearly_in_int8(name):
    model, graph, int8 = built(name)
    wanted = torch_logits(model, FEATURES)
    np.testing.assert_allclose(run_float(graph, FEATURES), wanted, atol=2e-5)
    assert int8_error(int8, wanted) < 0.1
    units = find_units(graph)
    assert run_float(remove(graph, units, narrowest(units)), FEATURES).shape == wanted.shape


def test_the_layers_give_the_same_bytes_in_the_reference_the_interpreter_and_c(tmp_path):
    trials = []
    for name in LAYERS:
        tflite = write_tflite(built(name)[2])
        stored = read_tflite(tflite, name)
        assert write_tflite(stored) == tflite
        np.testing.assert_array_equal(run_graph(stored, FEATURES), run_tflite_micro(tflite, FEATURES), name)
        trials += with_truth([streamed_case(stored, 2, 16, name, decisions=3)], tflite)
    assert_exact(trials, tmp_path, EVERY_PATH[:1])


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "RMS norm"])
def test_an_onnx_file_in_which_all_is_written_out_gives_the_same_operators(name, tmp_path):
    model, graph, _ = built(name)
    imported = OnnxModel(saved_as_onnx(model, tmp_path / "model.onnx", opset=14)).capture(SIGNAL)
    np.testing.assert_allclose(run_float(imported, FEATURES), torch_logits(model, FEATURES), atol=2e-5)
    for kind in ("MatMul", "Softmax", "Norm"):
        assert computing(imported).count(kind) == computing(graph).count(kind)


@pytest.mark.parametrize("opset", [18, 23])
def test_a_file_of_torchs_default_exporter_is_taken(opset, tmp_path):
    """From opset 23 on it has operators for attention and for RMS norm. It indexes with GatherND."""
    needs.module("onnxscript")
    torch.manual_seed(0)
    layers = [LAYERS[name]() for name in ("causal", "RMS norm", "class token")]
    picked = Forward(lambda m, x: x[:, [0, 2, 1]] - x[:, [1, 1, 0]])
    over_time = [LAYERS["group norm"](), Forward(lambda m, x: x.transpose(1, 2))]
    model = nn.Sequential(picked, on_tokens(nn.Sequential(*over_time, *layers))).eval()
    with warnings.catch_warnings(action="ignore"):
        example = (torch.zeros(1, 3, 64),)
        torch.onnx.export(model, example, tmp_path / "model.onnx", opset_version=opset, verbose=False)
    graph = OnnxModel(tmp_path / "model.onnx").capture(SIGNAL)
    np.testing.assert_allclose(run_float(graph, FEATURES), torch_logits(model, FEATURES), atol=2e-5)
    assert [computing(graph).count(kind) for kind in ("MatMul", "Softmax", "Norm")] == [4, 2, 4]


@pytest.mark.parametrize("name", [name for name in LAYERS if "norm" in name or name == "unit length"])
def test_a_norm_is_one_operator_however_it_is_written(name):
    assert computing(built(name)[1]) == ["Conv", "Norm", "Conv"]


def test_a_norms_weights_and_the_scale_of_the_scores_leave_no_operator():
    attention = ["Norm", "Conv", "Conv", "MatMul", "Softmax", "Conv", "MatMul", "Conv", "Add"]
    rest = ["Norm", "Conv", "Table", "Conv", "Add", "Conv"]
    assert computing(built("class token")[1]) == ["Conv", "Pad", "Offset", *attention, *rest]
    assert computing(built("pooled by hand")[1]).count("Softmax") == 1


def test_a_flat_window_can_be_trained_through_a_norm():
    model = on_tokens(LAYERS["unit length"]())
    model[0].conv.bias.data[:] = 0
    network = GraphModule(lower(model, SIGNAL))
    network(torch.zeros(1, 3, 64)).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_masked_tokens_have_no_weight_in_int8():
    int8 = built("causal")[2]
    softmax = next(op for op in int8.ops if isinstance(op, g.Softmax))
    weights = trace_graph(int8, FEATURES)[softmax.output] + 128.0
    assert np.triu(weights, 1).sum() < 0.002 * weights.sum()


def test_attention_over_many_tokens_gets_finer_steps_than_int8s_own():
    def forward(m, x):
        tokens = m.conv(x).reshape(len(x), -1, 2)
        return (tokens * m.score(tokens).softmax(1)).sum(1) * 20

    torch.manual_seed(0)
    model = Forward(forward, conv=nn.Conv1d(3, 24, 1), score=nn.Linear(2, 1))
    int8 = quantize(lower(model, SIGNAL), random_features(SIGNAL), LABELS, 2)
    assert next(op for op in int8.ops if isinstance(op, g.Softmax)).wide
    assert int8_error(int8, torch_logits(model, FEATURES)) < 0.1


def test_tiny_tensors_are_made_larger_through_attention_and_norms():
    torch.manual_seed(0)
    volts = Forward(lambda m, x: x * 1e-4)
    scores = Forward(
        lambda m, x: (x @ x.transpose(1, 2) * 1e8).softmax(2) @ x + m.at, at=torch.randn(TOKENS, WIDTH) / 1e4
    )
    model = on_tokens(nn.Sequential(volts, scores, nn.LayerNorm(WIDTH, 1e-8)))
    graph, wanted = rescaled(lower(model, SIGNAL), FEATURES), torch_logits(model, FEATURES)
    np.testing.assert_allclose(run_float(graph, FEATURES), wanted, atol=1e-4)
    assert int8_error(quantize(graph, random_features(SIGNAL), LABELS, 2), wanted) < 0.1


def test_attention_is_one_kernel_and_the_convolutions_before_it_stream():
    """Its tokens are three times the size of the input, which would stop another network from streaming."""
    stem = nn.Sequential(nn.Conv1d(3, 8, 5), nn.ReLU(), nn.Conv1d(8, 40, 3, 4))
    layer = nn.TransformerEncoderLayer(40, 4, 8, batch_first=True)
    model = Forward(lambda m, x: m.layer(m.stem(x).transpose(1, 2)).mean(1)[:, :2], stem=stem, layer=layer)
    network = compile_network(outline(lower(model, SIGNAL)), hop=16)
    assert [layer.name for layer in network.layers if layer.streamed] == ["stem.0", "stem.2"]
    assert network.blocker.endswith("the convolutions before it do stream")
    assert {"attention", "softmax", "batch_matmul"} & {layer.kernel for layer in network.layers} == {
        "attention"
    }


def test_pruning_narrows_only_the_hidden_layer_of_an_encoder_and_says_so():
    graph = built("class token")[1]
    units = find_units(graph)
    assert [layer.name for layer in pruned_layers(graph, remove(graph, units, narrowest(units)))] == [
        "1.encoder.linear1"
    ]
    assert "'1.encoder.norm1', '1.encoder.self_attn', '1.encoder.norm2'" in left_whole(graph)[0]
    assert left_whole(replace(graph, ops=graph.ops[:2])) == ()
