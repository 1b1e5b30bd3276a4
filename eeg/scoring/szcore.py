"""Detected events, scored and written as SzCORE (Dan et al. 2024) lays down."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from ...core.arrays import Floats
from ...core.decision import DAY_S, SCORE_ONE, Decisions
from ...core.outputs import Output
from ...core.records import table_text
from ..corpus import Recording
from ..dataset.windows import Segment, Windows
from .intervals import ratio
from .records import SubjectMeans, SzcoreResults, SzcoreScores

_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
_GRID_HZ = 10
"""SzCORE scores events on this grid."""
_SHORTEST_S = 2 / _GRID_HZ
"""An event must keep a length on the grid, also that of an alarm on the very last sample."""
RULES = EventScoring.Parameters()
EVENTS_TABLE = Output("a table of events", "\t".join(_COLUMNS).encode())

Period = tuple[float, float]
"""Its start and its end, in seconds."""


def _overlap(first: Period, second: Period) -> bool:
    return first[0] < second[1] and second[0] < first[1]


def _with_tolerances(seizure: Period) -> Period:
    onset_s, end_s = seizure
    return onset_s - RULES.toleranceStart, end_s + RULES.toleranceEnd


@dataclass(frozen=True)
class Counts:
    """Of events or of seconds: those of the reference, and the true and the false ones of the model."""

    seizures: int = 0
    true: int = 0
    false: int = 0
    days: float = 0.0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.seizures + other.seizures,
            self.true + other.true,
            self.false + other.false,
            self.days + other.days,
        )

    def scores(self) -> SzcoreScores:
        return SzcoreScores(
            sensitivity=ratio(self.true, self.seizures),
            precision=ratio(self.true, self.true + self.false),
            f1=ratio(2 * self.true, self.seizures + self.true + self.false),
            fpRate=ratio(self.false, self.days),
        )


@dataclass(frozen=True)
class Detected:
    """A recording's seizures and detections, in seconds from its start. `confidences` go with `detections`."""

    patient: str
    segments: list[Segment]
    seizures: list[Period]
    detections: list[Period]
    confidences: list[float]

    @property
    def recording(self) -> Recording:
        return self.segments[0].recording

    @property
    def _days(self) -> float:
        return sum(segment.duration_s for segment in self.segments) / DAY_S

    @cached_property
    def _annotations(self) -> list[Annotation]:
        samples = int(self.recording.duration_s * _GRID_HZ) + 1
        return [Annotation(events, _GRID_HZ, samples) for events in (self.seizures, self.detections)]

    @cached_property
    def _scoring(self) -> EventScoring:
        return EventScoring(*self._annotations)

    @property
    def events(self) -> Counts:
        return Counts(self._scoring.refTrue, self._scoring.tp, self._scoring.fp, self._days)

    @cached_property
    def samples(self) -> Counts:
        result = SampleScoring(*self._annotations)
        return Counts(int(result.refTrue), int(result.tp), int(result.fp), self._days)

    def _is_credited(self, event: Period) -> bool:
        return bool(self._scoring.tpMask[round(event[0] * _GRID_HZ) : round(event[1] * _GRID_HZ)].any())

    @property
    def credited(self) -> list[Period]:
        """The detections, merged and split, that lie within a seizure's tolerances."""
        return [event for event in self._scoring.hyp.events if self._is_credited(event)]

    @property
    def false_alarms(self) -> list[Period]:
        return [event for event in self._scoring.hyp.events if not self._is_credited(event)]

    @property
    def missed(self) -> list[Period]:
        credited = self.credited
        return [
            seizure
            for seizure in self._scoring.ref.events
            if not any(_overlap(_with_tolerances(seizure), detection) for detection in credited)
        ]

    @property
    def tolerated_s(self) -> list[float]:
        """For each seizure, merged and split, the recorded time in which an alarm would detect it."""
        starts_s = np.array([segment.offset_s for segment in self.segments])
        ends_s = starts_s + np.array([segment.duration_s for segment in self.segments])
        times_s = []
        for first_s, last_s in map(_with_tolerances, self._scoring.ref.events):
            overlaps_s = np.minimum(ends_s, last_s) - np.maximum(starts_s, first_s)
            times_s.append(float(overlaps_s.clip(0).sum()))
        return times_s


def detections(
    decisions: Decisions, times_s: Floats, hop_s: float, end_s: float
) -> Iterator[tuple[Period, float]]:
    """The events in the decisions on one unbroken signal, which ends at `end_s`, each with its mean score.

    An event starts with an alarm, and lasts until a decision no longer meets the alarm's condition.
    """
    quiet = np.append(np.flatnonzero(~decisions.active), len(decisions))
    stop = 0
    for first in np.flatnonzero(decisions.alarm).tolist():
        if first < stop:  # the alarm sounds again within the event
            continue
        stop = max(int(quiet[np.searchsorted(quiet, first)]), first + 1)
        onset_s = min(float(times_s[first]), end_s - _SHORTEST_S)
        offset_s = min(float(times_s[stop - 1]) + max(hop_s, _SHORTEST_S), end_s)
        yield (onset_s, offset_s), float(decisions.score[first:stop].mean()) / SCORE_ONE


def _is_in_doubt(event: Period, recording: Recording, seizures: Sequence[Period]) -> bool:
    meets_seizure = any(_overlap(event, seizure) for seizure in seizures)
    return not meets_seizure and bool(recording.in_doubt(np.array(event[:1]))[0])


def by_recording(windows: Windows, decisions: Decisions) -> Iterator[Detected]:
    """An alarm for a doubtful event is left out, since it is neither right nor wrong."""
    for _, group in groupby(windows.segments, lambda segment: segment.recording.name):
        segments = list(group)
        seizures = [
            (segment.offset_s + onset_s, segment.offset_s + end_s)
            for segment in segments
            for onset_s, end_s in segment.seizures
        ]
        events, confidences = [], []
        for segment in segments:
            rows, end_s = segment.windows, segment.offset_s + segment.duration_s
            for event, score in detections(decisions[rows], windows.recording_s[rows], windows.hop_s, end_s):
                if not _is_in_doubt(event, segment.recording, seizures):
                    events.append(event)
                    confidences.append(score)
        yield Detected(segments[0].patient, segments, seizures, events, confidences)


def _means(subjects: Sequence[Counts]) -> SubjectMeans:
    scores = [vars(counts.scores()) for counts in subjects]
    means: dict[str, float | None] = {}
    for field in fields(SzcoreScores):
        values = [subject[field.name] for subject in scores if subject[field.name] is not None]
        means[field.name] = float(np.mean(values)) if values else None
        means[f"{field.name}_std"] = float(np.std(values)) if values else None
    return SubjectMeans(**means)


def subject_means(recordings: Sequence[Detected]) -> SzcoreResults:
    """As SzCORE's evaluation gives them."""
    samples: dict[str, Counts] = defaultdict(Counts)
    events: dict[str, Counts] = defaultdict(Counts)
    for detected in recordings:
        samples[detected.patient] += detected.samples
        events[detected.patient] += detected.events
    return SzcoreResults(sample_results=_means([*samples.values()]), event_results=_means([*events.values()]))


def events_text(
    recording: Recording, events: Sequence[Period], confidences: Sequence[float], kind: str = "sz"
) -> str:
    """SzCORE's table for one recording. Without any event, it has one row of background."""
    channels = "n/a"
    started = f"{recording.started:%Y-%m-%d %H:%M:%S}" if recording.started else "n/a"
    length = f"{recording.duration_s:.2f}"
    rows = [
        (f"{onset_s:.2f}", f"{end_s - onset_s:.2f}", kind, f"{confidence:.2f}", channels, started, length)
        for (onset_s, end_s), confidence in zip(events, confidences, strict=True)
    ]
    if not rows:
        rows = [("0.00", length, "bckg", "n/a", channels, started, length)]
    return table_text(_COLUMNS, rows, "\t")


def events_name(recording: Recording) -> str:
    return re.sub(r"(_i?eeg)?\.\w+(\.gz)?$", "", recording.name) + "_events.tsv"


def _warnings_text(recording: Recording, windows: Windows, decisions: Decisions) -> str:
    """A predictor's alarms, each as a `warning` that lasts to the end of its occurrence period."""
    segments = [index for index, segment in enumerate(windows.segments) if segment.recording is recording]
    alarms = np.isin(windows.segment, segments) & decisions.alarm
    reach_s = windows.rules.horizon_s + windows.rules.occurrence_s
    events = [(time_s, min(time_s + reach_s, recording.duration_s)) for time_s in windows.recording_s[alarms]]
    return events_text(recording, events, (decisions.score[alarms] / SCORE_ONE).tolist(), "warning")


def write_events(folder: str | Path, windows: Windows, decisions: Decisions) -> list[Path]:
    """Write a `_events.tsv` for each recording, in a tree like that of the corpus. Clips get none."""
    if not windows.continuous:
        return []
    tables = {}
    for detected in by_recording(windows, decisions):
        path = Path(folder, events_name(detected.recording))
        if windows.task == "predict":
            tables[path] = _warnings_text(detected.recording, windows, decisions)
        else:
            tables[path] = events_text(detected.recording, detected.detections, detected.confidences)
    for path in tables:
        EVENTS_TABLE.check(path)
    return [EVENTS_TABLE.write(path, text) for path, text in tables.items()]
