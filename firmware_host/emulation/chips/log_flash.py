"""The part of an nRF52840's flash that holds the log. It outlasts the machine, and a power cut tears it."""

import random
from collections import Counter
from dataclasses import dataclass

from ....boards.board import LOG_PAGE_BYTES
from .chip import ChipFault

WRITE_S = 41e-6
ERASE_S = 0.085
"""The longest that a word and a page take, by the Product Specification."""
ERASED_WORD = 0xFFFF_FFFF
ERASED_PAGE = b"\xff" * LOG_PAGE_BYTES
BYTES_RISING_A_SLICE = LOG_PAGE_BYTES // 64
"""How many bytes get random bits set by an early slice of an erase. It is a judgement, and not measured."""


@dataclass(frozen=True)
class _Write:
    offset: int
    word: int
    finished_s: float


class LogFlash:
    """While a page is being erased its bits rise at random. It looks erased from halfway on, and is not yet."""

    def __init__(self, content: bytes, seed: int = 0) -> None:
        self.content = bytearray(content)
        self.erases_begun: Counter[int] = Counter()
        self.erases: Counter[int] = Counter()
        self.torn_words = 0
        self._erased_s: dict[int, float] = {}  # by page, since it was last written
        self._random = random.Random(seed)
        self._last_write: _Write | None = None

    def read(self, offset: int, size: int = 4) -> int:
        return int.from_bytes(self.content[offset : offset + size], "little")

    def write(self, offset: int, word: int, now_s: float) -> None:
        page = offset // LOG_PAGE_BYTES
        if self._erased_s.pop(page, ERASE_S) < ERASE_S:
            raise ChipFault(
                f"The firmware wrote to the log at {offset:#x}, in a page whose erase is incomplete."
            )
        if self.read(offset) != ERASED_WORD:
            raise ChipFault(f"The firmware wrote to the log at {offset:#x}, which was not erased.")
        self._last_write = _Write(offset, word, finished_s=now_s + WRITE_S)
        self._store(offset, word)

    def erase(self, page: int, duration_s: float) -> None:
        """One slice of an erase, or a whole one."""
        start = page * LOG_PAGE_BYTES
        end = start + LOG_PAGE_BYTES
        before_s = self._erased_s.get(page, 0)
        total_s = before_s + duration_s
        self._erased_s[page] = total_s
        if not before_s:
            self.erases_begun[page] += 1
        if total_s >= ERASE_S / 2:
            self.content[start:end] = ERASED_PAGE
        elif self.content[start:end] != ERASED_PAGE:
            for offset in self._random.sample(range(start, end), BYTES_RISING_A_SLICE):
                self.content[offset] |= self._random.getrandbits(8)
        if before_s < ERASE_S <= total_s:
            self.erases[page] += 1

    def cut_power(self, at_s: float) -> None:
        """A word that was being written gets only some of its zeros, and an erase must begin again."""
        self._erased_s = {page: 0 for page, total_s in self._erased_s.items() if total_s < ERASE_S}
        write = self._last_write
        if write and at_s < write.finished_s:
            self.torn_words += 1
            self._store(write.offset, write.word | self._random.getrandbits(32))
        self._last_write = None

    def _store(self, offset: int, word: int) -> None:
        self.content[offset : offset + 4] = word.to_bytes(4, "little")
