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
convolution on the third needs just those values in a tensor, so `tensor_layout.store` adds a `Slice`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Array, Int64
from ...core.graph.operators import Shape

_OFFSET_BITS = 32
"""An address is an int64, with the tensor's index in its upper half and the offset in its lower."""
PADDING = -1
"""The address of a zero that lies in no tensor. It is also what `tensors_of` gives for that address."""


class View(np.ndarray[Any, np.dtype[np.int64]]):
    """A tensor that depends on the input. Each element is an address: a graph's tensor, and an offset in it."""

    @classmethod
    def of(cls, addresses: Any) -> "View":
        """A copy. Many of NumPy's functions give a plain array for a view, which would pass for a constant."""
        return np.array(addresses, np.int64, order="C").view(cls)


@dataclass(frozen=True)
class Missing:
    """A result that the device does not have. It may be unpacked, but not used."""

    what: str


class Unsupported(Exception):
    """Why a layer cannot be lowered. The capture adds the layer's name."""


def offsets_in(shape: Shape) -> Int64:
    """The offset of each value of a tensor of this shape."""
    return np.arange(math.prod(shape), dtype=np.int64).reshape(shape)


def whole_view(tensor: int, shape: Shape) -> View:
    return (offsets_in(shape) + (tensor << _OFFSET_BITS)).view(View)


def tensors_of(view: Int64) -> Int64:
    return np.asarray(view) >> _OFFSET_BITS


def offsets_of(view: Int64) -> Int64:
    return np.asarray(view) & ((1 << _OFFSET_BITS) - 1)


def sole_tensor(view: Int64) -> int | None:
    """The tensor that holds all of the view's values, if one does."""
    tensors = tensors_of(view)
    return int(tensors.flat[0]) if np.ptp(tensors) == 0 else None


def all_padding(shape: Shape) -> View:
    return View.of(np.full(shape, PADDING))


def zero_padded(view: Int64, amounts: Any) -> View:
    return np.pad(view, amounts, constant_values=PADDING).view(View)


def rows_along(values: Array, axes: Sequence[int]) -> Array:
    """A matrix with a row for each place in the other axes."""
    width = math.prod(values.shape[axis] for axis in axes)
    return np.moveaxis(np.asarray(values), list(axes), range(-len(axes), 0)).reshape(-1, width)


def collapsed(values: Array) -> Array:
    """With each axis along which nothing changes cut to one."""
    for axis in range(values.ndim):
        first = values.take([0], axis)
        if np.all(values == first):
            values = first
    return values


def by_channel(values: Array, rank: int) -> Array:
    """A value for each channel, shaped to meet a tensor of this rank that is (batch, channels, ...)."""
    return values.reshape((-1,) + (1,) * (rank - 2))


def rank_four(shape: Shape) -> Shape:
    """The shape as (1, height, width, channels), with further axes merged into the height."""
    *outer_axes, width, channels = (1, 1, *shape)
    return 1, math.prod(outer_axes), width, channels


def image_shape(shape: Shape) -> Shape:
    """As `rank_four`, but (tokens, batch, channels) is stored as (batch, tokens, channels) is."""
    if len(shape) == 3 and shape[1] == 1:
        return rank_four((shape[0], shape[2]))
    return rank_four(shape)
