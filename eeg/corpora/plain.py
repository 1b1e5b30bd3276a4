"""A folder of recordings for each patient, and tables of seizures. EPILEPSIAE is read this way too."""

import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from ..corpus import Recording
from ..formats.epilepsiae import header_of, read_header
from ..names import natural
from .copies import copies_among
from .listed import Tables, seizure_tables
from .listing import ByPatient, Listing, all_recordings

_NO_PATIENTS = ("data", "edf", "patients", "raw", "recordings", "subjects")
"""Folders with these names hold patients' folders, and are no patient themselves."""


def _patient_parents(listing: Listing) -> list[Path]:
    """The folders in which the patients' own may lie, the likeliest first."""
    parents = []
    common = listing.root
    if listing.recordings:
        common = Path(os.path.commonpath([path.parent for path in listing.recordings]))
    if common.name.lower() in _NO_PATIENTS:
        parents.append(common)
    # One table stands beside the patients' folders, however deep; several stand inside them.
    tables = seizure_tables(listing)
    if len(tables) == 1:
        parents.append(tables[0].parent)
    return parents


def patients_by_folder(listing: Listing) -> Callable[[Path], str]:
    """Whose a file is: by the pat_id of an EPILEPSIAE header, or else by the first folder that names someone."""
    parents = _patient_parents(listing)

    def patient_of(path: Path) -> str:
        header = header_of(path)
        id = read_header(header).get("pat_id") if header else None
        if id:
            return id
        parent = next((folder for folder in parents if path.is_relative_to(folder)), listing.root)
        parts = path.relative_to(parent).parts
        return parts[0] if len(parts) > 1 else parent.name

    return patient_of


def _name_order(recording: Recording) -> list[list[tuple[str, int]]]:
    return [natural(part) for part in recording.name.split("/")]


def read(listing: Listing) -> ByPatient | None:
    patient_of = patients_by_folder(listing)
    opened: ByPatient = defaultdict(list)
    for path in listing.recordings:
        opened[patient_of(path)].append(listing.open(path))
    labelled = Tables(listing, opened, patient_of, correcting=False).applied()
    copies = copies_among(listing, all_recordings(labelled))
    by_patient: ByPatient = {}
    for id, recordings in labelled.items():
        kept = [recording for recording in recordings if recording not in copies]
        if kept:
            by_patient[id] = sorted(kept, key=_name_order)
    return by_patient or None
