"""EDF, EDF+ and BDF, read a stretch at a time.

MNE and edfio join the records of a discontinuous file as if it had no gaps, and believe the sizes in a header.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO

import numpy as np

from ...core.arrays import Array, Floats
from ...core.decision import DAY_S
from ...core.errors import InputError
from ..channels import Channel, in_unit, microvolts
from ..corpus import Recording, Span, unbroken
from ..notices import Notice
from .annotations import Annotation

SIMULATOR = "preictal-simulator"
"""The equipment code that marks a file as simulated."""
MAX_SIGNALS = 1024
MAX_RATE_HZ = 100_000
MAX_RECORD_BYTES = 256 << 20
LARGE_RECORD_BYTES = 4 << 20
"""Some programs write a whole recording as one record. Such a one is mapped, since little of it is needed at once."""
MAX_DURATION_S = 366 * DAY_S
GAP_S = 0.001
OVERLAP_S = 0.01
"""A record's stamp may be this late or this early, or off by one sample, and the record still follows the last."""

HEADER_BYTES = 256
"""A file has so many for itself, and then as many for each signal."""
_VERSION = slice(0, 8)
_RECORDING_ID = slice(88, 168)
_START = slice(168, 184)
"""`dd.mm.yyhh.mm.ss`"""
_VARIANT = slice(192, 197)
_RECORD_COUNT = slice(236, 244)
_RECORD_DURATION = slice(244, 252)
_SIGNAL_COUNT = slice(252, 256)
_FIELD_BYTES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "samples a record": 8,
}
"""The fields of the signals. A header has each for all signals, before the next field starts."""
_FIRST_SHORT_YEAR = 85
"""EDF's two digits stand for 1985 to 2084."""
_ANNOTATION = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?))?\x14([^\x00]*)")
"""An onset, perhaps a duration, and texts."""


@dataclass(frozen=True)
class _Signal:
    first_byte: int
    samples: int
    gain: float
    offset: float


@dataclass(frozen=True)
class EdfSource:
    path: Path
    header_bytes: int
    record_bytes: int
    sample_bytes: int
    signals: tuple[_Signal, ...]

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.path,)

    def records(self, first: int, count: int) -> Array:
        """Whole records as bytes, a row each."""
        offset = self.header_bytes + first * self.record_bytes
        content: Array
        if self.record_bytes > LARGE_RECORD_BYTES and self.path.stat().st_size > offset:
            content = np.asarray(np.memmap(self.path, np.uint8, "r", offset))[: count * self.record_bytes]
        else:
            content = np.fromfile(self.path, np.uint8, count * self.record_bytes, offset=offset)
        if len(content) < count * self.record_bytes:
            raise InputError(f"{self.path} became shorter while it was read.")
        return content.reshape(count, self.record_bytes)

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        samples = self.signals[channels[0]].samples
        first = start // samples
        records = self.records(first, math.ceil(stop / samples) - first)
        # 24 bits with a large offset need more precision than float32 has.
        out = np.empty((len(channels), stop - start), np.float32 if self.sample_bytes == 2 else np.float64)
        for row, index in zip(out, channels, strict=True):
            signal = self.signals[index]
            stored = records[:, signal.first_byte : signal.first_byte + samples * self.sample_bytes]
            if self.sample_bytes == 2:
                digital = stored.view("<i2").ravel()
            else:
                low, middle, high = stored.reshape(-1, 3).T
                digital = high.astype(np.int8).astype(np.int32) << 16 | middle.astype(np.int32) << 8 | low
            row[:] = digital[start - first * samples : stop - first * samples]
            row *= signal.gain
            row += signal.offset
        return out


def _text(content: bytes) -> str:
    try:
        return content.decode().strip(" \0")
    except UnicodeDecodeError:
        return content.decode("latin-1").strip(" \0")


def _number(text: str, what: str, path: Path, low: float = -1e12, high: float = 1e12) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"{path} is not a valid EDF file: its {what} is {text!r}.") from None
    if not low <= value <= high:
        raise InputError(f"{path} claims {text} as its {what}; the limits are {low:,.0f} and {high:,.0f}.")
    return value


@dataclass(frozen=True)
class _Header:
    """`head` is the part on the whole file. `signals` have the texts of each signal's fields."""

    path: Path
    head: bytes
    signals: list[dict[str, str]]
    sample_bytes: int
    record_s: float


def _read_head(file: IO[bytes], path: Path) -> bytes:
    head = file.read(HEADER_BYTES)
    if len(head) < HEADER_BYTES:
        raise InputError(f"{path} is not an EDF or BDF file: it is too short.")
    # Emotiv's programs write a date where the version, 0, belongs.
    if not (re.fullmatch(rb"0|20\d{6}", head[_VERSION].strip(b" \0")) or _is_bdf(head)):
        raise InputError(
            f"{path} is not an EDF or BDF file: its version field is {_text(head[_VERSION])!r}, and not '0'."
        )
    return head


def _is_bdf(head: bytes) -> bool:
    return head[_VERSION].endswith(b"BIOSEMI")


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        head = _read_head(file, path)
        count = int(_number(_text(head[_SIGNAL_COUNT]), "number of signals", path, 1, MAX_SIGNALS))
        if path.stat().st_size < HEADER_BYTES * (count + 1):
            raise InputError(f"{path} is cut short inside its header.")
        signals: list[dict[str, str]] = [{} for _ in range(count)]
        for key, width in _FIELD_BYTES.items():
            for fields in signals:
                fields[key] = _text(file.read(width))
    record_s = _number(_text(head[_RECORD_DURATION]), "record duration", path, 0, MAX_DURATION_S)
    return _Header(path, head, signals, 3 if _is_bdf(head) else 2, record_s)


def _signal(
    header: _Header, fields: dict[str, str], first_byte: int, samples: int
) -> tuple[_Signal, Channel]:
    """How one signal's `samples` of each record are stored, and the channel that they are."""
    label, unit = fields["label"], fields["unit"]
    if samples > MAX_RATE_HZ * header.record_s:
        raise InputError(
            f"{header.path} claims {samples:,} samples in {header.record_s:g} s; the limit is {MAX_RATE_HZ:,} Hz."
        )

    def limit(key: str) -> float:
        return _number(fields[key], f"{key} of {label!r}", header.path)

    low, high = limit("physical minimum"), limit("physical maximum")
    digital_low, digital_high = limit("digital minimum"), limit("digital maximum")
    uv_per_unit = microvolts(unit) or 1
    dummy = digital_low == digital_high or low == high or not samples
    gain = 0.0 if dummy else (high - low) / (digital_high - digital_low) * uv_per_unit
    signal = _Signal(first_byte, samples, gain, offset=low * uv_per_unit - gain * digital_low)
    rate_hz = round(samples / header.record_s, 6) if samples else 0.0
    channel = in_unit(label, rate_hz, unit, dummy)
    return signal, channel.clipping_at(low * uv_per_unit, high * uv_per_unit, margin_uv=abs(gain) / 2)


@dataclass(frozen=True)
class _RecordLayout:
    """What a data record holds. `note_bytes` are the places of its signals of annotations."""

    source: EdfSource
    channels: tuple[Channel, ...]
    note_bytes: list[slice]


def _record_layout(header: _Header) -> _RecordLayout:
    path = header.path
    signals = []
    channels = []
    note_bytes = []
    record_bytes = 0
    for fields in header.signals:
        samples = int(_number(fields["samples a record"], "samples a record", path, 0))
        first_byte = record_bytes
        record_bytes += samples * header.sample_bytes
        if fields["label"] in ("EDF Annotations", "BDF Annotations"):
            note_bytes.append(slice(first_byte, record_bytes))
        else:
            signal, channel = _signal(header, fields, first_byte, samples)
            signals.append(signal)
            channels.append(channel)
    if not 0 < record_bytes <= MAX_RECORD_BYTES:
        raise InputError(
            f"{path} claims records of {record_bytes:,} bytes; the limit is {MAX_RECORD_BYTES:,}."
        )
    header_bytes = HEADER_BYTES * (len(header.signals) + 1)
    source = EdfSource(path, header_bytes, record_bytes, header.sample_bytes, tuple(signals))
    return _RecordLayout(source, tuple(channels), note_bytes)


def _started(head: bytes) -> datetime | None:
    start = head[_START]
    try:
        day, month, year = int(start[0:2]), int(start[3:5]), int(start[6:8])
        hour, minute, second = int(start[8:10]), int(start[11:13]), int(start[14:16])
        # EDF+ repeats the date with its century.
        if full_year := re.match(rb"Startdate \d\d-\w{3}-(\d\d%02d)" % year, head[_RECORDING_ID]):
            year = int(full_year[1])
        else:
            year += 1900 if year >= _FIRST_SHORT_YEAR else 2000
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None


def _annotations(layout: _RecordLayout, records: int) -> tuple[list[float | None], list[Annotation]]:
    """The time stamp of each record, and all annotations. Plain EDF has neither."""
    stamps_s: list[float | None] = []
    notes: list[Annotation] = []
    if not layout.note_bytes:
        return stamps_s, notes
    source = layout.source
    with source.path.open("rb", buffering=0) as file:
        for record in range(records):
            for index, place in enumerate(layout.note_bytes):
                file.seek(source.header_bytes + record * source.record_bytes + place.start)
                entries = _ANNOTATION.findall(file.read(place.stop - place.start))
                if index == 0:  # the onset of a record's very first entry is its stamp
                    stamps_s.append(float(entries[0][0]) if entries else None)
                for onset, duration, texts in entries:
                    for text in filter(None, texts.split(b"\x14")):
                        notes.append(Annotation(float(onset), float(duration or 0), _text(text)))
    return stamps_s, notes


def _spans(stamps_s: Sequence[float | None], record_s: float, rate_hz: float, path: Path) -> tuple[Span, ...]:
    """The unbroken stretches of a discontinuous file."""
    first_records: list[int] = []
    starts_s: list[float] = []
    for record, stamp_s in enumerate(stamps_s):
        if stamp_s is None:
            raise InputError(f"{path} is discontinuous, and its record {record + 1} has no time stamp.")
        late_s = math.inf
        if starts_s:
            late_s = stamp_s - starts_s[-1] - (record - first_records[-1]) * record_s
        if late_s < -max(OVERLAP_S, 1 / rate_hz):
            raise InputError(f"{path} is damaged: its record {record + 1} starts before the last has ended.")
        if late_s > max(GAP_S, 1 / rate_hz):
            first_records.append(record)
            starts_s.append(stamp_s)
    stop_records = [*first_records[1:], len(stamps_s)]
    return tuple(
        Span(start_s - starts_s[0], first * record_s, (stop - first) * record_s)
        for start_s, first, stop in zip(starts_s, first_records, stop_records, strict=True)
    )


def _record_count(header: _Header, source: EdfSource, notices: list[Notice]) -> int:
    """The whole records that the file holds, whatever its header says."""
    path, record_s = header.path, header.record_s
    stored = (path.stat().st_size - source.header_bytes) // source.record_bytes
    claimed = int(_number(_text(header.head[_RECORD_COUNT]), "number of records", path, -1))
    if max(claimed, stored) * record_s > MAX_DURATION_S:
        raise InputError(
            f"{path} claims {max(claimed, stored):,} records of {record_s:g} s; the limit is 366 days a file."
        )
    if not stored:
        raise InputError(f"{path} holds no whole data record: it is empty or was cut short.")
    if stored < claimed:
        text = (
            f"{path} is truncated: its header says {claimed:,} records, and it holds {stored:,} whole ones. "
            f"Those {stored * record_s:g} s are used."
        )
        notices.append(Notice(text, "truncated", str(path)))
    elif stored > claimed > 0:
        text = (
            f"{path} holds {stored:,} records, more than the {claimed:,} that its header says. All are used."
        )
        notices.append(Notice(text, "longer than its header", str(path)))
    return stored


def read_edf(path: Path, name: str, notices: list[Notice]) -> tuple[Recording, list[Annotation]]:
    """The header and annotations. A file with annotations alone gives a recording without a source."""
    header = _read_header(path)
    layout = _record_layout(header)
    records = _record_count(header, layout.source, notices)
    stamps_s, notes = _annotations(layout, records)
    if not any(channel.name for channel in layout.channels):
        return Recording(name), notes

    if stamps_s and header.head[_VARIANT] in (b"EDF+D", b"BDF+D"):
        spans = _spans(stamps_s, header.record_s, max(channel.rate_hz for channel in layout.channels), path)
    else:
        spans = unbroken(records * header.record_s)
    # EDF+ counts from the header's whole second, and we from the first sample.
    first_s = stamps_s[0] if stamps_s and stamps_s[0] else 0.0
    if max(abs(first_s), spans[-1].offset_s) > MAX_DURATION_S:
        raise InputError(f"{path} has time stamps past the limit of 366 days a file.")
    started = _started(header.head)
    if started:
        started += timedelta(seconds=first_s)
    simulated = SIMULATOR.encode() in header.head[_RECORDING_ID]
    recording = Recording(name, layout.channels, spans, layout.source, started=started, simulated=simulated)
    return recording, [note._replace(onset_s=note.onset_s - first_s) for note in notes]
