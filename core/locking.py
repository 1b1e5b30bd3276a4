"""One writer at a time for a folder. The system frees the lock of a process that was killed."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .errors import InputError
from .files import PARTIAL

LOCK = f"{PARTIAL}lock"
_held: set[tuple[int, int, Path]] = set()
"""The process, the thread and the file of each lock that is held here."""


def _acquired(path: Path, subject: Path) -> FileLock:
    lock = FileLock(path, timeout=0)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another command is writing {subject}. Wait until it has ended, or write to another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {subject}: {error.strerror}.") from error
    return lock


@contextmanager
def sole_writer(folder: Path, *, replaced: bool = False) -> Iterator[None]:
    """Refuse at once if another process or thread is writing `folder`. Blocks may be nested.

    The lock lies beside a folder that is to be `replaced` whole, and otherwise in it. A folder that was made for
    the lock alone goes with it.
    """
    folder = folder.resolve()
    if os.path.isfile(folder):
        raise InputError(f"{folder} is a file, and a folder is to be written. Choose another --out.")
    path = folder.with_name(f"{LOCK}-{folder.name}") if replaced else folder / LOCK
    holder = os.getpid(), threading.get_ident(), path
    if holder in _held:
        yield
        return
    new_folders = [] if replaced else [place for place in path.parents if not os.path.exists(place)]
    lock = _acquired(path, folder)
    _held.add(holder)
    try:
        yield
    finally:
        _held.remove(holder)
        with suppress(OSError):  # Windows removes no open file, and there the release does it
            path.unlink()
        lock.release()
        with suppress(OSError):  # something was written into it
            for place in new_folders:
                place.rmdir()
