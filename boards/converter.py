"""TI's ADS129x converters: the registers that make one an amplifier for a model, and what it draws.

The values are from the data sheets SBAS499 (ADS1299) and SBAS459 (ADS1294 and ADS1298).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ..core.errors import InputError
from .amplifier import Amplifier

USUAL_CONVERTER = "ads1299"
MAX_CHIPS = 4
"""The monitor has a word of 32 bits for the electrodes that are off, and a chip has up to eight."""
RATES_HZ = {1000: 0b100, 500: 0b101, 250: 0b110}
"""With their codes in CONFIG1. At a higher rate, the interrupts would leave a model little time."""
BITS = 24
FULL_SCALE_COUNTS = 2 ** (BITS - 1)
GAIN_TOLERANCE = 0.005
"""An amplifier's file gives the size of its count to a few digits only."""

# Registers.
CONFIG1 = 0x01
CONFIG3 = 0x03
LOFF = 0x04
CH1SET = 0x05
BIAS_SENSP = 0x0D
BIAS_SENSN = 0x0E
LOFF_SENSP = 0x0F
LOFF_SENSN = 0x10
MISC1 = 0x15
CONFIG4 = 0x17

# Their bits.
CONFIG1_OWN_DATA_LINE = 0x40
CONFIG1_CLOCK_OUT = 0x20
CONFIG3_REFERENCE_ON = 0x80
CONFIG3_BIAS_ON = 0x0C  # against the middle of the supply
CHSET_OFF_AND_SHORTED = 0x81
CHSET_GAIN_SHIFT = 4
CHSET_TO_SRB2 = 0x08
MISC1_TO_SRB1 = 0x20
CONFIG4_COMPARATORS_ON = 0x02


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


_ADS1299 = Converter(
    name="ADS1299",
    inputs=8,
    reference_volts=4.5,
    gains=(1, 2, 4, 6, 8, 12, 24),
    family=0x1C,
    config1=0x90,
    config3=0x60,
    lead_off=0x00,
    has_srb=True,
    milliwatts=39,
)
_ADS1298 = Converter(
    name="ADS1298",
    inputs=8,
    reference_volts=2.4,
    gains=(6, 1, 2, 3, 4, 8, 12),
    family=0x10,
    config1=0x00,
    config3=0x40,
    lead_off=0x03,
    has_srb=False,
    milliwatts=6,
)
_ADS1294 = replace(_ADS1298, name="ADS1294", inputs=4, milliwatts=3)
CONVERTERS = {"ads1299": _ADS1299, "ads1298": _ADS1298, "ads1294": _ADS1294}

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
    return CONVERTERS[amplifier.converter or USUAL_CONVERTER]


def set_up(amplifier: Amplifier, used: Sequence[int]) -> Setup:
    """The settings that give the `amplifier`'s counts. Only the inputs that are `used` are powered."""
    converter = converter_of(amplifier)
    if problem := _problem(amplifier, converter):
        raise InputError(f"An {converter.name} cannot be set up as {amplifier.name}: {problem}.")
    gain = _gain_for(amplifier, converter)
    assert gain
    chips = tuple(_chip(amplifier, used, gain, chip) for chip in range(_chip_count(amplifier, converter)))
    return Setup(converter, int(amplifier.rate_hz), gain, reference_pin_of(amplifier), chips)


def _gain_for(amplifier: Amplifier, converter: Converter) -> int | None:
    """The one at which a count is as large as the amplifier's."""
    wanted = converter.reference_volts * 1e6 / FULL_SCALE_COUNTS / amplifier.microvolts_per_count
    return next(
        (gain for gain in converter.gains if math.isclose(gain, wanted, rel_tol=GAIN_TOLERANCE)), None
    )


def _chip_count(amplifier: Amplifier, converter: Converter) -> int:
    return math.ceil(len(amplifier.electrodes) / converter.inputs)


def _problem(amplifier: Amplifier, converter: Converter) -> str | None:
    if _gain_for(amplifier, converter) is None:
        return f"none of its gains gives {amplifier.microvolts_per_count:g} µV a count"
    if amplifier.bits != BITS:
        return f"its counts have {BITS} bits, and not {amplifier.bits}"
    if amplifier.rate_hz not in RATES_HZ:
        return f"the monitor runs it at 250, 500 or 1000 Hz, and not {amplifier.rate_hz:g}"
    if _chip_count(amplifier, converter) > MAX_CHIPS:
        return f"the monitor reads at most {MAX_CHIPS * converter.inputs} of its inputs"
    if amplifier.reference_pin == "SRB2" and not converter.has_srb:
        return "it has no SRB2"
    return None


def _chip(amplifier: Amplifier, used: Sequence[int], gain: int, chip: int) -> ChipSetup:
    converter = converter_of(amplifier)
    reference_pin = reference_pin_of(amplifier)
    first = chip * converter.inputs
    powered = {place for place in range(converter.inputs) if first + place in used}
    pairs = {place for place in powered if is_pair(amplifier.electrodes[first + place])}
    inverted = powered - pairs if reference_pin == "SRB2" else set()
    positive = _mask(powered - inverted)
    negative = _mask(pairs | inverted)

    inputs = []
    for place in range(converter.inputs):
        setting = CHSET_OFF_AND_SHORTED
        if place in powered:
            setting = converter.gains.index(gain) << CHSET_GAIN_SHIFT
        if place in inverted:
            setting |= CHSET_TO_SRB2
        inputs.append((CH1SET + place, setting))
    other = []
    if converter.has_srb:
        other.append((MISC1, MISC1_TO_SRB1 if reference_pin == "SRB1" else 0))
    other.append((CONFIG4, CONFIG4_COMPARATORS_ON))
    return ChipSetup(
        general=_general_registers(amplifier, converter, is_first=chip == 0),
        inputs=tuple(inputs),
        sensing=(
            (BIAS_SENSP, _mask(powered)),
            (BIAS_SENSN, _mask(powered)),
            (LOFF_SENSP, positive),
            (LOFF_SENSN, negative),
        ),
        other=tuple(other),
        inputs_read=max(powered, default=-1) + 1,
        positive=positive,
        negative=negative,
        inverted=_mask(inverted),
    )


def _general_registers(amplifier: Amplifier, converter: Converter, is_first: bool) -> Registers:
    config1 = converter.config1 | CONFIG1_OWN_DATA_LINE | RATES_HZ[int(amplifier.rate_hz)]
    config3 = converter.config3 | CONFIG3_REFERENCE_ON
    if is_first:  # two bias amplifiers would work against each other
        config3 |= CONFIG3_BIAS_ON
    if is_first and _chip_count(amplifier, converter) > 1:
        config1 |= CONFIG1_CLOCK_OUT
    return ((CONFIG1, config1), (CONFIG3, config3), (LOFF, converter.lead_off))


def _mask(places: Iterable[int]) -> int:
    return sum(1 << place for place in places)
