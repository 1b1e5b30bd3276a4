"""Running compiled networks on each kernel path, many to a program, without the boards' firmware."""

import subprocess
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from pathlib import Path

import needs
import numpy as np
from interpreter import run_tflite_micro
from numpy.lib.stride_tricks import sliding_window_view

from preictal.compiler.codegen.network import compile_network
from preictal.core.cc import run_compiler, zig
from preictal.core.graph.operators import Graph

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wshadow", "-Wundef", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
EVERY_PATH = [("native", "gcc", ["-O0", *SANITIZERS]), ("m4", "zig", ["-O2"]), ("m55", "zig", ["-O2"])]
# QEMU's machine, the addresses of code and of RAM, zig's name for the core, and gcc's flags.
CORES = {
    "m4": (
        "mps2-an386",
        0x100000,
        0x20000000,
        "cortex_m4+vfp4d16sp",
        ["-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16"],
    ),
    "m55": ("mps3-an547", 0x21200000, 0x21000000, "cortex_m55+mve_fp", ["-mcpu=cortex-m55"]),
}
LINKER_SCRIPT = """ENTRY(start)
SECTIONS {{
  . = 0; .vectors : {{ KEEP(*(.vectors)) }} .text : {{ *(.text*) }} /DISCARD/ : {{ *(.ARM.exidx*) }}
  . = {constants}; .rodata : {{ *(.rodata*) }}
  . = {ram}; .data : {{ *(.data*) }} .bss : {{ bss_start = .; *(.bss*) . = ALIGN(8); bss_end = .; }}
  stack_top = {ram} + 0x400000;
}}"""
_case_numbers = count()


@dataclass
class Case:
    """`rows` is what the device is fed, and `windows` the inputs of the decisions that must follow."""

    label: str
    graph: Graph
    options: dict
    rows: np.ndarray
    windows: np.ndarray
    name: str = field(default_factory=lambda: f"n{next(_case_numbers)}")

    @cached_property
    def network(self):
        """Compiled once, since several programs hold the same cases."""
        return compile_network(self.graph, self.name, **self.options)


def windowed_case(graph, inputs, label=""):
    return Case(label, graph, {}, inputs, inputs)


def streamed_case(graph, time_axis, hop, label="", decisions=4, **options):
    """Noise with a stretch at each end of the int8 range, and a few rows too many."""
    shape = list(graph.tensors[graph.input].shape)
    window = shape.pop(time_axis)
    length = window + (decisions - 1) * hop + hop // 2
    rows = np.random.default_rng(0).integers(-128, 128, (length, *shape)).astype(np.int8)
    rows[length // 3 :][: window // 5], rows[length // 2 :][: window // 5] = -128, 127
    windows = np.moveaxis(sliding_window_view(rows, window, axis=0)[::hop], -1, time_axis + 1)
    return Case(
        label, graph, {"time_axis": time_axis, "hop": hop, **options}, rows, np.ascontiguousarray(windows)
    )


def write_program(cases, folder):
    lines, entries = [], []
    for case in cases:
        for name, text in case.network.files.items():
            (folder / name).write_text(text)
        functions = ", ".join(f"{case.name}_net_{name}" for name in ("reset", "input", "commit", "output"))
        row_bytes = f"{case.name.upper()}_NET_ROW_BYTES"
        lines.append(f'#include "{case.name}_net.c"')
        entries.append(
            f"{{{functions}, {row_bytes}, {case.name.upper()}_NET_OUTPUTS, {case.rows.size} / {row_bytes}}},"
        )
    (folder / "cases.h").write_text(
        "\n".join([*lines, "static const network_case cases[] = {", *entries, "};\n"])
    )
    (folder / "inputs.bin").write_bytes(b"".join(case.rows.tobytes() for case in cases))


def cross_compiler(core, compiler):
    *_, cpu, flags = CORES[core]
    if compiler == "zig":
        return [
            zig(),
            "cc",
            "-target",
            "thumb-freestanding-eabihf",
            f"-mcpu={cpu}",
            "-fno-sanitize=undefined",
        ]
    return [needs.program("arm-none-eabi-gcc"), "-mthumb", "-mfloat-abi=hard", "-nostartfiles", *flags]


def run_program(cases, folder, core, compiler, flags):
    """Each case's decisions, from the program that `write_program` left. `core` is native, m4 or m55."""
    build = [*STRICT, *flags, "-I.", Path(__file__).with_name("network_driver.c"), "-o", "program"]
    if core == "native":
        run_compiler([needs.program(compiler), *build], folder)
        command = ["./program"]
    else:
        machine, constants, ram, *_ = CORES[core]
        (folder / "link.ld").write_text(LINKER_SCRIPT.format(constants=constants, ram=ram))
        run_compiler([*cross_compiler(core, compiler), "-ffreestanding", "-Wl,-T,link.ld", *build], folder)
        qemu = needs.program("qemu-system-arm")
        command = [
            qemu,
            "-M",
            machine,
            "-display",
            "none",
            "-nic",
            "none",
            "-semihosting",
            "-kernel",
            "program",
        ]
    (folder / "outputs.bin").unlink(missing_ok=True)
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"the program ended with status {done.returncode}\n{done.stderr[:6000]}"
    values = np.fromfile(folder / "outputs.bin", np.int8)
    sizes = [len(case.windows) * case.graph.tensors[case.graph.output].size for case in cases]
    assert len(values) == sum(sizes), "the number of decisions is wrong"
    parts = np.split(values, np.cumsum(sizes)[:-1])
    return [part.reshape(len(case.windows), -1) for part, case in zip(parts, cases, strict=True)]


def with_truth(cases, tflite):
    return [(case, run_tflite_micro(tflite, case.windows)) for case in cases]


def assert_exact(trials, folder, builds=EVERY_PATH):
    cases = [case for case, _ in trials]
    write_program(cases, folder)
    for build in builds:
        outputs = run_program(cases, folder, *build)
        wrong = [
            f"{case.label} {case.options}"
            for (case, truth), output in zip(trials, outputs, strict=True)
            if not np.array_equal(output, truth)
        ]
        assert not wrong, f"{build} differs from the interpreter on {wrong}"
