"""All on stand-ins. The board that answers afterwards is the written image, emulated."""

import json
import os
import sys
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import create_autospec

import pytest
from commands import call
from devices import emulated, image_of, turn_over, with_weights
from pyocd.core.exceptions import TransferError, TransferFaultError
from pyocd.core.helpers import ConnectHelper
from pyocd.core.options import OPTIONS_INFO
from pyocd.core.soc_target import SoCTarget
from pyocd.flash.file_programmer import FileProgrammer
from pyocd.target import TARGET

from preictal.boards import list_boards, load_board
from preictal.boards.registers import describe_chip
from preictal.core import CheckFailed, InputError
from preictal.firmware_host import doctor, flash
from preictal.firmware_host.emulation.chips.machine import Machine
from preictal.firmware_host.emulation.emulators import emulate
from preictal.firmware_host.flashing import flasher, programmers
from preictal.firmware_host.link import ports

XIAO = "Model: Seeed XIAO nRF52840\r\nBoard-ID: Seeed_XIAO_nRF52840_Sense\r\nSoftDevice: {}\r\n"
F405 = "@Internal Flash  /0x08000000/04*016Kg,01*064Kg,07*128Kg"
# The second line is for sh, since a #! line cannot hold a path with spaces. To Python it is a string.
DFU_UTIL = """#!/bin/sh
"exec" "{python}" "$0" "$@"
import json, sys
from pathlib import Path
here, arguments = Path(__file__).parent, sys.argv[1:]
if "--list" in arguments:
    print((here / "list").read_text())
elif "--upload" in arguments:
    Path(arguments[-1]).write_bytes((here / "flash").read_bytes())
else:
    (here / "written").write_text(json.dumps(arguments))
    print("File downloaded successfully")
    sys.exit("dfu-util: Error during download get_status")
"""


def usb(device, vid, pid, serial="1", location=None):
    return SimpleNamespace(
        device=device, vid=vid, pid=pid, description="a bridge", serial_number=serial, location=location
    )


class ChipInThisProcess:
    """A line to a chip under Unicorn, without the second that a new process would take."""

    name = "the stand-in"

    def __init__(self, elf, board):
        self._machine = Machine(elf, board)
        self._sent = self._machine.exchange(b"")

    def write(self, data):
        self._sent += self._machine.exchange(data)

    def read(self, timeout_s):
        sent, self._sent = self._sent, b""
        return sent


def line_to(elf, board):
    return (
        nullcontext(ChipInThisProcess(elf, board))
        if board.emulator.tool == "unicorn"
        else emulate(elf, board)
    )


@pytest.fixture(autouse=True)
def desk(monkeypatch, tmp_path):
    """What is plugged in: `probes`, `ports`, drives in `media`, and the `elf` that answers on any port."""
    desk = SimpleNamespace(
        probes=["A1"], ports=[usb("tty-one", 0x1366, 0x1051)], elf=None, media=tmp_path / "media"
    )

    def open_port(url, board, baud):
        return line_to(desk.elf or tmp_path / "my rün/export" / board.name / "firmware.elf", board)

    def probes(blocking):
        return [SimpleNamespace(unique_id=name, description="a probe") for name in desk.probes]

    monkeypatch.setattr(ConnectHelper, "get_all_connected_probes", probes)
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: desk.ports)
    monkeypatch.setattr("preictal.firmware_host.endpoints.open_port", open_port)
    monkeypatch.setattr(programmers, "MOUNTS", (f"{desk.media}/*",))
    monkeypatch.setattr(programmers, "UNMOUNT_S", 0)
    monkeypatch.setattr(flasher, "RESTART_S", 0)
    return desk


@pytest.fixture
def chip(monkeypatch):
    """pyOCD's own classes give the stand-ins their signatures."""
    chip = SimpleNamespace(words={}, target=create_autospec(SoCTarget, instance=True))
    chip.target.read32.side_effect = lambda address: ({0x10000100: 0x52840} | chip.words).get(
        address, 0xFFFFFFFF
    )
    chip.target.read_memory_block8.side_effect = lambda address, size: [0xFF] * size
    session = type(
        "Session", (), {"target": chip.target, "__enter__": lambda _: 0, "__exit__": lambda *_: None}
    )
    chip.connect = create_autospec(ConnectHelper.session_with_chosen_probe, return_value=session())
    chip.programmer = create_autospec(FileProgrammer)
    monkeypatch.setattr(ConnectHelper, "session_with_chosen_probe", chip.connect)
    monkeypatch.setattr("pyocd.flash.file_programmer.FileProgrammer", chip.programmer)
    return chip


@pytest.fixture
def dk(exported, tmp_path):
    return exported("nrf52840-dk", tmp_path)


def test_pyocd_knows_each_chip_and_its_flash():
    for board in list_boards():
        if board.programmer and board.programmer.tool == "pyocd":
            region = TARGET[board.programmer.target].MEMORY_MAP.get_boot_memory()
            assert (region.start, region.length) == (board.flash_origin, board.flash_bytes)


def test_a_probe_writes_sectors_only_and_the_board_confirms_the_hash(dk, chip, pipeline):
    out = call("flash", dk, "--board", "nrf52840-dk")[0]
    assert f"On tty-one it confirms the model {pipeline.hash[:12]}" in out
    options = chip.connect.call_args.kwargs["options"]
    assert options["auto_unlock"] is False and set(options) <= set(OPTIONS_INFO)
    assert chip.programmer.call_args.kwargs["chip_erase"] == "sector"
    hex_file = str(dk / "export/nrf52840-dk/firmware.hex")
    chip.programmer.return_value.program.assert_called_once_with(hex_file, file_format="hex")
    chip.target.reset.assert_called_once()


@pytest.mark.parametrize(
    ("words", "held"),
    [({0x3004: 0x51B1E5DB, 0x3008: 0x27000}, "a SoftDevice"), ({0x10001014: 0xF4000}, "a bootloader")],
)
def test_a_probe_never_writes_over_a_softdevice_or_bootloader(words, held, dk, chip):
    chip.words = words
    with pytest.raises(InputError, match=f"holds {held}"):
        flash(dk, board="nrf52840-dk")
    chip.programmer.assert_not_called()


@pytest.mark.parametrize("part", [0x52832, TransferFaultError()])
def test_a_probe_never_writes_to_another_chip(part, dk, chip):
    chip.target.read32.side_effect = [part]
    with pytest.raises(InputError, match=r"not the nrf52840.*Nothing was written"):
        flash(dk, board="nrf52840-dk")
    chip.programmer.assert_not_called()
    chip.target.reset_and_halt.assert_not_called()


def test_the_parts_are_read_where_the_vendors_put_them_and_the_xiao_ends_below_its_bootloader_s_data():
    for name, svd, register in (
        ("nrf52840-dk", "nrf52840.svd", "FICR_INFO_PART"),
        ("nucleo-l432kc", "STM32L4x2.svd", "DBGMCU_IDCODE"),
    ):
        assert load_board(name).programmer.part_address == describe_chip(svd).registers[register].address
    xiao = load_board("xiao-nrf52840")
    assert xiao.flash_origin + xiao.flash_bytes == 0xF4000 - 10 * 4096


@pytest.mark.parametrize(("answers", "chosen"), [(None, "COM9"), ("COM4", "COM4")])
def test_of_one_kit_s_two_ports_the_one_that_answers_or_else_the_first_is_taken(
    answers, chosen, dk, desk, monkeypatch
):
    desk.ports = [
        usb("COM4", 0x1366, 0x0105, "007", "1-2:x.2"),
        usb("COM9", 0x1366, 0x0105, "007", "1-2:x.0"),
    ]

    def open_port(device, board):
        if device != answers:
            raise InputError("silent")
        return line_to(dk / "export/nrf52840-dk/firmware.elf", board)

    monkeypatch.setattr(ports, "open_port", open_port)
    assert ports.choose_port(load_board("nrf52840-dk")) == chosen
    desk.ports.append(usb("COM2", 0x1366, 0x1051, "008"))
    assert ports.choose_port(load_board("nrf52840-dk"), probe="8") == "COM2"
    with pytest.raises(InputError, match="Several ports"):
        ports.choose_port(load_board("nrf52840-dk"))


def test_windows_has_drive_letters(monkeypatch):
    monkeypatch.setattr(programmers, "sys", SimpleNamespace(platform="win32"))
    assert "E:\\" in map(str, programmers._drives())


def test_a_dry_run_touches_nothing_and_needs_no_board(dk, chip, desk):
    assert "--uid A1" in flash(dk, board="nrf52840-dk", dry_run=True).command
    desk.probes = []
    out, error = call("flash", dk, "--board", "nrf52840-dk", "--dry-run")
    assert "would write" in out and "No nrf52840-dk was found" in error
    chip.connect.assert_not_called()


def test_among_several_probes_or_ports_the_user_chooses(dk, chip, desk, monkeypatch):
    desk.probes = ["A1", "B2"]
    desk.ports += [usb("tty-other-maker", 0x0403, 0x6001), usb("tty-two", 0x1366, 0x1051, serial="2")]
    with pytest.raises(InputError, match=r"(?s)--probe.*A1.*B2"):
        flash(dk, board="nrf52840-dk")
    chip.connect.assert_not_called()
    answers = iter(["7", "2", "2"])
    monkeypatch.setattr("sys.stdin", SimpleNamespace(isatty=lambda: True))
    monkeypatch.setattr("typer.prompt", lambda *_, **__: next(answers))
    out, asked = call("flash", dk, "--board", "nrf52840-dk")
    assert chip.connect.call_args.kwargs["unique_id"] == "B2" and "On tty-two" in out
    assert "tty-other-maker" not in asked


def test_a_write_that_fails_or_is_not_confirmed_is_a_failure(dk, chip, desk, pipeline, tmp_path):
    for wrong, options, message in (
        (with_weights(pipeline, 0, turn_over)[0], {}, "another model"),
        (pipeline, {"streaming": False}, "another build"),
    ):
        desk.elf = image_of(wrong, "nrf52840-dk", tmp_path, **options).elf
        with pytest.raises(CheckFailed, match=f"did not confirm.*{message}"):
            flash(dk, board="nrf52840-dk")
    desk.ports = []
    with pytest.raises(CheckFailed, match=r"did not confirm.*No serial port"):
        flash(dk, board="nrf52840-dk")
    chip.programmer.return_value.program.side_effect = TransferError("no ACK")
    with pytest.raises(CheckFailed, match="no ACK"):
        flash(dk, board="nrf52840-dk")


def test_a_changed_file_or_an_emulated_board_is_not_flashed(dk, chip):
    (dk / "export/nrf52840-dk/firmware.hex").write_text(":00000001FF\n")
    with pytest.raises(CheckFailed, match="Nothing was written"):
        flash(dk, board="nrf52840-dk")
    with pytest.raises(InputError, match="cannot be flashed"):
        flash(dk, board="qemu-m4")
    chip.connect.assert_not_called()


def drive(desk, name, info):
    (desk.media / name).mkdir(parents=True)
    (desk.media / name / "INFO_UF2.TXT").write_text(info)
    return desk.media / name


@pytest.mark.parametrize("softdevice", ["S140 version 7.3.0", "S140 7.3.0"])
def test_the_uf2_file_goes_to_the_board_s_drive_alone(softdevice, exported, desk, tmp_path):
    run = exported("xiao-nrf52840", tmp_path)
    other, ours = (
        drive(desk, "A", "Model: Seeed XIAO\nBoard-ID: SAMD21"),
        drive(desk, "B", XIAO.format(softdevice)),
    )
    with pytest.raises(InputError, match="not the UF2 drive"):
        flash(run, board="xiao-nrf52840", probe=str(other))
    done = flash(run, board="xiao-nrf52840")
    assert (ours / "firmware.uf2").read_bytes() == done.file.read_bytes() and len(os.listdir(other)) == 1


@pytest.mark.parametrize("softdevice", ["S140 version 6.1.1", "S340 7.0.1", "not found"])
def test_a_drive_with_another_softdevice_is_left_alone(softdevice, exported, desk, tmp_path):
    ours = drive(desk, "B", XIAO.format(softdevice))
    with pytest.raises(InputError, match="Nothing was written"):
        flash(exported("xiao-nrf52840", tmp_path), board="xiao-nrf52840")
    assert len(os.listdir(ours)) == 1


@pytest.fixture
def dfu(tmp_path, monkeypatch):
    folder = tmp_path / "bin"
    folder.mkdir()
    (folder / "dfu-util").write_text(DFU_UTIL.format(python=sys.executable))
    (folder / "dfu-util").chmod(0o755)
    line = 'Found DFU: [0483:df11] ver=2200, devnum=3, cfg=1, intf=0, path="{}", alt={}, name="{}", serial="20"\n'
    found = (
        ("1-2", 1, "@Option Bytes  /0x1FFFC000/01*016 e"),
        ("1-2", 0, F405),
        ("1-3", 0, "@F /0x08000000/64*02Kg"),
    )
    (folder / "list").write_text("".join(line.format(*each) for each in found))
    (folder / "flash").write_bytes(b"\xff" * 64)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder


def test_dfu_writes_to_the_chip_whose_sectors_fit_unless_it_holds_a_bootloader(dfu, exported, tmp_path):
    run = exported(emulated("stm32f405").name, tmp_path)
    done = flash(run, board="stm32f405")
    where = "--device 0483:df11 --path 1-2 --alt 0 --dfuse-address 0x08000000:leave --download"
    assert json.loads((dfu / "written").read_text()) == [*where.split(), str(done.file)] and done.port
    assert "Untie BOOT0" in done.warnings[0]
    (dfu / "written").unlink()
    (dfu / "flash").write_bytes(b"\0TinyUF2 Bootloader 0.18\r\n")
    with pytest.raises(InputError, match="holds a UF2 bootloader"):
        flash(run, board="stm32f405")
    assert not (dfu / "written").exists()


def test_doctor_passes_here_and_lists_what_is_plugged_in(desk, tmp_path):
    emulated(load_board("qemu-m4"))
    (tmp_path / "tty").touch()
    desk.ports = [usb(str(tmp_path / "tty"), 1, 2)]
    out = call("doctor")[0]
    assert "a probe (A1)" in out and f"ok      {tmp_path / 'tty'}" in out


def test_doctor_says_how_to_mend_each_problem(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("preictal.boards.toolchain.zig", lambda: tmp_path / "zig")
    problems = {finding.name: finding.remedy for finding in doctor() if finding.status == "problem"}
    assert set(problems) == {"compiler", "QEMU", "tty-one"}
    assert "ziglang" in problems["compiler"] and "install qemu" in problems["QEMU"]
    assert "usermod" in problems["tty-one"]
    assert json.loads(call("doctor", "--json", status=1)[0])["passed"] is False
