"""What a Bayesian model's uncertainty level is worth, and the risk curve that leaves out unsure decisions."""

import numpy as np

from ...core.arrays import Floats
from ...core.decision import LEVEL_ONE, SCORE_ONE, Decisions, Policy, State
from ...eeg.dataset.windows import Windows
from ...eeg.scoring.records import UncertaintyScores

RISK_STEPS = 50


def uncertainty_scores(windows: Windows, decisions: Decisions, policy: Policy) -> UncertaintyScores:
    from sklearn.metrics import roc_auc_score

    usable = decisions[windows.usable]
    wrong = (usable.score >= policy.threshold) != (windows.labels[windows.usable] == windows.positive)
    level = usable.uncertainty / LEVEL_ONE
    when_right = None if wrong.all() else float(level[~wrong].mean())
    when_wrong = float(level[wrong].mean()) if wrong.any() else None
    if when_right is None or when_wrong is None:
        return UncertaintyScores(when_right, when_wrong)
    control = roc_auc_score(wrong, -abs(usable.score - policy.centre))
    return UncertaintyScores(when_right, when_wrong, float(roc_auc_score(wrong, level)), float(control))


def risk_curve(windows: Windows, decisions: Decisions, steps: int = RISK_STEPS) -> Floats:
    """The mean score of each segment's last `steps` decisions that were sure and had a signal.

    It is NaN at the decisions that are left out.
    """
    risk = np.full(len(decisions), np.nan)
    for segment in windows.segments:
        rows = segment.windows.start + np.flatnonzero(decisions.state[segment.windows] <= State.POSITIVE)
        sums = np.r_[0, np.cumsum(decisions.score[rows])]
        counted = np.arange(1, len(rows) + 1)
        first = np.maximum(counted - steps, 0)
        risk[rows] = (sums[counted] - sums[first]) / (counted - first) / SCORE_ONE
    return risk
