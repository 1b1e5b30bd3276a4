"""Wearing a standalone image in the emulator, and seeing what it decides from outside."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from elftools.elf.elffile import ELFFile

from ...boards.board import Board
from ...boards.formats import MAX_ELF_BYTES, read_flash
from ...core.arrays import Array
from ...core.decision import Decisions
from ...core.errors import InputError
from ...core.files import read_limited
from ...core.pipeline import Pipeline
from ..emulation.chips.ads129x import Converters
from ..emulation.chips.log_flash import LogFlash
from ..emulation.chips.worn_machine import WornMachine

PRESS_S = 0.2
STACK_PAINT = (0xC5A7E11D).to_bytes(4, "little")
"""As in startup.c."""
NO_DECISION = 2**32 - 1


@dataclass(frozen=True)
class WearableImage:
    """The flash `content` of an image, and where in RAM it keeps its newest decision and ends its variables."""

    board: Board
    content: bytes
    decision_address: int
    variables_end: int

    @classmethod
    def read(cls, elf: Path, board: Board) -> Self:
        content = read_flash(elf, board)
        table = ELFFile(io.BytesIO(read_limited(elf, MAX_ELF_BYTES))).get_section_by_name(".symtab")
        addresses = {symbol.name: symbol["st_value"] for symbol in table.iter_symbols()} if table else {}
        if not {"monitor_decision", "zeros_end"} <= addresses.keys():
            raise InputError(f"{elf} is not a wearable image. Make one with: preictal export RUN --target wearable")
        return cls(board, content, addresses["monitor_decision"], addresses["zeros_end"])

    def erased_log(self) -> LogFlash:
        assert self.board.wearable
        return LogFlash(b"\xff" * self.board.wearable.log_bytes)


@dataclass(frozen=True)
class Seen:
    """The moment at which the monitor had acted on a decision, whose C struct is `raw`."""

    raw: bytes
    time_s: float
    instructions: int
    alarm_pin: bool


class Wearer:
    """One session: the `machine` starts with the `flash` that the last one left."""

    def __init__(self, image: WearableImage, pipeline: Pipeline, flash: LogFlash, converters: Converters) -> None:
        self.machine = WornMachine(image.content, image.board, flash, converters)
        self.machine.on_feed = self._look
        self.seen: list[Seen] = []
        self.alarm_pin_rises = 0
        self._image, self._channels = image, len(pipeline.front_end.channels)
        self._index, self._alarm_pin = NO_DECISION, False
        self._struct = np.dtype(
            [
                *[("index", "<u4"), ("score", "<u2"), ("uncertainty", "<u2")],
                *[("state", "u1"), ("active", "?"), ("alarm", "?"), ("logits", "i1", (pipeline.logits,))],
                *[("fault", "?"), ("muted", "u1", (math.ceil(self._channels / 8),))],
            ]
        )

    def press_button(self) -> None:
        for down in (True, False):
            self.machine.chip.button_down = down
            self.machine.run(PRESS_S)

    @property
    def records(self) -> Array:
        return np.frombuffer(b"".join(seen.raw for seen in self.seen), self._struct)

    def decisions(self, judged_channels: int) -> Decisions:
        records = self.records
        numbers = (records[name].astype(np.int64) for name in ("score", "uncertainty", "state"))
        score, uncertainty, state = numbers
        muted = np.unpackbits(records["muted"], axis=1, bitorder="little")[:, :judged_channels].astype(bool)
        flags = records["active"], records["alarm"], records["fault"]
        return Decisions(records["logits"], score, uncertainty, state, *flags, muted)

    def stack_bytes(self) -> int:
        board, start = self._image.board, self._image.variables_end
        free = self.machine.read_memory(start, board.ram_origin + board.ram_bytes - start)
        used = np.flatnonzero(np.frombuffer(free, "S4") != STACK_PAINT)
        return len(free) - 4 * int(used[0])

    def _look(self) -> None:
        """The monitor feeds its watchdog whenever it has set its pins, and so after each decision."""
        machine = self.machine
        alarm_pin = bool(machine.chip.level(machine.wiring.alarm))
        if alarm_pin and not self._alarm_pin:
            self.alarm_pin_rises += 1
        self._alarm_pin = alarm_pin
        raw = machine.read_memory(self._image.decision_address, self._struct.itemsize)
        index = int.from_bytes(raw[:4], "little")
        if index not in (self._index, NO_DECISION):
            self.seen.append(Seen(raw, machine.now_s, machine.instructions, alarm_pin))
        self._index = index
