"""Several corpora as one."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...core.errors import InputError
from ..corpus import Corpus, Patient
from ..notices import prefixed

MAX_CORPORA = 64


@dataclass(frozen=True, eq=False)
class Member(Patient):
    """A patient of one of several corpora. One id in two corpora is taken for one person, so that none leaks."""

    corpus: str
    own_person: str
    clips: bool

    @property
    def person(self) -> str:
        return self.own_person


@dataclass(frozen=True, eq=False)
class Pool(Corpus):
    """Its recordings' names start with that of their corpus. `roots` has the name and place of each."""

    roots: tuple[tuple[str, Path], ...] = ()


def corpus_name(patient: Patient) -> str:
    return patient.corpus if isinstance(patient, Member) else ""


def named_roots(corpus: Corpus) -> tuple[tuple[str, Path], ...]:
    return corpus.roots if isinstance(corpus, Pool) else ((corpus.root.name, corpus.root),)


def by_corpus(corpus: Corpus) -> list[Corpus]:
    names = dict.fromkeys(map(corpus_name, corpus.patients))
    return [
        replace(corpus, patients=tuple(p for p in corpus.patients if corpus_name(p) == name))
        for name in names
    ]


def _names(roots: Sequence[Path]) -> list[str]:
    if twice := [root for root, count in Counter(root.resolve() for root in roots).items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice. Name each corpus once.")
    counts = Counter(root.name for root in roots)
    return [root.name + f"-{number}" * (counts[root.name] > 1) for number, root in enumerate(roots, 1)]


def pooled(
    paths: Sequence[str | Path], load: Callable[[str | Path], Corpus], names: Sequence[str] = ()
) -> Corpus:
    """One corpus as it is, or several together, under the `names` of their folders unless others are given."""
    if not 1 <= len(paths) <= MAX_CORPORA:
        raise InputError(f"There are {len(paths)} corpora; give from 1 to {MAX_CORPORA}.")
    corpora = [load(path) for path in paths]
    if len(corpora) == 1:
        return corpora[0]
    roots = tuple(corpus.root for corpus in corpora)
    names = names or _names(roots)
    ids = Counter(patient.id for corpus in corpora for patient in corpus.patients)
    members = [
        Member(
            patient.id if ids[patient.id] == 1 else f"{name}/{patient.id}",
            tuple(
                replace(r, name=f"{name}/{r.name}", group=r.group and f"{name}/{r.group}", category="")
                for r in patient.recordings
            ),
            name,
            patient.person,
            not corpus.continuous,
        )
        for name, corpus in zip(names, corpora, strict=True)
        for patient in corpus.patients
    ]
    warnings = tuple(
        prefixed(warning, f"{name}: ")
        for name, corpus in zip(names, corpora, strict=True)
        for warning in corpus.warnings
    )
    continuous = any(corpus.continuous for corpus in corpora)
    labelled = any(corpus.labelled for corpus in corpora)
    named = tuple(zip(names, roots, strict=True))
    return Pool(roots[0], "several", tuple(members), continuous, warnings, labelled=labelled, roots=named)
