"""The formats that MNE reads, an MNE Raw in memory as a recording, and events as its annotations."""

import hashlib
import io
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from ...core.arrays import Floats
from ...core.errors import InputError
from ..channels import EEG_TYPES, Channel, channel
from ..corpus import Recording, Span
from ..names import distinct
from .annotations import Annotation, with_annotations
from .edf import MAX_DURATION_S, MAX_RATE_HZ, MAX_SIGNALS
from .meanings import Vocabulary

DIGEST_FRAMES = 1 << 15
_PAUSE = "BAD_ACQ_SKIP"
"""MNE's annotation of a time in which nothing was acquired."""
_JOINS = ("EDGE boundary", "boundary")
"""MNE's and EEGLAB's annotations of a place where two stretches were joined."""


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
        digest = hashlib.sha256()
        channels = range(len(self.raw.ch_names))
        for start in range(0, self.raw.n_times, DIGEST_FRAMES):
            digest.update(self.read(channels, start, min(start + DIGEST_FRAMES, self.raw.n_times)).tobytes())
        return digest.hexdigest()


def is_raw(data: object) -> bool:
    """Whoever has a Raw has imported MNE, so nobody else waits for that."""
    mne = sys.modules.get("mne")
    return mne is not None and isinstance(data, mne.io.BaseRaw)


def _annotations(raw: Any) -> list[Annotation]:
    """Counted from the first sample."""
    notes = raw.annotations
    return [
        Annotation(float(onset - raw.first_time), float(duration), str(text))
        for onset, duration, text in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]


def _spans(notes: Sequence[Annotation], total_s: float) -> tuple[Span, ...]:
    """The stretches between the marks where a recording was joined or its acquisition paused."""
    breaks = []
    for note in notes:
        if note.text == _PAUSE:
            breaks.append((note.onset_s, note.onset_s + note.duration_s))
        elif note.text in _JOINS:
            breaks.append((note.onset_s, note.onset_s))
    spans = []
    start_s = 0.0
    for stop_s, resume_s in [*sorted(breaks), (total_s, total_s)]:
        duration_s = min(stop_s, total_s) - start_s
        if duration_s > 0:
            spans.append(Span(start_s, start_s, duration_s))
        start_s = max(start_s, resume_s)
    return tuple(spans)


def _channels(raw: Any) -> tuple[Channel, ...]:
    channels = []
    for label, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        stored = channel(label, float(raw.info["sfreq"])).of_type(kind, "its file")
        stored = replace(stored, voltage=kind.upper() in EEG_TYPES)
        channels.append(stored.marked_bad("its file") if label in raw.info["bads"] else stored)
    return tuple(channels)


def _recording(
    raw: Any, name: str, path: Path, files: tuple[Path, ...]
) -> tuple[Recording, list[Annotation]]:
    """Messages call the Raw `path`. It has no `files` if its samples may have been changed in memory."""
    rate_hz = float(raw.info["sfreq"])
    if not (0 < rate_hz <= MAX_RATE_HZ and raw.n_times <= MAX_DURATION_S * rate_hz):
        raise InputError(
            f"{path} claims {raw.n_times:,} samples at {rate_hz:g} Hz; the limits are {MAX_RATE_HZ:,} Hz and "
            "366 days a file."
        )
    if len(raw.ch_names) > MAX_SIGNALS:
        raise InputError(f"{path} claims {len(raw.ch_names):,} channels; the limit is {MAX_SIGNALS:,}.")
    if not raw.n_times:
        raise InputError(f"{path} holds no samples: it is empty or was cut short.")
    source = MneSource(raw, path, files)
    source.read([0], raw.n_times - 1, raw.n_times)  # a file that was cut fails now, and not during training
    started = raw.info["meas_date"]
    if started:
        started = started.replace(tzinfo=None) + timedelta(seconds=raw.first_time)
    notes = _annotations(raw)
    spans = _spans(notes, float(raw.n_times / rate_hz))
    recording = Recording(
        name, _channels(raw), spans, source, started=started, mains_hz=raw.info["line_freq"]
    )
    return recording, notes


def _cause(error: Exception) -> str:
    """Why MNE could not open a file. Its own advice is for those who call it themselves."""
    cause = f"{type(error).__name__}: {error}"
    if package := re.search(r"(?:the module|No module named) '?([\w-]+)", cause):
        return f"its format needs the package {package[1]}. Install it with: pip install {package[1]}"
    if "overrides" in cause:
        first_sentence = str(error).partition(". ")[0].rstrip(".")
        return f"its header is damaged or incomplete: {first_sentence}."
    if "data_format" in cause:
        return (
            "its header does not show whether its sample format is int16 or int32. Open it with "
            "mne.io.read_raw_cnt(path, data_format=...), and write it with preictal.eeg.save_recordings."
        )
    return cause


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
        raise InputError(f"Cannot read {path}: {_cause(error)}") from error


def read_with_mne(path: Path, name: str) -> tuple[Recording, list[Annotation]]:
    raw = _open_raw(path)
    inside = sorted(path.rglob("*"))  # some formats are folders
    named = [Path(file) for file in raw.filenames if file]
    files = distinct(file for file in [path, *inside, *named] if file.is_file())
    return _recording(raw, name, path, files)


def open_raw_object(raw: Any, vocabulary: Vocabulary) -> Recording:
    """Its samples are read as they are now, and not from the file that it came from."""
    name = next((Path(file).name for file in raw.filenames if file), "raw")
    recording, notes = _recording(raw, name, Path(name), files=())
    return with_annotations(recording, notes, vocabulary)


def as_annotations(notes: Sequence[Annotation]) -> Any:
    """The onsets count from the first sample, as `Raw.set_annotations` takes them."""
    import mne

    return mne.Annotations(
        onset=[note.onset_s for note in notes],
        duration=[note.duration_s for note in notes],
        description=[note.text for note in notes],
    )
