"""From windows of filtered int16 samples to the network's int8 input, in integers.

Windows are (count, samples, channels). Every result has scale `INPUT_SCALE` and zero point 0.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array, Int8, Int16, Int64
from ..errors import InputError
from ..fixedpoint import isqrt
from .baseline import MAX_RATE_HZ

INPUT_SCALE = 1 / 32
GAIN_ONE = 1 << 16
"""The gains of `Scale` are fractions of this."""
LOST_STEPS = 4
"""A spectrogram has so many fewer frames than its window has steps: a frame is two long, and three are dropped."""
MAX_FRAME = 1024
"""Of a spectrogram. The device's transform could overflow on a longer one."""
KNEE = 1024
"""The size that `Relative` takes to half of int8's range."""
_SIZES = np.arange(32769)
_COMPANDED: Int8 = ((128 * _SIZES + (_SIZES + KNEE) // 2) // (_SIZES + KNEE)).astype(np.int8)


def _saturate(values: Array) -> Int8:
    result: Int8 = np.clip(values, -128, 127).astype(np.int8)
    return result


@dataclass(frozen=True)
class Scale:
    """A fixed gain for each channel, in units of 1 / `GAIN_ONE`."""

    gains: tuple[int, ...]
    kind: Literal["scale"] = "scale"

    @classmethod
    def fit(cls, windows: Int16, percentile: float = 99.5) -> Self:
        """Gains that take this percentile of each channel's magnitude to full scale."""
        peaks = np.percentile(np.abs(windows, dtype=np.float32), percentile, axis=(0, 1))
        gains = np.clip(127 * GAIN_ONE / np.maximum(peaks, 1), 1, GAIN_ONE - 1)
        return cls(tuple(gains.astype(int).tolist()))

    def apply(self, windows: Int16) -> Int8:
        scaled = (windows * np.array(self.gains, np.int32) + GAIN_ONE // 2) // GAIN_ONE
        return _saturate(scaled)[:, None]


@dataclass(frozen=True)
class Relative:
    """For a filter with a running baseline: `frames` frames are averaged into `rows` rows, and then compressed.

    A value v becomes 128 v / (|v| + `KNEE`), which keeps the detail of the background and room for a seizure.
    """

    frames: int = 1
    rows: int = 1
    kind: Literal["relative"] = "relative"

    def __post_init__(self) -> None:
        if not 1 <= self.rows <= self.frames <= MAX_RATE_HZ:
            raise InputError(f"{self.frames} samples cannot be averaged into {self.rows}.")

    @classmethod
    def between(cls, rate_hz: float, rows_hz: int) -> Self:
        """From this rate, taken to the nearest whole hertz, to `rows_hz` rows a second."""
        return cls(*Fraction(round(rate_hz), rows_hz).as_integer_ratio())

    def apply(self, windows: Int16) -> Int8:
        areas = self._areas(windows)
        rows: Int8 = np.sign(areas).astype(np.int8) * _COMPANDED[abs(areas) // self.frames]
        return rows[:, None]

    def _areas(self, windows: Int16) -> Array:
        count, samples, channels = windows.shape
        if self.rows == 1:  # the usual case, in a fifth of the time
            last = samples - samples % self.frames
            sums = np.zeros((count, last // self.frames, channels), np.int32)
            for first in range(self.frames):
                sums += windows[:, first : last : self.frames]
            return sums
        # Along time a sample is `rows` long and a row `frames`; each row gets the area that lies under it.
        whole, part = np.divmod(np.arange(samples * self.rows // self.frames + 1) * self.frames, self.rows)
        before = np.zeros((count, samples + 1, channels), np.int64)
        np.cumsum(windows, axis=1, out=before[:, 1:])
        edges = before[:, whole] * self.rows + windows[:, np.minimum(whole, samples - 1)] * part[:, None]
        return np.diff(edges, axis=1)


@dataclass(frozen=True)
class Standardize:
    """Each channel of each window to mean 0 and standard deviation 1, clipped at 4."""

    kind: Literal["standardize"] = "standardize"

    def apply(self, windows: Int16) -> Int8:
        samples = windows.shape[1]
        mean = windows.sum(axis=1, keepdims=True, dtype=np.int64) // samples
        centred = windows - mean
        deviation_q4 = isqrt(np.einsum("nsc,nsc->nc", centred, centred) * 256 // samples)
        gain = (1 << 29) // np.maximum(deviation_q4, 16)  # 32 over the deviation, in units of 2 ** -20
        return _saturate((centred * gain[:, None] + (1 << 19)) >> 20)[:, None]


@dataclass(frozen=True)
class Spectrogram:
    """Log power of half-overlapping frames under a cosine window, as (frames, bins, channels).

    As in Truong et al. 2021, a window's first frame, its last two and the DC bin are dropped. The unit is an
    eighth of a doubling of power. `offsets` centres each bin, and a frame is twice as long as `offsets`.
    """

    offsets: tuple[int, ...]
    kind: Literal["spectrogram"] = "spectrogram"

    @staticmethod
    def step_for(rate_hz: float) -> int:
        """Half of a frame, which is the power of two nearest to one second."""
        return int(np.clip(2 ** round(np.log2(rate_hz)), 16, MAX_FRAME)) // 2

    @classmethod
    def fit(cls, windows: Int16, rate_hz: float) -> Self:
        """Offsets that centre each bin on its median."""
        blank = cls((0,) * cls.step_for(rate_hz))
        some = windows[:: max(1, len(windows) // 64)]
        medians = np.median([blank.log_power(window[None])[0] for window in some], axis=(0, 1, 3))
        return replace(blank, offsets=tuple(medians.astype(int).tolist()))

    @property
    def step(self) -> int:
        return len(self.offsets)

    def frames(self, samples: int) -> int:
        shortest = (LOST_STEPS + 1) * self.step
        if samples % self.step or samples < shortest:
            raise InputError(
                f"A spectrogram needs a window of a multiple of {self.step} samples, and at least "
                f"{shortest}; this one has {samples}."
            )
        return samples // self.step - LOST_STEPS

    def taper(self) -> Int64:
        """The cosine window, in Q15."""
        return _q15(np.sin(np.pi * (np.arange(2 * self.step) + 0.5) / (2 * self.step)))

    def twiddles(self) -> Int64:
        """Cosine and negated sine over half a turn, (step, 2), in Q15."""
        angle = np.pi * np.arange(self.step) / self.step
        return _q15(np.stack([np.cos(angle), -np.sin(angle)], axis=1))

    def log_power(self, windows: Int16) -> Int64:
        size = 2 * self.step
        count = self.frames(windows.shape[1])
        frames = sliding_window_view(windows, size, axis=1)[:, self.step :: self.step][:, :count]
        real, imaginary = _fft((frames * self.taper()) >> 10, self.twiddles())
        power = (real * real + imaginary * imaginary)[..., 1 : self.step + 1] + 8  # so that it has four bits
        # The exponent and the three bits below the leading one. A double holds only 53 bits, so it
        # gets a value from which the bits that could round upwards are gone.
        _, exponent = np.frexp(np.where(power >> 40, power >> 20 << 20, power))
        top = exponent.astype(np.int64) - 1
        return np.swapaxes(8 * top + ((power >> (top - 3)) & 7), 2, 3)

    def apply(self, windows: Int16) -> Int8:
        offsets = np.array(self.offsets)[:, None]
        out = np.empty((len(windows), self.frames(windows.shape[1]), self.step, windows.shape[2]), np.int8)
        for index in range(len(windows)):  # one at a time stays in the processor's cache
            out[index] = _saturate(self.log_power(windows[index : index + 1])[0] - offsets)
        return out


def _q15(values: Array) -> Int64:
    result: Int64 = np.clip(np.round(values * 32768), -32767, 32767).astype(np.int64)
    return result


def _fft(signal: Int64, twiddles: Int64) -> tuple[Int64, Int64]:
    """Radix-2 decimation in time along the last axis; each product with a twiddle is rounded down."""
    size = signal.shape[-1]
    real = np.ascontiguousarray(signal.reshape(-1, size).T)[None]  # (frequency, sub-sequence, signal)
    imaginary = np.zeros_like(real)
    while len(real) < size:
        half = real.shape[1] // 2
        cos, sin = twiddles[::half].T[:, :, None, None]
        odd_real = (real[:, half:] * cos - imaginary[:, half:] * sin) >> 15
        odd_imaginary = (real[:, half:] * sin + imaginary[:, half:] * cos) >> 15
        real = np.concatenate([real[:, :half] + odd_real, real[:, :half] - odd_real])
        imaginary = np.concatenate([imaginary[:, :half] + odd_imaginary, imaginary[:, :half] - odd_imaginary])
    return real[:, 0].T.reshape(signal.shape), imaginary[:, 0].T.reshape(signal.shape)


Features = Scale | Relative | Standardize | Spectrogram
