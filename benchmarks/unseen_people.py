"""Cross-validates seizure detectors by person, over the public sets of real EEG.

The people are dealt into five groups. Each group is tested by a model that has learned from the four others. Its
threshold and smoothing come from a cross-validation within those four: each is scored by a model of the three
that remain, and together they must ring 4 times a day. So no test person has any part in either choice. The
tested networks are in int8.

Usage: python benchmarks/unseen_people.py FOLDER. Runs that FOLDER already has are used again.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
from classic_features import pooled_features
from public_sets import FOLDS, UNSET, CrossValidation, corpora, in_int8, operating_point
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

from preictal.compress import pretrained
from preictal.core import Decisions
from preictal.core.arrays import Floats, Int64
from preictal.core.decision import Policy, float_odds
from preictal.core.frontend.features import Scale
from preictal.core.pipeline import Pipeline
from preictal.eeg.dataset.stored import open_part
from preictal.eeg.dataset.windows import Windows
from preictal.eeg.scoring.alarm_rate import peaks
from preictal.eeg.scoring.detection import detection_scores, early_alarms, latencies_s
from preictal.eeg.scoring.intervals import binomial_interval, rate_interval
from preictal.eeg.scoring.scores import decide
from preictal.eeg.scoring.szcore import by_recording
from preictal.firmware_host import validate
from preictal.train import load_model
from preictal.train.batches import Sampler
from preictal.train.inference import predict, threads_for
from preictal.train.teaching import without_onsets

UNTOUCHED = "chb03", "chb09", "chb20", "PN06", "PN11", "PN17"
"""No choice in the detector's design looked at these patients. The others were cross-validated on to make them."""
MIN_AUC, MIN_CAUGHT, MAX_PER_DAY = 0.92, 55, 5
AIM = 0.8
MAX_FLASH, MAX_RAM, MAX_INSTRUCTIONS = 48 << 10, 16 << 10, 1.5e6

Tested = tuple[Windows, Decisions, Policy]
Odds = Callable[[frozenset[int], int], Int64]
"""The log-odds, on one group, of a model that has learned from all but some groups."""


def inner_policy(trial: CrossValidation, odds: Odds, tested: int) -> Policy:
    parts = {group: trial.part(group) for group in range(FOLDS) if group != tested}
    return operating_point(
        [
            (part, decide(UNSET, part, odds(frozenset({tested, group}), group)))
            for group, part in parts.items()
        ]
    )[0]


def fold_pipelines(trial: CrossValidation) -> list[Pipeline]:
    """For each group, the int8 model that has not seen it, with the threshold of the inner cross-validation."""
    trial.train_without([*combinations(range(FOLDS), 1), *combinations(range(FOLDS), 2)])

    def odds(left_out: frozenset[int], group: int) -> Int64:
        run = trial.run_without(*left_out)
        with threads_for(0):
            return float_odds(predict(load_model(run), run.manifest.front_end, trial.part(group)), 1)

    return [
        replace(trial.run_without(group).pipeline(), policy=inner_policy(trial, odds, group))
        for group in range(FOLDS)
    ]


def network(trial: CrossValidation, pipelines: list[Pipeline]) -> list[Tested]:
    parts = [trial.part(group) for group in range(FOLDS)]
    return [(part, in_int8(each, part), each.policy) for part, each in zip(parts, pipelines, strict=True)]


def classic_features(trial: CrossValidation) -> Floats:
    """Of every window: over its running baseline, and then in µV."""
    run = trial.run_without()
    front = run.manifest.front_end
    gains = Scale((1,) * len(front.channels))
    plain = replace(front, filter=replace(front.filter, baseline=None), features=gains)
    return np.hstack([pooled_features(each) for each in (trial.windows, open_part(run, "test", plain))])


Learner = Callable[[Windows, Floats], Callable[[Floats], Floats]]


def line_length(windows: Windows, features: Floats) -> Callable[[Floats], Floats]:
    """Of the strongest channel, over its running baseline."""
    usual = np.median(features[:, 0])
    return lambda x: 4 * (x[:, 0] - usual) - 4


def trees(windows: Windows, features: Floats) -> Callable[[Floats], Floats]:
    """On windows that are drawn as the network's are, but without its artefacts."""
    rows = Sampler(without_onsets(windows, 1.5), True, 0).epoch(60_000, np.random.default_rng(0))
    model = HistGradientBoostingClassifier(
        max_iter=200, max_features=0.3, early_stopping=False, random_state=0
    )
    return model.fit(features[rows], windows.labels[rows]).decision_function


def classic(trial: CrossValidation, features: Floats, learn: Learner) -> list[Tested]:
    """Thresholded and smoothed by the same rule and logic as the networks."""

    @cache
    def model(left_out: frozenset[int]) -> Callable[[Floats], Floats]:
        rows = ~trial.rows_of(left_out)
        return learn(trial.windows.subset(rows), features[rows])

    def odds(left_out: frozenset[int], group: int) -> Int64:
        margins = model(left_out)(features[trial.rows_of([group])])
        return float_odds(np.stack([np.zeros(len(margins)), margins], axis=1)[:, None], 1)

    folds = []
    for group in range(FOLDS):
        part, policy = trial.part(group), inner_policy(trial, odds, group)
        folds.append((part, decide(policy, part, odds(frozenset({group}), group)), policy))
    return folds


def patients(folds: list[Tested]) -> Iterator[tuple[str, float, int, int]]:
    """Each one's ROC area, and the seizures that are caught, of all."""
    for windows, decisions, policy in folds:
        for number, name in enumerate(windows.patients):
            own, made = windows.subset(rows := windows.patient == number), decisions[rows]
            if own.seizures:
                area = roc_auc_score(own.labels[own.usable], made.score[own.usable])
                levels = peaks(own, made, policy).seizures
                yield name, area, int(np.sum(levels >= policy.threshold)), len(levels)


def summary(name: str, folds: list[Tested]) -> tuple[float, int, float]:
    """Prints the figures, and returns the mean ROC area, the seizures that are caught, and the false alarms a day."""
    rows, false, delays_s = list(patients(folds)), Counter(), []
    events = [detection_scores(*fold) for fold in folds]
    hours = sum(scores.strict_hours for scores in events)
    audible = sum(scores.audible_false_alarms for scores in events)
    for windows, decisions, _ in folds:
        for found in by_recording(windows, decisions):
            false[windows.context.corpora[found.patient]] += len(found.false_alarms) + len(
                early_alarms(found)
            )
            delays_s += latencies_s(found)
    area, caught, seizures = np.mean([row[1] for row in rows]), *(sum(row[i] for row in rows) for i in (2, 3))
    shares, rates = binomial_interval(caught, seizures), rate_interval(false.total(), hours / 24)
    untouched = [row for row in rows if row[0] in UNTOUCHED]
    print(
        f"{name}: mean patient AUC {area:.3f}; caught {caught} of {seizures} ({shares[0]:.0%} to {shares[1]:.0%}); "
        f"{false.total()} false or early alarms in {hours:.1f} h, {24 * false.total() / hours:.1f} a day "
        f"({rates[0]:.1f} to {rates[1]:.1f}), {audible} as heard; "
        f"median latency {np.median(delays_s or [np.nan]):.0f} s\n"
        f"  alarms by set: {dict(+false)}\n"
        f"  the {len(untouched)} untouched patients: AUC {np.mean([row[1] for row in untouched]):.3f}, caught "
        f"{sum(row[2] for row in untouched)} of {sum(row[3] for row in untouched)}\n"
        f"  by fold: {', '.join(f'{p.k} of {p.n} at {p.threshold / 32768:.3f}' for _, _, p in folds)}",
        flush=True,
    )
    return float(area), caught, 24 * false.total() / hours


def fits(folder: Path) -> bool:
    """The shipped detector on the emulated M4, for four channels at 250 Hz, on real EEG."""
    run = pretrained("temporal", 250, out=folder / "shipped", force=True).run
    checked = validate(run, corpora(folder)[1], board="qemu-m4", check=False)
    sizes, per_second = (
        checked.library_flash_bytes,
        checked.instructions_per_decision / run.manifest.front_end.hop_s,
    )
    print(
        f"On qemu-m4: {sizes:,} bytes of flash, {checked.library_ram_bytes:,} of RAM, {per_second:,.0f} instructions "
        f"a second; {checked.mismatches} mismatches in {checked.decisions:,} decisions"
    )
    small = sizes <= MAX_FLASH and checked.library_ram_bytes <= MAX_RAM and per_second <= MAX_INSTRUCTIONS
    return small and not checked.mismatches


def main(folder: Path) -> int:
    trial = CrossValidation(folder, corpora(folder))
    folds = network(trial, fold_pipelines(trial))
    area, caught, per_day = summary("any-montage", folds)
    trial.train_without([()])
    features = classic_features(trial)
    summary("line length", classic(trial, features, line_length))
    rival = summary("boosted trees", classic(trial, features, trees))
    seizures = sum(row[3] for row in patients(folds))
    checks = {
        "the floor": area >= MIN_AUC and caught >= MIN_CAUGHT and per_day <= MAX_PER_DAY,
        "the aim": caught >= AIM * seizures,
        "the trees": area > rival[0] and caught > rival[1] and per_day <= max(rival[2], MAX_PER_DAY),
        "the budget": fits(folder),
    }
    print("; ".join(f"{name}: {'met' if met else 'MISSED'}" for name, met in checks.items()))
    return int(not all(checks.values()))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1]).resolve()))
