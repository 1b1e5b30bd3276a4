"""The arena that TFLite Micro's interpreter needs for a graph, with each kind of kernels."""

import re
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import NamedTuple, get_args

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
ROUNDED_TO_BYTES = 256
QUOTED_CHARACTERS = 600

# Allowances for the interpreter's records. They serve where it is not installed, and are meant to be ample.
INTERPRETER_BYTES = 1024
OPERATOR_BYTES = 512
OPERATOR_CHANNEL_BYTES = 8
LSTM_BYTES = 2048
LSTM_UNIT_BYTES = 16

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


class _Use(NamedTuple):
    """The head of an arena holds activations and scratch, and its tail the interpreter's records."""

    head_bytes: int
    tail_bytes: int


def size_arena(graph: g.Graph, tflite: bytes) -> Arena:
    """The tail is the host's, whose pointers are wider than a microcontroller's. The head is planned here."""
    planned = _Use(_head_bytes(graph, "reference"), _estimate_tail(graph))
    measured = find_spec("tflite_micro") is not None
    on_host = _measure(tflite, planned) if measured else planned
    unforeseen_bytes = max(on_host.head_bytes - planned.head_bytes, 0) + MARGIN_BYTES

    def size_with(kernels: Kernels) -> int:
        tail_bytes = on_host.tail_bytes + sum(kept_bytes(graph, op, kernels) for op in graph.ops)
        return aligned(_head_bytes(graph, kernels) + unforeseen_bytes + tail_bytes, ROUNDED_TO_BYTES)

    # A core with DSP or Helium may still be built with the reference kernels.
    least = size_with("reference")
    sizes = {kernels: max(size_with(kernels), least) for kernels in get_args(Kernels)}
    return Arena(needed_bytes=sum(on_host), measured=measured, bytes=max(sizes.values()), by_kernels=sizes)


def _measure(tflite: bytes, planned: _Use) -> _Use:
    """In a process of its own, since the interpreter tells the sizes only by printing them from C."""
    ample_bytes = 4 * sum(planned) + (1 << 20)
    done = subprocess.run(
        [sys.executable, "-I", "-c", _MEASURE, str(ample_bytes)], input=tflite, capture_output=True
    )
    sizes = re.findall(rb"Arena allocation (?:head|tail) (\d+) bytes", done.stdout + done.stderr)
    if len(sizes) != 2:
        said = done.stderr.decode(errors="replace")[-QUOTED_CHARACTERS:]
        raise CheckFailed(f"TFLite Micro cannot load the model: {said}")
    return _Use(head_bytes=int(sizes[0]), tail_bytes=int(sizes[1]))


def _head_bytes(graph: g.Graph, kernels: Kernels) -> int:
    """As the interpreter plans it: the largest buffer first, and of equal ones the last."""
    buffers = _activations(graph)
    for moment, op in enumerate(graph.ops):
        for size in scratch_buffers(graph, op, kernels):
            if size:
                buffers.append(Buffer(aligned(size, ALIGNMENT), first=moment, last=moment))
    order = sorted(range(len(buffers)), key=lambda index: (buffers[index].size_bytes, index), reverse=True)
    _, placed_bytes = first_fit(buffers, order)
    planning_bytes = PLANNING_BYTES * (len(buffers) + sum(_stored_tensors(op) for op in graph.ops))
    return max(placed_bytes, planning_bytes)


def _activations(graph: g.Graph) -> list[Buffer]:
    """In the order of their tensors. Each lasts from the operator that makes it to the last that reads it."""
    made_at = {graph.input: -1}
    last_read_at = {}
    for moment, op in enumerate(graph.ops):
        made_at[op.output] = moment
        for tensor in op.inputs:
            last_read_at[tensor] = moment
    last_read_at[graph.output] = len(graph.ops)
    return [
        Buffer(aligned(graph.tensors[tensor].size, ALIGNMENT), first, last_read_at.get(tensor, first))
        for tensor, first in sorted(made_at.items())
    ]


def _stored_tensors(op: g.Op) -> int:
    """At most so many more tensors does the file hold for the operator."""
    if isinstance(op, g.Norm):
        return 24
    if isinstance(op, g.Lstm | g.Table):
        return 16
    return 2


def _estimate_tail(graph: g.Graph) -> int:
    tail_bytes = INTERPRETER_BYTES
    for op in graph.ops:
        shape = graph.tensors[op.output].shape
        if not shape:
            continue
        if isinstance(op, g.Lstm):
            tail_bytes += LSTM_BYTES + LSTM_UNIT_BYTES * shape[-1]
        else:
            tail_bytes += OPERATOR_BYTES * len(stored_as(graph, op)) + OPERATOR_CHANNEL_BYTES * shape[-1]
    return tail_bytes
