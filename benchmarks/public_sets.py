"""The public EEG on which the shipped detector is trained and cross-validated, and the models that learn from it.

Bonn is left out, since its terms allow research and education only. So is chbmit-clips, whose seizures are in
chbmit-onsets too, and whose clips have no background from which a baseline could start.
"""

import os
import re
import shutil
from collections.abc import Collection, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from inputs import DATA

from preictal.compress.student import Student, Teacher
from preictal.core import Decisions, Run
from preictal.core.decision import SCORE_ONE, Policy
from preictal.core.pipeline import Pipeline
from preictal.eeg.corpora.loading import load
from preictal.eeg.corpus import Corpus
from preictal.eeg.dataset.pooling import pooled
from preictal.eeg.dataset.preparation import prepare
from preictal.eeg.dataset.settings import Settings
from preictal.eeg.dataset.splits import make_folds
from preictal.eeg.dataset.windows import Windows
from preictal.eeg.scoring.alarm_rate import Peaks, best_smoothing, peaks
from preictal.eeg.scoring.scores import decide
from preictal.train import train
from preictal.train.building import choose_design, choose_settings
from preictal.train.inference import graph_logits, threads_for
from preictal.train.option_table import DEFAULTS
from preictal.train.policy import DETECTION_REFRACTORY_S

PATIENTS = "chbmit-onsets", "siena-spliced"
CALM = "calm-ambulatory", "calm-sleep-joined", "calm-muse", "calm-emotiv", "calm-eegmat"
FOLDS = 5
CHANNELS = "temporal,C3-P3,C4-P4,FP1-F7,FP2-F8,PZ-OZ,FPZ-CZ,AF7-TP9,AF8-TP10"
SMOOTHINGS = (4, 5), (6, 8), (8, 10)
UNSET = Policy(refractory=DETECTION_REFRACTORY_S)
"""For decisions whose scores alone are wanted. The detector decides once a second."""

Scored = tuple[Windows, Decisions]


def corpora(folder: Path) -> list[Path]:
    """The Muse set has a folder for each task and subject. A copy has one for each subject's number, so that
    nobody is both trained and tested on.
    """
    muse = folder / "calm-muse"
    for path in () if muse.exists() else DATA.glob("calm-muse/*/*.edf"):
        task, subject = re.split("-(?=subject)", path.parent.name)
        (muse / f"muse-{subject}").mkdir(parents=True, exist_ok=True)
        shutil.copy(path, muse / f"muse-{subject}" / f"{task}-{path.name}")
    return [muse if name == muse.name else DATA / name for name in (*PATIENTS, *CALM)]


def operating_point(scored: Sequence[Scored]) -> tuple[Policy, Peaks]:
    """The smoothing and threshold at which several models, each on people that it has not seen, keep to the rate."""

    def joined(policy: Policy) -> Peaks:
        found = [peaks(windows, decisions, policy) for windows, decisions in scored]
        seizures = np.sort(np.concatenate([each.seizures for each in found]))[::-1]
        background = np.sort(np.concatenate([each.background for each in found]))[::-1]
        return Peaks(seizures, background, sum(each.hours for each in found))

    candidates = [replace(UNSET, k=k, n=n) for k, n in SMOOTHINGS]
    return best_smoothing(candidates, joined, DEFAULTS["false_alarms"])


def in_int8(pipeline: Pipeline, windows: Windows) -> Decisions:
    logits = graph_logits(pipeline, windows)
    return decide(pipeline.policy, windows, pipeline.odds(logits), logits=logits)


def with_policy(run: Run, policy: Policy, out: Path) -> Run:
    """A copy of a trained run that keeps to this threshold and smoothing, also in int8 if it has been compressed."""
    training = run.manifest.training | {"threshold": policy.threshold / SCORE_ONE}
    copy = Run.create(out, replace(run.manifest, policy=policy, training=training), run.weights(), force=True)
    if run.compression() is not None:
        copy.save_pipeline(replace(run.pipeline(), policy=policy), run.compression())
    return copy


def _train(paths: Sequence[Path], out: Path, options: dict[str, object], quantize: bool) -> None:
    if not (out / "run.json").exists():
        train(paths, out=out, **options)
    run = Run.open(out)
    if quantize and run.compression() is None:
        # As `compress` does where nothing needs pruning, but without scoring the training data twice more.
        teacher = Teacher(run, 0)
        with threads_for(0):
            rounded = Student(teacher, run.manifest.front_end, teacher.graph).equalized().quantized()
        run.save_pipeline(rounded.pipeline, {})


@dataclass(frozen=True)
class CrossValidation:
    """The people of the corpora at `paths`, in groups. Its runs lie in `folder`, and are used again."""

    folder: Path
    paths: Sequence[Path]
    channels: str = CHANNELS

    @property
    def recipe(self) -> dict[str, object]:
        return {"channels": self.channels, "rate_hz": 128, "split": "none"}

    @cached_property
    def _corpus(self) -> Corpus:
        return pooled(self.paths, load)

    @cached_property
    def _settings(self) -> Settings:
        return choose_settings(self._corpus, choose_design("any-montage", {}), self.recipe)

    @cached_property
    def windows(self) -> Windows:
        return prepare(self._corpus, self._settings).test

    @cached_property
    def groups(self) -> list[set[str]]:
        """The test people of each fold of a split by person."""
        owners = {each.name: patient.id for patient in self._corpus.patients for each in patient.recordings}
        folds = make_folds(self._corpus, replace(self._settings, split="by-person", folds=FOLDS))
        return [{owners[piece.recording] for piece in fold.test} for fold in folds]

    def rows_of(self, groups: Iterable[int], windows: Windows | None = None) -> np.ndarray:
        windows = self.windows if windows is None else windows
        people = set().union(*(self.groups[group] for group in groups))
        return np.array([name in people for name in windows.patients])[windows.patient]

    def part(self, group: int) -> Windows:
        return self.windows.subset(self.rows_of([group]))

    def _path(self, left_out: Collection[int]) -> Path:
        return self.folder / ("without-" + "-".join(map(str, sorted(left_out))) if left_out else "everyone")

    def train_without(self, choices: Iterable[Collection[int]]) -> None:
        """A model for each choice of groups to leave out, on all cores. Those that lack one group get int8 too."""
        assert len(self.windows)  # which fills the cache once, and not in each process
        with ProcessPoolExecutor(os.cpu_count(), get_context("spawn")) as pool:
            jobs = []
            for left_out in choices:
                people = sorted(
                    name for i, group in enumerate(self.groups) if i not in left_out for name in group
                )
                options = self.recipe | {"model": "any-montage", "threshold": "half"}
                options |= {"patient": people} if left_out else {}
                jobs.append(
                    pool.submit(_train, self.paths, self._path(left_out), options, len(left_out) == 1)
                )
            for job in jobs:
                job.result()

    def run_without(self, *groups: int) -> Run:
        return Run.open(self._path(groups))
