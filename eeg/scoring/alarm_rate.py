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
from .detection import EARLY_S, away_from_seizures
from .scores import decide, event_scores
from .szcore import RULES

ENOUGH_ALARMS = 3
"""Hours in which the wanted rate allows fewer alarms than this are too few to show it."""
TAIL_PEAKS = 10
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


def _log_odds(scores: Array) -> Floats:
    result: Floats = special.logit(np.clip(scores, 0.5, SCORE_ONE - 0.5) / SCORE_ONE)
    return result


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


def peaks(windows: Windows, decisions: Decisions, policy: Policy) -> Peaks:
    """`decisions` give the scores and `policy` the smoothing; no threshold counts."""
    levels, risky = ringing_levels(windows, decisions, policy), at_risk(windows)
    merged = RULES.minDurationBetweenEvents / windows.hop_s if windows.task == "detect" else 1
    background, caught = [], []
    for segment in windows.segments:
        own = np.r_[_NEVER, np.where(risky[segment.windows], levels[segment.windows], _NEVER), _NEVER]
        background += own[signal.find_peaks(own, distance=max(merged, policy.refractory, 1))[0]].tolist()
    for seizure in windows.seizures:
        rows = windows.patient == windows.patients.index(seizure.patient)
        times_s, lag_s = windows.end_s[rows], windows.window / windows.rate_hz + policy.n * windows.hop_s
        if windows.task == "predict":
            span = foretelling(times_s, seizure, windows.rules)
        else:
            span = between(times_s, seizure.onset_s, seizure.end_s + min(lag_s, RULES.toleranceEnd))
        caught.append(levels[rows][span].max(initial=_NEVER))
    falling = (np.sort(np.array(each, np.int64))[::-1] for each in (caught, background))
    return Peaks(next(falling), next(falling), int(risky.sum()) * windows.hop_s / 3600)


def threshold_for(found: Peaks, per_day: float) -> int:
    """The threshold at which such background is expected to ring `per_day` times a day.

    The highest peaks of the background are taken to fall off exponentially in log-odds, which reaches beyond the
    hours that there are. Where those are too few, the threshold goes at least halfway to the next seizure, but
    never so far that over a quarter of the seizures which stand clear of the background are lost.
    """
    allowed, background = per_day * found.hours / 24, _log_odds(found.background)
    if len(background) <= int(allowed):
        return SCORE_ONE // 2
    least = int(found.background[int(allowed)]) + 1
    tail = background[: max(TAIL_PEAKS, math.ceil(2 * allowed)) + 1]
    count, level = len(tail) - 1, background[int(allowed)]
    if count:
        level = max(level, tail[-1] + np.mean(tail[:-1] - tail[-1]) * math.log(count / allowed))
    clear = _log_odds(found.seizures[found.seizures >= least])
    if allowed < ENOUGH_ALARMS and len(clear):
        halfway = (background[int(allowed)] + clear[-1]) / 2
        level = min(max(level, halfway), (background[int(allowed)] + 7 * np.quantile(clear, 0.25)) / 8)
    return max(least, round(SCORE_ONE * float(special.expit(level))))


def best_smoothing(
    candidates: Sequence[Policy], peaks_of: Callable[[Policy], Peaks], per_day: float
) -> tuple[Policy, Peaks]:
    """Of policies that differ in smoothing, the one that catches most at this rate, with its threshold."""
    longest = max(each.n for each in candidates)

    def merit(policy: Policy) -> tuple[float, Policy, Peaks]:
        found = peaks_of(policy)
        threshold = threshold_for(found, per_day)
        # A seizure that is barely caught or barely missed counts as about a half, or one would decide alone.
        shares = special.expit(_log_odds(found.seizures) - _log_odds(np.array(threshold)))
        sensitivity = float(shares.mean()) if len(shares) else 0.0
        return sensitivity - LATENCY_COST * policy.n / longest, replace(policy, threshold=threshold), found

    return max(map(merit, candidates), key=lambda each: each[0])[1:]


def for_alarm_rate(
    candidates: Sequence[Policy], windows: Windows, odds: Int64, auxiliary: Array | None, per_day: float
) -> Policy:
    """The best of the candidates on these validation log-odds, with a threshold that keeps to the rate there."""
    scored = decide(candidates[0], windows, odds, auxiliary)
    policy, found = best_smoothing(candidates, partial(peaks, windows, scored), per_day)
    # One peak can ring more than once, so the device's own logic has the last word.
    for peak in found.background[found.background >= policy.threshold][::-1].tolist():
        events = event_scores(windows, decide(policy, windows, odds, auxiliary), policy)
        assert events
        if events["false_alarms"] + events.get("early_alarms", 0) <= per_day * found.hours / 24:
            break
        policy = replace(policy, threshold=peak + 1)
    return policy
