"""What each ONNX operator becomes. A function takes the builder, the node's inputs, and its attributes by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from onnx import TensorProto

from ...core.graph import operators as g
from . import layers, norms, pools, products
from .advice import why_not
from .formulas import NEARLY_ZERO
from .layers import function, times
from .tensor_layout import Builder, Missing, Unsupported, View, zero_padded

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


def _padding(x: View, kernel: Any, options: dict[str, Any]) -> list[g.Pair]:
    """Before and after each spatial axis."""
    rank, rule = len(kernel), options.get("auto_pad", b"NOTSET")
    if rank > 2:
        raise Unsupported(why_not("3d"))
    if not rule.startswith(b"SAME"):
        amounts = options.get("pads", [0] * 2 * rank)
        return list(zip(amounts[:rank], amounts[rank:], strict=True))
    axes = zip(
        x.shape[2:], kernel, *(options.get(key, [1] * rank) for key in ("strides", "dilations")), strict=True
    )
    pairs = [g.slide(length, size, stride, dilation, "same")[1:] for length, size, stride, dilation in axes]
    return pairs if rule == b"SAME_UPPER" else [pair[::-1] for pair in pairs]


def _convolution(b: Builder, x: View, weight: Any, bias: Any = None, group: int = 1, **options: Any) -> View:
    x = zero_padded(x, [(0, 0), (0, 0), *_padding(x, weight.shape[2:], options)])
    return layers.convolution(
        b, x, weight, bias, options.get("strides", 1), 0, options.get("dilations", 1), group
    )


def _pool(kind: str, b: Builder, x: View, kernel_shape: Any, **options: Any) -> View:
    if np.any(np.not_equal(options.get("dilations", 1), 1)):
        raise Unsupported(pools.DILATED)
    switches = (bool(options.get(key)) for key in ("ceil_mode", "count_include_pad"))
    padding = _padding(x, kernel_shape, options)
    return pools.pool(b, x, kind, kernel_shape, options.get("strides", 1), padding, *switches)


def _reduce(
    kind: str, b: Builder, x: View, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
) -> View:
    return pools.reduce(kind, b, x, axes, bool(keepdims))


def _gemm(
    b: Builder, x: Any, y: Any, bias: Any = None, alpha: float = 1, beta: float = 1, **turned: int
) -> View:
    x, y = x.T if turned.get("transA") else x, y.T if turned.get("transB") else y
    return products.plus_product(b, bias, x, y, beta, alpha)


def flat_softmax(b: Builder, x: View, axis: int = 1) -> View:
    return View.of(norms.softmax(b, View.of(x.reshape(*x.shape[:axis], -1)), -1).reshape(x.shape))


def _layer_norm(
    b: Builder,
    x: View,
    weight: Any,
    bias: Any = None,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> View:
    return norms.layer_norm(b, x, x.shape[axis:], weight, bias, epsilon)


def _rms_norm(
    b: Builder, x: View, weight: Any, axis: int = -1, epsilon: float = 1e-5, stash_type: int = 1
) -> View:
    return norms.rms_norm(b, x, x.shape[axis:], weight, epsilon)


def _group_norm(
    b: Builder,
    x: View,
    weight: Any,
    bias: Any,
    num_groups: int = 0,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> View:
    """Without groups it is an instance norm. Torch writes a group norm as one of those whose weights do nothing."""
    if np.all(weight == 1) and not bias.any():
        weight = bias = None
    else:  # opset 18 has them for each group
        weight, bias = (each.repeat(x.shape[1] // len(each)) for each in (weight, bias))
    return norms.group_norm(b, x, num_groups or x.shape[1], weight, bias, epsilon)


def _length(
    order: int, b: Builder, x: View, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
) -> View:
    return norms.length(b, x, order, axes, bool(keepdims))


def _unit_length(b: Builder, x: View, axis: int = -1, p: int = 2) -> View:
    length = function("clamp_min", b, norms.length(b, x, p, axis, keepdim=True), NEARLY_ZERO)
    return norms.quotient(b, x, length)


def _attention(
    b: Builder,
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
    packed = query.ndim == 3
    if packed:
        counts = q_num_heads, kv_num_heads, kv_num_heads
        query, key, value = (
            each.reshape(*each.shape[:2], heads, -1).swapaxes(1, 2)
            for each, heads in zip((query, key, value), counts, strict=True)
        )
    result = products.attention(b, query, key, value, mask, 0, bool(is_causal), scale, enable_gqa=True)
    return View.of(result.swapaxes(1, 2).reshape(len(result), result.shape[2], -1)) if packed else result


def _pad(
    b: Builder, x: View, pads: Any, value: Any = None, axes: Any = None, mode: bytes = b"constant"
) -> View:
    amounts = np.zeros((x.ndim, 2), int)
    amounts[slice(None) if axes is None else axes] = np.reshape(pads, (2, -1)).T
    return layers.pad(
        b, x, amounts[::-1].ravel(), mode.decode(), None if value is None else np.asarray(value).item()
    )


def _batch_norm(
    b: Builder, x: View, *arrays: Any, epsilon: float = 1e-5, training_mode: int = 0, **_: Any
) -> View:
    gain, bias, mean, variance = arrays
    return layers.batch_norm(b, x, gain, bias, mean, variance, bool(training_mode), 0, epsilon)


def _hard_sigmoid(b: Builder, x: View, alpha: float = 0.2, beta: float = 0.5) -> View:
    ramp = function("clamp", b, x, -beta / alpha, (1 - beta) / alpha)
    return function("add", b, times(b, ramp, alpha), beta)


def _cast(b: Builder, x: View, to: int, **_: Any) -> View:
    if to not in (TensorProto.FLOAT, TensorProto.DOUBLE):
        raise Unsupported("it makes integers or half floats of the signal. Keep it in float32.")
    return x


def _lstm(
    b: Builder, x: View, direct: Any, recurrent: Any, bias: Any = None, *rest: Any, **options: Any
) -> Any:
    lengths, *others = rest or [None]
    plain = options.keys() <= {"hidden_size", "direction", "layout", "input_forget", "activations"}
    plain &= not (
        options.get("layout") or options.get("input_forget") or options.get("direction") == b"reverse"
    )
    plain &= options.get("activations", [])[:3] in ([], [b"Sigmoid", b"Tanh", b"Tanh"])
    plain &= lengths is None or bool(np.all(lengths == len(x)))
    if not plain or any(isinstance(each, View) or np.any(each) for each in others):
        raise Unsupported("an LSTM must start from a zero state, have the usual gates, and take time first.")
    biases = [] if bias is None else np.split(bias, 2, axis=1)
    # ONNX has the gates in the order input, output, forget, cell.
    order = np.arange(direct.shape[1]).reshape(4, -1)[[0, 2, 3, 1]].ravel()
    ways = [[each[way, order] for each in (direct, recurrent, *biases)] for way in range(len(direct))]
    outputs, hidden = layers.lstm(b, x.swapaxes(0, 1), [ways])
    return outputs.reshape(len(x), len(ways), 1, -1), hidden, Missing("an LSTM's cell state")


OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: partial(function, name.lower()) for name in _SAME_NAME},
    **{name: partial(function, ours) for name, ours in _RENAMED.items()},
    "Conv": _convolution,
    "Gemm": _gemm,
    "MatMul": products.matmul,
    "Attention": _attention,
    "Softmax": lambda b, x, axis=-1: norms.softmax(b, x, axis),
    "LayerNormalization": _layer_norm,
    "RMSNormalization": _rms_norm,
    "GroupNormalization": _group_norm,
    "InstanceNormalization": _group_norm,
    "LpNormalization": _unit_length,
    "ReduceL1": partial(_length, 1),
    "ReduceL2": partial(_length, 2),
    "Sub": norms.difference,
    "Mul": norms.product,
    "Div": norms.quotient,
    "Where": layers.chosen,
    "Einsum": lambda b, *operands, equation: products.einsum(b, equation.decode(), *operands),
    "BatchNormalization": _batch_norm,
    "LSTM": _lstm,
    "MaxPool": partial(_pool, "max"),
    "AveragePool": partial(_pool, "average"),
    "GlobalMaxPool": lambda b, x: pools.reduce("max", b, x, range(2, x.ndim), True),
    "GlobalAveragePool": lambda b, x: pools.reduce("average", b, x, range(2, x.ndim), True),
    "ReduceMean": partial(_reduce, "average"),
    "ReduceSum": partial(_reduce, "sum"),
    "ReduceMax": partial(_reduce, "max"),
    "ReduceMin": partial(_reduce, "min"),
    "Pad": _pad,
    "Cast": _cast,
    "Dropout": lambda b, x, ratio=0.5, training=False, seed=0: layers.dropout(b, x, ratio, training),
    "Max": lambda b, x, y: function("maximum", b, x, y),
    "Min": lambda b, x, y: function("minimum", b, x, y),
    "Clip": lambda b, x, min=None, max=None: function("clamp", b, x, min, max),
    "LeakyRelu": lambda b, x, alpha=0.01: function("leaky_relu", b, x, alpha),
    "PRelu": layers.prelu,
    "Elu": lambda b, x, alpha=1.0: function("elu", b, x, alpha),
    "Celu": lambda b, x, alpha=1.0: function("celu", b, x, alpha),
    "Selu": lambda b, x, alpha=1.67326319, gamma=1.05070102: function("elu", b, x, alpha, gamma),
    "Gelu": lambda b, x, approximate=b"none": function(
        "gelu" if approximate == b"none" else "gelu_tanh", b, x
    ),
    "HardSigmoid": _hard_sigmoid,
    "Softsign": lambda b, x: function("div", b, x, function("add", b, function("abs", b, x), 1)),
}
