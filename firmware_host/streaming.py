"""Playing a recording or live EEG to a device, with its decisions and events written as they come."""

import math
import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from ..boards.amplifier import Amplifier, load_amplifier
from ..boards.board import Board
from ..core.errors import CheckFailed, InputError
from ..core.frontend.contact import BRIDGE_S
from ..core.frontend.front_end import FrontEnd
from ..core.run import Run
from ..eeg.corpus import unbroken
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.blindness import Blindness
from ..eeg.scoring.szcore import write_events
from ..export.bundle import amplifier_for, board_for
from .decision_table import DecisionTable
from .endpoints import Endpoint, find_target
from .link.device import Device
from .link.ports import baud_shortfall
from .link.requests import Health
from .live import LiveStream, open_source
from .sources.excerpts import Stimulus, choose_rows, open_stimulus
from .sources.recorder import check_destination
from .streamed_decision import StreamedDecision
from .validation.lockstep import Lockstep, Session
from .validation.replay import Pace

SLOWEST_SPEED = 0.01
LATE_S = 1.0
"""A stream whose decisions come later than this, which is a usual hop, gets a warning."""

Watch = Callable[[StreamedDecision], object]
Play = Callable[[Device], Generator[StreamedDecision, None, None]]


@dataclass(frozen=True, kw_only=True)
class Stream:
    """`files` are the table of decisions and each recording's events. `stopped` is true after Ctrl-C.

    `amplifier` is the one whose counts the device got. Of a live source, `lost_s` seconds never came, and `recorded`
    is the file that holds its EEG. `blind_share` of the decisions had no signal, and the device raised its fault
    `faults` times. `blind_seizures` are the recordings' own that it could not see.
    """

    passed: bool
    stopped: bool
    failures: tuple[str, ...]
    warnings: tuple[str, ...]
    board: str
    ran_on: str
    simulated: bool
    decisions: int
    mismatches: int
    alarms: int
    link: Health
    files: tuple[Path, ...]
    amplifier: str | None = None
    lost_s: float = 0.0
    recorded: Path | None = None
    blind_share: float = 0.0
    blind_seizures: int = 0
    faults: int = 0


def stream(
    run: str | Path | Run,
    recording: str | Path | None = None,
    *,
    board: str | Path | Board | None = None,
    port: str | None = None,
    baud: int | None = None,
    speed: float | None = None,
    out: str | Path | None = None,
    auxiliary: str | Path | None = None,
    watch: Watch | None = None,
    check: bool = True,
    source: str | None = None,
    record: str | Path | None = None,
    duration_s: float | None = None,
    amplifier: str | Path | Amplifier | None = None,
    electrodes: str | Sequence[str] | None = None,
) -> Stream:
    """Play EEG to a device with the `run`'s model, and compare each decision with the reference.

    A `recording`, or a folder of them, plays at `speed` times real time, or without one flat out. By default it is
    the run's test part, or simulated EEG for a run that has none. `auxiliary` is a table of the signals that the
    run fuses. A live `source` is "brainflow:BOARD" or "lsl:NAME". It is taken for `duration_s` seconds or until it
    ends, and written to the EDF or BDF file `record`.

    `board`, `port`, `baud` and `amplifier` are as for `validate`. `electrodes` names the inputs of the amplifier,
    and the channels of a live source.

    Each decision is written to `decisions.csv` in the folder `out`, and passed to `watch`. Ctrl-C ends the stream,
    and is not raised. After a mismatch, a lost link or a stalled source the results so far are kept, and
    `CheckFailed` is raised, unless `check` is false.
    """
    run = Run.open(run)
    board = board_for(run, board)
    if source is None:
        _check_recording_options(speed, record, duration_s)
    else:
        _check_live_options(
            record, duration_s, plays_recording=bool(recording or auxiliary) or speed is not None
        )
    front = run.pipeline().front_end
    folder = Path(out) if out else run.path / "streams" / _stream_name(recording, source)
    table = DecisionTable(folder, front.channels)
    warnings: list[str] = []
    if source is None:
        chosen = amplifier_for(run, amplifier, electrodes, warnings)
        _check_line_for_speed(Endpoint(board, baud=baud, amplifier=chosen), front, speed)
        target = find_target(run, board, port, baud, amplifier=chosen)
        _check_line_for_speed(target, front, speed)  # again, since an export may have brought an amplifier
        stimulus = open_stimulus(run, front, recording, auxiliary=auxiliary)
        result = _Streamer(run, target, table, watch).play_recording(stimulus, speed)
    else:
        with closing(open_source(source)) as opened:
            live = LiveStream(source, opened, run.pipeline(), electrodes)
            chosen = live.wire(load_amplifier(amplifier)) if amplifier else None
            target = find_target(run, board, port, baud, amplifier=chosen)
            record_path = Path(record).absolute() if record else None
            result = _Streamer(run, target, table, watch).play_live(live, record_path, duration_s)
    if check and not result.passed:
        raise CheckFailed("\n".join(result.failures))
    return replace(result, warnings=(*result.warnings, *warnings, *_table_warnings(table)))


def _check_recording_options(
    speed: float | None, record: str | Path | None, duration_s: float | None
) -> None:
    if record or duration_s is not None:
        raise InputError("--record and --duration are for live EEG. Pass --source, or leave them out.")
    if speed is not None and not SLOWEST_SPEED <= speed < math.inf:
        raise InputError(
            f"--speed must be {SLOWEST_SPEED} or more, not {speed}. Leave it out to stream flat out."
        )


def _check_live_options(record: str | Path | None, duration_s: float | None, plays_recording: bool) -> None:
    if plays_recording:
        raise InputError("--source is live EEG. Leave out the recording, --speed and --auxiliary.")
    if duration_s is not None and not 0 < duration_s < math.inf:
        raise InputError(f"--duration must be above 0 s, not {duration_s:g}.")
    if record:
        check_destination(Path(record))


def _stream_name(recording: str | Path | None, source: str | None) -> str:
    if source:
        return f"live-{datetime.now():%Y%m%d-%H%M%S}"
    if recording:
        return Path(recording).resolve().stem
    return "own"


def _check_line_for_speed(target: Endpoint, front: FrontEnd, speed: float | None) -> None:
    if not speed:
        return
    shortfall = baud_shortfall(target.board, target.baud, front, speed, target.amplifier)
    if shortfall:
        raise InputError(f"{shortfall} Or leave out --speed, to stream as fast as the line allows.")


def _table_warnings(table: DecisionTable) -> list[str]:
    warnings = []
    if table.failure:
        warnings.append(table.failure)
    if table.latest_s > LATE_S:
        warnings.append(
            f"The device and its link did not keep up: decisions came up to {table.latest_s:,.1f} s late."
        )
    return warnings


@dataclass(frozen=True)
class _Streamer:
    """Plays EEG to the `target`, which holds the `run`. Each decision goes to the `table` and then to `watch`."""

    run: Run
    target: Endpoint
    table: DecisionTable
    watch: Watch | None

    def play_recording(self, stimulus: Stimulus, speed: float | None) -> Stream:
        pipeline = self.run.pipeline()
        windows = stimulus.windows
        lockstep = Lockstep(self.run, pipeline, stimulus, choose_rows(windows, None))

        def play(device: Device) -> Generator[StreamedDecision, None, None]:
            rate_hz = lockstep.stage.rate_hz if lockstep.stage else pipeline.front_end.rate_hz
            pace = Pace(rate_hz, speed) if speed else None
            for batch in lockstep.play(device, pace):
                first = lockstep.decisions - len(batch.records)
                name = windows.segments[windows.segment[first]].recording.name
                times_s = windows.recording_s[first : lockstep.decisions].tolist()
                behind_s = max(pace.behind_s, 0) if pace else 0
                yield from self.table.add(
                    batch, name, times_s, total=len(windows), behind_s=behind_s, link=lockstep.health
                )

        try:
            result = self._run_session(lockstep, play)
        finally:
            event_tables = _write_events(self.table.path.parent, lockstep)
        blindness = Blindness.of(windows.subset(lockstep.rows), lockstep.decided)
        return replace(
            result,
            simulated=windows.simulated,
            warnings=(*windows.warnings, *result.warnings, *blindness.warnings()),
            files=(*result.files, *event_tables),
            blind_share=blindness.share,
            blind_seizures=len(blindness.seizures),
        )

    def play_live(self, live: LiveStream, record: Path | None, duration_s: float | None) -> Stream:
        target = self.target
        session = Session(self.run, self.run.pipeline())
        front = session.pipeline.front_end
        if target.amplifier and not target.presumed:
            live.columns_for(target.amplifier)  # which refuses a source that lacks its electrodes
        if shortfall := baud_shortfall(target.board, target.baud, front, amplifier=target.amplifier):
            raise InputError(shortfall)

        def play(device: Device) -> Generator[StreamedDecision, None, None]:
            amplifier = target.amplifier if session.stage else None
            with closing(live.arrivals(record, duration_s)) as arrivals:
                for decision in live.play(arrivals, device, amplifier, self.table):
                    session.decisions = self.table.decisions
                    session.mismatches = self.table.mismatches
                    yield replace(decision, warning=decision.warning or live.recording_failure)

        result = self._run_session(session, play)
        lost_s = live.lost_frames / live.source.rate_hz
        warnings = list(result.warnings)
        if lost_s:
            warnings.append(f"{lost_s:,.2f} s of the EEG never came. {_gap_rule(front)}")
        if live.recording_failure:
            warnings.append(live.recording_failure)
        return replace(
            result,
            simulated=live.source.simulated,
            warnings=(*warnings, *live.blindness.warnings()),
            lost_s=lost_s,
            recorded=record if record and os.path.isfile(record) else None,
            blind_share=live.blindness.share,
        )

    def _run_session(self, session: Session, play: Play) -> Stream:
        """The part of the result that does not depend on where the EEG comes from."""
        stopped = False
        try:
            with session.on(self.target) as device:
                if device:
                    self._pass_on(play(device))
        except KeyboardInterrupt:
            stopped = True
        amplifier = self.target.amplifier if session.stage else None
        return Stream(
            passed=not session.failures,
            stopped=stopped,
            failures=tuple(session.failures),
            warnings=tuple(session.warnings),
            board=self.target.board.name,
            ran_on=self.target.name,
            simulated=False,
            decisions=session.decisions,
            mismatches=session.mismatches,
            alarms=self.table.alarms,
            link=session.health,
            files=(self.table.path,) if session.identity else (),
            amplifier=amplifier.name if amplifier else None,
            faults=self.table.faults,
        )

    def _pass_on(self, decisions: Generator[StreamedDecision, None, None]) -> None:
        with self.table.opened(), closing(decisions):
            for decision in decisions:
                if self.watch:
                    self.watch(decision)


def _gap_rule(front: FrontEnd) -> str:
    if front.filter.contact:
        return (
            f"Gaps of up to {BRIDGE_S:g} s are bridged, and longer ones may leave a window without a signal."
        )
    return "A window with such a gap has no signal."


def _write_events(folder: Path, lockstep: Lockstep) -> list[Path]:
    if not lockstep.decisions:
        return []
    all_windows = lockstep.stimulus.windows
    played = all_windows.subset(lockstep.rows)
    # A clip has no timeline to be scored on, but it can have events.
    played = replace(played, context=replace(played.context, continuous=True))
    if len(played) < len(all_windows):
        played = _with_last_recording_cut(played)
    return write_events(folder, played, lockstep.decided)


def _with_last_recording_cut(played: Windows) -> Windows:
    """It ends a hop after the last window, since its table must not call background what was never played."""
    last = played.segments[-1].recording
    cut = replace(last, spans=unbroken(float(played.recording_s[-1]) + played.hop_s))
    segments = tuple(
        replace(segment, recording=cut) if segment.recording is last else segment
        for segment in played.segments
    )
    return replace(played, segments=segments)
