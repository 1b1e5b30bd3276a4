"""The columns of a table of seizures, and the times that a row of it gives."""

from collections.abc import Sequence
from datetime import datetime
from itertools import product
from pathlib import Path

from ...core.decision import DAY_S
from ...core.errors import InputError
from ..corpus import Recording, Seizure
from ..events import COLUMNS
from ..notices import Notice, on_labels
from ..tables.sheet import Sheet, read_table
from ..tables.values import Row, heading
from .timeline import second_of_day

TABLE_PATTERN = (
    r"(.*[ _-])?seizures?([ _-]?(list|table|times)([ _-].*)?)?\.(csv|tsv|txt|xls[xm])(\.csv|\.txt|\.xlsx)?"
)


MAX_DISAGREEMENT_S = 1
"""A row's duration and end may differ by this much, as they do when each was rounded."""


def _time_headings(*words: str) -> list[str]:
    """`onset`, `sz_start`, `Seizure Stop Time` and their like. A plain `Start Time` may be the file's, so it yields."""
    owners = ("seizure", "sz", "seiz", "ictal", "", "eeg", "electrographic", "event", "t", "time", "time of")
    endings = ("", "time", "at", "timestamp", "date time")
    return [" ".join(parts) for parts in product(owners, words, endings)]


_HEADINGS = {
    "file": [
        "file",
        "file name",
        "recording",
        "path",
        "file path",
        "edf",
        "edf file",
        "record",
        "fname",
        "eeg file",
        "edf name",
        "edf file name",
        "recording name",
        "recording file",
        "record name",
        "file id",
    ],
    "onset": [*_time_headings("onset", "start", "begin", "beginning"), "from", "tmin", "clinical onset"],
    "duration": [*_time_headings("duration", "length", "dur"), "len"],
    "end": [
        *_time_headings("end", "offset", "stop", "finish"),
        "to",
        "until",
        "tmax",
        "clinical end",
        "clinical offset",
    ],
    "patient": ["patient", "patient id", "pat id", "subject", "subject id", "participant", "participant id"],
}


def read_seizure_table(path: Path) -> Sheet:
    return read_table(path, _HEADINGS, [["onset"], ["duration", "end"]])


def is_review(header: Sequence[str]) -> bool:
    """Whether a table has the columns that `detect` and `log` write, in any order."""
    return set(COLUMNS) <= {heading(cell).name for cell in header}


def _dated_times(row: Row, onset: datetime, recording: Recording) -> tuple[float, float | None]:
    """The seconds into the recording of the onset and of the end, which may have a time of day alone."""
    if not recording.started:
        raise InputError(f"{row.where}: {recording.name} has no start time. Give the onset in seconds.")
    onset_s = (onset - recording.started).total_seconds()
    if end := row.moment_if_dated("end"):
        return onset_s, (end - recording.started).total_seconds()
    if ":" in (row.text("end") or ""):
        return onset_s, onset_s + ((row.seconds("end") or 0) - second_of_day(onset)) % DAY_S
    return onset_s, None


def _check_elapsed(row: Row, recording: Recording, onset_s: float, notices: list[Notice]) -> None:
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
        notices.append(on_labels(text, "elapsed or time of day", row.where))


def _duration_s(row: Row, onset_s: float, end_s: float | None) -> float:
    duration_s = row.seconds("duration")
    if duration_s is None:
        if end_s is None:
            raise InputError(f"{row.where}: the onset has a date, so the end needs one too.")
        duration_s = round(end_s - onset_s, 6)
    elif end_s is not None and abs(end_s - onset_s - duration_s) > MAX_DISAGREEMENT_S:
        raise InputError(
            f"{row.where}: the duration and the end disagree. Correct one, or remove its column."
        )
    if duration_s < 0:
        raise InputError(f"{row.where}: the seizure ends {-duration_s:g} s before its onset.")
    return duration_s


def listed_seizure(row: Row, recording: Recording, notices: list[Notice]) -> Seizure:
    """The seizure of a row that has an onset, counted from the start of its recording."""
    if moment := row.moment_if_dated("onset"):
        onset_s, end_s = _dated_times(row, moment, recording)
    else:
        onset_s = row.seconds("onset") or 0.0
        end_s = row.seconds("end")
        _check_elapsed(row, recording, onset_s, notices)
    return Seizure(onset_s, _duration_s(row, onset_s, end_s), row.where)
