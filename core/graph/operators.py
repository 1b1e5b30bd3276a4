"""The integer graph: int8 tensors and operators, with TFLite's layouts and meaning.

Shapes are TFLite's, channels last, with the leading batch of one. A signal is (1, 1, time, channels).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import Floats, Int8, Int32

Activation = Literal["none", "relu", "relu6"]
Padding = Literal["valid", "same"]
Function = Literal["relu", "relu6", "leaky_relu", "elu", "logistic", "tanh", "quantize"]
Pair = tuple[int, int]
Shape = tuple[int, ...]

LSTM_GATES = 4


@dataclass(frozen=True, eq=False)
class Tensor:
    """An int8 tensor whose value q stands for `scale * (q - zero_point)`. A constant has `data`."""

    shape: tuple[int, ...]
    scale: float
    zero_point: int
    data: Int8 | None = None

    def __post_init__(self) -> None:
        # A .tflite stores float32, and every multiplier must come from that very value.
        object.__setattr__(self, "scale", float(np.float32(self.scale)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class Op:
    """An operator. `inputs` and `output` index `Graph.tensors`; `name` is untrusted text for people."""

    name: str
    inputs: tuple[int, ...]
    output: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Weighted(Op):
    """Symmetric int8 weights, with one float32 scale in all or one for each output channel.

    A float graph, as `train.capture` makes it, has float32 weights and biases in their place.
    """

    weights: Int8
    weight_scales: Floats
    bias: Int32
    activation: Activation = "none"


@dataclass(frozen=True, eq=False, kw_only=True)
class Convolution(Weighted):
    """What `Conv` and `Depthwise` share. Pairs are (height, width)."""

    stride: Pair = (1, 1)
    dilation: Pair = (1, 1)
    padding: Padding = "valid"

    @property
    def size(self) -> Pair:
        return self.weights.shape[1], self.weights.shape[2]


class Conv(Convolution):
    """Weights are (out, height, width, in)."""


class Depthwise(Convolution):
    """Weights are (1, height, width, out); output channel c reads input channel c // (out // in)."""


class Dense(Weighted):
    """Weights are (out, in). The input is taken as rows of `in` values."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Pool(Op):
    """Input and output share their quantization. Padding is left out of an average."""

    kind: Literal["max", "average"]
    size: Pair
    stride: Pair
    padding: Padding = "valid"
    activation: Activation = "none"

    @property
    def dilation(self) -> Pair:
        return 1, 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Elementwise(Op):
    """Two inputs, each repeated along the axes in which it is one long. The second may be a constant."""

    activation: Activation = "none"


class Add(Elementwise):
    pass


class Mul(Elementwise):
    pass


@dataclass(frozen=True, eq=False, kw_only=True)
class Sub(Elementwise):
    """The first input less the second, or if `swapped` the second less the first."""

    swapped: bool = False


class SquaredDifference(Elementwise):
    pass


@dataclass(frozen=True, eq=False, kw_only=True)
class Offset(Op):
    """Adds `bias`, which has the tensor's shape: positions, a class token or a mask.

    Only a float graph has it. In int8 it is an `Add` of a constant.
    """

    bias: Floats


class MatMul(Op):
    """(..., rows, depth) and (..., columns, depth) give (..., rows, columns). Leading axes of one are repeated."""


@dataclass(frozen=True)
class NormGain:
    """A row's gain as a function of its sum of squares, in integers.

    That sum is an int16 `s`, in units of `squares_scale` squared steps of the input. The gain is the sum of
    `numerator // (s + pole)`, in units of `scale`: a few such fractions come very near to an inverse root.
    """

    squares_scale: float
    poles: tuple[int, ...]
    numerators: tuple[int, ...]
    scale: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Norm(Op):
    """Each row along the last axis, less its mean if `centred`, times a gain that follows from its mean square.

    In a float graph `formula` is that function, as a `Table`'s is. An int8 graph has `gain`.
    """

    centred: bool
    formula: Any = None
    gain: NormGain | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Lookup(Op):
    """A function of one int8 value, which is a table of 256. `alpha` is leaky ReLU's slope."""

    function: Function | Literal["table"]
    alpha: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Table(Lookup):
    """A function for which TFLite has no int8 operator.

    In an int8 graph, `values` is the output for each input from -128 to 127. In a float graph, `formula` is the
    function, as `train.capture.formulas` describes.
    """

    function: Literal["table"] = "table"
    values: Int8 | None = None
    formula: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduce(Op):
    """The mean, sum or maximum over neighbouring axes, in rising order. The output may keep them, as ones."""

    kind: Literal["mean", "sum", "max"]
    axes: tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Softmax(Op):
    """Over the last axis. The output has zero point -128 and scale 1/256.

    A `wide` one is computed to 16 bits, so its rows may be longer and its scale a finer power of two.
    """

    beta: float = 1.0
    wide: bool = False


class Reshape(Op):
    pass


@dataclass(frozen=True, eq=False, kw_only=True)
class Transpose(Op):
    order: tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Pad(Op):
    """Adds the zero point, (before, after) along each axis."""

    amounts: tuple[Pair, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Slice(Op):
    """The block of the output's shape that starts at `begin`."""

    begin: tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Concat(Op):
    """All inputs have the output's quantization."""

    axis: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Reverse(Op):
    axis: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Lstm(Op):
    """One direction, (1, steps, in) to (1, steps, units), from a zero state in every window.

    The first axis of each array is the gate: input, forget, cell, output. Each gate has one scale. The
    bias is in units of the input's scale times the gate's. The cell is int16, of scale 2 ** `cell_power`.
    """

    input_weights: Int8
    input_scales: Floats
    recurrent_weights: Int8
    recurrent_scales: Floats
    bias: Int32
    cell_power: int = -11
    cell_clip: float = 16.0


@dataclass(frozen=True, eq=False)
class Graph:
    """Operators in the order in which they run, from one input tensor to one output."""

    tensors: tuple[Tensor, ...]
    ops: tuple[Op, ...]
    input: int
    output: int

    def maker_of(self, tensor: int) -> Op | None:
        """There is none for the input, or for a constant."""
        return next((op for op in self.ops if op.output == tensor), None)

    def readers_of(self, tensor: int) -> list[Op]:
        """An operator that reads the tensor twice is listed once."""
        return [op for op in self.ops if tensor in op.inputs]

    def macs(self, op: Op) -> int:
        """Multiply-accumulates of `op` for one window, padding included."""
        output = self.tensors[op.output]
        if isinstance(op, Weighted):
            return output.size * op.weights.size // output.shape[-1]
        if isinstance(op, MatMul):
            return output.size * self.tensors[op.inputs[0]].shape[-1]
        if isinstance(op, Lstm):
            return output.shape[1] * (op.input_weights.size + op.recurrent_weights.size)
        return 0


def activation_of(op: Op) -> Activation:
    """The activation that is fused into the operator. It is "none" for one that cannot have any."""
    return op.activation if isinstance(op, Weighted | Pool | Elementwise) else "none"


def numbered(ops: Sequence[Op], tensors: Mapping[int, Tensor], first: int, last: int) -> Graph:
    """The graph from tensor `first` to `last`, with the tensors that the operators use numbered in their order."""
    used = {first, last}
    for op in ops:
        used.update(op.inputs)
        used.add(op.output)
    return renumbered(ops, {index: tensors[index] for index in sorted(used)}, first, last)


def renumbered(ops: Sequence[Op], tensors: Mapping[int, Tensor], first: int, last: int) -> Graph:
    """The graph from tensor `first` to `last`. Each tensor's new index is its place in the mapping."""
    new_index = {old: new for new, old in enumerate(tensors)}
    new_ops = []
    for op in ops:
        inputs = tuple(new_index[index] for index in op.inputs)
        new_ops.append(replace(op, inputs=inputs, output=new_index[op.output]))
    return Graph(tuple(tensors.values()), tuple(new_ops), new_index[first], new_index[last])


class Slide(NamedTuple):
    """A window that slides along one axis: the output's length, and the padding before and after the input."""

    length: int
    before: int
    after: int

    @property
    def padding(self) -> Pair:
        return self.before, self.after


def span(size: int, dilation: int) -> int:
    """How many inputs a dilated window reaches over, from its first to its last."""
    return (size - 1) * dilation + 1


def slide(length: int, size: int, stride: int, dilation: int, padding: Padding) -> Slide:
    """Where "same" padding is odd, the extra value comes after the input, as in TFLite."""
    if padding == "valid":
        return Slide((length - span(size, dilation)) // stride + 1, 0, 0)
    outputs = math.ceil(length / stride)
    total_padding = max((outputs - 1) * stride + span(size, dilation) - length, 0)
    before = total_padding // 2
    return Slide(outputs, before, total_padding - before)


def geometry(op: Convolution | Pool, shape: Shape) -> tuple[Slide, Slide]:
    """`slide` along the height and the width of an input of this shape."""
    down = slide(shape[1], op.size[0], op.stride[0], op.dilation[0], op.padding)
    across = slide(shape[2], op.size[1], op.stride[1], op.dilation[1], op.padding)
    return down, across


def shape_after(op: Convolution | Pool, shape: Shape) -> Shape:
    """The shape of the output, for an input of this shape."""
    down, across = geometry(op, shape)
    channels = shape[3] if isinstance(op, Pool) else len(op.bias)
    return 1, down.length, across.length, channels
