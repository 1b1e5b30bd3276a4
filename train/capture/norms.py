"""Softmax and norms, as layers and as people write them out. Functions take what those in `layers` do.

Step by step in int8, a variance or a sum of exponentials would lose the model. So a difference, a product or a
quotient first asks whether its second tensor is a statistic of the first, and then becomes one operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ...core.arrays import Array, Floats, Int64
from ...core.graph import operators as g
from ...core.graph.check import MAX_NORM, MAX_WIDE_SOFTMAX
from . import formulas, layers, pools
from .formulas import Formula, X
from .tensor_layout import Builder, Deviations, Unsupported, View, collapsed, located, rows_along

_SIGNED = np.linspace(-3, 3, 14)
_POSITIVE = np.geomspace(1e-2, 1e2, 9)
_MEAN_SQUARES = np.geomspace(1e-20, 1e20, 41)
"""A formula is known by its values at such places, however it is written."""


def _over_rows(b: Builder, kind: type[g.Op], x: View, axes: Sequence[int], limit: int, **fields: Any) -> View:
    source, offsets = b.settle_rows(x, axes)
    if (width := b.shape(source)[-1]) > limit:
        raise Unsupported(f"it is over {width:,} values; the limit is {limit:,}. Pool before it.")
    return View.of(b.addresses(b.add(kind, [source], b.shape(source), **fields)).take(offsets))


def softmax(b: Builder, x: View, dim: int, dtype: Any = None) -> View:
    return _over_rows(b, g.Softmax, x, [dim % x.ndim], MAX_WIDE_SOFTMAX, wide=True)


def _normalized(b: Builder, x: View, first_axis: int, eps: float, centred: bool) -> View:
    """Over the axes from this one on."""
    formula = "rsqrt", ("add", X, float(eps))
    return _over_rows(b, g.Norm, x, range(first_axis, x.ndim), MAX_NORM, centred=centred, formula=formula)


def _affine(b: Builder, x: View, weight: Any, bias: Any) -> View:
    if isinstance(weight, View) or isinstance(bias, View):
        x = x if weight is None else layers.function("mul", b, x, weight)
        return x if bias is None else layers.function("add", b, x, bias)
    if weight is None and bias is None:
        return x
    return layers.affine(b, x, 1 if weight is None else weight, 0 if bias is None else bias)


def layer_norm(
    b: Builder,
    x: View,
    shape: Any,
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
    cudnn: bool = False,
) -> View:
    return _affine(b, _normalized(b, x, x.ndim - len(shape), eps, centred=True), weight, bias)


def rms_norm(b: Builder, x: View, shape: Any, weight: Any = None, eps: float | None = None) -> View:
    eps = float(np.finfo(np.float32).eps) if eps is None else eps
    return _affine(b, _normalized(b, x, x.ndim - len(shape), eps, centred=False), weight, None)


def group_norm(
    b: Builder,
    x: View,
    groups: int,
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
    cudnn: bool = False,
) -> View:
    grouped = View.of(x.reshape(len(x), groups, -1, *x.shape[2:]))
    result = View.of(_normalized(b, grouped, 2, eps, centred=True).reshape(x.shape))
    by_channel = (None if each is None else each.reshape(-1, *[1] * (x.ndim - 2)) for each in (weight, bias))
    return _affine(b, result, *by_channel)


def instance_norm(
    b: Builder,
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
        return group_norm(b, x, x.shape[1], weight, bias, eps)
    return layers.batch_norm(b, x, weight, bias, running_mean, running_var, False, momentum, eps)


def variance(
    b: Builder, x: View, dim: Any = None, unbiased: bool = True, keepdim: bool = False, correction: Any = None
) -> View:
    squares = layers.function("square", b, difference(b, x, pools.reduce("average", b, x, dim, True)))
    mean = pools.reduce("average", b, squares, dim, keepdim)
    count = x.size / mean.size
    return View.of(
        layers.times(b, mean, count / max(count - (unbiased if correction is None else correction), 1))
    )


def length(
    b: Builder, x: View, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> View:
    """As `torch.linalg.vector_norm`."""
    if ord not in (1, 2):
        raise Unsupported(f"it takes a norm of order {ord}. Use order 1 or 2.")
    total = pools.reduce("sum", b, layers.function("square" if ord == 2 else "abs", b, x), dim, keepdim)
    return layers.function("sqrt", b, total) if ord == 2 else total


@dataclass(frozen=True)
class _Statistic:
    """A function of the means of some rows of the tensor `averaged`. Each row lies along `axes` of a view."""

    formula: Formula
    averaged: int
    rows: Int64
    """The offsets in each row, in rising order."""
    axes: list[int]


def _means_behind(b: Builder, view: View) -> tuple[int, Formula] | None:
    """The tensor of means of which the view is a function, value by value, and that function."""
    maker = b.maker(view)
    ancestry = b.ancestry(maker.output) if maker else {}
    return next((each for each in ancestry.items() if each[0] in b.averaged), None)


def _statistic(b: Builder, x: View, y: View) -> _Statistic | None:
    """What `y` is, if it has one value for each row of `x`, from a mean over that row's places in some tensor."""
    means = _means_behind(b, y)
    if means is None or np.broadcast_shapes(x.shape, y.shape) != x.shape:
        return None
    averaged, groups = b.averaged[means[0]], np.broadcast_to(located(y)[1], x.shape)
    if x.size != averaged.size or x.size == len(averaged):
        return None
    axes = [axis for axis in range(x.ndim) if not np.diff(groups, axis=axis).any()]
    tensors, theirs = located(np.sort(averaged))
    ours = np.sort(rows_along(b.settle(x)[1], axes))
    if np.ptp(tensors) or not np.array_equal(ours, theirs[rows_along(groups, axes)[:, 0]]):
        return None
    return _Statistic(means[1], int(tensors.flat[0]), theirs[np.argsort(theirs[:, 0])], axes)


def _values(formula: Formula, places: Floats) -> Floats:
    return formulas.compute(formula, torch.from_numpy(places)).numpy()


def _is(values: Floats, wanted: Floats | float) -> bool:
    return bool(np.allclose(values, wanted, rtol=1e-4, atol=0))


def difference(b: Builder, x: Any, y: Any) -> View:
    """x - y. The deviations from a mean are remembered, since a norm takes them in."""
    if not (isinstance(x, View) and isinstance(y, View)):
        return layers.function("sub", b, x, y)
    if x.shape == y.shape and _is_zero(b, y):
        return View.of(x)
    statistic = _statistic(b, x, y)
    if statistic is None or not _is(_values(statistic.formula, _SIGNED), _SIGNED):
        return layers.function("sub", b, x, y)
    source, offsets = b.settle(x)
    if source != statistic.averaged:
        return layers.function("sub", b, x, y)
    for tensor, known in b.deviations.items():
        if known.source == source and np.array_equal(known.rows, statistic.rows):
            return View.of(b.addresses(tensor).take(offsets))
    result = layers.function("sub", b, x, y)
    b.deviations[b.settle(result)[0]] = Deviations(source, statistic.rows)
    return result


def _is_zero(b: Builder, y: View) -> bool:
    """Keras takes the square of the deviations' own mean off a variance. But for rounding, that is zero."""
    if (means := _means_behind(b, y)) is None:
        return False
    tensors, rows = located(np.sort(b.averaged[means[0]]))
    deviations = b.deviations.get(int(tensors.flat[0]))
    if deviations is None or np.ptp(tensors) or _values(means[1], np.zeros(1)).item():
        return False
    return np.array_equal(deviations.rows, rows[np.argsort(rows[:, 0])])


def product(b: Builder, x: Any, y: Any) -> View:
    if isinstance(x, View) and isinstance(y, View):
        for values, gains in ((x, y), (y, x)):
            if (result := _written_out(b, values, gains, divides=False)) is not None:
                return result
    return layers.function("mul", b, x, y)


def quotient(b: Builder, x: Any, y: Any, rounding_mode: str | None = None) -> View:
    if rounding_mode:
        raise Unsupported("it makes integers of the signal. Keep it in float.")
    result = _written_out(b, x, y, divides=True) if isinstance(x, View) and isinstance(y, View) else None
    return layers.function("div", b, x, y) if result is None else result


def _unscaled(b: Builder, view: View) -> tuple[View, Array] | None:
    """The values and the fixed gains whose product the view is, if it is such a one."""
    maker = b.maker(view)
    if maker is None or maker.output not in b.scaled:
        return None
    addresses, gains = (each.take(located(view)[1]) for each in b.scaled[maker.output])
    return View.of(addresses), collapsed(gains)


def _written_out(b: Builder, x: View, y: View, divides: bool) -> View | None:
    """The norm or softmax that `x` times or over `y` is, if it is one. Either may have a norm's weights already."""
    if (result := _by_statistic(b, x, y, divides)) is not None:
        return result
    if (scaled := _unscaled(b, x)) and (result := _by_statistic(b, scaled[0], y, divides)) is not None:
        return layers.affine(b, result, scaled[1], 0)
    scaled = None if divides else _unscaled(b, y)
    if scaled and (result := _by_statistic(b, x, scaled[0], divides)) is not None:
        return layers.affine(b, result, scaled[1], 0)
    return None


def _by_statistic(b: Builder, x: View, y: View, divides: bool) -> View | None:
    statistic = _statistic(b, x, y)
    if statistic is None:
        return None
    source, offsets = b.settle(x)
    gain: Formula = ("reciprocal", statistic.formula) if divides else statistic.formula
    if (beta := _exponent(b, source, statistic, gain)) is not None:
        scores = layers.times(b, View.of(b.addresses(b.formulas[source][0]).take(offsets)), beta)
        return _over_rows(b, g.Softmax, scores, statistic.axes, MAX_WIDE_SOFTMAX, wide=True)
    if not (_is_inverse_root(gain) and _squares(b, statistic.averaged, source)):
        return None
    deviations, centred = b.deviations.get(source), False
    if deviations and np.array_equal(deviations.rows, statistic.rows):
        source, centred = deviations.source, True
    values = View.of(b.addresses(source).take(offsets))
    return _over_rows(b, g.Norm, values, statistic.axes, MAX_NORM, centred=centred, formula=gain)


def _is_inverse_root(gain: Formula) -> bool:
    """Whether it never rises, and for large mean squares halves when they are four times as large."""
    values = _values(gain, _MEAN_SQUARES)
    far, further = _values(gain, _MEAN_SQUARES[-1:] * [1, 4])
    return bool(np.all(values > 0) and np.all(np.diff(values) <= 0)) and _is(far, 2 * further)


def _squares(b: Builder, squares: int, tensor: int) -> bool:
    """Whether the first tensor holds the squares of the second. Both may be functions of a third."""
    ours, theirs = b.ancestry(squares), b.ancestry(tensor)
    common = next((each for each in ours if each in theirs), None)
    return common is not None and _is(_values(ours[common], _SIGNED), _values(theirs[common], _SIGNED) ** 2)


def _exponent(b: Builder, powers: int, statistic: _Statistic, gain: Formula) -> float | None:
    """β, if the tensor is e to the β times another, and the gain is one over its sum."""
    if statistic.averaged != powers or powers not in b.formulas:
        return None
    if not _is(_values(gain, _POSITIVE) * _POSITIVE, 1 / statistic.rows.shape[1]):
        return None
    with np.errstate(all="ignore"):
        slopes = np.diff(np.log(_values(b.formulas[powers][1], _SIGNED))) / np.diff(_SIGNED)
    return float(slopes[0]) if slopes[0] and np.isfinite(slopes[0]) and _is(slopes, slopes[0]) else None
