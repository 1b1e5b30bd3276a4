"""Which units to remove: those that save the most of what is scarce for the least importance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Bools, Floats
from .units import Units

MULTIPLE = 4
"""Of every pruned width, and the least: the kernels work on four channels at a time."""
SHRINK = 0.85
"""A cut leaves a group about this share of its width."""
NEARLY = 0.75
"""A cut counts as nearly as good as the best if it has this share of its merit."""
MAX_SINGLE_GROUPS = 16
BUNDLES = 6
"""Each trial compiles the whole network. In a deep one, groups of like width are therefore tried in a few bundles."""
EVEN_SHARE = 0.25
"""Importance is a first-order guess, so this share of a group's is spread evenly over its units."""

Widths = dict[int, int]
"""By the index of a group."""
Bundle = tuple[int, ...]
"""The indices of groups that are narrowed and widened together."""


def narrowest(units: Units) -> Bools:
    keep = np.ones(units.count, bool)
    for group in units.groups:
        keep[group[MULTIPLE:]] = False
    return keep


def choose_units(units: Units, importance: Floats, excess: Callable[[Bools], float]) -> Bools:
    """The units to keep so that `excess` is 0, or as low as it can be."""
    ranking = _Ranking(units, importance)

    def excess_of(widths: Widths) -> float:
        return excess(ranking.mask(widths))

    widths = _narrowed(ranking, excess_of)
    return ranking.mask(_refilled(ranking, widths, excess_of))


class _Ranking:
    """Each group's units from the most important down, so that a width says which of them stay."""

    def __init__(self, units: Units, importance: Floats) -> None:
        self._count = units.count
        self._groups = [group[np.argsort(-importance[group], kind="stable")] for group in units.groups]
        self._worth = [_cumulative_worth(importance[group]) for group in self._groups]
        self.whole: Widths = {index: len(group) for index, group in enumerate(self._groups)}
        self.bundles = _bundles(self.whole)

    def mask(self, widths: Widths) -> Bools:
        keep = np.ones(self._count, bool)
        for index, width in widths.items():
            keep[self._groups[index][width:]] = False
        return keep

    def loss(self, widths: Widths, change: Widths) -> float:
        """The importance that is lost by giving some groups other widths; less than 0 if they grow."""
        return sum(
            math.log(self._worth_at(index, widths[index]) / self._worth_at(index, new_width))
            for index, new_width in change.items()
        )

    def _worth_at(self, index: int, width: int) -> float:
        return float(self._worth[index][width - 1])


def _cumulative_worth(importance: Floats) -> Floats:
    """What the first unit of a group is worth, what the first two are, and so on."""
    shares = importance / (importance.sum() + 1e-30)  # all may be zero
    return np.cumsum(shares + EVEN_SHARE / len(importance))


def _bundles(widths: Widths) -> list[Bundle]:
    if len(widths) <= MAX_SINGLE_GROUPS:
        return [(index,) for index in widths]
    by_width = sorted(widths, key=lambda index: widths[index])
    return [tuple(indices.tolist()) for indices in np.array_split(by_width, BUNDLES)]


class _Cut(NamedTuple):
    widths: Widths
    merit: float
    """The excess that it removes, for each unit of importance that it loses."""


def _narrowed(ranking: _Ranking, excess_of: Callable[[Widths], float]) -> Widths:
    """Cut in rounds, until nothing is in excess or nothing is left to cut."""
    widths = ranking.whole
    excess = excess_of(widths)
    while excess > 0 and any(width > MULTIPLE for width in widths.values()):
        cuts = []
        for bundle in ranking.bundles:
            narrower = {index: _shrunk(widths[index]) for index in bundle if widths[index] > MULTIPLE}
            if narrower:
                saving = excess - excess_of(widths | narrower)
                cuts.append(_Cut(narrower, saving / ranking.loss(widths, narrower)))
        cuts.sort(key=lambda cut: cut.merit, reverse=True)
        # Costing is the slow part, so every cut that is nearly as good as the best is made on one round's figures.
        least_merit = min(cuts[0].merit, NEARLY * cuts[0].merit)  # even the best may be negative
        for cut in cuts:
            if excess > 0 and cut.merit >= least_merit:
                widths = widths | cut.widths
                excess = excess_of(widths)
    return widths


def _shrunk(width: int) -> int:
    return max(MULTIPLE, int(width * SHRINK) // MULTIPLE * MULTIPLE)


def _refilled(ranking: _Ranking, widths: Widths, excess_of: Callable[[Widths], float]) -> Widths:
    """The last cut overshoots, and may have made earlier ones needless. Give back what fits, the best first."""
    too_costly: set[Bundle] = set()
    while True:
        options: dict[Bundle, Widths] = {}
        for bundle in ranking.bundles:
            is_whole = all(widths[index] == ranking.whole[index] for index in bundle)
            if not is_whole and bundle not in too_costly:
                options[bundle] = {
                    index: min(widths[index] + MULTIPLE, ranking.whole[index]) for index in bundle
                }
        if not options:
            return widths
        best = min(options, key=lambda bundle: ranking.loss(widths, options[bundle]))
        wider = widths | options[best]
        if excess_of(wider) <= 0:
            widths = wider
        else:
            too_costly.add(best)
