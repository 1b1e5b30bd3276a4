"""Pools, and means and extremes over axes, in the float graph. Functions take what those in `layers` do."""

import math
from typing import Any

import numpy as np

from ...core.arrays import Int64
from ...core.graph import operators as g
from . import layers
from .tensor_layout import Builder, Unsupported, View, located, rows_along, zero_padded

DILATED = "a pool cannot be dilated. Use a wider one."

Windows = list[g.Pair]
"""Along one axis, where each output's window starts and ends."""


def _images(x: View, rank: int) -> View:
    """(1, channels, height, width), for a pool over the last `rank` axes. A batch of signals is the height."""
    if rank == 1:
        return View.of(x.reshape(-1, *x.shape[-2:]).swapaxes(0, 1)[None])
    return View.of(x.reshape(1, -1, *x.shape[-2:]))


def _like(pooled: View, x: View, rank: int) -> View:
    """The reverse of `_images`."""
    return View.of(
        (pooled[0].swapaxes(0, 1) if rank == 1 else pooled).reshape(*x.shape[:-rank], *pooled.shape[-rank:])
    )


def _operator(b: Builder, x: Int64, kind: str, size: Any, stride: Any, padding: g.Padding = "valid") -> View:
    source = b.store(np.moveaxis(x, 1, -1))
    counts = [g.slide(x.shape[2 + i], size[i], stride[i], 1, padding)[0] for i in (0, 1)]
    fields = {"kind": kind, "size": tuple(size), "stride": tuple(stride), "padding": padding}
    return np.moveaxis(b.addresses(b.add(g.Pool, [source], (1, *counts, x.shape[1]), **fields)), -1, 1)


def _runs(windows: Windows, length: int) -> list[tuple[slice, int, int]]:
    """Neighbouring windows of one size at one stride: the part of the axis that they cover, the size and the stride."""
    runs: list[Windows] = []
    for start, end in windows:
        run = runs[-1] if runs else []
        alike = run and end - start == run[0][1] - run[0][0] and start > run[-1][0]
        if alike and (len(run) == 1 or start - run[-1][0] == run[1][0] - run[0][0]):
            run.append((start, end))
        else:
            runs.append([(start, end)])
    result = []
    for run in runs:
        (start, end), last = run[0], run[-1][1]
        stride = run[1][0] - start if len(run) > 1 else end - start
        # What is too short for one more window may stay, which can spare a slice.
        result.append((slice(start, length if last + stride > length else last), end - start, stride))
    return result


def _piecewise(b: Builder, x: View, kind: str, down: Windows, across: Windows) -> View:
    """TFLite's pools have one size and stride, so each run of like windows gets a pool of its own."""
    x = np.moveaxis(b.addresses(b.store(np.moveaxis(x, 1, -1))), -1, 1)
    pieces = [
        [
            _operator(b, x[:, :, rows, columns], kind, (height, width), (row_step, column_step))
            for columns, width, column_step in _runs(across, x.shape[3])
        ]
        for rows, height, row_step in _runs(down, x.shape[2])
    ]
    return View.of(np.block(pieces))


def pool(
    b: Builder, x: View, kind: str, size: Any, stride: Any, padding: Any, ceil_mode: bool, zeros: bool
) -> View:
    """`padding` is (before, after) for each axis that is pooled. With `zeros` it counts towards an average."""
    rank, image = len(padding), _images(x, len(padding))
    size, stride, padding = (
        layers.pair(size, rank),
        layers.pair(stride or size, rank),
        [(0, 0), *padding][-2:],
    )
    maker = b.maker(image)
    windows, used = [], []
    for n, k, s, (before, after) in zip(image.shape[2:], size, stride, padding, strict=True):
        room = n + before + after - k
        count = (min(-(-room // s), (n + before - 1) // s) if ceil_mode else room // s) + 1
        windows.append([(start, start + k) for start in range(-before, count * s - before, s)])
        used.append((before, max(windows[-1][-1][1] - n, 0)))
    same = [g.slide(n, k, s, 1, "same") for n, k, s in zip(image.shape[2:], size, stride, strict=True)]
    zeros = zeros and bool(np.any(padding))
    if (
        np.any(used)
        and not zeros
        and same == [(len(w), *pair) for w, pair in zip(windows, used, strict=True)]
    ):
        return _like(_operator(b, image, kind, size, stride, "same"), x, rank)
    rectified = isinstance(maker, g.Lookup) and maker.function in ("relu", "relu6", "logistic")
    if kind == "max" and rectified:  # zeros change no maximum of values that are not negative
        zeros, padding = True, used
    amounts = np.minimum(used, padding) * zeros
    image = zero_padded(image, [(0, 0), (0, 0), *amounts.tolist()])
    down, across = (
        np.clip(np.add(each, before), 0, n).tolist()
        for each, (before, _), n in zip(windows, amounts, image.shape[2:], strict=True)
    )
    return _like(_piecewise(b, image, kind, down, across), x, rank)


def _both_sides(padding: Any, rank: int) -> list[g.Pair]:
    return [(n, n) for n in layers.pair(padding, rank)[-rank:]]


def max_pool(
    rank: int,
    b: Builder,
    x: View,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
) -> View:
    if np.any(np.not_equal(dilation, 1)):
        raise Unsupported(DILATED)
    return pool(b, x, "max", kernel_size, stride, _both_sides(padding, rank), ceil_mode, False)


def average_pool(
    rank: int,
    b: Builder,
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
    return pool(
        b, x, "average", kernel_size, stride, _both_sides(padding, rank), ceil_mode, count_include_pad
    )


def adaptive_pool(kind: str, b: Builder, x: View, output_size: Any) -> View:
    rank, image = len(output_size), _images(x, len(output_size))
    down, across = (
        [(i * length // count, -(-(i + 1) * length // count)) for i in range(count)]
        for length, count in zip(image.shape[2:], [image.shape[2], *output_size][-2:], strict=True)
    )
    return _like(_piecewise(b, image, kind, down, across), x, rank)


def reduce(kind: str, b: Builder, x: View, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> View:
    """The average, sum, maximum or minimum over some axes, as a pool."""
    if dim is None or isinstance(dim, bool) or not np.size(dim):
        raise Unsupported("it reduces the batch too. Name the axes to reduce.")
    if kind == "min":
        return View.of(layers.times(b, reduce("max", b, layers.times(b, x, -1), dim, keepdim), -1))
    axes = tuple(np.atleast_1d(dim).tolist())
    source, offsets = b.settle(x)
    shape = b.shape(source)
    places = np.unravel_index(offsets, shape)
    size = tuple(shape[i] if np.ptp(places[i], axis=axes).any() else 1 for i in (1, 2))
    count = math.prod(x.shape[i] for i in axes)
    kept = [place.min(axis=axes, keepdims=keepdim) for place in places]
    if math.prod(size) != count or np.ptp(places[3], axis=axes).any():
        source = b.store(np.moveaxis(x, axes, range(len(axes))).reshape(1, 1, count, -1))
        shape, size = b.shape(source), (1, count)
        kept = list(np.unravel_index(np.arange(shape[3]).reshape(kept[0].shape), shape))
    pooled = 1, shape[1] // size[0], shape[2] // size[1], shape[3]
    result = b.add(
        g.Pool, [source], pooled, kind="max" if kind == "max" else "average", size=size, stride=size
    )
    view: View = View.of(b.addresses(result)[tuple(kept)])
    if kind != "max":
        b.averaged[result] = rows_along(x, axes)[np.argsort(located(view)[1], axis=None)]
    return layers.affine(b, view, count, 0) if kind == "sum" else view
