"""The files of a corpus, as its reader is handed them."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

from ...core.errors import InputError
from ..corpus import Recording
from ..formats.meanings import Vocabulary
from ..formats.opening import FOLDER_FORMATS, is_recording, open_recording
from ..formats.pointers import is_pointer, pointer_of, unfetched
from ..names import natural
from ..notices import Notice, on_labels
from ..tables.values import Row

MAX_FILES = 200_000
MAX_DEPTH = 8
_SKIPPED = ("derivatives", "sourcedata", "__MACOSX", "__pycache__")

Found = dict[str, list[Recording]]
"""Recordings by patient."""


@dataclass(frozen=True, eq=False)
class Listing:
    """`files` are under `root`, in natural order. Readers add to `warnings`, `used` and `corrections`.

    `former` asks for the layouts as runs of format 1 knew them. `unchecked` asks for files as they were read
    before verdicts and headsets' damage were heeded. `corrections` are as in `Corpus`, and `failures` tell why each
    recording that could not be read was left out.
    """

    root: Path
    files: tuple[Path, ...]
    warnings: list[str] = field(default_factory=list)
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    former: bool = False
    unchecked: bool = False
    failures: dict[str, InputError] = field(default_factory=dict)
    used: set[Path] = field(default_factory=set)
    corrections: list[str] = field(default_factory=list)

    def name(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def matching(self, pattern: str) -> list[Path]:
        return [path for path in self.files if re.fullmatch(pattern, path.name, re.IGNORECASE)]

    @cached_property
    def _recordings(self) -> list[Path]:
        return [path for path in self.files if is_recording(path, self.unchecked)]

    def recordings(self) -> list[Path]:
        return self._recordings

    def take(self, path: Path) -> bool:
        """Note that a file of labels is read. If it has not been fetched, warn and return False."""
        self.used.add(path)
        if pointer := is_pointer(path):
            self.warnings.append(on_labels(unfetched(path), "unfetched labels", path))
        return not pointer

    def unlabelled(self, recording: Recording) -> Recording:
        """A recording whose labels have not been fetched. Without its signal it cannot pass for free of seizures."""
        if recording.source:
            text = f"{recording.name} is left out, since its labels have not been fetched."
            self.warnings.append(on_labels(text, "labels not fetched", recording.name))
        return replace(recording, source=None)

    def open(self, path: Path) -> Recording:
        """A recording, or just its name if the file is absent or has not been fetched."""
        name = self.name(path)
        if pointer := pointer_of(path):
            self.warnings.append(Notice(f"{name} has no signal: {unfetched(pointer)}", "unfetched", name))
        if pointer or not os.path.exists(path):
            return Recording(name)
        return self.or_left_out(
            path, partial(open_recording, path, name, self.warnings, self.vocabulary, self.unchecked)
        )

    def or_left_out(self, path: Path, read: Callable[[], Recording]) -> Recording:
        """What `read` gives, or if a file of this recording is bad, its name alone. The others are still of use."""
        try:
            return read()
        except InputError as error:
            name = self.name(path)
            self.failures.setdefault(name, error)
            self.warnings.append(on_labels(f"{error} The signal of {name} is left out.", "unreadable", name))
            return Recording(name)

    def warn_of_code_page(self, rows: Iterable[Row], column: str) -> None:
        """Warn where the letters of a column can only be guessed."""
        if row := next((row for row in rows if len(row.spellings(column)) > 1), None):
            text = f"{row.where} is in a legacy code page, which leaves its letters in doubt. Save the file as UTF-8."
            self.warnings.append(Notice(text, "code page", row.layout.path))

    def warn_unlisted(self, seizure_list: Path, name: str) -> None:
        text = f"{seizure_list} does not list {name}. It is taken to have no seizure."
        self.warnings.append(on_labels(text, "unlisted recording", name))

    def warn_absent(self, where: str, recording: Recording) -> None:
        cause = "cannot be read" if recording.name in self.failures else "is not there"
        text = f"{where}: {recording.name} {cause}. Its seizures are listed, but have no signal."
        self.warnings.append(on_labels(text, "absent recording", recording.name))

    def warn_of_absent(self, found: Found) -> None:
        """Warn of the seizures without a signal, unless there are annotations alone."""
        recordings = [recording for recordings in found.values() for recording in recordings]
        for recording in recordings if any(recording.source for recording in recordings) else []:
            if recording.seizures and not recording.source:
                self.warn_absent(recording.seizures[0].origin, recording)


def list_files(root: Path) -> tuple[Path, ...]:
    """All files under `root` but hidden ones. Links to folders are followed once."""
    files: list[Path] = []
    seen = set()

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.")

    for name, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        folder = Path(name)
        if folder.resolve() in seen:
            folders.clear()
            continue
        seen.add(folder.resolve())
        names += [item for item in folders if item.endswith(FOLDER_FORMATS)]
        deep = len(folder.relative_to(root).parts) >= MAX_DEPTH
        folders[:] = sorted(f for f in folders if not (deep or f[0] == "." or f in _SKIPPED or f in names))
        files += [folder / item for item in names if not item.startswith((".", "~$"))]
        if len(files) + len(seen) > MAX_FILES:
            raise InputError(
                f"{root} holds more than the limit of {MAX_FILES:,} files. Name the corpus's folder."
            )
    return tuple(sorted(files, key=lambda path: [natural(part) for part in path.parts]))
