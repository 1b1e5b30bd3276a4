"""Detected events, scored and written as SzCORE (Dan et al. 2024) lays down."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from itertools import groupby
from operator import add, attrgetter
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

_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
_GRID_HZ = 10
RULES = EventScoring.Parameters()
EVENTS_TABLE = Output("a table of events", "\t".join(_COLUMNS).encode())

Event = tuple[float, float]


@dataclass(frozen=True)
class Counts:
    """Of events or of seconds: those of the reference, and the true and the false ones of the model."""

    seizures: int = 0
    true: int = 0
    false: int = 0
    days: float = 0.0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*map(add, astuple(self), astuple(other)))

    def scores(self) -> dict[str, float | None]:
        seizures, true, false = self.seizures, self.true, self.false
        return {
            "sensitivity": true / seizures if seizures else None,
            "precision": true / (true + false) if true + false else None,
            "f1": 2 * true / (seizures + true + false) if seizures + false else None,
            "fpRate": false / self.days if self.days else None,
        }


@dataclass(frozen=True)
class Detected:
    """A recording's seizures and detections, in seconds from its start. `confidences` go with `detections`."""

    patient: str
    segments: list[Segment]
    seizures: list[Event]
    detections: list[Event]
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
        return [Annotation(each, _GRID_HZ, samples) for each in (self.seizures, self.detections)]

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

    def _is_credited(self, event: Event) -> bool:
        return bool(self._scoring.tpMask[round(event[0] * _GRID_HZ) : round(event[1] * _GRID_HZ)].any())

    @property
    def credited(self) -> list[Event]:
        """The detections, merged and split, that lie within a seizure's tolerances."""
        return [event for event in self._scoring.hyp.events if self._is_credited(event)]

    @property
    def false_alarms(self) -> list[Event]:
        return [event for event in self._scoring.hyp.events if not self._is_credited(event)]

    @property
    def missed(self) -> list[Event]:
        return [
            (onset_s, end_s)
            for onset_s, end_s in self._scoring.ref.events
            if not any(
                b > onset_s - RULES.toleranceStart and a < end_s + RULES.toleranceEnd
                for a, b in self.credited
            )
        ]

    @property
    def tolerated_s(self) -> list[float]:
        """For each seizure, merged and split, the recorded time in which an alarm would detect it."""
        starts_s, ends_s = np.array([(s.offset_s, s.offset_s + s.duration_s) for s in self.segments]).T
        spans = [(a - RULES.toleranceStart, b + RULES.toleranceEnd) for a, b in self._scoring.ref.events]
        return [float((np.minimum(ends_s, b) - np.maximum(starts_s, a)).clip(0).sum()) for a, b in spans]


def detections(
    decisions: Decisions, times_s: Floats, hop_s: float, end_s: float
) -> Iterator[tuple[Event, float]]:
    """The events in the decisions on one unbroken signal, which ends at `end_s`, each with its mean score.

    An event starts with an alarm, and lasts until a decision no longer meets the alarm's condition.
    """
    quiet, stop = np.append(np.flatnonzero(~decisions.active), len(decisions)), 0
    for first in np.flatnonzero(decisions.alarm).tolist():
        if first >= stop:
            stop = max(int(quiet[np.searchsorted(quiet, first)]), first + 1)
            # An alarm on the very last sample still needs a length.
            onset_s = min(float(times_s[first]), end_s - 2 / _GRID_HZ)
            offset_s = min(float(times_s[stop - 1]) + max(hop_s, 2 / _GRID_HZ), end_s)
            yield (onset_s, offset_s), float(decisions.score[first:stop].mean()) / SCORE_ONE


def _is_in_doubt(event: Event, recording: Recording, seizures: Sequence[Event]) -> bool:
    meets_seizure = any(event[0] < end_s and onset_s < event[1] for onset_s, end_s in seizures)
    return not meets_seizure and bool(recording.in_doubt(np.array(event[:1]))[0])


def by_recording(windows: Windows, decisions: Decisions) -> Iterator[Detected]:
    """An alarm for a doubtful event is left out, since it is neither right nor wrong."""
    for _, group in groupby(windows.segments, lambda segment: segment.recording.name):
        segments = list(group)
        seizures = [(s.offset_s + onset, s.offset_s + end) for s in segments for onset, end in s.seizures]
        events, confidences = [], []
        for segment in segments:
            rows, end_s = segment.windows, segment.offset_s + segment.duration_s
            for event, score in detections(decisions[rows], windows.recording_s[rows], windows.hop_s, end_s):
                if not _is_in_doubt(event, segment.recording, seizures):
                    events.append(event)
                    confidences.append(score)
        yield Detected(segments[0].patient, segments, seizures, events, confidences)


def subject_means(recordings: Sequence[Detected]) -> dict[str, dict[str, float | None]]:
    """As SzCORE's evaluation gives them, and under its keys: the mean and deviation of the subjects' scores."""
    results: dict[str, dict[str, float | None]] = {}
    for title, counted in (
        ("sample_results", attrgetter("samples")),
        ("event_results", attrgetter("events")),
    ):
        subjects = [
            sum(map(counted, own), Counts()).scores() for _, own in groupby(recordings, attrgetter("patient"))
        ]
        results[title] = {}
        for name in Counts().scores():
            values = [value for subject in subjects if (value := subject[name]) is not None]
            results[title][name] = float(np.mean(values)) if values else None
            results[title][f"{name}_std"] = float(np.std(values)) if values else None
    return results


def events_text(
    recording: Recording, events: Sequence[Event], confidences: Sequence[float], kind: str = "sz"
) -> str:
    """SzCORE's table for one recording. Without any event, it has one row of background."""
    shared = "n/a", f"{recording.started:%Y-%m-%d %H:%M:%S}" if recording.started else "n/a"
    length = f"{recording.duration_s:.2f}"
    rows = [
        (f"{onset_s:.2f}", f"{end_s - onset_s:.2f}", kind, f"{confidence:.2f}", *shared, length)
        for (onset_s, end_s), confidence in zip(events, confidences, strict=True)
    ]
    return table_text(_COLUMNS, rows or [("0.00", length, "bckg", "n/a", *shared, length)], "\t")


def events_name(recording: Recording) -> str:
    return re.sub(r"(_i?eeg)?\.\w+(\.gz)?$", "", recording.name) + "_events.tsv"


def write_events(folder: str | Path, windows: Windows, decisions: Decisions) -> list[Path]:
    """Write a `_events.tsv` for each recording, in a tree like that of the corpus. Clips get none.

    A detection is an `sz` event. A prediction is a `warning` from the alarm to the end of its occurrence period.
    """
    tables = {}
    for scored in by_recording(windows, decisions) if windows.continuous else ():
        recording, kind, events = scored.recording, "sz", scored.detections
        if windows.task == "predict":
            own = np.isin(
                windows.segment, [i for i, s in enumerate(windows.segments) if s.recording is recording]
            )
            reach_s = windows.rules.horizon_s + windows.rules.occurrence_s
            kind = "warning"
            events = [
                (t, min(t + reach_s, recording.duration_s))
                for t in windows.recording_s[own & decisions.alarm]
            ]
            confidences = (decisions.score[own & decisions.alarm] / SCORE_ONE).tolist()
        else:
            confidences = scored.confidences
        tables[Path(folder, events_name(recording))] = events_text(recording, events, confidences, kind)
    for path in tables:
        EVENTS_TABLE.check(path)
    return [EVENTS_TABLE.write(path, text) for path, text in tables.items()]
