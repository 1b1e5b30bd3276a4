"""Files that a user may open and edit. One is replaced or removed only if we wrote it, and it is unchanged.

The hashes of what was written lie in a hidden folder beside the files. An export or a simulated corpus, which is
replaced whole, lists them in its own manifest.
"""

import os
import shlex
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .errors import InputError
from .files import PARTIAL, can_write_in, file_sha256, sha256, write_atomically

RECEIPTS = ".preictal"
OPENING_BYTES = 1 << 20
"""Enough for the header of a safetensors file, which names thousands of tensors."""
_REMEDY = "It was left as it is: move it away, or choose another place to write to."


def _has_content(path: Path) -> bool:
    """Whether writing `path` would replace anything. A place where no file can be written is refused."""
    existing = next(place for place in (path, *path.absolute().parents) if os.path.exists(place))
    if existing is not path:
        if not can_write_in(existing):
            raise InputError(f"Cannot write {path}: {existing} is not a folder that you may write to.")
        return False
    if not path.is_file():
        raise InputError(f"Cannot write {path}: it is not a file.")
    return path.stat().st_size > 0


def has_mark(path: Path, *marks: bytes) -> bool:
    with path.open("rb") as file:
        opening = file.read(OPENING_BYTES).replace(b"\0", b"")  # the zeros of UTF-16
    return any(mark in opening for mark in marks)


def check_replaceable(path: str | Path | None, mark: bytes, kind: str, *former_marks: bytes) -> None:
    """Refuse to write over a file that does not have `mark` near its start.

    This is enough for a file that cannot be edited, such as a checkpoint, or whose edits are carried over.
    """
    if path is not None and _has_content(Path(path)) and not has_mark(Path(path), mark, *former_marks):
        raise InputError(f"{path} exists, and is not {kind}. {_REMEDY}")


def _receipt(path: Path) -> Path:
    return path.parent / RECEIPTS / f"{path.name}.sha256"


def _written(path: Path) -> list[str]:
    """The hashes that `path` has if it is as we left it."""
    try:
        return _receipt(path).read_text("latin-1").split()
    except OSError:
        return []


def _set_aside(path: Path) -> None:
    """Rename it to NAME.old, or if that is taken to NAME.old1, and so on."""
    place = path.with_name(f"{path.name}.old")
    number = 0
    while os.path.lexists(place):
        number += 1
        place = path.with_name(f"{path.name}.old{number}")
    path.rename(place)


@dataclass(frozen=True)
class Output:
    """A kind of file, as a sentence names it.

    A file without a receipt that has the `mark` is from an earlier release, or a copy. Nothing shows whether it was
    edited, so it is kept as `NAME.old`. A kind that other programs write alike has no mark.
    """

    kind: str
    mark: bytes | None = None

    def check(self, path: str | Path | None) -> None:
        """Refuse, before any work is done, what `write` would refuse."""
        if path is None or not _has_content(Path(path)):
            return
        path = Path(path)
        if written := _written(path):
            if file_sha256(path) not in written:
                raise InputError(f"{path} has been changed since preictal wrote it. {_REMEDY}")
        elif not (self.mark and has_mark(path, self.mark)):
            raise InputError(f"{path} exists, and is not {self.kind} that preictal wrote. {_REMEDY}")

    def write(self, path: Path, content: bytes | str) -> Path:
        self.check(path)
        content = content.encode() if isinstance(content, str) else content
        digests = [sha256(content)]
        if _has_content(path) and _written(path):
            digests.append(file_sha256(path))  # a kill may come between the receipt and the file
        elif _has_content(path) and file_sha256(path) not in digests:
            _set_aside(path)
        write_atomically(_receipt(path), "\n".join(digests))
        return write_atomically(path, content)

    def write_bare(self, path: Path, content: str) -> Path:
        """For a folder where another program expects this file alone. An earlier one is kept as `NAME.old`."""
        if _written(path):
            return self.write(path, content)
        self.check(path)
        if _has_content(path) and file_sha256(path) != sha256(content.encode()):
            _set_aside(path)
        return write_atomically(path, content)

    def begin(self, path: Path) -> None:
        """Make way for a file that is written bit by bit. It has no receipt until `finish`."""
        self.write(path, b"")
        _receipt(path).unlink()

    def finish(self, path: Path) -> None:
        write_atomically(_receipt(path), file_sha256(path))


def remove_outputs(folder: Path) -> None:
    """Remove the files of `folder` that are as we wrote them, and the folder if that leaves nothing."""
    receipts = list((folder / RECEIPTS).glob("*.sha256"))
    for receipt in receipts:
        path = folder / receipt.stem
        if path.is_file() and file_sha256(path) in _written(path):
            path.unlink()
        if not path.exists():
            receipt.unlink()
    if receipts:
        with suppress(OSError):  # something is left
            (folder / RECEIPTS).rmdir()
            folder.rmdir()


def contents(folder: Path) -> set[str]:
    """The names in a folder, less receipts and what is being written."""
    names = {entry.name for entry in folder.glob("*")}
    return {name for name in names if name != RECEIPTS and not name.startswith(PARTIAL)}


def check_folder_replaceable(folder: Path, written: Mapping[str, str | None], foreign: str) -> None:
    """Refuse to replace a folder that holds anything but the `written` files, each with its hash if it has one.

    `foreign` is what the message says of any other file.
    """
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        if path.is_dir() and not path.is_symlink():
            continue
        if name not in written or path.is_symlink() or not path.is_file():
            cause = foreign
        elif written[name] and file_sha256(path) != written[name]:
            cause = "has been changed since preictal wrote it"
        else:
            continue
        raise InputError(f"{folder} is not replaced, because {shlex.quote(name)} {cause}. {_REMEDY}")
