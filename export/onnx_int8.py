"""The integer graph as ONNX in QDQ form, with the float model's input and output.

Tensors and weights are stored as uint8: on AVX2, onnxruntime's mixed-sign kernels saturate.
"""

import math
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..core.arrays import Array
from ..core.graph import operators as g
from ..core.graph import requantize as rq
from ..core.pipeline import Pipeline

OPSET = 17
IR_VERSION = 8
_FUNCTIONS = {"relu": "Relu", "elu": "Elu", "logistic": "Sigmoid", "tanh": "Tanh", "quantize": "Identity"}


def float_input_shape(pipeline_input: tuple[int, ...]) -> tuple[int, ...]:
    """The graph's input shape as torch takes it, without the batch: channels first, no unit height."""
    _, height, width, channels = pipeline_input
    return (channels, width) if height == 1 else (channels, height, width)


def int8_onnx(pipeline: Pipeline) -> onnx.ModelProto:
    graph = pipeline.graph
    writer = _Writer(graph)
    _, height, width, channels = shape = graph.tensors[graph.input].shape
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


class _Writer:
    """ONNX convolves and pools channels first, so a tensor is kept in the layout that made it."""

    def __init__(self, graph: g.Graph) -> None:
        self.graph = graph
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.stored: dict[int, tuple[str, bool]] = {}
        self.names = 0

    def name(self, stem: str) -> str:
        self.names += 1
        return f"{stem}_{self.names}"

    def constant(self, value: Any, dtype: type = np.int64) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(value, dtype), self.name("constant")))
        return self.constants[-1].name

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(kind, inputs, [self.name(kind)], **attributes))
        return str(self.nodes[-1].output[0])

    def reshape(self, value: str, shape: tuple[int, ...]) -> str:
        return self.node("Reshape", value, self.constant([-1, *shape[1:]]))

    def quantization(self, tensor: g.Tensor) -> tuple[str, str]:
        return self.constant(tensor.scale, np.float32), self.constant(tensor.zero_point + 128, np.uint8)

    def store(self, index: int, value: str, channels_first: bool = False) -> None:
        quantized = self.node("QuantizeLinear", value, *self.quantization(self.graph.tensors[index]))
        self.stored[index] = quantized, channels_first

    def load(self, index: int, channels_first: bool = False) -> str:
        tensor = self.graph.tensors[index]
        if tensor.data is not None:
            value = self.constant(tensor.data.astype(np.int16) + 128, np.uint8)
        else:
            value, stored_first = self.stored[index]
            if stored_first != channels_first:
                value = self.node("Transpose", value, perm=[0, 3, 1, 2] if channels_first else [0, 2, 3, 1])
        return self.node("DequantizeLinear", value, *self.quantization(tensor))

    def dequantized(self, values: Array, scales: Array, axis: int) -> str:
        """int8 weights or an int32 bias, with a scale for each index of `axis`."""
        dtype, zero = (np.uint8, 128) if values.dtype == np.int8 else (np.int32, 0)
        count = values.shape[axis]
        parts = (
            (values.astype(np.int64) + zero, dtype),
            (np.resize(scales, count), np.float32),
            ([zero] * count, dtype),
        )
        return self.node("DequantizeLinear", *(self.constant(*part) for part in parts), axis=axis)

    def write(self, op: g.Op) -> None:
        output = self.graph.tensors[op.output]
        if isinstance(op, g.Table):
            value, channels_first = self.stored[op.inputs[0]]
            table = self.constant(rq.lookup_table(self.graph, op).astype(np.int16) + 128, np.uint8)
            places = self.node("Cast", value, to=TensorProto.INT32)
            self.stored[op.output] = self.node("Gather", table, places), channels_first
            return
        spatial = isinstance(op, g.Convolution | g.Pool)
        inputs = [self.load(index, spatial) for index in op.inputs]
        value = self.compute(op, inputs, self.graph.tensors[op.inputs[0]], output)
        low, high = rq.clamp_range(getattr(op, "activation", "none"), output)
        if (low, high) != (-128, 127):
            value = self.clip(value, *((edge - output.zero_point) * output.scale for edge in (low, high)))
        self.store(op.output, value, spatial)

    def clip(self, value: str, low: float, high: float) -> str:
        return self.node("Clip", value, self.constant(low, np.float32), self.constant(high, np.float32))

    def compute(self, op: g.Op, inputs: list[str], source: g.Tensor, output: g.Tensor) -> str:
        x = inputs[0]
        match op:
            case g.Weighted():
                return self.weighted(op, x, source, output)
            case g.Pool(kind="max"):
                return self.node("MaxPool", x, **_window(op, source))
            case g.Pool():
                return self.average(op, x, source)
            case g.Sub(swapped=True):
                return self.node("Sub", *inputs[::-1])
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
                return self.node("Softmax", self.node("Mul", x, self.constant(op.beta, np.float32)))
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
                ends = np.add(op.begin, output.shape)
                return self.node(
                    "Slice", x, *(self.constant(part[1:]) for part in (op.begin, ends, range(len(ends))))
                )
            case g.Concat():
                return self.node("Concat", *inputs, axis=op.axis)
            case g.Reverse():
                return self.node(
                    "Gather", x, self.constant(np.arange(source.shape[op.axis])[::-1]), axis=op.axis
                )
        assert isinstance(op, g.Lstm)
        return self.lstm(op, x, source, output)

    def weighted(self, op: g.Weighted, x: str, source: g.Tensor, output: g.Tensor) -> str:
        # TFLite Micro rounds twice, which lifts a positive sum by a half to one unit. ONNX rounds once.
        lift = op.activation != "none"
        bias = self.dequantized(op.bias + np.int32(lift), op.weight_scales * source.scale, 0)
        if not isinstance(op, g.Convolution):
            rows = self.reshape(x, (1, op.weights.shape[1]))
            product = self.node(
                "Gemm", rows, self.dequantized(op.weights, op.weight_scales, 0), bias, transB=1
            )
            return product if len(output.shape) == 2 else self.reshape(product, output.shape)
        order, groups = ((3, 0, 1, 2), source.shape[3]) if isinstance(op, g.Depthwise) else ((0, 3, 1, 2), 1)
        weights = self.dequantized(op.weights.transpose(order), op.weight_scales, 0)
        return self.node("Conv", x, weights, bias, group=groups, dilations=op.dilation, **_window(op, source))

    def average(self, op: g.Pool, x: str, source: g.Tensor) -> str:
        """Averages often tie. ONNX would round those to even, and TFLite rounds them away from int8's zero."""
        mean = self.node("AveragePool", x, **_window(op, source))
        if math.prod(op.size) > 512:  # ties are rare, and the nudge would be lost in float32
            return mean
        side = self.node(
            "Sign", self.node("Add", mean, self.constant(source.zero_point * source.scale, np.float32))
        )
        nudge = self.constant(source.scale / (4 * math.prod(op.size)), np.float32)
        return self.node("Add", mean, self.node("Mul", side, nudge))

    def norm(self, op: g.Norm, x: str, source: g.Tensor) -> str:
        """With the device's own steps and fractions, in float."""
        assert op.gain is not None

        def times(value: str, factor: float) -> str:
            return self.node("Mul", value, self.constant(factor, np.float32))

        def total(value: str) -> str:
            return self.node("ReduceSum", value, self.constant([-1]))

        deviations = self.node("Round", times(x, rq.NORM_STEPS / source.scale))
        if op.centred:
            mean = self.node("Round", self.node("ReduceMean", deviations, axes=[-1]))
            deviations = self.node("Sub", deviations, mean)
        squares = total(self.node("Mul", deviations, deviations))
        squares = self.node("Round", times(squares, rq.NORM_STEPS**-2 / op.gain.squares_scale))
        divisors = self.node("Add", squares, self.constant(op.gain.poles, np.float32))
        fractions = self.node("Div", self.constant(op.gain.numerators, np.float32), divisors)
        return times(
            self.node("Mul", deviations, total(self.node("Floor", fractions))), op.gain.scale / rq.NORM_STEPS
        )

    def lstm(self, op: g.Lstm, x: str, source: g.Tensor, output: g.Tensor) -> str:
        """A scan, since ONNX's own LSTM would not quantize the hidden state between steps."""
        units = output.shape[-1]

        def matrix(weights: Array, scales: Array) -> str:
            return self.dequantized(weights.reshape(4 * units, -1).T, np.repeat(scales, units), 1)

        bias = self.dequantized(op.bias.ravel(), np.repeat(op.input_scales * source.scale, units), 0)
        direct = self.node("Add", self.node("MatMul", x, matrix(op.input_weights, op.input_scales)), bias)
        recurrent = matrix(op.recurrent_weights, op.recurrent_scales)
        state_shape = self.node("Concat", self.node("Shape", x, end=1), self.constant([units]), axis=0)
        zeros = self.node("ConstantOfShape", state_shape)

        outer, self.nodes = self.nodes, []
        hidden, cell, step = (self.name(stem) for stem in ("hidden", "cell", "step"))
        limit = 32768 * rq.GATE_SCALE
        parts = (self.clip(part, -limit, limit) for part in (step, self.node("MatMul", hidden, recurrent)))
        gates = [self.name("gate") for _ in range(4)]
        self.nodes.append(
            helper.make_node("Split", [self.clip(self.node("Add", *parts), -limit, limit)], gates, axis=1)
        )
        enter, keep, candidate, show = map(self.node, ("Sigmoid", "Sigmoid", "Tanh", "Sigmoid"), gates)
        total = self.node("Add", self.node("Mul", keep, cell), self.node("Mul", enter, candidate))
        new_cell = self.clip(total, *(edge * 2.0**op.cell_power for edge in rq.cell_range(op)))
        self.store(op.output, self.node("Mul", show, self.node("Tanh", new_cell)))
        results = self.load(op.output), new_cell, self.load(op.output)
        ends = (
            [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in names]
            for names in ((hidden, cell, step), results)
        )
        body, self.nodes = helper.make_graph(self.nodes, self.name("lstm"), next(ends), next(ends)), outer

        outputs = [self.name("Scan") for _ in results]
        axes: dict[str, Any] = {"scan_input_axes": [1], "scan_output_axes": [1]}
        self.nodes.append(
            helper.make_node("Scan", [zeros, zeros, direct], outputs, body=body, num_scan_inputs=1, **axes)
        )
        return outputs[-1]


def _window(op: g.Convolution | g.Pool, source: g.Tensor) -> dict[str, Any]:
    (_, top, bottom), (_, left, right) = g.geometry(op, source.shape)
    return {"kernel_shape": op.size, "strides": op.stride, "pads": [top, left, bottom, right]}
