"""The columns of a table of seizures, and the times that a row of it gives."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from ...core.decision import DAY_S
from ...core.errors import InputError
from ..corpus import Recording, Seizure
from ..events import COLUMNS
from ..notices import on_labels
from ..tables.sheet import Sheet, read_table
from ..tables.values import Row, heading
from .timeline import second_of_day

TABLE_PATTERN = (
    r"(.*[ _-])?seizures?([ _-]?(list|table|times)([ _-].*)?)?\.(csv|tsv|txt|xls[xm])(\.csv|\.txt|\.xlsx)?"
)


def _headings(words: str, others: str) -> list[str]:
    """`onset`, `sz_start`, `Seizure Stop Time` and their like. A plain `Start Time` may be the file's, so it yields."""
    owners = ("seizure", "sz", "seiz", "ictal", "", "eeg", "electrographic", "event", "t", "time", "time of")
    endings = ("", "time", "at", "timestamp", "date time")
    joined = [f"{owner} {word} {ending}" for owner in owners for word in words.split() for ending in endings]
    return [*joined, *others.split(", ")]


_HEADINGS = {
    "file": [
        *("file", "file name", "recording", "path", "file path", "edf", "edf file", "record", "fname"),
        *(
            "eeg file",
            "edf name",
            "edf file name",
            "recording name",
            "recording file",
            "record name",
            "file id",
        ),
    ],
    "onset": _headings("onset start begin beginning", "from, tmin, clinical onset"),
    "duration": _headings("duration length dur", "len"),
    "end": _headings("end offset stop finish", "to, until, tmax, clinical end, clinical offset"),
    "patient": ["patient", "patient id", "pat id", "subject", "subject id", "participant", "participant id"],
}


def read_seizure_table(path: Path) -> Sheet:
    return read_table(path, _HEADINGS, [["onset"], ["duration", "end"]])


def is_review(header: Sequence[str]) -> bool:
    """Whether a table has the columns that `detect` and `log` write, in any order."""
    return set(COLUMNS) <= {heading(cell)[0] for cell in header}


def _dated_times(row: Row, onset: datetime, recording: Recording) -> tuple[float, float | None]:
    """The seconds into the recording of the onset and of the end, which may have a time of day alone."""
    if not recording.started:
        raise InputError(f"{row.where}: {recording.name} has no start time. Give the onset in seconds.")
    onset_s = (onset - recording.started).total_seconds()
    if row.is_moment("end") and (end := row.moment("end")):
        return onset_s, (end - recording.started).total_seconds()
    if ":" in (row.text("end") or ""):
        return onset_s, onset_s + ((row.seconds("end") or 0) - second_of_day(onset)) % DAY_S
    return onset_s, None


def _check_elapsed(row: Row, recording: Recording, onset_s: float, warnings: list[str]) -> None:
    """hh:mm:ss counts from the start of the recording. Refuse it where it looks like a time of day."""
    if ":" not in (row.text("onset") or "") or recording.started is None:
        return
    by_clock_s = (onset_s - second_of_day(recording.started)) % DAY_S
    if onset_s >= recording.duration_s > by_clock_s:
        raise InputError(
            f"{row.where}: onset {row.text('onset')!r} is past the end of {recording.name}, and may be a time "
            f"of day. If so, write {by_clock_s:g}, the seconds from its start, or give the date too."
        )
    if by_clock_s < recording.duration_s and by_clock_s != onset_s:
        text = (
            f"{row.where}: onset {row.text('onset')!r} is counted from the start of {recording.name}. If it "
            f"is a time of day, write {by_clock_s:g}, or give the date too."
        )
        warnings.append(on_labels(text, "elapsed or time of day", row.where))


def _duration_s(row: Row, onset_s: float, end_s: float | None) -> float:
    duration_s = row.seconds("duration")
    if duration_s is None:
        if end_s is None:
            raise InputError(f"{row.where}: the onset has a date, so the end needs one too.")
        duration_s = round(end_s - onset_s, 6)
    elif end_s is not None and abs(end_s - onset_s - duration_s) > 1:
        raise InputError(
            f"{row.where}: the duration and the end disagree. Correct one, or remove its column."
        )
    if duration_s < 0:
        raise InputError(f"{row.where}: the seizure ends {-duration_s:g} s before its onset.")
    return duration_s


def listed_seizure(row: Row, recording: Recording, warnings: list[str]) -> Seizure:
    """The seizure of a row that has an onset, counted from the start of its recording."""
    if row.is_moment("onset") and (moment := row.moment("onset")):
        onset_s, end_s = _dated_times(row, moment, recording)
    else:
        onset_s, end_s = row.seconds("onset") or 0.0, row.seconds("end")
        _check_elapsed(row, recording, onset_s, warnings)
    return Seizure(onset_s, _duration_s(row, onset_s, end_s), row.where)
