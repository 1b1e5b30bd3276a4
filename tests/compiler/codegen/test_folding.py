"""Networks with masked filters: the same bytes as the interpreter gives, from fewer channels."""

from dataclasses import replace

import needs
import numpy as np
import pytest
from interpreter import hard_inputs, run_tflite_micro
from networks import assert_exact, streamed_case, windowed_case, with_truth
from random_graphs import Builder, random_case

from preictal.compiler.codegen.carriers import on_fewest_channels
from preictal.compiler.codegen.folding import fold
from preictal.compiler.codegen.network import compile_network
from preictal.core.graph import operators as g
from preictal.core.graph.check import check_graph
from preictal.core.graph.reference import run_graph
from preictal.core.tflite.reader import load_tflite
from preictal.core.tflite.writer import write_tflite

SHAPE, WIDE, LIVE = (1, 7, 20, 3), 24, 8
WITH_CARRIERS = 16
"""A few constant channels stay, to carry the effect of all of them at the edges."""
AROUND = [(0, 0), (1, 1), (1, 1), (0, 0)]


def masked(b, x, *, biased=True, size=(1, 1)):
    """A convolution in which only every third filter has weights."""
    output = b.conv(x, WIDE, size, activation="none")
    op, live = b.ops[-1], np.arange(WIDE) % 3 == 1
    b.ops[-1] = replace(op, weights=op.weights * live[:, None, None, None], bias=op.bias * (live | biased))
    return output


def unread(b, x):
    """A padded convolution that reads only every third channel."""
    output = b.conv(x, 5, (3, 3), padding="same")
    b.ops[-1] = replace(b.ops[-1], weights=b.ops[-1].weights * (np.arange(WIDE) % 3 == 1))
    return output


def residual(b):
    x = masked(b, 0)
    return b.conv(b.add(x, masked(b, x)), 5, (1, 2))


# Each body, and the most channels that its first layer may be left with.
BODIES = {
    "unpadded": (lambda b: b.conv(masked(b, 0), 5, (3, 3)), LIVE),
    "zero at a padded edge": (lambda b: b.conv(masked(b, 0, biased=False), 5, (3, 3), padding="same"), LIVE),
    "constant at a padded edge": (lambda b: b.conv(masked(b, 0), 5, (3, 3), padding="same"), WITH_CARRIERS),
    "constant before a pad": (lambda b: b.conv(b.pad(masked(b, 0), AROUND), 5, (3, 3)), WITH_CARRIERS),
    "through a depthwise layer": (lambda b: b.conv(b.depthwise(masked(b, 0), 1, (3, 3)), 5, (1, 1)), LIVE),
    "unread after a padded one": (
        lambda b: unread(b, b.depthwise(b.conv(0, WIDE, (1, 1)), 1, (3, 3), padding="same")),
        LIVE,
    ),
    "varying by place, and flattened": (
        lambda b: b.dense(
            b.reshape(b.depthwise(masked(b, 0), 1, (3, 3), padding="same"), (1, 140 * WIDE)), 3
        ),
        LIVE,
    ),
    "scaled, bent and pooled": (
        lambda b: b.dense(
            b.reduce(b.lookup(b.mul(masked(b, 0), b.constant((WIDE,))), "elu"), "mean", (1, 2)), 3
        ),
        LIVE,
    ),
    "residual": (residual, LIVE),
    "under a softmax": (lambda b: b.conv(b.softmax(masked(b, 0)), 5, (1, 1)), WIDE),
    "the output itself": (lambda b: masked(b, 0), WIDE),
}


def graph_of(name):
    b = Builder(SHAPE, seed=1)
    b.activated = lambda _=None: {"activation": "none", "zero_point": 7}
    return b.graph(BODIES[name][0](b))


@pytest.mark.parametrize("name", BODIES)
def test_known_channels_go_and_the_interpreter_gives_the_same_bytes(name):
    graph = graph_of(name)
    folded, inputs = fold(graph), hard_inputs(graph)
    truth = run_tflite_micro(write_tflite(graph), inputs)
    assert LIVE <= len(folded.ops[0].bias) <= BODIES[name][1] and len(np.unique(truth, axis=0)) > 1
    np.testing.assert_array_equal(run_tflite_micro(write_tflite(folded), inputs), truth)


@pytest.mark.parametrize(
    "levels", [[255, 254, 1, 90, -3, 77], [5] * 6, [6, 10, 15, 6, 10, 15], [-128, 127], [9]]
)
def test_fewer_channels_carry_the_same_sums_in_int8(levels):
    weights = np.random.default_rng(0).integers(-40, 40, (50, len(levels)))
    moved = on_fewest_channels(weights, np.array(levels))
    np.testing.assert_array_equal(moved @ levels, weights @ levels)
    assert np.abs(moved).max() <= 127
    assert moved.any(axis=0).sum() <= 3 or levels[0] == 6  # no two of those are coprime


def test_they_are_exact_when_compiled_windowed_and_streamed(tmp_path):
    trials = []
    for name in BODIES:
        graph = graph_of(name)
        cases = [windowed_case(graph, hard_inputs(graph, 1), name), streamed_case(graph, 2, 4, name)]
        trials += with_truth(cases, write_tflite(graph))
    assert_exact(trials, tmp_path, [("m4", "zig", ["-O2"])])


def test_random_masks_on_random_graphs_change_no_output():
    narrowed = 0
    for seed in range(80):
        graph, rng, ops = random_case(seed)[0], np.random.default_rng(seed), []
        for op in graph.ops:
            if isinstance(op, g.Weighted):
                axis = rng.choice([0, -1])
                mask = rng.random(op.weights.shape[axis]) < 0.5
                weights = np.moveaxis(np.moveaxis(op.weights, axis, -1) * mask, -1, axis)
                op = replace(op, weights=weights, bias=op.bias * (rng.random(len(op.bias)) < 0.7))
            ops.append(op)
        graph = replace(graph, ops=tuple(ops))
        folded, inputs = fold(graph), hard_inputs(graph, 1, seed)
        check_graph(folded, f"seed {seed}")
        np.testing.assert_array_equal(run_graph(folded, inputs), run_graph(graph, inputs), f"seed {seed}")
        narrowed += folded is not graph
    assert narrowed > 8


def test_a_model_that_was_pruned_by_masks_sheds_most_of_its_weights():
    graph = load_tflite(needs.shared("yardstick") / "more" / "vww_96_int8.tflite")
    weights = sum(op.weights.size for op in graph.ops if isinstance(op, g.Weighted))
    assert compile_network(graph).constant_bytes("dsp") < weights / 3
