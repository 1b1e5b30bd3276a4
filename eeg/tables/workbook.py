"""The sheets of an Excel workbook, as rows of text that are then read like those of any table."""

import warnings
from contextlib import closing
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

from ...core.errors import InputError
from ...core.text import MAX_TEXT_BYTES

MAX_CELLS = 4_000_000


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm")


class Line(NamedTuple):
    """A row that is not empty. Its `number` counts the empty ones too."""

    number: int
    cells: tuple[str, ...]


def _duration_text(duration: timedelta, number_format: str) -> str:
    minutes, seconds = divmod(round(duration.total_seconds(), 3), 60)
    hours_and_minutes = f"{minutes // 60:.0f}:{minutes % 60:02.0f}"
    if "s" in number_format.lower():
        return f"{hours_and_minutes}:{seconds:06.3f}"
    # Excel takes a typed 12:30 for hours and minutes. As text it is refused, since it may be mm:ss.
    return hours_and_minutes


def _text(cell: Any, written: Any) -> str:
    """`cell` has the value that a spreadsheet last worked out, and `written` is the same cell with its formula."""
    value = cell.value
    if value is None:
        # A formula that no spreadsheet has worked out must not pass for an empty cell.
        not_worked_out = written.data_type == "f" and cell.data_type == "n"
        return str(written.value) if not_worked_out else ""
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        return _duration_text(value, cell.number_format)
    if isinstance(value, float):
        # So many decimals cannot be taken for a group of thousands.
        return str(int(value)) if value.is_integer() else f"{value:.9f}"
    return str(value).strip()


def _lines(values: Any, formulas: Any, path: Path) -> list[Line]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs declare a wrong size
    lines = []
    cells_seen = 0
    for number, (row, written_row) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells_seen += len(row) + 1  # so that empty rows count too
        if cells_seen > MAX_CELLS:
            raise InputError(f"{path} has a sheet of more than the limit of {MAX_CELLS:,} cells.")
        cells = [_text(cell, written) for cell, written in zip(row, written_row, strict=True)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(Line(number, tuple(cells)))
    return lines


def read_workbook(path: Path) -> dict[str, list[Line]]:
    """The visible sheets that are not empty, by their titles."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(
            f"{path} needs openpyxl. Install it with: pip install 'preictal[xlsx]', or save the table as CSV."
        ) from None
    try:
        with ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_TEXT_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_TEXT_BYTES:,} bytes.")
        with (
            warnings.catch_warnings(action="ignore"),  # of styles and extensions, which are not read
            closing(load_workbook(path, read_only=True, data_only=True, keep_links=False)) as values,
            closing(load_workbook(path, read_only=True, keep_links=False)) as formulas,
        ):
            visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
            sheets = {sheet.title: _lines(sheet, formulas[sheet.title], path) for sheet in visible}
    except InputError:
        raise
    except Exception as error:  # openpyxl raises all kinds
        raise InputError(
            f"{path} is not a workbook that can be read ({error}). It may be damaged or have a password. Save it "
            "again, or as CSV."
        ) from error
    return {title: lines for title, lines in sheets.items() if lines}
