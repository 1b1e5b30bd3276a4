"""The tensors and operators of a `.tflite` file, each checked as it is read."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ..arrays import Array
from ..graph import operators as g
from ..graph.check import MAX_RANK, MAX_VALUES
from .composites import Value

MAX_TENSORS = 32768
MAX_LABEL_BYTES = 200
BUFFER_REUSE = 4
"""Tensors may share a buffer. The constants that are read may be this many times as large as the file, and no more."""
FULL_INTEGER = (
    "Convert the model with a representative_dataset and supported_ops set to TFLITE_BUILTINS_INT8."
)


def _names_by_code(enumeration: type) -> dict[int, str]:
    return {code: name for name, code in vars(enumeration).items() if name.isupper()}


_TYPES = _names_by_code(schema.TensorType)
_OPERATORS = _names_by_code(schema.BuiltinOperator)


class Unsupported(Exception):
    """What an operator has or does that cannot be taken, as the end of a sentence that begins with "it"."""


@dataclass(frozen=True)
class StoredOperator:
    """An operator as the file has it. `builtin` is its kind, such as CONV_2D, and `options` that kind's table."""

    builtin: str
    inputs: list[int]
    outputs: list[int]
    options: Any

    @property
    def output(self) -> int:
        return self.outputs[0]


class File:
    """A file's first subgraph. Every `index` is that of a tensor in it."""

    def __init__(self, content: bytes) -> None:
        self.model = schema.Model.GetRootAs(content)
        self.subgraph = self.model.Subgraphs(0)
        self.tensors: dict[int, g.Tensor] = {}
        """Those that the graph's operators may use: what `activation` has read, and what was `added`."""
        self._bytes_left = BUFFER_REUSE * len(content)

    def operator(self, number: int) -> StoredOperator:
        stored = schema.OperatorT.InitFromObj(self.subgraph.Operators(number))
        code = self.model.OperatorCodes(_within(stored.opcodeIndex, self.model.OperatorCodesLength()))
        # The schema has two fields for the code, and an old file fills only the deprecated one.
        builtin = _OPERATORS.get(max(code.BuiltinCode(), code.DeprecatedBuiltinCode()), "an unknown one")
        inputs = [int(index) for index in stored.inputs]
        outputs = [int(index) for index in stored.outputs]
        return StoredOperator(builtin, inputs, outputs, stored.builtinOptions)

    def label(self, operator: StoredOperator) -> str:
        """A name for people. A file names no operator, so it is that of the output."""
        name: bytes = self._stored(operator.output).Name() or b""
        return name[:MAX_LABEL_BYTES].decode(errors="replace") or operator.builtin

    def _stored(self, index: int) -> Any:
        return self.subgraph.Tensors(_within(index, self.subgraph.TensorsLength()))

    def type(self, index: int) -> str:
        return _TYPES[self._stored(index).Type()]

    def shape(self, index: int) -> g.Shape:
        stored = self._stored(index)
        rank = min(stored.ShapeLength(), MAX_RANK + 1)  # a damaged file may claim millions of axes
        shape = tuple(stored.Shape(axis) for axis in range(rank))
        if rank > MAX_RANK or abs(math.prod(shape)) > MAX_VALUES:
            raise Unsupported(f"has a tensor past the limit of {MAX_RANK} axes and {MAX_VALUES:,} values.")
        return shape

    def data(self, index: int, dtype: str) -> Array | None:
        """The values of a tensor that must have this type. It is None for one that is computed."""
        if self.type(index) != dtype.upper():
            raise Unsupported(
                f"has a {self.type(index).lower()} tensor where {dtype} is needed. {FULL_INTEGER}"
            )
        buffer = self.model.Buffers(_within(self._stored(index).Buffer(), self.model.BuffersLength()))
        if not buffer.DataLength():
            return None
        self._bytes_left -= buffer.DataLength()
        if self._bytes_left < 0:
            raise ValueError("its constants are larger than the file")
        return np.array(buffer.DataAsNumpy().view(dtype).reshape(self.shape(index)))

    def constant(self, index: int, dtype: str = "int32") -> Array:
        data = self.data(index, dtype)
        if data is None:
            raise Unsupported(
                "takes a computed tensor where a constant is needed. Give the model fixed shapes."
            )
        return data

    def quantization(self, index: int) -> tuple[Array, Array]:
        """The scales and the zero points."""
        stored = self._stored(index).Quantization()
        if stored is None or not stored.ScaleLength() or not stored.ZeroPointLength():
            raise Unsupported(f"has a tensor that is not quantized. {FULL_INTEGER}")
        return np.array(stored.ScaleAsNumpy()), stored.ZeroPointAsNumpy()

    def weights(self, index: int) -> tuple[Array, Array]:
        """The int8 values and their scales."""
        data = self.constant(index, "int8")
        scales, zero_points = self.quantization(index)
        if zero_points.any():
            raise Unsupported(f"has weights that are not symmetric. {FULL_INTEGER}")
        return data, scales

    def activation(self, index: int, dtype: str = "int8") -> int:
        """Read a tensor that operators pass on into `tensors`, and give its index.

        A uint8 one is held as int8, with each value 128 less.
        """
        data = self.data(index, dtype)
        scales, zero_points = self.quantization(index)
        zero_point = zero_points.item()
        if dtype == "uint8":
            zero_point -= 128
        self.tensors[int(index)] = g.Tensor(self.shape(index), scales.item(), zero_point, data)
        return int(index)

    def tensor(self, index: int, dtype: str = "int8") -> g.Tensor:
        """Likewise, but give the tensor itself."""
        return self.tensors[self.activation(index, dtype)]

    def value(self, index: int) -> Value:
        """A tensor of any type of integers, as the parts of a composite operator describe theirs."""
        dtype = self.type(index).lower()
        quantization = self._stored(index).Quantization()
        data = self.data(index, dtype) if dtype in ("int16", "int32") else None
        values = None if data is None else tuple(data.ravel().tolist())
        if quantization is None or quantization.ScaleLength() != 1 or quantization.ZeroPointLength() != 1:
            return Value(dtype, self.shape(index), data=values)
        return Value(dtype, self.shape(index), quantization.Scale(0), quantization.ZeroPoint(0), values)

    def added(self, tensor: g.Tensor) -> int:
        """The index of a tensor that the file does not have. It lies past all that a file can have."""
        index = max(MAX_TENSORS, *self.tensors) + 1
        self.tensors[index] = tensor
        return index


def _within(index: int, length: int) -> int:
    """The schema's accessors check no bounds."""
    if not 0 <= index < length:
        raise IndexError(f"index {index} is out of range")
    return int(index)
