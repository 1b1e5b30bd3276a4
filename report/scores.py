"""Window and event scores as the rows of a table."""

from collections.abc import Mapping
from typing import Any

from .wording import cell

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


def score_title(key: str) -> str:
    return _ROWS.get(key) or key.replace("_", " ").replace(".", ": ")


def score_entry(scores: Mapping[str, Any], key: str) -> str | None:
    *groups, name = key.split(".")
    for group in groups:
        scores = scores.get(group) or {}
    value, interval = scores.get(name), scores.get("intervals", {}).get(name)
    if value is None or (name in ("uncertain", "no_signal", "blind_seizures") and not value):
        return None
    if name.endswith(("_s", "_per_day")):
        return f"{value:,.1f}" + (f" ({interval[0]:,.1f} to {interval[1]:,.1f})" if interval else "")
    return cell(value) + (f" ({interval[0]:.2f} to {interval[1]:.2f})" if interval else "")


def score_rows(columns: Mapping[str, Mapping[str, Any]]) -> list[list[str | None]]:
    """A row for each score that any column has."""
    rows = [
        [title, *(score_entry(scores, key) for scores in columns.values())] for key, title in _ROWS.items()
    ]
    return [row for row in rows if any(row[1:])]
