"""Decisions on a part, by the device's own logic, and their window and event scores."""

from typing import Any

import numpy as np

from ...core.arrays import Array, Bools, Int8, Int64
from ...core.decision import SCORE_ONE, Decider, Decisions, Policy, State
from ...core.errors import InputError, unknown
from ..dataset.labels import UNSCORED
from ..dataset.windows import Windows
from .blindness import Blindness
from .detection import detection_scores
from .intervals import Interval, auc_interval, share_interval
from .prediction import prediction_scores, tally_prediction

THRESHOLD_RULES = ("f1", "balanced")
CURVE_POINTS = 200
INDEPENDENT_S = 1800
"""Negative windows count as one observation for each stretch of this length."""


def decide(
    policy: Policy, windows: Windows, odds: Int64, auxiliary: Array | None = None, logits: Int8 | None = None
) -> Decisions:
    """What a device that is reset at each segment's start decides, given log-odds of shape (windows, samples)."""
    if len(odds) != len(windows):
        raise InputError(f"There are {len(odds)} rows of log-odds for {len(windows)} windows.")
    parts = [
        Decider(policy, windows.hop_s).push(
            odds[rows],
            windows.no_signal[rows],
            windows.clock_s[rows],
            None if auxiliary is None else auxiliary[rows],
            None if logits is None else logits[rows],
            windows.muted[rows],
        )
        for rows in [segment.windows for segment in windows.segments] or [slice(0)]
    ]
    return Decisions.join(parts)


def _sweep(truth: Bools, scores: Array) -> tuple[Array, Array, Array]:
    """Each distinct score from the highest down, with the true and false positives at or above it."""
    levels, index = np.unique(scores, return_inverse=True)
    true, false = (np.bincount(index[side], minlength=len(levels))[::-1].cumsum() for side in (truth, ~truth))
    return levels[::-1], true, false


def choose_threshold(windows: Windows, scores: Array, rule: str = "f1") -> int:
    """The threshold with the best F1, or the best mean of sensitivity and specificity, on validation windows.

    It lies halfway, in log-odds, between the lowest score that it takes in and the highest that it leaves out.
    """
    if rule not in THRESHOLD_RULES:
        raise unknown("threshold rule", rule, THRESHOLD_RULES)
    truth = windows.labels[windows.usable] == windows.positive
    if truth.all() or not truth.any():
        raise InputError("A threshold needs validation windows of both classes.")
    levels, true, false = _sweep(truth, scores[windows.usable])
    merit = true / (true + false + true[-1]) if rule == "f1" else true / true[-1] - false / false[-1]
    best = int(np.argmax(merit))
    if best + 1 == len(levels):
        return int(levels[best])
    pair = np.clip(levels[best : best + 2], 0.5, SCORE_ONE - 0.5)
    middle = SCORE_ONE / (1 + np.exp(-np.log(pair / (SCORE_ONE - pair)).mean()))
    return int(np.clip(round(middle), levels[best + 1] + 1, levels[best]))


def curves(windows: Windows, decisions: Decisions) -> dict[str, list[float]]:
    """Points of the ROC and precision-recall curves, from the highest threshold down. Empty with one class."""
    truth = windows.labels[windows.usable] == windows.positive
    names = ("threshold", "sensitivity", "false_positive_rate", "precision")
    if truth.all() or not truth.any():
        return {name: [] for name in names}
    levels, true, false = _sweep(truth, decisions.score[windows.usable])
    along = true / true[-1] + false / false[-1]
    kept = np.unique(np.searchsorted(along, np.linspace(0, 2, CURVE_POINTS)))
    columns = levels / SCORE_ONE, true / true[-1], false / false[-1], true / (true + false)
    return {name: column[kept].tolist() for name, column in zip(names, columns, strict=True)}


def _observations(windows: Windows, rows: Bools) -> tuple[int, int]:
    """The independent positives and negatives among `rows`: seizures and half hours, or source files."""
    positive = windows.labels == windows.positive
    if windows.continuous:
        stretches = np.stack([windows.patient, windows.end_s // INDEPENDENT_S])[:, rows & ~positive]
        return max(len(windows.seizures), 1), np.unique(stretches, axis=1).shape[1]
    files = np.array([s.recording.group or s.recording.name for s in windows.segments])
    positives, negatives = (
        len(set(files[np.unique(windows.segment[rows & side])])) for side in (positive, ~positive)
    )
    return positives, negatives


def _from_rates(sensitivity: float, specificity: float, prevalence: float) -> dict[str, float | None]:
    true, false = sensitivity * prevalence, (1 - specificity) * (1 - prevalence)
    return {
        "accuracy": true + specificity * (1 - prevalence),
        "sensitivity": sensitivity if prevalence else None,
        "specificity": specificity if prevalence < 1 else None,
        "precision": true / (true + false) if true + false else None,
        "f1": 2 * true / (true + false + prevalence) if false + prevalence else None,
    }


def _window_scores(windows: Windows, decisions: Decisions, rows: Bools) -> dict[str, Any]:
    from sklearn.metrics import average_precision_score, roc_auc_score

    truth, called = windows.labels[rows] == windows.positive, decisions.state[rows] == State.POSITIVE
    result: dict[str, Any] = dict.fromkeys(("auc", "pr_auc", *_from_rates(0, 0, 0)))
    intervals: dict[str, Interval | None] = dict.fromkeys(result)
    if len(truth):
        prevalence = float(truth.mean())
        sensitivity = float(called[truth].mean()) if truth.any() else 0.0
        specificity = float(1 - called[~truth].mean()) if not truth.all() else 0.0
        result |= _from_rates(sensitivity, specificity, prevalence)
        positives, negatives = _observations(windows, rows)
        bounds = (
            share_interval(sensitivity, max(positives, 1)),
            share_interval(specificity, max(negatives, 1)),
        )
        low, high = (_from_rates(first, second, prevalence) for first, second in zip(*bounds, strict=True))
        intervals |= {name: (low[name] or 0.0, high[name] or 0.0) for name in low if result[name] is not None}
        if 0 < prevalence < 1:
            result["auc"] = float(roc_auc_score(truth, decisions.score[rows]))
            result["pr_auc"] = min(float(average_precision_score(truth, decisions.score[rows])), 1.0)
            intervals["auc"] = auc_interval(result["auc"], positives, negatives)
            intervals["pr_auc"] = share_interval(result["pr_auc"], positives)
    return {**result, "windows": len(truth), "positives": int(truth.sum()), "intervals": intervals}


def event_scores(windows: Windows, decisions: Decisions, policy: Policy) -> dict[str, Any] | None:
    if not (windows.continuous and windows.complete and len(windows)):
        return None
    if windows.task == "detect":
        return detection_scores(windows, decisions, policy)
    tallies = []
    for index, id in enumerate(windows.patients):
        rows = (windows.patient == index) & ~windows.no_signal
        scored = [seizure for seizure in windows.seizures if seizure.patient == id]
        timeline = windows.context.timelines[id]
        tallies.append(
            tally_prediction(
                windows.end_s[rows],
                decisions.alarm[rows],
                windows.hop_s,
                scored,
                timeline,
                windows.rules,
                windows.clock_s[rows],
                policy.refractory * windows.hop_s,
            )
        )
    return prediction_scores(tallies)


def score(
    windows: Windows, decisions: Decisions, predicted: Array | None = None, policy: Policy | None = None
) -> dict[str, Any]:
    """Window scores of the positive class against the rest, and event scores where there is a timeline.

    A score that is undefined is None. An uncertain decision counts as negative, and `confident` has the scores
    without those. `predicted` is the likeliest class of each window, and adds the scores over all `classes`.
    `policy` is the one that made the decisions, if it smooths them.
    """
    if len(decisions) != len(windows):
        raise InputError(f"There are {len(decisions)} decisions for {len(windows)} windows.")
    usable = windows.usable
    uncertain = usable & (decisions.state == State.UNCERTAIN)
    result = _window_scores(windows, decisions, usable) | {
        "no_signal": int(np.sum(windows.no_signal & (windows.labels != UNSCORED))),
        **Blindness.of(windows, decisions).scores(),
        "uncertain": int(uncertain.sum()),
        "simulated": windows.simulated,
        "leaky": windows.leaky,
        "events": event_scores(windows, decisions, policy or Policy()),
    }
    if uncertain.any():
        result["confident"] = _window_scores(windows, decisions, usable & ~uncertain)
    if predicted is not None and usable.any():
        confusion = np.zeros((len(windows.classes),) * 2, np.int64)
        np.add.at(confusion, (windows.labels[usable], predicted[usable]), 1)
        accuracy = float(confusion.trace() / confusion.sum())
        result["classes"] = {
            "names": list(windows.classes),
            "accuracy": accuracy,
            "confusion": confusion.tolist(),
        }
    if len(windows.patients) > 1:
        result["patients"] = {}
        for index, id in enumerate(windows.patients):
            rows = windows.patient == index
            own = None if predicted is None else predicted[rows]
            result["patients"][id] = score(windows.subset(rows), decisions[rows], own, policy)
    return result
