"""A model's tensors as views of a graph's tensors, so that only the moves that matter become operators.

While a model is captured, a tensor that depends on the input holds no values but their addresses in the graph.
Torch itself then does every permute, flatten, slice and concatenation, on addresses, and data is moved only when a
layer needs it in an order in which it is not stored.

For example, tensor 1 of a graph has three steps of two channels, channels last. Torch has channels first, so with
`1:4` for offset 4 of tensor 1 the model sees

    x             = [[[1:0, 1:2, 1:4], [1:1, 1:3, 1:5]]]
    x.flatten(1)  =  [[1:0, 1:2, 1:4, 1:1, 1:3, 1:5]]
    x[..., 1:]    = [[[1:2, 1:4], [1:3, 1:5]]]

A linear layer on the second finds all of tensor 1 there, and reorders its own weights: nothing is moved. A
convolution on the third needs just those values in a tensor, so `Builder.store` adds a `Slice`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from ...core.arrays import Array, Int64
from ...core.graph import operators as g
from ...core.graph.check import MAX_RANK
from ...core.graph.scale_rules import fixed_scale
from .formulas import MAX_TERMS, Formula, X, composed, terms

_OFFSET_BITS = 32
_OFFSET = (1 << _OFFSET_BITS) - 1
ZERO = -1
"""The address of padding."""
MAX_JOINED = 10
"""The most inputs that TFLite Micro's concatenation takes."""
MAX_MOVES = 400
"""The most operators that may go into arranging one layer's input."""


class View(np.ndarray[Any, np.dtype[np.int64]]):
    """A tensor that depends on the input. Each element is an address: a graph's tensor, and an offset in it."""

    @classmethod
    def of(cls, addresses: Any) -> "View":
        return np.array(addresses, np.int64, order="C").view(cls)


@dataclass(frozen=True)
class Missing:
    """A result that the device does not have. It may be unpacked, but not used."""

    what: str


@dataclass(frozen=True)
class Deviations:
    """The tensor `source` less the mean of each of its `rows`, which hold offsets."""

    source: int
    rows: Int64


class Unsupported(Exception):
    """Why a layer cannot be lowered. The capture adds the layer's name."""


class Scattered(Unsupported):
    def __init__(self) -> None:
        super().__init__("its input is too scattered to be put together. Use slices and transpositions.")


def zero_padded(view: Int64, amounts: Any) -> View:
    return np.pad(view, amounts, constant_values=ZERO).view(View)


def located(view: Int64) -> tuple[Int64, Int64]:
    """The tensor and the offset of each address. The tensor of padding is `ZERO`."""
    return np.asarray(view) >> _OFFSET_BITS, np.asarray(view) & _OFFSET


def rows_along(values: Array, axes: Sequence[int]) -> Array:
    """A matrix with a row for each place in the other axes."""
    width = math.prod(values.shape[axis] for axis in axes)
    return np.moveaxis(np.asarray(values), list(axes), range(-len(axes), 0)).reshape(-1, width)


def collapsed(values: Array) -> Array:
    """With each axis along which nothing changes cut to one."""
    for axis in range(values.ndim):
        if np.all(values == (first := values.take([0], axis))):
            values = first
    return values


class Builder:
    """A graph as it grows. New operators take the current `name`."""

    def __init__(self, input_shape: tuple[int, ...]) -> None:
        self.tensors = [g.Tensor(input_shape, 1, 0)]
        self.ops: list[g.Op] = []
        self.makers: dict[int, g.Op] = {}
        self.formulas: dict[int, tuple[int, Formula]] = {}
        """For a tensor that is a function of another, value by value: that other, and the function."""
        self.averaged: dict[int, Int64] = {}
        """For a tensor of means, a row for each with the addresses that it is the mean of."""
        self.deviations: dict[int, Deviations] = {}
        self.scaled: dict[int, tuple[Int64, Array]] = {}
        """For a tensor of other values times fixed gains: at each offset, that value's address and its gain."""
        self.name = "input"
        self._stored: dict[tuple[tuple[int, ...], bytes | int], int] = {}

    def shape(self, tensor: int) -> tuple[int, ...]:
        return self.tensors[tensor].shape

    def add(self, kind: type[g.Op], inputs: list[int], shape: Any, /, **fields: Any) -> int:
        output = len(self.tensors)
        self.tensors.append(g.Tensor(tuple(map(int, shape)), 1, 0))
        self.ops.append(kind(name=self.name, inputs=tuple(inputs), output=output, **fields))
        self.makers[output] = self.ops[-1]
        return output

    def addresses(self, tensor: int) -> View:
        offsets = np.arange(self.tensors[tensor].size, dtype=np.int64).reshape(self.shape(tensor))
        return (offsets + (tensor << _OFFSET_BITS)).view(View)

    def maker(self, view: View) -> g.Op | None:
        """The operator that made all of a view's values, if one did."""
        sources = np.asarray(view) >> _OFFSET_BITS
        return self.makers.get(int(sources.flat[0])) if np.ptp(sources) == 0 else None

    def ancestry(self, tensor: int) -> dict[int, Formula]:
        """The tensor as a function of itself and of those before it, the nearest first."""
        found = {tensor: X}
        while tensor in self.formulas and terms(found[tensor]) <= MAX_TERMS:
            source, formula = self.formulas[tensor]
            found[source], tensor = composed(found[tensor], formula), source
        return found

    def earlier(self, view: View) -> list[View]:
        """The same places in each tensor of which the view's is a function, value by value."""
        maker = self.maker(view)
        tensors = self.ancestry(maker.output) if maker else {}
        return [View.of(self.addresses(tensor).take(located(view)[1])) for tensor in tensors]

    def computable_ops(self) -> list[g.Op]:
        """Those that depend on no stand-in for a refused layer."""
        known, ops = {0}, []
        for op in self.ops:
            if known.issuperset(op.inputs):
                known.add(op.output)
                ops.append(op)
        return ops

    def computable(self, views: Iterable[View]) -> list[View]:
        """Likewise."""
        known = [ZERO, 0, *(op.output for op in self.computable_ops())]
        return [view for view in views if np.isin(located(view)[0], known).all()]

    def store(self, view: Int64) -> int:
        """A tensor with the shape and the values of `view`, whose first axis is one long."""
        return self._store(np.asarray(view), len(self.ops) + MAX_MOVES)

    def settle(self, view: Int64) -> tuple[int, Int64]:
        """A tensor of rank 4 that holds just the view's values, in any order, and their offsets in it."""
        view = np.asarray(view)
        tensor = int(view.flat[0]) >> _OFFSET_BITS
        if np.array_equal(np.sort(view, axis=None), self.addresses(tensor).ravel()):
            return self._reshape(tensor, rank_four(self.shape(tensor))), view & _OFFSET
        order = np.argsort([-_usual_step(view, axis) for axis in range(view.ndim)], kind="stable")
        turned = view.transpose(order)
        offsets = np.arange(view.size, dtype=np.int64).reshape(turned.shape).transpose(np.argsort(order))
        # Values of a single channel stay one channel, so that time does not become the channels.
        single = view.min() != ZERO and np.ptp((view & _OFFSET) % self.shape(tensor)[-1]) == 0 == np.ptp(
            view >> _OFFSET_BITS
        )
        return self.store(turned.reshape(rank_four(turned.shape + (1,) * bool(single)))), offsets

    def settle_rows(self, view: Int64, axes: Sequence[int]) -> tuple[int, Int64]:
        """As `settle`, but the tensor's last axis holds the values along these axes."""
        view = np.asarray(view)
        order = sorted(range(view.ndim), key=lambda axis: (axis in axes, -_usual_step(view, axis)))
        turned = view.transpose(order)
        offsets = np.arange(view.size, dtype=np.int64).reshape(turned.shape).transpose(np.argsort(order))
        outer = [view.shape[axis] for axis in order if axis not in axes and view.shape[axis] > 1]
        return self.store(turned.reshape(rank_four((*outer, view.size // math.prod(outer))))), offsets

    def _store(self, view: Int64, limit: int) -> int:
        places = np.nonzero(view != ZERO) if view.min() == ZERO else ()
        if len(self.ops) > limit or view.max() == ZERO:
            raise Scattered
        amounts = [
            (int(each.min()), int(n - 1 - each.max())) for each, n in zip(places, view.shape, strict=False)
        ]
        if np.any(amounts):  # never shared, since each reader may take its padding in
            inner = view[*(slice(each.min(), each.max() + 1) for each in places)]
            return self.add(g.Pad, [self._store(inner, limit)], view.shape, amounts=tuple(amounts))
        key = view.shape, view.tobytes()
        if key not in self._stored:
            tensor = self._gather(view) if np.ptp(view >> _OFFSET_BITS) == 0 else None
            self._stored[key] = (
                self._join(view, limit) if tensor is None else self._reshape(tensor, view.shape)
            )
        return self._stored[key]

    def _reshape(self, tensor: int, shape: tuple[int, ...]) -> int:
        if shape != self.shape(tensor) and (shape, tensor) not in self._stored:
            self._stored[shape, tensor] = self.add(g.Reshape, [tensor], shape)
        return self._stored.get((shape, tensor), tensor)

    def _join(self, view: Int64, limit: int) -> int:
        seams = _seams(view)
        if seams and view.ndim < MAX_RANK and (period := _period(view, seams[0])):
            # Several tensors take turns, as when the pieces of a pool are flattened channel by channel.
            split = (*view.shape[: seams[0]], -1, period, *view.shape[seams[0] + 1 :])
            shape = _padded_to_four([length for length in view.reshape(split).shape if length > 1])
            return self._reshape(self._store(view.reshape(shape), limit), view.shape)
        axis, cuts = seams or _irregularities(view)
        cuts = cuts[:: -(-len(cuts) // (MAX_JOINED - 1))]
        parts = [self._store(part, limit) for part in np.split(view, cuts, axis)]
        if len({fixed_scale(self.ops, part) for part in parts}) > 1:
            parts = [self._rescalable(part) for part in parts]
        return self.add(g.Concat, parts, view.shape, axis=axis)

    def _rescalable(self, tensor: int) -> int:
        if fixed_scale(self.ops, tensor) is None:
            return tensor
        return self.add(g.Lookup, [tensor], self.shape(tensor), function="quantize")

    def _gather(self, view: Int64) -> int | None:
        """Slice, reverse and transpose one tensor until its values are in the view's order, if that can be done."""
        tensor, offsets = int(view.flat[0]) >> _OFFSET_BITS, view.ravel() & _OFFSET
        for stored in _cuttable(self.shape(tensor), offsets):
            places = np.unravel_index(offsets, stored)
            used = [np.unique(place) for place in places]
            shape = tuple(map(len, used))
            if math.prod(shape) == view.size and all(len(set(np.diff(each))) <= 1 for each in used):
                break
        else:
            return None
        offsets = np.ravel_multi_index(tuple(map(np.searchsorted, used, places)), shape)
        if np.bincount(offsets).max() > 1:
            return None
        for split in _turnable(shape, offsets.reshape(view.shape)):
            targets = np.argsort(offsets).reshape(split)
            if len(split) <= MAX_RANK and _is_regular(targets):
                break
        else:
            return None
        tensor, shape = self._reshape(self._slice(self._reshape(tensor, stored), used), split), split
        steps = _steps(targets)
        for axis in np.flatnonzero(np.array(steps) < 0).tolist():
            tensor = self.add(g.Reverse, [tensor], shape, axis=axis)
        long = [axis for axis in range(len(shape)) if shape[axis] > 1]
        moved = dict(zip(long, sorted(long, key=lambda axis: -abs(steps[axis])), strict=True))
        if list(moved.values()) == long:
            return tensor
        turn = tuple(moved.get(axis, axis) for axis in range(len(shape)))
        return self.add(g.Transpose, [tensor], [shape[axis] for axis in turn], order=turn)

    def _slice(self, tensor: int, used: list[Any]) -> int:
        strides = [int(each[1] - each[0]) if len(each) > 1 else 1 for each in used]
        shape = []
        for each, stride, length in zip(used, strides, self.shape(tensor), strict=True):
            shape.append(length if each[0] == 0 and each[-1] + stride >= length else each[-1] - each[0] + 1)
        if tuple(shape) != self.shape(tensor):
            tensor = self.add(g.Slice, [tensor], shape, begin=tuple(int(each[0]) for each in used))
        for axis, stride in enumerate(strides):
            if stride > 1:  # a pool of one value takes every n-th
                before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
                source = self._reshape(tensor, (1, before, shape[axis], after))
                shape[axis] = len(used[axis])
                pooled = 1, before, shape[axis], after
                tensor = self.add(g.Pool, [source], pooled, kind="max", size=(1, 1), stride=(1, stride))
                tensor = self._reshape(tensor, tuple(shape))
        return tensor


def rank_four(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape as (1, height, width, channels), with further axes merged into the height."""
    *rest, width, channels = 1, 1, *shape
    return 1, math.prod(rest), width, channels


def _strided_axes(offsets: Int64) -> list[g.Pair]:
    """The fewest (length, stride) axes that these offsets could run along, the largest stride first."""
    axes = []
    while len(offsets) > 1:
        gaps = np.diff(offsets)
        uneven = np.flatnonzero(gaps != gaps[0])
        length = int(uneven[0]) + 1 if len(uneven) else len(offsets)
        if len(offsets) % length:
            return []
        axes.append((length, abs(int(gaps[0]))))
        offsets = offsets[::length]
    return sorted(axes, key=lambda axis: -axis[1])


def _cuttable(shape: tuple[int, ...], offsets: Int64) -> Iterator[tuple[int, ...]]:
    """Shapes of a tensor in which these offsets may be a block: its own, and one for each head's share of a row."""
    yield shape
    strides = [math.prod(shape), *(stride for _, stride in _strided_axes(offsets) if stride > 1), 1]
    if 2 < len(strides) <= MAX_RANK and not any(outer % inner for outer, inner in pairwise(strides)):
        yield _padded_to_four([outer // inner for outer, inner in pairwise(strides)])


def _turnable(shape: tuple[int, ...], offsets: Int64) -> Iterator[tuple[int, ...]]:
    """Shapes of a tensor whose transposition these offsets may be. The view may split its axes, and merge them."""
    yield shape
    order = np.argsort([-abs(step) for step in _steps(offsets)], kind="stable")
    yield 1, *(offsets.shape[axis] for axis in order if offsets.shape[axis] > 1)
    if axes := _strided_axes(offsets.ravel()):
        yield _padded_to_four([length for length, _ in axes])


def _padded_to_four(lengths: list[int]) -> tuple[int, ...]:
    """With the leading 1, and at least four axes."""
    return (*[1] * max(4 - len(lengths), 1), *lengths)


def _seams(view: Int64) -> tuple[int, list[int]] | None:
    """An axis along which the view goes from one tensor to another, and where. Padding stays with what it follows.

    Places after which no earlier tensor comes back go first.
    """
    for axis in range(1, view.ndim):
        sources = np.moveaxis(view >> _OFFSET_BITS, axis, 0).reshape(view.shape[axis], -1)
        after = sources[1:] == ZERO
        if len(cuts := np.flatnonzero(((np.diff(sources, axis=0) != 0) | after).all(1) & ~after.all(1))):
            line = sources[:, 0].tolist()
            last = {source: place for place, source in enumerate(line) if source != ZERO}
            reach = np.maximum.accumulate([last.get(source, 0) for source in line])
            final = cuts[reach[cuts] <= cuts]
            return axis, ((final if len(final) else cuts) + 1).tolist()
    return None


def _period(view: Int64, axis: int) -> int | None:
    """After how many places along an axis the same tensors come again, if they do so at least three times."""
    sources = np.moveaxis(view >> _OFFSET_BITS, axis, 0)
    length = len(sources)
    periods = (period for period in range(2, length // 3 + 1) if length % period == 0)
    return next((each for each in periods if np.array_equal(sources[each:], sources[:-each])), None)


def _irregularities(view: Int64) -> tuple[int, list[int]]:
    """An axis whose steps are uneven, and where to cut it: around a long even run, or else in the middle.

    Reflected padding thus becomes the tensor between two reversed slices, and a value is repeated by doubling.
    """
    for axis in range(1, view.ndim):
        length = view.shape[axis]
        gaps = np.diff(np.moveaxis(view, axis, 0).reshape(length, -1), axis=0)
        steps = np.where(np.ptp(gaps, axis=1) == 0, gaps[:, 0], 0).tolist()
        runs = [
            [at for at, _ in run] for step, run in groupby(enumerate(steps), lambda each: each[1]) if step
        ]
        run = max(runs, key=len, default=[])
        if len(run) < length - 1:
            edges = [run[0], run[-1] + 2] if 3 * len(run) > length else [length // 2]
            return axis, [edge for edge in edges if 0 < edge < length]
    axis = int(np.argmax(view.shape))  # every step is even, but windows overlap
    return axis, [view.shape[axis] // 2]


def _usual_step(view: Int64, axis: int) -> float:
    """How far apart neighbours along an axis are stored. An axis of one, or of repeats, counts as the outermost."""
    gaps = np.abs(np.diff(view, axis=axis))
    gaps = gaps[(gaps > 0) & (np.delete(view, 0, axis) != ZERO) & (np.delete(view, -1, axis) != ZERO)]
    return float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else math.inf


def _steps(values: Int64) -> list[int]:
    """Along each axis, the second value less the first; 0 where there is one value."""
    origin = int(values.flat[0])
    return [int(values.take(1, axis).flat[0]) - origin if n > 1 else 0 for axis, n in enumerate(values.shape)]


def _is_regular(values: Int64) -> bool:
    return all(np.all(np.diff(values, axis=axis) == step) for axis, step in enumerate(_steps(values)))
