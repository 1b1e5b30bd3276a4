"""Labels from a table that lies anywhere, such as a review; and those labels as a run keeps them."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from ...core.errors import InputError
from ..corpus import Corpus, Marks, Patient, Recording, Seizure
from ..formats.meanings import Annotations, Vocabulary
from .listed import Tables
from .listing import Found, Listing
from .loading import NO_LABELS
from .seizure_table import is_review, read_seizure_table
from .timeline import are_clips, with_checked_seizures


def _base(corpus: Corpus) -> Path:
    """The folder from which the recordings' names count. It may lie above the part that was asked for."""
    name = corpus.recordings[0].name
    return next((each for each in (corpus.root, *corpus.root.parents) if (each / name).exists()), corpus.root)


def _marks(recording: Recording) -> Marks:
    groups = recording.seizures, recording.doubtful, recording.rejected
    return Marks(*(tuple((each.onset_s, each.duration_s) for each in group) for group in groups))


def _labelled(corpus: Corpus, found: Found, marks: Mapping[str, Marks], warnings: list[str]) -> Corpus:
    """Short recordings that were taken for clips for want of any label are judged again."""
    patients: list[Patient] = [replace(each, recordings=tuple(found[each.id])) for each in corpus.patients]
    has_seizures = any(recording.seizures for own in found.values() for recording in own)
    still_clips = corpus.labelled or (has_seizures and are_clips(list(found.values())))
    return replace(
        corpus,
        patients=tuple(patients),
        continuous=corpus.continuous or not still_clips,
        warnings=(*(each for each in corpus.warnings if NO_LABELS not in each), *warnings),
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
    listing = Listing(_base(corpus), (), vocabulary=Vocabulary(annotations))
    before = {patient.id: list(patient.recordings) for patient in corpus.patients}
    correcting = not is_review(read_seizure_table(path).header)
    found = Tables(listing, before, lambda path: "", correcting, named=True).applied([path])
    found = {id: with_checked_seizures(own, listing.warnings) for id, own in found.items()}
    earlier = {recording.name: _marks(recording) for recording in corpus.recordings}
    marks = {each.name: _marks(each) for own in found.values() for each in own}
    changed = {name: each for name, each in marks.items() if each != earlier[name]}
    others = tuple(each for each in corpus.warnings if f"{path} looks like labels" not in each)
    return _labelled(
        replace(corpus, warnings=others, reviewed=not correcting), found, changed, listing.warnings
    )


def with_marks(corpus: Corpus, marks: Mapping[str, Marks] | None) -> Corpus:
    """The corpus as `with_table` once left it, so that a run does not depend on where its table lay."""
    if marks is None:
        return corpus

    def marked(recording: Recording) -> Recording:
        if recording.name not in marks:
            return recording
        kept = marks[recording.name]
        seizures, doubtful, rejected = (
            tuple(Seizure(*pair) for pair in group) for group in (kept.seizures, kept.doubtful, kept.rejected)
        )
        return replace(recording, seizures=seizures, doubtful=doubtful, rejected=rejected)

    found = {patient.id: [marked(each) for each in patient.recordings] for patient in corpus.patients}
    return _labelled(corpus, found, marks, [])
