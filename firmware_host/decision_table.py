"""A stream's decisions, and the table that gets each as it comes, so that a kill loses none."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import TextIO

from ..core.decision import LEVEL_ONE, SCORE_ONE, State
from ..core.errors import InputError
from ..core.outputs import Output, contents
from ..core.records import csv_line
from ..eeg.scoring.blindness import Blindness
from .link.requests import Health
from .validation.replay import Batch

DECISIONS = "decisions.csv"
COLUMNS = ("recording", "time_s", "score", "uncertainty", "state", "active", "alarm", "mismatch")
LATER_COLUMNS = ("fault", "muted")
"""An earlier release's table lacks these."""
_TABLE = Output("a table of decisions", csv_line(COLUMNS).strip().encode())


@dataclass(frozen=True)
class StreamedDecision:
    """One decision of the device. `score` is a probability, and `uncertainty` a level of which 1 is high.

    `state` is "negative", "positive", "uncertain" or "no signal". `active` holds for as long as the alarm's
    condition does, and `alarm` marks where one is raised. It is the `number`-th of `total`, which is 0 for a live
    source. `behind_s` is how late the stream is for its speed. `fault` holds while the detector has been blind too
    long, and `muted` names the channels that are in trouble. `warning` says why a file is no longer written.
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
    warning: str | None = None


class DecisionTable:
    """It counts the decisions. If the disk fills up they go on, and `failure` says that the table has ended."""

    def __init__(self, folder: Path, channels: Sequence[str]) -> None:
        """Event tables have the names that a corpus gives its own, so they go into no folder but a stream's."""
        self.path = folder.absolute() / DECISIONS
        _TABLE.check(self.path)
        if contents(folder) and not self.path.exists():
            raise InputError(
                f"{self.path.parent} is not empty, and holds no earlier stream. Choose another --out."
            )
        self.decisions = self.mismatches = self.alarms = self.faults = 0
        self._channels, self._blind, self._fault = channels, 0, False
        self._muted: Counter[str] = Counter()
        self.latest_s = 0.0
        self.failure: str | None = None
        self._file: TextIO | None = None

    @property
    def blindness(self) -> Blindness:
        """Of the decisions so far. It knows of no seizures."""
        total = max(self.decisions, 1)
        return Blindness(
            self._blind / total, (), {name: count / total for name, count in self._muted.items()}
        )

    @contextmanager
    def opened(self) -> Iterator[None]:
        _TABLE.begin(self.path)
        self._file = self.path.open("w", encoding="utf-8", errors="backslashreplace", buffering=1)
        try:
            self._write(COLUMNS + LATER_COLUMNS)
            yield
        finally:
            with suppress(OSError, InputError):  # without its receipt, the table is only kept for longer
                self._file.close()
                _TABLE.finish(self.path)

    def _write(self, cells: Iterable[object]) -> None:
        assert self._file
        try:
            if not self.failure:
                self._file.write(csv_line(cells))
        except OSError as error:
            self.failure = (
                f"Cannot write {self.path}: {error.strerror}. It ends after {self.decisions:,} decisions."
            )

    def add(
        self, batch: Batch, name: str, times_s: list[float], total: int, behind_s: float, link: Health
    ) -> Iterator[StreamedDecision]:
        """Each decision of the `batch`, once it is in the file."""
        found, differs = batch.found, batch.differs
        self.latest_s = max(self.latest_s, behind_s)
        for index, time_s in enumerate(times_s):
            score, level = float(found.score[index] / SCORE_ONE), float(found.uncertainty[index] / LEVEL_ONE)
            state = State(min(found.state[index], State.NO_SIGNAL)).label
            active, alarm, mismatch = (bool(each[index]) for each in (found.active, found.alarm, differs))
            fault, muted = bool(found.fault[index]), tuple(compress(self._channels, found.muted[index]))
            flags = map(int, (active, alarm, mismatch, fault))
            self._write(
                [name, round(time_s, 4), round(score, 5), round(level, 4), state, *flags, " ".join(muted)]
            )
            self.decisions += 1
            self.mismatches += mismatch
            self.alarms += alarm
            self.faults += fault and not self._fault
            self._fault = fault
            self._blind += state == State.NO_SIGNAL.label
            self._muted.update(muted)
            verdict = score, level, state, active, alarm, mismatch
            progress = self.decisions, total, behind_s, link
            yield StreamedDecision(name, time_s, *verdict, *progress, fault, muted, self.failure)
