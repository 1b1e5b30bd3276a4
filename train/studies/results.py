"""What a study found, and its files."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from statistics import fmean
from typing import Any, Self

from ...core.errors import InputError
from ...core.outputs import Output
from ...core.records import ADDED, parse, plain, read_versioned, table_text, write_json

FORMAT = 1
RESULTS = "results.json"
_TABLE = Output("a table of a study", b"protocol,")
METRICS = (
    *("auc", "pr_auc", "accuracy", "sensitivity", "specificity", "precision", "f1"),
    *("balanced_accuracy", "classes.accuracy"),
    *("events.sensitivity", "events.false_alarms_per_hour", "events.time_in_warning", "events.p_value"),
    *("events.time_in_alarm", "events.corrected_false_alarms_per_hour", "events.p_value_time_of_day"),
    *("uncertainty.right", "uncertainty.wrong", "uncertainty.auc", "uncertainty.score_auc"),
)


def _value(scores: Mapping[str, Any], metric: str) -> float | None:
    if metric == "balanced_accuracy":
        first, second = scores.get("sensitivity"), scores.get("specificity")
        return None if first is None or second is None else float(first + second) / 2
    group, _, name = metric.rpartition(".")
    value: float | None = ((scores.get(group) or {}) if group else scores).get(name)
    return value


@dataclass(frozen=True)
class Fold:
    """One training of a study. It has `test` scores and a `run` within the study's folder, or an `error`.

    Where a split tests on groups of new people, `people` has the ids of each, and each is a unit of its own.
    """

    method: str
    protocol: str
    patient: str
    fold: str
    seed: int
    run: str = ""
    parameters: int | None = None
    test: dict[str, Any] | None = None
    error: str | None = None
    people: tuple[tuple[str, ...], ...] = field(default=(), metadata=ADDED)

    def value(self, metric: str) -> float | None:
        return _value(self.test or {}, metric)

    def units(self, metric: str) -> dict[tuple[str, str], float]:
        """The scores that are defined, by patient and fold, or by person."""
        test = self.test or {}
        scores = {(self.patient, self.fold): [test]}
        if self.people:
            by_id = test.get("patients") or {"+".join(map("+".join, self.people)): test}
            scores = {("", "+".join(ids)): [by_id.get(id, {}) for id in ids] for ids in self.people}
        values = {
            unit: [value for each in own if (value := _value(each, metric)) is not None]
            for unit, own in scores.items()
        }
        return {unit: fmean(own) for unit, own in values.items() if own}


@dataclass(frozen=True)
class Summary:
    """The mean and the deviation over `units`, which are folds or people, and each the mean of its seeds."""

    method: str
    protocol: str
    metric: str
    mean: float | None
    deviation: float | None
    units: int
    published: float | None
    leaky: bool


@dataclass(frozen=True)
class Comparison:
    """`second` less `first`, and the two-sided Wilcoxon signed-rank test. `wins` are the pairs above zero.

    `low` and `high` are the 95% interval of the mean difference. `p_holm` is the p-value after Holm's correction
    for all comparisons of the study. A study of the first release has none of these three.
    """

    protocol: str
    first: str
    second: str
    metric: str
    pairs: int
    wins: int
    difference: float
    p_value: float
    low: float | None = None
    high: float | None = None
    p_holm: float | None = None


@dataclass(frozen=True)
class Study:
    """What `results.json` holds. `folds` has every training, also those that failed.

    `data` is the first of the `corpora`, which are listed if there are several.
    """

    title: str
    data: str
    simulated: bool
    metrics: tuple[str, ...]
    summary: tuple[Summary, ...]
    comparisons: tuple[Comparison, ...]
    folds: tuple[Fold, ...]
    warnings: tuple[str, ...]
    corpora: tuple[str, ...] = field(default=(), metadata=ADDED)

    @classmethod
    def open(cls, folder: str | Path) -> Self:
        path = Path(folder, RESULTS).expanduser()
        if not path.exists():
            raise InputError(f"{folder} has no {RESULTS}. If its study was interrupted, repeat the command.")
        return parse(cls, read_versioned(path, FORMAT), path)

    @property
    def failed(self) -> tuple[Fold, ...]:
        return tuple(fold for fold in self.folds if fold.error)


def check_tables(out: Path) -> None:
    """Refuse, before any fold is run, to write over a table that the user has changed."""
    for name in ("results.csv", "units.csv", "summary.csv", "comparisons.csv"):
        _TABLE.check(out / name)


def write_results(study: Study, out: Path) -> None:
    names = "method", "protocol", "patient", "fold", "seed", "run", "parameters", "error"
    rows = []
    for fold in study.folds:
        marks = fold.test and fold.test["leaky"], study.simulated
        rows.append([*(getattr(fold, name) for name in names), *marks, *map(fold.value, METRICS)])
    write_json(out / RESULTS, {"format": FORMAT, **plain(study)})  # first: it marks the folder as a study's
    _TABLE.write(out / "results.csv", table_text([*names, "leaky", "simulated", *METRICS], rows))
    header = ["method", "protocol", "patient", "unit", "seed", "metric", "value"]
    units = (
        [fold.method, fold.protocol, *unit, fold.seed, metric, value]
        for fold in study.folds
        for metric in study.metrics
        for unit, value in fold.units(metric).items()
    )
    _TABLE.write(out / "units.csv", table_text(header, units))
    for name, kind, records in (
        ("summary.csv", Summary, study.summary),
        ("comparisons.csv", Comparison, study.comparisons),
    ):
        _TABLE.write(out / name, table_text([each.name for each in fields(kind)], map(astuple, records)))
