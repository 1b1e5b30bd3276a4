"""The data of a run, opened again; and other data, prepared as the run's was."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...core.errors import InputError, unknown
from ...core.frontend.front_end import FrontEnd
from ...core.run import Run
from ..corpora.review_labels import with_table
from ..corpus import Corpus, Recording
from ..former.runs import LAST_FORMER_FORMAT, Relabelled, former_part, former_warnings
from ..montage import MAX_NAMED, check_channels
from ..names import distinct
from ..notices import Notice, grouped, listed
from ..wiring import with_electrodes
from .blocks import Piece
from .defaults import detector_channels, supplied, usual_rate_hz, with_signal
from .preparation import baseline_warnings
from .record import PARTS, DataRecord, data_record
from .reopening import context_for, load_for, sampling_for, stored_part, training_corpus
from .seen import SAME_RECORDINGS, leak, seen_by
from .settings import SET_CLASSES, Settings
from .windowing import make_windows, rewindowed, usable_corpus
from .windows import Windows

MOVED_VARIABLE = "PREICTAL_DATA"


def run_settings(run: str | Path | Run) -> Settings:
    """The settings that a run was trained with, all filled in."""
    return data_record(Run.open(run)).settings


def has_data(run: Run) -> bool:
    """False for a run that came trained."""
    return bool(data_record(run).parts)


def _places_to_try(run: Run, record: DataRecord) -> tuple[tuple[Path, ...], ...]:
    """Each has an existing folder or file for every corpus of the run."""
    corpora = record.corpora
    choices = []
    moved = os.environ.get(MOVED_VARIABLE)
    if moved and len(corpora) == 1:
        choices.append([Path(moved)])
    elif moved:
        choices.append([Path(moved, Path(corpus.path).name) for corpus in corpora])
    choices.append([Path(os.path.normpath(run.path / corpus.relative_path)) for corpus in corpora])
    choices.append([Path(corpus.path) for corpus in corpora])
    return distinct(tuple(places) for places in choices if all(os.path.exists(place) for place in places))


def open_part(run: str | Path | Run, part: str, front_end: FrontEnd | None = None) -> Windows:
    """The run's "train", "validation" or "test" windows. `front_end` may have fewer channels than the run's.

    The data is sought at `PREICTAL_DATA`, where it lay relative to the run, and where it was. Several corpora
    are sought in `PREICTAL_DATA` by their folders' names.
    """
    if part not in PARTS:
        raise unknown("part", part, PARTS)
    run = Run.open(run)
    record = data_record(run)
    if not record.parts:
        raise InputError(
            f"{run.path} came trained, and has no {part} data of its own. Name some EEG as DATA."
        )
    front_end = front_end or run.manifest.front_end
    failures = []
    for places in _places_to_try(run, record):
        try:
            if record.format <= LAST_FORMER_FORMAT:
                return former_part(places, record, part, front_end)
            return stored_part(training_corpus(record, places), record, part, front_end)
        except Relabelled:
            raise
        except InputError as error:
            failures.append(str(error))
    failures += [
        f"{corpus.path} is no longer there." for corpus in record.corpora if not os.path.exists(corpus.path)
    ]
    raise InputError(
        f"Cannot open the {part} data of {run.path}. {failures[0]} Restore it, or set {MOVED_VARIABLE} to where "
        "the original is now, or train again."
    )


def _fewer_channels_warnings(settings: Settings, recordings: Sequence[Recording]) -> list[Notice]:
    notices = []
    for recording in recordings:
        if lacking := recording.lacking(settings.channels):
            text = f"{recording.name} has no channel {', '.join(lacking)}. It is scored on the others."
            notices.append(Notice(text, "scored on fewer channels", recording.name))
    return notices


def _check_supplied(run: Run, settings: Settings, recordings: Sequence[Recording]) -> None:
    """A detector of any montage is told how to get one for these recordings."""
    if not settings.any_montage:
        check_channels(settings.channels, recordings)
        return
    if any(supplied(name, recordings) for name in settings.channels):
        return
    names = detector_channels(recordings)
    options = ["--channels", ",".join(names), "--rate", f"{usual_rate_hz(names, recordings):g}"]
    if has_data(run):
        options += ["--source", str(run.path)]
    raise InputError(
        f"The run takes {listed(settings.channels, MAX_NAMED)}, which {recordings[0].name} cannot supply. Name its "
        f"inputs with --electrodes, or make a run for its channels: "
        f"{shlex.join(['preictal', 'pretrained', *options, '--out', 'RUN'])}"
    )


def windows_for(run: Run, others: Windows, front_end: FrontEnd) -> Windows:
    """The signal and labels of another run's windows, for this run's `front_end`."""
    settings = replace(run_settings(run), channels=front_end.channels, labels=others.rules)
    if not others.complete:
        raise InputError(
            "A shuffled split has no stretches of EEG to score another run on. Name some EEG as DATA."
        )
    for recording in {segment.recording for segment in others.segments}:
        _check_supplied(run, settings, [recording])
    context = replace(
        others.context,
        settings=settings,
        sampling=sampling_for(front_end, settings),
        filter=front_end.filter,
        window=front_end.window,
        hop=front_end.hop,
        leaky=bool(leak(seen_by(run), others.segments)),
    )
    return rewindowed(others, context)


def _has_timeline(corpus: Corpus) -> bool:
    """Short recordings without labels are no clips of one class, and nor is a single one with some background."""
    if corpus.continuous or not corpus.labelled:
        return True
    if corpus.kind != "plain" or len(corpus.recordings) > 1:
        return False
    recording = corpus.recordings[0]
    return sum(seizure.duration_s for seizure in recording.seizures) < recording.recorded_s


def wiring_for(
    settings: Settings, recordings: Sequence[Recording], electrodes: Sequence[str]
) -> Sequence[str]:
    """The `electrodes` if any are given; or else the run's, if the files do not name its channels themselves."""
    if electrodes or any(supplied(name, recordings) for name in settings.channels):
        return electrodes
    return settings.electrodes


def _leak_warning(run: Run, record: DataRecord, corpus: Corpus, windows: Windows) -> Notice | None:
    if {record.kind, corpus.kind} == {"bonn", "uci"}:  # the same EEG in two cuts
        learned: str | None = SAME_RECORDINGS
    else:
        learned = leak(seen_by(run), windows.segments)
    if not learned:
        return None
    text = f"The model was trained or validated on {learned}, so scores on them are leaky."
    if record.parts:
        text += " Leave out DATA to use the run's test part."
    return Notice(text)


def open_data(
    run: str | Path | Run,
    data: Any,
    front_end: FrontEnd | None = None,
    patient: str | None = None,
    annotations: Sequence[str] = (),
    seizures: str | Path | None = None,
    electrodes: Sequence[str] = (),
) -> Windows:
    """All windows of a corpus, a recording or an MNE Raw. They are `leaky` if the run has learned from any of them."""
    run = Run.open(run)
    record = data_record(run)
    front_end = front_end or run.manifest.front_end
    patients = (patient,) if patient else ()
    settings = replace(record.settings, patients=patients, channels=front_end.channels, split="chronological")

    corpus = with_table(load_for(record, data, annotations), seizures, annotations)
    corpus = replace(corpus, continuous=_has_timeline(corpus)).select(patients)
    corpus = with_electrodes(corpus, wiring_for(settings, with_signal(corpus), electrodes))
    recordings = with_signal(corpus)
    _check_supplied(run, settings, recordings)
    if settings.classes in SET_CLASSES and not recordings[0].category:
        raise InputError(f"This run tells the Bonn sets apart, and {data} has no such sets.")
    corpus, left_out = usable_corpus(corpus, settings)
    pieces = [Piece(recording.name) for recording in corpus.recordings]
    windows = make_windows(corpus, pieces, context_for(corpus, settings, front_end), "the")
    if not len(windows):
        raise InputError(
            f"{data} has no unbroken stretch as long as the model's window of {front_end.window_s:g} s."
        )

    notices = [*corpus.notices, *left_out, *_fewer_channels_warnings(settings, with_signal(corpus))]
    if record.format == 1:
        notices += former_warnings(corpus, settings.channels)
    if settings.relative:
        notices += baseline_warnings(windows.segments)
    leak_warning = _leak_warning(run, record, corpus, windows)
    if leak_warning:
        notices.append(leak_warning)
    context = replace(
        windows.context, leaky=bool(leak_warning), warnings=grouped(notices), marked=corpus.labelled
    )
    return replace(windows, context=context)
