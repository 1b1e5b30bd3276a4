"""What a graph is lowered to: steps, each a kernel that makes its output row by row from its sources."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from ...core.arrays import Array
from ...core.graph.requantize import Factor
from ..arena import aligned

KernelPath = Literal["plain", "dsp", "helium"]
KERNEL_PATHS: tuple[KernelPath, ...] = ("dsp", "helium", "plain")


@dataclass(frozen=True, eq=False)
class ConstantArray:
    """A constant array. Weights are packed in another way on the DSP path."""

    values: Array

    def on(self, path: KernelPath) -> Array:
        return self.values

    def size_bytes(self, path: KernelPath) -> int:
        return aligned(self.on(path).nbytes)


Fields = Mapping[str, "int | str | ConstantArray | Fields"]
"""A C structure's initializer. Every member takes four bytes on a Cortex-M; a string names a function."""


def factor_fields(factor: Factor) -> Fields:
    multiplier, shift = factor
    return {"multiplier": multiplier, "shift": shift}


@dataclass(frozen=True)
class InstructionCost:
    """Estimated instructions on each kernel path."""

    plain: float = 0
    dsp: float = 0
    helium: float = 0

    def __add__(self, other: "InstructionCost") -> "InstructionCost":
        return InstructionCost(self.plain + other.plain, self.dsp + other.dsp, self.helium + other.helium)

    def __mul__(self, count: float) -> "InstructionCost":
        return InstructionCost(self.plain * count, self.dsp * count, self.helium * count)


@dataclass(frozen=True)
class Read:
    """Output row r needs `span` bytes from byte `start + r * step` of step `source`, where those exist."""

    source: int
    step: int
    span: int
    start: int = 0

    def end(self, rows: int) -> int:
        """One past the last byte that the first `rows` rows need."""
        return self.start + (rows - 1) * self.step + self.span


@dataclass(frozen=True, eq=False)
class Step:
    """`kernel` names the function `pi_KERNEL`, its header and its structure `pi_KERNEL_layer`.

    `cost` is for a row, and the kernel is at its best on a multiple of `grain` rows. `op` and `tensor`
    index the graph; a tensor of -1 is not in it. A step with a `hop`, in rows, is streamed. On their paths,
    the steps `dsp` and `helium` do the work in this one's place. `improve` may give a faster one, once the rows of a
    turn are known.
    """

    kernel: str
    rows: int
    row_bytes: int
    reads: tuple[Read, ...] = ()
    fields: Fields = field(default_factory=dict)
    cost: InstructionCost = field(default_factory=InstructionCost)
    scratch_bytes: int = 0
    grain: int = 1
    macs: int = 0
    op: int = -1
    tensor: int = -1
    hop: int = 0
    dsp: "Step | None" = None
    helium: "Step | None" = None
    improve: "Callable[[Step, int], Step] | None" = None

    def on(self, path: KernelPath) -> "Step":
        """The step whose kernel, fields and cost hold on this path. All else is the same on each."""
        if path == "dsp" and self.dsp:
            return self.dsp
        if path == "helium" and self.helium:
            return self.helium
        return self

    def twin(self, kernel: str, fields: Fields, cost: InstructionCost) -> "Step":
        """The same work by another kernel, for one path."""
        return replace(self, kernel=kernel, fields=fields, cost=cost, dsp=None, helium=None)

    @property
    def size_bytes(self) -> int:
        return self.rows * self.row_bytes

    @property
    def functions(self) -> set[str]:
        """The C functions that the step names; they call all others that it needs."""
        named = {member for member in _leaves(self.fields) if isinstance(member, str)}
        return named | {f"pi_{self.kernel}"}

    def table_bytes(self, path: KernelPath) -> int:
        return sum(
            member.size_bytes(path) for member in _leaves(self.fields) if isinstance(member, ConstantArray)
        )

    def constant_bytes(self, path: KernelPath) -> int:
        return 4 * len(list(_leaves(self.fields))) + self.table_bytes(path)


def _leaves(fields: Fields) -> Iterator[int | str | ConstantArray]:
    for value in fields.values():
        if isinstance(value, Mapping):
            yield from _leaves(value)
        else:
            yield value
