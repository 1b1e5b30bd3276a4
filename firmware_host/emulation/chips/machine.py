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
from ....core.cc import load_shared
from ....core.errors import unknown
from .chip import Chip, ChipFault
from .nrf52840 import Nrf52840
from .stm32l432 import Stm32l432

CHIPS: dict[str, type[Chip]] = {"nrf52840": Nrf52840, "stm32l432": Stm32l432}
PAGE_BYTES = 4096
PERIPHERALS, PERIPHERAL_BYTES = 0x4000_0000, 0x2000_0000
SYSTEM, SYSTEM_BYTES = 0xE000_0000, 0x10_0000
DWT_CTRL, DWT_CYCCNT, DEMCR = 0xE000_1000, 0xE000_1004, 0xE000_EDFC
NVIC_ISER, NVIC_ICER, VTOR = 0xE000_E100, 0xE000_E180, 0xE000_ED08
TRCENA = 1 << 24
AIRCR, RESET_REQUEST = 0xE000_ED0C, 0x05FA_0004
MOST_RESETS = 3
RETURN = 0x6000_0000
"""Where an interrupt handler returns to: a page that holds a WFI, which hands control back."""
WFI = b"\x30\xbf"
STACKED_BYTES = 32
BAUD_TOLERANCE = 0.02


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
        self._board, self._baud, self._kind = board, board.uart.baud, CHIPS[board.emulator.machine]
        self._count = _Counter(deadline=2**64 - 1, stop=ctypes.cast(uclib.uc_emu_stop, ctypes.c_void_p))
        self._interrupted = False
        self.chip = self._new_chip()
        self._system: dict[int, int] = {VTOR: board.flash_origin}
        self._allowed = self._feeds = self._fed_at = 0
        self._core = core = Uc(uc.UC_ARCH_ARM, uc.UC_MODE_THUMB | uc.UC_MODE_MCLASS, arm.UC_CPU_ARM_CORTEX_M4)
        content = image if isinstance(image, bytes) else read_flash(image, board)
        code = uc.UC_PROT_READ | uc.UC_PROT_EXEC
        self._map(board.flash_origin, board.flash_bytes, code, content)
        # RAM is not zero at power-up.
        self._map(
            board.ram_origin, board.ram_bytes, uc.UC_PROT_READ | uc.UC_PROT_WRITE, b"\xa5" * board.ram_bytes
        )
        self._map(RETURN, len(WFI), code, WFI)
        core.mmio_map(PERIPHERALS, PERIPHERAL_BYTES, self._read, PERIPHERALS, self._write, PERIPHERALS)
        if kept := self.chip.KEPT:
            core.mmio_map(kept.start, len(kept), self._read, kept.start, self._write, kept.start)
        core.mmio_map(SYSTEM, SYSTEM_BYTES, self._read_system, None, self._write_system, None)
        # The binding takes only Python functions as hooks, so this goes to the C interface.
        everywhere = ctypes.c_uint64(1), ctypes.c_uint64(0)
        handle, counter = ctypes.byref(ctypes.c_size_t()), ctypes.byref(self._count)
        uclib.uc_hook_add(core._uch, handle, uc.UC_HOOK_CODE, _counting_hook(), counter, *everywhere)
        self._stack, self._entry = struct.unpack_from("<2I", content)
        self._resume = self._entry
        core.reg_write(arm.UC_ARM_REG_SP, self._stack)
        self.resets = 0

    def exchange(self, received: bytes) -> bytes:
        """Give bytes to the UART and run until the core sleeps. Returns what it has sent. The first call boots."""
        if received:
            self.chip.receive(received)
            self._interrupt(self.chip.interrupt)
        self._run(self._resume)
        while self._system.get(AIRCR) == RESET_REQUEST:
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

    def _reset(self) -> None:
        self.resets += 1
        if self.resets > MOST_RESETS:
            raise ChipFault("The firmware resets the chip again and again.")
        before, self.chip = self.chip, self._new_chip()
        self.chip.values |= {
            address: value for address, value in before.values.items() if address in before.KEPT
        }
        self._system, self._allowed = {VTOR: self._board.flash_origin}, 0
        self._core.reg_write(arm.UC_ARM_REG_SP, self._stack)
        self._resume = self._entry

    def _map(self, origin: int, size: int, rights: int, content: bytes) -> None:
        start = origin - origin % PAGE_BYTES
        self._core.mem_map(start, -(-(origin + size - start) // PAGE_BYTES) * PAGE_BYTES, rights)
        self._core.mem_write(origin, content)

    def _run(self, address: int) -> None:
        try:
            self._core.emu_start(address | 1, 0xFFFF_FFFF)
        except UcError as error:
            where = self._core.reg_read(arm.UC_ARM_REG_PC)
            raise ChipFault(f"The firmware crashed at address {where:#010x}: {error}.") from error

    def _interrupt(self, number: int) -> None:
        core, saved = self._core, self._core.context_save()
        vector = self._system[VTOR] + 4 * (16 + number)
        core.reg_write(arm.UC_ARM_REG_SP, core.reg_read(arm.UC_ARM_REG_SP) - STACKED_BYTES & ~7)
        core.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        self._interrupted = True
        self._run(int.from_bytes(core.mem_read(vector, 4), "little"))
        self._interrupted = False
        core.context_restore(saved)

    def _check_setup(self) -> None:
        chip, clock_hz = self.chip, self._board.clock_hz
        if chip.clock_hz != clock_hz:
            raise ChipFault(f"The core runs at {chip.clock_hz:,.0f} Hz, and board.toml says {clock_hz:,}.")
        if fault := chip.uart_fault():
            raise ChipFault(f"{chip.UART} would not work: {fault}.")
        if abs(chip.baud / self._baud - 1) > BAUD_TOLERANCE:
            raise ChipFault(f"{chip.UART} runs at {chip.baud:,.0f} baud, and board.toml says {self._baud:,}.")
        if not self._allowed >> chip.interrupt & 1:
            raise ChipFault(f"{chip.UART} has interrupt {chip.interrupt}, which is not enabled.")

    def _read(self, core: Uc, offset: int, size: int, origin: int) -> int:
        return self.chip.read(origin + offset)

    def _write(self, core: Uc, offset: int, size: int, value: int, origin: int) -> None:
        chip = self.chip
        chip.write(origin + offset, value)
        if chip.feeds != self._feeds:
            hungry_s = (self._count.value - self._fed_at) / self._board.clock_hz
            if chip.watchdog_s and hungry_s > chip.watchdog_s:
                raise ChipFault(
                    f"The watchdog would have reset the chip: it went unfed for {hungry_s:.3g} s."
                )
            self._feeds, self._fed_at = chip.feeds, self._count.value

    def _read_system(self, core: Uc, offset: int, size: int, _: None) -> int:
        address, values = SYSTEM + offset, self._system
        if address == DWT_CYCCNT and values.get(DWT_CTRL, 0) & 1 and values.get(DEMCR, 0) & TRCENA:
            return int(self._count.value) & 0xFFFF_FFFF
        return values.get(address, 0)

    def _write_system(self, core: Uc, offset: int, size: int, value: int, _: None) -> None:
        address = SYSTEM + offset
        self._system[address] = value
        if (address, value) == (AIRCR, RESET_REQUEST):
            core.emu_stop()
        elif NVIC_ISER <= address < NVIC_ISER + 32:
            self._allowed |= value << 8 * (address - NVIC_ISER)
        elif NVIC_ICER <= address < NVIC_ICER + 32:
            self._allowed &= ~(value << 8 * (address - NVIC_ICER))
