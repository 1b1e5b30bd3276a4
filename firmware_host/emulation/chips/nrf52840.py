"""The nRF52840's clock, UART, pins, watchdog and debug lock. It is a recent one, fresh from a mass erase."""

from functools import partial

from .chip import Chip, ChipFault, first_broken, has_bit

PINS = {"P0": 32, "P1": 16}
CORE_HZ = 64e6
LOW_FREQUENCY_HZ = 32768
"""The clock of the watchdog and the RTC."""
UART_ENABLED = 4
WATCHDOG_RELOAD = 0x6E524635
NVMC_WRITE = 1
UICR = range(0x1000_1000, 0x1000_2000)

# The SVD file lacks these three registers.
APPROTECT_DISABLE = 0x4000_0558
CHIP_TYPE = 0x1000_0130
CHIP_REVISION = 0x1000_0134

TYPE_NRF52840 = 8
FIRST_LOCKING_REVISION = 5
DEBUG_OPEN = 0x5A
PROTECTION_ERASED = 0xFF


class Nrf52840(Chip):
    SVD = "nrf52840.svd"
    UART = "UART0"
    KEPT = range(0x1000_0000, UICR.stop)

    def __init__(self) -> None:
        super().__init__()
        self.values |= {APPROTECT_DISABLE: 0, CHIP_TYPE: TYPE_NRF52840, CHIP_REVISION: FIRST_LOCKING_REVISION}
        self._crystal = False
        self._received_event = self.registers["UART0_EVENTS_RXDRDY"].address
        self._sent_event = self.registers["UART0_EVENTS_TXDRDY"].address
        self.on_write("CLOCK_TASKS_HFCLKSTART", self._start_crystal)
        self.on_read("UART0_RXD", self._take)
        self.on_write("UART0_TXD", self._send)
        self.on_write("WDT_TASKS_START", self._start_watchdog)
        self.on_write("WDT_RR[0]", self._feed)
        for port in PINS:
            self.on_write(f"{port}_OUTSET", partial(self._drive, port, True))
            self.on_write(f"{port}_OUTCLR", partial(self._drive, port, False))

    def write(self, address: int, value: int) -> None:
        if address in self.KEPT:
            if address not in UICR or self.get("NVMC_CONFIG", "WEN") != NVMC_WRITE:
                raise ChipFault(
                    f"The firmware wrote to the flash at {address:#010x}, which was not open for that."
                )
            value &= self.read(address)  # only an erase sets bits
        super().write(address, value)

    @property
    def locked(self) -> bool:
        """Whether a debug probe would be shut out after the next power-up."""
        setting = self.get("UICR_APPROTECT", "PALL")
        if self.values[CHIP_REVISION] < FIRST_LOCKING_REVISION:
            return setting != PROTECTION_ERASED
        opened_by_firmware = self.values[APPROTECT_DISABLE] & 0xFF == DEBUG_OPEN
        return not (setting == DEBUG_OPEN and opened_by_firmware)

    @property
    def reset_pin(self) -> int | None:
        """Two registers must agree on it. As in each that selects a pin, CONNECT is 0 if it is connected."""
        pin = self.get("UICR_PSELRESET[0]")
        if pin != self.get("UICR_PSELRESET[1]") or self.get("UICR_PSELRESET[0]", "CONNECT"):
            return None
        return pin

    @property
    def clock_hz(self) -> float:
        return CORE_HZ

    @property
    def baud(self) -> float:
        """The register is a fraction of 16 MHz, of which the top 20 bits count."""
        return (self.get("UART0_BAUDRATE") >> 12) * 16e6 / 2**20

    def uart_fault(self) -> str | None:
        tx = self._pin("UART0_PSEL_TXD")
        rx = self._pin("UART0_PSEL_RXD")
        return first_broken(
            {
                "the crystal is off, and the internal oscillator too inexact": self._crystal,
                "it is not enabled": self.get("UART0_ENABLE") == UART_ENABLED,
                "it was not started": self.get("UART0_TASKS_STARTRX") and self.get("UART0_TASKS_STARTTX"),
                "its receive interrupt is off": self.get("UART0_INTENSET", "RXDRDY"),
                "it needs two pins of its own": tx and rx and tx != rx,
                "its TX pin is no output": tx and self.get(tx, "DIR"),
                "its RX pin is no input": rx and not self.get(rx, "DIR") and not self.get(rx, "INPUT"),
                "its frames are not 8N1": self.get("UART0_CONFIG") == 0,
            }
        )

    def outputs(self) -> dict[str, bool]:
        levels = {}
        for port, count in PINS.items():
            for pin in range(count):
                if self.get(f"{port}_PIN_CNF[{pin}]", "DIR"):
                    levels[f"{port}.{pin:02}"] = has_bit(self.get(f"{port}_OUT"), pin)
        return levels

    def receive(self, data: bytes) -> None:
        super().receive(data)
        if data:
            self.values[self._received_event] = 1

    def _pin(self, selector: str) -> str | None:
        """The register that configures the pin which `selector` names."""
        port = f"P{self.get(selector, 'PORT')}"
        pin = self.get(selector, "PIN")
        if self.get(selector, "CONNECT") or pin >= PINS[port]:
            return None
        return f"{port}_PIN_CNF[{pin}]"

    def _start_crystal(self, value: int) -> None:
        if value:
            self._crystal = True
        self.put("CLOCK_EVENTS_HFCLKSTARTED", int(self._crystal))

    def _take(self) -> int:
        """Reading moves the next byte up, which raises the event again."""
        byte = self.incoming.popleft() if self.incoming else 0
        if self.incoming:
            self.values[self._received_event] = 1
        return byte

    def _send(self, value: int) -> None:
        self.outgoing.append(value & 0xFF)
        self.values[self._sent_event] = 1

    def _drive(self, port: str, high: bool, pins: int) -> None:
        levels = self.get(f"{port}_OUT")
        self.put(f"{port}_OUT", levels | pins if high else levels & ~pins)

    def _start_watchdog(self, value: int) -> None:
        if value and self.watchdog_s is None:
            self.watchdog_s = (self.get("WDT_CRV") + 1) / LOW_FREQUENCY_HZ

    def _feed(self, value: int) -> None:
        if value == WATCHDOG_RELOAD:
            self.feeds += 1
