"""What convolutions, linear layers, LSTMs and the small layers between them become in the float graph.

Every function takes the builder and then the arguments of the ATen operator, with views in place of tensors that
depend on the input, and returns a view. Other arrays are constants. Torch passes some arguments by name, so they keep
ATen's names, and those that the device has no use for are still there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.graph import operators as g
from .builder import UNIT_SCALE, Builder
from .elementwise import affine, combined, function, joined
from .tensor_layout import settle, store
from .views import PADDING, Unsupported, View, by_channel, image_shape, rank_four, sole_tensor, zero_padded

MAX_PADDING_VALUE = 1e6
"""A larger one stands for infinity, as where a model pads for a maximum by hand. The limit is a judgement."""
_NUMPY_PAD_MODES = {"replicate": "edge", "circular": "wrap"}


def pair(value: Any, rank: int, fill: int = 1) -> g.Pair:
    """A size of a layer with `rank` spatial axes, as (height, width). A signal has `fill` for its height."""
    values = np.broadcast_to(value, rank).tolist()
    if rank == 1:
        return fill, values[0]
    return values[0], values[1]


def _check_constant(weight: Array, bias: Array | None) -> None:
    if isinstance(weight, View) or isinstance(bias, View):
        raise Unsupported("its weights depend on the input. Use fixed ones, and a sigmoid gate after them.")


def convolution(
    builder: Builder,
    x: View,
    weight: Array,
    bias: Array | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> View:
    """Its padding becomes an operator, which folding takes in again where TFLite pads in the same way."""
    _check_constant(weight, bias)
    rank = weight.ndim - 2
    if not isinstance(x, View) or x.ndim != weight.ndim or (rank == 2 and len(x) != 1):
        raise Unsupported(
            f"it needs (batch, channels, ...) with the batch left alone, and one window gives {x.shape}."
        )
    stride = pair(stride, rank)
    dilation = pair(dilation, rank)
    image_weight = weight if rank == 2 else weight[:, :, None]
    kind, weights = _without_groups(np.moveaxis(image_weight, 1, -1), groups, x.shape[1])
    amounts = _padding_amounts(padding, rank, weights.shape[1:3], dilation)

    channels_last = np.moveaxis(x, 1, -1)
    # Signals that a model has put into the batch become the height.
    image = channels_last.reshape(rank_four(channels_last.shape))
    source = store(builder, zero_padded(image, [(0, 0), *amounts, (0, 0)]))
    result = builder.addresses(builder.add_convolution(kind, source, weights, bias, stride, dilation))
    return np.moveaxis(result if rank == 2 else result[0], -1, 1)


def _without_groups(weights: Array, groups: int, channels: int) -> tuple[type[g.Convolution], Array]:
    """The kind of convolution and its weights, from (outputs, height, width, inputs of a group)."""
    if groups <= 1:
        return g.Conv, weights
    if groups == channels:
        return g.Depthwise, weights.swapaxes(0, 3)
    # TFLite has no groups, so each output gets weights of zero for the other groups' inputs.
    outputs, _, _, group_inputs = weights.shape
    group_of_output = np.arange(outputs) * groups // outputs
    group_of_input = np.arange(channels) // group_inputs
    same_group = group_of_output[:, None] == group_of_input
    return g.Conv, np.tile(weights, groups) * same_group[:, None, None]


def _padding_amounts(padding: Any, rank: int, size: Sequence[int], dilation: g.Pair) -> list[g.Pair]:
    """Before and after the height and the width, for torch's numbers, "same" or "valid"."""
    if not isinstance(padding, str):
        return [(amount, amount) for amount in pair(padding, rank, fill=0)]
    if padding != "same":
        return [(0, 0), (0, 0)]
    totals = [g.span(size[axis], dilation[axis]) - 1 for axis in (0, 1)]
    return [(total // 2, total - total // 2) for total in totals]


def linear(builder: Builder, x: View, weight: Array, bias: Array | None = None) -> View:
    """It becomes a convolution, since old runtimes give only those a scale for each output."""
    _check_constant(weight, bias)
    is_one_row = x.size == x.shape[-1]
    if is_one_row:
        source, weights = _whole_kernel(builder, x.ravel(), weight)
    else:
        source = store(builder, x.reshape(image_shape(x.shape)))
        weights = weight[:, None, None]
    result = builder.add_convolution(g.Conv, source, weights, bias)
    return View.of(builder.addresses(result).reshape(*x.shape[:-1], -1))


def _whole_kernel(builder: Builder, row: Array, weight: Array) -> tuple[int, Array]:
    """A tensor with the row's values, and the weights as a kernel that covers all of it.

    The values stay in the order in which they are stored, and the weights are reordered instead.
    """
    if sole_tensor(row) is None and row.min() > PADDING:
        # Pieces that flattening has shuffled are read one after the other.
        order = np.argsort(row)
        row, weight = row[order], weight[:, order]
    source, offsets = settle(builder, row)
    return source, weight[:, np.argsort(offsets)].reshape(-1, *builder.shape(source)[1:])


def batch_norm(
    builder: Builder,
    x: View,
    weight: Array | None,
    bias: Array | None,
    running_mean: Array | None,
    running_var: Array,
    training: bool,
    momentum: float,
    eps: float,
    cudnn_enabled: bool = False,
) -> View:
    if training or running_mean is None:
        raise Unsupported("it takes its statistics from the batch. Leave track_running_stats on.")
    gain = (1 if weight is None else weight) / np.sqrt(running_var + eps)
    offset = (0 if bias is None else bias) - running_mean * gain
    return affine(builder, x, by_channel(gain, x.ndim), by_channel(offset, x.ndim))


def dropout(builder: Builder, x: View, p: float, train: bool) -> View:
    if train and p:
        raise Unsupported("it stays random after training. Pass training=self.training.")
    return x


def prelu(builder: Builder, x: View, slopes: Array) -> View:
    """With several slopes it is slopes × x + (1 - slopes) × relu(x)."""
    if np.ptp(slopes) == 0:
        return function("leaky_relu", builder, x, slopes.flat[0])
    leaked = affine(builder, x, slopes, 0)
    rectified = affine(builder, function("relu", builder, x), 1 - slopes, 0)
    return combined(builder, g.Add, leaked, rectified)


def glu(builder: Builder, x: View, dim: int = -1) -> View:
    values, gate = np.split(x, 2, dim)
    return function("mul", builder, values, function("sigmoid", builder, gate))


def diff(
    builder: Builder, x: View, n: int = 1, dim: int = -1, prepend: Any = None, append: Any = None
) -> View:
    parts = [part for part in (prepend, x, append) if part is not None]
    x = joined(builder, parts, lambda arrays: np.concatenate(arrays, dim))
    for _ in range(n):
        later = View.of(np.delete(x, 0, dim))
        earlier = View.of(np.delete(x, -1, dim))
        x = function("sub", builder, later, earlier)
    return x


def pad(builder: Builder, x: View, pad: Any, mode: str = "constant", value: float | None = None) -> View:
    """`pad` is before and after each axis, the last first. A negative amount crops."""
    pairs = np.reshape(pad, (-1, 2))[::-1].tolist()
    signed_amounts = np.array([(0, 0)] * (x.ndim - len(pairs)) + pairs)
    kept = []
    for length, (before, after) in zip(x.shape, signed_amounts, strict=True):
        kept.append(slice(max(-before, 0), length + min(after, 0)))
    cropped = View.of(x[*kept])
    amounts = signed_amounts.clip(0)
    if mode != "constant":
        numpy_mode: Any = _NUMPY_PAD_MODES.get(mode, mode)
        return View.of(np.pad(cropped, amounts, numpy_mode))
    if not value:
        return zero_padded(cropped, amounts)
    if not abs(value) < MAX_PADDING_VALUE:
        raise Unsupported(f"int8 cannot hold its padding of {value:g}. Use the pool's own padding.")
    # The graph pads only with zeros, so the value is taken off before, and added again after.
    lowered = affine(builder, cropped, 1, -value)
    return affine(builder, zero_padded(lowered, amounts), 1, value)


@dataclass(frozen=True)
class LstmDirection:
    """The arrays of one direction of one layer, as torch has them. Its gates are in TFLite's order."""

    input_weights: Array
    recurrent_weights: Array
    biases: Sequence[Array]


def lstm(builder: Builder, x: View, stack: list[list[LstmDirection]]) -> tuple[View, View]:
    """The outputs, (1, steps, features), and last hidden states of layers of one or two directions."""
    if x.ndim != 3 or len(x) != 1:
        raise Unsupported(f"it needs (batch, steps, features), and one window gives {x.shape}.")
    name = builder.name
    last_states = []
    for number, directions in enumerate(stack):
        steps = builder.addresses(store(builder, x))
        outputs = []
        for is_backward, direction in zip((False, True), directions, strict=False):
            builder.name = f"{name}.l{number}_reverse" if is_backward else f"{name}.l{number}"
            # The graph's LSTM only runs forwards, so the steps are reversed before and after a backward one.
            order = slice(None, None, -1 if is_backward else 1)
            states = _forward_lstm(builder, steps[:, order], direction)
            outputs.append(states[:, order])
            last_states.append(states[:, -1])
        x = View.of(np.concatenate(outputs, axis=2))
    return x, View.of(np.stack(last_states))


def _forward_lstm(builder: Builder, steps: Array, direction: LstmDirection) -> View:
    gates, units = g.LSTM_GATES, direction.recurrent_weights.shape[1]
    bias = sum(direction.biases, np.zeros(gates * units, np.float32))
    result = builder.add(
        g.Lstm,
        [store(builder, steps)],
        (1, steps.shape[1], units),
        input_weights=direction.input_weights.reshape(gates, units, -1),
        input_scales=UNIT_SCALE.repeat(gates),
        recurrent_weights=direction.recurrent_weights.reshape(gates, units, units),
        recurrent_scales=UNIT_SCALE.repeat(gates),
        bias=bias.reshape(gates, units),
    )
    return builder.addresses(result)
