"""A user's tables of seizures: finding them, finding the recording of each row, and applying the rows."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from difflib import get_close_matches
from pathlib import Path, PurePosixPath

from ...core.errors import InputError
from ..corpus import Reading, Recording, Seizure
from ..events import UNREVIEWED
from ..formats.annotations import with_listed
from ..formats.opening import is_recording
from ..formats.pointers import PARTNERS, pointer_of
from ..names import name_key, patient_key
from ..notices import on_labels
from ..tables.sheet import NoHeader
from ..tables.values import Row
from ..tables.workbook import SUFFIXES
from .listing import Found, Listing
from .row_labels import is_seizure, other_columns, row_readings, rules_out_seizures
from .seizure_table import TABLE_PATTERN, is_review, listed_seizure, read_seizure_table
from .siena import LIST_PATTERN
from .verdicts import is_dismissed, is_doubtful, is_false_alarm, review_columns, with_verdicts


def seizure_tables(listing: Listing, others: Iterable[Path] = ()) -> list[Path]:
    """The tables to read. A workbook yields to a text table of its name, which was most likely saved from it."""
    tables = [
        p for p in (*listing.matching(TABLE_PATTERN), *others) if not re.fullmatch(LIST_PATTERN, p.name, re.I)
    ]
    tables = [path for path in tables if not is_recording(path)]
    as_text = {path.with_suffix("") for path in tables if path.suffix.lower() not in SUFFIXES}
    return [p for p in tables if p.suffix.lower() not in SUFFIXES or p.with_suffix("") not in as_text]


def _paths(row: Row) -> list[PurePosixPath]:
    return [PurePosixPath(text.replace("\\", "/").lstrip("'")) for text in row.spellings("file")]


def _same(one: Seizure, other: Seizure) -> bool:
    return abs(one.onset_s - other.onset_s) <= 1 and abs(one.end_s - other.end_s) <= 1


class Tables:
    """The recordings of a corpus, to which the rows of its tables are added. `patient_of` tells whose a file is.

    A table that is `correcting` a layout replaces the seizures of each file for which it lists any. Otherwise it
    adds to the files' own annotations. One that the user has `named` must bear on some recording.
    """

    def __init__(
        self,
        listing: Listing,
        found: Found,
        patient_of: Callable[[Path], str],
        correcting: bool,
        named: bool = False,
    ) -> None:
        self.listing, self.patient_of, self.correcting, self.named = listing, patient_of, correcting, named
        self.opened = {listing.root / r.name: r for recordings in found.values() for r in recordings}
        self.patient = {listing.root / r.name: id for id, recordings in found.items() for r in recordings}
        self.listed: dict[Path, list[Seizure]] = defaultdict(list)
        self.denied: dict[Path, list[Seizure]] = defaultdict(list)
        self.doubtful: dict[Path, list[Seizure]] = defaultdict(list)
        self.rejected: dict[Path, list[Seizure]] = defaultdict(list)
        self.readings: dict[Path, list[Reading]] = defaultdict(list)
        self.written_ids: dict[str, set[str]] = defaultdict(set)
        self.unrecorded: set[Path] = set()
        self.by_tail: dict[str, list[Path]] = defaultdict(list)
        self.by_patient: dict[str, list[Path]] = defaultdict(list)
        self.by_table: dict[Path, list[Path]] = {}
        # A recording that the layout left out is taken in if a table names it.
        self.patient |= {path: patient_of(path) for path in listing.recordings() if path not in self.patient}
        for path, id in self.patient.items():
            self.by_patient[patient_key(id)].append(path)
            parts = path.parts[max(len(listing.root.parts) - 1, 0) :]
            for tail in ("/".join(parts[index:]) for index in range(len(parts))):
                stem = tail.removesuffix(path.suffix)
                # A table may name either file of a format that has two, and leave out BIDS's ending.
                names = {stem + suffix for suffix in (path.suffix, "", PARTNERS.get(path.suffix, ""))}
                for name in names | {re.sub(r"(?<=.)_i?eeg$", "", stem) if "sub-" in stem else stem}:
                    self.by_tail[name_key(name)].append(path)

    def _candidates(self, row: Row) -> Collection[Path]:
        """The recordings of a row's patient, who is known by its cell, its table's name or its table's place."""

        def of(ids: Iterable[str]) -> list[Path]:
            return [path for key in set(map(patient_key, ids)) for path in self.by_patient.get(key, ())]

        if row.text("patient"):
            return of(row.spellings("patient"))
        table = row.layout.path
        if table not in self.by_table:
            beside = (path for path in self.opened if path.is_relative_to(table.parent))
            self.by_table[table] = of(re.split(r"[ _.-]", table.stem)) or list(beside) or list(self.opened)
        return self.by_table[table]

    def _known(self, row: Row, written: str) -> Path | None:
        """The file of the corpus that a row names."""
        names = _paths(row)
        for name in names:
            if (exact := row.layout.path.parent / name) in self.patient:
                return exact
            # A path from another machine matches by its end, but never by its file name alone.
            for index in range(max(len(name.parts) - 1, 1)):
                matches = self.by_tail.get(name_key("/".join(name.parts[index:])), [])
                if len(matches) > 1 or (matches and row.text("patient")):
                    own = self._candidates(row)
                    matches = [path for path in matches if path in own] if own else matches
                if len(matches) > 1:
                    raise InputError(
                        f"{row.where}: {written!r} is ambiguous: it may be {self.listing.name(matches[0])} or "
                        f"{self.listing.name(matches[1])}. Give its folder too."
                    )
                if matches:
                    return matches[0]
        return None

    def _absent(self, row: Row, written: str) -> Path:
        """A file that is not there becomes a recording without a signal."""
        name = _paths(row)[0]
        parts = [part for part in name.parts if part != ".." and "/" not in part]
        foreign = name.is_absolute() or ":" in written
        path = row.layout.path.parent.joinpath(*(parts[-2:] if foreign else parts) or ["unnamed"])
        self.opened.setdefault(path, Recording(self.listing.name(path)))
        own = self._candidates(row) if row.text("patient") else ()
        known = next((self.patient[other] for other in own), row.text("patient"))
        self.patient.setdefault(path, known or self.patient_of(path))
        return path

    def _place(self, row: Row, needed: bool) -> Path | None:
        """The recording of a row. If the corpus has none, one without a signal is made where it is `needed`."""
        moment = row.moment("onset") if row.is_moment("onset") else None
        if written := row.text("file"):
            path = self._known(row, written) or (self._absent(row, written) if needed else None)
        elif moment:
            path = self._covering(row, moment) or (self._unrecorded(row) if needed else None)
        elif self.named and len(self.opened) == 1:
            (path,) = self.opened
        elif needed or self.named:
            raise InputError(f"{row.where}: a seizure needs a file, or an onset with a date and time.")
        else:
            return None
        if path and path not in self.opened:
            self.opened[path] = self.listing.open(path)
        if path and moment and not (recording := self.opened[path]).source:
            self.opened[path] = replace(recording, started=recording.started or moment)
        return path

    def _add(self, row: Row, readings: Sequence[Reading]) -> bool:
        """Returns whether the row is about a recording of the corpus."""
        seizure = is_seizure(readings)
        inside = row.layout.path.is_relative_to(self.listing.root) and not self.named
        timed = any(row.text(column) for column in ("onset", "duration", "end"))
        whole = bool(row.text("onset") and (row.text("duration") or row.text("end")))
        if seizure and not whole and (timed or not row.text("file")):
            raise InputError(f"{row.where}: a seizure needs an onset, and a duration or an end.")
        path = self._place(row, needed=seizure and timed and inside)
        if seizure and not timed and (path or inside):
            text = f"{row.where}: {row.text('file')} has no times, and is taken to have no seizure."
            self.listing.warnings.append(on_labels(text, "no times", row.where))
        if path is None:
            return False
        self.readings[path] += readings
        stretch = Seizure(0.0, math.inf, row.where)
        if whole:
            stretch = listed_seizure(row, self.opened[path], self.listing.warnings)
        if seizure and whole:
            self.listed[path].append(stretch)
        elif (whole or not timed) and self._denies(readings):
            self.denied[path].append(stretch)
        if whole and is_doubtful(readings):
            self.doubtful[path].append(stretch)
        elif whole and is_false_alarm(readings):
            self.rejected[path].append(stretch)
        if id := row.text("patient"):
            self.written_ids[self.patient[path]].add(patient_key(id))
        return True

    def _denies(self, readings: Sequence[Reading]) -> bool:
        """Whether a row that lists no seizure also takes back those of the recording's own annotations."""
        if not readings or rules_out_seizures(readings):
            return True
        reviewed = not any(reading.text.endswith(UNREVIEWED) for reading in readings)
        return (is_dismissed(readings) or (is_doubtful(readings) and reviewed)) and not self.listing.unchecked

    def _covering(self, row: Row, moment: datetime) -> Path | None:
        holders = [
            path
            for path in self._candidates(row)
            if path in self.opened
            and (started := self.opened[path].started)
            and 0 <= (moment - started).total_seconds() < self.opened[path].duration_s
        ]
        if len({self.patient[path] for path in holders}) > 1:
            raise InputError(f"{row.where}: several patients were recorded then. Add a column 'patient'.")
        return holders[0] if holders else None

    def _unrecorded(self, row: Row) -> Path:
        """A place for a seizure that no recording covers, which still shapes the labels around it."""
        ids = {self.patient[path] for path in self._candidates(row)}
        if len(ids) > 1:
            raise InputError(f"{row.where}: no recording covers this seizure. Add a column 'patient'.")
        path = row.layout.path.with_name(
            " ".join(filter(None, [row.layout.path.name, row.layout.sheet, f"line {row.line}"]))
        )
        self.unrecorded.add(path)
        self.opened[path] = Recording(self.listing.name(path))
        self.patient[path] = ids.pop() if ids else row.text("patient") or path.parent.name
        return path

    def _read(self, table: Path) -> None:
        listing = self.listing
        if not listing.take(table):
            for path in [path for path in self.opened if path.is_relative_to(table.parent)]:
                self.opened[path] = listing.unlabelled(self.opened[path])
            return
        try:
            sheet = read_seizure_table(table)
        except NoHeader as error:
            # A corpus may come with a summary of its own under such a name.
            if not self.correcting:
                raise
            listing.warnings.append(on_labels(f"{table} is not used. {error}", "no header", table))
            return
        if self.correcting or table.suffix.lower() in SUFFIXES:
            listing.corrections.append(table.name)
        for title in sheet.passed_over:
            text = f"{table}: the sheet {title!r} is not used, since it has no columns for a seizure's times."
            listing.warnings.append(on_labels(text, "unused sheet", title))
        vocabulary = listing.vocabulary
        kept = review_columns if is_review(sheet.header) else list
        readings = row_readings(sheet.rows, kept(other_columns(sheet.rows, vocabulary)), vocabulary)
        if not listing.unchecked:
            columns = kept(other_columns(sheet.rows, vocabulary, past_header=True))
            readings = with_verdicts(readings, columns, vocabulary, listing.warnings)
        elsewhere = [row for row, own in readings.items() if not self._add(row, own)]
        self._warn_of_rows(table, readings, elsewhere)

    def _warn_of_rows(
        self, table: Path, readings: dict[Row, list[Reading]], elsewhere: Sequence[Row]
    ) -> None:
        """Of those that nobody has judged, and in a table that was named, of those on other recordings."""
        warnings = self.listing.warnings
        if waiting := sum(any(each.text.endswith(UNREVIEWED) for each in own) for own in readings.values()):
            text = f"{table}: {waiting:,} of its rows have no verdict yet. Their events are left out."
            warnings.append(on_labels(text, "unreviewed", table))
        if not (self.named and elsewhere):
            return
        first = elsewhere[0]
        cause = f"{first.where} is about {first.text('file') or first.text('onset')!r}"
        if len(elsewhere) == len(readings):
            example = next(iter(self.opened.values())).name
            raise InputError(f"No row of {table} is about these recordings, such as {example}. {cause}.")
        text = f"{cause}, which is not among these recordings. {len(elsewhere):,} such rows are passed over."
        warnings.append(on_labels(text, "rows on other recordings", table))

    def _with_rows(self, path: Path) -> Recording:
        recording, listed, kept = self.opened[path], self.listed[path], []
        for own in recording.seizures:
            middle_s = own.onset_s + own.duration_s / 2
            against = [
                stretch for stretch in self.denied[path] if stretch.onset_s <= middle_s < stretch.end_s
            ]
            if not (against := against or (listed if self.correcting else [])):
                kept.append(own)
            elif not any(_same(own, seizure) for seizure in listed):
                text = (
                    f"{own.origin}: the seizure at {own.onset_s:g} s in {recording.name} is left out, since "
                    f"{against[0].origin} corrects that file."
                )
                self.listing.warnings.append(on_labels(text, "corrected", own.origin))
                self.listing.corrections.append(against[0].origin)
        for seizure in listed:
            if denial := next((stretch for stretch in self.denied[path] if _same(seizure, stretch)), None):
                text = f"{seizure.origin} lists a seizure that {denial.origin} denies. It counts: remove one row."
                self.listing.warnings.append(on_labels(text, "rows disagree", seizure.origin))
        readings = (*recording.readings, *self.readings[path])
        recording = replace(
            recording,
            seizures=tuple(kept),
            readings=readings,
            doubtful=(*recording.doubtful, *self.doubtful[path]),
            rejected=(*recording.rejected, *self.rejected[path]),
        )
        return with_listed(recording, listed, self.listing.warnings)

    def _warn_without_signal(self, path: Path, present: Sequence[str]) -> None:
        name, warnings = self.opened[path].name, self.listing.warnings
        if path in self.unrecorded:
            cause = f"no recording of {self.patient[path]} covers this time"
        elif name in self.listing.failures:
            cause = f"{name} cannot be read"
        elif not os.path.isfile(path) or pointer_of(path):
            near = get_close_matches(name, present, 1, 0.8) if self.listed[path] else []
            cause = f"{name} is not there" + (f" (is it {near[0]}?)" if near else "")
        elif path not in self.listing.recordings():
            cause = f"{name} is in no format that is read (preictal.eeg.save_recordings writes arrays in one)"
        else:
            cause = f"{name} gives no signal"
            if not self.opened[path].spans and path.suffix.lower() not in (".csv", ".txt"):
                warnings.append(
                    on_labels(f"{name} holds annotations alone, and no signal.", "no signal", name)
                )
        for seizure in self.listed[path]:
            text = f"{seizure.origin}: {cause}. The seizure is listed, but has no signal."
            warnings.append(on_labels(text, "seizure without signal", seizure.origin))

    def applied(self, above: Iterable[Path] = ()) -> Found:
        """The recordings with their rows. Of the tables `above` the corpus, only rows on its files count."""
        for table in seizure_tables(self.listing, above):
            self._read(table)
        present = [recording.name for recording in self.opened.values() if recording.source]
        found: Found = defaultdict(list)
        for path, recording in self.opened.items():
            found[self.patient[path]].append(self._with_rows(path))
            if not (recording.source or self.named or (self.correcting and recording.spans)):
                self._warn_without_signal(path, present)
        for id, written in self.written_ids.items():
            if len(written) > 1:
                text = (
                    f"Patient {id}: the table gives these files to {len(written)} patients, but they share a folder "
                    "and are taken for one person's. Give each patient a folder."
                )
                self.listing.warnings.append(on_labels(text, "shared folder", id))
        return found
