"""The record of compression, which a run keeps with its int8 model."""

import builtins
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..boards.board import Board
from ..core.pipeline import Pipeline
from ..core.records import parse
from ..core.run import PIPELINE, Run
from .budget import Budget, Deployment
from .pruning.units import PrunedLayer
from .quantization.quantizer import LayerError
from .search import Point


@dataclass(frozen=True)
class Compression:
    """What `compress` made. `float` and `int8` are test scores, on which no choice was made.
    They are empty for a run that came trained.

    Costs are the whole library's on `costed_on`, and `network_*` the network's part. RAM is exact; flash,
    instructions and time are estimates.
    """

    float: dict[str, Any]
    int8: dict[str, Any]
    validation: dict[str, builtins.float]
    board: str | None
    costed_on: str
    budget: Budget
    flash_bytes: int
    ram_bytes: int
    network_flash_bytes: int
    network_ram_bytes: int
    instructions_per_decision: int
    latency_s: builtins.float
    real_time_share: builtins.float
    streams: bool
    blocker: str | None
    channels: tuple[str, ...]
    weights: int
    methods: tuple[str, ...]
    curve: tuple[Point, ...]
    pruned: tuple[PrunedLayer, ...]
    layers: tuple[LayerError, ...]
    simulated: bool
    leaky: bool
    model_hash: str
    warnings: tuple[str, ...]


def costs(pipeline: Pipeline, target: Deployment, board: Board | None) -> dict[str, Any]:
    """The fields of a `Compression` that follow from the pipeline and the board."""
    cost = target.cost(pipeline)
    return {
        "board": board.argument if board else None,
        "costed_on": target.board.argument,
        "budget": target.budget,
        "flash_bytes": cost.flash_bytes,
        "ram_bytes": cost.ram_bytes,
        "network_flash_bytes": cost.network_flash_bytes,
        "network_ram_bytes": cost.network_ram_bytes,
        "instructions_per_decision": cost.instructions_per_decision,
        "latency_s": target.latency_s(cost),
        "real_time_share": target.latency_s(cost) / pipeline.front_end.hop_s,
        "streams": cost.streams,
        "blocker": cost.blocker,
        "channels": pipeline.front_end.channels,
        "model_hash": pipeline.hash,
    }


def _with_nan(figures: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has null for NaN, such as for the AUC of data without a seizure."""
    return {name: math.nan if value is None else value for name, value in figures.items()}


def compression_of(run: Run) -> Compression | None:
    """None if the run has not been compressed."""
    stored = run.compression()
    if stored is None:
        return None
    figures = {
        "validation": _with_nan(stored.get("validation", {})),
        "curve": [_with_nan(point) for point in stored.get("curve", ())],
        "layers": [_with_nan(layer) for layer in stored.get("layers", ())],
    }
    return parse(Compression, stored | figures, run.path / PIPELINE)


def recosted(run: Run, pipeline: Pipeline, target: Deployment, board: Board | None) -> Compression:
    """The record of a compressed run, for the same weights in another pipeline or on another board."""
    record = compression_of(run)
    assert record
    return replace(record, **costs(pipeline, target, board))
