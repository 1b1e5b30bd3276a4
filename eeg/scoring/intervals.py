"""Shares and rates, and their 95% confidence intervals. What has nothing to be divided by is None."""

import math

from scipy import optimize, stats

from .records import Interval

Z = 1.959964
"""A normal variable lies within this many deviations 95% of the time."""
_HAIR = 1e-9


def ratio(amount: float, whole: float) -> float | None:
    return amount / whole if whole else None


def share_interval(share: float, count: int) -> Interval:
    """Wilson's interval for a share that rests on `count` independent observations."""
    centre = share + Z * Z / (2 * count)
    spread = Z * math.sqrt(share * (1 - share) / count + Z * Z / (4 * count * count))
    scale = 1 + Z * Z / count
    low = max((centre - spread) / scale, 0.0)
    high = min((centre + spread) / scale, 1.0)
    return min(low, share), max(high, share)  # at 0 or 1, rounding could leave the share outside


def binomial_interval(hits: int, count: int) -> Interval | None:
    """The exact interval of Clopper and Pearson."""
    if not count:
        return None
    low, high = stats.binomtest(hits, count).proportion_ci()
    return float(low), float(high)


def rate_interval(count: int, hours: float) -> Interval | None:
    """The exact interval for the rate of a Poisson process."""
    if not hours:
        return None
    low = stats.gamma.ppf(0.025, count) if count else 0.0
    return float(low / hours), float(stats.gamma.ppf(0.975, count + 1) / hours)


def auc_interval(auc: float, positives: int, negatives: int) -> Interval:
    """Newcombe's (2006) score interval, which keeps a width at an area of 1."""
    others = (positives + negatives) / 2 - 1

    def excess(area: float) -> float:
        ties = 1 + others * ((1 - area) / (2 - area) + area / (1 + area))
        return (auc - area) ** 2 - Z * Z * area * (1 - area) * ties / (positives * negatives)

    inside = min(max(auc, _HAIR), 1 - _HAIR)  # the search needs an end at which the excess is negative
    low = optimize.brentq(excess, 0, inside) if auc > _HAIR else 0.0
    high = optimize.brentq(excess, inside, 1) if auc < 1 - _HAIR else 1.0
    return float(low), float(high)
