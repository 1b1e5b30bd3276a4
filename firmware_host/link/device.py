"""A device that runs preictal's firmware: the protocol's requests as methods."""

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.decision import UNKNOWN, Decisions
from ...core.errors import CheckFailed
from ...core.frontend.front_end import MAX_CHANNELS
from .. import former
from .frames import MAX_FRAME_BYTES, Kind
from .requests import Link, LinkLost, Refused

VERSION = 1
FIRST_PORTION_BYTES = 1024
PORTION_STEP_BYTES = 64
"""A portion of data grows by this much after a clean request, and is never cut to less."""
NO_CLOCK = -1

# The bits of a record's flags.
ACTIVE_FLAG = 1
ALARM_FLAG = 2
FAULT_FLAG = 4

Unit = Literal["instructions", "cycles"]
_UNITS: dict[int, Unit] = {1: "instructions", 2: "cycles"}
_HELLO = struct.Struct("<4B9I64s")
_AMPLIFIER = struct.Struct("<2I64s")
_TROUBLE = struct.Struct("<I")
_STATUS = struct.Struct("<3I")
_STAGE = np.dtype([("bytes", "<u4"), ("crc", "<u4"), ("work", "<u4")])


class _Hello(NamedTuple):
    """The fields of `_HELLO`. The board's name follows them."""

    version: int
    unit: int
    intact: int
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
    model_hash: bytes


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
    return np.dtype(
        [
            ("index", "<u4"),
            ("work", "<u4"),
            ("score", "<u2"),
            ("uncertainty", "<u2"),
            ("state", "u1"),
            ("flags", "u1"),
            ("logits", "i1", (outputs,)),
            ("muted", "u1", (math.ceil(judged_channels / 8),)),
        ]
    )


def as_decisions(records: Array, channels: int) -> Decisions:
    """`channels` are the model's. The records of a model that judges no contact tell of none of them."""
    flags = records["flags"]
    muted_bits = np.unpackbits(records["muted"], axis=1, bitorder="little")
    return Decisions(
        logits=records["logits"],
        score=records["score"].astype(np.int64),
        uncertainty=records["uncertainty"].astype(np.int64),
        state=records["state"].astype(np.int64),
        active=(flags & ACTIVE_FLAG) != 0,
        alarm=(flags & ALARM_FLAG) != 0,
        fault=(flags & FAULT_FLAG) != 0,
        muted=muted_bits[:, :channels].astype(bool),
    )


def on_the_wire(frames: Array, raw: bool = False) -> Array:
    """The model's samples as the protocol has them, or with `raw` an amplifier's counts."""
    return frames.astype("<i4" if raw else "<i2")


def _text(field: bytes) -> str:
    return field.rstrip(b"\0").decode(errors="replace")


def _read_identity(reply: bytes) -> Identity:
    hello = _Hello._make(_HELLO.unpack_from(reply))
    return Identity(
        unit=_UNITS.get(hello.unit),
        intact=bool(hello.intact),
        probe_slots=hello.probe_slots,
        max_data_bytes=hello.max_data_bytes,
        grain_bytes=hello.grain_bytes,
        outputs=hello.outputs,
        clock_hz=hello.clock_hz,
        checksum=hello.checksum,
        flash_bytes=hello.flash_bytes,
        ram_bytes=hello.ram_bytes,
        library_flash_bytes=hello.library_flash_bytes,
        library_ram_bytes=hello.library_ram_bytes,
        model_hash=_text(hello.model_hash),
        board=_text(reply[_HELLO.size :]),
    )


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
        identity = _read_identity(reply)
        for size in (identity.probe_slots, identity.max_data_bytes, identity.grain_bytes, identity.outputs):
            self._expect(0 < size < MAX_FRAME_BYTES, Kind.HELLO)
        self._expect(identity.clock_hz > 0, Kind.HELLO)
        return replace(identity, judged_channels=self._ask_for_trouble())

    def _ask_for_trouble(self) -> int:
        """From now on records tell of the fault, and of this many channels."""
        try:
            reply = self.link.request(Kind.TROUBLE)
        except Refused:
            return former.JUDGED_CHANNELS
        channels = int.from_bytes(reply, "little")
        self._expect(len(reply) == _TROUBLE.size and channels <= MAX_CHANNELS, Kind.TROUBLE)
        return channels

    @cached_property
    def raw_input(self) -> RawInput | None:
        """None for an image without an amplifier, which refuses the question as it does any that it does not know."""
        try:
            reply = self.link.request(Kind.AMPLIFIER)
        except Refused:
            return None
        self._expect(len(reply) == _AMPLIFIER.size, Kind.AMPLIFIER)
        max_data_bytes, grain_bytes, digest = _AMPLIFIER.unpack(reply)
        self._expect(0 < grain_bytes <= max_data_bytes < MAX_FRAME_BYTES, Kind.AMPLIFIER)
        return RawInput(max_data_bytes, grain_bytes, digest.decode(errors="replace"))

    def start(self, clock_s: int = UNKNOWN) -> None:
        """Begin an unbroken signal, whose first frame is at this second of the day."""
        self.link.request(Kind.START, struct.pack("<i", NO_CLOCK if clock_s == UNKNOWN else clock_s))

    def set_auxiliary(self, values: Array) -> None:
        self.link.request(Kind.AUXILIARY, values.astype("<i2").tobytes())

    def send(self, data: bytes, raw: bool = False) -> Iterator[Array]:
        """Send `data` of any length: samples, or with `raw` an amplifier's counts.

        For each request that it takes, yields the records that came back.
        """
        kind = Kind.RAW if raw else Kind.DATA
        limits = self.raw_input if raw and self.raw_input else self.identity
        start = 0
        while start < len(data):
            grains = max(min(self._portion_bytes, limits.max_data_bytes) // limits.grain_bytes, 1)
            end = start + grains * limits.grain_bytes
            retries_before = self.link.health.retries
            reply = self.link.request(kind, data[start:end])
            start = end
            # On a noisy line, short frames get through more often.
            if self.link.health.retries > retries_before:
                self._portion_bytes = max(self._portion_bytes * 3 // 4, PORTION_STEP_BYTES)
            else:
                self._portion_bytes = min(self._portion_bytes + PORTION_STEP_BYTES, limits.max_data_bytes)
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
        self._expect(len(reply) == _STATUS.size, Kind.STATUS)
        stack_bytes, damaged, overruns = _STATUS.unpack(reply)
        return Status(stack_bytes or None, damaged, overruns)

    def _expect(self, holds: bool, kind: Kind) -> None:
        if not holds:
            raise LinkLost(f"The device on {self.link.line.name} gave a malformed reply to {kind.name}.")
