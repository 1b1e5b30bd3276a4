"""Live EEG from a stream of the Lab Streaming Layer."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any

import numpy as np

from ...boards.amplifier import load_amplifier
from ...core.arrays import Floats
from ...core.errors import CheckFailed, InputError, unknown
from ...eeg.channels import microvolts
from .live_source import LiveSource, import_extra

SEARCH_S = 8.0
SEARCH_ROUND_S = 1.0
"""The network is asked for its streams in rounds of this length, until one has the name or `SEARCH_S` are over."""
ANSWER_S = 10.0
MOST_FRAMES_A_READ = 4096


class LslSource(LiveSource):
    """The one stream that is called `name`. A channel that has no unit is taken to be in microvolts."""

    def __init__(self, name: str) -> None:
        self._name = name
        lsl = import_extra("pylsl", "lsl")
        stream = _find_stream(lsl, name)
        if not stream.nominal_srate() or stream.channel_format() == lsl.cf_string:
            raise InputError(f"The LSL stream {name!r} is no EEG: it has no regular rate, or holds text.")
        self._inlet = lsl.StreamInlet(stream)
        self.rate_hz = float(stream.nominal_srate())
        with self._noticing_loss():
            info = self._inlet.info(ANSWER_S)
        if info.desc().child_value("manufacturer") == "Muse":  # as muselsl says of itself
            self.rail_uv = load_amplifier("muse").rail_uv
        labels = _channel_values(info, "label")
        units = _channel_values(info, "unit")
        self._to_microvolts = np.array([microvolts(unit) or np.nan for unit in units])
        self._is_voltage = ~np.isnan(self._to_microvolts)
        if not self._is_voltage.any():
            raise InputError(
                f"The LSL stream {name!r} is in {units[-1]!r}, which is no voltage. Send it in microvolts."
            )
        self.labels = tuple(compress(labels, self._is_voltage))

    @contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise CheckFailed(f"The LSL stream {self._name!r} is lost: {error}") from error

    def start(self) -> None:
        with self._noticing_loss():
            self._inlet.open_stream(ANSWER_S)

    def read(self) -> tuple[Floats, Floats]:
        with self._noticing_loss():
            samples, stamps = self._inlet.pull_chunk(0.0, MOST_FRAMES_A_READ)
        frames = np.array(samples, np.float64).reshape(len(stamps), len(self._to_microvolts))
        frames *= self._to_microvolts
        return frames[:, self._is_voltage], np.array(stamps, np.float64)

    def close(self) -> None:
        self._inlet.close_stream()


def _channel_values(info: Any, key: str) -> list[str]:
    """What a stream's description gives for this `key` of each channel, which is a blank if nothing."""
    node = info.desc().child("channels").child("channel")
    values = []
    for _ in range(info.channel_count()):
        values.append(node.child_value(key))
        node = node.next_sibling("channel")
    return values


def _find_stream(lsl: Any, name: str) -> Any:
    deadline = time.monotonic() + SEARCH_S
    while True:
        streams = lsl.resolve_streams(SEARCH_ROUND_S)
        named = [stream for stream in streams if stream.name() == name]
        if len(named) == 1:
            return named[0]
        if named:
            hosts = ", ".join(sorted(stream.hostname() for stream in named))
            raise InputError(
                f"{len(named)} LSL streams are called {name!r}, on {hosts}. Give each its own name."
            )
        if time.monotonic() > deadline:
            raise unknown("LSL stream", name, [stream.name() for stream in streams])
