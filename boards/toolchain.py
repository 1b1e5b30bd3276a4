"""The compiler's command line for a board."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..core.cc import run_compiler, zig
from ..core.errors import InputError
from .board import Board

# Zig drops DSP and Helium unless they are named. Helium needs the hard-float ABI; all else is built
# without an FPU, so no floating-point instruction can slip in.
_ZIG_CPUS = {"cortex-m33": "cortex_m33+dsp", "cortex-m55": "cortex_m55+mve_fp"}
_COMMON = ("-O2", "-Wall", "-Wextra", "-ffunction-sections", "-fdata-sections", "-fno-stack-protector")
_BARE = ("-ffreestanding", "-fno-unwind-tables", "-fno-asynchronous-unwind-tables", "-fomit-frame-pointer")


@dataclass(frozen=True)
class Toolchain:
    """`command` is the compiler with the options that choose the core."""

    command: tuple[str, ...]
    is_zig: bool
    native: bool

    def compile(self, source: Path | str, output: str, options: Sequence[str], folder: Path) -> None:
        command = [*self.command, *_COMMON]
        if not self.native:
            command += _BARE
        run_compiler([*command, "-g0", *options, "-c", source, "-o", output], folder)

    def link(self, objects: Sequence[str], output: str, options: Sequence[str], folder: Path) -> None:
        # Without -O2, zig would build its run-time library for debugging, which takes far longer.
        command = [*self.command, "-O2", *options, *objects, "-o", output]
        if self.native:
            run_compiler(command, folder)
            return
        # Small pages keep the ELF's own header out of the segments, and so out of flash.
        command += ["-Wl,--gc-sections", "-Wl,-z,max-page-size=16", "-Wl,--build-id=none"]
        if not self.is_zig:
            run_compiler([*command, "-nostdlib", "-lgcc"], folder)
            return
        try:
            run_compiler([*command, "-nostdlib"], folder)
        except InputError as error:
            # Zig builds its run-time library at first use, which takes seconds, and few models need it.
            if "undefined symbol: __" not in str(error):
                raise
            run_compiler(command, folder)


def toolchain(board: Board, cc: str | None = None) -> Toolchain:
    """Zig, or the GCC-like compiler `cc`."""
    if cc is None:
        return Toolchain((str(zig()), "cc", *_zig_options(board)), is_zig=True, native=board.native)
    path = shutil.which(cc)
    if path is None:
        raise InputError(
            f"There is no compiler {cc!r}. Install it, or leave out --cc to use the built-in one."
        )
    return Toolchain((str(Path(path).absolute()), *_gcc_options(board)), is_zig=False, native=board.native)


def _has_hard_float(board: Board) -> bool:
    return board.core == "cortex-m55"


def _zig_options(board: Board) -> list[str]:
    if board.native:
        return ["-mcpu=baseline"]
    abi = "eabihf" if _has_hard_float(board) else "eabi"
    cpu = _ZIG_CPUS.get(board.core, board.core.replace("-", "_"))
    return ["-target", f"thumb-freestanding-{abi}", f"-mcpu={cpu}"]


def _gcc_options(board: Board) -> list[str]:
    if board.native:
        return []
    abi = "hard" if _has_hard_float(board) else "soft"
    return ["-mthumb", f"-mcpu={board.core}", f"-mfloat-abi={abi}"]
