"""The edges of the kernels' fast paths, and what the compiler writes and refuses."""

import re
from dataclasses import replace

import numpy as np
import pytest
from interpreter import hard_inputs
from networks import STRICT, assert_exact, windowed_case, with_truth, write_program
from random_graphs import Builder, random_case

from preictal.boards import load_board
from preictal.boards.toolchain import toolchain
from preictal.compiler.codegen.network import compile_network
from preictal.core.errors import InputError
from preictal.core.tflite.writer import write_tflite


def uniform_dense(positions, depth, even_rows, odd_rows):
    """Scaled so that one count of a sum shows in the output where the input is all -128 or all 127."""
    builder = Builder((1, positions, depth))
    graph = builder.graph(builder.dense(0, 6, flatten=False, activation="none"))
    source, output = graph.tensors
    weights = np.tile(np.array([[even_rows], [odd_rows]], np.int8), (3, depth))
    extremes = np.array([-128, -128, 127, 127, 0, 0]) - source.zero_point
    op = replace(
        graph.ops[0],
        weights=weights,
        bias=(7 - extremes * weights.sum(axis=1)).astype(np.int32),
        weight_scales=np.full(6, 0.4 * output.scale / source.scale, np.float32),
    )
    return replace(graph, ops=(op,))


def one_layer(shape, layer):
    builder = Builder(shape)
    return builder.graph(layer(builder))


def test_the_largest_sums_are_exact_on_both_sides_of_each_limit(tmp_path):
    graphs = {
        f"dense {arguments}": uniform_dense(*arguments)
        for positions in (1, 40)
        for depth, *weights in [
            (516, -128, -127),
            (517, 127, -127),
            (517, -1, 127),
            (8, -1, -128),
            (2100, 127, 127),
        ]
        for arguments in [(positions, depth, *weights)]
    }
    products = {name for graph in graphs.values() for name in re.findall(r"\.product = (\w+)", c_of(graph))}
    assert products == {
        "pi_fused_lanes_signed_1",
        "pi_fused_signed_1",
        "pi_merged_one",
        "pi_merged_tile",
        "pi_product_one",
        "pi_product_tile",
    }
    for size in (1, 256), (1, 257), (16, 16), (17, 16), (3, 1500):
        graphs[f"average {size}"] = one_layer((1, *size, 5), lambda b, size=size: b.pool(0, "average", size))
        graphs[f"mean {size}"] = one_layer((1, *size, 5), lambda b: b.reduce(0, "mean", (1, 2)))
    graphs["wide"] = one_layer((1, 3, 3, 67), lambda b: b.conv(b.depthwise(0, 2, (2, 2)), 129, (1, 1)))
    graphs["equal scales"] = one_layer((1, 1, 99, 3), lambda b: b.add(0, b.reverse(0, 2)))
    graphs["all padding"] = one_layer(
        (1, 2, 2, 3), lambda b: b.conv(b.pad(0, [(0, 0), (7, 6), (5, 8), (0, 0)]), 4, (2, 2), dilation=(3, 3))
    )
    trials = [
        trial
        for label, graph in graphs.items()
        for trial in with_truth([windowed_case(graph, hard_inputs(graph, 1), label)], write_tflite(graph))
    ]
    assert_exact(trials, tmp_path)


def c_of(graph):
    return compile_network(graph).files["preictal_net.c"]


def test_the_c_is_clean_for_other_cores(tmp_path):
    graphs = [random_case(seed)[0] for seed in range(12)]
    cases = [windowed_case(graph, hard_inputs(graph, 0)) for graph in graphs]
    write_program(cases, tmp_path)
    (tmp_path / "all.c").write_text("".join(f'#include "{case.name}_net.c"\n' for case in cases))
    for core in ("cortex-m0", "cortex-m3", "cortex-m7", "cortex-m33"):
        toolchain(replace(load_board("qemu-m4"), core=core)).compile("all.c", f"{core}.o", STRICT, tmp_path)
        assert (tmp_path / f"{core}.o").stat().st_size


def test_names_in_the_model_do_not_reach_the_c():
    graph = one_layer((1, 1, 20, 3), lambda b: b.conv(0, 4, (1, 3)))
    renamed = replace(graph, ops=(replace(graph.ops[0], name='*/\n#include "@name@"'),))
    assert compile_network(renamed).files == compile_network(graph).files


def test_only_the_kernels_in_use_are_written():
    files = compile_network(one_layer((1, 30), lambda b: b.dense(0, 4))).files
    assert "pi_dense.h" in files
    assert not {"pi_conv.h", "pi_depthwise.h", "pi_lstm.h", "pi_softmax.h"} & set(files)


def test_a_dense_layer_needs_little_more_ram_than_its_input():
    assert compile_network(one_layer((1, 8000), lambda b: b.dense(0, 40))).ram_bytes < 8300


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"name": "a b"}, "not a C identifier"),
        ({"hop": 0}, "A hop of 0"),
        ({"hop": 1 << 40}, "is not possible"),
        ({"hop": 4, "time_axis": 4}, "time axis cannot be 4"),
    ],
)
def test_a_bad_option_is_refused(options, complaint):
    with pytest.raises(InputError, match=complaint):
        compile_network(one_layer((1, 1, 20, 3), lambda b: b.conv(0, 4, (1, 3))), **options)
