"""Decisions on a part, by the device's own logic, and their window and event scores."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Bools, Int8, Int64
from ...core.decision import Decider, Decisions, Policy, State
from ...core.errors import InputError
from ..dataset.labels import UNSCORED
from ..dataset.windows import Windows
from .blindness import Blindness
from .detection import detection_scores
from .intervals import auc_interval, share_interval
from .prediction import PredictionTally, prediction_scores, tally_prediction
from .records import ClassScores, EventScores, Interval, MutedChannel, Scores, WindowScores

_WITH_INTERVALS = "auc", "pr_auc", "accuracy", "sensitivity", "specificity", "precision", "f1"
INDEPENDENT_S = 1800
"""Negative windows count as one observation for each stretch of this length."""


def decide(
    policy: Policy, windows: Windows, odds: Int64, auxiliary: Array | None = None, logits: Int8 | None = None
) -> Decisions:
    """What a device that is reset at each segment's start decides, given log-odds of shape (windows, samples)."""
    if len(odds) != len(windows):
        raise InputError(f"There are {len(odds)} rows of log-odds for {len(windows)} windows.")

    def on_segment(rows: slice) -> Decisions:
        return Decider(policy, windows.hop_s).push(
            odds[rows],
            windows.no_signal[rows],
            windows.clock_s[rows],
            None if auxiliary is None else auxiliary[rows],
            None if logits is None else logits[rows],
            windows.muted[rows],
        )

    if not windows.segments:
        return on_segment(slice(0))
    return Decisions.join([on_segment(segment.windows) for segment in windows.segments])


def _observations(windows: Windows, rows: Bools) -> tuple[int, int]:
    """The independent positives and negatives among `rows`: seizures and half hours, or source files."""
    positive = windows.labels == windows.positive
    if windows.continuous:
        stretches = np.stack([windows.patient, windows.end_s // INDEPENDENT_S])[:, rows & ~positive]
        return max(len(windows.seizures), 1), np.unique(stretches, axis=1).shape[1]
    files = np.array([segment.recording.group or segment.recording.name for segment in windows.segments])

    def count_files(chosen: Bools) -> int:
        return len(set(files[np.unique(windows.segment[chosen])]))

    return count_files(rows & positive), count_files(rows & ~positive)


def _from_rates(sensitivity: float, specificity: float, prevalence: float) -> dict[str, float | None]:
    """The scores that follow from these three, by name."""
    true = sensitivity * prevalence
    false = (1 - specificity) * (1 - prevalence)
    return {
        "accuracy": true + specificity * (1 - prevalence),
        "sensitivity": sensitivity if prevalence else None,
        "specificity": specificity if prevalence < 1 else None,
        "precision": true / (true + false) if true + false else None,
        "f1": 2 * true / (true + false + prevalence) if false + prevalence else None,
    }


def _window_scores(windows: Windows, decisions: Decisions, rows: Bools) -> WindowScores:
    from sklearn.metrics import average_precision_score, roc_auc_score

    truth = windows.labels[rows] == windows.positive
    called = decisions.state[rows] == State.POSITIVE
    intervals: dict[str, Interval | None] = dict.fromkeys(_WITH_INTERVALS)
    if not len(truth):
        return WindowScores(windows=0, positives=0, intervals=intervals)

    prevalence = float(truth.mean())
    sensitivity = float(called[truth].mean()) if truth.any() else 0.0
    specificity = float(1 - called[~truth].mean()) if not truth.all() else 0.0
    values = _from_rates(sensitivity, specificity, prevalence)

    # Each of these scores rises with both rates, so the rates' bounds give its own.
    positives, negatives = _observations(windows, rows)
    least_sensitivity, most_sensitivity = share_interval(sensitivity, max(positives, 1))
    least_specificity, most_specificity = share_interval(specificity, max(negatives, 1))
    low = _from_rates(least_sensitivity, least_specificity, prevalence)
    high = _from_rates(most_sensitivity, most_specificity, prevalence)
    for name, value in values.items():
        if value is not None:
            intervals[name] = low[name] or 0.0, high[name] or 0.0

    if 0 < prevalence < 1:
        auc = float(roc_auc_score(truth, decisions.score[rows]))
        pr_auc = min(float(average_precision_score(truth, decisions.score[rows])), 1.0)
        values |= {"auc": auc, "pr_auc": pr_auc}
        intervals["auc"] = auc_interval(auc, positives, negatives)
        intervals["pr_auc"] = share_interval(pr_auc, positives)
    return WindowScores(**values, windows=len(truth), positives=int(truth.sum()), intervals=intervals)


def _patient_tally(windows: Windows, decisions: Decisions, policy: Policy, patient: str) -> PredictionTally:
    rows = (windows.patient == windows.patients.index(patient)) & ~windows.no_signal
    return tally_prediction(
        windows.end_s[rows],
        decisions.alarm[rows],
        windows.hop_s,
        [seizure for seizure in windows.seizures if seizure.patient == patient],
        windows.context.timelines[patient],
        windows.rules,
        windows.clock_s[rows],
        policy.refractory * windows.hop_s,
    )


def event_scores(windows: Windows, decisions: Decisions, policy: Policy) -> EventScores | None:
    """None without an unbroken timeline."""
    if not (windows.continuous and windows.complete and len(windows)):
        return None
    if windows.task == "detect":
        return detection_scores(windows, decisions, policy)
    return prediction_scores([_patient_tally(windows, decisions, policy, id) for id in windows.patients])


def _class_scores(windows: Windows, predicted: Array) -> ClassScores:
    usable = windows.usable
    confusion = np.zeros((len(windows.classes), len(windows.classes)), np.int64)
    np.add.at(confusion, (windows.labels[usable], predicted[usable]), 1)
    return ClassScores(list(windows.classes), float(confusion.trace() / confusion.sum()), confusion.tolist())


def score(
    windows: Windows, decisions: Decisions, predicted: Array | None = None, policy: Policy | None = None
) -> Scores:
    """`predicted` is the likeliest class of each window, and adds the scores over all classes.

    `policy` is the one that made the decisions, if it smooths them.
    """
    if len(decisions) != len(windows):
        raise InputError(f"There are {len(decisions)} decisions for {len(windows)} windows.")
    usable = windows.usable
    uncertain = usable & (decisions.state == State.UNCERTAIN)
    blindness = Blindness.of(windows, decisions)
    scores = Scores(
        **vars(_window_scores(windows, decisions, usable)),
        no_signal=int(np.sum(windows.no_signal & (windows.labels != UNSCORED))),
        blind_share=blindness.share,
        blind_seizures=len(blindness.seizures),
        muted_channels=[MutedChannel(name, share) for name, share in blindness.muted.items()],
        uncertain=int(uncertain.sum()),
        simulated=windows.simulated,
        leaky=windows.leaky,
        events=event_scores(windows, decisions, policy or Policy()),
    )
    if uncertain.any():
        scores = replace(scores, confident=_window_scores(windows, decisions, usable & ~uncertain))
    if predicted is not None and usable.any():
        scores = replace(scores, classes=_class_scores(windows, predicted))
    if len(windows.patients) > 1:
        patients = {}
        for index, id in enumerate(windows.patients):
            rows = windows.patient == index
            classes = None if predicted is None else predicted[rows]
            patients[id] = score(windows.subset(rows), decisions[rows], classes, policy)
        scores = replace(scores, patients=patients)
    return scores
