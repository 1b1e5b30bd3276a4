"""The kernels that only one fast path has, on the shapes that choose them, which random graphs seldom draw."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from interpreter import hard_inputs
from networks import SANITIZERS, assert_exact, streamed_case, windowed_case, with_truth
from random_graphs import Builder

from preictal.compiler.codegen.network import compile_network
from preictal.core.tflite.writer import write_tflite

# The input's shape, the layer, and the function that it must run on.
LAYERS = {
    "long filter": ((1, 1, 300, 5), lambda b: b.depthwise(0, 1, (1, 64)), "pi_convolve_line"),
    "filter in parts": (
        (1, 1, 400, 3),
        lambda b: b.depthwise(0, 2, (1, 131), padding="same"),
        "pi_convolve_line",
    ),
    "one input channel": (
        (1, 3, 333, 1),
        lambda b: b.conv(0, 5, (1, 30), padding="same"),
        "pi_convolve_line",
    ),
    "tall 3x3": ((1, 25, 5, 6), lambda b: b.depthwise(0, 2, (3, 3), padding="same"), "pi_convolve_lines"),
    "large 3x3": ((1, 30, 150, 2), lambda b: b.depthwise(0, 2, (3, 3), padding="same"), "pi_convolve_lines"),
    "sliding down": ((1, 25, 5, 6), lambda b: b.depthwise(0, 1, (3, 3), padding="same"), "pi_sliding"),
    "sliding unpadded": ((1, 7, 62, 3), lambda b: b.depthwise(0, 1, (3, 3)), "pi_sliding"),
    "sliding by twos": (
        (1, 9, 13, 5),
        lambda b: b.depthwise(0, 1, (3, 3), (2, 2), padding="same"),
        "pi_sliding",
    ),
    "sliding to one edge": (
        (1, 10, 12, 17),
        lambda b: b.depthwise(0, 1, (3, 3), (3, 2), padding="same"),
        "pi_sliding",
    ),
    "sliding over two": (
        (1, 2, 2, 9),
        lambda b: b.depthwise(0, 1, (3, 3), (1, 2), padding="same"),
        "pi_sliding",
    ),
    "lanes": (
        (1, 6, 7, 41),
        lambda b: b.depthwise(0, 1, (4, 3), (1, 2), (2, 1), "same"),
        "pi_depthwise_lanes",
    ),
    "upright lanes": (
        (1, 1, 40, 16),
        lambda b: b.depthwise(0, 1, (1, 5), dilation=(1, 3), padding="same"),
        "pi_depthwise_lanes",
    ),
    "lanes in the padding": (
        (1, 3, 4, 24),
        lambda b: b.depthwise(b.pad(0, [(0, 0), (3, 2), (2, 3), (0, 0)]), 1, (2, 2)),
        "pi_depthwise_lanes",
    ),
    "nine groups": ((1, 1, 30, 18), lambda b: b.conv(0, 5, (1, 8)), "pi_fused_lanes"),
    "pooled lanes": (
        (1, 1, 35, 40),
        lambda b: b.pool(b.conv(0, 6, (1, 5)), "max", (1, 2)),
        "pi_fused_lanes",
    ),
    "lone position": ((1, 5, 5, 7), lambda b: b.conv(0, 9, (1, 1)), "pi_fused"),
    "5x5": ((1, 21, 40, 3), lambda b: b.depthwise(0, 3, (5, 5), padding="same"), "pi_convolve_lines"),
    "10x4, dilated": (
        (1, 41, 23, 2),
        lambda b: b.depthwise(0, 1, (10, 4), dilation=(2, 1), padding="same"),
        "pi_planar",
    ),
    "taps in place": ((1, 6, 50, 8), lambda b: b.depthwise(0, 2, (6, 1)), "pi_depthwise"),
    "padded runs": ((1, 9, 7, 8), lambda b: b.conv(0, 7, (3, 3), padding="same"), "pi_ready_runs"),
    "strided, dilated runs": (
        (1, 13, 14, 4),
        lambda b: b.pool(b.conv(0, 3, (2, 3), (2, 1), (1, 2), "same"), "max", (2, 2)),
        "pi_ready_runs",
    ),
    "wide last tile": ((1, 1, 13, 3), lambda b: b.conv(0, 141, (1, 3)), "pi_fused"),
    "eight rows": ((1, 1, 9, 30), lambda b: b.dense(0, 45), "pi_merged_eight"),
    "gates by eight": ((1, 12, 21), lambda b: b.lstm(0, 19), "pi_merged_eight"),
}


@cache
def graph_of(name, seed=0, extreme=False):
    shape, layer, _ = LAYERS[name]
    b = Builder(shape, seed, extreme)
    # These kernels clamp only to int8, as a converter's layers do: rectified for an even seed.
    b.activated = lambda _: {"activation": "none", "zero_point": b.zero_point() if seed % 2 else -128}
    return b.graph(layer(b))


def functions(graph):
    steps = compile_network(graph).plan.steps[1:]
    return set().union(*(step.on(path).functions for step in steps for path in ("dsp", "helium")))


def with_all_weights(graph, value):
    (op,) = graph.ops
    return replace(graph, ops=(replace(op, weights=np.full_like(op.weights, value), bias=0 * op.bias),))


@pytest.mark.parametrize("name", LAYERS)
def test_each_shape_chooses_its_kernel(name):
    assert all(LAYERS[name][2] in functions(graph_of(name, seed)) for seed in range(2))


def test_the_planar_kernel_is_left_where_a_field_could_overflow():
    graph = graph_of("long filter")
    assert "pi_planar" in functions(with_all_weights(graph, -127))
    assert "pi_planar" not in functions(with_all_weights(graph, -128))


@pytest.mark.parametrize("compiler", ["zig", "gcc"])
def test_they_are_exact_windowed_and_streamed(compiler, tmp_path):
    extreme, trials = compiler == "gcc", []
    graphs = [(name, graph_of(name, seed, extreme)) for name in LAYERS for seed in range(2)]
    long_filter = graph_of("long filter")
    quiet = replace(long_filter.ops[0], weight_scales=long_filter.ops[0].weight_scales / 30)
    graphs += [
        (f"all {n}", with_all_weights(replace(long_filter, ops=(quiet,)), n)) for n in (-128, -127, 127)
    ]
    for name, graph in graphs:
        cases = [windowed_case(graph, hard_inputs(graph, 1), name)]
        if name in ("long filter", "taps in place", "sliding unpadded"):
            cases.append(streamed_case(graph, 2, 37, name))
        trials += with_truth(cases, write_tflite(graph))
    assert_exact(trials, tmp_path, [(core, compiler, ["-O2"]) for core in ("m4", "m55")])


def test_a_window_slides_through_turns_of_any_length(tmp_path):
    trials = []
    for seed, height in enumerate((41, 42, 43, 64)):
        b = Builder((1, height, 4, 2), seed)
        b.activated = lambda _, b=b: {"activation": "none", "zero_point": b.pick(-128, 5)}
        wide = b.depthwise(b.conv(0, 24, (1, 1)), 1, (3, 3), padding="same")
        graph = b.graph(b.conv(wide, 2, (1, 1)))
        plan = compile_network(graph).plan
        assert plan.steps[2].dsp.fields["along_rows"] and plan.slots[2].batch < height
        trials += with_truth([windowed_case(graph, hard_inputs(graph, 1))], write_tflite(graph))
    assert_exact(trials, tmp_path, [("m4", "zig", ["-O2"])])


def test_packed_products_hold_the_most_extreme_factors(tmp_path):
    graph, trials = graph_of("nine groups"), []
    quiet = replace(graph.ops[0], weight_scales=graph.ops[0].weight_scales / 100)
    for weight in (-128, 127):
        extreme = with_all_weights(replace(graph, ops=(quiet,)), weight)
        trials += with_truth([windowed_case(extreme, hard_inputs(extreme, 1))], write_tflite(extreme))
    assert all(len(np.unique(truth)) > 2 for _, truth in trials)
    assert_exact(trials, tmp_path, [("native", "gcc", ["-O1", "-DPI_PLAIN_C", *SANITIZERS])])
