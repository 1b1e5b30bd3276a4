"""Which rows of a table are seizures, by its columns of labels, flags and types."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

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

_EMPTY_CELL = "the cell is empty"
_UNKNOWN_NUMBER = "a number does not say what it stands for"


class _Judgement(NamedTuple):
    """What a cell makes of its row, and why that may be wrong."""

    read_as: str
    doubt: str = ""


_Judge = Callable[[str], _Judgement | None]
"""Reads the cells of one column. It gives None for a cell that says nothing of its row."""


def flag(cell: str) -> bool | None:
    """None for a cell that is neither a yes nor a no."""
    text = re.sub(r"[.,]0+$", "", cell.casefold())
    if text in _YES:
        return True
    if text in _NO:
        return False
    return None


def _is_code(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d+([.,]0+)?", cell))


def _is_zero_or_less(code: str) -> bool:
    return code.startswith(("0", "-"))


def names_seizure(text: str) -> bool:
    return sense(text).meaning != OTHER and not sense(text).bare


def _is_one_word(words: str) -> bool:
    return len(words.split()) == 1


def _yes_drops(cell: str) -> _Judgement | None:
    return _Judgement(OTHER) if flag(cell) else None


def _yes_keeps(cell: str) -> _Judgement:
    if not cell:
        return _Judgement(OTHER, _EMPTY_CELL)
    return _Judgement(SEIZURE if flag(cell) else OTHER)


def _no_is_doubtful(cell: str) -> _Judgement | None:
    if flag(cell) is False:
        return _Judgement(SEIZURE, "the column may tell seizures from other rows")
    return None


def _judge_of_flags(name: str, cells: set[str]) -> _Judge | None:
    """For a column of yes and no. What they mean is in its heading, whose words are `name`."""
    stem = re.sub(r"^(is|has|contains) | (flag|label|present|y n|yes no|0 1|1 0|binary)$", "", name)
    if names_class(stem) or _DROPS.fullmatch(name):
        return _yes_drops
    says_seizure = names_seizure(stem) and _is_one_word(stem) and not (sense(stem).doubt or names_type(stem))
    if says_seizure or _KEEPS.fullmatch(name) or LABELS.fullmatch(stem):
        return _yes_keeps
    has_a_no = any(flag(cell) is False for cell in cells)
    if has_a_no and cells != {"F"} and not COUNTS.search(name):  # F throughout is a sex
        return _no_is_doubtful
    return None


def _code_of_type(cell: str) -> _Judgement:
    return _Judgement(SEIZURE, _UNKNOWN_NUMBER if flag(cell) is False else "")


def _code_of_class(cell: str) -> _Judgement:
    is_positive = cell and not _is_zero_or_less(cell)
    return _Judgement(SEIZURE if is_positive else OTHER, _UNKNOWN_NUMBER)


def _zero_means(read_as: str, cell: str) -> _Judgement | None:
    return _Judgement(read_as, _UNKNOWN_NUMBER) if _is_zero_or_less(cell) else None


def _judge_of_codes(name: str, cells: Sequence[str]) -> _Judge | None:
    """For a column of whole numbers, which may be classes, types of seizure or just their count."""
    if TYPES.search(name):
        return _code_of_type
    if COUNTS.search(name):
        return None
    if LABELS.search(name):
        return _code_of_class
    numbers = [float(cell.replace(",", ".")) for cell in cells if cell]
    if names_seizure(name) and min(numbers) <= 0:
        counts_from_zero = numbers[:3] == [0, 1, 2] and numbers.count(0) <= numbers.count(1)
        return partial(_zero_means, SEIZURE if counts_from_zero else OTHER)
    return None


def _remark(cell: str) -> _Judgement | None:
    return _Judgement(SEIZURE, "a remark does not overrule its row") if sense(cell).denies else None


@dataclass(frozen=True)
class _Words:
    """The judge of a column of labels or types.

    Under a heading `of_types`, every word is a seizure unless it names something else. The last three fields tell
    whether some cell names a class such as `interictal`, a seizure, or a seizure without its type.
    """

    of_types: bool
    heading_names_seizure: bool
    has_class: bool
    has_seizure: bool
    has_untyped_seizure: bool

    def __call__(self, cell: str) -> _Judgement:
        meaning = sense(cell)
        if names_seizure(cell):
            # Among types of seizure, a word that we do not know is most likely one more.
            excused = self.of_types and meaning.doubts_a_word
            return _Judgement(SEIZURE, "" if excused else meaning.doubt)
        says_no = flag(cell) is False and len(cell) > 1  # a lone F may stand for focal
        if names_class(cell) or meaning.denies or says_no:
            return _Judgement(OTHER, meaning.doubt)
        if re.search(r"arti?e?fact|artf|noise|^normal|healthy", cell.lower()):
            return _Judgement(OTHER, "it also names a type of seizure" if names_type(cell) else "")
        if (
            names_type(cell)
            or flag(cell)
            or (self.of_types and (meaning.doubt or self.heading_names_seizure))
        ):
            return _Judgement(SEIZURE)
        if words_of(cell) and meaning.known and not meaning.doubt:
            if self.has_seizure or self.has_class:
                return _Judgement(OTHER)
            return _Judgement(SEIZURE, "no row of its column names a seizure")
        return self._unknown(cell)

    def _unknown(self, cell: str) -> _Judgement:
        if self.of_types and not self.has_class:
            return _Judgement(SEIZURE)
        doubt = "the label is not known" if cell else _EMPTY_CELL
        # Where other rows say "seizure" outright, one that does not is taken for none.
        if self.has_untyped_seizure and not self.of_types:
            return _Judgement(OTHER, doubt)
        return _Judgement(SEIZURE, doubt)


def _judge_of_words(name: str, cells: set[str]) -> _Judge | None:
    words = _Words(
        of_types=bool(TYPES.search(name)),
        heading_names_seizure=names_seizure(name),
        has_class=any(names_class(cell) for cell in cells),
        has_seizure=any(names_seizure(cell) and not sense(cell).wordy for cell in cells),
        has_untyped_seizure=any(names_seizure(cell) and not names_type(cell) for cell in cells),
    )
    if FREE_TEXT.search(name) and not (words.has_class and words.has_seizure):
        return _remark
    of_labels = LABELS.search(name) or (words.heading_names_seizure and _is_one_word(name))
    of_states = words.has_seizure and name in ("state", "stage", "status", "condition")
    if words.of_types or of_labels or of_states or words.has_class:
        return words
    return None


def _judge(heading: str, cells: Sequence[str]) -> _Judge | None:
    """None for a column that does not sort its rows."""
    name = words_of(heading)
    filled = {cell for cell in cells if cell}
    if not filled:
        return None
    if all(flag(cell) is not None for cell in filled) and not TYPES.search(name):
        return _judge_of_flags(name, filled)
    if all(_is_code(cell) for cell in filled):
        return _judge_of_codes(name, cells)
    return _judge_of_words(name, filled)


@dataclass(frozen=True)
class Column:
    """A column that gives neither the file nor the times of its rows."""

    heading: str
    cells: dict[Row, str]

    def label(self, cell: str) -> str:
        """A cell as a user's rule names it, and as `inspect` lists it."""
        return f"{self.heading}:{cell}"

    def is_coded(self) -> bool:
        """Whether it has flags or numbers, and its heading tells what they mean."""
        coded = all(flag(cell) is not None or _is_code(cell) for cell in self.cells.values() if cell)
        vague = re.search("kind|category|classification", words_of(self.heading))
        return coded and not vague and _judge(self.heading, list(self.cells.values())) is not None


def other_columns(rows: Sequence[Row], vocabulary: Vocabulary, past_header: bool = False) -> list[Column]:
    """Those of each sheet. In a workbook, cells may stand `past_header`, and their heading is empty."""
    by_sheet: dict[Layout, list[Row]] = defaultdict(list)
    for row in rows:
        by_sheet[row.layout].append(row)
    columns = []
    for layout, sheet_rows in by_sheet.items():
        headings = list(layout.header)
        if past_header:
            widest = max(len(row.cells) for row in sheet_rows)
            headings += [""] * (widest - len(headings))
        for position, heading in enumerate(headings):
            if position not in layout.positions.values():
                cells = {row: vocabulary.spelling(row.spellings(position)) for row in sheet_rows}
                columns.append(Column(heading, cells))
    return columns


def _judgement(column: Column, cell: str, judge: _Judge | None, vocabulary: Vocabulary) -> _Judgement | None:
    """A user's rule comes first. In a column that sorts rows, it may name a cell without its heading."""
    spellings = [column.label(cell)]
    if judge and cell:
        spellings.append(cell)
    if rule := vocabulary.ruled(*spellings):
        return _Judgement(OTHER if rule == OTHER else SEIZURE)
    return judge(cell) if judge else None


def row_readings(
    rows: Sequence[Row], columns: Sequence[Column], vocabulary: Vocabulary
) -> dict[Row, list[Reading]]:
    """What the `columns` say of each row. A row is a seizure unless one of them says otherwise."""
    by_row: dict[Row, list[Reading]] = {row: [] for row in rows}
    for column in columns:
        judge = _judge(column.heading, list(column.cells.values()))
        for row, cell in column.cells.items():
            if judgement := _judgement(column, cell, judge, vocabulary):
                by_row[row].append(
                    Reading(column.label(cell), judgement.read_as, judgement.doubt, in_table=True)
                )
    for row, readings in by_row.items():
        if not is_seizure(readings):  # the type of a row that is no seizure says nothing
            by_row[row] = [reading for reading in readings if reading.read_as == OTHER]
    return by_row


def is_seizure(readings: Sequence[Reading]) -> bool:
    return all(reading.read_as == SEIZURE for reading in readings)


def rules_out_seizures(readings: Sequence[Reading]) -> bool:
    """Whether a row says that there is no seizure. One on sleep or an artefact may lie over a seizure."""
    for reading in readings:
        if reading.read_as == OTHER and not reading.doubt:
            cell = reading.text.rpartition(":")[2]
            if names_class(cell) or not sense(cell).known or sense(cell).denies or names_seizure(cell):
                return True
    return False
