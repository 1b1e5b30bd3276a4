"""TI's ADS129x converters: the registers that make one an amplifier for a model, and what it draws.

The values are from the data sheets SBAS499 (ADS1299) and SBAS459 (ADS1294 and ADS1298).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..core.errors import InputError
from .amplifier import Amplifier

MAX_CHIPS = 4
RATES_HZ = {1000: 0b100, 500: 0b101, 250: 0b110}
"""With their codes in CONFIG1. At a higher rate, the interrupts would leave a model little time."""
FULL_SCALE_COUNTS = 2**23

CONFIG1, CONFIG3, LOFF, CH1SET, MISC1, CONFIG4 = 0x01, 0x03, 0x04, 0x05, 0x15, 0x17
BIAS_SENSP, BIAS_SENSN, LOFF_SENSP, LOFF_SENSN = 0x0D, 0x0E, 0x0F, 0x10
OWN_DATA_LINE, CLOCK_OUT = 0x40, 0x20  # in CONFIG1
REFERENCE_ON, BIAS_ON = 0x80, 0x0C  # in CONFIG3; the bias is against the middle of the supply
OFF_AND_SHORTED, TO_SRB2 = 0x81, 0x08  # in CHnSET
TO_SRB1 = 0x20  # in MISC1
COMPARATORS_ON = 0x02  # in CONFIG4


@dataclass(frozen=True)
class Converter:
    """`gains` are in the order of their codes. `family` is bits 4 to 2 of the ID register. `config1` and `config3`
    hold those registers' fixed bits, and `lead_off` sets a direct current of 6 nA. `milliwatts` is a chip's
    typical draw with all its inputs on.
    """

    name: str
    inputs: int
    reference_volts: float
    gains: tuple[int, ...]
    family: int
    config1: int
    config3: int
    lead_off: int
    has_srb: bool
    milliwatts: float


_ECG_GAINS = (6, 1, 2, 3, 4, 8, 12)
CONVERTERS = {
    "ads1299": Converter("ADS1299", 8, 4.5, (1, 2, 4, 6, 8, 12, 24), 0x1C, 0x90, 0x60, 0x00, True, 39),
    "ads1298": Converter("ADS1298", 8, 2.4, _ECG_GAINS, 0x10, 0x00, 0x40, 0x03, False, 6),
    "ads1294": Converter("ADS1294", 4, 2.4, _ECG_GAINS, 0x10, 0x00, 0x40, 0x03, False, 3),
}

Registers = tuple[tuple[int, int], ...]
"""Addresses, each with its value."""


@dataclass(frozen=True)
class ChipSetup:
    """The masks have a bit for each input. Lead-off detection watches the `positive` and `negative` pins that have
    an electrode of their own. An `inverted` input has its electrode on the negative pin.
    """

    general: Registers
    inputs: Registers
    sensing: Registers
    other: Registers
    inputs_read: int
    positive: int
    negative: int
    inverted: int


@dataclass(frozen=True)
class Setup:
    """`reference_pin` is where the reference electrode goes: SRB1, SRB2, or None for each input's negative pin."""

    converter: Converter
    rate_hz: int
    gain: int
    reference_pin: str | None
    chips: tuple[ChipSetup, ...]


def is_pair(electrode: str) -> bool:
    return "-" in electrode.strip("-")


def reference_pin_of(amplifier: Amplifier) -> str | None:
    """SRB1 joins all the negative inputs of a chip, so it cannot be used beside a pair."""
    if not converter_of(amplifier).has_srb:
        return None
    if amplifier.reference_pin == "SRB2":
        return "SRB2"
    return None if any(map(is_pair, amplifier.electrodes)) else "SRB1"


def converter_of(amplifier: Amplifier) -> Converter:
    """An amplifier's file that names no converter is taken for an ADS1299's, if its counts can be that."""
    return CONVERTERS[amplifier.converter or "ads1299"]


def set_up(amplifier: Amplifier, used: Sequence[int]) -> Setup:
    """The settings that give the `amplifier`'s counts. Only the inputs that are `used` are powered."""
    converter = converter_of(amplifier)
    wanted_gain = converter.reference_volts * 1e6 / FULL_SCALE_COUNTS / amplifier.microvolts_per_count
    gains = [gain for gain in converter.gains if math.isclose(gain, wanted_gain, rel_tol=0.005)]
    chips = math.ceil(len(amplifier.electrodes) / converter.inputs)
    rules = {
        f"none of its gains gives {amplifier.microvolts_per_count:g} µV a count": gains,
        f"its counts have 24 bits, and not {amplifier.bits}": amplifier.bits == 24,
        f"the monitor runs it at 250, 500 or 1000 Hz, and not {amplifier.rate_hz:g}": amplifier.rate_hz
        in RATES_HZ,
        f"the monitor reads at most {MAX_CHIPS * converter.inputs} of its inputs": chips <= MAX_CHIPS,
        "it has no SRB2": converter.has_srb or amplifier.reference_pin != "SRB2",
    }
    for rule, holds in rules.items():
        if not holds:
            raise InputError(f"An {converter.name} cannot be set up as {amplifier.name}: {rule}.")
    setups = tuple(_chip(amplifier, used, gains[0], chip, chips) for chip in range(chips))
    return Setup(converter, int(amplifier.rate_hz), gains[0], reference_pin_of(amplifier), setups)


def _chip(amplifier: Amplifier, used: Sequence[int], gain: int, chip: int, chips: int) -> ChipSetup:
    converter, reference_pin = converter_of(amplifier), reference_pin_of(amplifier)
    first = chip * converter.inputs
    powered = pairs = 0
    for place in range(converter.inputs):
        if first + place in used:
            powered |= 1 << place
            pairs |= is_pair(amplifier.electrodes[first + place]) << place
    inverted = powered & ~pairs if reference_pin == "SRB2" else 0
    positive, negative = powered & ~inverted, pairs | inverted

    config1 = converter.config1 | OWN_DATA_LINE | RATES_HZ[int(amplifier.rate_hz)]
    config3 = converter.config3 | REFERENCE_ON
    if chip == 0:  # two bias amplifiers would work against each other
        config3 |= BIAS_ON
    if chip == 0 and chips > 1:
        config1 |= CLOCK_OUT
    inputs = []
    for place in range(converter.inputs):
        setting = converter.gains.index(gain) << 4
        if inverted >> place & 1:
            setting |= TO_SRB2
        inputs.append((CH1SET + place, setting if powered >> place & 1 else OFF_AND_SHORTED))
    other = [(CONFIG4, COMPARATORS_ON)]
    if converter.has_srb:
        other.insert(0, (MISC1, TO_SRB1 if reference_pin == "SRB1" else 0))
    return ChipSetup(
        general=((CONFIG1, config1), (CONFIG3, config3), (LOFF, converter.lead_off)),
        inputs=tuple(inputs),
        sensing=(
            (BIAS_SENSP, powered),
            (BIAS_SENSN, powered),
            (LOFF_SENSP, positive),
            (LOFF_SENSN, negative),
        ),
        other=tuple(other),
        inputs_read=powered.bit_length(),
        positive=positive,
        negative=negative,
        inverted=inverted,
    )
