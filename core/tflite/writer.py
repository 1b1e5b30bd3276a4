"""The integer graph as a `.tflite` file of built-in int8 operators, written straight through the schema."""

from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from ..arrays import Array
from ..graph import operators as g
from ..graph.requantize import GATE_SCALE
from .composites import INPUT, Part, Value, parts_of

FILE_MARK = b"TFL3"
SCHEMA_VERSION = 3
ACTIVATIONS: dict[g.Activation, int] = {"none": 0, "relu": 1, "relu6": 3}
PADDINGS: dict[g.Padding, int] = {"same": 0, "valid": 1}
_TYPES = {"int8": schema.TensorType.INT8, "int16": schema.TensorType.INT16, "int32": schema.TensorType.INT32}
_ABSENT = -1
"""In place of an optional input."""
# The first version of each operator that takes int8. Old runtimes refuse later ones.
_USUAL_VERSION = 2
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
OPTION_TABLES = {
    "MEAN": schema.ReducerOptionsT,
    "SUM": schema.ReducerOptionsT,
    "ADD": schema.AddOptionsT,
    "SUB": schema.SubOptionsT,
    "MUL": schema.MulOptionsT,
    "DIV": schema.DivOptionsT,
    "BATCH_MATMUL": schema.BatchMatMulOptionsT,
    "SOFTMAX": schema.SoftmaxOptionsT,
}
"""The table of options of each kind of operator that can be a part of a composite."""
_BUILTINS: dict[type, str] = {
    g.Conv: "CONV_2D",
    g.Depthwise: "DEPTHWISE_CONV_2D",
    g.Dense: "FULLY_CONNECTED",
    g.MatMul: "BATCH_MATMUL",
    g.SquaredDifference: "SQUARED_DIFFERENCE",
    g.Concat: "CONCATENATION",
    g.Reverse: "REVERSE_V2",
    g.Lstm: "UNIDIRECTIONAL_SEQUENCE_LSTM",
}
"""Those that are not simply the name of the class, in capitals."""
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
    if parts:
        return [part.name for part in parts]
    return [builtin_name(op)]


def builtin_name(op: g.Op) -> str:
    """The TFLite operator that `op` becomes, or TABLE or NORM."""
    match op:
        case g.Pool():
            return f"{op.kind.upper()}_POOL_2D"
        case g.Lookup():
            return op.function.upper()
        case g.Reduce():
            return "REDUCE_MAX" if op.kind == "max" else op.kind.upper()
    return _BUILTINS.get(type(op), type(op).__name__.upper())


def write_tflite(graph: g.Graph) -> bytes:
    """The graph's tensors keep their indices in the file; weights and other constants follow them.

    A model's hash is taken of these bytes, so even the order in which tensors are added must stay.
    """
    file = _File(graph)
    for op in graph.ops:
        file.write(op)
    subgraph = schema.SubGraphT(
        tensors=file.tensors,
        inputs=[graph.input],
        outputs=[graph.output],
        operators=file.operators,
        name="main",
    )
    model = schema.ModelT(
        version=SCHEMA_VERSION,
        operatorCodes=[_operator_code(builtin) for builtin in file.builtins],
        subgraphs=[subgraph],
        description="preictal",
        buffers=file.buffers,
    )
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), FILE_MARK)
    return bytes(builder.Output())


def _operator_code(builtin: str) -> Any:
    code = getattr(schema.BuiltinOperator, builtin)
    version = _VERSIONS.get(builtin, _USUAL_VERSION)
    return schema.OperatorCodeT(deprecatedBuiltinCode=code, builtinCode=code, version=version)


class _File:
    """The operators, tensors and buffers of a file, as they accumulate. A method that adds a tensor gives its index."""

    def __init__(self, graph: g.Graph) -> None:
        self.graph = graph
        self.builtins = builtin_names(graph)
        self.operators: list[Any] = []
        self.tensors: list[Any] = []
        self.buffers = [schema.BufferT()]  # the first is empty, and stands for no data
        for tensor in graph.tensors:
            self.tensor(tensor.shape, "int8", [tensor.scale], tensor.zero_point, tensor.data)
        self.tensors[graph.input].name = "input"
        for op in graph.ops:
            self.tensors[op.output].name = op.name

    def tensor(
        self, shape: g.Shape, dtype: str, scales: Any = None, zero_point: int = 0, data: Array | None = None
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

    def integers(self, values: Any) -> int:
        return self.constant(np.array(values), "int32")

    def value(self, value: Value) -> int:
        scales = None if value.scale is None else [value.scale]
        data = None if value.data is None else np.array(value.data)
        return self.tensor(value.shape, value.dtype, scales, value.zero_point, data)

    def operator(self, builtin: str, inputs: list[int], output: int, options: Any = None) -> None:
        operator = schema.OperatorT(self.builtins.index(builtin), inputs, [output], builtinOptions=options)
        if options is not None:
            table_name = type(options).__name__.removesuffix("T")
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, table_name)
        self.operators.append(operator)

    def write(self, op: g.Op) -> None:
        source, output = self.graph.tensors[op.inputs[0]], self.graph.tensors[op.output]
        parts = parts_of(op, source, output)
        if parts:
            self._write_parts(op, parts)
        elif isinstance(op, g.Table):
            self._write_table(op, output)
        elif isinstance(op, g.Weighted):
            self._write_weighted(op, source, output)
        elif isinstance(op, g.Lstm):
            self._write_lstm(op, source, output)
        else:
            inputs = list(op.inputs)
            if isinstance(op, g.Sub) and op.swapped:
                inputs.reverse()
            inputs += [self.integers(values) for values in _constant_inputs(op, output)]
            self.operator(builtin_name(op), inputs, op.output, _options(op, source, output))

    def _write_parts(self, op: g.Op, parts: list[Part]) -> None:
        results = {INPUT: op.inputs[0]}  # for each part's number, the tensor that it made
        for number, part in enumerate(parts):
            inputs = [
                self.value(operand) if isinstance(operand, Value) else results[operand]
                for operand in part.inputs
            ]
            results[number] = op.output if part is parts[-1] else self.value(part.output)
            options = OPTION_TABLES[part.name](**part.options) if part.name in OPTION_TABLES else None
            self.operator(part.name, inputs, results[number], options)

    def _write_table(self, op: g.Table, output: g.Tensor) -> None:
        widened = self.tensor(output.shape, "int32")
        places = self.tensor(output.shape, "int32")
        table = self.tensor((256,), "int8", [output.scale], output.zero_point, op.values)
        self.operator("CAST", list(op.inputs), widened)
        self.operator("ADD", [widened, self.integers([128])], places, schema.AddOptionsT())
        self.operator("GATHER", [table, places], op.output, schema.GatherOptionsT())

    def _write_weighted(self, op: g.Weighted, source: g.Tensor, output: g.Tensor) -> None:
        weights = self.constant(op.weights, "int8", op.weight_scales)
        bias = self.constant(op.bias, "int32", op.weight_scales * source.scale)
        if isinstance(op, g.Depthwise):  # its output channels are the last axis, and not the first
            self.tensors[weights].quantization.quantizedDimension = 3
        self.operator(builtin_name(op), [*op.inputs, weights, bias], op.output, _options(op, source, output))

    def _write_lstm(self, op: g.Lstm, source: g.Tensor, output: g.Tensor) -> None:
        state_shape = 1, output.shape[-1]
        hidden = self.tensor(state_shape, "int8", [output.scale], output.zero_point)
        cell = self.tensor(state_shape, "int16", [2.0**op.cell_power])
        self.tensors[hidden].isVariable = True
        self.tensors[cell].isVariable = True

        inputs = list(op.inputs)
        inputs += self._gates(op.input_weights, "int8", op.input_scales)
        inputs += self._gates(op.recurrent_weights, "int8", op.recurrent_scales)
        inputs += [_ABSENT] * 3  # the peepholes
        inputs += self._gates(op.bias, "int32", op.input_scales * source.scale)
        inputs += [_ABSENT] * 2  # the projection's weights and bias
        inputs += [hidden, cell]
        inputs += [_ABSENT] * g.LSTM_GATES  # layer normalization
        options = schema.UnidirectionalSequenceLSTMOptionsT(schema.ActivationFunctionType.TANH, op.cell_clip)
        self.operator(builtin_name(op), inputs, op.output, options)

        # These tensors are empty, and only tell the quantization of each gate and of the hidden state.
        intermediates = [self.tensor((0,), "int16", [GATE_SCALE]) for _ in range(g.LSTM_GATES)]
        intermediates.append(self.tensor((0,), "int8", [output.scale], output.zero_point))
        self.operators[-1].intermediates = intermediates

    def _gates(self, arrays: Array, dtype: str, scales: Array) -> list[int]:
        """A constant for each gate, with that gate's scale."""
        return [self.constant(array, dtype, scale[None]) for array, scale in zip(arrays, scales, strict=True)]


def _constant_inputs(op: g.Op, output: g.Tensor) -> list[Any]:
    """The settings that TFLite takes as int32 tensors, and not as options."""
    match op:
        case g.Reduce():
            return [op.axes]
        case g.Reshape():
            return [output.shape]
        case g.Transpose():
            return [op.order]
        case g.Pad():
            return [op.amounts]
        case g.Slice():
            return [op.begin, output.shape]
        case g.Reverse():
            return [[op.axis]]
    return []


def _options(op: g.Op, source: g.Tensor, output: g.Tensor) -> Any:
    """The operator's table of options, if it has one."""
    activation = ACTIVATIONS[g.activation_of(op)]
    match op:
        case g.Convolution() | g.Pool():
            return _window_options(op, source, output)
        case g.Dense():
            return schema.FullyConnectedOptionsT(activation, keepNumDims=len(output.shape) > 2)
        case g.Add() | g.Sub() | g.Mul():
            return OPTION_TABLES[builtin_name(op)](activation)
        case g.SquaredDifference():
            return schema.SquaredDifferenceOptionsT()
        case g.MatMul():
            return schema.BatchMatMulOptionsT(adjY=True)
        case g.Lookup(function="leaky_relu"):
            return schema.LeakyReluOptionsT(op.alpha)
        case g.Reduce():
            return schema.ReducerOptionsT(keepDims=len(source.shape) == len(output.shape))
        case g.Softmax():
            return schema.SoftmaxOptionsT(op.beta)
        case g.Reshape():
            return schema.ReshapeOptionsT(list(output.shape))
        case g.Concat():
            return schema.ConcatenationOptionsT(op.axis)
    return None


def _window_options(op: g.Convolution | g.Pool, source: g.Tensor, output: g.Tensor) -> Any:
    if isinstance(op, g.Pool):
        options = schema.Pool2DOptionsT(filterHeight=op.size[0], filterWidth=op.size[1])
    elif isinstance(op, g.Depthwise):
        options = schema.DepthwiseConv2DOptionsT(depthMultiplier=output.shape[-1] // source.shape[-1])
    else:
        options = schema.Conv2DOptionsT()
    if isinstance(op, g.Convolution):
        options.dilationHFactor, options.dilationWFactor = op.dilation
    options.strideH, options.strideW = op.stride
    options.padding = PADDINGS[op.padding]
    options.fusedActivationFunction = ACTIVATIONS[op.activation]
    return options
