"""An nRF52840 in a wearable: with SPI, pin events, the RTC and the flash controller, and wired as its board says."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

from ....boards.board import LOG_PAGE_BYTES, Wearable, pin_number
from .ads129x import Converters
from .chip import ChipFault, first_broken, has_bit
from .log_flash import ERASE_S, WRITE_S, LogFlash
from .nrf52840 import LOW_FREQUENCY_HZ, NVMC_WRITE, UART_ENABLED, WATCHDOG_RELOAD, Nrf52840

SPIM0_INTERRUPT = 3
GPIOTE_INTERRUPT = 6
RTC1_INTERRUPT = 17

PINS_A_PORT = 32
PULL_UP = 3
PIN_CHANNELS = 8
EVENT_MODE = 1
FALLING = 2

RTC_TICKS = 1 << 24
NEAREST_COMPARE_TICKS = 2
"""A value that is less far ahead is missed, until the counter comes round again."""

SPIM_ENABLED = 7
SPI_MODE_1 = 0b010
SPI_HZ_A_STEP = 125_000 / 0x0200_0000
"""From the FREQUENCY register's value for 125 kHz."""

NVMC_ERASE = 2
SLICE_OVERRUN = 1.05
"""A slice of an erase may take this much longer than it is set to."""
UART_BITS_A_BYTE = 10


class Core(Protocol):
    @property
    def now_s(self) -> float: ...

    def wait(self, duration_s: float) -> None:
        """The core is halted, or spins, for this long."""

    def read_memory(self, address: int, size: int) -> bytes: ...

    def write_memory(self, address: int, data: bytes) -> None: ...


def _port_and_bit(pin: str) -> tuple[str, int]:
    """Of a pin such as "P1.15". The board's pins were checked as it was read."""
    number = pin_number(pin)
    assert number is not None
    port, bit = divmod(number, PINS_A_PORT)
    return f"P{port}", bit


class WornNrf52840(Nrf52840):
    """`compare_s` is when the RTC will next reach its compare value, and `transfer_ends_s` when the SPI will end."""

    def __init__(self, core: Core, wiring: Wearable, converters: Converters | None, flash: LogFlash) -> None:
        super().__init__()
        self.button_down = False
        self.on_feed: Callable[[], None] = lambda: None
        self.fed_s = core.now_s
        self.compare_s = math.inf
        self.transfer_ends_s = math.inf
        self._core = core
        self._wiring = wiring
        self._converters = converters
        self._flash = flash
        self._rtc_started_s: float | None = None
        self._interrupting_channels = 0
        self._channel_of_pin: dict[int, int] = {}
        self._selected = [False] * len(wiring.select)
        self._select_pins = [_port_and_bit(pin) for pin in wiring.select]
        self._spi_byte_s: float | None = None
        self._pin_events = [
            self.registers[f"GPIOTE_EVENTS_IN[{channel}]"].address for channel in range(PIN_CHANNELS)
        ]
        self._compare_event = self.registers["RTC1_EVENTS_COMPARE[0]"].address
        self._give_registers_behaviour()

    def _give_registers_behaviour(self) -> None:
        self.on_write("CLOCK_TASKS_HFCLKSTOP", self._stop_crystal)
        self.on_write("UART0_TASKS_STOPRX", lambda _: self.put("UART0_TASKS_STARTRX", 0))
        self.on_write("UART0_TASKS_STOPTX", lambda _: self.put("UART0_TASKS_STARTTX", 0))
        self.on_write("SPIM0_TASKS_START", self._transfer)
        self.on_read("SPIM0_EVENTS_END", self._transfer_ended)
        self.on_write("GPIOTE_INTENSET", self._allow_pin_interrupts)
        self.on_write("RTC1_TASKS_START", self._start_rtc)
        self.on_read("RTC1_COUNTER", lambda: self._ticks() % RTC_TICKS)
        self.on_write("RTC1_CC[0]", self._set_compare)
        self.on_write("NVMC_ERASEPAGEPARTIAL", self._erase_slice)
        self.on_write("NVMC_ERASEPAGE", lambda address: self._erase(address, ERASE_S))
        for channel in range(PIN_CHANNELS):
            self.on_write(f"GPIOTE_CONFIG[{channel}]", self._watch_pins)
        self.on_read("P0_IN", partial(self._input_levels, "P0"))
        self.on_read("P1_IN", partial(self._input_levels, "P1"))

    def level(self, pin: str) -> bool | None:
        """None if the pin is no output."""
        port, bit = _port_and_bit(pin)
        if not self.get(f"{port}_PIN_CNF[{bit}]", "DIR"):
            return None
        return has_bit(self.get(f"{port}_OUT"), bit)

    def pending_interrupts(self) -> list[int]:
        pending = []
        if self.values[self._received_event] and self.get("UART0_ENABLE") == UART_ENABLED:
            pending.append(self.interrupt)
        for channel in self._channel_of_pin.values():
            if self.values[self._pin_events[channel]] and has_bit(self._interrupting_channels, channel):
                pending.append(GPIOTE_INTERRUPT)
                break
        if self.values[self._compare_event] and self.get("RTC1_INTENSET", "COMPARE0"):
            pending.append(RTC1_INTERRUPT)
        return pending

    def pin_falls(self, number: int | None) -> None:
        if number in self._channel_of_pin:
            channel = self._channel_of_pin[number]
            self.values[self._pin_events[channel]] = 1

    def compare(self) -> None:
        self.values[self._compare_event] = 1
        self.compare_s += RTC_TICKS / LOW_FREQUENCY_HZ

    def receive(self, data: bytes) -> None:
        """What comes while the UART is off is lost."""
        self.pin_falls(self.get("UART0_PSEL_RXD"))
        if self.uart_fault() is None:
            super().receive(data)

    def write_flash(self, offset: int, size: int, word: int) -> None:
        if size != 4 or offset % 4 or self.get("NVMC_CONFIG", "WEN") != NVMC_WRITE:
            raise ChipFault(
                f"The firmware wrote to the log at {offset:#x}, but not a whole word to open flash."
            )
        self._flash.write(offset, word, self._core.now_s)
        self._core.wait(WRITE_S)

    def _erase_slice(self, address: int) -> None:
        self._erase(address, self.get("NVMC_ERASEPAGEPARTIALCFG") / 1000)

    def _erase(self, address: int, duration_s: float) -> None:
        page, inside = divmod(address - self._wiring.log_origin, LOG_PAGE_BYTES)
        if inside or not 0 <= page * LOG_PAGE_BYTES < self._wiring.log_bytes:
            raise ChipFault(f"The firmware erased at {address:#010x}, which is no page of the log.")
        if self.get("NVMC_CONFIG", "WEN") != NVMC_ERASE:
            raise ChipFault("The firmware erased flash that was not open for that.")
        self._flash.erase(page, duration_s)
        self._core.wait(duration_s * SLICE_OVERRUN)

    def _stop_crystal(self, value: int) -> None:
        if value:
            self._crystal = False

    def _send(self, value: int) -> None:
        if not (self._crystal and self.get("UART0_TASKS_STARTTX")):
            raise ChipFault("The firmware sent a byte while its UART was off.")
        super()._send(value)
        self._core.wait(UART_BITS_A_BYTE / self.baud)

    def _feed(self, value: int) -> None:
        super()._feed(value)
        if value == WATCHDOG_RELOAD:
            self.fed_s = self._core.now_s
            self.on_feed()

    def _input_levels(self, port: str) -> int:
        """Only the button's pin is read. Without its pull-up it floats, here to low."""
        button_port, bit = _port_and_bit(self._wiring.button)
        if port != button_port or self.button_down:
            return 0
        setting = f"{port}_PIN_CNF[{bit}]"
        is_pulled_up = self.get(setting, "PULL") == PULL_UP and not self.get(setting, "INPUT")
        return 1 << bit if is_pulled_up else 0

    def _drive(self, port: str, high: bool, pins: int) -> None:
        super()._drive(port, high, pins)
        if self._converters is None:
            return
        selected = not high
        for chip, (select_port, bit) in enumerate(self._select_pins):
            if port == select_port and has_bit(pins, bit) and self._selected[chip] != selected:
                self._selected[chip] = selected
                self._converters.select(chip, selected, self._core.now_s)

    def _allow_pin_interrupts(self, channels: int) -> None:
        self._interrupting_channels |= channels

    def _watch_pins(self, _: int) -> None:
        self._channel_of_pin = {}
        for channel in range(PIN_CHANNELS):
            setting = f"GPIOTE_CONFIG[{channel}]"
            if self.get(setting, "MODE") == EVENT_MODE and self.get(setting, "POLARITY") == FALLING:
                pin = PINS_A_PORT * self.get(setting, "PORT") + self.get(setting, "PSEL")
                self._channel_of_pin[pin] = channel

    def _start_rtc(self, _: int) -> None:
        if not self.get("CLOCK_TASKS_LFCLKSTART") or self.get("RTC1_PRESCALER"):
            raise ChipFault("RTC1 was started without its clock, or with a prescaler, which is not modelled.")
        self._rtc_started_s = self._core.now_s

    def _ticks(self) -> int:
        if self._rtc_started_s is None:
            return 0
        return int((self._core.now_s - self._rtc_started_s) * LOW_FREQUENCY_HZ)

    def _set_compare(self, value: int) -> None:
        if self._rtc_started_s is None:
            return
        earliest = self._ticks() + NEAREST_COMPARE_TICKS
        due = earliest + (value - earliest) % RTC_TICKS
        self.compare_s = self._rtc_started_s + due / LOW_FREQUENCY_HZ

    def _check_spi(self) -> None:
        wiring = self._wiring
        pins = {"SCK": wiring.sck, "MOSI": wiring.mosi, "MISO": wiring.miso}
        has_boards_pins = all(self.get(f"SPIM0_PSEL_{role}") == pin_number(pin) for role, pin in pins.items())
        chips = len(self._converters.chips) if self._converters else 0
        outputs = (wiring.sck, wiring.mosi, *wiring.select[:chips])
        fault = first_broken(
            {
                "it is not enabled": self.get("SPIM0_ENABLE") == SPIM_ENABLED,
                "the converter needs mode 1, high bit first": self.get("SPIM0_CONFIG") == SPI_MODE_1,
                "its pins are not the board's": has_boards_pins,
                "SCK, MOSI or a CS is no output": all(self.level(pin) is not None for pin in outputs),
            }
        )
        if fault:
            raise ChipFault(f"SPIM0 would not work: {fault}.")

    def _transfer(self, _: int) -> None:
        if self._spi_byte_s is None:  # the settings are looked at for the first transfer alone
            self._check_spi()
            self._spi_byte_s = 8 / (self.get("SPIM0_FREQUENCY") * SPI_HZ_A_STEP)
        byte_s = self._spi_byte_s
        sent = self._core.read_memory(self.get("SPIM0_TXD_PTR"), self.get("SPIM0_TXD_MAXCNT"))
        answer = b"\xff" * len(sent)
        if self._converters:
            answer = self._converters.transfer(sent, self._core.now_s, byte_s)
        self._core.write_memory(self.get("SPIM0_RXD_PTR"), answer[: self.get("SPIM0_RXD_MAXCNT")])
        self.transfer_ends_s = self._core.now_s + len(sent) * byte_s

    def _transfer_ended(self) -> int:
        if self._core.now_s >= self.transfer_ends_s:
            self.transfer_ends_s = math.inf
            self.put("SPIM0_EVENTS_END", 1)
        return self.get("SPIM0_EVENTS_END")
