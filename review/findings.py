"""What one recording's decisions come to: its alarms, its near misses, its scores and the time that was not seen."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from ..core.arrays import Bools, Floats, Int64
from ..core.decision import SCORE_ONE, State
from ..eeg.events import Event
from ..eeg.scoring.alarm_rate import unbroken_levels
from ..eeg.scoring.szcore import detections
from .page import Trace
from .planning import Plan
from .scanning import Stretch

APART_S = 60
"""A near miss is at least this far from the next, and from any alarm."""
LEAST_NEAR_MISS = 0.1
"""A near miss reaches at least this share of the threshold."""
LONGEST_NEAR_MISS_S = 60
LEAST_GAP_S = 0.01
"""Spans that are nearer than this abut, and differ by rounding alone."""


@dataclass(frozen=True)
class Blind:
    """A stretch in which no alarm could be raised."""

    onset_s: float
    duration_s: float


@dataclass(frozen=True, eq=False)
class Findings:
    """`muted` is the share of the decisions at which each of the recording's channels was muted."""

    plan: Plan
    alarms: list[Event]
    near_misses: list[Event]
    blind: list[Blind]
    muted: dict[str, float]
    trace: Trace


def _runs(flags: Bools) -> Iterator[tuple[int, int]]:
    """The first index of each run of true values, and the one after its last."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def _blind(stretch: Stretch, plan: Plan) -> Iterator[Blind]:
    """A decision answers for the hop before it, and the first for its whole window."""
    span, times_s = stretch.span, stretch.times_s
    if len(times_s) < plan.pipeline.policy.k:
        yield Blind(span.offset_s, span.duration_s)
        return
    edges_s = np.r_[span.offset_s, times_s].tolist()
    for first, stop in _runs(stretch.decisions.state == State.NO_SIGNAL):
        yield Blind(edges_s[first], edges_s[stop] - edges_s[first])


def _above_half(levels: Int64, peak: int, reach: int) -> tuple[int, int]:
    """The first index and the stop of the run round a `peak` that stays above half of it, within `reach`."""
    start = max(peak - reach, 0)
    runs = _runs(2 * levels[start : peak + reach] >= levels[peak])
    return next((start + first, start + stop) for first, stop in runs if first <= peak - start < stop)


def _near_misses(stretch: Stretch, levels: Int64, plan: Plan) -> Iterator[Event]:
    """Each lasts for as long as the score stays above half of its peak."""
    hop_s = plan.pipeline.front_end.hop_s
    least_level = LEAST_NEAR_MISS * plan.pipeline.policy.threshold
    reach = math.ceil(LONGEST_NEAR_MISS_S / 2 / hop_s)
    padded = np.r_[-1, levels, -1]  # so that a peak may lie at either end
    padded_peaks, _ = find_peaks(padded, least_level, distance=max(APART_S / hop_s, 1))
    ringing_s = stretch.times_s[stretch.decisions.active]
    for peak in (padded_peaks - 1).tolist():
        if np.any(abs(ringing_s - stretch.times_s[peak]) < APART_S):
            continue
        first, stop = _above_half(levels, peak, reach)
        onset_s = float(stretch.times_s[first]) - hop_s
        score = int(levels[peak]) / SCORE_ONE
        yield Event(plan.recording.name, onset_s, (stop - first) * hop_s, score, "near miss")


def _add_to_trace(trace: Floats, stretch: Stretch, levels: Int64, hop_s: float) -> None:
    """Each second gets the highest level of the decisions that answer for some of it."""
    scores = np.where(stretch.decisions.state == State.NO_SIGNAL, np.nan, np.maximum(levels, 0) / SCORE_ONE)
    seconds = np.minimum(np.ceil(stretch.times_s).astype(np.int64) - 1, len(trace) - 1)
    for earlier in range(math.ceil(hop_s)):
        np.fmax.at(trace, np.maximum(seconds - earlier, 0), scores)
    if len(scores):  # the seconds of the first window were seen if it was, and have no score of their own
        trace[int(stretch.span.offset_s) : seconds[0]] = np.nan if np.isnan(scores[0]) else 0


def summarise(plan: Plan, stretches: Iterable[Stretch]) -> Findings:
    front_end, policy = plan.pipeline.front_end, plan.pipeline.policy
    alarms: list[Event] = []
    near_misses: list[Event] = []
    blind: list[Blind] = []
    trace = np.full(math.ceil(plan.recording.duration_s), np.nan, np.float32)
    muted = np.zeros(len(front_end.channels))
    decided = 0
    seen_until_s = 0.0
    for stretch in stretches:
        span, decisions = stretch.span, stretch.decisions
        if span.offset_s - seen_until_s > LEAST_GAP_S:
            blind.append(Blind(seen_until_s, span.offset_s - seen_until_s))
        seen_until_s = span.offset_s + span.duration_s
        blind += _blind(stretch, plan)
        if len(decisions) < policy.k:
            continue
        for (onset_s, end_s), score in detections(decisions, stretch.times_s, front_end.hop_s, seen_until_s):
            alarms.append(Event(plan.recording.name, onset_s, end_s - onset_s, score))
        levels = unbroken_levels(decisions, policy)
        near_misses += _near_misses(stretch, levels, plan)
        _add_to_trace(trace, stretch, levels, front_end.hop_s)
        if decisions.muted.size:
            muted += decisions.muted.sum(axis=0)
        decided += len(decisions)
    shares = {front_end.channels[place]: float(muted[place]) / max(decided, 1) for place in plan.present}
    return Findings(plan, alarms, near_misses, blind, shares, Trace(trace, policy.threshold / SCORE_ONE))
