"""Validating a standalone image: EEG goes in as a converter's SPI frames, and its pins and its log are checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...boards.amplifier import Amplifier
from ...compiler.image import SEAL
from ...core.arrays import Array, Bools, Int16, Int32, Int64
from ...core.decision import FAULT_S, Decisions
from ...core.errors import CheckFailed
from ...core.frontend.drift import LOST
from ...core.frontend.raw import RawState
from ...core.pipeline import Pipeline, Reference
from ...core.run import Run
from ..emulation.chips.ads129x import Converters
from ..endpoints import DAMAGED_IMAGE, Endpoint
from ..link.device import Identity
from ..sources.excerpts import Excerpt, Stimulus
from ..wearable.emulated_log import EmulatedFlash, keep_flash
from ..wearable.fault_trial import FaultResponse, try_faults
from ..wearable.log_format import Kind, read_sessions
from ..wearable.wearer import WearableImage, Wearer
from .lockstep import Lockstep
from .replay import Batch

DEFAULT_DECISIONS = 200
"""The emulator wears a device at about ten times real time."""
SPARE_S = 10
"""For the converter to start, and after the last decision for the log to be written."""


@dataclass(frozen=True)
class Worn:
    """What the emulator saw of a standalone image. Its times are estimates, as its cycles are.

    `alarm_pin_rises` counts the alarms as the wearer hears them, and `worst_delay_s` is the longest time from a
    window's last frame to the pins. `logged_frames` of EEG were compared with the reference's samples.
    """

    sleep_share: float
    lost_frames: int
    alarm_pin_rises: int
    worst_delay_s: float
    logged_frames: int
    faults: tuple[FaultResponse, ...]


def alarm_pin(decisions: Decisions) -> Bools:
    """It is high from an alarm on, for as long as the alarm's condition holds."""
    levels, high = [], False
    for alarm, active in zip(decisions.alarm.tolist(), decisions.active.tolist(), strict=True):
        high = alarm or (high and active)
        levels.append(high)
    return np.array(levels, bool)


def _rising(levels: Bools) -> Bools:
    rising: Bools = levels & np.diff(levels, prepend=False)
    return rising


class WornSteps(Lockstep):
    """The device is switched on anew for each excerpt, and keeps its log."""

    def __init__(
        self, run: Run, pipeline: Pipeline, stimulus: Stimulus, rows: Int64, target: Endpoint
    ) -> None:
        super().__init__(run, pipeline, stimulus, rows)
        assert target.elf and target.amplifier
        self._image, self._amplifier = WearableImage.read(target.elf, target.board), target.amplifier
        self._faults += target.faults
        self._flash = self._image.erased_log()
        self._stage = self.stage = target.amplifier.stage(pipeline.front_end)
        self._worn_s = self._slept_s = self._worst_delay_s = 0.0
        self._lost_frames = self._rises = self._logged_frames = 0
        self.worn: Worn | None = None

    def wear(self, advance: Callable[[int], object]) -> None:
        """A failed check ends it, and is kept."""
        try:
            for excerpt in self.stimulus.excerpts(self._rows, self._stage):
                self._wear(excerpt, advance)
            kept = EmulatedFlash(
                self._image.content, bytes(self._flash.content), self.stimulus.windows.simulated
            )
            keep_flash(self._image.board, kept)
            responses = self._try_faults(self._amplifier)
        except CheckFailed as error:
            self._faults.append(str(error))
            return
        if self._lost_frames:
            self._faults.append(
                f"The monitor lost frames ({self._lost_frames:,}). The model may be too slow for this board."
            )
        self.worn = Worn(
            sleep_share=self._slept_s / self._worn_s,
            lost_frames=self._lost_frames,
            alarm_pin_rises=self._rises,
            worst_delay_s=round(self._worst_delay_s, 3),
            logged_frames=self._logged_frames,
            faults=responses,
        )

    def _try_faults(self, amplifier: Amplifier) -> tuple[FaultResponse, ...]:
        responses = try_faults(self._image, self.pipeline, amplifier)
        for each in responses:
            if each.told_s is None:
                self._faults.append(
                    f'With {each.fault}, the monitor did not say "cannot see" within {FAULT_S} s.'
                )
            elif each.recovered_s is None:
                self._faults.append(f"After {each.fault}, the monitor did not watch again.")
        return responses

    def _wear(self, excerpt: Excerpt, advance: Callable[[int], object]) -> None:
        front, stage = self.pipeline.front_end, self._stage
        counts: Int32 = np.concatenate(list(excerpt.frames()))
        due = (excerpt.segment.frames - front.window) // front.hop + 1
        converters = Converters(self._amplifier, counts)
        wearer = Wearer(self._image, self.pipeline, self._flash, converters)
        machine = wearer.machine
        self._identify(wearer)
        end_s = len(counts) / stage.rate_hz + SPARE_S
        for number in range(due):
            if not machine.run(end_s - machine.now_s, until=lambda: len(wearer.seen) > number):  # noqa: B023
                raise CheckFailed(f"The monitor made {number:,} decisions where {due:,} were due.")
            advance(1)
        machine.run(SPARE_S, until=lambda: machine.asleep)
        self._worn_s, self._slept_s = self._worn_s + machine.now_s, self._slept_s + machine.slept_s
        status = wearer.ask().status
        self._lost_frames += status.lost_frames
        self.stack_bytes = max(self.stack_bytes or 0, wearer.stack_bytes())
        machine.run(SPARE_S, until=lambda: machine.asleep)

        after_the_end = np.full((round(3 * SPARE_S * stage.rate_hz), counts.shape[1]), LOST, np.int32)
        samples = RawState(stage).push(np.concatenate([counts, after_the_end]))
        expected = Reference(self.pipeline).push(samples[: excerpt.segment.frames])
        self._compare(wearer, expected, converters.first_frame_s or 0)
        self._check_log(status.session, samples, expected)

    def _identify(self, wearer: Wearer) -> None:
        status, board = wearer.ask().status, self._image.board
        if status.model_hash != self.pipeline.hash:
            raise CheckFailed(
                f"The image holds another model: its hash is {status.model_hash[:12]}, and the run's model hash is "
                f"{self.pipeline.hash[:12]}."
            )
        if status.damaged:
            raise CheckFailed(DAMAGED_IMAGE)
        _, *sizes = SEAL.unpack(self._image.content[-SEAL.size :])
        flash_bytes, ram_bytes, library_flash_bytes, library_ram_bytes = sizes
        self.identity = Identity(
            unit="instructions",
            intact=True,
            probe_slots=0,
            max_data_bytes=0,
            grain_bytes=0,
            outputs=self.pipeline.logits,
            clock_hz=board.clock_hz,
            checksum=status.checksum,
            flash_bytes=flash_bytes,
            ram_bytes=ram_bytes,
            library_flash_bytes=library_flash_bytes,
            library_ram_bytes=library_ram_bytes,
            model_hash=status.model_hash,
            board=board.name,
        )

    def _compare(self, wearer: Wearer, expected: Decisions, first_frame_s: float) -> None:
        front, count = self.pipeline.front_end, len(expected)
        seen = wearer.seen[:count]
        records: Array = self._records[self.decisions : self.decisions + count]
        wearer.fill_in(records)
        levels = np.array([each.alarm_pin for each in seen])
        wrong_pin = levels != alarm_pin(expected)
        if wrong_pin.any():
            self._faults.append(
                f"The alarm pin is wrong at {wrong_pin.sum():,} decisions of an excerpt, from number "
                f"{np.argmax(wrong_pin)} on."
            )
        self.mismatches += int((Batch(0, records, expected).differs | wrong_pin).sum())
        self.decisions += count
        self._rises += int(_rising(levels).sum())
        for number, each in enumerate(seen):
            last_frame = self._stage.resampler.inputs(front.window + number * front.hop) - 1
            delay_s = each.time_s - first_frame_s - last_frame / self._stage.rate_hz
            self._worst_delay_s = max(self._worst_delay_s, delay_s)

    def _check_log(self, number: int, samples: Int16, expected: Decisions) -> None:
        front = self.pipeline.front_end
        sessions = [each for each in read_sessions(bytes(self._flash.content)) if each.number == number]
        notes = [note for session in sessions for note in session.notes]
        stretches = [stretch for session in sessions for stretch in session.stretches]
        ends = front.window + np.arange(len(expected)) * front.hop
        logged = [note.frame for note in notes if note.kind == Kind.ALARM and note.frame <= ends[-1]]
        alarms = ends[expected.alarm].tolist()
        # A long excerpt overwrites its own first alarms.
        if logged != alarms[len(alarms) - len(logged) :] or (alarms and not logged):
            self._faults.append(
                f"The log has {len(logged):,} alarms, which are not the reference's {len(alarms):,}."
            )
        block = sessions[0].block_frames if sessions else 0
        rises = ends[_rising(alarm_pin(expected))]
        if len(rises) and not any(
            each.first_frame < rises[-1] <= each.end_frame + block for each in stretches
        ):
            self._faults.append("The log lacks the EEG that raised the last alarm.")
        for stretch in stretches:
            self._logged_frames += len(stretch.samples)
            if not np.array_equal(stretch.samples, samples[stretch.first_frame : stretch.end_frame]):
                self._faults.append("The EEG in the log is not the EEG that went in.")
