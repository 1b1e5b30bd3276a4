"""Signals from outside the EEG, such as heart rate: a table of them, and their values at each decision."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...core.arrays import Floats, Int16
from ...core.decision import UNKNOWN, Modulator
from ...core.errors import InputError
from ...core.files import read_limited, sha256, write_atomically
from ...core.records import parse
from ...core.run import MANIFEST, Run
from ...core.text import MAX_TEXT_BYTES
from ..names import name_key, patient_key
from ..tables.sheet import read_table
from ..tables.values import heading
from ..tables.workbook import SUFFIXES
from .seen import DIGITS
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
    return (moment - datetime(2000, 1, 1)).total_seconds()


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Rows of a time and each signal's value, NaN where it has none.

    They are kept by ("file", name), with times from the start of that recording, or by ("patient", id), with
    dates and times. An empty id stands for any patient.
    """

    path: Path
    names: tuple[str, ...]
    rows: dict[tuple[str, str], Floats]

    def _rows_of(self, segment: Segment) -> tuple[Floats, float] | None:
        """A segment's rows, and the time in them at which its recording starts."""
        path, started = PurePosixPath(segment.recording.name), segment.recording.started
        names = path, f"{patient_key(segment.patient)}/{path.name}", path.name
        places = [(("file", name_key(str(name))), 0.0) for name in names]
        if started:
            places += [(("patient", id), _moment_s(started)) for id in (patient_key(segment.patient), "")]
        return next(((self.rows[key], origin_s) for key, origin_s in places if key in self.rows), None)

    def at(self, windows: Windows) -> Floats:
        """The latest value of each signal at each decision, (windows, signals); NaN where there is none."""
        values = np.full((len(windows), len(self.names)), np.nan)
        for segment in windows.segments:
            if not (found := self._rows_of(segment)):
                continue
            now_s = windows.recording_s[segment.windows] + found[1]
            for index, column in enumerate(found[0].T[1:]):
                known = ~np.isnan(column)
                times_s, series = np.r_[-np.inf, found[0][known, 0]], np.r_[np.nan, column[known]]
                latest = np.searchsorted(times_s, now_s, side="right") - 1
                fresh = now_s - times_s[latest] <= MAX_AGE_S
                values[segment.windows, index] = np.where(fresh, series[latest], np.nan)
        return values

    def keep(self, folder: Path, parts: list[Windows]) -> dict[str, Any]:
        """Copy the table into a run, and return the record of which signals it goes with."""
        content = read_limited(self.path, MAX_TEXT_BYTES)
        copy = write_atomically(folder / f"data-{sha256(content)[:12]}.csv", content)
        digests = {segment.digest[:DIGITS] for part in parts for segment in part.segments}
        return {"file": copy.name, "recordings": " ".join(sorted(digests))}


def read_auxiliary(path: str | Path) -> Auxiliary:
    """Read `file,time,SIGNAL...` with times in seconds, or `patient,time,SIGNAL...` with dates and times."""
    if Path(path).suffix.lower() in SUFFIXES:  # a run keeps its copy as one table of text
        raise InputError(f"{path} is a workbook. Save the auxiliary signals as CSV.")
    table = read_table(Path(path), _COLUMNS, [("time",)])
    # A column without a single number, such as one of remarks, is no signal.
    signals = [
        index
        for index, name in enumerate(table.header)
        if name
        and index not in table.positions.values()
        and any(re.match(r"\W*\d", row.text(index) or "") for row in table.rows)
    ]
    names = tuple(table.header[index] for index in signals)
    if not (1 <= len(names) <= MAX_SIGNALS and len(set(names)) == len(names) and table.rows):
        raise InputError(
            f"{path} needs rows under a header such as file,time,heart_rate, with 1 to {MAX_SIGNALS} signals "
            f"of different names, in numbers. It has {len(table.rows)} rows and the columns {', '.join(table.header)}."
        )
    rows = defaultdict(list)
    for row in table.rows:
        patients = [patient_key(id) for id in row.spellings("patient")]
        if moment := row.is_moment("time") and row.moment("time"):
            keys, time_s = {("patient", id) for id in patients or [""]}, _moment_s(moment)
        elif row.text("file") and (seconds := row.seconds("time")) is not None:
            paths = [PurePosixPath(name_key(name)) for name in row.spellings("file")]
            if patients and len(paths[0].parts) == 1:
                paths = [id / path for id in patients for path in paths]
            keys, time_s = {("file", str(path)) for path in paths}, seconds
        else:
            raise InputError(f"{row.where}: a row needs a file and the seconds into it, or a date and time.")
        for key in keys:
            rows[key].append([time_s, *map(row.number, signals)])
    ordered = {key: np.array(sorted(each, key=lambda row: row[0] or 0), float) for key, each in rows.items()}
    return Auxiliary(Path(path), names, ordered)


def to_counts(values: Floats, counts_per_unit: Floats | float) -> Int16:
    """Values as the device takes them."""
    rounded = np.clip(np.round(values * counts_per_unit), -32767, 32767)
    counts: Int16 = np.nan_to_num(rounded, nan=UNKNOWN).astype(np.int16)
    return counts


def counts_for(modulators: tuple[Modulator, ...], auxiliary: Auxiliary, windows: Windows) -> Int16:
    """The values that these modulators take at each decision."""
    columns = {heading(name)[0]: index for index, name in enumerate(auxiliary.names)}
    columns |= {name: index for index, name in enumerate(auxiliary.names)}
    chosen = []
    for modulator in modulators:
        index = columns.get(modulator.name, columns.get(heading(modulator.name)[0]))
        if index is None:
            raise InputError(f"{auxiliary.path} has no numbers for {modulator.name!r}, which the run fuses.")
        chosen.append(index)
    values = auxiliary.at(windows)[:, chosen]
    return to_counts(values, np.array([each.counts_per_unit for each in modulators]))


@dataclass(frozen=True)
class _Kept:
    file: str
    recordings: str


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
    kept = parse(_Kept, run.manifest.data.get("auxiliary"), run.path / MANIFEST)
    counts = counts_for(modulators, read_auxiliary(run.path / Path(kept.file).name), windows)
    for segment in windows.segments:
        if segment.digest[:DIGITS] not in kept.recordings:  # another corpus may use the same file names
            counts[segment.windows] = UNKNOWN
    return counts
