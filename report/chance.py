"""Whether scores are better than chance, in words."""

from ..eeg.dataset.preparation import duration_text
from ..eeg.scoring.chance import better_than_chance
from ..eeg.scoring.records import DetectionScores, EventScores, Scores
from .page import Answer, Tone
from .wording import counted

QUESTION = "Better than chance?"
IN_WORDS = {
    "Yes": "better than chance",
    "No": "no better than chance",
    "Too little data": "open, since there is too little data to tell it from chance",
    "Not known": "not comparable with chance",
}
_TONES: dict[str, Tone] = {"Yes": "good", "No": "bad"}


def _alarms(events: EventScores) -> str:
    text = counted(events.false_alarms, "false alarm")
    if isinstance(events, DetectionScores) and events.early_alarms:
        text += f" and {events.early_alarms:,} early"
    text += f" in {duration_text(events.hours)}"
    if events.seizures:
        verb = "detected" if isinstance(events, DetectionScores) else "predicted"
        text = f"{events.caught:,} of {counted(events.seizures, 'seizure')} {verb}, with {text}"
    if isinstance(events, DetectionScores) and events.time_in_alarm is not None:
        text += f", and {events.time_in_alarm:.1%} of the background in alarm"
    if events.p_against_chance is not None:
        text += f". Chance would catch {events.strongest_chance:.0%}: p = {events.p_against_chance:.2g}"
    return f"{text}."


def against_chance(scores: Scores) -> Answer:
    """Alarms are set against alarms that come as often at random. Where there are none, the ROC area decides."""
    details = [_alarms(scores.events)] if scores.events else []
    if interval := scores.intervals["auc"]:
        low, high = interval
        details.append(f"ROC area {scores.auc:.3f}, with a 95% interval of {low:.2f} to {high:.2f}.")
    elif scores.events is None or scores.events.p_value is None:
        return Answer(
            QUESTION, "Not known", " ".join(["The test data has one class only.", *details]), "open"
        )
    answer: str = better_than_chance(scores)
    if scores.leaky and answer != "No":  # a leak can only flatter
        answer = "Not known"
        details.insert(0, "The test is leaky.")
    return Answer(QUESTION, answer, " ".join(details), _TONES.get(answer, "open"))
