"""A run on a board, for tests that are the same emulated and on a bench."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.decision import Decisions
from ..core.errors import CheckFailed, InputError
from ..core.frontend.raw import RawStage, RawState
from ..core.pipeline import Pipeline, Reference
from ..core.run import Run
from ..export.bundle import board_for
from .endpoints import DAMAGED_IMAGE, check_holds, connect, find_target, stage_of
from .link.device import on_the_wire
from .validation.replay import Batch
from .validation.summary import Validation
from .validation.validator import validate


@dataclass(frozen=True)
class Bench:
    """Without a `port` the board is emulated. Each call opens the device, and closes it again."""

    run: str | Path
    board: str | Path | None = None
    port: str | None = None

    @property
    def channels(self) -> tuple[str, ...]:
        return Run.open(self.run).pipeline().front_end.channels

    @property
    def rate_hz(self) -> float:
        return Run.open(self.run).pipeline().front_end.rate_hz

    def validate(self, data: str | Path | None = None, **options: Any) -> Validation:
        """As `validate`, with its `data` and `options`. It raises `CheckFailed` unless all has passed."""
        return validate(self.run, data, board=self.board, port=self.port, **options)

    def decide(self, samples: Array, *, raw: bool = False) -> Decisions:
        """The device's decisions on one unbroken signal of int16 `samples`, (frames, channels).

        With `raw`, they are the int32 counts, (frames, electrodes), of the amplifier that the run was exported with.
        It raises `CheckFailed` if a decision differs from the reference.
        """
        run = Run.open(self.run)
        pipeline = run.pipeline()
        target = find_target(run, board_for(run, self.board), self.port)
        stage = None
        if raw:
            if not target.amplifier:
                raise InputError(
                    f"Counts need an amplifier. Run: {run.command('export', '--amplifier', 'NAME')}"
                )
            stage = target.amplifier.stage(pipeline.front_end)
        expected = _reference_decisions(pipeline, stage, samples)
        with connect(target, pipeline.graph) as device:
            check_holds(device, target, run, pipeline.hash)
            if not device.identity.intact:
                raise CheckFailed(DAMAGED_IMAGE)
            if raw:  # this refuses an image for another amplifier
                stage_of(device, replace(target, presumed=False), pipeline.front_end, warnings=[])
            device.start()
            records = device.push(on_the_wire(samples, raw), raw)
        return _checked(records, expected)


def _reference_decisions(pipeline: Pipeline, stage: RawStage | None, frames: Array) -> Decisions:
    """Frames that are too few for a decision are refused, since they would test nothing."""
    samples = RawState(stage).push(frames) if stage else frames
    expected = Reference(pipeline).push(samples)
    if not len(expected):
        window = pipeline.front_end.window
        needed = stage.resampler.inputs(window) if stage else window
        raise InputError(f"A decision needs {needed:,} frames, and there are {len(frames):,}.")
    return expected


def _checked(records: Array, expected: Decisions) -> Decisions:
    if len(records) != len(expected):
        raise CheckFailed(f"The device made {len(records):,} decisions where {len(expected):,} were due.")
    batch = Batch(0, records, expected)
    differing = np.flatnonzero(batch.differs)
    if len(differing):
        raise CheckFailed(
            f"{len(differing):,} decisions differ from the reference, from number {differing[0]} on."
        )
    return batch.decided
