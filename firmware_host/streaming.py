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
from ..eeg.scoring.blindness import Blindness
from ..eeg.scoring.szcore import write_events
from ..export.bundle import amplifier_for, board_for
from .decision_table import DecisionTable, StreamedDecision
from .endpoints import Endpoint, find_target
from .link.device import Device
from .link.ports import baud_shortfall
from .link.requests import Health
from .live import LiveStream, open_source
from .sources.excerpts import choose_rows, open_stimulus
from .sources.recorder import check_destination
from .validation.lockstep import Lockstep, Session
from .validation.replay import Pace

SLOWEST_SPEED = 0.01
LATE_S = 1.0

Moment = StreamedDecision
"""The name that the first release gave it."""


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
    watch: Callable[[StreamedDecision], object] | None = None,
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
    board, notes = board_for(run, board), list[str]()
    _check_options(recording, speed, auxiliary, source, record, duration_s)
    name = (
        f"live-{datetime.now():%Y%m%d-%H%M%S}"
        if source
        else Path(recording).resolve().stem
        if recording
        else "own"
    )
    table = DecisionTable(Path(out or run.path / "streams" / name), run.pipeline().front_end.channels)
    if source is None:
        chosen = amplifier_for(run, amplifier, electrodes, notes)
        _check_line(Endpoint(board, baud=baud, amplifier=chosen), run.pipeline().front_end, speed)
        target = find_target(run, board, port, baud, amplifier=chosen)
        result = _play_recording(run, recording, auxiliary, speed, target, table, watch)
    else:
        with closing(open_source(source)) as opened:
            live = LiveStream(source, opened, run.pipeline(), electrodes)
            chosen = live.wire(load_amplifier(amplifier)) if amplifier else None
            target = find_target(run, board, port, baud, amplifier=chosen)
            result = _play_live(
                run, live, Path(record).absolute() if record else None, duration_s, target, table, watch
            )
    if table.failure:
        notes.append(table.failure)
    if table.latest_s > LATE_S:
        notes.append(
            f"The device and its link did not keep up: decisions came up to {table.latest_s:,.1f} s late."
        )
    if check and not result.passed:
        raise CheckFailed("\n".join(result.failures))
    return replace(result, warnings=(*result.warnings, *notes))


def _check_options(
    recording: object,
    speed: float | None,
    auxiliary: object,
    source: str | None,
    record: str | Path | None,
    duration_s: float | None,
) -> None:
    if source is not None and (recording or speed is not None or auxiliary):
        raise InputError("--source is live EEG. Leave out the recording, --speed and --auxiliary.")
    if source is None and (record or duration_s is not None):
        raise InputError("--record and --duration are for live EEG. Pass --source, or leave them out.")
    if speed is not None and not SLOWEST_SPEED <= speed < math.inf:
        raise InputError(
            f"--speed must be {SLOWEST_SPEED} or more, not {speed}. Leave it out to stream flat out."
        )
    if duration_s is not None and not 0 < duration_s < math.inf:
        raise InputError(f"--duration must be above 0 s, not {duration_s:g}.")
    if record:
        check_destination(Path(record))


def _check_line(target: Endpoint, front: FrontEnd, speed: float | None, live: bool = False) -> None:
    if speed and (shortfall := baud_shortfall(target.board, target.baud, front, speed, target.amplifier)):
        raise InputError(
            shortfall + " Or leave out --speed, to stream as fast as the line allows." * (not live)
        )


def _watched(
    session: Session,
    target: Endpoint,
    table: DecisionTable,
    play: Callable[[Device], Generator[StreamedDecision, None, None]],
    watch: Callable[[StreamedDecision], object] | None,
) -> Stream:
    stopped = False
    try:
        with session.on(target) as device:
            if device:
                with table.opened(), closing(play(device)) as decisions:
                    for decision in decisions:
                        if watch:
                            watch(decision)
    except KeyboardInterrupt:
        stopped = True
    return Stream(
        passed=not session.failures,
        stopped=stopped,
        failures=tuple(session.failures),
        warnings=tuple(session.warnings),
        board=target.board.name,
        ran_on=target.name,
        simulated=False,
        decisions=session.decisions,
        mismatches=session.mismatches,
        alarms=table.alarms,
        link=session.health,
        files=(table.path,) if session.identity else (),
        amplifier=target.amplifier.name if target.amplifier and session.stage else None,
        blind_share=table.blindness.share,
        faults=table.faults,
    )


def _play_recording(
    run: Run,
    recording: str | Path | None,
    auxiliary: str | Path | None,
    speed: float | None,
    target: Endpoint,
    table: DecisionTable,
    watch: Callable[[StreamedDecision], object] | None,
) -> Stream:
    pipeline = run.pipeline()
    _check_line(target, pipeline.front_end, speed)
    stimulus = open_stimulus(run, pipeline.front_end, recording, auxiliary=auxiliary)
    windows = stimulus.windows
    lockstep = Lockstep(run, pipeline, stimulus, choose_rows(windows, None))

    def play(device: Device) -> Generator[StreamedDecision, None, None]:
        pace = Pace((lockstep.stage or pipeline.front_end).rate_hz, speed) if speed else None
        for batch in lockstep.play(device, pace):
            rows = slice(lockstep.decisions - len(batch.records), lockstep.decisions)
            name, times_s = (
                windows.segments[windows.segment[rows.start]].recording.name,
                windows.recording_s[rows],
            )
            behind_s = max(pace.behind_s, 0) if pace else 0
            yield from table.add(batch, name, times_s.tolist(), len(windows), behind_s, lockstep.health)

    try:
        result = _watched(lockstep, target, table, play, watch)
    finally:
        events = _write_events(table.path.parent, lockstep)
    blindness = Blindness.of(windows.subset(lockstep.rows), lockstep.found)
    return replace(
        result,
        simulated=windows.simulated,
        warnings=(*windows.warnings, *result.warnings, *blindness.warnings()),
        files=(*result.files, *events),
        blind_seizures=len(blindness.seizures),
    )


def _gap_rule(session: Session) -> str:
    if session.pipeline.front_end.filter.contact:
        return (
            f"Gaps of up to {BRIDGE_S:g} s are bridged, and longer ones may leave a window without a signal."
        )
    return "A window with such a gap has no signal."


def _play_live(
    run: Run,
    live: LiveStream,
    record: Path | None,
    duration_s: float | None,
    target: Endpoint,
    table: DecisionTable,
    watch: Callable[[StreamedDecision], object] | None,
) -> Stream:
    session = Session(run, run.pipeline())
    if target.amplifier and not target.presumed:
        live.columns_for(target.amplifier)
    _check_line(target, session.pipeline.front_end, 1, live=True)

    def play(device: Device) -> Generator[StreamedDecision, None, None]:
        with closing(live.arrivals(record, duration_s)) as arrivals:
            for decision in live.play(arrivals, device, target.amplifier if session.stage else None, table):
                session.decisions, session.mismatches = table.decisions, table.mismatches
                yield replace(decision, warning=decision.warning or live.recording_failure)

    result, lost_s = _watched(session, target, table, play, watch), live.lost / live.source.rate_hz
    lost = [f"{lost_s:,.2f} s of the EEG never came. {_gap_rule(session)}"] if lost_s else []
    if live.recording_failure:
        lost.append(live.recording_failure)
    recorded = record if record and os.path.isfile(record) else None
    return replace(
        result,
        simulated=live.source.simulated,
        warnings=(*result.warnings, *lost, *table.blindness.warnings()),
        lost_s=lost_s,
        recorded=recorded,
    )


def _write_events(folder: Path, lockstep: Lockstep) -> list[Path]:
    if not lockstep.decisions:
        return []
    whole = lockstep.stimulus.windows
    windows = whole.subset(lockstep.rows)
    # A clip has no timeline to be scored on, but it can have events.
    windows = replace(windows, context=replace(windows.context, continuous=True))
    if len(windows) < len(whole):  # the table must not call background what was never played
        last = windows.segments[-1].recording
        played = replace(last, spans=unbroken(float(windows.recording_s[-1]) + windows.hop_s))
        segments = tuple(replace(s, recording=played) if s.recording is last else s for s in windows.segments)
        windows = replace(windows, segments=segments)
    return write_events(folder, windows, lockstep.found)
