"""Text inside a ZIP, as Mind Monitor shares its recordings. It is read as a stream, and never unpacked to disk."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from ...core.errors import InputError

TEXT_SUFFIXES = (".txt", ".csv", ".tsv")
MAX_SHRINKING = 250
"""Mind Monitor's files shrink about 17 times. One that shrinks far more only repeats itself."""
SMALL_BYTES = 16 << 20
"""A file up to this size is soon read, however much it has shrunk."""
_ENCRYPTED = 1


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip"


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is a damaged ZIP ({error}). Copy or download it again.") from error


def text_members(path: Path) -> list[zipfile.ZipInfo]:
    """The files of text, but for the hidden ones that macOS adds."""
    with _opened(path) as archive:
        members = [member for member in archive.infolist() if member.filename.lower().endswith(TEXT_SUFFIXES)]
    return [member for member in members if not PurePosixPath(member.filename).name.startswith(".")]


@contextmanager
def open_member(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    """It gives no more bytes than the archive says that it has."""
    if member.flag_bits & _ENCRYPTED:
        raise InputError(f"{path} is a ZIP with a password. Unzip it first.")
    # Python unpacks the other methods without a bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{path} is a ZIP that is packed by an unusual method. Unzip it first.")
    with _opened(path) as archive, archive.open(member) as file:
        yield file


def check_shrinking(path: Path, member: zipfile.ZipInfo) -> None:
    if member.file_size > max(SMALL_BYTES, MAX_SHRINKING * path.stat().st_size):
        raise InputError(
            f"{path} unpacks to {member.file_size:,} bytes; the limit is {MAX_SHRINKING} times its own size. If it "
            "is a recording, unzip it first."
        )
