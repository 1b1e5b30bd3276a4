"""The data of a run, opened again; and other data, prepared as the run's was."""

import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import InputError, unknown
from ...core.frontend.front_end import FrontEnd
from ...core.records import check_format, parse
from ...core.run import MANIFEST, Run
from ..channels import derivation
from ..corpora.former import (
    LAST_UNCHECKED_FORMAT,
    check_no_losses,
    corrected_labels,
    former_warnings,
    unchecked_warning,
)
from ..corpora.loading import IDLE_RULE, load
from ..corpora.review_labels import with_marks, with_table
from ..corpus import Corpus, Marks, Recording
from ..montage import MAX_NAMED, check_channels
from ..notices import Notice, grouped, listed
from ..wiring import with_electrodes
from .blocks import Piece
from .defaults import detector_channels, supplied, usual_rate_hz, with_signal
from .pooling import pooled
from .preparation import FORMAT, PARTS, baseline_warnings
from .sampling import Sampling
from .seen import leak, seen_by
from .settings import SET_CLASSES, Settings
from .windowing import make_context, make_windows, rewindowed, shuffled, usable_corpus
from .windows import Context, Windows

MOVED_VARIABLE = "PREICTAL_DATA"


@dataclass(frozen=True)
class _Part:
    fingerprint: str
    pieces: tuple[str | Piece, ...]


@dataclass(frozen=True)
class _Place:
    name: str
    path: str
    relative_path: str


@dataclass(frozen=True)
class _Record:
    """Format 1 has one corpus, at `path`. A run that came trained has no parts."""

    format: int
    kind: str
    leaky: bool
    path: str
    relative_path: str
    settings: Settings
    parts: dict[str, _Part]
    seen: str
    corpora: tuple[_Place, ...] = ()
    marks: dict[str, Marks] | None = None

    def load(self, place: Any, annotations: Sequence[str] = (), unchecked: bool = False) -> Corpus:
        corpus = load(place, (*self.settings.annotations, *annotations), self.format == 1, unchecked)
        # Other data need not have the texts that the run has rules for.
        own = {(IDLE_RULE, repr(rule.rpartition("=")[0])) for rule in self.settings.annotations}
        kept = (w for w in corpus.warnings if not (isinstance(w, Notice) and (w.kind, w.subject) in own))
        return replace(corpus, warnings=tuple(kept))


def _record(run: Run) -> _Record:
    source = run.path / MANIFEST
    record = parse(_Record, check_format(run.manifest.data, FORMAT, source), source)
    if set(record.parts) != set(PARTS) and (record.parts or record.format == 1):
        raise InputError(f"{source} is damaged: its data does not have the parts {', '.join(PARTS)}.")
    if record.format == 1:
        place = _Place(Path(record.path).name, record.path, record.relative_path)
        return replace(record, settings=replace(record.settings, offset="opening"), corpora=(place,))
    return record


def run_settings(run: str | Path | Run) -> Settings:
    """The settings that a run was trained with, all filled in."""
    return _record(Run.open(run)).settings


def has_data(run: Run) -> bool:
    """False for a run that came trained."""
    return bool(_record(run).parts)


def sampling_for(front_end: FrontEnd, settings: Settings) -> Sampling:
    judged = front_end.filter.contact is not None
    return Sampling(front_end.channels, front_end.rate_hz, front_end.uv_per_count, settings.offset, judged)


def _context(corpus: Corpus, settings: Settings, front_end: FrontEnd) -> Context:
    context = make_context(corpus, settings, sampling_for(front_end, settings), front_end.filter)
    return replace(context, window=front_end.window, hop=front_end.hop)


def _stored_part(corpus: Corpus, record: _Record, part: str, front_end: FrontEnd) -> Windows:
    settings = record.settings
    corpus = usable_corpus(corpus, settings)[0]
    stored = record.parts["test" if settings.split == "shuffled" else part].pieces
    pieces = [Piece(piece) if isinstance(piece, str) else piece for piece in stored]
    present = {recording.name for recording in corpus.recordings if recording.source}
    for piece in pieces:
        if piece.recording not in present:
            raise InputError(f"{piece.recording} is no longer in {corpus.root}, or has lost channels.")
    context = replace(_context(corpus, settings, front_end), leaky=record.leaky)
    windows = make_windows(corpus, pieces, context, part)
    windows = shuffled(windows, part) if settings.split == "shuffled" else windows
    if windows.fingerprint != record.parts[part].fingerprint:
        raise InputError(f"The samples, times or seizures in {corpus.root} have changed since training.")
    return windows


class _Relabelled(InputError):
    """The data is as it was, but an earlier release misread its labels."""


def _reopen(places: Sequence[Path], record: _Record, part: str, front_end: FrontEnd) -> Windows:
    """Where only the earlier reading of the files gives what the run was trained with, the run keeps that."""
    names = [each.name for each in record.corpora]
    try:
        corpus = pooled(places, record.load, names)
        if record.format <= LAST_UNCHECKED_FORMAT:
            check_no_losses(corpus)
        return _part_of(corpus, record, part, front_end)
    except InputError:
        if record.format <= LAST_UNCHECKED_FORMAT:
            with suppress(InputError):
                corpus = pooled(places, partial(record.load, unchecked=True), names)
                windows = _part_of(corpus, record, part, front_end)
                warnings = (*windows.context.warnings, unchecked_warning(corpus))
                return replace(windows, context=replace(windows.context, warnings=warnings))
        raise


def _part_of(corpus: Corpus, record: _Record, part: str, front_end: FrontEnd) -> Windows:
    if record.format > 1:
        corpus = with_marks(with_electrodes(corpus, record.settings.electrodes), record.marks)
        corpus = replace(corpus, continuous=corpus.continuous or not corpus.labelled)
        return _stored_part(corpus, record, part, front_end)
    corrected, warnings, windows = corrected_labels(corpus), former_warnings(corpus, front_end.channels), None
    try:
        windows = _stored_part(corpus, record, part, front_end)
        for other in PARTS if corrected else ():
            _stored_part(corpus, record, other, front_end)
    except InputError as error:
        if not corrected:
            raise InputError(
                f"{error} If the files are as they were, this release reads their labels otherwise than the one that "
                "trained the run; `preictal inspect DATA` shows how."
            ) from error
        if windows is None:
            raise _Relabelled(corrected) from error
        warnings.append(corrected)  # the model has learned from labels that were wrong
    return replace(windows, context=replace(windows.context, warnings=grouped(warnings)))


def open_part(run: str | Path | Run, part: str, front_end: FrontEnd | None = None) -> Windows:
    """The run's "train", "validation" or "test" windows. `front_end` may have fewer channels than the run's.

    The data is sought at `PREICTAL_DATA`, where it lay relative to the run, and where it was. Several corpora
    are sought in `PREICTAL_DATA` by their folders' names.
    """
    if part not in PARTS:
        raise unknown("part", part, PARTS)
    run = Run.open(run)
    record = _record(run)
    if not record.parts:
        raise InputError(
            f"{run.path} came trained, and has no {part} data of its own. Name some EEG as DATA."
        )
    corpora, moved = record.corpora, os.environ.get(MOVED_VARIABLE)
    choices = [
        tuple(Path(os.path.normpath(run.path / each.relative_path)) for each in corpora),
        tuple(Path(each.path) for each in corpora),
    ]
    if moved:
        choices.insert(0, tuple(Path(moved, Path(each.path).name * (len(corpora) > 1)) for each in corpora))
    failures = []
    for places in dict.fromkeys(places for places in choices if all(map(os.path.exists, places))):
        try:
            return _reopen(places, record, part, front_end or run.manifest.front_end)
        except _Relabelled:
            raise
        except InputError as error:
            failures.append(str(error))
    failures += [f"{each.path} is no longer there." for each in corpora if not os.path.exists(each.path)]
    raise InputError(
        f"Cannot open the {part} data of {run.path}. {failures[0]} Restore it, or set {MOVED_VARIABLE} to where "
        "the original is now, or train again."
    )


def _absent(settings: Settings, recordings: Sequence[Recording]) -> list[str]:
    return [
        Notice(
            f"{recording.name} has no channel {', '.join(lacking)}. It is scored on the others.",
            kind="scored on fewer channels",
            subject=recording.name,
        )
        for recording in recordings
        if (lacking := [name for name in settings.channels if not derivation(name, recording.channels)])
    ]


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
    (first, *others) = corpus.recordings
    alone = not others and sum(seizure.duration_s for seizure in first.seizures) < first.recorded_s
    return corpus.continuous or not corpus.labelled or (alone and corpus.kind == "plain")


def wiring_for(settings: Settings, recordings: Sequence[Recording], given: Sequence[str]) -> Sequence[str]:
    """The electrodes that are given; or else the run's own, if the files do not name its channels themselves."""
    named = any(supplied(name, recordings) for name in settings.channels)
    return given if given or named else settings.electrodes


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
    record, front_end = _record(run), front_end or run.manifest.front_end
    settings = replace(
        record.settings,
        patients=(patient,) if patient else (),
        channels=front_end.channels,
        split="chronological",
    )
    corpus = with_table(record.load(data, annotations), seizures, annotations)
    corpus = replace(corpus, continuous=_has_timeline(corpus)).select(settings.patients)
    corpus = with_electrodes(corpus, wiring_for(settings, with_signal(corpus), electrodes))
    recordings = with_signal(corpus)
    _check_supplied(run, settings, recordings)
    if settings.classes in SET_CLASSES and not recordings[0].category:
        raise InputError(f"This run tells the Bonn sets apart, and {data} has no such sets.")
    corpus, left_out = usable_corpus(corpus, settings)
    pieces = [Piece(recording.name) for recording in corpus.recordings]
    windows = make_windows(corpus, pieces, _context(corpus, settings, front_end), "the")
    if not len(windows):
        raise InputError(
            f"{data} has no unbroken stretch as long as the model's window of {front_end.window_s:g} s."
        )
    same_eeg = {record.kind, corpus.kind} == {"bonn", "uci"}
    seen = "some of these recordings" if same_eeg else leak(seen_by(run), windows.segments)
    warnings = [*corpus.warnings, *left_out, *_absent(settings, with_signal(corpus))]
    warnings += former_warnings(corpus, settings.channels) if record.format == 1 else []
    warnings += baseline_warnings(windows.segments) if settings.relative else []
    if seen:
        warnings.append(
            f"The model was trained or validated on {seen}, so scores on them are leaky."
            + " Leave out DATA to use the run's test part." * bool(record.parts)
        )
    context = replace(windows.context, leaky=bool(seen), warnings=grouped(warnings), marked=corpus.labelled)
    return replace(windows, context=context)
