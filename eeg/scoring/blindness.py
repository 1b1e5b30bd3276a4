"""What a detector could not see: the time, the seizures and the channels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...core.arrays import Bools
from ...core.decision import Decisions, State
from ..dataset.labels import between, foretelling
from ..dataset.windows import Windows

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
        return [s.recording.name for s in windows.segments if _mostly(blind[s.windows][positive[s.windows]])]
    names, half_s = [], windows.window / windows.rate_hz / 2
    for seizure in windows.seizures:
        rows = windows.patient == windows.patients.index(seizure.patient)
        if windows.task == "predict":
            span = foretelling(windows.end_s[rows], seizure, windows.rules)
        else:
            span = between(windows.end_s[rows], seizure.onset_s + half_s, seizure.end_s + half_s)
        if _mostly(blind[rows][span]):
            names.append(seizure.recording)
    return names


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
        """A channel counts only in the recordings that have it."""
        recorded = np.zeros(decisions.muted.shape, bool)
        for segment in windows.segments if recorded.size else ():
            recorded[segment.windows, list(segment.present)] = True
        counts, totals = (decisions.muted & recorded).sum(axis=0), recorded.sum(axis=0)
        muted = {windows.channels[c]: float(counts[c] / totals[c]) for c in np.flatnonzero(counts)}
        blind = decisions.state == State.NO_SIGNAL
        return cls(float(blind.mean()) if len(blind) else 0.0, tuple(_blind_seizures(windows, blind)), muted)

    def scores(self) -> dict[str, Any]:
        return {
            "blind_share": self.share,
            "blind_seizures": len(self.seizures),
            "muted_channels": [{"channel": name, "share": share} for name, share in self.muted.items()],
        }

    def warnings(self) -> list[str]:
        warnings = []
        if self.seizures or self.share >= NOTABLE_BLIND:
            text = f"The detector was blind for {self.share:.1%} of the time"
            if self.seizures:
                names = list(dict.fromkeys(self.seizures))
                more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
                text += f", and for {len(self.seizures)} of the seizures ({', '.join(names[:NAMED])}{more})"
            warnings.append(
                f"{text}. Too much of the signal was lost, flat or clipped there to raise any alarm."
            )
        if troubled := [
            f"{name} for {share:.0%}" for name, share in self.muted.items() if share >= NOTABLE_MUTED
        ]:
            warnings.append(
                f"Channels were muted for part of the time: {', '.join(troubled)}. Check their contact."
            )
        return warnings
