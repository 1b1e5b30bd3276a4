"""Dividing a corpus into training, validation and test parts that share no signal."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...core.errors import InputError
from ..corpus import Corpus, Patient, Recording
from ..notices import Notice
from .blocks import Piece, pieces_of, pieces_of_blocks, seizure_blocks
from .cuts import shared_out
from .pooling import Member, corpus_name
from .settings import Settings

TEST_SHARE = 0.3
VALIDATION_SHARE = 0.2
NOTHING_HELD_OUT = (
    "Nothing is held out: the model is scored on what it has learned from. Its scores are leaky."
)


@dataclass
class Split:
    name: str
    train: list[Piece] = field(default_factory=list)
    validation: list[Piece] = field(default_factory=list)
    test: list[Piece] = field(default_factory=list)
    unlabelled: list[Piece] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _too_few(corpus: Corpus, settings: Settings) -> InputError:
    best = max(corpus.patients, key=lambda patient: len(seizure_blocks(patient, settings)))
    listed = sum(len(recording.seizures) for recording in best.recordings)
    usable, rules = len(seizure_blocks(best, settings)), settings.labels
    what, remedies = "seizures with recorded EEG around each", ["more recordings"]
    if settings.task == "predict":
        what = (
            f"lead seizures, each with recorded EEG {rules.horizon_s / 60:g} to "
            f"{(rules.horizon_s + rules.occurrence_s) / 60:g} min before it and interictal EEG before that"
        )
        remedies += [
            "a shorter occurrence period, lead gap, postictal time or interictal distance",
            "--task detect",
        ]
    remedies.append("--split leave-one-patient-out with several patients")
    return InputError(
        f"Too few seizures: a {settings.split} split needs 3 {what}, one each to train, validate and test on. "
        f"{best.id} has {usable} such, of {listed} listed in {best.hours:.1f} h"
        f"{', and no patient has more' if len(corpus.patients) > 1 else ''}. What would do: {'; '.join(remedies)}."
    )


def _seizures(patients: Sequence[Patient]) -> int:
    return sum(len(recording.seizures) for patient in patients for recording in patient.recordings)


def _people(patients: Sequence[Patient]) -> list[list[Patient]]:
    """Those who have a signal, each with all their ids."""
    people: dict[str, list[Patient]] = defaultdict(list)
    for patient in patients:
        if pieces_of(patient):
            people[patient.person].append(patient)
    return list(people.values())


def _whole(patients: Sequence[Patient]) -> list[Piece]:
    return [piece for patient in patients for piece in pieces_of(patient)]


def _in_time(
    patients: Sequence[Patient], settings: Settings, shares: Sequence[float]
) -> tuple[list[list[Piece]], list[str]]:
    """Each patient's timeline in parts, and the patients whose seizures are too few, who go to the first part.

    People without seizures go whole to one part or another, if there are enough of them.
    """
    parts: list[list[Piece]] = [[] for _ in shares]
    calm = [person for person in _people(patients) if not _seizures(person)]
    calm, hours = calm if len(calm) >= len(shares) else [], np.full(len(shares), 1e-9)
    for person in sorted(calm, key=lambda person: -sum(patient.hours for patient in person)):
        neediest = int(np.argmin(hours / shares))
        hours[neediest] += sum(patient.hours for patient in person)
        parts[neediest] += _whole(person)
    dealt, unsplit = {patient.id for person in calm for patient in person}, []
    for patient in patients:
        if patient.id not in dealt:
            own = shared_out(patient, settings, shares)
            unsplit += [patient.id] * (own is None)
            for part, pieces in zip(parts, own or [pieces_of(patient)], strict=False):
                part += pieces
    return parts, unsplit


def _chronological(corpus: Corpus, settings: Settings) -> list[Split]:
    shares = 1 - VALIDATION_SHARE - TEST_SHARE, VALIDATION_SHARE, TEST_SHARE
    (train, validation, test), unsplit = _in_time(corpus.patients, settings, shares)
    if not _seizures([patient for patient in corpus.patients if patient.id not in unsplit]):
        raise _too_few(corpus, settings)
    warnings: list[str] = [
        Notice(
            f"{id} has too few usable seizures to split, and is only trained on.", kind="unsplit", subject=id
        )
        for id in unsplit
    ]
    return [Split(settings.split, train, validation, test, [], warnings)]


def _only_clips(patient: Patient) -> bool:
    return isinstance(patient, Member) and patient.clips


def people_with_seizures(corpus: Corpus) -> int:
    """Those who can be tested on."""
    return sum(
        _seizures(person) > 0 for person in _people([p for p in corpus.patients if not _only_clips(p)])
    )


def _halves(patients: Sequence[Patient]) -> tuple[list[Piece], list[Piece]]:
    """A person's earlier and later data. The cut looks at no label."""
    recordings = [r for patient in patients for r in patient.recordings if r.source]
    if len(recordings) == 1:
        name, middle_s = recordings[0].name, recordings[0].duration_s / 2
        return [Piece(name, 0.0, middle_s)], [Piece(name, middle_s)]
    elapsed_s = np.cumsum([recording.recorded_s for recording in recordings])
    count = int(np.argmin(abs(elapsed_s[:-1] - elapsed_s[-1] / 2))) + 1
    return [Piece(r.name) for r in recordings[:count]], [Piece(r.name) for r in recordings[count:]]


def _testing_on(name: str, patients: Sequence[Patient], settings: Settings) -> Split:
    """A fold with what is tested on of these new people, and what a model may adapt on."""
    fold = Split(name)
    for person in _people(patients):
        unlabelled, test = _halves(person) if settings.held_out == "later" else (_whole(person),) * 2
        fold.unlabelled += unlabelled
        fold.test += test
    return fold


def _of_people(
    name: str, corpus: Corpus, validation: Sequence[Patient], test: Sequence[Patient], settings: Settings
) -> Split:
    """All other people are trained on."""
    held = {patient.person for patient in (*test, *validation)}
    train = [patient for patient in corpus.patients if patient.person not in held]
    return replace(_testing_on(name, test, settings), train=_whole(train), validation=_whole(validation))


def _by_person(corpus: Corpus, settings: Settings) -> list[Split]:
    """Each fold gets its share of each corpus's people with seizures, and of those without."""
    count = min(settings.folds, people_with_seizures(corpus))
    if count < 3:
        raise InputError(
            f"A split by person needs 3 people with seizures, one each to train, validate and test on; there are "
            f"{count}. What would do: more patients, or --split pooled."
        )
    people = _people([patient for patient in corpus.patients if not _only_clips(patient)])
    strata: dict[tuple[bool, str], list[list[Patient]]] = defaultdict(list)
    for index in np.random.RandomState(settings.seed).permutation(len(people)).tolist():
        strata[_seizures(people[index]) > 0, corpus_name(people[index][0])].append(people[index])
    groups: list[list[Patient]] = [[] for _ in range(count)]
    loads = np.zeros((2, count))  # hours without seizures, and seizures
    for (ill, _), members in sorted(strata.items()):
        taken = np.zeros(count)
        for person in members:
            lightest = np.lexsort([loads[int(ill)], taken])[0]
            taken[lightest] += 1
            hours = sum(patient.hours for patient in person)
            loads[int(ill), lightest] += _seizures(person) if ill else hours
            groups[lightest] += person
    return [
        _of_people(f"fold {index + 1}", corpus, groups[(index + 1) % count], groups[index], settings)
        for index in range(count)
    ]


def _by_corpus(corpus: Corpus, settings: Settings) -> list[Split]:
    """Each corpus with seizures is tested on in turn. Every fifth person of the others is validated on."""
    whole = [patient for patient in corpus.patients if not _only_clips(patient)]
    folds, every = [], round(1 / VALIDATION_SHARE)
    for name in dict.fromkeys(corpus_name(patient) for patient in whole if _seizures([patient])):
        test = [patient for patient in whole if corpus_name(patient) == name]
        tested = {patient.person for patient in test}
        others = _people([patient for patient in whole if patient.person not in tested])
        others = [others[index] for index in np.random.RandomState(settings.seed).permutation(len(others))]
        ill, calm = ([each for each in others if bool(_seizures(each)) == side] for side in (True, False))
        if len(ill) >= 2:
            validation = [patient for person in ill[::every] + calm[1::every] for patient in person]
            folds.append(_of_people(name, corpus, validation, test, settings))
    if not folds:
        raise InputError(
            "A split by corpus needs a corpus with seizures to test on, and 2 other people with seizures in the "
            "rest. Name several corpora, or use --split by-person."
        )
    return folds


def _unsplit(corpus: Corpus, settings: Settings) -> list[Split]:
    whole = _whole(corpus.patients)
    return [Split("all", whole, whole, whole, [], [NOTHING_HELD_OUT])]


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
    first, later = pieces_of_blocks(patient, blocks[:1]), pieces_of_blocks(patient, blocks[1:])
    warning = (
        "The first seizure is both trained and validated on. Only the test scores say how good the model is."
    )
    return [Split(settings.split, first, first, later, [], [warning])]


def _by_seizure(corpus: Corpus, settings: Settings) -> list[Split]:
    patient = _only_patient(corpus, settings)
    blocks = seizure_blocks(patient, settings)
    if len(blocks) < 3:
        raise _too_few(corpus, settings)
    forward, folds = settings.split == "walk-forward", []
    for test in range(2 if forward else 0, len(blocks)):
        validation = test - 1 if test else 1
        train = [b for i, b in enumerate(blocks[: test if forward else None]) if i not in (test, validation)]
        first = sum(block.seizures for block in blocks[:test]) + 1
        last = first + blocks[test].seizures - 1
        name = f"seizure {first}" if first == last else f"seizures {first}-{last}"
        parts = [pieces_of_blocks(patient, part) for part in (train, [blocks[validation]], [blocks[test]])]
        folds.append(Split(name, parts[0], parts[1], parts[2]))
    return folds


_BOTH = "seizure", "background"


def _classes_in(group: Sequence[Recording], settings: Settings) -> tuple[str, ...]:
    if group[0].category:
        return (group[0].category,)
    quiet_s = max(r.recorded_s - sum(seizure.duration_s for seizure in r.seizures) for r in group)
    if not any(recording.seizures for recording in group):
        return _BOTH[1:]
    return _BOTH if quiet_s >= (settings.window_s or 0) else _BOTH[:1]


def _dealt(patients: Sequence[Patient], settings: Settings, needed: int) -> list[list[Piece]]:
    """Clips dealt at random into subsets that each hold every class. Clips of one group stay together."""
    kinds: dict[tuple[str, ...], list[list[Recording]]] = defaultdict(list)
    for patient in patients:
        groups: dict[str, list[Recording]] = defaultdict(list)
        for recording in patient.recordings:
            if recording.source:
                groups[recording.group or recording.name].append(recording)
        own = defaultdict(list)
        for group in groups.values():
            own[_classes_in(group, settings)].append(group)
        for key, members in own.items():
            # One order for all classes keeps the clips before and during one seizure together.
            kinds[key] += [members[i] for i in np.random.RandomState(settings.seed).permutation(len(members))]
    files = Counter(name for key, members in kinds.items() for name in key for _ in members)
    if len(files) < 2 or min(files.values()) < needed:
        counts = ", ".join(f"{files[name]} with {name}" for name in (files if len(files) > 1 else _BOTH))
        raise InputError(
            f"Too few clips: a split by file needs {needed} or more files of each class. There are {counts}. "
            "What would do: more files, or more patients."
        )
    subsets: list[list[Piece]] = [[] for _ in range(min(settings.folds, *files.values()))]
    held = {name: np.zeros(len(subsets), int) for name in files}
    for key in sorted(kinds, key=lambda key: -len(key)):
        for group in kinds[key]:
            emptiest = int(held[key[0]].argmin())
            for name in key:
                held[name][emptiest] += len(group)
            subsets[emptiest] += [Piece(recording.name) for recording in group]
    return subsets


def _by_file(corpus: Corpus, settings: Settings) -> list[Split]:
    subsets = _dealt(corpus.patients, settings, 3)
    folds = []
    for index in range(len(subsets)):
        test, validation, *train = subsets[index:] + subsets[:index]
        folds.append(
            Split(f"fold {index + 1}", [piece for subset in train for piece in subset], validation, test)
        )
    return folds


def _by_patient(corpus: Corpus, settings: Settings) -> list[Split]:
    people = _people(corpus.patients)
    if len(people) < 2:
        raise InputError(
            f"Leaving one patient out needs 2 or more people with recordings; there is {len(people)}."
        )
    shares = 1 - VALIDATION_SHARE, VALIDATION_SHARE
    (early, late), unsplit = _in_time(corpus.patients if corpus.continuous else (), settings, shares)
    folds = []
    for own in people:
        fold = _testing_on("+".join(patient.id for patient in own), own, settings)
        others = [patient for patient in corpus.patients if patient.person != own[0].person]
        if not corpus.continuous:
            fold.validation, *subsets = _dealt(others, settings, 2)
            fold.train = [piece for subset in subsets for piece in subset]
        elif _seizures([patient for patient in others if patient.id not in unsplit]):
            names = {piece.recording for piece in _whole(others)}
            fold.train, fold.validation = (
                [p for p in part if p.recording in names] for part in (early, late)
            )
        else:  # nobody has two seizures, so a whole person is kept to validate on
            chosen = [patient.person for patient in others if seizure_blocks(patient, settings)][-1:]
            for patient in others:
                (fold.validation if patient.person in chosen else fold.train).extend(pieces_of(patient))
        folds.append(fold)
    return folds


def _shuffled(corpus: Corpus, settings: Settings) -> list[Split]:
    """Every part has all of the signal. Their windows are told apart by `shuffled_part`."""
    whole = _whole(corpus.patients)
    warning = "The shuffled split puts neighbouring windows in training and test. Its scores are leaky."
    return [Split(f"fold {index + 1}", whole, whole, whole, [], [warning]) for index in range(settings.folds)]


def shuffled_part(count: int, settings: Settings, part: str) -> list[int]:
    """Which of `count` labelled windows belong to a part. An eighth of those not tested on is validated on."""
    order = np.random.RandomState(settings.seed).permutation(count)
    tested = np.arange(count) % settings.folds == settings.fold
    rest = order[~tested]
    chosen = {"test": order[tested], "validation": rest[: len(rest) // 8], "train": rest[len(rest) // 8 :]}
    return sorted(chosen[part].tolist())


def make_folds(corpus: Corpus, settings: Settings) -> list[Split]:
    """All folds of the split, for settings that have been resolved."""
    split = {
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
    return split[settings.split](corpus, settings)
