"""The arena that TFLite Micro's interpreter needs for a graph, with each kind of kernels."""

import re
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import get_args

from ..compiler.arena import Buffer, aligned, first_fit
from ..core.errors import CheckFailed
from ..core.graph import operators as g
from ..core.tflite.writer import stored_as
from .cmsis_nn import Kernels, kept_bytes, scratch_buffers

ALIGNMENT = 16
MARGIN_BYTES = 256
"""For the records of other versions of the interpreter."""
PLANNING_BYTES = 96
"""For each tensor and scratch buffer, while the interpreter plans. The activations later take that place."""

_MEASURE = """
import sys
from tflite_micro.python.tflite_micro import runtime
runtime.Interpreter.from_bytes(sys.stdin.buffer.read(), arena_size=int(sys.argv[1])).print_allocations()
"""


@dataclass(frozen=True)
class Arena:
    """`needed_bytes` is the interpreter's own figure on this host if `measured`, and else an estimate.

    `by_kernels` is enough for each kind of kernels, and `bytes` for any of them.
    """

    needed_bytes: int
    measured: bool
    bytes: int
    by_kernels: Mapping[Kernels, int]


def size_arena(graph: g.Graph, tflite: bytes) -> Arena:
    """The head of an arena holds activations and scratch, and its tail the interpreter's records.

    The tail is the host's, whose pointers are wider than a microcontroller's. The head is planned here.
    """
    planned = _head_bytes(graph, "reference")
    head, tail = planned, _estimate_tail(graph)
    measured = find_spec("tflite_micro") is not None
    if measured:
        head, tail = _measure(tflite, 4 * (head + tail) + (1 << 20))
    unforeseen = max(head - planned, 0) + MARGIN_BYTES
    sizes = {}
    for kernels in get_args(Kernels):
        kept = sum(kept_bytes(graph, op, kernels) for op in graph.ops)
        sizes[kernels] = aligned(_head_bytes(graph, kernels) + unforeseen + tail + kept, 256)
    # A core with DSP or Helium may still be built with the reference kernels.
    sizes = {kernels: max(size, sizes["reference"]) for kernels, size in sizes.items()}
    return Arena(head + tail, measured, max(sizes.values()), sizes)


def _measure(tflite: bytes, room_bytes: int) -> tuple[int, int]:
    """In a process of its own, since the interpreter tells the sizes only by printing them from C."""
    done = subprocess.run(
        [sys.executable, "-I", "-c", _MEASURE, str(room_bytes)], input=tflite, capture_output=True
    )
    sizes = re.findall(rb"Arena allocation (?:head|tail) (\d+) bytes", done.stdout + done.stderr)
    if len(sizes) != 2:
        raise CheckFailed(
            f"TFLite Micro cannot load the model: {done.stderr.decode(errors='replace')[-600:]}"
        )
    return int(sizes[0]), int(sizes[1])


def _head_bytes(graph: g.Graph, kernels: Kernels) -> int:
    """As the interpreter plans it: the largest buffer first, and of equal ones the last."""
    made = {graph.input: -1} | {op.output: moment for moment, op in enumerate(graph.ops)}
    read = {index: moment for moment, op in enumerate(graph.ops) for index in op.inputs}
    read[graph.output] = len(graph.ops)
    buffers = [
        Buffer(aligned(graph.tensors[index].size, ALIGNMENT), first, read.get(index, first))
        for index, first in sorted(made.items())
    ]
    for moment, op in enumerate(graph.ops):
        sizes = filter(None, scratch_buffers(graph, op, kernels))
        buffers += [Buffer(aligned(size, ALIGNMENT), moment, moment) for size in sizes]
    order = sorted(range(len(buffers)), key=lambda index: (-buffers[index].size_bytes, -index))
    constants = sum(_stored_tensors(op) for op in graph.ops)
    return max(first_fit(buffers, order)[1], PLANNING_BYTES * (len(buffers) + constants))


def _stored_tensors(op: g.Op) -> int:
    """At most so many more tensors does the file hold for the operator."""
    if isinstance(op, g.Norm):
        return 24
    return 16 if isinstance(op, g.Lstm | g.Table) else 2


def _estimate_tail(graph: g.Graph) -> int:
    return 1024 + sum(
        (2048 + 16 * channels if isinstance(op, g.Lstm) else 512 * len(stored_as(graph, op)) + 8 * channels)
        for op in graph.ops
        for channels in graph.tensors[op.output].shape[-1:]
    )
