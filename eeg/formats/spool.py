"""Rows of numbers that wait on disk, for the formats that must be read from their start to find any sample."""

import mmap
import tempfile
import weakref

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.files import cache_folder


class Spool:
    """Its file has no name, so that nothing is left of it however the process ends."""

    def __init__(self, width: int, dtype: type[np.float32] | type[np.float64]) -> None:
        self._width = width
        self._dtype = np.dtype(dtype)
        self._rows = 0
        self._folder = cache_folder("")
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        except OSError as error:
            raise self._no_room(error) from error
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._rows

    def _no_room(self, error: OSError) -> InputError:
        return InputError(
            f"Cannot keep samples in {self._folder}: {error.strerror}. Set PREICTAL_CACHE to a folder with room."
        )

    def append(self, rows: Floats) -> None:
        try:
            self._file.write(rows.astype(self._dtype).tobytes())
            self._file.flush()
        except OSError as error:
            raise self._no_room(error) from error
        self._rows += len(rows)

    def read(self, start: int, stop: int) -> Floats:
        """(rows, width). A mapping has no position that threads or forked processes could move for one another."""
        if min(stop, self._rows) <= start:
            return np.empty((0, self._width), self._dtype)
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        rows: Floats = np.ndarray((self._rows, self._width), self._dtype, mapped)[start:stop].copy()
        return rows
