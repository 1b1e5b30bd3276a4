"""Personalises detectors on a patient's first seizure, and scores the later ones and other people's calm EEG.

The people are in the five groups of unseen_people.py, and every detector has the shipped threshold and smoothing.
It has never learned from the patient, nor from the calm people on whom its false alarms are counted, and they are
not in its memory.

One group holds a false alarm or none, which is too few for a ratio. So in float, each patient starts from each of
the four models that lack their group and one other, and the counts are summed. In int8, each starts from the model
that lacks their group alone. Last, each calm person who sets that model off teaches it their false alarms.

Usage: python benchmarks/personalising.py FOLDER. Runs that FOLDER already has are used again.
"""

import sys
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np
import torch
from public_sets import FOLDS, CrossValidation, corpora, in_int8, with_policy
from unseen_people import UNTOUCHED

from preictal.compress import compress
from preictal.core import Decisions, Run
from preictal.eeg.dataset.stored import open_part
from preictal.eeg.dataset.windows import Windows
from preictal.eeg.scoring.detection import latencies_s
from preictal.eeg.scoring.szcore import by_recording
from preictal.train import load_model, train
from preictal.train.personal.change import tally
from preictal.train.personal.features import all_features
from preictal.train.personal.lesson import Lesson
from preictal.train.personal.scorer import Scorer
from preictal.train.retargeting import SHIPPED_RUN

POLICY = Run.open(SHIPPED_RUN).pipeline().policy
MEDIAN_RISE, WORST_RISE = 1.5, 3


@dataclass
class Outcome:
    """One patient's, each as a pair of before and after. A missed seizure's latency is NaN."""

    latencies_s: list[tuple[float, float]] = field(default_factory=list)
    false_alarms: np.ndarray = field(default_factory=lambda: np.zeros(2, int))
    hours: float = 0.0

    def add(self, later: Windows, on_later: list[Decisions], calm: Windows, on_calm: list[Decisions]) -> None:
        self.latencies_s += zip(*(each_latency_s(later, made) for made in on_later), strict=True)
        self.false_alarms += [len(tally(calm, made, POLICY).false_alarms) for made in on_calm]
        self.hours += calm.background_h


def each_latency_s(windows: Windows, decisions: Decisions) -> list[float]:
    recordings = by_recording(windows, decisions)
    return [(latencies_s(each, [seizure]) or [np.nan])[0] for each in recordings for seizure in each.seizures]


class InFloat:
    """Personalising leaves the convolutions alone, so their features serve every run that starts from `source`."""

    def __init__(self, source: Run, windows: Windows) -> None:
        features = all_features(load_model(source), source.manifest.front_end, windows)
        self._lesson = Lesson(windows, features, POLICY, np.ones(len(windows), bool))

    def __call__(self, run: Run) -> Decisions:
        return self._lesson.decisions(Scorer.of(load_model(run)).of_windows(self._lesson.features))


class Trials:
    def __init__(self, folder: Path) -> None:
        self._folder, self._trial = folder / "personalising", CrossValidation(folder, corpora(folder))
        self._trial.train_without([*combinations(range(FOLDS), 1), *combinations(range(FOLDS), 2)])
        self._timelines = self._trial.windows.context.timelines
        self._paths = {path.name: path for path in self._trial.paths}

    def _source(self, groups: tuple[int, ...]) -> Run:
        return with_policy(self._trial.run_without(*groups), POLICY, self._folder / "source")

    def _windows(self, groups: tuple[int, ...], ill: bool) -> Windows:
        windows = self._trial.windows
        wanted = np.array([bool(self._timelines[name]) == ill for name in windows.patients])
        return windows.subset(self._trial.rows_of(groups) & wanted[windows.patient])

    def _patients(self, groups: tuple[int, ...]) -> list[str]:
        return [
            name
            for group in groups
            for name in sorted(self._trial.groups[group])
            if len(self._timelines[name]) > 1
        ]

    def _personalised(self, source: Run, name: str, split: str | None) -> Run:
        data = self._paths[self._trial.windows.context.corpora[name]]
        return train(
            data, init=source.path, patient=name, split=split, out=self._folder / "run", force=True
        ).run

    def in_float(self) -> dict[str, Outcome]:
        outcomes = defaultdict(Outcome)
        for groups in combinations(range(FOLDS), 2):
            source, calm = self._source(groups), self._windows(groups, ill=False)
            on_calm = InFloat(source, calm)
            for name in self._patients(groups):
                runs = source, self._personalised(source, name, "first-seizure")
                later = open_part(runs[1], "test")
                outcomes[name].add(
                    later, list(map(InFloat(source, later), runs)), calm, list(map(on_calm, runs))
                )
        return outcomes

    def in_int8(self) -> dict[str, Outcome]:
        outcomes = defaultdict(Outcome)
        for group in range(FOLDS):
            source, calm = self._source((group,)), self._windows((group,), ill=False)
            before = in_int8(source.pipeline(), calm)
            for name in self._patients((group,)):
                run = self._personalised(source, name, "first-seizure")
                compress(run)
                later = open_part(run, "test")
                on_later = [in_int8(each.pipeline(), later) for each in (source, run)]
                outcomes[name].add(later, on_later, calm, [before, in_int8(run.pipeline(), calm)])
        return outcomes

    def from_false_alarms(self) -> None:
        """What the seizures of the group's patients lose by it."""
        alarms, caught, people = np.zeros(2, int), np.zeros(3, int), 0
        for group in range(FOLDS):
            source = self._source((group,))
            calm, ill = (self._windows((group,), ill) for ill in (False, True))
            on_ill = InFloat(source, ill)
            recordings = by_recording(calm, InFloat(source, calm)(source))
            for name in sorted({each.patient for each in recordings if each.detections}):
                done = train(
                    self._paths[calm.context.corpora[name]],
                    init=source.path,
                    patient=name,
                    out=self._folder / "run",
                    force=True,
                )
                taught = done.personalising.taught
                alarms += len(taught.before.false_alarms), len(taught.after.false_alarms)
                delays_s = np.array([each_latency_s(ill, on_ill(run)) for run in (source, done.run)])
                caught += *np.isfinite(delays_s).sum(axis=1), delays_s.shape[1]
                people += 1
        print(
            f"From the false alarms of {people} calm people, in float: {alarms[0]} become {alarms[1]}. Of {caught[2]} "
            f"trials on unseen patients' seizures, {caught[0]} were caught before and {caught[1]} are after."
        )


def summary(title: str, outcomes: dict[str, Outcome]) -> bool:
    """Prints the figures, and returns whether they meet the aims. No false alarm before counts as one."""
    delays_s = np.array([pair for each in outcomes.values() for pair in each.latencies_s])
    caught, both = np.isfinite(delays_s).sum(axis=0), delays_s[np.isfinite(delays_s).all(axis=1)]
    alarms = np.array([each.false_alarms for each in outcomes.values()])
    rises, sooner_s = alarms[:, 1] / np.maximum(alarms[:, 0], 1), float(np.mean(both[:, 0] - both[:, 1]))
    medians_s, hours = np.median(both, axis=0), sum(each.hours for each in outcomes.values())
    print(
        f"{title}, {len(outcomes)} patients: {caught[0]} and then {caught[1]} of {len(delays_s)} later seizures; "
        f"of those that both catch, a median latency of {medians_s[0]:.0f} and then {medians_s[1]:.0f} s, "
        f"{sooner_s:.1f} s sooner in the mean\n"
        f"  false alarms in {hours:,.0f} h: {alarms[:, 0].sum()} and then {alarms[:, 1].sum()}; by patient they rise "
        f"{np.median(rises):.2f} times in the median, and {rises.max():.2f} at worst\n"
        f"  {', '.join(f'{name} {each.false_alarms[0]} to {each.false_alarms[1]}' for name, each in outcomes.items())}",
        flush=True,
    )
    better = caught[1] > caught[0] or (caught[1] == caught[0] and sooner_s > 0)
    return better and np.median(rises) <= MEDIAN_RISE and rises.max() <= WORST_RISE


def main(folder: Path) -> int:
    torch.set_num_threads(1)
    trials = Trials(folder)
    outcomes = trials.in_float()
    met = summary("In float", outcomes)
    summary("In float, untouched", {name: each for name, each in outcomes.items() if name in UNTOUCHED})
    met &= summary("In int8", trials.in_int8())
    trials.from_false_alarms()
    print(f"The aims are {'met' if met else 'MISSED'}.")
    return int(not met)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1]).resolve()))
