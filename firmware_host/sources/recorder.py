"""Writing live EEG as EDF or BDF, a second at a time: edfio writes only whole files, and a kill must lose little."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...core.arrays import Bools, Floats, Int32
from ...core.errors import InputError
from ...core.frontend.drift import LOST, MAX_LEVEL, DriftState, design_drift
from ...core.frontend.filtering import MISSING
from ...eeg.formats.edf import SIMULATOR


@dataclass(frozen=True)
class _Format:
    """`largest_count` times `uv_per_count` is whole, as the header needs. The last two are fields of that header."""

    sample_bytes: int
    largest_count: int
    uv_per_count: float
    version: str
    reserved: str


_EDF = _Format(sample_bytes=2, largest_count=32764, uv_per_count=0.25, version="0", reserved="")
_BDF = _Format(
    sample_bytes=3, largest_count=8388576, uv_per_count=1 / 32, version="\xffBIOSEMI", reserved="24BIT"
)
_FORMATS = {".edf": _EDF, ".bdf": _BDF}
_HEADER_BLOCK_BYTES = 256
"""The header has one for the file, and one for each signal."""
_RECORD_COUNT_AT = 236
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
"""EDF+ wants them in English, whatever the locale."""


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--record writes EDF or BDF, so {path} must end in .edf or .bdf.")
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and was left as it is. Choose another name for --record.")


class Recorder:
    """BDF keeps the offsets. In the 16 bits of EDF they are taken off, as the device does it.

    Neither format can mark a sample as lost, so the one before it is repeated. A file that cannot be written must
    not end the watch over a person, so that raises nothing: the recording stops, and `failure` says why.
    """

    def __init__(self, path: Path, labels: Sequence[str], rate_hz: float, simulated: bool) -> None:
        self._format = _FORMATS[path.suffix.lower()]
        self._drift = DriftState(design_drift(rate_hz), len(labels)) if self._format is _EDF else None
        self._record_frames = round(rate_hz)
        self._records = 0
        self._unwritten = np.empty((0, len(labels)), np.int32)
        self._last_frame = np.zeros((1, len(labels)), np.int32)
        self._path = path
        self._file: BinaryIO | None = None
        self.failure: str | None = None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("xb")
            self._file.write(self._header(labels, rate_hz, SIMULATOR if simulated else "preictal"))
            self._file.flush()
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        kept = f"It holds the first {self._records:,} s" if self._records else "Nothing is recorded"
        self.failure = (
            f"Cannot write {self._path}: {error.strerror}. {kept}, and detection goes on without it."
        )

    def _header(self, labels: Sequence[str], rate_hz: float, equipment: str) -> bytes:
        now = datetime.now()
        largest_count = self._format.largest_count
        largest_uv = round(largest_count * self._format.uv_per_count)
        record_s = f"{self._record_frames / rate_hz:.6f}".rstrip("0").rstrip(".")

        def for_all_signals(value: object, width: int) -> str:
            return _field(value, width) * len(labels)

        fields = [
            _field(self._format.version, 8),
            _field("X X X X", 80),  # the patient, of whom nothing is known
            _field(f"Startdate {now:%d}-{_MONTHS[now.month - 1]}-{now:%Y} X X {equipment}", 80),
            _field(f"{now:%d.%m.%y}", 8),
            _field(f"{now:%H.%M.%S}", 8),
            _field(_HEADER_BLOCK_BYTES * (len(labels) + 1), 8),
            _field(self._format.reserved, 44),
            _field(0, 8),  # the records so far
            _field(record_s, 8),
            _field(len(labels), 4),
            "".join(_field(_printable_ascii(label or "-"), 16) for label in labels),
            for_all_signals("", 80),  # the transducer
            for_all_signals("uV", 8),
            for_all_signals(-largest_uv, 8),
            for_all_signals(largest_uv, 8),
            for_all_signals(-largest_count, 8),
            for_all_signals(largest_count, 8),
            for_all_signals("", 80),  # the filters
            for_all_signals(self._record_frames, 8),
            for_all_signals("", 32),  # reserved
        ]
        return "".join(fields).encode("latin-1")

    def write(self, microvolts: Floats) -> None:
        if self.failure:
            return
        self._unwritten = np.concatenate([self._unwritten, self._counts(microvolts)])
        while len(self._unwritten) >= self._record_frames and not self.failure:
            self._append(self._unwritten[: self._record_frames])
            self._unwritten = self._unwritten[self._record_frames :]

    def _counts(self, microvolts: Floats) -> Int32:
        known = np.isfinite(microvolts)
        levels = np.rint(np.where(known, microvolts, 0) / self._format.uv_per_count)
        counts = levels.clip(-MAX_LEVEL, MAX_LEVEL).astype(np.int32)
        if self._drift:
            counts = self._drift.push(np.where(known, counts, LOST)).astype(np.int32)
            known = counts != MISSING
        largest = self._format.largest_count
        return self._repeating_over_losses(counts.clip(-largest, largest), known)

    def _repeating_over_losses(self, counts: Int32, known: Bools) -> Int32:
        candidates = np.concatenate([self._last_frame, counts])
        rows = np.arange(1, len(candidates))[:, None]
        latest_known_row = np.maximum.accumulate(np.where(known, rows, 0))
        filled: Int32 = np.take_along_axis(candidates, latest_known_row, axis=0)
        if len(filled):
            self._last_frame = filled[-1:]
        return filled

    def _append(self, frames: Int32) -> None:
        """A record has one channel after the other, in the low bytes of each count."""
        assert self._file
        count_bytes = np.ascontiguousarray(frames.T, "<i4").view(np.uint8).reshape(-1, 4)
        try:
            self._file.seek(0, os.SEEK_END)
            self._file.write(count_bytes[:, : self._format.sample_bytes].tobytes())
            self._file.seek(_RECORD_COUNT_AT)
            self._file.write(_field(self._records + 1, 8).encode())
            self._file.flush()
            self._records += 1
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        """The last second is filled up. A file that got no sample is removed."""
        if self._file is None:
            return
        lacking = -len(self._unwritten) % self._record_frames
        self.write(np.full((lacking, self._unwritten.shape[1]), np.nan))
        with suppress(OSError):  # each record was flushed, so all that is left to write has failed before
            self._file.close()
        if not self._records:
            with suppress(OSError):  # its disk may be gone
                self._path.unlink()


def _field(value: object, width: int) -> str:
    return str(value)[:width].ljust(width)


def _printable_ascii(text: str) -> str:
    return re.sub(r"[^ -~]", "?", text)
