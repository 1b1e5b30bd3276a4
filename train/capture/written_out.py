"""Recognising a norm or a softmax that is written out in single steps. Functions take what those in `layers` do.

Step by step in int8, a variance or a sum of exponentials would lose the model. So a difference, a product or a
quotient first asks whether its second tensor is a statistic of the rows of its first. For example, in

    deviations = x - x.mean(-1, keepdim=True)
    deviations / (deviations.square().mean(-1, keepdim=True) + 1e-5).sqrt()

the difference is noted as x's deviations from the means of its rows. The quotient then finds that its divisor is a
function of the means of the same rows of another tensor, that this other holds the deviations' squares, and that the
function is a root. It becomes one centred `Norm` of x, and nothing reads the steps in between any more.

A formula is told by its values at a few places, and not by its form, so it does not matter how it was written.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ...core.arrays import Array, Floats, Int64
from . import formulas, pools
from .builder import Builder, Deviations, FunctionOf
from .elementwise import affine, function, times
from .formulas import Formula
from .norms import norm_over, softmax_over
from .tensor_layout import settle
from .views import Unsupported, View, collapsed, offsets_of, rows_along, sole_tensor

# The places at which formulas are tried, and how nearly two values must agree.
_SIGNED = np.linspace(-3, 3, 14)
_POSITIVE = np.geomspace(1e-2, 1e2, 9)
_MEAN_SQUARES = np.geomspace(1e-20, 1e20, 41)
_TOLERANCE = 1e-4


def difference(builder: Builder, x: Any, y: Any) -> View:
    """x - y. The deviations from a mean are remembered, since a norm takes them in."""
    if not (isinstance(x, View) and isinstance(y, View)):
        return function("sub", builder, x, y)
    if x.shape == y.shape and _is_zero(builder, y):
        return View.of(x)
    statistic = _statistic(builder, x, y)
    if statistic is None or not _agree(_values(statistic.formula, _SIGNED), _SIGNED):
        return function("sub", builder, x, y)
    source, offsets = settle(builder, x)
    if source != statistic.averaged:
        return function("sub", builder, x, y)

    # y holds the plain means of x's own rows. A variance takes these deviations too, and both must be one tensor.
    for tensor, deviations in builder.deviations.items():
        if deviations.source == source and np.array_equal(deviations.rows, statistic.rows):
            return builder.view(tensor, offsets)
    result = function("sub", builder, x, y)
    builder.deviations[settle(builder, result).tensor] = Deviations(source, statistic.rows)
    return result


def product(builder: Builder, x: Any, y: Any) -> View:
    if isinstance(x, View) and isinstance(y, View):
        for values, gains in ((x, y), (y, x)):
            result = _weighted_norm(builder, values, gains, divides=False)
            if result is not None:
                return result
    return function("mul", builder, x, y)


def quotient(builder: Builder, x: Any, y: Any, rounding_mode: str | None = None) -> View:
    if rounding_mode:
        raise Unsupported("it makes integers of the signal. Keep it in float.")
    if isinstance(x, View) and isinstance(y, View):
        result = _weighted_norm(builder, x, y, divides=True)
        if result is not None:
            return result
    return function("div", builder, x, y)


def variance(
    builder: Builder,
    x: View,
    dim: Any = None,
    unbiased: bool = True,
    keepdim: bool = False,
    correction: Any = None,
) -> View:
    """It is written out here, so that a norm which divides by its root is recognised like any other."""
    deviations = difference(builder, x, pools.reduce("average", builder, x, dim, keepdim=True))
    mean_square = pools.reduce("average", builder, function("square", builder, deviations), dim, keepdim)
    if correction is None:
        correction = 1 if unbiased else 0
    count = x.size / mean_square.size
    return View.of(times(builder, mean_square, count / max(count - correction, 1)))


@dataclass(frozen=True)
class _Statistic:
    """`formula` of the mean of each of the `rows` of the tensor `averaged`."""

    formula: Formula
    averaged: int
    rows: Int64
    """Their offsets in that tensor, as `_in_order` has them."""
    axes: list[int]
    """Those along which the rows lie, in the view that the statistic is applied to."""


def _statistic(builder: Builder, x: View, y: View) -> _Statistic | None:
    """What `y` is, if it has one value for each row of `x`, from a mean over that row's offsets in some tensor."""
    means = _means_behind(builder, y)
    if means is None or np.broadcast_shapes(x.shape, y.shape) != x.shape:
        return None
    addresses = builder.averaged[means.source]  # a row for each mean
    if addresses.size != x.size or len(addresses) == x.size:  # other values, or means of one value each
        return None
    # A row of x is the values that meet the same mean.
    mean_of_value = np.broadcast_to(offsets_of(y), x.shape)
    axes = [axis for axis in range(x.ndim) if not np.diff(mean_of_value, axis=axis).any()]
    mean_of_row = rows_along(mean_of_value, axes)[:, 0]
    rows_of_x = np.sort(rows_along(settle(builder, x).offsets, axes))
    averaged = sole_tensor(addresses)
    averaged_rows = offsets_of(np.sort(addresses))
    if averaged is None or not np.array_equal(rows_of_x, averaged_rows[mean_of_row]):
        return None
    return _Statistic(means.formula, averaged, _in_order(averaged_rows), axes)


def _means_behind(builder: Builder, view: View) -> FunctionOf | None:
    """The view as a function of a tensor of means, value by value, if it is one."""
    for tensor, formula in builder.view_ancestry(view).items():
        if tensor in builder.averaged:
            return FunctionOf(tensor, formula)
    return None


def _in_order(rows: Int64) -> Int64:
    """Rows of rising offsets, in the order of their first ones, so that two sets of rows can be compared."""
    return rows[np.argsort(rows[:, 0])]


def _is_zero(builder: Builder, y: View) -> bool:
    """Keras takes the square of the deviations' own mean off a variance. But for rounding, that is zero."""
    means = _means_behind(builder, y)
    if means is None:
        return False
    addresses = builder.averaged[means.source]
    averaged = sole_tensor(addresses)
    if averaged is None or averaged not in builder.deviations:
        return False
    if _values(means.formula, np.zeros(1)).item() != 0:
        return False
    return np.array_equal(builder.deviations[averaged].rows, _in_order(offsets_of(np.sort(addresses))))


def _weighted_norm(builder: Builder, x: View, y: View, divides: bool) -> View | None:
    """As `_norm_or_softmax`, but x, or y in a product, may already have been multiplied by the norm's weights."""
    result = _norm_or_softmax(builder, x, y, divides)
    if result is not None:
        return result
    if _is_scaled(builder, x):
        unscaled, weights = _unscaled(builder, x)
        result = _norm_or_softmax(builder, unscaled, y, divides)
        if result is not None:
            return affine(builder, result, weights, 0)
    if not divides and _is_scaled(builder, y):
        unscaled, weights = _unscaled(builder, y)
        result = _norm_or_softmax(builder, x, unscaled, divides)
        if result is not None:
            return affine(builder, result, weights, 0)
    return None


def _is_scaled(builder: Builder, view: View) -> bool:
    return sole_tensor(view) in builder.scaled


def _unscaled(builder: Builder, view: View) -> tuple[View, Array]:
    """The values and the fixed gains whose product a scaled view is."""
    tensor = sole_tensor(view)
    assert tensor is not None
    scaled, offsets = builder.scaled[tensor], offsets_of(view)
    return View.of(scaled.addresses.take(offsets)), collapsed(scaled.gains.take(offsets))


def _norm_or_softmax(builder: Builder, x: View, y: View, divides: bool) -> View | None:
    """The one operator that x × y is, or x / y if it `divides`; None if it is no norm and no softmax."""
    statistic = _statistic(builder, x, y)
    if statistic is None:
        return None
    source, offsets = settle(builder, x)
    gain: Formula = ("reciprocal", statistic.formula) if divides else statistic.formula

    beta = _softmax_beta(builder, source, statistic, gain)
    if beta is not None:
        scores = builder.view(builder.functions[source].source, offsets)
        return softmax_over(builder, times(builder, scores, beta), statistic.axes)

    if not (_is_inverse_root(gain) and _holds_squares_of(builder, statistic.averaged, source)):
        return None
    deviations = builder.deviations.get(source)
    if deviations and np.array_equal(deviations.rows, statistic.rows):
        return norm_over(builder, builder.view(deviations.source, offsets), statistic.axes, True, gain)
    return norm_over(builder, builder.view(source, offsets), statistic.axes, False, gain)


def _softmax_beta(builder: Builder, powers: int, statistic: _Statistic, gain: Formula) -> float | None:
    """β, if the tensor `powers` is e to the β times another, and the gain is one over the sum of its row."""
    if statistic.averaged != powers or powers not in builder.functions:
        return None
    row_length = statistic.rows.shape[1]
    if not _agree(_values(gain, _POSITIVE) * _POSITIVE, 1 / row_length):  # the gain is a function of the mean
        return None
    with np.errstate(all="ignore"):
        logarithms = np.log(_values(builder.functions[powers].formula, _SIGNED))
        slopes = np.diff(logarithms) / np.diff(_SIGNED)
    beta = float(slopes[0])
    is_straight = beta != 0 and np.isfinite(beta) and _agree(slopes, beta)
    return beta if is_straight else None


def _is_inverse_root(gain: Formula) -> bool:
    """Whether it never rises, and for large mean squares halves when they are four times as large."""
    values = _values(gain, _MEAN_SQUARES)
    at_largest, at_four_times = _values(gain, _MEAN_SQUARES[-1:] * [1, 4])
    never_rises = bool(np.all(values > 0) and np.all(np.diff(values) <= 0))
    return never_rises and _agree(at_largest, 2 * at_four_times)


def _holds_squares_of(builder: Builder, squares: int, tensor: int) -> bool:
    """Whether the first tensor holds the squares of the second. Both may be functions of a third."""
    formulas_of_tensor = builder.ancestry(tensor)
    for source, formula in builder.ancestry(squares).items():
        if source in formulas_of_tensor:
            return _agree(_values(formula, _SIGNED), _values(formulas_of_tensor[source], _SIGNED) ** 2)
    return False


def _values(formula: Formula, places: Floats) -> Floats:
    return formulas.compute(formula, torch.from_numpy(places)).numpy()


def _agree(values: Floats, wanted: Floats | float) -> bool:
    return bool(np.allclose(values, wanted, rtol=_TOLERANCE, atol=0))
