"""TUSZ (Shah et al. 2018) and SeizeIT1 (Chatzichristos et al. 2023): a file of labels beside each recording."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import time
from functools import partial
from pathlib import Path

from ...core.errors import InputError
from ...core.text import opening_text
from ..corpus import Reading, Recording, Seizure, unbroken
from ..formats.annotations import UNKNOWN_TEXT, with_listed
from ..formats.edf import MAX_DURATION_S
from ..formats.meanings import OTHER, SEIZURE
from ..names import natural
from ..notices import on_labels
from ..tables.sheet import read_bare_table, read_table
from ..tables.values import Row
from .listing import ByPatient, Listing
from .plain import patients_by_folder
from .row_labels import is_seizure, other_columns, row_readings

_KEYS = ("start", "stop", "label")
ABUTS_S = 1e-3
"""Rows that are nearer than this differ by rounding alone."""


@dataclass(frozen=True)
class Pairing:
    """`endings` make the name of a file of labels from its recording's stem, the preferred one first.

    `patient` finds the patient in that stem.
    """

    endings: tuple[str, ...]
    patient: str
    mains_hz: float
    labelled_rows: Callable[[Path, Listing], dict[Row, list[Reading]]]

    def read(self, listing: Listing) -> ByPatient | None:
        labels: dict[Path, Path] = {}
        for ending in self.endings:
            for path in listing.matching(".+" + re.escape(ending)):
                labels.setdefault(path.with_name(path.name[: -len(ending)]), path)
        signals = {path.with_suffix(""): path for path in listing.recordings}
        # A stray file of this kind does not make a corpus of it.
        if listing.former or not labels or len(labels.keys() & signals) < len(signals) / 2:
            return None
        by_folder = patients_by_folder(listing)
        by_patient: ByPatient = defaultdict(list)
        for stem in sorted(labels, key=lambda stem: natural(stem.name)):
            path = signals.get(stem, stem.with_name(f"{stem.name}.edf"))
            named = re.fullmatch(self.patient, stem.name, re.IGNORECASE)
            recording = listing.or_left_out(path, partial(self._recording, listing, path, labels[stem]))
            id = named[1] if named else by_folder(path)
            by_patient[id].append(recording)
        listing.warn_of_absent(by_patient)
        return by_patient

    def _recording(self, listing: Listing, path: Path, labels: Path) -> Recording:
        recording = replace(listing.open(path), mains_hz=self.mains_hz)
        if recording.started and recording.started.time() == time():  # the real time was removed
            recording = replace(recording, started=None)
        if not listing.take(labels):
            return listing.unlabelled(recording)
        opening = opening_text(labels)
        length = re.search(r"#\s*duration\s*=\s*(\d+\.?\d*)", opening)
        if length and not recording.source:
            recording = replace(recording, spans=unbroken(min(float(length[1]), MAX_DURATION_S)))
        rows = self.labelled_rows(labels, listing)
        if not (rows or re.match(r"\s*\W?(#|version|channel)", opening)):
            text = f"{labels} has no rows of labels. {recording.name} is taken to have no seizure."
            listing.notices.append(on_labels(text, "no rows", labels))
        listing.warn_of_code_page(rows, "label")
        seizures = _joined([_seizure(row) for row in rows if is_seizure(rows[row])])
        readings = list(recording.readings)
        for readings_of_row in rows.values():
            readings += readings_of_row
        return replace(with_listed(recording, seizures, listing.notices), readings=tuple(readings))


def _seizure(row: Row) -> Seizure:
    """SeizeIT1 gives `None` for an end that could not be seen."""
    start_s, stop_s = row.seconds("start"), row.seconds("stop")
    if start_s is None or (stop_s is not None and stop_s < start_s):
        raise InputError(f"{row.where}: a seizure needs a start, and a stop that is not before it.")
    return Seizure(start_s, round((stop_s or start_s) - start_s, 6), row.where)


def _joined(seizures: Sequence[Seizure]) -> list[Seizure]:
    """A seizure that changes its type, or is marked on several channels, has several rows."""
    joined: list[Seizure] = []
    for seizure in sorted(seizures, key=lambda seizure: seizure.onset_s):
        if joined and seizure.onset_s <= joined[-1].end_s + ABUTS_S:
            end_s = max(seizure.end_s, joined[-1].end_s)
            joined[-1] = replace(joined[-1], duration_s=round(end_s - joined[-1].onset_s, 6))
        else:
            joined.append(seizure)
    return joined


def _tusz_rows(path: Path, listing: Listing) -> dict[Row, list[Reading]]:
    if path.suffix.lower() == ".csv_bi":
        headings = {"start": ["start_time"], "stop": ["stop_time"], "label": ["label"]}
        rows = read_table(path, headings, [[key] for key in _KEYS]).rows
    else:
        rows = read_bare_table(path, _KEYS)
    readings = {}
    for row in rows:
        text = listing.vocabulary.spelling(row.spellings("label"))
        if not (text and row.text("stop")):
            raise InputError(f"{row.where}: a row needs a start, a stop and a label.")
        sense = listing.vocabulary.sense(text)
        if sense.meaning != OTHER:
            read_as = SEIZURE
        elif sense.known:
            read_as = OTHER
        else:
            read_as = UNKNOWN_TEXT
        readings[row] = [Reading(text, read_as, sense.doubt)]
    return readings


def _seizeit_rows(path: Path, listing: Listing) -> dict[Row, list[Reading]]:
    rows = read_bare_table(path, ("start", "stop", "seizure type"), read=2)
    return row_readings(rows, other_columns(rows, listing.vocabulary), listing.vocabulary)


TUSZ = Pairing(
    endings=(".csv_bi", ".tse_bi", ".tse"),
    patient=r"([a-z\d]+)_s\d+(?:_.*)?",
    mains_hz=60,
    labelled_rows=_tusz_rows,
)
SEIZEIT1 = Pairing(
    endings=("_a1.tsv",), patient=r"(.+?)_r\d+(?:_.*)?", mains_hz=50, labelled_rows=_seizeit_rows
)
