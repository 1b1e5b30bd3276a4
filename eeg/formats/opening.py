"""Opening a recording in any format, with the seizures that its own annotations mark."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ..corpus import Recording
from ..notices import Notice
from .annotations import with_annotations
from .edf import read_edf
from .epilepsiae import header_of, read_epilepsiae
from .headset_rows import is_headset_text
from .headsets import read_headset_text
from .meanings import Vocabulary
from .mne_objects import read_with_mne
from .pointers import PARTNERS
from .xdf import read_xdf

_EDF = (".edf", ".bdf", ".rec")
FOLDER_FORMATS = (".mff", ".mefd")
_MNE = (
    ".fif",
    ".fif.gz",
    ".vhdr",
    ".ahdr",
    ".set",
    ".gdf",
    ".cnt",
    ".nxe",
    ".nedf",
    ".lay",
    ".cdt",
    ".dap",
    ".ns3",
)


@dataclass(frozen=True, eq=False)
class MemorySource:
    """One channel that was read from a text file."""

    samples: Floats
    files: tuple[Path, ...] = ()

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        return self.samples[None, start:stop].astype(np.float32)


def is_recording(path: Path) -> bool:
    name = path.name.lower()
    if name.endswith(".data"):
        return header_of(path) is not None
    if name.endswith(".eeg"):  # Nihon Kohden's, unless a BrainVision header points to it
        return not any(os.path.lexists(path.with_suffix(suffix)) for suffix in (".vhdr", ".ahdr", ".VHDR"))
    if continued := re.fullmatch(r"(.*)-\d+\.fif", path.name):  # MNE reads on from the first of a split file
        return not path.with_name(continued[1] + ".fif").exists()
    return name.endswith((*_EDF, ".xdf", *_MNE, *FOLDER_FORMATS)) or is_headset_text(path)


def _is_empty_file(path: Path) -> bool:
    return path.is_file() and not path.stat().st_size


def _check_not_empty(path: Path) -> None:
    """Readers take an empty file for one that lacks some setting, and advise on that."""
    suffix = path.suffix.lower()
    if _is_empty_file(path):
        role = "the header file" if suffix in (".vhdr", ".ahdr", ".lay") else "the file"
        raise InputError(f"Cannot read {path}: {role} is empty. Copy or download it again.")
    if suffix in PARTNERS:
        partner = path.with_suffix(PARTNERS[suffix])
        if _is_empty_file(partner):
            raise InputError(f"Cannot read {path}: {partner.name} is empty. Copy or download it again.")


def open_recording(
    path: Path, name: str, notices: list[Notice], vocabulary: Vocabulary, unchecked: bool = False
) -> Recording:
    """Read a file's header and annotations, and its samples only if need be. Its start time is the file's."""
    try:
        _check_not_empty(path)
        if header := header_of(path):
            return read_epilepsiae(path, header, name, notices)
        if path.suffix.lower() in _EDF:
            recording, notes = read_edf(path, name, notices)
        elif path.suffix.lower() == ".xdf":
            recording, notes = read_xdf(path, name, notices)
        elif is_headset_text(path):
            recording, notes = read_headset_text(path, name, notices, unchecked)
        else:
            recording, notes = read_with_mne(path, name)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return with_annotations(recording, notes, vocabulary)
