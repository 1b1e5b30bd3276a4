"""Compiled networks against the TFLite Micro interpreter, on every kernel path."""

from functools import cache

import needs
import numpy as np
import pytest
from interpreter import hard_inputs
from keras_models import MODELS, convert
from networks import EVERY_PATH, assert_exact, streamed_case, windowed_case, with_truth
from random_graphs import random_case

from preictal.core.tflite.reader import load_tflite, read_tflite
from preictal.core.tflite.writer import write_tflite

SEEDS_A_BATCH = 14
BATCHES = 6


@cache
def random_batch(batch):
    """Each graph once on whole windows, and once on rows as they arrive."""
    trials = []
    for seed in range(batch * SEEDS_A_BATCH, (batch + 1) * SEEDS_A_BATCH):
        graph, axis, hop = random_case(seed)
        cases = [
            windowed_case(graph, hard_inputs(graph, 1, seed), f"seed {seed}"),
            streamed_case(graph, axis, hop, f"seed {seed}", streaming=seed % 16 != 0),
        ]
        trials += with_truth(cases, write_tflite(graph))
    return trials


@pytest.mark.parametrize(("first", "macros"), [(0, []), (1, ["-DPI_PLAIN_C"])], ids=["vectors", "packed"])
def test_plain_c_is_exact_and_clean_under_the_sanitizers(first, macros, tmp_path):
    core, compiler, flags = EVERY_PATH[0]
    trials = [trial for batch in range(first, BATCHES, 2) for trial in random_batch(batch)]
    assert_exact(trials, tmp_path, [(core, compiler, flags + macros)])


@pytest.mark.parametrize("core", ["m4", "m55"])
@pytest.mark.parametrize(
    ("batch", "compiler", "level"),
    [
        (0, "zig", "-O2"),
        (1, "zig", "-Os"),
        (2, "zig", "-O0"),
        (3, "gcc", "-O2"),
        (4, "gcc", "-Os"),
        (5, "gcc", "-O0"),
    ],
)
def test_dsp_and_helium_are_exact_under_each_compiler(core, batch, compiler, level, tmp_path):
    assert_exact(random_batch(batch), tmp_path, [(core, compiler, [level])])


def test_plain_c_is_exact_on_a_32_bit_core(tmp_path):
    assert_exact(random_batch(0), tmp_path, [("m4", "gcc", ["-O2", "-DPI_PLAIN_C"])])


def test_the_random_graphs_reach_every_kernel_both_streamed_and_windowed():
    trials = [trial for batch in range(BATCHES) for trial in random_batch(batch)]
    layers = [layer for case, _ in trials for layer in case.network.layers]
    both = {"conv", "dense", "depthwise", "maximum", "average", "mean"}
    both |= {"add", "mul", "lookup", "sub", "softmax", "norm", "join", "gather"}
    assert {layer.kernel for layer in layers if layer.streamed} == both
    assert {layer.kernel for layer in layers if not layer.streamed} >= both | {
        "lstm",
        "batch_matmul",
        "attention",
    }
    assert np.mean([len(np.unique(truth, axis=0)) > 1 for _, truth in trials]) > 0.9


def test_the_yardstick_models_are_exact(tmp_path):
    trials = []
    for path in sorted(needs.shared("yardstick").rglob("*.tflite")):
        graph = load_tflite(path)
        cases = [windowed_case(graph, hard_inputs(graph, 1)[1:], path.stem)]
        if path.stem == "temporal_18ch":
            cases.append(streamed_case(graph, 2, 256, path.stem))
        trials += with_truth(cases, path.read_bytes())
    assert len(trials) == 9
    assert_exact(trials, tmp_path, EVERY_PATH[1:])


def test_keras_models_from_the_stock_converter_are_exact(tmp_path):
    needs.module("tensorflow")
    trials = []
    for name, (shape, build) in MODELS.items():
        tflite = convert(shape, build, batch_size=1)
        graph = read_tflite(tflite, name)
        cases = [windowed_case(graph, hard_inputs(graph), name), streamed_case(graph, 1, 8, name)]
        trials += with_truth(cases, tflite)
    assert_exact(trials, tmp_path)
