"""One person's windows as something to learn from: which must ring, which must not, and which do."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage
from torch import Tensor

from ...core.arrays import Bools, Floats, Int64
from ...core.decision import Decisions, Policy, float_odds
from ...eeg.dataset.labels import between
from ...eeg.dataset.windows import Windows
from ...eeg.scoring.alarm_rate import ringing_levels
from ...eeg.scoring.curves import log_odds
from ...eeg.scoring.detection import EARLY_S, outside_tolerances
from ...eeg.scoring.scores import decide
from .scorer import Scorer


def background_of(windows: Windows, policy: Policy) -> Bools:
    """Where an alarm is false: away from seizures and doubt, and wherever a reviewer has said so."""
    background = outside_tolerances(windows)
    votes_s = policy.n * windows.hop_s
    for segment in windows.segments:
        times_s = windows.recording_s[segment.windows]
        for event in segment.recording.rejected:
            background[segment.windows][between(times_s, event.onset_s - votes_s, event.end_s)] = True
    background &= ~windows.no_signal & (windows.labels != windows.positive)
    return background


@dataclass(frozen=True, eq=False)
class Lesson:
    """`features` are those of all `windows`, of which only the `shown` ones may be learned from."""

    windows: Windows
    features: Tensor
    policy: Policy
    shown: Bools

    def without(self, hidden: slice) -> Self:
        shown = self.shown.copy()
        shown[hidden] = False
        return replace(self, shown=shown)

    @property
    def threshold(self) -> float:
        """In log-odds."""
        return float(log_odds(np.array(self.policy.threshold)))

    @cached_property
    def background(self) -> Bools:
        return background_of(self.windows, self.policy) & self.shown

    @cached_property
    def ictal(self) -> Bools:
        ictal: Bools = self.windows.usable & (self.windows.labels == self.windows.positive)
        return ictal & self.shown

    @cached_property
    def seizures(self) -> list[Int64]:
        """For each, the decisions at which an alarm would be in time for it."""
        windows = self.windows
        lag_s = windows.window / windows.rate_hz
        spans = []
        for segment in windows.segments:
            rows = np.arange(segment.windows.start, segment.windows.stop)
            times_s = windows.recording_s[rows] - segment.offset_s
            for onset_s, end_s in segment.seizures:
                timely = rows[between(times_s, onset_s - EARLY_S, end_s + lag_s)]
                spans.append(timely[self.shown[timely] & ~self.background[timely]])
        return [span for span in spans if len(span)]

    def decisions(self, odds: Tensor) -> Decisions:
        logits = np.stack([np.zeros(len(odds)), odds.numpy()], axis=1)
        return decide(self.policy, self.windows, float_odds(logits[:, None], 1))

    def levels(self, scorer: Scorer) -> Floats:
        """For each decision, the highest threshold at which the alarm would sound, in log-odds."""
        decisions = self.decisions(scorer.of_windows(self.features))
        return log_odds(ringing_levels(self.windows, decisions, self.policy))

    def voters(self, decisions: Bools) -> Bools:
        """The windows whose votes count towards these decisions."""
        n = self.policy.n
        voters: Bools = ndimage.maximum_filter1d(decisions, n, origin=-(n // 2), mode="constant")
        return voters
