"""Scoring a run's float and int8 models on its test part, or on other data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.decision import LEVEL_ONE, SCORE_ONE, Decisions, State
from ..core.errors import InputError, unknown
from ..core.frontend.front_end import FrontEnd
from ..core.records import write_table
from ..core.run import Run
from ..eeg.dataset.preparation import duration_text
from ..eeg.dataset.stored import open_data, open_part
from ..eeg.dataset.windows import Windows
from ..eeg.events import Event
from ..eeg.formats.meanings import settled
from ..eeg.formats.mne_objects import is_raw
from ..eeg.scoring.blindness import Blindness
from ..eeg.scoring.records import DetectionScores, Scores
from ..eeg.scoring.szcore import by_recording, write_events
from ..eeg.simulation.wear import conditions_named
from ..eeg.wiring import electrode_names
from .kept_evaluations import Request, keep_evaluation, keep_wear_trial
from .methods.uncertainty import risk_curve
from .policy import Assessed
from .run_models import RunModels
from .wear_trial import WearScore, try_wear, wear_warnings

MIN_OUTSIDE_H = 1
_DECISION_COLUMNS = "model", "recording", "time_s", "label", "score", "uncertainty", "risk", "state", "alarm"


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`int8` is None until the run is compressed. `decisions` has those of "float" and "int8", a row for each
    of `windows`. `files` are the tables that were written. `wear` has the deployed model's figures on the clean
    signal and under each simulated condition, if those were asked for. `events` are the deployed model's alarms.
    Where the data is not `labelled`, every alarm has been scored as a false one, and the scores mean little.
    """

    float: dict[str, Any]
    int8: dict[str, Any] | None
    windows: Windows
    decisions: dict[str, Decisions]
    files: tuple[Path, ...]
    warnings: tuple[str, ...]
    wear: tuple[WearScore, ...] = ()
    events: tuple[Event, ...] = ()
    labelled: bool = True


def _windows(run: Run, request: Request, front_end: FrontEnd) -> Windows:
    if request.data is not None:
        return open_data(
            run,
            request.data,
            front_end,
            request.patient,
            request.annotations,
            request.seizures,
            request.electrodes,
        )
    for flag, value in (
        ("--annotation", request.annotations),
        ("--seizures", request.seizures),
        ("--electrodes", request.electrodes),
    ):
        if value:
            raise InputError(f"{flag} is for DATA. The run's own data is read as it was in training.")
    windows = open_part(run, "test", front_end)
    if request.patient is None:
        return windows
    if request.patient not in windows.patients:
        raise unknown("patient in the test part named", request.patient, windows.patients)
    return windows.subset(windows.patient == windows.patients.index(request.patient))


def _assess_both(run: Run, request: Request, models: RunModels) -> dict[str, Assessed]:
    """Those of the "float" model, and if there is one of the "int8" model, which may have fewer channels."""
    windows = _windows(run, request, run.manifest.front_end)
    assessed = {"float": models.in_float(windows)}
    if models.pipeline:
        if models.front_end.channels != run.manifest.front_end.channels:
            windows = _windows(run, request, models.front_end)
        assessed["int8"] = models.deployed(windows)
    return assessed


def _resolved(path: str | Path | None) -> Path | None:
    return None if path is None else Path(path).expanduser().resolve()


def _alarms(windows: Windows, decisions: Decisions) -> tuple[Event, ...]:
    if not (windows.continuous and windows.complete):
        return ()
    return tuple(
        Event(detected.recording.name, onset_s, end_s - onset_s, score)
        for detected in by_recording(windows, decisions)
        for (onset_s, end_s), score in zip(detected.detections, detected.confidences, strict=True)
    )


def _decision_rows(model: str, windows: Windows, decisions: Decisions) -> Iterator[tuple[object, ...]]:
    names = [segment.recording.name for segment in windows.segments]
    return zip(
        [model] * len(windows),
        (names[index] for index in windows.segment),
        windows.recording_s.round(3).tolist(),
        (windows.classes[label] if label >= 0 else "" for label in windows.labels),
        (decisions.score / SCORE_ONE).round(5).tolist(),
        (decisions.uncertainty / LEVEL_ONE).round(4).tolist(),
        ("" if np.isnan(risk) else round(risk, 5) for risk in risk_curve(windows, decisions).tolist()),
        (State(state).label for state in decisions.state),
        decisions.alarm.astype(int).tolist(),
        strict=True,
    )


def _write_tables(
    assessed: Mapping[str, Assessed], events: Path | None, decisions: Path | None
) -> tuple[Path, ...]:
    files = []
    if events is not None:
        for model, result in assessed.items():
            files += write_events(events / model, result.windows, result.decisions)
    if decisions is not None:
        rows = (
            row
            for model, result in assessed.items()
            for row in _decision_rows(model, result.windows, result.decisions)
        )
        files.append(write_table(decisions, _DECISION_COLUMNS, rows))
    return tuple(files)


def _tolerance_warnings(scores: Scores) -> list[str]:
    events = scores.events
    if not (isinstance(events, DetectionScores) and events.seizures):
        return []
    outside_h = events.hours_outside_tolerances
    if outside_h is None or outside_h >= MIN_OUTSIDE_H:
        return []
    return [
        f"Only {duration_text(outside_h)} of background lie outside SzCORE's tolerances of 30 s before a seizure and "
        "60 s after. It forgives an alarm that reaches into them, so its false alarms and F1 say little here. Read "
        "the time in alarm, the early alarms and the p-value."
    ]


def _keep(run: Run, request: Request, scores: Scores, worn: Sequence[WearScore]) -> None:
    if is_raw(request.data):  # which a report could not find again
        return
    request = replace(request, data=_resolved(request.data))
    if request.data is not None or request.threshold is not None:
        keep_evaluation(run, request, scores)
    if worn:
        keep_wear_trial(run, request, worn)


def evaluate(
    run: str | Path | Run,
    data: Any = None,
    *,
    patient: str | None = None,
    auxiliary: str | Path | None = None,
    events: str | Path | None = None,
    decisions: str | Path | None = None,
    threshold: float | None = None,
    annotations: str | Sequence[str] | Mapping[str, str] = (),
    keep: bool = False,
    wear: bool | str | Sequence[str] = False,
    seizures: str | Path | None = None,
    electrodes: str | Sequence[str] | None = None,
) -> Evaluation:
    """Window and event scores by the device's own alarm logic. Nothing is fitted here.

    Args:
        run: A run, or its folder.
        data: A corpus, one recording or an MNE Raw. The default is the run's test part.
        patient: Score only this patient.
        auxiliary: For `data`, a table of the signals that the run fuses.
        events: A folder for SzCORE's event tables, which go into `float` and `int8` in it.
        decisions: A new CSV file for every decision's score, uncertainty and smoothed risk.
        threshold: A probability to decide at, in place of the run's threshold. The run is not changed.
        annotations: For `data`, what its annotation texts mean, as "TEXT=MEANING" or as a dict.
        keep: Keep the scores on other data, at another threshold or under wear in the run, where its report shows them.
        wear: Score again under each simulated fault and artefact, or under those that are named.
        seizures: For `data`, a table of labels that lies anywhere, such as a review.
        electrodes: For `data`, the electrode on each of a recording's EEG inputs, in their order.
    """
    run = Run.open(run)
    rules = settled(annotations)
    conditions = conditions_named(wear)
    if decisions is not None and Path(decisions).expanduser().exists():
        raise InputError(f"{decisions} already exists. Name a new file for the decisions.")
    models = RunModels(run, threshold, auxiliary)
    request = Request(
        data,
        patient,
        rules,
        _resolved(seizures),
        electrode_names(electrodes),
        _resolved(auxiliary),
        threshold,
    )

    assessed = _assess_both(run, request, models)
    in_float, in_int8 = assessed["float"], assessed.get("int8")
    deployed = in_int8 or in_float
    worn = try_wear(deployed, conditions, models.deployed) if conditions else ()
    files = _write_tables(assessed, _resolved(events), _resolved(decisions))
    if keep:
        _keep(run, request, deployed.scores, worn)

    windows = in_float.windows
    warnings = [
        *windows.warnings,
        *Blindness.of(deployed.windows, deployed.decisions).warnings(),
        *_tolerance_warnings(deployed.scores),
        *wear_warnings(worn),
    ]
    if run.manifest.policy.auxiliary and data is not None and auxiliary is None:
        warnings.append("The run fuses auxiliary signals, which new recordings lack. Pass --auxiliary.")
    if events is not None and data is not None and not windows.continuous:
        warnings.append(
            "These are clips, which have no timeline and get no table of events. `detect` lists any alarms."
        )
    return Evaluation(
        float=in_float.scores.as_dict(),
        int8=in_int8.scores.as_dict() if in_int8 else None,
        windows=windows,
        decisions={model: result.decisions for model, result in assessed.items()},
        files=files,
        warnings=tuple(warnings),
        wear=worn,
        events=_alarms(deployed.windows, deployed.decisions),
        labelled=windows.context.marked,
    )
