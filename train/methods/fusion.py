"""The Bayesian modulator of Truong et al. 2021: evidence from outside the EEG, as tables for the device.

A table holds p(value | seizure) / p(value). Both densities are Gaussian kernel estimates with Scott's
bandwidth, from training data alone.
"""

from typing import Literal

import numpy as np

from ...core.arrays import Array, Floats, thinning
from ...core.decision import DAY_S, MAX_ODDS, ODDS_ONE, UNKNOWN, Modulator, Policy

Fusion = Literal["add", "multiply"]
CLOCK_BINS = 48
SIGNAL_BINS = 64
MAX_VALUES = 20_000
SCOTT = -1 / 5
"""Scott's bandwidth is the deviation times the count to this power."""
EVEN_DEVIATION = 1 / np.sqrt(12)
"""That of times which are spread evenly, in days."""
WRAPPED_DAYS = range(-2, 3)
"""Each onset is repeated on so many days that the widest kernel has died away."""
FLOOR = 1e-3
"""This share of each density is spread evenly, so that a value which was never seen has a ratio of 1."""


def _density(points: Floats, values: Floats, bandwidth: float) -> Floats:
    kernels = np.exp(-(((points[:, None] - values) / bandwidth) ** 2) / 2)
    density: Floats = kernels.mean(axis=1) / (bandwidth * np.sqrt(2 * np.pi))
    return density


def _table(ratios: Floats, seizures: int, fusion: Fusion) -> tuple[int, ...]:
    """One imagined seizure that says nothing is added, so that a few real ones cannot rule a value out."""
    ratios = (seizures * ratios + 1) / (seizures + 1)
    entries = np.round((np.log(ratios) if fusion == "add" else ratios) * ODDS_ONE)
    return tuple(np.clip(entries, -MAX_ODDS, MAX_ODDS).astype(int).tolist())


def clock_modulator(onsets_s: Array, fusion: Fusion) -> Modulator:
    """From the second of the day at which each seizure began. The density wraps at midnight."""
    width = DAY_S // CLOCK_BINS
    resultant = np.clip(abs(np.exp(2j * np.pi * onsets_s / DAY_S).mean()), 1e-9, 1)
    deviation = min(np.sqrt(-2 * np.log(resultant)) / (2 * np.pi), EVEN_DEVIATION) * DAY_S
    bandwidth = max(deviation * len(onsets_s) ** SCOTT, width)
    days = np.concatenate([onsets_s % DAY_S + DAY_S * day for day in WRAPPED_DAYS])
    density = len(WRAPPED_DAYS) * _density((np.arange(CLOCK_BINS) + 0.5) * width, days, bandwidth)
    return Modulator("time of day", 0, width, _table(density * DAY_S, len(onsets_s), fusion))


def signal_modulator(
    name: str, positive: Array, overall: Array, seizures: int, counts_per_unit: float, fusion: Fusion
) -> Modulator:
    """From a signal's counts in the positive windows, and in all windows."""
    positive = positive[thinning(len(positive), MAX_VALUES)].astype(float)
    overall = overall[thinning(len(overall), MAX_VALUES)].astype(float)
    low, high = np.percentile(overall, [0.1, 99.9]).astype(int).tolist()
    width = (high - low) // SIGNAL_BINS + 1
    centres = low + (np.arange(SIGNAL_BINS) + 0.5) * width
    # One bandwidth for both, or the ratio would be the kernels' and not the data's in the tails.
    bandwidth = max(overall.std() * len(positive) ** SCOTT, width)
    floor = FLOOR / (SIGNAL_BINS * width)
    ratios = (_density(centres, positive, bandwidth) + floor) / (
        _density(centres, overall, bandwidth) + floor
    )
    return Modulator(name, low, width, _table(ratios, seizures, fusion), counts_per_unit)


def logit_gains(policy: Policy, clock_s: Array, auxiliary: Array | None) -> Floats | None:
    """The factor on each window's logits in the paper's equation 8, which it applies in training too."""
    evidence = policy.evidence(clock_s, auxiliary)
    if policy.fusion != "multiply" or not evidence:
        return None
    gains = np.ones(len(clock_s))
    for modulator, values in evidence:
        gains *= np.where(values == UNKNOWN, 1, modulator.entries(values) / ODDS_ONE)
    return gains
