"""Writing files so that a kill at any moment leaves the old content or the new, never a mixture."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from uuid import uuid4

import platformdirs

from .errors import InputError

PARTIAL = ".partial-"


def write_atomically(path: Path, content: bytes | str) -> Path:
    """Replace `path` in one step, making its folder if need be. Text is written as UTF-8."""
    draft = path.with_name(PARTIAL + uuid4().hex)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    return path


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder that takes the place of `path` once the block has succeeded."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        holder = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=path.parent))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    try:
        (holder / "new").mkdir()
        yield holder / "new"
        if path.exists():
            path.rename(holder / "old")
        (holder / "new").rename(path)
    finally:
        if (holder / "old").exists() and (holder / "new").exists():  # it stopped between the two renames
            (holder / "old").rename(path)
        shutil.rmtree(holder, ignore_errors=True)


def read_limited(path: Path, limit_bytes: int) -> bytes:
    """The content of a file, refused at once if it is larger than `limit_bytes`."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            content = b"" if size > limit_bytes else file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if max(size, len(content)) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes:,} bytes.")
    return content


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def can_write_in(folder: Path) -> bool:
    """Whether this folder is there, or could be made, and takes new files."""
    existing = next(place for place in (folder, *folder.absolute().parents) if os.path.exists(place))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


@cache
def _temporary_cache() -> Path:
    folder = tempfile.mkdtemp(prefix="preictal-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _cache_root() -> Path:
    if named := os.environ.get("PREICTAL_CACHE"):
        return Path(named)
    usual = Path(platformdirs.user_cache_dir("preictal"))
    return usual if usual.is_absolute() and can_write_in(usual) else _temporary_cache()


def cache_folder(name: str) -> Path:
    """A folder for what can be made again, under `PREICTAL_CACHE` or the user's cache.

    A user without a home, as in a container, gets one that lasts as long as the process.
    """
    folder = _cache_root() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the cache {folder}: {error.strerror}. Set PREICTAL_CACHE to a writable folder."
        ) from error
    return folder
