"""Playing a signal to a device and to the reference side by side, through any resets of the device."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields

import numpy as np

from ...core.arrays import Array, Bools, Int16
from ...core.decision import UNKNOWN, Decisions
from ...core.errors import CheckFailed
from ...core.frontend.raw import RawStage, RawState
from ...core.pipeline import Pipeline, Reference
from .. import former
from ..link.device import Device, as_decisions, on_the_wire
from ..link.ports import LIVE_PIECES_PER_S
from ..link.requests import DeviceReset, LinkLost
from ..sources.excerpts import CHUNK_FRAMES, Excerpt

MOST_RESETS = 3
"""In a row, without a new decision between them."""
INDEX_RANGE = 1 << 32
"""The device numbers its decisions in 32 bits, which wrap."""


@dataclass(frozen=True, eq=False)
class Batch:
    """The device's `records` from decision `first` of an excerpt on, and what the reference decided."""

    first: int
    records: Array
    expected: Decisions

    @property
    def decided(self) -> Decisions:
        """What the device decided."""
        channels = self.expected.muted.shape[1]
        return former.with_untold_fault(as_decisions(self.records, channels), self.expected)

    @property
    def differs(self) -> Bools:
        """For each decision, whether any of its fields is not the reference's."""
        decided = self.decided
        differs = np.zeros(len(decided), bool)
        for field in fields(Decisions):
            unequal = getattr(decided, field.name) != getattr(self.expected, field.name)
            differs |= unequal.reshape(len(decided), -1).any(axis=1)
        return differs


class Pace:
    """Holds frames back until they are due, at `speed` times real time."""

    def __init__(self, rate_hz: float, speed: float) -> None:
        self._frames_per_s = rate_hz * speed
        self._due = time.monotonic()
        self.piece_frames = max(1, round(min(self._frames_per_s / LIVE_PIECES_PER_S, CHUNK_FRAMES)))

    def wait(self, frames: int) -> None:
        self._due += frames / self._frames_per_s
        time.sleep(max(-self.behind_s, 0))

    @property
    def behind_s(self) -> float:
        return time.monotonic() - self._due


class Follower:
    """One unbroken signal on the device and in the reference. With a `stage`, it is an amplifier's counts.

    `auxiliary` has a row for each decision.
    """

    def __init__(
        self,
        device: Device,
        pipeline: Pipeline,
        stage: RawStage | None = None,
        clock_s: int = UNKNOWN,
        auxiliary: Int16 | None = None,
    ) -> None:
        self._device = device
        self._front = pipeline.front_end
        self._auxiliary = auxiliary
        self._resampler = stage.resampler if stage else None
        self._raw_state = RawState(stage) if stage else None
        self._reference = Reference(pipeline, clock_s)
        self._frames_sent = 0
        self._decisions_made = 0
        device.start(clock_s)

    def push(self, frames: Array, pace: Pace | None = None, done: int = 0) -> Iterator[Batch]:
        """The decisions that these frames complete, from number `done` on. Frames before those go unpaced."""
        samples = self._raw_state.push(frames) if self._raw_state else frames
        expected = self._reference.push(samples, self._auxiliary)
        first_expected = self._decisions_made
        for piece in self._pieces(frames, pace):
            is_new = self._decisions_made >= done
            for records in self._send(piece, pace if is_new else None):
                end = self._decisions_made
                start = end - len(records)
                first = max(start, done)
                if first < end:
                    yield Batch(
                        first,
                        records[first - start :],
                        expected[first - first_expected : end - first_expected],
                    )

    def _send(self, piece: Array, pace: Pace | None) -> Iterator[Array]:
        """The records that come back, once they are counted. They must be exactly those that are due."""
        self._frames_sent += len(piece)
        due = self._decisions_in(self._frames_sent)
        if self._auxiliary is not None and due > self._decisions_made:
            self._device.set_auxiliary(self._auxiliary[self._decisions_made])
        if pace:
            pace.wait(len(piece))
        raw = self._raw_state is not None
        for records in self._device.send(on_the_wire(piece, raw).tobytes(), raw):
            if not len(records):
                continue
            numbers = np.arange(self._decisions_made, self._decisions_made + len(records)) % INDEX_RANGE
            self._decisions_made += len(records)
            self._check_count(self._decisions_made <= due and np.array_equal(records["index"], numbers))
            yield records
        self._check_count(self._decisions_made == due)

    def _decisions_in(self, frames: int) -> int:
        samples = self._resampler.outputs(frames) if self._resampler else frames
        return max((samples - self._front.window) // self._front.hop + 1, 0)

    def _frames_until(self, decision: int) -> int:
        samples = self._front.window + decision * self._front.hop
        return self._resampler.inputs(samples) if self._resampler else samples

    def _pieces(self, frames: Array, pace: Pace | None) -> list[Array]:
        """Portions for the pace. Where auxiliary values are set, none goes past a decision."""
        cuts: set[int] = set()
        if pace:
            cuts.update(range(0, len(frames), pace.piece_frames))
        if self._auxiliary is not None:
            due = self._decisions_in(self._frames_sent + len(frames))
            for decision in range(self._decisions_made, due):
                cuts.add(self._frames_until(decision) - self._frames_sent)
        return np.split(frames, sorted(cuts - {0, len(frames)}))

    def _check_count(self, holds: bool) -> None:
        if not holds:
            raise CheckFailed(
                f"The device did not make the decisions that were due in the first {self._frames_sent:,} frames of "
                "a signal: it skipped, repeated or added one. The image may be damaged."
            )


class Resets:
    """Counts the device's resets since its last new decision."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.count = 0

    def note_progress(self) -> None:
        self.count = 0

    def recover(self) -> None:
        """Open a new session after a reset, unless that has happened too often."""
        while self.count < MOST_RESETS:
            self.count += 1
            with suppress(DeviceReset):
                self._device.reopen()
                return
        raise LinkLost(
            f"The device on {self._device.link.line.name} was reset {self.count + 1} times without getting further. "
            "Check its power supply, and that a decision takes less time than its watchdog allows."
        )


def replay(device: Device, pipeline: Pipeline, excerpt: Excerpt, pace: Pace | None = None) -> Iterator[Batch]:
    """Every decision of the excerpt, once and in order.

    The filter never forgets, so a device that was reset gets the excerpt again from its start.
    """
    done = 0
    resets = Resets(device)
    while True:
        try:
            follower = Follower(device, pipeline, excerpt.stage, excerpt.segment.clock_s, excerpt.auxiliary)
            for frames in excerpt.frames():
                for batch in follower.push(frames, pace, done):
                    done = batch.first + len(batch.records)
                    resets.note_progress()
                    yield batch
            return
        except DeviceReset:
            resets.recover()
