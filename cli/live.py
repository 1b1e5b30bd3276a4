"""The live view of a stream. In a log, alarms get a line, and for live EEG every decision does."""

from collections import deque
from datetime import timedelta
from typing import TYPE_CHECKING

from rich.live import Live
from rich.table import Table
from rich.text import Text

from ..core.text import printable
from .terminal import console, say, warn

if TYPE_CHECKING:
    from ..firmware_host import StreamedDecision

BARS = "▁▂▃▄▅▆▇█"
HISTORY = 48


def _clock(time_s: float) -> str:
    return str(timedelta(seconds=int(time_s)))


def _state(decision: "StreamedDecision") -> str:
    parts = [decision.state]
    if decision.muted:
        parts.append(f"muted: {printable(', '.join(decision.muted))}")
    if decision.fault:
        parts.append("FAULT")
    return "; ".join(parts)


def _trace(values: list[float]) -> str:
    return "".join(BARS[min(int(value * len(BARS)), len(BARS) - 1)] for value in values).ljust(HISTORY)


class LiveView:
    def __init__(self, every_decision: bool = False) -> None:
        self._every_decision = every_decision
        self._recent: deque[StreamedDecision] = deque(maxlen=HISTORY)
        self._last_alarm = ""
        self._alarms = self._mismatches = 0
        self._console = console(stderr=True)
        self._live: Live | None = None

    def show(self, decision: "StreamedDecision") -> None:
        last = self._recent[-1] if self._recent else None
        new_fault = decision.fault and not (last and last.fault)
        if decision.warning and not (last and last.warning == decision.warning):
            warn([decision.warning])
        self._recent.append(decision)
        self._mismatches += decision.mismatch
        if self._every_decision and not self._console.is_terminal:
            say(f"{_clock(decision.time_s)}  score {decision.score:.2f}  {_state(decision)}", stderr=True)
        if new_fault and not self._console.is_terminal:
            say(
                f"Fault at {_clock(decision.time_s)} in {printable(decision.recording)}: blind too long",
                stderr=True,
            )
        if decision.alarm:
            self._alarms += 1
            self._last_alarm = f"{_clock(decision.time_s)} in {printable(decision.recording)}"
            if not self._console.is_terminal:
                say(f"Alarm at {self._last_alarm}, score {decision.score:.2f}", stderr=True)
        if self._live is None and self._console.is_terminal:  # not sooner, as progress bars have the screen
            self._live = Live(console=self._console, get_renderable=self._view, refresh_per_second=8)
            self._live.start()

    def close(self) -> None:
        if self._live:
            self._live.stop()

    def _view(self) -> Table:
        recent = list(self._recent)
        now = recent[-1]
        link = now.link
        late = f", {now.behind_s:.1f} s late" if now.behind_s >= 0.5 else ""
        place = f"{now.number:,} of {now.total:,}" if now.total else f"decision {now.number:,}"
        rows = {
            "playing": f"{printable(now.recording)} at {_clock(now.time_s)}, {place}{late}",
            "score": f"{_trace([decision.score for decision in recent])} {now.score:.2f}",
            "uncertainty": f"{_trace([decision.uncertainty for decision in recent])} {now.uncertainty:.2f}",
            "state": "ALARM" if now.active else _state(now),
            "alarms": f"{self._alarms:,}, the last at {self._last_alarm}" if self._alarms else "none",
            "link": f"{link.retries:,} retries, {link.damaged:,} damaged frames, {link.resets:,} resets",
            "mismatches": f"{self._mismatches:,}",
        }
        urgent = {"state": now.active or now.fault, "mismatches": self._mismatches}
        grid = Table.grid(padding=(0, 2))
        for name, text in rows.items():
            grid.add_row(Text(name, "dim"), Text(text, "bold red" if urgent.get(name) else ""))
        return grid
