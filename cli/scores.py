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
    from ..eeg.scoring.records import Scores

    records = {title: Scores.from_dict(scores) for title, scores in columns.items()}
    table(["", *records], score_rows(records))
    if any(scores.simulated for scores in records.values()):
        say("This EEG is simulated.", "yellow")
    if any(scores.leaky for scores in records.values()):
        say("These scores are leaky: the model has seen some of this signal.", "yellow")


def event_table(events: Sequence[Event]) -> None:
    rows = [
        (
            event.recording,
            clock(event.onset_s),
            f"{event.onset_s:.1f}",
            f"{event.duration_s:.1f}",
            event.score,
        )
        for event in events
    ]
    if rows:
        table(("recording", "time", "onset (s)", "length (s)", "score"), rows)


def chance_answer(scores: Mapping[str, Any]) -> "Answer":
    from ..eeg.scoring.records import Scores
    from ..report.chance import against_chance

    return against_chance(Scores.from_dict(scores))


def show_chance(answer: "Answer") -> None:
    from ..report.chance import IN_WORDS

    style = None if answer.tone == "good" else "yellow"
    say(f"The result is {IN_WORDS[answer.answer]}. {answer.detail}", style)
