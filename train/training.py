"""From recordings to a run: the options, and the data that they ask for."""

import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from torch import nn

from ..core.locking import sole_writer
from ..core.run import Run
from ..eeg.corpora.loading import load
from ..eeg.corpora.review_labels import with_table
from ..eeg.corpus import Corpus
from ..eeg.dataset.pooling import pooled
from ..eeg.dataset.preparation import Dataset, prepare
from ..eeg.dataset.seen import leak
from ..eeg.dataset.splits import NOTHING_HELD_OUT
from ..eeg.dataset.stored import run_settings, wiring_for
from ..eeg.wiring import electrode_names, implied_electrodes, with_electrodes
from .building import Design, choose_design, choose_settings
from .options import Options, adapts, checked
from .personal.personalising import (
    MAY_FORGET,
    Personalising,
    is_one_person,
    obstacle,
    personalising_of,
    with_defaults,
    with_split,
)
from .recordings import kept_recordings
from .teaching import seen_by_source, teach


@dataclass(frozen=True)
class Training:
    """A finished run, with its float scores. `warnings` are about the data and the split.

    `personalising` tells what changed against the detector that it started from, if it has learned one person.
    """

    run: Run
    parameters: int
    validation: dict[str, Any]
    test: dict[str, Any]
    warnings: tuple[str, ...]
    personalising: Personalising | None = None


def train(
    data: Any,
    *,
    out: str | Path,
    model: str | Path | nn.Module | None = None,
    seizures: Any = None,
    force: bool = False,
    **options: Unpack[Options],
) -> Training:
    """Train a model, and write the run `out`. Repeating a call that was interrupted resumes it.

    An option that is left out, or None, takes its default. One whose name ends in `_s` takes seconds, or text such
    as "5min". docs/methods.md and docs/evaluation.md say more about each.

    Args:
        data: The path of a corpus, or a list of such paths. Or EEG in memory, which is kept in the run: an MNE Raw
            with annotations, an array (channels, samples) in microvolts, a list of those, or a dict of them by patient.
        out: The run folder to write.
        model: A name (`wrist` by default), an ONNX file, or a torch module that takes (batch, channels, samples) and
            gives logits. A copy of a module is trained.
        seizures: A table of labels that lies anywhere, such as a review. For data in memory, it may also be the onset
            and the duration of each seizure, in seconds.
        force: Replace a run that is already in `out`.
        **options: Any of those below.

    Signal options:
        task: "detect" (the default) or "predict".
        patient: Use only this patient, or these.
        channels: Names, pairs or a preset. For arrays, the names of their rows.
        electrodes: The electrode on each of a recording's EEG inputs, in their order, or "muse" or "cyton".
        rate_hz: Resample to this rate. For arrays, the rate that they have.
        band_hz: The lower and upper edge of the band-pass.
        mains_hz: The notch: 50, 60, or 0 for none. By default it is measured.
        features: "scale" by a fixed gain, "standardize" each window, or "relative" to a running baseline.
        input_scale: What an input of 1 stands for in a model that was trained elsewhere, such as "uV".
        window_s: The signal that a decision sees.
        hop_s: The time between decisions.

    Label options:
        annotations: What the recordings' annotation texts mean, as "TEXT=MEANING" or as a dict.
        horizon_s: The least warning of a prediction.
        occurrence_s: The time after that in which the seizure must start.
        lead_gap_s: The quiet time before a lead seizure.
        postictal_s: The time that is left out after a seizure.
        interictal_s: The least distance of a negative window from any seizure.
        onset_margin_s: Windows that come this near to an onset are not trained on.
        classes: "seizure", or on the Bonn sets "five-sets" or "three-sets".

    Split options:
        split: How the data is divided, such as "chronological", "by-person", "by-corpus", "walk-forward" or
            "first-seizure".
        leave_out: Train on the other patients, and test on this one.
        fold: The fold of the split, from 0.
        folds: The number of folds of a split by person, by file or shuffled.
        held_out: Test on a left-out patient's "whole" data, or on the "later" half.
        seed: The same seed gives the same run.

    Model options:
        preset: The model's size: "small", and "paper" or "large".
        width: A factor on the width of every layer.
        init: Start from "pretrained", from a run, or from Ribeiro's Keras checkpoint.
        freeze: Fix the layers that `init` carries over.
        rehearsal: With `init` and one person, only the dense layers of `any-montage` learn, while they rehearse what
            they knew. False trains all layers instead.
        adapt: Adapt to the people who are left out by "dann", "cdan" or "cdan+e".

    Schedule options:
        epochs: The most epochs. With 0 the weights are kept, and only the threshold is chosen.
        epoch_windows: The windows that are drawn in an epoch, or 0 for all.
        batch_size: The windows in a step.
        learning_rate: Adam's highest rate.
        weight_decay: AdamW's decay of the weights.
        schedule: The rate warms up and then falls as a "cosine", or is "constant".
        patience: Stop after this many epochs without a better one.
        keep: Keep the "best" epoch by validation loss, or the "last".
        balance: Draw classes, corpora and people evenly.
        augment: Train on random crops, polarities and gains.
        hard_negatives: The share of the background that is drawn from what the model gets most wrong.
        artefacts: The share of the background that gets a made-up artefact. It is for relative features.
        device: "auto", "cpu", or a GPU such as "cuda:0".

    Alarm options:
        false_alarms: Choose the threshold and the smoothing for this rate, such as "4/day".
        threshold: Or choose the threshold by the best "f1" or "balanced" accuracy; or "half", or a probability.
        smoothing: (k, n), for an alarm when k of the last n decisions are positive.
        refractory_s: The least time between alarms.
        samples: The weight samples of `bayesian-cnn`.
        max_uncertainty: Its decisions above this level are discarded.
        time_of_day: Fuse the time of day of the training seizures.
        auxiliary: Fuse the signals of this table, such as heart rate.
        fusion: "add" the log ratio of such evidence, or "multiply" the logits by the ratio.
    """
    options, folder = checked(options), Path(out).expanduser().resolve()
    Run.check_free(Path(out).expanduser(), force)
    design = choose_design(model, options)
    is_table = isinstance(seizures, str | os.PathLike)
    with sole_writer(folder), kept_recordings(data, None if is_table else seizures, options, folder) as paths:
        corpus, options = _read(paths, seizures if is_table else None, design, options)
        if model is None and "init" not in options:
            design = choose_design(model, options, corpus)
        if is_one_person(design, corpus, options):
            dataset, options, personal = _prepare_for_person(corpus, design, options)
        else:
            dataset = prepare(
                corpus, choose_settings(corpus, design, options), learns=not _only_sets_rate(options)
            )
            personal = False
        manifest, tensors = teach(
            _marked_if_leaky(dataset, design, options), design, options, folder, personal
        )
        run = Run.create(folder, manifest, tensors, force)
    scores, warnings = manifest.scores, tuple(manifest.data["warnings"])
    parameters = manifest.training["parameters"]
    return Training(run, parameters, scores["validation"], scores["test"], warnings, personalising_of(run))


def _read(
    paths: list[Path], table: str | Path | None, design: Design, options: Options
) -> tuple[Corpus, Options]:
    """The corpus, and the options with the electrodes that its inputs were given."""
    annotations = options.get("annotations", ())
    corpus = with_table(pooled(paths, partial(load, annotations=annotations)), table, annotations)
    recordings = [recording for recording in corpus.recordings if recording.source]
    electrodes = electrode_names(options.get("electrodes")) or implied_electrodes(
        options.get("channels"), recordings
    )
    if design.source_run:
        electrodes = tuple(wiring_for(run_settings(design.source_run), recordings, electrodes))
    if not electrodes:
        return corpus, options
    return with_electrodes(corpus, electrodes), options | {"electrodes": electrodes}


def _only_sets_rate(options: Options) -> bool:
    return (
        "init" in options
        and options.get("epochs") == 0
        and options.get("threshold") not in ("f1", "balanced")
    )


def _prepare_for_person(corpus: Corpus, design: Design, options: Options) -> tuple[Dataset, Options, bool]:
    """The data, the options with the defaults for one person, and whether that person is learned with rehearsal."""
    assert design.source_run
    keeps_weights, cause = options.get("epochs") == 0, obstacle(design, corpus, options)
    if cause and not keeps_weights:
        dataset = prepare(corpus, choose_settings(corpus, design, options))
        return replace(dataset, warnings=(MAY_FORGET.format(cause=cause), *dataset.warnings)), options, False
    corpus = replace(corpus, continuous=corpus.continuous or not corpus.labelled)
    options = with_defaults(options, design.source_run, corpus)
    settings = choose_settings(corpus, design, options)
    settings = with_split(settings, corpus, options) if corpus.continuous else settings
    dataset = prepare(corpus, settings, learns=options.get("threshold") in ("f1", "balanced"))
    if not keeps_weights:  # what it reports is cross-validated
        dataset = replace(
            dataset, warnings=tuple(each for each in dataset.warnings if each != NOTHING_HELD_OUT)
        )
    return dataset, options, not keeps_weights


def _marked_if_leaky(dataset: Dataset, design: Design, options: Options) -> Dataset:
    """The split cannot know of two leaks: through the run that we start from, and through adaptation."""
    warnings = []
    if leak(seen_by_source(design), dataset.test.segments):
        warnings.append(
            f"{options['init']} has learned from recordings or people that are tested on here. Scores are leaky."
        )
    if adapts(options) and dataset.settings.held_out == "whole":
        warnings.append(
            "The model adapts on the signal that it is tested on, without its labels. Scores are leaky."
        )
    if not warnings:
        return dataset
    parts = {
        name: replace(part, context=replace(part.context, leaky=True))
        for name, part in (("train", dataset.train), ("test", dataset.test))
    }
    return replace(dataset, train=parts["train"], test=parts["test"], warnings=(*dataset.warnings, *warnings))
