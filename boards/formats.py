"""An ELF's flash content, and the files that programmers take."""

import io
import struct
from pathlib import Path

from elftools.common.exceptions import ELFError
from elftools.elf.elffile import ELFFile
from intelhex import IntelHex

from ..core.errors import InputError
from ..core.files import read_limited
from .board import Board

MAX_ELF_BYTES = 1 << 28

UF2_BLOCK = struct.Struct("<8I476sI")
UF2_PAYLOAD_BYTES = 256
UF2_FIRST_MAGIC = 0x0A324655
UF2_SECOND_MAGIC = 0x9E5D5157
UF2_LAST_MAGIC = 0x0AB16F30
UF2_HAS_FAMILY = 0x2000


def flash_segments(elf: bytes) -> list[tuple[int, bytes]]:
    """What a programmer would write, as addresses and their bytes."""
    segments = ELFFile(io.BytesIO(elf)).iter_segments("PT_LOAD")
    return sorted((segment["p_paddr"], segment.data()) for segment in segments if segment["p_filesz"])


def join_segments(segments: list[tuple[int, bytes]]) -> bytes:
    """From the first address on, with zeros in the gaps."""
    origin, _ = segments[0]
    content = bytearray()
    for address, data in segments:
        gap_bytes = address - origin - len(content)
        content += bytes(gap_bytes) + data
    return bytes(content)


def read_flash(path: Path, board: Board) -> bytes:
    """The board's flash from its origin, as the ELF at `path` fills it. Nothing may lie outside."""
    try:
        segments = flash_segments(read_limited(path, MAX_ELF_BYTES))
        start, _ = segments[0]
        end = max(address + len(data) for address, data in segments)
        # Segments that lie far apart are not joined, since their gap could fill the memory.
        content = join_segments(segments) if end - start <= board.flash_bytes else None
    except (ELFError, IndexError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a firmware image ({error}). Export it again.") from error
    if start != board.flash_origin or content is None:
        raise InputError(
            f"{path} fills {start:#x} to {end:#x}, but an application on {board.name} begins at "
            f"{board.flash_origin:#x} and ends by {board.flash_origin + board.flash_bytes:#x}. Export it again."
        )
    return content


def to_hex(content: bytes, origin: int) -> str:
    records = IntelHex()
    records.frombytes(content, origin)
    text = io.StringIO()
    records.write_hex_file(text)
    return text.getvalue()


def to_uf2(content: bytes, origin: int, family: int) -> bytes:
    """Blocks of 512 bytes, each with 256 of flash. The last is filled up as erased flash."""
    offsets = range(0, len(content), UF2_PAYLOAD_BYTES)
    blocks = []
    for number, offset in enumerate(offsets):
        payload = content[offset : offset + UF2_PAYLOAD_BYTES].ljust(UF2_PAYLOAD_BYTES, b"\xff")
        block = UF2_BLOCK.pack(
            UF2_FIRST_MAGIC,
            UF2_SECOND_MAGIC,
            UF2_HAS_FAMILY,
            origin + offset,
            UF2_PAYLOAD_BYTES,
            number,
            len(offsets),
            family,
            payload,
            UF2_LAST_MAGIC,
        )
        blocks.append(block)
    return b"".join(blocks)
