"""Products of matrices, however they are written, and attention. Functions take what those in `layers` do."""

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
from .tensor_layout import Builder, Unsupported, View


@dataclass(frozen=True)
class _Term:
    """An operand of an einsum, with a letter for each axis. None is one long, so nothing has to be repeated."""

    values: Array
    axes: str

    @property
    def varies(self) -> bool:
        return isinstance(self.values, View)

    def lengths(self, axes: str) -> list[int]:
        return [self.values.shape[self.axes.index(axis)] for axis in axes]

    def grouped(self, *groups: str) -> Any:
        """The values with one axis for each group of its letters."""
        turned = self.values.transpose([self.axes.index(axis) for axis in "".join(groups)])
        return turned.reshape([math.prod(self.lengths(group)) for group in groups])


def _among(axes: str, others: str) -> str:
    return "".join(axis for axis in axes if axis in others)


def _without(axes: str, others: str) -> str:
    return "".join(axis for axis in axes if axis not in others)


def _letters(equation: str, operands: tuple[Any, ...]) -> tuple[list[str], str]:
    """Those of each operand's axes and of the result's, with letters of their own in place of an ellipsis."""
    given, arrow, result = equation.replace(" ", "").partition("->")
    parts = given.split(",")
    counts = [each.ndim - len(part.replace("...", "")) for part, each in zip(parts, operands, strict=True)]
    spare = _without(string.ascii_letters, equation)[: max(counts)]
    if not arrow:
        result = "..." + "".join(sorted(axis for axis in given if axis.isalpha() and given.count(axis) == 1))
    parts = [
        part.replace("...", spare[len(spare) - count :]) for part, count in zip(parts, counts, strict=True)
    ]
    return parts, result.replace("...", spare)


def _term(operand: Array, axes: str) -> _Term:
    """A letter that comes twice takes the diagonal."""
    once = "".join(dict.fromkeys(axes))
    values = np.einsum(f"{axes}->{once}", np.asarray(operand))
    long = "".join(axis for axis, length in zip(once, values.shape, strict=True) if length > 1)
    return _Term(View.of(values.squeeze()) if isinstance(operand, View) else values.squeeze(), long)


def einsum(b: Builder, equation: str, *operands: Any) -> View:
    """The operands are multiplied from left to right. With a constant that is a linear layer."""
    parts, wanted = _letters(equation, operands)
    result, *others = map(_term, operands, parts)
    while others:
        term = others.pop(0)
        result = _product(b, result, term, wanted + "".join(each.axes for each in others))
    result = _summed(b, result, wanted)
    return View.of(result.grouped(*(_among(axis, result.axes) for axis in wanted)))


def _summed(b: Builder, term: _Term, needed: str) -> _Term:
    gone = tuple(number for number, axis in enumerate(term.axes) if axis not in needed)
    if not gone:
        return term
    if isinstance(term.values, View):
        total: Array = pools.reduce("sum", b, term.values, gone, keepdim=True).squeeze(gone)
    else:
        total = np.asarray(term.values.sum(gone))
    return _Term(total, _among(term.axes, needed))


def _product(b: Builder, x: _Term, y: _Term, needed: str) -> _Term:
    """Summed over all axes that are not `needed` later."""
    x, y = _summed(b, x, needed + y.axes), _summed(b, y, needed + x.axes)
    if not x.varies:
        x, y = y, x
    rows, columns = _without(x.axes, y.axes), _without(y.axes, x.axes)
    pairs, depth = _among(_among(x.axes, y.axes), needed), _without(_among(x.axes, y.axes), needed)
    axes, shape = pairs + rows + columns, [*x.lengths(pairs + rows), *y.lengths(columns)]
    values: Array
    if not x.varies:
        values = np.asarray(np.einsum(f"{x.axes},{y.axes}->{axes}", x.values, y.values))
    elif not depth and (not columns or (y.varies and not rows)):
        aligned = (each.grouped(*(_among(axis, each.axes) for axis in axes or " ")) for each in (x, y))
        values = layers.function("mul", b, *aligned)
    elif y.varies:
        values = _of_signals(b, x.grouped(pairs, rows, depth), y.grouped(pairs, columns, depth))
    else:  # TFLite's layers have no groups, so the other pairs' weights are zeros
        weight = block_diag(*y.grouped(pairs, columns, depth))
        outputs = layers.linear(b, x.grouped("", *rows, pairs + depth), weight)
        values, axes, shape = outputs, rows + pairs + columns, [*x.lengths(rows + pairs), *y.lengths(columns)]
    return _Term(values.reshape(shape), axes)


def _of_signals(b: Builder, x: View, y: View) -> View:
    """(pairs, rows, depth) by (pairs, columns, depth)."""
    if x.shape[2] > MAX_DEPTH:
        raise Unsupported(f"it adds up {x.shape[2]:,} products; the limit is {MAX_DEPTH:,}. Pool before it.")
    inputs = [b.store(x[None]), b.store(y[None])]
    return b.addresses(b.add(g.MatMul, inputs, (1, *x.shape[:2], y.shape[1])))


def matmul(b: Builder, x: Any, y: Any) -> View:
    rows, columns = "i" if x.ndim > 1 else "", "k" if y.ndim > 1 else ""
    return einsum(b, f"...{rows}j,...j{columns}->...{rows}{columns}", x, y)


def linear(b: Builder, x: Any, weight: Any, bias: Any = None) -> View:
    """Its weights or its bias may depend on the input too."""
    if weight.ndim == 2 and not isinstance(weight, View) and not isinstance(bias, View):
        return layers.linear(b, x, weight, bias)
    return plus_product(b, bias, x, weight.T)


def plus_product(b: Builder, bias: Any, x: Any, y: Any, beta: float = 1, alpha: float = 1) -> View:
    """beta × bias + alpha × (x @ y), where either matrix may be a constant."""
    varies = isinstance(x, View) or isinstance(y, View)
    product = layers.times(b, matmul(b, x, y) if varies else x @ y, alpha)
    if bias is None or beta == 0:
        return View.of(product)
    return layers.function("add", b, product, layers.times(b, bias, beta))


def attention(
    b: Builder,
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> View:
    """As `scaled_dot_product_attention`."""
    layers.dropout(b, value, dropout_p, True)
    if not (isinstance(query, View) or isinstance(key, View)):
        raise Unsupported("neither its queries nor its keys depend on the input. Use a linear layer.")
    if enable_gqa:
        key, value = (each.repeat(query.shape[-3] // each.shape[-3], axis=-3) for each in (key, value))
    scores = matmul(b, query, key.swapaxes(-1, -2))
    scores = layers.times(b, scores, query.shape[-1] ** -0.5 if scale is None else scale)
    if is_causal:
        scores = layers.chosen(b, np.tri(*scores.shape[-2:], dtype=bool), scores, -np.inf)
    if attn_mask is not None and attn_mask.dtype == bool:
        scores = layers.chosen(b, attn_mask, scores, -np.inf)
    elif attn_mask is not None:
        scores = layers.function("add", b, scores, attn_mask)
    return matmul(b, norms.softmax(b, scores, -1), value)
