import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from commands import call
from devices import emulated, turn_over, with_weights
from faulty_line import port_to
from interpreter import hard_inputs
from pipelines import random_pipeline

from preictal.compiler.codegen.network import compile_network
from preictal.compiler.image import build_image
from preictal.core import CheckFailed, InputError
from preictal.core.errors import PreictalError
from preictal.core.graph.reference import run_graph
from preictal.core.run import Run
from preictal.firmware_host import profile
from preictal.firmware_host.link.device import Device

PIPELINE = random_pipeline()


@pytest.fixture
def model(tmp_path):
    path = tmp_path / "my modèl.tflite"
    path.write_bytes(PIPELINE.tflite)
    return path


@pytest.mark.parametrize("board", ["qemu-m4", "qemu-m33", "qemu-m55"])
def test_a_stack_of_inputs_gives_the_reference_s_outputs_and_layers_that_add_up(board, model, tmp_path):
    inputs = hard_inputs(PIPELINE.graph, 2)
    np.save(tmp_path / "x.npy", inputs[:, 0])
    files = "--inputs", tmp_path / "x.npy", "--outputs", tmp_path / "y.npy"
    result = json.loads(call("profile", model, "--board", emulated(board).name, *files, "--json")[0])
    assert np.array_equal(np.load(tmp_path / "y.npy"), run_graph(PIPELINE.graph, inputs))
    assert (result["decisions"], result["mismatches"]) == (4, 0)
    assert all(layer["instructions"] > 0 for layer in result["layers"])
    assert sum(layer["instructions"] for layer in result["layers"]) == pytest.approx(
        result["instructions"], rel=0.05
    )
    assert result["cycles"] is None
    if board == "qemu-m4":
        assert 1.3 < result["estimated_cycles"] / result["instructions"] < 2
        assert "wait states" in result["cycle_method"]
        by_layer = [layer["estimated_cycles"] for layer in result["layers"]]
        assert min(by_layer) > 0 and sum(by_layer) == pytest.approx(result["estimated_cycles"], rel=0.02)
    else:
        assert result["estimated_cycles"] is result["cycle_method"] is None
    assert result["ram_bytes"] == pytest.approx(compile_network(PIPELINE.graph).ram_bytes, abs=16)


@pytest.mark.parametrize(("features", "hop"), [("scale", 32), ("scale", 200), ("spectrogram", 1)])
def test_a_long_input_gives_a_decision_for_each_hop(features, hop, tmp_path):
    pipeline = random_pipeline(hop=48, features=features)
    (tmp_path / "m.tflite").write_bytes(pipeline.tflite)
    axis, shape = pipeline.front_end.time_axis, list(pipeline.front_end.input_shape)
    window = shape[axis]
    shape[axis] += 3 * hop + hop // 2
    signal = np.random.default_rng(0).integers(-128, 128, shape, np.int8)
    profile(
        tmp_path / "m.tflite", board="native", hop=hop, time_axis=axis, inputs=signal, outputs=tmp_path / "y"
    )
    windows = np.stack([signal.take(range(i * hop, i * hop + window), axis) for i in range(4)])
    assert np.array_equal(np.load(tmp_path / "y"), run_graph(pipeline.graph, windows))


def test_a_run_streams_at_its_own_hop_and_keeps_the_result(run, pipeline):
    assert "The network streams" in call("profile", run, "--board", emulated("qemu-m4").name)[0]
    kept = Run.open(run).results(pipeline.hash)["profile-qemu-m4"]
    one_window = hard_inputs(pipeline.graph, 1)[-1]
    assert profile(run, inputs=one_window).instructions > 1.3 * kept["instructions"]
    alone = profile(run, inputs=one_window, hop=kept["hop"])
    assert alone.decisions == 1 and alone.instructions == pytest.approx(kept["instructions"], rel=0.05)


def counting_cycles(monkeypatch, work):
    """A stand-in for hardware: the host's image on a port, which says that it counts cycles, and these many."""
    send, stages = Device.send, Device.stages

    def with_work(records):
        records = records.copy()
        records["work"] = work
        return records

    monkeypatch.setattr("preictal.firmware_host.endpoints.Device", lambda link: Device(link, "cycles"))
    monkeypatch.setattr(Device, "send", lambda *given: map(with_work, send(*given)))
    monkeypatch.setattr(Device, "stages", lambda self: with_work(stages(self)))


def network_elf(graph, folder):
    return build_image(compile_network(graph).files, "native", folder, application="network").elf


def test_a_board_on_a_port_gives_measured_cycles_and_fails_if_it_counts_none(model, tmp_path, monkeypatch):
    with port_to(network_elf(PIPELINE.graph, tmp_path)) as port:
        with monkeypatch.context() as patch:
            counting_cycles(patch, 7000)
            result = profile(model, board="native", port=port)
            shown = call("profile", model, "--board", "native", "--port", port)[0]
        counting_cycles(monkeypatch, 0)
        with pytest.raises(CheckFailed, match="counted none"):
            profile(model, board="native", port=port)
    assert (result.ran_on, result.cycles, result.layers[0].cycles) == (port, 7000, 7000)
    assert result.instructions is result.estimated_cycles is None
    assert "measured by the board" in shown and "estimate" not in shown


def test_a_run_s_whole_image_on_a_port_is_profiled_without_its_front_end(run, native_elf, model, monkeypatch):
    counting_cycles(monkeypatch, 100)
    with port_to(native_elf) as port:
        result = profile(run, board="native", port=port)
        with pytest.raises(InputError, match="takes raw samples"):
            profile(run, board="native", port=port, hop=1)
        with pytest.raises(CheckFailed, match="Add --flash"):
            profile(model, board="native", port=port)
    assert result.decisions > 1 and result.cycles == sum(layer.cycles for layer in result.layers)


def test_flash_writes_the_network_s_image_before_the_port_is_opened(model, monkeypatch):
    written = []
    writer = SimpleNamespace(find=lambda: {"probe": ""}, write=written.append)
    monkeypatch.setattr("preictal.firmware_host.profiling.writer_for", lambda board, elf: writer)
    monkeypatch.setattr("preictal.firmware_host.profiling.RESTART_S", 0)
    with pytest.raises(InputError, match="Pass --port too"):
        profile(model, board="nrf52840-dk", flash=True)
    assert not written
    with pytest.raises(PreictalError, match="no-such-port"):
        profile(model, board="nrf52840-dk", flash=True, port=str(model.parent / "no-such-port"))
    assert written == ["probe"]


def test_a_wrong_layer_is_named(model, monkeypatch):
    wrong = compile_network(with_weights(PIPELINE, 1, turn_over)[0].graph)
    wrong = replace(wrong, folded=PIPELINE.graph)  # as if only the C were wrong
    monkeypatch.setattr("preictal.firmware_host.profiling.compile_network", lambda *_, **__: wrong)
    with pytest.raises(CheckFailed, match=r"decision 0, .* layer 2, head"):
        profile(model, board="native")


@pytest.mark.parametrize(
    ("values", "hop", "message"),
    [
        (np.zeros((2, 1, 128, 3), np.float32), None, "must be int8"),
        (np.zeros((2, 1, 3, 128), np.int8), None, "no stack"),
        (np.zeros((0, 1, 128, 3), np.int8), None, "no stack"),
        (np.zeros((1, 1, 100, 3), np.int8), 32, "at least as long"),
        (np.zeros((1, 1, 1, 1, 300, 3), np.int8), 32, "must be like"),
        (np.array([{}], object), None, "not an array of numbers"),
    ],
)
def test_wrong_inputs_are_refused(values, hop, message, model, tmp_path):
    np.save(tmp_path / "x.npy", values)
    with pytest.raises(InputError, match=message):
        profile(model, board="native", inputs=tmp_path / "x.npy", hop=hop)


def test_outputs_replace_neither_the_model_nor_the_inputs(model, tmp_path):
    np.save(tmp_path / "x.npy", hard_inputs(PIPELINE.graph))
    for outputs, message in ((model, "left as it is"), (tmp_path / "x.npy", "replace the inputs")):
        with pytest.raises(InputError, match=message):
            profile(model, board="native", inputs=tmp_path / "x.npy", outputs=outputs)
