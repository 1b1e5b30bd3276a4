"""Moving data so that a tensor of the graph holds what a view shows. `views.py` says what a view is.

A layer asks in one of three ways, and the less it asks for, the fewer operators it costs:

- `settle`: all of the view's values in one tensor, in any order. That is enough for a function of one value.
- `settle_rows`: likewise, with some axes last, as a softmax or a norm needs them.
- `store`: in the view's own order and shape, as a convolution needs them.

To store a view, zeros around it become a `Pad`. If what is left is a regular block of one tensor, that is sliced,
reversed and transposed. Anything else is cut into simpler parts, which are stored in the same way and concatenated.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ...core.arrays import Int64
from ...core.graph import operators as g
from ...core.graph.check import MAX_RANK
from ...core.graph.scale_rules import fixed_scale
from .builder import Builder
from .views import PADDING, Unsupported, offsets_in, offsets_of, rank_four, sole_tensor, tensors_of

MAX_JOINED = 10
"""The most inputs that TFLite Micro's concatenation takes."""
MAX_MOVES = 400
"""The most operators that may go into arranging one layer's input."""
MIN_REPEATS = 3
"""Tensors count as taking turns along an axis if they do so this often. It is a judgement."""
LONG_RUN = Fraction(1, 3)
"""An even run is kept whole if it is longer than this share of its axis. It is a judgement too."""


class Scattered(Unsupported):
    def __init__(self) -> None:
        super().__init__("its input is too scattered to be put together. Use slices and transpositions.")


class Settled(NamedTuple):
    """A tensor of rank 4 that holds just a view's values. `offsets` has the view's shape, and tells where each lies."""

    tensor: int
    offsets: Int64


def settle(builder: Builder, view: Int64) -> Settled:
    """The view's values in one tensor, in whichever order needs the least moving."""
    view = np.asarray(view)
    tensor = sole_tensor(view)
    if tensor is not None and np.array_equal(np.sort(view, axis=None), builder.addresses(tensor).ravel()):
        return Settled(builder.reshaped(tensor, rank_four(builder.shape(tensor))), offsets_of(view))
    order = _stored_order(view)
    shape = tuple(view.shape[axis] for axis in order)
    if _is_one_channel(builder, view):  # it stays one channel, so that time does not become the channels
        shape = (*shape, 1)
    return _settled_as(builder, view, order, rank_four(shape))


def settle_rows(builder: Builder, view: Int64, axes: Sequence[int]) -> Settled:
    """As `settle`, but the tensor's last axis holds the values along these axes."""
    view = np.asarray(view)
    order = _stored_order(view)
    outer_axes = [axis for axis in order if axis not in axes]
    row_axes = [axis for axis in order if axis in axes]
    outer_lengths = [view.shape[axis] for axis in outer_axes if view.shape[axis] > 1]
    width = view.size // math.prod(outer_lengths)
    return _settled_as(builder, view, outer_axes + row_axes, rank_four((*outer_lengths, width)))


def store(builder: Builder, view: Int64) -> int:
    """A tensor with the shape and the values of `view`, whose first axis is one long."""
    return _store(builder, np.asarray(view), max_ops=len(builder.ops) + MAX_MOVES)


def _settled_as(builder: Builder, view: Int64, order: list[int], shape: g.Shape) -> Settled:
    """Store the view with its axes in this order, as a tensor of this shape."""
    transposed = view.transpose(order)
    offsets = offsets_in(transposed.shape).transpose(np.argsort(order))
    return Settled(store(builder, transposed.reshape(shape)), offsets)


def _stored_order(view: Int64) -> list[int]:
    """The view's axes as they lie in the graph's tensors, the outermost first."""
    return sorted(range(view.ndim), key=lambda axis: -_usual_step(view, axis))


def _usual_step(view: Int64, axis: int) -> float:
    """How far apart neighbours along an axis are stored. An axis of one, or of repeats, counts as the outermost."""
    gaps = np.abs(np.diff(view, axis=axis))
    both_are_stored = (np.delete(view, 0, axis) != PADDING) & (np.delete(view, -1, axis) != PADDING)
    gaps = gaps[both_are_stored & (gaps > 0)]
    if len(gaps) == 0:
        return math.inf
    # The lower quartile leaves out the huge gaps where the view goes from one tensor to another.
    return float(np.quantile(gaps, 0.25, method="lower"))


def _is_one_channel(builder: Builder, view: Int64) -> bool:
    tensor = sole_tensor(view)
    if tensor is None or tensor == PADDING:
        return False
    channels = offsets_of(view) % builder.shape(tensor)[-1]
    return bool(np.ptp(channels) == 0)


def _store(builder: Builder, view: Int64, max_ops: int) -> int:
    if len(builder.ops) > max_ops or view.max() == PADDING:
        raise Scattered
    amounts = _outer_padding(view)
    if np.any(amounts):  # a padded tensor is never shared, since each reader may take its padding in
        inner = [
            slice(before, length - after) for length, (before, after) in zip(view.shape, amounts, strict=True)
        ]
        return builder.add(g.Pad, [_store(builder, view[*inner], max_ops)], view.shape, amounts=amounts)
    key = view.shape, view.tobytes()
    if key not in builder.stored_views:
        tensor = _gathered(builder, view)
        if tensor is None:
            builder.stored_views[key] = _joined(builder, view, max_ops)
        else:
            builder.stored_views[key] = builder.reshaped(tensor, view.shape)
    return builder.stored_views[key]


def _outer_padding(view: Int64) -> tuple[g.Pair, ...]:
    """Along each axis, how many places before and after all stored values hold only padding."""
    if view.min() != PADDING:
        return ((0, 0),) * view.ndim
    amounts = []
    for length, places in zip(view.shape, np.nonzero(view != PADDING), strict=True):
        amounts.append((int(places.min()), length - 1 - int(places.max())))
    return tuple(amounts)


# A view that is a regular block of one tensor.


@dataclass(frozen=True)
class _Block:
    """The values at evenly spaced `places` along each axis of a tensor that is taken to have `tensor_shape`."""

    tensor_shape: g.Shape
    places: list[Int64]
    offsets: Int64
    """Where each value of the view lies once the block is cut out, in the view's shape."""

    @property
    def shape(self) -> g.Shape:
        return tuple(len(places) for places in self.places)


def _gathered(builder: Builder, view: Int64) -> int | None:
    """Slice, reverse and transpose one tensor until its values are in the view's order, if that can be done."""
    tensor = sole_tensor(view)
    if tensor is None:
        return None
    block = _block_of(builder.shape(tensor), offsets_of(view))
    if block is None or np.bincount(block.offsets.ravel()).max() > 1:  # none of these moves repeats a value
        return None
    targets = _targets(block)
    if targets is None:
        return None
    tensor = builder.reshaped(tensor, block.tensor_shape)
    tensor = _cut_out(builder, tensor, block)
    tensor = builder.reshaped(tensor, targets.shape)
    return _reordered(builder, tensor, targets)


def _block_of(tensor_shape: g.Shape, offsets: Int64) -> _Block | None:
    for shape in _shapes_to_cut(tensor_shape, offsets.ravel()):
        indices = np.unravel_index(offsets.ravel(), shape)
        places = [np.unique(along_axis) for along_axis in indices]
        block_shape = tuple(len(along_axis) for along_axis in places)
        is_evenly_spaced = all(len(set(np.diff(along_axis))) <= 1 for along_axis in places)
        if is_evenly_spaced and math.prod(block_shape) == offsets.size:
            block_indices = [np.searchsorted(places[axis], indices[axis]) for axis in range(len(shape))]
            block_offsets = np.ravel_multi_index(block_indices, block_shape)
            return _Block(shape, places, block_offsets.reshape(offsets.shape))
    return None


def _shapes_to_cut(shape: g.Shape, offsets: Int64) -> Iterator[g.Shape]:
    """Shapes of a tensor in which these offsets may be a block.

    The first is its present one. The second splits it at the offsets' own strides, which finds such blocks as each
    attention head's share of a row.
    """
    yield shape
    inner_strides = [axis.stride for axis in _strided_axes(offsets) if axis.stride > 1]
    strides = [math.prod(shape), *inner_strides, 1]
    strides_nest = all(outer % inner == 0 for outer, inner in pairwise(strides))
    if inner_strides and strides_nest and len(strides) <= MAX_RANK:
        yield _with_leading_ones([outer // inner for outer, inner in pairwise(strides)])


def _targets(block: _Block) -> Int64 | None:
    """For each value of the block, its offset in the view; in a shape in which that is a plain transposition."""
    flat_targets = np.argsort(block.offsets.ravel())
    for shape in _shapes_to_transpose(block):
        targets = flat_targets.reshape(shape)
        if len(shape) <= MAX_RANK and _is_regular(targets):
            return targets
    return None


def _shapes_to_transpose(block: _Block) -> Iterator[g.Shape]:
    """The block's own shape; then the view's axes, in case it split some; then its runs, in case it merged some."""
    yield block.shape
    view_shape, steps = block.offsets.shape, _steps(block.offsets)
    order = sorted(range(len(view_shape)), key=lambda axis: -abs(steps[axis]))
    yield 1, *(view_shape[axis] for axis in order if view_shape[axis] > 1)
    axes = _strided_axes(block.offsets.ravel())
    if axes:
        yield _with_leading_ones([axis.length for axis in axes])


def _cut_out(builder: Builder, tensor: int, block: _Block) -> int:
    """A slice from the block's first value to its last, and a pool for each axis along which it skips values."""
    strides = [int(places[1] - places[0]) if len(places) > 1 else 1 for places in block.places]
    begin = tuple(int(places[0]) for places in block.places)
    shape = []
    for places, stride, length in zip(block.places, strides, block.tensor_shape, strict=True):
        first, last = int(places[0]), int(places[-1])
        pool_skips_the_end = first == 0 and last + stride >= length
        shape.append(length if pool_skips_the_end else last - first + 1)
    if tuple(shape) != block.tensor_shape:
        tensor = builder.add(g.Slice, [tensor], shape, begin=begin)
    for axis, stride in enumerate(strides):
        if stride > 1:
            tensor = _thinned(builder, tensor, axis, stride, block.shape[axis])
    return tensor


def _thinned(builder: Builder, tensor: int, axis: int, stride: int, length: int) -> int:
    """Every n-th value along an axis, which leaves it this length. A pool over one value does that."""
    shape = builder.shape(tensor)
    outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    image = builder.reshaped(tensor, (1, outer, shape[axis], inner))
    pooled = builder.add(
        g.Pool, [image], (1, outer, length, inner), kind="max", size=(1, 1), stride=(1, stride)
    )
    return builder.reshaped(pooled, (*shape[:axis], length, *shape[axis + 1 :]))


def _reordered(builder: Builder, tensor: int, targets: Int64) -> int:
    """Reverse each axis along which the targets fall, and put the axes along which they step furthest first."""
    shape, steps = targets.shape, _steps(targets)
    for axis, step in enumerate(steps):
        if step < 0:
            tensor = builder.add(g.Reverse, [tensor], shape, axis=axis)
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    wanted_axes = sorted(long_axes, key=lambda axis: -abs(steps[axis]))
    if wanted_axes == long_axes:
        return tensor
    order = list(range(len(shape)))  # axes of one stay where they are
    for place, axis in zip(long_axes, wanted_axes, strict=True):
        order[place] = axis
    return builder.add(g.Transpose, [tensor], [shape[axis] for axis in order], order=tuple(order))


class _Axis(NamedTuple):
    length: int
    stride: int


def _strided_axes(offsets: Int64) -> list[_Axis]:
    """The fewest axes that these offsets could run along, the largest stride first. It is a guess from their start."""
    axes = []
    while len(offsets) > 1:
        gaps = np.diff(offsets)
        uneven = np.flatnonzero(gaps != gaps[0])
        length = int(uneven[0]) + 1 if len(uneven) else len(offsets)
        if len(offsets) % length:
            return []
        axes.append(_Axis(length, abs(int(gaps[0]))))
        offsets = offsets[::length]
    return sorted(axes, key=lambda axis: -axis.stride)


def _steps(values: Int64) -> list[int]:
    """Along each axis, the second value less the first; 0 where there is one value."""
    steps = []
    for axis, length in enumerate(values.shape):
        second = values.take(1, axis).flat[0] if length > 1 else values.flat[0]
        steps.append(int(second) - int(values.flat[0]))
    return steps


def _is_regular(values: Int64) -> bool:
    """Whether the values change by the same step all along each axis."""
    return all(np.all(np.diff(values, axis=axis) == step) for axis, step in enumerate(_steps(values)))


def _with_leading_ones(lengths: list[int]) -> g.Shape:
    """A shape with the batch's 1 in front, and at least four axes."""
    ones = max(4 - len(lengths), 1)
    return (1,) * ones + tuple(lengths)


# Any other view, which is put together from parts.


class _Cuts(NamedTuple):
    """Where the second and each later part begin, along an axis."""

    axis: int
    places: list[int]


def _joined(builder: Builder, view: Int64, max_ops: int) -> int:
    seams = _seams(view)
    if seams and view.ndim < MAX_RANK:
        period = _period(view, seams.axis)
        if period:
            # Several tensors take turns, as when the pieces of a pool are flattened channel by channel. With an axis
            # for the turns, one concatenation does it all.
            split = view.reshape(*view.shape[: seams.axis], -1, period, *view.shape[seams.axis + 1 :])
            shape = _with_leading_ones([length for length in split.shape if length > 1])
            return builder.reshaped(_store(builder, view.reshape(shape), max_ops), view.shape)

    axis, places = seams or _irregularities(view)
    # Of too many cuts only every n-th is made here. The others are made when the parts are stored.
    places = places[:: math.ceil(len(places) / (MAX_JOINED - 1))]
    parts = [_store(builder, part, max_ops) for part in np.split(view, places, axis)]
    if len({fixed_scale(builder.ops, part) for part in parts}) > 1:  # in int8, all parts share one scale
        parts = [_with_free_scale(builder, part) for part in parts]
    return builder.add(g.Concat, parts, view.shape, axis=axis)


def _with_free_scale(builder: Builder, tensor: int) -> int:
    if fixed_scale(builder.ops, tensor) is None:
        return tensor
    return builder.add(g.Lookup, [tensor], builder.shape(tensor), function="quantize")


def _seams(view: Int64) -> _Cuts | None:
    """An axis along which the view goes from one tensor to another, and where. Padding stays with what it follows.

    If there are seams after which no earlier tensor comes back, only those are given.
    """
    for axis in range(1, view.ndim):
        # A row for each place along the axis, and a column for each line that runs along it.
        tensors = np.moveaxis(tensors_of(view), axis, 0).reshape(view.shape[axis], -1)
        next_differs = tensors[1:] != tensors[:-1]
        next_is_padding = tensors[1:] == PADDING
        ends = np.flatnonzero((next_differs | next_is_padding).all(1) & ~next_is_padding.all(1))
        if len(ends):
            final_ends = ends[_last_appearances(tensors[:, 0].tolist())[ends] <= ends]
            chosen = final_ends if len(final_ends) else ends
            return _Cuts(axis, (chosen + 1).tolist())
    return None


def _last_appearances(tensors: list[int]) -> Int64:
    """For each place in a line, the last place at which any tensor appears that has appeared so far."""
    last_place = {tensor: place for place, tensor in enumerate(tensors) if tensor != PADDING}
    return np.maximum.accumulate([last_place.get(tensor, 0) for tensor in tensors])


def _period(view: Int64, axis: int) -> int | None:
    """After how many places along an axis the same tensors come again, if they take turns."""
    tensors = np.moveaxis(tensors_of(view), axis, 0)
    length = len(tensors)
    for period in range(2, length // MIN_REPEATS + 1):
        if length % period == 0 and np.array_equal(tensors[period:], tensors[:-period]):
            return period
    return None


def _irregularities(view: Int64) -> _Cuts:
    """An axis whose steps are uneven, and where to cut it: around a long even run, or else in the middle.

    Reflected padding thus becomes the tensor between two reversed slices, and a value is repeated by doubling.
    """
    for axis in range(1, view.ndim):
        length = view.shape[axis]
        run = _longest_even_run(view, axis)
        if len(run) == length - 1:
            continue
        if len(run) <= LONG_RUN * length:
            return _Cuts(axis, [length // 2])
        edges = run.start, run.stop + 1  # step n leads from place n to place n + 1
        return _Cuts(axis, [edge for edge in edges if 0 < edge < length])
    axis = int(np.argmax(view.shape))  # every step is even, but windows overlap
    return _Cuts(axis, [view.shape[axis] // 2])


def _longest_even_run(view: Int64, axis: int) -> range:
    """The most steps in a row along an axis that all go equally far, in every line that runs along it."""
    gaps = np.diff(np.moveaxis(view, axis, 0).reshape(view.shape[axis], -1), axis=0)
    steps = np.where(np.ptp(gaps, axis=1) == 0, gaps[:, 0], 0)  # 0 for a repeat, and where the lines differ
    longest = range(0)
    start = 0
    for step, equal_steps in groupby(steps.tolist()):
        run = range(start, start + len(list(equal_steps)))
        if step != 0 and len(run) > len(longest):
            longest = run
        start = run.stop
    return longest
