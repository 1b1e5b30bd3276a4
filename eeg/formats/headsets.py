"""Recordings that headsets' programs write as text: the OpenBCI GUI, BrainFlow, muselsl, Mind Monitor, EmotivPRO.

Each has a row for each sample, in microvolts, stamped by the computer when it arrived.
"""

import math
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.progress import step
from ..channels import channel
from ..corpus import Recording
from ..former.reading import believed_timing
from ..notices import Notice
from . import stamps
from .annotations import Annotation
from .archives import check_shrinking
from .brainflow import brainflow_columns
from .edf import MAX_RATE_HZ
from .emotiv import emotiv_columns
from .headset_columns import DECIMAL_COMMA, Columns, is_number, muse_columns, number, openbci_columns
from .headset_rows import MAX_HEADER_ROWS, Program, Row, Rows, headset_texts
from .received import KEPT_FILES, Received, as_input
from .timing import NEIGHBOURS, rate_of, timing_of

MAX_BYTES = 16 << 30
"""Mind Monitor writes about half a gigabyte an hour."""
SLOW_BYTES = 64 << 20
"""A larger file takes long enough for the user to be told."""
BATCH_SAMPLES = 1 << 18
MIN_RATE_HZ = 16


@dataclass(eq=False)
class _Content:
    """`starts` are the local times of the first samples, and `marks` the index of a sample and a text.

    `cut` tells whether the last row was incomplete. `interpolated` counts the samples that the program made up.
    """

    columns: Columns
    received: Received
    starts: list[datetime | None] = field(default_factory=list)
    marks: list[tuple[int, str]] = field(default_factory=list)
    cut: bool = False
    interpolated: int = 0


def _no_samples(path: Path) -> InputError:
    return InputError(f"{path} holds no samples: it is empty or was cut short.")


def _is_zeros(row: Row) -> bool:
    return all(re.fullmatch(r"\s*0?[.,]?0*\s*", cell) for cell in row.cells)


def _openbci_columns(path: Path, head: list[Row], unchecked: bool) -> tuple[Columns, list[Row]]:
    comments = [row.cells[0] for row in head if row.cells[0].startswith("%")]
    rows = [row for row in head if not row.cells[0].startswith("%")]
    if rows and _is_zeros(rows[0]):  # one version writes such a row where the header should be
        del rows[0]
    header = []
    if rows and not is_number(rows[0].cells[0]):
        header = rows.pop(0).cells
    if not rows:
        raise _no_samples(path)
    return openbci_columns(path, "\n".join(comments), header, [row.cells for row in rows], unchecked), rows


def _columns(path: Path, rows: Rows, head: list[Row], unchecked: bool) -> tuple[Columns, list[Row]]:
    """The columns, and those of the first rows that hold samples."""
    if rows.program is Program.MUSE:
        first_samples = head[1].cells if len(head) > 1 else []
        return muse_columns(path, head[0].cells, first_samples, unchecked), head[1:]
    if rows.program is Program.EMOTIV:
        return emotiv_columns(path, rows.above, head[0].cells), head[1:]
    if rows.program is Program.BRAINFLOW:
        return brainflow_columns(path, head[0].cells), head
    return _openbci_columns(path, head, unchecked)


def _length(cell: str) -> tuple[bool, int]:
    """Whether a number has decimals and how many, or else how many digits. Cutting it makes this smaller."""
    parts = re.split("[.,]", cell.strip())
    return len(parts) > 1, len(parts[-1])


def _ends_in_short_cell(columns: Columns, head: list[Row], last: Row) -> bool:
    """Whether the last row stops inside a sample or a stamp, which still reads as a number."""
    position = len(last.cells) - 1
    if position not in columns.eeg and position != columns.stamp:
        return False
    above = [row.cells[position] for row in head if row.line < last.line and position < len(row.cells)]
    whole_lengths = [_length(cell) for cell in above if cell]
    return bool(whole_lengths) and _length(last.cells[position]) < min(whole_lengths)


def _refusal(path: Path, row: Row, columns: Columns) -> InputError:
    line, cells = row
    if columns.width and any(cells[columns.width :]):
        return InputError(
            f"{path}, line {line}: there are {len(cells)} cells, where the file has at most {columns.width}. Two "
            f"rows may have run together. {DECIMAL_COMMA}"
        )
    return InputError(
        f"{path}, line {line}: {','.join(cells)[:60]!r} is not a time and {len(columns.eeg)} samples."
    )


def _marks(cells: Sequence[str], columns: Columns) -> Iterator[str]:
    for position in columns.markers:
        text = cells[position].strip() if position < len(cells) else ""
        if not text.strip("0.,") or text.startswith("/muse/"):
            continue
        if is_number(text):
            # Markers are whole numbers, which Python writes with one decimal and C with six.
            yield "Marker " + re.sub(r"\.0$|[.,]0{6}$", "", text)
        else:
            yield text


def _has_samples(cells: Sequence[str], columns: Columns) -> bool:
    return any(cells[position] for position in columns.eeg if position < len(cells))


def _bookkeeping(cells: Sequence[str], position: int | None) -> float:
    """A packet's number or a flag. The samples are of use without it."""
    if position is None:
        return 0.0
    try:
        value = number(cells[position])
    except (ValueError, IndexError):
        return 0.0
    return value if math.isfinite(value) else 0.0


class _Collector:
    """Adds rows of samples to a `_Content`, a batch at a time. `count` is the number of rows so far."""

    def __init__(self, content: _Content, unchecked: bool) -> None:
        self._content = content
        self._least_cells = max(content.columns.stamp or 0, content.columns.clock or 0) + 1
        self._most_cells = None if unchecked else content.columns.width
        self._samples = array("f")
        self._arrivals = array("d")
        self.count = 0

    def _parse(self, cells: Sequence[str]) -> tuple[list[float], float]:
        """The samples and the stamp. Raises ValueError or IndexError for a row that is not whole."""
        columns = self._content.columns
        values = [number(cells[position]) for position in columns.eeg]
        stamp_s = 0.0 if columns.stamp is None else stamps.stamp_s(cells[columns.stamp])
        too_long = self._most_cells and any(cells[self._most_cells :])
        if len(cells) < self._least_cells or too_long or not math.isfinite(stamp_s):
            raise ValueError
        if self.count <= NEIGHBOURS:
            clock = None if columns.clock is None else cells[columns.clock]
            self._content.starts.append(stamps.local_time(stamp_s, clock))
        return values, stamp_s

    def add(self, cells: Sequence[str]) -> bool:
        """Returns whether the row is whole. If it is not, nothing is added."""
        try:
            values, stamp_s = self._parse(cells)
        except (ValueError, IndexError):
            return False
        columns = self._content.columns
        if _bookkeeping(cells, columns.interpolated):
            values = [math.nan] * len(values)
            self._content.interpolated += 1
        # The newest row is never stored at once, since it may turn out to be cut.
        if len(self._samples) >= BATCH_SAMPLES:
            self.store()
        self._samples.extend(values)
        self._arrivals.extend((stamp_s, _bookkeeping(cells, columns.counter)))
        self.count += 1
        return True

    def drop_newest(self) -> None:
        del self._samples[-len(self._content.columns.eeg) :]
        del self._arrivals[-2:]

    def store(self) -> None:
        received = self._content.received
        channels = len(self._content.columns.eeg)
        received.add_samples(np.array(self._samples, np.float32).reshape(-1, channels))
        received.arrivals.append(np.array(self._arrivals).reshape(-1, 2))
        del self._samples[:]
        del self._arrivals[:]


def _read_rows(path: Path, rows: Rows, unchecked: bool) -> _Content:
    """Only the last row may be broken, as it is when a program stops while it writes."""
    remaining = iter(rows)
    columns, head = _columns(path, rows, list(islice(remaining, MAX_HEADER_ROWS)), unchecked)
    content = _Content(columns, Received(len(columns.eeg)))
    collector = _Collector(content, unchecked)
    broken: Row | None = None
    last_whole: Row | None = None
    for row in chain(head, remaining):
        if broken:
            raise _refusal(path, broken, columns)
        for text in _marks(row.cells, columns):
            content.marks.append((collector.count, text))
        # Mind Monitor gives each event a row of its own, without samples.
        if columns.sparse and not _has_samples(row.cells, columns):
            continue
        if collector.add(row.cells):
            last_whole = row
        else:
            broken = row
    if last_whole is None:
        raise _refusal(path, broken, columns) if broken else _no_samples(path)
    if broken:
        content.cut = True
    elif not (unchecked or rows.ends_in_line_break) and _ends_in_short_cell(columns, head, last_whole):
        content.cut = True
        collector.drop_newest()
    collector.store()
    return content


@lru_cache(maxsize=KEPT_FILES)
def _parse(path: Path, version: tuple[int, int], unchecked: bool) -> _Content:
    """`version` changes with the file."""
    texts = headset_texts(path)
    if len(texts) != 1:
        raise InputError(f"{path} changed while it was read.")
    text = texts[0]
    if text.size_bytes > MAX_BYTES:
        raise InputError(
            f"{path} has {text.size_bytes:,} bytes of text; the limit is {MAX_BYTES:,}. Convert it to BDF."
        )
    if text.member:
        check_shrinking(path, text.member)
    announced = step("Reading a long recording") if text.size_bytes > SLOW_BYTES else nullcontext()
    with announced, text.open() as binary:
        return _read_rows(path, Rows(text, binary, unchecked), unchecked)


def _content(path: Path, unchecked: bool) -> _Content:
    status = path.stat()
    return _parse(path, (status.st_size, status.st_mtime_ns), unchecked)


@dataclass(frozen=True)
class _Source:
    files: tuple[Path]
    unchecked: bool

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        return _content(self.files[0], self.unchecked).received.read(channels, start, stop, self.files[0])


def _rate_hz(path: Path, content: _Content, unchecked: bool) -> float:
    columns = content.columns
    if columns.rate_hz:
        return columns.rate_hz
    rate_hz = rate_of(content.received.arrivals, columns.usual_rates_hz, whole=unchecked)
    if not columns.any_rate and rate_hz not in columns.usual_rates_hz:
        usual = " or ".join(f"{hz:g}" for hz in columns.usual_rates_hz)
        raise InputError(
            f"{path} has about {rate_hz:g} rows a second by its time stamps, and a headset with its columns gives "
            f"{usual}. If it is EEG, write it with preictal.eeg.save_recordings, which takes the rate."
        )
    return rate_hz


def read_headset_text(
    path: Path, name: str, notices: list[Notice], unchecked: bool = False
) -> tuple[Recording, list[Annotation]]:
    """The recording and its markers. Unlike EDF, text must be read to its end to learn its length.

    With `unchecked`, each row is believed, as `eeg.former` describes.
    """
    content = _content(path, unchecked)
    columns, received = content.columns, content.received
    rate_hz = _rate_hz(path, content, unchecked)
    if not (columns.rate_hz or MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ):
        text = (
            f"{path} has about {rate_hz:g} rows a second by its time stamps, so it is no raw EEG and is left out. "
            "In Mind Monitor, set the recording interval to Constant."
        )
        notices.append(Notice(text, "no raw EEG", str(path)))
        return Recording(name), []
    if content.cut:
        text = f"{path} ends in a row that is not whole, which is left out."
        notices.append(Notice(text, "cut row", str(path)))
    notices += columns.notices
    if unchecked:
        timing = believed_timing(received.arrivals, rate_hz, path, notices)
    else:
        timing = timing_of(received.arrivals, rate_hz, path, notices)
    notices += timing.loss_warnings(path, content.interpolated)
    started = content.starts[timing.first_sound]
    if started:
        started -= timedelta(seconds=timing.first_sound / rate_hz)
    inputs = [as_input(channel(label, rate_hz)) for label in columns.eeg.values()]
    channels = tuple(received.with_rails(inputs, columns.rails))
    source = timing.with_losses(_Source((path,), unchecked))
    notes = [Annotation(timing.offset_s(row), 0.0, text) for row, text in content.marks]
    return Recording(name, channels, timing.spans, source, started=started), notes
