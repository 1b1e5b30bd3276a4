"""Finding the first stage that differs, from checksums of what each stage makes of one window."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ...compiler.codegen.network import Network, compile_network
from ...core.arrays import Array, Int8, Int16
from ...core.decision import Decisions
from ...core.frontend.filtering import FilterState
from ...core.graph.reference import trace_graph
from ...core.pipeline import Pipeline
from ..link.device import Device
from ..link.requests import LinkLost
from ..sources.excerpts import Excerpt
from .raw_trial import RAW_STAGE, converts_exactly
from .replay import Batch

FILTER_STAGE = -1
HISTORY = "the network's streaming state (computed afresh, every layer agrees)"
_OUTCOMES = {
    "score": "the score",
    "uncertainty": "the uncertainty",
    "state": "the threshold",
    "muted": "the check of contact",
}


@dataclass(frozen=True)
class Mismatch:
    """`decision` counts from 0 among those streamed, and `time_s` from the start of the recording."""

    decision: int
    recording: str
    time_s: float
    stage: str
    device: dict[str, object]
    reference: dict[str, object]

    def describe(self) -> str:
        key = next(key for key in self.device if self.device[key] != self.reference[key])
        return (
            f"The first is decision {self.decision}, {self.time_s:.1f} s into {self.recording}: {key} "
            f"{self.device[key]} on the device, {self.reference[key]} in the reference. The first stage that "
            f"differs is {self.stage}."
        )


@dataclass(frozen=True, eq=False)
class Stage:
    """`number` is the one that the library gives to the probe."""

    number: int
    name: str
    content: bytes


def network_stages(network: Network, window: Int8) -> list[Stage]:
    """What each layer must make of one input."""
    tensors = trace_graph(network.folded, window[None])
    return [
        Stage(
            layer.tensor,
            f"layer {index}, {layer.name} ({layer.operator})",
            np.moveaxis(tensors[layer.tensor][0], layer.time_axis, 0).tobytes(),
        )
        for index, layer in enumerate(network.layers)
        if layer.tensor in tensors
    ]


def first_difference(
    device: Device, stages: Sequence[Stage], prepare: Callable[[], object], window: Array
) -> str | None:
    """The name of the first of `stages` that the device gets wrong, when it is fed `window` after `prepare`."""
    slots, sizes = device.identity.probe_slots, {stage.number: len(stage.content) for stage in stages}
    seen: dict[int, Array] = {}
    for stage in stages:
        if stage.number not in seen:
            numbers = range(stage.number, stage.number + slots)
            prepare()
            device.probe(stage.number, [sizes.get(number, 0) for number in numbers], restart=True)
            device.push(window)
            seen |= dict(zip(numbers, device.stages(), strict=True))
        # A layer may leave out last rows that nothing reads.
        if seen[stage.number]["crc"] != zlib.crc32(stage.content[: seen[stage.number]["bytes"]]):
            return stage.name
    return None


def diagnose(device: Device, pipeline: Pipeline, excerpt: Excerpt, batch: Batch, before: int) -> Mismatch:
    """The first mismatch in `batch`. `before` decisions were streamed ahead of its excerpt."""
    front, segment, row = pipeline.front_end, excerpt.segment, int(batch.differs.argmax())
    found, expected = (_values(each, row) for each in (batch.found, batch.expected))
    start = (batch.first + row) * front.hop
    differing = next(key for key in found if found[key] != expected[key])
    try:
        stage = _stage(device, pipeline, excerpt, start) if differing == "logits" else None
    except LinkLost:
        stage = "not known, as the device stopped answering"
    return Mismatch(
        before + batch.first + row,
        segment.recording.name,
        segment.offset_s + (start + front.window) / front.rate_hz,
        stage or (HISTORY if differing == "logits" else _OUTCOMES.get(differing, "the alarm logic")),
        found,
        expected,
    )


def _values(decisions: Decisions, row: int) -> dict[str, object]:
    return {field.name: getattr(decisions, field.name)[row].tolist() for field in fields(Decisions)}


def _opening(excerpt: Excerpt, samples: int) -> Iterator[Array]:
    return replace(excerpt, segment=replace(excerpt.segment, frames=samples)).frames()


def _stage(device: Device, pipeline: Pipeline, excerpt: Excerpt, start: int) -> str | None:
    front, graph = pipeline.front_end, pipeline.graph

    def lead_in(take: Callable[[Int16], object]) -> Int16:
        """Hand over the frames before the window, and return the window's."""
        position, window = 0, []
        for raw in excerpt.samples():
            cut = max(start - position, 0)
            take(raw[:cut])
            window += [raw[cut:]] if cut < len(raw) else []
            position += len(raw)
            if position >= start + front.window:
                break
        return np.concatenate(window)[: front.window]

    def prepare() -> None:
        device.start(excerpt.segment.clock_s)
        lead_in(device.push)

    if excerpt.stage and not converts_exactly(device, excerpt.stage, _opening(excerpt, start + front.window)):
        return RAW_STAGE
    state = FilterState(front.filter, len(front.channels))
    raw = lead_in(state.push)
    filtered = state.push(raw)[0]
    features = front.features.apply(filtered[None])[0]
    network = compile_network(graph, time_axis=front.time_axis, hop=front.hop_rows)
    stages = [
        Stage(FILTER_STAGE, "the filter", filtered.tobytes()),
        Stage(graph.input, f"the front end's features ({front.features.kind})", features.tobytes()),
        *network_stages(network, features),
    ]
    return first_difference(device, stages, prepare, raw)
