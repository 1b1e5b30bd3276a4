"""What the models share: the vendor's registers as memory, a UART's two queues, and a watchdog."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import ClassVar

from ....boards.registers import describe_chip
from ....core.errors import CheckFailed

WHOLE_WORD = 0xFFFF_FFFF


class ChipFault(CheckFailed):
    """The firmware did what would not work on the chip."""


class Chip(ABC):
    """A register keeps what is written, unless `readers` or `writers` give its address a behaviour."""

    SVD: ClassVar[str]
    UART: ClassVar[str]
    KEPT: ClassVar = range(0)
    """The addresses of registers that lie in flash, and so outlast a reset."""

    def __init__(self) -> None:
        description = describe_chip(self.SVD)
        self.registers = description.registers
        self.interrupt = description.interrupts[self.UART]
        self.values = {register.address: register.reset_value for register in self.registers.values()}
        self.readers: dict[int, Callable[[], int]] = {}
        self.writers: dict[int, Callable[[int], None]] = {}
        self.incoming: deque[int] = deque()
        self.outgoing = bytearray()
        self.watchdog_s: float | None = None
        self.feeds = 0

    @property
    @abstractmethod
    def clock_hz(self) -> float: ...

    @property
    @abstractmethod
    def baud(self) -> float: ...

    @abstractmethod
    def uart_fault(self) -> str | None:
        """Why the UART would not send, receive and interrupt."""

    @abstractmethod
    def outputs(self) -> dict[str, bool]:
        """The level of each pin that is a plain output, by the vendor's name for it."""

    def receive(self, data: bytes) -> None:
        self.incoming.extend(data)

    def read(self, address: int) -> int:
        reader = self.readers.get(address)
        return reader() if reader else self.values[self._known(address)]

    def write(self, address: int, value: int) -> None:
        self.values[self._known(address)] = value
        if writer := self.writers.get(address):
            writer(value)

    def _known(self, address: int) -> int:
        if address not in self.values:
            raise ChipFault(f"The firmware used address {address:#010x}, where {self.SVD} has no register.")
        return address

    def on_read(self, name: str, reader: Callable[[], int]) -> None:
        self.readers[self.registers[name].address] = reader

    def on_write(self, name: str, writer: Callable[[int], None]) -> None:
        self.writers[self.registers[name].address] = writer

    def get(self, name: str, field: str = "") -> int:
        """The value of the register `name`, or of one `field` of it."""
        register = self.registers[name]
        mask = register.fields[field] if field else WHOLE_WORD
        return (self.values[register.address] & mask) // _lowest_bit(mask)

    def put(self, name: str, value: int, field: str = "") -> None:
        """As the chip itself would change it, so no writer is called."""
        register = self.registers[name]
        mask = register.fields[field] if field else WHOLE_WORD
        other_fields = self.values[register.address] & ~mask
        self.values[register.address] = other_fields | (value * _lowest_bit(mask) & mask)


def _lowest_bit(mask: int) -> int:
    return mask & -mask


def has_bit(word: int, number: int) -> bool:
    return (word >> number) & 1 == 1


def first_broken(rules: dict[str, object]) -> str | None:
    """`rules` has each fault's wording, with whether the chip is free of that fault."""
    return next((fault for fault, holds in rules.items() if not holds), None)
