"""The tensors of a `.tflite` file, each checked as it is read."""

import math
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ..arrays import Array
from ..graph import operators as g
from ..graph.check import MAX_RANK, MAX_VALUES
from .composites import Value

MAX_TENSORS = 32768
FULL_INTEGER = (
    "Convert the model with a representative_dataset and supported_ops set to TFLITE_BUILTINS_INT8."
)


def names_in(enumeration: type) -> dict[int, str]:
    return {value: name for name, value in vars(enumeration).items() if name.isupper()}


_TYPES = names_in(schema.TensorType)


class Unsupported(Exception):
    """What an operator has or does that cannot be taken, as the end of a sentence that begins with "it"."""


class File:
    def __init__(self, content: bytes) -> None:
        self.model = schema.Model.GetRootAs(content)
        self.subgraph = self.model.Subgraphs(0)
        self.tensors: dict[int, g.Tensor] = {}
        self.bytes_left = 4 * len(content)  # tensors may share a buffer, but not without end

    def stored(self, index: int) -> Any:
        return self.subgraph.Tensors(within(index, self.subgraph.TensorsLength()))

    def type(self, index: int) -> str:
        return _TYPES[self.stored(index).Type()]

    def shape(self, index: int) -> tuple[int, ...]:
        stored = self.stored(index)
        shape = tuple(stored.Shape(axis) for axis in range(min(stored.ShapeLength(), MAX_RANK + 1)))
        if len(shape) > MAX_RANK or abs(math.prod(shape)) > MAX_VALUES:
            raise Unsupported(f"has a tensor past the limit of {MAX_RANK} axes and {MAX_VALUES:,} values.")
        return shape

    def data(self, index: int, dtype: str) -> Array | None:
        if self.type(index) != dtype.upper():
            raise Unsupported(
                f"has a {self.type(index).lower()} tensor where {dtype} is needed. {FULL_INTEGER}"
            )
        buffer = self.model.Buffers(within(self.stored(index).Buffer(), self.model.BuffersLength()))
        if not buffer.DataLength():
            return None
        self.bytes_left -= buffer.DataLength()
        if self.bytes_left < 0:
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
        stored = self.stored(index).Quantization()
        if stored is None or not stored.ScaleLength() or not stored.ZeroPointLength():
            raise Unsupported(f"has a tensor that is not quantized. {FULL_INTEGER}")
        return np.array(stored.ScaleAsNumpy()), stored.ZeroPointAsNumpy()

    def weights(self, index: int) -> tuple[Array, Array]:
        data = self.constant(index, "int8")
        scales, zero_points = self.quantization(index)
        if zero_points.any():
            raise Unsupported(f"has weights that are not symmetric. {FULL_INTEGER}")
        return data, scales

    def activation(self, index: int, dtype: str = "int8") -> int:
        """Read a tensor that operators pass on. A uint8 one is held as int8, with each value 128 less."""
        data = self.data(index, dtype)
        scales, zero_points = self.quantization(index)
        zero_point = zero_points.item() - 128 * (dtype == "uint8")
        self.tensors[int(index)] = g.Tensor(self.shape(index), scales.item(), zero_point, data)
        return int(index)

    def value(self, index: int) -> Value:
        """A tensor of any type of integers, as the parts of a composite operator describe theirs."""
        dtype, stored = self.type(index).lower(), self.stored(index).Quantization()
        data = self.data(index, dtype) if dtype in ("int16", "int32") else None
        values = None if data is None else tuple(data.ravel().tolist())
        if stored is None or stored.ScaleLength() != 1 or stored.ZeroPointLength() != 1:
            return Value(dtype, self.shape(index), data=values)
        return Value(dtype, self.shape(index), stored.Scale(0), stored.ZeroPoint(0), values)

    def added(self, tensor: g.Tensor) -> int:
        """The index of a tensor that the file does not have."""
        index = max(MAX_TENSORS, *self.tensors) + 1
        self.tensors[index] = tensor
        return index


def within(index: int, length: int) -> int:
    if not 0 <= index < length:
        raise IndexError(f"index {index} is out of range")
    return int(index)
