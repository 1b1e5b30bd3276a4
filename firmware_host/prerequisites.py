"""Whether this computer can build, emulate and flash, and how to mend what it cannot."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Literal

from ..boards.board import list_boards, load_board
from ..boards.toolchain import toolchain
from ..core.errors import PreictalError
from ..core.files import cache_folder
from .emulation.emulators import QEMU, QEMU_REMEDY
from .flashing.programmers import DFU_REMEDY, Probe, debug_probes
from .link.ports import PERMISSION_REMEDY, usb_ports

GCC = "arm-none-eabi-gcc"
ANSWER_S = 30
"""A program that takes longer to tell its version is taken to hang."""


@dataclass(frozen=True)
class Finding:
    """What is `absent` is needed only for what its `remedy` says; a `problem` stops the usual commands."""

    name: str
    status: Literal["ok", "absent", "problem"]
    detail: str
    remedy: str = ""


def doctor() -> list[Finding]:
    """Check the compilers, emulators, cache, programmers and serial ports. Nothing is changed or opened."""
    return [
        _tried("compiler", lambda: _compiles(None), "pip install --force-reinstall ziglang==0.17.1"),
        _qemu(),
        _tried("Unicorn", _unicorn, "pip install --force-reinstall unicorn"),
        _tried("cache", _cache, "Set PREICTAL_CACHE to a folder that you may write to."),
        _tried(
            GCC, lambda: _compiles(GCC), "Only for --cc. Install the package gcc-arm-none-eabi.", "absent"
        ),
        _tried(
            "dfu-util",
            lambda: _output_of("dfu-util", "--version"),
            f"Only for DFU boards. {DFU_REMEDY}",
            "absent",
        ),
        _tried("debug probes", _probes, f"Only to flash with pyOCD. {Probe.absent}", "absent"),
        _live_source("BrainFlow", package="brainflow", extra="brainflow"),
        _live_source("LSL", package="pylsl", extra="lsl"),
        *_ports(),
    ]


def _tried(
    name: str, attempt: Callable[[], str], remedy: str, failing: Literal["absent", "problem"] = "problem"
) -> Finding:
    """The finding has the first line of what `attempt` returns. If that raises, its status is `failing`."""
    try:
        return Finding(name, "ok", attempt().partition("\n")[0])
    except (PreictalError, OSError, ImportError, subprocess.SubprocessError) as error:
        return Finding(name, failing, str(error), remedy)


def _output_of(program: str, *arguments: str) -> str:
    if shutil.which(program) is None:
        raise PreictalError("not on the PATH")
    command = [program, *arguments]
    return subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=ANSWER_S, check=True
    ).stdout


def _compiles(cc: str | None) -> str:
    name = _output_of(cc, "--version") if cc else f"zig {version('ziglang')}"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.c").write_text("int twice(int x) { return 2 * x; }\n")
        toolchain(load_board("qemu-m4"), cc).compile("trial.c", "trial.o", [], Path(folder))
    return name


def _qemu() -> Finding:
    finding = _tried("QEMU", lambda: _output_of(QEMU, "--version"), QEMU_REMEDY)
    if finding.status != "ok":
        return finding
    machines = _output_of(QEMU, "-machine", "help").split()
    lacking = [
        board.name
        for board in list_boards()
        if board.emulator and board.emulator.tool == "qemu" and board.emulator.machine not in machines
    ]
    if lacking:
        return Finding(
            "QEMU", "problem", f"{finding.detail} lacks {', '.join(lacking)}", "Install QEMU 7.2 or later."
        )
    return finding


def _unicorn() -> str:
    import_module("unicorn")  # which loads its library
    return f"version {version('unicorn')}"


def _live_source(name: str, package: str, extra: str) -> Finding:
    remedy = f"Only for stream --source. pip install 'preictal[{extra}]'"
    return _tried(name, lambda: f"{package} {version(package)}", remedy, "absent")


def _cache() -> str:
    folder = cache_folder("")
    tempfile.TemporaryFile(dir=folder).close()
    return str(folder)


def _probes() -> str:
    probes = debug_probes()
    if not probes:
        raise PreictalError("none found")
    return ", ".join(f"{description} ({name})" for name, description in probes.items())


def _ports() -> Iterator[Finding]:
    ports = usb_ports()
    if not ports:
        yield Finding(
            "serial ports", "absent", "none found", "Only for --port. Plug in the board or its adapter."
        )
    for device, description in ports.items():
        if sys.platform == "win32" or os.access(device, os.R_OK | os.W_OK):
            yield Finding(device, "ok", description)
        else:
            yield Finding(device, "problem", f"{description}: you may not open it", PERMISSION_REMEDY)
