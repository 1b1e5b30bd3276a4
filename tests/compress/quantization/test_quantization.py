from dataclasses import replace

import numpy as np
import pytest
import torch
from interpreter import hard_inputs, run_tflite_micro
from user_models import MODELS, SIGNAL, build, float_graph, random_features, torch_logits

from preictal.compress.float_network import Tunable, batches, run_float
from preictal.compress.quantization.calibration import Observed
from preictal.compress.quantization.head import centred
from preictal.compress.quantization.quantizer import layer_errors, quantize
from preictal.compress.quantization.scales import assign_scales
from preictal.core.graph import operators as g
from preictal.core.graph.reference import run_graph, trace_graph
from preictal.core.graph.requantize import channel_factors
from preictal.core.tflite.writer import write_tflite
from preictal.train.capture.lowering import lower

LABELS = np.arange(64) % 2


def quantized(floats):
    shape = floats.tensors[floats.input].shape
    return floats, quantize(floats, random_features(shape), LABELS, floats.tensors[-1].size)


def logit_error(model, graph, features):
    """The largest error of the centred logits, in steps of the output."""
    output = graph.tensors[graph.output]
    got, wanted = run_graph(graph, features).astype(float), torch_logits(model, features) / output.scale
    return np.abs((got - wanted) - (got - wanted).mean(axis=1, keepdims=True)).max()


@pytest.mark.parametrize("name", MODELS)
def test_the_int8_graph_follows_float_and_equals_tflite_micro(name):
    model, shape = build(name)
    _, graph = quantized(float_graph(name))
    unseen = random_features(shape, 16, seed=1)
    assert logit_error(model, graph, unseen) < 5
    inputs = np.concatenate([unseen, hard_inputs(graph)[:, 0]])
    np.testing.assert_array_equal(run_tflite_micro(write_tflite(graph), inputs), run_graph(graph, inputs))


def test_the_range_covers_the_rare_class_and_not_the_outliers():
    peaks = np.concatenate([np.full(5, 1000.0), np.ones(485), np.full(10, 10.0)])
    seen = Observed({1: np.stack([-peaks / 2, peaks], axis=1)}, {}, {}, {}, np.arange(500) >= 490)
    assert seen.range(1, headroom=2) == (-10, 20)


@pytest.mark.parametrize("dead", [slice(0, 4), slice(None)])
@pytest.mark.parametrize("bias", [-3.0, 3.0])
def test_dead_channels_overflow_no_accumulator(dead, bias):
    model, shape = build("no_linear")
    with torch.no_grad():
        model[0].weight[dead] *= 1e-12
        model[0].bias[dead] = bias
    _, graph = quantized(lower(model, shape))
    assert logit_error(model, graph, random_features(shape)) < 3
    for op in graph.ops:
        if isinstance(op, g.Weighted):
            sums = 255 * np.abs(op.weights, dtype=np.int64).reshape(len(op.bias), -1).sum(axis=1)
            assert (sums + np.abs(op.bias, dtype=np.int64)).max() < 2**31
            assert channel_factors(graph, op)[1].max() <= 0


def test_the_head_has_one_weight_scale_and_resolves_the_threshold_however_large_its_logits():
    model, shape = build("plain")
    with torch.no_grad():
        model[-1].weight *= 20
        model[-1].bias += 100
    _, graph = quantized(lower(model, shape))
    assert isinstance(graph.ops[-1], g.Dense)
    assert len(graph.ops[-1].weight_scales) == 1
    assert graph.tensors[graph.output].scale < 0.07


def test_the_table_of_errors_points_at_a_spoilt_layer():
    floats, graph = quantized(float_graph("plain"))
    features = random_features(floats.tensors[0].shape)
    assert all(0 < row.relative_error < 0.05 for row in layer_errors(floats, graph, features, 2))
    graph.ops[2].weights[:] //= 2
    errors = [row.relative_error for row in layer_errors(floats, graph, features, 2)]
    assert errors[1] < 0.05 < 0.3 < errors[2]


def test_training_through_rounding_sees_what_the_device_computes_and_has_gradients():
    floats, graph = quantized(float_graph("plain"))
    floats, features = centred(floats, 2), random_features(floats.tensors[0].shape)
    first = graph.ops[0].output
    tensor, device = graph.tensors[first], trace_graph(graph, features)[first].reshape(len(features), -1)
    rounded, unrounded = (
        np.abs(
            run_float(floats, features, rounding, first) / tensor.scale + tensor.zero_point - device
        ).mean()
        for rounding in (graph, None)
    )
    assert rounded < 0.75 * unrounded
    network = Tunable(floats, graph)
    network(torch.randn(4, 3, 64)).square().sum().backward()
    assert all(parameter.grad.any() for parameter in network.parameters())


@pytest.mark.parametrize("function", ["relu", "leaky_relu"])
def test_scales_are_chosen_so_that_no_value_of_a_rectifier_falls_on_a_tie(function):
    rectifier = g.Lookup(name="rectifier", inputs=(0,), output=1, function=function, alpha=0.25)
    graph, inputs = (
        g.Graph((g.Tensor((1, 256), 1, 0),) * 2, (rectifier,), 0, 1),
        np.arange(-128, 128, dtype=np.int8)[None],
    )
    for steps in range(100, 300):
        scaled = replace(graph, tensors=assign_scales(graph, {1: (-55 * steps / 8192, 200 * steps / 8192)}))
        assert scaled.tensors[1].scale == pytest.approx(steps / 8192, rel=0.01)
        np.testing.assert_array_equal(
            run_graph(scaled, inputs), run_tflite_micro(write_tflite(scaled), inputs)
        )


@pytest.mark.parametrize("rounds", [False, True])
def test_tuning_starts_from_the_graph_and_gives_back_what_it_trained(rounds):
    floats, features = float_graph("last_state"), random_features(SIGNAL, 8)
    rounding = quantize(floats, features, np.arange(8) % 2, 2) if rounds else None
    network, inputs = Tunable(floats, rounding), next(batches(floats, features))
    before = network(inputs)
    np.testing.assert_allclose(before.detach(), run_float(floats, features, rounding), atol=2e-3)
    before.square().sum().backward()
    torch.optim.Adam(network.parameters(), 0.01).step()
    after = network(inputs).detach()
    assert (after - before).abs().max() > 0.02
    np.testing.assert_allclose(after, run_float(network.graph(), features, rounding), atol=2e-3)
