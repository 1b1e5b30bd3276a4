"""Single time stamps, as headsets' programs write them, and the rate that a run of them shows."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from ...core.arrays import Floats
from ...core.decision import DAY_S
from .headset_columns import number

RATE_TOLERANCE = 0.07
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


def measured_rate_hz(stamps_s: Floats, places: Floats, usual_rates_hz: Sequence[float]) -> float:
    """The nearest of the usual rates, or else whole hertz. `places` count the samples, the lost ones too.

    It is the median over stretches that are long enough to even out bursts, or else short enough to avoid gaps.
    """
    rates_hz = [0.0]
    for longest in (1024, 48) if len(stamps_s) > 1 else ():
        step = min(max(len(stamps_s) // 4, 1), longest)
        periods_s = (stamps_s[step:] - stamps_s[:-step]) / (places[step:] - places[:-step])
        if (period_s := float(np.median(periods_s))) > 0:
            rates_hz.append(1 / period_s)
            error, nearest_hz = min((abs(rates_hz[-1] / hz - 1), hz) for hz in usual_rates_hz)
            if error < RATE_TOLERANCE:
                return float(nearest_hz)
    return round(max(rates_hz), 0)
