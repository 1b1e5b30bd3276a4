"""A device that runs the monitor: its requests as methods."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from ...boards.board import LOG_PAGE_BYTES
from ...core.errors import CheckFailed
from ..link.frames import Kind
from ..link.requests import DeviceReset, Link, LinkLost, Refused
from .log_format import EPOCH, ERASED_PAGE, page_header

VERSION = 1
READ_BYTES = 512
"""The monitor sends its log in parts of this size."""
PARTS_A_PAGE = LOG_PAGE_BYTES // READ_BYTES
MAX_LOG_BYTES = 1 << 26
_STATUS = struct.Struct("<3xB5I64s")
"""It passes over the version, the state and the cause of blindness."""


@dataclass(frozen=True)
class MonitorStatus:
    """`session` is the log's number for the time since the last start. So are the two counts."""

    damaged: bool
    checksum: int
    log_bytes: int
    session: int
    lost_frames: int
    dropped_records: int
    model_hash: str


class Monitor:
    def __init__(self, link: Link) -> None:
        self.link = link
        try:
            reply = link.request(Kind.MONITOR)
        except (DeviceReset, Refused) as error:
            raise CheckFailed(
                f"The device on {link.line.name} runs the test image, which keeps no log. The monitor is flashed "
                "with: preictal flash RUN --target wearable"
            ) from error
        if reply[:1] != bytes([VERSION]) or len(reply) != _STATUS.size:
            raise LinkLost(
                f"The monitor on {link.line.name} is of a version that this preictal does not know."
            )
        damaged, checksum, log_bytes, session, lost_frames, dropped_records, model_hash = _STATUS.unpack(
            reply
        )
        if log_bytes > MAX_LOG_BYTES:
            raise LinkLost(
                f"{link.line.name} claims a log of {log_bytes:,} bytes; the limit is {MAX_LOG_BYTES:,}."
            )
        self.status = MonitorStatus(
            damaged=bool(damaged),
            checksum=checksum,
            log_bytes=log_bytes,
            session=session,
            lost_frames=lost_frames,
            dropped_records=dropped_records,
            model_hash=model_hash.decode(errors="replace"),
        )

    def set_clock(self, local_time: datetime) -> None:
        """This dates all of the present session, and gives a model that fuses the time of day its clock."""
        seconds = round((local_time - EPOCH).total_seconds())
        self.link.request(Kind.SET_CLOCK, struct.pack("<I", seconds))

    def read_log(self, advance: Callable[[int], object] = lambda pages: None) -> bytes:
        """The log's flash, with pages that hold no log as erased ones. The monitor goes on watching meanwhile."""
        pages = []
        for page in range(self.status.log_bytes // LOG_PAGE_BYTES):
            pages.append(self._read_page(page))
            advance(1)
        return b"".join(pages)

    def _read_page(self, page: int) -> bytes:
        """The page's opening is read again afterwards. If its header has changed, the monitor has used it anew."""
        first_part = page * PARTS_A_PAGE
        opening = self._read(first_part)
        while header := page_header(opening):
            later_parts = [self._read(part) for part in range(first_part + 1, first_part + PARTS_A_PAGE)]
            opening = self._read(first_part)
            if page_header(opening) == header:
                return opening + b"".join(later_parts)
        return ERASED_PAGE

    def _read(self, part: int) -> bytes:
        reply = self.link.request(Kind.READ_LOG, struct.pack("<I", part))
        if len(reply) != READ_BYTES:
            raise LinkLost(f"The device on {self.link.line.name} gave a malformed reply to READ_LOG.")
        return reply
