"""What alarms that ignore the EEG would reach, and whether a model is better than that."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import stats

from ...core.arrays import Floats
from .records import Scores

SIGNIFICANCE = 0.05
USEFUL_MARGIN = 0.25
"""A test that leaves room for this much sensitivity above chance has not shown a model to be useless."""
MIN_BACKGROUND_H, MIN_SEIZURES = 5 / 60, 3
"""With less, a result that is no better than chance may be bad luck."""
_RATES = 64
_QUANTILES = (np.arange(_RATES) + 0.5) / _RATES
"""A mean over the rates of alarms that some background allows is taken at these quantiles."""

BetterThanChance = Literal["Yes", "No", "Too little data"]


@dataclass(frozen=True)
class Background:
    """One patient's time without a seizure: how much there is, how much is in alarm, and how often one began."""

    duration_s: float
    in_alarm_s: float
    alarms: int

    def hits(self, spans_s: Sequence[float]) -> Floats:
        """The probabilities that alarms like these touch 0, 1, 2, ... of some stretches of these lengths.

        A stretch is touched if an alarm is on as it begins, or starts within it. Little background says little
        about the rate, so the result is averaged over all rates that it allows.
        """
        quiet_s = self.duration_s - self.in_alarm_s
        if quiet_s <= 0:
            return hit_counts([1.0] * len(spans_s))
        rates = stats.gamma.ppf(_QUANTILES, self.alarms + 1) / quiet_s
        chances = 1 - quiet_s / self.duration_s * np.exp(-np.outer(rates, spans_s))
        result: Floats = np.mean([hit_counts(row) for row in chances], axis=0)
        return result


def hit_counts(chances: Iterable[float]) -> Floats:
    """The probabilities of 0, 1, 2, ... hits among independent tries."""
    return _summed(np.array([1 - chance, chance]) for chance in chances)


def _summed(distributions: Iterable[Floats]) -> Floats:
    total: Floats = np.ones(1)
    for distribution in distributions:
        total = np.convolve(total, distribution)
    return total


def chance_scores(by_patient: Iterable[Floats], hits: int) -> tuple[float | None, float | None]:
    """The sensitivity of chance, and the probability of as many `hits` or more, from each patient's `hit_counts`."""
    total = _summed(by_patient)
    seizures = len(total) - 1
    if not seizures:
        return None, None
    expected_hits = total @ np.arange(seizures + 1)
    return float(expected_hits / seizures), min(float(total[hits:].sum()), 1.0)


def _by_roc_area(scores: Scores) -> BetterThanChance:
    low, high = scores.intervals["auc"] or (0, 1)
    if low > 0.5:
        return "Yes"
    if high < 0.5 + USEFUL_MARGIN / 2:
        return "No"
    return "Too little data"


def better_than_chance(scores: Scores) -> BetterThanChance:
    """By the alarms where there are any to judge, and otherwise by the interval of the ROC area."""
    events = scores.events
    if events is None or events.p_against_chance is None:
        return _by_roc_area(scores)
    if events.p_against_chance < SIGNIFICANCE:
        return "Yes"
    if events.alarmed_share >= 1 - USEFUL_MARGIN:
        return "No"
    if events.hours_at_risk < MIN_BACKGROUND_H:
        return "Too little data"
    _, most_sensitivity = events.intervals["sensitivity"] or (0, 1)
    if most_sensitivity - events.strongest_chance < USEFUL_MARGIN:
        return "No"
    if events.seizures >= MIN_SEIZURES and (events.sensitivity or 0) <= events.strongest_chance:
        return "No"
    return "Too little data"
