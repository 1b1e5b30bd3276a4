"""Arithmetic and functions that work value by value, in the float graph. Functions take what those in `layers` do.

A function of one tensor becomes a table, however many steps it is written in. Scaling and shifting by constants
becomes a depthwise convolution, which folding mostly removes. Only two different tensors need an `Add` or a `Mul`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.graph import operators as g
from . import formulas
from .builder import Builder, FunctionOf, Scaled
from .formulas import Formula, X
from .tensor_layout import Settled, settle, store
from .views import PADDING, Unsupported, View, collapsed, image_shape, offsets_in

MASKED = -1e3
"""A score at or below this has no weight in a softmax."""
LOWEST = -1e9
"""It stands in for the minus infinity of a mask."""
LARGEST = 3e38
"""It stands in for infinity in a formula, since JSON has none. Float32 still holds it."""
DEFAULT_SLOPE = 0.01
"""Torch's, for a leaky ReLU."""

_BUILTINS: dict[Formula, g.Function] = {
    ("relu", X): "relu",
    ("clamp", X, 0): "relu",
    ("clamp_min", X, 0): "relu",
    ("maximum", X, 0): "relu",
    ("relu6", X): "relu6",
    ("hardtanh", X, 0, 6): "relu6",
    ("clamp", X, 0, 6): "relu6",
    ("elu", X): "elu",
    ("elu", X, 1): "elu",
    ("tanh", X): "tanh",
    ("sigmoid", X): "logistic",
}
"""The formulas for which TFLite has an int8 operator."""


def function(name: str, builder: Builder, *args: Any) -> View:
    """One of `formulas.FUNCTIONS`, of views and constants."""
    while args[-1] is None:  # such as the upper limit of a clamp that has none
        args = args[:-1]
    shape = np.broadcast_shapes(*(np.shape(argument) for argument in args))
    if _suits_a_table(builder, name, args, shape):
        table = _table(builder, name, args)
        if table:
            return View.of(builder.view(table.tensor, table.offsets).reshape(shape))
    if _is_arithmetic(name, args):
        return _arithmetic(builder, name, *args)
    if name in ("maximum", "minimum"):
        return _extreme(builder, name, *args)
    if name == "div":
        return function("mul", builder, args[0], function("reciprocal", builder, args[1]))
    raise Unsupported("it combines several tensors, and only sums, products, quotients and maxima can.")


def times(builder: Builder, x: Any, gain: float) -> Any:
    """A view or a constant, times a number."""
    if gain == 1:
        return x
    if isinstance(x, View):
        return function("mul", builder, x, gain)
    return x * gain


def affine(builder: Builder, x: View, gain: Any, offset: Any) -> View:
    """x × gain + offset, where those two are constants."""
    gain, offset = np.broadcast_arrays(gain, offset)
    x = View.of(np.broadcast_to(x, np.broadcast_shapes(x.shape, gain.shape)))
    # The axes along which the constants vary are counted from the end, as broadcasting aligns them.
    varying_axes = [axis - gain.ndim for axis, length in enumerate(gain.shape) if length > 1]
    if not varying_axes:
        source, offsets = settle(builder, x)
        result = _scaled_channels(builder, source, gain, offset)
        builder.functions[result] = FunctionOf(source, ("add", ("mul", X, _number(gain)), _number(offset)))
        return builder.view(result, offsets)

    only_shifts = np.all(gain == 1)
    if only_shifts and (len(varying_axes) > 1 or offset.min() <= MASKED):  # positions, or a mask
        return _shifted(builder, x, offset)
    source, offsets = _as_channels(builder, x, varying_axes)
    result = _scaled_channels(builder, source, gain, offset)
    if not offset.any():
        order = np.argsort(offsets, axis=None)
        gains = np.broadcast_to(gain, x.shape)
        builder.scaled[result] = Scaled(np.asarray(x).ravel()[order], gains.ravel()[order])
    return builder.view(result, offsets)


def where(builder: Builder, condition: Any, x: Any, y: Any) -> View:
    """With a fixed condition, it applies a mask."""
    if isinstance(condition, View):
        return function("where", builder, condition, x, y)
    if isinstance(x, View) and isinstance(y, View):
        return View.of(np.where(condition, x, y))
    if isinstance(x, View):
        return _masked(builder, x, condition != 0, y)
    return _masked(builder, y, condition == 0, x)


def joined(builder: Builder, parts: Sequence[Array], join: Callable[[list[Array]], Array]) -> View:
    """Views and constants side by side. A constant, such as a class token, is padding to which it is then added."""
    addresses: list[Array] = []
    constants: list[Array] = []
    for part in parts:
        if isinstance(part, View):
            addresses.append(np.asarray(part))
            constants.append(np.zeros(part.shape))
        else:
            addresses.append(np.full(part.shape, PADDING))
            constants.append(part.astype(float))
    view = View.of(join(addresses))
    added = join(constants)
    return _shifted(builder, view, added) if added.any() else view


def _masked(builder: Builder, signal: View, kept: Array, fill: Any) -> View:
    if kept.all():
        shape = np.broadcast_shapes(signal.shape, kept.shape, np.shape(fill))
        return View.of(np.broadcast_to(signal, shape))
    # Before a softmax, it is all the same whether so low a score replaces another or is added to it.
    gain = 1 if np.all(fill <= MASKED) else kept
    return affine(builder, signal, gain, np.where(kept, 0, fill))


def _as_channels(builder: Builder, x: View, axes: list[int]) -> Settled:
    """Store the view so that these axes, together, are the channels."""
    last_axes = range(-len(axes), 0)
    moved = np.moveaxis(x, axes, last_axes)
    channels = math.prod(moved.shape[-len(axes) :])
    source = store(builder, moved.reshape(image_shape((*moved.shape[: -len(axes)], channels))))
    return Settled(source, np.moveaxis(offsets_in(moved.shape), last_axes, axes))


def _scaled_channels(builder: Builder, source: int, gain: Array, offset: Array) -> int:
    """A depthwise convolution of size one. `gain` and `offset` have one value, or one for each channel."""
    weights = np.broadcast_to(gain.ravel(), (1, 1, 1, builder.shape(source)[3]))
    return builder.add_convolution(g.Depthwise, source, weights, offset.ravel())


def _shifted(builder: Builder, x: View, constants: Array) -> View:
    """x plus a constant for each of its values."""
    source, offsets = settle(builder, x)
    bias: Array = np.empty(builder.shape(source), np.float32)
    bias.reshape(-1)[offsets] = np.maximum(constants, LOWEST)
    first_channels = bias[0, 0, 0]
    if bias.min() > MASKED and np.all(bias == first_channels):  # one for each stored channel, so it may fold
        result = _scaled_channels(builder, source, np.ones(1), first_channels)
    else:
        result = builder.add(g.Offset, [source], bias.shape, bias=bias)
    return builder.view(result, offsets)


def _is_arithmetic(name: str, args: Sequence[Any]) -> bool:
    """Whether it is a sum, a difference, a product, or a division by a constant."""
    return name in ("add", "sub", "mul") or (name == "div" and not isinstance(args[1], View))


def _arithmetic(builder: Builder, name: str, x: Any, y: Any) -> View:
    """A difference is made a sum, and a quotient a product. In those the view can then come first."""
    is_sum = name in ("add", "sub")
    if name == "sub":
        y = times(builder, y, -1)
    elif name == "div":
        y = 1 / y
    if not isinstance(x, View):
        x, y = y, x
    if isinstance(y, View):
        return combined(builder, g.Add if is_sum else g.Mul, x, y)
    if is_sum:
        return affine(builder, x, 1, y)
    return affine(builder, x, y, 0)


def _extreme(builder: Builder, name: str, x: Any, y: Any) -> View:
    """The graph has no maximum or minimum of two tensors, but a ReLU tells by how much one exceeds the other."""
    if not isinstance(x, View):
        x, y = y, x
    excess = function("relu", builder, function("sub", builder, x, y))
    if name == "maximum":
        return function("add", builder, excess, y)
    return function("sub", builder, x, excess)


def combined(builder: Builder, kind: type[g.Elementwise], x: View, y: View) -> View:
    """An operator on two tensors. The larger stays as it is stored, and the other is arranged to match."""
    if x.size < y.size:
        x, y = y, x
    shape = np.broadcast_shapes(x.shape, y.shape)
    first, offsets = settle(builder, np.broadcast_to(x, shape))
    matching = np.broadcast_to(y, shape).take(np.argsort(offsets, axis=None)).reshape(builder.shape(first))
    second = store(builder, collapsed(matching))  # the operator repeats it by itself
    return builder.view(builder.add(kind, [first, second], matching.shape), offsets)


def _suits_a_table(builder: Builder, name: str, args: Sequence[Any], shape: g.Shape) -> bool:
    """A table takes views that need no repeating to have the result's `shape`, and single numbers."""
    for argument in args:
        if np.size(argument) != (math.prod(shape) if isinstance(argument, View) else 1):
            return False
    views = [argument for argument in args if isinstance(argument, View)]
    if len(views) == 1 and _is_arithmetic(name, args):
        # Scaling by a number is free at the end of a table, and elsewhere mostly folds into a convolution.
        return isinstance(builder.maker(views[0]), g.Table)
    return True


def _table(builder: Builder, name: str, args: Sequence[Any]) -> Settled | None:
    """The function as one operator, if all of its views are functions of the same values of one tensor."""
    settled = [settle(builder, argument) for argument in args if isinstance(argument, View)]
    offsets = settled[0].offsets
    if not all(np.array_equal(other.offsets.ravel(), offsets.ravel()) for other in settled):
        return None
    ancestries = [builder.ancestry(view.tensor) for view in settled]
    sources = [tensor for tensor in ancestries[0] if all(tensor in ancestry for ancestry in ancestries)]
    if not sources:
        return None

    source = sources[0]
    formula = _formula(name, args, [ancestry[source] for ancestry in ancestries])
    for earlier in sources[1:]:
        longer = _formula(name, args, [ancestry[earlier] for ancestry in ancestries])
        if not _takes_in(formula, builder.makers[source]) or formulas.terms(longer) > formulas.MAX_TERMS:
            break
        source, formula = earlier, longer

    shape = builder.shape(source)
    builtin = _builtin_for(formula)
    if builtin:
        result = builder.add(g.Lookup, [source], shape, function=builtin.function, alpha=builtin.alpha)
    else:
        result = builder.add(g.Table, [source], shape, formula=formula)
    builder.functions[result] = FunctionOf(source, formula)
    return Settled(result, offsets)


def _takes_in(formula: Formula, maker: g.Op) -> bool:
    """A table takes in the tables and the scaling before it, which spares a rounding each.

    One of TFLite's own functions leaves the scaling, or it would need a table too.
    """
    if isinstance(maker, g.Depthwise):
        return _builtin_for(formula) is None
    return isinstance(maker, g.Table)


def _formula(name: str, args: Sequence[Any], of_views: list[Formula]) -> Formula:
    """The function with a formula in place of each view, in their order."""
    remaining = iter(of_views)
    arguments = [next(remaining) if isinstance(argument, View) else _number(argument) for argument in args]
    return name, *arguments


def _number(value: Any) -> float | None:
    """As JSON can hold it."""
    if value is None:
        return None
    return float(np.clip(np.asarray(value, float).item(), -LARGEST, LARGEST))


class _Builtin(NamedTuple):
    function: g.Function
    alpha: float = 0.0


def _builtin_for(formula: Formula) -> _Builtin | None:
    if formula[:2] == ("leaky_relu", X):
        slope = formula[2] if len(formula) > 2 else DEFAULT_SLOPE
        return _Builtin("leaky_relu", float(np.float32(slope))) if 0 <= slope <= 1 else None
    return _Builtin(_BUILTINS[formula]) if formula in _BUILTINS else None
