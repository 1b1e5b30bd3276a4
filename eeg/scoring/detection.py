"""Event scores of seizure detection: SzCORE's, and beside them those that its tolerances cannot hide."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ...core.arrays import Bools
from ...core.decision import Decisions, Policy
from ..dataset.labels import between
from ..dataset.windows import Windows
from .chance import Background, chance_scores
from .intervals import binomial_interval, rate_interval, ratio
from .records import DetectionScores
from .szcore import RULES, Counts, Detected, Period, by_recording, subject_means

EARLY_S = 10
"""An alarm that starts more than this long before an onset is early, and counts as false in the strict rate."""


def away_from_seizures(windows: Windows, before_s: float, after_s: float) -> Bools:
    """The decisions that have a signal, and come neither in a seizure nor this near to one, and are not in doubt."""
    away = ~windows.no_signal
    for segment in windows.segments:
        rows = segment.windows
        away[rows] &= ~segment.recording.in_doubt(windows.recording_s[rows])
        for seizure in windows.context.timelines[segment.patient]:
            near = between(windows.end_s[rows], seizure.onset_s - before_s, seizure.end_s + after_s)
            away[rows][near] = False
    return away


def outside_tolerances(windows: Windows) -> Bools:
    """The decisions at which SzCORE would credit an alarm to no seizure."""
    return away_from_seizures(windows, RULES.toleranceStart, RULES.toleranceEnd)


def _backgrounds(windows: Windows, decisions: Decisions, policy: Policy) -> dict[str, Background]:
    """Left out is the time in which a seizure is still among the votes, and that before k votes are in."""
    rows = away_from_seizures(windows, 0, windows.window / windows.rate_hz + policy.n * windows.hop_s)
    rows &= windows.start >= (policy.k - 1) * windows.hop
    was_active = np.r_[False, decisions.active[:-1] & (np.diff(windows.segment) == 0)]

    def by_patient(marked: Bools) -> list[int]:
        counts: list[int] = np.bincount(windows.patient[marked], minlength=len(windows.patients)).tolist()
        return counts

    total = by_patient(rows)
    active = by_patient(rows & decisions.active)
    begun = by_patient(rows & decisions.active & ~was_active)
    return {
        id: Background(total[index] * windows.hop_s, active[index] * windows.hop_s, begun[index])
        for index, id in enumerate(windows.patients)
    }


def _is_timely(start_s: float, seizure: Period) -> bool:
    onset_s, end_s = seizure
    return bool(onset_s - EARLY_S <= start_s <= end_s + RULES.toleranceEnd)


def early_alarms(detected: Detected) -> list[float]:
    """The starts of the detections that SzCORE credits to a seizure, although they began well before it."""
    starts_s = [start_s for start_s, _ in detected.credited]
    return [
        start_s
        for start_s in starts_s
        if not any(_is_timely(start_s, seizure) for seizure in detected.seizures)
    ]


def latencies_s(detected: Detected, seizures: Sequence[Period] | None = None) -> list[float]:
    """For each of the seizures that is caught in time, from its onset to the first detection that starts then.

    One that began early says nothing of the onset, however long it lasts.
    """
    if seizures is None:
        seizures = detected.seizures
    delays_s = []
    for seizure in seizures:
        timely_s = [start_s for start_s, _ in detected.detections if _is_timely(start_s, seizure)]
        if timely_s:
            delays_s.append(timely_s[0] - seizure[0])
    return delays_s


def _against_chance(
    recordings: Sequence[Detected], backgrounds: Mapping[str, Background], hits: int
) -> tuple[float | None, float | None]:
    spans_s: dict[str, list[float]] = defaultdict(list)
    for detected in recordings:
        spans_s[detected.patient] += detected.tolerated_s
    return chance_scores((backgrounds[id].hits(spans_s[id]) for id in spans_s), hits)


def _hours_with_signal(windows: Windows) -> float:
    if windows.no_signal.all():
        return 0.0
    recorded_s = sum(segment.duration_s for segment in windows.segments)
    return (recorded_s - int(windows.no_signal.sum()) * windows.hop_s) / 3600


def detection_scores(windows: Windows, decisions: Decisions, policy: Policy) -> DetectionScores:
    """Counts are summed over recordings, and hours are those with a signal.

    SzCORE merges alarms that are under 90 s apart. The audible ones are all that a wearer would hear.
    """
    recordings = list(by_recording(windows, decisions))
    events = sum((detected.events for detected in recordings), Counts())
    shares = events.scores()
    hours = _hours_with_signal(windows)
    delays_s = [delay_s for detected in recordings for delay_s in latencies_s(detected)]

    at_risk = away_from_seizures(windows, EARLY_S, RULES.toleranceEnd)
    strict_hours = int(at_risk.sum()) * windows.hop_s / 3600
    early = sum(len(early_alarms(detected)) for detected in recordings)
    strict = events.false + early
    audible = int(decisions.alarm[at_risk].sum())

    backgrounds = _backgrounds(windows, decisions, policy)
    background_s = sum(background.duration_s for background in backgrounds.values())
    in_alarm_s = sum(background.in_alarm_s for background in backgrounds.values())
    chance, p_value = _against_chance(recordings, backgrounds, events.true)
    return DetectionScores(
        seizures=events.seizures,
        detected=events.true,
        sensitivity=shares.sensitivity,
        precision=shares.precision,
        f1=shares.f1,
        false_alarms=events.false,
        hours=hours,
        false_alarms_per_hour=ratio(events.false, hours),
        false_alarms_per_day=ratio(24 * events.false, hours),
        latency_s=float(np.median(delays_s)) if delays_s else None,
        early_alarms=early,
        strict_hours=strict_hours,
        strict_false_alarms_per_day=ratio(24 * strict, strict_hours),
        audible_false_alarms=audible,
        audible_false_alarms_per_day=ratio(24 * audible, strict_hours),
        background_hours=background_s / 3600,
        hours_outside_tolerances=int(outside_tolerances(windows).sum()) * windows.hop_s / 3600,
        time_in_alarm=ratio(in_alarm_s, background_s),
        chance_sensitivity=chance,
        p_value=p_value,
        samples=sum((detected.samples for detected in recordings), Counts()).scores(),
        szcore=subject_means(recordings),
        intervals={
            "sensitivity": binomial_interval(events.true, events.seizures),
            "false_alarms_per_hour": rate_interval(events.false, hours),
            "strict_false_alarms_per_day": rate_interval(strict, strict_hours / 24),
        },
    )
