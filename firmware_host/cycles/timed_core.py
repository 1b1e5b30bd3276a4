"""A Cortex-M4 under Unicorn that calls an image's functions, and counts the cycles that they would take."""

import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection
from unicorn import arm_const as arm
from unicorn import unicorn_const as uc
from unicorn.unicorn_py3.unicorn import Uc, uclib

from ...boards.board import Board, Timing
from ...boards.formats import read_flash
from ...core.arrays import ceil_div
from ...core.cc import load_shared

PAGE_BYTES = 4096
RETURN = 0x9000_0000
"""Where a call returns to. The memory after it is the caller's, for arguments."""
ARGUMENTS, ARGUMENT_BYTES = RETURN + PAGE_BYTES, PAGE_BYTES
BX_LR = b"\x70\x47"
"""The instruction that returns from a function."""
NO_REGISTER = 16
"""As NONE in clock.c."""


class LimitReached(Exception):
    """The core has run as many instructions as it was allowed, and can run no more."""


class _Cache(ctypes.Structure):
    _fields_: ClassVar = [("used", ctypes.c_void_p), ("lines", ctypes.c_void_p), ("size", ctypes.c_uint32)]


class Clock(ctypes.Structure):
    """As `clock` in clock.c. `waits` are those of the `cycles` that the flash took."""

    _fields_: ClassVar = [
        ("instructions", ctypes.c_uint64),
        ("cycles", ctypes.c_uint64),
        ("waits", ctypes.c_uint64),
        ("limit", ctypes.c_uint64),
        ("stop", ctypes.c_void_p),
        ("read_register", ctypes.c_void_p),
        ("flash", ctypes.c_void_p),
        ("engine", ctypes.c_void_p),
        ("registers", ctypes.c_int * 15),
        ("origin", ctypes.c_uint32),
        ("flash_bytes", ctypes.c_uint32),
        ("wait_states", ctypes.c_uint32),
        ("line_bits", ctypes.c_uint32),
        ("prefetch", ctypes.c_uint32),
        ("code", _Cache),
        ("data", _Cache),
        ("uses", ctypes.c_uint64),
        ("fetched_at", ctypes.c_uint64),
        ("at", ctypes.c_uint32),
        ("next", ctypes.c_uint32),
        ("line", ctypes.c_uint32),
        ("block_end", ctypes.c_uint32),
        ("loaded", ctypes.c_uint32),
        ("computed", ctypes.c_uint32),
        ("straddling", ctypes.c_uint32),
    ]


class TimedCore:
    """The image's start-up code does not run, so only functions that need no more than zeroed RAM will work."""

    def __init__(self, elf: Path, board: Board, max_instructions: int) -> None:
        content = read_flash(elf, board)
        self.symbols = _symbols(elf)
        self.engine = Uc(uc.UC_ARCH_ARM, uc.UC_MODE_THUMB | uc.UC_MODE_MCLASS, arm.UC_CPU_ARM_CORTEX_M4)
        self._stack_top = board.ram_origin + board.ram_bytes
        self._map(board.flash_origin, board.flash_bytes, uc.UC_PROT_READ | uc.UC_PROT_EXEC)
        self._map(board.ram_origin, board.ram_bytes, uc.UC_PROT_READ | uc.UC_PROT_WRITE)
        self._map(RETURN, PAGE_BYTES, uc.UC_PROT_EXEC)
        self._map(ARGUMENTS, ARGUMENT_BYTES, uc.UC_PROT_READ | uc.UC_PROT_WRITE)
        self.engine.mem_write(board.flash_origin, content)
        self._arrays: list[Any] = []  # C points into these, so they must stay alive
        self.clock = self._clock(content, board, max_instructions)
        self._count_each_instruction()

    def _clock(self, content: bytes, board: Board, max_instructions: int) -> Clock:
        timing = board.timing or Timing(0)
        flash = np.frombuffer(content + bytes(4), np.uint8)  # the hook reads a whole word at each instruction
        self._arrays.append(flash)
        lines = len(content) // timing.line_bytes + 4
        return Clock(
            limit=max_instructions,
            stop=ctypes.cast(uclib.uc_emu_stop, ctypes.c_void_p),
            read_register=ctypes.cast(uclib.uc_reg_read, ctypes.c_void_p),
            registers=(
                *range(arm.UC_ARM_REG_R0, arm.UC_ARM_REG_R12 + 1),
                arm.UC_ARM_REG_SP,
                arm.UC_ARM_REG_LR,
            ),
            flash=flash.ctypes.data,
            origin=board.flash_origin,
            flash_bytes=len(content),
            wait_states=timing.wait_states,
            line_bits=timing.line_bytes.bit_length() - 1,
            prefetch=timing.prefetch,
            loaded=NO_REGISTER,
            computed=NO_REGISTER,
            code=self._cache(timing.code_cache_bytes // timing.line_bytes, lines),
            data=self._cache(timing.data_cache_bytes // timing.line_bytes, lines),
        )

    def _count_each_instruction(self) -> None:
        """The binding takes only Python functions as hooks, so this goes to the C interface."""
        everywhere = ctypes.c_uint64(1), ctypes.c_uint64(0)  # a range that ends before it begins
        handle = ctypes.byref(ctypes.c_size_t())
        hook = load_shared(Path(__file__).with_name("clock.c")).on_instruction
        uclib.uc_hook_add(
            self.engine._uch, handle, uc.UC_HOOK_CODE, hook, ctypes.byref(self.clock), *everywhere
        )

    def call(self, function: str, *arguments: int) -> int:
        """Run a function of up to four word-sized arguments, and return its result."""
        for number, value in enumerate(arguments):
            self.engine.reg_write(arm.UC_ARM_REG_R0 + number, value)
        self.engine.reg_write(arm.UC_ARM_REG_SP, self._stack_top)
        self.engine.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        self.engine.emu_start(self.symbols[function] | 1, RETURN)
        if self.clock.instructions >= self.clock.limit:
            raise LimitReached
        return int(self.engine.reg_read(arm.UC_ARM_REG_R0))

    def replace(self, function: str, stand_in: Callable[[int], None]) -> None:
        """Have `stand_in` called with the first argument, wherever the image calls `function`."""
        address = self.symbols[function] & ~1
        self.engine.mem_write(address, BX_LR)
        self.engine.hook_add(
            uc.UC_HOOK_CODE,
            lambda *_: stand_in(self.engine.reg_read(arm.UC_ARM_REG_R0)),
            begin=address,
            end=address,
        )

    def _map(self, origin: int, size: int, rights: int) -> None:
        start = origin - origin % PAGE_BYTES
        self.engine.mem_map(start, ceil_div(origin + size - start, PAGE_BYTES) * PAGE_BYTES, rights)

    def _cache(self, size: int, lines: int) -> _Cache:
        """It starts with the last line in every place, which lies past the image and is never used."""
        used = np.zeros(lines, np.uint64)
        held = np.full(size, lines - 1, np.uint32)
        self._arrays += [used, held]
        return _Cache(used.ctypes.data, held.ctypes.data, size)


def _symbols(elf: Path) -> dict[str, int]:
    with elf.open("rb") as file:
        tables = [part for part in ELFFile(file).iter_sections() if isinstance(part, SymbolTableSection)]
        return {symbol.name: symbol["st_value"] for table in tables for symbol in table.iter_symbols()}
