"""Warnings of what a corpus holds and its reader had no use for: recordings, and files that look like labels."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ...core.text import opening_text
from ..corpus import KINDS
from ..events import COLUMNS
from ..formats.unread import refusal_of
from ..notices import Notice, Topic, on_labels
from .listing import ByPatient, Listing, all_recordings

_LABEL_FORMATS = re.compile(
    r"\.(csv_bi|tse|tse_bi|lbl|lbl_bi|seizures|evt|evtx|ann|annot|xls[xmb]?|ods|numbers)"
)
_TABLES = (".csv", ".tsv", ".txt")
_DOCUMENTS = (*_TABLES, ".json", ".xml", ".mat", ".yaml", ".yml", ".npy", ".doc", ".docx", ".parquet", "")
_LABEL_NAME = re.compile(
    r"seiz|(?<![a-z])sz|annot|label|event|onset|marker|ictal|cris[ei]|anf[aä]ll|summary|_a\d$"
)
_LABEL_HEADER = re.compile(r"^.*(onset|start|begin).*[,;\t].*(duration|end|stop|offset)", re.MULTILINE)
_BIDS_NAME = re.compile(
    r"(?:(?:sub|ses|task|run|acq)-[^_]+_)+(?:[^_]+-[^_]+_)*([a-z0-9]+)\..*", re.IGNORECASE
)
_OTHER_SIGNALS = {"ecg", "emg", "eog", "mov", "motion", "meg", "nirs", "physio", "anat", "func", "beh", "pet"}
_SECOND_COPIES = {
    "chbmit": r"\.edf\.seizures",
    "tusz": r"\.(csv|tse|tse_bi|lbl|lbl_bi)",
}
"""The endings under which a corpus repeats the labels of a recording."""


@dataclass(frozen=True, kw_only=True)
class UnusedLabels(Notice):
    """The warning that the file at `path` looks like labels, and is not used."""

    path: Path


def _of_other_signals(path: Path) -> bool:
    """BIDS keeps the heart, the muscles and movement apart from the EEG."""
    named = _BIDS_NAME.fullmatch(path.name)
    return bool(named and {path.parent.name, named[1].lower()} & _OTHER_SIGNALS)


def _looks_like_labels(path: Path, stems: set[Path]) -> bool:
    suffix = path.suffix.lower()
    if named := _BIDS_NAME.fullmatch(path.name):  # the name of a task says nothing of the file
        called_labels = bool(_LABEL_NAME.search(named[1].lower()))
        return called_labels and suffix != ".json" and not _of_other_signals(path)
    if _LABEL_FORMATS.fullmatch(suffix):
        return True
    if suffix in _DOCUMENTS and _LABEL_NAME.search(path.stem.lower()):
        return path.name != "events.json"  # BIDS's description of columns
    if suffix not in _TABLES or path.stem.lower().endswith(("readme", "license")):
        return False
    return path.with_suffix("") in stems or bool(_LABEL_HEADER.search(opening_text(path, 1024).lower()))


def _is_unreviewed(path: Path) -> bool:
    """The table of events that `detect` and `log` write labels nothing before a review."""
    return path.name == "events.csv" and opening_text(path, 1024).startswith(",".join(COLUMNS))


def _repeats_labels(path: Path, kind: str, stems: set[Path]) -> bool:
    """Whether it is the corpus's second copy of the labels of a recording, which has one of these `stems`."""
    if kind not in _SECOND_COPIES:
        return False
    copy = re.fullmatch(f"(.*?){_SECOND_COPIES[kind]}", path.name, re.IGNORECASE)
    return copy is not None and path.parent / copy[1] in stems


def _advice(path: Path, kind: str) -> str:
    if path.suffix.lower() in (".xls", ".xlsb", ".ods", ".numbers"):
        return "If it lists seizures, save it as seizures.xlsx or seizures.csv."
    where = "in a seizures.csv with the columns file, onset, duration"
    if kind in ("plain", "epilepsiae"):
        return f"If it lists seizures, put them {where}."
    return f"To correct its labels, list them {where}."


def format_warnings(listing: Listing) -> list[Notice]:
    """Of the EEG in formats that are not read, unless it has been exported beside itself."""
    stems = {path.with_suffix("") for path in listing.recordings}
    notices = []
    for path in listing.files:
        if path in listing.used or path.with_suffix("") in stems:
            continue
        if refusal := refusal_of(path, expected=False):
            # Files that are refused in the same words are one kind.
            notices.append(Notice(refusal, kind=refusal.removeprefix(str(path)), subject=str(path)))
    return notices


def unused_warnings(listing: Listing, kind: str, by_patient: ByPatient) -> list[Notice]:
    taken = {listing.root / recording.name for recording in all_recordings(by_patient)}
    stems = {path.with_suffix("") for path in taken}
    refusals = format_warnings(listing)
    accounted_for = taken | listing.used
    no_labels = accounted_for | set(listing.recordings) | {Path(notice.subject) for notice in refusals}
    layout = f"{listing.root} is read as {KINDS[kind]}"

    notices: list[Notice] = []
    for path in listing.files:
        if path in no_labels or _repeats_labels(path, kind, stems):
            continue
        if _looks_like_labels(path, stems) and not _is_unreviewed(path):
            text = f"{path} looks like labels, and is not used: {layout}. {_advice(path, kind)}"
            notices.append(
                UnusedLabels(
                    text, f"unused {path.suffix.lower()}", listing.name(path), Topic.LABELS, path=path
                )
            )
    left_out = [path for path in listing.recordings if not (path in accounted_for or _of_other_signals(path))]
    for folder, count in Counter(path.parent for path in left_out).items():
        text = f"{folder} has recordings ({count}) whose seizures are unknown, since {layout}. They are left out."
        notices.append(on_labels(text, "unread recordings", folder))
    return notices + refusals
