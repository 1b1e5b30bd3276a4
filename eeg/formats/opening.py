"""Opening a recording in any format, with the seizures that its own annotations mark."""

import hashlib
import io
import os
import re
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ..channels import EEG_TYPES, Channel, channel
from ..corpus import Recording, Span
from .annotations import Annotation, annotated
from .edf import MAX_DURATION_S, MAX_RATE_HZ, MAX_SIGNALS, read_edf
from .epilepsiae import header_of, read_epilepsiae
from .headset_rows import is_headset_text
from .headsets import read_headset_text
from .meanings import Vocabulary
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
DIGEST_FRAMES = 1 << 15
_GAPS = ("BAD_ACQ_SKIP", "EDGE boundary", "boundary")


@dataclass(frozen=True, eq=False)
class MemorySource:
    """One channel that was read from a text file."""

    samples: Floats
    files: tuple[Path, ...] = ()

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        return self.samples[None, start:stop].astype(np.float32)


@dataclass(frozen=True, eq=False)
class MneSource:
    raw: Any
    path: Path
    files: tuple[Path, ...]

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        try:
            volts: Floats = self.raw.get_data(list(channels), start, stop, verbose="error")
        except Exception as error:  # MNE's readers raise all kinds
            raise InputError(f"Cannot read the samples of {self.path}: {error}") from error
        return volts * 1e6

    def digest(self) -> str:
        """SHA-256 of the samples."""
        digest, channels = hashlib.sha256(), range(len(self.raw.ch_names))
        for start in range(0, self.raw.n_times, DIGEST_FRAMES):
            digest.update(self.read(channels, start, min(start + DIGEST_FRAMES, self.raw.n_times)).tobytes())
        return digest.hexdigest()


def is_recording(path: Path, unchecked: bool = False) -> bool:
    """With `unchecked`, only the formats count that were read when some stored runs were trained."""
    name = path.name.lower()
    if name.endswith(".data"):
        return header_of(path) is not None
    if name.endswith(".eeg"):  # Nihon Kohden's, unless a BrainVision header points to it
        return not any(os.path.lexists(path.with_suffix(suffix)) for suffix in (".vhdr", ".ahdr", ".VHDR"))
    if continued := re.fullmatch(r"(.*)-\d+\.fif", path.name):  # MNE reads on from the first of a split file
        return not path.with_name(continued[1] + ".fif").exists()
    if name.endswith(".xdf"):
        return not unchecked
    return name.endswith(_EDF + _MNE + FOLDER_FORMATS) or is_headset_text(path, unchecked)


def _raw_annotations(raw: Any) -> list[Annotation]:
    """The annotations of an MNE Raw, counted from its first sample."""
    notes = raw.annotations
    return [
        (float(onset - raw.first_time), float(duration), str(text))
        for onset, duration, text in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]


def _raw_spans(raw: Any) -> tuple[Span, ...]:
    """The stretches of an MNE Raw between the marks where it was joined or acquisition paused."""
    total_s = float(raw.n_times / raw.info["sfreq"])
    breaks = sorted(
        (onset, onset + duration * (text == _GAPS[0]))
        for onset, duration, text in _raw_annotations(raw)
        if text in _GAPS
    )
    spans, start_s = [], 0.0
    for stop_s, resume_s in [*breaks, (total_s, total_s)]:
        if min(stop_s, total_s) > start_s:
            spans.append(Span(start_s, start_s, min(stop_s, total_s) - start_s))
        start_s = max(start_s, resume_s)
    return tuple(spans)


def _open_raw(path: Path) -> Any:
    import mne

    read = mne.io.read_raw
    if path.suffix.lower() == ".cnt":  # two formats share it, and `read_raw` hides why both failed
        with path.open("rb") as file:
            read = mne.io.read_raw_ant if file.read(4) in (b"RIFF", b"RF64") else mne.io.read_raw_cnt
    try:
        with redirect_stdout(io.StringIO()):  # some readers print, whatever `verbose` says
            return read(path, verbose="error")
    except Exception as error:  # MNE's readers raise all kinds
        cause = f"{type(error).__name__}: {error}"
        if package := re.search(r"(?:the module|No module named) '?([\w-]+)", cause):
            cause = f"its format needs the package {package[1]}. Install it with: pip install {package[1]}"
        elif "overrides" in cause:  # MNE advises an argument of its own
            cause = f"its header is damaged or incomplete: {str(error).partition('. ')[0].rstrip('.')}."
        elif "data_format" in cause:
            cause = (
                "its header does not show whether its sample format is int16 or int32. Open it with "
                "mne.io.read_raw_cnt(path, data_format=...), and write it with preictal.eeg.save_recordings."
            )
        raise InputError(f"Cannot read {path}: {cause}") from error


def _raw_channel(label: str, kind: str, raw: Any) -> Channel:
    item = channel(label, float(raw.info["sfreq"])).of_type(kind, "its file")
    item = replace(item, voltage=kind.upper() in EEG_TYPES)
    return item.marked_bad("its file") if label in raw.info["bads"] else item


def _read_with_mne(path: Path, name: str) -> tuple[Recording, list[Annotation]]:
    raw = _open_raw(path)
    files = dict.fromkeys([path, *sorted(path.rglob("*")), *(Path(file) for file in raw.filenames if file)])
    return raw_recording(raw, name, path, tuple(file for file in files if file.is_file()))


def raw_recording(
    raw: Any, name: str, path: Path, files: tuple[Path, ...]
) -> tuple[Recording, list[Annotation]]:
    """An MNE Raw, which messages call `path`. It has no `files` if its samples may have been changed in memory."""
    rate_hz, started = float(raw.info["sfreq"]), raw.info["meas_date"]
    if not (0 < rate_hz <= MAX_RATE_HZ and raw.n_times <= MAX_DURATION_S * rate_hz):
        raise InputError(
            f"{path} claims {raw.n_times:,} samples at {rate_hz:g} Hz; the limits are {MAX_RATE_HZ:,} Hz and "
            "366 days a file."
        )
    if len(raw.ch_names) > MAX_SIGNALS:
        raise InputError(f"{path} claims {len(raw.ch_names):,} channels; the limit is {MAX_SIGNALS:,}.")
    channels = tuple(
        _raw_channel(*pair, raw) for pair in zip(raw.ch_names, raw.get_channel_types(), strict=True)
    )
    if started:
        started = started.replace(tzinfo=None) + timedelta(seconds=raw.first_time)
    source = MneSource(raw, path, files)
    if not raw.n_times:
        raise InputError(f"{path} holds no samples: it is empty or was cut short.")
    source.read([0], raw.n_times - 1, raw.n_times)  # a file that was cut fails now, and not during training
    recording = Recording(
        name, channels, _raw_spans(raw), source, started=started, mains_hz=raw.info["line_freq"]
    )
    return recording, _raw_annotations(raw)


def _check_not_empty(path: Path) -> None:
    """Readers take an empty file for one that lacks some setting, and advise on that."""
    partner = PARTNERS.get(path.suffix.lower())
    if path.is_file() and not path.stat().st_size:
        role = "the header file" if path.suffix.lower() in (".vhdr", ".ahdr", ".lay") else "the file"
        raise InputError(f"Cannot read {path}: {role} is empty. Copy or download it again.")
    if partner and (other := path.with_suffix(partner)).is_file() and not other.stat().st_size:
        raise InputError(f"Cannot read {path}: {other.name} is empty. Copy or download it again.")


def open_recording(
    path: Path, name: str, warnings: list[str], vocabulary: Vocabulary, unchecked: bool = False
) -> Recording:
    """Read a file's header and annotations, and its samples only if need be. Its start time is the file's."""
    try:
        _check_not_empty(path)
        if header := header_of(path):
            return read_epilepsiae(path, header, name, warnings)
        if path.suffix.lower() in _EDF:
            recording, notes = read_edf(path, name, warnings)
        elif path.suffix.lower() == ".xdf":
            recording, notes = read_xdf(path, name, warnings)
        elif is_headset_text(path):
            recording, notes = read_headset_text(path, name, warnings, unchecked)
        else:
            recording, notes = _read_with_mne(path, name)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    origins = (f"{name}, annotation {text!r} at {onset_s:g} s" for onset_s, _, text in notes)
    seizures, readings = annotated(notes, vocabulary, origins)
    return replace(recording, seizures=seizures, readings=readings)
