"""The table that gets each decision of a stream as it comes, so that a kill loses none."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import TextIO

from ..core.decision import LEVEL_ONE, SCORE_ONE, State
from ..core.errors import InputError
from ..core.outputs import Output, contents
from ..core.records import csv_line
from . import former
from .link.requests import Health
from .streamed_decision import StreamedDecision
from .validation.replay import Batch

DECISIONS = "decisions.csv"
COLUMNS = (
    "recording",
    "time_s",
    "score",
    "uncertainty",
    "state",
    "active",
    "alarm",
    "mismatch",
    "fault",
    "muted",
)
_TABLE = Output("a table of decisions", former.TABLE_MARK)


class DecisionTable:
    """It counts the decisions. If the disk fills up they go on, and `failure` says that the table has ended.

    `faults` counts how often the device raised its fault, and `latest_s` is the longest that a decision was late.
    """

    def __init__(self, folder: Path, channels: Sequence[str]) -> None:
        """Event tables have the names that a corpus gives its own, so they go into no folder but a stream's."""
        self.path = folder.absolute() / DECISIONS
        _TABLE.check(self.path)
        if contents(folder) and not self.path.exists():
            raise InputError(
                f"{self.path.parent} is not empty, and holds no earlier stream. Choose another --out."
            )
        self.decisions = 0
        self.mismatches = 0
        self.alarms = 0
        self.faults = 0
        self.latest_s = 0.0
        self.failure: str | None = None
        self._channels = channels
        self._at_fault = False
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

    def add(
        self, batch: Batch, recording: str, times_s: list[float], *, total: int, behind_s: float, link: Health
    ) -> Iterator[StreamedDecision]:
        """Each decision of the `batch`, once it is in the file."""
        decided = batch.decided
        differs = batch.differs
        self.latest_s = max(self.latest_s, behind_s)
        for index, time_s in enumerate(times_s):
            state = State(min(decided.state[index], State.NO_SIGNAL))  # a broken device may send any number
            decision = StreamedDecision(
                recording=recording,
                time_s=time_s,
                score=float(decided.score[index] / SCORE_ONE),
                uncertainty=float(decided.uncertainty[index] / LEVEL_ONE),
                state=state.label,
                active=bool(decided.active[index]),
                alarm=bool(decided.alarm[index]),
                mismatch=bool(differs[index]),
                number=self.decisions + 1,
                total=total,
                behind_s=behind_s,
                link=link,
                fault=bool(decided.fault[index]),
                muted=tuple(compress(self._channels, decided.muted[index])),
            )
            self._write(_cells(decision))
            self._count(decision)
            yield replace(decision, warning=self.failure) if self.failure else decision

    def _write(self, cells: Iterable[object]) -> None:
        assert self._file
        if self.failure:
            return
        try:
            self._file.write(csv_line(cells))
        except OSError as error:
            self.failure = (
                f"Cannot write {self.path}: {error.strerror}. It ends after {self.decisions:,} decisions."
            )

    def _count(self, decision: StreamedDecision) -> None:
        self.decisions += 1
        if decision.mismatch:
            self.mismatches += 1
        if decision.alarm:
            self.alarms += 1
        if decision.fault and not self._at_fault:
            self.faults += 1
        self._at_fault = decision.fault


def _cells(decision: StreamedDecision) -> list[object]:
    """In the order of `COLUMNS`. The score and the uncertainty keep enough digits to tell their steps apart."""
    return [
        decision.recording,
        round(decision.time_s, 4),
        round(decision.score, 5),
        round(decision.uncertainty, 4),
        decision.state,
        int(decision.active),
        int(decision.alarm),
        int(decision.mismatch),
        int(decision.fault),
        " ".join(decision.muted),
    ]
