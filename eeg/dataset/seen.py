"""Whether a run has learned from a recording: by its bytes, and in the public corpora by its name too.

A run keeps a mark for each. Names count because one recording goes round in many cuts and formats.
"""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ...core.errors import InputError
from ...core.files import read_limited
from ...core.run import Run
from ..corpus import Corpus, Recording
from ..former.reading import FIRST_DETECTOR, FIRST_DETECTOR_PEOPLE
from .record import DIGEST_DIGITS, data_record
from .windows import Segment

RECORD = "record:"
MET = "met:"
PERSON = "person:"
"""A model of one patient is rightly tested on a person whom it has `MET`. Any recording of a `PERSON` is a leak."""
SAME_RECORDINGS = "some of these recordings"
MAX_DESCRIPTION_BYTES = 1 << 20
BIDS_DEPTH = 5
"""A recording lies at most this many folders below its dataset's description."""

_PEOPLE = re.compile(r"(?<![a-z0-9])(chb\d\d(?!\d)|pn\d\d(?!\d)|sc4\d\d(?=\de|\b))")
_RECORDS = re.compile(r"(?<![a-z0-9])(chb\d\d[a-c]?_\d\d\+?|pn\d\d-\d+(?:\.\d+)*|sc4\d{3}e)")
_BIDS_PREFIXES = {"chb-mit": "chb", "chbmit": "chb", "siena": "pn"}
"""SzCORE's copies call their people sub-01 and so on, and only their description tells the corpus."""


def _dataset_title(file: Path) -> str:
    """By the nearest readable description above a file; empty if there is none."""
    for folder in file.absolute().parents[:BIDS_DEPTH]:
        with suppress(InputError, OSError, ValueError, KeyError, TypeError):
            description = json.loads(read_limited(folder / "dataset_description.json", MAX_DESCRIPTION_BYTES))
            return str(description["Name"])
    return ""


def _bids_person(recording: Recording) -> str | None:
    number = re.search(r"\bsub-(\d\d)(?!\d)", recording.name)
    if not (number and recording.source and recording.source.files):
        return None
    title = _dataset_title(recording.source.files[0]).lower()
    for word, prefix in _BIDS_PREFIXES.items():
        if word in title:
            return prefix + number[1]
    return None


def _record_marks(segment: Segment) -> set[str]:
    names = _RECORDS.findall(segment.recording.name.lower())
    return {segment.digest[:DIGEST_DIGITS], *(RECORD + name for name in names)}


def _people(patient: str, recording: Recording) -> set[str]:
    """CHB-MIT's chb21 is chb01, recorded 18 months later."""
    names = [*_PEOPLE.findall(f"{patient}/{recording.name}".lower()), _bids_person(recording)]
    return {name.replace("chb21", "chb01") for name in names if name}


def public_people(corpus: Corpus) -> set[str]:
    """Those of CHB-MIT, Siena and Sleep-EDF who are in the `corpus`."""
    people = set()
    for patient in corpus.patients:
        for recording in patient.recordings:
            people |= _people(patient.id, recording)
    return people


def marks_of(learned: Iterable[Segment]) -> set[str]:
    """What a run keeps of the segments that it was trained and validated on."""
    marks = set()
    for segment in learned:
        marks |= _record_marks(segment) | {MET + name for name in _people(segment.patient, segment.recording)}
    return marks


def seen_by(run: Run) -> set[str]:
    """A run that came trained is meant for new people. So for it, any recording of a person whom it knows is seen."""
    record = data_record(run)
    marks = set(record.seen.split())
    if not record.parts:
        marks |= {PERSON + mark.removeprefix(MET) for mark in marks if mark.startswith(MET)}
    if run.weights_sha256.startswith(FIRST_DETECTOR):
        marks |= {PERSON + name for name in FIRST_DETECTOR_PEOPLE.split()}
    return marks


def leak(seen: set[str], tested: Iterable[Segment]) -> str | None:
    """What a model that has `seen` these marks has learned of the `tested` segments, to end a sentence with."""
    tested = list(tested)
    if any(_record_marks(segment) & seen for segment in tested):
        return SAME_RECORDINGS
    if not any(mark.startswith(PERSON) for mark in seen):
        return None
    names = {name for segment in tested for name in _people(segment.patient, segment.recording)}
    people = sorted(name for name in names if PERSON + name in seen)
    return f"recordings of {', '.join(people)}" if people else None
