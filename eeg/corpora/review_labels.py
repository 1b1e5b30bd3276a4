"""Labels from a table that lies anywhere, such as a review; and those labels as a run keeps them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ...core.errors import InputError
from ..corpus import Corpus, Marks, Recording, Seizure
from ..formats.meanings import Annotations, Vocabulary
from ..notices import Notice
from .listed import Tables
from .listing import ByPatient, Listing, all_recordings
from .loading import NO_LABELS
from .seizure_table import is_review, read_seizure_table
from .timeline import are_clips, with_checked_seizures
from .unused import UnusedLabels


def _base(corpus: Corpus) -> Path:
    """The folder from which the recordings' names count. It may lie above the part that was asked for."""
    name = corpus.recordings[0].name
    for folder in (corpus.root, *corpus.root.parents):
        if (folder / name).exists():
            return folder
    return corpus.root


def _times(stretches: Iterable[Seizure]) -> tuple[tuple[float, float], ...]:
    return tuple((stretch.onset_s, stretch.duration_s) for stretch in stretches)


def _stretches(times: Iterable[tuple[float, float]]) -> tuple[Seizure, ...]:
    return tuple(Seizure(onset_s, duration_s) for onset_s, duration_s in times)


def _marks(recording: Recording) -> Marks:
    return Marks(_times(recording.seizures), _times(recording.doubtful), _times(recording.rejected))


def _marked(recording: Recording, marks: Marks | None) -> Recording:
    if marks is None:
        return recording
    return replace(
        recording,
        seizures=_stretches(marks.seizures),
        doubtful=_stretches(marks.doubtful),
        rejected=_stretches(marks.rejected),
    )


def _labelled(
    corpus: Corpus, by_patient: ByPatient, marks: Mapping[str, Marks], notices: Sequence[Notice]
) -> Corpus:
    """Short recordings that were taken for clips for want of any label are judged again."""
    patients = [replace(patient, recordings=tuple(by_patient[patient.id])) for patient in corpus.patients]
    has_seizures = any(recording.seizures for recording in all_recordings(by_patient))
    still_clips = corpus.labelled or (has_seizures and are_clips(list(by_patient.values())))
    return replace(
        corpus,
        patients=tuple(patients),
        continuous=corpus.continuous or not still_clips,
        notices=tuple(notice for notice in notices if notice.kind != NO_LABELS.kind),
        labelled=True,
        marks=marks,
    )


def with_table(corpus: Corpus, table: str | Path | None, annotations: Annotations = ()) -> Corpus:
    """The corpus with the rows of a table. Rows on other recordings are passed over.

    A review speaks of its own events alone. Any other table replaces the seizures of each file that it lists.
    """
    if table is None:
        return corpus
    path = Path(os.path.abspath(Path(table).expanduser()))
    if not path.is_file():
        raise InputError(f"Cannot read the table {table}: there is no such file.")
    reviewed = is_review(read_seizure_table(path).header)
    listing = Listing(_base(corpus), (), vocabulary=Vocabulary(annotations))
    before = {patient.id: list(patient.recordings) for patient in corpus.patients}
    # A named table adds no recordings, so nobody asks whose a new one is.
    tables = Tables(listing, before, patient_of=lambda path: "", correcting=not reviewed, named=True)
    after = {
        id: with_checked_seizures(recordings, listing.notices)
        for id, recordings in tables.applied([path]).items()
    }

    marks_before = {recording.name: _marks(recording) for recording in corpus.recordings}
    marks_after = {recording.name: _marks(recording) for recording in all_recordings(after)}
    changed = {name: marks for name, marks in marks_after.items() if marks != marks_before[name]}
    still_true = [
        notice for notice in corpus.notices if not (isinstance(notice, UnusedLabels) and notice.path == path)
    ]
    return _labelled(replace(corpus, reviewed=reviewed), after, changed, still_true + listing.notices)


def with_marks(corpus: Corpus, marks: Mapping[str, Marks] | None) -> Corpus:
    """The corpus as `with_table` once left it, so that a run does not depend on where its table lay."""
    if marks is None:
        return corpus
    by_patient = {}
    for patient in corpus.patients:
        by_patient[patient.id] = [
            _marked(recording, marks.get(recording.name)) for recording in patient.recordings
        ]
    return _labelled(corpus, by_patient, marks, corpus.notices)
