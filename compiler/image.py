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
from ..boards.toolchain import toolchain
from ..core.cc import system
from ..core.errors import CheckFailed
from ..core.files import write_atomically
from ..core.progress import step
from .monitor import MONITOR

FIRMWARE = FOLDER / "firmware"
STACK_BYTES = 2048
PAYLOAD_BYTES = 1024
NATIVE_PAYLOAD_BYTES = 8192
MAX_NAME_BYTES = 64
SEAL = struct.Struct("<5I")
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
    with step(f"Building for {board.name}"), tempfile.TemporaryDirectory() as scratch:
        options = [*flags, *(("-target", host) if host else ())]
        settings = settings_header(_settings(board, name, application) | dict(macros or {}))
        elf = _link(files, board, Path(scratch), settings, application, cc, options, is_elf)
    elf, sizes = _seal(elf, board) if is_elf else (elf, Sizes(len(elf), 0, 0, 0))
    _check_fit(sizes, board, application)
    path = write_atomically(Path(folder).absolute() / "firmware.elf", elf)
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
        "BOARD_NAME": f"{{{', '.join(map(str, board_name_bytes(board)))}}}",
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


def _link(
    files: Mapping[str, str],
    board: Board,
    scratch: Path,
    settings: str,
    application: Application,
    cc: str | None,
    flags: Sequence[str],
    is_elf: bool,
) -> bytes:
    tools = toolchain(board, cc)
    (scratch / "library").mkdir()
    for file, text in files.items():
        (scratch / "library" / file).write_text(text, encoding="utf-8")
    (scratch / "settings.h").write_text(settings, encoding="utf-8")
    script = (FIRMWARE / ("native.ld" if board.native else "cortex_m.ld")).read_text(encoding="utf-8")
    (scratch / "image.ld").write_text(("" if board.native else _memory_map(board)) + script, encoding="utf-8")

    if application == "monitor":
        sources = [
            *sorted(MONITOR.glob("*.c")),
            *(FIRMWARE / f"{part}.c" for part in ("link", "startup", "memory")),
        ]
        probes, includes = [], ["-I", str(MONITOR), "-Ilibrary"]
    else:
        parts = ["serve", "link", *(() if board.native else ("startup", "meter", "memory"))]
        sources, probes, includes = [FIRMWARE / f"{part}.c" for part in parts], ["-DPI_PROBE"], []
    objects = []
    for index, file in enumerate(file for file in files if file.endswith(".c")):
        objects.append(f"library-{index}.o")
        tools.compile(f"library/{file}", objects[-1], ["-std=c99", *probes, *flags], scratch)
    options = ["-std=c11", *probes, "-I.", "-I", str(FIRMWARE), "-I", str(FOLDER), *includes, *flags]
    for_speed = board.native or application == "monitor"
    for source in [*sources, board.folder / "board.c"]:
        objects.append(f"{source.stem}.o")
        tools.compile(source, objects[-1], options if for_speed else [*options, "-Os"], scratch)
    # A compiler for Windows adds .exe to any other name.
    output, layout = ("firmware.elf", ["-T", "image.ld"]) if is_elf else ("firmware.exe", [])
    tools.link(objects, output, [*layout, *flags], scratch)
    return (scratch / output).read_bytes()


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
        sealed, flash = content[: seal["sh_addr"] - board.flash_origin], len(content)
        ram = sections[".stack"]["sh_addr"] + STACK_BYTES - board.ram_origin
    sizes = Sizes(flash, ram, len(library), library_ram)
    words, offset = SEAL.pack(zlib.crc32(sealed), *astuple(sizes)), seal["sh_offset"]
    return elf[:offset] + words + elf[offset + len(words) :], sizes


def sealed_checksum(content: bytes) -> int:
    """The checksum that a Cortex-M image reports, from its flash content."""
    return int(SEAL.unpack(content[-SEAL.size :])[0])


def _check_fit(sizes: Sizes, board: Board, application: Application) -> None:
    flash_bytes, of_flash = board.flash_bytes, "flash"
    if application == "monitor" and board.wearable:
        flash_bytes, of_flash = board.wearable.log_origin - board.flash_origin, "flash below the log"
    needs = [
        f"{used:,} bytes of {kind} ({share:,} for the model) of the {room:,} that there are"
        for kind, used, share, room in (
            (of_flash, sizes.flash_bytes, sizes.library_flash_bytes, flash_bytes),
            ("RAM", sizes.ram_bytes, sizes.library_ram_bytes, board.ram_bytes),
        )
        if used > room
    ]
    if needs:
        raise CheckFailed(
            f"The model does not fit {board.name}: its image needs {' and '.join(needs)}. "
            "Make it smaller with preictal compress --board, or choose a larger board."
        )
