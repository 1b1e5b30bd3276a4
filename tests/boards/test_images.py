import os
import struct
import subprocess

import needs
import pytest
from devices import image_of, own_board
from pipelines import random_pipeline, random_signal

from preictal.boards import list_boards, load_board
from preictal.boards.board import FIRMWARE_FLASH_BYTES, FIRMWARE_RAM_BYTES
from preictal.boards.formats import read_flash
from preictal.boards.toolchain import toolchain
from preictal.compiler.image import FIRMWARE
from preictal.core import CheckFailed, InputError
from preictal.core.decision import Policy
from preictal.core.pipeline import Reference
from preictal.firmware_host.endpoints import Endpoint, connect

PIPELINE = random_pipeline()
CORTEX_M = [board.name for board in list_boards() if not board.native]


def objcopy(path, form, folder):
    """GNU's reading of a file as flash content, and the address at which it starts."""
    command = [needs.program("arm-none-eabi-objcopy"), "-I", form, path]
    subprocess.run([*command, "-O", "binary", folder / "decoded.bin"], check=True)
    subprocess.run([*command, "-O", "verilog", folder / "decoded.v"], check=True)
    return (folder / "decoded.bin").read_bytes(), int((folder / "decoded.v").read_text().split()[0][1:], 16)


# The XIAO shares its C with the nRF52840 DK, and qemu-m4 with qemu-m33, so each of those two needs one compiler.
BUILDS = [(name, "zig") for name in CORTEX_M if name != "qemu-m4"]
BUILDS += [(name, "arm-none-eabi-gcc") for name in CORTEX_M if name != "xiao-nrf52840"]


@pytest.mark.parametrize(("name", "compiler"), BUILDS)
def test_an_image_builds_without_warnings_and_runs(name, compiler, tmp_path):
    board, cc = load_board(name), None if compiler == "zig" else needs.program(compiler)
    image = image_of(PIPELINE, board, tmp_path / "out", cc=cc, flags=["-Werror"])
    forms = {"elf", "bin", "hex"} | ({"uf2"} if name == "xiao-nrf52840" else set())
    assert set(os.listdir(tmp_path / "out")) == {f"firmware.{form}" for form in forms}
    expected = image.bin.read_bytes(), board.flash_origin
    assert objcopy(image.elf, "elf32-littlearm", tmp_path) == expected == objcopy(image.hex, "ihex", tmp_path)
    assert image.flash_bytes == len(expected[0]) <= image.library_flash_bytes + FIRMWARE_FLASH_BYTES
    assert image.ram_bytes <= image.library_ram_bytes + FIRMWARE_RAM_BYTES
    signal = random_signal(300, 3)
    with connect(Endpoint(board, elf=image.elf), PIPELINE.graph) as device:
        assert device.identity.intact and device.identity.unit == "instructions"
        assert device.push(signal)["logits"].tolist() == Reference(PIPELINE).push(signal).logits.tolist()


def test_the_uf2_file_decodes_to_the_elf_s_bytes_above_the_softdevice(tmp_path):
    image = image_of(PIPELINE, "xiao-nrf52840", tmp_path, flags=["-Werror"])
    blocks, decoded = list(struct.iter_unpack("<8I476sI", image.uf2.read_bytes())), b""
    for index, (*header, data, last) in enumerate(blocks):
        assert header == [
            0x0A324655,
            0x9E5D5157,
            0x2000,
            0x27000 + 256 * index,
            256,
            index,
            len(blocks),
            0xADA52840,
        ]
        assert last == 0x0AB16F30
        decoded += data[:256]
    assert decoded == objcopy(image.elf, "elf32-littlearm", tmp_path)[0].ljust(256 * len(blocks), b"\xff")


def test_an_image_for_another_place_in_flash_is_refused(tmp_path):
    elf = image_of(PIPELINE, "nrf52840-dk", tmp_path, flags=["-Werror"]).elf
    with pytest.raises(InputError, match="begins at 0x27000"):
        read_flash(elf, load_board("xiao-nrf52840"))


@pytest.mark.parametrize(
    ("kind", "old"), [("flash", "flash_bytes = 0x10_0000"), ("RAM", "ram_bytes = 0x4_0000")]
)
def test_a_model_too_large_for_the_board_is_refused_with_its_needs(kind, old, tmp_path):
    board = own_board("nrf52840-dk", tmp_path / "tiny", [("board.toml", old, f"{kind.lower()}_bytes = 4096")])
    with pytest.raises(CheckFailed, match=rf"does not fit tiny: its image needs [\d,]+ bytes of {kind}"):
        image_of(PIPELINE, board, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["qemu-m4", "nrf52840-dk"])
def test_a_crash_is_reported_with_its_address(name, tmp_path):
    board = own_board(name, tmp_path / "crashing")
    with (board / "board.c").open("r+") as file:
        text = file.read()
        file.seek(0)
        file.write(f"#define board_set_alarm unused\n{text}#undef board_set_alarm\n")
        file.write("void board_set_alarm(bool on) { if (on) __builtin_trap(); }\n")
    pipeline = random_pipeline(policy=Policy(threshold=0))
    target = Endpoint(load_board(board), elf=image_of(pipeline, board, tmp_path).elf)
    with (
        connect(target, pipeline.graph) as device,
        pytest.raises(CheckFailed, match="crashed at address 0x0000"),
    ):
        device.push(random_signal(300, 3))


@pytest.mark.parametrize(
    ("host", "magic"),
    [
        ("x86_64-windows-gnu", b"MZ"),
        ("aarch64-macos", b"\xcf\xfa\xed\xfe"),
        ("aarch64-linux-gnu", b"\x7fELF"),
    ],
)
def test_the_native_board_links_for_other_computers(host, magic, tmp_path):
    if "windows" in host and not os.environ.get("PREICTAL_LINK_WINDOWS"):
        # Zig would first spend a minute on Windows' C library, so by default this only compiles.
        (tmp_path / "settings.h").write_text("#define LINK_PAYLOAD_BYTES 1024\n")
        options = ["-target", host, "-Werror", "-I.", "-I", str(FIRMWARE)]
        toolchain(board := load_board("native")).compile(
            board.folder / "board.c", "board.obj", options, tmp_path
        )
        assert b"_setmode" in (tmp_path / "board.obj").read_bytes()
        return
    image = image_of(PIPELINE, "native", tmp_path, host=host, flags=["-Werror"])
    assert image.elf.read_bytes().startswith(magic)
    assert (image.library_flash_bytes > 0) == ("linux" in host)


def test_an_emulator_can_be_reached_through_pipes_as_on_windows(tmp_path, monkeypatch):
    monkeypatch.setattr("preictal.firmware_host.emulation.emulators.SOCKET_AS_STDIO", False)
    signal, target = (
        random_signal(9000, 3),
        Endpoint(load_board("native"), elf=image_of(PIPELINE, "native", tmp_path).elf),
    )
    with connect(target, PIPELINE.graph) as device:
        assert device.push(signal)["logits"].tolist() == Reference(PIPELINE).push(signal).logits.tolist()
