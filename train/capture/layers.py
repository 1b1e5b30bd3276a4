"""What each layer becomes in the float graph.

Every function takes the builder and then the arguments of the ATen operator, with views in place of tensors that
depend on the input, and returns a view. Other arrays are constants.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.graph import operators as g
from . import formulas
from .formulas import Formula, X
from .tensor_layout import ZERO, Builder, Unsupported, View, collapsed, located, rank_four, zero_padded

ONE = np.ones(1, np.float32)
"""Every scale of a float graph."""
MASKED = -1e3
"""A score at or below this has no weight in a softmax."""
LOWEST = -1e9
"""It stands in for the minus infinity of a mask."""
_NATIVE: dict[Formula, g.Function] = {
    **dict.fromkeys([("relu", X), ("clamp", X, 0), ("clamp_min", X, 0), ("maximum", X, 0)], "relu"),
    **dict.fromkeys([("relu6", X), ("hardtanh", X, 0, 6), ("clamp", X, 0, 6)], "relu6"),
    **dict.fromkeys([("elu", X), ("elu", X, 1)], "elu"),
    ("tanh", X): "tanh",
    ("sigmoid", X): "logistic",
}


def pair(value: Any, rank: int, fill: int = 1) -> g.Pair:
    """A size of a layer with `rank` spatial axes, as (height, width)."""
    values = np.broadcast_to(value, rank).tolist()
    return (fill, values[0]) if rank == 1 else (values[0], values[1])


def _constant(*arrays: Any) -> None:
    if any(isinstance(array, View) for array in arrays):
        raise Unsupported("its weights depend on the input. Use fixed ones, and a sigmoid gate after them.")


def joinable(part: Array) -> View:
    """Something that is written into the signal."""
    if not isinstance(part, View) and part.any():
        raise Unsupported("it writes a constant other than zero into the signal. Use torch.cat.")
    return part if isinstance(part, View) else View.of(np.full(part.shape, ZERO))


def joined(b: Builder, parts: Sequence[Array], join: Callable[[list[Array]], Array]) -> View:
    """Views and constants side by side. A constant, such as a class token, is padding to which it is then added."""
    view = View.of(
        join([np.asarray(part) if isinstance(part, View) else np.full(part.shape, ZERO) for part in parts])
    )
    constants = join(
        [np.zeros(part.shape) if isinstance(part, View) else part.astype(float) for part in parts]
    )
    return _shifted(b, view, constants) if constants.any() else view


def chosen(b: Builder, condition: Any, x: Any, y: Any) -> View:
    """As `where`. With a fixed condition it applies a mask."""
    if isinstance(condition, View):
        return function("where", b, condition, x, y)
    if isinstance(x, View) and isinstance(y, View):
        return View.of(np.where(condition, x, y))
    signal, fill, kept = (x, y, condition != 0) if isinstance(x, View) else (y, x, condition == 0)
    if kept.all():
        return View.of(np.broadcast_to(signal, np.broadcast_shapes(signal.shape, kept.shape, np.shape(fill))))
    # Before a softmax, it is all the same whether so low a score replaces another or is added to it.
    return affine(b, signal, 1 if np.all(fill <= MASKED) else kept, np.where(kept, 0, fill))


def steps(b: Builder, x: View, n: int = 1, dim: int = -1, prepend: Any = None, append: Any = None) -> View:
    """As `diff`."""
    parts = [part for part in (prepend, x, append) if part is not None]
    x = joined(b, parts, lambda arrays: np.concatenate(arrays, dim))
    for _ in range(n):
        x = function("sub", b, View.of(np.delete(x, 0, dim)), View.of(np.delete(x, -1, dim)))
    return x


def pad(b: Builder, x: View, pad: Any, mode: str = "constant", value: float | None = None) -> View:
    """`pad` is before and after each axis, the last first. A negative amount crops."""
    amounts = np.array([(0, 0)] * (x.ndim - len(pad) // 2) + np.reshape(pad, (-1, 2))[::-1].tolist())
    kept = x[
        *(
            slice(max(-before, 0), n + min(after, 0))
            for n, (before, after) in zip(x.shape, amounts, strict=True)
        )
    ]
    if mode != "constant":
        style: Any = {"replicate": "edge", "circular": "wrap"}.get(mode, mode)
        return View.of(np.pad(kept, amounts.clip(0), style))
    if not value:
        return zero_padded(kept, amounts.clip(0))
    if not abs(value) < 1e6:
        raise Unsupported(f"int8 cannot hold its padding of {value:g}. Use the pool's own padding.")
    return affine(b, zero_padded(affine(b, View.of(kept), 1, -value), amounts.clip(0)), 1, value)


def weighted(
    b: Builder, kind: type[g.Convolution], source: int, weights: Array, bias: Any, **more: Any
) -> int:
    """Add a convolution without padding. `weights` has the graph's layout."""
    count = weights.shape[3 if kind is g.Depthwise else 0]
    stride, dilation = more.get("stride", (1, 1)), more.get("dilation", (1, 1))
    sizes = [
        g.slide(b.shape(source)[i + 1], weights.shape[i + 1], stride[i], dilation[i], "valid")[0]
        for i in (0, 1)
    ]
    bias = np.broadcast_to(0 if bias is None else bias, count).astype(np.float32)
    weights = np.ascontiguousarray(weights, np.float32)
    return b.add(kind, [source], (1, *sizes, count), weights=weights, weight_scales=ONE, bias=bias, **more)


def convolution(
    b: Builder,
    x: View,
    weight: Array,
    bias: Array | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> View:
    _constant(weight, bias)
    rank = weight.ndim - 2
    if not isinstance(x, View) or x.ndim != weight.ndim or (rank == 2 and len(x) != 1):
        raise Unsupported(
            f"it needs (batch, channels, ...) with the batch left alone, and one window gives {x.shape}."
        )
    weights = np.moveaxis(weight if rank == 2 else weight[:, :, None], 1, -1)
    stride, dilation = pair(stride, rank), pair(dilation, rank)
    if isinstance(padding, str):
        spans = [(weights.shape[i + 1] - 1) * dilation[i] * (padding == "same") for i in (0, 1)]
        amounts = [(span // 2, span - span // 2) for span in spans]
    else:
        amounts = [(n, n) for n in pair(padding, rank, 0)]
    kind: type[g.Convolution] = g.Conv
    if groups == x.shape[1] > 1:
        kind, weights = g.Depthwise, weights.swapaxes(0, 3)
    elif groups > 1:  # TFLite has no groups, so the other groups' weights are zeros
        belongs = (
            np.arange(len(weights))[:, None] * groups // len(weights)
            == np.arange(x.shape[1]) // weights.shape[3]
        )
        weights = np.tile(weights, groups) * belongs[:, None, None]
    last = np.moveaxis(x, 1, -1)  # signals that a model has put into the batch become the height
    source = b.store(zero_padded(last.reshape(rank_four(last.shape)), [(0, 0), *amounts, (0, 0)]))
    result = b.addresses(weighted(b, kind, source, weights, bias, stride=stride, dilation=dilation))
    return np.moveaxis(result if rank == 2 else result[0], -1, 1)


def _as_image(shape: tuple[int, ...]) -> tuple[int, ...]:
    """As `rank_four`, but (tokens, batch, channels) is stored as (batch, tokens, channels) is."""
    return rank_four((shape[0], shape[2]) if len(shape) == 3 and shape[1] == 1 else shape)


def linear(b: Builder, x: View, weight: Array, bias: Array | None = None) -> View:
    """A convolution, since old runtimes give only those a scale for each output."""
    _constant(weight, bias)
    if x.size == x.shape[-1]:
        # Pieces that flattening has shuffled are read one after the other, as they are stored.
        order = np.argsort(x, axis=None) if np.ptp(located(x)[0]) and x.min() > ZERO else np.arange(x.size)
        source, offsets = b.settle(x.ravel()[order])
        weight = weight[:, order]
        weights = weight[:, np.argsort(offsets, axis=None)].reshape(-1, *b.shape(source)[1:])
    else:
        source, weights = b.store(x.reshape(_as_image(x.shape))), weight[:, None, None]
    return View.of(b.addresses(weighted(b, g.Conv, source, weights, bias)).reshape(*x.shape[:-1], -1))


def affine(b: Builder, x: View, gain: Any, offset: Any) -> View:
    """x × gain + offset, as a depthwise convolution that folding may yet remove."""
    gain, offset = np.broadcast_arrays(gain, offset)
    x = View.of(np.broadcast_to(x, np.broadcast_shapes(x.shape, gain.shape)))
    varying = [axis - gain.ndim for axis, n in enumerate(gain.shape) if n > 1]
    if varying and np.all(gain == 1) and (len(varying) > 1 or offset.min() <= MASKED):
        return _shifted(b, x, offset)
    if varying:
        ends = range(-len(varying), 0)
        last = np.moveaxis(x, varying, ends)
        source = b.store(last.reshape(_as_image((*last.shape[: -len(varying)], gain.size))))
        offsets = np.moveaxis(np.arange(x.size, dtype=np.int64).reshape(last.shape), ends, varying)
    else:
        source, offsets = b.settle(x)
    weights = np.broadcast_to(gain.ravel(), (1, 1, 1, b.shape(source)[3]))
    result = weighted(b, g.Depthwise, source, weights, offset.ravel())
    if not varying:
        b.formulas[result] = source, ("add", ("mul", X, _number(gain)), _number(offset))
    elif not offset.any():
        order = np.argsort(offsets, axis=None)
        b.scaled[result] = np.asarray(x).ravel()[order], np.broadcast_to(gain, x.shape).ravel()[order]
    return View.of(b.addresses(result).take(offsets))


def _shifted(b: Builder, x: View, constants: Array) -> View:
    """x plus a constant for each of its values."""
    source, offsets = b.settle(x)
    bias: Array = np.empty(b.shape(source), np.float32)
    bias.reshape(-1)[offsets] = np.maximum(constants, LOWEST)
    if bias.min() > MASKED and np.all(bias == bias[0, 0, 0]):  # for each stored channel, so it may fold
        result = weighted(b, g.Depthwise, source, np.ones((1, 1, 1, bias.shape[3])), bias[0, 0, 0])
    else:
        result = b.add(g.Offset, [source], bias.shape, bias=bias)
    return View.of(b.addresses(result).take(offsets))


def times(b: Builder, x: Any, gain: float) -> Any:
    """A view or a constant, times a number."""
    return x if gain == 1 else function("mul", b, x, gain) if isinstance(x, View) else x * gain


def batch_norm(
    b: Builder,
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
    shape = -1, *[1] * (x.ndim - 2)
    return affine(b, x, gain.reshape(shape), offset.reshape(shape))


def dropout(b: Builder, x: View, p: float, train: bool) -> View:
    if train and p:
        raise Unsupported("it stays random after training. Pass training=self.training.")
    return x


def prelu(b: Builder, x: View, slopes: Array) -> View:
    if np.ptp(slopes) == 0:
        return function("leaky_relu", b, x, slopes.flat[0])
    return _combine(b, g.Add, affine(b, x, slopes, 0), affine(b, function("relu", b, x), 1 - slopes, 0))


def glu(b: Builder, x: View, dim: int = -1) -> View:
    values, gate = np.split(x, 2, dim)
    return function("mul", b, values, function("sigmoid", b, gate))


def function(name: str, b: Builder, *args: Any) -> View:
    """A function that works value by value. It is one table if it depends on one tensor and on plain numbers."""
    args = args[: max(i + 1 for i, each in enumerate(args) if each is not None)]
    views = [each for each in args if isinstance(each, View)]
    shape = np.broadcast_shapes(*map(np.shape, args))
    single = all(
        each.size == (math.prod(shape) if isinstance(each, View) else 1) for each in map(np.asanyarray, args)
    )
    linear = name in ("add", "sub", "mul") or (name == "div" and not isinstance(args[1], View))
    maker = b.maker(views[0])
    # Scaling by a number is free at the end of a table, and elsewhere mostly folds into a convolution.
    if (
        single
        and (not linear or len(views) > 1 or isinstance(maker, g.Table))
        and (result := _table(b, name, args))
    ):
        return View.of(b.addresses(result[0]).take(result[1]).reshape(shape))
    if name in ("maximum", "minimum"):
        x, y = args if isinstance(args[0], View) else args[::-1]
        excess = function("relu", b, function("sub", b, x, y))
        return function("add", b, excess, y) if name == "maximum" else function("sub", b, x, excess)
    if name == "div" and not linear:
        return function("mul", b, args[0], function("reciprocal", b, args[1]))
    if not linear:
        raise Unsupported("it combines several tensors, and only sums, products, quotients and maxima can.")
    x, y = args
    x, y = (x, times(b, y, -1)) if name == "sub" else (x, 1 / y) if name == "div" else (x, y)
    x, y = (x, y) if isinstance(x, View) else (y, x)
    if isinstance(y, View):
        return _combine(b, g.Add if name in ("add", "sub") else g.Mul, x, y)
    return affine(b, x, 1, y) if name in ("add", "sub") else affine(b, x, y, 0)


def _number(value: Any) -> float | None:
    """As JSON can hold it."""
    return None if value is None else float(np.clip(np.asarray(value, float).item(), -3e38, 3e38))


def _native(formula: Formula) -> dict[str, Any]:
    """The fields of a `Lookup`, if TFLite has an int8 operator for the function."""
    if formula[:2] == ("leaky_relu", X) and 0 <= (slope := (*formula, 0.01)[2]) <= 1:
        return {"function": "leaky_relu", "alpha": float(np.float32(slope))}
    return {"function": _NATIVE[formula]} if formula in _NATIVE else {}


def _table(b: Builder, name: str, args: tuple[Any, ...]) -> tuple[int, Array] | None:
    """The tensor that holds the function's values, and their offsets; None if its views have no common source."""
    views = [each for each in args if isinstance(each, View)]
    tensors, offsets = zip(*map(b.settle, views), strict=True)
    ancestries = [b.ancestry(tensor) for tensor in tensors]
    common = [tensor for tensor in ancestries[0] if all(tensor in each for each in ancestries)]
    if not common or not all(np.array_equal(each.ravel(), offsets[0].ravel()) for each in offsets):
        return None

    def of(source: int) -> Formula:
        inner = (ancestry[source] for ancestry in ancestries)
        return name, *(next(inner) if isinstance(each, View) else _number(each) for each in args)

    source = common[0]
    for earlier in common[
        1:
    ]:  # a table takes in the tables and the scaling before it, which spares a rounding each
        maker = b.makers[source]
        joins = isinstance(maker, g.Table) or (isinstance(maker, g.Depthwise) and not _native(of(source)))
        if not joins or formulas.terms(of(earlier)) > formulas.MAX_TERMS:
            break
        source = earlier
    formula = of(source)
    fields = _native(formula)
    result = b.add(
        g.Lookup if fields else g.Table, [source], b.shape(source), **fields or {"formula": formula}
    )
    b.formulas[result] = source, formula
    return result, offsets[0]


def _combine(b: Builder, kind: type[g.Elementwise], x: View, y: View) -> View:
    x, y = (x, y) if x.size >= y.size else (y, x)
    shape = np.broadcast_shapes(x.shape, y.shape)
    first, offsets = b.settle(np.broadcast_to(x, shape))
    other = np.broadcast_to(y, shape).take(np.argsort(offsets, axis=None)).reshape(b.shape(first))
    second = b.store(collapsed(other))
    return View.of(b.addresses(b.add(kind, [first, second], other.shape)).take(offsets))


def lstm(b: Builder, x: View, directions: list[list[list[Array]]]) -> tuple[View, View]:
    """The outputs, (1, steps, features), and last hidden states of layers of one or two directions.

    A direction is torch's input weights, recurrent weights and biases, whose gates are in TFLite's order.
    """
    if x.ndim != 3 or len(x) != 1:
        raise Unsupported(f"it needs (batch, steps, features), and one window gives {x.shape}.")
    last, name = [], b.name
    for number, layer in enumerate(directions):
        forward, outputs = b.addresses(b.store(x)), []
        for backward, (direct, recurrent, *biases) in enumerate(layer):
            b.name = f"{name}.l{number}{'_reverse' * backward}"
            units, turn = recurrent.shape[1], slice(None, None, -1 if backward else 1)
            result = b.add(
                g.Lstm,
                [b.store(forward[:, turn])],
                (1, x.shape[1], units),
                input_weights=direct.reshape(4, units, -1),
                input_scales=ONE.repeat(4),
                recurrent_weights=recurrent.reshape(4, units, units),
                recurrent_scales=ONE.repeat(4),
                bias=sum(biases, np.zeros(4 * units, np.float32)).reshape(4, units),
            )
            outputs.append(b.addresses(result)[:, turn])
            last.append(b.addresses(result)[:, -1])
        x = View.of(np.concatenate(outputs, axis=2))
    return x, View.of(np.stack(last))
