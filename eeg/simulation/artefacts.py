"""What the wearer's body and a loose electrode add to the EEG, in microvolts. These are models, and no recordings.

Detectors are scored on these, so nothing may be trained on them: training has artefacts of its own. The paces and
sizes are judgements of what each looks like.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import fft

from ...core.arrays import Floats

MUSCLE_HZ = 15, 100
LOOSE_RAIL_UV = 1000
"""A headband's converter clips here."""


@dataclass(frozen=True)
class Scene:
    """A stretch of `frames` at `rate_hz`. All electrodes draw the same from `shared`, and each its own from `local`."""

    frames: int
    rate_hz: float
    shared: Generator
    local: Generator

    @property
    def time_s(self) -> Floats:
        return np.arange(self.frames) / self.rate_hz

    def beats(self, low_hz: float, high_hz: float, *, spread: float) -> tuple[Floats, Floats]:
        """For each frame, the number of its beat with a fraction, and that beat's strength.

        The pace lies between the two rates, and each beat's length varies by the share `spread`.
        """
        duration_s = self.frames / self.rate_hz
        count = int(2 * high_hz * duration_s) + 2
        length_s = 1 / self.shared.uniform(low_hz, high_hz)
        starts_s = np.r_[0, np.cumsum(length_s * self.shared.lognormal(0, spread, count))]
        beat = np.interp(self.time_s, starts_s, np.arange(count + 1))
        return beat, self.shared.lognormal(0, 0.15, count + 1)[beat.astype(int)]

    def noise(self, low_hz: float, high_hz: float) -> Floats:
        """Of deviation 1 where the rate holds the whole band. The edges are those of a second-order Butterworth."""
        hz = fft.rfftfreq(self.frames, 1 / self.rate_hz)
        gains = (hz / low_hz) ** 2 / np.sqrt((1 + (hz / low_hz) ** 4) * (1 + (hz / high_hz) ** 4))
        scale = np.sqrt(self.rate_hz / 2 / (high_hz - low_hz))
        white = fft.rfft(self.local.standard_normal(self.frames)) * scale
        result: Floats = fft.irfft(white * gains, self.frames)
        return result


def _hump(place: Floats) -> Floats:
    """One smooth hump from 0 to 1, and nothing outside."""
    result: Floats = np.sin(np.pi * place.clip(0, 1)) ** 2
    return result


def chewing(scene: Scene) -> Floats:
    """The jaw's muscles fire for half of each bite, and the tongue and jaw add a slow wave."""
    bite, strength = scene.beats(1.1, 1.7, spread=0.08)
    muscle = scene.shared.uniform(80, 200) * _hump(bite % 1 / 0.6) * scene.noise(*MUSCLE_HZ)
    slow = scene.shared.uniform(10, 40) * np.sin(2 * np.pi * bite + scene.local.uniform(0, 2 * np.pi))
    result: Floats = strength * (muscle + slow)
    return result


def blinking(scene: Scene) -> Floats:
    """Fast blinks: the lid shuts in a third of a blink, and opens in the rest."""
    blink, strength = scene.beats(1.5, 3, spread=0.12)
    place = blink % 1 / scene.shared.uniform(0.6, 0.9)
    lid = np.where(place < 1 / 3, 1.5 * place, 0.25 + 0.75 * place)
    result: Floats = scene.shared.uniform(120, 300) * strength * _hump(lid)
    return result


def walking(scene: Scene) -> Floats:
    """The electrodes bob with each step and sway with each stride, and the heel's strike rings in the cables."""
    step, strength = scene.beats(1.6, 2.1, spread=0.025)
    shifts = scene.local.uniform(0, 2 * np.pi, 3)
    bob = np.sin(2 * np.pi * step + shifts[0]) + 0.4 * np.sin(4 * np.pi * step + shifts[1])
    sway = 0.3 * np.sin(np.pi * step + shifts[2])
    strike = 0.5 * np.exp(-(step % 1) / 0.15) * np.sin(2 * np.pi * 5 * (step % 1))
    result: Floats = scene.shared.uniform(50, 150) * (bob + sway + strength * strike)
    return result


def brushing(scene: Scene) -> Floats:
    """The head shakes with each stroke of the brush, over a clenched jaw. The brush moves on every few seconds."""
    stroke, strength = scene.beats(3.5, 5.5, spread=0.05)
    tooth, force = scene.beats(0.15, 0.3, spread=0.3)
    shake = np.sin(2 * np.pi * stroke + scene.local.uniform(0, 2 * np.pi)) + 0.25 * np.sin(4 * np.pi * stroke)
    busy = force * np.minimum(8 * _hump(tooth % 1), 1)
    muscle = scene.shared.uniform(20, 60) * scene.noise(*MUSCLE_HZ)
    result: Floats = busy * (scene.shared.uniform(40, 120) * strength * shake + muscle)
    return result


def straining(scene: Scene) -> Floats:
    """Muscle that does not let go, as in the tonic phase of a convulsion."""
    result: Floats = scene.shared.uniform(80, 200) * scene.noise(*MUSCLE_HZ)
    return result


def hum(scene: Scene) -> Floats:
    """The mains on an electrode that has come loose. It swells and fades with the contact, which also drifts."""
    mains_hz = scene.shared.choice([50, 60]) + scene.shared.uniform(-0.05, 0.05)
    swell = np.exp(0.3 * np.sin(2 * np.pi * scene.shared.uniform(0.05, 0.3) * scene.time_s))
    mains = scene.shared.uniform(1000, 4000) * swell * np.sin(2 * np.pi * mains_hz * scene.time_s)
    result: Floats = mains + 150 * scene.noise(0.1, 1)
    return result


Artefact = Callable[[Scene], Floats]
