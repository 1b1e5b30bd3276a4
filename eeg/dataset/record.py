"""What a run keeps of its data: enough to find its parts again, to notice a change, and to describe them."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from ...core.errors import InputError
from ...core.records import ADDED, check_format, parse
from ...core.run import MANIFEST, Run
from ..corpus import Marks
from .blocks import Piece
from .settings import Settings

FORMAT = 3
PARTS = ("train", "validation", "test")
DIGEST_DIGITS = 12
"""A run knows a recording by so many digits of its hash."""


@dataclass(frozen=True, kw_only=True)
class PartRecord:
    """`windows` counts those with a label. Of the `pieces`, a whole recording is just its name.

    Format 1 has no `background_hours`.
    """

    windows: int
    seizures: int
    hours: float
    background_hours: float | None = None
    fingerprint: str
    pieces: tuple[str | Piece, ...]


@dataclass(frozen=True)
class CorpusPlace:
    """Where a corpus lay: as an absolute `path`, and relative to the run."""

    name: str
    path: str
    relative_path: str


@dataclass(frozen=True)
class AuxiliaryRecord:
    """The run's copy of the table, and the hashes of the `recordings` that it goes with, with spaces between them."""

    file: str
    recordings: str


@dataclass(frozen=True, kw_only=True)
class DataRecord:
    """The entry `data` of a run's manifest. A run that came trained has no `parts`, `corpora` or `patients`.

    `path` and `relative_path` are those of the first corpus. `seen` has the marks of `seen.py`, with spaces between
    them. `marks` are the labels that came from a table elsewhere, by the name of their recording.
    """

    format: int
    kind: str
    path: str
    relative_path: str
    corpora: tuple[CorpusPlace, ...] = ()
    simulated: bool
    leaky: bool
    continuous: bool
    patients: tuple[str, ...]
    fold_name: str
    settings: Settings
    warnings: tuple[str, ...]
    parts: dict[str, PartRecord]
    seen: str
    marks: dict[str, Marks] | None = None
    auxiliary: AuxiliaryRecord | None = field(default=None, metadata=ADDED)


def data_record(run: Run) -> DataRecord:
    """The run's record, checked. What an older format leaves out is filled in."""
    source = run.path / MANIFEST
    record = parse(DataRecord, check_format(run.manifest.data, FORMAT, source), source)
    came_trained = not record.parts and record.format > 1
    if set(record.parts) != set(PARTS) and not came_trained:
        raise InputError(f"{source} is damaged: its data does not have the parts {', '.join(PARTS)}.")
    if record.format > 1:
        return record
    only_corpus = CorpusPlace(Path(record.path).name, record.path, record.relative_path)
    return replace(record, settings=replace(record.settings, offset="opening"), corpora=(only_corpus,))
