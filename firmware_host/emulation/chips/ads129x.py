"""TI's ADS129x converters on an SPI bus, with a wearer's electrodes on their inputs.

The counts depend on the registers as they would on the chip, so firmware with wrong settings gets wrong EEG.
"""

import math

import numpy as np

from ....boards.amplifier import Amplifier
from ....boards.converter import USUAL_CONVERTER, is_pair, reference_pin_of
from ....core.arrays import Int32
from ....core.frontend.drift import LOST
from . import ads129x_chip as ads
from .chip import ChipFault

REFERENCE_S = 0.15
"""The reference needs this long to settle."""
SETTLING_FRAMES = 4
"""The first frame comes this many periods after the start."""
FULL_SCALE = 2**23 - 1
WORD_BYTES = 3
"""A frame is a word of status, and a word for each input."""
STATUS_MARK = 0xC00000
STATUS_POSITIVE_SHIFT = 12
STATUS_NEGATIVE_SHIFT = 4
"""Where the status has its bits for the positive and the negative pins that are off the skin."""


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
        designed_for = amplifier.converter or USUAL_CONVERTER
        self.chips: list[ads.Ads129x] = []
        self.stalled = False
        self.pulled = False
        self.start_pin = False
        self.clock_error = 0.0
        self.first_frame_s: float | None = None
        self.next_frame_s = math.inf
        self._amplifier = amplifier
        self._counts = counts
        self._repeat = repeat
        self._part = ads.PARTS[part or designed_for]
        self._electrodes_a_chip = ads.PARTS[designed_for].inputs
        self._reference_pin = reference_pin_of(amplifier)
        self._started_s: float | None = None
        self._gains: list[list[float]] = []  # of each chip's inputs, from the first frame after a start on
        self.plug_in(0)

    def plug_in(self, now_s: float) -> None:
        """Only the first chip has an oscillator. The others sleep until it gives them its clock."""
        count = math.ceil(len(self._amplifier.electrodes) / self._electrodes_a_chip)
        self.chips = [ads.Ads129x(self._part, now_s if place == 0 else math.inf) for place in range(count)]

    def unplug(self) -> None:
        self.chips = []
        self.next_frame_s = math.inf
        self._started_s = None

    def reset(self, now_s: float) -> None:
        """As after a dip of the supply."""
        for chip in self.chips:
            chip.reset()
        self._follow_commands(now_s)

    def select(self, chip: int, selected: bool, now_s: float) -> None:
        if chip < len(self.chips):
            self.chips[chip].select(selected, now_s)

    def transfer(self, data: bytes, now_s: float, byte_s: float) -> bytes:
        """Each chip that is selected gets the `data`, and the first of them answers. With none, the line is high."""
        answers = [chip.exchange(data, now_s, byte_s) for chip in self.chips if chip.selected]
        if data[0] != ads.RDATA and self.chips:
            self._follow_commands(now_s)
        return answers[0] if answers else b"\xff" * len(data)

    def _follow_commands(self, now_s: float) -> None:
        """What the chips' commands have changed for the clock and for DRDY, which are the first chip's."""
        first = self.chips[0]
        gives_clock = first.registers[ads.CONFIG1] & ads.CONFIG1_CLOCK_OUT
        for chip in self.chips[1:]:
            chip.awake_s = min(chip.awake_s, now_s + ads.POWER_ON_S) if gives_clock else math.inf
        if self.start_pin and first.started_s is None:
            first.started_s = now_s
        if first.started_s == self._started_s:
            return
        self._started_s = first.started_s
        self._gains = []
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
            if not self.chips[0].continuous and not self.start_pin:  # so the firmware has started it
                self._check_running(now_s)
        if self.first_frame_s is None and any(self._gains[0]):
            self.first_frame_s = now_s
        row = self._row_at(now_s)
        if row >= len(self._counts):
            return False
        counts = self._counts[row].tolist()
        for place, chip in enumerate(self.chips):
            chip.frame = self._frame(place, counts)
        return True

    def _row_at(self, now_s: float) -> int:
        """The EEG goes on while the chips are stopped, so the row follows from the time."""
        elapsed_s = 0 if self.first_frame_s is None else now_s - self.first_frame_s
        row = round(elapsed_s * self._amplifier.rate_hz * (1 + self.clock_error))
        return row % len(self._counts) if self._repeat else row

    def _check_running(self, now_s: float) -> None:
        drivers = [chip for chip in self.chips if chip.registers[ads.CONFIG3] & ads.CONFIG3_BIAS_ON]
        if len(drivers) != 1:
            raise ChipFault(f"{len(drivers)} converters drive the bias electrode, and exactly one must.")
        if not any(chip.registers[ads.BIAS_SENSP] | chip.registers[ads.BIAS_SENSN] for chip in self.chips):
            raise ChipFault("The converter's bias loop senses no electrode.")
        for chip in self.chips:
            if chip.started_s != self._started_s or chip.rate_hz != self._amplifier.rate_hz:
                raise ChipFault(f"The converters do not run together at {self._amplifier.rate_hz:g} Hz.")
            if now_s < chip.reference_s + REFERENCE_S:
                raise ChipFault("The converter was started before its reference was on and had settled.")

    def _on_negative_pin(self, electrode: int) -> bool:
        return self._reference_pin == "SRB2" and not is_pair(self._amplifier.electrodes[electrode])

    def _input_gains(self, place: int) -> list[float]:
        """For each input of the chip at this `place` that has an electrode."""
        registers = self.chips[place].registers
        first = place * self._electrodes_a_chip
        inputs = min(self._part.inputs, len(self._amplifier.electrodes) - first)
        return [
            self._input_gain(registers, registers[ads.CH1SET + index], self._on_negative_pin(first + index))
            for index in range(inputs)
        ]

    def _input_gain(self, registers: list[int], setting: int, on_negative_pin: bool) -> float:
        """What an input makes of a count: 0 if it is off or shorted, or if a switch leaves one of its pins open."""
        reads_electrode = not setting & (ads.CHSET_OFF | ads.CHSET_SOURCE)
        srb1_is_right = bool(registers[ads.MISC1] & ads.MISC1_SRB1) == (self._reference_pin == "SRB1")
        srb2_is_right = bool(setting & ads.CHSET_SRB2) == on_negative_pin
        has_reference = registers[ads.CONFIG3] & ads.CONFIG3_REFERENCE_ON
        if not (reads_electrode and srb1_is_right and srb2_is_right and has_reference):
            return 0
        uv_per_count = self._part.reference_volts * 1e6 / 2**23 / self._part.gains[ads.gain_code(setting)]
        # An amplifier's file gives its count to a few digits only.
        gain = float(np.round(self._amplifier.microvolts_per_count / uv_per_count, 2))
        return -gain if on_negative_pin else gain

    def _frame(self, place: int, counts: list[int]) -> bytes:
        """What the chip at this `place` makes of the `counts` of all the electrodes."""
        first = place * self._electrodes_a_chip
        data = b""
        positive_off = 0
        negative_off = 0
        for index, gain in enumerate(self._gains[place]):
            count = counts[first + index]
            if count == LOST or self.pulled:
                if self._on_negative_pin(first + index):
                    negative_off |= 1 << index
                else:
                    positive_off |= 1 << index
            value = FULL_SCALE if count == LOST else max(min(round(count * gain), FULL_SCALE), -FULL_SCALE)
            data += value.to_bytes(WORD_BYTES, "big", signed=True)
        status = self._status(self.chips[place].registers, positive_off, negative_off)
        return status.to_bytes(WORD_BYTES, "big") + data.ljust(WORD_BYTES * self._part.inputs, b"\0")

    def _status(self, registers: list[int], positive_off: int, negative_off: int) -> int:
        """A pin that is off the skin shows only if lead-off detection is set up for it."""
        has_comparators = registers[ads.CONFIG4] & ads.CONFIG4_COMPARATORS_ON
        has_direct_current = registers[ads.LOFF] & ads.LOFF_FREQUENCY == self._part.direct_current
        status = STATUS_MARK
        if has_comparators and has_direct_current:
            status |= (positive_off & registers[ads.LOFF_SENSP]) << STATUS_POSITIVE_SHIFT
            status |= (negative_off & registers[ads.LOFF_SENSN]) << STATUS_NEGATIVE_SHIFT
        return status
