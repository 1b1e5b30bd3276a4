"""A session of the log as the toolchain's own things: EDF recordings, their events, and a journal of all notes."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import edfio
import numpy as np

from ...core.decision import SCORE_ONE
from ...eeg.events import Event, EventSource
from ...eeg.formats.edf import SIMULATOR
from .log_format import CAUSES, Kind, Note, Session, Stretch

FOLDER = "wearer"
"""A folder of recordings is one patient's."""
MARK_S = 1.0
"""A press of the button is a moment, and an event needs a length."""

# Of EDF's header. Its field for a record's duration has eight characters.
LABEL_CHARACTERS = 16
HEADER_SIZE_FIELD = slice(184, 192)
DURATION_DECIMALS = 6


@dataclass(frozen=True)
class JournalEntry:
    """`time_s` counts from the start of the `session`, and `time` is the local time if the device was told it.

    `recording` holds the EEG of that moment, if the log still does.
    """

    session: int
    time_s: float
    time: str | None
    what: str
    detail: str
    recording: str | None


@dataclass(frozen=True)
class _Episode:
    """`end` is None if the session ended first."""

    source: EventSource
    start: int
    end: int | None
    score: float | None = None


def recording_name(session: Session, stretch: Stretch) -> str:
    """It is the same in every fetch, and sorts by time."""
    start_s = int(stretch.first_frame / session.rate_hz)
    return f"{FOLDER}/{session.number:08}-{start_s:07}s.edf"


def edf_bytes(session: Session, stretch: Stretch, simulated: bool) -> bytes:
    """The samples are stored as they are. A lost one is the lowest value, which readers take for clipped."""
    limits = np.iinfo(np.int16)
    record_s = round(session.block_frames / session.rate_hz, DURATION_DECIMALS)
    signals = [
        edfio.EdfSignal.from_digital(
            np.ascontiguousarray(samples),
            session.block_frames / record_s,
            label=name.encode("ascii", "replace").decode()[:LABEL_CHARACTERS],
            physical_dimension="uV",
            physical_range=(limits.min * session.uv_per_count, limits.max * session.uv_per_count),
            digital_range=(limits.min, limits.max),
        )
        for name, samples in zip(session.channels, stretch.samples.T, strict=True)
    ]
    started = session.time_of(stretch.first_frame)
    recording = edfio.Recording(
        startdate=started.date() if started else None,
        equipment_code=SIMULATOR if simulated else "preictal-monitor",
        additional=(f"model_{session.model_hash}",),
    )
    content = io.BytesIO()
    start = started.time() if started else None
    edfio.Edf(signals, recording=recording, starttime=start, data_record_duration=record_s).write(content)
    return content.getvalue()


def edf_samples(content: bytes) -> bytes:
    """What follows the header of a file that `edf_bytes` made."""
    return content[int(content[HEADER_SIZE_FIELD]) :]


def _episodes(session: Session) -> Iterator[_Episode]:
    """An alarm that is raised again while it lasts is one episode, and so is a fault whose cause changes."""
    alarm: Note | None = None
    blind: Note | None = None
    for note in session.notes:
        if note.kind == Kind.ALARM:
            if alarm is None:
                alarm = note
        elif note.kind == Kind.BLIND:
            if blind is None:
                blind = note
        elif note.kind == Kind.ALARM_OVER and alarm:
            yield _Episode("alarm", alarm.frame, note.frame, note.value / SCORE_ONE)
            alarm = None
        elif note.kind == Kind.SEEING and blind:
            yield _Episode("fault", blind.frame, note.frame)
            blind = None
        elif note.kind == Kind.MARK:
            yield _Episode("mark", note.frame, note.frame + round(MARK_S * session.rate_hz))
    if alarm:
        yield _Episode("alarm", alarm.frame, None, alarm.value / SCORE_ONE)
    if blind:
        yield _Episode("fault", blind.frame, None)


def _holds(session: Session, stretch: Stretch, frame: int) -> bool:
    """The last frames before a power cut fill no block, so an event may lie just past the end."""
    return stretch.first_frame <= frame <= stretch.end_frame + session.block_frames


def events_in(session: Session, stretch: Stretch) -> list[Event]:
    """Those that start in this stretch, in its own time, and as far as it goes."""
    events = []
    for episode in sorted(_episodes(session), key=lambda episode: episode.start):
        if not _holds(session, stretch, episode.start):
            continue
        start = min(episode.start, stretch.end_frame - 1)
        end = min(episode.end or stretch.end_frame, stretch.end_frame)
        onset_s = (start - stretch.first_frame) / session.rate_hz
        duration_s = (end - start) / session.rate_hz
        events.append(
            Event(recording_name(session, stretch), onset_s, duration_s, episode.score, episode.source)
        )
    return events


_WHAT = {
    Kind.START: "start",
    Kind.CLOCK: "clock set",
    Kind.SEEING: "watching",
    Kind.BLIND: "cannot see",
    Kind.ALARM: "alarm",
    Kind.ALARM_OVER: "alarm over",
    Kind.SILENCED: "silenced",
    Kind.MARK: "mark",
    Kind.LOST_FRAMES: "frames lost",
    Kind.LEADS_OFF: "leads off",
}


def _what(note: Note) -> str:
    if note.kind == Kind.LEADS_OFF and not note.value:
        return "leads on"
    return _WHAT[note.kind]


def _detail(note: Note, session: Session) -> str:
    """What the note's value means, in words."""
    match note.kind:
        case Kind.START:
            return f"model {session.model_hash}"
        case Kind.BLIND:
            return CAUSES[note.value] if note.value < len(CAUSES) else f"cause {note.value}"
        case Kind.ALARM:
            return f"score {note.value / SCORE_ONE:.4f}"
        case Kind.ALARM_OVER:
            return f"mean score {note.value / SCORE_ONE:.4f}"
        case Kind.LOST_FRAMES:
            return str(note.value)
        case Kind.LEADS_OFF if note.value:
            inputs = [str(bit + 1) for bit in range(note.value.bit_length()) if note.value & (1 << bit)]
            return f"inputs {', '.join(inputs)}"
    return ""


def _recording_with(session: Session, frame: int) -> str | None:
    for stretch in session.stretches:
        if _holds(session, stretch, frame):
            return recording_name(session, stretch)
    return None


def journal(session: Session) -> Iterator[JournalEntry]:
    for note in session.notes:
        time = session.time_of(note.frame)
        yield JournalEntry(
            session=session.number,
            time_s=round(note.frame / session.rate_hz, 2),
            time=time.isoformat(" ") if time else None,
            what=_what(note),
            detail=_detail(note, session),
            recording=_recording_with(session, note.frame),
        )
