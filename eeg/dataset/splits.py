"""Dividing a corpus into training, validation and test parts that share no signal."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ...core.errors import InputError
from ..corpus import Corpus, Patient, Recording
from ..names import distinct
from ..notices import Notice
from .blocks import Piece, pieces_of, pieces_of_blocks, seizure_blocks
from .cuts import shared_out
from .pooling import PooledPatient, corpus_name
from .settings import Settings

TEST_SHARE = 0.3
VALIDATION_SHARE = 0.2
MIN_PARTS = 3
"""One each to train, validate and test on."""
SHUFFLED_VALIDATION_ONE_IN = 8
"""Of five folds, that gives 70% of the windows to training, 10% to validation and 20% to the test."""
NOTHING_HELD_OUT = (
    "Nothing is held out: the model is scored on what it has learned from. Its scores are leaky."
)

T = TypeVar("T")
Person = list[Patient]
"""All the ids of one person."""
Group = list[Recording]
"""Clips that come from one original, and stay on one side of a split."""


@dataclass
class Split:
    """One fold. `unlabelled` is what a model may adapt on, of the people who are tested on."""

    name: str
    train: list[Piece] = field(default_factory=list)
    validation: list[Piece] = field(default_factory=list)
    test: list[Piece] = field(default_factory=list)
    unlabelled: list[Piece] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


def _seizure_count(patients: Iterable[Patient]) -> int:
    return sum(len(recording.seizures) for patient in patients for recording in patient.recordings)


def _hours(person: Person) -> float:
    return sum(patient.hours for patient in person)


def _people(patients: Iterable[Patient]) -> list[Person]:
    """Those who have a signal."""
    people: dict[str, Person] = defaultdict(list)
    for patient in patients:
        if pieces_of(patient):
            people[patient.person].append(patient)
    return list(people.values())


def _whole(patients: Iterable[Patient]) -> list[Piece]:
    return [piece for patient in patients for piece in pieces_of(patient)]


def _joined(lists: Iterable[list[T]]) -> list[T]:
    return [member for members in lists for member in members]


def _in_random_order(members: Sequence[T], seed: int) -> list[T]:
    """The order depends on the seed and their number alone."""
    return [members[index] for index in np.random.RandomState(seed).permutation(len(members))]


# Splits in time


def _too_few(corpus: Corpus, settings: Settings) -> InputError:
    best = max(corpus.patients, key=lambda patient: len(seizure_blocks(patient, settings)))
    usable = len(seizure_blocks(best, settings))
    rules = settings.labels
    needed = "seizures with recorded EEG around each"
    remedies = ["more recordings"]
    if settings.task == "predict":
        needed = (
            f"lead seizures, each with recorded EEG {rules.horizon_s / 60:g} to "
            f"{(rules.horizon_s + rules.occurrence_s) / 60:g} min before it and interictal EEG before that"
        )
        remedies.append("a shorter occurrence period, lead gap, postictal time or interictal distance")
        remedies.append("--task detect")
    remedies.append("--split leave-one-patient-out with several patients")
    present = f"{best.id} has {usable} such, of {_seizure_count([best])} listed in {best.hours:.1f} h"
    if len(corpus.patients) > 1:
        present += ", and no patient has more"
    return InputError(
        f"Too few seizures: a {settings.split} split needs {MIN_PARTS} {needed}, one each to train, validate and "
        f"test on. {present}. What would do: {'; '.join(remedies)}."
    )


def _in_time(
    patients: Sequence[Patient], settings: Settings, shares: Sequence[float]
) -> tuple[list[list[Piece]], list[str]]:
    """Each patient's timeline in parts, and the patients whose seizures are too few, who go to the first part.

    People without seizures go whole to one part or another, if there are enough of them.
    """
    parts: list[list[Piece]] = [[] for _ in shares]
    dealt_whole = set()
    without_seizures = [person for person in _people(patients) if not _seizure_count(person)]
    if len(without_seizures) >= len(shares):
        hours = np.full(len(shares), 1e-9)  # not quite none, so that the largest share is served first
        for person in sorted(without_seizures, key=_hours, reverse=True):
            neediest = int(np.argmin(hours / shares))
            hours[neediest] += _hours(person)
            parts[neediest] += _whole(person)
            dealt_whole |= {patient.id for patient in person}
    unsplit = []
    for patient in patients:
        if patient.id in dealt_whole:
            continue
        shared = shared_out(patient, settings, shares)
        if shared is None:
            unsplit.append(patient.id)
            parts[0] += pieces_of(patient)
        else:
            for part, pieces in zip(parts, shared, strict=True):
                part += pieces
    return parts, unsplit


def _chronological(corpus: Corpus, settings: Settings) -> list[Split]:
    shares = 1 - VALIDATION_SHARE - TEST_SHARE, VALIDATION_SHARE, TEST_SHARE
    (train, validation, test), unsplit = _in_time(corpus.patients, settings, shares)
    if not _seizure_count(patient for patient in corpus.patients if patient.id not in unsplit):
        raise _too_few(corpus, settings)
    notices = [
        Notice(f"{id} has too few usable seizures to split, and is only trained on.", "unsplit", id)
        for id in unsplit
    ]
    return [Split(settings.split, train, validation, test, notices=notices)]


def _only_patient(corpus: Corpus, settings: Settings) -> Patient:
    if len(corpus.patients) > 1:
        ids = ", ".join(patient.id for patient in corpus.patients)
        raise InputError(f"A {settings.split} split is for one patient. Pass --patient with one of: {ids}.")
    return corpus.patients[0]


def _first_seizure(corpus: Corpus, settings: Settings) -> list[Split]:
    """One seizure is all that there is of a new patient, so it serves to train and to validate."""
    if not corpus.continuous:
        raise InputError("A first-seizure split needs a timeline, and these are clips. Use --split by-file.")
    patient = _only_patient(corpus, settings)
    blocks = seizure_blocks(patient, settings)
    if len(blocks) < 2:
        raise InputError(
            f"Too few seizures: a first-seizure split needs 2 with recorded EEG around each, one to train on and "
            f"one to test on. {patient.id} has {len(blocks)} such."
        )
    first = pieces_of_blocks(patient, blocks[:1])
    later = pieces_of_blocks(patient, blocks[1:])
    warning = (
        "The first seizure is both trained and validated on. Only the test scores say how good the model is."
    )
    return [Split(settings.split, train=first, validation=first, test=later, notices=[Notice(warning)])]


def _by_seizure(corpus: Corpus, settings: Settings) -> list[Split]:
    """Each block is tested on in turn, and the one before it is validated on. Walking forward, no later one is used."""
    patient = _only_patient(corpus, settings)
    blocks = seizure_blocks(patient, settings)
    if len(blocks) < MIN_PARTS:
        raise _too_few(corpus, settings)
    forward = settings.split == "walk-forward"
    folds = []
    for tested in range(MIN_PARTS - 1 if forward else 0, len(blocks)):
        validated = tested - 1 if tested else 1
        available = blocks[:tested] if forward else blocks
        trained = [block for index, block in enumerate(available) if index not in (tested, validated)]
        first = sum(block.seizures for block in blocks[:tested]) + 1
        last = first + blocks[tested].seizures - 1
        fold = Split(
            name=f"seizure {first}" if first == last else f"seizures {first}-{last}",
            train=pieces_of_blocks(patient, trained),
            validation=pieces_of_blocks(patient, [blocks[validated]]),
            test=pieces_of_blocks(patient, [blocks[tested]]),
        )
        folds.append(fold)
    return folds


# Splits of clips


def _classes_in(group: Group, settings: Settings) -> tuple[str, ...]:
    if group[0].category:
        return (group[0].category,)
    if not any(clip.seizures for clip in group):
        return ("background",)
    for clip in group:
        background_s = clip.recorded_s - sum(seizure.duration_s for seizure in clip.seizures)
        if background_s >= (settings.window_s or 0):
            return ("seizure", "background")
    return ("seizure",)


def _groups_by_classes(patients: Sequence[Patient], settings: Settings) -> dict[tuple[str, ...], list[Group]]:
    """Patient by patient, and each one's groups in random order."""
    by_classes: dict[tuple[str, ...], list[Group]] = defaultdict(list)
    for patient in patients:
        groups: dict[str, Group] = defaultdict(list)
        for recording in patient.recordings:
            if recording.source:
                groups[recording.group or recording.name].append(recording)
        of_patient = defaultdict(list)
        for group in groups.values():
            of_patient[_classes_in(group, settings)].append(group)
        for classes, alike in of_patient.items():
            # One order for all classes keeps the clips before and during one seizure together.
            by_classes[classes] += _in_random_order(alike, settings.seed)
    return by_classes


def _dealt(patients: Sequence[Patient], settings: Settings, needed: int) -> list[list[Piece]]:
    """Clips dealt at random into at least `needed` subsets that each hold every class."""
    by_classes = _groups_by_classes(patients, settings)
    groups_with: Counter[str] = Counter()
    for classes, groups in by_classes.items():
        for name in classes:
            groups_with[name] += len(groups)
    if len(groups_with) < 2 or min(groups_with.values()) < needed:
        names = list(groups_with) if len(groups_with) > 1 else ["seizure", "background"]
        counts = ", ".join(f"{groups_with[name]} with {name}" for name in names)
        raise InputError(
            f"Too few clips: a split by file needs {needed} or more files of each class. There are {counts}. "
            "What would do: more files, or more patients."
        )
    subsets: list[list[Piece]] = [[] for _ in range(min(settings.folds, *groups_with.values()))]
    clips_held = {name: np.zeros(len(subsets), int) for name in groups_with}
    # Groups with both classes go first, so that the others can even out what they leave.
    for classes in sorted(by_classes, key=len, reverse=True):
        for group in by_classes[classes]:
            emptiest = int(clips_held[classes[0]].argmin())
            for name in classes:
                clips_held[name][emptiest] += len(group)
            subsets[emptiest] += [Piece(clip.name) for clip in group]
    return subsets


def _by_file(corpus: Corpus, settings: Settings) -> list[Split]:
    subsets = _dealt(corpus.patients, settings, MIN_PARTS)
    folds = []
    for index in range(len(subsets)):
        test, validation, *others = subsets[index:] + subsets[:index]
        folds.append(Split(f"fold {index + 1}", _joined(others), validation, test))
    return folds


# Splits by people


def _with_timelines(corpus: Corpus) -> list[Patient]:
    """Among several corpora, the patients of one that has only clips are never tested or validated on."""
    return [
        patient for patient in corpus.patients if not (isinstance(patient, PooledPatient) and patient.clips)
    ]


def people_with_seizures(corpus: Corpus) -> int:
    """Those who can be tested on."""
    return sum(_seizure_count(person) > 0 for person in _people(_with_timelines(corpus)))


def _halves(person: Person) -> tuple[list[Piece], list[Piece]]:
    """A person's earlier and later data. The cut looks at no label."""
    recordings = [recording for patient in person for recording in patient.recordings if recording.source]
    if len(recordings) == 1:
        name = recordings[0].name
        middle_s = recordings[0].duration_s / 2
        return [Piece(name, 0.0, middle_s)], [Piece(name, middle_s)]
    elapsed_s = np.cumsum([recording.recorded_s for recording in recordings])
    earlier = int(np.argmin(abs(elapsed_s[:-1] - elapsed_s[-1] / 2))) + 1
    pieces = [Piece(recording.name) for recording in recordings]
    return pieces[:earlier], pieces[earlier:]


def _testing_on(name: str, patients: Sequence[Patient], settings: Settings) -> Split:
    """A fold with what is tested on of these new people, and what a model may adapt on."""
    fold = Split(name)
    for person in _people(patients):
        if settings.held_out == "later":
            unlabelled, test = _halves(person)
        else:
            unlabelled = test = _whole(person)
        fold.unlabelled += unlabelled
        fold.test += test
    return fold


def _of_people(
    name: str, corpus: Corpus, validation: Sequence[Patient], test: Sequence[Patient], settings: Settings
) -> Split:
    """All other people are trained on."""
    held_out = {patient.person for patient in (*test, *validation)}
    train = [patient for patient in corpus.patients if patient.person not in held_out]
    return replace(_testing_on(name, test, settings), train=_whole(train), validation=_whole(validation))


def _deal_people(people: Sequence[Person], loads: Sequence[float], groups: list[list[Patient]]) -> None:
    """Add the people to the `groups`, corpus by corpus. Each goes where the fewest of their corpus are.

    Of several such groups, they go to the one with the least load so far. `loads` has that of each person.
    """
    group_loads = np.zeros(len(groups))
    for name in sorted({corpus_name(person[0]) for person in people}):
        taken = np.zeros(len(groups))
        for person, load in zip(people, loads, strict=True):
            if corpus_name(person[0]) == name:
                lightest = np.lexsort([group_loads, taken])[0]
                taken[lightest] += 1
                group_loads[lightest] += load
                groups[lightest] += person


def _by_person(corpus: Corpus, settings: Settings) -> list[Split]:
    """Each fold gets its share of each corpus's people with seizures, and of those without."""
    count = min(settings.folds, people_with_seizures(corpus))
    if count < MIN_PARTS:
        raise InputError(
            f"A split by person needs {MIN_PARTS} people with seizures, one each to train, validate and test on; "
            f"there are {count}. What would do: more patients, or --split pooled."
        )
    people = _in_random_order(_people(_with_timelines(corpus)), settings.seed)
    without_seizures = [person for person in people if not _seizure_count(person)]
    with_seizures = [person for person in people if _seizure_count(person)]
    groups: list[list[Patient]] = [[] for _ in range(count)]
    _deal_people(without_seizures, [_hours(person) for person in without_seizures], groups)
    _deal_people(with_seizures, [_seizure_count(person) for person in with_seizures], groups)
    return [
        _of_people(f"fold {index + 1}", corpus, groups[(index + 1) % count], groups[index], settings)
        for index in range(count)
    ]


def _by_corpus(corpus: Corpus, settings: Settings) -> list[Split]:
    """Each corpus with seizures is tested on in turn. Every fifth person of the others is validated on."""
    patients = _with_timelines(corpus)
    every = round(1 / VALIDATION_SHARE)
    folds = []
    for name in distinct(corpus_name(patient) for patient in patients if _seizure_count([patient])):
        test = [patient for patient in patients if corpus_name(patient) == name]
        tested = {patient.person for patient in test}
        others = _people(patient for patient in patients if patient.person not in tested)
        others = _in_random_order(others, settings.seed)
        with_seizures = [person for person in others if _seizure_count(person)]
        without_seizures = [person for person in others if not _seizure_count(person)]
        if len(with_seizures) >= 2:
            validation = _joined(with_seizures[::every] + without_seizures[1::every])
            folds.append(_of_people(name, corpus, validation, test, settings))
    if not folds:
        raise InputError(
            "A split by corpus needs a corpus with seizures to test on, and 2 other people with seizures in the "
            "rest. Name several corpora, or use --split by-person."
        )
    return folds


def _validating_on_one(patients: Sequence[Patient], settings: Settings) -> tuple[list[Piece], list[Piece]]:
    """What to train and to validate on where nobody has two seizures: the last person with one is validated on."""
    with_seizure = [patient.person for patient in patients if seizure_blocks(patient, settings)]
    validated = with_seizure[-1] if with_seizure else None
    train = _whole(patient for patient in patients if patient.person != validated)
    validation = _whole(patient for patient in patients if patient.person == validated)
    return train, validation


def _by_patient(corpus: Corpus, settings: Settings) -> list[Split]:
    """Each person is tested on in turn. The later part of each of the others is validated on."""
    people = _people(corpus.patients)
    if len(people) < 2:
        raise InputError(
            f"Leaving one patient out needs 2 or more people with recordings; there is {len(people)}."
        )
    with_timeline = corpus.patients if corpus.continuous else ()
    (early, late), unsplit = _in_time(with_timeline, settings, (1 - VALIDATION_SHARE, VALIDATION_SHARE))
    folds = []
    for person in people:
        fold = _testing_on("+".join(patient.id for patient in person), person, settings)
        others = [patient for patient in corpus.patients if patient.person != person[0].person]
        if not corpus.continuous:
            subsets = _dealt(others, settings, needed=2)
            fold.validation = subsets[0]
            fold.train = _joined(subsets[1:])
        elif _seizure_count(patient for patient in others if patient.id not in unsplit):
            names = {piece.recording for piece in _whole(others)}
            fold.train = [piece for piece in early if piece.recording in names]
            fold.validation = [piece for piece in late if piece.recording in names]
        else:
            fold.train, fold.validation = _validating_on_one(others, settings)
        folds.append(fold)
    return folds


# Splits that hold nothing back


def _undivided(name: str, corpus: Corpus, warning: str) -> Split:
    whole = _whole(corpus.patients)
    return Split(name, train=whole, validation=whole, test=whole, notices=[Notice(warning)])


def _unsplit(corpus: Corpus, settings: Settings) -> list[Split]:
    return [_undivided("all", corpus, NOTHING_HELD_OUT)]


def _shuffled(corpus: Corpus, settings: Settings) -> list[Split]:
    """Every part has all of the signal. Their windows are told apart by `shuffled_part`."""
    warning = "The shuffled split puts neighbouring windows in training and test. Its scores are leaky."
    fold = _undivided("", corpus, warning)
    return [replace(fold, name=f"fold {index + 1}") for index in range(settings.folds)]


def shuffled_part(count: int, settings: Settings, part: str) -> list[int]:
    """Which of `count` labelled windows belong to a part."""
    order = np.random.RandomState(settings.seed).permutation(count)
    is_tested = np.arange(count) % settings.folds == settings.fold
    untested = order[~is_tested]
    validated = len(untested) // SHUFFLED_VALIDATION_ONE_IN
    parts = {"test": order[is_tested], "validation": untested[:validated], "train": untested[validated:]}
    return sorted(parts[part].tolist())


_FOLD_MAKERS = {
    "chronological": _chronological,
    "pooled": _chronological,
    "walk-forward": _by_seizure,
    "leave-one-seizure-out": _by_seizure,
    "leave-one-patient-out": _by_patient,
    "first-seizure": _first_seizure,
    "by-person": _by_person,
    "by-corpus": _by_corpus,
    "by-file": _by_file,
    "none": _unsplit,
    "shuffled": _shuffled,
}


def make_folds(corpus: Corpus, settings: Settings) -> list[Split]:
    """All folds of the split, for settings that have been resolved."""
    return _FOLD_MAKERS[settings.split](corpus, settings)
