"""A pipeline's C library, built for this computer and called from Python."""

import ctypes
from pathlib import Path

import numpy as np

from ..core.arrays import Int8, Int16, ceil_div
from ..core.cc import load_sources
from ..core.decision import UNKNOWN, Decisions
from ..core.pipeline import Pipeline
from .library import library_sources

_GLUE = "host.c", "host_products.h"


def decision_layout(pipeline: Pipeline) -> np.dtype[np.void]:
    """The header's `preictal_decision`."""
    members = [
        ("index", np.uint32),
        ("score", np.uint16),
        ("uncertainty", np.uint16),
        ("state", np.uint8),
        ("active", bool),
        ("alarm", bool),
        ("logits", np.int8, (pipeline.logits,)),
        ("fault", bool),
        ("muted", np.uint8, (ceil_div(len(pipeline.front_end.channels), 8),)),
    ]
    return np.dtype(members, align=True)


class HostLibrary:
    """The library's memory is static, so each instance loads a copy of its own, and serves one thread at a time."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._layout = pipeline, decision_layout(pipeline)
        glue = {name: Path(__file__).with_name(name).read_text(encoding="utf-8") for name in _GLUE}
        self._library = load_sources(library_sources(pipeline).files | glue, "host.c")
        array = np.ctypeslib.ndpointer(flags="C")
        self._library.start.argtypes = [ctypes.c_int32]
        self._library.take_signal.argtypes = [array, ctypes.c_int64, array]
        self._library.take_signal.restype = ctypes.c_int64
        self._library.take_features.argtypes = [array, ctypes.c_int64, array]

    def start(self, clock_s: int = UNKNOWN) -> None:
        """Reset the device. `clock_s` is the second of the day at the next frame."""
        self._library.start(clock_s)

    def push(self, raw: Int16) -> Decisions:
        """The decisions that (frames, channels) more samples complete."""
        front = self._pipeline.front_end
        room = np.zeros(len(raw) // front.hop + 1, self._layout)
        count = self._library.take_signal(np.ascontiguousarray(raw, np.int16), len(raw), room)
        made = room[:count]
        judged_channels = len(front.channels) if front.filter.contact else 0
        muted = np.unpackbits(made["muted"], axis=1, bitorder="little")[:, :judged_channels]
        return Decisions(
            logits=made["logits"],
            score=made["score"].astype(np.int64),
            uncertainty=made["uncertainty"].astype(np.int64),
            state=made["state"].astype(np.int64),
            active=made["active"],
            alarm=made["alarm"],
            fault=made["fault"],
            muted=muted.astype(bool),
        )

    def logits(self, features: Int8) -> Int8:
        """The network's outputs for every window of an unbroken input, (rows, channels). It must have a hop."""
        front = self._pipeline.front_end
        assert front.hop_rows and features.shape[1:] == (len(front.channels),)
        count = (len(features) - front.input_shape[front.time_axis]) // front.hop_rows + 1
        logits = np.empty((count, self._pipeline.logits), np.int8)
        self._library.take_features(np.ascontiguousarray(features), len(features), logits)
        return logits
