"""Teaching a detector the artefacts of daily life, without making it timid.

A model that must score every artefact as low as calm EEG also lowers every seizure that is a little like one. It is
enough that an artefact stays below the alarm. So artefacts are told from seizures at a higher bar than background
is, and seizures are held against both bars.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ..core.arrays import Bools, Floats
from . import waveforms
from .waveforms import Waveform, log_uniform

BAR = 3.0
"""In log-odds. The alarm's threshold comes to lie a little above it."""
SEIZURES_AT_BAR = 0.4
"""The part of a seizure's loss that is taken at the bar."""
MADE_UP_SEIZURES, BLENDED_SEIZURES = 0.25, 0.6
"""Shares of the seizures that are replaced by a made-up one, and that are laid over someone's background. There are
few patients, and the model would otherwise know a seizure by the EEG under it."""
TENSE_SEIZURES, POPPING_SEIZURES = 0.15, 0.03
"""Shares of the seizures. A convulsion is mostly muscle, so muscle must never speak against one."""
GAPS = 0.1
"""The share of windows in which up to a quarter is silent, as where the electrodes come back."""
TILT = -0.18, 0.6
"""Amplifiers and skulls differ in their treble. This much of the signal's bend is added, as taken at 128 Hz."""
PARTIAL = 0.25
"""The share of artefacts that begin or end within the window."""
SPARE_S = 4
KEPT_SAMPLES = 1 << 21
MOST_KEPT = 1000
"""Of each family. A waveform is made once, and then cut and sized anew each time."""


@dataclass(frozen=True)
class Family:
    """Sizes are deviations over the running baseline, where that of calm EEG is about 200."""

    waveform: Waveform
    smallest: float
    largest: float
    weight: float = 1


ARTEFACTS = (
    Family(waveforms.pulses, 400, 4000, 3),
    Family(waveforms.rhythm, 400, 4000, 3.5),
    Family(waveforms.muscle, 400, 2500, 2),
    Family(waveforms.pops, 400, 2500, 0.5),
    Family(waveforms.tones, 400, 2500, 0.5),
    Family(waveforms.lurches, 600, 10_000, 0.8),
)
SEIZURES = Family(waveforms.sharp_rhythm, 600, 3000, 0.4), Family(waveforms.spike_wave, 600, 3000, 0.6)
TENSION, POPS = Family(waveforms.tension, 100, 1500), Family(waveforms.pops, 100, 1000)


def _one_of(families: tuple[Family, ...], rng: Generator) -> Family:
    weights = np.array([family.weight for family in families])
    return families[rng.choice(len(families), p=weights / weights.sum())]


class Artefacts:
    """Adds an artefact to this `share` of the background, in windows of `window` frames at `rate_hz`."""

    def __init__(self, share: float, window: int, rate_hz: float) -> None:
        self._share, self._window, self._rate_hz = share, window, rate_hz
        self._duration_s = window / rate_hz + SPARE_S
        self._count = int(np.clip(KEPT_SAMPLES / (self._duration_s * rate_hz), 1, MOST_KEPT))
        self._kept: dict[tuple[Waveform, int], Floats] = {}

    def _add(self, family: Family, samples: Floats, rng: Generator, may_be_partial: bool = True) -> None:
        key = family.waveform, int(rng.integers(self._count))
        if key not in self._kept:  # by its number, so that resuming a training changes nothing
            numbered = np.random.default_rng(key[1])
            self._kept[key] = waveforms.made(family.waveform, numbered, self._duration_s, self._rate_hz)
        start = rng.integers(len(self._kept[key]) - self._window + 1)
        size = log_uniform(rng, family.smallest, family.largest)
        wave = self._kept[key][start : start + self._window] * size
        if may_be_partial and rng.random() < PARTIAL:
            cut = rng.integers(self._window // 8, self._window * 7 // 8)
            if rng.random() < 0.5:
                wave[:cut] = 0
            else:
                wave[cut:] = 0
        on_other_channels = rng.uniform(-1, 1, samples.shape[1] - 1)
        samples += wave[:, None] * np.r_[1, on_other_channels].astype(np.float32)

    def _vary_seizure(self, samples: Floats, backgrounds: Floats, rng: Generator) -> None:
        if len(backgrounds) and rng.random() < MADE_UP_SEIZURES:
            samples[:] = backgrounds[rng.integers(len(backgrounds))] * log_uniform(rng, 1, 2)
            self._add(_one_of(SEIZURES, rng), samples, rng, may_be_partial=False)
        luck = rng.random()
        if luck < TENSE_SEIZURES + POPPING_SEIZURES:
            self._add(TENSION if luck < TENSE_SEIZURES else POPS, samples, rng)
        if len(backgrounds) and rng.random() < BLENDED_SEIZURES:
            samples *= rng.uniform(0.5, 1)
            samples += backgrounds[rng.integers(len(backgrounds))] * rng.uniform(0.3, 0.8)

    def _vary_recording(self, samples: Floats, rng: Generator) -> None:
        step = max(round(self._rate_hz / waveforms.RATE_HZ), 1)
        bend = 2 * samples[:, step:-step] - samples[:, 2 * step :] - samples[:, : -2 * step]
        scale = (self._rate_hz / step / waveforms.RATE_HZ) ** 2
        samples[:, step:-step] += (scale * rng.uniform(*TILT, (len(samples), 1, 1))).astype(np.float32) * bend
        for row in np.flatnonzero(rng.random(len(samples)) < GAPS):
            length = rng.integers(self._window // 4 + 1)
            start = rng.choice([0, int(rng.integers(self._window - length))])
            samples[row, start : start + length] = 0

    def disturb(self, samples: Floats, seizure: Bools, rng: Generator) -> Floats:
        """Change `samples`, (count, window, channels), in place. Returns each one's part of its loss at the `BAR`."""
        backgrounds = samples[~seizure]
        at_bar = np.where(seizure, SEIZURES_AT_BAR, 0)
        for row in range(len(samples)):
            if seizure[row]:
                self._vary_seizure(samples[row], backgrounds, rng)
            elif rng.random() < self._share:
                self._add(_one_of(ARTEFACTS, rng), samples[row], rng)
                at_bar[row] = 1
        self._vary_recording(samples, rng)
        return at_bar
