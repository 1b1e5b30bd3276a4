"""The three ways into a board's flash: a debug probe, a UF2 drive and DFU. Each looks before it writes."""

import os
import re
import shlex
import shutil
import string
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from ...boards.board import Board, Programmer
from ...core.errors import CheckFailed, InputError
from ..programs import install_advice

USB_REMEDY = "On Linux, a udev rule must let you use the USB device."
DFU_REMEDY = install_advice("dfu-util", "dfu-util")
MOUNTS = ("/media/*", "/media/*/*", "/run/media/*/*", "/Volumes/*", "/mnt/*")
UF2_INFO = "INFO_UF2.TXT"
UF2_INFO_CHARACTERS = 4096
"""No more of that file is read, since any drive may have one of its name."""
UF2_MARK = b"UF2 Bootloader"
"""The opening words of that file, which a bootloader holds in its flash."""
INSPECTED_BYTES = 0x1_0000
"""This much flash from the board's origin is searched for the mark."""
UNMOUNT_S = 5.0
UNMOUNT_POLL_S = 0.1
DFU_S = 300
DFU_QUOTED_CHARACTERS = 500

# Where an nRF52 tells what it holds. Its master boot record starts the bootloader whose address is in the UICR.
NORDIC_MBR_END = 0x1000
SOFTDEVICE_MAGIC_AT = 0x3004
SOFTDEVICE_MAGIC = 0x51B1E5DB
SOFTDEVICE_END_AT = 0x3008
BOOTLOADER_ADDRESS_AT = 0x1000_1014
ERASED = 0xFFFF_FFFF


class Writer(Protocol):
    """`file` is the image in the form that it takes, and `absent` what to do when it finds no device.

    `cautions` are what the user should know of a write.
    """

    file: Path
    absent: str
    cautions: tuple[str, ...]

    def find(self) -> dict[str, str]:
        """A description of each device that could be the board, by what `--probe` takes."""

    def plan(self, device: str) -> str:
        """What `write` would do, after those of its checks that leave the device alone."""

    def write(self, device: str) -> None: ...


def writer_for(board: Board, elf: Path) -> Writer:
    assert board.programmer
    kinds: dict[str, Callable[[Board, Programmer, Path], Writer]] = {
        "pyocd": Probe,
        "uf2": Drive,
        "dfu-util": Dfu,
    }
    return kinds[board.programmer.tool](board, board.programmer, elf)


def _typed(command: list[str]) -> str:
    return subprocess.list2cmdline(command) if sys.platform == "win32" else shlex.join(command)


def _refuse(what: str, board: Board) -> InputError:
    return InputError(
        f"This {board.name} holds {what}, which the image would overwrite. Nothing was written. To keep it, copy "
        "the board's folder and set flash_origin and flash_bytes to the room that it leaves; or erase it yourself."
    )


def debug_probes() -> dict[str, str]:
    from pyocd.core.helpers import ConnectHelper

    return {
        probe.unique_id: probe.description for probe in ConnectHelper.get_all_connected_probes(blocking=False)
    }


class Probe:
    absent = f"Plug in the board's debug USB port. A J-Link also needs SEGGER's J-Link software. {USB_REMEDY}"

    def __init__(self, board: Board, settings: Programmer, elf: Path) -> None:
        self.file = elf.with_suffix(".hex")
        self.cautions: tuple[str, ...] = ()
        if settings.part_address is None:
            self.cautions = (
                f"The board.toml of {board.name} has no part_address, so any chip behind the probe is written to.",
            )
        self._board = board
        self._settings = settings
        self._chip = settings.target
        self._image_end = board.flash_origin + elf.with_suffix(".bin").stat().st_size

    def find(self) -> dict[str, str]:
        return debug_probes()

    def plan(self, device: str) -> str:
        options = ["--target", self._chip, "--uid", device, "--erase", "sector", "-O", "auto_unlock=false"]
        return _typed(["pyocd", "load", *options, str(self.file)])

    def write(self, device: str) -> None:
        from pyocd.core.exceptions import Error
        from pyocd.core.helpers import ConnectHelper
        from pyocd.flash.file_programmer import FileProgrammer

        # Left to itself, pyOCD unlocks a protected chip by erasing all of it.
        options = {"target_override": self._chip, "auto_unlock": False, "no_config": True}
        try:
            session = ConnectHelper.session_with_chosen_probe(
                blocking=False, unique_id=device, options=options
            )
            if session is None:
                raise InputError(f"The probe {device} is gone. {self.absent}")
            with session:
                target = session.target
                self._check_part(target.read32)
                target.reset_and_halt()
                present = bytes(target.read_memory_block8(self._board.flash_origin, INSPECTED_BYTES))
                if UF2_MARK in present:
                    raise _refuse("a UF2 bootloader", self._board)
                if self._chip.lower().startswith("nrf52"):
                    self._check_nordic(target.read32)
                programmer = FileProgrammer(session, progress=lambda share: None, chip_erase="sector")
                programmer.program(str(self.file), file_format="hex")
                target.reset()
        except (Error, OSError, KeyError, ValueError) as error:
            raise CheckFailed(
                f"pyOCD could not write to {self._board.name}: {error}. Check its power, and that no debugger "
                f"holds the probe. If the chip is locked, this erases all of it: pyocd erase --mass -t {self._chip}"
            ) from error

    def _check_part(self, read: Callable[[int], int]) -> None:
        """pyOCD believes the name that it is given, and would run this chip's flash algorithm on any other."""
        from pyocd.core.exceptions import TransferFaultError

        address = self._settings.part_address
        wanted = self._settings.part_id
        if address is None:
            return
        try:
            part = f"{read(address) & self._settings.part_mask:#x}"
        except TransferFaultError:
            part = "not readable"
        if part != f"{wanted:#x}":
            raise InputError(
                f"The chip behind the probe is not the {self._chip} of a {self._board.name}: its part number at "
                f"{address:#x} is {part}, and not {wanted:#x}. Nothing was written. Pass the right --board or --probe."
            )

    def _check_nordic(self, read: Callable[[int], int]) -> None:
        """The image must keep clear of a SoftDevice, and of a bootloader and its boot record."""
        image_start = self._board.flash_origin
        if read(SOFTDEVICE_MAGIC_AT) == SOFTDEVICE_MAGIC:
            softdevice_end = read(SOFTDEVICE_END_AT)
            if image_start < softdevice_end:
                raise _refuse(f"a SoftDevice up to {softdevice_end:#x}", self._board)
        bootloader = read(BOOTLOADER_ADDRESS_AT)
        if bootloader != ERASED and (image_start < NORDIC_MBR_END or self._image_end > bootloader):
            raise _refuse(f"a bootloader at {bootloader:#x} with its boot record at 0", self._board)


def _uf2_info(drive: Path) -> dict[str, str]:
    """The lines "Key: value" in which a bootloader describes itself. Any other folder has none."""
    try:
        with (drive / UF2_INFO).open(encoding="utf-8", errors="replace") as file:
            text = file.read(UF2_INFO_CHARACTERS)
    except OSError:
        return {}
    return {key: value.strip() for key, value in re.findall(r"(?m)^([\w-]+):(.*)$", text)}


def _drives() -> list[Path]:
    if sys.platform == "win32":
        letters = string.ascii_uppercase.removeprefix("AB")  # those are for floppy disks
        return [Path(f"{letter}:\\") for letter in letters]
    drives = []
    for pattern in MOUNTS:
        drives += sorted(Path("/").glob(pattern.removeprefix("/")))
    return drives


class Drive:
    absent = (
        "Press the board's reset button twice, and mount the drive that appears. --probe also takes its path."
    )
    cautions: tuple[str, ...] = ()

    def __init__(self, board: Board, settings: Programmer, elf: Path) -> None:
        self.file = elf.with_suffix(".uf2")
        self._board = board
        self._settings = settings

    def find(self) -> dict[str, str]:
        drives = {}
        for drive in _drives():
            if model := self.identify(drive):
                drives[str(drive)] = model
        return drives

    def identify(self, drive: Path) -> str | None:
        """The bootloader's name for the board, if `drive` is that of a board of this kind."""
        info = _uf2_info(drive)
        name = f"{info.get('Model', '')} ({info.get('Board-ID', '')})"
        wanted_words = self._settings.target.lower().split()
        return name if all(word in name.lower() for word in wanted_words) else None

    def plan(self, device: str) -> str:
        self._check_softdevice(device)
        return _typed(["copy" if sys.platform == "win32" else "cp", str(self.file), device])

    def _check_softdevice(self, device: str) -> None:
        wanted = self._settings.softdevice
        info = _uf2_info(Path(device))
        if not (wanted and info):
            return
        present = info.get("SoftDevice", "none").replace("version ", "")
        if not re.match(rf"{re.escape(wanted)}\b", present):
            raise InputError(
                f"The bootloader on {device} has the SoftDevice {present}, and an application starts at "
                f"{self._board.flash_origin:#x} only after {wanted}. Nothing was written. Update the bootloader, or "
                "copy the board's folder and change flash_origin and softdevice."
            )

    def write(self, device: str) -> None:
        self._check_softdevice(device)
        content = self.file.read_bytes()
        # A bootloader's drive keeps no file. In any other folder, one of this name is the user's.
        mode = "wb" if _uf2_info(Path(device)) else "xb"
        try:
            file = Path(device, self.file.name).open(mode, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"Cannot write {self.file.name} to {device}: {error.strerror}.") from error
        # The board restarts at the last block, so an error may only mean success. The handshake will tell.
        with suppress(OSError), file:
            file.write(content)
            os.fsync(file.fileno())
        # Until the drive has gone, the bootloader's own serial port could be taken for the board's.
        deadline = time.monotonic() + UNMOUNT_S
        while _uf2_info(Path(device)) and time.monotonic() < deadline:
            time.sleep(UNMOUNT_POLL_S)


class Dfu:
    absent = f"Tie the board's BOOT0 pin to 3.3 V, and press reset. {USB_REMEDY}"
    cautions: tuple[str, ...] = (
        "Untie BOOT0 from 3.3 V once the image is written, or the next reset starts the loader again.",
    )

    def __init__(self, board: Board, settings: Programmer, elf: Path) -> None:
        self.file = elf.with_suffix(".bin")
        self._board = board
        self._usb_id = settings.target

    def find(self) -> dict[str, str]:
        usb_id = re.escape(self._usb_id.lower())
        pattern = rf'Found DFU: \[{usb_id}\] .*path="([^"]*)", alt=0, name="([^"]*)", serial="(.*)"'
        listed = re.findall(pattern, self._call(["dfu-util", "--list"]).stdout)
        # Every STM32 has this USB id. The sectors that its loader lists tell them apart.
        end = self._board.flash_origin + self._board.flash_bytes
        return {
            path: f"serial number {serial}" for path, layout, serial in listed if _flash_end(layout) >= end
        }

    def plan(self, device: str) -> str:
        return _typed(self._download_command(device))

    def write(self, device: str) -> None:
        if UF2_MARK in self._read_start_of_flash(device):
            raise _refuse("a UF2 bootloader", self._board)
        done = self._call(self._download_command(device))
        # A chip that has left the loader cannot answer the last request, which dfu-util counts as an error.
        if done.returncode and "File downloaded successfully" not in done.stdout:
            raise CheckFailed(f"dfu-util could not write to {self._board.name}: {_last_words(done)}")

    def _read_start_of_flash(self, device: str) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            present = Path(folder, "present.bin")
            done = self._call(
                [*self._command(device, modifier=str(INSPECTED_BYTES)), "--upload", str(present)]
            )
            if done.returncode or not present.exists():
                raise CheckFailed(
                    f"dfu-util could not read {self._board.name} to look for a bootloader, so nothing was "
                    f"written: {_last_words(done)}"
                )
            return present.read_bytes()

    def _download_command(self, device: str) -> list[str]:
        return [*self._command(device, modifier="leave"), "--download", str(self.file)]

    def _command(self, device: str, modifier: str) -> list[str]:
        """The `modifier` of the address is how many bytes to read, or "leave" to start the image afterwards."""
        address = f"{self._board.flash_origin:#010x}:{modifier}"
        return [
            "dfu-util",
            "--device",
            self._usb_id,
            "--path",
            device,
            "--alt",
            "0",
            "--dfuse-address",
            address,
        ]

    def _call(self, command: list[str]) -> subprocess.CompletedProcess[str]:
        if shutil.which(command[0]) is None:
            raise InputError(
                f"{self._board.name} is flashed with dfu-util, which is not on the PATH. {DFU_REMEDY}"
            )
        try:
            return subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=DFU_S)
        except subprocess.TimeoutExpired as error:
            raise CheckFailed(f"dfu-util did not finish in {DFU_S} s.") from error


def _last_words(done: subprocess.CompletedProcess[str]) -> str:
    return done.stderr.strip()[-DFU_QUOTED_CHARACTERS:]


def _flash_end(layout: str) -> int:
    """From a DfuSe description such as "@Internal Flash  /0x08000000/04*016Kg,01*064Kg,07*128Kg"."""
    origin = re.search(r"/0x([0-9a-fA-F]+)/", layout)
    if not origin:
        return 0
    unit_bytes = {"": 1, "K": 1 << 10, "M": 1 << 20}
    end = int(origin[1], 16)
    for sectors, size, unit in re.findall(r"(\d+)\*(\d+)([KM]?)", layout):
        end += int(sectors) * int(size) * unit_bytes[unit]
    return end
