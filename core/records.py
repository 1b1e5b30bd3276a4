"""Frozen dataclasses to and from JSON, and rows to CSV."""

import csv
import dataclasses
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from .errors import InputError
from .files import read_limited, write_atomically

MAX_JSON_BYTES = 256 << 20

ADDED = {"added": True}
"""The metadata of a field that is not written at its default. A field that is new takes it, so that hashes stay."""
_FORMULA_STARTS = tuple("=+-@\t\r\n")

T = TypeVar("T")


def _written_fields(record: Any) -> dict[str, Any]:
    values = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.metadata != ADDED or value != field.default:
            values[field.name] = value
    return values


def _unwrapped(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return as_dict(value)
    if isinstance(value, Mapping):
        return {key: _unwrapped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unwrapped(item) for item in value]
    return value


def as_dict(record: Any) -> dict[str, Any]:
    """A dataclass and those inside it as dictionaries, for users. Unlike `plain`, it keeps tuples and NaN."""
    return {name: _unwrapped(value) for name, value in _written_fields(record).items()}


def plain(value: Any) -> Any:
    """`value` in JSON's own types. What is not a finite number becomes null."""
    if dataclasses.is_dataclass(value):
        return plain(_written_fields(value))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


@cache
def _adapter(kind: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(kind)


def parse(kind: type[T], data: Any, source: object) -> T:
    """Build the dataclass `kind` from JSON data, or say which entry of `source` is wrong."""
    from pydantic import ValidationError

    try:
        value: T = _adapter(cast(Any, kind)).validate_python(data)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "its content"
        raise InputError(f"{source} is damaged: {where}: {first['msg']}.") from error
    return value


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=1) + "\n"


def write_json(path: Path, value: Any) -> Path:
    return write_atomically(path, json_text(value))


def check_format(data: Any, newest: int, source: object) -> dict[str, Any]:
    """`data` as a JSON object whose `format` this release can read."""
    version = data.get("format") if isinstance(data, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{source} is damaged, or was not written by preictal: it has no format version.")
    if version > newest:
        raise InputError(
            f"{source} has format {version}, from a newer preictal; this one reads up to format {newest}. "
            "Upgrade preictal."
        )
    return dict(data)


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """Read a JSON object that carries a `format` number no higher than `newest`."""
    try:
        data = json.loads(read_limited(path, MAX_JSON_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not valid JSON ({error}).") from error
    return check_format(data, newest, path)


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def csv_line(cells: Iterable[object], delimiter: str = ",") -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter).writerow(map(_inert, cells))
    return line.getvalue().removesuffix("\r\n") + "\n"


def table_text(header: Sequence[str], rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    return "".join(csv_line(row, delimiter) for row in (header, *rows))


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Iterable[object]], delimiter: str = ","
) -> Path:
    return write_atomically(path, table_text(header, rows, delimiter))
