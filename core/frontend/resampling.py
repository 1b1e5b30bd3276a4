"""The anti-aliasing filter that recordings and an amplifier's counts both pass on the way to a model's rate."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..arrays import Int16, ceil_div
from ..errors import InputError
from .filtering import MISSING

HALF_TAPS = 16
"""The filter reaches this many periods of the lower rate to each side."""
CUTOFF = 0.86
"""Where it has fallen to half, as a share of the lower Nyquist frequency. At that frequency it is 70 dB down."""
KAISER_BETA = 7.0
MAX_RATIO = 128
TABLE_TAPS = 4096
"""The most taps of all phases together, which lie in flash."""


@dataclass(frozen=True, eq=False)
class Resampler:
    """The device's filter, in integers. `up` samples come out for each `down` that go in.

    Output k stands for the moment k * down / up, and is made once `delay` more inputs have come. `taps` has a row
    for each phase of that moment between two inputs. Each row sums to 2 ** `tap_bits`, so that flat stays flat.
    """

    up: int
    down: int
    taps: Int16
    tap_bits: int

    @property
    def delay(self) -> int:
        return int(self.taps.shape[1]) // 2

    def outputs(self, inputs: int) -> int:
        """How many samples this many `inputs` give."""
        return ceil_div(max(inputs - self.delay, 0) * self.up, self.down)

    def inputs(self, outputs: int) -> int:
        """The fewest samples that give this many `outputs`."""
        return (outputs - 1) * self.down // self.up + self.delay + 1 if outputs else 0


def design_resampler(from_hz: float, to_hz: float) -> Resampler:
    """From `from_hz` to `to_hz`, both taken to a millihertz. Equal rates need no filter, and have no delay."""
    up, down = Fraction(round(to_hz * 1000), round(from_hz * 1000)).as_integer_ratio()
    if max(up, down) > MAX_RATIO * min(up, down):
        raise InputError(
            f"Cannot resample {from_hz:g} Hz to the model's {to_hz:g} Hz: they may differ {MAX_RATIO}-fold at most."
        )
    if up == down:
        return Resampler(1, 1, np.zeros((1, 0), np.int16), 15)
    stretch = max(down / up, 1)
    delay = 4 * math.ceil(HALF_TAPS * stretch / 4)  # the kernel takes eight taps at a time
    # An odd ratio has more phases than are worth their flash. A row then stands for the middle of several.
    phases = min(up, max(TABLE_TAPS // (2 * delay), 1))
    middle = 0.5 if phases < up else 0
    moments = (np.arange(phases)[:, None] + middle) / phases
    periods = (np.arange(1 - delay, delay + 1) - moments) / stretch
    window = np.i0(KAISER_BETA * np.sqrt(np.maximum(1 - (periods / HALF_TAPS) ** 2, 0)))
    shape = np.sinc(CUTOFF * periods) * window * (abs(periods) <= HALF_TAPS)
    tap_bits = 15 + int(math.log2(stretch))
    taps = np.round(shape / shape.sum(axis=1, keepdims=True) * 2**tap_bits).astype(np.int64)
    taps[np.arange(phases), taps.argmax(axis=1)] += 2**tap_bits - taps.sum(axis=1)
    return Resampler(up, down, taps.astype(np.int16), tap_bits)


def resample_reference(spec: Resampler, samples: Int16) -> Int16:
    """The definition of what the device makes of `samples`, (frames, channels), under `spec`.

    The filter takes the last good sample for a `MISSING` one. An output is missing if the input at its moment is,
    or any since the output before.
    """
    if not spec.delay:
        return samples
    missing = samples == MISSING
    latest = np.maximum.accumulate(np.where(missing, -1, np.arange(len(samples))[:, None]))
    held = np.where(latest < 0, 0, np.take_along_axis(samples, latest, 0)).astype(np.int64)
    out = np.empty((spec.outputs(len(samples)), samples.shape[1]), np.int16)
    before = -1
    for index in range(len(out)):
        moment, phase = divmod(index * spec.down, spec.up)
        near = np.maximum(np.arange(moment + 1 - spec.delay, moment + 1 + spec.delay), 0)
        total = spec.taps[phase * len(spec.taps) // spec.up].astype(np.int64) @ held[near]
        value = np.clip((total + (1 << (spec.tap_bits - 1))) >> spec.tap_bits, -32766, 32766)
        out[index] = np.where(missing[min(before + 1, moment) : moment + 1].any(axis=0), MISSING, value)
        before = moment
    return out
