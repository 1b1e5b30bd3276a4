"""The TFLite Micro export: the `.tflite`, its C array, a resolver, an arena, and the front end and alarm."""

import math
from dataclasses import replace

import numpy as np

from ..boards import Board
from ..compiler.library import wrapper_sources
from ..compiler.rendering import render
from ..core.arrays import Int8
from ..core.graph import operators as g
from ..core.graph.reference import run_graph
from ..core.pipeline import Pipeline
from ..core.tflite.writer import builtin_names, write_tflite
from .cmake import TEMPLATES, cmake_lists
from .cmsis_nn import Kernels, without_faulty_shapes
from .interpreter_arena import Arena, size_arena

SELF_TEST_WINDOWS = 3
NOISE_FACTOR = 1664525
"""The multiplier of a well-known linear congruential generator. The device makes its noise, and so stores none."""
NOISE_SHIFTS = 6
"""The noise is tried at this many strengths, each half of the one before."""


def tflite_micro_files(
    pipeline: Pipeline, name: str, board: Board | None = None
) -> tuple[dict[str, str | bytes], Arena]:
    """The files suit every core. The arena's `bytes` are for the board's core, or without a board for any."""
    front = pipeline.front_end
    graph = without_faulty_shapes(pipeline.graph)
    tflite = write_tflite(graph)
    arena = size_arena(graph, tflite)
    rows = front.input_shape[front.time_axis]
    shifts, answers = known_answers(pipeline.graph)
    values = {
        "pipeline": pipeline,
        "front": front,
        "tflite": memoryview(tflite),
        "operators": sorted(map(_resolver_name, builtin_names(graph))),
        "rows": rows,
        "row_bytes": math.prod(front.input_shape) // rows,
        "arena": arena,
        "noise_factor": NOISE_FACTOR,
        "shifts": shifts,
        "answers": answers,
    }
    files = wrapper_sources(pipeline, name, tflite_micro=True)
    for part in ("net.h", "net.cc", "model.cc"):
        files[f"{name}_{part}"] = render(f"tflm_{part}", name, TEMPLATES, **values)
    if board and not board.native:
        kernels: Kernels = "helium" if board.core == "cortex-m55" else "dsp"
        arena = replace(arena, bytes=arena.by_kernels[kernels])
    files["CMakeLists.txt"] = cmake_lists(name, files, tflite_micro=True)
    return {**files, "model.tflite": tflite}, arena


def _resolver_name(builtin: str) -> str:
    """As it follows "Add" in the name of the resolver's method: CONV_2D becomes Conv2D."""
    return builtin.title().replace("_", "").replace("Lstm", "LSTM").replace("Matmul", "MatMul")


def known_answers(graph: g.Graph) -> tuple[list[int], Int8]:
    """The self-test's windows of noise, by how far each is shifted right, and the outputs that they must give.

    An output at the end of its range would hide a fault, so these are the loudest windows with the fewest such.
    """
    shape = graph.tensors[graph.input].shape
    noises = [self_test_noise(math.prod(shape), shift) for shift in range(NOISE_SHIFTS)]
    windows = np.reshape(noises, (NOISE_SHIFTS, *shape))
    outputs = run_graph(graph, windows).reshape(len(windows), -1)
    saturated = np.isin(outputs, (-128, 127)).sum(axis=1)
    shifts = np.argsort(saturated, kind="stable")[:SELF_TEST_WINDOWS]
    return shifts.tolist(), outputs[shifts]


def self_test_noise(count: int, shift: int) -> Int8:
    """As `SelfTest` in the glue makes it."""
    seed = np.uint32(2 * shift + 1)
    states = seed * np.cumprod(np.full(count, NOISE_FACTOR, np.uint32), dtype=np.uint32)
    top_bytes = (states >> 24).astype(np.int8)
    noise: Int8 = top_bytes >> shift
    return noise
