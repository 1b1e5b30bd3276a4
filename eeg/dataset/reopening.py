"""Making a run's windows again, from its record and its corpora."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.frontend.front_end import FrontEnd
from ..corpora.loading import IDLE_RULE, load
from ..corpora.review_labels import with_marks
from ..corpus import Corpus
from ..formats.meanings import split_rule
from ..wiring import with_electrodes
from .blocks import Piece
from .pooling import pooled
from .record import DataRecord
from .sampling import Sampling
from .settings import Settings
from .windowing import make_context, make_windows, shuffled, usable_corpus
from .windows import Context, Windows


def sampling_for(front_end: FrontEnd, settings: Settings) -> Sampling:
    judged = front_end.filter.contact is not None
    return Sampling(front_end.channels, front_end.rate_hz, front_end.uv_per_count, settings.offset, judged)


def context_for(corpus: Corpus, settings: Settings, front_end: FrontEnd) -> Context:
    context = make_context(corpus, settings, sampling_for(front_end, settings), front_end.filter)
    return replace(context, window=front_end.window, hop=front_end.hop)


def load_for(
    record: DataRecord, data: Any, annotations: Sequence[str] = (), unchecked: bool = False
) -> Corpus:
    """Any data, read with the run's rules for annotations and then with these."""
    rules = record.settings.annotations
    corpus = load(data, (*rules, *annotations), former=record.format == 1, unchecked=unchecked)
    # Other data need not have the texts that the run has rules for.
    ruled_texts = {repr(text) for text, _ in map(split_rule, rules)}
    notices = [
        notice
        for notice in corpus.notices
        if not (notice.kind == IDLE_RULE and notice.subject in ruled_texts)
    ]
    return replace(corpus, notices=tuple(notices))


def training_corpus(record: DataRecord, places: Sequence[Path], unchecked: bool = False) -> Corpus:
    """The run's own corpora, which now lie at these `places`, with the electrodes and labels that it was given."""
    names = [corpus.name for corpus in record.corpora]
    corpus = pooled(places, partial(load_for, record, unchecked=unchecked), names)
    if record.format == 1:  # it had neither
        return corpus
    corpus = with_marks(with_electrodes(corpus, record.settings.electrodes), record.marks)
    return replace(corpus, continuous=corpus.continuous or not corpus.labelled)


def stored_part(corpus: Corpus, record: DataRecord, part: str, front_end: FrontEnd) -> Windows:
    """One part of the run's `corpus`. It is refused unless it is just what it was in training."""
    settings = record.settings
    corpus, _ = usable_corpus(corpus, settings)
    is_shuffled = settings.split == "shuffled"
    # The parts of a shuffled split share their pieces, which are kept once.
    stored = record.parts["test" if is_shuffled else part].pieces
    pieces = [Piece(piece) if isinstance(piece, str) else piece for piece in stored]
    present = {recording.name for recording in corpus.recordings if recording.source}
    for piece in pieces:
        if piece.recording not in present:
            raise InputError(f"{piece.recording} is no longer in {corpus.root}, or has lost channels.")
    context = replace(context_for(corpus, settings, front_end), leaky=record.leaky)
    windows = make_windows(corpus, pieces, context, part)
    if is_shuffled:
        windows = shuffled(windows, part)
    if windows.fingerprint != record.parts[part].fingerprint:
        raise InputError(f"The samples, times or seizures in {corpus.root} have changed since training.")
    return windows
