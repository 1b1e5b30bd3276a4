"""A chip's registers, from the vendor's SVD file that pyOCD carries."""

import json
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

from ..core.errors import InputError
from ..core.files import cache_folder, write_atomically
from ..core.records import json_text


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
    """It is kept in the cache, since loading pyOCD and the file would take most of the time of an emulator's start."""
    path = cache_folder("chips") / f"{svd_name}-pyocd-{version('pyocd')}.json"
    # A damaged file is as good as none.
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        return _read_kept(path)
    description = _read_svd(svd_name)
    with suppress(OSError, InputError):
        write_atomically(path, json_text(description))
    return description


def _read_kept(path: Path) -> Description:
    kept = json.loads(path.read_bytes())
    registers = {name: Register(**register) for name, register in kept["registers"].items()}
    return Description(registers, kept["interrupts"])


def _read_svd(svd_name: str) -> Description:
    from pyocd.debug.svd.loader import SVDFile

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
