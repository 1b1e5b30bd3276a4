"""The folder of a review: the table of events, and the page on which they are judged."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import numpy as np

from ..core.arrays import Floats
from ..core.files import sha256
from ..core.outputs import Output
from ..core.progress import step
from ..core.records import json_text, plain
from ..eeg.channels import PRESETS, derivation
from ..eeg.corpus import Recording
from ..eeg.events import COLUMNS, Event, events_table
from . import excerpts

PAGE, TABLE = "review.html", "events.csv"
GENERATOR = '<meta name="generator" content="preictal review">'
MOST_SAMPLES = 100_000_000
"""Of EEG in one page, which is then about 100 MB. Browsers open that in a few seconds."""
SAMPLES_FOR_MORE_CHANNELS = 20_000_000
"""A page that stays below this shows the whole montage, and not only what the detector took."""
SCORE_STEPS, NO_SCORE = 250, 255
_PAGE = Output("a review page", GENERATOR.encode())
_TABLE = Output("a table of events", ",".join(COLUMNS).encode())


@dataclass(frozen=True, eq=False)
class Trace:
    """For each second, the highest threshold at which the alarm would sound then; NaN where nothing was seen."""

    scores: Floats
    threshold: float


@dataclass(frozen=True, eq=False)
class ToReview:
    """A recording's events. `channels` are those that the detector took."""

    recording: Recording
    channels: tuple[str, ...]
    events: Sequence[Event]
    trace: Trace | None = None


@dataclass(frozen=True)
class _PageRecording:
    name: str
    duration_s: float
    clock_s: float | None
    channels: tuple[str, ...]
    taken: tuple[str, ...]
    scores: str | None
    threshold: float | None


@dataclass(frozen=True)
class _PageEvent:
    """`recording` is an index. Its excerpt runs from `start_s` to `end_s`."""

    recording: int
    onset_s: float
    duration_s: float
    score: float | None
    source: str
    start_s: int
    end_s: int


def _whole_montage(item: ToReview) -> tuple[str, ...]:
    """The longitudinal pairs that the recording can supply, in their usual order, and then the detector's others."""
    usual = [name for name in PRESETS["double-banana"] if derivation(name, item.recording.channels)]
    return tuple(dict.fromkeys([*usual, *item.channels]))


def _samples(event: _PageEvent, channels: Sequence[str]) -> int:
    return (event.end_s - event.start_s) * excerpts.RATE_HZ * len(channels)


def _page_events(items: Sequence[ToReview]) -> list[_PageEvent]:
    """The alarms first, and then the near misses from the highest down."""
    events = []
    for index, item in enumerate(items):
        for event in sorted(item.events, key=lambda event: event.onset_s):
            start_s, end_s = excerpts.excerpt_span(event, item.recording)
            events.append(
                _PageEvent(index, event.onset_s, event.duration_s, event.score, event.source, start_s, end_s)
            )
    misses = [event for event in events if event.source == "near miss"]
    misses.sort(key=lambda event: -(event.score or 0))
    return [*(event for event in events if event.source != "near miss"), *misses]


def _page_recording(item: ToReview, channels: tuple[str, ...]) -> _PageRecording:
    recording, scores = item.recording, None
    if item.trace:
        steps = np.nan_to_num(np.floor(item.trace.scores * SCORE_STEPS), nan=NO_SCORE)
        scores = excerpts.deflated(steps.astype(np.uint8))
    threshold = item.trace.threshold if item.trace else None
    return _PageRecording(
        recording.name, recording.duration_s, recording.clock_s, channels, item.channels, scores, threshold
    )


def _excerpts(
    items: Sequence[ToReview], montages: Sequence[tuple[str, ...]], events: Sequence[_PageEvent]
) -> list[str]:
    """Those of as many events, from the first on, as a page has room for."""
    packed, room = [], MOST_SAMPLES
    with step("Writing the review page", len(events)) as advance:
        for event in events:
            channels = montages[event.recording]
            room -= _samples(event, channels)
            if room < 0:
                break
            recording = items[event.recording].recording
            packed.append(
                excerpts.packed(excerpts.microvolts(recording, channels, event.start_s, event.end_s))
            )
            advance()
    return packed


def _html(items: Sequence[ToReview], warnings: list[str]) -> str:
    events, montages = _page_events(items), [_whole_montage(item) for item in items]
    if sum(_samples(event, montages[event.recording]) for event in events) > SAMPLES_FOR_MORE_CHANNELS:
        montages = [item.channels for item in items]
    packed = _excerpts(items, montages, events)
    if len(packed) < len(events):
        warnings.append(
            f"The review page has room for the EEG of {len(packed):,} of its {len(events):,} events. To see the "
            "others, review fewer recordings at a time."
        )
    data = {
        "recordings": [_page_recording(*pair) for pair in zip(items, montages, strict=True)],
        "events": events,
        "columns": COLUMNS,
        "rate_hz": excerpts.RATE_HZ,
        "uv_per_count": excerpts.UV_PER_COUNT,
        "lost": excerpts.LOST,
        "score_steps": SCORE_STEPS,
    }
    # The browser keeps verdicts under this, so the same events on the same EEG find theirs again.
    identity = sha256(json_text([data, packed[:1]]).encode())[:16]
    folder = Path(__file__).parent
    script = (folder / "page.js").read_text(encoding="utf-8")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return templates.get_template("page.html.j2").render(
        generator=GENERATOR,
        data=plain(data | {"identity": identity}),
        excerpts=packed,
        band_hz=excerpts.BAND_HZ,
        simulated=any(item.recording.simulated for item in items),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def check_review(folder: Path) -> None:
    """Refuse, before any work is done, a folder in which a review would replace something of the user's."""
    _PAGE.check(folder / PAGE)
    _TABLE.check(folder / TABLE)


def write_review(folder: Path, items: Sequence[ToReview], warnings: list[str]) -> list[Path]:
    """Write the page and the table, and return their paths. Near misses are on the page alone."""
    check_review(folder)
    html = _html(items, warnings)
    table = events_table(event for item in items for event in item.events if event.source != "near miss")
    return [_PAGE.write(folder / PAGE, html), _TABLE.write(folder / TABLE, table)]
