"""Single time stamps, as headsets' programs write them, and the rate that a run of them shows."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from ...core.arrays import Floats
from ...core.decision import DAY_S
from .headset_columns import number

RATE_TOLERANCE = 0.07
"""A measured rate that is within this share of a usual one is taken for it. The figure is a judgement."""
STRETCH_ROWS = (1024, 48)
"""A rate is measured over stretches that are long enough to even out bursts, or else short enough to avoid gaps."""
LEAST_UNIX_MS = 1e11
"""As seconds this would be the year 5138, so a larger stamp counts milliseconds."""
UNIX_S = 1e8, 1e10
"""From 1973 to 2286. A smaller stamp counts from some other moment."""
TIME_ZONE_STEP_S = 900
"""Time zones differ from UTC by whole quarters of an hour."""
_EPOCH = datetime(1970, 1, 1)


def stamp_s(cell: str) -> float:
    """Seconds from 1970, or from midnight if the cell has no date."""
    if ":" not in cell:
        value = number(cell)
        return value / 1000 if value > LEAST_UNIX_MS else value
    has_date = cell.find(":") > len(" hh")
    text = cell.strip() if has_date else f"1970-01-01 {cell.strip()}"
    return (datetime.fromisoformat(text).replace(tzinfo=None) - _EPOCH).total_seconds()


def local_time(unix_s: float, clock: str | None) -> datetime | None:
    """Unix time is in UTC. A time of day beside it shows the time zone."""
    earliest_s, latest_s = UNIX_S
    if not earliest_s < unix_s < latest_s:
        return None
    if clock is not None:
        ahead_s = math.remainder(stamp_s(clock) - unix_s, DAY_S)
        unix_s += round(ahead_s / TIME_ZONE_STEP_S) * TIME_ZONE_STEP_S
    return _EPOCH + timedelta(seconds=unix_s)


def measured_rate_hz(stamps_s: Floats, places: Floats, usual_rates_hz: Sequence[float]) -> float:
    """The nearest of the usual rates, or else whole hertz. `places` count the samples, the lost ones too."""
    if len(stamps_s) < 2:
        return 0.0
    highest_hz = 0.0
    for longest in STRETCH_ROWS:
        rows = min(max(len(stamps_s) // 4, 1), longest)
        period_s = float(np.median((stamps_s[rows:] - stamps_s[:-rows]) / (places[rows:] - places[:-rows])))
        if period_s > 0:
            rate_hz = 1 / period_s
            error, nearest_hz = min((abs(rate_hz / usual_hz - 1), usual_hz) for usual_hz in usual_rates_hz)
            if error < RATE_TOLERANCE:
                return float(nearest_hz)
            highest_hz = max(highest_hz, rate_hz)
    return round(highest_hz, 0)
