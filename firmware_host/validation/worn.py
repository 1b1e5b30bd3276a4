"""Validating a standalone image: EEG goes in as a converter's SPI frames, and its pins and its log are checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...compiler.image import SEAL
from ...core.arrays import Bools, Int16, Int32, Int64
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
from ..wearable.log_format import Kind, Session, read_sessions
from ..wearable.wearer import Seen, WearableImage, Wearer
from .lockstep import Lockstep
from .replay import Batch

DEFAULT_DECISIONS = 200
"""The emulator wears a device at about ten times real time."""
SPARE_S = 10
"""For the converter to start, and after the last decision for the log to be written."""
AFTER_THE_END_S = 3 * SPARE_S
"""The emulation waits `SPARE_S` three times at most, during which the monitor may log the frames that never came."""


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
    levels = []
    high = False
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
        self._image = WearableImage.read(target.elf, target.board)
        self._amplifier = target.amplifier
        self._stage = target.amplifier.stage(pipeline.front_end)
        self._faults += target.faults
        self._flash = self._image.erased_log()
        self._worn_s = 0.0
        self._slept_s = 0.0
        self._worst_delay_s = 0.0
        self._lost_frames = 0
        self._alarm_pin_rises = 0
        self._logged_frames = 0
        self.stage = self._stage
        self.worn: Worn | None = None

    def wear(self, advance: Callable[[int], object]) -> None:
        """A failed check ends it, and is kept."""
        try:
            for excerpt in self.stimulus.excerpts(self._rows, self._stage):
                self._wear_excerpt(excerpt, advance)
            kept = EmulatedFlash(
                image=self._image.content,
                log=bytes(self._flash.content),
                simulated=self.stimulus.windows.simulated,
            )
            keep_flash(self._image.board, kept)
            responses = self._try_faults()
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
            alarm_pin_rises=self._alarm_pin_rises,
            worst_delay_s=round(self._worst_delay_s, 3),
            logged_frames=self._logged_frames,
            faults=responses,
        )

    def _try_faults(self) -> tuple[FaultResponse, ...]:
        responses = try_faults(self._image, self.pipeline, self._amplifier)
        for response in responses:
            if response.told_s is None:
                self._faults.append(
                    f'With {response.fault}, the monitor did not say "cannot see" within {FAULT_S} s.'
                )
            elif response.recovered_s is None:
                self._faults.append(f"After {response.fault}, the monitor did not watch again.")
        return responses

    def _wear_excerpt(self, excerpt: Excerpt, advance: Callable[[int], object]) -> None:
        front = self.pipeline.front_end
        counts: Int32 = np.concatenate(list(excerpt.frames()))
        converters = Converters(self._amplifier, counts)
        wearer = Wearer(self._image, self.pipeline, self._flash, converters)
        self._identify_monitor(wearer)
        due = (excerpt.segment.frames - front.window) // front.hop + 1
        end_s = len(counts) / self._stage.rate_hz + SPARE_S
        for made in range(due):
            if not wearer.run_until_decisions(made + 1, end_s):
                raise CheckFailed(f"The monitor made {made:,} decisions where {due:,} were due.")
            advance(1)
        session = self._end_session(wearer)

        never_came = np.full((round(AFTER_THE_END_S * self._stage.rate_hz), counts.shape[1]), LOST, np.int32)
        samples = RawState(self._stage).push(np.concatenate([counts, never_came]))
        expected = Reference(self.pipeline).push(samples[: excerpt.segment.frames])
        self._compare(wearer, expected)
        self._measure_delay(wearer.seen[: len(expected)], converters.first_frame_s or 0)
        self._check_log(session, samples, expected)

    def _end_session(self, wearer: Wearer) -> int:
        """Let the monitor finish its log, and add up its figures. Returns the log's number for the session."""
        machine = wearer.machine
        machine.run(SPARE_S, until=lambda: machine.asleep)
        self._worn_s += machine.now_s
        self._slept_s += machine.slept_s
        status = wearer.ask().status
        self._lost_frames += status.lost_frames
        self.stack_bytes = max(self.stack_bytes or 0, wearer.stack_bytes())
        machine.run(SPARE_S, until=lambda: machine.asleep)
        return status.session

    def _identify_monitor(self, wearer: Wearer) -> None:
        status = wearer.ask().status
        board = self._image.board
        if status.model_hash != self.pipeline.hash:
            raise CheckFailed(
                f"The image holds another model: its hash is {status.model_hash[:12]}, and the run's model hash is "
                f"{self.pipeline.hash[:12]}."
            )
        if status.damaged:
            raise CheckFailed(DAMAGED_IMAGE)
        seal = self._image.content[-SEAL.size :]
        _checksum, flash_bytes, ram_bytes, library_flash_bytes, library_ram_bytes = SEAL.unpack(seal)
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

    def _compare(self, wearer: Wearer, expected: Decisions) -> None:
        """A decision counts as a mismatch if any of its fields is wrong, or the alarm pin after it."""
        count = len(expected)
        records = self._records[self.decisions : self.decisions + count]
        wearer.fill_in(records)
        levels = np.array([decision.alarm_pin for decision in wearer.seen[:count]])
        wrong_pin = levels != alarm_pin(expected)
        if wrong_pin.any():
            self._faults.append(
                f"The alarm pin is wrong at {wrong_pin.sum():,} decisions of an excerpt, from number "
                f"{np.argmax(wrong_pin)} on."
            )
        wrong_record = Batch(0, records, expected).differs
        self.mismatches += int((wrong_record | wrong_pin).sum())
        self.decisions += count
        self._alarm_pin_rises += int(_rising(levels).sum())

    def _measure_delay(self, seen: list[Seen], first_frame_s: float) -> None:
        front = self.pipeline.front_end
        for number, decision in enumerate(seen):
            last_frame = self._stage.resampler.inputs(front.window + number * front.hop) - 1
            delay_s = decision.time_s - first_frame_s - last_frame / self._stage.rate_hz
            self._worst_delay_s = max(self._worst_delay_s, delay_s)

    def _check_log(self, number: int, samples: Int16, expected: Decisions) -> None:
        """The log of the session with this `number` must hold the reference's alarms, and the `samples`."""
        front = self.pipeline.front_end
        sessions = [
            session for session in read_sessions(bytes(self._flash.content)) if session.number == number
        ]
        window_ends = front.window + np.arange(len(expected)) * front.hop
        self._check_logged_alarms(
            sessions, window_ends[expected.alarm].tolist(), last_frame=int(window_ends[-1])
        )
        rises = window_ends[_rising(alarm_pin(expected))]
        if len(rises) and not any(_has_eeg_before(session, int(rises[-1])) for session in sessions):
            self._faults.append("The log lacks the EEG that raised the last alarm.")
        for session in sessions:
            for stretch in session.stretches:
                self._logged_frames += len(stretch.samples)
                if not np.array_equal(stretch.samples, samples[stretch.first_frame : stretch.end_frame]):
                    self._faults.append("The EEG in the log is not the EEG that went in.")

    def _check_logged_alarms(self, sessions: list[Session], alarms: list[int], last_frame: int) -> None:
        """`alarms` are the frames of the reference's. A long excerpt overwrites its own first ones."""
        logged = []
        for session in sessions:
            logged += [
                note.frame for note in session.notes if note.kind == Kind.ALARM and note.frame <= last_frame
            ]
        newest_alarms = alarms[len(alarms) - len(logged) :]
        if logged != newest_alarms or (alarms and not logged):
            self._faults.append(
                f"The log has {len(logged):,} alarms, which are not the reference's {len(alarms):,}."
            )


def _has_eeg_before(session: Session, frame: int) -> bool:
    """The last frames of an excerpt may fill no block, so a stretch may end up to a block too soon."""
    return any(
        stretch.first_frame < frame <= stretch.end_frame + session.block_frames
        for stretch in session.stretches
    )
