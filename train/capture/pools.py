"""Pools, and means and extremes over axes, in the float graph. Functions take what those in `layers` do.

Every pool works on an image, (1, channels, height, width). Its `kind` is "max" or "average".
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Int64
from ...core.graph import operators as g
from .builder import Builder
from .elementwise import affine, times
from .layers import pair
from .tensor_layout import settle, store
from .views import Unsupported, View, offsets_in, offsets_of, rows_along, zero_padded

DILATED = "a pool cannot be dilated. Use a wider one."


class _Window(NamedTuple):
    """The places along one axis that one output is made of."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class _Run(NamedTuple):
    """Neighbouring windows of one size at one stride, and the part of the axis that they cover."""

    part: slice
    size: int
    stride: int


@dataclass(frozen=True)
class _Axis:
    """A pool along one axis of this length."""

    length: int
    size: int
    stride: int
    padding: g.Pair
    ceil_mode: bool

    @property
    def outputs(self) -> int:
        before, after = self.padding
        room = self.length + before + after - self.size
        if not self.ceil_mode:
            return room // self.stride + 1
        # The last window may hang over the end, but must not start in the padding.
        return min(math.ceil(room / self.stride), (self.length + before - 1) // self.stride) + 1

    @property
    def overhang(self) -> g.Pair:
        """How far the windows reach before and after the input."""
        before, _ = self.padding
        last_stop = (self.outputs - 1) * self.stride + self.size - before
        return before, max(last_stop - self.length, 0)

    @property
    def is_tflites_same(self) -> bool:
        same = g.slide(self.length, self.size, self.stride, 1, "same")
        return same.length == self.outputs and same.padding == self.overhang

    @property
    def covered_padding(self) -> g.Pair:
        """The part of the padding that some window covers."""
        before, after = self.padding
        return before, min(after, self.overhang[1])

    def windows(self, zeros: g.Pair) -> list[_Window]:
        """On the axis with so many zeros before and after it. Each window ends where that does."""
        padded_length = self.length + sum(zeros)
        starts = np.arange(self.outputs) * self.stride - self.padding[0] + zeros[0]
        bounds = np.stack([starts, starts + self.size], axis=1).clip(0, padded_length)
        return [_Window(start, stop) for start, stop in bounds.tolist()]


def pool(
    builder: Builder,
    x: View,
    kind: str,
    size: Any,
    stride: Any,
    padding: list[g.Pair],
    *,
    ceil_mode: bool,
    counts_padding: bool,
) -> View:
    """`padding` is (before, after) for each axis that is pooled. It may count towards an average, as zeros."""
    rank = len(padding)
    image = _as_image(x, rank)
    sizes = pair(size, rank)
    strides = pair(stride or size, rank)
    if rank == 1:
        padding = [(0, 0), *padding]
    axes = [
        _Axis(image.shape[2 + axis], sizes[axis], strides[axis], padding[axis], ceil_mode) for axis in (0, 1)
    ]
    needs_zeros = counts_padding and bool(np.any(padding))
    hangs_over = any(axis.overhang != (0, 0) for axis in axes)
    if hangs_over and not needs_zeros and all(axis.is_tflites_same for axis in axes):
        return _from_image(_operator(builder, image, kind, sizes, strides, "same"), x, rank)

    # With real zeros at the ends, all windows have one size. Without them, those at the ends are shorter.
    if kind == "max" and _is_never_negative(builder, image):  # zeros then change no maximum
        zeros = [axis.overhang for axis in axes]
    elif needs_zeros:
        zeros = [axis.covered_padding for axis in axes]
    else:
        zeros = [(0, 0), (0, 0)]
    padded = zero_padded(image, [(0, 0), (0, 0), *zeros])
    pooled = _piecewise(builder, padded, kind, axes[0].windows(zeros[0]), axes[1].windows(zeros[1]))
    return _from_image(pooled, x, rank)


def max_pool(
    rank: int,
    builder: Builder,
    x: View,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
) -> View:
    if np.any(np.not_equal(dilation, 1)):
        raise Unsupported(DILATED)
    amounts = _on_both_sides(padding, rank)
    return pool(builder, x, "max", kernel_size, stride, amounts, ceil_mode=ceil_mode, counts_padding=False)


def average_pool(
    rank: int,
    builder: Builder,
    x: View,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> View:
    if divisor_override:
        raise Unsupported("a pool cannot override its divisor. Multiply its output instead.")
    amounts = _on_both_sides(padding, rank)
    return pool(
        builder,
        x,
        "average",
        kernel_size,
        stride,
        amounts,
        ceil_mode=ceil_mode,
        counts_padding=count_include_pad,
    )


def adaptive_pool(kind: str, builder: Builder, x: View, output_size: Any) -> View:
    rank = len(output_size)
    image = _as_image(x, rank)
    _, _, height, width = image.shape
    down = _adaptive_windows(height, output_size[0] if rank == 2 else height)
    across = _adaptive_windows(width, output_size[-1])
    return _from_image(_piecewise(builder, image, kind, down, across), x, rank)


def reduce(
    kind: str, builder: Builder, x: View, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> View:
    """The "average", "sum", "max" or "min" over some axes, as a pool."""
    if dim is None or isinstance(dim, bool) or not np.size(dim):
        raise Unsupported("it reduces the batch too. Name the axes to reduce.")
    if kind == "min":
        negated_minimum = reduce("max", builder, times(builder, x, -1), dim, keepdim)
        return View.of(times(builder, negated_minimum, -1))
    axes = tuple(np.atleast_1d(dim).tolist())
    if kind == "max":
        _, maxima = _pool_over(builder, x, "max", axes, keepdim)
        return maxima
    tensor, means = _pool_over(builder, x, "average", axes, keepdim)
    builder.averaged[tensor] = rows_along(x, axes)[np.argsort(offsets_of(means), axis=None)]
    if kind == "sum":
        return affine(builder, means, math.prod(x.shape[axis] for axis in axes), 0)
    return means


def _pool_over(
    builder: Builder, x: View, kind: str, axes: tuple[int, ...], keepdim: bool
) -> tuple[int, View]:
    """One pool over these axes of the view: the tensor that it makes, and that in the view's remaining axes."""
    count = math.prod(x.shape[axis] for axis in axes)
    source, offsets = settle(builder, x)
    shape = builder.shape(source)
    places = np.unravel_index(offsets, shape)
    # Which axes of the stored tensor do the reduced values run along?
    _, along_height, along_width, along_channels = (np.ptp(place, axis=axes).any() for place in places)
    size = (shape[1] if along_height else 1, shape[2] if along_width else 1)
    output_places = tuple(place.min(axis=axes, keepdims=keepdim) for place in places)
    if along_channels or math.prod(size) != count:
        # A pool cannot take them as they lie. They are stored as the width, and all else as the channels.
        source = store(builder, np.moveaxis(x, axes, range(len(axes))).reshape(1, 1, count, -1))
        shape = builder.shape(source)
        size = (1, count)
        output_places = np.unravel_index(offsets_in(output_places[0].shape), shape)
    pooled_shape = 1, shape[1] // size[0], shape[2] // size[1], shape[3]
    result = builder.add(g.Pool, [source], pooled_shape, kind=kind, size=size, stride=size)
    return result, View.of(builder.addresses(result)[output_places])


def _on_both_sides(padding: Any, rank: int) -> list[g.Pair]:
    return [(amount, amount) for amount in pair(padding, rank)[-rank:]]


def _is_never_negative(builder: Builder, image: View) -> bool:
    maker = builder.maker(image)
    return isinstance(maker, g.Lookup) and maker.function in ("relu", "relu6", "logistic")


def _adaptive_windows(length: int, outputs: int) -> list[_Window]:
    """As torch lays them out. They may overlap, and differ in size."""
    return [
        _Window(number * length // outputs, math.ceil((number + 1) * length / outputs))
        for number in range(outputs)
    ]


def _as_image(x: View, rank: int) -> View:
    """For a pool over the last `rank` axes. A batch of signals becomes the height."""
    if rank == 1:
        return View.of(x.reshape(-1, *x.shape[-2:]).swapaxes(0, 1)[None])
    return View.of(x.reshape(1, -1, *x.shape[-2:]))


def _from_image(pooled: View, x: View, rank: int) -> View:
    """The reverse of `_as_image`, for what a pool has made of `x`."""
    values = pooled[0].swapaxes(0, 1) if rank == 1 else pooled
    return View.of(values.reshape(*x.shape[:-rank], *pooled.shape[-rank:]))


def _operator(
    builder: Builder, image: Int64, kind: str, size: g.Pair, stride: g.Pair, padding: g.Padding = "valid"
) -> View:
    _, channels, height, width = image.shape
    source = store(builder, np.moveaxis(image, 1, -1))
    down = g.slide(height, size[0], stride[0], 1, padding)
    across = g.slide(width, size[1], stride[1], 1, padding)
    shape = 1, down.length, across.length, channels
    result = builder.add(g.Pool, [source], shape, kind=kind, size=size, stride=stride, padding=padding)
    return np.moveaxis(builder.addresses(result), -1, 1)


def _piecewise(builder: Builder, image: View, kind: str, down: list[_Window], across: list[_Window]) -> View:
    """TFLite's pools have one size and stride, so each run of like windows gets a pool of its own."""
    source = store(builder, np.moveaxis(image, 1, -1))  # once, and the pieces are sliced from that
    stored = np.moveaxis(builder.addresses(source), -1, 1)
    _, _, height, width = stored.shape
    pieces = []
    for rows in _runs(down, height):
        row_of_pieces = []
        for columns in _runs(across, width):
            part = stored[:, :, rows.part, columns.part]
            size = rows.size, columns.size
            stride = rows.stride, columns.stride
            row_of_pieces.append(_operator(builder, part, kind, size, stride))
        pieces.append(row_of_pieces)
    return View.of(np.block(pieces))


def _runs(windows: list[_Window], length: int) -> list[_Run]:
    groups: list[list[_Window]] = []
    for window in windows:
        if groups and _continues(groups[-1], window):
            groups[-1].append(window)
        else:
            groups.append([window])
    runs = []
    for group in groups:
        first, last = group[0], group[-1]
        stride = group[1].start - first.start if len(group) > 1 else first.size
        # What is too short for one more window may stay, which can spare a slice.
        stop = length if last.stop + stride > length else last.stop
        runs.append(_Run(slice(first.start, stop), first.size, stride))
    return runs


def _continues(group: list[_Window], window: _Window) -> bool:
    stride = window.start - group[-1].start
    if window.size != group[0].size or stride <= 0:
        return False
    return len(group) == 1 or stride == group[1].start - group[0].start
