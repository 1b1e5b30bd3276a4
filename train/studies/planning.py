"""From a recipe and its data to the trainings of a study."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice, product
from pathlib import Path

from ...core.errors import InputError
from ...core.files import read_limited, sha256
from ...core.records import plain
from ...core.run import MANIFEST, MAX_TENSOR_BYTES
from ...eeg.corpora.loading import load
from ...eeg.corpus import Corpus, Recording
from ...eeg.dataset.cache import source_digest
from ...eeg.dataset.defaults import resolve
from ...eeg.dataset.pooling import pooled
from ...eeg.dataset.splits import Split, make_folds
from ...eeg.dataset.windowing import usable_corpus
from ...eeg.notices import grouped
from ...eeg.wiring import electrode_names, with_electrodes
from ..building import choose_design, choose_settings
from ..option_table import Options
from ..options import PATH_OPTIONS, checked, data_settings
from .jobs import Job
from .recipe import Arm, Recipe
from .results import Fold

MAX_JOBS = 100_000
Planned = tuple[Fold, Job | None]
"""A fold with its job, or with the `error` that says why it has none."""


def _content(recording: Recording) -> list[object]:
    seizures = [(seizure.onset_s, seizure.duration_s) for seizure in recording.seizures]
    signal = source_digest(recording.source) if recording.source else None
    labels = seizures, recording.category, recording.group
    return [recording.name, recording.start_s, recording.clock_s, *labels, signal]


def _file_digests(arm: Arm) -> dict[str, str]:
    paths = {key: Path(arm.options[key]) for key in PATH_OPTIONS if key in arm.options}
    for key, path in paths.items():
        if not path.exists():
            raise InputError(
                f"The method {arm.method} needs {path}, which is not there. Pass --set {key}=PATH, or name the "
                "other methods with --only."
            )
    return {
        key: sha256(read_limited(path / MANIFEST if path.is_dir() else path, MAX_TENSOR_BYTES))
        for key, path in paths.items()
    }


@dataclass(frozen=True, eq=False)
class _Data:
    paths: tuple[str, ...]
    corpus: Corpus

    @cached_property
    def digest(self) -> str:
        return sha256(json.dumps([_content(recording) for recording in self.corpus.recordings]).encode())


def _people(corpus: Corpus, split: Split) -> tuple[tuple[str, ...], ...]:
    """The ids of each person who is tested on."""
    names = {piece.recording for piece in split.test}
    people = defaultdict(list)
    for patient in corpus.patients:
        if any(recording.name in names for recording in patient.recordings):
            people[patient.person].append(patient.id)
    return tuple(map(tuple, people.values()))


class Planner:
    """Plans a recipe's source first, and its methods once the source's runs are there."""

    def __init__(self, recipe: Recipe, paths: Sequence[str | Path], out: Path) -> None:
        self._recipe, self._out = recipe, out
        self._paths = tuple(str(Path(path).expanduser().absolute()) for path in paths)
        self._loaded: dict[object, _Data] = {}
        self.corpus = self._load(self._paths, recipe.arms[0]).corpus
        self.warnings = list(grouped(self.corpus.notices))
        for arm in recipe.arms:  # a missing file should be known before the source is trained
            if not arm.from_source:
                _file_digests(arm)

    def _load(self, paths: tuple[str, ...], arm: Arm) -> _Data:
        annotations = arm.options.get("annotations", ())
        electrodes = electrode_names(arm.options.get("electrodes"))
        key = paths, annotations, electrodes
        if key not in self._loaded:
            corpus = pooled(paths, partial(load, annotations=annotations))
            self._loaded[key] = _Data(paths, with_electrodes(corpus, electrodes))
        return self._loaded[key]

    def _data(self, arm: Arm) -> list[_Data]:
        groups = [(path,) for path in self._paths] if arm.each_corpus else [self._paths]
        return [self._load(paths, arm) for paths in groups]

    def _folds(self, arm: Arm, data: _Data, blank: Fold, limit: int | None) -> Iterator[Planned]:
        """Those of one seed. Data that cannot be split gives one fold with the reason."""
        options: Options = checked(arm.options) | {"seed": blank.seed}
        if blank.patient:
            options["patient"] = [blank.patient]
        files = _file_digests(arm)
        design = choose_design(arm.model, options, data.corpus)
        try:
            settings = resolve(data.corpus, choose_settings(data.corpus, design, options))
            splits = make_folds(usable_corpus(data.corpus, settings)[0], settings)
            if settings.fold >= len(splits):
                raise InputError(f"There is no fold {settings.fold}: the split has 0 to {len(splits) - 1}.")
        except InputError as error:
            yield replace(blank, error=str(error)), None
            return
        numbers = list(range(len(splits)))[:limit]
        if options.keys() & {"fold", "leave_out"}:
            numbers = [settings.fold]
        for number in numbers:
            full = plain({"model": arm.model, **options, "leave_out": None, "fold": number})
            key = json.dumps([data.digest, full | files | {"device": None}], sort_keys=True)
            fold = replace(blank, fold=splits[number].name, run=f"runs/{sha256(key.encode())[:16]}")
            if settings.split in ("by-person", "by-corpus") or arm is self._recipe.source:
                fold = replace(fold, people=_people(data.corpus, splits[number]))
            if data.paths != self._paths and settings.split != "leave-one-patient-out":
                fold = replace(fold, fold=f"{data.corpus.root.name}, {fold.fold}")
            yield fold, Job(data.paths, str(self._out / fold.run), full)

    def _patients(self, arm: Arm, corpus: Corpus) -> Iterator[str]:
        """Those who get models of their own, or "" for all together."""
        patients = corpus.select(data_settings(checked(arm.options)).patients).patients
        least = self._recipe.min_seizures
        if not self._recipe.each_patient:
            yield ""
            return
        for patient in patients:
            if sum(len(recording.seizures) for recording in patient.recordings) >= least:
                yield patient.id
            else:
                self.warnings.append(f"{patient.id} has fewer than {least} seizures, and is not tested on.")

    def _from_source(self, arm: Arm, data: _Data, blank: Fold, sources: Sequence[Fold]) -> Iterator[Planned]:
        start = self._source_of(blank, sources)
        if start is None:
            error = "No source that left this patient out is in --out. A cluster must share that folder."
            yield replace(blank, error=error), None
            return
        started = replace(arm, options=arm.options | {"init": start})
        yield from self._folds(started, data, blank, self._recipe.max_folds)

    def _arm(self, arm: Arm, sources: Sequence[Fold]) -> Iterator[Planned]:
        for data in self._data(arm):
            for patient, seed in product(self._patients(arm, data.corpus), self._recipe.seeds):
                blank = Fold(arm.method, arm.protocol, patient, "", seed)
                if arm.from_source:
                    yield from self._from_source(arm, data, blank, sources)
                else:
                    yield from self._folds(arm, data, blank, self._recipe.max_folds)

    def _source_of(self, fold: Fold, sources: Sequence[Fold]) -> Path | None:
        """The run of the same seed that was neither trained nor validated on the fold's patient."""
        runs = (
            self._out / source.run
            for source in sources
            if source.seed == fold.seed and any(fold.patient in ids for ids in source.people)
        )
        return next((run for run in runs if (run / MANIFEST).exists()), None)

    def sources(self) -> list[Planned]:
        arm = self._recipe.source
        if arm is None:
            return []
        blanks = [Fold(arm.method, arm.protocol, "", "", seed) for seed in self._recipe.seeds]
        return _listed(self._folds(arm, data, blank, None) for data in self._data(arm) for blank in blanks)

    def methods(self, sources: Sequence[Fold]) -> list[Planned]:
        return _listed(self._arm(arm, sources) for arm in self._recipe.arms)


def _listed(groups: Iterator[Iterator[Planned]]) -> list[Planned]:
    planned = list(islice(chain.from_iterable(groups), MAX_JOBS + 1))
    if len(planned) > MAX_JOBS:
        raise InputError(f"The study has more than the limit of {MAX_JOBS:,} trainings.")
    if not any(job for _, job in planned):
        raise InputError(str(planned[0][0].error) if planned else "No patient has the recipe's min_seizures.")
    return planned
