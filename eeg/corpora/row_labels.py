"""Which rows of a table are seizures, by its columns of labels, flags and types."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..corpus import Reading
from ..formats.meanings import OTHER, SEIZURE, Vocabulary, names_class, names_type, sense, words_of
from ..tables.values import Layout, Row

_YES = {
    "1",
    "true",
    "t",
    "yes",
    "y",
    "x",
    "+",
    "✓",
    "✔",
    "ja",
    "oui",
    "si",
    "sí",
    "wahr",
    "vrai",
    "verdadero",
}
_NO = {"0", "false", "f", "no", "n", "nein", "non", "nee", "falsch", "faux", "falso"}
LABELS = re.compile(r"\b(labels?|class(es)?|target|y|flag|annotation|ground truth|truth|event|tag|marker)\b")
TYPES = re.compile(r"\b(types?|subtype|kind|category|classification|semiology)\b")
FREE_TEXT = re.compile(r"\b(notes?|comments?|remarks?|description|details?)\b")
COUNTS = re.compile(r"\b(id|no|nr|num|number|count|index|idx|n)\b")
_KEEPS = re.compile(r"(is )?(confirmed|valid|verified|included?|use|keep|epileptic|accepted|real)")
_DROPS = re.compile(r"(is )?(excluded?|rejected|reject|ignored?|arti?e?fact|false (alarm|positive))")

_Judge = Callable[[str], tuple[str, str] | None]
"""From a cell to its meaning and any doubt; None if it says nothing of its row."""


def flag(cell: str) -> bool | None:
    text = re.sub(r"[.,]0+$", "", cell.casefold())
    return True if text in _YES else False if text in _NO else None


def _is_code(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d+([.,]0+)?", cell))


def names_seizure(text: str) -> bool:
    return sense(text).meaning != OTHER and not sense(text).bare


def _flags(name: str, cells: set[str]) -> _Judge | None:
    """A column of yes and no. What they mean is in its heading."""
    flags = {flag(cell) for cell in cells if cell}
    stem = re.sub(r"^(is|has|contains) | (flag|label|present|y n|yes no|0 1|1 0|binary)$", "", name)
    if names_class(stem) or _DROPS.fullmatch(name):
        return lambda cell: (OTHER, "") if flag(cell) else None
    if (
        _KEEPS.fullmatch(name)
        or LABELS.fullmatch(stem)
        or (names_seizure(stem) and not sense(stem).doubt and not names_type(stem) and len(stem.split()) == 1)
    ):
        doubt = "the cell is empty"
        return lambda cell: (SEIZURE if flag(cell) else OTHER, "" if cell else doubt)
    if False in flags and cells != {"F"} and not COUNTS.search(name):
        return lambda cell: (
            (SEIZURE, "the column may tell seizures from other rows") if flag(cell) is False else None
        )
    return None


def _codes(name: str, cells: Sequence[str]) -> _Judge | None:
    """A column of whole numbers, which may be classes, types of seizure or just their count."""
    numbers = [float(cell.replace(",", ".")) for cell in cells if cell]
    doubt = "a number does not say what it stands for"
    if TYPES.search(name):
        return lambda cell: (SEIZURE, doubt if flag(cell) is False else "")
    if LABELS.search(name) and not COUNTS.search(name):
        return lambda cell: (SEIZURE if cell[:1] not in ("", "0", "-") else OTHER, doubt)
    if names_seizure(name) and not COUNTS.search(name) and min(numbers) <= 0:
        counted = numbers[:3] == [0, 1, 2] and numbers.count(0) <= numbers.count(1)
        return lambda cell: (SEIZURE if counted else OTHER, doubt) if cell[:1] in ("0", "-") else None
    return None


def _remark(cell: str) -> tuple[str, str] | None:
    return (SEIZURE, "a remark does not overrule its row") if sense(cell).denies else None


def _words(name: str, cells: set[str]) -> _Judge | None:
    """A column of words. Under a heading of types, every word is a seizure unless it names something else."""
    has_class = any(map(names_class, cells))
    has_seizure = any(names_seizure(cell) and not sense(cell).wordy for cell in cells)
    if FREE_TEXT.search(name) and not (has_class and has_seizure):
        return _remark
    typed, labelled = (
        bool(TYPES.search(name)),
        bool(LABELS.search(name)) or (names_seizure(name) and len(name.split()) == 1),
    )
    if not (
        typed or labelled or has_class or (has_seizure and name in ("state", "stage", "status", "condition"))
    ):
        return None
    plain = any(names_seizure(cell) and not names_type(cell) for cell in cells)

    def judge(cell: str) -> tuple[str, str]:
        found = sense(cell)
        if names_seizure(cell):
            return SEIZURE, "" if typed and "not known" in found.doubt else found.doubt
        if names_class(cell) or found.denies or (flag(cell) is False and len(cell) > 1):
            return OTHER, found.doubt
        if re.search(r"arti?e?fact|artf|noise|^normal|healthy", cell.lower()):
            return OTHER, "it also names a type of seizure" if names_type(cell) else ""
        if names_type(cell) or flag(cell) or (typed and (found.doubt or names_seizure(name))):
            return SEIZURE, ""
        if words_of(cell) and found.known and not found.doubt:
            return (
                (OTHER, "") if has_seizure or has_class else (SEIZURE, "no row of its column names a seizure")
            )
        doubt = "the label is not known" if cell else "the cell is empty"
        if typed or not plain:
            return SEIZURE, doubt if has_class or not typed else ""
        return OTHER, doubt

    return judge


def _judge(heading: str, cells: Sequence[str]) -> _Judge | None:
    name, filled = words_of(heading), {cell for cell in cells if cell}
    if not filled:
        return None
    if all(flag(cell) is not None for cell in filled) and not TYPES.search(name):
        return _flags(name, filled)
    return _codes(name, cells) if all(map(_is_code, filled)) else _words(name, filled)


@dataclass(frozen=True)
class Column:
    """A column that gives neither the file nor the times of its rows."""

    heading: str
    cells: dict[Row, str]

    def is_coded(self) -> bool:
        """Whether it has flags or numbers, and its heading tells what they mean."""
        coded = all(flag(cell) is not None or _is_code(cell) for cell in self.cells.values() if cell)
        vague = re.search("kind|category|classification", words_of(self.heading))
        return coded and not vague and _judge(self.heading, list(self.cells.values())) is not None


def other_columns(rows: Sequence[Row], vocabulary: Vocabulary, past_header: bool = False) -> list[Column]:
    """Those of each sheet. In a workbook, cells may stand `past_header`, and their heading is empty."""
    sheets: dict[Layout, list[Row]] = defaultdict(list)
    for row in rows:
        sheets[row.layout].append(row)
    columns = []
    for layout, own in sheets.items():
        width = max(len(row.cells) for row in own) if past_header else 0
        for at, heading in enumerate([*layout.header, *[""] * (width - len(layout.header))]):
            if at not in layout.positions.values():
                columns.append(Column(heading, {row: vocabulary.spelling(row.spellings(at)) for row in own}))
    return columns


def row_readings(
    rows: Sequence[Row], columns: Sequence[Column], vocabulary: Vocabulary
) -> dict[Row, list[Reading]]:
    """What the `columns` say of each row. A row is a seizure unless one of them says otherwise."""
    readings: dict[Row, list[Reading]] = {row: [] for row in rows}
    for column in columns:
        judge = _judge(column.heading, list(column.cells.values()))
        for row, cell in column.cells.items():
            text = f"{column.heading}:{cell}"
            ruled = vocabulary.ruled(text, cell) if judge and cell else vocabulary.ruled(text)
            if found := (OTHER if ruled == OTHER else SEIZURE, "") if ruled else judge and judge(cell):
                readings[row].append(Reading(text, *found, in_table=True))
    for own_readings in readings.values():
        if not is_seizure(own_readings):  # the type of a row that is no seizure says nothing
            own_readings[:] = [each for each in own_readings if each.read_as == OTHER]
    return readings


def is_seizure(readings: Sequence[Reading]) -> bool:
    return all(reading.read_as == SEIZURE for reading in readings)


def rules_out_seizures(readings: Sequence[Reading]) -> bool:
    """Whether a row says that there is no seizure. One on sleep or an artefact may lie over a seizure."""
    cells = (r.text.rpartition(":")[2] for r in readings if r.read_as == OTHER and not r.doubt)
    return any(
        names_class(cell) or not sense(cell).known or sense(cell).denies or names_seizure(cell)
        for cell in cells
    )
