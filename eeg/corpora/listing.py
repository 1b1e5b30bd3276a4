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
from ..former.reading import had_reader
from ..names import natural
from ..notices import Notice, on_labels
from ..tables.values import Row

MAX_FILES = 200_000
MAX_DEPTH = 8
_SKIPPED = ("derivatives", "sourcedata", "__MACOSX", "__pycache__")

ByPatient = dict[str, list[Recording]]


def all_recordings(by_patient: ByPatient) -> list[Recording]:
    return [recording for recordings in by_patient.values() for recording in recordings]


@dataclass(frozen=True, eq=False)
class Listing:
    """`files` are under `root`, in natural order. Readers add to `notices`, `used` and `corrections`.

    `corrections` are as in `Corpus`, and `failures` tell why each recording that could not be read was left out.
    `former` and `unchecked` are the switches that `eeg.former` describes.
    """

    root: Path
    files: tuple[Path, ...]
    notices: list[Notice] = field(default_factory=list)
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
    def recordings(self) -> list[Path]:
        paths = [path for path in self.files if is_recording(path)]
        if self.unchecked:
            return [path for path in paths if had_reader(path)]
        return paths

    def take(self, path: Path) -> bool:
        """Note that a file of labels is read. If it has not been fetched, warn and return False."""
        self.used.add(path)
        if is_pointer(path):
            self.notices.append(on_labels(unfetched(path), "unfetched labels", path))
            return False
        return True

    def unlabelled(self, recording: Recording) -> Recording:
        """A recording whose labels have not been fetched. Without its signal it cannot pass for free of seizures."""
        if recording.source:
            text = f"{recording.name} is left out, since its labels have not been fetched."
            self.notices.append(on_labels(text, "labels not fetched", recording.name))
        return replace(recording, source=None)

    def open(self, path: Path) -> Recording:
        """A recording, or just its name if the file is absent or has not been fetched."""
        name = self.name(path)
        if pointer := pointer_of(path):
            self.notices.append(Notice(f"{name} has no signal: {unfetched(pointer)}", "unfetched", name))
            return Recording(name)
        if not os.path.exists(path):
            return Recording(name)
        read = partial(open_recording, path, name, self.notices, self.vocabulary, self.unchecked)
        return self.or_left_out(path, read)

    def or_left_out(self, path: Path, read: Callable[[], Recording]) -> Recording:
        """What `read` gives, or if a file of this recording is bad, its name alone. The others are still of use."""
        try:
            return read()
        except InputError as error:
            name = self.name(path)
            self.failures.setdefault(name, error)
            self.notices.append(on_labels(f"{error} The signal of {name} is left out.", "unreadable", name))
            return Recording(name)

    def warn_of_code_page(self, rows: Iterable[Row], column: str) -> None:
        """Warn once where the letters of a column can only be guessed."""
        for row in rows:
            if len(row.spellings(column)) > 1:
                text = (
                    f"{row.where} is in a legacy code page, which leaves its letters in doubt. Save the file as "
                    "UTF-8."
                )
                self.notices.append(Notice(text, "code page", str(row.layout.path)))
                return

    def warn_unlisted(self, seizure_list: Path, name: str) -> None:
        text = f"{seizure_list} does not list {name}. It is taken to have no seizure."
        self.notices.append(on_labels(text, "unlisted recording", name))

    def warn_absent(self, where: str, recording: Recording) -> None:
        cause = "cannot be read" if recording.name in self.failures else "is not there"
        text = f"{where}: {recording.name} {cause}. Its seizures are listed, but have no signal."
        self.notices.append(on_labels(text, "absent recording", recording.name))

    def warn_of_absent(self, by_patient: ByPatient) -> None:
        """Warn of the seizures without a signal, unless there are annotations alone."""
        recordings = all_recordings(by_patient)
        if not any(recording.source for recording in recordings):
            return
        for recording in recordings:
            if recording.seizures and not recording.source:
                self.warn_absent(recording.seizures[0].origin, recording)


def is_hidden(name: str) -> bool:
    """Excel keeps a lock called `~$NAME` beside a workbook that is open."""
    return name.startswith((".", "~$"))


def _is_searched(folder_name: str) -> bool:
    return not (
        folder_name.startswith(".") or folder_name in _SKIPPED or folder_name.endswith(FOLDER_FORMATS)
    )


def list_files(root: Path) -> tuple[Path, ...]:
    """All files under `root` but hidden ones. Links to folders are followed once."""
    files: list[Path] = []
    seen = set()

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.")

    for folder_name, subfolders, names in os.walk(root, onerror=refuse, followlinks=True):
        folder = Path(folder_name)
        if folder.resolve() in seen:
            subfolders.clear()
            continue
        seen.add(folder.resolve())
        names += [name for name in subfolders if name.endswith(FOLDER_FORMATS)]
        files += [folder / name for name in names if not is_hidden(name)]
        if len(files) + len(seen) > MAX_FILES:
            raise InputError(
                f"{root} holds more than the limit of {MAX_FILES:,} files. Name the corpus's folder."
            )
        if len(folder.relative_to(root).parts) >= MAX_DEPTH:
            subfolders.clear()
        subfolders[:] = sorted(name for name in subfolders if _is_searched(name))
    return tuple(sorted(files, key=lambda path: [natural(part) for part in path.parts]))
