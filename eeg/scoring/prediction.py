"""Event scores of seizure prediction, from the times of alarms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Bools, Floats
from ...core.decision import DAY_S, UNKNOWN
from ..dataset.labels import TOLERANCE_S, TimedSeizure, between, foretelling
from ..dataset.settings import LabelRules
from .chance import chance_scores, hit_counts
from .intervals import binomial_interval, rate_interval, ratio
from .records import PredictionScores

CLOCK_BIN_S = 900
CONCENTRATION = 4
"""Of the von Mises kernel that spreads a seizure over the times of day about it: a deviation of about 2 h."""


@dataclass(frozen=True)
class PredictionTally:
    """One patient's counts. Times are those of the decisions that count, each standing for one hop.

    `armed_s` is the part of `at_risk_s` in which no earlier alarm held the next one back. `chance_by_clock` is the
    sensitivity of a predictor that knows only the time of day, or None where the clock or the seizures cannot say.
    """

    seizures: int
    warning_times_s: tuple[float, ...]
    true_alarms: int
    false_alarms: int
    ignored_alarms: int
    watched_s: float
    at_risk_s: float
    warned_s: float
    armed_s: float
    chance: float
    chance_by_clock: float | None


def _after_alarm(times_s: Floats, alarms_s: Floats, first_s: float, last_s: float) -> Bools:
    """Which times lie from `first_s` to just short of `last_s` after some alarm."""
    begun = np.searchsorted(alarms_s, times_s - first_s + TOLERANCE_S)
    result: Bools = begun > np.searchsorted(alarms_s, times_s - last_s + TOLERANCE_S)
    return result


def _chance_by_clock(watched_s: Array, onsets_s: Array, share: float) -> float | None:
    """The sensitivity of warning for this `share` of the time, at the hours when the patient's seizures are likeliest.

    Both arrays are seconds of the day. Each seizure is judged by the density of the others alone. One imagined
    seizure is added that is caught by plain chance, so that a few real ones cannot give 0 or 1.
    """
    if len(onsets_s) < 2 or not len(watched_s):
        return None
    bins = DAY_S // CLOCK_BIN_S
    watched = np.bincount(watched_s // CLOCK_BIN_S, minlength=bins) / len(watched_s)
    onset_bins = onsets_s // CLOCK_BIN_S
    kernels = np.exp(np.cos(2 * np.pi * (np.arange(bins) - onset_bins[:, None]) / bins) * CONCENTRATION)
    others = kernels.sum(axis=0) - kernels
    at_onset = others[np.arange(len(onset_bins)), onset_bins, None]
    # The warning time is spent on the likelier hours first. What is left is spread over those as likely as the onset's.
    likelier = (others > at_onset) @ watched
    alike = (others == at_onset) @ watched
    caught = ((share - likelier) / np.maximum(alike, 1e-12)).clip(0, 1)
    caught = caught[watched[onset_bins] > 0]
    return float((caught.sum() + share) / (len(caught) + 1))


def _chance_at_random(watched_s: Floats, alarms_s: Floats, hop_s: float, occurrence_s: float) -> float:
    """A predictor that ignores the EEG is right as often as its occurrence periods cover the time.

    At random times they overlap, which Poisson's formula allows for. A refractory time keeps them apart.
    """
    if not len(watched_s):
        return 0.0
    covered = _after_alarm(watched_s, alarms_s, 0, occurrence_s).mean()
    by_poisson = -math.expm1(-len(alarms_s) * occurrence_s / (len(watched_s) * hop_s))
    return float(max(covered, by_poisson))


def _near_seizures(
    times_s: Floats, timeline: Sequence[TimedSeizure], rules: LabelRules
) -> tuple[Bools, Bools]:
    """The decisions in a seizure or its postictal time, and those that foretell any seizure."""
    ictal = np.zeros(len(times_s), bool)
    foretells = np.zeros(len(times_s), bool)
    for seizure in timeline:
        after_onset_s = seizure.onset_s + 2 * TOLERANCE_S
        ictal[between(times_s, after_onset_s, seizure.end_s + (rules.postictal_s or 0))] = True
        foretells[foretelling(times_s, seizure, rules)] = True
    return ictal, foretells


def tally_prediction(
    times_s: Floats,
    alarm: Bools,
    hop_s: float,
    scored: Sequence[TimedSeizure],
    timeline: Sequence[TimedSeizure],
    rules: LabelRules,
    clock_s: Array | None = None,
    refractory_s: float = 0,
) -> PredictionTally:
    """Judge the alarms among decisions at sorted `times_s`, against the `scored` seizures of a `timeline`.

    An alarm is true if a lead seizure starts within its occurrence period, edges included. It is ignored if it
    is raised during a seizure or the postictal time, or if it foretells a seizure that is not scored. Any other
    is false, also one that comes too late. `clock_s` is each decision's second of the day.
    """
    ictal, foretells = _near_seizures(times_s, timeline, rules)
    true = np.zeros(len(times_s), bool)
    warning_times_s = []
    for seizure in scored:
        rows = foretelling(times_s, seizure, rules)
        true[rows] = ~ictal[rows]
        raised_s = times_s[rows][alarm[rows] & true[rows]]
        if len(raised_s):
            warning_times_s.append(float(seizure.onset_s - raised_s[0]))
    at_risk = ~(true | foretells | ictal)
    watched = true | at_risk
    watched_s, alarms_s = times_s[watched], times_s[alarm & watched]

    chance = _chance_at_random(watched_s, alarms_s, hop_s, rules.occurrence_s)
    by_clock = None
    if clock_s is not None:
        ahead_s = (clock_s[watched & (clock_s != UNKNOWN)] + round(rules.horizon_s)) % DAY_S
        onsets_s = [seizure.clock_s for seizure in timeline if seizure.lead and seizure.clock_s != UNKNOWN]
        by_clock = _chance_by_clock(ahead_s, np.array(onsets_s), chance)

    warned = _after_alarm(watched_s, alarms_s, 0, rules.horizon_s + rules.occurrence_s)
    held_back = _after_alarm(times_s, times_s[alarm], hop_s / 2, refractory_s - hop_s / 2)
    return PredictionTally(
        seizures=len(scored),
        warning_times_s=tuple(warning_times_s),
        true_alarms=int(np.sum(alarm & true)),
        false_alarms=int(np.sum(alarm & at_risk)),
        ignored_alarms=int(np.sum(alarm & ~watched)),
        watched_s=len(watched_s) * hop_s,
        at_risk_s=int(at_risk.sum()) * hop_s,
        warned_s=int(warned.sum()) * hop_s,
        armed_s=int(np.sum(at_risk & ~held_back)) * hop_s,
        chance=chance,
        chance_by_clock=by_clock,
    )


def _against_clock(tallies: Sequence[PredictionTally], predicted: int) -> tuple[float | None, float | None]:
    """As `chance_scores`, where each patient has the stronger of the two kinds of chance."""
    if all(tally.chance_by_clock is None for tally in tallies):
        return None, None
    counts = [
        hit_counts([max(tally.chance, tally.chance_by_clock or 0)] * tally.seizures) for tally in tallies
    ]
    return chance_scores(counts, predicted)


def prediction_scores(tallies: Sequence[PredictionTally]) -> PredictionScores:
    """The scores of one or more patients. Each patient's seizures are set against that patient's own chance."""
    seizures = sum(tally.seizures for tally in tallies)
    false_alarms = sum(tally.false_alarms for tally in tallies)
    hours = sum(tally.at_risk_s for tally in tallies) / 3600
    armed_hours = sum(tally.armed_s for tally in tallies) / 3600
    watched_s = sum(tally.watched_s for tally in tallies)
    warning_times_s = [seconds for tally in tallies for seconds in tally.warning_times_s]
    predicted = len(warning_times_s)
    chance, p_value = chance_scores(
        [hit_counts([tally.chance] * tally.seizures) for tally in tallies], predicted
    )
    chance_by_clock, p_by_clock = _against_clock(tallies, predicted)
    return PredictionScores(
        seizures=seizures,
        predicted=predicted,
        sensitivity=ratio(predicted, seizures),
        true_alarms=sum(tally.true_alarms for tally in tallies),
        false_alarms=false_alarms,
        ignored_alarms=sum(tally.ignored_alarms for tally in tallies),
        hours=hours,
        false_alarms_per_hour=ratio(false_alarms, hours),
        armed_hours=armed_hours,
        corrected_false_alarms_per_hour=ratio(false_alarms, armed_hours),
        time_in_warning=ratio(sum(tally.warned_s for tally in tallies), watched_s),
        warning_time_s=float(np.mean(warning_times_s)) if predicted else None,
        chance_sensitivity=chance,
        p_value=p_value,
        chance_sensitivity_time_of_day=chance_by_clock,
        p_value_time_of_day=p_by_clock,
        intervals={
            "sensitivity": binomial_interval(predicted, seizures),
            "false_alarms_per_hour": rate_interval(false_alarms, hours),
            "corrected_false_alarms_per_hour": rate_interval(false_alarms, armed_hours),
        },
    )
