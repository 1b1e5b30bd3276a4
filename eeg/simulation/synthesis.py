"""The signal of a simulated patient. It has the traits of scalp EEG that trouble a classifier, and no physiology.

Its levels, frequencies and ranges are judgements of what looks like EEG. The order in which random numbers are drawn
is part of what a seed means.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft

from ...core.arrays import Array, Floats
from ...core.decision import DAY_S
from ..channels import channel


class PlannedSeizure(NamedTuple):
    onset_s: float
    duration_s: float

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


PREICTAL_S = (28 * 60, 35 * 60)
"""The preictal change begins this long before a seizure, and takes `RAMP_S` to reach its strength."""
RAMP_S = 120
POSTICTAL_S = 120
NIGHT_S = 8 * 3600
FALLING_ASLEEP_S = 900
SLEEP_CYCLE_S = 5400
DRIFT_WAVES = 6
"""The power of each band wanders as the sum of so many sines, with periods from half an hour to a day."""
BLINK_S = 0.35
BLINKS_AN_HOUR = 400
MUSCLE_BURSTS_AN_HOUR = 25
POPS_AN_HOUR = 4
LOOSE_ELECTRODES_AN_HOUR = 0.3
DROPOUTS_AN_HOUR = 0.1
_FRONT = {
    "FP": 1.0,
    "AF": 0.8,
    "F": 0.5,
    "FT": 0.25,
    "FC": 0.25,
    "CP": -0.25,
    "P": -0.5,
    "PO": -0.8,
    "O": -1.0,
}
"""How far to the front each row of electrodes lies."""
_BANDS = ("background", "delta", "theta", "alpha", "spindles", "beta", "muscle")


def _place(electrode: str) -> tuple[float, float]:
    """Roughly where an electrode is, from left to right and from back to front, each from -1 to 1."""
    letters = electrode.rstrip("0123456789Z")
    digits = electrode[len(letters) :]
    side = 0.0
    if digits.isdigit():  # odd numbers are on the left, and higher ones further out
        steps_out = min((int(digits) + 1) // 2, 4)
        side = (-steps_out if int(digits) % 2 else steps_out) / 4
    return side, _FRONT.get(letters, 0.0)


def _channel_places(names: Sequence[str]) -> Array:
    """A row for each channel. A pair lies between its electrodes."""
    places: list[Array] = []
    for name in names:
        ends = np.array([_place(channel(name).plus), _place(channel(name).minus)])
        places.append(ends.mean(axis=0) if "-" in name else ends[0])
    return np.array(places)


def _bump(hz: Array, centre: float, width: float) -> Array:
    result: Array = np.exp(-0.5 * ((hz - centre) / width) ** 2) / width
    return result


def _fade(frames: int, edge: float) -> Array:
    """1, with a linear rise and fall over `edge` frames."""
    result: Array = np.minimum(np.minimum(np.arange(frames), np.arange(frames)[::-1]) / max(edge, 1), 1)
    return result


def _spectra(random: Generator, rate_hz: int) -> Array:
    """Power densities in µV² a hertz: of each of `_BANDS`, and last of the preictal change."""
    hz = fft.rfftfreq(2 * rate_hz, 1 / rate_hz)
    slope = random.uniform(1.2, 1.6)
    preictal_hz = random.uniform(16, 24)
    background = 160 / np.maximum(hz, 1) ** slope + 0.02
    delta = 200 * _bump(hz, 1.2, 1.0)
    theta = 15 * _bump(hz, random.uniform(5, 7), 1.2)
    alpha = 50 * _bump(hz, random.uniform(8.5, 11.5), 0.8)
    spindles = 12 * _bump(hz, random.uniform(12, 14), 0.7)
    beta = 4 * _bump(hz, 20, 5)
    muscle = 6 / (1 + np.exp((28 - hz) / 4)) / (1 + (hz / 70) ** 2)
    preictal = 40 * _bump(hz, preictal_hz, 2.0)
    return np.array([background, delta, theta, alpha, spindles, beta, muscle, preictal], np.float32)


@dataclass(frozen=True)
class Course:
    """What happens to a patient. Times count recorded seconds, from the second of the day `clock_s`."""

    clock_s: float
    seizures: Sequence[PlannedSeizure]
    effect: float
    drift: float


class Synthesizer:
    """One patient, whose rhythms, focus, gains and habits are drawn from `random`."""

    def __init__(self, random: Generator, channels: Sequence[str], rate_hz: int, course: Course) -> None:
        self._random = random
        self._rate_hz = rate_hz
        self._course = course
        count = len(channels)
        places = _channel_places(channels)
        self._front = places[:, 1]

        # Seizures start over one ear. `_focus` is each channel's share of them.
        focus_place = [random.choice([-1, 1]), random.uniform(-0.3, 0.3)]
        distance = np.linalg.norm(places - focus_place, axis=1)
        self._focus = 0.25 + 0.75 * np.exp(distance.min() ** 2 - distance**2)
        self._gain = random.lognormal(0, 0.2) * random.lognormal(0, 0.1, count)
        # Neighbouring channels share some of their signal.
        mixing = np.eye(count) + 0.25 * np.exp(-4 * ((places[:, None] - places) ** 2).sum(axis=2))
        self._mixing = (mixing / np.linalg.norm(mixing, axis=1, keepdims=True)).astype(np.float32)

        self._bedtime_s = random.normal(23, 0.8) * 3600
        self._mains_uv = random.uniform(1, 12, count)
        self._seizure_hz = random.uniform(5.5, 9)
        self._leads_s = random.uniform(*PREICTAL_S, len(course.seizures))
        periods_s = 3600 * np.exp(random.uniform(np.log(0.5), np.log(24), (DRIFT_WAVES, len(_BANDS), count)))
        self._drift_speeds = 2 * np.pi / periods_s
        self._drift_phases = random.uniform(0, 2 * np.pi, periods_s.shape)
        self._spectra = _spectra(random, rate_hz)

    def _asleep(self, times_s: Array) -> Array:
        """From 0 to 1, with soft edges."""
        past_middle_s = self._course.clock_s + times_s - self._bedtime_s - NIGHT_S / 2
        from_middle_s = abs((past_middle_s + DAY_S / 2) % DAY_S - DAY_S / 2)
        result: Array = np.clip((NIGHT_S / 2 - from_middle_s) / FALLING_ASLEEP_S, 0, 1)
        return result

    def _events(self, an_hour: float, duration_s: float) -> Array:
        """The seconds at which something happens at random."""
        return self._random.uniform(0, duration_s, self._random.poisson(an_hour * duration_s / 3600))

    def _around_seizures(self, times_s: Array) -> tuple[Array, Array]:
        """How strong the preictal and the postictal change are at these times."""
        preictal = np.zeros(len(times_s))
        postictal = np.zeros(len(times_s))
        for (onset_s, duration_s), lead_s in zip(self._course.seizures, self._leads_s, strict=True):
            rising = np.clip((times_s - onset_s + lead_s) / RAMP_S, 0, 1)
            preictal = np.maximum(preictal, np.where(times_s < onset_s, rising, 0))
            since_s = times_s - onset_s - duration_s
            postictal += np.where(since_s > 0, np.exp(-np.maximum(since_s, 0) / POSTICTAL_S), 0)
        return preictal, postictal

    def _muscle(self, times_s: Array, asleep: Array) -> Array:
        """Its power in each second: in the later half of each seizure, and in bursts that are rare in sleep."""
        random = self._random
        muscle = np.zeros(len(times_s))
        for onset_s, duration_s in self._course.seizures:
            since_s = times_s - onset_s - duration_s
            muscle[(since_s > -duration_s / 2) & (since_s < 0)] += 3
        for second in self._events(MUSCLE_BURSTS_AN_HOUR, len(times_s)).astype(int):
            length_s = random.integers(1, 9)
            power = random.lognormal(0.5, 0.7)
            if random.random() > 0.9 * asleep[second]:
                muscle[second : second + length_s] += power
        return muscle

    def _drift(self, times_s: Array) -> Array:
        """A factor on each band, as (channels, times, bands). It is slow, so it is worked out once a minute."""
        waves = np.sin(self._drift_speeds[..., None] * times_s[::60] + self._drift_phases[..., None])
        wander = waves.sum(axis=0) / np.sqrt(DRIFT_WAVES / 2)  # of deviation 1
        factor = np.exp(0.15 * self._course.drift * wander).astype(np.float32).transpose(1, 2, 0)
        return np.repeat(factor, 60, axis=1)[:, : len(times_s)]

    def _powers(self, times_s: Array) -> Array:
        """The weight of each spectrum, as (channels, times, spectra)."""
        random, course = self._random, self._course
        asleep = self._asleep(times_s)
        deep_sleep = asleep * (0.55 + 0.45 * np.sin(2 * np.pi * (course.clock_s + times_s) / SLEEP_CYCLE_S))
        daily = 1 + 0.2 * np.sin(2 * np.pi * (course.clock_s + times_s - 10 * 3600) / DAY_S)
        preictal, postictal = self._around_seizures(times_s)
        muscle = self._muscle(times_s, asleep)
        has_spindle = random.random(len(times_s)) < 0.08
        waxing = random.lognormal(-0.2, 0.6, len(times_s))
        bands = {
            "background": daily,
            "delta": 0.1 + 3 * deep_sleep + 3 * postictal,
            "theta": 1 + asleep,
            "alpha": waxing
            * daily
            * (1 - 0.9 * asleep)
            / (1 + 0.5 * course.effect * preictal + 3 * postictal),
            "spindles": np.where(has_spindle, 8 * asleep, 0),
            "beta": 1 - 0.6 * asleep,
            "muscle": muscle,
        }
        powers = np.empty((len(self._gain), len(times_s), len(self._spectra)), np.float32)
        powers[..., :-1] = np.transpose([bands[name] for name in _BANDS])
        powers[..., _BANDS.index("alpha")] *= (1 - 0.7 * self._front)[:, None]  # it is strongest at the back
        powers[..., :-1] *= self._drift(times_s)
        powers[..., -1] = course.effect * self._focus[:, None] * preictal
        return powers

    def _rhythms(self, start_s: int, duration_s: int) -> Floats:
        """Noise whose spectrum changes each second: random 2 s frames, overlapped under a sine window."""
        rate_hz = self._rate_hz
        powers = self._powers(start_s + np.arange(duration_s + 1.0))
        window = np.sin(np.pi * (np.arange(2 * rate_hz) + 0.5) / (2 * rate_hz)).astype(np.float32)
        window *= rate_hz * np.sqrt(6)  # to microvolts, from coefficients that are uniform in ±0.5
        signal = np.empty((len(powers), duration_s, rate_hz), np.float32)
        for out, power in zip(signal, powers, strict=True):
            noise = self._random.random((duration_s + 1, 2 * rate_hz + 2), np.float32)
            noise -= 0.5
            spectrum = noise.view(np.complex64)
            spectrum *= np.sqrt(power @ self._spectra)
            frames = fft.irfft(spectrum, overwrite_x=True)
            frames *= window
            np.add(frames[:-1, rate_hz:], frames[1:, :rate_hz], out=out)
        mixed: Floats = self._mixing @ signal.reshape(len(powers), -1)
        return mixed

    def _seizure(self, duration_s: float) -> Array:
        """Sharp rhythmic waves that slow down, grow and spread from the focus."""
        random = self._random
        progress = np.linspace(0, 1, int(duration_s * self._rate_hz))
        hz = self._seizure_hz * random.uniform(0.9, 1.1) * (1 - 0.6 * progress)
        hz *= 1 + 0.06 * np.sin(2 * np.pi * progress * duration_s / random.uniform(3, 7))
        phase = 2 * np.pi * np.cumsum(hz) / self._rate_hz + random.uniform(0, 1.5, (len(self._gain), 1))
        wave = np.sin(phase) + 0.5 * np.sin(2 * phase + 1) + 0.25 * np.sin(3 * phase + 2)
        spread = self._focus[:, None] + (1 - self._focus[:, None]) * 0.6 * progress
        size_uv = random.uniform(90, 150) * (0.5 + 0.5 * np.minimum(3 * progress, 1))
        result: Array = wave * spread * size_uv * _fade(len(progress), self._rate_hz)
        return result

    def _add_artefacts(self, signal: Floats, start_s: int, mains_hz: int) -> None:
        random, rate_hz = self._random, self._rate_hz
        duration_s = signal.shape[1] // rate_hz

        def stretch(at_s: float, length_s: float) -> Floats:
            return signal[:, int(at_s * rate_hz) :][:, : int(length_s * rate_hz)]

        blink = np.outer(130 * np.clip(self._front + 0.15, 0.02, 1), np.hanning(int(BLINK_S * rate_hz)))
        blinks_s = self._events(BLINKS_AN_HOUR, duration_s)
        for at_s in blinks_s[self._asleep(start_s + blinks_s) < 0.5]:
            part = stretch(at_s, BLINK_S)
            part += random.uniform(0.6, 1.4) * blink[:, : part.shape[1]]
        if 2 * mains_hz < rate_hz:
            second = np.outer(self._mains_uv, np.sin(2 * np.pi * mains_hz * np.arange(rate_hz) / rate_hz))
            signal.reshape(len(signal), duration_s, rate_hz)[:] += second[:, None].astype(np.float32)
        for at_s in self._events(POPS_AN_HOUR, duration_s):
            popped = stretch(at_s, 2)[random.integers(len(signal))]
            popped += random.normal(0, 250) * np.exp(-np.arange(len(popped)) / (0.3 * rate_hz))
        for at_s in self._events(LOOSE_ELECTRODES_AN_HOUR, duration_s):
            loose = stretch(at_s, random.uniform(5, 60))
            loose[random.integers(len(signal))] = 0
        for at_s in self._events(DROPOUTS_AN_HOUR, duration_s):
            stretch(at_s, random.uniform(2, 10))[:] = 0

    def microvolts(self, start_s: int, duration_s: int, mains_hz: int) -> Floats:
        """(channels, samples) of a stretch in which no seizure is cut."""
        signal = self._rhythms(start_s, duration_s)
        for onset_s, length_s in self._course.seizures:
            if start_s <= onset_s < start_s + duration_s:
                wave = self._seizure(length_s)
                first = int((onset_s - start_s) * self._rate_hz)
                signal[:, first : first + wave.shape[1]] += wave
        signal *= self._gain[:, None].astype(np.float32)
        self._add_artefacts(signal, start_s, mains_hz)
        return signal
