"""From a dataset to what a run holds: fit or personalise the model, choose the threshold, and score it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..core.arrays import Array, Int16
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
from ..eeg.dataset.seen import seen_by
from ..eeg.dataset.windows import Windows
from .batches import epoch_size
from .building import Design, build_model, fit_front_end
from .checkpoint import Checkpoint, weights_of
from .fitting import fit, seeded, validation_losses
from .inference import choose_device, predict, threads_for
from .methods.fusion import logit_gains
from .methods.transfer import carry_over
from .models import AnyMontage, BayesianCnn, Model, count_parameters, traced
from .options import Options, adapts
from .own_model import NO_SCALE, TRAINED_ELSEWHERE, checked_windows
from .personal.learning import LEARNING_RATE
from .personal.memory import remember
from .personal.personalising import (
    OTHER_INPUT,
    inheritance,
    personal_warnings,
    personalise,
    policy_of,
)
from .personal.scorer import can_be_taught
from .policy import first_policy, scored, shows_rate, threshold_rule, with_threshold
from .schedule import Schedule

SAMPLES = 16
DENSE_WINDOWS = 1 << 20
HARD_NEGATIVES = 0.15
DEAF = 0.9999
NEARLY_DEAF = (
    "The background scores so high that the threshold is 1 or nearly, so the detector will hardly ever ring. Check "
    "whether it holds seizures that are not marked, or allow more --false-alarms."
)
FINE_TUNING = 0.2
"""The factor on the learning rate of a model that starts from a run with the same input."""


def seen_by_source(design: Design) -> set[str]:
    return seen_by(design.source_run) if design.source_run else set()


def _artefacts(model: Model, train: Windows, front_end: FrontEnd, options: Options) -> float:
    """Their sizes are over the running baseline, and some stand in for seizures."""
    possible = isinstance(front_end.features, Relative) and train.classes == ("background", "seizure")
    if not (possible and options.get("augment", True)):
        if options.get("artefacts"):
            raise InputError("--artefacts is for detection on --features relative, with augmentation.")
        return 0
    return options.get("artefacts", model.artefacts)


def _schedule(model: Model, train: Windows, options: Options, fine_tunes: bool) -> dict[str, Any]:
    """The arguments of `fit` that are numbers and switches."""
    count, mines = int(train.usable.sum()), train.task == "detect" and train.continuous
    return {
        "epochs": options.get("epochs", model.epochs),
        "epoch_windows": options.get("epoch_windows", epoch_size(count)) or count,
        "batch_size": options.get("batch_size", model.batch_size),
        "learning_rate": options.get(
            "learning_rate", model.learning_rate * (FINE_TUNING if fine_tunes else 1)
        ),
        "weight_decay": options.get("weight_decay", model.weight_decay),
        "schedule": options.get("schedule", "cosine"),
        "patience": options.get("patience", 10),
        "keep": options.get("keep", "best" if fine_tunes else model.keep),
        "balance": options.get("balance", True),
        "augment": options.get("augment", True),
        "hard_negatives": options.get("hard_negatives", HARD_NEGATIVES if mines else 0),
        "seed": options.get("seed", 0),
    }


def _dense(train: Windows, front_end: FrontEnd) -> Windows:
    """Windows that start anywhere. Spectrograms stay at their hop, so that each is computed once."""
    if isinstance(front_end.features, Spectrogram):
        return train
    frames = sum(segment.frames for segment in train.segments)
    return train.with_hop(min(train.hop, -(-frames // DENSE_WINDOWS)))


def without_onsets(windows: Windows, margin_s: float) -> Windows:
    """The labels of windows that come this near to an onset are hidden. Onsets are the least certain of marks."""
    labels, window_s = windows.labels.copy(), windows.window / windows.rate_hz
    for segment in windows.segments if margin_s else ():
        for onset_s, end_s in segment.seizures:
            last_s = min(onset_s + window_s + margin_s, max(end_s, onset_s + window_s) - 2 * TOLERANCE_S)
            near = between(windows.end_s[segment.windows] - segment.start_s, onset_s - margin_s, last_s)
            labels[segment.windows][near] = UNSCORED
    return replace(windows, labels=labels) if margin_s else windows


@dataclass(frozen=True, eq=False)
class _Taught:
    """A model after training, the run's notes on how, and the tensors that the run keeps beside its weights."""

    model: Model
    notes: dict[str, Any]
    beside: dict[str, Array]
    warnings: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class _Task:
    """What every way of training is given."""

    dataset: Dataset
    design: Design
    options: Options
    front_end: FrontEnd
    policy: Policy
    auxiliary: Auxiliary | None
    device: torch.device

    def counts(self, windows: Windows) -> Int16 | None:
        return counts_for(self.policy.auxiliary, self.auxiliary, windows) if self.auxiliary else None


def _personalised(task: _Task, model: Model) -> _Taught:
    assert isinstance(model, AnyMontage) and task.design.source_run
    options = task.options
    done, losses, beside = personalise(
        model.to(task.device), task.design.source_run, task.front_end, task.dataset, task.policy, options
    )
    # Should it have to be pruned, compression goes on with the usual schedule.
    notes = _schedule(model, task.dataset.train, options, fine_tunes=True) | {
        "artefacts": model.artefacts,
        "learning_rate": options.get("learning_rate", LEARNING_RATE),
        "keep": "last",
        "history": [{"train_loss": loss, "validation_loss": None} for loss in losses],
        "best_epoch": len(losses),
        "personalising": plain(done),
    }
    return _Taught(model, notes, beside, personal_warnings(done, task.dataset.corpus))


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


def _fitted(task: _Task, model: Model, module: nn.Module, epochs: int, folder: Path) -> _Taught:
    dataset, design, options, front_end = task.dataset, task.design, task.options, task.front_end
    fine_tunes = design.is_onnx or (design.source is not None and _same_input(design, dataset))
    schedule = _schedule(model, dataset.train, options, fine_tunes) | {"epochs": epochs}
    schedule["artefacts"] = _artefacts(model, dataset.train, front_end, options)
    windows = _dense(dataset.train, front_end) if schedule["augment"] else dataset.train
    windows = without_onsets(windows, float(options.get("onset_margin_s", model.onset_margin_s)))
    method = options.get("adapt", "none")
    unlabelled = dataset.unlabelled and dataset.unlabelled.fingerprint
    inputs = [schedule, method, options.get("freeze"), front_end, task.policy, model.spec, unlabelled]
    inputs += [windows.fingerprint, dataset.validation.fingerprint]
    start = b"".join(array.tobytes() for array in weights_of(model).values())
    history = []
    if epochs:
        history = fit(
            module.to(task.device),
            front_end,
            windows,
            dataset.validation,
            logit_gains=logit_gains(task.policy, windows.clock_s, task.counts(windows)),
            adapt=(method, dataset.unlabelled)
            if method != "none" and dataset.unlabelled is not None
            else None,
            checkpoint=Checkpoint(folder / CHECKPOINT, sha256(json.dumps(plain(inputs)).encode() + start)),
            **schedule,
        )
    if module is not model:  # what is scored is what the run holds
        examples = checked_windows(front_end, dataset.train)
        model = traced.describe(module, examples, model.spec.classes, front_end.rate_hz).to(task.device)
    course = Schedule(epochs, schedule["patience"], schedule["keep"], adapts=adapts(options))
    notes = schedule | {"history": plain(history), "best_epoch": course.kept(validation_losses(history)) + 1}
    return _Taught(model, notes, _beside_weights(task, model, epochs))


def _alarm_rule(
    dataset: Dataset, design: Design, options: Options, policy: Policy, personal: bool
) -> tuple[Policy, dict[str, Any]]:
    """The policy to start from, and the rule for its threshold.

    A personalised detector keeps its source's. So does one with its source's weights, unless it has too many false
    alarms, or enough background to show that it may ring sooner.
    """
    rule, source = threshold_rule(options, dataset.validation), design.source_run
    if not (source and (personal or design.unchanged) and source.manifest.task == dataset.settings.task):
        return policy, rule
    before = policy_of(source)
    if personal and not options.keys() & {"threshold", "false_alarms"}:
        rule = {"threshold": before.threshold / SCORE_ONE}
    elif rule["threshold"] == "false-alarms" and not shows_rate(rule, dataset.validation):
        rule["least_threshold"] = before.threshold / SCORE_ONE
    elif not personal:
        return policy, rule
    if "smoothing" not in options and "hop_s" not in options:
        policy = replace(policy, k=before.k, n=before.n)
    return replace(policy, threshold=before.threshold), rule


def _data_record(task: _Task, taught: _Taught, epochs: int, folder: Path) -> dict[str, Any]:
    dataset, design = task.dataset, task.design
    record, warnings = dataset.record(folder), [*taught.warnings]
    record["seen"] = " ".join(sorted(seen_by_source(design).union(record["seen"].split())))
    if design.is_onnx or (design.module is not None and not epochs):
        warnings.append(TRAINED_ELSEWHERE)
        if not task.options.keys() & {"input_scale", "features"}:
            warnings.append(NO_SCALE)
    if isinstance(taught.model, traced.Traced):
        warnings += taught.model.warnings
    if task.auxiliary:
        record["auxiliary"] = task.auxiliary.keep(folder, [dataset.train, dataset.validation, dataset.test])
    return record | {"warnings": [*record["warnings"], *warnings]}


def teach(
    dataset: Dataset, design: Design, options: Options, folder: Path, personal: bool
) -> tuple[Manifest, dict[str, Array]]:
    """The run's manifest and tensors. A `personal` model is taught with rehearsal."""
    device, bayesian = choose_device(options.get("device", "auto")), design.kind is BayesianCnn
    if not bayesian and options.keys() & {"samples", "max_uncertainty"}:
        raise InputError("--samples and --max-uncertainty are for --model bayesian-cnn.")
    auxiliary = read_auxiliary(options["auxiliary"]) if "auxiliary" in options else None
    policy = first_policy(dataset.train, options, auxiliary, bayesian)
    policy, rule = _alarm_rule(dataset, design, options, policy, personal)
    front_end = fit_front_end(dataset, design)
    task = _Task(dataset, design, options, front_end, policy, auxiliary, device)
    with seeded(dataset.settings.seed):
        model, module = build_model(design, front_end, dataset, options.get("epochs") != 0)
    epochs = options.get("epochs", 0 if design.is_onnx else model.epochs)
    parameters = count_parameters(module) if epochs else sum(each.numel() for each in module.parameters())
    notes: dict[str, Any] = {"options": plain(options), "parameters": parameters}
    if epochs and not parameters:
        raise InputError("The model has no parameters to train.")
    if design.uv_per_unit:
        notes["input_scale_uv"] = design.uv_per_unit
    if design.source:
        notes["carried_over"] = _transfer(design, model, dataset, options)
    samples = options.get("samples", SAMPLES) if bayesian else 1
    chooses_smoothing = not (personal or "smoothing" in options or "least_threshold" in rule)

    with threads_for(parameters):
        taught = _personalised(task, model) if personal else _fitted(task, model, module, epochs, folder)
        scores = {}
        for name, part in (("validation", dataset.validation), ("test", dataset.test)):
            logits, values = predict(taught.model, front_end, part, samples), task.counts(part)
            odds = float_odds(logits, dataset.positive)
            if name == "validation":
                policy = with_threshold(policy, rule, part, odds, values, chooses_smoothing)
            scores[name] = scored(policy, part, odds, values, logits)[1]

    record = _data_record(task, taught, epochs, folder)
    if rule["threshold"] == "false-alarms" and policy.threshold >= SCORE_ONE * DEAF:
        record["warnings"].append(NEARLY_DEAF)
    notes |= (
        taught.notes
        | rule
        | {"samples": samples, "adapt": options.get("adapt", "none"), "device": device.type}
    )
    kind: Any = dataset.settings.task
    spec = plain(taught.model.spec)
    manifest = Manifest(
        kind, dataset.classes, dataset.positive, front_end, policy, record, spec, notes, scores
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
    freeze = options.get("freeze", False)
    return carry_over(design.source, model, same_input=same_input, same_classes=same_classes, freeze=freeze)
