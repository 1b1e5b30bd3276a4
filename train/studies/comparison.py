"""The folds of a study as means, and as paired tests between its methods."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from statistics import fmean

import numpy as np

from ...core.arrays import Floats
from .recipe import Arm, Recipe
from .results import Comparison, Fold, Summary


def _of_arm(folds: Sequence[Fold], arm: Arm) -> list[Fold]:
    return [fold for fold in folds if (fold.method, fold.protocol) == (arm.method, arm.protocol)]


def _values(folds: Sequence[Fold], arm: Arm, metric: str) -> dict[tuple[str, str], dict[int, float]]:
    """By unit, and then by seed. One id in two corpora is taken for one person, as when they are pooled."""
    values: dict[tuple[str, str], dict[int, list[float]]] = defaultdict(dict)
    for fold in _of_arm(folds, arm):
        for unit, value in fold.units(metric).items():
            values[unit].setdefault(fold.seed, []).append(value)
    return {unit: {seed: fmean(seeds[seed]) for seed in seeds} for unit, seeds in values.items()}


def summarize(recipe: Recipe, folds: Sequence[Fold]) -> tuple[Summary, ...]:
    rows = []
    for arm in recipe.arms:
        leaky = any(fold.scores.leaky for fold in _of_arm(folds, arm) if fold.scores)
        for metric in recipe.metrics:
            means = [np.mean(list(seeds.values())) for seeds in _values(folds, arm, metric).values()]
            mean = float(np.mean(means)) if means else None
            deviation = float(np.std(means, ddof=1)) if len(means) > 1 else None
            published = arm.published.get(metric)
            rows.append(
                Summary(arm.method, arm.protocol, metric, mean, deviation, len(means), published, leaky)
            )
    return tuple(rows)


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjusted p-values: calling those below 0.05 significant errs anywhere in at most 5% of studies."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    result: list[float] = adjusted.clip(max=1).tolist()
    return result


def _compared(recipe: Recipe) -> Iterator[tuple[Arm, Arm]]:
    """Any two methods that answer one question under one protocol; or each with the controls, which come first."""
    rank = {name: place for place, name in enumerate(recipe.controls)}
    for pair in combinations(recipe.arms, 2):
        first, second = sorted(pair, key=lambda arm: rank.get(arm.method, len(rank)))
        same = all(first.options.get(name) == second.options.get(name) for name in ("task", "classes"))
        if same and first.protocol == second.protocol and (not rank or first.method in rank):
            yield first, second


def _paired_test(first: Arm, second: Arm, metric: str, gains: Floats) -> Comparison:
    from scipy import stats

    p_value = float(stats.wilcoxon(gains[gains != 0]).pvalue) if np.count_nonzero(gains) > 1 else 1.0
    mean, wins = float(gains.mean()), int(np.sum(gains > 0))
    row = Comparison(first.protocol, first.method, second.method, metric, len(gains), wins, mean, p_value)
    if len(gains) < 2:
        return row
    reach = float(stats.t.ppf(0.975, len(gains) - 1) * gains.std(ddof=1) / np.sqrt(len(gains)))
    return replace(row, low=mean - reach, high=mean + reach)


def compare(recipe: Recipe, folds: Sequence[Fold]) -> tuple[Comparison, ...]:
    """A pair is a unit that both methods have. Seeds are averaged first: they bring no new data, and so no evidence."""
    metric = recipe.metrics[0]
    rows = []
    for first, second in _compared(recipe):
        before, after = _values(folds, first, metric), _values(folds, second, metric)
        gains = []
        for unit, seeds in before.items():
            differences = [after[unit][seed] - seeds[seed] for seed in seeds if seed in after.get(unit, ())]
            if differences:
                gains.append(np.mean(differences))
        if gains:
            rows.append(_paired_test(first, second, metric, np.array(gains)))
    adjusted = holm([row.p_value for row in rows])
    return tuple(replace(row, p_holm=p_holm) for row, p_holm in zip(rows, adjusted, strict=True))
