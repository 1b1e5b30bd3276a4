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


def _columns(path: Path, rows: Rows, head: list[Row], unchecked: bool) -> tuple[Columns, list[Row]]:
    """The columns, and those of the first rows that hold samples."""
    if rows.program is Program.MUSE:
        return muse_columns(path, head[0][1], head[1][1] if head[1:] else [], unchecked), head[1:]
    if rows.program is Program.EMOTIV:
        return emotiv_columns(path, rows.above, head[0][1]), head[1:]
    if rows.program is Program.BRAINFLOW:
        return brainflow_columns(path, head[0][1]), head
    comments = [cells[0] for _, cells in head if cells[0].startswith("%")]
    head = [row for row in head if not row[1][0].startswith("%")]
    # One version writes a row of zeros where the header should be.
    if head and all(re.fullmatch(r"\s*0?[.,]?0*\s*", cell) for cell in head[0][1]):
        head = head[1:]
    header = head.pop(0)[1] if head and not is_number(head[0][1][0]) else []
    if not head:
        raise _no_samples(path)
    return openbci_columns(path, "\n".join(comments), header, [cells for _, cells in head], unchecked), head


def _length(cell: str) -> tuple[bool, int]:
    """Whether a number has decimals and how many, or else how many digits. Cutting it makes this smaller."""
    parts = re.split("[.,]", cell.strip())
    return len(parts) > 1, len(parts[-1])


def _ends_in_short_cell(columns: Columns, head: list[Row], last: Row) -> bool:
    """Whether the last row stops inside a sample or a stamp, which still reads as a number."""
    at = len(last[1]) - 1
    whole = [_length(cells[at]) for line, cells in head if line < last[0] and at < len(cells) and cells[at]]
    if not whole or not (at in columns.eeg or at == columns.stamp):
        return False
    return _length(last[1][at]) < min(whole)


def _refusal(path: Path, line: int, cells: Sequence[str], columns: Columns) -> InputError:
    if columns.width and any(cells[columns.width :]):
        return InputError(
            f"{path}, line {line}: there are {len(cells)} cells, where the file has at most {columns.width}. Two "
            f"rows may have run together. {DECIMAL_COMMA}"
        )
    return InputError(
        f"{path}, line {line}: {','.join(cells)[:60]!r} is not a time and {len(columns.eeg)} samples."
    )


def _marks(cells: Sequence[str], columns: Columns) -> Iterator[str]:
    for at in columns.markers:
        text = cells[at].strip() if at < len(cells) else ""
        if text.strip("0.,") and not text.startswith("/muse/"):
            # Markers are whole numbers, which Python writes with one decimal and C with six.
            yield "Marker " + re.sub(r"\.0$|[.,]0{6}$", "", text) if is_number(text) else text


def _bookkeeping(cells: Sequence[str], at: int | None) -> float:
    """A packet's number or a flag. The samples are of use without it."""
    try:
        value = 0.0 if at is None else number(cells[at])
    except (ValueError, IndexError):
        return 0.0
    return value if math.isfinite(value) else 0.0


def _store(received: Received, samples: "array[float]", arrivals: "array[float]", channels: int) -> None:
    received.add_samples(np.array(samples, np.float32).reshape(-1, channels))
    received.arrivals.append(np.array(arrivals).reshape(-1, 2))
    del samples[:], arrivals[:]


def _read_rows(path: Path, rows: Rows, unchecked: bool) -> _Content:
    remaining = iter(rows)
    columns, head = _columns(path, rows, list(islice(remaining, MAX_HEADER_ROWS)), unchecked)
    content = _Content(columns, Received(len(columns.eeg)))
    samples, arrivals, count = array("f"), array("d"), 0
    least, most = max(columns.stamp or 0, columns.clock or 0) + 1, None if unchecked else columns.width
    failure, last = None, None
    for line, cells in chain(head, remaining):
        if failure:
            raise failure
        content.marks += [(count, text) for text in _marks(cells, columns)]
        # Mind Monitor gives each event a row of its own, without samples.
        if columns.sparse and not any(cells[at] for at in columns.eeg if at < len(cells)):
            continue
        try:
            values = [number(cells[at]) for at in columns.eeg]
            stamp_s = 0.0 if columns.stamp is None else stamps.stamp_s(cells[columns.stamp])
            if len(cells) < least or (most and any(cells[most:])) or not math.isfinite(stamp_s):
                raise ValueError
            if count <= NEIGHBOURS:
                clock = None if columns.clock is None else cells[columns.clock]
                content.starts.append(stamps.local_time(stamp_s, clock))
        except (ValueError, IndexError):
            failure = _refusal(path, line, cells, columns)
            continue
        if _bookkeeping(cells, columns.interpolated):
            values = [math.nan] * len(values)
            content.interpolated += 1
        # The newest row is never stored at once, since it may turn out to be cut.
        if len(samples) >= BATCH_SAMPLES:
            _store(content.received, samples, arrivals, len(values))
        samples.extend(values)
        arrivals.extend((stamp_s, _bookkeeping(cells, columns.counter)))
        count, last = count + 1, (line, cells)
    if last is None:
        raise failure or _no_samples(path)
    content.cut = failure is not None
    if not (content.cut or unchecked or rows.ends_in_line_break) and _ends_in_short_cell(columns, head, last):
        content.cut = True
        del samples[-len(columns.eeg) :], arrivals[-2:]
    _store(content.received, samples, arrivals, len(columns.eeg))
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
    path: Path, name: str, warnings: list[str], unchecked: bool = False
) -> tuple[Recording, list[Annotation]]:
    """The recording and its markers. Unlike EDF, text must be read to its end to learn its length.

    With `unchecked`, each row is believed, as it was when some stored runs were trained.
    """
    content = _content(path, unchecked)
    columns, received = content.columns, content.received
    rate_hz = _rate_hz(path, content, unchecked)
    if not (columns.rate_hz or MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ):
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
    warnings += columns.warnings
    timing = timing_of(received.arrivals, rate_hz, path, warnings, unchecked)
    warnings += timing.loss_warnings(path, content.interpolated)
    started = content.starts[timing.first_sound]
    channels = [as_input(channel(label, rate_hz)) for label in columns.eeg.values()]
    recording = Recording(
        name,
        tuple(received.with_rails(channels, columns.range_uv)),
        timing.spans,
        timing.with_losses(_Source((path,), unchecked)),
        started=started and started - timedelta(seconds=timing.first_sound / rate_hz),
    )
    return recording, [(timing.offset_s(row), 0.0, text) for row, text in content.marks]
