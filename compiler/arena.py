"""Placing buffers of memory in one arena, so that those which are never in use together share space."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.arrays import ceil_div

ALIGNMENT = 4


@dataclass(frozen=True)
class Buffer:
    """Memory that is in use from moment `first` to moment `last`, both included."""

    size_bytes: int
    first: int
    last: int

    def is_in_use_with(self, other: "Buffer") -> bool:
        return self.first <= other.last and other.first <= self.last


def aligned(count: int, multiple: int = ALIGNMENT) -> int:
    return ceil_div(count, multiple) * multiple


def place(buffers: Sequence[Buffer]) -> tuple[list[int], int]:
    """Each buffer's offset and the arena's size: the better of two first-fit orders."""
    indices = range(len(buffers))
    largest = sorted(indices, key=lambda i: -buffers[i].size_bytes)
    longest = sorted(largest, key=lambda i: buffers[i].first - buffers[i].last)
    return min(first_fit(buffers, largest), first_fit(buffers, longest), key=lambda plan: plan[1])


def first_fit(buffers: Sequence[Buffer], order: list[int]) -> tuple[list[int], int]:
    """Each buffer in turn takes the lowest place that is free while it is in use."""
    spans: dict[int, tuple[int, int]] = {}
    for index in order:
        buffer = buffers[index]
        taken = [span for placed, span in spans.items() if buffers[placed].is_in_use_with(buffer)]
        offset = 0
        for start, end in sorted(taken):
            if offset + buffer.size_bytes <= start:
                break
            offset = max(offset, end)
        spans[index] = offset, offset + aligned(buffer.size_bytes)
    offsets = [spans[index][0] for index in range(len(buffers))]
    return offsets, max((end for _, end in spans.values()), default=0)
