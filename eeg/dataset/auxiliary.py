"""Signals from outside the EEG, such as heart rate: a table of them, and their values at each decision."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple

import numpy as np

from ...core.arrays import Floats, Int16
from ...core.decision import UNKNOWN, Modulator
from ...core.errors import InputError
from ...core.files import read_limited, sha256, write_atomically
from ...core.run import MANIFEST, Run
from ...core.text import MAX_TEXT_BYTES
from ..names import name_key, patient_key
from ..tables.sheet import Sheet, read_table
from ..tables.values import Row, heading
from ..tables.workbook import is_workbook
from .record import DIGEST_DIGITS, AuxiliaryRecord, data_record
from .windows import Segment, Windows

MAX_SIGNALS = 8
MAX_AGE_S = 600
"""A value holds until the next one, but no longer than this."""
_COLUMNS = {
    "file": ("file", "recording", "filename"),
    "patient": ("patient", "subject"),
    "time": ("time", "t", "timestamp", "datetime", "onset"),
}


def _moment_s(moment: datetime) -> float:
    """Only differences matter, so any origin would do."""
    return (moment - datetime(2000, 1, 1)).total_seconds()


class _Owner(NamedTuple):
    """Whose a row is: a file's, with a time from its start, or a patient's, with a date. An empty id is anyone's."""

    kind: Literal["file", "patient"]
    name: str


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Each of the `rows` is a time and then each signal's value, NaN where it has none. They are in time order."""

    path: Path
    names: tuple[str, ...]
    rows: dict[_Owner, Floats]

    def _rows_of(self, segment: Segment) -> tuple[Floats, float] | None:
        """A segment's rows, and the time in them at which its recording starts."""
        recording = segment.recording
        patient = patient_key(segment.patient)
        path = PurePosixPath(recording.name)
        for name in (str(path), f"{patient}/{path.name}", path.name):
            owner = _Owner("file", name_key(name))
            if owner in self.rows:
                return self.rows[owner], 0.0
        for owner in (_Owner("patient", patient), _Owner("patient", "")):
            if recording.started and owner in self.rows:
                return self.rows[owner], _moment_s(recording.started)
        return None

    def at(self, windows: Windows) -> Floats:
        """The latest value of each signal at each decision, (windows, signals); NaN where there is none."""
        values = np.full((len(windows), len(self.names)), np.nan)
        for segment in windows.segments:
            rows_and_start = self._rows_of(segment)
            if rows_and_start is None:
                continue
            rows, start_s = rows_and_start
            now_s = windows.recording_s[segment.windows] + start_s
            for index in range(len(self.names)):
                values[segment.windows, index] = _latest(rows[:, 0], rows[:, index + 1], now_s)
        return values

    def keep(self, folder: Path, parts: list[Windows]) -> AuxiliaryRecord:
        """Copy the table into a run."""
        content = read_limited(self.path, MAX_TEXT_BYTES)
        copy = write_atomically(folder / f"data-{sha256(content)[:12]}.csv", content)
        digests = {segment.digest[:DIGEST_DIGITS] for part in parts for segment in part.segments}
        return AuxiliaryRecord(copy.name, " ".join(sorted(digests)))


def _latest(times_s: Floats, series: Floats, now_s: Floats) -> Floats:
    """The last known value of a `series` at each moment; NaN if there is none, or it is too old."""
    known = ~np.isnan(series)
    times_s = np.r_[-np.inf, times_s[known]]
    series = np.r_[np.nan, series[known]]
    latest = np.searchsorted(times_s, now_s, side="right") - 1
    return np.where(now_s - times_s[latest] <= MAX_AGE_S, series[latest], np.nan)


def _signal_columns(table: Sheet) -> list[int]:
    """A column without a single number, such as one of remarks, is no signal."""
    positions = []
    for position, name in enumerate(table.header):
        if not name or position in table.positions.values():
            continue
        if any(re.match(r"\W*\d", row.text(position) or "") for row in table.rows):
            positions.append(position)
    return positions


def _owners_and_time(row: Row) -> tuple[set[_Owner], float]:
    """A row has several owners only where the spelling of a name is in doubt."""
    patients = [patient_key(id) for id in row.spellings("patient")]
    if moment := row.moment_if_dated("time"):
        return {_Owner("patient", id) for id in patients or [""]}, _moment_s(moment)
    time_s = row.seconds("time") if row.text("file") else None
    if time_s is None:
        raise InputError(f"{row.where}: a row needs a file and the seconds into it, or a date and time.")
    paths = [PurePosixPath(name_key(name)) for name in row.spellings("file")]
    if patients and len(paths[0].parts) == 1:
        paths = [id / path for id in patients for path in paths]
    return {_Owner("file", str(path)) for path in paths}, time_s


def read_auxiliary(path: str | Path) -> Auxiliary:
    """Read `file,time,SIGNAL...` with times in seconds, or `patient,time,SIGNAL...` with dates and times."""
    if is_workbook(Path(path)):  # a run keeps its copy as one table of text
        raise InputError(f"{path} is a workbook. Save the auxiliary signals as CSV.")
    table = read_table(Path(path), _COLUMNS, [("time",)])
    positions = _signal_columns(table)
    names = tuple(table.header[position] for position in positions)
    if not (1 <= len(names) <= MAX_SIGNALS and len(set(names)) == len(names) and table.rows):
        raise InputError(
            f"{path} needs rows under a header such as file,time,heart_rate, with 1 to {MAX_SIGNALS} signals "
            f"of different names, in numbers. It has {len(table.rows)} rows and the columns {', '.join(table.header)}."
        )
    by_owner = defaultdict(list)
    for row in table.rows:
        owners, time_s = _owners_and_time(row)
        for owner in owners:
            by_owner[owner].append([time_s, *(row.number(position) for position in positions)])
    ordered = {}
    for owner, numbers in by_owner.items():
        rows = np.array(numbers, float)
        ordered[owner] = rows[np.argsort(rows[:, 0], kind="stable")]
    return Auxiliary(Path(path), names, ordered)


def to_counts(values: Floats, counts_per_unit: Floats | float) -> Int16:
    """Values as the device takes them."""
    rounded = np.clip(np.round(values * counts_per_unit), -32767, 32767)
    counts: Int16 = np.nan_to_num(rounded, nan=UNKNOWN).astype(np.int16)
    return counts


def counts_for(modulators: tuple[Modulator, ...], auxiliary: Auxiliary, windows: Windows) -> Int16:
    """The values that these modulators take at each decision."""
    columns = {heading(name).name: index for index, name in enumerate(auxiliary.names)}
    columns |= {name: index for index, name in enumerate(auxiliary.names)}
    chosen = []
    for modulator in modulators:
        index = columns.get(modulator.name, columns.get(heading(modulator.name).name))
        if index is None:
            raise InputError(f"{auxiliary.path} has no numbers for {modulator.name!r}, which the run fuses.")
        chosen.append(index)
    values = auxiliary.at(windows)[:, chosen]
    return to_counts(values, np.array([modulator.counts_per_unit for modulator in modulators]))


def auxiliary_values(run: Run, windows: Windows, table: str | Path | None = None) -> Int16 | None:
    """The run's auxiliary signals at each decision, (windows, signals); None if it fuses none.

    Without a `table` they come from the one that it was trained with, and are unknown for other recordings.
    """
    modulators = run.manifest.policy.auxiliary
    if table is not None:
        if not modulators:
            raise InputError(f"{run.path} was trained without --auxiliary, so it has no use for {table}.")
        return counts_for(modulators, read_auxiliary(table), windows)
    if not modulators:
        return None
    kept = data_record(run).auxiliary
    if kept is None:
        raise InputError(f"{run.path / MANIFEST} is damaged: its data names no table of auxiliary signals.")
    counts = counts_for(modulators, read_auxiliary(run.path / Path(kept.file).name), windows)
    for segment in windows.segments:
        if (
            segment.digest[:DIGEST_DIGITS] not in kept.recordings
        ):  # another corpus may use the same file names
            counts[segment.windows] = UNKNOWN
    return counts
