"""Window and event scores on the terminal."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..eeg.events import Event
from ..report.scores import score_rows
from ..report.wording import clock
from .terminal import say, table

if TYPE_CHECKING:
    from ..report.page import Answer


def score_table(columns: Mapping[str, Mapping[str, Any]]) -> None:
    """Print scores side by side, with their intervals, and say if they are simulated or leaky."""
    table(["", *columns], score_rows(columns))
    if any(scores["simulated"] for scores in columns.values()):
        say("This EEG is simulated.", "yellow")
    if any(scores["leaky"] for scores in columns.values()):
        say("These scores are leaky: the model has seen some of this signal.", "yellow")


def event_table(events: Sequence[Event]) -> None:
    rows = [
        (each.recording, clock(each.onset_s), f"{each.onset_s:.1f}", f"{each.duration_s:.1f}", each.score)
        for each in events
    ]
    if rows:
        table(("recording", "time", "onset (s)", "length (s)", "score"), rows)


def show_chance(answer: "Answer") -> None:
    from ..report.chance import IN_WORDS

    say(
        f"The result is {IN_WORDS[answer.answer]}. {answer.detail}",
        None if answer.tone == "good" else "yellow",
    )
