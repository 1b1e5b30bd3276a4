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
from ..notices import listed, on_labels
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
    found, words = sense(text), words_of(text)
    about_others = re.search(r"\b(further|more|other|new|second)\b", words)
    plain = names_class(text) and found.denies and not (found.doubt or about_others)
    return plain or bool(_DENIES.fullmatch(words))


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
    first, *others = re.split(r"[,;(]|[.:] | - |\b(?:due to|because|caused by)\b", text)
    if "?" in text or names_seizure(first) or _CONFIRMS.fullmatch(words_of(first)):
        return False
    if _DENIES.match(words_of(first)):
        return True
    alone = not others or not sense(first).known  # in "artifact, then jerks" the artefact is no verdict
    return any(map(_denies, (first, *others))) or (_rejects(first) and alone)


def describes(column: Column) -> bool:
    """Whether a heading is known to be about the person, the recording or the place of a seizure."""
    name, values = words_of(column.heading), set(column.cells.values())
    if _VERDICTS.search(name) or _REVIEWS.search(name):
        return False
    if _PEOPLE.search(name):  # a name throughout; under "reviewer 2" there may as well be verdicts
        return len(values) == 1 and not any(map(dismisses, values))
    numbers = all(re.fullmatch(r"\d*", value) for value in values)
    counts = COUNTS.search(name) and not re.search(r"\b(yes no|y n)\b", name)
    known = _DESCRIPTIVE.search(name) and not _FILLERS.sub("", _DESCRIPTIVE.sub("", name)).strip()
    return bool(known or (numbers and (counts or name == "value")))


def _rule(column: Column, cell: str, vocabulary: Vocabulary) -> str | None:
    """The user's meaning for a cell. A word, unlike a number, may be named without its column."""
    text = f"{column.heading}:{cell}"
    return vocabulary.ruled(text, cell) if any(map(str.isalpha, cell)) else vocabulary.ruled(text)


def _is_undecided(name: str, cell: str) -> bool:
    """Under other headings, `unclear` may be said of a seizure's type. The review page's own words count anywhere."""
    judges = any(headings.search(name) for headings in (_VERDICTS, _REVIEWS, LABELS))
    if words_of(cell) in (DOUBT, UNREVIEWED):
        return True
    return judges and (cell.strip() == "?" or bool(_DOUBTS.fullmatch(words_of(cell))))


def _reading(column: Column, cell: str, described: bool, vocabulary: Vocabulary) -> Reading | None:
    """What a cell says against its row, if anything."""
    name, text = words_of(column.heading), f"{column.heading}:{cell}"
    # Among electrodes, FP is the frontal pole.
    if described and not (_denies(cell) or (_rejects(cell) and words_of(cell) != "fp")):
        return None
    if rule := _rule(column, cell, vocabulary):
        return Reading(text, OTHER, in_table=True) if rule == OTHER else None
    if _is_undecided(name, cell):
        return Reading(text, DOUBT, in_table=True)
    if flag(cell) and dismisses(name):
        return Reading(text, OTHER, in_table=True)
    said = _denies(cell) if described else dismisses(cell)
    if said or (_VERDICTS.search(name) and flag(cell) is False):
        judges = any(headings.search(name) for headings in (_VERDICTS, _REVIEWS, LABELS, TYPES))
        return Reading(text, OTHER, "" if judges else "its column may be about something else", in_table=True)
    if _hints(cell):
        return Reading(text, SEIZURE, "it may say that its row is none", in_table=True)
    return None


def _joined(readings: list[Reading], new: Reading) -> list[Reading]:
    """A row's readings with a verdict. A dismissal overrules those that count the row, and a mere doubt none."""
    same = [each for each in readings if each.text == new.text]
    rest = [each for each in readings if each.text != new.text]
    if new.read_as == SEIZURE:
        known = not is_seizure(readings) or any(each.doubt for each in same)
        return readings if known else [*rest, new]
    if any(each.read_as == OTHER and not each.doubt for each in same):
        return readings
    return [*(each for each in rest if each.read_as == OTHER), new]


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
        prose = (len(words.split()) > MAX_VERDICT_WORDS or "," in cell) and count == 1
        throughout = count == len(column.cells) > 1
        return not cell or prose or throughout or (bool(words) and sense(cell).known) or names_type(cell)
    if TYPES.search(name):
        return not cell or names_type(cell) or bool(_SEMIOLOGY.search(words)) or sense(cell).known
    return names_type(cell)


def _may_sort(column: Column) -> bool:
    """Whether the values are a few words or codes, and not measurements, times or a name for each row."""
    counts = Counter(column.cells.values())
    filled = [cell for cell in counts if cell]
    repeated = sum(count for cell, count in counts.items() if cell and count > 1)
    if not filled or (len(counts) > FEW_VALUES and 2 * repeated < len(column.cells) - counts[""]):
        return False
    if not all(re.fullmatch(r"[-+]?\d[\d\s.,:/T+-]*( ?\w{1,3}|%)?", cell) for cell in filled):
        return True
    codes = all(re.fullmatch(r"-?\d([.,]0+)?", cell) for cell in filled)
    numbered = not words_of(column.heading) or re.match("unnamed", column.heading, re.IGNORECASE)
    running = (numbered or names_seizure(column.heading)) and not repeated
    return codes and len(counts) > 1 and not running


def _warning(column: Column, values: Sequence[str]) -> str:
    counts, layout = Counter(column.cells.values()), next(iter(column.cells)).layout
    shown = listed((f"{value!r} ({count:,})" for value, count in counts.most_common()), MAX_VALUES_NAMED)
    rarest = min(values, key=lambda value: (counts[value], bool(flag(value)), not value))
    line = next(row.line for row, cell in column.cells.items() if cell == rarest)
    one, every = (
        shlex.quote(f"{column.heading}:{rarest}={OTHER}"),
        shlex.quote(f"{column.heading}:*={SEIZURE}"),
    )
    text = (
        f"{layout.place(line)}: the column {column.heading!r} is not understood, and may tell seizures from other "
        f"rows. Its values are {shown}. Rows with {listed(map(repr, values), MAX_VALUES_NAMED)} are taken for "
        f"seizures. Pass --annotation {one} for each value that is none, or --annotation {every} if all are."
    )
    return on_labels(text, f"unknown column {column.heading!r}: {sorted(values)}", layout.path)


def _unsettled(column: Column, readings: dict[Row, list[Reading]], vocabulary: Vocabulary) -> list[str]:
    """The values of rows that count, of which neither a rule nor another warning has said anything."""
    if column.is_coded() or describes(column) or not _may_sort(column):
        return []
    counts = Counter(column.cells.values())
    rules = {cell: _rule(column, cell, vocabulary) for cell in counts}
    if sum(rule != OTHER for rule in rules.values()) == 1 < len(rules):
        return []  # the user has ruled out every other value
    counted = {cell: row for row, cell in column.cells.items() if is_seizure(readings[row])}
    return [
        cell
        for cell, row in counted.items()
        if not (rules[cell] or _is_plain(column, cell, counts[cell]))
        and not any(each.doubt and each.text == f"{column.heading}:{cell}" for each in readings[row])
    ]


def with_verdicts(
    readings: dict[Row, list[Reading]], columns: Sequence[Column], vocabulary: Vocabulary, warnings: list[str]
) -> dict[Row, list[Reading]]:
    """The readings with the rows that were dismissed. Columns that may dismiss others add to `warnings`."""
    readings = dict(readings)
    for column in columns:
        described = describes(column)
        for row, cell in column.cells.items():
            reading = _reading(column, cell, described, vocabulary)
            if reading:
                readings[row] = _joined(readings[row], reading)
    for column in columns:
        if values := _unsettled(column, readings, vocabulary):
            warnings.append(_warning(column, values))
    return readings


def review_columns(columns: Sequence[Column]) -> list[Column]:
    """Of the columns of our own table of events, those that a reviewer has written in. No verdict is none yet."""
    kept = []
    for column in columns:
        if words_of(column.heading) == "verdict":
            kept.append(
                Column(column.heading, {row: cell or UNREVIEWED for row, cell in column.cells.items()})
            )
        elif words_of(column.heading) not in ("source", "score"):
            kept.append(column)
    return kept


def is_doubtful(readings: Sequence[Reading]) -> bool:
    return any(reading.read_as == DOUBT for reading in readings)


def is_false_alarm(readings: Sequence[Reading]) -> bool:
    return any(each.read_as == OTHER and dismisses(each.text.partition(":")[2]) for each in readings)


def is_dismissed(readings: Sequence[Reading]) -> bool:
    """Whether a reviewer has turned a row down. Under a heading of labels, an artefact is just an event."""
    for reading in readings:
        heading, _, cell = reading.text.partition(":")
        event = (LABELS.search(words_of(heading)) or TYPES.search(words_of(heading))) and sense(cell).known
        if reading.read_as == OTHER and dismisses(cell) and not event:
            return True
    return False
