"""EDF, EDF+ and BDF, read a stretch at a time.

MNE and edfio join the records of a discontinuous file as if it had no gaps, and believe the sizes in a header.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ...core.arrays import Array, Floats
from ...core.errors import InputError
from ..channels import in_unit, microvolts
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
MAX_DURATION_S = 366 * 86400
_FIELDS = {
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
_ANNOTATION = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?))?\x14([^\x00]*)")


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
        records = self.records(first, -(-stop // samples) - first)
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


def _started(head: bytes) -> datetime | None:
    try:
        day, month, year, hour, minute, second = (
            int(head[at : at + 2]) for at in (168, 171, 174, 176, 179, 182)
        )
        full_year = re.match(rb"Startdate \d\d-\w{3}-(\d\d%02d)" % year, head[88:168])
        year = int(full_year[1]) if full_year else year + (1900 if year >= 85 else 2000)
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None


def _annotations(
    source: EdfSource, count: int, columns: Sequence[slice]
) -> tuple[list[float | None], list[Annotation]]:
    """The time stamp of each record, and all annotations."""
    stamps: list[float | None] = []
    notes: list[Annotation] = []
    with source.path.open("rb", buffering=0) as file:
        for record in range(count):
            for column in columns:
                file.seek(source.header_bytes + record * source.record_bytes + column.start)
                entries = _ANNOTATION.findall(file.read(column.stop - column.start))
                if column is columns[0]:
                    stamps.append(float(entries[0][0]) if entries else None)
                for onset, duration, texts in entries:
                    notes += [
                        (float(onset), float(duration or 0), _text(t)) for t in texts.split(b"\x14") if t
                    ]
    return stamps, notes


def _spans(stamps: Sequence[float | None], record_s: float, rate_hz: float, path: Path) -> tuple[Span, ...]:
    starts: list[tuple[int, float]] = []
    for index, stamp in enumerate(stamps):
        if stamp is None:
            raise InputError(f"{path} is discontinuous, and its record {index + 1} has no time stamp.")
        late_s = stamp - starts[-1][1] - (index - starts[-1][0]) * record_s if starts else math.inf
        if late_s < -max(0.01, 1 / rate_hz):
            raise InputError(f"{path} is damaged: its record {index + 1} starts before the last has ended.")
        if late_s > max(0.001, 1 / rate_hz):
            starts.append((index, stamp))
    ends = [index for index, _ in starts[1:]] + [len(stamps)]
    return tuple(
        Span(stamp - starts[0][1], index * record_s, (end - index) * record_s)
        for (index, stamp), end in zip(starts, ends, strict=True)
    )


def _record_count(head: bytes, stored: int, record_s: float, path: Path, warnings: list[str]) -> int:
    claimed = int(_number(_text(head[236:244]), "number of records", path, -1))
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
        warnings.append(Notice(text, "truncated", path))
    elif stored > claimed > 0:
        text = (
            f"{path} holds {stored:,} records, more than the {claimed:,} that its header says. All are used."
        )
        warnings.append(Notice(text, "longer than its header", path))
    return stored


def read_edf(path: Path, name: str, warnings: list[str]) -> tuple[Recording, list[Annotation]]:
    """The header and annotations. A file with annotations alone gives a recording without a source."""
    with path.open("rb") as file:
        head = file.read(256)
        # Emotiv's programs write a date where the version, 0, belongs.
        if len(head) < 256 or not (
            re.fullmatch(rb"0|20\d{6}", head[:8].strip(b" \0")) or head[1:8] == b"BIOSEMI"
        ):
            cause = (
                f"its version field is {_text(head[:8])!r}, and not '0'"
                if len(head) == 256
                else "it is too short"
            )
            raise InputError(f"{path} is not an EDF or BDF file: {cause}.")
        count = int(_number(_text(head[252:256]), "number of signals", path, 1, MAX_SIGNALS))
        if path.stat().st_size < 256 * (count + 1):
            raise InputError(f"{path} is cut short inside its header.")
        fields = {key: [_text(file.read(width)) for _ in range(count)] for key, width in _FIELDS.items()}
    width = 3 if head[1:8] == b"BIOSEMI" else 2
    record_s = _number(_text(head[244:252]), "record duration", path, 0, MAX_DURATION_S)
    signals, channels, note_columns, record_bytes = [], [], [], 0
    for index, label in enumerate(fields["label"]):
        samples = int(_number(fields["samples a record"][index], "samples a record", path, 0))
        first_byte, record_bytes = record_bytes, record_bytes + samples * width
        if label in ("EDF Annotations", "BDF Annotations"):
            note_columns.append(slice(first_byte, record_bytes))
            continue
        if samples > MAX_RATE_HZ * record_s:
            raise InputError(
                f"{path} claims {samples:,} samples in {record_s:g} s; the limit is {MAX_RATE_HZ:,} Hz."
            )
        low, high, digital_low, digital_high = (
            _number(fields[key][index], f"{key} of {label!r}", path) for key in list(_FIELDS)[3:7]
        )
        scale = microvolts(fields["unit"][index])
        dummy = digital_low == digital_high or low == high or not samples
        gain = 0.0 if dummy else (high - low) / (digital_high - digital_low) * (scale or 1)
        signals.append(_Signal(first_byte, samples, gain, low * (scale or 1) - gain * digital_low))
        rate_hz = round(samples / record_s, 6) if samples else 0.0
        item = in_unit(label, rate_hz, fields["unit"][index], dummy)
        channels.append(item.clipping_at(low * (scale or 1), high * (scale or 1), abs(gain) / 2))
    if not 0 < record_bytes <= MAX_RECORD_BYTES:
        raise InputError(
            f"{path} claims records of {record_bytes:,} bytes; the limit is {MAX_RECORD_BYTES:,}."
        )

    source = EdfSource(path, 256 * (count + 1), record_bytes, width, tuple(signals))
    stored = (path.stat().st_size - source.header_bytes) // record_bytes
    records = _record_count(head, stored, record_s, path, warnings)
    stamps, notes = _annotations(source, records, note_columns) if note_columns else ([], [])
    if not any(item.name for item in channels):
        return Recording(name), notes
    spans = unbroken(records * record_s)
    if stamps and head[192:197] in (b"EDF+D", b"BDF+D"):
        spans = _spans(stamps, record_s, max(item.rate_hz for item in channels), path)
    # EDF+ counts from the header's whole second, and we from the first sample.
    first_s = (stamps[0] if stamps else None) or 0.0
    if max(abs(first_s), spans[-1].offset_s) > MAX_DURATION_S:
        raise InputError(f"{path} has time stamps past the limit of 366 days a file.")
    started = _started(head)
    recording = Recording(
        name,
        tuple(channels),
        spans,
        source,
        started=started and started + timedelta(seconds=first_s),
        simulated=SIMULATOR.encode() in head[88:168],
    )
    return recording, [(onset - first_s, duration, text) for onset, duration, text in notes]
