"""Wearing a standalone image in the emulator, and seeing what it decides from outside."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection

from ...boards.board import Board
from ...boards.formats import MAX_ELF_BYTES, read_flash
from ...compiler.host import decision_layout
from ...core.arrays import Array
from ...core.errors import InputError
from ...core.files import read_limited
from ...core.pipeline import Pipeline
from ..emulation.chips.ads129x import Converters
from ..emulation.chips.log_flash import LogFlash
from ..emulation.chips.worn_machine import WornMachine
from ..link.requests import Link
from .monitor import Monitor

PRESS_S = 0.2
"""The button is held for this long, and then left for as long. The monitor takes an eighth of a second for bounce."""
WAKING_S = 0.02
"""The monitor is given this long to turn its UART on."""
STACK_PAINT = 0xC5A7E11D
"""What startup.c fills the free RAM with."""
NO_DECISION = 2**32 - 1
"""The index of the monitor's decision before it has made one."""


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
        addresses = {}
        if isinstance(table, SymbolTableSection):
            addresses = {symbol.name: symbol["st_value"] for symbol in table.iter_symbols()}
        if "monitor_decision" not in addresses or "zeros_end" not in addresses:
            raise InputError(
                f"{elf} is not a wearable image. Make one with: preictal export RUN --target wearable"
            )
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

    def __init__(
        self, image: WearableImage, pipeline: Pipeline, flash: LogFlash, converters: Converters
    ) -> None:
        self.machine = WornMachine(image.content, image.board, flash, converters)
        self.machine.on_feed = self._look
        self.seen: list[Seen] = []
        self.alarm_pin = False
        self.cannot_see = True
        self._image = image
        self._last_index = NO_DECISION
        self._struct = decision_layout(pipeline)

    def run_until_decisions(self, count: int, end_s: float) -> bool:
        """Whether the monitor has made `count` decisions by the time `end_s`."""
        return self.machine.run(end_s - self.machine.now_s, until=lambda: len(self.seen) >= count)

    def press_button(self) -> None:
        for down in (True, False):
            self.machine.chip.button_down = down
            self.machine.run(PRESS_S)

    def ask(self) -> Monitor:
        """The monitor, over its UART. That is woken first, so that no time depends on this computer's."""
        self.machine.write(b"\0")
        self.machine.run(WAKING_S)
        return Monitor(Link(self.machine))

    def fill_in(self, records: Array) -> None:
        """The first decisions, as the test image would have sent them. Work is the whole image's."""
        seen = self.seen[: len(records)]
        structs = np.frombuffer(b"".join(decision.raw for decision in seen), self._struct)
        for name in ("index", "score", "uncertainty", "state", "logits"):
            records[name] = structs[name]
        flags = np.stack([structs["active"], structs["alarm"], structs["fault"]], axis=1)
        records["flags"] = np.packbits(flags, axis=1, bitorder="little")[:, 0]
        records["muted"] = structs["muted"][:, : records["muted"].shape[1]]
        records["work"] = np.diff([decision.instructions for decision in seen], prepend=0)

    def stack_bytes(self) -> int:
        """The most that was ever in use. The stack grows down from the end of RAM, over the paint."""
        board = self._image.board
        start = self._image.variables_end
        words = np.frombuffer(
            self.machine.read_memory(start, board.ram_origin + board.ram_bytes - start), "<u4"
        )
        lowest_used = np.flatnonzero(words != STACK_PAINT)[0]
        return words[lowest_used:].nbytes

    def _look(self) -> None:
        """The monitor feeds its watchdog whenever it has set its pins, and so after each decision."""
        machine = self.machine
        self.alarm_pin = bool(machine.chip.level(machine.wiring.alarm))
        self.cannot_see = machine.chip.level(machine.wiring.blind_light) is False  # it is lit when low
        raw = machine.read_memory(self._image.decision_address, self._struct.itemsize)
        index = int.from_bytes(raw[:4], "little")
        if index not in (self._last_index, NO_DECISION):
            self.seen.append(Seen(raw, machine.now_s, machine.instructions, self.alarm_pin))
        self._last_index = index
