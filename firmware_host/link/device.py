"""A device that runs preictal's firmware: the protocol's requests as methods."""

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ...core.arrays import Array
from ...core.decision import UNKNOWN, Decisions
from ...core.errors import CheckFailed
from ...core.frontend.front_end import MAX_CHANNELS
from .frames import MAX_FRAME_BYTES, Kind
from .requests import Link, LinkLost, Refused

VERSION = 1
FIRST_PORTION_BYTES = 1024
PORTION_STEP_BYTES = 64

Unit = Literal["instructions", "cycles"]
_UNITS: dict[int, Unit] = {1: "instructions", 2: "cycles"}
_HELLO = struct.Struct("<4B9I64s")
_AMPLIFIER = struct.Struct("<2I64s")
_STAGE = np.dtype([("bytes", "<u4"), ("crc", "<u4"), ("work", "<u4")])


@dataclass(frozen=True)
class Identity:
    """What a device says of itself. `intact` tells whether its image still has the checksum that it was
    built with. `unit` is None if it can count neither instructions nor cycles. Each decision tells of `judged_channels`
    whether they are muted.
    """

    unit: Unit | None
    intact: bool
    probe_slots: int
    max_data_bytes: int
    grain_bytes: int
    outputs: int
    clock_hz: int
    checksum: int
    flash_bytes: int
    ram_bytes: int
    library_flash_bytes: int
    library_ram_bytes: int
    model_hash: str
    board: str
    judged_channels: int = 0


@dataclass(frozen=True)
class RawInput:
    """What a device says of its stage for an amplifier's counts."""

    max_data_bytes: int
    grain_bytes: int
    hash: str


@dataclass(frozen=True)
class Status:
    stack_bytes: int | None
    damaged_frames: int
    overruns: int


def record_type(outputs: int, judged_channels: int = 0) -> np.dtype[np.void]:
    """One decision on the wire. `work` is the library's since the decision before."""
    numbers = [("index", "<u4"), ("work", "<u4"), ("score", "<u2"), ("uncertainty", "<u2")]
    arrays = [("logits", "i1", (outputs,)), ("muted", "u1", (math.ceil(judged_channels / 8),))]
    return np.dtype([*numbers, ("state", "u1"), ("flags", "u1"), *arrays])


def as_decisions(records: Array, channels: int) -> Decisions:
    """`channels` are the model's. The records of a run of format 1 or 2 tell of none of them."""
    score, uncertainty, state = (records[name].astype(np.int64) for name in ("score", "uncertainty", "state"))
    active, alarm, fault = (records["flags"] & bit > 0 for bit in (1, 2, 4))
    muted = np.unpackbits(records["muted"], axis=1, bitorder="little")[:, :channels].astype(bool)
    return Decisions(records["logits"], score, uncertainty, state, active, alarm, fault, muted)


class Device:
    """`counts_as` overrides the unit that the device claims, for an emulator that it cannot see through."""

    def __init__(self, link: Link, counts_as: Unit | None = None) -> None:
        self.link = link
        identity = self._hello()
        self.identity = replace(identity, unit=counts_as) if counts_as else identity
        self._record = record_type(identity.outputs, identity.judged_channels)
        self._portion_bytes = FIRST_PORTION_BYTES

    def reopen(self) -> None:
        """Open a new session. After a reset, the device takes no other request."""
        self.link.health.resets += 1
        if replace(self._hello(), unit=self.identity.unit) != self.identity:
            raise LinkLost(f"The device on {self.link.line.name} came back from a reset with another image.")

    def _hello(self) -> Identity:
        try:
            reply = self.link.request(Kind.HELLO)
        except Refused as error:
            raise CheckFailed(
                f"The device on {self.link.line.name} runs the wearable monitor, which takes no samples over serial. "
                "Flash the test image for that. The monitor's events are fetched with: preictal log"
            ) from error
        if reply[:1] != bytes([VERSION]):
            raise CheckFailed(
                f"The firmware on {self.link.line.name} speaks protocol {int.from_bytes(reply[:1])}, and this "
                f"preictal protocol {VERSION}. Export and flash it again."
            )
        self._expect(len(reply) >= _HELLO.size, Kind.HELLO)
        _, unit, intact, *numbers, model_hash = _HELLO.unpack_from(reply)
        texts = [text.rstrip(b"\0").decode(errors="replace") for text in (model_hash, reply[_HELLO.size :])]
        identity = Identity(_UNITS.get(unit), bool(intact), *numbers, *texts)
        sizes = identity.probe_slots, identity.max_data_bytes, identity.grain_bytes, identity.outputs
        self._expect(min(*sizes, identity.clock_hz) > 0 and max(sizes) < MAX_FRAME_BYTES, Kind.HELLO)
        return replace(identity, judged_channels=self._ask_for_trouble())

    def _ask_for_trouble(self) -> int:
        """From now on records tell of the fault, and of this many channels. An earlier release's image refuses."""
        try:
            reply = self.link.request(Kind.TROUBLE)
        except Refused:
            return 0
        channels = int.from_bytes(reply, "little")
        self._expect(len(reply) == 4 and channels <= MAX_CHANNELS, Kind.TROUBLE)
        return channels

    @cached_property
    def raw_input(self) -> RawInput | None:
        """None for an image without an amplifier, which refuses the question as it does any that it does not know."""
        try:
            reply = self.link.request(Kind.AMPLIFIER)
        except Refused:
            return None
        self._expect(len(reply) == _AMPLIFIER.size, Kind.AMPLIFIER)
        most, grain, digest = _AMPLIFIER.unpack(reply)
        self._expect(0 < grain <= most < MAX_FRAME_BYTES, Kind.AMPLIFIER)
        return RawInput(most, grain, digest.decode(errors="replace"))

    def start(self, clock_s: int = UNKNOWN) -> None:
        """Begin an unbroken signal, whose first frame is at this second of the day."""
        self.link.request(Kind.START, struct.pack("<i", -1 if clock_s == UNKNOWN else clock_s))

    def set_auxiliary(self, values: Array) -> None:
        self.link.request(Kind.AUXILIARY, values.astype("<i2").tobytes())

    def send(self, data: bytes, raw: bool = False) -> Iterator[Array]:
        """Send `data` of any length: samples, or with `raw` an amplifier's counts.

        For each request that it takes, yields the records that came back.
        """
        kind, sizes = (Kind.RAW, self.raw_input or self.identity) if raw else (Kind.DATA, self.identity)
        most, grain, start = sizes.max_data_bytes, sizes.grain_bytes, 0
        while start < len(data):
            size, retries = max(min(self._portion_bytes, most) // grain, 1) * grain, self.link.health.retries
            reply = self.link.request(kind, data[start : start + size])
            start += size
            # On a noisy line, short frames get through more often.
            if self.link.health.retries > retries:
                self._portion_bytes = max(self._portion_bytes * 3 // 4, PORTION_STEP_BYTES)
            else:
                self._portion_bytes = min(self._portion_bytes + PORTION_STEP_BYTES, most)
            self._expect(len(reply) % self._record.itemsize == 0, kind)
            yield np.frombuffer(reply, self._record)

    def push(self, values: Array, raw: bool = False) -> Array:
        """The records of the decisions that `values` complete. With `raw`, they are an amplifier's counts."""
        return np.concatenate([np.empty(0, self._record), *self.send(values.tobytes(), raw)])

    def probe(self, first_stage: int, limits: Sequence[int] = (), *, restart: bool = False) -> None:
        """Watch `probe_slots` stages. Of each, `limits` says how many bytes go into its CRC."""
        self.link.request(Kind.PROBE, struct.pack(f"<iI{len(limits)}I", first_stage, restart, *limits))

    def stages(self) -> Array:
        """End the probing. For each stage watched: the `bytes` that it made, their `crc`, and its `work`."""
        reply = self.link.request(Kind.STAGES)
        self._expect(len(reply) == self.identity.probe_slots * _STAGE.itemsize, Kind.STAGES)
        return np.frombuffer(reply, _STAGE)

    def status(self) -> Status:
        reply = self.link.request(Kind.STATUS)
        self._expect(len(reply) == 12, Kind.STATUS)
        stack_bytes, damaged, overruns = struct.unpack("<3I", reply)
        return Status(stack_bytes or None, damaged, overruns)

    def _expect(self, holds: bool, kind: Kind) -> None:
        if not holds:
            raise LinkLost(f"The device on {self.link.line.name} gave a malformed reply to {kind.name}.")
