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
from ..notices import Notice
from .blocks import Piece
from .cache import filtered, source_digest
from .labels import UNSCORED, timed_seizures
from .pooling import corpus_name
from .sampling import Sampling, raw_frames
from .settings import SET_CLASSES, UNDIVIDED_SPLITS, Settings
from .splits import shuffled_part
from .windows import Context, Segment, Windows


def usable_corpus(corpus: Corpus, settings: Settings) -> tuple[Corpus, list[Notice]]:
    """The chosen patients. A recording that lacks a channel loses its signal, and keeps its place in time."""
    corpus = corpus.select(settings.patients)
    notices = []

    def checked(recording: Recording) -> Recording:
        lacking = recording.lacking(settings.channels)
        if settings.any_montage and len(lacking) < len(settings.channels):
            lacking = []
        if recording.source and lacking:
            notices.append(lacking_warning(recording, lacking))
        of_other_set = settings.classes in SET_CLASSES and recording.category not in settings.class_names
        return replace(recording, source=None) if lacking or of_other_set else recording

    patients = []
    for patient in corpus.patients:
        recordings = tuple(checked(recording) for recording in patient.recordings)
        patients.append(replace(patient, recordings=recordings))
    return replace(corpus, patients=tuple(patients)), notices


def make_context(corpus: Corpus, settings: Settings, sampling: Sampling, filter: Filter) -> Context:
    lead_gap_s = settings.labels.lead_gap_s
    ungrouped = corpus.kind == "uci" and not all(recording.group for recording in corpus.recordings)
    return Context(
        settings=settings,
        sampling=sampling,
        filter=filter,
        window=round((settings.window_s or 0) * sampling.rate_hz),
        hop=round((settings.hop_s or 0) * sampling.rate_hz),
        timelines={patient.id: timed_seizures(patient, lead_gap_s) for patient in corpus.patients},
        corpora={patient.id: corpus_name(patient) for patient in corpus.patients},
        continuous=corpus.continuous,
        leaky=settings.split in UNDIVIDED_SPLITS or ungrouped,
    )


def _seizure_times_s(patient: str, recording: Recording, context: Context) -> list[tuple[float, float]]:
    """The onsets and ends that may bear on a recording, from its start."""
    if not context.labelled:
        return []
    if not context.continuous:
        return [(seizure.onset_s, seizure.end_s) for seizure in recording.seizures]
    # A seizure may run on from the recording before.
    return [
        (seizure.onset_s - recording.start_s, seizure.end_s - recording.start_s)
        for seizure in context.timelines[patient]
    ]


def _within(
    times_s: Sequence[tuple[float, float]], start_s: float, stop_s: float
) -> tuple[tuple[float, float], ...]:
    """What lies of these periods in a stretch, from its start."""
    return tuple(
        (max(onset_s, start_s) - start_s, min(end_s, stop_s) - start_s)
        for onset_s, end_s in times_s
        if onset_s < stop_s and end_s > start_s
    )


def _segments(patient: str, recording: Recording, piece: Piece, context: Context) -> Iterator[Segment]:
    """One for each span of the recording that has a whole window in the piece."""
    source = recording.source
    assert source
    digest = source_digest(source)
    sampling = context.sampling
    derivations = [derivation(name, recording.channels) for name in sampling.channels]
    present = tuple(index for index, terms in enumerate(derivations) if terms)
    present_sampling = sampling.of_channels(present)
    seizures_s = _seizure_times_s(patient, recording, context)
    if not context.labelled:
        recording = replace(recording, seizures=(), category="")
    for span in recording.spans:
        first = sampling.frames(max(piece.start_s - span.offset_s, 0))
        stop = sampling.frames(span.duration_s)
        if piece.stop_s is not None:
            stop = min(stop, sampling.frames(piece.stop_s - span.offset_s))
        if stop - first < context.window:
            continue
        key = None
        if source.files:  # samples that are in memory stay there
            key = (digest, span, present_sampling, [derivations[index] for index in present], first)
        raw = raw_frames(recording, span, present_sampling, first, stop)
        start_s = span.offset_s + first / sampling.rate_hz
        stop_s = span.offset_s + stop / sampling.rate_hz
        yield Segment(
            patient=patient,
            recording=recording,
            span=span,
            first_frame=first,
            frames=stop - first,
            sampling=sampling,
            digest=digest,
            signal=filtered(raw, context.filter, (stop - first, len(present)), key),
            seizures=_within(seizures_s, start_s, stop_s),
            windows=slice(0),  # `Windows.over` fills this in
            present=present,
        )


def make_windows(corpus: Corpus, pieces: Sequence[Piece], context: Context, title: str) -> Windows:
    """The windows of these pieces. Their signal is filtered now, unless the cache has it."""
    by_name = defaultdict(list)
    for piece in pieces:
        by_name[piece.recording].append(piece)
    segments: list[Segment] = []
    with step(f"Preparing {title} windows", len(pieces)) as advance:
        for patient in corpus.patients:
            with_signal = [recording for recording in patient.recordings if recording.source]
            for recording in with_signal:
                for piece in by_name[recording.name]:
                    segments += _segments(patient.id, recording, piece, context)
                    advance()
    return Windows.over(segments, context)


def rewindowed(windows: Windows, context: Context) -> Windows:
    """The same stretches of signal, as another front end takes them."""
    segments: list[Segment] = []
    for segment in windows.segments:
        piece = Piece(segment.recording.name, segment.offset_s, segment.offset_s + segment.duration_s)
        segments += _segments(segment.patient, segment.recording, piece, context)
    return Windows.over(segments, context)


def shuffled(windows: Windows, part: str) -> Windows:
    """One part of a shuffled split: the segments that hold its windows, with all other labels hidden."""
    labelled = np.flatnonzero(windows.labels != UNSCORED)
    rows = labelled[shuffled_part(len(labelled), windows.context.settings, part)]
    labels = np.full(len(windows), UNSCORED)
    labels[rows] = windows.labels[rows]
    hidden = replace(windows, labels=labels, complete=False)
    return hidden.subset(np.isin(windows.segment, windows.segment[rows]))
