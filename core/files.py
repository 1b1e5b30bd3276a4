"""Writing files so that a kill at any moment leaves the old content or the new, never a mixture."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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


def cache_folder(name: str) -> Path:
    """A folder for what can be made again, under `PREICTAL_CACHE` or the user's cache."""
    folder = Path(os.environ.get("PREICTAL_CACHE") or platformdirs.user_cache_dir("preictal")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the cache {folder}: {error.strerror}. Set PREICTAL_CACHE to a writable folder."
        ) from error
    return folder
