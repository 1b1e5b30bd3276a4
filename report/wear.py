"""How a model does under the simulated conditions of wear, as the rows of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from .page import Section, Table

HEADER = (
    "condition",
    "caught",
    "latency, s",
    "false alarms",
    "stretches that ring",
    "blind",
    "blind seizures",
    "ROC area",
)
NOTE = (
    "The faults and artefacts are simulated, and added to the same recordings. A seizure is caught if the alarm "
    "starts in time. False alarms are as a wearer would hear them. A calm stretch lasts three minutes."
)


def wear_rows(scores: Sequence[Mapping[str, Any]]) -> list[list[object]]:
    """`scores` are those of `WearScore`, as they are stored."""
    return [
        [
            each["condition"],
            f"{each['caught']} of {each['seizures']}" if each["seizures"] else None,
            None if each["latency_s"] is None else f"{each['latency_s']:.1f}",
            each["false_alarms"],
            f"{each['ringing']} of {each['stretches']}" if each["stretches"] else None,
            f"{each['blind_share']:.1%}",
            each["blind_seizures"],
            each["auc"],
        ]
        for each in scores
    ]


def wear_section(trials: Sequence[tuple[str, Sequence[Mapping[str, Any]]]]) -> Section:
    """Each trial has a title, and its scores."""
    tables = []
    for title, scores in trials:
        rows = [
            [row[0], each["description"], *row[1:]]
            for row, each in zip(wear_rows(scores), scores, strict=True)
        ]
        tables.append(Table(title, [HEADER[0], "", *HEADER[1:]], rows, NOTE, labels=2, wide=True))
    return Section("Simulated wear", tables)
