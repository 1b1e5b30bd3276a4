"""What is streamed to a device: all the data, or where that would take too long, excerpts of both classes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from ...boards.amplifier import Amplifier
from ...boards.board import Board
from ...compiler.cost import estimate
from ...core.arrays import Array, Int16, Int64, thinning
from ...core.errors import InputError
from ...core.frontend.baseline import SETTLING_S
from ...core.frontend.front_end import FrontEnd
from ...core.frontend.raw import RawStage, RawState
from ...core.pipeline import Pipeline, Reference
from ...core.run import Run
from ...eeg.dataset.auxiliary import auxiliary_values
from ...eeg.dataset.stored import has_data, open_data, open_part
from ...eeg.dataset.windows import Segment, Windows
from .counts import recorded_counts
from .simulated import simulated_corpus

DEFAULT_BYTES = 2_000_000
"""Of samples. A UART at 1 Mbaud carries this in 20 s."""
DEFAULT_INSTRUCTIONS = 2_000_000_000
"""An emulator runs this many in about as long."""
FEWEST_DECISIONS = 20
"""However slow a model is, the default limit is no lower than this."""
EXCERPT_DECISIONS = 100
"""Excerpts are made about this long, or longer, where the limit allows."""
MOST_EXCERPTS_A_CLASS = 8
LEAD_IN_S = SETTLING_S
"""Until a running baseline has settled, it takes a seizure for the background and rises with it."""
CHUNK_FRAMES = 1 << 14

NO_DATA = (
    "This run has no data of its own, so it got simulated EEG. That checks the device, and says nothing of how "
    "well the model does on people. Name your recordings for that."
)

Limit = int | Literal["all"] | None


@dataclass(frozen=True, eq=False)
class Excerpt:
    """An unbroken signal that ends with its last decision. `auxiliary` has a row for each decision.

    With a `stage`, the device gets the counts that its amplifier would have made of the recording.
    """

    segment: Segment
    auxiliary: Int16 | None
    stage: RawStage | None = None

    def frames(self) -> Iterator[Array]:
        """What the device gets, in chunks of bounded size."""
        if self.stage:
            return recorded_counts(self.segment, self.stage)
        return self.segment.raw(CHUNK_FRAMES)

    def samples(self) -> Iterator[Int16]:
        """What its filter then gets."""
        if self.stage:
            return map(RawState(self.stage).push, self.frames())
        return self.frames()


@dataclass(frozen=True, eq=False)
class Stimulus:
    """A run's data as the device takes it. `auxiliary` has a row for each window, if the run fuses signals."""

    windows: Windows
    auxiliary: Int16 | None

    def excerpts(self, rows: Int64, stage: RawStage | None = None) -> Iterator[Excerpt]:
        """The sorted `rows`, cut wherever they or their signal are not continuous."""
        if not len(rows):
            return
        windows = self.windows
        same_segment = np.diff(windows.segment[rows]) == 0
        a_hop_apart = np.diff(windows.start[rows]) == windows.hop
        cuts = np.flatnonzero(~(same_segment & a_hop_apart)) + 1
        for part in np.split(rows, cuts):
            yield self._excerpt(int(part[0]), int(part[-1]), stage)

    def _excerpt(self, first_row: int, last_row: int, stage: RawStage | None) -> Excerpt:
        windows = self.windows
        whole = windows.segments[windows.segment[first_row]]
        segment = replace(
            whole,
            first_frame=whole.first_frame + int(windows.start[first_row]),
            frames=(last_row - first_row) * windows.hop + windows.window,
        )
        auxiliary = None if self.auxiliary is None else self.auxiliary[first_row : last_row + 1]
        return Excerpt(segment, auxiliary, stage)


def open_stimulus(
    run: Run,
    front_end: FrontEnd,
    data: str | Path | None,
    patient: str | None = None,
    auxiliary: str | Path | None = None,
) -> Stimulus:
    """`data`, or without it the run's test part. A run that has none, as a pretrained one, gets simulated EEG."""
    if data is not None:
        windows = open_data(run, data, front_end, patient)
    elif patient is not None:
        raise InputError("--patient chooses among the patients of DATA. Name the data too.")
    elif not has_data(run):
        windows = open_data(run, simulated_corpus(front_end), front_end)
        windows = replace(windows, context=replace(windows.context, warnings=(NO_DATA,)))
    else:
        windows = open_part(run, "test", front_end)
    return Stimulus(windows, auxiliary_values(run, windows, auxiliary))


def decision_limit(
    limit: Limit, board: Board, pipeline: Pipeline, amplifier: Amplifier | None = None
) -> int | None:
    """The most decisions to stream; None for all."""
    if limit == "all" or (limit is None and board.native):
        return None
    if limit is not None:
        return limit
    front = pipeline.front_end
    if amplifier:
        hop_bytes = 4 * front.hop_s * amplifier.rate_hz * len(amplifier.electrodes)
    else:
        hop_bytes = 2 * front.hop * len(front.channels)
    by_bytes = int(DEFAULT_BYTES / hop_bytes)
    by_work = DEFAULT_INSTRUCTIONS // estimate(pipeline, board).instructions_per_decision
    return max(min(by_bytes, by_work), FEWEST_DECISIONS)


def check_limit(limit: Limit) -> None:
    if limit not in (None, "all") and (not isinstance(limit, int) or limit < 1):
        raise InputError(f"--decisions must be a whole number above 0, or all; not {limit!r}.")


def choose_rows(windows: Windows, count: int | None) -> Int64:
    """The `count` windows nearest to a few that are spread evenly over the positive ones, and over the others."""
    rows = np.arange(len(windows))
    if count is None or count >= len(windows):
        return rows
    excerpts_a_class = int(np.clip(count // (2 * EXCERPT_DECISIONS), 1, MOST_EXCERPTS_A_CLASS))
    positive = windows.labels == windows.positive
    centres = _spread_over(rows[windows.usable & positive], excerpts_a_class)
    centres += _spread_over(rows[windows.usable & ~positive], excerpts_a_class)
    if not centres:  # no window has a label
        centres = _spread_over(rows, excerpts_a_class)
    distance = np.minimum.reduce([abs(rows - centre) for centre in centres])
    return np.sort(np.argsort(distance, kind="stable")[:count])


def _spread_over(rows: Int64, count: int) -> list[int]:
    """The middle row of each of `count` equal parts."""
    if not len(rows):
        return []
    return [int(rows[len(rows) * (2 * part + 1) // (2 * count)]) for part in range(count)]


def rows_with_alarm(stimulus: Stimulus, pipeline: Pipeline, count: int | None) -> Int64:
    """As `choose_rows`, unless the reference raises no alarm on those and does from just before some onset.

    A device whose alarm is broken would otherwise pass.
    """
    windows = stimulus.windows
    rows = choose_rows(windows, count)
    if len(rows) == len(windows) or _raises_alarm(stimulus, pipeline, rows):
        return rows
    positive = windows.usable & (windows.labels == windows.positive)
    follows_positive = np.concatenate([[False], positive[:-1]])
    onsets = np.flatnonzero(positive & ~follows_positive)
    longest_lead_in = len(rows) // 3  # most of a short excerpt is for the seizure
    lead_in = min(round(LEAD_IN_S / windows.hop_s), longest_lead_in)
    for onset in onsets[thinning(len(onsets), MOST_EXCERPTS_A_CLASS)].tolist():
        first = min(max(onset - lead_in, 0), len(windows) - len(rows))
        round_onset = np.arange(first, first + len(rows))
        if _raises_alarm(stimulus, pipeline, round_onset):
            return round_onset
    return rows


def _raises_alarm(stimulus: Stimulus, pipeline: Pipeline, rows: Int64) -> bool:
    for excerpt in stimulus.excerpts(rows):
        reference = Reference(pipeline, excerpt.segment.clock_s)
        if any(reference.push(samples, excerpt.auxiliary).alarm.any() for samples in excerpt.samples()):
            return True
    return False
