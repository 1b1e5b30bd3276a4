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
from ...core.decision import DAY_S
from ...core.errors import InputError
from ...core.files import PARTIAL, cache_folder, file_sha256, sha256, write_atomically
from ...core.frontend.filtering import Filter, FilterState
from ..corpus import Source
from ..formats.mne_objects import MneSource
from ..formats.opening import MemorySource

FORMAT = 2
DEAD = -1
"""In place of a channel's number, for a run of dead frames."""
KEPT_S = 30 * DAY_S
"""What has not been used for this long is removed."""
DRAFT_KEPT_S = DAY_S
"""An unfinished file that is older was left by a process that was killed."""
SETTLED_NS = 2e9
"""Time stamps are coarse: a file that was written less than this ago could change again and keep them."""


def _file_digest(path: Path) -> str:
    """SHA-256 of a file, remembered for as long as the file system says that it has not changed."""
    status = path.stat()
    stamp = (str(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    memo = cache_folder("windows") / f"{sha256(ascii(stamp).encode())[:40]}.sha256"
    with suppress(OSError):
        remembered = memo.read_text("latin-1")
        if len(remembered) == 64:  # the digits of a whole SHA-256
            return remembered
    digest = file_sha256(path)
    if time.time_ns() - status.st_ctime_ns > SETTLED_NS:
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

    def _frames(self) -> Int16:
        if not isinstance(self.store, Path):
            return self.store
        # Mapped anew for each use, since thousands of segments would exhaust the open files.
        try:
            with self.store.open("rb") as file:
                mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError as error:
            raise InputError(f"The cache lost {self.store} while it was in use. Run again.") from error
        return np.ndarray(self.shape, np.int16, mapped)

    def windows(self, starts: Int64, length: int) -> Int16:
        frames = self._frames()
        shape = (len(frames) - length + 1, length, self.shape[1])
        every_window = as_strided(frames, shape, (frames.strides[0], *frames.strides), writeable=False)
        chosen: Int16 = every_window[starts]
        return chosen

    def _edges_of(self, channel: int) -> Int64:
        first, stop = np.searchsorted(self.edges[:, 0], [channel, channel + 1])
        return self.edges[first:stop, 1]

    def dead_frames(self, starts: Int64, length: int) -> Int64:
        """How many frames of each window are dead."""
        edges = self._edges_of(DEAD)
        if not len(edges):
            return np.zeros(len(starts), np.int64)
        dead_lengths = np.diff(edges)
        dead_lengths[1::2] = 0  # every second stretch between two edges is alive
        dead_at_edges = np.r_[0, np.cumsum(dead_lengths)]
        before_start = np.interp(starts, edges, dead_at_edges)
        before_end = np.interp(starts + length, edges, dead_at_edges)
        counts: Int64 = np.rint(before_end - before_start).astype(np.int64)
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

    def __init__(self, channels: int) -> None:
        self._edges = [np.empty((0, 2), np.int64)]
        self._frames = 0
        self._last_flags: Bools = np.zeros((1, 1 + channels), bool)

    def add(self, flags: Bools) -> None:
        """The first column of `flags` is for dead frames, and any others are for the channels."""
        if not len(flags):
            return
        last_flags = self._last_flags[:, : flags.shape[1]]
        if last_flags.any() or flags.any():
            frames, columns = np.nonzero(np.diff(flags, axis=0, prepend=last_flags))
            self._edges.append(np.stack([columns + DEAD, self._frames + frames], axis=1))
        self._last_flags = flags[-1:]
        self._frames += len(flags)

    def closed(self) -> Int64:
        """By channel and then by frame, with an end for each run that lasted to the last frame."""
        self.add(np.zeros_like(self._last_flags))
        edges = np.concatenate(self._edges)
        return edges[np.lexsort((edges[:, 1], edges[:, 0]))]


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
    edges = _Edges(shape[1])
    blocks = _filter(raw, spec, shape[1], edges)
    if key is None:
        return Filtered(np.concatenate(list(blocks)), shape, edges.closed())
    path = cache_folder("windows") / f"{sha256(ascii((FORMAT, key, spec, shape)).encode())[:40]}.int16"
    if cached := _stored(path, shape):
        return cached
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
            kept_s = DRAFT_KEPT_S if entry.name.startswith(PARTIAL) else KEPT_S
            if time.time() - entry.stat().st_mtime > kept_s:
                os.unlink(entry.path)
