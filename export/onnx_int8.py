"""The integer graph as ONNX in QDQ form, with the float model's input and output.

Tensors and weights are stored as uint8: on AVX2, onnxruntime's mixed-sign kernels saturate.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..core.arrays import Array
from ..core.graph import operators as g
from ..core.graph import requantize as rq
from ..core.pipeline import Pipeline

OPSET = 17
IR_VERSION = 8
TO_UINT8 = 128
"""What is added to an int8 value, and to its zero point, to store it as uint8."""
TO_CHANNELS_FIRST = [0, 3, 1, 2]
TO_CHANNELS_LAST = [0, 2, 3, 1]
LARGEST_NUDGED_POOL = 512
"""In a larger average ties are rare, and the nudge that breaks them would be lost in float32."""
LSTM_GATES = 4
_FUNCTIONS = {"relu": "Relu", "elu": "Elu", "logistic": "Sigmoid", "tanh": "Tanh", "quantize": "Identity"}


def float_input_shape(pipeline_input: tuple[int, ...]) -> tuple[int, ...]:
    """The graph's input shape as torch takes it, without the batch: channels first, no unit height."""
    _, height, width, channels = pipeline_input
    return (channels, width) if height == 1 else (channels, height, width)


def int8_onnx(pipeline: Pipeline) -> onnx.ModelProto:
    graph = pipeline.graph
    writer = _Writer(graph)
    shape = graph.tensors[graph.input].shape
    _, height, width, channels = shape
    writer.store(graph.input, writer.reshape("features", (1, channels, height, width)), channels_first=True)
    for op in graph.ops:
        writer.write(op)
    writer.nodes.append(helper.make_node("Flatten", [writer.load(graph.output)], ["logits"]))
    body = helper.make_graph(
        writer.nodes,
        "preictal",
        [helper.make_tensor_value_info("features", TensorProto.FLOAT, ["batch", *float_input_shape(shape)])],
        [helper.make_tensor_value_info("logits", TensorProto.FLOAT, ["batch", pipeline.logits])],
        writer.constants,
    )
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(body, opset_imports=opsets, ir_version=IR_VERSION, producer_name="preictal")


class _Stored(NamedTuple):
    """The name in ONNX of a quantized tensor, and its layout."""

    name: str
    channels_first: bool


class _Writer:
    """ONNX convolves and pools channels first, so a tensor is kept in the layout that made it.

    Most methods add nodes, and return the name of the value that those make.
    """

    def __init__(self, graph: g.Graph) -> None:
        self.graph = graph
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.stored: dict[int, _Stored] = {}
        self.names = 0

    def name(self, stem: str) -> str:
        self.names += 1
        return f"{stem}_{self.names}"

    def constant(self, value: Any, dtype: type = np.int64) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(value, dtype), self.name("constant")))
        return self.constants[-1].name

    def float_constant(self, value: Any) -> str:
        return self.constant(value, np.float32)

    def uint8_constant(self, values: Array) -> str:
        """Of int8 `values`."""
        return self.constant(values.astype(np.int16) + TO_UINT8, np.uint8)

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        output = self.name(kind)
        self.nodes.append(helper.make_node(kind, inputs, [output], **attributes))
        return output

    def reshape(self, value: str, shape: tuple[int, ...]) -> str:
        """The first axis is the batch, whose size is left open."""
        return self.node("Reshape", value, self.constant([-1, *shape[1:]]))

    def times(self, value: str, factor: float) -> str:
        return self.node("Mul", value, self.float_constant(factor))

    def row_sums(self, value: str) -> str:
        return self.node("ReduceSum", value, self.constant([-1]))

    def clip(self, value: str, low: float, high: float) -> str:
        return self.node("Clip", value, self.float_constant(low), self.float_constant(high))

    def quantization(self, tensor: g.Tensor) -> tuple[str, str]:
        return self.float_constant(tensor.scale), self.constant(tensor.zero_point + TO_UINT8, np.uint8)

    def store(self, index: int, value: str, channels_first: bool = False) -> None:
        """Quantize `value`, as the graph's tensor `index`."""
        quantized = self.node("QuantizeLinear", value, *self.quantization(self.graph.tensors[index]))
        self.stored[index] = _Stored(quantized, channels_first)

    def load(self, index: int, channels_first: bool = False) -> str:
        """The graph's tensor `index` in float."""
        tensor = self.graph.tensors[index]
        if tensor.data is not None:
            value = self.uint8_constant(tensor.data)
        else:
            value = self.stored[index].name
            if self.stored[index].channels_first != channels_first:
                value = self.node(
                    "Transpose", value, perm=TO_CHANNELS_FIRST if channels_first else TO_CHANNELS_LAST
                )
        return self.node("DequantizeLinear", value, *self.quantization(tensor))

    def dequantized(self, values: Array, scales: Array, axis: int) -> str:
        """int8 weights or an int32 bias, with a scale for each index of `axis`."""
        is_int8 = values.dtype == np.int8
        dtype = np.uint8 if is_int8 else np.int32
        zero_point = TO_UINT8 if is_int8 else 0
        count = values.shape[axis]
        return self.node(
            "DequantizeLinear",
            self.constant(values.astype(np.int64) + zero_point, dtype),
            self.float_constant(np.resize(scales, count)),
            self.constant([zero_point] * count, dtype),
            axis=axis,
        )

    def write(self, op: g.Op) -> None:
        if isinstance(op, g.Table):
            self.write_table(op)
            return
        output = self.graph.tensors[op.output]
        channels_first = isinstance(op, g.Convolution | g.Pool)
        inputs = [self.load(index, channels_first) for index in op.inputs]
        value = self.compute(op, inputs, self.graph.tensors[op.inputs[0]], output)
        low, high = rq.clamp_range(getattr(op, "activation", "none"), output)
        if (low, high) != (-128, 127):
            value = self.clip(
                value, (low - output.zero_point) * output.scale, (high - output.zero_point) * output.scale
            )
        self.store(op.output, value, channels_first)

    def write_table(self, op: g.Table) -> None:
        """The stored bytes are the places in the table, so nothing is dequantized."""
        source = self.stored[op.inputs[0]]
        table = self.uint8_constant(rq.lookup_table(self.graph, op))
        places = self.node("Cast", source.name, to=TensorProto.INT32)
        self.stored[op.output] = _Stored(self.node("Gather", table, places), source.channels_first)

    def compute(self, op: g.Op, inputs: list[str], source: g.Tensor, output: g.Tensor) -> str:
        x = inputs[0]
        match op:
            case g.Convolution():
                return self.convolution(op, x, source)
            case g.Weighted():
                return self.dense(op, x, source, output)
            case g.Pool(kind="max"):
                return self.node("MaxPool", x, **_window(op, source))
            case g.Pool():
                return self.average(op, x, source)
            case g.Sub(swapped=True):
                return self.node("Sub", inputs[1], inputs[0])
            case g.Elementwise():
                return self.node(type(op).__name__, *inputs)
            case g.Lookup(function="relu6"):
                return self.clip(x, 0, 6)
            case g.Lookup(function="leaky_relu"):
                return self.node("LeakyRelu", x, alpha=op.alpha)
            case g.Lookup():
                return self.node(_FUNCTIONS[op.function], x)
            case g.Reduce():
                keep = len(source.shape) == len(output.shape)
                return self.node(f"Reduce{op.kind.title()}", x, axes=op.axes, keepdims=keep)
            case g.Softmax():
                return self.node("Softmax", self.times(x, op.beta))
            case g.MatMul():
                return self.node("MatMul", x, self.node("Transpose", inputs[1], perm=[0, 1, 3, 2]))
            case g.Norm():
                return self.norm(op, x, source)
            case g.Reshape():
                return self.reshape(x, output.shape)
            case g.Transpose():
                return self.node("Transpose", x, perm=op.order)
            case g.Pad():
                return self.node("Pad", x, self.constant(np.transpose(op.amounts).ravel()))
            case g.Slice():
                return self.slice(op, x, output)
            case g.Concat():
                return self.node("Concat", *inputs, axis=op.axis)
            case g.Reverse():
                backwards = self.constant(np.arange(source.shape[op.axis])[::-1])
                return self.node("Gather", x, backwards, axis=op.axis)
        assert isinstance(op, g.Lstm)
        return self.lstm(op, x, source, output)

    def bias(self, op: g.Weighted, source: g.Tensor) -> str:
        """TFLite Micro rounds twice, which lifts a positive sum by a half to one unit. ONNX rounds once."""
        lift = 0 if op.activation == "none" else 1
        return self.dequantized(op.bias + np.int32(lift), op.weight_scales * source.scale, axis=0)

    def dense(self, op: g.Weighted, x: str, source: g.Tensor, output: g.Tensor) -> str:
        bias = self.bias(op, source)
        rows = self.reshape(x, (1, op.weights.shape[1]))
        weights = self.dequantized(op.weights, op.weight_scales, axis=0)
        product = self.node("Gemm", rows, weights, bias, transB=1)
        return product if len(output.shape) == 2 else self.reshape(product, output.shape)

    def convolution(self, op: g.Convolution, x: str, source: g.Tensor) -> str:
        """ONNX has the weights as (filters, channels of a group, height, width)."""
        bias = self.bias(op, source)
        if isinstance(op, g.Depthwise):
            filters = op.weights.transpose(3, 0, 1, 2)
            groups = source.shape[3]
        else:
            filters = op.weights.transpose(0, 3, 1, 2)
            groups = 1
        weights = self.dequantized(filters, op.weight_scales, axis=0)
        return self.node("Conv", x, weights, bias, group=groups, dilations=op.dilation, **_window(op, source))

    def slice(self, op: g.Slice, x: str, output: g.Tensor) -> str:
        """The batch is left whole."""
        starts = self.constant(op.begin[1:])
        ends = self.constant(np.add(op.begin, output.shape)[1:])
        axes = self.constant(range(1, len(output.shape)))
        return self.node("Slice", x, starts, ends, axes)

    def average(self, op: g.Pool, x: str, source: g.Tensor) -> str:
        """Averages often tie. ONNX would round those to even, and TFLite rounds them away from int8's zero."""
        mean = self.node("AveragePool", x, **_window(op, source))
        taps = math.prod(op.size)
        if taps > LARGEST_NUDGED_POOL:
            return mean
        from_int8_zero = self.node("Add", mean, self.float_constant(source.zero_point * source.scale))
        side = self.node("Sign", from_int8_zero)
        # A quarter of the step between two possible means, so that only ties move.
        nudge = source.scale / (4 * taps)
        return self.node("Add", mean, self.times(side, nudge))

    def norm(self, op: g.Norm, x: str, source: g.Tensor) -> str:
        """With the device's own steps and fractions, in float."""
        assert op.gain is not None
        deviations = self.node("Round", self.times(x, rq.NORM_STEPS / source.scale))
        if op.centred:
            mean = self.node("Round", self.node("ReduceMean", deviations, axes=[-1]))
            deviations = self.node("Sub", deviations, mean)
        squares = self.row_sums(self.node("Mul", deviations, deviations))
        squares = self.node("Round", self.times(squares, rq.NORM_STEPS**-2 / op.gain.squares_scale))
        divisors = self.node("Add", squares, self.float_constant(op.gain.poles))
        fractions = self.node("Div", self.float_constant(op.gain.numerators), divisors)
        gain = self.row_sums(self.node("Floor", fractions))
        return self.times(self.node("Mul", deviations, gain), op.gain.scale / rq.NORM_STEPS)

    def lstm(self, op: g.Lstm, x: str, source: g.Tensor, output: g.Tensor) -> str:
        """A scan, since ONNX's own LSTM would not quantize the hidden state between steps."""
        units = output.shape[-1]

        def all_gates(weights: Array, scales: Array) -> str:
            return self.dequantized(
                weights.reshape(LSTM_GATES * units, -1).T, np.repeat(scales, units), axis=1
            )

        bias = self.dequantized(op.bias.ravel(), np.repeat(op.input_scales * source.scale, units), axis=0)
        from_input = self.node(
            "Add", self.node("MatMul", x, all_gates(op.input_weights, op.input_scales)), bias
        )
        recurrent_weights = all_gates(op.recurrent_weights, op.recurrent_scales)
        state_shape = self.node("Concat", self.node("Shape", x, end=1), self.constant([units]), axis=0)
        zeros = self.node("ConstantOfShape", state_shape)
        body = self.lstm_step(op, recurrent_weights)
        last_hidden = self.name("Scan")
        last_cell = self.name("Scan")
        every_hidden = self.name("Scan")
        scan = helper.make_node(
            "Scan",
            [zeros, zeros, from_input],
            [last_hidden, last_cell, every_hidden],
            body=body,
            num_scan_inputs=1,
            scan_input_axes=[1],
            scan_output_axes=[1],
        )
        self.nodes.append(scan)
        return every_hidden

    def lstm_step(self, op: g.Lstm, recurrent_weights: str) -> onnx.GraphProto:
        """A graph of its own, from the states and one step's input to the new states and that step's output."""
        outer_nodes = self.nodes
        self.nodes = []
        hidden = self.name("hidden")
        cell = self.name("cell")
        from_input = self.name("step")
        from_hidden = self.node("MatMul", hidden, recurrent_weights)
        gates = [self.name("gate") for _ in range(LSTM_GATES)]
        limit = 32768 * rq.GATE_SCALE  # the device has each part, and their sum, in int16
        total = self.node("Add", self.clip(from_input, -limit, limit), self.clip(from_hidden, -limit, limit))
        total = self.clip(total, -limit, limit)
        self.nodes.append(helper.make_node("Split", [total], gates, axis=1))
        input_gate = self.node("Sigmoid", gates[0])
        forget_gate = self.node("Sigmoid", gates[1])
        candidate = self.node("Tanh", gates[2])
        output_gate = self.node("Sigmoid", gates[3])

        new_cell = self.node(
            "Add", self.node("Mul", forget_gate, cell), self.node("Mul", input_gate, candidate)
        )
        lowest, highest = rq.cell_range(op)
        cell_scale = 2.0**op.cell_power
        new_cell = self.clip(new_cell, lowest * cell_scale, highest * cell_scale)
        self.store(op.output, self.node("Mul", output_gate, self.node("Tanh", new_cell)))
        # The new hidden state is loaded twice, so that each output has a name of its own.
        outputs = [self.load(op.output), new_cell, self.load(op.output)]
        body = helper.make_graph(
            self.nodes, self.name("lstm"), _floats([hidden, cell, from_input]), _floats(outputs)
        )
        self.nodes = outer_nodes
        return body


def _floats(names: Sequence[str]) -> list[onnx.ValueInfoProto]:
    return [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in names]


def _window(op: g.Convolution | g.Pool, source: g.Tensor) -> dict[str, Any]:
    (_, top, bottom), (_, left, right) = g.geometry(op, source.shape)
    return {"kernel_shape": op.size, "strides": op.stride, "pads": [top, left, bottom, right]}
