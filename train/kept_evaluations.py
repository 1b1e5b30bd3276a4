"""What `evaluate` was asked and has found, kept in the run for its report."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ..core.files import sha256
from ..core.records import parse, plain
from ..core.run import Run, result_path
from ..eeg.scoring.records import Scores
from .wear_trial import WearScore

_EVALUATION, _WEAR = "evaluate-", "wear-"


@dataclass(frozen=True)
class Request:
    """The arguments of `evaluate` that decide its scores. Without `data` they are on the run's test part."""

    data: Any = None
    patient: str | None = None
    annotations: tuple[str, ...] = ()
    seizures: Path | None = None
    electrodes: tuple[str, ...] = ()
    auxiliary: Path | None = None
    threshold: float | None = None


@dataclass(frozen=True)
class KeptEvaluation:
    """`scores` are the deployed model's."""

    asked: Request
    scores: Scores
    time: float


@dataclass(frozen=True)
class KeptWearTrial:
    asked: Request
    scores: tuple[WearScore, ...]
    time: float


Kept = TypeVar("Kept", KeptEvaluation, KeptWearTrial)


def _model_hash(run: Run) -> str:
    return str((run.compression() or {}).get("model_hash", run.weights_sha256))


def _keep(run: Run, prefix: str, result: KeptEvaluation | KeptWearTrial) -> None:
    """It is named after its request, and so replaces an earlier answer to the same."""
    digest = sha256(json.dumps(plain(result.asked)).encode())
    run.save_result(prefix + digest[:12], result, _model_hash(run))


def keep_evaluation(run: Run, request: Request, scores: Scores) -> None:
    _keep(run, _EVALUATION, KeptEvaluation(request, scores, time.time()))


def keep_wear_trial(run: Run, request: Request, scores: Sequence[WearScore]) -> None:
    _keep(run, _WEAR, KeptWearTrial(request, tuple(scores), time.time()))


def _kept(run: Run, prefix: str, kind: type[Kept]) -> list[Kept]:
    results = run.results(_model_hash(run))
    kept = [parse(kind, results[name], result_path(run, name)) for name in results if name.startswith(prefix)]
    return sorted(kept, key=lambda result: result.time)


def kept_evaluations(run: Run) -> list[KeptEvaluation]:
    """Those of the current model, oldest first."""
    return _kept(run, _EVALUATION, KeptEvaluation)


def kept_wear_trials(run: Run) -> list[KeptWearTrial]:
    return _kept(run, _WEAR, KeptWearTrial)
