"""Where a file's samples lie in time, by the stamps that a computer gave them as they arrived and by their numbers.

Samples arrive late and in bursts. What counts is how far the stamps lag behind the count of samples: a slow link
raises that *lateness* for a moment, and a loss for good.

Samples that the packets' numbers skip keep their places, up to `MAX_SLIP_S` at a time, if the stamps bear that out.
Without numbers, a lasting delay from `MIN_LOSS_S` to `MIN_GAP_S` is taken for lost samples. A longer one that the
numbers do not explain is a gap.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...core.arrays import Bools, Floats, Int64
from ...core.decision import DAY_S
from ...core.errors import InputError
from ..corpus import Source, Span
from ..notices import Notice, on_labels
from .edf import MAX_DURATION_S
from .packets import Losses, Numbering, WithLosses, numbering_of
from .spool import Spool
from .stamps import measured_rate_hz

BLOCK_ROWS = 1 << 18
LASTING_S = 60
"""A delay lasts if it is not made up in so many seconds of samples. Over much longer, a fast clock would hide it."""
MIN_GAP_S = 0.5
"""A lasting delay that is longer is a gap."""
MIN_LOSS_S = 0.035
"""Where packets have no numbers, a lasting delay that is longer is a loss. A Muse's packet has 47 ms."""
MAX_SLIP_S = 2
"""No slow link explains a larger jump. It is a stray stamp, a clock that was set, or a pause."""
NEIGHBOURS = 25
"""A stamp is held against so many on either side. That outvotes a whole damaged burst, which has 12."""
WITNESS_S = 5
JITTER_S = 0.1
"""Numbers can be damaged. So the stamps within `WITNESS_S` must bear out their count of a loss, but for this."""


@dataclass(frozen=True, eq=False)
class Timing:
    """`first_sound` is the first row whose stamp fits those around it."""

    rate_hz: float
    spans: tuple[Span, ...]
    losses: Losses
    first_sound: int

    def offset_s(self, row: int) -> float:
        """From the start of the recording to one of the file's rows."""
        stored_s = self.losses.place_of(row) / self.rate_hz
        span = self.spans[bisect_right(self.spans, stored_s, key=lambda span: span.stored_s) - 1]
        return span.offset_s + stored_s - span.stored_s

    def loss_warnings(self, path: Path, interpolated: int = 0) -> list[Notice]:
        """`interpolated` samples were lost too, though the file has rows for them."""
        lost = int(self.losses.so_far[-1]) + interpolated
        if not lost:
            return []
        total = round(sum(span.duration_s for span in self.spans) * self.rate_hz)
        text = (
            f"{path} lost {lost:,} of its {total:,} samples ({lost / total:.2%}) on their way from the headset. They "
            "keep their places in time, and count as missing."
        )
        return [Notice(text, "lost samples", str(path))]

    def with_losses(self, received: Source) -> Source:
        return WithLosses(received, self.losses) if len(self.losses.rows) else received


@dataclass(frozen=True, eq=False)
class Block:
    """For each row from `first` on: its lateness, the part of that which lasts, and whether its stamp is a stray.

    The others tell what came just before the row: the clock was set back, samples were lost, or there was a gap.
    """

    first: int
    late_s: Floats
    lasting_s: Floats
    stray: Bools
    setback_s: Floats
    lost: Int64
    gap: Bools


def rate_of(arrivals: Spool, usual_rates_hz: Sequence[float], whole: bool = False) -> float:
    """The rate at the start of a file, or in the `whole`. A row of `arrivals` is a stamp and a packet's number."""
    stamps_s, numbers = arrivals.read(0, len(arrivals) if whole else BLOCK_ROWS).T
    places = np.arange(len(stamps_s), dtype=np.float64)
    if numbering := numbering_of(numbers):
        places += np.cumsum(numbering.skipped(numbers))
    return measured_rate_hz(stamps_s, places, usual_rates_hz)


def lateness_s(stamps_s: Floats, rate_hz: float) -> Floats:
    if not stamps_s.any():
        return np.zeros(len(stamps_s))
    # A time of day alone starts again at midnight.
    passes_midnight = steps_of(stamps_s).round(-2) == -DAY_S
    stamps_s = stamps_s + DAY_S * np.cumsum(passes_midnight)
    late_s: Floats = stamps_s - stamps_s[0] - np.arange(len(stamps_s)) / rate_hz
    return late_s


def _without_strays(late_s: Floats) -> tuple[Floats, Bools]:
    """The lateness with that of their neighbours for stamps that are far from them, and which those are."""
    from scipy.ndimage import median_filter

    usual_s = median_filter(late_s, min(2 * NEIGHBOURS + 1, len(late_s)), mode="mirror")
    off_s = late_s - usual_s
    stray = abs(off_s) > MAX_SLIP_S
    # A few samples may well come before a gap at the start, or after one at the end.
    stray[:NEIGHBOURS] &= (off_s[:NEIGHBOURS] > 0) | (off_s[:NEIGHBOURS] < -DAY_S)
    stray[-NEIGHBOURS:] &= (off_s[-NEIGHBOURS:] < 0) | (off_s[-NEIGHBOURS:] > DAY_S)
    return np.where(stray, usual_s, late_s), stray


def _least_ahead(values: Floats, rows: float) -> Floats:
    """The least of each value and of about so many after it."""
    from scipy.ndimage import minimum_filter1d

    half = min(round(rows / 2), len(values))
    least: Floats = minimum_filter1d(values, 2 * half + 1, mode="nearest", origin=-half)
    return least


def steps_of(values: Floats) -> Floats:
    return np.diff(values, prepend=values[0])


def _counted_losses(skipped: Int64, late_s: Floats, rate_hz: float) -> Int64:
    """The skipped rows that the stamps bear out. Over a long pause the numbers may have gone round, so it is a gap."""
    before_s = np.roll(_least_ahead(late_s[::-1], WITNESS_S * rate_hz)[::-1], 1)
    rise_s = _least_ahead(late_s, WITNESS_S * rate_hz) - before_s
    borne_out = skipped / rate_hz <= rise_s.clip(0, MAX_SLIP_S) + JITTER_S
    return np.where(borne_out & (steps_of(late_s) <= MAX_SLIP_S), skipped, 0)


def _uncounted_losses(delay_s: Floats, rate_hz: float) -> Int64:
    """Where packets have no numbers, the samples that each lasting delay stands for, unless it is a gap."""
    is_loss = (delay_s > MIN_LOSS_S) & (delay_s <= MIN_GAP_S)
    lost = np.where(is_loss, np.rint(delay_s * rate_hz), 0).astype(np.int64)
    lost[-round(MAX_SLIP_S * rate_hz) :] = 0  # the file may have ended before a delay was made up
    return lost


def _blocks(arrivals: Spool, rate_hz: float, numbering: Numbering | None) -> Iterator[Block]:
    """Each block is worked out with margins, so that it does not matter where it begins."""
    margin = round((LASTING_S + WITNESS_S + 1) * rate_hz) + 4 * NEIGHBOURS
    size = max(BLOCK_ROWS, margin)
    last_late_s = 0.0
    for first in range(0, len(arrivals), size):
        lead = min(first, margin)
        stamps_s, numbers = arrivals.read(first - lead, first + size + margin).T
        if numbering:
            stamps_s = numbering.arrivals_s(stamps_s, numbers)
        late_s, stray = _without_strays(lateness_s(stamps_s, rate_hz))
        # A clock that is set back would seem to make up for the gaps before it.
        jumps_s = steps_of(late_s)
        setback_s = np.where(jumps_s < -MAX_SLIP_S, -jumps_s, 0)
        late_s += np.cumsum(setback_s)
        if lead:  # go on from the block before
            late_s += last_late_s - late_s[lead - 1]

        counted = np.zeros(len(late_s), np.int64)
        if numbering:
            counted = _counted_losses(numbering.skipped(numbers), late_s, rate_hz)
        counted_s = np.cumsum(counted) / rate_hz
        uncounted_s = _least_ahead(late_s - counted_s, LASTING_S * rate_hz)
        delay_s = steps_of(uncounted_s)
        lost = counted if numbering else _uncounted_losses(delay_s, rate_hz)

        core = slice(lead, lead + size)
        last_late_s = late_s[core][-1]
        yield Block(
            first=first,
            late_s=late_s[core],
            lasting_s=(uncounted_s + counted_s)[core],
            stray=stray[core],
            setback_s=setback_s[core],
            lost=lost[core],
            gap=delay_s[core] > MIN_GAP_S,
        )


def _spans(resumed: dict[int, float], rows: int, losses: Losses, rate_hz: float) -> tuple[Span, ...]:
    """`resumed` has the lasting lateness of the first row, and of each that follows a gap."""
    spans: list[Span] = []
    for first, stop in pairwise([*resumed, rows]):
        offset_s = first / rate_hz + (resumed[first] - resumed[0])
        if spans:  # a headset whose clock is fast runs ahead of the computer's
            offset_s = max(offset_s, spans[-1].offset_s + spans[-1].duration_s + MIN_GAP_S)
        place = losses.place_of(first)
        spans.append(Span(offset_s, place / rate_hz, (losses.place_of(stop) - place) / rate_hz))
    return tuple(spans)


def _stamp_warnings(
    path: Path, strays: Int64, setbacks: dict[int, float], rate_hz: float
) -> Iterator[Notice]:
    if len(strays):
        text = (
            f"{path} has time stamps that do not fit those around them ({len(strays):,}), the first at sample "
            f"{strays[0] + 1:,}. Their samples are kept, and timed by their neighbours."
        )
        yield on_labels(text, "stray stamps", path)
    if setbacks:
        row = min(setbacks)
        text = (
            f"{path}: the time stamps go back by {setbacks[row]:,.0f} s after {row / rate_hz:,.0f} s of samples. "
            "The samples are taken to follow on, so a seizure that was timed by the clock may be misplaced."
        )
        yield on_labels(text, "clock set back", path)


def timing_from(
    blocks: Iterable[Block], arrivals: Spool, rate_hz: float, path: Path, notices: list[Notice]
) -> Timing:
    """What the `blocks` of a file's `arrivals` come to."""
    resumed: dict[int, float] = {}
    setbacks: dict[int, float] = {}
    strays, lost_rows, lost_counts = [], [], []
    for block in blocks:
        if block.first == 0:
            resumed[0] = float(block.lasting_s[0])
            first_late_s = block.late_s[0]
            first_sound = int(block.stray[: NEIGHBOURS + 1].argmin())
        last_late_s = block.late_s[-1]
        for row in np.flatnonzero(block.gap).tolist():
            resumed[block.first + row] = float(block.lasting_s[row])
        if block.setback_s.any():  # only the first is spoken of
            row = int(np.flatnonzero(block.setback_s)[0])
            setbacks[block.first + row] = float(block.setback_s[row])
        strays.append(block.first + np.flatnonzero(block.stray))
        lost_rows.append(block.first + np.flatnonzero(block.lost))
        lost_counts.append(block.lost[block.lost > 0])
    notices += _stamp_warnings(path, np.concatenate(strays), setbacks, rate_hz)

    losses = Losses(np.concatenate(lost_rows), np.concatenate(lost_counts))
    spans = _spans(resumed, len(arrivals), losses, rate_hz)
    end_s = spans[-1].offset_s + spans[-1].duration_s
    if not end_s <= MAX_DURATION_S:  # this refuses NaN too
        raise InputError(f"{path} has time stamps past the limit of 366 days a file.")
    stamped_s = last_late_s - first_late_s + (len(arrivals) - 1) / rate_hz
    has_stamps = arrivals.read(0, BLOCK_ROWS)[:, 0].any()
    if has_stamps and abs(stamped_s - end_s) > MAX_SLIP_S:
        text = (
            f"{path} has samples for {end_s:.0f} s at {rate_hz:g} Hz, and time stamps for {stamped_s:.0f} s. "
            "Times are counted in samples, so a seizure that was timed by the clock may be misplaced."
        )
        notices.append(on_labels(text, "samples and stamps disagree", path))
    return Timing(rate_hz, spans, losses, first_sound)


def timing_of(arrivals: Spool, rate_hz: float, path: Path, notices: list[Notice]) -> Timing:
    """A row of `arrivals` is a stamp and a packet's number. A file that lacks either has zeros for it."""
    numbering = numbering_of(arrivals.read(0, BLOCK_ROWS)[:, 1])
    return timing_from(_blocks(arrivals, rate_hz, numbering), arrivals, rate_hz, path, notices)
