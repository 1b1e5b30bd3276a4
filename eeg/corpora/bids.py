"""BIDS, as SzCORE and MNE-BIDS write it: sidecars of each recording, and start times in scans.tsv."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.text import read_text
from ..channels import Channel, channel
from ..corpus import Recording, unbroken
from ..formats.annotations import annotated, with_listed
from ..formats.edf import MAX_DURATION_S
from ..formats.meanings import OTHER
from ..formats.pointers import is_pointer
from ..names import name_key, natural
from ..notices import CHANNELS, Notice, listed, on_labels
from ..tables.sheet import read_table
from ..tables.values import Row
from .listing import Found, Listing
from .row_labels import is_seizure, other_columns, row_readings
from .seizure_table import TABLE_PATTERN
from .sidecars import Sidecars
from .verdicts import describes, with_verdicts

_EVENTS = {
    "onset": ["onset"],
    "duration": ["duration"],
    "type": ["eventType", "trial_type", "type", "description", "label", "value"],
    "started": ["dateTime"],
    "length": ["recordingDuration"],
}
_CHANNELS = {"name": ["name"], "type": ["type"], "status": ["status"]}


def _sidecar(path: Path) -> dict[str, Any]:
    if is_pointer(path):
        return {}
    try:
        content = json.loads(read_text(path)[0])
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from error
    return content if isinstance(content, dict) else {}


def _positive(value: object) -> float | None:
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 < number <= MAX_DURATION_S else None


def _start(row: Row, column: str) -> datetime | None:
    """A date without a time tells nothing of where a recording lies."""
    date_alone = row.is_moment(column) and ":" not in (row.text(column) or "")
    return None if date_alone else row.moment(column)


def _scan_times(listing: Listing) -> dict[str, datetime | None]:
    times = {}
    for path in filter(listing.take, listing.matching(r"sub-.*_scans\.tsv")):
        for row in read_table(path, {"file": ["filename"], "time": ["acq_time"]}, [["file"]]).rows:
            name = re.sub(r"_i?eeg\.[\w.]+$", "", re.split(r"[\\/]", row.text("file") or "")[-1])
            times[name] = _start(row, "time")
    return times


def _event_type(listing: Listing, row: Row) -> str:
    return listing.vocabulary.spelling(row.spellings("type")) or "n/a"


def _reviewed(listing: Listing, recording: Recording, rows: Sequence[Row]) -> tuple[Recording, list[Row]]:
    """The recording and its events, each without the seizures that another column says are none."""
    vocabulary = listing.vocabulary
    marked = [row for row in rows if vocabulary.sense(_event_type(listing, row)).meaning != OTHER]
    columns = other_columns(marked, vocabulary)
    readings = row_readings(marked, [column for column in columns if not describes(column)], vocabulary)
    readings = with_verdicts(readings, columns, vocabulary, listing.warnings)
    dismissed = {row for row in marked if not is_seizure(readings[row])}
    onsets_s = [row.seconds("onset") or 0.0 for row in dismissed]
    # MNE-BIDS leaves the same marks in the file, to within the rounding of its table.
    own = [s for s in recording.seizures if all(abs(s.onset_s - onset_s) > 1 for onset_s in onsets_s)]
    said = (*recording.readings, *(reading for each in readings.values() for reading in each))
    return replace(recording, seizures=tuple(own), readings=said), [
        row for row in rows if row not in dismissed
    ]


def _with_events(listing: Listing, recording: Recording, rows: Sequence[Row]) -> Recording:
    if not listing.unchecked:
        recording, rows = _reviewed(listing, recording, rows)
    notes = []
    for row in rows:
        text = _event_type(listing, row)
        found = listing.vocabulary.sense(text)
        if found.meaning == OTHER:
            duration_s = 0.0
            with suppress(InputError):  # its times label nothing, and need not be readable
                duration_s = row.seconds("duration") or 0.0
            notes.append((0.0, duration_s, text))
            continue
        onset_s, duration_s = row.seconds("onset"), row.seconds("duration") or 0.0
        if onset_s is None or duration_s < 0:
            raise InputError(f"{row.where}: a seizure needs an onset, and a duration that is not negative.")
        notes.append((onset_s, duration_s, text))
    listing.warn_of_code_page(rows, "type")
    seizures, readings = annotated(notes, listing.vocabulary, (row.where for row in rows))
    if rows and "type" not in rows[0].layout.positions:
        text = f"{rows[0].layout.path} has no column trial_type or eventType that says what its events are."
        listing.warnings.append(on_labels(text, "events without a type", recording.name))
    # MNE-BIDS writes a file's annotations into its events too, and they are counted once.
    texts = {reading.text for reading in readings}
    own = (reading for reading in recording.readings if reading.text not in texts)
    return replace(with_listed(recording, seizures, listing.warnings), readings=(*readings, *own))


def _described(item: Channel, row: Row) -> Channel:
    kind, status = (name_key(row.text(column) or "").strip(".") for column in ("type", "status"))
    item = item.of_type(kind or "EEG", "channels.tsv")
    return item.marked_bad("channels.tsv") if status == "bad" else item


def _channels(listing: Listing, recording: Recording, path: Path, rate_hz: float) -> tuple[Channel, ...]:
    """The file's channels with their type and status; or without the file, those that are listed."""
    rows = read_table(path, _CHANNELS, [["name"]]).rows
    if not recording.source:
        listing.warn_of_code_page(rows, "name")
        return tuple(_described(channel(next(iter(row.spellings("name")), ""), rate_hz), row) for row in rows)
    own: dict[int, Row] = {}
    # The list may spell a name otherwise than the file does, or call T3 by its newer name.
    for key in (str, lambda label: channel(label, literal=True).name, lambda label: channel(label).name):
        taken = set(own.values())
        left = {key(label): row for row in rows if row not in taken for label in row.spellings("name")}
        own = {
            at: left[key(item.label)]
            for at, item in enumerate(recording.channels)
            if item.name and key(item.label) in left
        } | own
    taken = set(own.values())
    marked = [
        row.text("name") or "" for row in rows if row not in taken and not _described(channel("EEG"), row).eeg
    ]
    if marked and any(item.eeg and at not in own for at, item in enumerate(recording.channels)):
        text = (
            f"{path} marks channels that {recording.name} does not have by these names: {listed(marked, 8)}."
        )
        listing.warnings.append(Notice(text, "unmatched channels", recording.name, CHANNELS))
    return tuple(
        _described(item, own[at]) if at in own else item for at, item in enumerate(recording.channels)
    )


def _recording(
    listing: Listing, path: Path, stem: Path, sidecars: Sidecars, started: datetime | None
) -> Recording:
    recording = listing.open(path)
    intracranial = path.parent.name == "ieeg" or "_ieeg." in path.name
    settings = sidecars.of(stem, "ieeg.json" if intracranial else "eeg.json") or sidecars.of(
        stem, "ieeg.json"
    )
    sidecar = {key: value for file in settings for key, value in _sidecar(file).items()}
    rows: Sequence[Row] = ()
    for events in sidecars.of(stem, "events.tsv")[-1:]:
        if not listing.take(events):
            recording = listing.unlabelled(recording)
            continue
        rows = read_table(events, _EVENTS, [["onset"], ["duration"]]).rows
        if events.with_name(events.name.rpartition("_")[0]) != stem:
            listing.corrections.append(events.name)
    if not recording.spans:
        duration_s = _positive(sidecar.get("RecordingDuration")) or _positive(
            rows and rows[0].number("length")
        )
        recording = replace(recording, spans=unbroken(duration_s))
    channels = recording.channels
    for channel_list in filter(listing.take, sidecars.of(stem, "channels.tsv")[-1:]):
        channels = _channels(
            listing, recording, channel_list, _positive(sidecar.get("SamplingFrequency")) or 0.0
        )
    if intracranial and not any(item.contact for item in channels):
        channels = tuple(replace(item, contact=True) for item in channels)
    if started is None and rows:
        started = _start(rows[0], "started")
    return replace(
        _with_events(listing, recording, rows),
        channels=channels,
        started=started or recording.started,
        mains_hz=_positive(sidecar.get("PowerLineFrequency")) or recording.mains_hz,
    )


def _stems(listing: Listing, sidecars: Sidecars) -> dict[Path, Path]:
    """The file of each recording, by its name up to `_eeg`. Where it is absent, its sidecars show that it was made."""
    paths = {}
    for path in listing.recordings():
        if match := re.fullmatch(r"(sub-.*)_i?eeg\.[\w.]+", path.name, re.IGNORECASE):
            stem = path.with_name(match[1])
            # LabRecorder gives its files such names too. The sidecars describe what was converted from one.
            if path.suffix.lower() != ".xdf" or stem not in paths:
                paths[stem] = path
    absent = {}
    for path in listing.matching(r"sub-.*_(events\.tsv|i?eeg\.json)"):
        if (
            path.parent.name in ("eeg", "ieeg")
            or path.suffix.lower() == ".json"
            or path.parent == listing.root
        ):
            stem = path.with_name(path.name.rpartition("_")[0])
            absent[stem] = Path(f"{stem}_eeg.edf")
    inherited = {
        own
        for stem in {*paths, *absent}
        for file in sidecars.any_of(stem)
        if (own := file.with_name(file.name.rpartition("_")[0])) != stem
    }
    return {stem: path for stem, path in absent.items() if stem not in inherited} | paths


def read(listing: Listing) -> Found | None:
    sidecars = Sidecars()
    paths = _stems(listing, sidecars)
    declared = listing.matching("dataset_description.json") and not listing.matching(TABLE_PATTERN)
    if not (declared or any(map(sidecars.any_of, paths))):
        return None
    times = _scan_times(listing)
    found: Found = defaultdict(list)
    for stem in sorted(paths, key=lambda stem: natural(stem.name)):
        read_one = partial(_recording, listing, paths[stem], stem, sidecars, times.get(stem.name))
        found[stem.name.split("_")[0]].append(listing.or_left_out(paths[stem], read_one))
    listing.warn_of_absent(found)
    return found or None
