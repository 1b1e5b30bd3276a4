"""A user's tables of seizures: finding them, and applying their rows to the recordings."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path

from ...core.errors import InputError
from ..corpus import Reading, Recording, Seizure
from ..events import UNREVIEWED
from ..formats.annotations import SAME_ONSET_S, with_listed
from ..formats.opening import is_recording
from ..formats.pointers import pointer_of
from ..names import patient_key
from ..notices import on_labels
from ..tables.sheet import NoHeader, Sheet
from ..tables.values import Row
from ..tables.workbook import is_workbook
from .listing import ByPatient, Listing
from .locating import Locator
from .row_labels import Column, is_seizure, other_columns, row_readings, rules_out_seizures
from .seizure_table import TABLE_PATTERN, is_review, listed_seizure, read_seizure_table
from .siena import LIST_PATTERN
from .verdicts import is_dismissed, is_doubtful, is_false_alarm, review_columns, with_verdicts

SIMILAR_NAME = 0.8
"""By difflib's ratio. A recording whose name is this like that of an absent one is suggested in its place."""


def seizure_tables(listing: Listing, others: Iterable[Path] = ()) -> list[Path]:
    """The tables to read. A workbook yields to a text table of its name, which was most likely saved from it."""
    tables = []
    for path in [*listing.matching(TABLE_PATTERN), *others]:
        if not (re.fullmatch(LIST_PATTERN, path.name, re.IGNORECASE) or is_recording(path)):
            tables.append(path)
    as_text = {path.with_suffix("") for path in tables if not is_workbook(path)}
    return [path for path in tables if not (is_workbook(path) and path.with_suffix("") in as_text)]


def _same(one: Seizure, other: Seizure) -> bool:
    return abs(one.onset_s - other.onset_s) <= SAME_ONSET_S and abs(one.end_s - other.end_s) <= SAME_ONSET_S


def _is_unreviewed(readings: Sequence[Reading]) -> bool:
    return any(reading.text.endswith(UNREVIEWED) for reading in readings)


@dataclass(frozen=True)
class _Listed:
    """What the rows say of one recording. In a stretch that is `denied`, its own annotations mark no seizure."""

    seizures: list[Seizure] = field(default_factory=list)
    denied: list[Seizure] = field(default_factory=list)
    doubtful: list[Seizure] = field(default_factory=list)
    rejected: list[Seizure] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)


class Tables:
    """Adds the rows of a corpus's tables to its recordings. `patient_of` tells whose a file is.

    A table that is `correcting` a layout replaces the seizures of each file for which it lists any. Otherwise it
    adds to the files' own annotations. One that the user has `named` must bear on some recording.
    """

    def __init__(
        self,
        listing: Listing,
        by_patient: ByPatient,
        patient_of: Callable[[Path], str],
        *,
        correcting: bool,
        named: bool = False,
    ) -> None:
        self._listing = listing
        self._locator = Locator(listing, by_patient, patient_of)
        self._correcting = correcting
        self._named = named
        self._listed: dict[Path, _Listed] = defaultdict(_Listed)
        self._written_ids: dict[str, set[str]] = defaultdict(set)

    def _warn(self, text: str, kind: str, subject: object) -> None:
        self._listing.notices.append(on_labels(text, kind, subject))

    def _place(self, row: Row, needed: bool) -> Path | None:
        if row.text("file") or row.is_moment("onset"):
            return self._locator.locate(row, needed)
        if self._named and len(self._locator.recordings) == 1:
            return next(iter(self._locator.recordings))
        if needed or self._named:
            raise InputError(f"{row.where}: a seizure needs a file, or an onset with a date and time.")
        return None

    def _denies(self, readings: Sequence[Reading]) -> bool:
        """Whether a row that lists no seizure also takes back those of the recording's own annotations."""
        if not readings or rules_out_seizures(readings):
            return True
        if self._listing.unchecked:
            return False
        return is_dismissed(readings) or (is_doubtful(readings) and not _is_unreviewed(readings))

    def _add_stretch(self, path: Path, row: Row, readings: Sequence[Reading]) -> None:
        """For a row that has an onset, and a duration or an end."""
        listed = self._listed[path]
        stretch = listed_seizure(row, self._locator.recordings[path], self._listing.notices)
        if is_seizure(readings):
            listed.seizures.append(stretch)
        elif self._denies(readings):
            listed.denied.append(stretch)
        if is_doubtful(readings):
            listed.doubtful.append(stretch)
        elif is_false_alarm(readings):
            listed.rejected.append(stretch)

    def _add(self, row: Row, readings: Sequence[Reading]) -> bool:
        """Returns whether the row is about a recording of the corpus."""
        seizure = is_seizure(readings)
        has_some_time = any(row.text(column) for column in ("onset", "duration", "end"))
        has_all_times = bool(row.text("onset") and (row.text("duration") or row.text("end")))
        names_file_alone = bool(row.text("file")) and not has_some_time
        if seizure and not (has_all_times or names_file_alone):
            raise InputError(f"{row.where}: a seizure needs an onset, and a duration or an end.")
        # A table from outside the corpus may well list other recordings too.
        table_is_inside = row.layout.path.is_relative_to(self._listing.root) and not self._named
        path = self._place(row, needed=seizure and has_all_times and table_is_inside)
        if seizure and names_file_alone and (path or table_is_inside):
            text = f"{row.where}: {row.text('file')} has no times, and is taken to have no seizure."
            self._warn(text, "no times", row.where)
        if path is None:
            return False

        self._listed[path].readings.extend(readings)
        if has_all_times:
            self._add_stretch(path, row, readings)
        elif not has_some_time and self._denies(readings):
            self._listed[path].denied.append(Seizure(0.0, math.inf, row.where))
        if id := row.text("patient"):
            self._written_ids[self._locator.patients[path]].add(patient_key(id))
        return True

    def _readings(self, sheet: Sheet) -> dict[Row, list[Reading]]:
        vocabulary = self._listing.vocabulary

        def columns(past_header: bool) -> list[Column]:
            others = other_columns(sheet.rows, vocabulary, past_header)
            return review_columns(others) if is_review(sheet.header) else others

        readings = row_readings(sheet.rows, columns(past_header=False), vocabulary)
        if self._listing.unchecked:
            return readings
        return with_verdicts(readings, columns(past_header=True), vocabulary, self._listing.notices)

    def _leave_out(self, folder: Path) -> None:
        """For the recordings beside a table that has not been fetched."""
        recordings = self._locator.recordings
        for path, recording in recordings.items():
            if path.is_relative_to(folder):
                recordings[path] = self._listing.unlabelled(recording)

    def _read(self, table: Path) -> None:
        if not self._listing.take(table):
            self._leave_out(table.parent)
            return
        try:
            sheet = read_seizure_table(table)
        except NoHeader as error:
            # A corpus may come with a summary of its own under such a name.
            if not self._correcting:
                raise
            self._warn(f"{table} is not used. {error}", "no header", table)
            return
        if self._correcting or is_workbook(table):
            self._listing.corrections.append(table.name)
        for title in sheet.passed_over:
            text = f"{table}: the sheet {title!r} is not used, since it has no columns for a seizure's times."
            self._warn(text, "unused sheet", title)
        self._add_rows(table, sheet)

    def _add_rows(self, table: Path, sheet: Sheet) -> None:
        by_row = self._readings(sheet)
        elsewhere = []
        for row, readings in by_row.items():
            if not self._add(row, readings):
                elsewhere.append(row)
        if unreviewed := sum(_is_unreviewed(readings) for readings in by_row.values()):
            text = f"{table}: {unreviewed:,} of its rows have no verdict yet. Their events are left out."
            self._warn(text, "unreviewed", table)
        if self._named and elsewhere:
            self._warn_of_rows_elsewhere(table, elsewhere, len(by_row))

    def _warn_of_rows_elsewhere(self, table: Path, elsewhere: Sequence[Row], all_rows: int) -> None:
        first = elsewhere[0]
        cause = f"{first.where} is about {first.text('file') or first.text('onset')!r}"
        if len(elsewhere) == all_rows:
            example = next(iter(self._locator.recordings.values())).name
            raise InputError(f"No row of {table} is about these recordings, such as {example}. {cause}.")
        text = f"{cause}, which is not among these recordings. {len(elsewhere):,} such rows are passed over."
        self._warn(text, "rows on other recordings", table)

    def _standing(self, recording: Recording, listed: _Listed) -> list[Seizure]:
        """Those of the recording's own seizures that no row overrules."""
        standing = []
        for seizure in recording.seizures:
            middle_s = seizure.onset_s + seizure.duration_s / 2
            overruling = [stretch for stretch in listed.denied if stretch.onset_s <= middle_s < stretch.end_s]
            if self._correcting:
                overruling += listed.seizures
            if not overruling:
                standing.append(seizure)
            elif not any(_same(seizure, other) for other in listed.seizures):
                text = (
                    f"{seizure.origin}: the seizure at {seizure.onset_s:g} s in {recording.name} is left out, since "
                    f"{overruling[0].origin} corrects that file."
                )
                self._warn(text, "corrected", seizure.origin)
                self._listing.corrections.append(overruling[0].origin)
        return standing

    def _with_rows(self, recording: Recording, listed: _Listed) -> Recording:
        standing = self._standing(recording, listed)
        for seizure in listed.seizures:
            denials = [stretch for stretch in listed.denied if _same(seizure, stretch)]
            if denials:
                text = f"{seizure.origin} lists a seizure that {denials[0].origin} denies. It counts: remove one row."
                self._warn(text, "rows disagree", seizure.origin)
        recording = replace(
            recording,
            seizures=tuple(standing),
            readings=(*recording.readings, *listed.readings),
            doubtful=(*recording.doubtful, *listed.doubtful),
            rejected=(*recording.rejected, *listed.rejected),
        )
        return with_listed(recording, listed.seizures, self._listing.notices)

    def _warn_without_signal(self, path: Path, present: Sequence[str]) -> None:
        recording = self._locator.recordings[path]
        name = recording.name
        seizures = self._listed[path].seizures
        if path in self._locator.unrecorded:
            cause = f"no recording of {self._locator.patients[path]} covers this time"
        elif name in self._listing.failures:
            cause = f"{name} cannot be read"
        elif not os.path.isfile(path) or pointer_of(path):
            cause = f"{name} is not there"
            similar = get_close_matches(name, present, n=1, cutoff=SIMILAR_NAME) if seizures else []
            if similar:
                cause += f" (is it {similar[0]}?)"
        elif path not in self._listing.recordings:
            cause = f"{name} is in no format that is read (preictal.eeg.save_recordings writes arrays in one)"
        else:
            cause = f"{name} gives no signal"
            if not recording.spans and path.suffix.lower() not in (".csv", ".txt"):
                self._warn(f"{name} holds annotations alone, and no signal.", "no signal", name)
        for seizure in seizures:
            text = f"{seizure.origin}: {cause}. The seizure is listed, but has no signal."
            self._warn(text, "seizure without signal", seizure.origin)

    def applied(self, above: Iterable[Path] = ()) -> ByPatient:
        """The recordings with their rows. Of the tables `above` the corpus, only rows on its files count."""
        for table in seizure_tables(self._listing, above):
            self._read(table)
        recordings = self._locator.recordings
        present = [recording.name for recording in recordings.values() if recording.source]
        by_patient: ByPatient = defaultdict(list)
        for path, recording in recordings.items():
            by_patient[self._locator.patients[path]].append(self._with_rows(recording, self._listed[path]))
            # A layout's own reader has already spoken of the recordings that it knows without their files.
            known_to_layout = self._correcting and recording.spans
            if not (recording.source or self._named or known_to_layout):
                self._warn_without_signal(path, present)
        for id, written in self._written_ids.items():
            if len(written) > 1:
                text = (
                    f"Patient {id}: the table gives these files to {len(written)} patients, but they share a folder "
                    "and are taken for one person's. Give each patient a folder."
                )
                self._warn(text, "shared folder", id)
        return by_patient
