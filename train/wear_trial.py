"""A model's alarms on the user's own recordings, under each simulated condition of wear."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.progress import step
from ..eeg.dataset.labels import between
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.alarm_rate import at_risk
from ..eeg.scoring.detection import latencies_s
from ..eeg.scoring.records import DetectionScores, PredictionScores
from ..eeg.scoring.szcore import by_recording
from ..eeg.simulation.wear import Condition, calm_stretches
from ..eeg.simulation.worn import worn
from .policy import Assessed

CLEAN = "clean"


@dataclass(frozen=True)
class WearScore:
    """One condition's figures. All but the `clean` one are `simulated`.

    A seizure is `caught` if a detection starts in time for it, or if it is predicted. `false_alarms` are all that
    a wearer would hear. Of the calm `stretches`, `ringing` have at least one. What clips cannot show is None.
    """

    condition: str
    description: str
    simulated: bool
    seizures: int | None
    caught: int | None
    latency_s: float | None
    false_alarms: int
    stretches: int
    ringing: int
    blind_share: float
    blind_seizures: int
    auc: float | None


def _caught(assessed: Assessed) -> tuple[int | None, int | None]:
    """The seizures, and those that are caught."""
    events = assessed.scores.events
    if events is None:
        return None, None
    if isinstance(events, PredictionScores):
        return events.seizures, events.predicted
    recordings = list(by_recording(assessed.windows, assessed.decisions))
    seizures = sum(len(detected.seizures) for detected in recordings)
    return seizures, sum(len(latencies_s(detected)) for detected in recordings)


def wear_score(condition: Condition | None, assessed: Assessed) -> WearScore:
    """Of what a model made of some EEG under a `condition`, or under none."""
    windows, scores = assessed.windows, assessed.scores
    negative = at_risk(windows) if windows.continuous else windows.labels != windows.positive
    false = assessed.decisions.alarm & negative
    rings = []
    for segment in windows.segments:
        times_s = windows.end_s[segment.windows] - segment.start_s
        for start_s, stop_s in calm_stretches(segment.duration_s, segment.seizures):
            rings.append(false[segment.windows][between(times_s, start_s + windows.hop_s / 2, stop_s)].any())
    seizures, caught = _caught(assessed)
    return WearScore(
        condition=condition.name if condition else CLEAN,
        description=condition.description if condition else "the recordings as they are",
        simulated=condition is not None or windows.simulated,
        seizures=seizures,
        caught=caught,
        latency_s=scores.events.latency_s if isinstance(scores.events, DetectionScores) else None,
        false_alarms=int(false.sum()),
        stretches=len(rings),
        ringing=int(np.sum(rings)),
        blind_share=scores.blind_share or 0.0,
        blind_seizures=scores.blind_seizures or 0,
        auc=scores.auc,
    )


def try_wear(
    clean: Assessed, conditions: Sequence[Condition], assess: Callable[[Windows], Assessed]
) -> tuple[WearScore, ...]:
    """The `clean` figures, and then what `assess` makes of the same EEG under each condition."""
    rows = [wear_score(None, clean)]
    with step("Simulating wear", len(conditions)) as advance:
        for condition in conditions:
            advance(0, condition.name)
            with worn(clean.windows, [condition]) as changed:
                rows.append(wear_score(condition, assess(changed)))
            advance()
    return tuple(rows)


def wear_warnings(rows: Sequence[WearScore]) -> list[str]:
    """What the data cannot show."""
    if not rows:
        return []
    clean = rows[0]
    warnings = []
    if not clean.stretches:
        warnings.append(
            "No three minutes of this EEG are clear of seizures, so --wear says little about false alarms. Add "
            "recordings without seizures."
        )
    if clean.caught == 0 and clean.seizures:
        warnings.append(
            "No seizure is caught even in the clean EEG, so few alarms under --wear show nothing."
        )
    return warnings
