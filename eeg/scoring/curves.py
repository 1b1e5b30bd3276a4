"""Window scores at every threshold: the ROC and precision-recall curves, and the best threshold on them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.arrays import Array, Bools, Floats
from ...core.decision import SCORE_ONE, Decisions
from ...core.errors import InputError, unknown
from ..dataset.windows import Windows

THRESHOLD_RULES = ("f1", "balanced")
CURVE_POINTS = 200


@dataclass(frozen=True)
class Curves:
    """Points from the highest threshold down."""

    sensitivity: list[float]
    false_positive_rate: list[float]
    precision: list[float]


def log_odds(scores: Array) -> Floats:
    """Of the device's scores. Those of 0 and 1 count as half a step away from there."""
    clipped = np.clip(scores, 0.5, SCORE_ONE - 0.5)
    odds: Floats = special.logit(clipped / SCORE_ONE)
    return odds


def _sweep(truth: Bools, scores: Array) -> tuple[Array, Array, Array]:
    """Each distinct score from the highest down, with the true and false positives at or above it."""
    levels, index = np.unique(scores, return_inverse=True)
    true = np.bincount(index[truth], minlength=len(levels))[::-1].cumsum()
    false = np.bincount(index[~truth], minlength=len(levels))[::-1].cumsum()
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
    positives, negatives = true[-1], false[-1]
    half_f1 = true / (true + false + positives)
    youden = true / positives - false / negatives
    best = int(np.argmax(half_f1 if rule == "f1" else youden))
    if best + 1 == len(levels):
        return int(levels[best])
    middle = SCORE_ONE * special.expit(log_odds(levels[best : best + 2]).mean())
    return int(np.clip(round(middle), levels[best + 1] + 1, levels[best]))


def curves(windows: Windows, decisions: Decisions) -> Curves | None:
    """None with one class."""
    truth = windows.labels[windows.usable] == windows.positive
    if truth.all() or not truth.any():
        return None
    _, true, false = _sweep(truth, decisions.score[windows.usable])
    sensitivity = true / true[-1]
    false_positive_rate = false / false[-1]
    # The points are spread evenly along the ROC curve, on which this sum rises from 0 to 2.
    kept = np.unique(np.searchsorted(sensitivity + false_positive_rate, np.linspace(0, 2, CURVE_POINTS)))
    precision = true / (true + false)
    return Curves(sensitivity[kept].tolist(), false_positive_rate[kept].tolist(), precision[kept].tolist())
