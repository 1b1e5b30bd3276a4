"""What the library may use of a board, and what a pipeline would."""

import math
import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from ..boards import Amplifier, Board
from ..boards.board import FIRMWARE_FLASH_BYTES, FIRMWARE_RAM_BYTES
from ..compiler.cost import Cost, estimate
from ..compiler.image import build_image
from ..compiler.library import library_sources
from ..compiler.raw_stage import BATCH_SAMPLES, RawCost, raw_cost
from ..core.errors import InputError
from ..core.frontend.front_end import FrontEnd
from ..core.pipeline import Pipeline

MEMORY_SHARE = 0.75
TIME_SHARE = 0.5
"""Of a board, for the library. The rest is for the firmware, the stack and the user's application."""
CYCLES_PER_INSTRUCTION = 2.0
"""An allowance for loads, branches and wait states, since a search can only predict instructions. It is the
top of the range that executed code is estimated at, so that a model which fits does not miss its deadline."""
FLASH_ERROR = 0.05

Loads = dict[str, float]
"""The share of each limit that is used, by resource."""

_BYTES = {"": 1, "B": 1, "K": 1 << 10, "KiB": 1 << 10, "kB": 1000, "M": 1 << 20, "MiB": 1 << 20, "MB": 10**6}
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}


def _amount(option: str, value: str | float, units: Mapping[str, float], example: str) -> float:
    amount = value
    if isinstance(amount, str):
        match = re.fullmatch(r"\s*(\d{1,15}(?:\.\d*)?|\.\d+)\s*([a-zµ]*)\s*", amount.lower())
        factors = {name.lower(): factor for name, factor in units.items()}
        amount = float(match[1]) * factors.get(match[2], 0) if match else 0
    if not 0 < amount < math.inf:
        raise InputError(
            f"{option} cannot be {value!r}. Give an amount above zero, such as {example}; the units are "
            f"{', '.join(filter(None, units))}."
        )
    return amount


@dataclass(frozen=True)
class Budget:
    """Limits on the whole library: front end, network and alarm. None is no limit."""

    flash_bytes: int | None
    ram_bytes: int | None
    latency_s: float | None

    @classmethod
    def of(
        cls,
        board: Board | None,
        hop_s: float,
        flash: int | str | None,
        ram: int | str | None,
        latency: float | str | None,
    ) -> Self:
        """A limit that is given replaces the library's share of the board, but cannot exceed the board."""

        def memory(option: str, given: int | str | None, whole: float, firmware: int) -> int | None:
            wanted = whole * MEMORY_SHARE if given is None else _amount(option, given, _BYTES, "64KiB")
            return int(max(1, min(wanted, whole - firmware))) if wanted < math.inf else None

        time_s = hop_s * TIME_SHARE if board else None
        if latency is not None:
            time_s = min(_amount("--latency", latency, _SECONDS, "50ms"), hop_s)
        return cls(
            memory("--flash", flash, board.flash_bytes if board else math.inf, FIRMWARE_FLASH_BYTES),
            memory("--ram", ram, board.ram_bytes if board else math.inf, FIRMWARE_RAM_BYTES),
            time_s,
        )


@dataclass(frozen=True)
class Deployment:
    """A budget, and the board whose costs count against it. An `amplifier`'s input stage counts too."""

    board: Board
    budget: Budget
    amplifier: Amplifier | None = None

    def cost(self, pipeline: Pipeline) -> Cost:
        if self.amplifier is None:
            return estimate(pipeline, self.board)
        cost, front = estimate(pipeline, self.board, BATCH_SAMPLES), pipeline.front_end
        stage = self._input_stage(front)
        return replace(
            cost,
            flash_bytes=cost.flash_bytes + stage.flash_bytes,
            ram_bytes=cost.ram_bytes + stage.ram_bytes,
            instructions_per_decision=cost.instructions_per_decision
            + round(stage.instructions_per_s * front.hop_s),
        )

    def _input_stage(self, front: FrontEnd) -> RawCost:
        if self.amplifier is None:
            return RawCost(0, 0, 0)
        wired = self.amplifier if self.amplifier.electrodes else self.amplifier.wired_for(front)
        return raw_cost(wired.stage(front))

    def latency_s(self, cost: Cost) -> float:
        """The estimated time that the processor spends on each decision."""
        return cost.instructions_per_decision * CYCLES_PER_INSTRUCTION / self.board.clock_hz

    def loads(self, cost: Cost) -> Loads:
        return {
            "flash": cost.flash_bytes / (self.budget.flash_bytes or math.inf),
            "RAM": cost.ram_bytes / (self.budget.ram_bytes or math.inf),
            "time": self.latency_s(cost) / (self.budget.latency_s or math.inf),
        }

    def fits(self, cost: Cost) -> bool:
        return max(self.loads(cost).values()) <= 1

    def confirmed_cost(self, pipeline: Pipeline) -> Cost:
        """Where the estimate of flash is too near the limit to be sure, the library is linked and measured."""
        cost = self.cost(pipeline)
        if self.loads(cost)["flash"] > 1 - FLASH_ERROR and not self.board.native:
            with tempfile.TemporaryDirectory() as folder:
                image = build_image(library_sources(pipeline).files, self.board, folder)
            linked = image.library_flash_bytes + self._input_stage(pipeline.front_end).flash_bytes
            cost = replace(cost, flash_bytes=max(cost.flash_bytes, linked))
        return cost

    def binding(self, cost: Cost) -> str:
        """The resource that is furthest over its limit, and the layer that takes most of it, in words."""
        loads = self.loads(cost)
        resource = max(loads, key=loads.__getitem__)
        if resource == "time":
            layer = max(cost.layers, key=lambda layer: layer.instructions_per_decision)
            outside = cost.instructions_per_decision - cost.network_instructions
            return (
                f"time binds: it needs an estimated {self.latency_s(cost) * 1e3:,.2f} ms a decision where "
                f"{(self.budget.latency_s or 0) * 1e3:,.2f} ms are allowed. Its costliest layer is {layer.name!r} "
                f"({layer.instructions_per_decision:,} instructions), and the front end and alarm take {outside:,}"
            )
        key = f"{resource.lower()}_bytes"
        layer = max(cost.layers, key=lambda layer: getattr(layer, key))
        needed, allowed = getattr(cost, key), getattr(self.budget, key)
        return (
            f"{resource} binds: it needs {needed:,} bytes where {allowed:,} are allowed. Its largest layer is "
            f"{layer.name!r} ({getattr(layer, key):,} bytes), and the front end and alarm take "
            f"{needed - getattr(cost, f'network_{key}'):,}"
        )
