"""The geometry of a sliding window, with rows along the outermost stored axis."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Array, ceil_div
from ...core.graph import operators as g
from ..arena import aligned
from .steps import ConstantArray, Fields, Read

SLACK_BYTES = 16
"""The fast kernels move whole vectors, and so may touch this much past the end of their data."""
TILE = 4
"""Positions that a kernel works on at once, as PI_TILE in pi_base.h."""


@dataclass(frozen=True)
class Axis:
    """`count` windows of `size` taps slide over `length` inputs, the first from `before` ahead of them."""

    length: int
    count: int = 1
    size: int = 1
    stride: int = 1
    dilation: int = 1
    before: int = 0

    @property
    def span(self) -> int:
        return (self.size - 1) * self.dilation + 1

    @property
    def inside(self) -> range:
        """The windows that need no padding."""
        end = (self.length + self.before - self.span) // self.stride + 1
        return range(ceil_div(self.before, self.stride), min(end, self.count))

    @property
    def padded(self) -> bool:
        return len(self.inside) < self.count

    def unpadded(self, before: int, length: int) -> Self:
        """The same windows, on an input that has only `length` values from `before` on."""
        return replace(self, length=length, before=self.before + before)

    def fields(self, pitch: int) -> Fields:
        return {
            "length": self.length,
            "count": self.count,
            "size": self.size,
            "stride": self.stride,
            "dilation": self.dilation,
            "before": self.before,
            "pitch": pitch,
            "first_inside": self.inside.start,
            "end_inside": self.inside.stop,
        }


@dataclass(frozen=True)
class Window:
    down: Axis
    across: Axis
    channels: int
    spaced: bool = False
    """The kernel reads the taps where they are, so they count as one run."""

    @classmethod
    def of(cls, op: g.Convolution | g.Pool, shape: tuple[int, ...], swap: bool) -> Self:
        """With `swap`, the input is stored with its width outermost."""
        axes = []
        for i, (count, before, _) in enumerate(g.geometry(op, shape)):
            stride = op.stride[i] if count > 1 else 1
            dilation = op.dilation[i] if op.size[i] > 1 else 1
            axes.append(Axis(shape[1 + i], count, op.size[i], stride, dilation, before))
        height, width = axes
        return cls(width, height, shape[3]) if swap else cls(height, width, shape[3])

    @classmethod
    def pointwise(cls, positions: int, channels: int) -> Self:
        return cls(Axis(positions, positions), Axis(1), channels)

    def flattened(self) -> Self:
        """The same windows along one line, where that is possible: its tiles are full, and its rows short."""
        down, across = self.down, self.across
        evenly_spaced = down.count == 1 or (
            down.stride == across.stride == 1 and across.count == across.length
        )
        if across.size > 1 or across.padded or across.length == 1 or not evenly_spaced:
            return self
        line = Axis(
            length=down.length * across.length,
            count=down.count * across.count,
            size=down.size,
            stride=across.stride,
            dilation=down.dilation * across.length if down.size > 1 else 1,
            before=down.before * across.length,
        )
        return replace(self, down=line, across=Axis(1))

    @property
    def row_bytes(self) -> int:
        return self.across.length * self.channels

    @property
    def taps(self) -> int:
        return self.down.size * self.across.size

    @property
    def padded(self) -> bool:
        return self.down.padded or self.across.padded

    @property
    def runs(self) -> int:
        """The stretches of neighbouring bytes in the input that lie under one window."""
        if self.spaced:
            return 1
        if self.across.dilation > 1:
            return self.taps
        whole_rows = self.across.size == self.across.length and self.down.dilation == 1
        return 1 if whole_rows else self.down.size

    @property
    def patch_bytes(self) -> int:
        """Scratch for a copy of the values under one window, if that is ever needed."""
        if self.runs == 1 and not self.padded:
            return 0
        return aligned(self.taps * self.channels) + SLACK_BYTES

    @property
    def run_starts(self) -> Array:
        """Of each run, in bytes from the window's corner."""
        lines = np.arange(self.down.size) * self.down.dilation * self.row_bytes
        taps = np.arange(self.across.size) * self.across.dilation * self.channels
        return (lines[:, None] + taps).ravel()[:: self.taps // self.runs]

    def read(self, source: int, together: int = 1) -> Read:
        """For an output row that takes `together` rows of windows."""
        down = self.down
        rows_read = (together - 1) * down.stride + down.span
        return Read(
            source,
            step=together * down.stride * self.row_bytes,
            span=rows_read * self.row_bytes,
            start=-down.before * self.row_bytes,
        )

    def fields(self) -> Fields:
        down, across = self.down.fields(self.row_bytes), self.across.fields(self.channels)
        return {"down": down, "across": across, "channels": self.channels}


@dataclass(frozen=True)
class Sweep:
    """A weighted layer's windows, of which each `pool` gives one output. See pi_patch.h."""

    window: Window
    pool: g.Pair = (1, 1)

    @property
    def rows(self) -> int:
        return self.window.down.count // self.pool[0]

    @property
    def columns(self) -> int:
        """Outputs in a row."""
        return self.window.across.count // self.pool[1]

    @property
    def positions(self) -> int:
        """Windows for a row."""
        return self.columns * math.prod(self.pool)

    @property
    def grain(self) -> int:
        """Rows that fill whole tiles; a long row wastes little on its last one."""
        return TILE // math.gcd(self.positions, TILE) if self.positions < 4 * TILE else 1

    def fields(self, fill: int, tiled: bool) -> Fields:
        window = self.window
        down, across, channels = window.down, window.across, window.channels
        pool_down, pool_across = self.pool
        row_step = down.stride * window.row_bytes
        column_step = across.stride * channels
        pool_step = pool_down * row_step if across.count == 1 else pool_across * column_step
        # Where the patches of an even tile begin, and after them the first of the next tile.
        corners = [
            pool * pool_step + y * row_step + x * column_step
            for pool in range(TILE + 1)
            for y in range(pool_down)
            for x in range(pool_across)
        ]
        return {
            "window": window.fields(),
            "pool_down": pool_down,
            "pool_across": pool_across,
            "columns": self.columns * pool_across,
            "origin": -down.before * window.row_bytes - across.before * channels,
            "row_step": row_step,
            "column_step": column_step,
            "second": corners[1],
            "third": corners[2],
            "tile_step": corners[TILE],
            "starts": ConstantArray(window.run_starts.astype(np.int32)),
            "runs": window.runs,
            "run": window.taps * channels // window.runs,
            "patch_bytes": window.patch_bytes,
            "fill": fill,
            "copy_tile": "pi_copy_tile" if tiled and window.runs > 1 else 0,
            "copy_edge": "pi_copy_edge" if window.padded else 0,
        }
