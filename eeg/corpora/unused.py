"""Warnings of what a corpus holds and its reader had no use for: recordings, and files that look like labels."""

import re
from collections import Counter
from pathlib import Path

from ...core.text import opening_text
from ..corpus import KINDS
from ..events import COLUMNS
from ..formats.unread import refusal_of
from ..notices import Notice, on_labels
from .listing import Found, Listing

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


def _of_other_signals(path: Path) -> bool:
    """BIDS keeps the heart, the muscles and movement apart from the EEG."""
    named = _BIDS_NAME.fullmatch(path.name)
    return bool(named and {path.parent.name, named[1].lower()} & _OTHER_SIGNALS)


def _looks_like_labels(path: Path, stems: set[Path]) -> bool:
    suffix = path.suffix.lower()
    if named := _BIDS_NAME.fullmatch(path.name):  # the name of a task says nothing of the file
        return (
            suffix != ".json" and bool(_LABEL_NAME.search(named[1].lower())) and not _of_other_signals(path)
        )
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


def _advice(path: Path, kind: str) -> str:
    if path.suffix.lower() in (".xls", ".xlsb", ".ods", ".numbers"):
        return "If it lists seizures, save it as seizures.xlsx or seizures.csv."
    aim = (
        "If it lists seizures, put them"
        if kind in ("plain", "epilepsiae")
        else "To correct its labels, list them"
    )
    return f"{aim} in a seizures.csv with the columns file, onset, duration."


def format_warnings(listing: Listing) -> list[Notice]:
    """Of the EEG in formats that are not read, unless it has been exported beside itself."""
    stems = {path.with_suffix("") for path in listing.recordings()}
    others = (
        path for path in listing.files if path not in listing.used and path.with_suffix("") not in stems
    )
    refusals = ((path, refusal_of(path, expected=False)) for path in others)
    return [Notice(text, text.removeprefix(str(path)), path) for path, text in refusals if text]


def unused_warnings(listing: Listing, kind: str, found: Found) -> list[Notice]:
    taken = {listing.root / recording.name for recordings in found.values() for recording in recordings}
    recordings = set(listing.recordings())
    accounted = taken | listing.used
    left = Counter(p.parent for p in listing.recordings() if p not in accounted and not _of_other_signals(p))
    others = [path for path in listing.files if not (path in accounted or path in recordings)]
    refusals = format_warnings(listing)
    refused = {Path(warning.subject) for warning in refusals}
    layout = f"{listing.root} is read as {KINDS[kind]}"
    stems = {path.with_suffix("") for path in taken}
    copy = re.compile(f"(.*?){_SECOND_COPIES.get(kind, '(?!)')}", re.IGNORECASE)
    labels = [
        path
        for path in others
        if path not in refused
        and not ((match := copy.fullmatch(path.name)) and path.parent / match[1] in stems)
        and _looks_like_labels(path, stems)
        and not _is_unreviewed(path)
    ]
    return [
        *(
            on_labels(
                f"{path} looks like labels, and is not used: {layout}. {_advice(path, kind)}",
                f"unused {path.suffix.lower()}",
                listing.name(path),
            )
            for path in labels
        ),
        *(
            on_labels(
                f"{folder} has recordings ({count}) whose seizures are unknown, since {layout}. They are left out.",
                "unread recordings",
                folder,
            )
            for folder, count in left.items()
        ),
        *refusals,
    ]
