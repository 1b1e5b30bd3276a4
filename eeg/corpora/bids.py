"""BIDS, as SzCORE and MNE-BIDS write it: sidecars of each recording, and start times in scans.tsv."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.text import read_text
from ..channels import Channel, channel
from ..corpus import Recording, unbroken
from ..formats.annotations import SAME_ONSET_S, Annotation, annotated, with_listed
from ..formats.edf import MAX_DURATION_S
from ..formats.meanings import OTHER
from ..formats.pointers import is_pointer
from ..names import name_key, natural
from ..notices import listed, on_channels, on_labels
from ..tables.sheet import read_table
from ..tables.values import Row
from .listing import ByPatient, Listing
from .row_labels import is_seizure, other_columns, row_readings
from .seizure_table import TABLE_PATTERN
from .sidecars import Sidecars, stem_of
from .verdicts import describes, with_verdicts

_EVENTS = {
    "onset": ["onset"],
    "duration": ["duration"],
    "type": ["eventType", "trial_type", "type", "description", "label", "value"],
    "started": ["dateTime"],
    "length": ["recordingDuration"],
}
_CHANNELS = {"name": ["name"], "type": ["type"], "status": ["status"]}
_MAX_NAMED = 8
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    lambda label: label,
    lambda label: channel(label, literal=True).name,
    lambda label: channel(label).name,
)
"""From the strictest on. A list may spell a name otherwise than the file does, or call T3 by its newer name."""


@dataclass(frozen=True)
class _Description:
    """What a recording's JSON sidecars say."""

    duration_s: float | None
    rate_hz: float | None
    mains_hz: float | None


def _read_json(path: Path) -> dict[str, Any]:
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


def _description(sidecars: Sidecars, stem: Path, intracranial: bool) -> _Description:
    paths = sidecars.of(stem, "eeg.json")
    if intracranial or not paths:
        paths = sidecars.of(stem, "ieeg.json")
    entries: dict[str, Any] = {}
    for path in paths:
        entries |= _read_json(path)
    return _Description(
        duration_s=_positive(entries.get("RecordingDuration")),
        rate_hz=_positive(entries.get("SamplingFrequency")),
        mains_hz=_positive(entries.get("PowerLineFrequency")),
    )


def _start(row: Row, column: str) -> datetime | None:
    """A date without a time tells nothing of where a recording lies."""
    date_alone = row.is_moment(column) and ":" not in (row.text(column) or "")
    return None if date_alone else row.moment(column)


def _scan_times(listing: Listing) -> dict[str, datetime | None]:
    """The start of each recording, by its name up to `_eeg`."""
    times = {}
    for path in listing.matching(r"sub-.*_scans\.tsv"):
        if not listing.take(path):
            continue
        for row in read_table(path, {"file": ["filename"], "time": ["acq_time"]}, [["file"]]).rows:
            file_name = re.split(r"[\\/]", row.text("file") or "")[-1]
            times[re.sub(r"_i?eeg\.[\w.]+$", "", file_name)] = _start(row, "time")
    return times


def _event_type(listing: Listing, row: Row) -> str:
    return listing.vocabulary.spelling(row.spellings("type")) or "n/a"


def _reviewed(listing: Listing, recording: Recording, rows: Sequence[Row]) -> tuple[Recording, list[Row]]:
    """The recording and its events, each without the seizures that another column says are none."""
    vocabulary = listing.vocabulary
    marked = [row for row in rows if vocabulary.sense(_event_type(listing, row)).meaning != OTHER]
    columns = other_columns(marked, vocabulary)
    by_row = row_readings(marked, [column for column in columns if not describes(column)], vocabulary)
    by_row = with_verdicts(by_row, columns, vocabulary, listing.notices)
    dismissed = {row for row in marked if not is_seizure(by_row[row])}
    # MNE-BIDS leaves the same marks in the file, to within the rounding of its table.
    dismissed_onsets_s = [row.seconds("onset") or 0.0 for row in dismissed]
    seizures = tuple(
        seizure
        for seizure in recording.seizures
        if all(abs(seizure.onset_s - onset_s) > SAME_ONSET_S for onset_s in dismissed_onsets_s)
    )
    readings = list(recording.readings)
    for readings_of_row in by_row.values():
        readings += readings_of_row
    kept_rows = [row for row in rows if row not in dismissed]
    return replace(recording, seizures=seizures, readings=tuple(readings)), kept_rows


def _annotation(listing: Listing, row: Row) -> Annotation:
    text = _event_type(listing, row)
    if listing.vocabulary.sense(text).meaning == OTHER:
        with suppress(InputError):  # its times label nothing, and need not be readable
            return Annotation(0.0, row.seconds("duration") or 0.0, text)
        return Annotation(0.0, 0.0, text)
    onset_s = row.seconds("onset")
    duration_s = row.seconds("duration") or 0.0
    if onset_s is None or duration_s < 0:
        raise InputError(f"{row.where}: a seizure needs an onset, and a duration that is not negative.")
    return Annotation(onset_s, duration_s, text)


def _with_events(listing: Listing, recording: Recording, rows: Sequence[Row]) -> Recording:
    if not listing.unchecked:
        recording, rows = _reviewed(listing, recording, rows)
    notes = [_annotation(listing, row) for row in rows]
    listing.warn_of_code_page(rows, "type")
    seizures, readings = annotated(notes, listing.vocabulary, (row.where for row in rows))
    if rows and "type" not in rows[0].layout.positions:
        text = f"{rows[0].layout.path} has no column trial_type or eventType that says what its events are."
        listing.notices.append(on_labels(text, "events without a type", recording.name))
    # MNE-BIDS writes a file's annotations into its events too, and they are counted once.
    texts = {reading.text for reading in readings}
    in_file_alone = tuple(reading for reading in recording.readings if reading.text not in texts)
    return replace(with_listed(recording, seizures, listing.notices), readings=readings + in_file_alone)


def _described(stored: Channel, row: Row) -> Channel:
    """The channel with the type and status that its row gives."""

    def word(column: str) -> str:
        return name_key(row.text(column) or "").strip(".")

    stored = stored.of_type(word("type") or "EEG", "channels.tsv")
    return stored.marked_bad("channels.tsv") if word("status") == "bad" else stored


def _rows_by_channel(channels: Sequence[Channel], rows: Sequence[Row]) -> dict[int, Row]:
    """The row that describes each of a file's channels, by the channel's index."""
    matched: dict[int, Row] = {}
    for spell in _SPELLINGS:
        taken = set(matched.values())
        free_rows: dict[str, Row] = {}
        for row in rows:
            if row not in taken:
                free_rows |= {spell(label): row for label in row.spellings("name")}
        for index, stored in enumerate(channels):
            if stored.name and spell(stored.label) in free_rows:
                matched.setdefault(index, free_rows[spell(stored.label)])
    return matched


def _warn_of_unmatched(
    listing: Listing, recording: Recording, rows: Sequence[Row], matched: dict[int, Row]
) -> None:
    """A row that rules its channel out and matches none may be meant for one that now passes for EEG."""
    taken = set(matched.values())
    ruled_out = [row for row in rows if row not in taken and not _described(channel("EEG"), row).eeg]
    undescribed = any(stored.eeg and index not in matched for index, stored in enumerate(recording.channels))
    if ruled_out and undescribed:
        names = listed((row.text("name") or "" for row in ruled_out), _MAX_NAMED)
        text = f"{rows[0].layout.path} marks channels that {recording.name} does not have by these names: {names}."
        listing.notices.append(on_channels(text, "unmatched channels", recording.name))


def _channels(listing: Listing, recording: Recording, path: Path, rate_hz: float) -> tuple[Channel, ...]:
    """The file's channels with their type and status; or without the file, those that are listed."""
    rows = read_table(path, _CHANNELS, [["name"]]).rows
    if not recording.source:
        listing.warn_of_code_page(rows, "name")
        labels = [next(iter(row.spellings("name")), "") for row in rows]
        return tuple(
            _described(channel(label, rate_hz), row) for label, row in zip(labels, rows, strict=True)
        )
    matched = _rows_by_channel(recording.channels, rows)
    _warn_of_unmatched(listing, recording, rows, matched)
    channels = list(recording.channels)
    for index, row in matched.items():
        channels[index] = _described(channels[index], row)
    return tuple(channels)


def _recording(
    listing: Listing, path: Path, stem: Path, sidecars: Sidecars, started: datetime | None
) -> Recording:
    recording = listing.open(path)
    intracranial = path.parent.name == "ieeg" or "_ieeg." in path.name
    description = _description(sidecars, stem, intracranial)

    rows: Sequence[Row] = ()
    events = sidecars.nearest(stem, "events.tsv")
    if events and listing.take(events):
        rows = read_table(events, _EVENTS, [["onset"], ["duration"]]).rows
        if stem_of(events) != stem:  # it is inherited
            listing.corrections.append(events.name)
    elif events:
        recording = listing.unlabelled(recording)

    if not recording.spans:
        duration_s = description.duration_s
        if duration_s is None and rows:
            duration_s = _positive(rows[0].number("length"))
        recording = replace(recording, spans=unbroken(duration_s))

    channels = recording.channels
    channel_list = sidecars.nearest(stem, "channels.tsv")
    if channel_list and listing.take(channel_list):
        channels = _channels(listing, recording, channel_list, description.rate_hz or 0.0)
    if intracranial and not any(stored.contact for stored in channels):
        channels = tuple(replace(stored, contact=True) for stored in channels)

    if started is None and rows:
        started = _start(rows[0], "started")
    return replace(
        _with_events(listing, recording, rows),
        channels=channels,
        started=started or recording.started,
        mains_hz=description.mains_hz or recording.mains_hz,
    )


def _present(listing: Listing) -> dict[Path, Path]:
    """The file of each recording, by its name up to `_eeg`."""
    paths = {}
    for path in listing.recordings:
        if match := re.fullmatch(r"(sub-.*)_i?eeg\.[\w.]+", path.name, re.IGNORECASE):
            stem = path.with_name(match[1])
            # LabRecorder gives its files such names too. The sidecars describe what was converted from one.
            if path.suffix.lower() != ".xdf" or stem not in paths:
                paths[stem] = path
    return paths


def _stems(listing: Listing, sidecars: Sidecars) -> dict[Path, Path]:
    """As `_present`, and with the absent recordings whose sidecars show that they were made."""
    paths = _present(listing)
    described = []
    for path in listing.matching(r"sub-.*_(events\.tsv|i?eeg\.json)"):
        among_eeg = path.parent.name in ("eeg", "ieeg") or path.parent == listing.root
        if among_eeg or path.suffix.lower() == ".json":
            described.append(stem_of(path))
    # A sidecar that others inherit stands for no recording of its own.
    inherited = set()
    for stem in {*described, *paths}:
        inherited |= {stem_of(sidecar) for sidecar in sidecars.any_of(stem)} - {stem}
    return {stem: Path(f"{stem}_eeg.edf") for stem in described if stem not in inherited} | paths


def read(listing: Listing) -> ByPatient | None:
    sidecars = Sidecars()
    paths = _stems(listing, sidecars)
    declared = listing.matching("dataset_description.json") and not listing.matching(TABLE_PATTERN)
    if not (declared or any(sidecars.any_of(stem) for stem in paths)):
        return None
    times = _scan_times(listing)
    by_patient: ByPatient = defaultdict(list)
    for stem in sorted(paths, key=lambda stem: natural(stem.name)):
        read_one = partial(_recording, listing, paths[stem], stem, sidecars, times.get(stem.name))
        by_patient[stem.name.split("_")[0]].append(listing.or_left_out(paths[stem], read_one))
    listing.warn_of_absent(by_patient)
    return by_patient or None
