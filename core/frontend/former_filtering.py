"""What stands for the check of contact in runs of formats 1 and 2, and their filter's C on this computer."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Bools, Int16, Int32
from ..cc import load_shared

WATCH_WORDS = 2
"""Of a channel's state in the C: its last sample, and how often that has repeated."""
_INT16 = np.iinfo(np.int16)


def watch_reference(raw: Int16, flat_samples: int) -> tuple[Int16, Bools]:
    """The samples with the last one in place of a missing one; and which are missing, saturated or flat."""
    last, repeats = np.zeros((2, raw.shape[1]), np.int64)
    samples = np.empty_like(raw)
    dead = np.empty(raw.shape, bool)
    for index, frame in enumerate(raw.astype(np.int64)):
        sample = np.where(frame == _INT16.min, last, frame)
        repeats = np.where(sample == last, repeats + 1, 0)
        samples[index] = last = sample
        dead[index] = (abs(frame) >= _INT16.max) | (repeats >= flat_samples)
    return samples, dead


@cache
def _compiled() -> Any:
    library = load_shared(Path(__file__).with_name("former_filter_host.c"))
    array = np.ctypeslib.ndpointer(flags="C")
    number = ctypes.c_int32
    signal: list[Any] = [array, ctypes.c_int64, array, array]
    library.filter_frames.argtypes = [array, number, number, number, ctypes.c_bool, array, *signal]
    library.former_baseline_frames.argtypes = [array, number, array, *signal]
    library.filter_frames.restype = library.former_baseline_frames.restype = None
    return library


def filter_frames(
    raw: Int16, taps: Int32, flat_samples: int, state: Int32, *, first: bool
) -> tuple[Int16, Bools]:
    """The filtered frames, and which of them are dead. `state` has a row for each channel, and moves on."""
    out = np.empty_like(raw)
    dead = np.empty(len(raw), bool)
    _compiled().filter_frames(
        taps, len(taps), flat_samples, len(state), first, state, raw, len(raw), out, dead
    )
    return out, dead


def apply_baseline(raw: Int16, words: Int32, levels: Int32, out: Int16, dead: Bools) -> None:
    """Take what `filter_frames` made of `raw` through the baseline, in place. `levels` has a row for each channel."""
    _compiled().former_baseline_frames(words, len(levels), levels, raw, len(raw), out, dead)
