"""The cells of a table: numbers, times and dates as people write them. What is ambiguous is refused."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from ...core.errors import InputError
from ...core.text import readings

_EMPTY = ("", "n/a", "na", "nan", "null", "none", "#n/a", "-")
_UNIT_S = {
    "ms": 0.001,
    "min": 60,
    "mins": 60,
    "minutes": 60,
    "h": 3600,
    "hours": 3600,
    "s": 1,
    "sec": 1,
    "secs": 1,
    "second": 1,
    "seconds": 1,
}
TIME_UNIT = "|".join(_UNIT_S)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
"""A number such as 1.234, whose mark may be a decimal one or may group thousands."""
_OTHER_MARK = {".": ",", ",": "."}

ColumnKey = str | int
"""A key of `read_table`'s `columns`, or a position."""


def decimal_mark(cells: Sequence[str], delimiter: str) -> str | None:
    """The decimal mark that a table's numbers show; None if they leave it open."""
    shown = set()
    for cell in cells:
        number = re.fullmatch(r"[+-]?[\d.,: ]*([.,])\d+", cell)
        if number and not _GROUPED.fullmatch(cell):
            last_mark = number[1]
            groups_thousands = cell.count(last_mark) > 1
            shown.add(_OTHER_MARK[last_mark] if groups_thousands else last_mark)
    if len(shown) == 1:
        return shown.pop()
    # Where commas are decimal marks, spreadsheets put semicolons between cells.
    ambiguous = delimiter == ";" or any(_GROUPED.fullmatch(cell) and "," in cell for cell in cells)
    return None if ambiguous else "."


class Heading(NamedTuple):
    """A header cell without case, punctuation and unit, and the seconds in that unit."""

    name: str
    unit_s: float


@lru_cache(maxsize=4096)
def heading(cell: str) -> Heading:
    words = " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", cell).lower()))
    with_unit = re.fullmatch(rf"(.+?) (?:in )?({TIME_UNIT}|hh mm ss)", words)
    if not with_unit:
        return Heading(words.replace(" ", ""), 1)
    name, unit = with_unit.groups()
    return Heading(name.replace(" ", ""), _UNIT_S.get(unit, 1))


def _clock_s(text: str) -> float | None:
    """The seconds in hh:mm:ss, which may end in am or pm. None if the text is something else."""
    clock = re.fullmatch(r"(\d{1,5}):([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)(?: ?([ap])m)?", text)
    if not clock:
        return None
    hours = int(clock[1])
    if clock[4] == "a":
        hours %= 12
    elif clock[4] == "p":
        hours = hours % 12 + 12
    return hours * 3600 + int(clock[2]) * 60 + float(clock[3].replace(",", "."))


def _with_numbered_month(text: str) -> str:
    """`14 June 2022 09:30` as `14.6.2022 09:30`. Any other text stays as it is."""
    named = re.fullmatch(r"(\d\d?)[- ]([a-z]{3})[a-z]*[- ](\d{4})[ ,]+(.*)", text.lower())
    if not named or named[2] not in _MONTHS:
        return text
    day, month, year, time_of_day = named.groups()
    return f"{day}.{_MONTHS.index(month) + 1}.{year} {time_of_day}"


@dataclass(frozen=True, eq=False)
class Layout:
    """`decimal` is the decimal mark that the table's numbers show, if they show one. `sheet` is a workbook's.

    A `legacy` file is not Unicode, so its letters are in doubt.
    """

    path: Path
    positions: Mapping[str, int] = field(default_factory=dict)
    header: tuple[str, ...] = ()
    decimal: str | None = None
    legacy: bool = False
    sheet: str | None = None

    def place(self, line: int) -> str:
        row = f"line {line}" if self.sheet is None else f"sheet {self.sheet!r}, row {line}"
        return f"{self.path}, {row}"


@dataclass(frozen=True, eq=False)
class Row:
    """Each reader gives None for an empty or absent cell, and raises InputError for one that it cannot read."""

    layout: Layout
    line: int
    cells: tuple[str, ...]

    @property
    def where(self) -> str:
        return self.layout.place(self.line)

    def _position(self, column: ColumnKey) -> int | None:
        return column if isinstance(column, int) else self.layout.positions.get(column)

    def _header_cell(self, column: ColumnKey) -> str:
        return self.layout.header[self._position(column) or 0]

    def _refuse(self, column: ColumnKey, reason: str) -> InputError:
        return InputError(f"{self.where}: {self._header_cell(column)} {self.text(column)!r} {reason}")

    def text(self, column: ColumnKey) -> str | None:
        position = self._position(column)
        cell = self.cells[position] if position is not None and position < len(self.cells) else ""
        return None if cell.lower() in _EMPTY else cell

    def spellings(self, column: ColumnKey) -> list[str]:
        """What the cell may say: several things, in a file that is not Unicode."""
        text = self.text(column)
        if text is None:
            return []
        return readings(text) if self.layout.legacy else [text]

    def _decimal_mark_in(self, column: ColumnKey, text: str) -> str | None:
        """A number's last mark, unless that stands in it twice. In one such as 1.234, the whole table decides."""
        marks = re.findall(r"[.,]", text)
        if not marks or marks.count(marks[-1]) > 1:
            return None
        if not _GROUPED.fullmatch(text):
            return str(marks[-1])
        if self.layout.decimal is None:
            reason = f"is ambiguous: write {text.replace(marks[-1], '')} or {text}0, whichever is meant."
            raise self._refuse(column, reason)
        return self.layout.decimal

    def _number(self, column: ColumnKey, text: str) -> float:
        text = text.replace("−", "-").lstrip("'")
        text = re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))", "", text)  # spaces and apostrophes group thousands too
        decimal = self._decimal_mark_in(column, text)
        whole, _, fraction = text.partition(decimal) if decimal else (text, "", "")
        if re.fullmatch(r"[+-]?\d{1,3}([.,]\d{3})+", whole):
            whole = re.sub("[.,]", "", whole)
        plain = f"{whole}.{fraction}" if fraction else whole
        if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise self._refuse(column, "is not a number.")
        return float(plain)

    def number(self, column: ColumnKey) -> float | None:
        text = self.text(column)
        return None if text is None else self._number(column, unicodedata.normalize("NFKC", text))

    def seconds(self, column: ColumnKey) -> float | None:
        """A time as a number, in the unit of the cell or of its heading or else in seconds, or as hh:mm:ss."""
        text = self.text(column)
        if text is None:
            return None
        text = unicodedata.normalize("NFKC", text).lower().lstrip("'")
        clock_s = _clock_s(text)
        if clock_s is not None:
            return clock_s
        if re.fullmatch(r"\d+:\d\d([.,]\d+)?", text):
            raise self._refuse(column, "is ambiguous: it may be hh:mm or mm:ss. Write hh:mm:ss, or seconds.")
        if ":" in text:
            raise self._refuse(column, "is not a time in seconds or hh:mm:ss.")
        if unit := re.fullmatch(rf"(.*\d) ?({TIME_UNIT})", text):
            return self._number(column, unit[1]) * _UNIT_S[unit[2]]
        return self._number(column, text) * heading(self._header_cell(column)).unit_s

    def is_moment(self, column: ColumnKey) -> bool:
        """Whether the cell has a date in it."""
        return bool(
            re.match(r"'?\d{1,4}([-/. ])(\d\d?|[A-Za-z]{3,})\1\d{2,4}([ T,]|$)", self.text(column) or "")
        )

    def _with_year_first(self, column: ColumnKey, text: str) -> str:
        """With points between them, the day comes before the month. Otherwise only their sizes can tell."""
        date = re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})[ ,]+(.*)", text)
        if not date:
            return re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", text)
        first, mark, second, year, time_of_day = date.groups()
        day, month = int(first), int(second)
        if mark != "." and day != month and max(day, month) <= 12:
            raise self._refuse(column, "is ambiguous: day or month may be first. Write YYYY-MM-DD hh:mm:ss.")
        if month > 12:
            day, month = month, day
        return f"{year}-{month:02}-{day:02} {time_of_day}"

    def moment(self, column: ColumnKey) -> datetime | None:
        """A date and time, as local time: recordings carry no time zone, so none is applied."""
        text = self.text(column)
        if text is None:
            return None
        text = self._with_year_first(column, _with_numbered_month(text.strip("'")))
        text = re.sub(r" (\d):", r" 0\1:", text)
        if ":" in text:
            with suppress(ValueError):
                return datetime.fromisoformat(text).replace(tzinfo=None)
        raise self._refuse(column, "is not a date and time. Write YYYY-MM-DD hh:mm:ss.")

    def moment_if_dated(self, column: ColumnKey) -> datetime | None:
        """None if the cell has no date in it."""
        return self.moment(column) if self.is_moment(column) else None
