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
from .option_table import Options


def _has_array(data: Any) -> bool:
    if isinstance(data, dict):
        data = list(data.values())
    if isinstance(data, list | tuple):
        return any(map(_has_array, data))
    return isinstance(data, np.ndarray)


def _content_name(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    listing = b"".join(bytes(file.relative_to(folder)) + file_sha256(file).encode() for file in files)
    return f"data-{sha256(listing)[:12]}"


@contextmanager
def kept_recordings(data: Any, seizures: Any, options: Options, folder: Path) -> Iterator[list[Path]]:
    """The paths of the corpora in `data`. What is no path is first saved in `folder`, under a hash of its content.

    For arrays, the options `rate_hz` and `channels` say what their rows are.
    """
    paths = list(data) if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        if seizures is not None:
            raise InputError("For data on disk, `seizures` is the path of a table, and no list of times.")
        yield [Path(path) for path in paths]
        return
    from ..eeg.corpora.saving import save_recordings

    rate_hz, channels = None, None
    if _has_array(data):
        rate_hz = options.get("rate_hz")
        channels = expand(options.get("channels", ()), literal=True) or None
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as draft:
        saved = save_recordings(
            Path(draft, "data"), data, seizures=seizures, rate_hz=rate_hz, channels=channels
        )
        path = folder / _content_name(saved)
        new = not path.exists()
        if new:
            saved.rename(path)
    try:
        yield [path]
    except InputError:
        if new:
            shutil.rmtree(path)
        raise
