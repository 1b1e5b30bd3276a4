"""Softmax and norms that a model has as layers. Functions take what those in `layers` do.

`written_out.py` recognises those that are written in single steps.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.graph import operators as g
from ...core.graph.check import MAX_NORM, MAX_WIDE_SOFTMAX
from . import layers, pools
from .builder import Builder
from .elementwise import affine, function
from .formulas import Formula, X
from .tensor_layout import Settled, settle_rows
from .views import Unsupported, View, by_channel


def softmax_over(builder: Builder, x: View, axes: Sequence[int]) -> View:
    """It is wide for now. The quantizer makes it narrow where that will do."""
    source, offsets = _rows(builder, x, axes, MAX_WIDE_SOFTMAX)
    return builder.view(builder.add(g.Softmax, [source], builder.shape(source), wide=True), offsets)


def norm_over(builder: Builder, x: View, axes: Sequence[int], centred: bool, gain: Formula) -> View:
    """`gain` is a function of the mean square along these axes."""
    source, offsets = _rows(builder, x, axes, MAX_NORM)
    result = builder.add(g.Norm, [source], builder.shape(source), centred=centred, formula=gain)
    return builder.view(result, offsets)


def _rows(builder: Builder, x: View, axes: Sequence[int], max_width: int) -> Settled:
    rows = settle_rows(builder, x, axes)
    width = builder.shape(rows.tensor)[-1]
    if width > max_width:
        raise Unsupported(f"it is over {width:,} values; the limit is {max_width:,}. Pool before it.")
    return rows


def _normalized(builder: Builder, x: View, first_axis: int, eps: float, centred: bool) -> View:
    """The usual norm, over the axes from this one on."""
    gain = "rsqrt", ("add", X, float(eps))
    return norm_over(builder, x, range(first_axis, x.ndim), centred, gain)


def _with_weights(builder: Builder, x: View, weight: Any, bias: Any) -> View:
    """x × weight + bias. Each of those may be None, a constant or a view."""
    if weight is None and bias is None:
        return x
    if not isinstance(weight, View) and not isinstance(bias, View):
        return affine(builder, x, 1 if weight is None else weight, 0 if bias is None else bias)
    if weight is not None:
        x = function("mul", builder, x, weight)
    if bias is not None:
        x = function("add", builder, x, bias)
    return x


def softmax(builder: Builder, x: View, dim: int, dtype: Any = None) -> View:
    return softmax_over(builder, x, [dim % x.ndim])


def layer_norm(
    builder: Builder,
    x: View,
    shape: Any,
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
    cudnn: bool = False,
) -> View:
    normalized = _normalized(builder, x, x.ndim - len(shape), eps, centred=True)
    return _with_weights(builder, normalized, weight, bias)


def rms_norm(builder: Builder, x: View, shape: Any, weight: Any = None, eps: float | None = None) -> View:
    if eps is None:
        eps = float(np.finfo(np.float32).eps)
    normalized = _normalized(builder, x, x.ndim - len(shape), eps, centred=False)
    return _with_weights(builder, normalized, weight, None)


def group_norm(
    builder: Builder,
    x: View,
    groups: int,
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
    cudnn: bool = False,
) -> View:
    grouped = View.of(x.reshape(len(x), groups, -1, *x.shape[2:]))
    normalized = View.of(_normalized(builder, grouped, 2, eps, centred=True).reshape(x.shape))
    if weight is not None:
        weight = by_channel(weight, x.ndim)
    if bias is not None:
        bias = by_channel(bias, x.ndim)
    return _with_weights(builder, normalized, weight, bias)


def instance_norm(
    builder: Builder,
    x: View,
    weight: Any,
    bias: Any,
    running_mean: Any,
    running_var: Any,
    use_input_stats: bool,
    momentum: float,
    eps: float,
    cudnn_enabled: bool = False,
) -> View:
    if use_input_stats:
        return group_norm(builder, x, x.shape[1], weight, bias, eps)
    return layers.batch_norm(builder, x, weight, bias, running_mean, running_var, False, momentum, eps)


def vector_norm(
    builder: Builder, x: View, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> View:
    if ord == 1:
        return pools.reduce("sum", builder, function("abs", builder, x), dim, keepdim)
    if ord == 2:
        squares = pools.reduce("sum", builder, function("square", builder, x), dim, keepdim)
        return function("sqrt", builder, squares)
    raise Unsupported(f"it takes a norm of order {ord}. Use order 1 or 2.")
