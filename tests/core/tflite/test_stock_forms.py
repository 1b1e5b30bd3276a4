"""What the stock converter makes by default: float and uint8 edges, float islands, and SUB."""

import re

import flatbuffers
import needs
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType
from interpreter import hard_inputs, run_tflite_micro
from keras_models import convert
from networks import assert_exact, streamed_case, windowed_case, with_truth
from random_graphs import Builder

from preictal.compiler.codegen.network import compile_network
from preictal.core.graph import operators as g
from preictal.core.graph.reference import run_graph
from preictal.core.tflite import pointwise
from preictal.core.tflite.reader import load_tflite, read_tflite
from preictal.core.tflite.writer import write_tflite

pytestmark = pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")
CASES = "float-edges", "uint8-edges", "keras-elu", "normalization-sub"


def as_given(values, scale, zero_point, dtype):
    """int8 values as a file with edges of this type takes or gives them."""
    if dtype == np.float32:
        return (scale * (values.astype(float) - zero_point)).astype(np.float32)
    return (values.astype(int) + 128 * (dtype == np.uint8)).astype(dtype)


def edge_type(tflite):
    subgraph = schema.ModelT.InitFromPackedBuf(tflite).subgraphs[0]
    types = schema.TensorType
    return {types.FLOAT32: np.float32, types.UINT8: np.uint8}.get(
        subgraph.tensors[subgraph.inputs[0]].type, np.int8
    )


@pytest.mark.parametrize("case", CASES)
def test_the_scales_in_the_header_turn_our_bytes_into_the_interpreters_answers(case):
    path = needs.shared(f"cases/models/tflite-{case}/model.tflite")
    graph, dtype = load_tflite(path), edge_type(path.read_bytes())
    header = compile_network(graph).files["preictal_net.h"]

    def given(values, end):
        scale = np.float32(re.search(rf"_{end}_SCALE (\S+)f\n", header)[1])
        return as_given(values, scale, int(re.search(rf"_{end}_ZERO_POINT \((\S+)\)", header)[1]), dtype)

    inputs = hard_inputs(graph, 20)
    theirs = run_tflite_micro(path.read_bytes(), given(inputs, "INPUT"))
    assert len(np.unique(theirs)) > 4
    np.testing.assert_array_equal(given(run_graph(graph, inputs), "OUTPUT"), theirs)


def normalized(k, x):
    x = k.Normalization(axis=1, mean=[1, -2, 0.3, 0], variance=[1, 2, 3, 4])(x)
    x = k.Conv2D(4, (4, 3), activation="elu")(k.Rescaling(0.5, 1)(x))
    x = k.Subtract()([k.Conv2D(4, 1, activation="hard_swish")(x), 1 - x])
    return k.Conv2D(3, 1)(k.ReLU(1.5)(k.PReLU("uniform", shared_axes=[1, 2])(abs(x) - 0.5)))


def test_normalization_rescaling_and_activations_give_the_interpreters_bytes():
    needs.module("tensorflow")
    tflite = convert((4, 24, 1), normalized, 1)
    graph = read_tflite(tflite, "model")
    assert {g.Sub, g.Table} <= set(map(type, graph.ops))
    inputs = hard_inputs(graph, 20)
    np.testing.assert_array_equal(run_graph(graph, inputs), run_tflite_micro(tflite, inputs))


def test_functions_that_tflite_micro_lacks_follow_litert_and_a_float_end_gets_a_scale():
    needs.module("tensorflow")

    def build(k, x):
        return k.ELU(0.5)(k.Activation("softplus")(k.Activation("gelu")(k.Activation("selu")(x))) - 1)

    tflite = convert((256,), build, 1, edges="float32")
    graph = read_tflite(tflite, "model")
    source, output = graph.tensors[graph.input], graph.tensors[graph.output]
    inputs = np.arange(-128, 128, dtype=np.int8)[None]
    litert = Interpreter(model_content=tflite, experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    litert.allocate_tensors()
    litert.set_tensor(
        litert.get_input_details()[0]["index"], as_given(inputs, source.scale, source.zero_point, np.float32)
    )
    litert.invoke()
    theirs = litert.get_tensor(litert.get_output_details()[0]["index"])
    ours = as_given(run_graph(graph, inputs), output.scale, output.zero_point, np.float32)
    assert np.ptp(theirs) > 200 * output.scale
    np.testing.assert_allclose(ours, theirs, atol=0.51 * output.scale)


@pytest.mark.parametrize("name", pointwise.FIXED_POINT)
def test_a_fixed_point_function_matches_the_interpreter_on_every_value(name):
    rng, inputs = np.random.default_rng(0), np.arange(-128, 128, dtype=np.int8)[None]
    for _ in range(60):
        source = g.Tensor((1, 256), 10 ** rng.uniform(-2.5, 0), int(rng.integers(-100, 100)))
        output = g.Tensor((1, 256), source.scale * rng.uniform(0.3, 2), int(rng.integers(-128, 0)))
        if name == "RSQRT":  # the interpreter stops at a negative input
            inputs = np.arange(-128, 128).clip(source.zero_point).astype(np.int8)[None]
            output = g.Tensor((1, 256), rng.uniform(0.001, 0.004) / source.scale**0.5, -128)
        relu = g.Lookup(name="f", inputs=(0,), output=1, function="relu")
        model = schema.ModelT.InitFromPackedBuf(write_tflite(g.Graph((source, output), (relu,), 0, 1)))
        code = model.operatorCodes[0]
        code.builtinCode = code.deprecatedBuiltinCode = getattr(schema.BuiltinOperator, name)
        builder = flatbuffers.Builder()
        builder.Finish(model.Pack(builder), b"TFL3")
        tflite = bytes(builder.Output())
        np.testing.assert_array_equal(
            run_graph(read_tflite(tflite, name), inputs), run_tflite_micro(tflite, inputs)
        )


def test_a_difference_matches_the_interpreter_on_every_pair_of_values():
    rng, values = np.random.default_rng(0), np.arange(-128, 128, dtype=np.int8)
    inputs = values.repeat(256).reshape(1, 256, 256)
    for first, second, output in rng.uniform((0.01, 0.01, 0.08), (0.1, 0.1, 0.15), (60, 3)):
        tensors = (
            g.Tensor(inputs.shape, first, 3),
            g.Tensor((256,), second, -7, values),
            g.Tensor(inputs.shape, output, 0),
        )
        graph = g.Graph(tensors, (g.Sub(name="difference", inputs=(0, 1), output=2),), 0, 2)
        np.testing.assert_array_equal(run_graph(graph, inputs), run_tflite_micro(write_tflite(graph), inputs))


def test_a_relu_on_a_tie_follows_the_interpreter_in_a_users_file_and_stays_as_it_was_in_a_run(tmp_path):
    tensors = g.Tensor((1, 256), 693 / 8192, -1), g.Tensor((1, 256), 348 / 8192, -128)
    tflite = write_tflite(
        g.Graph(tensors, (g.Lookup(name="f", inputs=(0,), output=1, function="relu"),), 0, 1)
    )
    (tmp_path / "model.tflite").write_bytes(tflite)
    inputs = np.arange(-128, 128, dtype=np.int8)[None]
    theirs = run_tflite_micro(tflite, inputs)
    np.testing.assert_array_equal(run_graph(load_tflite(tmp_path / "model.tflite"), inputs), theirs)
    assert np.flatnonzero(run_graph(read_tflite(tflite, "run"), inputs) != theirs).tolist() == [127 + 58]


def differences(seed):
    b = Builder((1, 2, 40, 7), seed, extreme=seed % 3 == 0)
    x = b.sub(b.table(0), 0)
    return b.graph(b.sub(x, b.constant((7,))))


def test_differences_and_tables_survive_a_file_and_match_the_interpreter():
    for seed in range(30):
        graph = differences(seed)
        tflite, inputs = write_tflite(graph), hard_inputs(graph, 20, seed)
        np.testing.assert_array_equal(run_graph(graph, inputs), run_tflite_micro(tflite, inputs))
        assert write_tflite(read_tflite(tflite, "graph")) == tflite


def test_differences_tables_and_the_stock_forms_are_exact_on_every_kernel_path(tmp_path):
    needs.module("tensorflow")
    tflite = convert((4, 24, 1), normalized, 1)
    stock = read_tflite(tflite, "model")
    trials = with_truth([windowed_case(stock, hard_inputs(stock, 2))], tflite)
    for graph in map(differences, range(6)):
        cases = [windowed_case(graph, hard_inputs(graph, 1)), streamed_case(graph, 2, 8)]
        trials += with_truth(cases, write_tflite(graph))
    assert_exact(trials, tmp_path)
