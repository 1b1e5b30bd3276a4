"""Which windows an epoch trains on: classes, corpora and people evenly, and more of the hard background."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from ..core.arrays import Floats, Int64
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.detection import outside_tolerances

EPOCH_WINDOWS = 4096
MIN_EPOCH_WINDOWS, MAX_EPOCH_WINDOWS = 512, 200_000
HARD_WINDOWS = 1024
"""The most that are kept as hard. They are never more than a quarter of those that were just looked at."""

Group = Int64 | Sequence["Group"]


def epoch_size(windows: int) -> int:
    """A tenth of a large training set, so that a usual schedule sees about all of its background once."""
    return min(max(windows, MIN_EPOCH_WINDOWS), max(EPOCH_WINDOWS, windows // 10), MAX_EPOCH_WINDOWS)


def _draw(group: Group, count: int, rng: np.random.Generator) -> Int64:
    """As many from each member of a group. Among windows, none is drawn again before all have been."""
    if isinstance(group, np.ndarray):
        return np.resize(rng.choice(group, min(count, len(group)), replace=False), count)
    counts = np.full(len(group), count // len(group))
    counts[rng.choice(len(group), count % len(group), replace=False)] += 1
    return np.concatenate(
        [_draw(member, share, rng) for member, share in zip(group, counts.tolist(), strict=True)]
    )


def _by_person(windows: Windows, indices: Int64) -> Group:
    corpora = defaultdict(list)
    patients = windows.patient[indices]
    for number in np.unique(patients).tolist():
        corpora[windows.context.corpora[windows.patients[number]]].append(indices[patients == number])
    return list(corpora.values())


class Sampler:
    """Without `balance`, windows come in their natural shares. `hard_share` is a share of the background."""

    def __init__(self, windows: Windows, balance: bool, hard_share: float) -> None:
        classes = windows.by_class()
        self._groups: list[Group] = [np.concatenate(classes)]
        if balance:
            self._groups = [_by_person(windows, indices) for indices in classes]
        self._share = hard_share / len(classes)
        self._minable: Int64 = np.empty(0, np.int64)
        if hard_share:
            background = windows.usable & (windows.labels != windows.positive)
            # Beside a seizure, what looks like one may well be one.
            self._minable = np.flatnonzero(background & outside_tolerances(windows))
        self.hard: Int64 = np.empty(0, np.int64)

    def mine(self, margins: Callable[[Int64], Floats], count: int, rng: np.random.Generator) -> None:
        """Look at `count` more background windows, and keep those that the model most takes for seizures."""
        if len(self._minable) > max(count, HARD_WINDOWS):
            looked_at = np.union1d(self.hard, _draw(self._minable, count, rng))
            hardest_first = np.argsort(-margins(looked_at), kind="stable")
            self.hard = looked_at[hardest_first[: min(HARD_WINDOWS, count // 4)]]

    def epoch(self, count: int, rng: np.random.Generator) -> Int64:
        drawn = _draw(self._groups, count, rng)
        hard = round(count * self._share)
        if hard and len(self.hard):
            background = max(count // len(self._groups), hard)  # it comes first among those drawn
            drawn[rng.choice(background, hard, replace=False)] = _draw(self.hard, hard, rng)
        return rng.permutation(drawn)
