"""Live EEG from a stream of the Lab Streaming Layer."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...boards.amplifier import load_amplifier
from ...core.arrays import Floats
from ...core.errors import CheckFailed, InputError, unknown
from ...eeg.channels import microvolts
from .live_source import LiveSource, import_extra

SEARCH_S = 8.0
ANSWER_S = 10.0


class LslSource(LiveSource):
    """The one stream that is called `name`. A channel that has no unit is taken to be in microvolts."""

    def __init__(self, name: str) -> None:
        lsl, self._name = import_extra("pylsl", "lsl"), name
        found = _find(lsl, name)
        if not found.nominal_srate() or found.channel_format() == lsl.cf_string:
            raise InputError(f"The LSL stream {name!r} is no EEG: it has no regular rate, or holds text.")
        self._inlet, self.rate_hz = lsl.StreamInlet(found), float(found.nominal_srate())
        with self._noticing_loss():
            info = self._inlet.info(ANSWER_S)
        if info.desc().child_value("manufacturer") == "Muse":  # as muselsl says of itself
            self.rail_uv = load_amplifier("muse").rail_uv
        node, labels, factors = info.desc().child("channels").child("channel"), [], []
        for _ in range(found.channel_count()):
            label, unit = node.child_value("label"), node.child_value("unit")
            labels.append(label)
            factors.append(microvolts(unit) or np.nan)
            node = node.next_sibling("channel")
        if np.isnan(factors).all():
            raise InputError(
                f"The LSL stream {name!r} is in {unit!r}, which is no voltage. Send it in microvolts."
            )
        self._voltages = ~np.isnan(factors)
        self.labels, self._factors = tuple(np.compress(self._voltages, labels).tolist()), np.array(factors)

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
            frames, stamps = self._inlet.pull_chunk(0.0, 4096)
        scaled = np.array(frames, np.float64).reshape(len(stamps), len(self._factors)) * self._factors
        return scaled[:, self._voltages], np.array(stamps, np.float64)

    def close(self) -> None:
        self._inlet.close_stream()


def _find(lsl: Any, name: str) -> Any:
    deadline = time.monotonic() + SEARCH_S
    while True:
        streams = lsl.resolve_streams(1.0)
        found = [stream for stream in streams if stream.name() == name]
        if len(found) == 1:
            return found[0]
        if found:
            hosts = ", ".join(sorted(stream.hostname() for stream in found))
            raise InputError(
                f"{len(found)} LSL streams are called {name!r}, on {hosts}. Give each its own name."
            )
        if time.monotonic() > deadline:
            raise unknown("LSL stream", name, [stream.name() for stream in streams])
