"""A quantized `.tflite` file, ours or the stock converter's, as an integer graph."""

import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ..arrays import Array
from ..errors import InputError
from ..files import read_limited
from ..graph import operators as g
from ..graph import requantize as rq
from ..graph.check import check_graph, complaint_about, refusal
from . import composites, pointwise
from .builders import BUILDERS, SPLITS, fused, split
from .rewrites import STRAY, fold_dilations
from .tensors import FULL_INTEGER, MAX_TENSORS, File, Unsupported, names_in, within
from .writer import PART_OPTIONS

MAX_BYTES = 64 << 20
MAX_OPERATORS = 1024
"""Of a graph."""
MAX_STORED_OPERATORS = 8192
"""Of a file, which holds a table as three and a norm as thirteen."""
MAX_ANCESTORS = 8
"""How far back two tensors are followed to find one that both are functions of."""

_OPERATORS = names_in(schema.BuiltinOperator)

Curves = dict[int, Array]
"""A tensor's value for each of the 256 of an int8 tensor that it is a function of: by those, the nearest first."""


@dataclass(frozen=True)
class _Operator:
    """As the file has it."""

    name: str
    inputs: list[int]
    outputs: list[int]
    options: Any


def names_tflite(path: str | Path) -> bool:
    """Whether a path that may be a run's or a model file's is the second."""
    return os.path.isfile(path) or (Path(path).suffix == ".tflite" and not os.path.isdir(path))


def load_tflite(path: str | Path) -> g.Graph:
    """A user's file. It is no stored model, so it follows the pinned interpreter where versions differ."""
    graph = read_tflite(read_limited(Path(path), MAX_BYTES), str(path))
    ops = [
        g.Table(
            name=op.name, inputs=op.inputs, output=op.output, values=rq.lookup_table(graph, op, np.float64)
        )
        if isinstance(op, g.Lookup) and rq.is_disputed(graph, op)
        else op
        for op in graph.ops
    ]
    return replace(graph, ops=tuple(ops))


def read_tflite(content: bytes, source: str) -> g.Graph:
    """The graph in `content`. All that is hybrid, unsupported or float, but for tables, is refused by name.

    A float32 or uint8 input or output becomes the int8 tensor beside it.
    """
    if content[4:8] != b"TFL3":
        raise InputError(f"{source} is not a .tflite model: it lacks the TFL3 mark.")
    try:
        graph = _Reader(content, source).graph()
    except (
        Unsupported,
        struct.error,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        ArithmeticError,
    ) as error:
        raise InputError(f"{source} is damaged or cut short ({error}). Convert or copy it again.") from error
    if len(graph.ops) > MAX_OPERATORS:
        raise InputError(f"{source} has {len(graph.ops):,} operators; the limit is {MAX_OPERATORS:,}.")
    check_graph(graph, source)
    return graph


class _Reader(File):
    """Reads on past an obstacle, so that one refusal names them all."""

    def __init__(self, content: bytes, source: str) -> None:
        super().__init__(content)
        self.source = source
        if (
            self.subgraph.OperatorsLength() > MAX_STORED_OPERATORS
            or self.subgraph.TensorsLength() > MAX_TENSORS
        ):
            raise InputError(
                f"{source} is past the limit of {MAX_STORED_OPERATORS:,} operators and {MAX_TENSORS:,} tensors."
            )
        self.input, self.output = self.subgraph.Inputs(0), self.subgraph.Outputs(0)
        self.ops: dict[int, g.Op] = {}
        """By their outputs."""
        self.curves: dict[int, Curves] = {}
        """The tensors inside islands."""
        self.copies: dict[int, int] = {}
        """Tensors that only repeat another, and that other."""
        self.spoilt: set[int] = set()
        """The outputs of operators that were refused. What follows from them is no obstacle of its own."""

    def graph(self) -> g.Graph:
        obstacles, places = [], {}
        if (self.subgraph.InputsLength(), self.subgraph.OutputsLength()) != (1, 1):
            obstacles.append(("the model", "it must have one input and one output."))
        operators = [self.operator(number) for number in range(self.subgraph.OperatorsLength())]
        number = 0
        while number < len(operators):
            first, count = operators[number], 0
            places[first.outputs[0]] = f"operator {number} ({first.name})"
            try:
                if not (count := self.read_composite(operators, number)):
                    self.read(first)
            except Unsupported as error:
                obstacles.append((places[first.outputs[0]], f"it {error}"))
                self.spoilt.update(first.outputs)
            number += count or 1
        if self.output in self.curves:
            self.end_in_int8()
        ops, strays = fold_dilations(list(self.ops.values()), self.tensors)
        obstacles += [(places[op.output], STRAY) for op in strays]
        for op in ops:
            if complaint := self.complaint(op):
                obstacles.append((places.get(op.output, f"layer {op.name!r}"), f"{complaint}."))
        if obstacles:
            raise refusal(f"{self.source} cannot be used", obstacles)
        return g.numbered(ops, self.tensors, self.input, self.output)

    def complaint(self, op: g.Op) -> str | None:
        alone = g.numbered([op], self.tensors, op.inputs[0], op.output)
        return complaint_about(alone, alone.ops[0])

    def operator(self, number: int) -> _Operator:
        stored = schema.OperatorT.InitFromObj(self.subgraph.Operators(number))
        code = self.model.OperatorCodes(within(stored.opcodeIndex, self.model.OperatorCodesLength()))
        name = _OPERATORS.get(max(code.BuiltinCode(), code.DeprecatedBuiltinCode()), "an unknown one")
        return _Operator(
            name, list(map(int, stored.inputs)), list(map(int, stored.outputs)), stored.builtinOptions
        )

    def label(self, operator: _Operator) -> str:
        name: bytes = self.stored(operator.outputs[0]).Name() or b""
        return name[:200].decode(errors="replace") or operator.name

    def read_composite(self, operators: Sequence[_Operator], start: int) -> int:
        """Read a norm or a wide softmax if one starts here, and give the number of its parts."""
        for names in (*composites.NORMS, composites.WIDE_SOFTMAX):
            run = operators[start : start + len(names)]
            if tuple(each.name for each in run) != names:
                continue
            source, output = run[0].inputs[0], run[-1].outputs[0]
            if (self.type(source), self.type(output)) != ("INT8", "INT8"):
                continue
            parts = self.parts(run)
            op = composites.whole_of(parts, name=self.label(run[-1]), inputs=(source,), output=output)
            ends = (self.tensors[self.activation(index)] for index in (source, output))
            if op and composites.parts_of(op, *ends) == parts:
                self.add(op)
                return len(run)
        return 0

    def parts(self, run: Sequence[_Operator]) -> list[composites.Part]:
        made, parts = {run[0].inputs[0]: composites.INPUT}, []
        for number, each in enumerate(run):
            inputs = tuple(made[index] if index in made else self.value(index) for index in each.inputs)
            usual = vars(PART_OPTIONS[each.name]()) if each.name in PART_OPTIONS else {}
            given = {key: getattr(each.options, key, None) for key in usual}
            options = {key: value for key, value in given.items() if value != usual[key]}
            parts.append(composites.Part(each.name, inputs, self.value(each.outputs[0]), options))
            made[each.outputs[0]] = number
        return parts

    def read(self, operator: _Operator) -> None:
        name, label = operator.name, self.label(operator)
        output, options = operator.outputs[0], operator.options
        inputs = [self.copies.get(index, index) for index in operator.inputs]
        types = self.type(inputs[0]), self.type(output)
        if name in ("SHAPE", "PACK", "STRIDED_SLICE") and types[1] == "INT32":
            return  # shapes are fixed, so the arithmetic that works out a RESHAPE's target has no use
        if name == "QUANTIZE" and ("UINT8" in types or (inputs[0], types[0]) == (self.input, "FLOAT32")):
            self.edge(label, inputs[0], output)
        elif name in ("TILE", "BROADCAST_TO") and self.shape(inputs[0]) == self.shape(output):
            self.copies[output] = inputs[0]  # a class token, once for each window of the batch
        elif name in SPLITS:
            self.add(*split(self, name, inputs, options, operator.outputs, label))
        elif name == "GATHER" and inputs[1] in self.curves:
            root, places = next(iter(self.curves[inputs[1]].items()))
            values = self.constant(inputs[0], "int8")
            if values.ndim != 1 or not 0 <= places.min() <= places.max() < len(values):
                raise Unsupported("picks from something other than a table of single values.")
            self.table(label, root, self.activation(output), values[places.astype(int)])
        elif name in pointwise.FUNCTIONS and (name not in BUILDERS or types != ("INT8", "INT8")):
            self.island(name, label, inputs[:1] if name in pointwise.RESHAPES else inputs, output, options)
        elif name not in BUILDERS:
            raise Unsupported(
                f"is not supported. Build the model from: {', '.join(sorted([*BUILDERS, *SPLITS]))}; and functions "
                "of one value."
            )
        elif inputs[0] in self.curves:
            raise Unsupported(
                "was left in float, and only a function of one value can be a table. Put a convolution or a dense "
                "layer between the two, or bring the model as ONNX to `preictal train`."
            )
        else:
            ends = {"inputs": (self.activation(inputs[0]),), "output": self.activation(output)}
            built = BUILDERS[name](self, name, inputs, options, name=label, **ends)
            self.add(*built if isinstance(built, list) else [built])

    def add(self, *ops: g.Op) -> None:
        for op in ops:
            if self.ops.setdefault(op.output, op) is not op:
                raise Unsupported("writes a tensor that exists already.")

    def edge(self, label: str, source: int, output: int) -> None:
        """A QUANTIZE from the file's float32 or uint8 input, or to its uint8 output. Mostly it leaves nothing."""
        if self.type(source) == "FLOAT32":
            self.input = self.activation(output)
            return
        before, after = (
            self.tensors[self.activation(i, "uint8" if self.type(i) == "UINT8" else "int8")]
            for i in (source, output)
        )
        same = (before.scale, before.zero_point) == (after.scale, after.zero_point)
        if same and source == self.input:
            self.input = output
        elif same and output == self.output:
            self.output = source
        else:
            self.add(g.Lookup(name=label, inputs=(source,), output=output, function="quantize"))

    def island(self, name: str, label: str, inputs: list[int], output: int, options: Any) -> None:
        """An operator of one value. Where its output is int8, that ends a table."""
        if any(index in self.spoilt and self.type(index) != "INT8" for index in inputs):
            self.spoilt.add(output)
            return
        from_int8 = self.type(inputs[0]) == "INT8"
        # TFLite Micro divides in fixed point, which a rounded float would not match.
        if from_int8 and name == "DIV":
            raise Unsupported("is not supported in int8. Multiply by a constant, or by an rsqrt.")
        if name.startswith("SELECT") and inputs[0] not in self.curves and self.type(inputs[0]) == "BOOL":
            raise Unsupported(
                "applies a mask, whose fill leaves the converter's int8 no steps for the scores. Bring the float "
                "model as ONNX to `preictal train`."
            )
        if from_int8 and name in pointwise.FIXED_POINT:
            ends = (self.tensors[self.activation(index)] for index in (inputs[0], output))
            self.table(label, inputs[0], output, pointwise.FIXED_POINT[name](*ends))
            return
        operands = [self.operand(index, name) for index in inputs]
        varying = [each for each in operands if isinstance(each, dict)]
        roots = [root for root in varying[0] if all(root in each for each in varying)] if varying else []
        if not roots:
            raise Unsupported(
                f"combines different tensors, which only int8 ADD, SUB and MUL can. {FULL_INTEGER}"
            )
        activation = fused(options).upper()
        curves = {}
        for root in roots:
            curve = pointwise.compute(
                name, options, [each[root] if isinstance(each, dict) else each for each in operands]
            )
            curve = curve if activation == "NONE" else pointwise.compute(activation, None, [curve])
            curves[root] = np.trunc(curve) if self.type(output) == "INT32" else curve
        if self.type(output) == "INT8" and name != "CAST":
            self.table(
                label, roots[0], output, rq.quantized(curves[roots[0]], self.tensors[self.activation(output)])
            )
        elif self.type(output) in ("FLOAT32", "INT32", "BOOL"):
            self.curves[output] = curves
        else:
            raise Unsupported(f"gives a {self.type(output).lower()} tensor. {FULL_INTEGER}")

    def operand(self, index: int, name: str) -> Curves | Array:
        """An input of the operator `name` in an island: curves, or one number."""
        if index in self.curves:
            return self.curves[index]
        dtype = self.type(index).lower()
        data = self.data(index, dtype if dtype in ("float32", "int32") else "int8")
        if data is not None and data.min() != data.max():
            raise Unsupported(
                f"has a constant of several values, which only int8 ADD, SUB and MUL can. {FULL_INTEGER}"
            )
        if dtype != "int8":
            if data is None:
                raise Unsupported(f"has a {dtype} tensor where int8 is needed. {FULL_INTEGER}")
            return data.ravel()[:1]
        tensor = self.tensors[self.activation(index)]
        reals = np.arange(-128, 128) if name == "CAST" else rq.real_values(tensor)
        reals = pointwise.as_compared(reals, tensor) if name in pointwise.COMPARISONS else reals
        if data is not None:
            return np.asarray(reals[int(data.flat[0]) + 128])
        curves = {index: reals}
        while (op := self.ops.get(index)) and op.inputs[0] not in curves and len(curves) < MAX_ANCESTORS:
            if self.complaint(op) or (table := pointwise.table_of(op, self.tensors)) is None:
                break
            curves[op.inputs[0]], index = curves[index][table.astype(int) + 128], op.inputs[0]
        return curves

    def table(self, label: str, source: int, output: int, values: Array) -> None:
        if self.tensors[source].shape != self.tensors[output].shape:
            reshaped = self.added(replace(self.tensors[source], shape=self.tensors[output].shape))
            self.add(g.Reshape(name=label, inputs=(source,), output=reshaped))
            source = reshaped
        self.add(g.Table(name=label, inputs=(source,), output=output, values=values))

    def end_in_int8(self) -> None:
        """The output is float: that of a DEQUANTIZE, which is dropped, or of an island, which gets a scale."""
        root, curve = next(iter(self.curves[self.output].items()))
        if np.array_equal(curve, rq.real_values(self.tensors[root])):
            self.output = root
        else:
            output = self.tensors[self.output] = pointwise.covering(self.shape(self.output), curve)
            self.table("output", root, self.output, rq.quantized(curve, output))
