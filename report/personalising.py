"""What personalising has changed, in words and as a table."""

from ..eeg.dataset.preparation import duration_text
from ..train.personal.change import Change, Tally
from ..train.personal.personalising import Personalising
from .page import Section, Table
from .wording import counted

HEADER = ("", "before", "after")


def _caught(tally: Tally, change: Change) -> str:
    caught = f"{tally.caught} of {change.seizures}"
    if tally.latency_s is None:
        return caught
    return f"{caught}, a median of {tally.latency_s:.0f} s after the marked onset"


def _background(change: Change) -> str:
    return f"{duration_text(change.hours)} of background"


def change_rows(change: Change) -> list[list[object]]:
    rows: list[list[object]] = []
    if change.seizures:
        rows.append(["seizures caught", _caught(change.before, change), _caught(change.after, change)])
    if change.hours:
        title = f"false alarms in {_background(change)}"
        rows.append([title, len(change.before.false_alarms), len(change.after.false_alarms)])
    return rows


def held_out_sentences(done: Personalising) -> list[str]:
    """Counts that are too small to mean anything are not given."""
    change = done.held_out
    before, after = change.before, change.after
    if change.tells_of_seizures:
        seizures = f"It catches {_caught(after, change)}. Before, it caught {_caught(before, change)}."
    else:
        seizures = f"With {counted(change.seizures, 'seizure')}, there is too little to tell whether it catches more."
    if change.tells_of_false_alarms:
        raised = counted(len(after.false_alarms), "false alarm")
        alarms = (
            f"It raises {raised} in {_background(change)}. Before, it raised {len(before.false_alarms):,}."
        )
    else:
        alarms = f"With {_background(change)}, there is too little to tell whether it rings less."
    return [seizures, alarms]


def held_out_title(done: Personalising) -> str:
    where = "each third of the data held out in turn" if done.cross_validated else "the test part"
    return f"On EEG that it did not learn from ({where})"


def personalising_section(done: Personalising | None) -> Section:
    title = "Against the detector that it started from"
    if done is None:
        return Section(title, [])
    note = "These figures only show that it has learned. They say nothing of new EEG."
    taught = Table("On the EEG that it learned from", HEADER, change_rows(done.taught), note)
    return Section(title, [taught], f"{held_out_title(done)}, in float. {' '.join(held_out_sentences(done))}")
