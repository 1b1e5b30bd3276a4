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
from ..eeg.names import distinct
from . import excerpts

PAGE = "review.html"
TABLE = "events.csv"
GENERATOR = '<meta name="generator" content="preictal review">'
MOST_SAMPLES = 100_000_000
"""Of EEG in one page, which is then about 100 MB. Browsers open that in a few seconds."""
SAMPLES_FOR_MORE_CHANNELS = 20_000_000
"""A page that stays below this shows the whole montage, and not only what the detector took."""
SCORE_STEPS = 250
NO_SCORE = 255
"""Each second's score is packed into one byte, with this for a second that was not seen."""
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


def _whole_montage(review: ToReview) -> tuple[str, ...]:
    """The longitudinal pairs that the recording can supply, in their usual order, and then the detector's others."""
    usual = [name for name in PRESETS["double-banana"] if derivation(name, review.recording.channels)]
    return distinct([*usual, *review.channels])


def _samples(event: _PageEvent, channels: Sequence[str]) -> int:
    return (event.end_s - event.start_s) * excerpts.RATE_HZ * len(channels)


def _page_events(reviews: Sequence[ToReview]) -> list[_PageEvent]:
    """The alarms first, and then the near misses from the highest down."""
    events = []
    for index, review in enumerate(reviews):
        for event in sorted(review.events, key=lambda event: event.onset_s):
            start_s, end_s = excerpts.excerpt_span(event, review.recording)
            events.append(
                _PageEvent(index, event.onset_s, event.duration_s, event.score, event.source, start_s, end_s)
            )
    misses = [event for event in events if event.source == "near miss"]
    misses.sort(key=lambda event: -(event.score or 0))
    return [event for event in events if event.source != "near miss"] + misses


def _page_recording(review: ToReview, channels: tuple[str, ...]) -> _PageRecording:
    recording = review.recording
    scores = None
    threshold = None
    if review.trace:
        steps = np.nan_to_num(np.floor(review.trace.scores * SCORE_STEPS), nan=NO_SCORE)
        scores = excerpts.deflated(steps.astype(np.uint8))
        threshold = review.trace.threshold
    return _PageRecording(
        recording.name, recording.duration_s, recording.clock_s, channels, review.channels, scores, threshold
    )


def _excerpts(
    reviews: Sequence[ToReview], montages: Sequence[tuple[str, ...]], events: Sequence[_PageEvent]
) -> list[str]:
    """Those of as many events, from the first on, as a page has room for."""
    packed = []
    room = MOST_SAMPLES
    with step("Writing the review page", len(events)) as advance:
        for event in events:
            channels = montages[event.recording]
            room -= _samples(event, channels)
            if room < 0:
                break
            recording = reviews[event.recording].recording
            packed.append(
                excerpts.packed(excerpts.microvolts(recording, channels, event.start_s, event.end_s))
            )
            advance()
    return packed


def _montages(reviews: Sequence[ToReview], events: Sequence[_PageEvent]) -> list[tuple[str, ...]]:
    """The channels that the page shows of each recording."""
    whole = [_whole_montage(review) for review in reviews]
    if sum(_samples(event, whole[event.recording]) for event in events) <= SAMPLES_FOR_MORE_CHANNELS:
        return whole
    return [review.channels for review in reviews]


def _rendered(**values: object) -> str:
    """The page allows no script but its own, which it knows by its hash."""
    folder = Path(__file__).parent
    script = (folder / "page.js").read_text(encoding="utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return templates.get_template("page.html.j2").render(script=script, script_hash=script_hash, **values)


def _html(reviews: Sequence[ToReview], warnings: list[str]) -> str:
    events = _page_events(reviews)
    montages = _montages(reviews, events)
    packed = _excerpts(reviews, montages, events)
    if len(packed) < len(events):
        warnings.append(
            f"The review page has room for the EEG of {len(packed):,} of its {len(events):,} events. To see the "
            "others, review fewer recordings at a time."
        )
    data = {
        "recordings": [
            _page_recording(review, montage) for review, montage in zip(reviews, montages, strict=True)
        ],
        "events": events,
        "columns": COLUMNS,
        "rate_hz": excerpts.RATE_HZ,
        "uv_per_count": excerpts.UV_PER_COUNT,
        "lost": excerpts.LOST,
        "score_steps": SCORE_STEPS,
    }
    # The browser keeps verdicts under this, so the same events on the same EEG find theirs again.
    identity = sha256(json_text([data, packed[:1]]).encode())[:16]
    return _rendered(
        generator=GENERATOR,
        data=plain(data | {"identity": identity}),
        excerpts=packed,
        band_hz=excerpts.BAND_HZ,
        simulated=any(review.recording.simulated for review in reviews),
    )


def check_review(folder: Path) -> None:
    """Refuse, before any work is done, a folder in which a review would replace something of the user's."""
    _PAGE.check(folder / PAGE)
    _TABLE.check(folder / TABLE)


def write_review(folder: Path, reviews: Sequence[ToReview], warnings: list[str]) -> list[Path]:
    """Write the page and the table, and return their paths. Near misses are on the page alone."""
    check_review(folder)
    html = _html(reviews, warnings)
    table = events_table(
        event for review in reviews for event in review.events if event.source != "near miss"
    )
    return [_PAGE.write(folder / PAGE, html), _TABLE.write(folder / TABLE, table)]
