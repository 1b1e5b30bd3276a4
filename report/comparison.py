"""The page that sets two runs side by side, on the same EEG."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.decision import SCORE_ONE, Decisions, Policy
from ..core.errors import InputError
from ..core.run import Run
from ..eeg.dataset.preparation import duration_text
from ..eeg.dataset.stored import has_data, open_data, open_part, windows_for
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.detection import latencies_s
from ..eeg.scoring.szcore import by_recording
from ..train.evaluation import Scorer
from ..train.personal.personalising import personalising_of
from .page import Answer, Page, Section, Table
from .personalising import personalising_section
from .risk import timeline_section
from .scores import score_rows
from .verdict import SIMULATED
from .wording import clock, counted, size

MOST_SEIZURES = 200


@dataclass(frozen=True, eq=False)
class _Side:
    """A run's deployed model on the EEG that both are scored on."""

    name: str
    run: Run
    policy: Policy
    windows: Windows
    decisions: Decisions
    scores: dict[str, Any]

    @property
    def model(self) -> str:
        return "float" if self.run.compression() is None else "int8"

    @property
    def events(self) -> dict[str, Any]:
        return self.scores["events"] or {}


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
        scorer = Scorer(run, threshold, None)
        if data is not None:
            windows = open_data(run, data, scorer.front_end)
        elif owner is run:
            windows = open_part(run, "test", scorer.front_end)
        else:
            assert owner
            windows = windows_for(run, open_part(owner, "test"), scorer.front_end)
        sides.append(_Side(name, run, scorer.policy, windows, *scorer.deployed(windows)))
    return sides


def _answer(question: str, sides: list[_Side], values: list[str], detail: str) -> Answer:
    names = f"{sides[0].name} against {sides[1].name}."
    return Answer(question, " against ".join(values), f"{names} {detail}", "plain")


def _verdict(sides: list[_Side]) -> list[Answer]:
    events, areas = [side.events for side in sides], [side.scores["auc"] for side in sides]
    answers = []
    if events[0].get("seizures"):
        caught = [f"{each.get('detected', each.get('predicted')):,}" for each in events]
        answers.append(_answer("Seizures caught", sides, caught, f"There are {events[0]['seizures']:,}."))
    if events[0]:
        false = [f"{each['false_alarms'] + each.get('early_alarms', 0):,}" for each in events]
        answers.append(_answer("False alarms", sides, false, f"In {duration_text(events[0]['hours'])}."))
    if all(each.get("latency_s") is not None for each in events):
        delays = [f"{each['latency_s']:.0f} s" for each in events]
        answers.append(_answer("Latency", sides, delays, "The median, over the seizures that each catches."))
    if None not in areas:
        answers.append(_answer("ROC area", sides, [f"{area:.3f}" for area in areas], "Over all windows."))
    return answers


def _seizure_table(sides: list[_Side]) -> list[Table]:
    if not all(side.events and side.windows.task == "detect" for side in sides):
        return []
    delays: dict[tuple[str, int], list[str]] = {}
    for place, side in enumerate(sides):
        for found in by_recording(side.windows, side.decisions):
            for seizure in found.seizures:
                latency_s = latencies_s(found, [seizure])
                row = delays.setdefault((found.recording.name, round(seizure[0])), ["-", "-"])
                row[place] = f"{latency_s[0]:.0f} s" if latency_s else "missed"
    rows = [[name, clock(onset_s), *row] for (name, onset_s), row in delays.items()]
    note = "From the onset to the alarm."
    if len(rows) > MOST_SEIZURES:
        note += f" The first {MOST_SEIZURES} of {len(rows):,} are shown."
    header = ["recording", "onset", *(side.name for side in sides)]
    return [Table("Each seizure", header, rows[:MOST_SEIZURES], note)] if rows else []


def _facts(side: _Side) -> dict[str, object]:
    policy, cost = side.policy, side.run.compression()
    return {
        "model": f"{side.run.manifest.model['name']}, in {side.model}",
        "channels": ", ".join(side.windows.channels),
        "rate": f"{side.windows.rate_hz:g} Hz",
        "alarm": f"{policy.k} of {policy.n} scores of {policy.threshold / SCORE_ONE:.3f} or more",
        "flash, estimated": cost and size(cost["flash_bytes"]),
        "RAM": cost and size(cost["ram_bytes"]),
        "instructions a decision, estimated": cost and cost["instructions_per_decision"],
    }


def comparison_page(first: Run, second: Run, data: str | Path | None, threshold: float | None) -> Page:
    if (first.manifest.task, first.manifest.classes) != (second.manifest.task, second.manifest.classes):
        raise InputError(
            f"{first.path.name} tells {' from '.join(first.manifest.classes)}, and {second.path.name} tells "
            f"{' from '.join(second.manifest.classes)}. Only runs of one task can be set side by side."
        )
    sides = _sides((first, second), data, threshold)
    names, facts = [side.name for side in sides], [_facts(side) for side in sides]
    flags = [SIMULATED] if sides[0].scores["simulated"] else []
    flags += [
        f"The scores of {side.name} are leaky: it has seen some of this signal. Name other EEG after the two runs."
        for side in sides
        if side.scores["leaky"]
    ]
    if not sides[0].windows.context.marked:
        flags.append("This EEG has no labels, so every alarm counts as false.")
    if threshold is not None:
        flags.append(f"The scores are at a threshold of {threshold:g}, which is not the devices'.")
    scores = Table("Scores", ["", *names], score_rows({side.name: side.scores for side in sides}), wide=True)
    models = Table(
        "The runs", ["", *names], [[key, *(each[key] for each in facts)] for key in facts[0]], labels=3
    )
    sections = [Section("Side by side", [models, *_seizure_table(sides), scores])]
    for side in sides:
        timeline = timeline_section(side.windows, side.decisions, side.policy, side.model)
        sections.append(Section(f"{timeline.title}: {side.name}", timeline.blocks, timeline.lead))
    sections.append(personalising_section(personalising_of(first) or personalising_of(second)))
    recordings = counted(len({segment.recording.name for segment in sides[0].windows.segments}), "recording")
    return Page(
        title=f"{names[0]} against {names[1]}",
        subtitle=f"Both are scored on the same {recordings}, each by its own alarm logic.",
        flags=flags,
        verdict=_verdict(sides),
        sections=sections,
        warnings=list(dict.fromkeys(warning for side in sides for warning in side.windows.warnings)),
    )
