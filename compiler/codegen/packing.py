"""Weights in the order in which each kernel path reads them. The kernels' headers describe the layouts."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ..arena import aligned
from .steps import ConstantArray, KernelPath


def padded(values: Array, *multiples: int) -> Array:
    """With zeros, to a multiple along each axis."""
    return np.pad(values, [(0, -n % multiple) for n, multiple in zip(values.shape, multiples, strict=True)])


def _words(values: Array) -> Array:
    """The DSP kernels load two words at once, which must be aligned."""
    return np.ascontiguousarray(values).reshape(-1).view("<i4")


@dataclass(frozen=True, eq=False)
class MatrixWeights(ConstantArray):
    """`values` is (rows, columns). See pi_matmul.h, and pi_matmul_dsp.h for `merged` and `by_eight`."""

    merged: bool
    by_eight: bool = False

    def _rows_together(self, path: KernelPath) -> int:
        return 8 if self.by_eight and path == "dsp" else 2

    def on(self, path: KernelPath) -> Array:
        rows = padded(self.values, self._rows_together(path), _group(path))
        if path != "dsp":
            groups = rows.reshape(len(rows) // 2, 2, -1, _group(path)).swapaxes(1, 2)
            return np.pad(groups.ravel(), (0, _group(path)))
        if self.merged:
            rows[1::2] -= rows[0::2] < 0  # a negative low byte borrows from the high one
        pairs = self._rows_together(path) // 2
        return _words(rows.reshape(-1, pairs, 2, rows.shape[1] // 4, 2, 2).transpose(0, 3, 1, 5, 4, 2))

    def size_bytes(self, path: KernelPath) -> int:
        """Without packing, since a search asks this of many large layers."""
        rows, columns = self.values.shape
        size = aligned(int(rows), self._rows_together(path)) * aligned(int(columns), _group(path))
        if path != "dsp":
            size += _group(path)  # Helium loads a group ahead
        return size


def _group(path: KernelPath) -> int:
    """As PI_GROUP in pi_matmul.h."""
    return 4 if path == "dsp" else 16


def can_merge(rows: Array) -> bool:
    """Whether each second row can share a half-word with the row before it. See pi_matmul_dsp.h."""
    second_rows = rows[1::2]
    largest_sums = 128 * np.abs(second_rows).sum(axis=1, dtype=np.int64)
    return bool(np.all(second_rows != -128) and np.all(largest_sums < 2**23))


class DepthwiseWeights(ConstantArray):
    """`values` is (passes, channels, taps). See pi_depthwise.h."""

    def on(self, path: KernelPath) -> Array:
        passes, _, taps = self.values.shape
        if path != "dsp":
            return padded(self.values, 1, 8, 1).reshape(passes, -1, 8, taps).swapaxes(2, 3)
        fours = padded(self.values, 1, 4, 1).reshape(-1, 4, taps).astype("<i2")
        odd_tap = fours[:, [0, 2, 1, 3], : taps % 2]
        pairs = fours[..., taps % 2 :].reshape(len(fours), 4, -1, 2).swapaxes(1, 2)
        return _words(np.concatenate([part.reshape(len(fours), -1) for part in (odd_tap, pairs)], axis=1))
