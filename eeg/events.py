"""The table of events that goes round the wearer's loop: `detect` and `log` write it, and a review fills it in."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from ..core.records import table_text

COLUMNS = ("onset", "duration", "verdict", "source", "score", "file")
"""The file's name comes last, since EDFbrowser counts the commas in a quoted cell too."""
UNREVIEWED = "unreviewed"

EventSource = Literal["alarm", "near miss", "mark", "fault"]


@dataclass(frozen=True)
class Event:
    """`onset_s` counts from the start of `recording`. That of an alarm is the moment at which it is raised.

    `score` is the mean probability while the event lasts. A wearer's mark and a device's fault have none.
    """

    recording: str
    onset_s: float
    duration_s: float
    score: float | None
    source: EventSource = "alarm"

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


def events_table(events: Iterable[Event]) -> str:
    """The events as CSV, before anybody has judged them."""
    rows = []
    for event in events:
        score = "" if event.score is None else round(event.score, 4)
        onset_s = round(event.onset_s, 2)
        duration_s = round(event.duration_s, 2)
        rows.append((onset_s, duration_s, UNREVIEWED, event.source, score, event.recording))
    return table_text(COLUMNS, rows)
