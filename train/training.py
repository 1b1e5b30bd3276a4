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
from ..eeg.dataset.record import data_record
from ..eeg.dataset.seen import leak
from ..eeg.dataset.splits import NOTHING_HELD_OUT
from ..eeg.dataset.stored import run_settings, wiring_for
from ..eeg.dataset.windows import Windows
from ..eeg.scoring.curves import THRESHOLD_RULES
from ..eeg.wiring import electrode_names, implied_electrodes, with_electrodes
from .building import Design, choose_design, choose_settings
from .notes import TrainingNotes
from .option_table import Options, docstring_sections
from .options import adapts, checked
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
    as "5min". Names may be lists, `annotations` a dict, and `band_hz` and `smoothing` are pairs of numbers.

    Args:
        data: The path of a corpus, or a list of such paths. Or EEG in memory, which is kept in the run: an MNE Raw
            with annotations, an array (channels, samples) in microvolts, a list of those, or a dict of them by patient.
            For arrays, the options `channels` and `rate_hz` say what their rows are.
        out: The run folder to write.
        model: A name (`wrist` by default), an ONNX file, or a torch module that takes (batch, channels, samples) and
            gives logits. A copy of a module is trained.
        seizures: A table of labels that lies anywhere, such as a review. For data in memory, it may also be the onset
            and the duration of each seizure, in seconds.
        force: Replace a run that is already in `out`.
        **options: Any of those below.
    """
    options = checked(options)
    folder = Path(out).expanduser().resolve()
    Run.check_free(Path(out).expanduser(), force)
    design = choose_design(model, options)
    table = Path(seizures) if isinstance(seizures, str | os.PathLike) else None
    times = None if table else seizures
    with sole_writer(folder), kept_recordings(data, times, options, folder) as paths:
        corpus, options = _read(paths, table, design, options)
        if model is None and "init" not in options:  # the default model depends on the data
            design = choose_design(model, options, corpus)
        dataset, options, personal = _prepare(corpus, design, options)
        manifest, tensors = teach(
            _marked_if_leaky(dataset, design, options), design, options, folder, personal
        )
        run = Run.create(folder, manifest, tensors, force)
    return Training(
        run=run,
        parameters=TrainingNotes.of(run).parameters,
        validation=manifest.scores["validation"],
        test=manifest.scores["test"],
        warnings=data_record(run).warnings,
        personalising=personalising_of(run),
    )


train.__doc__ = (train.__doc__ or "").rstrip() + "\n" + docstring_sections()


def _read(paths: list[Path], table: Path | None, design: Design, options: Options) -> tuple[Corpus, Options]:
    """The corpus, and the options with the electrodes that its inputs were given."""
    annotations = options.get("annotations", ())
    corpus = with_table(pooled(paths, partial(load, annotations=annotations)), table, annotations)
    recordings = [recording for recording in corpus.recordings if recording.source]
    electrodes = electrode_names(options.get("electrodes"))
    if not electrodes:
        electrodes = implied_electrodes(options.get("channels"), recordings)
    if design.source_run:
        electrodes = tuple(wiring_for(run_settings(design.source_run), recordings, electrodes))
    if not electrodes:
        return corpus, options
    return with_electrodes(corpus, electrodes), options | {"electrodes": electrodes}


def _prepare(corpus: Corpus, design: Design, options: Options) -> tuple[Dataset, Options, bool]:
    """The data, the options with any defaults for one person, and whether that person is learned with rehearsal."""
    keeps_weights = options.get("epochs") == 0
    threshold_needs_seizures = options.get("threshold") in THRESHOLD_RULES
    if not is_one_person(design, corpus, options):
        only_sets_rate = "init" in options and keeps_weights and not threshold_needs_seizures
        return (
            prepare(corpus, choose_settings(corpus, design, options), learns=not only_sets_rate),
            options,
            False,
        )

    assert design.source_run
    cause = obstacle(design, corpus, options)
    if cause and not keeps_weights:
        dataset = prepare(corpus, choose_settings(corpus, design, options))
        return replace(dataset, warnings=(MAY_FORGET.format(cause=cause), *dataset.warnings)), options, False

    corpus = replace(corpus, continuous=corpus.continuous or not corpus.labelled)
    options = with_defaults(options, design.source_run, corpus)
    settings = choose_settings(corpus, design, options)
    if corpus.continuous:
        settings = with_split(settings, corpus, options)
    dataset = prepare(corpus, settings, learns=threshold_needs_seizures)
    if not keeps_weights:  # what it reports is cross-validated
        dataset = replace(
            dataset, warnings=tuple(line for line in dataset.warnings if line != NOTHING_HELD_OUT)
        )
    return dataset, options, not keeps_weights


def _as_leaky(part: Windows) -> Windows:
    return replace(part, context=replace(part.context, leaky=True))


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
    return replace(
        dataset,
        train=_as_leaky(dataset.train),
        test=_as_leaky(dataset.test),
        warnings=(*dataset.warnings, *warnings),
    )
