"""Labels of windows, from the seizures on a patient's timeline."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Int64
from ..corpus import Patient
from .settings import LabelRules

UNSCORED = -1
TOLERANCE_S = 1e-6
"""Times are sums of floats, and a decision that lies on an edge must not fall to either side by rounding."""


@dataclass(frozen=True)
class TimedSeizure:
    """A seizure on its patient's timeline. `clock_s` is the second of the day at its onset, or UNKNOWN."""

    patient: str
    recording: str
    onset_s: float
    end_s: float
    clock_s: int
    lead: bool


def timed_seizures(patient: Patient, lead_gap_s: float) -> tuple[TimedSeizure, ...]:
    seizures: list[TimedSeizure] = []
    for recording in patient.recordings:
        for seizure in recording.seizures:
            onset_s = recording.start_s + seizure.onset_s
            lead = not seizures or onset_s - seizures[-1].end_s >= lead_gap_s - TOLERANCE_S
            clock_s = recording.clock_at(seizure.onset_s)
            seizures.append(
                TimedSeizure(patient.id, recording.name, onset_s, onset_s + seizure.duration_s, clock_s, lead)
            )
    return tuple(seizures)


def between(times_s: Floats, first_s: float, last_s: float) -> slice:
    """The sorted times from `first_s` to `last_s`, both included."""
    return slice(*np.searchsorted(times_s, [first_s - TOLERANCE_S, last_s + TOLERANCE_S]).tolist())


def foretelling(times_s: Floats, seizure: TimedSeizure, rules: LabelRules) -> slice:
    """The sorted times at which an alarm would foretell this seizure."""
    last_s = seizure.onset_s - rules.horizon_s
    return between(times_s, last_s - rules.occurrence_s, last_s)


def label_windows(
    ends_s: Floats, window_s: float, seizures: Sequence[TimedSeizure], task: str, rules: LabelRules
) -> Int64:
    """1, 0 or `UNSCORED` for the windows that end at these sorted times.

    For detection a window is positive if half of it is seizure, or if it holds half of a shorter seizure.
    """

    def touching(first_s: float, last_s: float) -> slice:
        return between(ends_s, first_s + 2 * TOLERANCE_S, last_s + window_s - 2 * TOLERANCE_S)

    labels = np.zeros(len(ends_s), np.int64)
    postictal_s = rules.postictal_s or 0.0
    for seizure in seizures:
        if rules.interictal_s:
            labels[touching(seizure.onset_s - rules.interictal_s, seizure.end_s + rules.interictal_s)] = (
                UNSCORED
            )
        if task == "detect" and postictal_s:
            labels[touching(seizure.end_s, seizure.end_s + postictal_s)] = UNSCORED
    if task == "detect":
        for seizure in seizures:
            needed_s = min(window_s, seizure.end_s - seizure.onset_s) / 2
            if needed_s:
                labels[between(ends_s, seizure.onset_s + needed_s, seizure.end_s + window_s - needed_s)] = 1
        return labels
    # Lead seizures come last, so that their windows stay positive where periods overlap.
    for seizure in sorted(seizures, key=lambda seizure: seizure.lead):
        labels[foretelling(ends_s, seizure, rules)] = 1 if seizure.lead else UNSCORED
    for seizure in seizures:
        labels[touching(seizure.onset_s - rules.horizon_s, seizure.end_s + postictal_s)] = UNSCORED
    return labels
