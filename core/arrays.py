"""The arrays that the stages pass to each other, and how they are divided."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Bools = NDArray[np.bool_]
Floats = NDArray[np.floating[Any]]
Int8 = NDArray[np.int8]
Int16 = NDArray[np.int16]
Int32 = NDArray[np.int32]
Int64 = NDArray[np.int64]


def ceil_div(count: int, size: int) -> int:
    """How many of `size` it takes to hold `count`."""
    return (count + size - 1) // size


def thinning(length: int, at_most: int) -> slice:
    """Every n-th of `length` items, with the least n that leaves no more than `at_most`."""
    return slice(None, None, max(1, ceil_div(length, at_most)))
