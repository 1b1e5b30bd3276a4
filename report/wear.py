"""How a model does under the simulated conditions of wear, as the rows of a table."""

from collections.abc import Sequence

from ..train.wear_trial import WearScore
from .page import Table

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


def wear_row(score: WearScore) -> list[object]:
    return [
        score.condition,
        f"{score.caught} of {score.seizures}" if score.seizures else None,
        None if score.latency_s is None else f"{score.latency_s:.1f}",
        score.false_alarms,
        f"{score.ringing} of {score.stretches}" if score.stretches else None,
        f"{score.blind_share:.1%}",
        score.blind_seizures,
        score.auc,
    ]


def wear_table(title: str, scores: Sequence[WearScore]) -> Table:
    """With each condition's description beside its name."""
    rows = [[score.condition, score.description, *wear_row(score)[1:]] for score in scores]
    return Table(title, [HEADER[0], "", *HEADER[1:]], rows, NOTE, labels=2, wide=True)
