"""A chip's registers, from the vendor's SVD file that pyOCD carries."""

from dataclasses import dataclass
from functools import cache

from pyocd.debug.svd.loader import SVDFile


@dataclass(frozen=True)
class Register:
    """`fields` holds the mask of each."""

    address: int
    reset_value: int
    fields: dict[str, int]


@dataclass(frozen=True)
class Description:
    """Registers are named PERIPHERAL_REGISTER, and interrupts as their peripheral."""

    registers: dict[str, Register]
    interrupts: dict[str, int]


@cache
def describe_chip(svd_name: str) -> Description:
    file = SVDFile.from_builtin(svd_name)
    file.load()
    registers = {}
    interrupts = {}
    for peripheral in file.device.peripherals:
        if peripheral.interrupts:
            interrupts[peripheral.name] = peripheral.interrupts[0].value
        for register in peripheral.registers:
            masks = {field.name: _mask(field.bit_offset, field.bit_width) for field in register.fields or ()}
            address = peripheral.base_address + register.address_offset
            registers[f"{peripheral.name}_{register.name}"] = Register(
                address, register.reset_value or 0, masks
            )
    return Description(registers, interrupts)


def _mask(offset: int, width: int) -> int:
    return ((1 << width) - 1) << offset
