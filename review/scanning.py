"""Running the compiled library over recordings, on all cores and in bounded memory."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..compiler.host import HostLibrary
from ..core.arrays import Floats, Int16
from ..core.decision import Decisions
from ..core.pipeline import Pipeline
from ..core.progress import Advance, step
from ..eeg.corpus import Span
from ..eeg.dataset.sampling import raw_frames
from .planning import Plan

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Stretch:
    """The decisions on one span, at whose start the device is reset. `times_s` count from the recording's start."""

    span: Span
    decisions: Decisions
    times_s: Floats


def _cores() -> int:
    """Those that this process may use, where the system tells."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _read_ahead(blocks: Iterator[Int16], readers: Executor) -> Iterator[Int16]:
    """The device's state runs through a whole signal, so all that a second core can do for it is to read."""
    waiting = readers.submit(next, blocks, None)
    while (block := waiting.result()) is not None:
        waiting = readers.submit(next, blocks, None)
        yield block


class _Scanner:
    """Each thread loads its own copy of each library that it needs."""

    def __init__(self, readers: Executor, advance: Advance) -> None:
        self._readers = readers
        self._advance = advance
        self._libraries: dict[tuple[int, Pipeline], HostLibrary] = {}
        self.stopped = threading.Event()

    def _library(self, pipeline: Pipeline) -> HostLibrary:
        key = threading.get_ident(), pipeline
        if key not in self._libraries:
            self._libraries[key] = HostLibrary(pipeline)
        return self._libraries[key]

    def stretches(self, plan: Plan) -> Iterator[Stretch]:
        recording = plan.recording
        front_end = plan.pipeline.front_end
        library = self._library(plan.pipeline)
        for span in recording.spans:
            library.start(recording.clock_at(span.offset_s))
            # A span without a frame still has its decisions, which are none.
            parts = [library.push(np.empty((0, len(front_end.channels)), np.int16))]
            frames = plan.sampling.frames(span.duration_s)
            for block in _read_ahead(raw_frames(recording, span, plan.sampling, 0, frames), self._readers):
                if self.stopped.is_set():
                    return
                parts.append(library.push(block))
                self._advance(len(block) / front_end.rate_hz)
            decisions = Decisions.join(parts)
            ends = front_end.window + front_end.hop * np.arange(len(decisions))
            yield Stretch(span, decisions, span.offset_s + ends / front_end.rate_hz)


def scan(plans: Sequence[Plan], summarise: Callable[[Plan, Iterator[Stretch]], T]) -> list[T]:
    """What `summarise` makes of each recording's decisions. Only that is kept."""
    total_s = sum(plan.recording.recorded_s for plan in plans)
    with (
        step("Looking for seizures", total_s) as advance,
        ThreadPoolExecutor(_cores()) as readers,
        ThreadPoolExecutor(_cores()) as workers,
    ):
        scanner = _Scanner(readers, advance)
        try:
            return list(workers.map(lambda plan: summarise(plan, scanner.stretches(plan)), plans))
        finally:
            scanner.stopped.set()  # after an error or an interrupt, the others need not finish
