import numpy as np
import pytest
from interpreter import hard_inputs, run_tflite_micro
from needs import shared

from preictal.compress.quantization.norm_gain import fitted_gain
from preictal.core.graph import operators as g
from preictal.core.graph.check import check_graph
from preictal.core.graph.reference import run_graph
from preictal.core.tflite.reader import load_tflite, read_tflite
from preictal.core.tflite.writer import write_tflite

YARDSTICK = [
    "ad01_int8",
    "eegnet_8ch",
    "kws_ref_model",
    "pretrainedResnet_quant",
    "resnet_18ch",
    "spectrogram_4ch",
    "temporal_18ch",
]
EVERY_VALUE = np.arange(-128, 128, dtype=np.int8)[None]


def assert_interpreter_agrees(graph, inputs):
    check_graph(graph, "graph")
    tflite = write_tflite(graph)
    expected = run_tflite_micro(tflite, inputs)
    assert len(np.unique(expected)) > 1
    np.testing.assert_array_equal(run_graph(graph, inputs), expected)
    assert write_tflite(read_tflite(tflite, "graph")) == tflite


@pytest.mark.parametrize("name", YARDSTICK)
def test_a_yardstick_model_gives_the_interpreters_bytes(name):
    path = shared(f"yardstick/{name}.tflite")
    graph = load_tflite(path)
    inputs = hard_inputs(graph, 2)
    np.testing.assert_array_equal(run_graph(graph, inputs), run_tflite_micro(path.read_bytes(), inputs))
    assert_interpreter_agrees(graph, inputs)


@pytest.mark.parametrize("function", ["relu", "relu6", "leaky_relu", "elu", "logistic", "tanh", "quantize"])
def test_a_table_matches_the_interpreter_on_every_value(function):
    rng = np.random.default_rng(0)
    for _ in range(40):
        source = g.Tensor((1, 256), 10 ** rng.uniform(-2.5, -0.3), int(rng.integers(-100, 100)))
        free = source.scale * rng.uniform(0.3, 2), int(rng.integers(-128, 0))
        fixed = {
            "logistic": (1 / 256, -128),
            "tanh": (1 / 128, 0),
            "relu6": (source.scale, source.zero_point),
        }
        op = g.Lookup(name="f", inputs=(0,), output=1, function=function, alpha=0.2)
        tensors = source, g.Tensor((1, 256), *fixed.get(function, free))
        assert_interpreter_agrees(g.Graph(tensors, (op,), 0, 1), EVERY_VALUE)


@pytest.mark.parametrize("classes", [2, 5, 300])
@pytest.mark.parametrize("scale", [0.004, 0.07, 1.3])
def test_softmax_matches_the_interpreter(classes, scale):
    tensors = g.Tensor((1, 9, classes), scale, 11), g.Tensor((1, 9, classes), 1 / 256, -128)
    graph = g.Graph(tensors, (g.Softmax(name="softmax", inputs=(0,), output=1),), 0, 1)
    assert_interpreter_agrees(graph, hard_inputs(graph, 30))


@pytest.mark.parametrize("cell_power", [-15, -13, -12, -11, -9])
def test_an_lstm_matches_the_interpreter(cell_power):
    rng = np.random.default_rng(-cell_power)
    lstm = g.Lstm(
        name="lstm",
        inputs=(1,),
        output=2,
        input_weights=rng.integers(-127, 128, (4, 11, 3)).astype(np.int8),
        input_scales=rng.uniform(0.002, 0.02, 4).astype(np.float32),
        recurrent_weights=rng.integers(-127, 128, (4, 11, 11)).astype(np.int8),
        recurrent_scales=rng.uniform(0.002, 0.02, 4).astype(np.float32),
        bias=rng.integers(-3000, 3000, (4, 11)).astype(np.int32),
        cell_power=cell_power,
        cell_clip=7.5,
    )
    source = g.Tensor((1, 40, 3), 0.03, -9)
    ops = g.Reverse(name="reverse", inputs=(0,), output=1, axis=1), lstm
    graph = g.Graph((source, source, g.Tensor((1, 40, 11), 0.007, 5)), ops, 0, 2)
    assert_interpreter_agrees(graph, hard_inputs(graph, 60))


def test_a_dense_layer_matches_the_interpreter_at_its_rounding_edges():
    rng = np.random.default_rng(0)
    for scale in rng.uniform(1e-6, 2e-6, (10, 1)).astype(np.float32):
        edges = np.round((np.arange(-120, 120, 7) + 0.5) * 0.2 / (0.03 * scale))
        bias = (edges[:, None] + np.arange(-60, 60)).ravel().astype(np.int32)
        weights = np.zeros((len(bias), 4), np.int8)
        dense = g.Dense(name="dense", inputs=(0,), output=1, weights=weights, weight_scales=scale, bias=bias)
        graph = g.Graph((g.Tensor((1, 4), 0.03, 0), g.Tensor((1, len(bias)), 0.2, 0)), (dense,), 0, 1)
        assert_interpreter_agrees(graph, hard_inputs(graph, 0))


@pytest.mark.parametrize(("width", "bits"), [(3, 8), (40, 9), (40, 11), (700, 8), (4095, 14)])
def test_a_wide_softmax_matches_the_interpreter(width, bits):
    tensors = g.Tensor((1, 3, width), 0.02, 11), g.Tensor((1, 3, width), 2.0**-bits, -128)
    softmax = g.Softmax(name="softmax", inputs=(0,), output=1, beta=0.7, wide=True)
    graph = g.Graph(tensors, (softmax,), 0, 1)
    assert_interpreter_agrees(graph, hard_inputs(graph, 20))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(("width", "epsilon"), [(5, 1e-5), (40, 0.0), (40, 2.0), (65536, 1e-5)])
def test_a_norm_matches_the_interpreter_and_is_within_a_step_of_float(width, epsilon, centred):
    source, output = g.Tensor((1, 1, width), 0.05, -20), g.Tensor((1, 1, width), 0.03, 4)
    gain = fitted_gain(("rsqrt", ("add", ("x",), epsilon)), centred, source)
    norm = g.Norm(name="norm", inputs=(0,), output=1, centred=centred, gain=gain)
    graph = g.Graph((source, output), (norm,), 0, 1)
    inputs = hard_inputs(graph, 3)
    inputs[2] >>= 3  # a quiet row
    assert_interpreter_agrees(graph, inputs)
    reals = (inputs[2:, 0, 0] + 20.0) * source.scale
    reals -= reals.mean(axis=1, keepdims=True) * centred
    wanted = reals / np.sqrt((reals**2).mean(axis=1, keepdims=True) + epsilon) / output.scale + 4
    assert np.abs(run_graph(graph, inputs[2:]) - wanted.clip(-128, 127)).max() < 1


def test_a_product_of_two_tensors_matches_the_interpreter_at_its_rounding_edges():
    """Its sums take every value in a range, so a multiplier that is rounded otherwise would show."""
    rng, depth = np.random.default_rng(0), 600
    rows = np.c_[np.full((256, depth - 1), 127), np.arange(-128, 128)].astype(np.int8)
    columns = np.c_[rng.integers(40, 128, (400, depth - 1)), np.ones(400)].astype(np.int8)
    for first, second in rng.uniform(0.01, 0.02, (8, 2)):
        source, constant = g.Tensor((256, depth), first, 0), g.Tensor((400, depth), second, 0, columns)
        output = g.Tensor((256, 400), first * second * rng.uniform(3e4, 4e4), -128)
        product = g.MatMul(name="product", inputs=(0, 1), output=2)
        assert_interpreter_agrees(g.Graph((source, constant, output), (product,), 0, 2), rows[None])
