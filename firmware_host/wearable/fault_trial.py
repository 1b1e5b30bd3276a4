"""Breaking an emulated wearable's converter in each way, to see that it says "cannot see" in time and recovers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...boards.amplifier import Amplifier
from ...core.decision import FAULT_S
from ...core.pipeline import Pipeline
from ..emulation.chips.ads129x import Converters
from .wearer import WearableImage, Wearer

NOISE_UV, NOISE_S = 20, 10
HELD_S = 4
"""A lasting fault is mended only after this long, which is longer than the monitor shows a passing one."""


@dataclass(frozen=True)
class FaultResponse:
    """The seconds until the wearer was told of the `fault`, and from its mending until the monitor watched again.

    None where that did not happen.
    """

    fault: str
    told_s: float | None
    recovered_s: float | None


def try_faults(image: WearableImage, pipeline: Pipeline, amplifier: Amplifier) -> tuple[FaultResponse, ...]:
    front = pipeline.front_end
    patience_s = 2 * (FAULT_S + front.window_s + front.hop_s)
    shape = round(NOISE_S * amplifier.rate_hz), len(amplifier.electrodes)
    noise = np.random.default_rng(0).normal(0, NOISE_UV / amplifier.microvolts_per_count, shape)
    converters = Converters(amplifier, noise.astype(np.int32), repeat=True)
    wearer = Wearer(image, pipeline, image.erased_log(), converters)
    machine = wearer.machine

    def time_until(cannot_see: bool, most_s: float) -> float | None:
        start_s = machine.now_s
        happened = machine.run(most_s, until=lambda: wearer.cannot_see == cannot_see)
        return round(machine.now_s - start_s, 2) if happened else None

    def respond(fault: str, cause: Callable[[], object], mend: Callable[[], object] | None) -> FaultResponse:
        if time_until(False, patience_s) is None:
            return FaultResponse(fault, None, None)
        cause()
        told_s = time_until(True, FAULT_S)
        if mend:
            if time_until(False, HELD_S) is not None:  # it looks well, and is not
                told_s = None
            mend()
        return FaultResponse(fault, told_s, time_until(False, patience_s))

    def switch(name: str, on: bool) -> Callable[[], None]:
        return lambda: setattr(converters, name, on)

    return (
        respond("a missing converter", converters.unplug, lambda: converters.plug_in(machine.now_s)),
        respond("a stalled converter", switch("stalled", True), switch("stalled", False)),
        respond("a reset converter", lambda: converters.reset(machine.now_s), None),
        respond("pulled electrodes", switch("pulled", True), switch("pulled", False)),
    )
