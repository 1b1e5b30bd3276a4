"""Window and event scores as the rows of a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .wording import cell

if TYPE_CHECKING:
    from ..eeg.scoring.records import Scores

_ROWS = {
    "auc": "ROC area",
    "pr_auc": "precision-recall area",
    "accuracy": "accuracy",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "precision": "precision",
    "f1": "F1",
    "windows": "windows",
    "uncertain": "discarded as uncertain",
    "no_signal": "without a signal",
    "blind_share": "share of the time blind",
    "blind_seizures": "seizures while blind",
    "classes.accuracy": "accuracy over all classes",
    "uncertainty.right": "uncertainty when right",
    "uncertainty.wrong": "uncertainty when wrong",
    "events.seizures": "seizures",
    "events.sensitivity": "event sensitivity",
    "events.chance_sensitivity": "sensitivity of chance",
    "events.false_alarms": "false alarms",
    "events.false_alarms_per_hour": "false alarms an hour",
    "events.corrected_false_alarms_per_hour": "the same, outside refractory time",
    "events.early_alarms": "early alarms",
    "events.strict_false_alarms_per_day": "false or early alarms a day",
    "events.audible_false_alarms": "false alarms as heard, unmerged",
    "events.audible_false_alarms_per_day": "the same, a day",
    "events.time_in_alarm": "background time in alarm",
    "events.latency_s": "latency, s",
    "events.f1": "event F1",
    "events.szcore.event_results.f1": "event F1, mean of subjects",
    "events.szcore.sample_results.f1": "sample F1, mean of subjects",
    "events.time_in_warning": "time in warning",
    "events.p_value": "p against chance",
    "events.p_value_time_of_day": "p against the time of day",
}
_HIDDEN_AT_ZERO = "uncertain", "no_signal", "blind_seizures"


def score_title(key: str) -> str:
    return _ROWS.get(key) or key.replace("_", " ").replace(".", ": ")


def score_entry(scores: "Scores", key: str) -> str | None:
    """A score with its interval, if it has one."""
    value = scores.named(key)
    if value is None or (key in _HIDDEN_AT_ZERO and not value):
        return None
    one_decimal = key.endswith(("_s", "_per_day"))
    text = f"{value:,.1f}" if one_decimal else cell(value)
    interval = scores.interval_of(key)
    if interval is None:
        return text
    low, high = interval
    if one_decimal:
        return f"{text} ({low:,.1f} to {high:,.1f})"
    return f"{text} ({low:.2f} to {high:.2f})"


def score_rows(columns: Mapping[str, "Scores"]) -> list[list[str | None]]:
    """A row for each score that any column has."""
    rows = [
        [title, *(score_entry(scores, key) for scores in columns.values())] for key, title in _ROWS.items()
    ]
    return [row for row in rows if any(row[1:])]
