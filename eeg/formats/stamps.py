"""The time stamps that a computer gave a headset's samples as they arrived: their rate, gaps and damage."""

import math
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...core.arrays import Bools, Floats
from ...core.decision import DAY_S
from ...core.errors import InputError
from ..corpus import Span
from ..notices import on_labels
from .edf import MAX_DURATION_S
from .headset_columns import number

MIN_GAP_S = 0.5
"""Samples arrive in bursts. A delay that is longer than this, and is never made up, is a gap."""
MAX_SLIP_S = 2
NEIGHBOURS = 25
"""A stamp is held against so many on either side. That outvotes a whole damaged burst, which has 12."""
MUSE_RATES_HZ = (256.0, 220.0)
_EPOCH = datetime(1970, 1, 1)


def stamp_s(cell: str) -> float:
    """Seconds from 1970, or from midnight if the cell has no date."""
    if ":" not in cell:
        value = number(cell)
        return value / 1000 if value > 1e11 else value
    dated = cell.strip() if cell.find(":") > 3 else f"1970-01-01 {cell.strip()}"
    return (datetime.fromisoformat(dated).replace(tzinfo=None) - _EPOCH).total_seconds()


def local_time(unix_s: float, clock: str | None) -> datetime | None:
    """Unix time is in UTC. A time of day beside it shows the time zone."""
    if not 1e8 < unix_s < 1e10:
        return None
    if clock is not None:
        unix_s += round(math.remainder(stamp_s(clock) - unix_s, DAY_S) / 900) * 900
    return _EPOCH + timedelta(seconds=unix_s)


def measured_rate_hz(stamps_s: Floats) -> float:
    """The median over stretches that are long enough to even out bursts, or else short enough to avoid gaps."""
    rates_hz = [0.0]
    for longest in (1024, 48):
        step = min(max(len(stamps_s) // 4, 1), longest)
        if len(stamps_s) > 1 and (seconds := float(np.median(stamps_s[step:] - stamps_s[:-step]))) > 0:
            rates_hz.append(step / seconds)
    nominal = (own for rate_hz in rates_hz for own in MUSE_RATES_HZ if abs(rate_hz / own - 1) < 0.07)
    return next(nominal, round(max(rates_hz), 0))


def lateness_s(stamps_s: Floats, rate_hz: float) -> Floats:
    """How far each stamp is behind the time that its place among the samples gives it."""
    # A time of day alone starts again at midnight.
    stamps_s = stamps_s + DAY_S * np.cumsum(np.diff(stamps_s, prepend=stamps_s[0]).round(-2) == -DAY_S)
    late_s: Floats = stamps_s - stamps_s[0] - np.arange(len(stamps_s)) / rate_hz
    return late_s


def without_strays(late_s: Floats) -> tuple[Floats, Bools]:
    """The lateness with that of their neighbours for stamps that are far from them, and which those are."""
    from scipy.ndimage import median_filter

    usual_s = median_filter(late_s, min(2 * NEIGHBOURS + 1, len(late_s)), mode="mirror")
    off_s = late_s - usual_s
    stray = abs(off_s) > MAX_SLIP_S
    # A few samples may well come before a gap at the start, or after one at the end.
    stray[:NEIGHBOURS] &= (off_s[:NEIGHBOURS] > 0) | (off_s[:NEIGHBOURS] < -DAY_S)
    stray[-NEIGHBOURS:] &= (off_s[-NEIGHBOURS:] < 0) | (off_s[-NEIGHBOURS:] > DAY_S)
    return np.where(stray, usual_s, late_s), stray


def without_setbacks(late_s: Floats, rate_hz: float, path: Path, warnings: list[str]) -> Floats:
    """A clock that is set back would seem to make up for every gap before it."""
    steps_s = np.diff(late_s, prepend=late_s[0])
    setbacks_s = np.where(steps_s < -MAX_SLIP_S, steps_s, 0)
    if len(at := np.flatnonzero(setbacks_s)):
        text = (
            f"{path}: the time stamps go back by {-setbacks_s[at[0]]:,.0f} s after {at[0] / rate_hz:,.0f} s of "
            "samples. The samples are taken to follow on, so a seizure that was timed by the clock may be misplaced."
        )
        warnings.append(on_labels(text, "clock set back", path))
    steady_s: Floats = late_s - np.cumsum(setbacks_s)
    return steady_s


def spans_of(late_s: Floats, rate_hz: float, path: Path, warnings: list[str]) -> tuple[Span, ...]:
    lasting_s = np.minimum.accumulate(late_s[::-1])[::-1]
    edges = [0, *(np.flatnonzero(np.diff(lasting_s) > MIN_GAP_S) + 1).tolist(), len(late_s)]
    spans = tuple(
        Span(
            first / rate_hz + float(lasting_s[first] - lasting_s[0]),
            first / rate_hz,
            (stop - first) / rate_hz,
        )
        for first, stop in pairwise(edges)
    )
    end_s = spans[-1].offset_s + spans[-1].duration_s
    if end_s > MAX_DURATION_S:
        raise InputError(f"{path} has time stamps past the limit of 366 days a file.")
    stamped_s = late_s[-1] - late_s[0] + (len(late_s) - 1) / rate_hz
    if abs(stamped_s - end_s) > MAX_SLIP_S:
        text = (
            f"{path} has samples for {end_s:.0f} s at {rate_hz:g} Hz, and time stamps for {stamped_s:.0f} s. "
            "Times are counted in samples, so a seizure that was timed by the clock may be misplaced."
        )
        warnings.append(on_labels(text, "samples and stamps disagree", path))
    return spans
