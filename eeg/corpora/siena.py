"""The Siena Scalp EEG Database (Detti 2020): EDF files, and lists of seizures by the time of day."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...core.decision import DAY_S
from ...core.errors import InputError
from ..channels import Channel
from ..corpus import Recording, Seizure, unbroken
from ..formats.annotations import with_listed
from ..names import natural
from ..notices import Notice, on_labels
from .fields import read_fields
from .listing import ByPatient, Listing
from .timeline import OVERLAP_S, second_of_day

LIST_PATTERN = r"Seizures-list-PN.*\.txt"
RATE_HZ = 512.0
MAINS_HZ = 50
HOUR_S = 3600
_TIME = re.compile(r"(?<!\d)(\d ?\d?)[.:] ?([0-5]\d)[.:] ?([0-5]\d)(?!\d)")
"""hh.mm.ss, with the stray spaces and colons that the lists have."""


@dataclass(frozen=True)
class _Moment:
    """A second of the day, and the line that gives it."""

    clock_s: int
    where: str


@dataclass
class _Entry:
    """What a list says of one file. `registration_s` has its "start" and "end", as seconds of the day."""

    where: str
    registration_s: dict[str, int] = field(default_factory=dict)
    seizures: list[tuple[_Moment, _Moment]] = field(default_factory=list)


def _hours(time: re.Match[str]) -> int:
    return int(time[1].replace(" ", ""))


def _clock_s(value: str, where: str, notices: list[Notice]) -> int:
    times = list(_TIME.finditer(value))
    if not times or any(_hours(time) > 24 for time in times):
        raise InputError(f"{where}: {value!r} is not a time as hh.mm.ss.")
    # Of two times, the one that the EEG shows counts; failing that, the first.
    electric = [time for time in times if re.match(r"\W*ELECTRIC", value[time.end() :], re.IGNORECASE)]
    chosen = electric[0] if electric else times[0]
    if len(times) > 1 or " " in times[0][1]:
        text = f"{where}: {value!r} is read as {chosen[0].replace(' ', '')}."
        notices.append(on_labels(text, "mistyped time", where))
    return (_hours(chosen) * HOUR_S + int(chosen[2]) * 60 + int(chosen[3])) % DAY_S


def _register(entry: _Entry, edge: str, moment: _Moment, notices: list[Notice]) -> None:
    """A file with several seizures is listed once for each, with its start and end."""
    if entry.registration_s.setdefault(edge, moment.clock_s) != moment.clock_s:
        text = f"{moment.where}: this file had another {edge} time above, which is used."
        notices.append(on_labels(text, "two times", moment.where))


def _entries(path: Path, notices: list[Notice]) -> tuple[dict[str, _Entry], tuple[Channel, ...]]:
    entries: dict[str, _Entry] = {}
    channels: tuple[Channel, ...] = ()
    entry: _Entry | None = None
    onset: _Moment | None = None
    for line in read_fields(path, RATE_HZ):
        channels = line.channels
        if line.key == "file name":
            if onset:
                break
            entry = entries.setdefault(line.file_name, _Entry(line.where))
            continue
        key = re.match(r"(?P<of>registration |seizure )?(?P<edge>start|end) time", line.key)
        if not key:
            continue
        if entry is None:
            raise InputError(f"{line.where}: this time comes before any file name.")
        moment = _Moment(_clock_s(line.text[key.end() :].strip(": "), line.where, notices), line.where)
        expected_edge = "end" if onset else "start"
        if key["of"] == "registration ":
            _register(entry, key["edge"], moment, notices)
        elif key["edge"] != expected_edge:
            raise InputError(f"{line.where}: expected a seizure's {expected_edge} time.")
        elif onset:
            entry.seizures.append((onset, moment))
            onset = None
        else:
            onset = moment
    if onset:
        raise InputError(f"{onset.where}: this seizure has no end time.")
    return entries, channels


def _file_name(written: str, id: str, known: list[str], entry: _Entry, notices: list[Notice]) -> str:
    """The file that a list means, where it has a letter O for a zero or leaves out the number."""
    repaired = re.sub(r"^PN[O0](?=\d)", "PN0", written, flags=re.IGNORECASE)
    repaired = re.sub(rf"^{re.escape(id)}-?\.edf$", f"{id}-1.edf", repaired, flags=re.IGNORECASE)
    by_case = {name.lower(): name for name in known}
    name = by_case.get(written.lower()) or by_case.get(repaired.lower(), repaired)
    if name.lower() != written.lower():
        text = f"{entry.where}: there is no file {written}. It is read as {name}."
        notices.append(on_labels(text, "mistyped name", written))
    return name


def _start_s(recording: Recording, entry: _Entry, notices: list[Notice]) -> float:
    """The second of the day at which a file starts: by the list, unless its header disagrees and fits the seizures."""
    listed_s = entry.registration_s.get("start")
    # Midnight exactly is what a tool writes that has removed the time, so 0 stands for none.
    header_s = second_of_day(recording.started) if recording.started else 0
    if listed_s is None:
        if not header_s:
            raise InputError(
                f"{entry.where}: no registration start time is given, so its seizures cannot be placed."
            )
        return header_s
    if not header_s or abs(header_s - listed_s) <= OVERLAP_S:
        return listed_s
    fits = all((onset.clock_s - header_s) % DAY_S < recording.duration_s for onset, _ in entry.seizures)
    text = (
        f"{entry.where}: the list starts {recording.name} {header_s - listed_s:+.0f} s away from its header "
        f"({recording.started:%H.%M.%S}). Onsets are counted from the {'header' if fits else 'list'}'s time."
    )
    notices.append(on_labels(text, "list and header disagree", recording.name))
    return header_s if fits else listed_s


def _seizure(
    recording: Recording, start_s: float, onset: _Moment, end: _Moment, notices: list[Notice]
) -> Seizure:
    onset_s = float((onset.clock_s - start_s) % DAY_S)
    duration_s = float((end.clock_s - onset.clock_s) % DAY_S)
    past_end_s = onset_s + duration_s - recording.duration_s
    if recording.spans and duration_s > HOUR_S and 0 < past_end_s <= HOUR_S:
        duration_s -= HOUR_S
        text = (
            f"{end.where}: the seizure ends after the end of {recording.name}. The hour is taken for a "
            f"typing error, which makes it last {duration_s:g} s."
        )
        notices.append(on_labels(text, "mistyped hour", end.where))
    return Seizure(onset_s, duration_s, onset.where)


def _with_times(recording: Recording, entry: _Entry, notices: list[Notice]) -> Recording:
    registration_s = entry.registration_s
    if not recording.source and "start" in registration_s and "end" in registration_s:
        recording = replace(
            recording, spans=unbroken((registration_s["end"] - registration_s["start"]) % DAY_S)
        )
    start_s = _start_s(recording, entry, notices)
    seizures = [_seizure(recording, start_s, onset, end, notices) for onset, end in entry.seizures]
    return replace(with_listed(recording, seizures, notices), clock_s=start_s)


def _recordings(listing: Listing, seizure_list: Path, id: str, present: list[str]) -> list[Recording]:
    """One patient's. `present` are the names of those that lie beside the list."""
    entries, channels = _entries(seizure_list, listing.notices)
    if not entries:
        raise InputError(f"{seizure_list} lists no file: it is empty, or is not a seizure list.")
    by_name: dict[str, Recording] = {}
    for written, entry in entries.items():
        name = _file_name(written, id, present, entry, listing.notices)
        recording = by_name.get(name) or listing.open(seizure_list.with_name(name))
        if not recording.source:
            recording = replace(recording, channels=channels)
            if present:
                listing.warn_absent(entry.where, recording)
        by_name[name] = _with_times(recording, entry, listing.notices)
    for name in sorted(set(present) - set(by_name)):
        listing.warn_unlisted(seizure_list, name)
        by_name[name] = listing.open(seizure_list.with_name(name))
    # The dates in the headers are placeholders.
    return [replace(by_name[name], started=None, mains_hz=MAINS_HZ) for name in sorted(by_name, key=natural)]


def read(listing: Listing) -> ByPatient | None:
    by_patient: ByPatient = {}
    seizure_lists = listing.matching(LIST_PATTERN)
    for path in seizure_lists:
        if not listing.take(path):
            continue
        id = path.stem[len("Seizures-list-") :]
        if id in by_patient:
            raise InputError(f"{listing.root} holds two seizure lists of {id}. Name the folder of one copy.")
        present = [file.name for file in listing.recordings if file.parent == path.parent]
        # Lists may share a folder, and then each takes the files that bear its name.
        if sum(other.parent == path.parent for other in seizure_lists) > 1:
            present = [name for name in present if name.startswith(id)]
        by_patient[id] = _recordings(listing, path, id, present)
    return by_patient or None
