"""An export's manifest, which lists its files with their hashes, and replacing its folder whole or not at all."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.files import file_sha256, replacing_folder
from ..core.locking import sole_writer
from ..core.outputs import check_folder_replaceable, check_replaceable
from ..core.records import parse, plain, read_versioned, write_json

FORMAT = 1
MANIFEST = "manifest.json"


@dataclass(frozen=True)
class _File:
    """An entry of the manifest."""

    bytes: int
    sha256: str


def write_manifest(
    folder: Path, target: str, name: str, model_hash: str, facts: Mapping[str, object]
) -> None:
    """It lists the files that the `folder` has by now."""
    files = {
        path.relative_to(folder).as_posix(): _File(path.stat().st_size, file_sha256(path))
        for path in sorted(folder.rglob("*"))
        if path.is_file()
    }
    heading = {"format": FORMAT, "target": target, "name": name, "model_hash": model_hash}
    write_json(folder / MANIFEST, heading | plain(facts) | {"files": files})


def read_manifest(folder: Path) -> dict[str, Any]:
    return read_versioned(folder / MANIFEST, FORMAT)


def listed_hashes(folder: Path) -> dict[str, object]:
    """By each file's name. One whose entry has lost its hash gets None, which no file's hash equals."""
    entries = parse(dict[str, dict[str, object]], read_manifest(folder)["files"], folder / MANIFEST)
    return {name: entry.get("sha256") for name, entry in entries.items()}


@contextmanager
def replacing_export(destination: Path) -> Iterator[Path]:
    """A new folder to fill, which takes the place of `destination` if the block succeeds."""
    with sole_writer(destination, replaced=True):
        _check_replaceable(destination)
        with replacing_folder(destination) as folder:
            yield folder
            _check_replaceable(destination)  # an editor may have saved a file meanwhile


def _check_replaceable(folder: Path) -> None:
    """The folder may hold nothing but the files of an earlier export, as they were written."""
    written: dict[str, str | None] = {}
    if (folder / MANIFEST).is_file():
        check_replaceable(folder / MANIFEST, b'"model_hash"', "that of an export")
        files = parse(dict[str, _File], read_manifest(folder).get("files"), folder / MANIFEST)
        written[MANIFEST] = None  # it cannot list its own hash
        written |= {name: file.sha256 for name, file in files.items()}
    check_folder_replaceable(folder, written, "in it is not part of an export")
