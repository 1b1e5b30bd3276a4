"""All that lies between raw samples and the network's input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from ..errors import InputError
from .features import Features, Relative, Scale, Spectrogram
from .filtering import Filter

MAX_CHANNELS = 256
MAX_WINDOW = 65536


@dataclass(frozen=True)
class FrontEnd:
    """A frame is one int16 sample of each channel. The first decision follows `window` frames; then one
    follows every `hop`. A window with too many dead frames has no signal.
    """

    channels: tuple[str, ...]
    uv_per_count: float
    filter: Filter
    window: int
    hop: int
    features: Features

    def __post_init__(self) -> None:
        if not 1 <= len(self.channels) <= MAX_CHANNELS:
            raise InputError(f"A model takes 1 to {MAX_CHANNELS} channels, not {len(self.channels)}.")
        if not 1 <= self.hop <= self.window <= MAX_WINDOW:
            raise InputError(
                f"A window of {self.window} samples with a hop of {self.hop} is not possible: the hop must be "
                f"from one sample to the window's length, and the window at most {MAX_WINDOW} samples."
            )
        if isinstance(self.features, Scale) and len(self.features.gains) != len(self.channels):
            raise InputError("The front end does not have one gain for each channel.")
        if isinstance(self.features, Relative) and self.filter.baseline is None:
            raise InputError("Relative features need a filter with a running baseline.")
        if isinstance(self.features, Relative) and math.gcd(self.window, self.hop) % self.features.frames:
            raise InputError(f"The window and the hop must be multiples of {self.features.frames} samples.")
        if isinstance(self.features, Spectrogram):
            step = self.features.step
            self.features.frames(self.window)  # which refuses a window that does not suit it
            if self.hop % step or self.hop < 3 * step:
                raise InputError(
                    f"A spectrogram needs a hop of a multiple of {step} samples, and at least {3 * step}; "
                    f"this one has {self.hop}."
                )

    @property
    def rate_hz(self) -> float:
        return self.filter.rate_hz

    @property
    def hop_s(self) -> float:
        return self.hop / self.rate_hz

    @property
    def window_s(self) -> float:
        return self.window / self.rate_hz

    @property
    def input_shape(self) -> tuple[int, int, int, int]:
        """The shape of the graph's input; `features.apply` gives a stack of these, without the leading 1."""
        if isinstance(self.features, Spectrogram):
            return 1, self.features.frames(self.window), self.features.step, len(self.channels)
        return 1, 1, self._rows(self.window), len(self.channels)

    def _rows(self, frames: int) -> int:
        features = self.features
        return frames * features.rows // features.frames if isinstance(features, Relative) else frames

    @property
    def any_montage(self) -> bool:
        """Whether the network treats all channels alike, so that one which is absent or dead does not count."""
        return self.filter.interchangeable

    @property
    def time_axis(self) -> int:
        return 1 if isinstance(self.features, Spectrogram) else 2

    @property
    def hop_rows(self) -> int | None:
        """The hop in rows of the input along time; None if successive inputs have no rows in common."""
        if isinstance(self.features, Spectrogram):
            rows = self.hop // self.features.step
        elif isinstance(self.features, Scale | Relative):
            rows = self._rows(self.hop)
        else:  # each window is standardized on its own
            return None
        return rows if rows < self.input_shape[self.time_axis] else None

    def select(self, indices: Sequence[int]) -> Self:
        """The same front end on some of the channels."""
        features = self.features
        if isinstance(features, Scale):
            features = Scale(tuple(features.gains[i] for i in indices))
        return replace(self, channels=tuple(self.channels[i] for i in indices), features=features)
