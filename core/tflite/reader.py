"""A quantized `.tflite` file, ours or the stock converter's, as an integer graph.

The file's operators are taken in their order, and each goes one of four ways:

- Most are int8, and become one operator of the graph (`builders.py`).
- A run of them that our writer made of one norm or wide softmax becomes that again (`composites.py`).
- Functions of one value, in float or not, are gathered into tables (`islands.py`).
- Some leave nothing, such as the QUANTIZE of a float input.

At the end, the converter's form of a dilated convolution is undone (`rewrites.py`), and the graph is checked.
"""

import os
import struct
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import read_limited
from ..graph import operators as g
from ..graph import requantize as rq
from ..graph.check import check_graph, complaint_alone, refusal
from . import composites, pointwise
from .builders import BUILDERS, SPLITS, build, split
from .islands import Islands
from .rewrites import STRAY, fold_dilations
from .tensors import MAX_TENSORS, File, StoredOperator, Unsupported
from .writer import FILE_MARK, OPTION_TABLES

MAX_BYTES = 64 << 20
MAX_OPERATORS = 1024
"""The most operators of a graph."""
MAX_STORED_OPERATORS = 8192
"""The most operators of a file, which holds a table as three and a norm as thirteen."""

_SIGNS_OF_DAMAGE = (
    Unsupported,
    struct.error,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    ArithmeticError,
)
"""Nothing verifies a flatbuffer before it is read, so a damaged one can raise any of these."""


def names_tflite(path: str | Path) -> bool:
    """Whether a path that may be a run's or a model file's is the second."""
    return os.path.isfile(path) or (Path(path).suffix == ".tflite" and not os.path.isdir(path))


def load_tflite(path: str | Path) -> g.Graph:
    """A user's file. It is no stored model, so it follows the pinned interpreter where versions differ."""
    graph = read_tflite(read_limited(Path(path), MAX_BYTES), str(path))
    return replace(graph, ops=tuple(_as_pinned(graph, op) for op in graph.ops))


def _as_pinned(graph: g.Graph, op: g.Op) -> g.Op:
    """A rectifier on which versions of TFLite Micro differ becomes a table of the pinned one's values."""
    if not (isinstance(op, g.Lookup) and rq.is_disputed(graph, op)):
        return op
    values = rq.lookup_table(graph, op, np.float64)
    return g.Table(name=op.name, inputs=op.inputs, output=op.output, values=values)


def read_tflite(content: bytes, source: str) -> g.Graph:
    """The graph in `content`. All that is hybrid, unsupported or float, but for tables, is refused by name.

    A float32 or uint8 input or output becomes the int8 tensor beside it.
    """
    if content[4:8] != FILE_MARK:
        raise InputError(f"{source} is not a .tflite model: it lacks the TFL3 mark.")
    try:
        graph = _Reader(File(content), source).graph()
    except _SIGNS_OF_DAMAGE as error:
        raise InputError(f"{source} is damaged or cut short ({error}). Convert or copy it again.") from error
    if len(graph.ops) > MAX_OPERATORS:
        raise InputError(f"{source} has {len(graph.ops):,} operators; the limit is {MAX_OPERATORS:,}.")
    check_graph(graph, source)
    return graph


class _Reader:
    """Reads on past an obstacle, so that one refusal names them all."""

    def __init__(self, file: File, source: str) -> None:
        subgraph = file.subgraph
        if subgraph.OperatorsLength() > MAX_STORED_OPERATORS or subgraph.TensorsLength() > MAX_TENSORS:
            raise InputError(
                f"{source} is past the limit of {MAX_STORED_OPERATORS:,} operators and {MAX_TENSORS:,} tensors."
            )
        self.file = file
        self.source = source
        self.input: int = subgraph.Inputs(0)
        self.output: int = subgraph.Outputs(0)
        self.ops: dict[int, g.Op] = {}
        """The graph's operators so far, by their outputs."""
        self.islands = Islands(file, self.ops)
        self.copies: dict[int, int] = {}
        """For a tensor that only repeats another, that other."""
        self.places: dict[int, str] = {}
        """How a refusal names each of the file's operators, by its output."""
        self.obstacles: list[tuple[str, str]] = []

    def graph(self) -> g.Graph:
        subgraph, tensors = self.file.subgraph, self.file.tensors
        if (subgraph.InputsLength(), subgraph.OutputsLength()) != (1, 1):
            self.obstacles.append(("the model", "it must have one input and one output."))
        self.read_all([self.file.operator(number) for number in range(subgraph.OperatorsLength())])
        if self.output in self.islands:
            self.output, last_ops = self.islands.end_in_int8(self.output)
            self.add(last_ops)

        ops, strays = fold_dilations(list(self.ops.values()), tensors)
        self.obstacles += [(self.places[op.output], STRAY) for op in strays]
        for op in ops:
            complaint = complaint_alone(op, tensors)
            if complaint:
                self.obstacles.append((self.places.get(op.output, f"layer {op.name!r}"), f"{complaint}."))
        if self.obstacles:
            raise refusal(f"{self.source} cannot be used", self.obstacles)
        return g.numbered(ops, tensors, self.input, self.output)

    def add(self, ops: Sequence[g.Op]) -> None:
        for op in ops:
            if op.output in self.ops:
                raise Unsupported("writes a tensor that exists already.")
            self.ops[op.output] = op

    def read_all(self, operators: Sequence[StoredOperator]) -> None:
        number = 0
        while number < len(operators):
            stored = operators[number]
            place = f"operator {number} ({stored.builtin})"
            self.places[stored.output] = place
            try:
                number += self.read_next(operators, number)
            except Unsupported as error:
                self.obstacles.append((place, f"it {error}"))
                self.islands.spoilt.update(stored.outputs)
                number += 1

    def read_next(self, operators: Sequence[StoredOperator], start: int) -> int:
        """Read the composite or the single operator that starts here, and give how many operators that was."""
        for builtins in composites.FORMS:
            run = operators[start : start + len(builtins)]
            if tuple(stored.builtin for stored in run) != builtins:
                continue
            whole = _composite(self.file, run)
            if whole:
                self.add([whole])
                return len(run)
        self.read(operators[start])
        return 1

    def read(self, stored: StoredOperator) -> None:
        file, builtin = self.file, stored.builtin
        label = file.label(stored)
        stored = replace(stored, inputs=[self.copies.get(index, index) for index in stored.inputs])
        source, output = stored.inputs[0], stored.output
        source_type, output_type = file.type(source), file.type(output)
        is_float_input = source == self.input and source_type == "FLOAT32"
        is_int8_builtin = builtin in BUILDERS and source_type == output_type == "INT8"

        if builtin in ("SHAPE", "PACK", "STRIDED_SLICE") and output_type == "INT32":
            pass  # shapes are fixed, so the arithmetic that works out a RESHAPE's target has no use
        elif builtin == "QUANTIZE" and (is_float_input or "UINT8" in (source_type, output_type)):
            self.read_edge(label, source, output)
        elif builtin in ("TILE", "BROADCAST_TO") and file.shape(source) == file.shape(output):
            self.copies[output] = source  # a class token, once for each window of a batch of one
        elif builtin in SPLITS:
            self.add(split(file, stored, label))
        elif builtin == "GATHER" and stored.inputs[1] in self.islands:
            self.add(self.islands.read_gather(stored, label))
        elif builtin in pointwise.FUNCTIONS and not is_int8_builtin:
            self.add(self.islands.read(stored, label))
        elif builtin not in BUILDERS:
            supported = ", ".join(sorted([*BUILDERS, *SPLITS]))
            raise Unsupported(
                f"is not supported. Build the model from: {supported}; and functions of one value."
            )
        elif source in self.islands:
            raise Unsupported(
                "was left in float, and only a function of one value can be a table. Put a convolution or a dense "
                "layer between the two, or bring the model as ONNX to `preictal train`."
            )
        else:
            self.add(build(file, stored, label))

    def read_edge(self, label: str, source: int, output: int) -> None:
        """A QUANTIZE from the file's float32 or uint8 input, or to its uint8 output. Mostly it leaves nothing."""
        if self.file.type(source) == "FLOAT32":
            self.input = self.file.activation(output)
            return
        before = self.edge_tensor(source)
        after = self.edge_tensor(output)
        changes_nothing = before.scale == after.scale and before.zero_point == after.zero_point
        if changes_nothing and source == self.input:
            self.input = output
        elif changes_nothing and output == self.output:
            self.output = source
        else:
            self.add([g.Lookup(name=label, inputs=(source,), output=output, function="quantize")])

    def edge_tensor(self, index: int) -> g.Tensor:
        return self.file.tensor(index, "uint8" if self.file.type(index) == "UINT8" else "int8")


def _composite(file: File, run: Sequence[StoredOperator]) -> g.Op | None:
    """The norm or wide softmax of which the writer would make just these operators, if there is one."""
    source, output = run[0].inputs[0], run[-1].output
    if (file.type(source), file.type(output)) != ("INT8", "INT8"):
        return None
    parts = _parts(file, run)
    whole = composites.whole_of(parts, file.label(run[-1]), source, output)
    if whole is None or composites.parts_of(whole, file.tensor(source), file.tensor(output)) != parts:
        return None
    return whole


def _parts(file: File, run: Sequence[StoredOperator]) -> list[composites.Part]:
    makers = {run[0].inputs[0]: composites.INPUT}  # for each tensor, the number of the part that made it
    parts = []
    for number, stored in enumerate(run):
        inputs = tuple(makers[index] if index in makers else file.value(index) for index in stored.inputs)
        options = _unusual_options(stored)
        parts.append(composites.Part(stored.builtin, inputs, file.value(stored.output), options))
        makers[stored.output] = number
    return parts


def _unusual_options(stored: StoredOperator) -> dict[str, Any]:
    """Those that differ from the schema's defaults, which are the only ones that a `Part` names."""
    if stored.builtin not in OPTION_TABLES:
        return {}
    defaults = vars(OPTION_TABLES[stored.builtin]())
    options = {key: getattr(stored.options, key, None) for key in defaults}
    return {key: value for key, value in options.items() if value != defaults[key]}
