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
"""The estimate of flash is within this share of what is linked."""

Loads = dict[str, float]
"""The share of each limit that is used, by resource."""

_BYTES = {"": 1, "B": 1, "K": 1 << 10, "KiB": 1 << 10, "kB": 1000, "M": 1 << 20, "MiB": 1 << 20, "MB": 10**6}
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}


def _amount(option: str, value: str | float, units: Mapping[str, float], example: str) -> float:
    amount = _parsed(value, units) if isinstance(value, str) else value
    if not 0 < amount < math.inf:
        unit_names = ", ".join(name for name in units if name)
        raise InputError(
            f"{option} cannot be {value!r}. Give an amount above zero, such as {example}; the units are {unit_names}."
        )
    return amount


def _parsed(text: str, units: Mapping[str, float]) -> float:
    """A number times its unit, in any case of letters. It is NaN if the text is no such thing."""
    match = re.fullmatch(r"\s*(?P<number>\d{1,15}(?:\.\d*)?|\.\d+)\s*(?P<unit>[a-zµ]*)\s*", text.lower())
    factors = {name.lower(): factor for name, factor in units.items()}
    if match is None or match["unit"] not in factors:
        return math.nan
    return float(match["number"]) * factors[match["unit"]]


def _memory_limit(
    option: str, limit: int | str | None, board_bytes: int | None, firmware_bytes: int
) -> int | None:
    """`board_bytes` is None where no board was named."""
    if limit is not None:
        allowed = _amount(option, limit, _BYTES, "64KiB")
    elif board_bytes is not None:
        allowed = board_bytes * MEMORY_SHARE
    else:
        return None
    if board_bytes is not None:
        allowed = min(allowed, board_bytes - firmware_bytes)
    return int(max(1, allowed))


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
        latency_s = hop_s * TIME_SHARE if board else None
        if latency is not None:
            latency_s = min(_amount("--latency", latency, _SECONDS, "50ms"), hop_s)
        return cls(
            _memory_limit("--flash", flash, board.flash_bytes if board else None, FIRMWARE_FLASH_BYTES),
            _memory_limit("--ram", ram, board.ram_bytes if board else None, FIRMWARE_RAM_BYTES),
            latency_s,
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
        cost = estimate(pipeline, self.board, BATCH_SAMPLES)
        stage = self._input_stage(pipeline.front_end)
        stage_instructions = round(stage.instructions_per_s * pipeline.front_end.hop_s)
        return replace(
            cost,
            flash_bytes=cost.flash_bytes + stage.flash_bytes,
            ram_bytes=cost.ram_bytes + stage.ram_bytes,
            instructions_per_decision=cost.instructions_per_decision + stage_instructions,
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
        resource = max(loads, key=lambda name: loads[name])
        if resource == "time":
            return self._time_binds(cost)
        if resource == "flash":
            layer = max(cost.layers, key=lambda layer: layer.flash_bytes)
            needed, allowed = cost.flash_bytes, self.budget.flash_bytes
            in_layer, in_network = layer.flash_bytes, cost.network_flash_bytes
        else:
            layer = max(cost.layers, key=lambda layer: layer.ram_bytes)
            needed, allowed = cost.ram_bytes, self.budget.ram_bytes
            in_layer, in_network = layer.ram_bytes, cost.network_ram_bytes
        return (
            f"{resource} binds: it needs {needed:,} bytes where {allowed:,} are allowed. Its largest layer is "
            f"{layer.name!r} ({in_layer:,} bytes), and the front end and alarm take {needed - in_network:,}"
        )

    def _time_binds(self, cost: Cost) -> str:
        layer = max(cost.layers, key=lambda layer: layer.instructions_per_decision)
        needed_ms = self.latency_s(cost) * 1e3
        allowed_ms = (self.budget.latency_s or 0) * 1e3
        outside_network = cost.instructions_per_decision - cost.network_instructions
        return (
            f"time binds: it needs an estimated {needed_ms:,.2f} ms a decision where {allowed_ms:,.2f} ms are "
            f"allowed. Its costliest layer is {layer.name!r} ({layer.instructions_per_decision:,} instructions), and "
            f"the front end and alarm take {outside_network:,}"
        )
