"""What git-annex and Git LFS leave in place of a file that has not been fetched."""

import os
import re
from pathlib import Path

from ...core.text import opening_text

MAX_POINTER_BYTES = 32 << 10
PARTNERS = {".data": ".head", ".vhdr": ".eeg", ".set": ".fdt", ".lay": ".dat"}
"""The second file of each format that has two."""
_POINTER = re.compile(r"version https://git-lfs|[./\\]*(git[/\\])?annex[/\\]objects[/\\]")


def is_pointer(path: Path) -> bool:
    """Whether a file is a pointer, or a link that leads nowhere."""
    try:
        return path.stat().st_size <= MAX_POINTER_BYTES and bool(_POINTER.match(opening_text(path, 512)))
    except OSError:
        return os.path.islink(path)


def pointer_of(recording: Path) -> Path | None:
    """The first of a recording's files that is a pointer."""
    files = [recording]
    if partner := PARTNERS.get(recording.suffix.lower()):
        files.append(recording.with_suffix(partner))
    if recording.suffix == ".vhdr":
        files.append(recording.with_suffix(".vmrk"))
    return next((file for file in files if is_pointer(file)), None)


def unfetched(path: Path) -> str:
    return f"{path} is only a pointer to a file. Fetch that with git annex get, datalad get or git lfs pull."
