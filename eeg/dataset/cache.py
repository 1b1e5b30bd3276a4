"""Filtered signal on disk, under a key made of the source's content and of all that shapes it."""

import mmap
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...core.arrays import Bools, Int16, Int64
from ...core.errors import InputError
from ...core.files import PARTIAL, cache_folder, file_sha256, sha256, write_atomically
from ...core.frontend.filtering import Filter, FilterState
from ..corpus import Source
from ..formats.opening import MemorySource, MneSource

FORMAT = 2
DEAD = -1
"""In place of a channel's number, for a run of dead frames."""
KEPT_S = 30 * 86400
"""What has not been used for this long is removed."""


def _file_digest(path: Path) -> str:
    """SHA-256 of a file, remembered for as long as the file system says that it has not changed."""
    status = path.stat()
    stamp = (str(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    memo = cache_folder("windows") / f"{sha256(ascii(stamp).encode())[:40]}.sha256"
    with suppress(OSError):
        if len(digest := memo.read_text("latin-1")) == 64:
            return digest
    digest = file_sha256(path)
    # Time stamps are coarse: a file that has just been written could change again and keep them.
    if time.time_ns() - status.st_ctime_ns > 2e9:
        write_atomically(memo, digest)
    return digest


def source_digest(source: Source) -> str:
    if isinstance(source, MemorySource):
        return sha256(source.samples.tobytes())
    if isinstance(source, MneSource) and not source.files:
        return source.digest()
    try:
        return sha256("".join(map(_file_digest, source.files)).encode())
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error


@dataclass(frozen=True, eq=False)
class Filtered:
    """Frames in memory, or the file that holds them.

    A row of `edges` is a channel's number and a frame at which it is muted or comes back, in turn. Those of `DEAD`
    are of the dead frames. They are sorted, and each run has its end.
    """

    store: Int16 | Path
    shape: tuple[int, int]
    edges: Int64

    def windows(self, starts: Int64, length: int) -> Int16:
        if isinstance(self.store, Path):
            # Mapped for this call alone, since thousands of segments would exhaust the open files.
            try:
                with self.store.open("rb") as file:
                    mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            except OSError as error:
                raise InputError(f"The cache lost {self.store} while it was in use. Run again.") from error
            frames = np.ndarray(self.shape, np.int16, mapped)
        else:
            frames = self.store
        shape = (len(frames) - length + 1, length, self.shape[1])
        result: Int16 = as_strided(frames, shape, (frames.strides[0], *frames.strides), writeable=False)[
            starts
        ]
        return result

    def _edges_of(self, channel: int) -> Int64:
        first, stop = np.searchsorted(self.edges[:, 0], [channel, channel + 1])
        return self.edges[first:stop, 1]

    def dead_frames(self, starts: Int64, length: int) -> Int64:
        """How many frames of each window are dead."""
        edges = self._edges_of(DEAD)
        if not len(edges):
            return np.zeros(len(starts), np.int64)
        so_far = np.r_[0, np.cumsum(np.diff(edges) * (np.arange(1, len(edges)) % 2))]
        counts: Int64 = np.rint(
            np.interp(starts + length, edges, so_far) - np.interp(starts, edges, so_far)
        ).astype(np.int64)
        return counts

    def muted(self, frames: Int64) -> Bools:
        """Whether each channel is muted at these frames, as (frames, channels)."""
        passed = [
            np.searchsorted(self._edges_of(channel), frames, "right") for channel in range(self.shape[1])
        ]
        result: Bools = np.stack(passed, axis=1) % 2 == 1
        return result


class _Edges:
    """Collects the edges of dead and muted runs, block by block."""

    def __init__(self) -> None:
        self._found, self._done = [np.empty((0, 2), np.int64)], 0
        self._last: Bools | None = None

    def add(self, flags: Bools) -> None:
        """The first column of `flags` is for dead frames, and the others are for the channels."""
        last = np.zeros((1, flags.shape[1]), bool) if self._last is None else self._last
        if last.any() or flags.any():
            frames, columns = np.nonzero(np.diff(flags, axis=0, prepend=last))
            self._found.append(np.stack([columns + DEAD, self._done + frames], axis=1))
        self._last, self._done = flags[-1:] if len(flags) else last, self._done + len(flags)

    def closed(self) -> Int64:
        if self._last is not None:
            self.add(np.zeros_like(self._last))
        edges = np.concatenate(self._found)
        return edges[np.lexsort(edges.T[::-1])]


def _filter(raw: Iterable[Int16], spec: Filter, channels: int, edges: _Edges) -> Iterator[Int16]:
    state = FilterState(spec, channels)
    for block in raw:
        frames, dead, muted = state.push(block)
        edges.add(np.column_stack([dead, muted]))
        yield frames


def _stored(path: Path, shape: tuple[int, int]) -> Filtered | None:
    """A cache file is the frames, the edges, and the number of those. None if it is absent or damaged."""
    size = 2 * shape[0] * shape[1]
    try:
        tail = np.fromfile(path, np.int64, offset=size)
        if not len(tail) or len(tail) != 2 * tail[-1] + 1:
            return None
        os.utime(path)
    except (OSError, ValueError):
        return None
    return Filtered(path, shape, tail[:-1].reshape(-1, 2))


def filtered(raw: Iterable[Int16], spec: Filter, shape: tuple[int, int], key: object | None) -> Filtered:
    """Filter `raw`, unless the cache has it under `key`. Without a key it is kept in memory."""
    edges = _Edges()
    blocks = _filter(raw, spec, shape[1], edges)
    if key is None:
        return Filtered(np.concatenate(list(blocks)), shape, edges.closed())
    path = cache_folder("windows") / f"{sha256(ascii((FORMAT, key, spec, shape)).encode())[:40]}.int16"
    if found := _stored(path, shape):
        return found
    draft = path.with_name(PARTIAL + uuid4().hex)
    try:
        with draft.open("wb") as file:
            for block in blocks:
                file.write(block.data)
            runs = edges.closed()
            file.write(np.append(runs, len(runs)).astype(np.int64).data)
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot prepare windows in {path.parent}: {error}. Set PREICTAL_CACHE to a folder with room."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
    return Filtered(path, shape, runs)


def remove_stale() -> None:
    """Remove what has long been unused, and what killed processes left behind."""
    for entry in os.scandir(cache_folder("windows")):
        if not re.fullmatch(rf"[0-9a-f]{{40}}\.(int16|sha256)|{re.escape(PARTIAL)}\w+", entry.name):
            continue  # PREICTAL_CACHE may name a folder that the user has other uses for
        with suppress(OSError):  # another process may be doing the same
            if time.time() - entry.stat().st_mtime > (86400 if entry.name.startswith(PARTIAL) else KEPT_S):
                os.unlink(entry.path)
