"""Passing live EEG to a device, for as long as it comes, in memory that does not grow."""

import math
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from ..boards.amplifier import UNUSED_INPUT, Amplifier, electrodes_of, split_names
from ..core.arrays import Array, Floats
from ..core.decision import State
from ..core.errors import CheckFailed, InputError, unknown
from ..core.frontend.front_end import FrontEnd
from ..core.frontend.raw import RawStage, RawState
from ..core.pipeline import Pipeline
from ..eeg.channels import channel
from ..eeg.scoring.blindness import Blindness
from .decision_table import DecisionTable
from .link.device import Device
from .link.requests import DeviceReset
from .sources.brainflow import BrainFlowSource
from .sources.live_source import GapFiller, LiveSource
from .sources.lsl import LslSource
from .sources.recorder import Recorder
from .streamed_decision import StreamedDecision
from .validation.replay import Follower, Resets

SOURCES: dict[str, Callable[[str], LiveSource]] = {"brainflow": BrainFlowSource, "lsl": LslSource}
POLL_S = 0.04
"""The source is read this often, which is a small part of a usual hop."""
STALL_S = 10.0
"""A source that sends nothing for this long is given up. The time is a judgement."""
HOST_BITS = 26
HOST_UV_PER_COUNT = 1 / 32
"""Where the host does the work of an amplifier's stage, it makes counts of this size. They reach ±1 V."""
RATE_TOLERANCE = 1e-4
"""Rates that differ by less than this share are taken for the same."""


def open_source(address: str) -> LiveSource:
    """The source at an `address` such as `brainflow:synthetic` or `lsl:NAME`."""
    kind, _, name = address.partition(":")
    if not name:
        raise InputError(f"--source must be brainflow:BOARD or lsl:NAME, not {address!r}.")
    if kind.lower() not in SOURCES:
        raise unknown("kind of source", kind, SOURCES)
    return SOURCES[kind.lower()](name)


@dataclass(frozen=True, eq=False)
class Arrival:
    """Frames with their gaps filled, and how long the first of them has waited to be read."""

    microvolts: Floats
    behind_s: float


@dataclass(frozen=True, eq=False)
class _Signal:
    """What lasts until the device is reset. It began `origin_s` into the stream."""

    follower: Follower
    host_state: RawState
    origin_s: float


class LiveStream:
    """The EEG of a `source`, whose channels `electrodes` may name anew, on its way to a device.

    Where the device has a stage for the source's rate and electrodes, it gets counts. Otherwise the host does that
    stage's work, with the same arithmetic. `lost_frames` are those of the `frames` so far that never came.
    """

    def __init__(
        self, name: str, source: LiveSource, pipeline: Pipeline, electrodes: str | Sequence[str] | None
    ) -> None:
        self.source = source
        self.labels = _labels(name, source, pipeline.front_end, electrodes)
        self.frames = 0
        self.lost_frames = 0
        self._name = name
        self._pipeline = pipeline
        self._host_stage = _as_amplifier(name, source, self.labels).stage(pipeline.front_end)
        self._recorder: Recorder | None = None
        self._states: Counter[str] = Counter()
        self._muted: Counter[str] = Counter()

    @property
    def recording_failure(self) -> str | None:
        """Why the EEG is no longer recorded, if it was to be."""
        return self._recorder.failure if self._recorder else None

    @property
    def blindness(self) -> Blindness:
        """From running counts, since `Blindness.of` needs every window and decision. No seizures are known."""
        decisions = max(self._states.total(), 1)
        muted = {name: count / decisions for name, count in self._muted.items()}
        return Blindness(share=self._states[State.NO_SIGNAL.label] / decisions, seizures=(), muted=muted)

    def wire(self, amplifier: Amplifier) -> Amplifier:
        """An `amplifier` that does not name its electrodes gets those of the source."""
        if not amplifier.electrodes:
            labels = _without_repeats(self.labels)
            amplifier = replace(amplifier, electrodes=labels[: amplifier.inputs])
        self.columns_for(amplifier)
        return amplifier

    def columns_for(self, amplifier: Amplifier) -> list[int]:
        """For each electrode of the `amplifier`, the source's channel. One that the model does not use gets any."""
        names = [channel(label).name for label in self.labels]
        stage = amplifier.stage(self._pipeline.front_end)
        needed: dict[int, str] = {}
        for terms in stage.channels:
            for place, _ in terms:
                needed[place] = channel(stage.electrodes[place]).name
        has_electrodes = all(name in names for name in needed.values())
        has_rate = math.isclose(stage.rate_hz, self.source.rate_hz, rel_tol=RATE_TOLERANCE)
        if not (has_electrodes and has_rate):
            raise InputError(
                f"The export takes {', '.join(needed.values())} at {stage.rate_hz:g} Hz from {amplifier.name}, and "
                f"{self._name} gives {', '.join(self.labels)} at {self.source.rate_hz:g} Hz. Name the source's "
                "channels with --electrodes, or export with this source's amplifier, or with none."
            )
        columns = [0] * len(stage.electrodes)
        for place, name in needed.items():
            columns[place] = names.index(name)
        return columns

    def play(
        self, arrivals: Iterator[Arrival], device: Device, amplifier: Amplifier | None, table: DecisionTable
    ) -> Iterator[StreamedDecision]:
        """After a reset the device begins a new signal, since live EEG cannot be played again."""
        front = self._pipeline.front_end
        stage = amplifier.stage(front) if amplifier else None
        columns = self.columns_for(amplifier) if amplifier else []
        resets = Resets(device)
        signal = None
        for arrival in arrivals:
            microvolts = self._without_clipped(arrival.microvolts)
            try:
                if signal is None:
                    signal = self._begin_signal(device, stage, first_frame=self.frames - len(microvolts))
                frames: Array
                if stage:
                    frames = stage.counts(microvolts[:, columns])
                else:
                    frames = signal.host_state.push(self._host_stage.counts(microvolts))
                for batch in signal.follower.push(frames):
                    resets.note_progress()
                    numbers = batch.first + np.arange(len(batch.records))
                    times_s = (signal.origin_s + front.window_s + numbers * front.hop_s).tolist()
                    decisions = table.add(
                        batch,
                        self._name,
                        times_s,
                        total=0,
                        behind_s=arrival.behind_s,
                        link=device.link.health,
                    )
                    yield from self._counting_blindness(decisions)
            except DeviceReset:
                resets.recover()
                signal = None

    def _without_clipped(self, microvolts: Floats) -> Floats:
        """A model that judges contact is told of a sample at the source's rail as of a lost one."""
        if not self._pipeline.front_end.filter.contact:
            return microvolts
        return np.where(abs(microvolts) < self.source.rail_uv, microvolts, np.nan)

    def _begin_signal(self, device: Device, stage: RawStage | None, first_frame: int) -> _Signal:
        now = datetime.now()
        second_of_day = 3600 * now.hour + 60 * now.minute + now.second
        return _Signal(
            follower=Follower(device, self._pipeline, stage, second_of_day),
            host_state=RawState(self._host_stage),
            origin_s=first_frame / self.source.rate_hz,
        )

    def _counting_blindness(self, decisions: Iterator[StreamedDecision]) -> Iterator[StreamedDecision]:
        for decision in decisions:
            self._states[decision.state] += 1
            self._muted.update(decision.muted)
            yield decision

    def arrivals(self, record: Path | None, duration_s: float | None) -> Generator[Arrival, None, None]:
        """Start the source, and read it until it ends or for `duration_s`. Its EEG is also written to `record`."""
        source = self.source
        most_frames = round(duration_s * source.rate_hz) if duration_s else math.inf
        gaps = GapFiller(source.rate_hz, len(self.labels))
        with ExitStack() as stack:
            if record:
                self._recorder = Recorder(record, self.labels, source.rate_hz, source.simulated)
                stack.callback(self._recorder.close)
            source.start()
            heard_at = asked_at = time.monotonic()
            while self.frames < most_frames and not source.ended:
                last_asked_at = asked_at
                time.sleep(max(last_asked_at + POLL_S - time.monotonic(), 0))
                asked_at = time.monotonic()
                frames, stamps = source.read()
                if len(frames):
                    heard_at = asked_at
                stalled = asked_at - heard_at > STALL_S
                frames = gaps.push(frames, stamps, last=source.ended or stalled)
                frames = frames[: int(min(most_frames - self.frames, len(frames)))]
                if len(frames):
                    self._take(frames)
                    yield Arrival(frames, behind_s=asked_at - last_asked_at)
                if stalled:
                    raise CheckFailed(
                        f"{self._name} has stalled: it sent nothing for {STALL_S:g} s, so nobody is being watched. "
                        "Check its battery and its link."
                    )

    def _take(self, frames: Floats) -> None:
        self.frames += len(frames)
        self.lost_frames += int(np.isnan(frames).all(axis=1).sum())
        if self._recorder:
            self._recorder.write(frames)


def _without_repeats(labels: Sequence[str]) -> tuple[str, ...]:
    """Of two channels with one name, the first is used."""
    seen = set()
    electrodes = []
    for label in labels:
        name = channel(label).name
        electrodes.append(UNUSED_INPUT if name in seen else label)
        seen.add(name)
    return tuple(electrodes)


def _as_amplifier(name: str, source: LiveSource, labels: Sequence[str]) -> Amplifier:
    return Amplifier(
        name=name,
        rate_hz=source.rate_hz,
        bits=HOST_BITS,
        microvolts_per_count=HOST_UV_PER_COUNT,
        electrodes=_without_repeats(labels),
    )


def _labels(
    name: str, source: LiveSource, front: FrontEnd, electrodes: str | Sequence[str] | None
) -> tuple[str, ...]:
    """A label for each of the source's channels."""
    count = len(source.labels)
    if electrodes is not None:
        labels = split_names(electrodes)
        if len(labels) > count:
            raise InputError(f"{name} has {count} EEG channels, and --electrodes names {len(labels)}.")
    elif source.simulated and _suits_only_if_renamed(name, source, front):
        labels = electrodes_of(front.channels)  # its names mean nothing, so it may as well have the model's
    elif any(source.labels):
        labels = source.labels
    else:
        raise InputError(
            f"{name} does not name its {count} channels. Name them in their order with --electrodes."
        )
    unused = count - len(labels)
    return labels + (UNUSED_INPUT,) * unused


def _suits_only_if_renamed(name: str, source: LiveSource, front: FrontEnd) -> bool:
    """Whether the source has enough channels for the model, but not the model's electrodes."""
    as_named = _as_amplifier(name, source, source.labels)
    has_electrodes = all(as_named.terms(wanted) for wanted in front.channels)
    return not has_electrodes and len(electrodes_of(front.channels)) <= len(source.labels)
