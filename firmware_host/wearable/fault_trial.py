"""Breaking an emulated wearable's converter in each way, to see that it says "cannot see" in time and recovers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...boards.amplifier import Amplifier
from ...core.decision import FAULT_S
from ...core.pipeline import Pipeline
from ..emulation.chips.ads129x import Converters
from .wearer import WearableImage, Wearer

NOISE_UV = 20
NOISE_S = 10
"""The electrodes carry this much noise again and again, so that the monitor has a signal between the faults."""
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
    shape = (round(NOISE_S * amplifier.rate_hz), len(amplifier.electrodes))
    noise = np.random.default_rng(0).normal(0, NOISE_UV / amplifier.microvolts_per_count, shape)
    converters = Converters(amplifier, noise.astype(np.int32), repeat=True)
    wearer = Wearer(image, pipeline, image.erased_log(), converters)
    machine = wearer.machine
    front = pipeline.front_end
    trial = _Trial(wearer, patience_s=2 * (FAULT_S + front.window_s + front.hop_s))

    def set_stalled(stalled: bool) -> None:
        converters.stalled = stalled

    def set_pulled(pulled: bool) -> None:
        converters.pulled = pulled

    return (
        trial.respond(
            "a missing converter", converters.unplug, mend=lambda: converters.plug_in(machine.now_s)
        ),
        trial.respond("a stalled converter", lambda: set_stalled(True), mend=lambda: set_stalled(False)),
        trial.respond("a reset converter", lambda: converters.reset(machine.now_s), mend=None),
        trial.respond("pulled electrodes", lambda: set_pulled(True), mend=lambda: set_pulled(False)),
    )


@dataclass(frozen=True)
class _Trial:
    """A monitor that does not watch again within `patience_s` is taken never to."""

    wearer: Wearer
    patience_s: float

    def respond(
        self, fault: str, cause: Callable[[], None], mend: Callable[[], None] | None
    ) -> FaultResponse:
        """A fault without a `mend` is one that the monitor must mend by itself."""
        if self._time_until_watching(self.patience_s) is None:
            return FaultResponse(fault, told_s=None, recovered_s=None)
        cause()
        told_s = self._time_until(lambda: self.wearer.cannot_see, FAULT_S)
        if mend:
            if self._time_until_watching(HELD_S) is not None:  # it looks well, and is not
                told_s = None
            mend()
        return FaultResponse(fault, told_s, recovered_s=self._time_until_watching(self.patience_s))

    def _time_until_watching(self, most_s: float) -> float | None:
        return self._time_until(lambda: not self.wearer.cannot_see, most_s)

    def _time_until(self, condition: Callable[[], bool], most_s: float) -> float | None:
        machine = self.wearer.machine
        start_s = machine.now_s
        if not machine.run(most_s, until=condition):
            return None
        return round(machine.now_s - start_s, 2)
