"""What a study found, and its files."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, Self

from ...core.errors import InputError
from ...core.outputs import Output
from ...core.records import ADDED, parse, plain, read_versioned, table_text, write_json
from ...eeg.scoring.records import Scores

FORMAT = 1
RESULTS = "results.json"
_TABLE = Output("a table of a study", b"protocol,")
METRICS = (
    "auc",
    "pr_auc",
    "accuracy",
    "sensitivity",
    "specificity",
    "precision",
    "f1",
    "balanced_accuracy",
    "classes.accuracy",
    "events.sensitivity",
    "events.false_alarms_per_hour",
    "events.time_in_warning",
    "events.p_value",
    "events.time_in_alarm",
    "events.corrected_false_alarms_per_hour",
    "events.p_value_time_of_day",
    "uncertainty.right",
    "uncertainty.wrong",
    "uncertainty.auc",
    "uncertainty.score_auc",
)
"""By the names of `Scores.named`."""
_FOLD_COLUMNS = "method", "protocol", "patient", "fold", "seed", "run", "parameters", "error"
_UNIT_COLUMNS = "method", "protocol", "patient", "unit", "seed", "metric", "value"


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

    @cached_property
    def scores(self) -> Scores | None:
        return Scores.from_dict(self.test, f"The result of {self.run}") if self.test else None

    def value(self, metric: str) -> float | None:
        return self.scores.named(metric) if self.scores else None

    def _scores_by_unit(self) -> dict[tuple[str, str], list[Scores]]:
        if self.scores is None:
            return {}
        if not self.people:
            return {(self.patient, self.fold): [self.scores]}
        everyone = "+".join(id for ids in self.people for id in ids)
        by_id = self.scores.patients or {everyone: self.scores}
        return {("", "+".join(ids)): [by_id[id] for id in ids if id in by_id] for ids in self.people}

    def units(self, metric: str) -> dict[tuple[str, str], float]:
        """The scores that are defined, by patient and fold, or by person."""
        means = {}
        for unit, parts in self._scores_by_unit().items():
            values = [scores.named(metric) for scores in parts]
            defined = [value for value in values if value is not None]
            if defined:
                means[unit] = fmean(defined)
        return means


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


def _fold_row(fold: Fold, simulated: bool) -> list[object]:
    leaky = fold.scores.leaky if fold.scores else None
    return [*(getattr(fold, name) for name in _FOLD_COLUMNS), leaky, simulated, *map(fold.value, METRICS)]


def _records_text(kind: type, records: Sequence[Summary | Comparison]) -> str:
    return table_text([column.name for column in fields(kind)], map(astuple, records))


def write_results(study: Study, out: Path) -> None:
    write_json(out / RESULTS, {"format": FORMAT, **plain(study)})  # first: it marks the folder as a study's
    rows = [_fold_row(fold, study.simulated) for fold in study.folds]
    _TABLE.write(out / "results.csv", table_text([*_FOLD_COLUMNS, "leaky", "simulated", *METRICS], rows))
    units = (
        [fold.method, fold.protocol, *unit, fold.seed, metric, value]
        for fold in study.folds
        for metric in study.metrics
        for unit, value in fold.units(metric).items()
    )
    _TABLE.write(out / "units.csv", table_text(_UNIT_COLUMNS, units))
    _TABLE.write(out / "summary.csv", _records_text(Summary, study.summary))
    _TABLE.write(out / "comparisons.csv", _records_text(Comparison, study.comparisons))
