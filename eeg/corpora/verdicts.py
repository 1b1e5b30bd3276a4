"""What a reviewer wrote beside the rows of a table, under whatever heading.

No list of words is complete. So the lists here mostly say what may pass in silence, and any other column that could
sort the rows is named in a warning.
"""

import re
import shlex
from collections import Counter
from collections.abc import Sequence

from ..corpus import Reading
from ..events import UNREVIEWED
from ..formats.meanings import OTHER, SEIZURE, Vocabulary, any_word, names_class, names_type, sense, words_of
from ..notices import Notice, listed, on_labels
from ..tables.values import Row
from .row_labels import COUNTS, FREE_TEXT, LABELS, TYPES, Column, flag, is_seizure, names_seizure

FEW_VALUES = 6
"""A column with no more values than this may sort the rows, however short the table is."""
MAX_VALUES_NAMED = 12
MAX_VERDICT_WORDS = 2
"""A remark that is longer, and stands only once, is taken for prose."""
DOUBT = "doubt"
"""What a row is read as that is neither a seizure nor background."""

_VERDICTS = any_word(
    r"verdict decision judge?ment adjudication consensus assessment correct approved agreed? true\spositive"
)
_REVIEWS = any_word("review result status outcome validation")
_DESCRIPTIVE = any_word(
    r"patients? subjects? participants? sex gender age weight handedness mri pet spect diagnosis syndrome a?etiology "
    r"medications? drugs? vigilance sleep lateral\w* side hemisphere lobe locali[sz]ation location region zone focus "
    r"origin pattern channels? electrodes? montage device rate hz hospital site cent(?:er|re) ward room session run "
    r"day night date time onset start end stop offset duration length samples? file\w* recording path quality"
)
_FILLERS = any_word(
    r"seizures? sz eeg edf of at in the name id no number state stage type s ms sec\w* years \d+"
)
_PEOPLE = any_word("reviewer annotator rater reader scorer expert doctor neurologist technician author by")
_QUALIFIERS = any_word(r"no not without with some after then maybe likely poss\w* prob\w* suspect\w*")
_SEMIOLOGY = any_word(r"versive dialeptic dacrystic cognitive emotional arrest oral automotor unclear other")
_CONFIRMS = re.compile(
    r"(real|true|genuine|definite|confirmed|accepted|approved|verified|valid|correct|keep|ok|okay|tp)"
    r"( (seizure|event|alarm|positive|detection))?"
)
_DENIES = re.compile(
    r"((confirmed|clear|definite|just|only|(this |it )?(is|was)) )?(an? )?"
    r"(false|spurious) (alarm|alert|positive|pos|detection|event|trigger)s?|"
    r"not (real|confirmed|valid|an? event)|no event|"
    r"fehlalarm|falscher alarm|fausse alarme|faux positif|fals[ao] (alarma|allarme|positivo)|vals alarm"
)
_DOUBTS = re.compile(
    r"((in )?doubt|doubtful|unsure|not sure|uncertain|unclear|maybe|possibl[ey]|questionable|equivocal|undecided|"
    r"ambiguous|indeterminate|unreviewed|not reviewed|pending)( (seizure|event|alarm))?"
)
_REJECTS = re.compile(
    r"reject(ed)?|dismiss(ed)?|discard(ed)?|exclude(d)?|ignore(d)?|delete(d)?|remove(d)?|declined|refuted|"
    r"invalid|incorrect|wrong|spurious|ruled out|fp|noise|(\w+ ){0,2}arti?e?fa[ck]ts?"
)


def _denies(text: str) -> bool:
    """Whether a text says that its row is no seizure, wherever it stands."""
    words = words_of(text)
    if _DENIES.fullmatch(words):
        return True
    about_others = re.search(r"\b(further|more|other|new|second)\b", words)
    return names_class(text) and sense(text).denies and not (sense(text).doubt or about_others)


def _rejects(text: str) -> bool:
    """Whether a text would reject its row as a verdict. Elsewhere it may be about something else."""
    words = words_of(text)
    qualified = _QUALIFIERS.search(words) or names_seizure(text) or names_type(text)
    return bool(_REJECTS.fullmatch(words)) and not qualified


def _hints(text: str) -> bool:
    """Whether a text has words of dismissal anywhere. An artefact `at onset` is part of a seizure."""
    words = re.sub(r"(no|without) arti?e?facts?|arti?e?facts? (at|during|after|in|on)\b", "", words_of(text))
    return bool(re.search(rf"\b({_DENIES.pattern}|{_REJECTS.pattern})\b", words))


def dismisses(text: str) -> bool:
    """Whether a text, or a clause of it, says that what was marked is no seizure. A question says nothing."""
    clauses = re.split(r"[,;(]|[.:] | - |\b(?:due to|because|caused by)\b", text)
    first = clauses[0]
    if "?" in text or names_seizure(first) or _CONFIRMS.fullmatch(words_of(first)):
        return False
    if _DENIES.match(words_of(first)) or any(_denies(clause) for clause in clauses):
        return True
    # In "artifact, then jerks" the artefact is no verdict.
    return _rejects(first) and (len(clauses) == 1 or not sense(first).known)


def describes(column: Column) -> bool:
    """Whether a heading is known to be about the person, the recording or the place of a seizure."""
    name = words_of(column.heading)
    values = set(column.cells.values())
    if _VERDICTS.search(name) or _REVIEWS.search(name):
        return False
    if _PEOPLE.search(name):  # a name throughout; under "reviewer 2" there may as well be verdicts
        return len(values) == 1 and not any(dismisses(value) for value in values)
    other_words = _FILLERS.sub("", _DESCRIPTIVE.sub("", name)).strip()
    if _DESCRIPTIVE.search(name) and not other_words:
        return True
    counts_something = bool(COUNTS.search(name)) and not re.search(r"\b(yes no|y n)\b", name)
    return (counts_something or name == "value") and all(re.fullmatch(r"\d*", value) for value in values)


def _rule(column: Column, cell: str, vocabulary: Vocabulary) -> str | None:
    """The user's meaning for a cell. A word, unlike a number, may be named without its column."""
    if any(letter.isalpha() for letter in cell):
        return vocabulary.ruled(column.label(cell), cell)
    return vocabulary.ruled(column.label(cell))


def _heads_verdicts(name: str) -> bool:
    return bool(_VERDICTS.search(name) or _REVIEWS.search(name) or LABELS.search(name))


def _is_undecided(name: str, cell: str) -> bool:
    """Under other headings, `unclear` may be said of a seizure's type. The review page's own words count anywhere."""
    if words_of(cell) in (DOUBT, UNREVIEWED):
        return True
    return _heads_verdicts(name) and (cell.strip() == "?" or bool(_DOUBTS.fullmatch(words_of(cell))))


def _stands_out(cell: str) -> bool:
    """Whether a cell is heeded even in a column that only describes. Among electrodes, FP is the frontal pole."""
    return _denies(cell) or (_rejects(cell) and words_of(cell) != "fp")


def _verdict(column: Column, cell: str, descriptive: bool, vocabulary: Vocabulary) -> Reading | None:
    """What a cell says against its row, if anything."""

    def reading(read_as: str, doubt: str = "") -> Reading:
        return Reading(column.label(cell), read_as, doubt, in_table=True)

    if descriptive and not _stands_out(cell):
        return None
    if rule := _rule(column, cell, vocabulary):
        return reading(OTHER) if rule == OTHER else None
    name = words_of(column.heading)
    if _is_undecided(name, cell):
        return reading(DOUBT)
    if flag(cell) and dismisses(name):  # a tick under a heading such as "false alarm"
        return reading(OTHER)
    dismissed = _denies(cell) if descriptive else dismisses(cell)
    if dismissed or (_VERDICTS.search(name) and flag(cell) is False):
        sure = _heads_verdicts(name) or TYPES.search(name)
        return reading(OTHER, "" if sure else "its column may be about something else")
    if _hints(cell):
        return reading(SEIZURE, "it may say that its row is none")
    return None


def _joined(readings: list[Reading], verdict: Reading) -> list[Reading]:
    """A row's readings with a verdict. A dismissal overrules those that count the row, and a mere hint none."""
    of_same_cell = [reading for reading in readings if reading.text == verdict.text]
    of_other_cells = [reading for reading in readings if reading.text != verdict.text]
    if verdict.read_as == SEIZURE:
        says_nothing_new = not is_seizure(readings) or any(reading.doubt for reading in of_same_cell)
        return readings if says_nothing_new else [*of_other_cells, verdict]
    if any(reading.read_as == OTHER and not reading.doubt for reading in of_same_cell):
        return readings
    also_against = [reading for reading in of_other_cells if reading.read_as == OTHER]
    return [*also_against, verdict]


def _is_plain_remark(cell: str, count: int, rows: int) -> bool:
    words = words_of(cell)
    is_prose = count == 1 and (len(words.split()) > MAX_VERDICT_WORDS or "," in cell)
    in_every_row = count == rows > 1
    is_known = bool(words) and sense(cell).known
    return not cell or is_prose or in_every_row or is_known or names_type(cell)


def _is_plain(column: Column, cell: str, count: int) -> bool:
    """Whether a value, which stands `count` times, is known to leave its row a seizure."""
    name, words = words_of(column.heading), words_of(cell)
    if _CONFIRMS.fullmatch(words) or (names_seizure(cell) and not sense(cell).doubt):
        return "?" not in cell
    if flag(cell):  # a tick on some rows may be for them or against them
        return count == len(column.cells) or bool(_VERDICTS.search(name))
    if not cell and dismisses(name):
        return True
    if FREE_TEXT.search(name):
        return _is_plain_remark(cell, count, len(column.cells))
    if TYPES.search(name):
        return not cell or names_type(cell) or bool(_SEMIOLOGY.search(words)) or sense(cell).known
    return names_type(cell)


def _is_measurement(cell: str) -> bool:
    """A number with or without a unit, a time or a date."""
    return bool(re.fullmatch(r"[-+]?\d[\d\s.,:/T+-]*( ?\w{1,3}|%)?", cell))


def _may_sort(column: Column) -> bool:
    """Whether the values are a few words or codes, and not measurements, times or a name for each row."""
    counts = Counter(column.cells.values())
    filled = {cell: count for cell, count in counts.items() if cell}
    if not filled:
        return False
    rows_with_repeats = sum(count for count in filled.values() if count > 1)
    if len(counts) > FEW_VALUES and rows_with_repeats < sum(filled.values()) / 2:
        return False
    if not all(_is_measurement(cell) for cell in filled):
        return True
    single_digits = all(re.fullmatch(r"-?\d([.,]0+)?", cell) for cell in filled)
    # pandas writes its index without a heading, and calls that "Unnamed: 0" when it reads it again.
    unnamed = not words_of(column.heading) or re.match("unnamed", column.heading, re.IGNORECASE)
    numbers_the_rows = (unnamed or names_seizure(column.heading)) and not rows_with_repeats
    return single_digits and len(counts) > 1 and not numbers_the_rows


def _warning(column: Column, values: Sequence[str]) -> Notice:
    """Of a column with these unsettled `values`. The rarest serves as the example."""
    counts = Counter(column.cells.values())
    all_values = listed((f"{value!r} ({count:,})" for value, count in counts.most_common()), MAX_VALUES_NAMED)
    unsettled = listed((repr(value) for value in values), MAX_VALUES_NAMED)
    rarest = min(values, key=lambda value: (counts[value], bool(flag(value)), not value))
    row = next(row for row, cell in column.cells.items() if cell == rarest)
    rule_for_one = shlex.quote(f"{column.label(rarest)}={OTHER}")
    rule_for_all = shlex.quote(f"{column.label('*')}={SEIZURE}")
    text = (
        f"{row.where}: the column {column.heading!r} is not understood, and may tell seizures from other rows. Its "
        f"values are {all_values}. Rows with {unsettled} are taken for seizures. Pass --annotation {rule_for_one} for "
        f"each value that is none, or --annotation {rule_for_all} if all are."
    )
    return on_labels(text, f"unknown column {column.heading!r}: {sorted(values)}", row.layout.path)


def _unsettled(column: Column, by_row: dict[Row, list[Reading]], vocabulary: Vocabulary) -> list[str]:
    """The values of rows that count, of which neither a rule nor another warning has said anything."""
    if column.is_coded() or describes(column) or not _may_sort(column):
        return []
    counts = Counter(column.cells.values())
    rules = {cell: _rule(column, cell, vocabulary) for cell in counts}
    not_ruled_out = [cell for cell, rule in rules.items() if rule != OTHER]
    if len(not_ruled_out) == 1 and len(rules) > 1:  # the user has ruled out every other value
        return []
    counted_rows = {cell: row for row, cell in column.cells.items() if is_seizure(by_row[row])}
    values = []
    for cell, row in counted_rows.items():
        warned_of = any(reading.doubt and reading.text == column.label(cell) for reading in by_row[row])
        if not (rules[cell] or warned_of or _is_plain(column, cell, counts[cell])):
            values.append(cell)
    return values


def with_verdicts(
    by_row: dict[Row, list[Reading]], columns: Sequence[Column], vocabulary: Vocabulary, notices: list[Notice]
) -> dict[Row, list[Reading]]:
    """The readings with the rows that were dismissed. Columns that may dismiss others add to `notices`."""
    by_row = dict(by_row)
    for column in columns:
        descriptive = describes(column)
        for row, cell in column.cells.items():
            if verdict := _verdict(column, cell, descriptive, vocabulary):
                by_row[row] = _joined(by_row[row], verdict)
    for column in columns:
        if values := _unsettled(column, by_row, vocabulary):
            notices.append(_warning(column, values))
    return by_row


def review_columns(columns: Sequence[Column]) -> list[Column]:
    """Of the columns of our own table of events, those that a reviewer writes in. An empty verdict is unreviewed."""
    kept = []
    for column in columns:
        if words_of(column.heading) == "verdict":
            cells = {row: cell or UNREVIEWED for row, cell in column.cells.items()}
            kept.append(Column(column.heading, cells))
        elif words_of(column.heading) not in ("source", "score"):
            kept.append(column)
    return kept


def is_doubtful(readings: Sequence[Reading]) -> bool:
    return any(reading.read_as == DOUBT for reading in readings)


def _is_dismissal(reading: Reading) -> bool:
    _, _, cell = reading.text.partition(":")
    return reading.read_as == OTHER and dismisses(cell)


def is_false_alarm(readings: Sequence[Reading]) -> bool:
    return any(_is_dismissal(reading) for reading in readings)


def is_dismissed(readings: Sequence[Reading]) -> bool:
    """Whether a reviewer has turned a row down. Under a heading of labels, an artefact is just an event."""
    for reading in readings:
        heading, _, cell = reading.text.partition(":")
        of_labels = LABELS.search(words_of(heading)) or TYPES.search(words_of(heading))
        if _is_dismissal(reading) and not (of_labels and sense(cell).known):
            return True
    return False
