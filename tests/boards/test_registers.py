"""Every address and field in the boards' C, against the vendors' SVD files."""

import re

import pytest

from preictal.boards import load_board
from preictal.boards.board import FOLDER
from preictal.boards.registers import describe_chip

CHIPS = {
    "nrf52840-dk": ("nrf52840.svd", "UART0", ["chips/nrf52840.h", "chips/nrf52840_wearable.h"]),
    "xiao-nrf52840": ("nrf52840.svd", "UART0", ["chips/nrf52840.h"]),
    "nucleo-l432kc": ("STM32L4x2.svd", "USART2", ["chips/stm32.h", "nucleo-l432kc/board.c"]),
    "stm32f405": ("STM32F41x.svd", "USART3", ["chips/stm32.h", "stm32f405/board.c"]),
}


@pytest.mark.parametrize("board", CHIPS)
def test_registers_fields_and_the_interrupt_are_the_vendor_s(board):
    svd, uart, files = CHIPS[board]
    chip, text = describe_chip(svd), "".join((FOLDER / file).read_text() for file in files)
    definitions = re.findall(r"(?m)^#define (\w+) (REGISTER|FIELD)\((.*)\)$", text)
    assert len(definitions) == text.count("REGISTER(") + text.count("FIELD(") > 20
    for name, kind, arguments in definitions:
        if kind == "REGISTER":
            owner, register = name, chip.registers.get(name) or chip.registers[f"{name}[0]"]
            assert register.address == int(arguments, 16), name
            continue
        offset, width = map(int, arguments.split(","))
        field = name.removeprefix(f"{owner}_")
        # ST lists some fields bit by bit.
        bits = [mask for part, mask in register.fields.items() if re.fullmatch(rf"{field}\d", part)]
        assert register.fields.get(field, sum(bits)) == (1 << width) - 1 << offset, name
    assert load_board(board).uart.interrupt == chip.interrupts[uart]


def test_a_description_is_the_same_from_the_cache_and_after_damage_to_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PREICTAL_CACHE", str(tmp_path))
    describe = describe_chip.__wrapped__
    from_the_vendor = describe("nrf52840.svd")
    (kept,) = tmp_path.glob("chips/*")
    with monkeypatch.context() as without_pyocd:
        without_pyocd.delattr("preictal.boards.registers._read_svd")
        assert describe("nrf52840.svd") == from_the_vendor
    kept.write_text('{"registers": [')
    assert describe("nrf52840.svd") == from_the_vendor
