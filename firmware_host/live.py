"""Passing live EEG to a device, for as long as it comes, in memory that does not grow."""

import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from ..boards.amplifier import Amplifier, electrodes_of, split_names
from ..core.arrays import Floats
from ..core.errors import CheckFailed, InputError, unknown
from ..core.frontend.front_end import FrontEnd
from ..core.frontend.raw import RawState
from ..core.pipeline import Pipeline
from ..eeg.channels import channel
from .decision_table import DecisionTable, StreamedDecision
from .link.device import Device
from .link.requests import DeviceReset
from .sources.brainflow import BrainFlowSource
from .sources.live_source import GapFiller, LiveSource
from .sources.lsl import LslSource
from .sources.recorder import Recorder
from .validation.replay import Follower, Resets

SOURCES: dict[str, Callable[[str], LiveSource]] = {"brainflow": BrainFlowSource, "lsl": LslSource}
POLL_S = 0.04
STALL_S = 10.0
HOST_UV_PER_COUNT = 1 / 32


def open_source(address: str) -> LiveSource:
    """The source at an `address` such as `brainflow:synthetic` or `lsl:NAME`."""
    kind, _, rest = address.partition(":")
    if not rest:
        raise InputError(f"--source must be brainflow:BOARD or lsl:NAME, not {address!r}.")
    if kind.lower() not in SOURCES:
        raise unknown("kind of source", kind, SOURCES)
    return SOURCES[kind.lower()](rest)


class LiveStream:
    """The EEG of a `source`, whose channels `electrodes` may name anew, on its way to a device.

    Where the device has a stage for the source's rate and electrodes, it gets counts. Otherwise the host does that
    stage's work, with the same arithmetic.
    """

    def __init__(
        self, name: str, source: LiveSource, pipeline: Pipeline, electrodes: str | Sequence[str] | None
    ) -> None:
        self._name, self.source, self._pipeline = name, source, pipeline
        self.labels = _labels(name, source, pipeline.front_end, electrodes)
        self._on_host = _as_amplifier(name, source, self.labels).stage(pipeline.front_end)
        self.frames = self.lost = 0
        self._recorder: Recorder | None = None

    @property
    def recording_failure(self) -> str | None:
        """Why the EEG is no longer recorded, if it was to be."""
        return self._recorder.failure if self._recorder else None

    def wire(self, amplifier: Amplifier) -> Amplifier:
        """An `amplifier` that does not name its electrodes gets those of the source."""
        if not amplifier.electrodes:
            labels = _as_amplifier(self._name, self.source, self.labels).electrodes
            amplifier = replace(amplifier, electrodes=labels[: amplifier.inputs])
        self.columns_for(amplifier)
        return amplifier

    def columns_for(self, amplifier: Amplifier) -> list[int]:
        """For each electrode of the `amplifier`, the source's channel. One that the model does not use gets any."""
        names, stage = (
            [channel(label).name for label in self.labels],
            amplifier.stage(self._pipeline.front_end),
        )
        used = {
            place: channel(stage.electrodes[place]).name for terms in stage.channels for place, _ in terms
        }
        lacking = [name for name in used.values() if name not in names]
        if lacking or not math.isclose(stage.rate_hz, self.source.rate_hz, rel_tol=1e-4):
            raise InputError(
                f"The export takes {', '.join(used.values())} at {stage.rate_hz:g} Hz from {amplifier.name}, and "
                f"{self._name} gives {', '.join(self.labels)} at {self.source.rate_hz:g} Hz. Name the source's "
                "channels with --electrodes, or export with this source's amplifier, or with none."
            )
        return [names.index(used[place]) if place in used else 0 for place in range(len(stage.electrodes))]

    def play(
        self,
        arrivals: Iterator[tuple[Floats, float]],
        device: Device,
        amplifier: Amplifier | None,
        table: DecisionTable,
    ) -> Iterator[StreamedDecision]:
        """After a reset the device begins a new signal, since live EEG cannot be played again."""
        front, rate_hz = self._pipeline.front_end, self.source.rate_hz
        stage = amplifier.stage(front) if amplifier else None
        columns = self.columns_for(amplifier) if amplifier else []
        resets, follower, origin_s = Resets(device), None, 0.0
        for microvolts, behind_s in arrivals:
            if front.filter.contact:
                microvolts = np.where(abs(microvolts) < self.source.rail_uv, microvolts, np.nan)
            try:
                if follower is None:
                    now, origin_s = datetime.now(), (self.frames - len(microvolts)) / rate_hz
                    clock_s = 3600 * now.hour + 60 * now.minute + now.second
                    follower, on_host = (
                        Follower(device, self._pipeline, stage, clock_s),
                        RawState(self._on_host),
                    )
                frames = (
                    stage.counts(microvolts[:, columns])
                    if stage
                    else on_host.push(self._on_host.counts(microvolts))
                )
                for batch in follower.push(frames):
                    numbers, resets.count = batch.first + np.arange(len(batch.records)), 0
                    times_s = origin_s + front.window_s + numbers * front.hop_s
                    yield from table.add(batch, self._name, times_s.tolist(), 0, behind_s, device.link.health)
            except DeviceReset:
                resets.recover()
                follower = None

    def arrivals(
        self, record: Path | None, duration_s: float | None
    ) -> Generator[tuple[Floats, float], None, None]:
        """Frames with their gaps filled, and how long the first of them has waited to be read."""
        source, limit = self.source, round(duration_s * self.source.rate_hz) if duration_s else math.inf
        gaps = GapFiller(source.rate_hz, len(self.labels))
        with ExitStack() as stack:
            if record:
                self._recorder = Recorder(record, self.labels, source.rate_hz, source.simulated)
                stack.callback(self._recorder.close)
            source.start()
            heard = asked = time.monotonic()
            while self.frames < limit and not source.ended:
                time.sleep(max(asked + POLL_S - time.monotonic(), 0))
                before, asked = asked, time.monotonic()
                frames, stamps = source.read()
                heard = asked if len(frames) else heard
                stalled = asked - heard > STALL_S
                frames = gaps.push(frames, stamps, source.ended or stalled)
                frames = frames[: int(min(limit - self.frames, len(frames)))]
                self.frames, self.lost = (
                    self.frames + len(frames),
                    self.lost + int(np.isnan(frames).all(axis=1).sum()),
                )
                if len(frames):
                    if self._recorder:
                        self._recorder.write(frames)
                    yield frames, asked - before
                if stalled:
                    raise CheckFailed(
                        f"{self._name} has stalled: it sent nothing for {STALL_S:g} s, so nobody is being watched. "
                        "Check its battery and its link."
                    )


def _as_amplifier(name: str, source: LiveSource, labels: Sequence[str]) -> Amplifier:
    """Of two channels with one name, the first is used."""
    names = [channel(label).name for label in labels]
    once = tuple(label if names[place] not in names[:place] else "-" for place, label in enumerate(labels))
    return Amplifier(
        name=name, rate_hz=source.rate_hz, bits=26, microvolts_per_count=HOST_UV_PER_COUNT, electrodes=once
    )


def _labels(
    name: str, source: LiveSource, front: FrontEnd, electrodes: str | Sequence[str] | None
) -> tuple[str, ...]:
    count, given = len(source.labels), None if electrodes is None else split_names(electrodes)
    if given is None and source.simulated:  # its names mean nothing, so it may as well have the model's
        as_it_is, needed = _as_amplifier(name, source, source.labels), electrodes_of(front.channels)
        if not all(map(as_it_is.terms, front.channels)) and len(needed) <= count:
            given = needed
    if given is None:
        if not any(source.labels):
            raise InputError(
                f"{name} does not name its {count} channels. Name them in their order with --electrodes."
            )
        return source.labels
    if len(given) > count:
        raise InputError(f"{name} has {count} EEG channels, and --electrodes names {len(given)}.")
    return (*given, *["-"] * (count - len(given)))
