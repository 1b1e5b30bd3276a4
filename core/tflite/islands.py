"""Runs of a file's operators that work value by value, each of which becomes one table.

The stock converter leaves ELU and the like in float, between a DEQUANTIZE and a QUANTIZE. Every tensor inside such an
island is a function of an int8 tensor before it, its root. So the reader holds it as a curve: its value for each of the
root's 256 values. The operator that gives int8 again ends the island, and its curve is the table.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Array, Int8
from ..graph import operators as g
from ..graph import requantize as rq
from ..graph.check import complaint_alone
from ..graph.reference import run_graph
from . import pointwise
from .builders import fused
from .tensors import FULL_INTEGER, File, StoredOperator, Unsupported

MAX_ANCESTORS = 8
"""How far back two tensors are followed to find one that both are functions of."""

Curves = dict[int, Array]
"""A tensor's curve for each int8 tensor that can be its root, by that one's index. The nearest comes first."""


class Islands:
    """The float tensors of a file as it is read. `int8_ops` are the operators read so far, by their outputs."""

    def __init__(self, file: File, int8_ops: Mapping[int, g.Op]) -> None:
        self._file = file
        self._int8_ops = int8_ops
        self._curves: dict[int, Curves] = {}
        self.spoilt: set[int] = set()
        """The outputs of operators that were refused. What follows from them is no further obstacle."""

    def __contains__(self, tensor: int) -> bool:
        return tensor in self._curves

    def read(self, stored: StoredOperator, label: str) -> list[g.Op]:
        """Take in an operator of one value. Where its output is int8, that ends an island, and gives its table."""
        file, output = self._file, stored.output
        if stored.builtin in pointwise.RESHAPES:  # the second input is the new shape
            stored = replace(stored, inputs=stored.inputs[:1])
        if any(index in self.spoilt and file.type(index) != "INT8" for index in stored.inputs):
            self.spoilt.add(output)
            return []
        self._check_supported(stored)
        source = stored.inputs[0]
        if file.type(source) == "INT8" and stored.builtin in pointwise.FIXED_POINT:
            values = pointwise.FIXED_POINT[stored.builtin](file.tensor(source), file.tensor(output))
            return self._table(label, source, output, values)

        curves = self._computed(stored)
        output_type = file.type(output)
        if output_type == "INT8" and stored.builtin != "CAST":
            root, curve = _nearest(curves)
            return self._table(label, root, output, rq.quantized(curve, file.tensor(output)))
        if output_type not in ("FLOAT32", "INT32", "BOOL"):
            raise Unsupported(f"gives a {output_type.lower()} tensor. {FULL_INTEGER}")
        self._curves[output] = curves
        return []

    def read_gather(self, stored: StoredOperator, label: str) -> list[g.Op]:
        """A GATHER from a constant at places that an island gives, which is how our own files hold a table."""
        root, places = _nearest(self._curves[stored.inputs[1]])
        values = self._file.constant(stored.inputs[0], "int8")
        if values.ndim != 1 or not 0 <= places.min() <= places.max() < len(values):
            raise Unsupported("picks from something other than a table of single values.")
        output = self._file.activation(stored.output)
        return self._table(label, root, output, values[places.astype(int)])

    def end_in_int8(self, output: int) -> tuple[int, list[g.Op]]:
        """The int8 tensor that takes the place of the model's float output, and the operators that make it.

        A bare DEQUANTIZE is dropped. The output of any other island gets a scale.
        """
        root, curve = _nearest(self._curves[output])
        if np.array_equal(curve, rq.real_values(self._file.tensors[root])):
            return root, []
        tensor = rq.covering(self._file.shape(output), curve)
        self._file.tensors[output] = tensor
        return output, self._table("output", root, output, rq.quantized(curve, tensor))

    def _check_supported(self, stored: StoredOperator) -> None:
        source = stored.inputs[0]
        source_type = self._file.type(source)
        # TFLite Micro divides in fixed point, which a rounded float would not match.
        if stored.builtin == "DIV" and source_type == "INT8":
            raise Unsupported("is not supported in int8. Multiply by a constant, or by an rsqrt.")
        if stored.builtin.startswith("SELECT") and source_type == "BOOL" and source not in self._curves:
            raise Unsupported(
                "applies a mask, whose fill leaves the converter's int8 no steps for the scores. Bring the float "
                "model as ONNX to `preictal train`."
            )

    def _computed(self, stored: StoredOperator) -> Curves:
        """The curves of an operator's output, for each root that all of its inputs have."""
        operands = [self._operand(index, stored.builtin) for index in stored.inputs]
        roots = _common_roots([operand for operand in operands if isinstance(operand, dict)])
        if not roots:
            raise Unsupported(
                f"combines different tensors, which only int8 ADD, SUB and MUL can. {FULL_INTEGER}"
            )
        activation = fused(stored.options)
        curves = {}
        for root in roots:
            arguments = [operand[root] if isinstance(operand, dict) else operand for operand in operands]
            curve = pointwise.compute(stored.builtin, stored.options, arguments)
            if activation != "none":
                curve = pointwise.compute(activation.upper(), None, [curve])
            if self._file.type(stored.output) == "INT32":
                curve = np.trunc(curve)
            curves[root] = curve
        return curves

    def _operand(self, index: int, builtin: str) -> Curves | Array:
        """An input of this operator in an island: its curves, or one number if it is a constant."""
        if index in self._curves:
            return self._curves[index]
        dtype = self._file.type(index).lower()
        data = self._file.data(index, dtype if dtype in ("float32", "int32") else "int8")
        if data is not None and data.min() != data.max():
            raise Unsupported(
                f"has a constant of several values, which only int8 ADD, SUB and MUL can. {FULL_INTEGER}"
            )
        if dtype != "int8":
            if data is None:
                raise Unsupported(f"has a {dtype} tensor where int8 is needed. {FULL_INTEGER}")
            return data.ravel()[:1]
        curve = pointwise.as_operand(builtin, self._file.tensor(index))
        if data is not None:
            return np.asarray(curve[int(data.flat[0]) + 128])
        return self._with_ancestors(index, curve)

    def _with_ancestors(self, tensor: int, curve: Array) -> Curves:
        """The curve of an int8 tensor, and the same for each earlier one that it is a function of, value by value."""
        tensors = self._file.tensors
        curves = {tensor: curve}
        while tensor in self._int8_ops and len(curves) < MAX_ANCESTORS:
            maker = self._int8_ops[tensor]
            source = maker.inputs[0]
            if source in curves or complaint_alone(maker, tensors):  # only a damaged file has a loop
                break
            table = _table_of(maker, tensors)
            if table is None:
                break
            curves[source] = curves[tensor][table.astype(int) + 128]
            tensor = source
        return curves

    def _table(self, label: str, source: int, output: int, values: Array) -> list[g.Op]:
        """A table, and before it a reshape if the island had one."""
        tensors = self._file.tensors
        ops: list[g.Op] = []
        if tensors[source].shape != tensors[output].shape:
            reshaped = self._file.added(replace(tensors[source], shape=tensors[output].shape))
            ops.append(g.Reshape(name=label, inputs=(source,), output=reshaped))
            source = reshaped
        ops.append(g.Table(name=label, inputs=(source,), output=output, values=values))
        return ops


def _nearest(curves: Curves) -> tuple[int, Array]:
    """The nearest root, and the curve for it."""
    return next(iter(curves.items()))


def _common_roots(operands: list[Curves]) -> list[int]:
    if not operands:
        return []
    return [root for root in operands[0] if all(root in curves for curves in operands)]


def _table_of(op: g.Op, tensors: Mapping[int, g.Tensor]) -> Int8 | None:
    """What a checked operator makes of each value of its first input, if its output depends on nothing else.

    The reference runs the operator alone, on a tensor that holds each int8 value once.
    """
    if not isinstance(op, g.Elementwise | g.Lookup):
        return None
    source, output = op.inputs[0], op.output
    small_tensors = {index: replace(tensors[index], shape=(256, 1)) for index in (source, output)}
    if isinstance(op, g.Elementwise):
        other = tensors[op.inputs[1]]
        source_is_repeated = tensors[source].size != tensors[output].size
        if source_is_repeated or other.data is None or other.data.min() != other.data.max():
            return None
        small_tensors[op.inputs[1]] = replace(other, shape=(1,), data=other.data.ravel()[:1])
    every_value = np.arange(-128, 128, dtype=np.int8)
    return run_graph(g.numbered([op], small_tensors, source, output), every_value[None]).ravel()
