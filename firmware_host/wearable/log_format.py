"""Reading the flash that `boards/monitor/flash_log.c` writes. Whatever fails its CRC is passed over."""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum

import numpy as np

from ...boards.board import LOG_PAGE_BYTES
from ...compiler.monitor import DESCRIPTION
from ...core.arrays import Int16
from ...core.errors import InputError

FORMAT = 1
MARKER, GRAIN_BYTES = 0xA5, 8
EPOCH = datetime(1970, 1, 1)
CAUSES = (
    *(
        "",
        "starting",
        "no converter answers",
        "the converter is another chip",
        "the converter refuses its settings",
    ),
    *("the converter has stalled", "the converter was reset, or is garbled", "the electrodes give no signal"),
    "the image is damaged",
)
"""Why the monitor cannot see, in the order of converter.h."""
_HEADER = struct.Struct("<BHB")
_TWO_WORDS = struct.Struct("<2I")


class Kind(IntEnum):
    PAGE = 1
    SESSION = 2
    SIGNAL = 3
    ALARM = 16
    ALARM_OVER = 17
    SILENCED = 18
    MARK = 19
    CLOCK = 20
    START = 32
    BLIND = 33
    SEEING = 34
    LOST_FRAMES = 35
    LEADS_OFF = 36


@dataclass(frozen=True)
class Record:
    """It belongs to the `session` with this `description`."""

    session: int
    description: bytes
    kind: int
    payload: bytes


@dataclass(frozen=True, order=True)
class Note:
    frame: int
    kind: Kind
    value: int


@dataclass(frozen=True, eq=False)
class Stretch:
    """Unbroken EEG: the model's own `samples`, (frames, channels), in which a lost one is `MISSING`."""

    first_frame: int
    samples: Int16

    @property
    def end_frame(self) -> int:
        return self.first_frame + len(self.samples)


@dataclass(frozen=True, eq=False)
class Session:
    """What is left of the time from one start of the device to the next. Frames count from that start."""

    number: int
    rate_hz: float
    uv_per_count: float
    block_frames: int
    model_hash: str
    channels: tuple[str, ...]
    notes: tuple[Note, ...]
    stretches: tuple[Stretch, ...]

    def time_of(self, frame: int) -> datetime | None:
        """By the first time that a computer told the device in this session, so a later one changes no date."""
        told = next((note for note in self.notes if note.kind == Kind.CLOCK), None)
        if told is None:
            return None
        return EPOCH + timedelta(seconds=round(told.value + (frame - told.frame) / self.rate_hz))


def _record_at(page: bytes, offset: int, session: int) -> tuple[int, bytes, int] | None:
    """The kind, the payload and the end of the record at `offset`, if a whole one is there."""
    kind, size, marker = _HEADER.unpack_from(page, offset)
    end = offset + math.ceil((size + 8) / GRAIN_BYTES) * GRAIN_BYTES
    if marker != MARKER or end > len(page):
        return None
    crc = zlib.crc32(page[offset : end - 4], session if kind > Kind.SESSION else 0)
    if crc != int.from_bytes(page[end - 4 : end], "little"):
        return None
    return kind, page[offset + _HEADER.size :][:size], end


def page_header(page: bytes) -> tuple[int, int] | None:
    """The page's ring and its place in that ring's order, if it is a page of a log."""
    record = _record_at(page, 0, 0)
    if record is None or record[0] != Kind.PAGE or len(record[1]) < _TWO_WORDS.size:
        return None
    word, sequence = _TWO_WORDS.unpack_from(record[1])
    if word & 0xFF > FORMAT:
        raise InputError(
            f"The log has format {word & 0xFF}, from a newer preictal; this one reads up to format {FORMAT}. "
            "Upgrade preictal."
        )
    return word >> 8, sequence


def page_records(page: bytes) -> Iterator[Record]:
    session, description, offset = 0, b"", 0
    while offset < len(page):
        record = _record_at(page, offset, session)
        if record is None:
            offset += GRAIN_BYTES
            continue
        kind, payload, offset = record
        if kind == Kind.SESSION and len(payload) > 4 + DESCRIPTION.size:
            session, description = int.from_bytes(payload[:4], "little"), payload[4:]
        elif kind > Kind.SESSION and description:
            yield Record(session, description, kind, payload)


def read_records(flash: bytes) -> list[Record]:
    """Ring by ring, and in each from the oldest on."""
    pages = [flash[start : start + LOG_PAGE_BYTES] for start in range(0, len(flash), LOG_PAGE_BYTES)]
    ordered = sorted((header, page) for page in pages if (header := page_header(page)))
    return [record for _, page in ordered for record in page_records(page)]


def read_sessions(flash: bytes) -> list[Session]:
    """From the oldest on."""
    grouped: dict[tuple[int, bytes], list[Record]] = {}
    for record in read_records(flash):
        grouped.setdefault((record.session, record.description), []).append(record)
    return [_session(*key, records) for key, records in sorted(grouped.items(), key=lambda item: item[0])]


def _session(number: int, description: bytes, records: list[Record]) -> Session:
    millihertz, nanovolts, block_frames, model_hash = DESCRIPTION.unpack_from(description)
    channels = tuple(description[DESCRIPTION.size :].decode(errors="replace").split("\n"))
    notes, blocks = [], {}
    try:
        if not (millihertz and nanovolts and block_frames):
            raise ValueError("its rate, scale or block is 0")
        for record in records:
            if record.kind == Kind.SIGNAL:
                first_frame = int.from_bytes(record.payload[:4], "little")
                blocks[first_frame] = _unpack(record.payload[4:], len(channels), block_frames)
            elif record.kind in set(Kind):
                frame, value = _TWO_WORDS.unpack(record.payload)
                notes.append(Note(frame, Kind(record.kind), value))
    except (struct.error, ValueError) as error:
        raise InputError(
            f"The log's session {number} has a record that no monitor writes ({error})."
        ) from error
    stretches = []
    for first_frame in sorted(frame for frame in blocks if frame - block_frames not in blocks):
        joined: list[Int16] = []
        while (frame := first_frame + len(joined) * block_frames) in blocks:
            joined.append(blocks[frame])
        stretches.append(Stretch(first_frame, np.concatenate(joined)))
    scales = millihertz / 1000, nanovolts / 1000
    return Session(
        number, *scales, block_frames, model_hash.hex(), channels, tuple(sorted(notes)), tuple(stretches)
    )


def _unpack(packed: bytes, channels: int, frames: int) -> Int16:
    """Each channel has its first sample, a width in bits, and the folded steps to the others in that width."""
    samples, offset = np.empty((frames, channels), np.int16), 0
    for column in samples.T:
        first, width = struct.unpack_from("<hB", packed, offset)
        size = math.ceil(width * (frames - 1) / 8)
        bits = np.unpackbits(np.frombuffer(packed[offset + 3 :][:size], np.uint8), bitorder="little")
        folded = bits[: width * (frames - 1)].reshape(frames - 1, width) @ (1 << np.arange(width))
        steps = (folded >> 1) ^ -(folded & 1)
        column[:] = np.cumsum([first, *steps]).astype(np.int16)  # it wraps, as on the device
        offset += 3 + size
    return samples
