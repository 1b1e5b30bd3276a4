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
        settings, rate_hz = context.settings, context.sampling.rate_hz
        most_dead = context.filter.most_dead(context.window)
        placed: list[Segment] = []
        starts, labels, no_signal = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty(0, bool)]
        for segment in segments:
            first = placed[-1].windows.stop if placed else 0
            start = np.arange(0, segment.frames - context.window + 1, context.hop)
            if not context.labelled:
                label = np.full(len(start), UNSCORED)
            elif settings.classes in SET_CLASSES:
                label = np.full(len(start), settings.class_names.index(segment.recording.category))
            else:
                ends_s = segment.start_s + (start + context.window) / rate_hz
                seizures = context.timelines[segment.patient]
                if not context.continuous:  # clips are unrelated, and there may be thousands
                    seizures = tuple(
                        TimedSeizure("", "", segment.start_s + onset, segment.start_s + end, UNKNOWN, True)
                        for onset, end in segment.seizures
                    )
                label = label_windows(
                    ends_s, context.window / rate_hz, seizures, settings.task, settings.labels
                )
                doubt = segment.recording.in_doubt(ends_s - segment.recording.start_s)
                label[doubt & (label == 0)] = UNSCORED
            placed.append(replace(segment, windows=slice(first, first + len(start))))
            starts.append(start)
            labels.append(label)
            no_signal.append(segment.signal.dead_frames(start, context.window) > most_dead)
        index = np.repeat(np.arange(len(placed)), [len(start) for start in starts[1:]])
        return cls(
            context,
            tuple(placed),
            index,
            np.concatenate(starts),
            np.concatenate(labels),
            np.concatenate(no_signal),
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
        muted = np.ones((len(self), len(self.channels) if self.context.filter.contact else 0), bool)
        for segment in self.segments if muted.size else ():
            last = self.start[segment.windows] + self.window - 1
            muted[segment.windows, list(segment.present)] = segment.signal.muted(last)
        return muted

    def by_class(self) -> list[Int64]:
        """The indices of the usable windows of each class that has any."""
        indices = np.flatnonzero(self.usable)
        return [indices[self.labels[indices] == label] for label in np.unique(self.labels[indices])]

    @cached_property
    def patients(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(segment.patient for segment in self.segments))

    @cached_property
    def patient(self) -> Int64:
        """Each window's index into `patients`."""
        return np.array([self.patients.index(s.patient) for s in self.segments], np.int64)[self.segment]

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

    @cached_property
    def seizures(self) -> tuple[TimedSeizure, ...]:
        """Those that this part is scored on: the seizures in it, or the lead seizures that it could foretell."""
        found: list[TimedSeizure] = []
        for index, id in enumerate(self.patients):
            seizures = self.context.timelines[id]
            if self.task == "predict":
                ends_s = self.end_s[(self.patient == index) & (self.labels == 1)]
                found += [s for s in seizures if s.lead and len(ends_s[foretelling(ends_s, s, self.rules)])]
            else:
                starts_s, ends_s = np.array(
                    [(s.start_s, s.start_s + s.duration_s) for s in self.segments if s.patient == id]
                ).T
                found += [s for s in seizures if np.any((starts_s < s.end_s) & (s.onset_s < ends_s))]
        return tuple(found)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the stored samples, the windows' places, clocks and labels; not of the choice of channels."""
        places = [(s.digest, f"{s.offset_s:.6f}", s.frames, s.clock_s) for s in self.segments]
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

    def _by_segment(self, indices: Int64) -> Iterator[tuple[Segment, Int64]]:
        """Each segment, with the places in `indices` of its windows."""
        segment = self.segment[indices]
        order = np.argsort(segment, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(segment[order])) + 1) if len(order) else ():
            yield self.segments[segment[group[0]]], group

    def filtered(self, indices: Array | Sequence[int] | slice, width: int | None = None) -> Int16:
        """The filtered samples of these windows, as (count, window, channels).

        With a `width` there are that many columns: the channels that each recording has, over and over.
        """
        rows = np.arange(len(self))[indices] if isinstance(indices, slice) else np.asarray(indices, np.int64)
        out = np.empty((len(rows), self.window, width or len(self.channels)), np.int16)
        for segment, group in self._by_segment(rows):
            samples = segment.signal.windows(self.start[rows[group]], self.window)
            if samples.shape[2] != out.shape[2]:
                samples = samples[:, :, np.arange(width) % samples.shape[2] if width else segment.columns]
            out[group] = samples
        return out

    def surroundings(self, indices: Int64, length: int, columns: Int64) -> Int16:
        """`length` frames about the middle of each window, of its own `columns` of the channels that it has."""
        out = np.empty((len(indices), length, columns.shape[1]), np.int16)
        for segment, group in self._by_segment(indices):
            held = min(length, segment.frames)
            starts = np.clip(self.start[indices[group]] - (held - self.window) // 2, 0, segment.frames - held)
            for place, samples in zip(group, segment.signal.windows(starts, held), strict=True):
                out[place, :held], out[place, held:] = samples[:, columns[place]], 0
        return out

    def subset(self, indices: Array | Sequence[int] | slice) -> Self:
        """Some of the windows, still in time order."""
        rows = np.sort(
            np.arange(len(self))[indices if isinstance(indices, slice) or len(indices) else slice(0)]
        )
        kept, segment = np.unique(self.segment[rows], return_inverse=True)
        edges = np.searchsorted(segment, np.arange(len(kept) + 1)).tolist()
        segments = tuple(
            replace(self.segments[old], windows=slice(edges[new], edges[new + 1]))
            for new, old in enumerate(kept)
        )
        whole = np.array_equal(rows, np.flatnonzero(np.isin(self.segment, kept)))
        arrays = self.start[rows], self.labels[rows], self.no_signal[rows]
        return type(self)(self.context, segments, segment, *arrays, self.complete and whole)

    def with_hop(self, hop: int) -> Self:
        """The same signal at another hop, to train on. Windows that were picked one by one stay as they are."""
        return self.over(self.segments, replace(self.context, hop=max(hop, 1))) if self.complete else self
