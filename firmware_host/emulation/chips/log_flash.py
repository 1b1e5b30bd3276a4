"""The part of an nRF52840's flash that holds the log. It outlasts the machine, and a power cut tears it."""

import random
from collections import Counter

from ....boards.board import LOG_PAGE_BYTES
from .chip import ChipFault

WRITE_S, ERASE_S = 41e-6, 0.085
"""The longest that a word and a page take, by the Product Specification."""
ERASED_WORD = 0xFFFF_FFFF


class LogFlash:
    """While a page is being erased its bits rise at random. It looks erased from halfway on, and is not yet."""

    def __init__(self, content: bytes, seed: int = 0) -> None:
        self.content = bytearray(content)
        self.erases_begun: Counter[int] = Counter()
        self.erases: Counter[int] = Counter()
        self.torn_words = 0
        self._erased_s: dict[int, float] = {}
        self._random = random.Random(seed)
        self._last_write = 0, ERASED_WORD, 0.0

    def read(self, offset: int, size: int = 4) -> int:
        return int.from_bytes(self.content[offset : offset + size], "little")

    def write(self, offset: int, word: int, now_s: float) -> None:
        page = offset // LOG_PAGE_BYTES
        if self._erased_s.pop(page, ERASE_S) < ERASE_S:
            raise ChipFault(
                f"The firmware wrote to the log at {offset:#x}, in a page whose erase is incomplete."
            )
        before = self.read(offset)
        if before != ERASED_WORD:
            raise ChipFault(f"The firmware wrote to the log at {offset:#x}, which was not erased.")
        self._last_write = offset, word, now_s + WRITE_S
        self.content[offset : offset + 4] = word.to_bytes(4, "little")

    def erase(self, page: int, duration_s: float) -> None:
        place = slice(page * LOG_PAGE_BYTES, (page + 1) * LOG_PAGE_BYTES)
        looks_erased = self.content[place] == b"\xff" * LOG_PAGE_BYTES
        if not self._erased_s.get(page):
            self.erases_begun[page] += 1
        total_s = self._erased_s[page] = self._erased_s.get(page, 0) + duration_s
        if total_s >= ERASE_S / 2:
            self.content[place] = b"\xff" * LOG_PAGE_BYTES
        elif not looks_erased:
            for offset in self._random.sample(range(place.start, place.stop), LOG_PAGE_BYTES // 64):
                self.content[offset] |= self._random.getrandbits(8)
        if total_s - duration_s < ERASE_S <= total_s:
            self.erases[page] += 1

    def cut_power(self, at_s: float) -> None:
        """A word that was being written gets only some of its zeros, and an erase must begin again."""
        self._erased_s = {page: 0 for page, total_s in self._erased_s.items() if total_s < ERASE_S}
        offset, word, finished_s = self._last_write
        if at_s < finished_s:
            self.torn_words += 1
            self.content[offset : offset + 4] = (word | self._random.getrandbits(32)).to_bytes(4, "little")
        self._last_write = 0, ERASED_WORD, 0.0
