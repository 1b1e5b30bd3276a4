"""A Cortex-M4 under Unicorn, with one of the chip models round it."""

import ctypes
import struct
from functools import cache
from pathlib import Path
from typing import Any

from unicorn import arm_const as arm
from unicorn import unicorn_const as uc
from unicorn.unicorn_py3.unicorn import Uc, UcError, uclib

from ....boards.board import Board
from ....boards.formats import read_flash
from ....compiler.arena import aligned
from ....core.cc import load_shared
from ....core.errors import unknown
from .chip import WHOLE_WORD, Chip, ChipFault, has_bit
from .nrf52840 import Nrf52840
from .stm32l432 import Stm32l432

CHIPS: dict[str, type[Chip]] = {"nrf52840": Nrf52840, "stm32l432": Stm32l432}
PAGE_BYTES = 4096
"""Unicorn maps memory in pages of this size."""
RAM_AT_POWER_UP = b"\xa5"
"""RAM is not zero then, and firmware that takes it to be must fail."""

# Arm's architecture gives every Cortex-M these regions and registers.
PERIPHERALS = range(0x4000_0000, 0x6000_0000)
SYSTEM = range(0xE000_0000, 0xE010_0000)
DWT_CTRL = 0xE000_1000
DWT_CTRL_CYCCNTENA = 1
DWT_CYCCNT = 0xE000_1004
NVIC_ISER = range(0xE000_E100, 0xE000_E120)
NVIC_ICER = range(0xE000_E180, 0xE000_E1A0)
VTOR = 0xE000_ED08
AIRCR = 0xE000_ED0C
AIRCR_RESET_REQUEST = 0x05FA_0004
DEMCR = 0xE000_EDFC
DEMCR_TRCENA = 1 << 24
SYSTEM_VECTORS = 16
"""The table of vectors has this many before that of interrupt 0."""
STACKED_BYTES = 32
"""What the core pushes as it takes an interrupt. It then aligns the stack to 8 bytes."""
THUMB_BIT = 1
WFI = b"\x30\xbf"

RETURN = 0x6000_0000
"""Where an interrupt handler returns to: a page that holds a WFI, which hands control back."""
NO_DEADLINE = 2**64 - 1
NO_END_ADDRESS = 0xFFFF_FFFF
MOST_RESETS = 3
BAUD_TOLERANCE = 0.02
"""The usual allowance for one end of a UART."""


class _Counter(ctypes.Structure):
    """As in count.c: the instructions so far. At the `deadline` the core is `stopped`."""

    _fields_ = (
        ("value", ctypes.c_uint64),
        ("deadline", ctypes.c_uint64),
        ("stopped", ctypes.c_uint64),
        ("stop", ctypes.c_void_p),
    )


@cache
def _counting_hook() -> Any:
    return load_shared(Path(__file__).with_name("count.c")).count


class Machine:
    """Time stands still while the core sleeps, so bytes arrive, and interrupt it, only then.

    The cycle counter steps once for each instruction.
    """

    def __init__(self, image: Path | bytes, board: Board) -> None:
        """`image` is an ELF file, or the content of the flash."""
        assert board.emulator and board.uart
        if board.emulator.machine not in CHIPS:
            raise unknown("Unicorn machine", board.emulator.machine, CHIPS)
        self._board = board
        self._baud = board.uart.baud
        self._kind = CHIPS[board.emulator.machine]
        self._count = _Counter(deadline=NO_DEADLINE, stop=ctypes.cast(uclib.uc_emu_stop, ctypes.c_void_p))
        self._in_interrupt = False
        self._feeds = 0
        self._fed_at = 0
        self.resets = 0
        self.chip = self._new_chip()
        self._core = Uc(uc.UC_ARCH_ARM, uc.UC_MODE_THUMB | uc.UC_MODE_MCLASS, arm.UC_CPU_ARM_CORTEX_M4)
        content = image if isinstance(image, bytes) else read_flash(image, board)
        self._map_memory(content)
        self._count_instructions()
        self._first_stack, self._entry = struct.unpack_from("<2I", content)
        self._start_core()

    def _map_memory(self, flash: bytes) -> None:
        board = self._board
        as_code = uc.UC_PROT_READ | uc.UC_PROT_EXEC
        as_data = uc.UC_PROT_READ | uc.UC_PROT_WRITE
        self._map(board.flash_origin, board.flash_bytes, as_code, flash)
        self._map(board.ram_origin, board.ram_bytes, as_data, RAM_AT_POWER_UP * board.ram_bytes)
        self._map(RETURN, len(WFI), as_code, WFI)
        for region in (PERIPHERALS, self.chip.KEPT):
            if region:
                self._core.mmio_map(
                    region.start, len(region), self._read, region.start, self._write, region.start
                )
        self._core.mmio_map(SYSTEM.start, len(SYSTEM), self._read_system, None, self._write_system, None)

    def _count_instructions(self) -> None:
        """The binding takes only Python functions as hooks, so this goes to the C interface."""
        handle = ctypes.byref(ctypes.c_size_t())
        counter = ctypes.byref(self._count)
        # A range that begins after its end stands for every address.
        begin = ctypes.c_uint64(1)
        end = ctypes.c_uint64(0)
        uclib.uc_hook_add(self._core._uch, handle, uc.UC_HOOK_CODE, _counting_hook(), counter, begin, end)

    def _start_core(self) -> None:
        """As it comes out of a reset."""
        self._system = {VTOR: self._board.flash_origin}
        self._enabled_interrupts = 0
        self._core.reg_write(arm.UC_ARM_REG_SP, self._first_stack)
        self._resume: int = self._entry

    def exchange(self, received: bytes) -> bytes:
        """Give bytes to the UART and run until the core sleeps. Returns what it has sent. The first call boots."""
        if received:
            self.chip.receive(received)
            self._interrupt(self.chip.interrupt)
        self._run(self._resume)
        while self._asks_for_reset():
            self._reset()
            self._run(self._resume)
        self._resume = self._core.reg_read(arm.UC_ARM_REG_PC)
        if not received:
            self._check_setup()
        sent = bytes(self.chip.outgoing)
        self.chip.outgoing.clear()
        return sent

    def disconnect_debugger(self) -> None:
        """What pyOCD does to a running chip as it leaves, which stops the cycle counter."""
        self._system[DEMCR] = 0

    def _new_chip(self) -> Chip:
        return self._kind()

    def _asks_for_reset(self) -> bool:
        return self._system.get(AIRCR) == AIRCR_RESET_REQUEST

    def _reset(self) -> None:
        self.resets += 1
        if self.resets > MOST_RESETS:
            raise ChipFault("The firmware resets the chip again and again.")
        kept = {address: value for address, value in self.chip.values.items() if address in self.chip.KEPT}
        self.chip = self._new_chip()
        self.chip.values |= kept
        self._start_core()

    def _map(self, origin: int, size: int, rights: int, content: bytes) -> None:
        start = origin - origin % PAGE_BYTES
        self._core.mem_map(start, aligned(origin + size - start, PAGE_BYTES), rights)
        self._core.mem_write(origin, content)

    def _run(self, address: int) -> None:
        try:
            self._core.emu_start(address | THUMB_BIT, NO_END_ADDRESS)
        except UcError as error:
            where = self._core.reg_read(arm.UC_ARM_REG_PC)
            raise ChipFault(f"The firmware crashed at address {where:#010x}: {error}.") from error

    def _interrupt(self, number: int) -> None:
        """Run its handler to the end, and leave the core as it was."""
        core = self._core
        saved = core.context_save()
        vector = self._system[VTOR] + 4 * (SYSTEM_VECTORS + number)
        handler = int.from_bytes(core.mem_read(vector, 4), "little")
        stack = core.reg_read(arm.UC_ARM_REG_SP) - STACKED_BYTES
        core.reg_write(arm.UC_ARM_REG_SP, stack - stack % 8)
        core.reg_write(arm.UC_ARM_REG_LR, RETURN | THUMB_BIT)
        self._in_interrupt = True
        self._run(handler)
        self._in_interrupt = False
        core.context_restore(saved)

    def _check_setup(self) -> None:
        chip = self.chip
        clock_hz = self._board.clock_hz
        if chip.clock_hz != clock_hz:
            raise ChipFault(f"The core runs at {chip.clock_hz:,.0f} Hz, and board.toml says {clock_hz:,}.")
        if fault := chip.uart_fault():
            raise ChipFault(f"{chip.UART} would not work: {fault}.")
        if abs(chip.baud / self._baud - 1) > BAUD_TOLERANCE:
            raise ChipFault(f"{chip.UART} runs at {chip.baud:,.0f} baud, and board.toml says {self._baud:,}.")
        if not has_bit(self._enabled_interrupts, chip.interrupt):
            raise ChipFault(f"{chip.UART} has interrupt {chip.interrupt}, which is not enabled.")

    def _read(self, core: Uc, offset: int, size: int, origin: int) -> int:
        return self.chip.read(origin + offset)

    def _write(self, core: Uc, offset: int, size: int, value: int, origin: int) -> None:
        chip = self.chip
        chip.write(origin + offset, value)
        if chip.feeds != self._feeds:
            self._note_feed()

    def _note_feed(self) -> None:
        unfed_s = (self._count.value - self._fed_at) / self._board.clock_hz
        if self.chip.watchdog_s and unfed_s > self.chip.watchdog_s:
            raise ChipFault(f"The watchdog would have reset the chip: it went unfed for {unfed_s:.3g} s.")
        self._feeds = self.chip.feeds
        self._fed_at = self._count.value

    def _counts_cycles(self) -> bool:
        is_enabled = self._system.get(DWT_CTRL, 0) & DWT_CTRL_CYCCNTENA
        is_powered = self._system.get(DEMCR, 0) & DEMCR_TRCENA
        return bool(is_enabled and is_powered)

    def _read_system(self, core: Uc, offset: int, size: int, _: None) -> int:
        address = SYSTEM.start + offset
        if address == DWT_CYCCNT and self._counts_cycles():
            return int(self._count.value) & WHOLE_WORD
        return self._system.get(address, 0)

    def _write_system(self, core: Uc, offset: int, size: int, value: int, _: None) -> None:
        address = SYSTEM.start + offset
        self._system[address] = value
        if address == AIRCR and value == AIRCR_RESET_REQUEST:
            core.emu_stop()
        elif address in NVIC_ISER:  # a bit for each interrupt, and so 8 for each byte
            self._enabled_interrupts |= value << (8 * (address - NVIC_ISER.start))
        elif address in NVIC_ICER:
            self._enabled_interrupts &= ~(value << (8 * (address - NVIC_ICER.start)))
