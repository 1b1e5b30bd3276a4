"""A stream's decisions, and the table that gets each as it comes, so that a kill loses none."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from ..core.decision import LEVEL_ONE, SCORE_ONE, State
from ..core.errors import InputError
from ..core.outputs import Output, contents
from ..core.records import csv_line
from .link.device import as_decisions
from .link.requests import Health
from .validation.replay import Batch

DECISIONS = "decisions.csv"
COLUMNS = ("recording", "time_s", "score", "uncertainty", "state", "active", "alarm", "mismatch")
_TABLE = Output("a table of decisions", csv_line(COLUMNS).strip().encode())


@dataclass(frozen=True)
class StreamedDecision:
    """One decision of the device. `score` is a probability, and `uncertainty` a level of which 1 is high.

    `state` is "negative", "positive", "uncertain" or "no signal". `active` holds for as long as the alarm's
    condition does, and `alarm` marks where one is raised. It is the `number`-th of `total`, which is 0 for a live
    source. `behind_s` is how late the stream is for its speed. `warning` says why a file is no longer written.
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
    warning: str | None = None


class DecisionTable:
    """It counts the decisions. If the disk fills up they go on, and `failure` says that the table has ended."""

    def __init__(self, folder: Path) -> None:
        """Event tables have the names that a corpus gives its own, so they go into no folder but a stream's."""
        self.path = folder.absolute() / DECISIONS
        _TABLE.check(self.path)
        if contents(folder) and not self.path.exists():
            raise InputError(
                f"{self.path.parent} is not empty, and holds no earlier stream. Choose another --out."
            )
        self.decisions = self.mismatches = self.alarms = 0
        self.latest_s = 0.0
        self.failure: str | None = None
        self._file: TextIO | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        _TABLE.begin(self.path)
        self._file = self.path.open("w", encoding="utf-8", errors="backslashreplace", buffering=1)
        try:
            self._write(COLUMNS)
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
        found, differs = as_decisions(batch.records), batch.differs
        self.latest_s = max(self.latest_s, behind_s)
        for index, time_s in enumerate(times_s):
            score, level = float(found.score[index] / SCORE_ONE), float(found.uncertainty[index] / LEVEL_ONE)
            state = State(min(found.state[index], State.NO_SIGNAL)).label
            active, alarm, mismatch = (bool(each[index]) for each in (found.active, found.alarm, differs))
            flags = map(int, (active, alarm, mismatch))
            self._write([name, round(time_s, 4), round(score, 5), round(level, 4), state, *flags])
            self.decisions += 1
            self.mismatches += mismatch
            self.alarms += alarm
            progress = self.decisions, total, behind_s, link, self.failure
            yield StreamedDecision(name, time_s, score, level, state, active, alarm, mismatch, *progress)
