"""The windows of one part of a corpus: every decision that a device would make on it, in time order."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...core.arrays import Array, Bools, Floats, Int16, Int64
from ...core.decision import UNKNOWN, clock_after
from ...core.files import sha256
from ...core.frontend.filtering import Filter
from ..corpus import Recording, Span
from ..names import distinct
from .cache import Filtered
from .labels import UNSCORED, TimedSeizure, foretelling, label_windows
from .sampling import Sampling, raw_frames
from .settings import SET_CLASSES, LabelRules, Settings


@dataclass(frozen=True, eq=False)
class Segment:
    """An unbroken stretch, at whose start the device is reset. It begins `first_frame` frames into `span`.

    `windows` are its rows of the part. `seizures` are the onsets and ends of those in it, from its start.
    `signal` holds the channels that are `present`, which are all of them unless any montage will do.
    """

    patient: str
    recording: Recording
    span: Span
    first_frame: int
    frames: int
    sampling: Sampling
    digest: str
    signal: Filtered
    seizures: tuple[tuple[float, float], ...]
    windows: slice
    present: tuple[int, ...]

    @property
    def offset_s(self) -> float:
        """Its start, from the start of its recording."""
        return self.span.offset_s + self.first_frame / self.sampling.rate_hz

    @property
    def start_s(self) -> float:
        """Its start on the patient's timeline."""
        return self.recording.start_s + self.offset_s

    @property
    def duration_s(self) -> float:
        return self.frames / self.sampling.rate_hz

    @property
    def clock_s(self) -> int:
        return self.recording.clock_at(self.offset_s)

    @cached_property
    def columns(self) -> Int64:
        """For each channel, its place in `signal`. One that is absent repeats the first, as on the device."""
        columns = np.zeros(len(self.sampling.channels), np.int64)
        columns[list(self.present)] = range(len(self.present))
        return columns

    def raw(self, chunk_frames: int = 65536) -> Iterator[Int16]:
        """The unfiltered samples, as (frames, channels). Every chunk but the last has `chunk_frames` frames."""
        held = np.empty((0, len(self.sampling.channels)), np.int16)
        stop = self.first_frame + self.frames
        for block in raw_frames(self.recording, self.span, self.sampling, self.first_frame, stop):
            held = np.concatenate([held, block])
            whole = len(held) - len(held) % chunk_frames
            for start in range(0, whole, chunk_frames):
                yield held[start : start + chunk_frames]
            held = held[whole:]
        if len(held):
            yield held


@dataclass(frozen=True, eq=False)
class Context:
    """What the windows of a part share. `timelines` has all seizures of each patient, in this part or not.

    `corpora` names each patient's corpus. Windows are not `marked` if nothing says whether there are seizures.
    """

    settings: Settings
    sampling: Sampling
    filter: Filter
    window: int
    hop: int
    timelines: Mapping[str, tuple[TimedSeizure, ...]]
    corpora: Mapping[str, str]
    continuous: bool
    leaky: bool = False
    labelled: bool = True
    warnings: tuple[str, ...] = ()
    marked: bool = True


def _labels(segment: Segment, starts: Int64, context: Context) -> Int64:
    """Those of the segment's windows that start at these frames."""
    settings = context.settings
    if not context.labelled:
        return np.full(len(starts), UNSCORED)
    if settings.classes in SET_CLASSES:
        return np.full(len(starts), settings.class_names.index(segment.recording.category))
    if context.continuous:
        seizures = context.timelines[segment.patient]
    else:  # clips are unrelated, and there may be thousands
        seizures = tuple(
            TimedSeizure("", "", segment.start_s + onset_s, segment.start_s + end_s, UNKNOWN, lead=True)
            for onset_s, end_s in segment.seizures
        )
    rate_hz = context.sampling.rate_hz
    ends_s = segment.start_s + (starts + context.window) / rate_hz
    labels = label_windows(ends_s, context.window / rate_hz, seizures, settings.task, settings.labels)
    in_doubt = segment.recording.in_doubt(ends_s - segment.recording.start_s)
    labels[in_doubt & (labels == 0)] = UNSCORED
    return labels


@dataclass(frozen=True, eq=False)
class Windows:
    """A row for each decision: its `segment`, its first frame in that segment, and its label.

    A label is a class index, or -1 for a window that is neither trained on nor scored. Windows are `complete`
    if none of their segments' decisions has been left out or hidden, which event scores need.
    """

    context: Context
    segments: tuple[Segment, ...]
    segment: Int64
    start: Int64
    labels: Int64
    no_signal: Bools
    complete: bool = True

    @classmethod
    def over(cls, segments: Sequence[Segment], context: Context) -> Self:
        """Every window of these segments."""
        most_dead = context.filter.most_dead(context.window)
        placed = []
        # Each list starts with an empty array, since there may be no segments.
        indices = [np.empty(0, np.int64)]
        starts = [np.empty(0, np.int64)]
        labels = [np.empty(0, np.int64)]
        no_signal = [np.empty(0, bool)]
        first_row = 0
        for index, segment in enumerate(segments):
            start = np.arange(0, segment.frames - context.window + 1, context.hop)
            placed.append(replace(segment, windows=slice(first_row, first_row + len(start))))
            first_row += len(start)
            indices.append(np.full(len(start), index))
            starts.append(start)
            labels.append(_labels(segment, start, context))
            no_signal.append(segment.signal.dead_frames(start, context.window) > most_dead)
        return cls(
            context=context,
            segments=tuple(placed),
            segment=np.concatenate(indices),
            start=np.concatenate(starts),
            labels=np.concatenate(labels),
            no_signal=np.concatenate(no_signal),
        )

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def task(self) -> str:
        return self.context.settings.task

    @property
    def rules(self) -> LabelRules:
        return self.context.settings.labels

    @property
    def classes(self) -> tuple[str, ...]:
        return self.context.settings.class_names

    @property
    def positive(self) -> int:
        return len(self.classes) - 1

    @property
    def channels(self) -> tuple[str, ...]:
        return self.context.sampling.channels

    @property
    def rate_hz(self) -> float:
        return self.context.sampling.rate_hz

    @property
    def window(self) -> int:
        return self.context.window

    @property
    def hop(self) -> int:
        return self.context.hop

    @property
    def hop_s(self) -> float:
        return self.hop / self.rate_hz

    @property
    def continuous(self) -> bool:
        return self.context.continuous

    @property
    def leaky(self) -> bool:
        return self.context.leaky

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.context.warnings

    @property
    def simulated(self) -> bool:
        return any(segment.recording.simulated for segment in self.segments)

    @property
    def usable(self) -> Bools:
        """The windows to train on and to score: those with a label and a signal."""
        usable: Bools = (self.labels != UNSCORED) & ~self.no_signal
        return usable

    @cached_property
    def muted(self) -> Bools:
        """Whether each channel is muted as each window ends. One that a recording lacks always is.

        A run of format 1 or 2 does not tell, and gets no columns.
        """
        if not self.context.filter.contact:
            return np.ones((len(self), 0), bool)
        muted = np.ones((len(self), len(self.channels)), bool)
        for segment in self.segments:
            last = self.start[segment.windows] + self.window - 1
            muted[segment.windows, list(segment.present)] = segment.signal.muted(last)
        return muted

    def by_class(self) -> list[Int64]:
        """The indices of the usable windows of each class that has any."""
        indices = np.flatnonzero(self.usable)
        return [indices[self.labels[indices] == label] for label in np.unique(self.labels[indices])]

    @cached_property
    def patients(self) -> tuple[str, ...]:
        return distinct(segment.patient for segment in self.segments)

    @cached_property
    def patient(self) -> Int64:
        """Each window's index into `patients`."""
        of_segments = [self.patients.index(segment.patient) for segment in self.segments]
        return np.array(of_segments, np.int64)[self.segment]

    def _decision_times(self, origins_s: Sequence[float]) -> Floats:
        return np.array(origins_s, np.float64)[self.segment] + (self.start + self.window) / self.rate_hz

    @cached_property
    def end_s(self) -> Floats:
        """The time of each decision on its patient's timeline."""
        return self._decision_times([segment.start_s for segment in self.segments])

    @cached_property
    def recording_s(self) -> Floats:
        """The time of each decision from the start of its recording."""
        return self._decision_times([segment.offset_s for segment in self.segments])

    @cached_property
    def clock_s(self) -> Int64:
        """The device's second of the day at each decision, or UNKNOWN."""
        clock_s = np.full(len(self), UNKNOWN)
        for segment in self.segments:
            frames = self.start[segment.windows] + self.window
            clock_s[segment.windows] = clock_after(segment.clock_s, frames, self.rate_hz)
        return clock_s

    def _foretellable(self, id: str) -> list[TimedSeizure]:
        positives_s = self.end_s[(self.patient == self.patients.index(id)) & (self.labels == 1)]
        leads = [seizure for seizure in self.context.timelines[id] if seizure.lead]
        return [
            seizure for seizure in leads if len(positives_s[foretelling(positives_s, seizure, self.rules)])
        ]

    def _recorded(self, id: str) -> list[TimedSeizure]:
        segments = [segment for segment in self.segments if segment.patient == id]
        starts_s = np.array([segment.start_s for segment in segments])
        ends_s = starts_s + [segment.duration_s for segment in segments]
        return [
            seizure
            for seizure in self.context.timelines[id]
            if np.any((starts_s < seizure.end_s) & (seizure.onset_s < ends_s))
        ]

    @cached_property
    def seizures(self) -> tuple[TimedSeizure, ...]:
        """Those that this part is scored on: the seizures in it, or the lead seizures that it could foretell."""
        seizures_of = self._foretellable if self.task == "predict" else self._recorded
        return tuple(seizure for id in self.patients for seizure in seizures_of(id))

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the stored samples, the windows' places, clocks and labels; not of the choice of channels."""
        places = [
            (segment.digest, f"{segment.offset_s:.6f}", segment.frames, segment.clock_s)
            for segment in self.segments
        ]
        arrays = b"".join(array.astype("<i8").tobytes() for array in (self.start, self.labels))
        return sha256(ascii((self.window, places)).encode() + arrays)

    @property
    def background_h(self) -> float:
        """The time of the usable decisions that are not of the positive class."""
        return int(np.sum(self.usable & (self.labels != self.positive))) * self.hop_s / 3600

    @cached_property
    def widths(self) -> Int64:
        """How many of the channels each window's recording has."""
        return np.array([len(segment.present) for segment in self.segments], np.int64)[self.segment]

    def _rows(self, indices: Array | Sequence[int] | slice) -> Int64:
        """The rows that a slice, a mask or a list of indices picks."""
        if not isinstance(indices, slice) and not len(indices):
            return np.empty(0, np.int64)
        return np.arange(len(self))[indices]

    def _by_segment(self, rows: Int64) -> Iterator[tuple[Segment, Int64]]:
        """Each segment, with the places in `rows` of its windows."""
        if not len(rows):
            return
        segment = self.segment[rows]
        order = np.argsort(segment, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(segment[order])) + 1):
            yield self.segments[segment[places[0]]], places

    def filtered(self, indices: Array | Sequence[int] | slice, width: int | None = None) -> Int16:
        """The filtered samples of these windows, as (count, window, channels).

        With a `width` there are that many columns: the channels that each recording has, over and over.
        """
        rows = self._rows(indices) if isinstance(indices, slice) else np.asarray(indices, np.int64)
        out = np.empty((len(rows), self.window, width or len(self.channels)), np.int16)
        for segment, places in self._by_segment(rows):
            samples = segment.signal.windows(self.start[rows[places]], self.window)
            present = samples.shape[2]
            if present != out.shape[2]:
                columns = np.arange(width) % present if width else segment.columns
                samples = samples[:, :, columns]
            out[places] = samples
        return out

    def surroundings(self, indices: Int64, length: int, columns: Int64) -> Int16:
        """`length` frames about the middle of each window, of its own `columns` of the channels that it has.

        A segment that is shorter is followed by zeros.
        """
        out = np.empty((len(indices), length, columns.shape[1]), np.int16)
        for segment, places in self._by_segment(indices):
            held = min(length, segment.frames)
            starts = np.clip(
                self.start[indices[places]] - (held - self.window) // 2, 0, segment.frames - held
            )
            for place, samples in zip(places, segment.signal.windows(starts, held), strict=True):
                out[place, :held] = samples[:, columns[place]]
                out[place, held:] = 0
        return out

    def subset(self, indices: Array | Sequence[int] | slice) -> Self:
        """Some of the windows, still in time order."""
        rows = np.sort(self._rows(indices))
        kept, segment = np.unique(self.segment[rows], return_inverse=True)
        edges = np.searchsorted(segment, np.arange(len(kept) + 1)).tolist()
        segments = tuple(
            replace(self.segments[old], windows=slice(edges[new], edges[new + 1]))
            for new, old in enumerate(kept)
        )
        whole_segments = np.array_equal(rows, np.flatnonzero(np.isin(self.segment, kept)))
        return replace(
            self,
            segments=segments,
            segment=segment,
            start=self.start[rows],
            labels=self.labels[rows],
            no_signal=self.no_signal[rows],
            complete=self.complete and whole_segments,
        )

    def with_hop(self, hop: int) -> Self:
        """The same signal at another hop, to train on. Windows that were picked one by one stay as they are."""
        if not self.complete:
            return self
        return self.over(self.segments, replace(self.context, hop=max(hop, 1)))
