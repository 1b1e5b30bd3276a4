"""What a detector could not see: the time, the seizures and the channels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Bools
from ...core.decision import Decisions, State
from ..dataset.labels import between, foretelling
from ..dataset.windows import Windows
from ..notices import listed

NOTABLE_BLIND, NOTABLE_MUTED = 0.01, 0.05
"""Shares of the time. Good recordings stay well below them."""
NAMED = 3


def _mostly(blind: Bools) -> bool:
    return bool(len(blind)) and 2 * int(blind.sum()) >= len(blind)


def _blind_seizures(windows: Windows, blind: Bools) -> list[str]:
    """The recording of each seizure for which at least half of the decisions that could tell of it are blind."""
    if not blind.any():
        return []
    if not windows.continuous:
        positive = windows.labels == windows.positive
        return [
            clip.recording.name
            for clip in windows.segments
            if _mostly(blind[clip.windows][positive[clip.windows]])
        ]
    names = []
    half_s = windows.window / windows.rate_hz / 2
    for seizure in windows.seizures:
        rows = windows.patient == windows.patients.index(seizure.patient)
        if windows.task == "predict":
            span = foretelling(windows.end_s[rows], seizure, windows.rules)
        else:
            span = between(windows.end_s[rows], seizure.onset_s + half_s, seizure.end_s + half_s)
        if _mostly(blind[rows][span]):
            names.append(seizure.recording)
    return names


def _muted_shares(windows: Windows, decisions: Decisions) -> dict[str, float]:
    """A channel counts only in the recordings that have it."""
    if not decisions.muted.size:
        return {}
    recorded = np.zeros(decisions.muted.shape, bool)
    for segment in windows.segments:
        recorded[segment.windows, list(segment.present)] = True
    muted = (decisions.muted & recorded).sum(axis=0)
    totals = recorded.sum(axis=0)
    return {windows.channels[index]: float(muted[index] / totals[index]) for index in np.flatnonzero(muted)}


@dataclass(frozen=True)
class Blindness:
    """`share` is of all decisions. `seizures` names the recording of each seizure that was mostly blind.

    `muted` has the share of the decisions at which a channel was muted, for those channels that ever were.
    """

    share: float
    seizures: tuple[str, ...]
    muted: Mapping[str, float]

    @classmethod
    def of(cls, windows: Windows, decisions: Decisions) -> Self:
        blind = decisions.state == State.NO_SIGNAL
        share = float(blind.mean()) if len(blind) else 0.0
        return cls(share, tuple(_blind_seizures(windows, blind)), _muted_shares(windows, decisions))

    def _blind_warning(self) -> str:
        text = f"The detector was blind for {self.share:.1%} of the time"
        if self.seizures:
            recordings = listed(dict.fromkeys(self.seizures), NAMED)
            text += f", and for {len(self.seizures)} of the seizures ({recordings})"
        return f"{text}. Too much of the signal was lost, flat or clipped there to raise any alarm."

    def warnings(self) -> list[str]:
        warnings = []
        if self.seizures or self.share >= NOTABLE_BLIND:
            warnings.append(self._blind_warning())
        troubled = [f"{name} for {share:.0%}" for name, share in self.muted.items() if share >= NOTABLE_MUTED]
        if troubled:
            warnings.append(
                f"Channels were muted for part of the time: {', '.join(troubled)}. Check their contact."
            )
        return warnings
