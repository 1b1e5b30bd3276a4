"""TI's ADS129x converters on an SPI bus, with a wearer's electrodes on their inputs.

The counts depend on the registers as they would on the chip. What the chip would ignore is ignored, and what its
data sheet forbids raises `ChipFault`. The figures are written out again here, so that they check the firmware's.
"""

import math
from dataclasses import dataclass

import numpy as np

from ....boards.amplifier import Amplifier
from ....boards.converter import is_pair, reference_pin_of
from ....core.arrays import Int32
from ....core.frontend.drift import LOST
from .chip import ChipFault

CLOCK_S = 1 / 2.048e6
POWER_ON_S, RESET_S, DECODE_S, REFERENCE_S = 2**18 * CLOCK_S, 18 * CLOCK_S, 4 * CLOCK_S, 0.15
SETTLING_FRAMES = 4
FULL_SCALE = 2**23 - 1
WAKEUP, STANDBY, RESET, START, STOP, RDATAC, SDATAC, RDATA = 0x02, 0x04, 0x06, 0x08, 0x0A, 0x10, 0x11, 0x12
RREG, WREG = 0x20, 0x40
ID, CONFIG1, CONFIG2, CONFIG3, LOFF, CH1SET = range(6)
BIAS_SENSP, BIAS_SENSN, LOFF_SENSP, LOFF_SENSN, _, LOFF_STATP, LOFF_STATN, GPIO, MISC1, MISC2, CONFIG4 = (
    range(13, 24)
)


@dataclass(frozen=True)
class Part:
    """`reserved` has a register's mask of reserved bits, and the value that they must be given."""

    identity: int
    inputs: int
    reference_volts: float
    gains: tuple[int, ...]
    defaults: dict[int, int]
    reserved: dict[int, tuple[int, int]]
    direct_current: int
    has_srb: bool


def _ecg_part(identity: int, inputs: int) -> Part:
    defaults = {CONFIG1: 0x06, CONFIG2: 0x40, CONFIG3: 0x40, GPIO: 0x0F}
    reserved = {
        CONFIG1: (0x18, 0),
        CONFIG2: (0xC8, 0),
        CONFIG3: (0x40, 0x40),
        MISC1: (0xE0, 0),
        CONFIG4: (0x10, 0),
    }
    reserved |= {CH1SET + place: (0x08, 0) for place in range(inputs)}
    return Part(identity, inputs, 2.4, (6, 1, 2, 3, 4, 8, 12), defaults, reserved, 0b11, False)


def _eeg_part(identity: int, inputs: int) -> Part:
    defaults = {CONFIG1: 0x96, CONFIG2: 0xC0, CONFIG3: 0x60, GPIO: 0x0F}
    defaults |= {CH1SET + place: 0x61 for place in range(inputs)}
    reserved = {CONFIG1: (0x98, 0x90), CONFIG2: (0xE8, 0xC0), CONFIG3: (0x60, 0x60), LOFF: (0x10, 0)}
    reserved |= {MISC1: (0xDF, 0), MISC2: (0xFF, 0), CONFIG4: (0xF5, 0)}
    return Part(identity, inputs, 4.5, (1, 2, 4, 6, 8, 12, 24), defaults, reserved, 0b00, True)


PARTS = {
    "ads1299": _eeg_part(0x3E, 8),
    "ads1299-4": _eeg_part(0x3C, 4),
    "ads1298": _ecg_part(0x92, 8),
    "ads1294": _ecg_part(0x90, 4),
}


class Ads129x:
    """One chip's registers and its serial interface."""

    def __init__(self, part: Part, powered_s: float) -> None:
        self.part = part
        self.awake_s = powered_s + POWER_ON_S
        self.selected = False
        self.frame = b""
        self._output = b""
        self._command: list[int] = []
        self._clocked_s = self._busy_until_s = -math.inf
        self.reset()

    def reset(self) -> None:
        self.registers = [self.part.defaults.get(address, 0) for address in range(CONFIG4 + 1)]
        self.registers[ID] = self.part.identity
        self.continuous = True
        self.started_s: float | None = None
        self.reference_s = math.inf

    @property
    def rate_hz(self) -> float:
        high_resolution = not self.part.has_srb and self.registers[CONFIG1] & 0x80
        return (32000 if high_resolution else 16000) / 2.0 ** (self.registers[CONFIG1] & 7)

    def select(self, selected: bool, now_s: float) -> None:
        if self.selected and not selected and now_s - self._clocked_s < DECODE_S:
            raise ChipFault("The converter's CS rose less than 4 of its clock cycles after the last bit.")
        self.selected, self._command = selected, []
        self._output = self.frame if self.continuous else b""

    def exchange(self, byte: int, start_s: float, end_s: float) -> int:
        if start_s < self.awake_s:
            return 0
        answer, self._output = self._output[0] if self._output else 0, self._output[1:]
        if byte or self._command:
            if start_s < self._busy_until_s:
                raise ChipFault("The converter got a command less than 18 of its clock cycles after RESET.")
            if self._command and end_s - self._clocked_s < DECODE_S:
                raise ChipFault("The bytes of a command came faster than the converter decodes them.")
            self._decode(byte, end_s)
        self._clocked_s = end_s
        return answer

    def exchange_all(self, data: bytes, start_s: float, byte_s: float) -> bytes:
        answer = bytes([self.exchange(data[0], start_s, start_s + byte_s)])
        if self._command or any(data[1:]):
            times = [start_s + place * byte_s for place in range(1, len(data))]
            return answer + bytes(
                self.exchange(b, t, t + byte_s) for b, t in zip(data[1:], times, strict=True)
            )
        rest = len(data) - 1  # these only clock the answer out
        answer += self._output[:rest].ljust(rest, b"\0")
        self._output, self._clocked_s = self._output[rest:], start_s + len(data) * byte_s
        return answer

    def _decode(self, byte: int, now_s: float) -> None:
        if self._command or (byte & 0xE0 in (RREG, WREG) and not self.continuous):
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
        if len(self._command) < 2:
            return
        code, extra, *values = self._command
        first, count = code & 0x1F, extra + 1
        if first + count > len(self.registers):
            raise ChipFault(f"The converter has no register {first + count - 1:#04x}.")
        if code & 0xE0 == RREG:
            self._output, self._command = bytes(self.registers[first : first + count]), []
        elif values:
            self._write(first + len(values) - 1, values[-1], now_s)
            if len(values) == count:
                self._command = []

    def _write(self, address: int, value: int, now_s: float) -> None:
        mask, fixed = self.part.reserved.get(address, (0, 0))
        is_input = CH1SET <= address < BIAS_SENSP
        unknown_code = (is_input and value >> 4 & 7 == 7) or (address == CONFIG1 and value & 7 == 7)
        if value & mask != fixed or unknown_code:
            raise ChipFault(f"The converter's register {address:#04x} got {value:#04x}, which is reserved.")
        if address in (ID, LOFF_STATP, LOFF_STATN) or (is_input and address >= CH1SET + self.part.inputs):
            return
        if address == CONFIG3:
            self.reference_s = min(self.reference_s, now_s) if value & 0x80 else math.inf
        self.registers[address] = value


class Converters:
    """The chips of an `amplifier`, whose electrodes carry `counts` in its units from the first frame on.

    An electrode is off the skin where its count is `LOST`. After the last, the chips stall. While the electrodes are
    `pulled` they still pick something up, so that only lead-off detection shows it. With `start_pin` tied high, a
    chip converts as soon as it is reset. `clock_error` is how much too fast its oscillator runs.
    """

    def __init__(
        self, amplifier: Amplifier, counts: Int32, *, repeat: bool = False, part: str | None = None
    ) -> None:
        """With `repeat` the counts have no last. `part` is the chip that is fitted, if it is not the amplifier's."""
        self._repeat = repeat
        self._amplifier, self._counts = amplifier, counts
        self._part = PARTS[part or amplifier.converter or "ads1299"]
        self._pitch = PARTS[amplifier.converter or "ads1299"].inputs
        self._reference_pin = reference_pin_of(amplifier)
        self.chips: list[Ads129x] = []
        self.stalled = self.pulled = self.start_pin = False
        self.clock_error = 0.0
        self.first_frame_s: float | None = None
        self.next_frame_s = math.inf
        self._started_s: float | None = None
        self._gains: list[list[float]] = []
        self.plug_in(0)

    def plug_in(self, now_s: float) -> None:
        count = math.ceil(len(self._amplifier.electrodes) / self._pitch)
        self.chips = [Ads129x(self._part, math.inf if chip else now_s) for chip in range(count)]

    def unplug(self) -> None:
        self.chips, self.next_frame_s, self._started_s = [], math.inf, None

    def reset(self, now_s: float) -> None:
        """As after a dip of the supply."""
        for chip in self.chips:
            chip.reset()
        self._follow(now_s)

    def select(self, chip: int, selected: bool, now_s: float) -> None:
        if chip < len(self.chips):
            self.chips[chip].select(selected, now_s)

    def transfer(self, data: bytes, now_s: float, byte_s: float) -> bytes:
        answers = [chip.exchange_all(data, now_s, byte_s) for chip in self.chips if chip.selected]
        if data[0] != RDATA and self.chips:
            self._follow(now_s)
        return answers[0] if answers else b"\xff" * len(data)

    def _follow(self, now_s: float) -> None:
        """What the chips' commands have changed for the clock and for DRDY, which are the first chip's."""
        first = self.chips[0]
        for chip in self.chips[1:]:
            has_clock = first.registers[CONFIG1] & 0x20
            chip.awake_s = min(chip.awake_s, now_s + POWER_ON_S) if has_clock else math.inf
        if self.start_pin and first.started_s is None:
            first.started_s = now_s
        if first.started_s == self._started_s:
            return
        self._started_s, self._gains = first.started_s, []
        self.next_frame_s = math.inf if first.started_s is None else now_s + SETTLING_FRAMES * self._period_s

    @property
    def _period_s(self) -> float:
        return 1 / (self.chips[0].rate_hz * (1 + self.clock_error))

    def convert(self) -> bool:
        """Make the frame that is due. Returns whether DRDY falls."""
        now_s = self.next_frame_s
        self.next_frame_s += self._period_s
        if self.stalled:
            return False
        if not self._gains:
            self._gains = [self._input_gains(place) for place in range(len(self.chips))]
            if not self.chips[0].continuous and not self.start_pin:
                self._check_running(now_s)
        if self.first_frame_s is None and any(self._gains[0]):
            self.first_frame_s = now_s
        elapsed_s = now_s - (self.first_frame_s or now_s)
        row = round(elapsed_s * self._amplifier.rate_hz * (1 + self.clock_error))
        if self._repeat:
            row %= len(self._counts)
        if row >= len(self._counts):
            return False
        counts = self._counts[row].tolist()
        for place, chip in enumerate(self.chips):
            chip.frame = self._frame(place, counts[place * self._pitch :])
        return True

    def _check_running(self, now_s: float) -> None:
        drivers = [chip for chip in self.chips if chip.registers[CONFIG3] & 0x04]
        if len(drivers) != 1:
            raise ChipFault(f"{len(drivers)} converters drive the bias electrode, and exactly one must.")
        if not any(chip.registers[BIAS_SENSP] | chip.registers[BIAS_SENSN] for chip in self.chips):
            raise ChipFault("The converter's bias loop senses no electrode.")
        for chip in self.chips:
            if chip.started_s != self._started_s or chip.rate_hz != self._amplifier.rate_hz:
                raise ChipFault(f"The converters do not run together at {self._amplifier.rate_hz:g} Hz.")
            if now_s < chip.reference_s + REFERENCE_S:
                raise ChipFault("The converter was started before its reference was on and had settled.")

    def _on_negative_pin(self, electrode: int) -> bool:
        return self._reference_pin == "SRB2" and not is_pair(self._amplifier.electrodes[electrode])

    def _input_gains(self, place: int) -> list[float]:
        """What each input makes of a count: 0 if it is off or shorted, or if a switch leaves one of its pins open."""
        registers, part, gains = self.chips[place].registers, self._part, []
        first = place * self._pitch
        for electrode in range(first, min(first + part.inputs, len(self._amplifier.electrodes))):
            setting, inverted = registers[CH1SET + electrode - first], self._on_negative_pin(electrode)
            switches = bool(registers[MISC1] & 0x20), bool(setting & 0x08)
            connected = not setting & 0x87 and switches == (self._reference_pin == "SRB1", inverted)
            microvolts = part.reference_volts * 1e6 / 2**23 / part.gains[setting >> 4 & 7]
            # An amplifier's file gives its count to a few digits only.
            gain = float(np.round(self._amplifier.microvolts_per_count / microvolts, 2))
            if not (connected and registers[CONFIG3] & 0x80):
                gain = 0
            gains.append(-gain if inverted else gain)
        return gains

    def _frame(self, place: int, counts: list[int]) -> bytes:
        registers, data, off = self.chips[place].registers, b"", [0, 0]
        for index, (gain, count) in enumerate(zip(self._gains[place], counts, strict=False)):
            if count == LOST or self.pulled:
                off[self._on_negative_pin(place * self._pitch + index)] |= 1 << index
            value = FULL_SCALE if count == LOST else max(min(round(count * gain), FULL_SCALE), -FULL_SCALE)
            data += value.to_bytes(3, "big", signed=True)
        status = 0xC00000
        if registers[CONFIG4] & 0x02 and registers[LOFF] & 3 == self._part.direct_current:
            status |= (off[0] & registers[LOFF_SENSP]) << 12 | (off[1] & registers[LOFF_SENSN]) << 4
        return status.to_bytes(3, "big") + data.ljust(3 * self._part.inputs, b"\0")
