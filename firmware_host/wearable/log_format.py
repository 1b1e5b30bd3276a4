"""Reading the flash that `boards/monitor/flash_log.c` writes. Whatever fails its CRC is passed over."""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...boards.board import LOG_PAGE_BYTES
from ...compiler.arena import aligned
from ...compiler.monitor import DESCRIPTION
from ...core.arrays import Int16
from ...core.errors import InputError

FORMAT = 1
MARKER = 0xA5
GRAIN_BYTES = 8
"""Each record starts and ends at a multiple of this."""
WORD_BYTES = 4
ERASED_PAGE = b"\xff" * LOG_PAGE_BYTES
EPOCH = datetime(1970, 1, 1)
CAUSES = (
    "",
    "starting",
    "no converter answers",
    "the converter is another chip",
    "the converter refuses its settings",
    "the converter has stalled",
    "the converter was reset, or is garbled",
    "the electrodes give no signal",
    "the image is damaged",
)
"""Why the monitor cannot see, in the order of converter.h."""
_RECORD_HEADER = struct.Struct("<BHB")
_TWO_WORDS = struct.Struct("<2I")
_CHANNEL_HEADER = struct.Struct("<hB")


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
        for note in self.notes:
            if note.kind == Kind.CLOCK:
                return EPOCH + timedelta(seconds=round(note.value + (frame - note.frame) / self.rate_hz))
        return None


class PageHeader(NamedTuple):
    """A page's `ring`, and its place in that ring's order. Pages sort by it."""

    ring: int
    sequence: int


class _Framed(NamedTuple):
    """A record that has passed its CRC, and the offset in its page at which it ends."""

    kind: int
    payload: bytes
    end: int


def _record_at(page: bytes, offset: int, session: int) -> _Framed | None:
    """The record at `offset`, if a whole one is there. Those of a `session` start their CRC from its number."""
    kind, payload_bytes, marker = _RECORD_HEADER.unpack_from(page, offset)
    if marker != MARKER:
        return None
    payload_start = offset + _RECORD_HEADER.size
    end = offset + aligned(_RECORD_HEADER.size + payload_bytes + WORD_BYTES, GRAIN_BYTES)
    if end > len(page):
        return None
    crc_start = end - WORD_BYTES
    first_crc = session if kind > Kind.SESSION else 0
    if zlib.crc32(page[offset:crc_start], first_crc) != int.from_bytes(page[crc_start:end], "little"):
        return None
    return _Framed(kind, page[payload_start : payload_start + payload_bytes], end)


def _split_word(payload: bytes) -> tuple[int, bytes]:
    """The number in a payload's first word, and what follows it."""
    return int.from_bytes(payload[:WORD_BYTES], "little"), payload[WORD_BYTES:]


def page_header(page: bytes) -> PageHeader | None:
    """None if it is no page of a log."""
    record = _record_at(page, offset=0, session=0)
    if record is None or record.kind != Kind.PAGE or len(record.payload) < _TWO_WORDS.size:
        return None
    word, sequence = _TWO_WORDS.unpack_from(record.payload)
    ring, version = divmod(word, 256)
    if version > FORMAT:
        raise InputError(
            f"The log has format {version}, from a newer preictal; this one reads up to format {FORMAT}. "
            "Upgrade preictal."
        )
    return PageHeader(ring, sequence)


def page_records(page: bytes) -> Iterator[Record]:
    """Each belongs to the session that was last described before it in this page."""
    session = 0
    description = b""
    offset = 0
    while offset < len(page):
        record = _record_at(page, offset, session)
        if record is None:
            offset += GRAIN_BYTES
            continue
        offset = record.end
        if record.kind == Kind.SESSION and len(record.payload) > WORD_BYTES + DESCRIPTION.size:
            session, description = _split_word(record.payload)
        elif record.kind > Kind.SESSION and description:
            yield Record(session, description, record.kind, record.payload)


def read_records(flash: bytes) -> list[Record]:
    """Ring by ring, and in each from the oldest on."""
    pages = []
    for start in range(0, len(flash), LOG_PAGE_BYTES):
        page = flash[start : start + LOG_PAGE_BYTES]
        if header := page_header(page):
            pages.append((header, page))
    records: list[Record] = []
    for _, page in sorted(pages):
        records += page_records(page)
    return records


def read_sessions(flash: bytes) -> list[Session]:
    """From the oldest on."""
    grouped: dict[tuple[int, bytes], list[Record]] = {}
    for record in read_records(flash):
        grouped.setdefault((record.session, record.description), []).append(record)
    return [
        _session(number, description, grouped[number, description]) for number, description in sorted(grouped)
    ]


def _session(number: int, description: bytes, records: list[Record]) -> Session:
    millihertz, nanovolts, block_frames, model_hash = DESCRIPTION.unpack_from(description)
    channels = tuple(description[DESCRIPTION.size :].decode(errors="replace").split("\n"))
    notes = []
    blocks = {}
    try:
        if not (millihertz and nanovolts and block_frames):
            raise ValueError("its rate, scale or block is 0")
        for record in records:
            if record.kind == Kind.SIGNAL:
                first_frame, packed = _split_word(record.payload)
                blocks[first_frame] = _unpack_block(packed, len(channels), block_frames)
            elif record.kind in set(Kind):
                frame, value = _TWO_WORDS.unpack(record.payload)
                notes.append(Note(frame, Kind(record.kind), value))
    except (struct.error, ValueError) as error:
        raise InputError(
            f"The log's session {number} has a record that no monitor writes ({error})."
        ) from error
    return Session(
        number=number,
        rate_hz=millihertz / 1000,
        uv_per_count=nanovolts / 1000,
        block_frames=block_frames,
        model_hash=model_hash.hex(),
        channels=channels,
        notes=tuple(sorted(notes)),
        stretches=tuple(_join_blocks(blocks, block_frames)),
    )


def _join_blocks(blocks: dict[int, Int16], block_frames: int) -> Iterator[Stretch]:
    """`blocks` are keyed by their first frames. A stretch begins at each that follows no other."""
    for first_frame in sorted(blocks):
        if first_frame - block_frames in blocks:
            continue
        joined = []
        frame = first_frame
        while frame in blocks:
            joined.append(blocks[frame])
            frame += block_frames
        yield Stretch(first_frame, np.concatenate(joined))


def _unpack_block(packed: bytes, channels: int, frames: int) -> Int16:
    """Each channel has its first sample, a width in bits, and the folded steps to the others in that width."""
    samples = np.empty((frames, channels), np.int16)
    step_count = frames - 1
    offset = 0
    for channel in range(channels):
        first_sample, width = _CHANNEL_HEADER.unpack_from(packed, offset)
        start = offset + _CHANNEL_HEADER.size
        offset = start + math.ceil(width * step_count / 8)
        bits = np.unpackbits(np.frombuffer(packed[start:offset], np.uint8), bitorder="little")
        bit_values = 1 << np.arange(width)
        folded = bits[: width * step_count].reshape(step_count, width) @ bit_values
        steps = (folded >> 1) ^ -(folded & 1)  # 0, 1, 2, 3 and so on stand for 0, -1, 1, -2
        samples[:, channel] = np.cumsum([first_sample, *steps]).astype(np.int16)  # it wraps, as on the device
    return samples
