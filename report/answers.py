"""The four answers that a run's report opens with. None claims more than was measured."""

from dataclasses import replace
from pathlib import Path

from ..core.run import Run
from ..eeg.dataset.preparation import duration_text
from ..eeg.dataset.record import data_record
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.records import Scores
from .chance import IN_WORDS, QUESTION, against_chance
from .device import usage
from .findings import Findings
from .page import Answer
from .wording import counted, size

ON_WHAT_DATA = "On what data?"
SIMULATED = "The EEG is simulated. These scores say nothing about real patients."
LEAKY = "These scores are leaky: the model has seen some of the signal that it is tested on."


def fits(run: Run, findings: Findings | None) -> Answer:
    question = "Does it fit?"
    if findings is None:
        return Answer(
            question, "Not known", f"There is no int8 model yet. Run: {run.command('compress')}", "open"
        )
    board = findings.board
    flash, ram, time = usage(findings, run.manifest.front_end.hop_s)
    detail = (
        f"{'The image' if findings.linked else 'The library'} takes {size(int(flash.used))} of {board.name}'s "
        f"{size(board.flash_bytes)} of flash and {size(int(ram.used))} of its {size(board.ram_bytes)} of RAM, and "
        f"{'' if time.measured else 'an estimated '}{time.share:.1%} of its time."
    )
    if max(flash.share, ram.share, time.share) > 1:
        return Answer(question, "No", detail, "bad")
    if not findings.linked:
        return Answer(question, "By estimate", f"{detail} No image has been linked yet.", "open")
    return Answer(question, "Yes", detail, "good")


def exact(run: Run, findings: Findings | None) -> Answer:
    question = "Is it exact?"
    if findings is None or not findings.validations:
        command = run.command("validate" if findings else "compress")
        return Answer(question, "Not checked", f"No device has run this model. Run: {command}", "open")
    for result in findings.validations.values():
        # A regression against a baseline is a failure too, but none of exactness.
        if len(result.failures) > sum(not check.passed for check in result.checks):
            answer = "No" if result.mismatches else "Not shown"
            return Answer(question, answer, f"On {result.board}: {result.failures[0]}", "bad")
    runs = [
        f"{counted(result.decisions, 'decision')} on {name} ({result.ran_on})"
        for name, result in findings.validations.items()
    ]
    return Answer(question, "Yes", f"No mismatch from raw sample to alarm, in {' and '.join(runs)}.", "good")


def chance(run: Run, scores: Scores | None) -> Answer:
    if scores is None:
        detail = f"It has not been scored on your EEG. Run: {run.command('evaluate', 'DATA')}"
        return Answer(QUESTION, "Not known", detail, "open")
    answer = against_chance(scores)
    if answer.answer == "No":
        return replace(answer, detail=f"It is {IN_WORDS['No']}. {answer.detail}")
    return answer


def _data_answer(
    source: str, simulated: bool, hours: float, seizures: int | None, windows: Windows | None
) -> Answer:
    """Clips have no count of `seizures`."""
    amount = "of short clips, which cannot show a false alarm rate"
    if seizures is not None:
        amount = f"with {counted(seizures, 'seizure')}"
        if windows:
            amount += f", of {counted(len(windows.patients), 'patient')}"
    detail = f"{source}: {duration_text(hours)} {amount}."
    if simulated:
        return Answer(ON_WHAT_DATA, "Simulated EEG", detail, "open")
    return Answer(ON_WHAT_DATA, "Recorded EEG", detail, "plain")


def on_what_data(run: Run, other: str | Path | None, windows: Windows | None) -> Answer:
    """The run's test part, or the `other` data that gave `windows`."""
    if other and windows:
        hours = sum(segment.duration_s for segment in windows.segments) / 3600
        seizures = len(windows.seizures) if windows.continuous else None
        return _data_answer(f"Tested on “{Path(other).name}”", windows.simulated, hours, seizures, windows)
    data = data_record(run)
    if not data.parts:
        return Answer(
            ON_WHAT_DATA, "None here", "The model came trained, and the run has no data of its own.", "open"
        )
    names = ", ".join(f"“{Path(corpus.path).name}”" for corpus in data.corpora)
    tested_on = (
        "windows mixed with the training data"
        if data.settings.split in ("shuffled", "none")
        else "held-out data"
    )
    test = data.parts["test"]
    seizures = test.seizures if data.continuous else None
    return _data_answer(f"From {names}. Tested on {tested_on}", data.simulated, test.hours, seizures, windows)
