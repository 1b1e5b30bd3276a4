"""Building a board's firmware round a C library."""

import io
import struct
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Literal

from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile

from ..boards.board import FOLDER, Board, load_board
from ..boards.formats import flash_segments, join_segments, to_hex, to_uf2
from ..boards.toolchain import Toolchain, toolchain
from ..core.cc import system
from ..core.errors import CheckFailed
from ..core.files import write_atomically
from ..core.progress import step
from .monitor import MONITOR
from .rendering import c_list

FIRMWARE = FOLDER / "firmware"
STACK_BYTES = 2048
PAYLOAD_BYTES = 1024
"""The most that the firmware takes from the host in one request."""
NATIVE_PAYLOAD_BYTES = 8192
MAX_NAME_BYTES = 64
SEAL = struct.Struct("<5I")
"""The last bytes of an image: its checksum, and then its `Sizes`."""
_WITHOUT_ELF = ("macos", "windows")
HOST_USES_ELF = system() not in _WITHOUT_ELF

Application = Literal["pipeline", "network", "monitor"]


@dataclass(frozen=True)
class Sizes:
    """The whole image's, with its reserved stack, and the library's share."""

    flash_bytes: int
    ram_bytes: int
    library_flash_bytes: int
    library_ram_bytes: int


@dataclass(frozen=True)
class Image(Sizes):
    """`native` has only `elf`, and only a board with a UF2 bootloader has `uf2`."""

    elf: Path
    bin: Path | None = None
    hex: Path | None = None
    uf2: Path | None = None


def build_image(
    files: Mapping[str, str],
    board: str | Path | Board,
    folder: str | Path,
    *,
    name: str = "preictal",
    application: Application = "pipeline",
    cc: str | None = None,
    flags: Sequence[str] = (),
    host: str | None = None,
    macros: Mapping[str, object] | None = None,
) -> Image:
    """Write `firmware.elf` and its other forms to `folder`.

    `files` is the library: a whole pipeline, or a network alone. `flags` go to the compiler and the linker.
    `host` is zig's name for another computer than this one, for `native`. Only an ELF can be sealed and measured.
    The "monitor" needs `macros` for its settings, and its converter's header among the `files`.
    """
    board = load_board(board)
    is_elf = not board.native or system(host) not in _WITHOUT_ELF
    options = [*flags, "-target", host] if host else list(flags)
    settings = settings_header(_settings(board, name, application) | dict(macros or {}))
    with step(f"Building for {board.name}"), tempfile.TemporaryDirectory() as scratch:
        build = _Build(board, toolchain(board, cc), application, options, Path(scratch))
        elf = build.link(files, settings, is_elf)
    if is_elf:
        elf, sizes = _seal(elf, board)
    else:
        sizes = Sizes(flash_bytes=len(elf), ram_bytes=0, library_flash_bytes=0, library_ram_bytes=0)
    _check_fit(sizes, board, application)
    return _write_forms(elf, sizes, board, Path(folder).absolute())


def _write_forms(elf: bytes, sizes: Sizes, board: Board, folder: Path) -> Image:
    path = write_atomically(folder / "firmware.elf", elf)
    if board.native:
        path.chmod(0o755)
        return Image(**asdict(sizes), elf=path)
    content = join_segments(flash_segments(elf))
    forms: dict[str, bytes | str] = {"bin": content, "hex": to_hex(content, board.flash_origin)}
    if board.programmer and board.programmer.tool == "uf2":
        forms["uf2"] = to_uf2(content, board.flash_origin, board.programmer.uf2_family)
    paths = {form: write_atomically(path.with_suffix(f".{form}"), data) for form, data in forms.items()}
    return Image(**asdict(sizes), elf=path, bin=paths["bin"], hex=paths["hex"], uf2=paths.get("uf2"))


def board_name_bytes(board: Board) -> bytes:
    """The name that the firmware reports."""
    return board.name.encode(errors="replace")[:MAX_NAME_BYTES]


def library_macros(name: str, header: str) -> dict[str, object]:
    """How firmware that serves any library reaches the one called `name`."""
    return {
        "LIBRARY_HEADER": f'"{header}"',
        "LIBRARY(suffix)": f"{name}_##suffix",
        "CONSTANT(suffix)": f"{name.upper()}_##suffix",
    }


def settings_header(macros: Mapping[str, object]) -> str:
    """`settings.h`, which tells the firmware its board and its library."""
    return "".join(f"#define {key} {value}\n" for key, value in macros.items())


def _settings(board: Board, name: str, application: Application) -> dict[str, object]:
    header = f"library/{name}_net.h" if application == "network" else f"library/{name}.h"
    values = library_macros(name, header) | {
        "BOARD_NAME": c_list(board_name_bytes(board)),
        "BOARD_CLOCK_HZ": f"{board.clock_hz}u",
        "BOARD_SYSTICK_HZ": board.emulator.systick_hz if board.emulator else 0,
        "LINK_PAYLOAD_BYTES": NATIVE_PAYLOAD_BYTES if board.native else PAYLOAD_BYTES,
        "APPLICATION_HEADER": f'"{application}_app.h"',
    }
    if board.uart:
        values |= {"BOARD_BAUD": f"{board.uart.baud}u", "BOARD_UART_INTERRUPT": board.uart.interrupt}
    return values


def _memory_map(board: Board) -> str:
    """The regions are endless, so that an image that is too large still links and can be measured."""
    flash, ram = board.flash_origin, board.ram_origin
    return (
        f"MEMORY {{ FLASH (rx) : ORIGIN = {flash}, LENGTH = {2**32 - 1 - flash}\n"
        f"RAM (rw) : ORIGIN = {ram}, LENGTH = {2**32 - 1 - ram} }}\n"
        f"stack_top = {ram + board.ram_bytes};\nSTACK_BYTES = {STACK_BYTES};\n"
    )


@dataclass(frozen=True)
class _Build:
    """Compiling and linking one image in a `scratch` folder, with the caller's `flags` last on each command."""

    board: Board
    tools: Toolchain
    application: Application
    flags: Sequence[str]
    scratch: Path

    def link(self, files: Mapping[str, str], settings: str, is_elf: bool) -> bytes:
        (self.scratch / "library").mkdir()
        for file, text in files.items():
            self._write(f"library/{file}", text)
        self._write("settings.h", settings)
        self._write("image.ld", _linker_script(self.board))
        objects = self._compile_library(files) + self._compile_firmware()
        if is_elf:
            output, layout = "firmware.elf", ["-T", "image.ld"]
        else:
            output, layout = "firmware.exe", []  # a compiler for Windows adds .exe to any other name
        self.tools.link(objects, output, [*layout, *self.flags], self.scratch)
        return (self.scratch / output).read_bytes()

    def _write(self, name: str, text: str) -> None:
        (self.scratch / name).write_text(text, encoding="utf-8")

    @property
    def _probes(self) -> list[str]:
        """The test firmware can look at each stage of the library. The monitor cannot."""
        return [] if self.application == "monitor" else ["-DPI_PROBE"]

    def _compile_library(self, files: Mapping[str, str]) -> list[str]:
        sources = [file for file in files if file.endswith(".c")]
        objects = [f"library-{index}.o" for index in range(len(sources))]
        for source, output in zip(sources, objects, strict=True):
            self.tools.compile(
                f"library/{source}", output, ["-std=c99", *self._probes, *self.flags], self.scratch
            )
        return objects

    def _compile_firmware(self) -> list[str]:
        options = ["-std=c11", *self._probes, "-I.", "-I", str(FIRMWARE), "-I", str(FOLDER)]
        if self.application == "monitor":
            sources = sorted(MONITOR.glob("*.c"))
            parts = ["link", "startup", "memory"]
            options += ["-I", str(MONITOR), "-Ilibrary", *self.flags]
        elif self.board.native:
            sources = []
            parts = ["serve", "link"]
            options += self.flags
        else:
            sources = []
            parts = ["serve", "link", "startup", "meter", "memory"]
            options += [*self.flags, "-Os"]
        sources += [FIRMWARE / f"{part}.c" for part in parts]
        sources.append(self.board.folder / "board.c")
        for source in sources:
            self.tools.compile(source, f"{source.stem}.o", options, self.scratch)
        return [f"{source.stem}.o" for source in sources]


def _linker_script(board: Board) -> str:
    if board.native:
        return (FIRMWARE / "native.ld").read_text(encoding="utf-8")
    return _memory_map(board) + (FIRMWARE / "cortex_m.ld").read_text(encoding="utf-8")


def _seal(elf: bytes, board: Board) -> tuple[bytes, Sizes]:
    """Write the image's checksum and sizes into it, so that a device can check and describe itself."""
    sections = {
        section.name: section
        for section in ELFFile(io.BytesIO(elf)).iter_sections()
        if section["sh_flags"] & SH_FLAGS.SHF_ALLOC
    }
    library = b"".join(
        sections[name].data() for name in (".library_text", ".library_rodata") if name in sections
    )
    library_ram = sections[".library_bss"]["sh_size"] if ".library_bss" in sections else 0
    seal = sections[".seal"]
    if board.native:
        sealed = library
        flash = sum(part["sh_size"] for part in sections.values() if part["sh_type"] != "SHT_NOBITS")
        ram = sum(part["sh_size"] for part in sections.values() if part["sh_flags"] & SH_FLAGS.SHF_WRITE)
    else:
        content = join_segments(flash_segments(elf))
        sealed = content[: seal["sh_addr"] - board.flash_origin]
        flash = len(content)
        ram = sections[".stack"]["sh_addr"] + STACK_BYTES - board.ram_origin
    sizes = Sizes(flash, ram, len(library), library_ram)
    words = SEAL.pack(zlib.crc32(sealed), *astuple(sizes))
    offset = seal["sh_offset"]
    return elf[:offset] + words + elf[offset + len(words) :], sizes


def sealed_checksum(content: bytes) -> int:
    """The checksum that a Cortex-M image reports, from its flash content."""
    return int(SEAL.unpack(content[-SEAL.size :])[0])


def _check_fit(sizes: Sizes, board: Board, application: Application) -> None:
    def need(kind: str, used: int, library_share: int, room: int) -> str:
        return f"{used:,} bytes of {kind} ({library_share:,} for the model) of the {room:,} that there are"

    flash_kind, flash_room = "flash", board.flash_bytes
    if application == "monitor" and board.wearable:
        flash_kind, flash_room = "flash below the log", board.wearable.log_origin - board.flash_origin
    needs = []
    if sizes.flash_bytes > flash_room:
        needs.append(need(flash_kind, sizes.flash_bytes, sizes.library_flash_bytes, flash_room))
    if sizes.ram_bytes > board.ram_bytes:
        needs.append(need("RAM", sizes.ram_bytes, sizes.library_ram_bytes, board.ram_bytes))
    if needs:
        raise CheckFailed(
            f"The model does not fit {board.name}: its image needs {' and '.join(needs)}. "
            "Make it smaller with preictal compress --board, or choose a larger board."
        )
