"""What a profiled device is fed: the user's inputs or random ones, and the windows that they make."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.arrays import Array, Int8
from ..core.errors import InputError
from ..core.frontend.filtering import FilterState
from ..core.frontend.front_end import FrontEnd
from ..core.graph.operators import Graph
from .cycles.estimate import NOISE_COUNTS

RANDOM_DECISIONS = 3
MAX_INPUT_BYTES = 256 << 20


@dataclass(frozen=True, eq=False)
class Feed:
    """The device takes `rows`, and decides after `first` of them and then after every `hop`, on `windows`."""

    rows: Array
    first: int
    hop: int
    windows: Int8

    @property
    def used_rows(self) -> Array:
        """Up to the last decision."""
        return self.rows[: self.first + (len(self.windows) - 1) * self.hop]

    @property
    def one_more_hop(self) -> Array:
        """Input for one more decision."""
        return np.resize(self.rows[: self.hop], self.hop * math.prod(self.rows.shape[1:]))

    def rows_for(self, decision: int) -> Array:
        return self.rows[decision * self.hop :][: self.first]


def network_feed(graph: Graph, inputs: str | Path | Int8 | None, hop: int | None, time_axis: int) -> Feed:
    """For the image of a network alone: a stack of its inputs, or with a `hop` one long input."""
    shape = graph.tensors[graph.input].shape
    values = _random_inputs(shape, hop, time_axis) if inputs is None else _read_inputs(inputs)
    if hop is None:
        return _stack_feed(values, shape)
    return _long_feed(values, shape, hop, time_axis)


def raw_feed(front: FrontEnd, inputs: object, hop: int | None) -> Feed:
    """Noise for a run's whole image, whose front end makes the network's input."""
    if inputs is not None or hop != front.hop_rows:
        raise InputError(
            "The board holds the run's whole image, which takes raw samples at the run's own hop. Leave out "
            "--inputs and --hop, or add --flash to write the network's own image."
        )
    frames, channels = front.window + RANDOM_DECISIONS * front.hop, len(front.channels)
    raw = np.random.default_rng(0).normal(0, NOISE_COUNTS, (frames, channels)).astype("<i2")
    filtered = FilterState(front.filter, channels).push(raw).samples
    windows = sliding_window_view(filtered, front.window, axis=0)[:: front.hop].swapaxes(1, 2)
    return Feed(raw, front.window, front.hop, front.features.apply(windows))


def _random_inputs(shape: tuple[int, ...], hop: int | None, time_axis: int) -> Int8:
    if hop is None:
        lengths = [RANDOM_DECISIONS, *shape]
    else:
        lengths = list(shape)
        lengths[time_axis] += RANDOM_DECISIONS * hop
    return np.random.default_rng(0).integers(-128, 128, lengths, np.int8)


def _read_inputs(inputs: str | Path | Int8) -> Int8:
    values = inputs
    if not isinstance(values, np.ndarray):
        try:
            values = np.lib.format.open_memmap(values, mode="r")
        except OSError as error:
            raise InputError(f"Cannot read {inputs}: {error.strerror}.") from error
        except (ValueError, SyntaxError, OverflowError) as error:
            raise InputError(f"{inputs} is not an array of numbers that numpy.save wrote: {error}") from error
    if values.dtype != np.int8:
        raise InputError(
            f"The inputs are {values.dtype}. They must be int8, quantized as the model's input is."
        )
    if values.size > MAX_INPUT_BYTES:
        raise InputError(f"The inputs have {values.size:,} values; the limit is {MAX_INPUT_BYTES:,}.")
    return values


def _stack_feed(values: Int8, shape: tuple[int, ...]) -> Feed:
    is_one_input = _squeezed(values.shape) == _squeezed(shape)
    is_stack = _squeezed(values.shape[1:]) == _squeezed(shape)
    if not values.size or not (is_one_input or is_stack):
        raise InputError(
            f"The inputs have shape {values.shape}, which is no stack of the model's input {shape}. For one "
            "long input, pass --hop."
        )
    stack = values.reshape(-1, *shape)
    return Feed(rows=stack, first=1, hop=1, windows=stack)


def _long_feed(values: Int8, shape: tuple[int, ...], hop: int, time_axis: int) -> Feed:
    window = shape[time_axis]
    full_shape = (1,) * (len(shape) - values.ndim) + values.shape
    if _without(full_shape, time_axis) != _without(shape, time_axis) or full_shape[time_axis] < window:
        raise InputError(
            f"With --hop the input must be like the model's {shape}, and at least as long along axis {time_axis}. "
            f"It has shape {values.shape}."
        )
    rows = np.moveaxis(values.reshape(full_shape), time_axis, 0)
    windows = np.moveaxis(sliding_window_view(rows, window, axis=0)[::hop], -1, time_axis + 1)
    return Feed(rows, window, hop, windows)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _without(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return shape[:axis] + shape[axis + 1 :]
