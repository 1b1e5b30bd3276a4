"""Making seizures of a recording's annotations, and joining them with those of a list."""

import re
import shlex
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..corpus import Reading, Recording, Seizure
from ..names import distinct
from ..notices import Notice, on_labels
from .meanings import END, ONSET, OTHER, SEIZURE, Sense, Vocabulary, words_of

MAX_MARK_S = 1
"""Some programs give every mark a length of one second or one sample."""
SAME_EVENT_S = 30
"""Marks this close together are about one seizure."""
MAX_NOTE_S = 600
"""Past this, a mark after an onset is no longer taken for a note without further evidence."""
MAX_BARE_S = 3600
"""A mark that does not say what ends cannot end a seizure that started longer ago."""
SAME_ONSET_S = 1
"""A list and an annotation that are this close agree. Lists often give whole seconds."""
NOTE = "note in a seizure"
UNKNOWN_TEXT = "unknown"
"""These two are what an annotation may be read as, beside its meanings."""
UNKNOWN_MARK = "unknown mark"
"""The kind of the warning of a text that has no duration and no known word, as most notes of a technician."""
_TAKEN_FOR = {SEIZURE: "a seizure", ONSET: "a seizure's onset", END: "a seizure's end", NOTE: f"a {NOTE}"}


class Annotation(NamedTuple):
    onset_s: float
    duration_s: float
    text: str


@dataclass
class _Mark:
    onset_s: float
    duration_s: float
    text: str
    sense: Sense
    origin: str
    read_as: str = NOTE
    doubt: str = ""

    @property
    def lasts(self) -> bool:
        return self.duration_s > MAX_MARK_S and self.sense.meaning != END and not self.sense.bare

    def read(self, meaning: str, doubt: str = "") -> None:
        self.read_as, self.doubt = meaning, doubt or self.sense.doubt


@dataclass
class _Event:
    """A seizure in the making. `named` tells whether any of its marks says that it is one."""

    first: _Mark
    last: _Mark | None = None
    named: bool = False

    @property
    def open(self) -> bool:
        return self.last is None and not self.first.lasts

    @property
    def end_s(self) -> float:
        return self.last.onset_s if self.last else self.first.onset_s + self.first.duration_s


def _ends(event: _Event, mark: _Mark) -> bool:
    """Whether an end mark is this event's end."""
    if mark.sense.bare and mark.onset_s - event.first.onset_s > MAX_BARE_S:
        return False
    if event.last:  # the end in the EEG wins over a clinical or an unsure one
        return event.last.sense.yields and not mark.sense.yields and mark.onset_s - event.end_s <= MAX_NOTE_S
    if event.open:
        return True
    # An onset with a duration of its own may still get a later end.
    return event.first.sense.meaning == ONSET and not mark.sense.bare and mark.onset_s > event.end_s


def _letters(text: str) -> str:
    return re.sub(r"\W|\d", "", words_of(text))


def _is_note_in_ended(event: _Event, mark: _Mark) -> bool:
    """Whether a mark that could start a seizure belongs to an event whose end is known."""
    if mark.lasts:
        return False
    if mark.sense.meaning == ONSET and not mark.sense.yields:
        return mark.onset_s < event.end_s
    margin_s = SAME_EVENT_S if mark.sense.wordy or mark.sense.yields else MAX_MARK_S
    return mark.onset_s <= event.end_s + margin_s


def _is_note_in_open(event: _Event, mark: _Mark, next_end: _Mark | None) -> bool:
    """Whether a mark that could start a seizure belongs to an event that has not ended yet."""
    sense = mark.sense
    since_s = mark.onset_s - event.first.onset_s
    will_end = next_end is not None and _ends(event, next_end)
    if mark.lasts:
        return will_end and since_s <= MAX_NOTE_S and sense.wordy
    if sense.bare:
        return since_s <= MAX_NOTE_S
    if sense.yields or (sense.wordy and sense.meaning != ONSET):
        return since_s <= (MAX_BARE_S if will_end else MAX_NOTE_S)
    if _letters(mark.text) == _letters(event.first.text):  # as "Seizure 1" and "Seizure 2" do
        return since_s <= MAX_MARK_S
    return since_s <= (MAX_NOTE_S if will_end else SAME_EVENT_S)


def _add_end(events: list[_Event], mark: _Mark) -> None:
    """An end mark ends the last event, or repeats its end, or stands for a seizure whose onset was not marked."""
    event = events[-1] if events else None
    if event and _ends(event, mark):
        event.last = mark
        event.named |= not mark.sense.bare
    elif event and mark.onset_s <= event.end_s + SAME_EVENT_S:
        event.named |= not mark.sense.bare
    elif mark.sense.bare:
        mark.read(OTHER)
    else:
        events.append(_Event(mark, mark, named=True))


def _add_note(event: _Event, mark: _Mark) -> None:
    event.named |= not mark.sense.bare
    if not event.open or mark.sense.meaning != ONSET or mark.sense.yields:
        return
    if event.first.sense.yields:  # the onset in the EEG wins over a clinical or an unsure one
        event.first = mark
    elif not (mark.sense.bare or event.first.sense.bare):
        mark.read(NOTE, "it may start another seizure")


def _events(marks: Sequence[_Mark]) -> list[_Event]:
    ends_to_come = deque(mark for mark in marks if mark.sense.meaning == END)
    events: list[_Event] = []
    for mark in marks:
        if mark.sense.meaning == END:
            _add_end(events, ends_to_come.popleft())
            continue
        if not events:
            is_note = False
        elif events[-1].open:
            is_note = _is_note_in_open(events[-1], mark, ends_to_come[0] if ends_to_come else None)
        else:
            is_note = _is_note_in_ended(events[-1], mark)
        if is_note:
            _add_note(events[-1], mark)
        else:
            events.append(_Event(mark, named=not mark.sense.bare))
    return events


def _mark(note: Annotation, vocabulary: Vocabulary, origin: str) -> _Mark:
    """One that is about no seizure is read at once. The others count as notes until their events are known."""
    sense = vocabulary.sense(note.text)
    if sense.meaning == END and sense.wordy and note.duration_s > MAX_MARK_S:
        sense = replace(sense, meaning=SEIZURE)  # as in "seizure at the end of the night"
    mark = _Mark(note.onset_s, note.duration_s, note.text, sense, origin)
    if sense.meaning == OTHER:
        mark.read(OTHER if sense.known else UNKNOWN_TEXT)
        if mark.lasts and not sense.known:
            mark.doubt = "it has a duration, and its words are not known"
    return mark


def _seizure_of(event: _Event) -> Seizure | None:
    """The event's seizure, if it is one. This also settles how its first and last marks are read."""
    first, last = event.first, event.last
    if last:
        first.read(ONSET)
        last.read(END)
        if last.sense.bare and not first.sense.bare and re.search("offset|electro", last.text.lower()):
            last.doubt = ""
        return Seizure(first.onset_s, last.onset_s - first.onset_s, first.origin)
    if not event.named:
        first.read(OTHER, "it has no end, and does not say what starts")
        return None
    first.read(ONSET if first.sense.meaning == ONSET else SEIZURE)
    return Seizure(first.onset_s, first.duration_s, first.origin)


def annotated(
    notes: Iterable[Annotation], vocabulary: Vocabulary, origins: Iterable[str]
) -> tuple[tuple[Seizure, ...], tuple[Reading, ...]]:
    """The seizures among annotations, and how each annotation was read. `origins` say where each stands.

    A seizure has a duration, or a mark at its start and one at its end. A mark that names a seizure and has no
    partner gives one of no duration, which is later warned of. A bare `onset` counts only with its end.
    """
    marks = [_mark(note, vocabulary, origin) for note, origin in zip(notes, origins, strict=True)]
    # At one moment, an end comes before an onset, and a longer mark before a shorter one.
    marks.sort(key=lambda mark: (mark.onset_s, mark.sense.meaning != END, -mark.duration_s))
    seizures = []
    for event in _events([mark for mark in marks if mark.sense.meaning != OTHER]):
        if seizure := _seizure_of(event):
            seizures.append(seizure)
    return tuple(seizures), tuple(Reading(mark.text, mark.read_as, mark.doubt) for mark in marks)


def with_annotations(recording: Recording, notes: Sequence[Annotation], vocabulary: Vocabulary) -> Recording:
    """The recording with the seizures that its own annotations mark."""
    origins = [f"{recording.name}, annotation {note.text!r} at {note.onset_s:g} s" for note in notes]
    seizures, readings = annotated(notes, vocabulary, origins)
    return replace(recording, seizures=seizures, readings=readings)


def _reading_warning(reading: Reading, recording: Recording) -> Notice:
    counted = reading.read_as not in (OTHER, UNKNOWN_TEXT, NOTE)
    if counted:
        other_meaning = OTHER
    elif reading.read_as == NOTE:
        other_meaning = ONSET
    else:
        other_meaning = SEIZURE
    if reading.read_as in _TAKEN_FOR:
        outcome = f"is taken for {_TAKEN_FOR[reading.read_as]}"
    else:
        outcome = "is not taken for a seizure"
    what = "label" if reading.in_table else "annotation"
    doubt = reading.doubt or "its words are not known"
    rule = shlex.quote(f"{reading.text}={other_meaning}")
    text = (
        f"{recording.name}: the {what} {reading.text!r} {outcome}, but {doubt}. If that is wrong, pass "
        f"--annotation {rule}."
    )
    kind = f"doubtful text, counted: {counted}" if reading.doubt else UNKNOWN_MARK
    return on_labels(text, kind, repr(reading.text))


def reading_warnings(recording: Recording) -> list[Notice]:
    """A warning of each text in a recording whose reading is in doubt, with the option that settles it."""
    return [
        _reading_warning(reading, recording)
        for reading in distinct(recording.readings)
        if reading.doubt or reading.read_as == UNKNOWN_TEXT
    ]


def _overlap(one: Seizure, other: Seizure) -> bool:
    return one.onset_s <= other.end_s and other.onset_s <= one.end_s


def with_listed(recording: Recording, listed: Sequence[Seizure], notices: list[Notice]) -> Recording:
    """The recording with the seizures of a list, and those of its own annotations that the list lacks."""
    seizures = list(listed)
    for marked in recording.seizures:
        twin = next((seizure for seizure in listed if _overlap(seizure, marked)), None)
        if twin is None:
            seizures.append(marked)
        elif abs(twin.onset_s - marked.onset_s) > SAME_ONSET_S:
            text = f"{twin.origin} disagrees with {marked.origin} on the onset. The first is used for {recording.name}."
            notices.append(on_labels(text, "onsets disagree", twin.origin))
    return replace(recording, seizures=tuple(seizures))
