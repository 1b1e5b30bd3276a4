"""The input of a model as long stretches, so that no row and no absent channel is computed in vain."""

from collections.abc import Iterator

import numpy as np

from ..core.arrays import Int8, Int64
from ..core.frontend.front_end import FrontEnd
from ..eeg.dataset.windows import Windows

STRETCH_WINDOWS = 16
"""A stretch is about as long as this many windows end to end, which bounds the memory that it takes."""


def stretches(front: FrontEnd, windows: Windows) -> Iterator[tuple[Int64, Int8, Int64]]:
    """The indices of some neighbouring windows at a time, their features as (rows, channels), and their first rows."""
    rows = front.input_shape[2]
    for segment in windows.segments:
        indices = np.arange(segment.windows.start, segment.windows.stop)
        if not len(indices):
            continue
        starts = windows.start[indices]
        apart = (np.diff(starts) > front.window) | (np.diff(starts) % front.hop > 0)
        next_stretch = np.diff(starts // (STRETCH_WINDOWS * front.window)) > 0
        for group in np.split(indices, np.flatnonzero(apart | next_stretch) + 1):
            offsets = windows.start[group] - windows.start[group[0]]
            frames = segment.signal.windows(windows.start[group[:1]], offsets[-1] + front.window)
            yield group, front.features.apply(frames)[0, 0], offsets * rows // front.window
