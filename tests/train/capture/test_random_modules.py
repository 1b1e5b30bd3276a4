"""Random modules, from torch through capture and int8 to C."""

from functools import cache

import numpy as np
import pytest
from networks import EVERY_PATH, assert_exact, streamed_case, with_truth
from random_modules import HOP, SHAPE, random_module
from user_models import random_features, torch_logits

from preictal.compiler.codegen.network import compile_network
from preictal.compress.float_network import run_float
from preictal.compress.quantization.equalization import equalized
from preictal.compress.quantization.quantizer import quantize
from preictal.compress.quantization.rescaling import rescaled
from preictal.core.graph.reference import run_graph
from preictal.core.tflite.writer import write_tflite
from preictal.train.capture.lowering import lower

SEEDS = range(6)


@cache
def graphs(seed):
    """The module, its float graph, and its int8 graph."""
    made, features = random_module(seed), random_features(SHAPE)
    graph = lower(made.module, SHAPE)
    return (
        made,
        graph,
        quantize(equalized(rescaled(graph, features), features), features, np.arange(64) % 2, 2),
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_module_keeps_its_log_odds_in_float_and_nearly_in_int8(seed):
    (made, graph, int8), features = graphs(seed), random_features(SHAPE, 32, seed=1)
    logits = torch_logits(made.body, features)
    wanted = logits if logits.shape[1] == 1 else np.diff(logits)
    np.testing.assert_allclose(np.diff(run_float(graph, features)), wanted, atol=2e-5)
    step = int8.tensors[int8.output].scale
    odds = np.diff(run_graph(int8, features).astype(float)) * step
    assert np.median(abs(odds - wanted)) < 0.1 * wanted.std() + step


def test_most_random_modules_stream_and_all_give_the_interpreters_bytes_in_c(tmp_path):
    int8 = [graphs(seed)[2] for seed in SEEDS]
    streaming = [compile_network(graph, "n", time_axis=2, hop=HOP).streams for graph in int8]
    assert 0.75 <= np.mean(streaming) < 1
    trials = []
    for seed, graph in zip(SEEDS, int8, strict=True):
        trials += with_truth([streamed_case(graph, 2, HOP, f"seed {seed}")], write_tflite(graph))
    assert_exact(trials, tmp_path, EVERY_PATH[:1])
