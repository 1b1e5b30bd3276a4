"""Compiling a graph: follow time through it, lower it to steps, schedule them and write the C."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ...core.arrays import ceil_div
from ...core.errors import InputError
from ...core.graph.operators import Graph, Op, Tensor
from ...core.tflite.reader import MAX_OPERATORS
from ...core.tflite.writer import builtin_name
from ..arena import aligned
from .folding import fold
from .instruction_cost import COPYING, TURN
from .lowering import lower
from .schedule import Plan, improved, schedule
from .source import code_files, network_files
from .steps import InstructionCost, KernelPath
from .streaming import Streaming, Time, follow_time

MAX_HOP = 1 << 24
MAX_RAM_BYTES = 1 << 28
SCRATCH_ALLOWANCE_BYTES = 2048
"""The RAM that a network may take beyond an interpreter's, before its tiles give way. It is a judgement."""
STEP_BYTES = 76
"""The size of pi_step on a Cortex-M."""


@dataclass(frozen=True)
class Layer:
    """A kernel's work on one operator, or on a convolution with its padding and pooling.

    `name` is untrusted text. `tensor` is what the probe reports, with `time_axis` moved to the front.
    `macs` is for a whole window; `macs_per_decision` is less where the layer streams. `flash_bytes` is its
    constants on the DSP path, and `ram_bytes` the room for its output, which other layers may share.
    """

    name: str
    operator: str
    kernel: str
    tensor: int
    time_axis: int
    streamed: bool
    macs: int
    macs_per_decision: int
    flash_bytes: int
    ram_bytes: int
    steps: tuple[int, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Network:
    """A compiled graph. `ram_bytes` is all its static memory. `blocker` says why it does not stream.

    `folded` is the graph that the layers compute: the given one, without channels whose values are known or unused.
    """

    name: str
    streams: bool
    blocker: str | None
    layers: tuple[Layer, ...]
    plan: Plan = field(repr=False)
    ends: tuple[Tensor, Tensor] = field(repr=False)
    folded: Graph = field(repr=False)

    @property
    def ram_bytes(self) -> int:
        return self.plan.ram_bytes

    @cached_property
    def files(self) -> dict[str, str]:
        """`NAME_net.h`, `NAME_net.c` and the kernel headers that they include."""
        if self.ram_bytes > MAX_RAM_BYTES:
            raise InputError(
                f"The model needs {self.ram_bytes:,} bytes of RAM; the limit is {MAX_RAM_BYTES:,}."
            )
        return network_files(self.plan, self.name, self.ends)

    def code_files(self, path: KernelPath) -> dict[str, str]:
        """The same code without the constants. Networks that use the same kernels have the same text."""
        return code_files(self.plan, self.name, path)

    def constant_bytes(self, path: KernelPath, layer: Layer | None = None) -> int:
        """Flash for all but code, of one layer or of all."""
        return _constant_bytes(self.plan, self._steps_of(layer), path)

    def _steps_of(self, layer: Layer | None) -> Sequence[int]:
        return layer.steps if layer else range(len(self.plan.steps))

    def instructions(self, path: KernelPath, layer: Layer | None = None) -> int:
        """An estimate for one decision after the first, of one layer or of all."""
        total = InstructionCost()
        for index in self._steps_of(layer):
            step, slot = self.plan.steps[index], self.plan.slots[index]
            rows = min(step.hop or step.rows, step.rows)
            if step.kernel:
                total += step.on(path).cost * aligned(rows, step.grain) + TURN * ceil_div(rows, slot.batch)
            if step.hop:  # the rows that stay move to the front of their buffer
                total += COPYING * max(slot.capacity_bytes - rows * step.row_bytes, 0)
        return round(float(getattr(total, path)))


def compile_network(
    graph: Graph,
    name: str = "preictal",
    *,
    time_axis: int = 2,
    hop: int | None = None,
    streaming: bool = True,
) -> Network:
    """C for a graph that has passed `check_graph`.

    With a `hop`, the input arrives as rows along `time_axis`, and a decision follows every `hop` of them.
    Without `streaming`, each window is then computed from nothing.
    """
    _check_options(graph, name, time_axis, hop)
    graph = fold(graph)
    if hop is None:
        streamed = Streaming({}, None)
    elif streaming:
        streamed = follow_time(graph, Time(time_axis, hop))
    else:
        streamed = Streaming({graph.input: Time(time_axis, hop)}, "streaming was turned off")
    shape = graph.tensors[graph.input].shape
    input_rows = shape[time_axis] if 0 <= time_axis < len(shape) else 1
    plan = _plan(graph, streamed, input_rows)
    return Network(
        name=name,
        streams=hop is not None and streamed.blocker is None,
        blocker=streamed.blocker,
        layers=_layers(graph, streamed, plan),
        plan=plan,
        ends=(graph.tensors[graph.input], graph.tensors[graph.output]),
        folded=graph,
    )


def _check_options(graph: Graph, name: str, time_axis: int, hop: int | None) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"The name {name!r} is not a C identifier: use letters, digits and underscores.")
    if len(graph.ops) > MAX_OPERATORS:
        raise InputError(f"The model has {len(graph.ops):,} operators; the limit is {MAX_OPERATORS:,}.")
    if hop is None:
        return
    source = graph.tensors[graph.input]
    if not 0 <= time_axis < len(source.shape):
        raise InputError(f"The input has shape {source.shape}, so its time axis cannot be {time_axis}.")
    if not 1 <= hop <= MAX_HOP * source.shape[time_axis] // source.size:
        raise InputError(f"A hop of {hop} is not possible: it must be from one row to {MAX_HOP:,} values.")


def _plan(graph: Graph, streamed: Streaming, input_rows: int) -> Plan:
    """Tiles are fast, but a long filter's need much scratch. They give way if the network would otherwise need
    clearly more RAM than its largest operator's tensors, which is the least that an interpreter needs.
    """
    interpreter_bytes = max(_tensor_bytes(graph, op) for op in graph.ops)
    if streamed.blocker:  # the window is kept for the next decision
        interpreter_bytes += graph.tensors[graph.input].size
    plan = schedule(*lower(graph, streamed.streamed, input_rows, math.inf))
    while plan.ram_bytes > interpreter_bytes + SCRATCH_ALLOWANCE_BYTES:
        largest = max((step.scratch_bytes for step in plan.steps if step.kernel == "conv"), default=0)
        if largest <= SCRATCH_ALLOWANCE_BYTES:
            break
        smaller = schedule(*lower(graph, streamed.streamed, input_rows, largest - 1))
        if smaller.ram_bytes >= plan.ram_bytes:
            break
        plan = smaller
    return improved(plan)


def _tensor_bytes(graph: Graph, op: Op) -> int:
    return sum(graph.tensors[index].size for index in (*op.inputs, op.output))


def _constant_bytes(plan: Plan, steps: Sequence[int], path: KernelPath) -> int:
    return sum(plan.steps[index].on(path).constant_bytes(path) + STEP_BYTES for index in steps)


def _layers(graph: Graph, streamed: Streaming, plan: Plan) -> tuple[Layer, ...]:
    steps_by_op: dict[int, list[int]] = {}
    for index, step in enumerate(plan.steps[1:], 1):
        steps_by_op.setdefault(step.op, []).append(index)
    return tuple(
        _layer(graph, graph.ops[number], streamed, plan, indices)
        for number, indices in sorted(steps_by_op.items())
    )


def _layer(graph: Graph, op: Op, streamed: Streaming, plan: Plan, indices: list[int]) -> Layer:
    last = max((plan.steps[index] for index in indices), key=lambda step: step.tensor)
    operator = builtin_name(op)
    if last.tensor not in (op.output, -1):  # it makes the output of a pool that has joined it
        operator += "+MAX_POOL_2D"
    time = streamed.streamed.get(last.tensor)
    new_share = min(time.hop / graph.tensors[last.tensor].shape[time.axis], 1) if time else 1
    return Layer(
        name=op.name,
        operator=operator,
        kernel=last.kernel,
        tensor=last.tensor,
        time_axis=time.axis if time else 0,
        streamed=time is not None,
        macs=last.macs,
        macs_per_decision=round(last.macs * new_share),
        flash_bytes=_constant_bytes(plan, indices, "dsp"),
        ram_bytes=sum(plan.slots[index].capacity_bytes for index in indices),
        steps=tuple(indices),
    )
