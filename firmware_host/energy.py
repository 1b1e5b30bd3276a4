"""Time and energy for a decision, and how long a battery lasts: estimates from data sheets."""

import math
from dataclasses import dataclass

from ..boards.amplifier import Amplifier, electrodes_of
from ..boards.board import Board
from ..boards.converter import CONVERTERS, USUAL_CONVERTER
from ..compress.budget import CYCLES_PER_INSTRUCTION
from ..core.frontend.front_end import FrontEnd
from .link.device import Unit

BATTERY_MAH = 100.0
"""A round figure for a small cell, from which the days of any other follow by scaling."""
BATTERY_VOLTS = 3.7
"""The nominal voltage of a lithium-polymer cell."""


@dataclass(frozen=True)
class Consumer:
    """A part of the device, with its `share` of the mean current."""

    name: str
    mean_ma: float
    share: float


@dataclass(frozen=True)
class Energy:
    """`microjoules_per_decision` is the processor's, from the currents in `source`. The mean current and the
    battery's days are of all the `parts`. Regulators' losses, lights, radio and UART are left out.
    """

    microjoules_per_decision: float
    mean_ma: float
    battery_mah: float
    battery_days: float
    source: str
    parts: tuple[Consumer, ...] = ()


def busy_s(work: float, unit: Unit, clock_hz: int) -> float:
    cycles = work * CYCLES_PER_INSTRUCTION if unit == "instructions" else work
    return cycles / clock_hz


def _amplifier_draw(amplifier: Amplifier | None, front: FrontEnd) -> tuple[str, float]:
    """A name and milliwatts. No device does without an amplifier, so the usual one stands in for an unknown one."""
    if amplifier and amplifier.milliwatts:
        return amplifier.name, amplifier.milliwatts
    named = amplifier.converter if amplifier else None
    converter = CONVERTERS[named or USUAL_CONVERTER]
    inputs = len(amplifier.electrodes if amplifier else electrodes_of(front.channels))
    chips = math.ceil(inputs / converter.inputs)
    name = converter.name if chips == 1 else f"{chips} × {converter.name}"
    if not named:
        name += " (assumed)"
    return name, chips * converter.milliwatts


def estimate_energy(
    board: Board, real_time_share: float, front: FrontEnd, amplifier: Amplifier | None
) -> Energy | None:
    """The processor runs for its share of each hop and sleeps for the rest. None if it cannot keep up."""
    power = board.power
    if power is None or not 0 < real_time_share <= 1:
        return None
    processor_ma = real_time_share * power.active_ma + (1 - real_time_share) * power.sleep_ma
    amplifier_name, amplifier_mw = _amplifier_draw(amplifier, front)
    amplifier_ma = amplifier_mw / BATTERY_VOLTS
    mean_ma = amplifier_ma + processor_ma
    return Energy(
        microjoules_per_decision=1000 * processor_ma * power.volts * front.hop_s,
        mean_ma=mean_ma,
        battery_mah=BATTERY_MAH,
        battery_days=BATTERY_MAH / mean_ma / 24,
        source=power.source,
        parts=(
            Consumer(amplifier_name, amplifier_ma, share=amplifier_ma / mean_ma),
            Consumer("processor", processor_ma, share=processor_ma / mean_ma),
        ),
    )
