"""Made-up waveforms to train on: wide families of artefacts, and of seizures. They are shapes without a size.

They are drawn far more loosely than the artefacts that `evaluate --wear` scores with, and share no code with those.
Their ranges are judgements, and not measurements: each is meant to be wider than what it imitates.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import signal

from ..core.arrays import Floats

RATE_HZ = 128
BAND_HZ = 0.5, 26
SETTLING_S = 3

Waveform = Callable[[Generator, Floats], Floats]
"""Of some times in seconds, at `RATE_HZ`."""


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _wander(rng: Generator, time_s: Floats, spread: float, every_s: float = 1) -> Floats:
    """A factor about 1, whose logarithm has this `spread` and is drawn anew every so often."""
    knots_s = np.arange(0, time_s[-1] + every_s, every_s)
    factor: Floats = np.exp(np.interp(time_s, knots_s, rng.normal(0, spread, len(knots_s))))
    return factor


def _cycles(rng: Generator, time_s: Floats, hz: float, jitter: float) -> Floats:
    """The count of cycles, whose lengths vary by the share `jitter`."""
    count = int(2 * hz * time_s[-1]) + 4
    starts_s = np.r_[0, np.cumsum(rng.lognormal(0, jitter, count) / hz)]
    cycles: Floats = np.interp(time_s, starts_s, np.arange(count + 1))
    return cycles


@cache
def _butterworth(order: int, edge_hz: float, kind: str) -> Any:
    return signal.butter(order, edge_hz, kind, fs=RATE_HZ, output="sos")


@cache
def _band() -> Any:
    low, high = BAND_HZ
    return np.concatenate([_butterworth(2, low, "highpass"), _butterworth(4, high, "lowpass")])


def _hiss(rng: Generator, time_s: Floats) -> Floats:
    """Muscle, with a deviation of 1 within the band."""
    edge = _butterworth(int(rng.integers(1, 5)), round(log_uniform(rng, 10, 30)), "highpass")
    noise: Floats = signal.sosfilt(edge, rng.standard_normal(len(time_s)))
    return noise / float(signal.sosfilt(_band(), noise).std())


def pulses(rng: Generator, time_s: Floats) -> Floats:
    """Smooth pulses of one shape, as of blinks, a pulse or a tapping cable."""
    hz = log_uniform(rng, 0.8, 4)
    begins = np.diff(np.floor(_cycles(rng, time_s, hz, rng.uniform(0, 0.25))), prepend=-1) > 0
    frames = min(log_uniform(rng, 0.12, 0.55), 1 / hz) * RATE_HZ
    place, rise = np.arange(int(frames) + 1) / frames, rng.uniform(1.2, 3)
    shape = place**rise * (1 - place) ** (rise * log_uniform(rng, 1, 2.5))
    train = np.convolve(begins * rng.lognormal(0, rng.uniform(0, 0.3), len(time_s)), shape)[: len(time_s)]
    overshoot = rng.uniform(0, 0.6) if rng.random() < 0.25 else 0
    result: Floats = train - overshoot * np.roll(train, int(0.6 * frames))
    return result


def rhythm(rng: Generator, time_s: Floats) -> Floats:
    """A steady wave of any shape, as of a gait. Few are faster than 3 Hz, where many seizures are."""
    fast = rng.random() < 0.15
    hz = log_uniform(rng, 3, 6) if fast else log_uniform(rng, 1.1, 2.8)
    cycles, decay = _cycles(rng, time_s, hz, rng.uniform(0, 0.06)), rng.uniform(0.7, 2.5)
    wave = np.zeros(len(time_s))
    for harmonic in range(1, rng.integers(2, 4 if fast else 8)):
        wave += (
            rng.lognormal(0, 0.5) / harmonic**decay * np.sin(2 * np.pi * (harmonic * cycles + rng.random()))
        )
    if not fast and rng.random() < 0.5:
        wave += rng.uniform(0, 0.6) * np.sin(np.pi * cycles + rng.uniform(0, 2 * np.pi))
    return wave * _wander(rng, time_s, rng.uniform(0, 0.25))


def tension(rng: Generator, time_s: Floats) -> Floats:
    """Muscle alone: steady, or in bursts."""
    if rng.random() < 0.6:
        return _hiss(rng, time_s) * _wander(rng, time_s, rng.uniform(0, 0.7))
    return _bursts(rng, time_s)[0]


def _bursts(rng: Generator, time_s: Floats) -> tuple[Floats, Floats]:
    cycles = _cycles(rng, time_s, log_uniform(rng, 0.7, 2.5), rng.uniform(0, 0.2))
    gate = np.sin(np.pi * np.minimum(cycles % 1 / rng.uniform(0.2, 0.9), 1)).clip(0)
    return _hiss(rng, time_s) * gate ** log_uniform(rng, 0.2, 3), cycles


def muscle(rng: Generator, time_s: Floats) -> Floats:
    """As `tension`, or bursts on a slow wave of their own pace, as of a jaw."""
    if rng.random() < 0.55:
        return tension(rng, time_s)
    bursts, cycles = _bursts(rng, time_s)
    result: Floats = bursts + log_uniform(rng, 0.2, 2.5) * np.sin(2 * np.pi * (cycles + rng.random()))
    return result


def pops(rng: Generator, time_s: Floats) -> Floats:
    """Steps that decay or end, as of an electrode that slips or an amplifier that clips."""
    wave = np.zeros(len(time_s))
    for start in rng.integers(SETTLING_S * RATE_HZ, len(wave), rng.integers(1, 8)):
        part = wave[start : start + int(log_uniform(rng, 0.01, 1.5) * RATE_HZ) + 1]
        part += rng.normal() * np.exp(-time_s[: len(part)] / log_uniform(rng, 0.05, 2))
    return wave


def tones(rng: Generator, time_s: Floats) -> Floats:
    """One or two of unchanging pitch, as where a harmonic of the mains folds down."""
    second_size = rng.random() if rng.random() < 0.5 else 0
    sizes = 1, second_size
    waves = [size * np.sin(2 * np.pi * (log_uniform(rng, 4, 28) * time_s + rng.random())) for size in sizes]
    result: Floats = np.sum(waves, axis=0) * _wander(rng, time_s, rng.uniform(0, 0.4))
    return result


def lurches(rng: Generator, time_s: Floats) -> Floats:
    """Slow swings without a rhythm, as of a headset that is moved."""
    edge = _butterworth(int(rng.integers(1, 3)), round(log_uniform(rng, 0.5, 4), 1), "lowpass")
    wave = signal.sosfilt(edge, rng.standard_t(rng.uniform(2, 8), len(time_s)))
    wave /= wave.std()
    if rng.random() < 0.6:
        wave += log_uniform(rng, 0.05, 1) * _hiss(rng, time_s) * _wander(rng, time_s, 0.6)
    result: Floats = wave * _wander(rng, time_s, rng.uniform(0.3, 1.2))
    return result


def _glide(time_s: Floats, per_s: float) -> Floats:
    """A factor on a seizure's pace, which is 1 in the middle. It levels off, for the sake of long windows."""
    factor: Floats = np.exp((per_s * (time_s - time_s[-1] / 2)).clip(-0.5, 0.5))
    return factor


def sharp_rhythm(rng: Generator, time_s: Floats) -> Floats:
    """A seizure of sharp waves, whose pace wavers and mostly slows."""
    glide = _glide(time_s, rng.choice([-1, -1, -1, 1]) * rng.uniform(0.01, 0.05))
    hz = log_uniform(rng, 2.5, 9) * glide * _wander(rng, time_s, rng.uniform(0.05, 0.2), 0.25)
    cycles, decay = np.cumsum(hz) / RATE_HZ, rng.uniform(0.6, 1.8)
    waves = [
        np.cos(2 * np.pi * harmonic * cycles + rng.uniform(-0.7, 0.7)) / harmonic**decay
        for harmonic in range(1, rng.integers(3, 8))
    ]
    result: Floats = np.sum(waves, axis=0) * _wander(rng, time_s, 0.3, 0.5)
    return result


def spike_wave(rng: Generator, time_s: Floats) -> Floats:
    """A seizure in which up to three spikes lead each slow wave."""
    glide = _glide(time_s, -rng.uniform(0, 0.06))
    hz = log_uniform(rng, 1.8, 4.5) * glide * _wander(rng, time_s, rng.uniform(0.04, 0.16), 0.4)
    place, whole = np.modf(np.cumsum(hz) / RATE_HZ)
    cycle = whole.astype(int)
    count = cycle[-1] + 1
    hump = np.sin(np.pi * (place - 0.2).clip(0) / 0.8).clip(0)
    wave: Floats = hump ** rng.uniform(0.8, 2) * rng.lognormal(0, 0.15, count)[cycle]
    width_s, size = rng.uniform(0.009, 0.022), rng.choice([-1, 1]) * log_uniform(rng, 0.5, 1.8)
    for number, chance in enumerate((0.9, 0.5, 0.3)[: rng.integers(1, 4)]):
        widths = (place - 0.1) / hz / width_s - number * rng.uniform(3.5, 5)
        spike = np.exp(-(widths**2) / 2) - rng.uniform(0, 0.8) * np.exp(-(((widths - 2.2) / 1.4) ** 2) / 2)
        wave += size * spike * (rng.lognormal(0, 0.35, count) * (rng.random(count) < chance))[cycle]
    return wave


def made(waveform: Waveform, rng: Generator, duration_s: float, rate_hz: float) -> Floats:
    """Within the band, with a deviation of 1, at this rate."""
    time_s = np.arange(round((SETTLING_S + duration_s) * RATE_HZ) + 1) / RATE_HZ
    passed = signal.sosfilt(_band(), waveform(rng, time_s))
    wave = np.interp(SETTLING_S + np.arange(round(duration_s * rate_hz)) / rate_hz, time_s, passed)
    scaled: Floats = (wave / (wave.std() or 1)).astype(np.float32)
    return scaled
