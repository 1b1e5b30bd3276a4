"""Fetching a monitor's log, and leaving it ready for review."""

from dataclasses import astuple, dataclass, fields
from datetime import datetime
from pathlib import Path

from ...boards.board import LOG_PAGE_BYTES, Board, load_board
from ...core.errors import CheckFailed, InputError
from ...core.locking import sole_writer
from ...core.outputs import Output
from ...core.progress import step
from ...core.records import table_text
from ...eeg.events import Event
from ...eeg.formats.edf import read_edf
from ...eeg.notices import Notice, grouped
from ...export.targets.wearable import wiring_of
from ...review.page import ToReview, check_review, write_review
from ..emulation.chips.log_flash import LogFlash
from ..emulation.chips.worn_machine import WornMachine
from ..link.ports import choose_port, open_port
from ..link.requests import Link
from .emulated_log import kept_flash
from .log_format import Session, Stretch, read_sessions
from .monitor import Monitor, MonitorStatus
from .recordings import FOLDER, JournalEntry, edf_bytes, edf_samples, events_in, journal, recording_name

JOURNAL = "journal.csv"
DEFAULT_WEARABLE = "nrf52840-dk"
BOOT_S = 0.1
"""The emulated monitor runs for this long before it is asked anything."""
_JOURNAL_COLUMNS = [field.name for field in fields(JournalEntry)]
_JOURNAL = Output("a monitor's journal", ",".join(_JOURNAL_COLUMNS).encode())
_RECORDING = Output("a recording")


@dataclass(frozen=True, kw_only=True)
class Log:
    """`events` are the alarms, marks and faults whose EEG the device still held, in the `recordings` under
    `folder`. The `journal` has every note, with or without EEG. `port` is None for the emulated board.
    """

    folder: Path
    port: str | None
    model_hash: str
    simulated: bool
    events: tuple[Event, ...]
    recordings: tuple[str, ...]
    journal: tuple[JournalEntry, ...]
    files: tuple[Path, ...]
    warnings: tuple[str, ...]


def log(
    *,
    out: str | Path,
    board: str | Path | Board | None = None,
    port: str | None = None,
    baud: int | None = None,
) -> Log:
    """Fetch the monitor's log into the folder `out`: EDF files, the table of events, the review page and a journal.

    The device is the `board` at `port`, with `baud` in place of the board's own speed. It keeps its log and goes on
    watching, and is told the time. Without a port, it is the emulated board as `validate` last left it.
    """
    board = load_board(board or DEFAULT_WEARABLE)
    folder = Path(out).expanduser().absolute()
    with sole_writer(folder):
        check_review(folder)
        _JOURNAL.check(folder / JOURNAL)
        if port is None:
            return _log_of_emulated(board, folder)
        if port == "auto":
            port = choose_port(board)
        with open_port(port, board, baud) as line:
            monitor = Monitor(Link(line))
            monitor.set_clock(datetime.now())
            return _write(folder, _fetch(monitor), monitor.status, port, simulated=False)


def _log_of_emulated(board: Board, folder: Path) -> Log:
    wiring_of(board)  # which refuses a board that cannot be worn
    kept = kept_flash(board)
    machine = WornMachine(kept.image, board, LogFlash(kept.log))
    machine.run(BOOT_S)
    monitor = Monitor(Link(machine))
    # This start is only for reading, with no converter, so its session is left out.
    sessions = [session for session in _fetch(monitor) if session.number != monitor.status.session]
    return _write(folder, sessions, monitor.status, port=None, simulated=kept.simulated)


def _fetch(monitor: Monitor) -> list[Session]:
    if not monitor.status.log_bytes:
        raise CheckFailed(
            f"The monitor on {monitor.link.line.name} keeps no log: its port has no flash for one, or its converter "
            "runs too fast."
        )
    with step("Fetching the log", monitor.status.log_bytes // LOG_PAGE_BYTES) as advance:
        return read_sessions(monitor.read_log(advance))


def _warnings(status: MonitorStatus, entries: list[JournalEntry]) -> list[str]:
    warnings = []
    without_eeg = sum(1 for entry in entries if entry.what in ("alarm", "mark") and not entry.recording)
    if without_eeg:
        warnings.append(
            f"The log no longer has the EEG of {without_eeg:,} alarms and marks, which are in {JOURNAL} alone. "
            "Fetch it more often."
        )
    if status.dropped_records:
        warnings.append(
            f"Since its start, the monitor could not store {status.dropped_records:,} records. Its flash may "
            "be worn out."
        )
    if status.damaged:
        warnings.append("The monitor's image is damaged, and it says that it cannot see. Flash it again.")
    return warnings


def _check_loses_nothing(folder: Path, contents: dict[str, bytes]) -> None:
    """An earlier fetch may hold EEG that the device has overwritten since, or that of another device."""
    for path in sorted((folder / FOLDER).glob("*.edf")):
        content = contents.get(f"{FOLDER}/{path.name}")
        is_kept = False
        if content:
            _RECORDING.check(path)
            is_kept = edf_samples(content).startswith(edf_samples(path.read_bytes()))
        if not is_kept:
            raise InputError(
                f"{path} is EEG that the device no longer has, and a new table would leave its events out. Nothing "
                "was written. Choose a new folder."
            )


def _write(
    folder: Path, sessions: list[Session], status: MonitorStatus, port: str | None, simulated: bool
) -> Log:
    stretches: dict[str, tuple[Session, Stretch]] = {}
    entries: list[JournalEntry] = []
    for session in sessions:
        entries += journal(session)
        for stretch in session.stretches:
            stretches[recording_name(session, stretch)] = (session, stretch)
    contents = {
        name: edf_bytes(session, stretch, simulated) for name, (session, stretch) in stretches.items()
    }
    _check_loses_nothing(folder, contents)

    warnings = _warnings(status, entries)
    files = []
    to_review = []
    events: list[Event] = []
    notices: list[Notice] = []
    for name, (session, stretch) in stretches.items():
        path = _RECORDING.write(folder / name, contents[name])
        recording, _ = read_edf(path, name, notices)
        channels = tuple(channel.name for channel in recording.channels if channel.name)
        its_events = events_in(session, stretch)
        files.append(path)
        to_review.append(ToReview(recording, channels, its_events))
        events += its_events
    files.append(_JOURNAL.write(folder / JOURNAL, table_text(_JOURNAL_COLUMNS, map(astuple, entries))))
    warnings += grouped(notices)
    files += write_review(folder, to_review, warnings)
    return Log(
        folder=folder,
        port=port,
        model_hash=status.model_hash,
        simulated=simulated,
        events=tuple(events),
        recordings=tuple(stretches),
        journal=tuple(entries),
        files=tuple(files),
        warnings=tuple(map(str, warnings)),
    )
