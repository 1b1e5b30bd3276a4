"""What a `board.toml` says: a board's budget, and how to build for it, emulate it and flash it."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Literal

from ..core.errors import InputError, unknown
from ..core.files import read_limited, sha256
from ..core.records import check_format, parse
from ..core.text import read_toml

FORMAT = 1
FOLDER = Path(__file__).resolve().parent
MAX_FILE_BYTES = 1 << 20
DEFAULT_BOARD = "qemu-m4"

FIRMWARE_FLASH_BYTES = 4096
FIRMWARE_RAM_BYTES = 6144
"""No less than the test firmware adds to the library, with its stack."""

LOG_PAGE_BYTES = 4096
FEWEST_LOG_PAGES = 24
"""As in monitor/flash_log.c."""
PORT_PINS = 32, 16
"""Of an nRF52840's two ports."""

WORD_VALUES = 1 << 32
INTERRUPTS = 240
"""The most that a Cortex-M4 can have."""
VECTOR_ALIGNMENT = 1024
"""A vector table lies at a multiple of its size, which with all those interrupts is this."""
STACK_ALIGNMENT = 8

Core = Literal["cortex-m0plus", "cortex-m3", "cortex-m4", "cortex-m7", "cortex-m33", "cortex-m55", "native"]


class _Table:
    __pydantic_config__: ClassVar = {"extra": "forbid", "allow_inf_nan": False}


@dataclass(frozen=True)
class Uart(_Table):
    """`usb` holds the "vendor:product" ids of the board's own serial bridge, if it has one."""

    baud: int
    interrupt: int
    max_write_bytes: int = 4096
    usb: tuple[str, ...] = ()


@dataclass(frozen=True)
class Emulator(_Table):
    """`serial` is the UART's place among the QEMU machine's, and `systick_hz` that machine's own clock."""

    tool: Literal["qemu", "unicorn"]
    machine: str
    systick_hz: int = 0
    serial: int = 0


@dataclass(frozen=True)
class Programmer(_Table):
    """`target` is pyOCD's name of the chip, words of a UF2 drive's Model or Board-ID, or DFU's USB id.

    `softdevice` is the one that a UF2 bootloader must report, as it decides where applications begin. Behind a
    debug probe, the `part_mask` bits of the word at `part_address` must be `part_id`.
    """

    tool: Literal["pyocd", "uf2", "dfu-util"]
    target: str
    uf2_family: int = 0
    softdevice: str = ""
    part_address: int | None = None
    part_mask: int = 0xFFFF_FFFF
    part_id: int = 0


@dataclass(frozen=True)
class Power(_Table):
    """The processor's currents, running and asleep between decisions, and where they were read."""

    active_ma: float
    sleep_ma: float
    volts: float
    source: str


@dataclass(frozen=True)
class Timing(_Table):
    """What the flash adds to the core's cycles at `clock_hz`. It is read `line_bytes` at a time, and a line that
    no cache holds costs `wait_states`. With `prefetch`, the next line of code is read while this one runs.
    """

    wait_states: int
    line_bytes: int = 4
    code_cache_bytes: int = 0
    data_cache_bytes: int = 0
    prefetch: bool = False
    source: str = ""


@dataclass(frozen=True, kw_only=True)
class Wearable(_Table):
    """How a standalone image is wired, in pins such as "P1.15", and the flash that its log takes.

    `ready` is the converter's DRDY, and `select` has the CS of each converter. `alarm` is high in an alarm. The
    lights are lit when low, and the `button` connects to ground.
    """

    sck: str
    mosi: str
    miso: str
    select: tuple[str, ...]
    ready: str
    alarm: str
    button: str
    alarm_light: str
    watching_light: str
    blind_light: str
    log_origin: int
    log_bytes: int

    @property
    def single_pins(self) -> dict[str, str]:
        """All but `select`, by their keys."""
        return {key: value for key, value in vars(self).items() if isinstance(value, str)}


def pin_number(pin: str) -> int | None:
    """An nRF52840's pins count on from P0.00 to P1.15. None for any other name."""
    match = re.fullmatch(r"P([01])\.([0-9]{1,2})", pin)
    if not match:
        return None
    port, number = int(match[1]), int(match[2])
    if number >= PORT_PINS[port]:
        return None
    return port * PORT_PINS[0] + number


@dataclass(frozen=True, kw_only=True)
class Board(_Table):
    """`flash_origin` and `flash_bytes` are what an application may use, so they leave out a bootloader."""

    name: str
    folder: Path
    description: str = ""
    status: str = "not checked by preictal's tests"
    core: Core
    clock_hz: int
    flash_origin: int = 0
    flash_bytes: int
    ram_origin: int = 0x20000000
    ram_bytes: int
    uart: Uart | None = None
    emulator: Emulator | None = None
    programmer: Programmer | None = None
    power: Power | None = None
    timing: Timing | None = None
    wearable: Wearable | None = None
    fingerprint: str = field(default="", repr=False)
    """A hash of the board's own files."""

    @property
    def native(self) -> bool:
        return self.core == "native"

    @property
    def built_in(self) -> bool:
        return self.folder.parent == FOLDER

    @property
    def argument(self) -> str:
        """What `--board` and `load_board` take to find this board again."""
        return self.name if self.built_in else str(self.folder)


def list_boards() -> list[Board]:
    """The boards that come with preictal."""
    return [_read(folder) for folder in _built_in().values()]


def load_board(board: str | Path | Board) -> Board:
    """A built-in board by its name, or your own by the path of its folder or its `board.toml`."""
    if isinstance(board, Board):
        return board
    known = _built_in()
    if isinstance(board, str) and board in known:
        return _read(known[board])
    path = Path(board).expanduser()
    folder = path.parent if path.name == "board.toml" else path
    if os.path.isfile(folder / "board.toml"):
        return _read(folder.resolve())
    if os.path.isdir(folder) or len(path.parts) > 1:
        raise InputError(f"{folder} is not a board's folder: it has no board.toml.")
    raise unknown("board", str(board), known)


def _built_in() -> dict[str, Path]:
    return {folder.name: folder for folder in sorted(path.parent for path in FOLDER.glob("*/board.toml"))}


def _read(folder: Path) -> Board:
    path = folder / "board.toml"
    data = check_format(read_toml(path), FORMAT, path)
    del data["format"]
    sources = [path, folder / "board.c", *sorted(folder.glob("*.h"))]
    content = b"".join(read_limited(source, MAX_FILE_BYTES) for source in sources)
    board = parse(Board, data | {"name": folder.name, "folder": folder, "fingerprint": sha256(content)}, path)
    checks = (
        _memory_problem,
        _uart_problem,
        _emulator_problem,
        _programmer_problem,
        _power_problem,
        _timing_problem,
        _wiring_problem,
    )
    for check in checks:
        if problem := check(board):
            raise InputError(f"{path}: {problem}.")
    return board


def _memory_problem(board: Board) -> str | None:
    flash_end = board.flash_origin + board.flash_bytes
    ram_end = board.ram_origin + board.ram_bytes
    if not 1000 <= board.clock_hz <= 4e9:
        return "clock_hz must be from 1,000 to 4,000,000,000"
    if not 0 <= board.flash_origin < flash_end <= WORD_VALUES:
        return "flash must be a range of 32-bit addresses"
    if not 0 <= board.ram_origin < ram_end <= WORD_VALUES:
        return "RAM must be a range of 32-bit addresses"
    if flash_end > board.ram_origin and ram_end > board.flash_origin:
        return "flash and RAM must not overlap"
    if board.flash_origin % VECTOR_ALIGNMENT:
        return f"flash_origin must be a multiple of {VECTOR_ALIGNMENT}, for the vector table"
    if board.ram_origin % STACK_ALIGNMENT or board.ram_bytes % STACK_ALIGNMENT:
        return f"ram_origin and ram_bytes must be multiples of {STACK_ALIGNMENT}"
    return None


def _uart_problem(board: Board) -> str | None:
    uart = board.uart
    if uart is None:
        return None if board.native else "a [uart] table with baud and interrupt is needed"
    if min(uart.baud, uart.max_write_bytes) <= 0:
        return "uart.baud and uart.max_write_bytes must be above 0"
    if not 0 <= uart.interrupt < INTERRUPTS:
        return f"uart.interrupt must be from 0 to {INTERRUPTS - 1}"
    return None


def _emulator_problem(board: Board) -> str | None:
    emulator = board.emulator
    if emulator is None:
        return None
    if emulator.systick_hz % 10**6 or not 0 <= emulator.systick_hz <= 10**9:
        return "emulator.systick_hz must be whole megahertz, up to 1,000"
    if not 0 <= emulator.serial <= 15:
        return "emulator.serial must be from 0 to 15"
    if not emulator.machine.replace("-", "").isalnum():
        return "emulator.machine must be a name"
    return None


def _programmer_problem(board: Board) -> str | None:
    programmer = board.programmer
    if programmer is None:
        return None
    lacks_family = programmer.tool == "uf2" and not programmer.uf2_family
    if lacks_family or not 0 <= programmer.uf2_family < WORD_VALUES:
        return "programmer.uf2_family must be the chip's 32-bit UF2 family"
    if programmer.part_address is None:
        return None
    is_word = programmer.part_address in range(0, WORD_VALUES, 4)
    if not is_word or programmer.part_id <= 0 or programmer.part_id & ~programmer.part_mask:
        return "programmer.part_address must be a word's, and part_id within part_mask"
    return None


def _power_problem(board: Board) -> str | None:
    power = board.power
    if power and (min(power.volts, power.active_ma) <= 0 or not 0 <= power.sleep_ma <= power.active_ma):
        return "power needs volts and active_ma above 0, and sleep_ma from 0 to active_ma"
    return None


def _timing_problem(board: Board) -> str | None:
    timing = board.timing
    if timing is None:
        return None
    if not 0 <= timing.wait_states <= 63:
        return "timing.wait_states must be from 0 to 63"
    if timing.line_bytes not in (4, 8, 16, 32, 64):
        return "timing.line_bytes must be 4, 8, 16, 32 or 64"
    for size in (timing.code_cache_bytes, timing.data_cache_bytes):
        if size % timing.line_bytes or not 0 <= size <= 65536:
            return "each cache in [timing] must be whole lines, up to 65,536 bytes"
    return None


def _wiring_problem(board: Board) -> str | None:
    wiring = board.wearable
    if wiring is None:
        return None
    if not wiring.select:
        return "wearable.select must have a pin"
    roles: dict[int, str] = {}
    for role, pin in [*wiring.single_pins.items(), *(("select", pin) for pin in wiring.select)]:
        number = pin_number(pin)
        if number is None:
            return (
                f"wearable.{role} must be a pin from P0.00 to P0.31 or from P1.00 to P1.15, and not {pin!r}"
            )
        if number in roles:
            return f"{pin} is both wearable.{roles[number]} and wearable.{role}"
        roles[number] = role
    if wiring.log_origin % LOG_PAGE_BYTES or wiring.log_bytes % LOG_PAGE_BYTES:
        return f"wearable.log_origin and log_bytes must be multiples of {LOG_PAGE_BYTES:,}"
    if wiring.log_bytes < FEWEST_LOG_PAGES * LOG_PAGE_BYTES:
        return f"wearable.log_bytes must be at least {FEWEST_LOG_PAGES * LOG_PAGE_BYTES:,}"
    return None
