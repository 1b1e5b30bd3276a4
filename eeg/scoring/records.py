"""Scores as records. Users and JSON get them as dictionaries with the same names, from `Scores.as_dict`.

A score that is undefined is None. So is one that a run of an earlier release did not store, which is why the later
fields have defaults.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from ...core.records import ADDED, as_dict, parse

Interval = tuple[float, float]
Intervals = Mapping[str, Interval | None]
"""The 95% interval of a score, under that score's name."""


@dataclass(frozen=True, kw_only=True)
class SzcoreScores:
    """Under SzCORE's own names. `fpRate` is for a day."""

    sensitivity: float | None
    precision: float | None
    f1: float | None
    fpRate: float | None


@dataclass(frozen=True, kw_only=True)
class SubjectMeans:
    """The mean of the subjects' `SzcoreScores`, and their deviation."""

    sensitivity: float | None
    sensitivity_std: float | None
    precision: float | None
    precision_std: float | None
    f1: float | None
    f1_std: float | None
    fpRate: float | None
    fpRate_std: float | None


@dataclass(frozen=True, kw_only=True)
class SzcoreResults:
    sample_results: SubjectMeans
    event_results: SubjectMeans


@dataclass(frozen=True, kw_only=True)
class DetectionScores:
    """`false_alarms` are SzCORE's. The strict rate adds the `early_alarms`, and the audible ones are not merged."""

    seizures: int
    detected: int
    sensitivity: float | None
    precision: float | None
    f1: float | None
    false_alarms: int
    hours: float
    false_alarms_per_hour: float | None
    false_alarms_per_day: float | None
    latency_s: float | None
    early_alarms: int | None = None
    strict_hours: float | None = None
    strict_false_alarms_per_day: float | None = None
    audible_false_alarms: int | None = None
    audible_false_alarms_per_day: float | None = None
    background_hours: float | None = None
    hours_outside_tolerances: float | None = None
    time_in_alarm: float | None = None
    chance_sensitivity: float | None = None
    p_value: float | None = None
    samples: SzcoreScores | None = None
    szcore: SzcoreResults | None = None
    intervals: Intervals

    @property
    def caught(self) -> int:
        return self.detected

    @property
    def wrong_alarms(self) -> int:
        """The false ones and the early ones."""
        return self.false_alarms + (self.early_alarms or 0)

    @property
    def alarmed_share(self) -> float:
        return self.time_in_alarm or 0

    @property
    def hours_at_risk(self) -> float:
        return self.hours if self.background_hours is None else self.background_hours

    @property
    def strongest_chance(self) -> float:
        return self.chance_sensitivity or 0

    @property
    def p_against_chance(self) -> float | None:
        return self.p_value


@dataclass(frozen=True, kw_only=True)
class PredictionScores:
    """Chance is tried twice: as alarms at random, and as alarms that know the time of day."""

    seizures: int
    predicted: int
    sensitivity: float | None
    true_alarms: int
    false_alarms: int
    ignored_alarms: int
    hours: float
    false_alarms_per_hour: float | None
    armed_hours: float | None = None
    corrected_false_alarms_per_hour: float | None = None
    time_in_warning: float | None
    warning_time_s: float | None
    chance_sensitivity: float | None
    p_value: float | None
    chance_sensitivity_time_of_day: float | None = None
    p_value_time_of_day: float | None = None
    intervals: Intervals

    @property
    def caught(self) -> int:
        return self.predicted

    @property
    def wrong_alarms(self) -> int:
        return self.false_alarms

    @property
    def alarmed_share(self) -> float:
        return self.time_in_warning or 0

    @property
    def hours_at_risk(self) -> float:
        return self.hours

    @property
    def strongest_chance(self) -> float:
        return max(self.chance_sensitivity or 0, self.chance_sensitivity_time_of_day or 0)

    @property
    def p_against_chance(self) -> float | None:
        """Against the stronger of the two."""
        if self.p_value is None:
            return None
        return max(self.p_value, self.p_value_time_of_day or 0)


EventScores = DetectionScores | PredictionScores


@dataclass(frozen=True, kw_only=True)
class WindowScores:
    """Of the positive class against the rest."""

    auc: float | None = None
    pr_auc: float | None = None
    accuracy: float | None = None
    sensitivity: float | None = None
    specificity: float | None = None
    precision: float | None = None
    f1: float | None = None
    windows: int
    positives: int
    intervals: Intervals


@dataclass(frozen=True)
class MutedChannel:
    channel: str
    share: float


@dataclass(frozen=True)
class ClassScores:
    """`confusion` has a row for each true class, and a column for each answer."""

    names: list[str]
    accuracy: float
    confusion: list[list[int]]


@dataclass(frozen=True)
class UncertaintyScores:
    """The mean uncertainty level of `right` and of `wrong` decisions, and its ROC area for finding the wrong ones.

    `score_auc` is the control, which any model has: the same area for the score's nearness to the level's own
    centre. The two differ only in the spread of the samples.
    """

    right: float | None
    wrong: float | None
    auc: float | None = None
    score_auc: float | None = None


@dataclass(frozen=True, kw_only=True)
class Scores(WindowScores):
    """`events` need a timeline. An uncertain decision counts as negative, and `confident` leaves those out."""

    no_signal: int
    blind_share: float | None = None
    blind_seizures: int | None = None
    muted_channels: list[MutedChannel] = field(default_factory=list)
    uncertain: int
    simulated: bool
    leaky: bool
    events: EventScores | None
    confident: WindowScores | None = field(default=None, metadata=ADDED)
    classes: ClassScores | None = field(default=None, metadata=ADDED)
    patients: "dict[str, Scores] | None" = field(default=None, metadata=ADDED)
    uncertainty: UncertaintyScores | None = field(default=None, metadata=ADDED)

    @classmethod
    def from_dict(cls, scores: Mapping[str, Any], source: object = "A record of scores") -> Self:
        return parse(cls, scores, source)

    def as_dict(self) -> dict[str, Any]:
        return as_dict(self)

    @property
    def balanced_accuracy(self) -> float | None:
        if self.sensitivity is None or self.specificity is None:
            return None
        return (self.sensitivity + self.specificity) / 2

    def _holder(self, groups: list[str]) -> object:
        holder: object = self
        for group in groups:
            holder = getattr(holder, group, None)
        return holder

    def named(self, name: str) -> float | None:
        """A score by the name that recipes and tables use, such as "auc" or "events.sensitivity"."""
        *groups, last = name.split(".")
        return getattr(self._holder(groups), last, None)

    def interval_of(self, name: str) -> Interval | None:
        *groups, last = name.split(".")
        holder = self._holder(groups)
        if isinstance(holder, WindowScores | EventScores):
            return holder.intervals.get(last)
        return None
