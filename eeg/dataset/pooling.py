"""Several corpora as one."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...core.errors import InputError
from ..corpus import Corpus, Patient
from ..names import distinct

MAX_CORPORA = 64


@dataclass(frozen=True, eq=False)
class PooledPatient(Patient):
    """A patient of one of several corpora. One id in two corpora is taken for one person, so that none leaks.

    Their `id` may have been prefixed to keep it unique, so they keep who they were in their `corpus`.
    """

    corpus: str
    person_in_corpus: str
    clips: bool

    @property
    def person(self) -> str:
        return self.person_in_corpus


@dataclass(frozen=True, eq=False)
class PooledCorpus(Corpus):
    """Its recordings' names start with that of their corpus. `roots` has the name and place of each."""

    roots: tuple[tuple[str, Path], ...] = ()


def corpus_name(patient: Patient) -> str:
    return patient.corpus if isinstance(patient, PooledPatient) else ""


def named_roots(corpus: Corpus) -> tuple[tuple[str, Path], ...]:
    if isinstance(corpus, PooledCorpus):
        return corpus.roots
    return ((corpus.root.name, corpus.root),)


def by_corpus(corpus: Corpus) -> list[Corpus]:
    corpora = []
    for name in distinct(corpus_name(patient) for patient in corpus.patients):
        patients = tuple(patient for patient in corpus.patients if corpus_name(patient) == name)
        corpora.append(replace(corpus, patients=patients))
    return corpora


def _names(roots: Sequence[Path]) -> list[str]:
    """Those of the folders, with their numbers where two have one name."""
    for root, count in Counter(root.resolve() for root in roots).items():
        if count > 1:
            raise InputError(f"{root} is given twice. Name each corpus once.")
    counts = Counter(root.name for root in roots)
    return [
        root.name if counts[root.name] == 1 else f"{root.name}-{number}"
        for number, root in enumerate(roots, 1)
    ]


def _pooled_patient(patient: Patient, name: str, corpus: Corpus, id_is_unique: bool) -> PooledPatient:
    recordings = []
    for recording in patient.recordings:
        group = f"{name}/{recording.group}" if recording.group else ""
        recordings.append(replace(recording, name=f"{name}/{recording.name}", group=group, category=""))
    return PooledPatient(
        id=patient.id if id_is_unique else f"{name}/{patient.id}",
        recordings=tuple(recordings),
        corpus=name,
        person_in_corpus=patient.person,
        clips=not corpus.continuous,
    )


def pooled(
    paths: Sequence[str | Path], load: Callable[[str | Path], Corpus], names: Sequence[str] = ()
) -> Corpus:
    """One corpus as it is, or several together, under the `names` of their folders unless others are given."""
    if not 1 <= len(paths) <= MAX_CORPORA:
        raise InputError(f"There are {len(paths)} corpora; give from 1 to {MAX_CORPORA}.")
    corpora = [load(path) for path in paths]
    if len(corpora) == 1:
        return corpora[0]
    roots = [corpus.root for corpus in corpora]
    names = names or _names(roots)
    id_counts = Counter(patient.id for corpus in corpora for patient in corpus.patients)
    patients = []
    notices = []
    for name, corpus in zip(names, corpora, strict=True):
        for patient in corpus.patients:
            patients.append(_pooled_patient(patient, name, corpus, id_is_unique=id_counts[patient.id] == 1))
        notices += [notice.prefixed(f"{name}: ") for notice in corpus.notices]
    return PooledCorpus(
        root=roots[0],
        kind="several",
        patients=tuple(patients),
        continuous=any(corpus.continuous for corpus in corpora),
        notices=tuple(notices),
        labelled=any(corpus.labelled for corpus in corpora),
        roots=tuple(zip(names, roots, strict=True)),
    )
