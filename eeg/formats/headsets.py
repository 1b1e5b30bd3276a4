"""Recordings that headsets' programs write as text: the OpenBCI GUI's, and a Muse's by muselsl or Mind Monitor.

Each has a row for each sample, in microvolts, stamped by the computer when it arrived.
"""

import csv
import math
import os
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.text import encoding_of, opening_text
from ..channels import channel
from ..corpus import Recording, Span, unbroken
from ..notices import Notice, on_labels
from . import stamps
from .annotations import Annotation
from .edf import MAX_RATE_HZ
from .headset_columns import (
    DECIMAL_COMMA,
    MUSE_ELECTRODE,
    Columns,
    is_number,
    muse_columns,
    number,
    openbci_columns,
)

MAX_BYTES = 2 << 30
MAX_HEADER_ROWS = 50
MIN_RATE_HZ = 16
_DECIMAL_COMMAS = re.compile(r"\d+(,0+)?(, -?\d+,\d+(E-?\d+)?){4}")
"""In some locales the GUI wrote `0, 20006,47, 20022,53`, where only the space tells the two commas apart."""

_Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True, eq=False)
class _Content:
    """`starts` are the local times of the first samples, and `marks` the index of a sample and a text.

    `cut` tells whether the last row was incomplete.
    """

    columns: Columns
    samples: Floats
    stamps_s: Floats
    starts: list[datetime | None]
    marks: list[tuple[int, str]]
    cut: bool


def _is_muse_header(line: str) -> bool:
    cells = [cell.strip(" \"'") for cell in re.split(r"[,;\t|]", line)]
    return any(map(MUSE_ELECTRODE.fullmatch, cells)) and any(c.lower().startswith("time") for c in cells)


def _header_row(lines: Sequence[str]) -> int | None:
    """The index of the line that shows the file to be a headset's."""
    shows = (line.lstrip(' "').lower().startswith("%openbci") or _is_muse_header(line) for line in lines)
    return next((index for index, found in enumerate(shows) if found), None)


def is_headset_text(path: Path) -> bool:
    if path.suffix.lower() not in (".txt", ".csv"):
        return False
    lines = [line for line in opening_text(path).split("\n") if line.strip()]
    return _header_row(lines[:MAX_HEADER_ROWS]) is not None


def _rows(path: Path, unchecked: bool) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, from the header on, each with its line number."""
    with path.open("rb") as binary:
        encoding = encoding_of(binary.read(400)).replace("utf-8", "utf-8-sig")
    with path.open(encoding=encoding, errors="replace") as file:
        lines = iter(lambda: file.readline(1 << 16), "")
        opening = list(islice(lines, 4 * MAX_HEADER_ROWS))
        skipped = _header_row(opening) or 0
        delimiter = max(
            ";\t|,",
            key=lambda mark: sum(line.count(mark) * (1 + (mark != ",")) for line in opening[skipped:]),
        )
        body: Iterator[str] = chain(opening[skipped:], lines)
        if any(map(_DECIMAL_COMMAS.match, opening)) and not unchecked:
            body = (re.sub(r"(?<=\d),(?=\d)", ".", line) for line in body)
        reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                if "".join(cells).strip(" \t\0\x1a\xa0"):
                    yield skipped + reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"{path}, line {skipped + reader.line_num}: {error}.") from error


def _columns(path: Path, rows: Iterator[tuple[int, list[str]]], unchecked: bool) -> tuple[Columns, _Rows]:
    """The columns, and the rows of samples that were read to find them."""
    head = list(islice(rows, MAX_HEADER_ROWS))
    if not head[0][1][0].startswith("%"):
        return muse_columns(path, head[0][1]), head[1:]
    comments = [cells[0] for _, cells in head if cells[0].startswith("%")]
    head = [row for row in head if not row[1][0].startswith("%")]
    # One version writes a row of zeros where the header should be.
    if head and all(re.fullmatch(r"\s*0?[.,]?0*\s*", cell) for cell in head[0][1]):
        head = head[1:]
    header = head.pop(0)[1] if head and not is_number(head[0][1][0]) else []
    if not head:
        raise InputError(f"{path} holds no samples: it is empty or was cut short.")
    return openbci_columns(path, "\n".join(comments), header, [cells for _, cells in head], unchecked), head


def _ends_in_line_break(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)  # the longest that a character is, in UTF-32
        return file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def _length(cell: str) -> tuple[bool, int]:
    """Whether a number has decimals and how many, or else how many digits. Cutting it makes this smaller."""
    parts = re.split("[.,]", cell.strip())
    return len(parts) > 1, len(parts[-1])


def _ends_in_cut_cell(path: Path, columns: Columns, head: _Rows, last: tuple[int, list[str]]) -> bool:
    """Whether the file stops inside a sample or a stamp, which still reads as a number."""
    at = len(last[1]) - 1
    whole = [_length(cells[at]) for line, cells in head if line < last[0] and at < len(cells) and cells[at]]
    if not whole or not (at in columns.eeg or at == columns.stamp):
        return False
    return _length(last[1][at]) < min(whole) and not _ends_in_line_break(path)


def _refusal(path: Path, line: int, cells: Sequence[str], columns: Columns) -> InputError:
    if columns.width and any(cells[columns.width :]):
        return InputError(
            f"{path}, line {line}: there are {len(cells)} cells, where the file has {columns.width} columns. Two "
            f"rows may have run together. {DECIMAL_COMMA}"
        )
    return InputError(
        f"{path}, line {line}: {','.join(cells)[:60]!r} is not a time and {len(columns.eeg)} samples."
    )


@lru_cache(maxsize=1)
def _parse(path: Path, version: tuple[int, int], unchecked: bool) -> _Content:
    """Only one file is held in memory at a time. `version` changes with the file."""
    rows = _rows(path, unchecked)
    columns, head = _columns(path, rows, unchecked)
    samples, stamps_s = array("f"), array("d")
    marks: list[tuple[int, str]] = []
    starts: list[datetime | None] = []
    least, most = max(columns.stamp or 0, columns.clock or 0) + 1, None if unchecked else columns.width
    failure, last = None, None
    for line, cells in chain(head, rows):
        if failure:
            raise failure
        # Mind Monitor gives each event a row of its own, without samples.
        texts = [cells[at].strip() for at in columns.markers if at < len(cells)]
        for text in (text for text in texts if text.strip("0.,") and not text.startswith("/muse/")):
            marks.append((len(stamps_s), f"Marker {text.removesuffix('.0')}" if is_number(text) else text))
        if columns.rate_hz is None and not any(cells[at] for at in columns.eeg if at < len(cells)):
            continue
        try:
            values = [number(cells[at]) for at in columns.eeg]
            stamp_s = 0.0 if columns.stamp is None else stamps.stamp_s(cells[columns.stamp])
            if len(cells) < least or (most and any(cells[most:])) or not math.isfinite(stamp_s):
                raise ValueError
            if len(starts) <= stamps.NEIGHBOURS:
                starts.append(
                    stamps.local_time(stamp_s, None if columns.clock is None else cells[columns.clock])
                )
        except (ValueError, IndexError):
            failure = _refusal(path, line, cells, columns)
            continue
        samples.extend(values)
        stamps_s.append(stamp_s)
        last = line, cells
    if last is None:
        raise failure or InputError(f"{path} holds no samples: it is empty or was cut short.")
    cut = failure is not None
    if not (cut or unchecked) and _ends_in_cut_cell(path, columns, head, last):
        cut = True
        del samples[-len(columns.eeg) :], stamps_s[-1]
    frames = np.frombuffer(samples, np.float32).reshape(-1, len(columns.eeg))
    return _Content(columns, frames.T, np.frombuffer(stamps_s), starts, marks, cut)


def _content(path: Path, unchecked: bool) -> _Content:
    status = path.stat()
    if status.st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes. Convert it to BDF.")
    return _parse(path, (status.st_size, status.st_mtime_ns), unchecked)


@dataclass(frozen=True)
class _Source:
    files: tuple[Path]
    unchecked: bool

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        samples = _content(self.files[0], self.unchecked).samples
        if stop > samples.shape[1]:
            raise InputError(f"{self.files[0]} became shorter while it was read.")
        return samples[:, start:stop][list(channels)]


def _timed(
    content: _Content, rate_hz: float, path: Path, warnings: list[str], unchecked: bool
) -> tuple[tuple[Span, ...], datetime | None]:
    """The spans of a recording, and its start."""
    if not content.stamps_s.any():
        return unbroken(len(content.stamps_s) / rate_hz), None
    late_s, first = stamps.lateness_s(content.stamps_s, rate_hz), 0
    if not unchecked:
        late_s, stray = stamps.without_strays(late_s)
        if stray.any():
            text = (
                f"{path} has time stamps that do not fit those around them ({stray.sum():,}), the first at sample "
                f"{stray.argmax() + 1:,}. Their samples are kept, and timed by their neighbours."
            )
            warnings.append(on_labels(text, "stray stamps", path))
        first = int(stray[: len(content.starts)].argmin())
        late_s = stamps.without_setbacks(late_s, rate_hz, path, warnings)
    started = content.starts[first]
    return stamps.spans_of(late_s, rate_hz, path, warnings), started and started - timedelta(
        seconds=first / rate_hz
    )


def read_headset_text(
    path: Path, name: str, warnings: list[str], unchecked: bool = False
) -> tuple[Recording, list[Annotation]]:
    """The recording and its markers. Unlike other formats, this one must be read whole to learn its length.

    With `unchecked`, each row is believed, as it was when some stored runs were trained.
    """
    content = _content(path, unchecked)
    rate_hz = content.columns.rate_hz or stamps.measured_rate_hz(content.stamps_s)
    if not (content.columns.rate_hz or MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ):
        text = (
            f"{path} has about {rate_hz:g} rows a second by its time stamps, so it is no raw EEG and is left out. "
            "In Mind Monitor, set the recording interval to Constant."
        )
        warnings.append(Notice(text, "no raw EEG", path))
        return Recording(name), []
    if content.cut:
        warnings.append(
            Notice(f"{path} ends in a row that is not whole, which is left out.", "cut row", path)
        )
    warnings += content.columns.warnings
    spans, started = _timed(content, rate_hz, path, warnings, unchecked)
    channels = [channel(label, rate_hz) for label in content.columns.eeg.values()]
    low_uv, high_uv, margin_uv = content.columns.range_uv
    # Samples beyond the maker's range show that the file has another gain, or was worked on.
    if not np.any((content.samples < low_uv - margin_uv) | (content.samples > high_uv + margin_uv)):
        channels = [item.clipping_at(low_uv, high_uv, margin_uv) for item in channels]
    # OpenBCI calls every input EXG, which elsewhere marks those that are not EEG.
    channels = [replace(item, eeg=True) if item.name.startswith("EXG") else item for item in channels]
    starts_s = [span.stored_s for span in spans]
    notes = []
    for index, text in content.marks:
        span = spans[int(np.searchsorted(starts_s, index / rate_hz, "right")) - 1]
        notes.append((span.offset_s + index / rate_hz - span.stored_s, 0.0, text))
    return Recording(name, tuple(channels), spans, _Source((path,), unchecked), started=started), notes
