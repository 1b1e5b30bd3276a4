"""The TFLite Micro export: its arena on each core, the shapes that it avoids, and its self-test."""

import re
import subprocess

import needs
import numpy as np
import pytest
from interpreter import hard_inputs, run_tflite_micro
from pipelines import random_pipeline
from random_graphs import Builder

from preictal.boards import load_board
from preictal.core.graph import operators as g
from preictal.core.graph.check import check_graph
from preictal.core.graph.reference import run_graph
from preictal.core.tflite.writer import write_tflite
from preictal.export.cmsis_nn import without_faulty_shapes
from preictal.export.interpreter_arena import size_arena
from preictal.export.tflite_micro import known_answers, self_test_noise, tflite_micro_files


def long_filter(taps):
    b = Builder((1, 1, 512, 16))
    return b.graph(b.depthwise(0, 1, (1, taps)))


@pytest.mark.parametrize("taps", [16, 64])
def test_a_long_depthwise_filter_gets_the_scratch_of_each_core_and_little_more(taps):
    graph = long_filter(taps)
    arena = size_arena(graph, write_tflite(graph))
    for kernels, scratch in ("helium", 4 * 124 * taps), ("dsp", 2 * 16 * taps), ("reference", 0):
        assert 0 <= arena.by_kernels[kernels] - arena.needed_bytes - scratch <= 512
    assert arena.bytes == arena.by_kernels["helium"]


@pytest.mark.parametrize("measured", [True, False])
def test_the_real_interpreter_runs_in_the_stated_arena(measured, monkeypatch):
    runtime = pytest.importorskip("tflite_micro.python.tflite_micro.runtime")
    if not measured:
        monkeypatch.setattr("preictal.export.interpreter_arena.find_spec", lambda name: None)
    b = Builder((1, 40, 6))
    graph = b.graph(b.dense(b.table(b.reduce(b.lstm(0, 12), "mean", (1,))), 2))
    arena = size_arena(graph, write_tflite(graph))
    assert arena.measured == measured
    runtime.Interpreter.from_bytes(write_tflite(graph), arena_size=arena.by_kernels["reference"]).invoke()


def test_the_header_has_each_core_s_size_and_a_board_is_told_its_own():
    pipeline = random_pipeline()
    files, arena = tflite_micro_files(pipeline, "p", load_board("qemu-m4"))
    sizes = re.findall(r"#define P_ARENA_BYTES (\d+)", files["p_net.h"])
    assert sizes == [str(arena.by_kernels[kernels]) for kernels in ("helium", "dsp", "reference")]
    assert arena.bytes == arena.by_kernels["dsp"]


@pytest.mark.parametrize(
    ("channels", "size", "stride", "padding", "added"),
    [
        (4, 7, 2, "valid", g.Slice),
        (8, 8, 4, "same", g.Pad),
        (4, 7, 2, "same", g.Pad),
        (4, 2, 4, "same", g.Slice),
        (4, 8, 2, "valid", None),
        (4, 7, 1, "same", None),
        (3, 7, 2, "same", None),
    ],
)
def test_a_strided_1xn_convolution_gets_windows_that_fit_exactly(channels, size, stride, padding, added):
    b = Builder((1, 1, 64, channels))
    graph = b.graph(b.conv(0, 5, (1, size), (1, stride), padding=padding))
    safe, inputs = without_faulty_shapes(graph), hard_inputs(graph)
    check_graph(safe, "the export")
    assert [type(op) for op in safe.ops] == [added, g.Conv][added is None :]
    if added:
        width, count = (safe.tensors[op.output].shape[2] for op in safe.ops)
        assert (count - 1) * stride + size == width
    assert np.array_equal(run_tflite_micro(write_tflite(safe), inputs), run_graph(graph, inputs))


def test_no_transposition_keeps_five_axes():
    b = Builder((1, 2, 3, 4, 5))
    graph = b.graph(b.transpose(0, (0, 3, 1, 4, 2)))
    safe, inputs = without_faulty_shapes(graph), hard_inputs(graph)
    check_graph(safe, "the export")
    assert [len(op.order) for op in safe.ops if isinstance(op, g.Transpose)] == [4]
    assert np.array_equal(run_tflite_micro(write_tflite(safe), inputs), run_graph(graph, inputs))


INTERPRETER = """
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
enum TfLiteStatus { kTfLiteOk, kTfLiteError };
namespace tflite {
inline const void* GetModel(const void* bytes) { return bytes; }
template <int count> struct MicroMutableOpResolver {
  void AddConv2D() {}
  void AddAveragePool2D() {}
  void AddFullyConnected() {}
};
// It shows each input on standard output, and takes its statuses and outputs from standard input.
struct MicroInterpreter {
  int8_t in[128 * 3], out[2];
  struct { struct { int8_t* int8; } data; } tensors[2] = {{{in}}, {{out}}};
  template <class Resolver> MicroInterpreter(const void*, Resolver&, uint8_t*, size_t) {}
  auto input(int) { return tensors; }
  auto output(int) { return tensors + 1; }
  TfLiteStatus AllocateTensors() { return getchar() ? kTfLiteError : kTfLiteOk; }
  TfLiteStatus Invoke() {
    fwrite(in, 1, sizeof in, stdout);
    return fread(out, 1, sizeof out, stdin) == sizeof out ? kTfLiteOk : kTfLiteError;
  }
};
}
"""
MAIN = """
#include "p_model.cc"
#include "p_net.cc"
int main() { p_net_reset(); return 2 * p_net_status() + p_net_ok(); }
"""


def test_the_self_test_passes_only_an_interpreter_that_gives_the_reference_s_answers(tmp_path):
    pipeline = random_pipeline()
    headers = tmp_path / "tensorflow/lite/micro"
    headers.mkdir(parents=True)
    (headers / "micro_interpreter.h").write_text(INTERPRETER)
    (headers / "micro_mutable_op_resolver.h").touch()
    for name, text in (tflite_micro_files(pipeline, "p")[0] | {"main.cc": MAIN}).items():
        if isinstance(text, str):
            (tmp_path / name).write_text(text)
    flags = ["-std=c++17", "-Wall", "-Wextra", "-Werror", "-I."]
    subprocess.run([needs.program("c++"), *flags, "main.cc", "-o", "main"], cwd=tmp_path, check=True)

    def start(script):
        done = subprocess.run(tmp_path / "main", input=script, capture_output=True)
        return divmod(done.returncode, 2), done.stdout

    shifts, answers = known_answers(pipeline.graph)
    (status, ok), shown = start(b"\0" + answers.tobytes())
    windows = np.frombuffer(shown, np.int8).reshape(-1, *pipeline.front_end.input_shape)
    assert (status, ok) == (0, 1)
    assert np.array_equal(run_graph(pipeline.graph, windows), answers)
    assert np.array_equal(windows[0].ravel(), self_test_noise(windows[0].size, shifts[0]))

    off_by_one = answers.copy()
    off_by_one[-1, -1] ^= 1
    assert start(b"\1")[0] == (2, 0)
    assert start(b"\0")[0] == (3, 0)
    assert start(b"\0" + off_by_one.tobytes())[0] == (4, 0)
