"""The threshold and smoothing that give a wanted rate of false alarms.

An alarm's condition holds at every threshold up to the k-th highest of the last n scores. So one pass gives the
threshold at which each seizure is caught and each stretch of background rings, for all thresholds at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, signal, special

from ...core.arrays import Array, Bools, Floats, Int64
from ...core.decision import SCORE_ONE, Decisions, Policy, State
from ..dataset.labels import between, foretelling
from ..dataset.windows import Windows
from .curves import log_odds
from .detection import EARLY_S, away_from_seizures
from .scores import decide, event_scores
from .szcore import RULES

ENOUGH_ALARMS = 3
"""Hours in which the wanted rate allows fewer alarms than this are too few to show it."""
TAIL_PEAKS = 10
"""The exponential is fitted to at least this many, so that no single artefact sets its slope."""
MARGIN = 1 / 8
"""A threshold that a seizure limits stays below it by this part of the way down to the background, so that one a
little weaker still rings. The size is a judgement."""
LATENCY_COST = 0.02
"""The sensitivity that the longest smoothing must gain over the shortest to be chosen."""
_NEVER = -1


@dataclass(frozen=True, eq=False)
class Peaks:
    """The highest thresholds at which each seizure is caught and each false alarm raised, in falling order.

    `hours` is the time in which an alarm is false.
    """

    seizures: Int64
    background: Int64
    hours: float


def unbroken_levels(decisions: Decisions, policy: Policy) -> Int64:
    """For each decision on one unbroken signal, the highest threshold at which the alarm's condition holds there."""
    votes = np.where(np.isin(decisions.state, (State.NO_SIGNAL, State.UNCERTAIN)), _NEVER, decisions.score)
    n = policy.n
    padded = np.r_[np.full(n - 1, _NEVER), votes]
    levels = ndimage.rank_filter(padded, n - policy.k, n)[n // 2 :][: len(votes)]
    return np.where(decisions.state == State.NO_SIGNAL, _NEVER, levels)


def ringing_levels(windows: Windows, decisions: Decisions, policy: Policy) -> Int64:
    """`unbroken_levels` of each segment."""
    levels = np.empty(len(windows), np.int64)
    for segment in windows.segments:
        levels[segment.windows] = unbroken_levels(decisions[segment.windows], policy)
    return levels


def at_risk(windows: Windows) -> Bools:
    """Where an alarm would be false."""
    if windows.task == "detect":
        return away_from_seizures(windows, EARLY_S, RULES.toleranceEnd)
    rules = windows.rules
    # An alarm within the horizon is false too, but only where none came in time: it is a seizure missed.
    rows = away_from_seizures(windows, rules.horizon_s, rules.postictal_s or 0)
    for segment in windows.segments:
        for seizure in windows.context.timelines[segment.patient]:
            rows[segment.windows][foretelling(windows.end_s[segment.windows], seizure, rules)] = False
    return rows


def _background_peaks(windows: Windows, levels: Int64, risky: Bools, policy: Policy) -> list[int]:
    """Peaks that are so near that they would count as one alarm give only the highest."""
    merged = RULES.minDurationBetweenEvents / windows.hop_s if windows.task == "detect" else 1
    distance = max(merged, policy.refractory, 1)
    heights = []
    for segment in windows.segments:
        false_levels = np.where(risky[segment.windows], levels[segment.windows], _NEVER)
        padded = np.r_[_NEVER, false_levels, _NEVER]  # so that an end can be a peak
        heights += padded[signal.find_peaks(padded, distance=distance)[0]].tolist()
    return heights


def _seizure_peaks(windows: Windows, levels: Int64, policy: Policy) -> list[int]:
    lag_s = windows.window / windows.rate_hz + policy.n * windows.hop_s
    heights = []
    for seizure in windows.seizures:
        rows = windows.patient == windows.patients.index(seizure.patient)
        times_s = windows.end_s[rows]
        if windows.task == "predict":
            span = foretelling(times_s, seizure, windows.rules)
        else:
            span = between(times_s, seizure.onset_s, seizure.end_s + min(lag_s, RULES.toleranceEnd))
        heights.append(int(levels[rows][span].max(initial=_NEVER)))
    return heights


def _falling(heights: list[int]) -> Int64:
    return np.array(sorted(heights, reverse=True), np.int64)


def peaks(windows: Windows, decisions: Decisions, policy: Policy) -> Peaks:
    """`decisions` give the scores and `policy` the smoothing; no threshold counts."""
    levels = ringing_levels(windows, decisions, policy)
    risky = at_risk(windows)
    return Peaks(
        seizures=_falling(_seizure_peaks(windows, levels, policy)),
        background=_falling(_background_peaks(windows, levels, risky, policy)),
        hours=int(risky.sum()) * windows.hop_s / 3600,
    )


def _extrapolated(background: Floats, allowed: float) -> float:
    """The level that `allowed` peaks would pass, if the highest fall off exponentially in log-odds.

    That reaches beyond the hours that there are. It is never below the level that the peaks themselves show.
    """
    seen = float(background[int(allowed)])
    tail = background[: max(TAIL_PEAKS, math.ceil(2 * allowed)) + 1]
    higher, lowest = tail[:-1], tail[-1]
    if not len(higher):
        return seen
    return max(seen, float(lowest + np.mean(higher - lowest) * math.log(len(higher) / allowed)))


def threshold_for(heights: Peaks, per_day: float) -> int:
    """The threshold at which such background is expected to ring `per_day` times a day.

    Where the hours are too few to show that rate, the seizures that stand clear of the background have a say. The
    threshold goes at least halfway to the lowest of them, and stays below three quarters of them.
    """
    allowed = per_day * heights.hours / 24
    if len(heights.background) <= int(allowed):
        return SCORE_ONE // 2
    least = int(heights.background[int(allowed)]) + 1
    background = log_odds(heights.background)
    level = _extrapolated(background, allowed)
    clear = log_odds(heights.seizures[heights.seizures >= least])
    if allowed < ENOUGH_ALARMS and len(clear):
        floor = background[int(allowed)]
        halfway = (floor + clear[-1]) / 2
        ceiling = MARGIN * floor + (1 - MARGIN) * np.quantile(clear, 0.25)
        level = min(max(level, halfway), ceiling)
    return max(least, round(SCORE_ONE * float(special.expit(level))))


def _soft_sensitivity(heights: Peaks, threshold: int) -> float:
    """A seizure that is barely caught or barely missed counts as about a half, or one would decide alone."""
    if not len(heights.seizures):
        return 0.0
    return float(special.expit(log_odds(heights.seizures) - log_odds(np.array(threshold))).mean())


def best_smoothing(
    candidates: Sequence[Policy], peaks_of: Callable[[Policy], Peaks], per_day: float
) -> tuple[Policy, Peaks]:
    """Of policies that differ in smoothing, the one that catches most at this rate, with its threshold."""
    longest = max(policy.n for policy in candidates)
    results, merits = [], []
    for policy in candidates:
        heights = peaks_of(policy)
        threshold = threshold_for(heights, per_day)
        results.append((replace(policy, threshold=threshold), heights))
        merits.append(_soft_sensitivity(heights, threshold) - LATENCY_COST * policy.n / longest)
    return results[int(np.argmax(merits))]


def for_alarm_rate(
    candidates: Sequence[Policy], windows: Windows, odds: Int64, auxiliary: Array | None, per_day: float
) -> Policy:
    """The best of the candidates on these validation log-odds, with a threshold that keeps to the rate there."""
    scored = decide(candidates[0], windows, odds, auxiliary)
    policy, heights = best_smoothing(candidates, partial(peaks, windows, scored), per_day)
    # One peak can ring more than once, so the device's own logic has the last word.
    ringing = heights.background[heights.background >= policy.threshold]
    for peak in ringing[::-1].tolist():
        events = event_scores(windows, decide(policy, windows, odds, auxiliary), policy)
        assert events
        if events.wrong_alarms <= per_day * heights.hours / 24:
            break
        policy = replace(policy, threshold=peak + 1)
    return policy
