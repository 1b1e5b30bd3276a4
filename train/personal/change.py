"""What personalising has changed, against the detector that it started from."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ...core.decision import Decisions, Policy
from ...eeg.dataset.windows import Windows
from ...eeg.events import Event
from ...eeg.scoring.detection import latencies_s
from ...eeg.scoring.szcore import by_recording
from .lesson import Lesson, background_of
from .scorer import Scorer

PARTS = 3
CLEARANCE_S = 30
"""A part ends at least this far from any seizure or alarm."""
ENOUGH_SEIZURES, ENOUGH_ALARMS, ENOUGH_HOURS = 2, 3, 1.0
"""With fewer seizures there is nothing to tell of those. Of false alarms, either that many or that long tells."""


@dataclass(frozen=True)
class Tally:
    """`latency_s` is the median, over the seizures that are `caught`."""

    caught: int
    latency_s: float | None
    false_alarms: tuple[Event, ...]


@dataclass(frozen=True)
class Change:
    """Two detectors on the same `seizures` and `hours` of background."""

    seizures: int
    hours: float
    before: Tally
    after: Tally

    @property
    def tells_of_seizures(self) -> bool:
        return self.seizures >= ENOUGH_SEIZURES

    @property
    def tells_of_false_alarms(self) -> bool:
        alarms = max(len(self.before.false_alarms), len(self.after.false_alarms))
        return self.hours >= ENOUGH_HOURS or alarms >= ENOUGH_ALARMS


def tally(windows: Windows, decisions: Decisions, policy: Policy) -> Tally:
    background = background_of(windows, policy)
    delays_s, false_alarms = [], []
    for detected in by_recording(windows, decisions):
        rows = np.concatenate([np.arange(len(windows))[segment.windows] for segment in detected.segments])
        delays_s += latencies_s(detected)
        for (onset_s, end_s), score in zip(detected.detections, detected.confidences, strict=True):
            if background[rows[np.argmin(abs(windows.recording_s[rows] - onset_s))]]:
                false_alarms.append(Event(detected.recording.name, onset_s, end_s - onset_s, score))
    return Tally(len(delays_s), float(np.median(delays_s)) if delays_s else None, tuple(false_alarms))


def change_on(lesson: Lesson, before: Tensor, after: Tensor) -> Change:
    """From the two detectors' log-odds on the lesson's windows."""
    windows = lesson.windows
    return Change(
        seizures=sum(len(segment.seizures) for segment in windows.segments),
        hours=int(lesson.background.sum()) * windows.hop_s / 3600,
        before=tally(windows, lesson.decisions(before), lesson.policy),
        after=tally(windows, lesson.decisions(after), lesson.policy),
    )


def _parts(lesson: Lesson, start: Scorer) -> list[slice]:
    """Stretches of time with about as many seizures and alarms each. None of those is cut."""
    windows = lesson.windows
    eventful = (windows.labels == windows.positive) | (lesson.levels(start) >= lesson.threshold)
    busy = ndimage.maximum_filter1d(eventful, 2 * round(CLEARANCE_S / windows.hop_s) + 1)
    begins = np.diff(windows.segment, prepend=-1) > 0
    possible = np.flatnonzero(~busy | begins)
    events = eventful & (begins | ~np.r_[False, eventful[:-1]])
    weight = np.cumsum(events + 1 / len(windows))  # all the time together weighs as much as one event
    wanted = weight[-1] * np.arange(1, PARTS) / PARTS
    cuts = possible[abs(weight[possible, None] - wanted).argmin(axis=0)]
    return [slice(*edges) for edges in pairwise(sorted({0, *cuts.tolist(), len(windows)}))]


def cross_validated(lesson: Lesson, start: Scorer, learn: Callable[[Lesson], Scorer]) -> Change:
    """Where all must be learned from, each part is scored by a detector that has learned from the others alone."""
    after = [learn(lesson.without(part)).of_windows(lesson.features[part]) for part in _parts(lesson, start)]
    return change_on(lesson, start.of_windows(lesson.features), torch.cat(after))
