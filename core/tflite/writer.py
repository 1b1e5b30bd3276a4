"""The integer graph as a `.tflite` file of built-in int8 operators, written straight through the schema."""

from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ..arrays import Array
from ..graph import operators as g
from ..graph.requantize import GATE_SCALE
from .composites import INPUT, Part, Value, parts_of

ACTIVATIONS: dict[g.Activation, int] = {"none": 0, "relu": 1, "relu6": 3}
PADDINGS: dict[g.Padding, int] = {"same": 0, "valid": 1}
_TYPES = {"int8": schema.TensorType.INT8, "int16": schema.TensorType.INT16, "int32": schema.TensorType.INT32}
# The first version of each operator that takes int8, where that is not 2. Old runtimes refuse later ones.
_VERSIONS = {
    "CONV_2D": 3,
    "DEPTHWISE_CONV_2D": 3,
    "FULLY_CONNECTED": 5,
    "REVERSE_V2": 3,
    "RESHAPE": 1,
    "ELU": 1,
    "CAST": 1,
    "UNIDIRECTIONAL_SEQUENCE_LSTM": 1,
    "DIV": 1,
}
PART_OPTIONS = {
    **dict.fromkeys(["MEAN", "SUM"], schema.ReducerOptionsT),
    "ADD": schema.AddOptionsT,
    "SUB": schema.SubOptionsT,
    "MUL": schema.MulOptionsT,
    "DIV": schema.DivOptionsT,
    "BATCH_MATMUL": schema.BatchMatMulOptionsT,
    "SOFTMAX": schema.SoftmaxOptionsT,
}


TABLE_OPERATORS = "CAST", "ADD", "GATHER"
"""A table in a file: its input as int32, plus 128, picks from a constant. Every runtime computes that exactly."""


def builtin_names(graph: g.Graph) -> list[str]:
    """The operators in the graph's file, which an interpreter must have."""
    return sorted({name for op in graph.ops for name in stored_as(graph, op)})


def stored_as(graph: g.Graph, op: g.Op) -> list[str]:
    """The operators that the file holds for this one."""
    if isinstance(op, g.Table):
        return list(TABLE_OPERATORS)
    parts = parts_of(op, graph.tensors[op.inputs[0]], graph.tensors[op.output])
    return [part.name for part in parts] or [builtin_name(op)]


def builtin_name(op: g.Op) -> str:
    """The TFLite operator that `op` becomes, or TABLE or NORM."""
    match op:
        case g.Pool():
            return f"{op.kind.upper()}_POOL_2D"
        case g.Lookup():
            return op.function.upper()
        case g.Reduce():
            return "REDUCE_MAX" if op.kind == "max" else op.kind.upper()
    renamed: dict[type, str] = {
        g.Conv: "CONV_2D",
        g.Depthwise: "DEPTHWISE_CONV_2D",
        g.Dense: "FULLY_CONNECTED",
        g.MatMul: "BATCH_MATMUL",
        g.SquaredDifference: "SQUARED_DIFFERENCE",
        g.Concat: "CONCATENATION",
        g.Reverse: "REVERSE_V2",
        g.Lstm: "UNIDIRECTIONAL_SEQUENCE_LSTM",
    }
    return renamed.get(type(op), type(op).__name__.upper())


def write_tflite(graph: g.Graph) -> bytes:
    """The graph's tensors keep their indices in the file; weights and other constants follow them."""
    file = _File(graph)
    for op in graph.ops:
        file.write(op)
    codes = []
    for name in file.names:
        code = getattr(schema.BuiltinOperator, name)
        version = _VERSIONS.get(name, 2)
        codes.append(schema.OperatorCodeT(deprecatedBuiltinCode=code, builtinCode=code, version=version))
    subgraph = schema.SubGraphT(file.tensors, [graph.input], [graph.output], file.operators, "main")
    builder = flatbuffers.Builder()
    builder.Finish(schema.ModelT(3, codes, [subgraph], "preictal", file.buffers).Pack(builder), b"TFL3")
    return bytes(builder.Output())


class _File:
    """The operators, tensors and buffers of a file, as they accumulate."""

    def __init__(self, graph: g.Graph) -> None:
        self.graph, self.names = graph, builtin_names(graph)
        self.operators: list[Any] = []
        self.tensors: list[Any] = []
        self.buffers = [schema.BufferT()]
        for tensor in graph.tensors:
            self.tensor(tensor.shape, "int8", [tensor.scale], tensor.zero_point, tensor.data)
        self.tensors[graph.input].name = "input"
        for op in graph.ops:
            self.tensors[op.output].name = op.name

    def tensor(
        self,
        shape: tuple[int, ...],
        dtype: str,
        scales: Any = None,
        zero_point: int = 0,
        data: Array | None = None,
    ) -> int:
        tensor = schema.TensorT(shape=list(shape), type=_TYPES[dtype])
        if scales is not None:
            tensor.quantization = schema.QuantizationParametersT(
                scale=np.array(scales, np.float32), zeroPoint=np.full(len(scales), zero_point, np.int64)
            )
        if data is not None:
            tensor.buffer = len(self.buffers)
            self.buffers.append(schema.BufferT(data=np.frombuffer(data.astype(dtype).tobytes(), np.uint8)))
        self.tensors.append(tensor)
        return len(self.tensors) - 1

    def constant(self, data: Array, dtype: str, scales: Array | None = None) -> int:
        return self.tensor(data.shape, dtype, scales, data=data)

    def integers(self, values: Any) -> list[int]:
        return [self.constant(np.array(values), "int32")]

    def operator(self, name: str, inputs: list[int], output: int, options: Any = None) -> None:
        operator = schema.OperatorT(self.names.index(name), inputs, [output], builtinOptions=options)
        if options is not None:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, type(options).__name__[:-1])
        self.operators.append(operator)

    def write(self, op: g.Op) -> None:
        output = self.graph.tensors[op.output]
        if isinstance(op, g.Table):
            wide, places = (self.tensor(output.shape, "int32") for _ in range(2))
            table = self.tensor((256,), "int8", [output.scale], output.zero_point, op.values)
            self.operator("CAST", list(op.inputs), wide)
            self.operator("ADD", [wide, *self.integers([128])], places, schema.AddOptionsT())
            self.operator("GATHER", [table, places], op.output, schema.GatherOptionsT())
            return
        if parts := parts_of(op, self.graph.tensors[op.inputs[0]], output):
            self.write_parts(op, parts)
            return
        constants, options = self.describe(op)
        inputs = op.inputs[::-1] if isinstance(op, g.Sub) and op.swapped else op.inputs
        self.operator(builtin_name(op), [*inputs, *constants], op.output, options)
        if isinstance(op, g.Lstm):
            gates = [self.tensor((0,), "int16", [GATE_SCALE]) for _ in range(4)]
            hidden = self.tensor((0,), "int8", [output.scale], output.zero_point)
            self.operators[-1].intermediates = [*gates, hidden]

    def write_parts(self, op: g.Op, parts: list[Part]) -> None:
        made = {INPUT: op.inputs[0]}
        for number, part in enumerate(parts):
            inputs = [self.value(each) if isinstance(each, Value) else made[each] for each in part.inputs]
            made[number] = op.output if part is parts[-1] else self.value(part.output)
            options = PART_OPTIONS[part.name](**part.options) if part.name in PART_OPTIONS else None
            self.operator(part.name, inputs, made[number], options)

    def value(self, value: Value) -> int:
        scales = None if value.scale is None else [value.scale]
        data = None if value.data is None else np.array(value.data)
        return self.tensor(value.shape, value.dtype, scales, value.zero_point, data)

    def describe(self, op: g.Op) -> tuple[list[int], Any]:
        """The constant inputs of `op`, and its options."""
        source, output = self.graph.tensors[op.inputs[0]], self.graph.tensors[op.output]
        match op:
            case g.Weighted():
                return self._weighted(op, source, output)
            case g.Pool():
                sizes = *op.stride[::-1], *op.size[::-1]
                return [], schema.Pool2DOptionsT(PADDINGS[op.padding], *sizes, ACTIVATIONS[op.activation])
            case g.Add():
                return [], schema.AddOptionsT(ACTIVATIONS[op.activation])
            case g.Sub():
                return [], schema.SubOptionsT(ACTIVATIONS[op.activation])
            case g.Mul():
                return [], schema.MulOptionsT(ACTIVATIONS[op.activation])
            case g.SquaredDifference():
                return [], schema.SquaredDifferenceOptionsT()
            case g.MatMul():
                return [], schema.BatchMatMulOptionsT(adjY=True)
            case g.Lookup():
                return [], schema.LeakyReluOptionsT(op.alpha) if op.function == "leaky_relu" else None
            case g.Reduce():
                return self.integers(op.axes), schema.ReducerOptionsT(len(source.shape) == len(output.shape))
            case g.Softmax():
                return [], schema.SoftmaxOptionsT(op.beta)
            case g.Reshape():
                return self.integers(output.shape), schema.ReshapeOptionsT(list(output.shape))
            case g.Transpose():
                return self.integers(op.order), None
            case g.Pad():
                return self.integers(op.amounts), None
            case g.Slice():
                return self.integers(op.begin) + self.integers(output.shape), None
            case g.Concat():
                return [], schema.ConcatenationOptionsT(op.axis)
            case g.Reverse():
                return self.integers([op.axis]), None
        assert isinstance(op, g.Lstm)
        return self._lstm(op, source, output)

    def _weighted(self, op: g.Weighted, source: g.Tensor, output: g.Tensor) -> tuple[list[int], Any]:
        weights = self.constant(op.weights, "int8", op.weight_scales)
        constants = [weights, self.constant(op.bias, "int32", op.weight_scales * source.scale)]
        activation = ACTIVATIONS[op.activation]
        if not isinstance(op, g.Convolution):
            return constants, schema.FullyConnectedOptionsT(activation, keepNumDims=len(output.shape) > 2)
        options = schema.Conv2DOptionsT()
        if isinstance(op, g.Depthwise):
            options = schema.DepthwiseConv2DOptionsT(depthMultiplier=output.shape[-1] // source.shape[-1])
            self.tensors[weights].quantization.quantizedDimension = 3
        options.padding, options.fusedActivationFunction = PADDINGS[op.padding], activation
        options.strideH, options.strideW = op.stride
        options.dilationHFactor, options.dilationWFactor = op.dilation
        return constants, options

    def _lstm(self, op: g.Lstm, source: g.Tensor, output: g.Tensor) -> tuple[list[int], Any]:
        def gates(arrays: Array, dtype: str, scales: Array) -> list[int]:
            return [
                self.constant(array, dtype, scale[None]) for array, scale in zip(arrays, scales, strict=True)
            ]

        shape = 1, output.shape[-1]
        state = [
            self.tensor(shape, "int8", [output.scale], output.zero_point),
            self.tensor(shape, "int16", [2.0**op.cell_power]),
        ]
        for index in state:
            self.tensors[index].isVariable = True
        weights = gates(op.input_weights, "int8", op.input_scales)
        weights += gates(op.recurrent_weights, "int8", op.recurrent_scales)
        bias = gates(op.bias, "int32", op.input_scales * source.scale)
        options = schema.UnidirectionalSequenceLSTMOptionsT(schema.ActivationFunctionType.TANH, op.cell_clip)
        # -1 stands for no peepholes, no projection and no layer normalization.
        return [*weights, -1, -1, -1, *bias, -1, -1, *state, -1, -1, -1, -1], options
