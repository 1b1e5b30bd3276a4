import re

import flatbuffers
import needs
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from interpreter import hard_inputs, run_tflite_micro
from keras_models import MODELS, convert
from pipelines import random_pipeline
from random_graphs import Builder

from preictal.core import InputError
from preictal.core.graph.reference import run_graph
from preictal.core.tflite.reader import MAX_BYTES, load_tflite, read_tflite
from preictal.core.tflite.writer import write_tflite

pytestmark = pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")


@pytest.fixture(scope="module")
def tensorflow():
    needs.module("tensorflow")


@pytest.mark.parametrize(("name", "batch_size"), [(name, None if name == "conv1d" else 1) for name in MODELS])
def test_a_model_from_the_stock_converter_gives_the_interpreters_bytes(tensorflow, name, batch_size):
    tflite = convert(*MODELS[name], batch_size)
    graph = read_tflite(tflite, name)
    inputs = hard_inputs(graph, 20)
    np.testing.assert_array_equal(run_graph(graph, inputs), run_tflite_micro(tflite, inputs))


@pytest.mark.parametrize("name", ["dilated1d", "branches2d"])
def test_a_dilation_through_the_batch_becomes_a_dilated_convolution(tensorflow, name):
    """TFLite Micro does not resize such a file's batch and so misreads it; LiteRT is the witness here."""
    from ai_edge_litert.interpreter import Interpreter, OpResolverType

    tflite = convert(*MODELS[name])
    graph = read_tflite(tflite, name)
    assert any(max(getattr(op, "dilation", [1])) > 1 for op in graph.ops)
    inputs = hard_inputs(graph)
    ours = run_graph(graph, inputs)
    np.testing.assert_array_equal(ours, run_tflite_micro(write_tflite(graph), inputs))
    litert = Interpreter(model_content=tflite, experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    litert.allocate_tensors()
    for one, row in zip(inputs, ours, strict=True):
        litert.set_tensor(litert.get_input_details()[0]["index"], one)
        litert.invoke()
        theirs = litert.get_tensor(litert.get_output_details()[0]["index"])
        assert np.abs(theirs.astype(int) - row).max() <= 1  # LiteRT's last, dense layer rounds once


@pytest.mark.parametrize("quantize", ["none", "hybrid"])
def test_a_float_or_hybrid_model_is_refused_with_the_remedy(tensorflow, quantize):
    tflite = convert((64,), lambda layers, x: layers.Dense(32)(x), quantize=quantize)
    with pytest.raises(InputError, match=r"FULLY_CONNECTED.*float32.*TFLITE_BUILTINS_INT8"):
        read_tflite(tflite, "model")


def test_a_refusal_names_every_obstacle_and_nothing_that_only_follows_from_one(tensorflow):
    def build(k, x):
        x = k.Conv2D(4, 1, groups=2)(k.UpSampling2D(interpolation="bilinear")(k.Conv2DTranspose(4, 3)(x)))
        return k.Dense(2)(k.ELU()(x))

    with pytest.raises(InputError) as refusal:
        read_tflite(convert((6, 6, 2), build, 1), "model")
    _, unknown, grouped = str(refusal.value).splitlines()
    assert re.search(r"TRANSPOSE_CONV\), .*RESIZE_BILINEAR\): it is not supported", unknown)
    assert "(CONV_2D): grouped convolutions" in grouped


def test_a_damaged_file_is_refused_or_still_runs():
    good = random_pipeline().tflite
    rng = np.random.default_rng(0)
    refused = 0
    for trial in range(600):
        bad = np.frombuffer(good, np.uint8).copy()
        bad[rng.integers(len(bad), size=2)] = rng.integers(256, size=2)
        try:
            graph = read_tflite(bad[: trial if trial % 5 == 0 else None].tobytes(), "model")
        except InputError:
            refused += 1
        else:
            run_graph(graph, hard_inputs(graph, 0))
    assert 200 < refused < 600


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.tflite").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        load_tflite(tmp_path / "huge.tflite")


def test_a_class_token_is_taken_from_a_model_of_any_batch_size(tensorflow):
    """TFLite Micro has no TILE, so the witness is the same model with a batch of one."""
    graph, fixed = (read_tflite(convert(*MODELS["transformer"], size), "model") for size in (None, 1))
    inputs = hard_inputs(graph, 20)[2:] >> 1
    ours, wanted = (run_graph(each, inputs).astype(int) for each in (graph, fixed))
    assert np.abs(ours - wanted).mean() < wanted.std(axis=0).mean() / 4


def test_the_parts_of_a_norm_are_not_taken_for_one_if_any_differs():
    builder = Builder((1, 4, 9))
    model = schema.ModelT.InitFromPackedBuf(write_tflite(builder.graph(builder.norm(0))))
    product = next(each for each in model.subgraphs[0].operators if len(set(each.inputs)) < len(each.inputs))
    product.builtinOptions.adjX = True
    packer = flatbuffers.Builder()
    packer.Finish(model.Pack(packer), b"TFL3")
    with pytest.raises(InputError, match="int16"):
        read_tflite(bytes(packer.Output()), "model")
