"""What a corpus holds: patients, their recordings on one timeline each, and their seizures."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from ..core.arrays import Bools, Floats
from ..core.decision import DAY_S, UNKNOWN
from ..core.errors import unknown
from .channels import Channel, derivation
from .names import patient_key
from .notices import Notice

KINDS = {
    "bids": "BIDS",
    "bonn": "the Bonn sets",
    "chbmit": "CHB-MIT",
    "epilepsiae": "EPILEPSIAE",
    "plain": "the plain layout",
    "seizeit1": "SeizeIT1",
    "siena": "Siena",
    "tusz": "TUSZ",
    "uci": "the UCI table",
}
"""The layouts, as a sentence names them."""
DOUBT_BEFORE_S = 30
DOUBT_AFTER_S = 10
"""Doubt reaches this far round its event: an alarm comes late, and a window still holds what has ended."""


class Source(Protocol):
    """Stored samples. `files` holds them; a source without files is in memory."""

    @property
    def files(self) -> tuple[Path, ...]: ...

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        """Microvolts, (channels, samples), of channels that share a rate. Gaps are not counted."""


@dataclass(frozen=True)
class Span:
    """An unbroken stretch that starts `offset_s` into its recording, and `stored_s` into the stored samples."""

    offset_s: float
    stored_s: float
    duration_s: float


@dataclass(frozen=True)
class Seizure:
    """`onset_s` counts from the start of the recording. `origin` is the file and line that list it."""

    onset_s: float
    duration_s: float
    origin: str = ""

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


@dataclass(frozen=True)
class Marks:
    """The onsets and durations of a recording's stretches, as a run keeps them."""

    seizures: tuple[tuple[float, float], ...]
    doubtful: tuple[tuple[float, float], ...]
    rejected: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Reading:
    """How one annotation, or the label of one row of a table, was read. `doubt` says why that may be wrong."""

    text: str
    read_as: str
    doubt: str = ""
    in_table: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """One file. Without a `source` it is known from annotations alone; without `spans` its length is unknown.

    `started` and `clock_s` (the second of the day) are set only where they are real. `start_s` is the place on
    the patient's timeline; `linked` tells whether its distance from the recording before is known. Clips of one
    `group` come from one original and stay on one side of a split. `category` is a Bonn set. `readings` tell
    how its annotations were understood. A reviewer could not judge the `doubtful` events, and judged the `rejected`
    ones to be no seizures.
    """

    name: str
    channels: tuple[Channel, ...] = ()
    spans: tuple[Span, ...] = ()
    source: Source | None = None
    seizures: tuple[Seizure, ...] = ()
    started: datetime | None = None
    clock_s: float | None = None
    start_s: float = 0.0
    linked: bool = False
    mains_hz: float | None = None
    simulated: bool = False
    group: str = ""
    category: str = ""
    readings: tuple[Reading, ...] = ()
    doubtful: tuple[Seizure, ...] = ()
    rejected: tuple[Seizure, ...] = ()

    @property
    def duration_s(self) -> float:
        """From the first sample to the last, gaps included."""
        return self.spans[-1].offset_s + self.spans[-1].duration_s if self.spans else 0.0

    @property
    def recorded_s(self) -> float:
        return sum(span.duration_s for span in self.spans)

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    def lacking(self, names: Iterable[str]) -> list[str]:
        """Those of these channels that cannot be made from its own."""
        return [name for name in names if not derivation(name, self.channels)]

    def in_doubt(self, times_s: Floats) -> Bools:
        """Which decisions, at these times from its start, are neither right nor wrong."""
        doubt = np.zeros(len(times_s), bool)
        for event in self.doubtful:
            doubt |= (event.onset_s - DOUBT_BEFORE_S <= times_s) & (times_s <= event.end_s + DOUBT_AFTER_S)
        for event in self.rejected:
            doubt &= (times_s < event.onset_s) | (event.end_s < times_s)
        return doubt

    def clock_at(self, offset_s: float) -> int:
        return UNKNOWN if self.clock_s is None else int(self.clock_s + offset_s) % DAY_S


def unbroken(duration_s: float | None) -> tuple[Span, ...]:
    """The spans of a recording without gaps."""
    return (Span(0.0, 0.0, duration_s),) if duration_s else ()


@dataclass(frozen=True, eq=False)
class Patient:
    """`recordings` are in time order."""

    id: str
    recordings: tuple[Recording, ...]

    @property
    def person(self) -> str:
        """The same for two ids of one person: CHB-MIT's chb21 is chb01, recorded 18 months later."""
        return self.id.lower().replace("chb21", "chb01")

    @cached_property
    def hours(self) -> float:
        return sum(recording.recorded_s for recording in self.recordings) / 3600


@dataclass(frozen=True, eq=False)
class Corpus:
    """A corpus that is not `continuous` consists of clips, which have no timeline and no event scores.

    `corrections` are the sources of labels that were used, and that runs of format 1 were trained without. It is
    not `labelled` if nothing says whether it has seizures. `marks` are what a table from elsewhere has changed.
    It is `reviewed` if that table came from the review page.
    """

    root: Path
    kind: str
    patients: tuple[Patient, ...]
    continuous: bool
    notices: tuple[Notice, ...] = ()
    corrections: tuple[str, ...] = ()
    labelled: bool = True
    marks: Mapping[str, Marks] | None = None
    reviewed: bool = False

    @property
    def recordings(self) -> list[Recording]:
        return [recording for patient in self.patients for recording in patient.recordings]

    @property
    def simulated(self) -> bool:
        return any(recording.simulated for recording in self.recordings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the notices, one by one."""
        return tuple(notice.text for notice in self.notices)

    def _known_id(self, id: str) -> str:
        known = {patient.id for patient in self.patients}
        if id in known:
            return id
        for known_id in known:
            if patient_key(known_id) == patient_key(id):
                return known_id
        raise unknown("patient", id, sorted(known))

    def select(self, ids: Sequence[str]) -> Self:
        """These patients alone, or all if `ids` is empty. Case and a BIDS `sub-` do not matter."""
        if not ids:
            return self
        wanted = {self._known_id(id) for id in ids}
        chosen = [patient for patient in self.patients if patient.id in wanted]
        others = [patient for patient in self.patients if patient.id not in wanted]
        notices = relevant(self.notices, _mentions_of(chosen), _mentions_of(others))
        return replace(self, patients=tuple(chosen), notices=tuple(notices))


def _mentions_of(patients: Iterable[Patient]) -> list[str]:
    """The words by which a warning names these patients and their recordings."""
    mentions = []
    for patient in patients:
        mentions.append(f"Patient {patient.id}:")
        mentions += [recording.name for recording in patient.recordings]
    return mentions


def relevant(notices: Iterable[Notice], ours: Collection[str], others: Collection[str]) -> list[Notice]:
    """The notices, less those that mention one of `others` and none of `ours`."""

    def mentions(notice: Notice, names: Collection[str]) -> bool:
        return any(name in notice.text for name in names)

    return [notice for notice in notices if mentions(notice, ours) or not mentions(notice, others)]
