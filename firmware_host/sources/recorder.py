"""Writing live EEG as EDF or BDF, a second at a time: edfio writes only whole files, and a kill must lose little."""

import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.frontend.drift import LOST, MAX_LEVEL, DriftState, design_drift
from ...core.frontend.filtering import MISSING
from ...eeg.formats.edf import SIMULATOR

_FORMATS = {".edf": (2, 32764, 0.25), ".bdf": (3, 8388576, 1 / 32)}
"""Bytes a sample, the largest count, and microvolts a count. Their product is whole, as the header needs."""
_COUNT_AT = 236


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
        self._width, self._top, self._uv = _FORMATS[path.suffix.lower()]
        self._drift = DriftState(design_drift(rate_hz), len(labels)) if self._width == 2 else None
        self._length, self._records = round(rate_hz), 0
        self._held, self._last = np.empty((0, len(labels)), np.int32), np.zeros((1, len(labels)), np.int32)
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
        now, count, limit = datetime.now(), len(labels), round(self._top * self._uv)
        month = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"[4 * now.month - 4 :][:3]
        fields: list[tuple[object, int]] = [
            ("0" if self._drift else "\xffBIOSEMI", 8),
            ("X X X X", 80),
            (f"Startdate {now:%d}-{month}-{now:%Y} X X {equipment}", 80),
            (f"{now:%d.%m.%y%H.%M.%S}", 16),
            (256 * (count + 1), 8),
            ("" if self._drift else "24BIT", 44),
            (0, 8),
            (f"{self._length / rate_hz:.6f}".rstrip("0").rstrip("."), 8),
            (count, 4),
            *(("".join(c if " " <= c <= "~" else "?" for c in label or "-"), 16) for label in labels),
        ]
        ranges = [(value, 8) for value in (-limit, limit, -self._top, self._top)]
        for field in (("", 80), ("uV", 8), *ranges, ("", 80), (self._length, 8), ("", 32)):
            fields += [field] * count
        return "".join(str(value)[:width].ljust(width) for value, width in fields).encode("latin-1")

    def write(self, microvolts: Floats) -> None:
        if self.failure:
            return
        known = np.isfinite(microvolts)
        counts = (
            np.rint(np.where(known, microvolts, 0) / self._uv).clip(-MAX_LEVEL, MAX_LEVEL).astype(np.int32)
        )
        if self._drift:
            counts = self._drift.push(np.where(known, counts, LOST)).astype(np.int32)
            known = counts != MISSING
        latest = np.maximum.accumulate(np.where(known, np.arange(1, len(counts) + 1)[:, None], 0))
        counts = np.take_along_axis(
            np.concatenate([self._last, counts.clip(-self._top, self._top)]), latest, 0
        )
        self._held = np.concatenate([self._held, counts])
        self._last = counts[-1:] if len(counts) else self._last
        while len(self._held) >= self._length and not self.failure:
            record, self._held = self._held[: self._length], self._held[self._length :]
            self._append(
                np.ascontiguousarray(record.T, "<i4")
                .view(np.uint8)
                .reshape(-1, 4)[:, : self._width]
                .tobytes()
            )

    def _append(self, record: bytes) -> None:
        assert self._file
        try:
            self._file.seek(0, 2)
            self._file.write(record)
            self._file.seek(_COUNT_AT)
            self._file.write(f"{self._records + 1:<8}".encode())
            self._file.flush()
            self._records += 1
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        """The last second is filled up. A file that got no sample is removed."""
        if self._file is None:
            return
        self.write(np.full((-len(self._held) % self._length, self._held.shape[1]), np.nan))
        with suppress(OSError):  # each record was flushed, so all that is left to write has failed before
            self._file.close()
        if not self._records:
            with suppress(OSError):  # its disk may be gone
                self._path.unlink()
