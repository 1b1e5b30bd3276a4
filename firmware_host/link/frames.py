"""Frames on the wire: COBS of a kind, a sequence number, a payload and a CRC-32, between zeros."""

import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum

from cobs import cobs

REPLY = 0x80
"""A reply's kind is that of its request with this bit set."""
SEQUENCES = 1 << 16
MAX_FRAME_BYTES = 1 << 21
"""A longer frame is dropped, so that a line which never sends a zero cannot fill the memory."""
OVERHEAD_BYTES = 10
"""What framing adds to a payload, besides COBS's one byte in 254."""

_HEADER = struct.Struct("<BH")
_CRC = struct.Struct("<I")


class Kind(IntEnum):
    HELLO = 0x01
    START = 0x02
    DATA = 0x03
    AUXILIARY = 0x04
    PROBE = 0x05
    STAGES = 0x06
    STATUS = 0x07
    PING = 0x08
    AMPLIFIER = 0x09
    RAW = 0x0A
    TROUBLE = 0x0B
    MONITOR = 0x0C
    READ_LOG = 0x0D
    SET_CLOCK = 0x0E
    DAMAGED = 0xF0
    UNEXPECTED = 0xF1
    REFUSED = 0xF2
    CRASHED = 0xF3


@dataclass(frozen=True)
class Frame:
    kind: int
    sequence: int
    payload: bytes = b""

    def encode(self) -> bytes:
        body = _HEADER.pack(self.kind, self.sequence) + self.payload
        crc = _CRC.pack(zlib.crc32(body))
        return b"\0" + bytes(cobs.encode(body + crc)) + b"\0"


class FrameReader:
    """Finds the frames in a stream of bytes, in bounded memory."""

    def __init__(self) -> None:
        self._partial = b""

    def push(self, data: bytes) -> list[Frame | None]:
        """The frames that `data` completes, with None for each that is damaged."""
        pieces = (self._partial + data).split(b"\0")
        self._partial = pieces.pop()
        frames = [_decode(piece) for piece in pieces if piece]
        if len(self._partial) > MAX_FRAME_BYTES:
            self._partial = b""
            frames.append(None)
        return frames


def _decode(encoded: bytes) -> Frame | None:
    try:
        content = cobs.decode(encoded)
    except cobs.DecodeError:
        return None
    body = content[: -_CRC.size]
    crc = content[-_CRC.size :]
    if len(body) < _HEADER.size or crc != _CRC.pack(zlib.crc32(body)):
        return None
    kind, sequence = _HEADER.unpack_from(body)
    return Frame(kind, sequence, body[_HEADER.size :])
