"""A folder of recordings for each patient, and tables of seizures. EPILEPSIAE is read this way too."""

import os
from collections import defaultdict
from collections.abc import Callable
from itertools import chain
from pathlib import Path

from ..formats.epilepsiae import header_of, read_header
from ..names import natural
from .copies import copies_among
from .listed import Tables, seizure_tables
from .listing import Found, Listing

_NO_PATIENTS = ("data", "edf", "patients", "raw", "recordings", "subjects")


def patients_by_folder(listing: Listing) -> Callable[[Path], str]:
    """Whose a file is: by the pat_id of an EPILEPSIAE header, or else by the first folder that names someone."""
    tables, paths = seizure_tables(listing), listing.recordings()
    # One table stands beside the patients' folders, however deep; several stand inside them.
    tops = [tables[0].parent] if len(tables) == 1 else []
    common = Path(os.path.commonpath([path.parent for path in paths])) if paths else listing.root
    if common.name.lower() in _NO_PATIENTS:
        tops.insert(0, common)

    def patient(path: Path) -> str:
        if (header := header_of(path)) and (id := read_header(header).get("pat_id")):
            return id
        top = next((folder for folder in tops if path.is_relative_to(folder)), listing.root)
        parts = path.relative_to(top).parts
        return parts[0] if len(parts) > 1 else top.name

    return patient


def read(listing: Listing) -> Found | None:
    patient = patients_by_folder(listing)
    found: Found = defaultdict(list)
    for path in listing.recordings():
        found[patient(path)].append(listing.open(path))
    found = Tables(listing, found, patient, correcting=False).applied()
    copies = copies_among(listing, chain.from_iterable(found.values()))
    found = {id: kept for id, own in found.items() if (kept := [r for r in own if r not in copies])}
    for recordings in found.values():
        recordings.sort(key=lambda recording: [natural(part) for part in recording.name.split("/")])
    return found or None
