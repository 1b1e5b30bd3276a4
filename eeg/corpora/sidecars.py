"""Which of BIDS's sidecars apply to a recording: those beside it, and those that it inherits from above."""

import re
from collections import defaultdict
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

_ENDINGS = ("events.tsv", "channels.tsv", "eeg.json", "ieeg.json")
_INSIDE = re.compile(r"(sub|ses)-.*|i?eeg")


def stem_of(sidecar: Path) -> Path:
    """Its path without an ending such as `_events.tsv`."""
    return sidecar.with_name(sidecar.name.rpartition("_")[0])


def _entities(stem: str) -> frozenset[str]:
    """The parts of a name, such as `sub-01` and `task-x`."""
    return frozenset(part for part in stem.split("_") if part)


def _folders_from_root(folder: Path) -> list[Path]:
    """From the root of its data set down to this folder."""
    folders = [folder]
    while _INSIDE.fullmatch(folders[0].name):
        folders.insert(0, folders[0].parent)
    return folders


class _Sidecar(NamedTuple):
    path: Path
    entities: frozenset[str]


def _sidecars_in(folder: Path) -> dict[str, list[_Sidecar]]:
    """By their ending, the most specific last."""
    by_ending = defaultdict(list)
    with suppress(OSError):  # a folder above the data need not be readable
        for path in sorted(folder.iterdir()):
            stem, _, ending = path.name.rpartition("_")
            if ending.lower() in _ENDINGS and not path.name.startswith("."):
                by_ending[ending.lower()].append(_Sidecar(path, _entities(stem)))
    for sidecars in by_ending.values():
        sidecars.sort(key=lambda sidecar: len(sidecar.entities))
    return by_ending


class Sidecars:
    """They are sought on the disk, since a user may name just one subject's folder or one file."""

    def __init__(self) -> None:
        self._in_folder = cache(_sidecars_in)

    def of(self, stem: Path, ending: str) -> list[Path]:
        """Those whose entities are all the recording's. The most specific is the last."""
        entities = _entities(stem.name)
        paths = []
        for folder in _folders_from_root(stem.parent):
            candidates = self._in_folder(folder).get(ending, [])
            paths += [sidecar.path for sidecar in candidates if sidecar.entities <= entities]
        return paths

    def nearest(self, stem: Path, ending: str) -> Path | None:
        paths = self.of(stem, ending)
        return paths[-1] if paths else None

    def any_of(self, stem: Path) -> list[Path]:
        return [path for ending in _ENDINGS for path in self.of(stem, ending)]
