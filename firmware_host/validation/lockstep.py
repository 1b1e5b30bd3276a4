"""One session with a device: what it decided, where it differed from the reference, and what went wrong."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...core.arrays import Array, Int64
from ...core.decision import Decisions
from ...core.errors import CheckFailed
from ...core.frontend.raw import RawStage
from ...core.pipeline import Pipeline
from ...core.run import Run
from ..endpoints import DAMAGED_IMAGE, Endpoint, as_found, check_holds, connect, stage_of
from ..link.device import Device, Identity, as_decisions, record_type
from ..link.requests import DeviceReset, Health
from ..sources.excerpts import Excerpt, Stimulus
from .diagnosis import Mismatch, diagnose
from .raw_trial import try_raw_stage
from .replay import Batch, Pace, replay


class Session:
    """A device that must hold a run's model. The session outlives a failure, with the results so far."""

    def __init__(self, run: Run, pipeline: Pipeline) -> None:
        self.run, self.pipeline = run, pipeline
        self.identity: Identity | None = None
        self.found_as: Endpoint | None = None
        self.stage: RawStage | None = None
        self.warnings: list[str] = []
        self.health = Health()
        self.decisions = self.mismatches = 0
        self.first_mismatch: Mismatch | None = None
        self._faults: list[str] = []

    @property
    def failures(self) -> Sequence[str]:
        failures = list(self._faults)
        if self.mismatches:
            first = f" {self.first_mismatch.describe()}" if self.first_mismatch else ""
            failures.append(
                f"{self.mismatches:,} of {self.decisions:,} decisions differ from the reference.{first}"
            )
        return failures or ([] if self.decisions else ["No decision was compared, so nothing is shown."])

    @contextmanager
    def on(self, target: Endpoint) -> Iterator[Device | None]:
        """The device, or None if there is none that holds the run. A failed check ends the block, and is kept."""
        entered = False
        try:
            with connect(target, self.pipeline.graph) as device:
                self.health = device.link.health
                check_holds(device, target, self.run, self.pipeline.hash)
                self.found_as = target = as_found(target, device, self.run)
                self.stage = stage_of(device, target, self.pipeline.front_end, self.warnings)
                self.identity, entered = device.identity, True
                self._faults += target.faults if device.identity.intact else [DAMAGED_IMAGE]
                yield device
        except CheckFailed as error:
            self._faults.append(str(error))
        if not entered:
            yield None


class Lockstep(Session):
    """A session that streams these `rows` of a stimulus. All its memory is taken at the start."""

    def __init__(self, run: Run, pipeline: Pipeline, stimulus: Stimulus, rows: Int64) -> None:
        super().__init__(run, pipeline)
        self.stimulus = stimulus
        self.stack_bytes: int | None = None
        self._rows, front = rows, pipeline.front_end
        judged = len(front.channels) if front.filter.contact else 0
        self._records = np.empty(len(rows), record_type(pipeline.logits, judged))
        self._records.view(np.uint8).fill(0)
        self._suspect: tuple[Excerpt, Batch, int] | None = None

    @property
    def rows(self) -> Int64:
        """The windows that the device has decided on."""
        return self._rows[: self.decisions]

    @property
    def records(self) -> Array:
        return self._records[: self.decisions]

    @property
    def found(self) -> Decisions:
        """What the device has decided."""
        return as_decisions(self.records, len(self.pipeline.front_end.channels))

    def try_stage(self, device: Device) -> None:
        """Put the amplifier's stage through what recordings seldom hold."""
        if self.stage and (fault := try_raw_stage(device, self.pipeline, self.stage)):
            self._faults.append(fault)

    def play(self, device: Device, pace: Pace | None = None) -> Iterator[Batch]:
        """Stream all the rows. Each batch is recorded before it is yielded."""
        for excerpt in self.stimulus.excerpts(self._rows, self.stage):
            before = self.decisions
            for batch in replay(device, self.pipeline, excerpt, pace):
                count, differing = len(batch.records), int(batch.differs.sum())
                self._records[self.decisions : self.decisions + count] = batch.records
                self.decisions, self.mismatches = self.decisions + count, self.mismatches + differing
                if differing and self._suspect is None:
                    self._suspect = excerpt, batch, before
                yield batch
        try:
            self.stack_bytes = device.status().stack_bytes
        except DeviceReset:  # the peak is lost with it, but no decision is
            device.reopen()
        if self._suspect:
            self.first_mismatch = diagnose(device, self.pipeline, *self._suspect)
