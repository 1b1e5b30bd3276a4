"""Products of matrices, however they are written, and attention. Functions take what those in `layers` do.

Every product is first put as an einsum. Its operands are then multiplied two at a time, and each pair becomes a linear
layer if one is a constant, a `MatMul` if both depend on the input, or a `Mul` if nothing is summed.
"""

import math
import string
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array
from ...core.graph import operators as g
from ...core.graph.check import MAX_DEPTH
from . import layers, norms, pools
from .builder import Builder
from .elementwise import function, times, where
from .tensor_layout import store
from .views import Unsupported, View


def matmul(builder: Builder, x: Any, y: Any) -> View:
    """Either may be a vector, which has no rows or no columns."""
    rows = "i" if x.ndim > 1 else ""
    columns = "k" if y.ndim > 1 else ""
    return einsum(builder, f"...{rows}j,...j{columns}->...{rows}{columns}", x, y)


def linear(builder: Builder, x: Any, weight: Any, bias: Any = None) -> View:
    """Its weights or its bias may depend on the input too."""
    if weight.ndim == 2 and not isinstance(weight, View) and not isinstance(bias, View):
        return layers.linear(builder, x, weight, bias)
    return plus_product(builder, bias, x, weight.T)


def plus_product(builder: Builder, bias: Any, x: Any, y: Any, beta: float = 1, alpha: float = 1) -> View:
    """beta × bias + alpha × (x @ y), where either matrix may be a constant."""
    product = matmul(builder, x, y) if isinstance(x, View) or isinstance(y, View) else x @ y
    product = times(builder, product, alpha)
    if bias is None or beta == 0:
        return View.of(product)
    return function("add", builder, product, times(builder, bias, beta))


def attention(
    builder: Builder,
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> View:
    """As `scaled_dot_product_attention`. Each of the three is (..., heads, tokens, features)."""
    layers.dropout(builder, value, dropout_p, train=True)  # it refuses any
    if not (isinstance(query, View) or isinstance(key, View)):
        raise Unsupported("neither its queries nor its keys depend on the input. Use a linear layer.")
    if enable_gqa:  # several heads of queries share one of keys and values
        heads = query.shape[-3]
        key = key.repeat(heads // key.shape[-3], axis=-3)
        value = value.repeat(heads // value.shape[-3], axis=-3)
    if scale is None:
        scale = query.shape[-1] ** -0.5
    scores = times(builder, matmul(builder, query, key.swapaxes(-1, -2)), scale)
    if is_causal:
        scores = where(builder, np.tri(*scores.shape[-2:], dtype=bool), scores, -np.inf)
    if attn_mask is not None:
        if attn_mask.dtype == bool:
            scores = where(builder, attn_mask, scores, -np.inf)
        else:
            scores = function("add", builder, scores, attn_mask)
    return matmul(builder, norms.softmax(builder, scores, -1), value)


def einsum(builder: Builder, equation: str, *operands: Any) -> View:
    """The operands are multiplied from left to right."""
    operand_axes, result_axes = _letters(equation, operands)
    result, *waiting = [_term(operand, axes) for operand, axes in zip(operands, operand_axes, strict=True)]
    while waiting:
        factor = waiting.pop(0)
        needed_later = result_axes + "".join(term.axes for term in waiting)
        result = _product(builder, result, factor, needed_later)
    return View.of(_summed(builder, result, result_axes).aligned(result_axes))


@dataclass(frozen=True)
class _Term:
    """An operand of an einsum, with a letter for each axis. None is one long, so nothing has to be repeated."""

    values: Array
    axes: str

    @property
    def varies(self) -> bool:
        """Whether it depends on the input."""
        return isinstance(self.values, View)

    def lengths(self, axes: str) -> list[int]:
        return [self.values.shape[self.axes.index(axis)] for axis in axes]

    def grouped(self, *groups: str) -> Any:
        """The values with one axis for each group of its letters. An empty group gives an axis of one."""
        transposed = self.values.transpose([self.axes.index(axis) for axis in "".join(groups)])
        return transposed.reshape([math.prod(self.lengths(group)) for group in groups])

    def aligned(self, axes: str) -> Any:
        """The values with just these axes. Those that the term lacks are one long."""
        return self.grouped(*(_among(axis, self.axes) for axis in axes))


def _among(axes: str, others: str) -> str:
    return "".join(axis for axis in axes if axis in others)


def _without(axes: str, others: str) -> str:
    return "".join(axis for axis in axes if axis not in others)


def _letters(equation: str, operands: tuple[Any, ...]) -> tuple[list[str], str]:
    """Those of each operand's axes and of the result's, with unused letters in place of an ellipsis."""
    left_side, arrow, result = equation.replace(" ", "").partition("->")
    if not arrow:  # the result then has the letters that come only once, in the alphabet's order
        single_letters = [letter for letter in left_side if letter.isalpha() and left_side.count(letter) == 1]
        result = "..." + "".join(sorted(single_letters))
    subscripts = left_side.split(",")
    unnamed_counts = [
        operand.ndim - len(subscript.replace("...", ""))
        for operand, subscript in zip(operands, subscripts, strict=True)
    ]
    spare = _without(string.ascii_letters, equation)[: max(unnamed_counts)]
    # Ellipses are aligned at their ends, so a shorter one gets the last of the spare letters.
    operand_axes = [
        subscript.replace("...", spare[len(spare) - count :])
        for subscript, count in zip(subscripts, unnamed_counts, strict=True)
    ]
    return operand_axes, result.replace("...", spare)


def _term(operand: Array, axes: str) -> _Term:
    """A letter that comes twice takes the diagonal."""
    distinct_axes = "".join(sorted(set(axes), key=axes.index))
    values = np.einsum(f"{axes}->{distinct_axes}", np.asarray(operand))
    long_axes = "".join(axis for axis, length in zip(distinct_axes, values.shape, strict=True) if length > 1)
    values = values.squeeze()
    return _Term(View.of(values) if isinstance(operand, View) else values, long_axes)


def _summed(builder: Builder, term: _Term, needed: str) -> _Term:
    """The sum over all axes that are not `needed`."""
    summed_axes = tuple(number for number, axis in enumerate(term.axes) if axis not in needed)
    if not summed_axes:
        return term
    total: Array
    if isinstance(term.values, View):
        total = pools.reduce("sum", builder, term.values, summed_axes, keepdim=True).squeeze(summed_axes)
    else:
        total = np.asarray(term.values.sum(summed_axes))
    return _Term(total, _among(term.axes, needed))


def _product(builder: Builder, x: _Term, y: _Term, needed: str) -> _Term:
    """The product, summed over all axes that are not `needed` later.

    It is a batch of products of matrices. Of the axes that both terms have, those that are needed are the batch, and
    the others the depth. The rows are the axes that only x has, and the columns those that only y has.
    """
    x, y = _summed(builder, x, needed + y.axes), _summed(builder, y, needed + x.axes)
    if not x.varies:
        x, y = y, x
    shared = _among(x.axes, y.axes)
    batch = _among(shared, needed)
    depth = _without(shared, needed)
    rows = _without(x.axes, shared)
    columns = _without(y.axes, shared)

    axes_of_x = batch + rows
    axes = axes_of_x + columns
    values: Array
    if not x.varies:  # so both are constants
        values = np.asarray(np.einsum(f"{x.axes},{y.axes}->{axes}", x.values, y.values))
    elif not depth and (not columns or (y.varies and not rows)):  # nothing is summed, and one has all axes
        if axes:
            values = function("mul", builder, x.aligned(axes), y.aligned(axes))
        else:  # two single values, which need an axis to be views
            values = function("mul", builder, x.grouped(""), y.grouped(""))
    elif y.varies:
        values = _of_signals(builder, x.grouped(batch, rows, depth), y.grouped(batch, columns, depth))
    else:
        # A linear layer has no batch of weights. So the matrices lie on one diagonal, and the rows come first.
        weight = block_diag(*y.grouped(batch, columns, depth))
        values = layers.linear(builder, x.grouped("", *rows, batch + depth), weight)
        axes_of_x = rows + batch
    return _Term(values.reshape(x.lengths(axes_of_x) + y.lengths(columns)), axes_of_x + columns)


def _of_signals(builder: Builder, x: View, y: View) -> View:
    """(batch, rows, depth) by (batch, columns, depth)."""
    batch, rows, depth = x.shape
    if depth > MAX_DEPTH:
        raise Unsupported(f"it adds up {depth:,} products; the limit is {MAX_DEPTH:,}. Pool before it.")
    inputs = [store(builder, x[None]), store(builder, y[None])]
    return builder.addresses(builder.add(g.MatMul, inputs, (1, batch, rows, y.shape[1])))
