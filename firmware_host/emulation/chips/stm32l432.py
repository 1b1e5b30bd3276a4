"""The STM32L432's clock tree, USART2, pins and independent watchdog."""

import math
from functools import partial

from .chip import Chip, ChipFault, first_broken, has_bit

PORTS = ("GPIOA", "GPIOB")
PINS_A_PORT = 16
OUTPUT = 1
ALTERNATE = 2
TX_PINS = {2: 7}
RX_PINS = {3: 7, 15: 3}
"""USART2's pins on port A, each with its alternate function."""
LEAST_BAUD_DIVIDER = 16

MSI_HZ = 4e6
HSI16_HZ = 16e6
LSI_HZ = 32e3
HZ_PER_WAIT_STATE = 16e6
AHB_DIVIDERS = (1, 1, 1, 1, 1, 1, 1, 1, 2, 4, 8, 16, 64, 128, 256, 512)
APB_DIVIDERS = (1, 1, 1, 1, 2, 4, 8, 16)
"""Both are in the order of their codes in RCC_CFGR."""

# The codes of the core's clock in RCC_CFGR, and of the PLL's in RCC_PLLCFGR. The model has no crystal.
SWITCH_MSI = 0
SWITCH_HSI16 = 1
SWITCH_PLL = 3
PLL_FROM_MSI = 1
PLL_FROM_HSI16 = 2

KEY_START = 0xCCCC
KEY_UNLOCK = 0x5555
KEY_FEED = 0xAAAA
LARGEST_WATCHDOG_PRESCALER = 6

GATES = {
    "GPIOA": ("RCC_AHB2ENR", "GPIOAEN"),
    "GPIOB": ("RCC_AHB2ENR", "GPIOBEN"),
    "USART2": ("RCC_APB1ENR1", "USART2EN"),
}
"""The register and the field that give each peripheral its clock."""


class Stm32l432(Chip):
    SVD = "STM32L4x2.svd"
    UART = "USART2"

    def __init__(self) -> None:
        super().__init__()
        status = self.registers["USART2_ISR"]
        idle = status.reset_value
        waiting = idle | status.fields["RXNE"]
        self._gates = {}
        for name, register in self.registers.items():
            peripheral = name.partition("_")[0]
            if peripheral in GATES:
                self._gates[register.address] = GATES[peripheral]
        self.on_write("RCC_CR", self._start_oscillators)
        self.on_write("RCC_CFGR", self._switch_clock)
        self.on_read("USART2_ISR", lambda: waiting if self.incoming else idle)
        self.on_read("USART2_RDR", lambda: self.incoming.popleft() if self.incoming else 0)
        self.on_write("USART2_TDR", lambda value: self.outgoing.append(value & 0xFF))
        self.on_write("IWDG_KR", self._key)
        for name in ("IWDG_PR", "IWDG_RLR"):
            self.on_write(name, self._check_unlocked)
        for port in PORTS:
            self.on_write(f"{port}_BSRR", partial(self._drive, port))

    def write(self, address: int, value: int) -> None:
        """A peripheral without its clock ignores writes."""
        if address not in self._gates or self.get(*self._gates[address]):
            super().write(address, value)

    @property
    def clock_hz(self) -> float:
        sources_hz = {SWITCH_MSI: MSI_HZ, SWITCH_HSI16: HSI16_HZ, SWITCH_PLL: self._pll_hz()}
        source_hz = sources_hz.get(self.get("RCC_CFGR", "SWS"), 0)
        return source_hz / AHB_DIVIDERS[self.get("RCC_CFGR", "HPRE")]

    @property
    def baud(self) -> float:
        bus_hz = self.clock_hz / APB_DIVIDERS[self.get("RCC_CFGR", "PPRE1")]
        return bus_hz / max(self.get("USART2_BRR"), LEAST_BAUD_DIVIDER)

    def uart_fault(self) -> str | None:
        return first_broken(
            {
                "it has no clock": self.get(*GATES["USART2"]),
                "it is not enabled": all(self.get("USART2_CR1", bit) for bit in ("UE", "RE", "TE")),
                "its receive interrupt is off": self.get("USART2_CR1", "RXNEIE"),
                "it has no TX pin": self._routed(TX_PINS),
                "it has no RX pin": self._routed(RX_PINS),
                "its frames are not 8N1": not any(self.get("USART2_CR1", bit) for bit in ("M0", "M1", "PCE")),
            }
        )

    def outputs(self) -> dict[str, bool]:
        levels = {}
        for port in PORTS:
            letter = port.removeprefix("GPIO")
            for pin in range(PINS_A_PORT):
                if self.get(f"{port}_MODER", f"MODER{pin}") == OUTPUT:
                    levels[f"P{letter}{pin}"] = has_bit(self.get(f"{port}_ODR"), pin)
        return levels

    def _routed(self, pins: dict[int, int]) -> bool:
        return any(self._alternate_function(pin) == function for pin, function in pins.items())

    def _alternate_function(self, pin: int) -> int | None:
        """Of a pin of port A, if it is in that mode."""
        if self.get("GPIOA_MODER", f"MODER{pin}") != ALTERNATE:
            return None
        register = "AFRL" if pin < PINS_A_PORT // 2 else "AFRH"
        return self.get(f"GPIOA_{register}", f"{register}{pin}")

    def _pll_source_hz(self) -> float:
        source = self.get("RCC_PLLCFGR", "PLLSRC")
        if source == PLL_FROM_MSI:
            return MSI_HZ
        if source == PLL_FROM_HSI16 and self.get("RCC_CR", "HSION"):
            return HSI16_HZ
        return 0

    def _pll_hz(self) -> float:
        """0 if it is off, or if its settings are outside the ranges in which it locks."""
        input_hz = self._pll_source_hz() / (self.get("RCC_PLLCFGR", "PLLM") + 1)
        factor = self.get("RCC_PLLCFGR", "PLLN")
        oscillator_hz = input_hz * factor
        locks = 4e6 <= input_hz <= 16e6 and 8 <= factor <= 86 and 64e6 <= oscillator_hz <= 344e6
        if not (locks and self.get("RCC_CR", "PLLON")):
            return 0
        divider = 2 * (self.get("RCC_PLLCFGR", "PLLR") + 1)
        return oscillator_hz / divider

    def _start_oscillators(self, _: int) -> None:
        self.put("RCC_CR", self.get("RCC_CR", "HSION"), "HSIRDY")
        self.put("RCC_CR", int(self._pll_hz() > 0), "PLLRDY")

    def _is_ready(self, clock: int) -> bool:
        if clock == SWITCH_HSI16:
            return bool(self.get("RCC_CR", "HSIRDY"))
        if clock == SWITCH_PLL:
            return bool(self._pll_hz() and self.get("RCC_PLLCFGR", "PLLREN"))
        return clock == SWITCH_MSI

    def _switch_clock(self, _: int) -> None:
        wanted = self.get("RCC_CFGR", "SW")
        if self._is_ready(wanted):
            self.put("RCC_CFGR", wanted, "SWS")
        waits = self.get("FLASH_ACR", "LATENCY")
        if waits + 1 < math.ceil(self.clock_hz / HZ_PER_WAIT_STATE):
            raise ChipFault(f"Flash cannot be read at {self.clock_hz / 1e6:g} MHz with {waits} wait states.")

    def _drive(self, port: str, value: int) -> None:
        """The low half of BSRR sets pins, and its high half resets them."""
        to_reset, to_set = divmod(value, 1 << PINS_A_PORT)
        self.put(f"{port}_ODR", (self.get(f"{port}_ODR") & ~to_reset) | to_set)

    def _key(self, key: int) -> None:
        if key == KEY_START or (key == KEY_FEED and self.watchdog_s):
            divider = 4 << min(self.get("IWDG_PR"), LARGEST_WATCHDOG_PRESCALER)
            self.watchdog_s = divider * (self.get("IWDG_RLR", "RL") + 1) / LSI_HZ
            self.feeds += 1

    def _check_unlocked(self, _: int) -> None:
        if self.get("IWDG_KR") != KEY_UNLOCK:
            raise ChipFault("The watchdog was set while it was locked.")
