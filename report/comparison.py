"""The page that sets two runs side by side, on the same EEG."""

from dataclasses import dataclass
from pathlib import Path

from ..compress.record import compression_of
from ..core.decision import SCORE_ONE, Policy
from ..core.errors import InputError
from ..core.run import Run
from ..eeg.dataset.preparation import duration_text
from ..eeg.dataset.stored import has_data, open_data, open_part, windows_for
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.detection import latencies_s
from ..eeg.scoring.records import DetectionScores, EventScores, Scores
from ..eeg.scoring.szcore import by_recording
from ..train.notes import spec_of
from ..train.personal.personalising import personalising_of
from ..train.policy import Assessed
from ..train.run_models import RunModels
from .answers import SIMULATED
from .page import Answer, Page, Section, Table
from .personalising import personalising_section
from .risk import timeline_section
from .scores import score_rows
from .wording import clock, counted, size

MOST_SEIZURES = 200


@dataclass(frozen=True, eq=False)
class _Side:
    """A run's deployed model on the EEG that both are scored on."""

    name: str
    run: Run
    policy: Policy
    assessed: Assessed

    @property
    def model(self) -> str:
        return "float" if self.run.compression() is None else "int8"

    @property
    def windows(self) -> Windows:
        return self.assessed.windows

    @property
    def scores(self) -> Scores:
        return self.assessed.scores


def _sides(runs: tuple[Run, Run], data: str | Path | None, threshold: float | None) -> list[_Side]:
    """Without `data`, on the test part of the first run that has one."""
    owner = next((run for run in runs if has_data(run)), None)
    if data is None and owner is None:
        raise InputError("Both runs came trained, and have no test data. Name some EEG after them, as DATA.")
    names = [run.path.name for run in runs]
    if names[0] == names[1]:
        names = [f"{run.path.parent.name}/{run.path.name} ({place})" for place, run in enumerate(runs, 1)]
    sides = []
    for name, run in zip(names, runs, strict=True):
        models = RunModels(run, threshold, None)
        if data is not None:
            windows = open_data(run, data, models.front_end)
        elif owner is run:
            windows = open_part(run, "test", models.front_end)
        else:
            assert owner
            windows = windows_for(run, open_part(owner, "test"), models.front_end)
        sides.append(_Side(name, run, models.policy, models.deployed(windows)))
    return sides


def _answer(question: str, sides: list[_Side], values: list[str], detail: str) -> Answer:
    names = f"{sides[0].name} against {sides[1].name}."
    return Answer(question, " against ".join(values), f"{names} {detail}", "plain")


def _event_answers(sides: list[_Side], events: list[EventScores]) -> list[Answer]:
    answers = []
    if events[0].seizures:
        caught = [f"{scores.caught:,}" for scores in events]
        answers.append(_answer("Seizures caught", sides, caught, f"There are {events[0].seizures:,}."))
    false = [f"{scores.wrong_alarms:,}" for scores in events]
    answers.append(_answer("False alarms", sides, false, f"In {duration_text(events[0].hours)}."))
    delays_s = [scores.latency_s if isinstance(scores, DetectionScores) else None for scores in events]
    if None not in delays_s:
        delays = [f"{delay_s:.0f} s" for delay_s in delays_s]
        answers.append(_answer("Latency", sides, delays, "The median, over the seizures that each catches."))
    return answers


def _answers(sides: list[_Side]) -> list[Answer]:
    answers = []
    events = [side.scores.events for side in sides if side.scores.events]
    if len(events) == len(sides):
        answers += _event_answers(sides, events)
    areas = [side.scores.auc for side in sides]
    if None not in areas:
        answers.append(_answer("ROC area", sides, [f"{area:.3f}" for area in areas], "Over all windows."))
    return answers


def _seizure_table(sides: list[_Side]) -> list[Table]:
    if not all(isinstance(side.scores.events, DetectionScores) for side in sides):
        return []
    delays: dict[tuple[str, int], list[str]] = {}
    for place, side in enumerate(sides):
        for detected in by_recording(side.windows, side.assessed.decisions):
            for seizure in detected.seizures:
                latency_s = latencies_s(detected, [seizure])
                row = delays.setdefault((detected.recording.name, round(seizure[0])), ["-", "-"])
                row[place] = f"{latency_s[0]:.0f} s" if latency_s else "missed"
    rows = [[name, clock(onset_s), *row] for (name, onset_s), row in delays.items()]
    note = "From the onset to the alarm."
    if len(rows) > MOST_SEIZURES:
        note += f" The first {MOST_SEIZURES} of {len(rows):,} are shown."
    header = ["recording", "onset", *(side.name for side in sides)]
    return [Table("Each seizure", header, rows[:MOST_SEIZURES], note)] if rows else []


def _facts(side: _Side) -> dict[str, object]:
    policy, cost = side.policy, compression_of(side.run)
    return {
        "model": f"{spec_of(side.run).name}, in {side.model}",
        "channels": ", ".join(side.windows.channels),
        "rate": f"{side.windows.rate_hz:g} Hz",
        "alarm": f"{policy.k} of {policy.n} scores of {policy.threshold / SCORE_ONE:.3f} or more",
        "flash, estimated": size(cost.flash_bytes) if cost else None,
        "RAM": size(cost.ram_bytes) if cost else None,
        "instructions a decision, estimated": cost.instructions_per_decision if cost else None,
    }


def _flags(sides: list[_Side], threshold: float | None) -> list[str]:
    flags = [SIMULATED] if sides[0].scores.simulated else []
    flags += [
        f"The scores of {side.name} are leaky: it has seen some of this signal. Name other EEG after the two runs."
        for side in sides
        if side.scores.leaky
    ]
    if not sides[0].windows.context.marked:
        flags.append("This EEG has no labels, so every alarm counts as false.")
    if threshold is not None:
        flags.append(f"The scores are at a threshold of {threshold:g}, which is not the devices'.")
    return flags


def comparison_page(first: Run, second: Run, data: str | Path | None, threshold: float | None) -> Page:
    if (first.manifest.task, first.manifest.classes) != (second.manifest.task, second.manifest.classes):
        raise InputError(
            f"{first.path.name} tells {' from '.join(first.manifest.classes)}, and {second.path.name} tells "
            f"{' from '.join(second.manifest.classes)}. Only runs of one task can be set side by side."
        )
    sides = _sides((first, second), data, threshold)
    names = [side.name for side in sides]
    facts = [_facts(side) for side in sides]
    scores = Table("Scores", ["", *names], score_rows({side.name: side.scores for side in sides}), wide=True)
    rows = [[key, facts[0][key], facts[1][key]] for key in facts[0]]
    models = Table("The runs", ["", *names], rows, labels=3)
    sections = [Section("Side by side", [models, *_seizure_table(sides), scores])]
    for side in sides:
        timeline = timeline_section(side.windows, side.assessed.decisions, side.policy, side.model)
        sections.append(Section(f"{timeline.title}: {side.name}", timeline.blocks, timeline.lead))
    sections.append(personalising_section(personalising_of(first) or personalising_of(second)))
    recordings = counted(len({segment.recording.name for segment in sides[0].windows.segments}), "recording")
    return Page(
        title=f"{names[0]} against {names[1]}",
        subtitle=f"Both are scored on the same {recordings}, each by its own alarm logic.",
        flags=_flags(sides, threshold),
        verdict=_answers(sides),
        sections=sections,
        warnings=list(dict.fromkeys(warning for side in sides for warning in side.windows.warnings)),
    )
