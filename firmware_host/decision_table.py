"""A stream's decisions, and the table that gets each as it comes, so that a kill loses none."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import TextIO

from ..core.decision import LEVEL_ONE, SCORE_ONE, State
from ..core.errors import InputError
from ..core.outputs import check_replaceable
from ..core.records import csv_line
from ..eeg.scoring.blindness import Blindness
from .link.requests import Health
from .validation.replay import Batch

DECISIONS = "decisions.csv"
COLUMNS = ("recording", "time_s", "score", "uncertainty", "state", "active", "alarm", "mismatch")
LATER_COLUMNS = ("fault", "muted")
"""An earlier stream's table is known by the others."""


@dataclass(frozen=True)
class StreamedDecision:
    """One decision of the device. `score` is a probability, and `uncertainty` a level of which 1 is high.

    `state` is "negative", "positive", "uncertain" or "no signal". `active` holds for as long as the alarm's
    condition does, and `alarm` marks where one is raised. It is the `number`-th of `total`, which is 0 for a live
    source. `behind_s` is how late the stream is for its speed. `fault` holds while the detector has been blind too
    long, and `muted` names the channels that are in trouble.
    """

    recording: str
    time_s: float
    score: float
    uncertainty: float
    state: str
    active: bool
    alarm: bool
    mismatch: bool
    number: int
    total: int
    behind_s: float
    link: Health
    fault: bool = False
    muted: tuple[str, ...] = ()


class DecisionTable:
    """It counts what it has written."""

    def __init__(self, folder: Path, channels: Sequence[str]) -> None:
        """Event tables have the names that a corpus gives its own, so they go into no folder but a stream's."""
        self.path = folder.absolute() / DECISIONS
        check_replaceable(self.path, csv_line(COLUMNS).strip().encode(), "the table of an earlier stream")
        if folder.is_dir() and any(folder.iterdir()) and not self.path.exists():
            raise InputError(
                f"{self.path.parent} is not empty, and holds no earlier stream. Choose another --out."
            )
        self.decisions = self.mismatches = self.alarms = self.faults = 0
        self._channels, self._blind, self._fault = channels, 0, False
        self._muted: Counter[str] = Counter()
        self.latest_s = 0.0
        self._file: TextIO | None = None

    @property
    def blindness(self) -> Blindness:
        """Of the decisions so far. It knows of no seizures."""
        total = max(self.decisions, 1)
        return Blindness(self._blind / total, (), {name: count / total for name, count in self._muted.items()})

    @contextmanager
    def opened(self) -> Iterator[None]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("w", encoding="utf-8", errors="backslashreplace", buffering=1) as self._file:
            self._file.write(csv_line(COLUMNS + LATER_COLUMNS))
            yield

    def add(
        self, batch: Batch, name: str, times_s: list[float], total: int, behind_s: float, link: Health
    ) -> Iterator[StreamedDecision]:
        """Each decision of the `batch`, once it is in the file."""
        assert self._file
        found, differs = batch.found, batch.differs
        self.latest_s = max(self.latest_s, behind_s)
        for index, time_s in enumerate(times_s):
            score, level = float(found.score[index] / SCORE_ONE), float(found.uncertainty[index] / LEVEL_ONE)
            state = State(min(found.state[index], State.NO_SIGNAL)).label
            active, alarm, mismatch = (bool(each[index]) for each in (found.active, found.alarm, differs))
            fault, muted = bool(found.fault[index]), tuple(compress(self._channels, found.muted[index]))
            flags = map(int, (active, alarm, mismatch, fault))
            self._file.write(
                csv_line([name, round(time_s, 4), round(score, 5), round(level, 4), state, *flags, " ".join(muted)])
            )
            self.decisions += 1
            self.mismatches += mismatch
            self.alarms += alarm
            self.faults += fault and not self._fault
            self._fault = fault
            self._blind += state == State.NO_SIGNAL.label
            self._muted.update(muted)
            progress = self.decisions, total, behind_s, link
            yield StreamedDecision(name, time_s, score, level, state, active, alarm, mismatch, *progress, fault, muted)
