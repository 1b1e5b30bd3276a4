"""Finding the recording that a row of a table is about: by the name of its file, or by a date and time."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime
from pathlib import Path, PurePosixPath

from ...core.errors import InputError
from ..corpus import Recording
from ..formats.pointers import PARTNERS
from ..names import name_key, patient_key
from ..tables.values import Row
from .listing import ByPatient, Listing


def _written_paths(row: Row) -> list[PurePosixPath]:
    """What the row's file may be called. The apostrophe is what keeps a spreadsheet from running a name."""
    return [PurePosixPath(text.replace("\\", "/").lstrip("'")) for text in row.spellings("file")]


def _names_of(path: Path, root: Path) -> list[str]:
    """The ways in which a table may name a file: with any number of its folders, up to the corpus's own."""
    parts = path.parts[max(len(root.parts) - 1, 0) :]
    names: list[str] = []
    for first in range(len(parts)):
        stem = "/".join(parts[first:]).removesuffix(path.suffix)
        # A table may name either file of a format that has two, and leave out BIDS's ending.
        spellings = {stem, stem + path.suffix, stem + PARTNERS.get(path.suffix, "")}
        if "sub-" in stem:
            spellings.add(re.sub(r"(?<=.)_i?eeg$", "", stem))
        names += spellings
    return names


class Locator:
    """The recordings of a corpus by their paths, and the patient of each. `patient_of` tells whose a new file is.

    Rows may add to them: a file that the layout left out, one that is not there, or a time that is `unrecorded`.
    """

    def __init__(self, listing: Listing, by_patient: ByPatient, patient_of: Callable[[Path], str]) -> None:
        self._listing = listing
        self._patient_of = patient_of
        self.recordings: dict[Path, Recording] = {}
        self.patients: dict[Path, str] = {}
        self.unrecorded: set[Path] = set()
        for id, recordings in by_patient.items():
            for recording in recordings:
                self.recordings[listing.root / recording.name] = recording
                self.patients[listing.root / recording.name] = id
        for path in listing.recordings:
            if path not in self.patients:
                self.patients[path] = patient_of(path)

        self._by_patient: dict[str, list[Path]] = defaultdict(list)
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        self._by_table: dict[Path, list[Path]] = {}
        for path, id in self.patients.items():
            self._by_patient[patient_key(id)].append(path)
            for name in _names_of(path, listing.root):
                self._by_name[name_key(name)].append(path)

    def _of_patients(self, ids: Iterable[str]) -> list[Path]:
        keys = {patient_key(id) for id in ids}
        return [path for key in keys for path in self._by_patient.get(key, ())]

    def _of_table(self, table: Path) -> list[Path]:
        if of_named_patient := self._of_patients(re.split(r"[ _.-]", table.stem)):
            return of_named_patient
        if beside := [path for path in self.recordings if path.is_relative_to(table.parent)]:
            return beside
        return list(self.recordings)

    def _candidates(self, row: Row) -> list[Path]:
        """The recordings of a row's patient, who is known by its cell, its table's name or its table's place."""
        if row.text("patient"):
            return self._of_patients(row.spellings("patient"))
        table = row.layout.path
        if table not in self._by_table:
            self._by_table[table] = self._of_table(table)
        return self._by_table[table]

    def _called(self, name: str, row: Row) -> Path | None:
        matches = self._by_name.get(name_key(name), [])
        if len(matches) > 1 or (matches and row.text("patient")):
            candidates = self._candidates(row)
            if candidates:
                matches = [path for path in matches if path in candidates]
        if len(matches) > 1:
            raise InputError(
                f"{row.where}: {row.text('file')!r} is ambiguous: it may be {self._listing.name(matches[0])} or "
                f"{self._listing.name(matches[1])}. Give its folder too."
            )
        return matches[0] if matches else None

    def _named_in(self, row: Row) -> Path | None:
        """The file of the corpus that a row names."""
        for written in _written_paths(row):
            exact = row.layout.path.parent / written
            if exact in self.patients:
                return exact
            # A path from another machine matches by its end, but never by its file name alone.
            for first in range(max(len(written.parts) - 1, 1)):
                if path := self._called("/".join(written.parts[first:]), row):
                    return path
        return None

    def _add_absent(self, row: Row) -> Path:
        """A file that is not there becomes a recording without a signal."""
        written = _written_paths(row)[0]
        parts = [part for part in written.parts if part != ".." and "/" not in part]
        if written.is_absolute() or ":" in (row.text("file") or ""):  # from another machine
            parts = parts[-2:]
        path = row.layout.path.parent.joinpath(*(parts or ["unnamed"]))
        self.recordings.setdefault(path, Recording(self._listing.name(path)))
        if id := row.text("patient"):
            others = self._candidates(row)
            self.patients.setdefault(path, self.patients[others[0]] if others else id)
        else:
            self.patients.setdefault(path, self._patient_of(path))
        return path

    def _covers(self, path: Path, moment: datetime) -> bool:
        recording = self.recordings.get(path)
        if recording is None or recording.started is None:
            return False
        return 0 <= (moment - recording.started).total_seconds() < recording.duration_s

    def _covering(self, row: Row, moment: datetime) -> Path | None:
        paths = [path for path in self._candidates(row) if self._covers(path, moment)]
        if len({self.patients[path] for path in paths}) > 1:
            raise InputError(f"{row.where}: several patients were recorded then. Add a column 'patient'.")
        return paths[0] if paths else None

    def _add_unrecorded(self, row: Row) -> Path:
        """A place for a seizure that no recording covers, which still shapes the labels around it."""
        ids = {self.patients[path] for path in self._candidates(row)}
        if len(ids) > 1:
            raise InputError(f"{row.where}: no recording covers this seizure. Add a column 'patient'.")
        table, sheet = row.layout.path, row.layout.sheet
        place = f"{sheet} line {row.line}" if sheet else f"line {row.line}"
        path = table.with_name(f"{table.name} {place}")
        self.unrecorded.add(path)
        self.recordings[path] = Recording(self._listing.name(path))
        if ids:
            self.patients[path] = ids.pop()
        else:
            self.patients[path] = row.text("patient") or path.parent.name
        return path

    def locate(self, row: Row, needed: bool) -> Path | None:
        """The recording of a row that has a file or a date.

        If the corpus has none, one without a signal is made where it is `needed`.
        """
        moment = row.moment_if_dated("onset")
        path = None
        if row.text("file"):
            path = self._named_in(row)
            if path is None and needed:
                path = self._add_absent(row)
        elif moment:
            path = self._covering(row, moment)
            if path is None and needed:
                path = self._add_unrecorded(row)
        if path is None:
            return None
        if path not in self.recordings:
            self.recordings[path] = self._listing.open(path)
        recording = self.recordings[path]
        if moment and not (recording.source or recording.started):
            self.recordings[path] = replace(recording, started=moment)
        return path
