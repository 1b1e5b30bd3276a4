"""Event scores of seizure detection: SzCORE's, and beside them those that its tolerances cannot hide."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Bools
from ...core.decision import Decisions, Policy
from ..dataset.labels import between
from ..dataset.windows import Windows
from .chance import Background, chance_scores
from .intervals import binomial_interval, rate_interval
from .szcore import RULES, Counts, Detected, Event, by_recording, subject_means

EARLY_S = 10
"""An alarm that starts more than this long before an onset is early, and counts as false in the strict rate."""


def away_from_seizures(windows: Windows, before_s: float, after_s: float) -> Bools:
    """The decisions that have a signal, and come neither in a seizure nor this near to one, and are not in doubt."""
    away = ~windows.no_signal
    for segment in windows.segments:
        own, times_s = away[segment.windows], windows.end_s[segment.windows]
        own &= ~segment.recording.in_doubt(windows.recording_s[segment.windows])
        for seizure in windows.context.timelines[segment.patient]:
            own[between(times_s, seizure.onset_s - before_s, seizure.end_s + after_s)] = False
    return away


def _backgrounds(windows: Windows, decisions: Decisions, policy: Policy) -> dict[str, Background]:
    """Left out is the time in which a seizure is still among the votes, and that before k votes are in."""
    rows = away_from_seizures(windows, 0, windows.window / windows.rate_hz + policy.n * windows.hop_s)
    rows &= windows.start >= (policy.k - 1) * windows.hop
    begins = decisions.active & ~np.r_[False, decisions.active[:-1] & (np.diff(windows.segment) == 0)]
    total, active, begun = (
        np.bincount(windows.patient[rows & each], minlength=len(windows.patients)).tolist()
        for each in (rows, decisions.active, begins)
    )
    return {
        id: Background(total[i] * windows.hop_s, active[i] * windows.hop_s, begun[i])
        for i, id in enumerate(windows.patients)
    }


def early_alarms(found: Detected) -> list[float]:
    """The starts of the detections that SzCORE credits to a seizure, although they began well before it."""
    return [
        start_s
        for start_s, _ in found.credited
        if not any(onset - EARLY_S <= start_s <= end + RULES.toleranceEnd for onset, end in found.seizures)
    ]


def latencies_s(found: Detected, seizures: Sequence[Event] | None = None) -> list[float]:
    """For each of the seizures that is caught in time, from its onset to the first detection that starts then.

    One that began early says nothing of the onset, however long it lasts.
    """
    latencies_s = []
    for onset_s, end_s in found.seizures if seizures is None else seizures:
        timely = (s for s, _ in found.detections if onset_s - EARLY_S <= s <= end_s + RULES.toleranceEnd)
        if (start_s := next(timely, None)) is not None:
            latencies_s.append(start_s - onset_s)
    return latencies_s


def detection_scores(windows: Windows, decisions: Decisions, policy: Policy) -> dict[str, Any]:
    """Counts are summed over recordings, and hours are those with a signal.

    SzCORE merges alarms that are under 90 s apart. The audible ones are all that a wearer would hear.
    """
    recordings, backgrounds = list(by_recording(windows, decisions)), _backgrounds(windows, decisions, policy)
    events = sum((found.events for found in recordings), Counts())
    seizures, detected, false_alarms = events.seizures, events.true, events.false
    early = sum(len(early_alarms(found)) for found in recordings)
    delays_s = [delay_s for found in recordings for delay_s in latencies_s(found)]
    spans_s: dict[str, list[float]] = defaultdict(list)
    for found in recordings:
        spans_s[found.patient] += found.tolerated_s
    chance, p_value = chance_scores((backgrounds[id].hits(own) for id, own in spans_s.items()), detected)
    background_s = sum(each.duration_s for each in backgrounds.values())
    in_alarm_s = sum(each.in_alarm_s for each in backgrounds.values())
    outside = away_from_seizures(windows, RULES.toleranceStart, RULES.toleranceEnd)
    recorded_s = sum(segment.duration_s for segment in windows.segments)
    dead_s = int(windows.no_signal.sum()) * windows.hop_s
    hours = 0.0 if windows.no_signal.all() else (recorded_s - dead_s) / 3600
    at_risk = away_from_seizures(windows, EARLY_S, RULES.toleranceEnd)
    strict_hours = int(at_risk.sum()) * windows.hop_s / 3600
    strict, audible = false_alarms + early, int(decisions.alarm[at_risk].sum())
    return {
        "seizures": seizures,
        "detected": detected,
        **{name: events.scores()[name] for name in ("sensitivity", "precision", "f1")},
        "false_alarms": false_alarms,
        "hours": hours,
        "false_alarms_per_hour": false_alarms / hours if hours else None,
        "false_alarms_per_day": 24 * false_alarms / hours if hours else None,
        "latency_s": float(np.median(delays_s)) if delays_s else None,
        "early_alarms": early,
        "strict_hours": strict_hours,
        "strict_false_alarms_per_day": 24 * strict / strict_hours if strict_hours else None,
        "audible_false_alarms": audible,
        "audible_false_alarms_per_day": 24 * audible / strict_hours if strict_hours else None,
        "background_hours": background_s / 3600,
        "hours_outside_tolerances": int(outside.sum()) * windows.hop_s / 3600,
        "time_in_alarm": in_alarm_s / background_s if background_s else None,
        "chance_sensitivity": chance,
        "p_value": p_value,
        "samples": sum((found.samples for found in recordings), Counts()).scores(),
        "szcore": subject_means(recordings),
        "intervals": {
            "sensitivity": binomial_interval(detected, seizures) if seizures else None,
            "false_alarms_per_hour": rate_interval(false_alarms, hours) if hours else None,
            "strict_false_alarms_per_day": rate_interval(strict, strict_hours / 24) if strict_hours else None,
        },
    }
