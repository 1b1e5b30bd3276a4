"""CHB-MIT (Shoeb 2009): a folder of EDF files for each case, with a summary that lists times and seizures.

The summary of chb24 has no times, so those come from its EDF headers alone.
"""

import re
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path

from ...core.decision import DAY_S
from ...core.errors import InputError
from ...core.text import read_text
from ..channels import Channel
from ..corpus import Recording, Seizure, unbroken
from ..formats.annotations import with_listed
from ..names import natural
from ..notices import on_labels
from .fields import Field, read_fields
from .listing import ByPatient, Listing, all_recordings
from .timeline import OVERLAP_S, second_of_day

SUMMARY_PATTERN = r".*-summary\.txt"
RATE_HZ = 256.0
MAINS_HZ = 60


@dataclass
class _Entry:
    """What a summary says of one file. Its times count from a midnight, and `count` announces its seizures."""

    name: str
    where: str
    channels: tuple[Channel, ...]
    start_s: int | None = None
    end_s: int | None = None
    count: int | None = None
    seizures: list[Seizure] = field(default_factory=list)


def _clock_s(line: Field) -> int:
    match = re.fullmatch(r"(\d\d?)[:.](\d\d)[:.](\d\d)", line.value)
    if not match:
        raise InputError(f"{line.where}: {line.value!r} is not a time as hh:mm:ss.")
    return int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3])


def _seizure_time_s(line: Field, edge: str, under_a_file: bool) -> float:
    """The number after "Seizure" is not always right, so the `edge` that is due follows from the order alone."""
    seconds = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(s|sec|seconds?)?", line.value.lower())
    if not (under_a_file and seconds and re.fullmatch(rf"seizure ?\d* {edge} time", line.key)):
        raise InputError(f"{line.where}: expected a seizure's {edge} time in seconds.")
    return float(seconds[1])


def _ended(begun: Seizure, line: Field) -> Seizure:
    end_s = _seizure_time_s(line, "end", under_a_file=True)
    if end_s < begun.onset_s:
        raise InputError(f"{line.where}: the seizure ends before its onset.")
    return replace(begun, duration_s=end_s - begun.onset_s)


def _entries(path: Path) -> list[_Entry]:
    entries: list[_Entry] = []
    begun: Seizure | None = None
    for line in read_fields(path, RATE_HZ):
        if line.key == "file name":
            if begun:
                break
            entries.append(_Entry(line.file_name, line.where, line.channels))
        elif entries and line.key == "file start time":
            entries[-1].start_s = _clock_s(line)
        elif entries and line.key == "file end time":
            entries[-1].end_s = _clock_s(line)
        elif entries and line.key.startswith("number of seizures") and line.value.isdecimal():
            entries[-1].count = int(line.value)
        elif line.key.startswith("seizure") and begun:
            entries[-1].seizures.append(_ended(begun, line))
            begun = None
        elif line.key.startswith("seizure"):
            begun = Seizure(_seizure_time_s(line, "start", under_a_file=bool(entries)), 0.0, line.where)
    if begun:
        raise InputError(f"{begun.origin}: this seizure has no end time.")
    return entries


def _admission(recording: Recording) -> str:
    """chb17a, b and c are separate stays in hospital."""
    return Path(recording.name).name.split("_")[0]


class _Calendar:
    """Places files one after another by the summary's clock times. Whole days between them show only in headers."""

    def __init__(self) -> None:
        self._last: Recording | None = None
        self._first_midnight: datetime | None = None

    def placed(self, recording: Recording, entry: _Entry) -> Recording:
        if entry.start_s is None:
            self._last = None
            return recording
        start_s = float(entry.start_s % DAY_S)
        linked = False
        if self._last and _admission(self._last) == _admission(recording):
            linked = True
            start_s = self._last.start_s + (start_s - self._last.start_s) % DAY_S
        else:
            self._first_midnight = None
        in_header = recording.started
        if in_header and abs(second_of_day(in_header) - start_s % DAY_S) <= OVERLAP_S:
            if self._first_midnight is None:
                self._first_midnight = datetime.fromordinal(in_header.toordinal() - int(start_s // DAY_S))
            days_between = round(((in_header - self._first_midnight).total_seconds() - start_s) / DAY_S)
            start_s += DAY_S * max(0, days_between)
        started = self._first_midnight + timedelta(seconds=start_s) if self._first_midnight else None
        self._last = replace(
            recording, started=started, clock_s=start_s % DAY_S, start_s=start_s, linked=linked
        )
        return self._last


def _recording(listing: Listing, path: Path, entry: _Entry) -> Recording:
    recording = with_listed(listing.open(path), entry.seizures, listing.notices)
    if entry.count not in (None, len(entry.seizures)):
        text = (
            f"{entry.where}: {entry.count} seizures are announced and {len(entry.seizures)} listed. "
            "Those listed are used."
        )
        listing.notices.append(on_labels(text, "announced seizures", entry.where))
    if recording.source:
        return recording
    duration_s = None
    if entry.start_s is not None and entry.end_s is not None:
        duration_s = (entry.end_s - entry.start_s) % DAY_S
    return replace(recording, channels=entry.channels, spans=unbroken(duration_s))


def _recordings(listing: Listing, summary: Path, entries: list[_Entry]) -> list[Recording]:
    """The files that a summary lists, and then the others beside it."""
    unlisted = {path.name.lower(): path for path in listing.recordings if path.parent == summary.parent}
    any_present = bool(unlisted)
    calendar = _Calendar()
    recordings = []
    for entry in entries:
        path = unlisted.pop(entry.name.lower(), summary.with_name(entry.name))
        recording = _recording(listing, path, entry)
        if any_present and entry.seizures and not recording.source:
            listing.warn_absent(entry.where, recording)
        recordings.append(calendar.placed(recording, entry))
    for path in unlisted.values():
        listing.warn_unlisted(summary, path.name)
        recordings.append(listing.open(path))
    if all(entry.start_s is None for entry in entries):
        recordings.sort(key=lambda recording: natural(recording.name))
    return [replace(recording, mains_hz=MAINS_HZ) for recording in recordings]


def _compare_with_index(listing: Listing, index: Path, by_patient: ByPatient) -> None:
    lines = read_text(index)[0].split("\n")
    line_of = {Path(line.strip()).name: number for number, line in enumerate(lines, 1)}
    for recording in all_recordings(by_patient):
        name = Path(recording.name).name
        if name in line_of and not recording.seizures:
            where = f"{index}, line {line_of[name]}"
            text = f"{where}: {recording.name} has no seizure in its summary. The summary is followed."
            listing.notices.append(on_labels(text, "in the index alone", recording.name))
        elif recording.seizures and name not in line_of:
            text = f"{recording.seizures[0].origin}: {recording.name} is not in {index.name}. The summary is followed."
            listing.notices.append(on_labels(text, "not in the index", recording.name))


def read(listing: Listing) -> ByPatient | None:
    by_patient: ByPatient = {}
    summaries = listing.matching(SUMMARY_PATTERN)
    for summary in summaries:
        if not listing.take(summary):
            continue
        entries = _entries(summary)
        if not entries:  # it is some other summary
            listing.used.remove(summary)
            continue
        id = summary.name[: -len("-summary.txt")]
        if id in by_patient:
            raise InputError(f"{listing.root} holds two summaries of {id}. Name the folder of one copy.")
        # Summaries may share a folder, and then each takes the files that bear its name.
        files = listing.files
        if sum(other.parent == summary.parent for other in summaries) > 1:
            files = tuple(path for path in files if path.name.startswith(id))
        by_patient[id] = _recordings(replace(listing, files=files), summary, entries)
    if not by_patient:
        return None
    for index in listing.matching("RECORDS-WITH-SEIZURES"):
        if listing.take(index):
            _compare_with_index(listing, index, by_patient)
    return by_patient
