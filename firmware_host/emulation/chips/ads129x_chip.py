"""One of TI's ADS129x converters: its registers and its serial interface.

What the chip would ignore is ignored, and what its data sheet forbids raises `ChipFault`. The figures are written
out again here, and not taken from `boards/converter.py`, so that they check the firmware's.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .chip import ChipFault

CLOCK_S = 1 / 2.048e6
POWER_ON_S = 2**18 * CLOCK_S
RESET_S = 18 * CLOCK_S
DECODE_S = 4 * CLOCK_S

# Commands. The last two carry a register's address in their low bits.
WAKEUP = 0x02
STANDBY = 0x04
RESET = 0x06
START = 0x08
STOP = 0x0A
RDATAC = 0x10
SDATAC = 0x11
RDATA = 0x12
RREG = 0x20
WREG = 0x40
OPERATION_BITS = 0xE0
ADDRESS_BITS = 0x1F

# Registers.
ID = 0x00
CONFIG1 = 0x01
CONFIG2 = 0x02
CONFIG3 = 0x03
LOFF = 0x04
CH1SET = 0x05
BIAS_SENSP = 0x0D
BIAS_SENSN = 0x0E
LOFF_SENSP = 0x0F
LOFF_SENSN = 0x10
LOFF_STATP = 0x12
LOFF_STATN = 0x13
GPIO = 0x14
MISC1 = 0x15
MISC2 = 0x16
CONFIG4 = 0x17

# Their bits.
CONFIG1_HIGH_RESOLUTION = 0x80
CONFIG1_CLOCK_OUT = 0x20
CONFIG1_RATE = 0x07
CONFIG3_REFERENCE_ON = 0x80
CONFIG3_BIAS_ON = 0x04
LOFF_FREQUENCY = 0x03
CHSET_OFF = 0x80
CHSET_GAIN = 0x70
CHSET_SRB2 = 0x08
CHSET_SOURCE = 0x07
MISC1_SRB1 = 0x20
CONFIG4_COMPARATORS_ON = 0x02

RESERVED_CODE = 7
"""It stands for no gain and for no rate."""


class Reserved(NamedTuple):
    """A register's reserved bits, and the value that they must be given."""

    mask: int
    value: int = 0


@dataclass(frozen=True)
class Part:
    """`gains` are in the order of their codes. `direct_current` is the code in LOFF for lead-off detection by DC."""

    identity: int
    inputs: int
    reference_volts: float
    gains: tuple[int, ...]
    defaults: dict[int, int]
    reserved: dict[int, Reserved]
    direct_current: int
    has_srb: bool


def _ecg_part(identity: int, inputs: int) -> Part:
    reserved = {
        CONFIG1: Reserved(0x18),
        CONFIG2: Reserved(0xC8),
        CONFIG3: Reserved(0x40, 0x40),
        MISC1: Reserved(0xE0),
        CONFIG4: Reserved(0x10),
    }
    reserved |= {CH1SET + place: Reserved(CHSET_SRB2) for place in range(inputs)}
    return Part(
        identity=identity,
        inputs=inputs,
        reference_volts=2.4,
        gains=(6, 1, 2, 3, 4, 8, 12),
        defaults={CONFIG1: 0x06, CONFIG2: 0x40, CONFIG3: 0x40, GPIO: 0x0F},
        reserved=reserved,
        direct_current=0b11,
        has_srb=False,
    )


def _eeg_part(identity: int, inputs: int) -> Part:
    defaults = {CONFIG1: 0x96, CONFIG2: 0xC0, CONFIG3: 0x60, GPIO: 0x0F}
    defaults |= {CH1SET + place: 0x61 for place in range(inputs)}
    return Part(
        identity=identity,
        inputs=inputs,
        reference_volts=4.5,
        gains=(1, 2, 4, 6, 8, 12, 24),
        defaults=defaults,
        reserved={
            CONFIG1: Reserved(0x98, 0x90),
            CONFIG2: Reserved(0xE8, 0xC0),
            CONFIG3: Reserved(0x60, 0x60),
            LOFF: Reserved(0x10),
            MISC1: Reserved(0xDF),
            MISC2: Reserved(0xFF),
            CONFIG4: Reserved(0xF5),
        },
        direct_current=0b00,
        has_srb=True,
    )


PARTS = {
    "ads1299": _eeg_part(identity=0x3E, inputs=8),
    "ads1299-4": _eeg_part(identity=0x3C, inputs=4),
    "ads1298": _ecg_part(identity=0x92, inputs=8),
    "ads1294": _ecg_part(identity=0x90, inputs=4),
}


def gain_code(input_setting: int) -> int:
    return (input_setting & CHSET_GAIN) >> 4


class Ads129x:
    """It answers from `awake_s` on. `frame` is its latest conversion, which it sends unasked while `continuous`.

    `started_s` is when it began to convert, and `reference_s` when its reference was turned on.
    """

    def __init__(self, part: Part, powered_s: float) -> None:
        self.part = part
        self.awake_s = powered_s + POWER_ON_S
        self.selected = False
        self.frame = b""
        self._output = b""
        self._command: list[int] = []
        self._clocked_s = -math.inf
        self._busy_until_s = -math.inf
        self.reset()

    def reset(self) -> None:
        self.registers = [self.part.defaults.get(address, 0) for address in range(CONFIG4 + 1)]
        self.registers[ID] = self.part.identity
        self.continuous = True
        self.started_s: float | None = None
        self.reference_s = math.inf

    @property
    def rate_hz(self) -> float:
        """Each step of the rate's code halves it. Only the parts for ECG have a mode of high resolution."""
        config1 = self.registers[CONFIG1]
        is_high_resolution = not self.part.has_srb and config1 & CONFIG1_HIGH_RESOLUTION
        highest_hz = 32000 if is_high_resolution else 16000
        return highest_hz / (1 << (config1 & CONFIG1_RATE))

    def select(self, selected: bool, now_s: float) -> None:
        if self.selected and not selected and now_s - self._clocked_s < DECODE_S:
            raise ChipFault("The converter's CS rose less than 4 of its clock cycles after the last bit.")
        self.selected = selected
        self._command = []
        self._output = self.frame if self.continuous else b""

    def exchange(self, data: bytes, start_s: float, byte_s: float) -> bytes:
        """What the chip sends while it gets `data`, whose bytes take `byte_s` each."""
        answer = self._exchange_byte(data[0], start_s, start_s + byte_s)
        later = data[1:]
        if self._command or any(later):
            for place, byte in enumerate(later, start=1):
                byte_start_s = start_s + place * byte_s
                answer += self._exchange_byte(byte, byte_start_s, byte_start_s + byte_s)
            return answer
        # These zeros only clock the answer out, as for every frame, so they are taken at once.
        self._clocked_s = start_s + len(data) * byte_s
        return answer + self._shift_out(len(later))

    def _exchange_byte(self, byte: int, start_s: float, end_s: float) -> bytes:
        if start_s < self.awake_s:
            return b"\0"
        answer = self._shift_out(1)
        if byte or self._command:
            if start_s < self._busy_until_s:
                raise ChipFault("The converter got a command less than 18 of its clock cycles after RESET.")
            if self._command and end_s - self._clocked_s < DECODE_S:
                raise ChipFault("The bytes of a command came faster than the converter decodes them.")
            self._decode(byte, end_s)
        self._clocked_s = end_s
        return answer

    def _shift_out(self, count: int) -> bytes:
        sent = self._output[:count].ljust(count, b"\0")
        self._output = self._output[count:]
        return sent

    def _decode(self, byte: int, now_s: float) -> None:
        """In continuous mode, the chip ignores the commands that read and write."""
        uses_registers = byte & OPERATION_BITS in (RREG, WREG) and not self.continuous
        if self._command or uses_registers:
            self._command.append(byte)
            self._use_registers(now_s)
        elif byte == RESET:
            self.reset()
            self._busy_until_s = now_s + RESET_S
        elif byte in (SDATAC, RDATAC):
            self.continuous = byte == RDATAC
        elif byte == START:
            self.started_s = now_s
        elif byte in (STOP, STANDBY):
            self.started_s = None
        elif byte == RDATA and not self.continuous:
            self._output = self.frame
        elif byte != WAKEUP and not self.continuous:
            raise ChipFault(f"The converter has no command {byte:#04x}.")

    def _use_registers(self, now_s: float) -> None:
        """Such a command is its code with the first address, the count of registers less one, and any values."""
        if len(self._command) < 2:
            return
        code, further_registers, *values = self._command
        first = code & ADDRESS_BITS
        count = further_registers + 1
        if first + count > len(self.registers):
            raise ChipFault(f"The converter has no register {first + count - 1:#04x}.")
        if code & OPERATION_BITS == RREG:
            self._output = bytes(self.registers[first : first + count])
            self._command = []
        elif values:
            self._write(first + len(values) - 1, values[-1], now_s)
            if len(values) == count:
                self._command = []

    def _write(self, address: int, value: int, now_s: float) -> None:
        reserved = self.part.reserved.get(address, Reserved(mask=0))
        is_input = CH1SET <= address < BIAS_SENSP
        has_no_gain = is_input and gain_code(value) == RESERVED_CODE
        has_no_rate = address == CONFIG1 and value & CONFIG1_RATE == RESERVED_CODE
        if value & reserved.mask != reserved.value or has_no_gain or has_no_rate:
            raise ChipFault(f"The converter's register {address:#04x} got {value:#04x}, which is reserved.")
        is_read_only = address in (ID, LOFF_STATP, LOFF_STATN)
        is_absent_input = is_input and address >= CH1SET + self.part.inputs
        if is_read_only or is_absent_input:
            return
        if address == CONFIG3:
            self.reference_s = min(self.reference_s, now_s) if value & CONFIG3_REFERENCE_ON else math.inf
        self.registers[address] = value
