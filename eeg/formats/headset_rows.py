"""Telling a headset's text by its first lines, and taking it apart into rows. It may lie in a ZIP."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import chain, islice
from pathlib import Path
from typing import IO, NamedTuple
from zipfile import ZipInfo

from ...core.errors import InputError
from ...core.text import encoding_of
from .archives import TEXT_SUFFIXES, is_zip, open_member, text_members
from .brainflow import is_brainflow_row
from .emotiv import is_emotiv_header
from .headset_columns import is_muse_header

MAX_HEADER_ROWS = 50
MAX_MEMBERS = 20
"""So many files of a ZIP are looked into."""
OPENING_BYTES = 4096
OPENING_LINES = 4 * MAX_HEADER_ROWS
"""More than the header's rows, since empty lines count here too."""
MAX_LINE_CHARACTERS = 1 << 16
"""A longer line is read in pieces, so that a file without line breaks does not fill the memory."""
_DECIMAL_COMMAS = re.compile(r"\d+(,0+)?(, -?\d+,\d+(E-?\d+)?){4}")
"""In some locales the GUI wrote `0, 20006,47, 20022,53`, where only the space tells the two commas apart."""


class Row(NamedTuple):
    line: int
    cells: list[str]


class Program(Enum):
    OPENBCI = auto()
    MUSE = auto()
    EMOTIV = auto()
    BRAINFLOW = auto()


def cells_of(line: str) -> list[str]:
    """Those of one line, before the file's delimiter is known. Beside another mark, a comma is a decimal one."""
    marks = "[;\t|]" if re.search("[;\t|]", line) else ","
    return [cell.strip(" \"'\n") for cell in re.split(marks, line)]


class _Header(NamedTuple):
    """The index of the line that shows a file to be a headset's, and the program that wrote it."""

    line_index: int
    program: Program


def _header(lines: Sequence[str]) -> _Header | None:
    for index, line in enumerate(lines):
        names = [cell.strip(" \"'\n") for cell in re.split(r"[,;\t|]", line)]
        if line.lstrip(' "').lower().startswith("%openbci"):
            return _Header(index, Program.OPENBCI)
        if is_muse_header(names):
            return _Header(index, Program.MUSE)
        if is_emotiv_header(names):
            return _Header(index, Program.EMOTIV)
    # Under a header of someone's own, the columns may be any.
    first = next((index for index, line in enumerate(lines) if line.strip(" ,;\t\n")), None)
    if first is not None and is_brainflow_row(cells_of(lines[first])):
        return _Header(first, Program.BRAINFLOW)
    return None


@dataclass(frozen=True)
class Text:
    """A file, or the `member` of one that is a ZIP."""

    path: Path
    member: ZipInfo | None = None

    @property
    def size_bytes(self) -> int:
        return self.member.file_size if self.member else self.path.stat().st_size

    def open(self) -> AbstractContextManager[IO[bytes]]:
        return open_member(self.path, self.member) if self.member else self.path.open("rb")

    def opening(self) -> bytes:
        with self.open() as file:
            return file.read(OPENING_BYTES)

    def program(self) -> Program | None:
        opening = self.opening()
        text = opening.decode(encoding_of(opening), "replace").replace("\ufeff", "").replace("\r", "\n")
        lines = [line for line in text.split("\n") if line.strip()]
        header = _header(lines[:MAX_HEADER_ROWS])
        return header.program if header else None


def headset_texts(path: Path) -> list[Text]:
    """The file itself if a headset's program wrote it, or those in it if it is a ZIP."""
    if not path.is_file():  # opening a pipe would wait for ever
        return []
    if is_zip(path):
        texts = [Text(path, member) for member in text_members(path)[:MAX_MEMBERS]]
    elif path.suffix.lower() in TEXT_SUFFIXES:
        texts = [Text(path)]
    else:
        return []
    return [text for text in texts if text.program()]


def is_headset_text(path: Path) -> bool:
    with suppress(InputError, OSError):
        return len(headset_texts(path)) == 1
    return False


def _delimiter(lines: Sequence[str]) -> str:
    """The commonest mark. A comma counts half, since it may be a decimal one."""
    text = "".join(lines)
    counts: dict[str, float] = {mark: text.count(mark) for mark in ";\t|"}
    counts[","] = text.count(",") / 2
    return max(counts, key=lambda mark: counts[mark])


class Rows:
    """The rows that are not empty, from the header on. `above` is the text before that."""

    def __init__(self, text: Text, binary: IO[bytes], unchecked: bool) -> None:
        self._path = text.path
        self.ends_in_line_break = True
        encoding = encoding_of(text.opening()).replace("utf-8", "utf-8-sig")
        lines = self._lines(io.TextIOWrapper(binary, encoding, errors="replace"))
        opening = list(islice(lines, OPENING_LINES))
        header = _header(opening)
        if header is None:
            raise InputError(f"{text.path} has no header in its first {len(opening)} lines.")
        self.program = header.program
        self._skipped = header.line_index
        self.above = "".join(opening[: self._skipped])
        from_header = opening[self._skipped :]
        body: Iterator[str] = chain(from_header, lines)
        if not unchecked and any(_DECIMAL_COMMAS.match(line) for line in opening):
            body = (re.sub(r"(?<=\d),(?=\d)", ".", line) for line in body)
        self._reader = csv.reader(body, delimiter=_delimiter(from_header), skipinitialspace=True)

    def _lines(self, file: IO[str]) -> Iterator[str]:
        last = ""
        while line := file.readline(MAX_LINE_CHARACTERS):
            last = line
            yield line
        self.ends_in_line_break = last.rstrip("\0\x1a")[-1:] in ("", "\n")

    def __iter__(self) -> Iterator[Row]:
        try:
            for cells in self._reader:
                if "".join(cells).strip(" \t\0\x1a\xa0"):
                    yield Row(self._skipped + self._reader.line_num, cells)
        except csv.Error as error:
            raise InputError(
                f"{self._path}, line {self._skipped + self._reader.line_num}: {error}."
            ) from error
