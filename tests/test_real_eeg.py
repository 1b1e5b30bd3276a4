"""The four main commands on real recordings."""

import json

import needs
import numpy as np
from commands import call
from interpreter import hard_inputs, run_tflite_micro

from preictal.core.graph.reference import run_graph
from preictal.core.run import Run
from preictal.eeg.dataset.stored import open_part
from preictal.export.onnx_files import lsb_difference


def chain(data, run, *options):
    needs.program("qemu-system-arm")
    commands = (
        ["train", data, "--task", "detect", "--out", run, *options],
        ["compress", run, "--board", "qemu-m4"],
        ["export", run, "--target", "cortex-m", "--board", "qemu-m4"],
        ["validate", run, "--board", "qemu-m4"],
    )
    return [json.loads(call(*command, "--json")[0]) for command in commands]


def test_bonn_reaches_the_emulated_m4_with_its_accuracy(tmp_path, all_windows):
    trained, compressed, _, checked = chain(needs.shared("data/bonn"), tmp_path / "run", "--epochs", 6)
    assert trained["test"]["auc"] >= 0.99 and not trained["test"]["leaky"]
    assert trained["test"]["events"] is None
    assert abs(compressed["int8"]["auc"] - compressed["float"]["auc"]) <= 0.005
    assert checked["decisions"] >= 1000 and checked["mismatches"] == 0
    assert checked["scores"]["accuracy"] == compressed["int8"]["accuracy"]

    pipeline, folder = Run.open(tmp_path / "run").pipeline(), tmp_path / "run/export/qemu-m4"
    windows = pipeline.front_end.features.apply(open_part(tmp_path / "run", "test").filtered(slice(None)))
    assert lsb_difference(pipeline, (folder / "onnx/model-int8.onnx").read_bytes(), windows) <= 2
    inputs = np.concatenate([windows, hard_inputs(pipeline.graph, 50)[:, 0]])
    theirs = run_tflite_micro((folder / "tflite-micro/model.tflite").read_bytes(), inputs)
    np.testing.assert_array_equal(theirs, run_graph(pipeline.graph, inputs))


def test_clips_with_a_repeated_channel_reach_it_too(tmp_path):
    _, compressed, _, checked = chain(needs.shared("data/chbmit-clips"), tmp_path / "run", "--epochs", 3)
    assert len(compressed["channels"]) == len(set(compressed["channels"])) >= 18
    assert checked["decisions"] > 0 and checked["mismatches"] == 0
