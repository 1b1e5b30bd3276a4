"""The UCI "Epileptic Seizure Recognition" table: the Bonn clips, cut into rows of 178 samples."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ..names import natural
from ..notices import Notice
from ..tables.sheet import Sheet, read_table
from ..tables.values import Row
from .bonn import clip, with_groups
from .listing import ByPatient, Listing

ROW_SAMPLES = 178
_SETS = {1.0: "S", 2.0: "F", 3.0: "N", 4.0: "O", 5.0: "Z"}
"""The Bonn set that each value of `y` stands for."""
_OPENING_BYTES = 1 << 14


def is_table(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv") or not path.is_file():
        return False
    with path.open("rb") as file:
        opening = file.read(_OPENING_BYTES).replace(b"\0", b"")  # it may be UTF-16
    return bool(re.search(rb"X177\W+X178\W|X178\W+X177\W", opening, re.IGNORECASE))


def _samples(row: Row, columns: list[int]) -> Floats:
    try:  # the published table has two million cells, all plain integers
        return np.array([int(row.cells[column]) for column in columns], np.float32)
    except (ValueError, OverflowError, IndexError):
        numbers = [row.number(column) for column in columns]
    if None in numbers:
        raise InputError(f"{row.where}: X{numbers.index(None) + 1} has no value.")
    return np.array(numbers, np.float32)


def _read_table(path: Path) -> tuple[Sheet, list[int]]:
    """The table, and the positions of its samples."""
    names = [f"X{number}" for number in range(1, ROW_SAMPLES + 1)]
    table = read_table(path, {name: [name] for name in (*names, "y")}, [["X1"], ["y"]])
    for name in names:
        if name not in table.positions:
            raise InputError(f"{path} has no column {name}.")
    if not table.rows:
        raise InputError(f"{path} has no rows.")
    return table, [table.positions[name] for name in names]


def _origin(row: Row, other_columns: list[int]) -> tuple[str, str]:
    """In an id such as X21.V1.791, all after the first dot names the source file, and X21 the place in it."""
    for column in other_columns:
        place, dot, source = (row.text(column) or "").partition(".")
        if dot:
            return source, place
    return "", ""


def read(listing: Listing) -> ByPatient | None:
    paths = [path for path in listing.files if is_table(path)]
    if not paths:
        return None
    if len(paths) > 1:
        raise InputError(f"{paths[0]} and {paths[1]} are both UCI tables. Name the one to read.")
    listing.used.add(paths[0])
    table, sample_columns = _read_table(paths[0])
    other_columns = sorted(set(range(len(table.header))) - set(table.positions.values()))
    clips = []
    by_source_and_place: dict[str, dict[str, Floats]] = defaultdict(dict)
    for number, row in enumerate(table.rows, 1):
        category = _SETS.get(row.number("y") or 0)
        if category is None:
            raise InputError(f"{row.where}: y is {row.text('y') or 'empty'}, and must be 1 to 5.")
        source, place = _origin(row, other_columns)
        samples = _samples(row, sample_columns)
        by_source_and_place[source][place] = samples
        clips.append(clip(f"row {number}", samples, category, source))
    if not all(recording.group for recording in clips):
        text = (
            f"{paths[0]} has rows without an id such as X21.V1.791, so rows of one source file cannot be kept "
            "together. Every split of it is marked as leaky."
        )
        listing.notices.append(Notice(text))
    originals = {}
    for source, by_place in by_source_and_place.items():
        if source:
            originals[source] = np.concatenate([by_place[place] for place in sorted(by_place, key=natural)])
    return {"uci": with_groups(clips, originals)}
