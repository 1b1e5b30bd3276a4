"""Finding the header, the delimiter and the rows of a table, as people type it and as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...core.errors import InputError
from ...core.text import read_text
from .values import TIME_UNIT, Layout, Row, decimal_mark, heading
from .workbook import Line, is_workbook, read_workbook

MAX_TITLE_ROWS = 50
MAX_HEADER_CHARACTERS = 100_000
"""A longer line is cut before it is tried as a header, since the csv module refuses cells not much longer."""

_BLANKS = " \t\n\0\xa0\u200b\u202f\u3000"
_NO_DELIMITER = ""
"""That of a workbook."""

# The first row of a table without a header. One number among the first two cells makes a row, so that a damaged
# first row is refused and not skipped. A # starts a comment, unless it starts a spreadsheet's error such as #N/A.
_NO_COMMENT = r"(?! *\W?#(?!(?-i:[A-Z/0!?]+)[\t;|]))"
_AT_MOST_ONE_CELL = r"( *|[^\t;|\n]*[\t;|] *|\S+ +(?=\S+ +[a-z]{4}\b))"
_NUMBER_CELL = r"""["']?[-+]?\d[\d.,:]*(e[-+]?\d+)?["']?([\t;| ,]|$)"""
_FIRST_BARE_ROW = re.compile(rf"(?im)^{_NO_COMMENT}{_AT_MOST_ONE_CELL}{_NUMBER_CELL}.*")

Headings = Mapping[str, Sequence[str]]
"""The headings that each key may have, the preferred one first."""


class NoHeader(InputError):
    """No row of a file has the columns that are needed."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """`positions` has the columns that were found. `passed_over` are a workbook's sheets of numbers without them."""

    header: tuple[str, ...]
    positions: Mapping[str, int]
    rows: tuple[Row, ...]
    passed_over: tuple[str, ...] = ()


def _lines(text: str, delimiter: str, path: Path) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        number = 1
        for row in reader:
            cells = [cell.strip(_BLANKS) for cell in row]
            spans_lines = reader.line_num > number
            if cells and spans_lines and delimiter in cells[-1].partition("\n")[2]:
                raise InputError(f"{path}, line {number}: a quotation mark is not closed.")
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Line(number, tuple(cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from error


def _is_data(cells: tuple[str, ...], header: tuple[str, ...]) -> bool:
    """Whether a row is neither a comment, a repeat of the header nor a total."""
    first = cells[0].lower()
    if first.startswith("```"):  # the table was pasted from Markdown
        return False
    if first.startswith("#") and (len(cells) == 1 or first[1:2] in ("", " ", "#")):
        return False
    return cells != header and not re.fullmatch(r"(totals?|sum):?", first)


def _with_units(header: tuple[str, ...], cells: tuple[str, ...]) -> tuple[str, ...] | None:
    """The header with the row below it joined in, if that row holds units in brackets or units of time."""
    if not all(re.fullmatch(rf"[(\[]\D*[)\]]|{TIME_UNIT}|hh:mm:ss|-|", cell.lower()) for cell in cells):
        return None
    joined = list(header)
    for position, unit in enumerate(cells[: len(header)]):
        if unit.strip("-"):
            joined[position] += f" {unit}"
    return tuple(joined)


def _places(cells: Sequence[str], columns: Headings) -> dict[str, list[int]]:
    """For each key that the header has, all the positions of its most preferred heading there."""
    by_heading: dict[str, list[int]] = {}
    for position, cell in enumerate(cells):
        by_heading.setdefault(heading(cell).name, []).append(position)
    places = {}
    for key, names in columns.items():
        for name in names:
            if heading(name).name in by_heading:
                places[key] = by_heading[heading(name).name]
                break
    return places


@dataclass(frozen=True)
class _Header:
    """A row that may be the header, as one delimiter splits it."""

    number: int
    delimiter: str
    cells: tuple[str, ...]


def _candidates(text: str, path: Path) -> Iterator[_Header]:
    opening = [line[:MAX_HEADER_CHARACTERS] for line in text.split("\n", MAX_TITLE_ROWS)[:MAX_TITLE_ROWS]]
    for delimiter in ",;\t| ":
        for number, line in enumerate(opening, 1):
            # Spaces part the cells only where nothing else does, or `Start Time` would be two headings.
            below = next((later for later in opening[number:] if later.strip()), "")
            if delimiter == " " and re.search(r"[;\t|]|\D,|,\D", f"{line} {below}"):
                continue
            if split := next(_lines(line, delimiter, path), None):
                yield _Header(number, delimiter, split.cells)


def _best_header(
    candidates: Sequence[_Header], columns: Headings, required: Sequence[Sequence[str]], path: Path
) -> _Header:
    """The row with the most known columns. Without one that will do, the error names what the best lacks."""

    def lacking(keys: Collection[str]) -> list[Sequence[str]]:
        return [group for group in required if not any(key in keys for key in group)]

    def merit(candidate: _Header) -> tuple[int, int, bool]:
        keys = _places(candidate.cells, columns)
        if candidate.delimiter == " ":  # the last resort
            return -len(lacking(keys)), 0, False
        return -len(lacking(keys)), len(keys), len(candidate.cells) > 1

    best = max(candidates, key=merit, default=_Header(0, _NO_DELIMITER, ()))
    keys = _places(best.cells, columns)
    if not lacking(keys):
        return best
    wanted = ", ".join(" or ".join(group) for group in lacking(keys))
    if keys:
        raise NoHeader(
            f"{path}, line {best.number}: the header has no column {wanted}. It has {', '.join(best.cells)[:200]}."
        )
    seen = f"Its first line is {','.join(candidates[0].cells)[:80]!r}." if candidates else "It is empty."
    raise NoHeader(f"{path} has no header row with the columns {wanted}. {seen}")


def _rows(layout: Layout, lines: Sequence[Line], delimiter: str) -> tuple[Row, ...]:
    with_marks = [cell for line in lines for cell in line.cells if "." in cell or "," in cell]
    layout = replace(layout, decimal=decimal_mark(with_marks, delimiter))
    return tuple(Row(layout, line.number, line.cells) for line in lines)


def _sheet(header: _Header, body: Sequence[Line], columns: Headings, layout: Layout) -> Sheet:
    headings = header.cells
    positions = {}
    for key, places in _places(headings, columns).items():
        if len(places) > 1:
            raise InputError(f"{layout.place(header.number)}: there are two columns {headings[places[0]]!r}.")
        positions[key] = places[0]
    lines = [line for line in body if _is_data(line.cells, headings)]
    with_units = _with_units(headings, lines[0].cells) if lines else None
    if with_units:
        headings = with_units
        del lines[0]
    for line in lines:
        if len(line.cells) > len(headings) and header.delimiter != _NO_DELIMITER:
            raise InputError(
                f"{layout.place(line.number)}: {len(line.cells)} cells under a header of {len(headings)}. If a cell "
                f"contains {header.delimiter!r}, as a decimal comma may, put it in quotation marks."
            )
    layout = replace(layout, positions=positions, header=headings)
    return Sheet(headings, positions, _rows(layout, lines, header.delimiter))


def _has_several_numbers(line: Line) -> bool:
    return sum(cell[:1].isdigit() for cell in line.cells) > 1


def _read_sheets(path: Path, columns: Headings, required: Sequence[Sequence[str]]) -> Sheet:
    """The rows of all sheets that have the columns, under the header of the first."""
    sheets = []
    failures = []
    passed_over = []
    for title, lines in read_workbook(path).items():
        candidates = [_Header(line.number, _NO_DELIMITER, line.cells) for line in lines[:MAX_TITLE_ROWS]]
        try:
            header = _best_header(candidates, columns, required, path)
        except NoHeader as error:
            failures.append(error)
            if any(_has_several_numbers(line) for line in lines):
                passed_over.append(title)
            continue
        body = [line for line in lines if line.number > header.number]
        sheets.append(_sheet(header, body, columns, Layout(path, sheet=title)))
    if not sheets:
        raise failures[0] if failures else NoHeader(f"{path} has no header row. It is empty.")
    rows = tuple(row for sheet in sheets for row in sheet.rows)
    return replace(sheets[0], rows=rows, passed_over=tuple(passed_over))


def read_table(path: Path, columns: Headings, required: Sequence[Sequence[str]]) -> Sheet:
    """Read a delimited table or a workbook.

    The header is the first row with one key of each group in `required`. Rows above it, empty rows, comments,
    totals and repeats of the header are skipped.
    """
    if is_workbook(path):
        return _read_sheets(path, columns, required)
    text, legacy = read_text(path)
    header = _best_header(list(_candidates(text, path)), columns, required, path)
    below_header = "".join(text.split("\n", header.number)[header.number :])
    body = "\n" * header.number + below_header  # so that its lines keep their numbers
    return _sheet(header, list(_lines(body, header.delimiter, path)), columns, Layout(path, legacy=legacy))


def _bare_delimiter(line: str) -> str:
    for mark in "\t;|":
        if mark in line:
            return mark
    # A comma between two digits may be a decimal one.
    return "," if re.search(r"\D,|,\D", line) else " "


def read_bare_table(path: Path, keys: tuple[str, ...], read: int | None = None) -> tuple[Row, ...]:
    """Read a table that has no header, and whose rows start with a number. Other lines above them are skipped.

    `keys` name its columns, of which the first `read` get positions, or all.
    """
    text, legacy = read_text(path)
    first_row = _FIRST_BARE_ROW.search(text)
    if not first_row:
        return ()
    delimiter = _bare_delimiter(first_row[0].strip(" "))
    skipped = text.count("\n", 0, first_row.start())
    body = "\n" * skipped + text[first_row.start() :]  # so that its lines keep their numbers
    lines = [line for line in _lines(body, delimiter, path) if _is_data(line.cells, keys)]
    positions = {key: position for position, key in enumerate(keys[:read])}
    layout = Layout(path, positions, keys, legacy=legacy)
    return _rows(layout, lines, ";" if delimiter == "\t" else delimiter)  # so that 1.234 alone is in doubt
