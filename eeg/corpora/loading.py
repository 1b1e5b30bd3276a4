"""Recognising a corpus by its files, and reading it."""

import os
import re
from dataclasses import replace
from itertools import islice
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
from ..notices import LABELS, Notice
from ..tables.workbook import SUFFIXES, read_workbook
from . import bids, bonn, chbmit, paired, plain, siena, uci
from .copies import copies_among
from .former import former_channel
from .listed import Tables, seizure_tables
from .listing import Found, Listing, list_files
from .seizure_table import TABLE_PATTERN
from .timeline import assemble, with_clock
from .unused import format_warnings, unused_warnings

_INNER_FOLDER = re.compile(r"(sub|ses)-.*|i?eeg|edf|train|dev|dev_test|eval|s\d+_.*|\d\d_tcp_.*|\d{3}")
"""What BIDS and TUSZ call the folders between their root and their recordings."""
IDLE_RULE = "idle rule"
"""The kind of the warning that a rule has met no annotation."""
NO_LABELS = (
    "No seizures are marked: there is no seizures.csv (with the columns file, onset, duration), and no recording has "
    "a seizure annotation."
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
        return sorted(
            path
            for path in folder.iterdir()
            if re.fullmatch(pattern, path.name) and not path.name.startswith((".", "~$"))
        )
    except OSError:  # a folder above the data need not be readable
        return []


def _mentions(table: Path, folder: Path) -> bool:
    """Whether a table above a folder is about it, and does not just happen to lie there."""
    if not table.is_file():
        return False
    if table.suffix.lower() in SUFFIXES:
        text = "\t".join(
            cell for sheet in read_workbook(table).values() for _, cells in sheet for cell in cells
        )
    else:
        text = read_text(table)[0]
    pattern = rf"(?<![\w.-]){re.escape(normalize('NFC', folder.name))}[\\/]"
    return bool(re.search(pattern, normalize("NFC", text), re.IGNORECASE))


def _tables_above(listing: Listing, found: Found) -> list[Path]:
    """The tables between a part of a corpus and its root. One further up may be about another copy of the files."""
    tables, folder = [], listing.root
    holders = {path.parent for path in listing.recordings()}
    while folder != folder.parent and (
        folder in holders or folder.name in found or _INNER_FOLDER.fullmatch(folder.name)
    ):
        folder = folder.parent
        tables += _files_in(folder, f"(?i){TABLE_PATTERN}")
    return tables


def _corrected(listing: Listing, found: Found) -> Found:
    above = _tables_above(listing, found)
    if not seizure_tables(listing, above):
        return found
    return Tables(listing, found, plain.patients_by_folder(listing), correcting=True).applied(above)


def _listing(path: Path) -> tuple[Listing, Path | None]:
    """The files to read, and the part of them that was asked for if its annotations lie outside it."""
    if path.is_file() and _ANNOTATIONS.fullmatch(path.name) and not is_recording(path):
        path = path.parent
    if path.is_dir() and not is_recording(path):
        files = list_files(path)
        above = [] if any(_ANNOTATIONS.fullmatch(file.name) for file in files) else [path.parent]
        listing = Listing(path, files)
    else:
        above = [path.parent, path.parent.parent]
        beside = _files_in(path.parent, re.escape(path.stem) + r"(_a\d)?\..*")
        listing = Listing(path.parent, (path, *(f for f in beside if f != path and not is_recording(f))))
    for folder in above if listing.recordings() else []:
        tables = [
            t for t in _files_in(folder, _ANNOTATIONS) if folder == listing.root or _mentions(t, listing.root)
        ]
        if tables:
            return Listing(folder, tuple(dict.fromkeys([*tables, *listing.files]))), path
    return listing, None


def _within(found: Found, listing: Listing, part: Path) -> Found:
    """The recordings in `part`, and the warnings that do not concern the others."""
    names = {recording.name for recordings in found.values() for recording in recordings}
    ours = {name for name in names if (listing.root / name).is_relative_to(part)}
    listing.warnings[:] = relevant(listing.warnings, ours, names - ours)
    kept = {id: [r for r in recordings if r.name in ours] for id, recordings in found.items()}
    return {id: recordings for id, recordings in kept.items() if recordings}


def _named(recording: Recording, former: bool) -> Recording:
    channels = with_contacts(recording.channels)
    return replace(recording, channels=tuple(map(former_channel, channels)) if former else channels)


def _corpus(listing: Listing, kind: str, found: Found) -> Corpus:
    if kind == "plain" and listing.matching(r".*\.head"):
        kind = "epilepsiae"
    recordings = [recording for own in found.values() for recording in own]
    warnings = listing.warnings
    doubts = [warning for recording in recordings for warning in reading_warnings(recording)]
    doubts.sort(key=lambda warning: warning.kind == UNKNOWN_MARK)
    warnings += doubts
    warnings += unused_warnings(listing, kind, found)
    warnings += [
        Notice(f"No annotation says {text!r}, so its rule settles nothing.", IDLE_RULE, repr(text), LABELS)
        for text in listing.vocabulary.unmatched()
    ]
    has_labels = bool(seizure_tables(listing)) or any(recording.seizures for recording in recordings)
    labelled = has_labels or kind not in ("plain", "epilepsiae")
    if not labelled:
        warnings.append(NO_LABELS)
    found = {id: [_named(recording, listing.former) for recording in own] for id, own in found.items()}
    corrections = tuple(dict.fromkeys(listing.corrections))
    return replace(assemble(listing.root, kind, found, warnings), corrections=corrections, labelled=labelled)


def _check_some_use(listing: Listing, found: Found, named_file: bool) -> None:
    """A bad file is an error where it was asked for by name, or where nothing else is there to tell of."""
    recordings = [recording for own in found.values() for recording in own]
    failures = [listing.failures[r.name] for r in recordings if r.name in listing.failures]
    if failures and (named_file or not any(r.source or r.seizures or r.spans for r in recordings)):
        raise failures[0]


def _no_eeg(data: str | Path, path: Path, listing: Listing) -> InputError:
    """A file in a known format is refused by that name. Of a folder's, one that surely holds EEG comes first."""
    if path.is_file() and (refusal := refusal_of(path, expected=True)):
        return InputError(refusal)
    files = listing.files if path.is_dir() else ()
    refusals = (refusal_of(file, expected) for expected in (False, True) for file in files)
    causes = [*listing.warnings[:1], *islice(filter(None, refusals), 1)]
    return InputError(
        f"There is no EEG in {data}. Expected a folder of recordings for each patient with a seizures.csv beside "
        "them, or CHB-MIT, Siena, BIDS, TUSZ, SeizeIT1, EPILEPSIAE, Bonn or the UCI table. A recording is EDF, BDF, "
        "XDF, another format that MNE reads, or the text of OpenBCI, BrainFlow, muselsl, Mind Monitor or EmotivPRO."
        + "".join(f" {cause}" for cause in causes)
    )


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


def load_signals(data: Any) -> tuple[list[Recording], list[str]]:
    """Every recording that has a signal, under its path in `data`, and the warnings. No table of labels is read."""
    if is_raw(data):
        return _raw_corpus(data, ()).recordings, []
    path = _existing(data)
    is_folder = path.is_dir() and not is_recording(path)
    listing = Listing(path, list_files(path)) if is_folder else Listing(path.parent, (path,))
    if not listing.recordings():  # the layouts of text files, or else the error that says what is read
        return [recording for recording in load(data).recordings if recording.source], []
    opened = [_named(listing.open(file), former=False) for file in listing.recordings()]
    if listing.failures and not any(recording.source for recording in opened):
        raise next(iter(listing.failures.values()))
    copies = copies_among(listing, opened)
    kept = [with_clock(recording) for recording in opened if recording.source and recording not in copies]
    if listing.warnings and not kept:
        raise InputError(f"There is no recording with a signal in {data}. {listing.warnings[0]}")
    return kept, [*listing.warnings, *format_warnings(listing)]


def load(data: Any, annotations: Annotations = (), former: bool = False, unchecked: bool = False) -> Corpus:
    """Read the headers and annotations of a corpus, of one patient's folder, of one recording or of an MNE Raw.

    The layouts are told apart by their files. `annotations` settle what texts mean, each as `TEXT=MEANING`. With
    `former`, channels and patients have the names under which runs of format 1 know them. With `unchecked`, verdicts
    in tables and damage in headsets' files pass unheeded, as they did when some stored runs were trained.
    """
    if is_raw(data):
        return _raw_corpus(data, annotations)
    path = _existing(data)
    listing, part = _listing(path)
    listing = replace(listing, vocabulary=Vocabulary(annotations), former=former, unchecked=unchecked)
    for kind, read in _READERS.items():
        found = read(listing)
        if found and kind != "plain":
            found = _corrected(listing, found)
        found = _within(found, listing, part) if found and part else found
        if found:
            _check_some_use(listing, found, path.is_file() and is_recording(path))
            return replace(_corpus(listing, kind, found), root=path)
    raise _no_eeg(data, path, listing)
