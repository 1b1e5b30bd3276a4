"""What each ONNX operator becomes.

A function takes the builder, the node's inputs, and its attributes by name. So its parameters have ONNX's names and
defaults, and those that the device has no use for are still there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from onnx import TensorProto

from ...core.graph import operators as g
from . import elementwise, layers, norms, pools, products, written_out
from .advice import why_not
from .builder import Builder
from .elementwise import function, times
from .formulas import NEARLY_ZERO
from .views import Missing, Unsupported, View, zero_padded

MOVES = """
    Reshape Flatten Squeeze Unsqueeze Identity Transpose Slice Split Gather GatherND GatherElements Concat Expand Tile
""".split()  # noqa: SIM905
"""These only move values, and so are run on addresses."""
SHAPE_ONLY = "Shape", "Size", "IsNaN"
"""The device has no NaN, and exporters ask for it only to guard a softmax."""
FLAT_SOFTMAX_BEFORE = 13
"""In earlier opsets a softmax is over all axes from its own on."""

_SAME_NAME = """
    Abs Neg Sign Floor Ceil Round Reciprocal Sqrt Exp Log Sin Cos Tan Asin Acos Atan Sinh Cosh Asinh Atanh Erf Tanh
    Sigmoid Relu Mish Softplus HardSwish Add Pow
""".split()  # noqa: SIM905
_RENAMED = {"Greater": "gt", "GreaterOrEqual": "ge", "Less": "lt", "LessOrEqual": "le", "Equal": "eq"}
_LSTM_ATTRIBUTES = {"hidden_size", "direction", "layout", "input_forget", "activations"}
_LSTM_ACTIVATIONS = [b"Sigmoid", b"Tanh", b"Tanh"]
_LSTM_GATE_ORDER = [0, 2, 3, 1]
"""ONNX has the gates as input, output, forget, cell. The graph has them as input, forget, cell, output."""


def _padding(x: View, kernel: Any, options: dict[str, Any]) -> list[g.Pair]:
    """Before and after each spatial axis."""
    rank = len(kernel)
    if rank > 2:
        raise Unsupported(why_not("3d"))
    rule = options.get("auto_pad", b"NOTSET")
    if not rule.startswith(b"SAME"):
        amounts = options.get("pads", [0, 0] * rank)  # all that come before, and then all that come after
        return list(zip(amounts[:rank], amounts[rank:], strict=True))
    strides = options.get("strides", [1] * rank)
    dilations = options.get("dilations", [1] * rank)
    pairs = []
    for length, size, stride, dilation in zip(x.shape[2:], kernel, strides, dilations, strict=True):
        before, after = g.slide(length, size, stride, dilation, "same").padding
        pairs.append((before, after) if rule == b"SAME_UPPER" else (after, before))
    return pairs


def _convolution(
    builder: Builder, x: View, weight: Any, bias: Any = None, group: int = 1, **options: Any
) -> View:
    padded = zero_padded(x, [(0, 0), (0, 0), *_padding(x, weight.shape[2:], options)])
    stride = options.get("strides", 1)
    dilation = options.get("dilations", 1)
    return layers.convolution(builder, padded, weight, bias, stride=stride, dilation=dilation, groups=group)


def _pool(kind: str, builder: Builder, x: View, kernel_shape: Any, **options: Any) -> View:
    if np.any(np.not_equal(options.get("dilations", 1), 1)):
        raise Unsupported(pools.DILATED)
    return pools.pool(
        builder,
        x,
        kind,
        kernel_shape,
        options.get("strides", 1),
        _padding(x, kernel_shape, options),
        ceil_mode=bool(options.get("ceil_mode")),
        counts_padding=bool(options.get("count_include_pad")),
    )


def _global_pool(kind: str, builder: Builder, x: View) -> View:
    return pools.reduce(kind, builder, x, range(2, x.ndim), keepdim=True)


def _reduce(
    kind: str, builder: Builder, x: View, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
) -> View:
    return pools.reduce(kind, builder, x, axes, bool(keepdims))


def _gemm(
    builder: Builder, x: Any, y: Any, bias: Any = None, alpha: float = 1, beta: float = 1, **options: int
) -> View:
    if options.get("transA"):
        x = x.T
    if options.get("transB"):
        y = y.T
    return products.plus_product(builder, bias, x, y, beta, alpha)


def _einsum(builder: Builder, *operands: Any, equation: bytes) -> View:
    return products.einsum(builder, equation.decode(), *operands)


def _softmax(builder: Builder, x: View, axis: int = -1) -> View:
    return norms.softmax(builder, x, axis)


def flat_softmax(builder: Builder, x: View, axis: int = 1) -> View:
    rows = View.of(x.reshape(*x.shape[:axis], -1))
    return View.of(norms.softmax(builder, rows, -1).reshape(x.shape))


def _batch_norm(
    builder: Builder, x: View, *arrays: Any, epsilon: float = 1e-5, training_mode: int = 0, **_: Any
) -> View:
    gain, bias, mean, variance = arrays
    return layers.batch_norm(
        builder, x, gain, bias, mean, variance, bool(training_mode), momentum=0, eps=epsilon
    )


def _layer_norm(
    builder: Builder,
    x: View,
    weight: Any,
    bias: Any = None,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> View:
    return norms.layer_norm(builder, x, x.shape[axis:], weight, bias, epsilon)


def _rms_norm(
    builder: Builder, x: View, weight: Any, axis: int = -1, epsilon: float = 1e-5, stash_type: int = 1
) -> View:
    return norms.rms_norm(builder, x, x.shape[axis:], weight, epsilon)


def _group_norm(
    builder: Builder,
    x: View,
    weight: Any,
    bias: Any,
    num_groups: int = 0,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> View:
    """Without groups it is an instance norm. Torch writes a group norm as one of those whose weights do nothing."""
    channels = x.shape[1]
    if np.all(weight == 1) and not bias.any():
        weight = bias = None
    else:  # opset 18 has them for each group
        weight = weight.repeat(channels // len(weight))
        bias = bias.repeat(channels // len(bias))
    return norms.group_norm(builder, x, num_groups or channels, weight, bias, epsilon)


def _vector_norm(
    order: int, builder: Builder, x: View, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
) -> View:
    return norms.vector_norm(builder, x, order, axes, bool(keepdims))


def _unit_length(builder: Builder, x: View, axis: int = -1, p: int = 2) -> View:
    length = norms.vector_norm(builder, x, p, axis, keepdim=True)
    return written_out.quotient(builder, x, function("clamp_min", builder, length, NEARLY_ZERO))


def _attention(
    builder: Builder,
    query: Any,
    key: Any,
    value: Any,
    mask: Any = None,
    *,
    q_num_heads: int = 0,
    kv_num_heads: int = 0,
    is_causal: int = 0,
    scale: float | None = None,
    softcap: float = 0,
    qk_matmul_output_mode: int = 0,
) -> View:
    if softcap:
        raise Unsupported("it caps its scores. Write that out with a tanh.")
    heads_are_packed = query.ndim == 3
    if heads_are_packed:
        query = _by_head(query, q_num_heads)
        key = _by_head(key, kv_num_heads)
        value = _by_head(value, kv_num_heads)
    result = products.attention(
        builder, query, key, value, mask, is_causal=bool(is_causal), scale=scale, enable_gqa=True
    )
    if not heads_are_packed:
        return result
    batch, _, tokens, _ = result.shape
    return View.of(result.swapaxes(1, 2).reshape(batch, tokens, -1))


def _by_head(packed: Any, heads: int) -> Any:
    """From (batch, tokens, heads × features) to (batch, heads, tokens, features)."""
    return packed.reshape(*packed.shape[:2], heads, -1).swapaxes(1, 2)


def _pad(
    builder: Builder, x: View, pads: Any, value: Any = None, axes: Any = None, mode: bytes = b"constant"
) -> View:
    amounts = np.zeros((x.ndim, 2), int)
    padded_axes = slice(None) if axes is None else axes
    amounts[padded_axes] = np.reshape(pads, (2, -1)).T
    fill = None if value is None else np.asarray(value).item()
    return layers.pad(builder, x, amounts[::-1].ravel(), mode.decode(), fill)


def _cast(builder: Builder, x: View, to: int, **_: Any) -> View:
    if to not in (TensorProto.FLOAT, TensorProto.DOUBLE):
        raise Unsupported("it makes integers or half floats of the signal. Keep it in float32.")
    return x


def _dropout(builder: Builder, x: View, ratio: float = 0.5, training: bool = False, seed: int = 0) -> View:
    return layers.dropout(builder, x, ratio, training)


def _gelu(builder: Builder, x: View, approximate: bytes = b"none") -> View:
    return function("gelu" if approximate == b"none" else "gelu_tanh", builder, x)


def _hard_sigmoid(builder: Builder, x: View, alpha: float = 0.2, beta: float = 0.5) -> View:
    """The clamp comes first, so that the scaling after it goes into its table."""
    ramp = function("clamp", builder, x, -beta / alpha, (1 - beta) / alpha)
    return function("add", builder, times(builder, ramp, alpha), beta)


def _softsign(builder: Builder, x: View) -> View:
    divisor = function("add", builder, function("abs", builder, x), 1)
    return function("div", builder, x, divisor)


def _lstm(
    builder: Builder,
    x: View,
    input_weights: Any,
    recurrent_weights: Any,
    bias: Any = None,
    lengths: Any = None,
    *states_and_peepholes: Any,
    **options: Any,
) -> tuple[View, View, Missing]:
    """`x` is (steps, batch, features), and each array has a row for each direction."""
    steps = len(x)
    takes_all_steps = lengths is None or bool(np.all(lengths == steps))
    has_extras = any(isinstance(extra, View) or np.any(extra) for extra in states_and_peepholes)
    if has_extras or not takes_all_steps or not _is_usual_lstm(options):
        raise Unsupported("an LSTM must start from a zero state, have the usual gates, and take time first.")
    biases = [] if bias is None else np.split(bias, 2, axis=1)
    rows = np.arange(input_weights.shape[1]).reshape(g.LSTM_GATES, -1)[_LSTM_GATE_ORDER].ravel()
    directions = []
    for way in range(len(input_weights)):
        way_biases = [half[way, rows] for half in biases]
        directions.append(
            layers.LstmDirection(input_weights[way, rows], recurrent_weights[way, rows], way_biases)
        )
    outputs, hidden = layers.lstm(builder, x.swapaxes(0, 1), [directions])
    by_direction = View.of(outputs.reshape(steps, len(directions), 1, -1))
    return by_direction, hidden, Missing("an LSTM's cell state")


def _is_usual_lstm(options: dict[str, Any]) -> bool:
    if not options.keys() <= _LSTM_ATTRIBUTES:
        return False
    if options.get("layout") or options.get("input_forget") or options.get("direction") == b"reverse":
        return False
    return options.get("activations", [])[:3] in ([], _LSTM_ACTIVATIONS)


OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: partial(function, name.lower()) for name in _SAME_NAME},
    **{name: partial(function, formula_name) for name, formula_name in _RENAMED.items()},
    "Sub": written_out.difference,
    "Mul": written_out.product,
    "Div": written_out.quotient,
    "Where": elementwise.where,
    "Pad": _pad,
    "Cast": _cast,
    "Dropout": _dropout,
    "Conv": _convolution,
    "LSTM": _lstm,
    "Gemm": _gemm,
    "MatMul": products.matmul,
    "Einsum": _einsum,
    "Attention": _attention,
    "Softmax": _softmax,
    "BatchNormalization": _batch_norm,
    "LayerNormalization": _layer_norm,
    "RMSNormalization": _rms_norm,
    "GroupNormalization": _group_norm,
    "InstanceNormalization": _group_norm,
    "LpNormalization": _unit_length,
    "MaxPool": partial(_pool, "max"),
    "AveragePool": partial(_pool, "average"),
    "GlobalMaxPool": partial(_global_pool, "max"),
    "GlobalAveragePool": partial(_global_pool, "average"),
    "ReduceMean": partial(_reduce, "average"),
    "ReduceSum": partial(_reduce, "sum"),
    "ReduceMax": partial(_reduce, "max"),
    "ReduceMin": partial(_reduce, "min"),
    "ReduceL1": partial(_vector_norm, 1),
    "ReduceL2": partial(_vector_norm, 2),
    "PRelu": layers.prelu,
    "Gelu": _gelu,
    "HardSigmoid": _hard_sigmoid,
    "Softsign": _softsign,
    "Max": lambda builder, x, y: function("maximum", builder, x, y),
    "Min": lambda builder, x, y: function("minimum", builder, x, y),
    "Clip": lambda builder, x, min=None, max=None: function("clamp", builder, x, min, max),
    "LeakyRelu": lambda builder, x, alpha=0.01: function("leaky_relu", builder, x, alpha),
    "Elu": lambda builder, x, alpha=1.0: function("elu", builder, x, alpha),
    "Celu": lambda builder, x, alpha=1.0: function("celu", builder, x, alpha),
    "Selu": lambda builder, x, alpha=1.67326319, gamma=1.05070102: function("elu", builder, x, alpha, gamma),
}
