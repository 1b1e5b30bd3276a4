"""The page of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..core.errors import InputError
from ..core.run import Run
from ..eeg.dataset.record import data_record
from ..eeg.dataset.stored import has_data
from ..eeg.scoring.blindness import Blindness
from ..eeg.scoring.records import Scores
from ..train.evaluation import Evaluation, evaluate
from ..train.kept_evaluations import KeptEvaluation, Request, kept_evaluations, kept_wear_trials
from ..train.notes import TrainingNotes, spec_of, stored_scores
from ..train.personal.personalising import personalising_of
from ..train.policy import at_threshold
from . import answers
from .accuracy import accuracy_section
from .chance import IN_WORDS, against_chance
from .compression import compression_section
from .device import device_section
from .errors import errors_section
from .findings import Findings
from .learning import learning_section
from .page import Page, Section, Table
from .personalising import personalising_section
from .risk import timeline_section
from .scores import score_entry, score_title
from .settings import settings_section
from .wear import wear_table
from .wording import counted

_TASKS = {"detect": "Seizure detection", "predict": "Seizure prediction"}
_EVALUATION_COLUMNS = (
    "auc",
    "events.seizures",
    "events.sensitivity",
    "events.false_alarms",
    "events.time_in_alarm",
    "blind_share",
)


@dataclass(frozen=True)
class _Shown:
    """The scores that the page shows, by model, and what they were asked for.

    `evaluation` is None where there is no data to score again, and `obstacle` then says why the data cannot be read.
    """

    request: Request
    scores: Mapping[str, Scores] = field(default_factory=dict)
    evaluation: Evaluation | None = None
    obstacle: str | None = None

    @property
    def deployed(self) -> Scores | None:
        return self.scores.get("int8") or self.scores.get("float")


def _stored(run: Run, findings: Findings | None, kept: Sequence[KeptEvaluation], request: Request) -> _Shown:
    """The scores on the run's test part, or for a run that came trained those of its last evaluation."""
    if has_data(run):
        scores = {"float": stored_scores(run, "test")}
        if findings:
            scores["int8"] = Scores.from_dict(findings.compression.int8)
        return _Shown(request, scores)
    if kept and request.data is None:
        last = kept[-1]
        threshold = last.asked.threshold if request.threshold is None else request.threshold
        return _Shown(replace(last.asked, threshold=threshold), {"int8": last.scores})
    return _Shown(request)


def _shown(run: Run, findings: Findings | None, kept: Sequence[KeptEvaluation], request: Request) -> _Shown:
    """Scores are made again, for the charts. If data that the user did not name has gone, the stored ones do."""
    stored = _stored(run, findings, kept, request)
    if not (stored.scores or request.data):
        return stored
    try:
        evaluation = evaluate(run, **vars(stored.request))
    except InputError as error:
        if request.data is not None or request.threshold is not None:
            raise
        return replace(stored, obstacle=str(error))
    scores = {"float": Scores.from_dict(evaluation.float)}
    if evaluation.int8:
        scores["int8"] = Scores.from_dict(evaluation.int8)
    return _Shown(stored.request, scores, evaluation)


def _flags(shown: _Shown) -> list[str]:
    flags = []
    if shown.obstacle:
        flags.append(f"The scores are the stored ones, and their charts are left out. {shown.obstacle}")
    if shown.evaluation:
        flags += Blindness.of(shown.evaluation.windows, shown.evaluation.decisions["float"]).warnings()
    if shown.deployed and shown.deployed.simulated:
        flags.append(answers.SIMULATED)
    if shown.deployed and shown.deployed.leaky:
        flags.append(answers.LEAKY)
    if shown.request.threshold is not None:
        flags.append(
            f"The scores are at a threshold of {shown.request.threshold:g}, which is not the device's."
        )
    return flags


def _score_sections(run: Run, shown: _Shown) -> list[Section]:
    notes, evaluation = TrainingNotes.of(run), shown.evaluation
    if evaluation is None:
        return [accuracy_section(shown.scores, notes, None, {})] if shown.scores else []
    model = "int8" if evaluation.int8 else "float"
    policy = run.pipeline().policy if evaluation.int8 else run.manifest.policy
    if shown.request.threshold is not None:
        policy = at_threshold(policy, shown.request.threshold)
    return [
        timeline_section(evaluation.windows, evaluation.decisions[model], policy, model),
        errors_section(evaluation.windows, evaluation.decisions[model], policy),
        accuracy_section(shown.scores, notes, evaluation.windows, evaluation.decisions),
    ]


def _data_name(request: Request) -> str:
    name = Path(request.data).name if request.data else "the test part"
    return f"{name} {request.patient}" if request.patient else name


def _wear(run: Run) -> Section:
    tables = []
    for trial in kept_wear_trials(run):
        title = f"On {_data_name(trial.asked)}"
        if trial.asked.threshold is not None:
            title += f", at a threshold of {trial.asked.threshold:g}"
        tables.append(wear_table(title, trial.scores))
    return Section("Simulated wear", tables)


def _evaluations(kept: Sequence[KeptEvaluation]) -> Section:
    if not kept:
        return Section("Evaluations", [])
    rows = [
        [
            _data_name(evaluation.asked),
            "the run's" if evaluation.asked.threshold is None else f"{evaluation.asked.threshold:g}",
            IN_WORDS[against_chance(evaluation.scores).answer],
            *(score_entry(evaluation.scores, key) for key in _EVALUATION_COLUMNS),
        ]
        for evaluation in kept
    ]
    header = ["data", "threshold", "result", *map(score_title, _EVALUATION_COLUMNS)]
    note = "What evaluate has found on other data, or at other thresholds."
    return Section("Evaluations", [Table("With evaluate", header, rows, note, labels=3, wide=True)])


def _warnings(run: Run, findings: Findings | None, shown: _Shown, flags: Sequence[str]) -> list[str]:
    warnings = list(data_record(run).warnings)
    if shown.evaluation and shown.request.data:
        warnings += shown.evaluation.warnings
    warnings = [warning for warning in warnings if warning not in flags]
    if findings:
        warnings += [*findings.compression.warnings, *findings.warnings]
        for validation in findings.validations.values():
            warnings += validation.failures
    return warnings


def _subtitle(run: Run, findings: Findings | None) -> str:
    model = f"Model {spec_of(run).name}, {counted(TrainingNotes.of(run).parameters, 'parameter')}"
    return (
        f"{model} in float and {findings.compression.weights:,} weights in int8." if findings else f"{model}."
    )


def run_page(run: Run, data: str | Path | None, threshold: float | None) -> Page:
    """Its scores are on `data`, or else on the run's test part, or else those of the last evaluation."""
    findings = Findings.of(run)
    kept = kept_evaluations(run)
    run.weights()  # A damaged model is an error. Below, missing data is not.
    shown = _shown(run, findings, kept, Request(data, threshold=threshold))
    evaluation = shown.evaluation

    sections = [
        *_score_sections(run, shown),
        personalising_section(personalising_of(run)),
        _wear(run),
        _evaluations(kept),
        learning_section(run, with_data=evaluation is not None and shown.request.data is None),
    ]
    if findings:
        sections.append(compression_section(findings.compression))
        sections.append(device_section(findings, run.manifest.front_end.hop_s))
    sections.append(settings_section(run, findings))
    flags = _flags(shown)
    return Page(
        title=f"{_TASKS[run.manifest.task]}: {run.path.name}",
        subtitle=_subtitle(run, findings),
        flags=flags,
        verdict=[
            answers.fits(run, findings),
            answers.exact(run, findings),
            answers.chance(run, shown.deployed),
            answers.on_what_data(run, shown.request.data, evaluation.windows if evaluation else None),
        ],
        sections=sections,
        warnings=_warnings(run, findings, shown, flags),
    )
