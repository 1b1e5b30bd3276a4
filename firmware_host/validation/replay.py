"""Playing a signal to a device and to the reference side by side, through any resets of the device."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace

import numpy as np

from ...core.arrays import Array, Bools, Int16
from ...core.decision import UNKNOWN, Decisions
from ...core.errors import CheckFailed
from ...core.frontend.raw import RawStage, RawState
from ...core.pipeline import Pipeline, Reference
from ..link.device import Device, as_decisions
from ..link.ports import LIVE_PIECES_PER_S
from ..link.requests import DeviceReset, LinkLost
from ..sources.excerpts import CHUNK_FRAMES, Excerpt

MOST_RESETS = 3
"""In a row, without a new decision between them."""


@dataclass(frozen=True, eq=False)
class Batch:
    """The device's `records` from decision `first` of an excerpt on, and what the reference decided."""

    first: int
    records: Array
    expected: Decisions

    @property
    def found(self) -> Decisions:
        found = as_decisions(self.records, self.expected.muted.shape[1])
        # An earlier release may have built the image of a run that does not judge contact, and it tells of no fault.
        return found if found.muted.shape[1] else replace(found, fault=self.expected.fault)

    @property
    def differs(self) -> Bools:
        found = self.found
        differs = np.zeros(len(found), bool)
        for field in fields(Decisions):
            unequal = getattr(found, field.name) != getattr(self.expected, field.name)
            differs |= unequal.reshape(len(found), -1).any(axis=1)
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
        self._device, self._front, self._auxiliary = device, pipeline.front_end, auxiliary
        self._resampler = stage.resampler if stage else None
        self._raw = RawState(stage) if stage else None
        self._reference = Reference(pipeline, clock_s)
        self._made = self._position = 0
        device.start(clock_s)

    def push(self, frames: Array, pace: Pace | None = None, done: int = 0) -> Iterator[Batch]:
        """The decisions that these frames complete, from number `done` on. Frames before those go unpaced."""
        raw, offset = self._raw is not None, self._made
        expected = self._reference.push(self._raw.push(frames) if self._raw else frames, self._auxiliary)
        for piece in self._pieces(frames, pace):
            self._position += len(piece)
            due = self._decisions_in(self._position)
            if self._auxiliary is not None and due > self._made:
                self._device.set_auxiliary(self._auxiliary[self._made])
            if pace and self._made >= done:
                pace.wait(len(piece))
            for records in filter(
                len, self._device.send(piece.astype("<i4" if raw else "<i2").tobytes(), raw)
            ):
                first, self._made = self._made, self._made + len(records)
                numbers = np.arange(first, self._made) % 2**32
                self._check_count(self._made <= due and np.array_equal(records["index"], numbers))
                if self._made > (new := max(first, done)):
                    yield Batch(new, records[new - first :], expected[new - offset : self._made - offset])
            self._check_count(self._made == due)

    def _decisions_in(self, frames: int) -> int:
        samples = self._resampler.outputs(frames) if self._resampler else frames
        return max((samples - self._front.window) // self._front.hop + 1, 0)

    def _pieces(self, frames: Array, pace: Pace | None) -> list[Array]:
        """Portions for the pace. Where auxiliary values are set, none goes past a decision."""
        cuts = set(range(0, len(frames), pace.piece_frames)) if pace else set()
        if self._auxiliary is not None:
            for number in range(self._made, self._decisions_in(self._position + len(frames))):
                samples = self._front.window + number * self._front.hop
                cuts.add((self._resampler.inputs(samples) if self._resampler else samples) - self._position)
        return np.split(frames, sorted(cuts - {0, len(frames)}))

    def _check_count(self, holds: bool) -> None:
        if not holds:
            raise CheckFailed(
                f"The device did not make the decisions that were due in the first {self._position:,} frames of a "
                "signal: it skipped, repeated or added one. The image may be damaged."
            )


class Resets:
    """Counts the device's resets since its last new decision."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.count = 0

    def recover(self) -> None:
        """Open a new session after a reset, unless that has happened too often."""
        while self.count < MOST_RESETS:
            self.count += 1
            with suppress(DeviceReset):
                return self._device.reopen()
        raise LinkLost(
            f"The device on {self._device.link.line.name} was reset {self.count + 1} times without getting further. "
            "Check its power supply, and that a decision takes less time than its watchdog allows."
        )


def replay(device: Device, pipeline: Pipeline, excerpt: Excerpt, pace: Pace | None = None) -> Iterator[Batch]:
    """Every decision of the excerpt, once and in order.

    The filter never forgets, so a device that was reset gets the excerpt again from its start.
    """
    done, resets = 0, Resets(device)
    while True:
        try:
            follower = Follower(device, pipeline, excerpt.stage, excerpt.segment.clock_s, excerpt.auxiliary)
            for frames in excerpt.frames():
                for batch in follower.push(frames, pace, done):
                    done, resets.count = batch.first + len(batch.records), 0
                    yield batch
            return
        except DeviceReset:
            resets.recover()
