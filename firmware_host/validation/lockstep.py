"""One session with a device: what it decided, where it differed from the reference, and what went wrong."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Int64
from ...core.decision import Decisions
from ...core.errors import CheckFailed
from ...core.frontend.raw import RawStage
from ...core.pipeline import Pipeline
from ...core.run import Run
from ..endpoints import DAMAGED_IMAGE, Endpoint, as_identified, check_holds, connect, stage_of
from ..link.device import Device, Identity, as_decisions, record_type
from ..link.requests import DeviceReset, Health
from ..sources.excerpts import Excerpt, Stimulus
from .diagnosis import Mismatch, diagnose
from .raw_trial import try_raw_stage
from .replay import Batch, Pace, replay


class Session:
    """A device that must hold a run's model. The session outlives a failure, with the results so far.

    Once the device has answered, `found_as` is the target as that describes itself, and `stage` its amplifier's.
    """

    def __init__(self, run: Run, pipeline: Pipeline) -> None:
        self.run = run
        self.pipeline = pipeline
        self.identity: Identity | None = None
        self.found_as: Endpoint | None = None
        self.stage: RawStage | None = None
        self.warnings: list[str] = []
        self.health = Health()
        self.decisions = 0
        self.mismatches = 0
        self.first_mismatch: Mismatch | None = None
        self._faults: list[str] = []

    @property
    def failures(self) -> Sequence[str]:
        failures = list(self._faults)
        if self.mismatches:
            text = f"{self.mismatches:,} of {self.decisions:,} decisions differ from the reference."
            if self.first_mismatch:
                text += f" {self.first_mismatch.describe()}"
            failures.append(text)
        if not failures and not self.decisions:
            failures.append("No decision was compared, so nothing is shown.")
        return failures

    @contextmanager
    def on(self, target: Endpoint) -> Iterator[Device | None]:
        """The device, or None if there is none that holds the run. A failed check ends the block, and is kept."""
        has_yielded = False
        try:
            with connect(target, self.pipeline.graph) as device:
                self._identify(device, target)
                has_yielded = True
                yield device
        except CheckFailed as error:
            self._faults.append(str(error))
        if not has_yielded:
            yield None

    def _identify(self, device: Device, target: Endpoint) -> None:
        self.health = device.link.health
        check_holds(device, target, self.run, self.pipeline.hash)
        self.found_as = as_identified(target, device, self.run)
        self.stage = stage_of(device, self.found_as, self.pipeline.front_end, self.warnings)
        self.identity = device.identity
        if device.identity.intact:
            self._faults += target.faults
        else:
            self._faults.append(DAMAGED_IMAGE)


@dataclass(frozen=True)
class _Suspect:
    """The first batch that has a mismatch. `before` decisions were streamed ahead of its excerpt."""

    excerpt: Excerpt
    batch: Batch
    before: int


class Lockstep(Session):
    """A session that streams these `rows` of a stimulus. All its memory is taken at the start."""

    def __init__(self, run: Run, pipeline: Pipeline, stimulus: Stimulus, rows: Int64) -> None:
        super().__init__(run, pipeline)
        self.stimulus = stimulus
        self.stack_bytes: int | None = None
        self._rows = rows
        front = pipeline.front_end
        judged_channels = len(front.channels) if front.filter.contact else 0
        self._records = np.empty(len(rows), record_type(pipeline.logits, judged_channels))
        self._records.view(np.uint8).fill(0)  # the pages of np.zeros would be taken only as they are written
        self._suspect: _Suspect | None = None

    @property
    def rows(self) -> Int64:
        """The windows that the device has decided on."""
        return self._rows[: self.decisions]

    @property
    def records(self) -> Array:
        return self._records[: self.decisions]

    @property
    def decided(self) -> Decisions:
        """What the device has decided."""
        return as_decisions(self.records, len(self.pipeline.front_end.channels))

    def try_stage(self, device: Device) -> None:
        """Put the amplifier's stage through what recordings seldom hold."""
        if self.stage is None:
            return
        if fault := try_raw_stage(device, self.pipeline, self.stage):
            self._faults.append(fault)

    def play(self, device: Device, pace: Pace | None = None) -> Iterator[Batch]:
        """Stream all the rows. Each batch is recorded before it is yielded."""
        for excerpt in self.stimulus.excerpts(self._rows, self.stage):
            before = self.decisions
            for batch in replay(device, self.pipeline, excerpt, pace):
                count = len(batch.records)
                mismatches = int(batch.differs.sum())
                self._records[self.decisions : self.decisions + count] = batch.records
                self.decisions += count
                self.mismatches += mismatches
                if mismatches and self._suspect is None:
                    self._suspect = _Suspect(excerpt, batch, before)
                yield batch
        try:
            self.stack_bytes = device.status().stack_bytes
        except DeviceReset:  # the peak is lost with it, but no decision is
            device.reopen()
        if suspect := self._suspect:
            self.first_mismatch = diagnose(
                device, self.pipeline, suspect.excerpt, suspect.batch, suspect.before
            )
