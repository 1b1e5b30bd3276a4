"""Recognising a corpus by its files, and reading it."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from unicodedata import normalize

from ...core.errors import InputError
from ...core.text import read_text
from ..channels import with_contacts
from ..corpus import Corpus, Recording, relevant
from ..formats.annotations import UNKNOWN_MARK, reading_warnings
from ..formats.meanings import Annotations, Vocabulary
from ..formats.mne_objects import is_raw, open_raw_object
from ..formats.opening import is_recording
from ..formats.unread import refusal_of
from ..former.reading import former_channel
from ..names import distinct
from ..notices import Notice, on_labels
from ..tables.workbook import is_workbook, read_workbook
from . import bids, bonn, chbmit, paired, plain, siena, uci
from .copies import copies_among
from .listed import Tables, seizure_tables
from .listing import ByPatient, Listing, all_recordings, is_hidden, list_files
from .seizure_table import TABLE_PATTERN
from .timeline import assemble, with_clock
from .unused import format_warnings, unused_warnings

_INNER_FOLDER = re.compile(r"(sub|ses)-.*|i?eeg|edf|train|dev|dev_test|eval|s\d+_.*|\d\d_tcp_.*|\d{3}")
"""What BIDS and TUSZ call the folders between their root and their recordings."""
IDLE_RULE = "idle rule"
"""The kind of the warning that a rule has met no annotation."""
NO_LABELS = Notice(
    "No seizures are marked: there is no seizures.csv (with the columns file, onset, duration), and no recording has "
    "a seizure annotation.",
    kind="no labels",
)
_READERS = {
    "bids": bids.read,
    "chbmit": chbmit.read,
    "siena": siena.read,
    "tusz": paired.TUSZ.read,
    "seizeit1": paired.SEIZEIT1.read,
    "bonn": bonn.read,
    "uci": uci.read,
    "plain": plain.read,
}
_ANNOTATIONS = re.compile(
    "|".join([TABLE_PATTERN, chbmit.SUMMARY_PATTERN, siena.LIST_PATTERN, r".*_(events|scans)\.tsv"]),
    re.IGNORECASE,
)


def _files_in(folder: Path, pattern: str | re.Pattern[str]) -> list[Path]:
    try:
        names = os.listdir(folder)
    except OSError:  # a folder above the data need not be readable
        return []
    matches = re.compile(pattern).fullmatch
    return sorted(folder / name for name in names if matches(name) and not is_hidden(name))


def _whole_text(table: Path) -> str:
    if not is_workbook(table):
        return read_text(table)[0]
    cells: list[str] = []
    for lines in read_workbook(table).values():
        for line in lines:
            cells += line.cells
    return "\t".join(cells)


def _mentions(table: Path, folder: Path) -> bool:
    """Whether a table above a folder is about it, and does not just happen to lie there."""
    if not table.is_file():
        return False
    pattern = rf"(?<![\w.-]){re.escape(normalize('NFC', folder.name))}[\\/]"
    return bool(re.search(pattern, normalize("NFC", _whole_text(table)), re.IGNORECASE))


def _tables_above(listing: Listing, by_patient: ByPatient) -> list[Path]:
    """The tables between a part of a corpus and its root. One further up may be about another copy of the files."""
    with_recordings = {path.parent for path in listing.recordings}

    def is_inside_corpus(folder: Path) -> bool:
        return (
            folder in with_recordings
            or folder.name in by_patient
            or bool(_INNER_FOLDER.fullmatch(folder.name))
        )

    tables = []
    folder = listing.root
    while folder != folder.parent and is_inside_corpus(folder):
        folder = folder.parent
        tables += _files_in(folder, f"(?i){TABLE_PATTERN}")
    return tables


def _corrected(listing: Listing, by_patient: ByPatient) -> ByPatient:
    above = _tables_above(listing, by_patient)
    if not seizure_tables(listing, above):
        return by_patient
    return Tables(listing, by_patient, plain.patients_by_folder(listing), correcting=True).applied(above)


def _is_folder_of_files(path: Path) -> bool:
    """In some formats a folder is one recording."""
    return path.is_dir() and not is_recording(path)


def _listing_of_recording(path: Path) -> Listing:
    """One recording, with the files of labels that bear its name."""
    namesakes = _files_in(path.parent, re.escape(path.stem) + r"(_a\d)?\..*")
    labels = [file for file in namesakes if file != path and not is_recording(file)]
    return Listing(path.parent, (path, *labels))


def _listing(path: Path) -> tuple[Listing, Path | None]:
    """The files to read, and the part of them that was asked for if its annotations lie outside it."""
    if path.is_file() and _ANNOTATIONS.fullmatch(path.name) and not is_recording(path):
        path = path.parent
    if _is_folder_of_files(path):
        listing = Listing(path, list_files(path))
        has_annotations = any(_ANNOTATIONS.fullmatch(file.name) for file in listing.files)
        folders_above = [] if has_annotations else [path.parent]
    else:
        listing = _listing_of_recording(path)
        folders_above = [path.parent, path.parent.parent]
    if not listing.recordings:
        return listing, None
    for folder in folders_above:
        tables = _files_in(folder, _ANNOTATIONS)
        if folder != listing.root:
            tables = [table for table in tables if _mentions(table, listing.root)]
        if tables:
            return Listing(folder, distinct([*tables, *listing.files])), path
    return listing, None


def _within(by_patient: ByPatient, listing: Listing, part: Path) -> ByPatient:
    """The recordings in `part`. The listing loses the warnings that concern only the others."""
    names = {recording.name for recording in all_recordings(by_patient)}
    inside = {name for name in names if (listing.root / name).is_relative_to(part)}
    listing.notices[:] = relevant(listing.notices, inside, names - inside)
    kept: ByPatient = {}
    for id, recordings in by_patient.items():
        for recording in recordings:
            if recording.name in inside:
                kept.setdefault(id, []).append(recording)
    return kept


def _with_final_names(recording: Recording, former: bool) -> Recording:
    channels = with_contacts(recording.channels)
    if former:
        channels = tuple(former_channel(channel) for channel in channels)
    return replace(recording, channels=channels)


def _corpus(listing: Listing, kind: str, by_patient: ByPatient) -> Corpus:
    if kind == "plain" and listing.matching(r".*\.head"):
        kind = "epilepsiae"
    recordings = all_recordings(by_patient)
    doubts = [notice for recording in recordings for notice in reading_warnings(recording)]
    doubts.sort(key=lambda notice: notice.kind == UNKNOWN_MARK)  # these matter least
    notices = [*listing.notices, *doubts, *unused_warnings(listing, kind, by_patient)]
    for text in listing.vocabulary.unmatched():
        notices.append(
            on_labels(f"No annotation says {text!r}, so its rule settles nothing.", IDLE_RULE, repr(text))
        )
    has_labels = bool(seizure_tables(listing)) or any(recording.seizures for recording in recordings)
    labelled = has_labels or kind not in ("plain", "epilepsiae")
    if not labelled:
        notices.append(NO_LABELS)
    named: ByPatient = {}
    for id, recordings in by_patient.items():
        named[id] = [_with_final_names(recording, listing.former) for recording in recordings]
    corpus = assemble(listing.root, kind, named, notices)
    return replace(corpus, corrections=distinct(listing.corrections), labelled=labelled)


def _check_some_use(listing: Listing, by_patient: ByPatient, named_file: bool) -> None:
    """A bad file is an error where it was asked for by name, or where nothing else is there to tell of."""
    recordings = all_recordings(by_patient)
    failed = [recording.name for recording in recordings if recording.name in listing.failures]
    some_use = any(recording.source or recording.seizures or recording.spans for recording in recordings)
    if failed and (named_file or not some_use):
        raise listing.failures[failed[0]]


def _first_refusal(files: Sequence[Path]) -> str | None:
    """Why one of the files is not read. One that surely holds EEG comes first."""
    for expected in (False, True):
        for file in files:
            if refusal := refusal_of(file, expected):
                return refusal
    return None


def _no_eeg(data: str | Path, path: Path, listing: Listing) -> InputError:
    """A file in a known format is refused by that name."""
    refusal = refusal_of(path, expected=True) if path.is_file() else None
    if refusal:
        return InputError(refusal)
    sentences = [
        f"There is no EEG in {data}. Expected a folder of recordings for each patient with a seizures.csv beside "
        "them, or CHB-MIT, Siena, BIDS, TUSZ, SeizeIT1, EPILEPSIAE, Bonn or the UCI table. A recording is EDF, BDF, "
        "XDF, another format that MNE reads, or the text of OpenBCI, BrainFlow, muselsl, Mind Monitor or EmotivPRO."
    ]
    if listing.notices:
        sentences.append(listing.notices[0].text)
    refusal = _first_refusal(listing.files) if path.is_dir() else None
    if refusal:
        sentences.append(refusal)
    return InputError(" ".join(sentences))


def _existing(data: object) -> Path:
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"The data must be a path or an MNE Raw, not {type(data).__name__}. preictal.eeg.save_recordings writes "
            "arrays and lists as a corpus."
        )
    path = Path(os.path.abspath(Path(data).expanduser()))
    if not path.exists():
        raise InputError(f"Cannot read {data}: there is no such file or folder.")
    return path


def _raw_corpus(raw: Any, annotations: Annotations) -> Corpus:
    listing = Listing(Path(), (), vocabulary=Vocabulary(annotations))
    recording = open_raw_object(raw, listing.vocabulary)
    return replace(_corpus(listing, "plain", {"patient": [recording]}), root=Path(recording.name))


def load_signals(data: Any) -> tuple[list[Recording], list[Notice]]:
    """Every recording that has a signal, under its path in `data`, and the warnings. No table of labels is read."""
    if is_raw(data):
        return _raw_corpus(data, ()).recordings, []
    path = _existing(data)
    listing = Listing(path, list_files(path)) if _is_folder_of_files(path) else Listing(path.parent, (path,))
    if not listing.recordings:  # the layouts of text files, or else the error that says what is read
        return [recording for recording in load(data).recordings if recording.source], []
    opened = [_with_final_names(listing.open(file), former=False) for file in listing.recordings]
    if listing.failures and not any(recording.source for recording in opened):
        raise next(iter(listing.failures.values()))
    copies = copies_among(listing, opened)
    kept = [with_clock(recording) for recording in opened if recording.source and recording not in copies]
    if listing.notices and not kept:
        raise InputError(f"There is no recording with a signal in {data}. {listing.notices[0].text}")
    return kept, [*listing.notices, *format_warnings(listing)]


def load(data: Any, annotations: Annotations = (), former: bool = False, unchecked: bool = False) -> Corpus:
    """Read the headers and annotations of a corpus, of one patient's folder, of one recording or of an MNE Raw.

    The layouts are told apart by their files. `annotations` settle what texts mean, each as `TEXT=MEANING`.
    `former` and `unchecked` are the switches that `eeg.former` describes.
    """
    if is_raw(data):
        return _raw_corpus(data, annotations)
    path = _existing(data)
    listing, part = _listing(path)
    listing = replace(listing, vocabulary=Vocabulary(annotations), former=former, unchecked=unchecked)
    for kind, read in _READERS.items():
        by_patient = read(listing)
        if not by_patient:
            continue
        if kind != "plain":  # which has read the tables itself
            by_patient = _corrected(listing, by_patient)
        if part:
            by_patient = _within(by_patient, listing, part)
        if by_patient:
            _check_some_use(listing, by_patient, named_file=path.is_file() and is_recording(path))
            return replace(_corpus(listing, kind, by_patient), root=path)
    raise _no_eeg(data, path, listing)
