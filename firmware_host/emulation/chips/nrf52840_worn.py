"""An nRF52840 in a wearable: with SPI, pin events, the RTC and the flash controller, and wired as its board says."""

import math
from collections.abc import Callable
from typing import Protocol

from ....boards.board import LOG_PAGE_BYTES, Wearable, pin_number
from .ads129x import Converters
from .chip import ChipFault, first_broken
from .log_flash import ERASE_S, WRITE_S, LogFlash
from .nrf52840 import UART_ENABLED, Nrf52840

SPIM0_INTERRUPT, GPIOTE_INTERRUPT, RTC1_INTERRUPT, PIN_CHANNELS = 3, 6, 17, 8
RTC_HZ, RTC_TICKS = 32768, 1 << 24
SPIM_ENABLED, SPI_MODE_1, SPI_HZ_A_STEP = 7, 0b010, 125_000 / 0x0200_0000
EVENT_MODE, FALLING, PULL_UP = 1, 2, 3
NVMC_WRITE, NVMC_ERASE = 1, 2
SLICE_OVERRUN = 1.05
"""A slice of an erase may take this much longer than it is set to."""
BITS_A_BYTE = 10


class Core(Protocol):
    @property
    def now_s(self) -> float: ...

    def wait(self, duration_s: float) -> None:
        """The core is halted, or spins, for this long."""

    def read_memory(self, address: int, size: int) -> bytes: ...

    def write_memory(self, address: int, data: bytes) -> None: ...


class WornNrf52840(Nrf52840):
    def __init__(self, core: Core, wiring: Wearable, converters: Converters | None, flash: LogFlash) -> None:
        super().__init__()
        self._core, self._wiring, self._converters, self._flash = core, wiring, converters, flash
        self.button_down = False
        self.on_feed: Callable[[], None] = lambda: None
        self.fed_s = core.now_s
        self.compare_s = self.transfer_ends_s = math.inf
        self._rtc_started_s: float | None = None
        self._pin_interrupts = 0
        self._watched: dict[int, int] = {}
        self._selected = [False] * len(wiring.select)
        self._select_pins = [pin_number(pin) or 0 for pin in wiring.select]
        self._spi_byte_s: float | None = None
        self._events = [self.registers[f"GPIOTE_EVENTS_IN[{n}]"].address for n in range(PIN_CHANNELS)]
        self._compared = self.registers["RTC1_EVENTS_COMPARE[0]"].address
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
        for port in (0, 1):
            self.on_read(f"P{port}_IN", lambda port=port: self._levels(port))  # type: ignore[misc]

    def level(self, pin: str) -> bool | None:
        """None if the pin is no output."""
        port, number = divmod(pin_number(pin) or 0, 32)
        if not self.get(f"P{port}_PIN_CNF[{number}]", "DIR"):
            return None
        return bool(self.get(f"P{port}_OUT") >> number & 1)

    def pending_interrupts(self) -> list[int]:
        values, pending = self.values, []
        if values[self._received] and self.get("UART0_ENABLE") == UART_ENABLED:
            pending.append(self.interrupt)
        if any(values[self._events[n]] and self._pin_interrupts >> n & 1 for n in self._watched.values()):
            pending.append(GPIOTE_INTERRUPT)
        if values[self._compared] and self.get("RTC1_INTENSET", "COMPARE0"):
            pending.append(RTC1_INTERRUPT)
        return pending

    def pin_falls(self, number: int | None) -> None:
        if number in self._watched:
            self.values[self._events[self._watched[number]]] = 1

    def compare(self) -> None:
        self.values[self._compared] = 1
        self.compare_s += RTC_TICKS / RTC_HZ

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
        self._crystal &= not value

    def _send(self, value: int) -> None:
        if not (self._crystal and self.get("UART0_TASKS_STARTTX")):
            raise ChipFault("The firmware sent a byte while its UART was off.")
        super()._send(value)
        self._core.wait(BITS_A_BYTE / self.baud)

    def _feed(self, value: int) -> None:
        feeds = self.feeds
        super()._feed(value)
        if self.feeds > feeds:
            self.fed_s = self._core.now_s
            self.on_feed()

    def _levels(self, port: int) -> int:
        """Only the button's pin is read. Without its pull-up it floats, here to low."""
        button_port, number = divmod(pin_number(self._wiring.button) or 0, 32)
        setting = f"P{button_port}_PIN_CNF[{number}]"
        pulled_up = self.get(setting, "PULL") == PULL_UP and not self.get(setting, "INPUT")
        return 1 << number if port == button_port and pulled_up and not self.button_down else 0

    def _drive(self, port: str, high: bool, pins: int) -> None:
        super()._drive(port, high, pins)
        for chip, pin in enumerate(self._select_pins):
            is_this = pins >> pin % 32 & 1 and port == f"P{pin // 32}"
            if is_this and self._converters and self._selected[chip] == high:
                self._selected[chip] = not high
                self._converters.select(chip, not high, self._core.now_s)

    def _allow_pin_interrupts(self, channels: int) -> None:
        self._pin_interrupts |= channels

    def _watch_pins(self, _: int) -> None:
        settings = [f"GPIOTE_CONFIG[{channel}]" for channel in range(PIN_CHANNELS)]
        self._watched = {
            32 * self.get(name, "PORT") + self.get(name, "PSEL"): channel
            for channel, name in enumerate(settings)
            if (self.get(name, "MODE"), self.get(name, "POLARITY")) == (EVENT_MODE, FALLING)
        }

    def _start_rtc(self, _: int) -> None:
        if not self.get("CLOCK_TASKS_LFCLKSTART") or self.get("RTC1_PRESCALER"):
            raise ChipFault("RTC1 was started without its clock, or with a prescaler, which is not modelled.")
        self._rtc_started_s = self._core.now_s

    def _ticks(self) -> int:
        started_s = self._rtc_started_s
        return 0 if started_s is None else int((self._core.now_s - started_s) * RTC_HZ)

    def _set_compare(self, value: int) -> None:
        """A value less than two ticks ahead is missed, until the counter comes round again."""
        if self._rtc_started_s is not None:
            ticks = self._ticks()
            self.compare_s = self._rtc_started_s + (ticks + 2 + (value - ticks - 2) % RTC_TICKS) / RTC_HZ

    def _check_spi(self) -> float:
        """The time of a byte."""
        wiring = self._wiring
        pins = {"SCK": wiring.sck, "MOSI": wiring.mosi, "MISO": wiring.miso}
        chips = len(self._converters.chips) if self._converters else 0
        fault = first_broken(
            {
                "it is not enabled": self.get("SPIM0_ENABLE") == SPIM_ENABLED,
                "the converter needs mode 1, high bit first": self.get("SPIM0_CONFIG") == SPI_MODE_1,
                "its pins are not the board's": all(
                    self.get(f"SPIM0_PSEL_{role}") == pin_number(pin) for role, pin in pins.items()
                ),
                "SCK, MOSI or a CS is no output": all(
                    self.level(pin) is not None for pin in (wiring.sck, wiring.mosi, *wiring.select[:chips])
                ),
            }
        )
        if fault:
            raise ChipFault(f"SPIM0 would not work: {fault}.")
        return 8 / (self.get("SPIM0_FREQUENCY") * SPI_HZ_A_STEP)

    def _transfer(self, _: int) -> None:
        byte_s = self._spi_byte_s = self._spi_byte_s or self._check_spi()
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
