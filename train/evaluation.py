"""Scoring a run's float and int8 models on its test part, or on other data."""

import json
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array, Int64
from ..core.decision import LEVEL_ONE, SCORE_ONE, Decisions, Policy, State, float_odds
from ..core.errors import InputError, unknown
from ..core.files import sha256
from ..core.frontend.front_end import FrontEnd
from ..core.records import plain, write_table
from ..core.run import Run
from ..eeg.dataset.preparation import duration_text
from ..eeg.dataset.stored import open_data, open_part
from ..eeg.dataset.windows import Windows
from ..eeg.events import Event
from ..eeg.formats.meanings import settled
from ..eeg.formats.mne_objects import is_raw
from ..eeg.scoring.blindness import Blindness
from ..eeg.scoring.szcore import by_recording, write_events
from ..eeg.simulation.wear import conditions_named
from ..eeg.wiring import electrode_names
from .checkpoint import load_model
from .inference import graph_logits, predict, threads_for
from .methods.uncertainty import risk_curve
from .models import count_parameters
from .policy import assess, at_threshold
from .wear_trial import Assessed, WearScore, try_wear, wear_warnings

MIN_OUTSIDE_H = 1
_KEPT, _WORN = "evaluate-", "wear-"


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


@dataclass(frozen=True)
class _Asked:
    """The EEG that is to be scored, and how it is read."""

    data: Any
    patient: str | None
    annotations: tuple[str, ...]
    seizures: Path | None
    electrodes: tuple[str, ...]

    def windows(self, run: Run, front_end: FrontEnd) -> Windows:
        if self.data is not None:
            reading = self.annotations, self.seizures, self.electrodes
            return open_data(run, self.data, front_end, self.patient, *reading)
        given = {
            "--annotation": self.annotations,
            "--seizures": self.seizures,
            "--electrodes": self.electrodes,
        }
        if flags := [flag for flag, value in given.items() if value]:
            raise InputError(f"{flags[0]} is for DATA. The run's own data is read as it was in training.")
        windows = open_part(run, "test", front_end)
        if self.patient is None:
            return windows
        if self.patient not in windows.patients:
            raise unknown("patient in the test part named", self.patient, windows.patients)
        return windows.subset(windows.patient == windows.patients.index(self.patient))


def _resolved(path: str | Path | None) -> Path | None:
    return None if path is None else Path(path).expanduser().resolve()


def _alarms(windows: Windows, decisions: Decisions) -> tuple[Event, ...]:
    if not (windows.continuous and windows.complete):
        return ()
    return tuple(
        Event(found.recording.name, onset_s, end_s - onset_s, score)
        for found in by_recording(windows, decisions)
        for (onset_s, end_s), score in zip(found.detections, found.confidences, strict=True)
    )


def _rows(windows: Windows, decisions: Decisions) -> Iterator[tuple[object, ...]]:
    names = [segment.recording.name for segment in windows.segments]
    return zip(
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


def _write_decisions(path: Path, parts: dict[str, Windows], made: dict[str, Decisions]) -> Path:
    header = "model", "recording", "time_s", "label", "score", "uncertainty", "risk", "state", "alarm"
    return write_table(
        path, header, ((name, *row) for name in parts for row in _rows(parts[name], made[name]))
    )


def _tolerance_warnings(events: Mapping[str, Any]) -> list[str]:
    outside = events.get("hours_outside_tolerances", math.inf)
    if not events.get("seizures") or outside >= MIN_OUTSIDE_H:
        return []
    return [
        f"Only {duration_text(outside)} of background lie outside SzCORE's tolerances of 30 s before a seizure and "
        "60 s after. It forgives an alarm that reaches into them, so its false alarms and F1 say little here. Read "
        "the time in alarm, the early alarms and the p-value."
    ]


def _model_hash(run: Run) -> str:
    return str((run.compression() or {}).get("model_hash", run.weights_sha256))


def _keep(run: Run, kind: str, asked: dict[str, Any], scores: object) -> None:
    name = f"{kind}{sha256(json.dumps(asked).encode())[:12]}"
    run.save_result(name, {"asked": asked, "scores": scores, "time": time.time()}, _model_hash(run))


def _kept(run: Run, kind: str) -> list[dict[str, Any]]:
    kept = [result for name, result in run.results(_model_hash(run)).items() if name.startswith(kind)]
    return [
        each["asked"] | {"scores": each["scores"]} for each in sorted(kept, key=lambda each: each["time"])
    ]


def kept_evaluations(run: Run) -> list[dict[str, Any]]:
    """Those of the current model, oldest first: the arguments of each, and its `scores`."""
    return _kept(run, _KEPT)


def kept_wear_trials(run: Run) -> list[dict[str, Any]]:
    """Likewise, where `scores` are those under each condition of wear."""
    return _kept(run, _WORN)


class Scorer:
    """A run's two models, at its own threshold or another."""

    def __init__(self, run: Run, threshold: float | None, auxiliary: str | Path | None) -> None:
        if threshold is not None and not 0 <= threshold <= 1:
            raise InputError(f"The threshold is {threshold:g}. It is a probability, from 0 to 1.")
        self._run, self._threshold, self._auxiliary = run, threshold, auxiliary
        self._model = load_model(run)
        self.pipeline = run.pipeline() if run.compression() is not None else None

    @property
    def front_end(self) -> FrontEnd:
        """The deployed model's."""
        return (self.pipeline or self._run.manifest).front_end

    @property
    def policy(self) -> Policy:
        """The deployed model's, at the threshold that was asked for."""
        return self._at_threshold((self.pipeline or self._run.manifest).policy)

    def _at_threshold(self, policy: Policy) -> Policy:
        return policy if self._threshold is None else at_threshold(policy, self._threshold)

    def _assessed(self, policy: Policy, windows: Windows, odds: Int64, logits: Array) -> Assessed:
        return assess(
            self._run, self._at_threshold(policy), windows, odds, logits=logits, auxiliary=self._auxiliary
        )

    def in_float(self, windows: Windows) -> Assessed:
        manifest = self._run.manifest
        with threads_for(count_parameters(self._model)):
            logits = predict(self._model, manifest.front_end, windows, manifest.training.get("samples", 1))
        return self._assessed(manifest.policy, windows, float_odds(logits, manifest.positive), logits)

    def deployed(self, windows: Windows) -> Assessed:
        """In int8, or in float until the run is compressed."""
        if self.pipeline is None:
            return self.in_float(windows)
        logits = graph_logits(self.pipeline, windows)
        return self._assessed(self.pipeline.policy, windows, self.pipeline.odds(logits), logits)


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
    manifest, rules, conditions = run.manifest, settled(annotations), conditions_named(wear)
    if decisions is not None and Path(decisions).expanduser().exists():
        raise InputError(f"{decisions} already exists. Name a new file for the decisions.")
    scorer = Scorer(run, threshold, auxiliary)
    wanted = _Asked(data, patient, rules, _resolved(seizures), electrode_names(electrodes))
    windows = wanted.windows(run, manifest.front_end)
    made, scores, parts, deployed = {}, {}, {"float": windows}, "float"
    made["float"], scores["float"] = scorer.in_float(windows)
    if scorer.pipeline:
        front_end, deployed = scorer.pipeline.front_end, "int8"
        same = front_end.channels == manifest.front_end.channels
        parts["int8"] = windows if same else wanted.windows(run, front_end)
        made["int8"], scores["int8"] = scorer.deployed(parts["int8"])
    clean = made[deployed], scores[deployed]
    worn = try_wear(parts[deployed], clean, conditions, scorer.deployed) if conditions else ()
    files: list[Path] = []
    if events is not None:
        for name, part in parts.items():
            files += write_events(Path(events).expanduser().resolve() / name, part, made[name])
    if decisions is not None:
        files.append(_write_decisions(Path(decisions).expanduser().resolve(), parts, made))
    if keep and not is_raw(data):  # which a report could not find again
        asked = vars(wanted) | {
            "data": _resolved(data),
            "auxiliary": _resolved(auxiliary),
            "threshold": threshold,
        }
        if data is not None or threshold is not None:
            _keep(run, _KEPT, plain(asked), scores[deployed])
        if worn:
            _keep(run, _WORN, plain(asked), worn)
    warnings = (
        *windows.warnings,
        *Blindness.of(parts[deployed], made[deployed]).warnings(),
        *_tolerance_warnings(scores[deployed]["events"] or {}),
        *(wear_warnings(worn) if worn else ()),
    )
    if manifest.policy.auxiliary and data is not None and auxiliary is None:
        warnings += ("The run fuses auxiliary signals, which new recordings lack. Pass --auxiliary.",)
    if events is not None and data is not None and not windows.continuous:
        warnings += (
            "These are clips, which have no timeline and get no table of events. `detect` lists any alarms.",
        )
    alarms, labelled = _alarms(parts[deployed], made[deployed]), windows.context.marked
    return Evaluation(
        scores["float"], scores.get("int8"), windows, made, tuple(files), warnings, worn, alarms, labelled
    )
