"""Data that is given in memory, kept in the run so that later commands find it."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.files import PARTIAL, file_sha256, sha256
from ..eeg.channels import expand
from .options import Options


def _has_array(data: Any) -> bool:
    if isinstance(data, dict | list | tuple):
        return any(map(_has_array, data.values() if isinstance(data, dict) else data))
    return isinstance(data, np.ndarray)


@contextmanager
def kept_recordings(data: Any, seizures: Any, options: Options, folder: Path) -> Iterator[list[Path]]:
    """The paths of the corpora in `data`. What is no path is first saved in `folder`, under a hash of its content.

    For arrays, the options `rate_hz` and `channels` say what their rows are.
    """
    paths = list(data) if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(each, str | os.PathLike) for each in paths):
        if seizures is not None:
            raise InputError("For data on disk, `seizures` is the path of a table, and no list of times.")
        yield [Path(each) for each in paths]
        return
    from ..eeg.corpora.saving import save_recordings

    described: dict[str, Any] = {}
    if _has_array(data):
        described = {
            "rate_hz": options.get("rate_hz"),
            "channels": expand(options.get("channels", ()), literal=True) or None,
        }
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as draft:
        saved = save_recordings(Path(draft, "data"), data, seizures=seizures, **described)
        files = sorted(path for path in saved.rglob("*") if path.is_file())
        listing = b"".join(bytes(file.relative_to(saved)) + file_sha256(file).encode() for file in files)
        path = folder / f"data-{sha256(listing)[:12]}"
        new = not path.exists()
        if new:
            saved.rename(path)
    try:
        yield [path]
    except InputError:
        if new:
            shutil.rmtree(path)
        raise
