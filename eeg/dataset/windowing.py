"""From pieces of recordings to their windows: filtered, cached and labelled."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...core.frontend.filtering import Filter
from ...core.progress import step
from ..channels import derivation
from ..corpus import Corpus, Recording
from ..montage import lacking_warning
from .blocks import Piece
from .cache import filtered, source_digest
from .labels import UNSCORED, timed_seizures
from .pooling import corpus_name
from .sampling import Sampling, raw_frames
from .settings import SET_CLASSES, Settings
from .splits import shuffled_part
from .windows import Context, Segment, Windows


def usable_corpus(corpus: Corpus, settings: Settings) -> tuple[Corpus, list[str]]:
    """The chosen patients. A recording that lacks a channel loses its signal, and keeps its place in time."""
    corpus = corpus.select(settings.patients)
    warnings: list[str] = []

    def checked(recording: Recording) -> Recording:
        lacking = [name for name in settings.channels if not derivation(name, recording.channels)]
        if settings.any_montage and len(lacking) < len(settings.channels):
            lacking = []
        if recording.source and lacking:
            warnings.append(lacking_warning(recording, lacking))
        other_set = settings.classes in SET_CLASSES and recording.category not in settings.class_names
        return replace(recording, source=None) if lacking or other_set else recording

    patients = tuple(replace(p, recordings=tuple(map(checked, p.recordings))) for p in corpus.patients)
    return replace(corpus, patients=patients), warnings


def make_context(corpus: Corpus, settings: Settings, sampling: Sampling, filter: Filter) -> Context:
    window, hop = (
        round((seconds or 0) * sampling.rate_hz) for seconds in (settings.window_s, settings.hop_s)
    )
    timelines = {
        patient.id: timed_seizures(patient, settings.labels.lead_gap_s) for patient in corpus.patients
    }
    ungrouped = corpus.kind == "uci" and not all(recording.group for recording in corpus.recordings)
    leaky = settings.split in ("shuffled", "none") or ungrouped
    corpora = {patient.id: corpus_name(patient) for patient in corpus.patients}
    return Context(settings, sampling, filter, window, hop, timelines, corpora, corpus.continuous, leaky)


def _segments(patient: str, recording: Recording, piece: Piece, context: Context) -> Iterator[Segment]:
    assert recording.source
    sampling, digest = context.sampling, source_digest(recording.source)
    derivations = [derivation(name, recording.channels) for name in sampling.channels]
    present = tuple(index for index, terms in enumerate(derivations) if terms)
    own = replace(sampling, channels=tuple(sampling.channels[index] for index in present))
    on_disk = bool(recording.source.files)
    if not context.labelled:
        recording, seizures = replace(recording, seizures=(), category=""), []
    elif context.continuous:  # a seizure may run on from the recording before
        timeline = context.timelines[patient]
        seizures = [(s.onset_s - recording.start_s, s.end_s - recording.start_s) for s in timeline]
    else:
        seizures = [(seizure.onset_s, seizure.end_s) for seizure in recording.seizures]
    for span in recording.spans:
        first = sampling.frames(max(piece.start_s - span.offset_s, 0))
        stop = sampling.frames(span.duration_s)
        if piece.stop_s is not None:
            stop = min(stop, sampling.frames(piece.stop_s - span.offset_s))
        if stop - first < context.window:
            continue
        key = (digest, span, own, [derivations[index] for index in present], first) if on_disk else None
        shape = (stop - first, len(present))
        signal = filtered(raw_frames(recording, span, own, first, stop), context.filter, shape, key)
        start_s, stop_s = (span.offset_s + frame / sampling.rate_hz for frame in (first, stop))
        inside = tuple(
            (max(onset_s, start_s) - start_s, min(end_s, stop_s) - start_s)
            for onset_s, end_s in seizures
            if onset_s < stop_s and end_s > start_s
        )
        yield Segment(
            patient, recording, span, first, stop - first, sampling, digest, signal, inside, slice(0), present
        )


def make_windows(corpus: Corpus, pieces: Sequence[Piece], context: Context, title: str) -> Windows:
    """The windows of these pieces. Their signal is filtered now, unless the cache has it."""
    by_name = defaultdict(list)
    for piece in pieces:
        by_name[piece.recording].append(piece)
    segments: list[Segment] = []
    with step(f"Preparing {title} windows", len(pieces)) as advance:
        for patient in corpus.patients:
            for recording in patient.recordings:
                for piece in by_name.get(recording.name, ()) if recording.source else ():
                    segments += _segments(patient.id, recording, piece, context)
                    advance()
    return Windows.over(segments, context)


def rewindowed(windows: Windows, context: Context) -> Windows:
    """The same stretches of signal, as another front end takes them."""
    segments: list[Segment] = []
    for each in windows.segments:
        piece = Piece(each.recording.name, each.offset_s, each.offset_s + each.duration_s)
        segments += _segments(each.patient, each.recording, piece, context)
    return Windows.over(segments, context)


def shuffled(windows: Windows, part: str) -> Windows:
    """One part of a shuffled split: the segments that hold its windows, with all other labels hidden."""
    labelled = np.flatnonzero(windows.labels != UNSCORED)
    rows = labelled[shuffled_part(len(labelled), windows.context.settings, part)]
    labels = np.full(len(windows), UNSCORED)
    labels[rows] = windows.labels[rows]
    hidden = replace(windows, labels=labels, complete=False)
    return hidden.subset(np.isin(windows.segment, windows.segment[rows]))
