"""The course of a training: its learning rate, the strength of an adversary, and the epoch that is kept."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .option_table import DEFAULTS

Keep = Literal["best", "last"]
Shape = Literal["cosine", "constant"]
WARM_UP = 0.05
"""Of all epochs."""
MAX_WARM_UP = 0.25
"""Of the patience."""
ADAPTED = 0.3
"""The part of an adversary's ramp after which it has nine tenths of its strength."""


@dataclass(frozen=True)
class Schedule:
    """A training that stops early may be over soon after `patience` epochs, however many it is allowed.

    So what has to happen at its start is timed by the patience too. A `position` counts epochs, with fractions.
    """

    epochs: int
    patience: int = DEFAULTS["patience"]
    keep: Keep = "best"
    shape: Shape = DEFAULTS["schedule"]
    adapts: bool = False

    @property
    def _patience(self) -> float:
        return self.patience if self.keep == "best" else math.inf

    def rate_factor(self, position: float) -> float:
        if self.shape == "constant":
            return 1
        progress = position / self.epochs
        warm_up = min(WARM_UP, MAX_WARM_UP * self._patience / self.epochs)
        return min(progress / warm_up, (1 + math.cos(math.pi * progress)) / 2)

    def ramp_progress(self, position: float) -> float:
        return min(position / min(self.epochs, self._patience), 1)

    def kept(self, validation_losses: Sequence[float]) -> int:
        """The index of the epoch whose weights are kept.

        Validation is on known patients, so it would favour the epochs in which an adversary has not yet acted.
        """
        first = int(ADAPTED * min(self.epochs, self._patience)) if self.adapts else 0
        if self.keep == "last" or len(validation_losses) <= first:
            return len(validation_losses) - 1
        return first + int(np.argmin(validation_losses[first:]))

    def has_stalled(self, validation_losses: Sequence[float]) -> bool:
        return len(validation_losses) - self.kept(validation_losses) > self.patience
