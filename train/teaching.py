"""From a dataset to what a run holds: fit or personalise the model, choose the threshold, and score it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import torch
from torch import nn

from ..core.arrays import Array, Int16, ceil_div
from ..core.decision import SCORE_ONE, Policy, float_odds
from ..core.errors import InputError
from ..core.files import sha256
from ..core.frontend.features import Relative, Spectrogram
from ..core.frontend.front_end import FrontEnd
from ..core.records import plain
from ..core.run import CHECKPOINT, Manifest
from ..eeg.dataset.auxiliary import Auxiliary, counts_for, read_auxiliary
from ..eeg.dataset.labels import TOLERANCE_S, UNSCORED, between
from ..eeg.dataset.preparation import Dataset
from ..eeg.dataset.record import DataRecord
from ..eeg.dataset.seen import seen_by
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.records import Scores
from .building import Design, build_model, fit_front_end
from .checkpoint import Checkpoint, weights_of
from .fitting import fit, validation_losses
from .hyperparameters import Hyperparameters, choose_hyperparameters
from .inference import choose_device, predict, seeded, threads_for
from .losses import Adaptation, Guidance
from .methods.fusion import logit_gains
from .methods.transfer import carry_over
from .models import AnyMontage, BayesianCnn, Model, count_parameters, traced
from .notes import Epoch, TrainingNotes
from .option_table import Options, filled
from .options import adapts
from .own_model import NO_SCALE, TRAINED_ELSEWHERE, checked_windows
from .personal.learning import LEARNING_RATE
from .personal.memory import remember
from .personal.personalising import (
    OTHER_INPUT,
    Personalising,
    inheritance,
    personal_warnings,
    personalise,
    policy_of,
)
from .personal.scorer import can_be_taught
from .policy import ThresholdRule, first_policy, scored, shows_rate, threshold_rule, with_threshold

DENSE_WINDOWS = 1 << 20
"""Training windows start as closely together as this many allow."""
DEAF = 0.9999
NEARLY_DEAF = (
    "The background scores so high that the threshold is 1 or nearly, so the detector will hardly ever ring. Check "
    "whether it holds seizures that are not marked, or allow more --false-alarms."
)


def seen_by_source(design: Design) -> set[str]:
    return seen_by(design.source_run) if design.source_run else set()


def _artefacts(model: Model, train: Windows, front_end: FrontEnd, options: Options) -> float:
    """Their sizes are over the running baseline, and some stand in for seizures."""
    possible = isinstance(front_end.features, Relative) and train.classes == ("background", "seizure")
    if not (possible and filled(options)["augment"]):
        if options.get("artefacts"):
            raise InputError("--artefacts is for detection on --features relative, with augmentation.")
        return 0
    return options.get("artefacts", model.artefacts)


def _dense(train: Windows, front_end: FrontEnd) -> Windows:
    """Windows that start anywhere. Spectrograms stay at their hop, so that each is computed once."""
    if isinstance(front_end.features, Spectrogram):
        return train
    frames = sum(segment.frames for segment in train.segments)
    return train.with_hop(min(train.hop, ceil_div(frames, DENSE_WINDOWS)))


def without_onsets(windows: Windows, margin_s: float) -> Windows:
    """The labels of windows that come this near to an onset are hidden. Onsets are the least certain of marks."""
    if not margin_s:
        return windows
    labels = windows.labels.copy()
    window_s = windows.window / windows.rate_hz
    for segment in windows.segments:
        for onset_s, end_s in segment.seizures:
            # However short the seizure, its last window stays.
            last_s = min(onset_s + window_s + margin_s, max(end_s, onset_s + window_s) - 2 * TOLERANCE_S)
            near = between(windows.end_s[segment.windows] - segment.start_s, onset_s - margin_s, last_s)
            labels[segment.windows][near] = UNSCORED
    return replace(windows, labels=labels)


@dataclass(frozen=True, eq=False)
class _Taught:
    """A model after training, how it went, and the tensors that the run keeps beside its weights."""

    model: Model
    hyperparameters: Hyperparameters
    history: Sequence[Epoch]
    best_epoch: int
    beside: dict[str, Array]
    personalising: Personalising | None = None


@dataclass(frozen=True, eq=False)
class _Task:
    """What every way of training is given. `folder` is the run's."""

    dataset: Dataset
    design: Design
    options: Options
    front_end: FrontEnd
    policy: Policy
    auxiliary: Auxiliary | None
    device: torch.device
    folder: Path

    def counts(self, windows: Windows) -> Int16 | None:
        return counts_for(self.policy.auxiliary, self.auxiliary, windows) if self.auxiliary else None

    @property
    def samples(self) -> int:
        return filled(self.options)["samples"] if self.design.kind is BayesianCnn else 1


def _personalised(task: _Task, model: Model) -> _Taught:
    assert isinstance(model, AnyMontage) and task.design.source_run
    options = task.options
    personalising, losses, beside = personalise(
        model.to(task.device), task.design.source_run, task.front_end, task.dataset, task.policy, options
    )
    # Should it have to be pruned, compression goes on with the usual schedule.
    hyperparameters = replace(
        choose_hyperparameters(model, task.dataset.train, options, fine_tunes=True),
        artefacts=model.artefacts,
        learning_rate=options.get("learning_rate", LEARNING_RATE),
        keep="last",
    )
    history = [Epoch(loss, None) for loss in losses]
    return _Taught(model, hyperparameters, history, len(history), beside, personalising)


def _beside_weights(task: _Task, model: Model, epochs: int) -> dict[str, Array]:
    """A detector of any montage keeps a memory, with which it can later be personalised."""
    front_end, source = task.front_end, task.design.source_run
    if not (front_end.any_montage and task.dataset.settings.task == "detect" and can_be_taught(model)):
        return {}
    if not epochs:
        same_input = source is not None and not task.options.keys() & OTHER_INPUT
        return inheritance(source, changed=False) if source and same_input else {}
    assert isinstance(model, AnyMontage)
    memory = remember(model, front_end, task.dataset.train)
    return memory.arrays() if memory else {}


def _checkpoint(task: _Task, model: Model, windows: Windows, hyperparameters: Hyperparameters) -> Checkpoint:
    """Its key stands for all that decides the result, so that no other training is resumed from it."""
    dataset, options = task.dataset, task.options
    inputs = [
        hyperparameters,
        filled(options)["adapt"],
        options.get("freeze"),
        task.front_end,
        task.policy,
        model.spec,
        dataset.unlabelled.fingerprint if dataset.unlabelled else None,
        windows.fingerprint,
        dataset.validation.fingerprint,
    ]
    first_weights = b"".join(array.tobytes() for array in weights_of(model).values())
    return Checkpoint(task.folder / CHECKPOINT, sha256(json.dumps(plain(inputs)).encode() + first_weights))


def _guidance(task: _Task, windows: Windows) -> Guidance:
    method = filled(task.options)["adapt"]
    adaptation = None
    if method != "none" and task.dataset.unlabelled is not None:
        adaptation = Adaptation(method, task.dataset.unlabelled)
    return Guidance(
        logit_gains=logit_gains(task.policy, windows.clock_s, task.counts(windows)), adaptation=adaptation
    )


def _fitted(task: _Task, model: Model, module: nn.Module, epochs: int) -> _Taught:
    dataset, design, options, front_end = task.dataset, task.design, task.options, task.front_end
    fine_tunes = design.is_onnx or (design.source is not None and _same_input(design, dataset))
    hyperparameters = replace(
        choose_hyperparameters(model, dataset.train, options, fine_tunes),
        epochs=epochs,
        artefacts=_artefacts(model, dataset.train, front_end, options),
    )
    history = []
    if epochs:
        windows = _dense(dataset.train, front_end) if hyperparameters.augment else dataset.train
        windows = without_onsets(windows, float(options.get("onset_margin_s", model.onset_margin_s)))
        checkpoint = _checkpoint(task, model, windows, hyperparameters)
        guidance = _guidance(task, windows)
        history = fit(
            module.to(task.device),
            front_end,
            windows,
            dataset.validation,
            hyperparameters,
            guidance,
            checkpoint,
        )
    if module is not model:  # what is scored is what the run holds
        examples = checked_windows(front_end, dataset.train)
        model = traced.describe(module, examples, model.spec.classes, front_end.rate_hz).to(task.device)
    kept = hyperparameters.timetable(adapts(options)).kept(validation_losses(history))
    return _Taught(model, hyperparameters, history, kept + 1, _beside_weights(task, model, epochs))


def _alarm_rule(
    dataset: Dataset, design: Design, options: Options, policy: Policy, personal: bool
) -> tuple[Policy, ThresholdRule]:
    """The policy to start from, and the rule for its threshold.

    A personalised detector keeps its source's. So does one with its source's weights, unless it has too many false
    alarms, or enough background to show that it may ring sooner.
    """
    rule = threshold_rule(options, dataset.validation)
    source = design.source_run
    if not (source and (personal or design.unchanged) and source.manifest.task == dataset.settings.task):
        return policy, rule
    before = policy_of(source)
    if personal and not options.keys() & {"threshold", "false_alarms"}:
        rule = ThresholdRule(before.threshold / SCORE_ONE)
    elif rule.false_alarms_per_day and not shows_rate(rule.false_alarms_per_day, dataset.validation):
        rule = replace(rule, least_threshold=before.threshold / SCORE_ONE)
    elif not personal:
        return policy, rule
    if "smoothing" not in options and "hop_s" not in options:
        policy = replace(policy, k=before.k, n=before.n)
    return replace(policy, threshold=before.threshold), rule


def _calibrated(task: _Task, taught: _Taught, rule: ThresholdRule) -> tuple[Policy, dict[str, Scores]]:
    """The policy with the threshold that the validation part gives, and the scores on that part and the test part."""
    dataset = task.dataset
    keeps_smoothing = taught.personalising or "smoothing" in task.options or rule.least_threshold is not None
    policy, scores = task.policy, {}
    for name, windows in (("validation", dataset.validation), ("test", dataset.test)):
        logits = predict(taught.model, task.front_end, windows, task.samples)
        odds = float_odds(logits, dataset.positive)
        auxiliary = task.counts(windows)
        if name == "validation":
            policy = with_threshold(policy, rule, windows, odds, auxiliary, not keeps_smoothing)
        scores[name] = scored(policy, windows, odds, auxiliary, logits).scores
    return policy, scores


def _warnings(task: _Task, taught: _Taught) -> list[str]:
    design = task.design
    warnings = []
    if taught.personalising:
        warnings += personal_warnings(taught.personalising, task.dataset.corpus)
    if design.is_onnx or (design.module is not None and not taught.history):
        warnings.append(TRAINED_ELSEWHERE)
        if not task.options.keys() & {"input_scale", "features"}:
            warnings.append(NO_SCALE)
    if isinstance(taught.model, traced.Traced):
        warnings += taught.model.warnings
    return warnings


def _data_record(task: _Task, warnings: Sequence[str]) -> DataRecord:
    dataset = task.dataset
    record = dataset.record(task.folder)
    seen = seen_by_source(task.design).union(record.seen.split())
    auxiliary = None
    if task.auxiliary:
        auxiliary = task.auxiliary.keep(task.folder, [dataset.train, dataset.validation, dataset.test])
    return replace(
        record, seen=" ".join(sorted(seen)), auxiliary=auxiliary, warnings=(*record.warnings, *warnings)
    )


def _task(
    dataset: Dataset, design: Design, options: Options, folder: Path, personal: bool
) -> tuple[_Task, ThresholdRule]:
    device = choose_device(filled(options)["device"])
    bayesian = design.kind is BayesianCnn
    if not bayesian and options.keys() & {"samples", "max_uncertainty"}:
        raise InputError("--samples and --max-uncertainty are for --model bayesian-cnn.")
    auxiliary = read_auxiliary(options["auxiliary"]) if "auxiliary" in options else None
    policy = first_policy(dataset.train, options, auxiliary, bayesian)
    policy, rule = _alarm_rule(dataset, design, options, policy, personal)
    return _Task(
        dataset, design, options, fit_front_end(dataset, design), policy, auxiliary, device, folder
    ), rule


def teach(
    dataset: Dataset, design: Design, options: Options, folder: Path, personal: bool
) -> tuple[Manifest, dict[str, Array]]:
    """The run's manifest and tensors. A `personal` model is taught with rehearsal."""
    task, rule = _task(dataset, design, options, folder, personal)
    with seeded(dataset.settings.seed):
        model, module = build_model(design, task.front_end, dataset, options.get("epochs") != 0)
    epochs = options.get("epochs", 0 if design.is_onnx else model.epochs)
    parameters = count_parameters(module) if epochs else sum(tensor.numel() for tensor in module.parameters())
    if epochs and not parameters:
        raise InputError("The model has no parameters to train.")
    carried_over = _transfer(design, model, dataset, options) if design.source else None

    with threads_for(parameters):
        taught = _personalised(task, model) if personal else _fitted(task, model, module, epochs)
        policy, scores = _calibrated(task, taught, rule)

    warnings = _warnings(task, taught)
    if rule.false_alarms_per_day and policy.threshold >= SCORE_ONE * DEAF:
        warnings.append(NEARLY_DEAF)
    notes = TrainingNotes(
        options=dict(options),
        parameters=parameters,
        input_scale_uv=design.uv_per_unit,
        carried_over=carried_over,
        history=tuple(taught.history),
        best_epoch=taught.best_epoch,
        samples=task.samples,
        adapt=filled(options)["adapt"],
        device=task.device.type,
    )
    training = plain(notes) | plain(taught.hyperparameters) | plain(rule)
    if taught.personalising:
        training["personalising"] = plain(taught.personalising)
    kind: Literal["detect", "predict"] = "predict" if dataset.settings.task == "predict" else "detect"
    manifest = Manifest(
        task=kind,
        classes=dataset.classes,
        positive=dataset.positive,
        front_end=task.front_end,
        policy=policy,
        data=plain(_data_record(task, warnings)),
        model=plain(taught.model.spec),
        training=training,
        scores={name: part.as_dict() for name, part in scores.items()},
    )
    return manifest, weights_of(taught.model) | taught.beside


def _same_input(design: Design, dataset: Dataset) -> bool:
    before = design.source_run.manifest if design.source_run else None
    return design.kind is AnyMontage or (before is not None and before.front_end.channels == dataset.channels)


def _transfer(design: Design, model: Model, dataset: Dataset, options: Options) -> int:
    assert design.source
    before = design.source_run.manifest if design.source_run else None
    same_input = _same_input(design, dataset)
    same_classes = before is not None and before.classes == dataset.classes
    if options.get("epochs") == 0 and not (same_input and same_classes):
        raise InputError(
            f"{options['init']} has other channels or classes, so some layers are new. They need --epochs of 1 or more."
        )
    freeze = filled(options)["freeze"]
    return carry_over(design.source, model, same_input=same_input, same_classes=same_classes, freeze=freeze)
