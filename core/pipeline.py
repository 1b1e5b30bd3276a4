"""The integer pipeline from raw sample to alarm, and the reference that a device must equal."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import Array, Int8, Int16, Int64
from .decision import MAX_ODDS, ODDS_ONE, UNKNOWN, Decider, Decisions, Policy, clock_after, margins
from .errors import InputError
from .files import sha256
from .frontend.filtering import FilterState
from .frontend.front_end import FrontEnd
from .graph.operators import Graph
from .graph.reference import run_graph
from .records import plain
from .tflite.writer import write_tflite

MAX_LOGITS = 256
BATCH_SAMPLES = 1 << 21
GAIN_BITS = 8
MAX_ODDS_GAIN = 1 << 22
"""Times a difference of two int8 logits, it still fits int32."""


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The graph's output is (samples, classes) logits, flattened: a row for each sample of the weights."""

    front_end: FrontEnd
    graph: Graph
    classes: tuple[str, ...]
    positive: int
    policy: Policy

    def __post_init__(self) -> None:
        shape = self.graph.tensors[self.graph.input].shape
        if shape != self.front_end.input_shape:
            raise InputError(
                f"The network takes {shape}, but the front end gives {self.front_end.input_shape}."
            )
        count = len(self.classes)
        if count < 2 or not 0 <= self.positive < count or self.logits % count or self.logits > MAX_LOGITS:
            raise InputError(
                f"The network has {self.logits} outputs for {count} classes. It needs one for each of two or "
                f"more classes, in each weight sample, and at most {MAX_LOGITS} in all."
            )

    @property
    def logits(self) -> int:
        return self.graph.tensors[self.graph.output].size

    @property
    def samples(self) -> int:
        return self.logits // len(self.classes)

    @property
    def odds_gain(self) -> int:
        """Log-odds for one step of the int8 output, with `GAIN_BITS` fractional bits."""
        scale = self.graph.tensors[self.graph.output].scale
        return min(round(scale * ODDS_ONE * (1 << GAIN_BITS)), MAX_ODDS_GAIN)

    @cached_property
    def tflite(self) -> bytes:
        return write_tflite(self.graph)

    def settings(self) -> dict[str, object]:
        """All but the graph, in JSON's types."""
        return {name: plain(getattr(self, name)) for name in ("front_end", "classes", "positive", "policy")}

    @cached_property
    def hash(self) -> str:
        """The model hash that a device reports: SHA-256, in hex, of all that decides its answers."""
        return sha256(self.tflite + json.dumps(self.settings(), sort_keys=True).encode())

    def odds(self, logits: Int8) -> Int64:
        """The graph's outputs as the log-odds, (count, samples), that `Decider` takes."""
        rows = logits.astype(np.int64).reshape(len(logits), self.samples, len(self.classes))
        half = 1 << (GAIN_BITS - 1)
        rounded = (margins(rows, self.positive) * self.odds_gain + half) >> GAIN_BITS
        odds: Int64 = np.clip(rounded, -MAX_ODDS, MAX_ODDS)
        return odds


class Reference:
    """The pipeline on one unbroken signal, in chunks of any size and in bounded memory.

    `clock_s` is the second of the day at the first frame. After a gap, make a new one.
    """

    def __init__(self, pipeline: Pipeline, clock_s: int = UNKNOWN) -> None:
        channels = len(pipeline.front_end.channels)
        self._pipeline = pipeline
        self._clock_s = clock_s
        self._filter = FilterState(pipeline.front_end.filter, channels)
        self._decider = Decider(pipeline.policy, pipeline.front_end.hop_s)
        self._held = np.empty((0, channels), np.int16)
        self._dead = np.empty(0, bool)
        self._made = 0

    def _logits(self, filtered: Int16, starts: Int64) -> Int8:
        pipeline = self._pipeline
        front = pipeline.front_end
        logits = np.empty((len(starts), pipeline.logits), np.int8)
        batch = max(1, BATCH_SAMPLES // (front.window * filtered.shape[1]))
        for first in range(0, len(starts), batch):
            rows = slice(first, first + batch)
            windows = sliding_window_view(filtered, front.window, axis=0).swapaxes(1, 2)[starts[rows]]
            logits[rows] = run_graph(pipeline.graph, front.features.apply(windows))
        return logits

    def push(self, raw: Int16, auxiliary: Array | None = None) -> Decisions:
        """The decisions that (frames, channels) more samples complete.

        `auxiliary` has a row of values for each decision since the start of the signal.
        """
        front = self._pipeline.front_end
        filtered, new_dead, muted = self._filter.push(raw)
        held = np.concatenate([self._held, filtered])
        dead = np.concatenate([self._dead, new_dead])
        starts = np.arange(0, len(held) - front.window + 1, front.hop)
        ends = starts + front.window

        logits = self._logits(held, starts)
        dead_before = np.concatenate([[0], np.cumsum(dead)])
        no_signal = dead_before[ends] - dead_before[starts] > front.filter.most_dead(front.window)
        muted_at_ends = muted[ends - 1 - len(self._held)]
        numbers = self._made + np.arange(len(starts))
        clock_s = clock_after(self._clock_s, numbers * front.hop + front.window, front.rate_hz)
        values = None if auxiliary is None else auxiliary[numbers]

        used = len(starts) * front.hop
        self._held, self._dead = held[used:], dead[used:]
        self._made += len(starts)
        return self._decider.push(
            self._pipeline.odds(logits), no_signal, clock_s, values, logits, muted_at_ends
        )
