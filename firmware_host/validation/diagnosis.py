"""Finding the first stage that differs, from checksums of what each stage makes of one window."""

import zlib
from collections.abc import Callable, Sequence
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
_STAGE_OF_FIELD = {
    "score": "the score",
    "uncertainty": "the uncertainty",
    "state": "the threshold",
    "muted": "the check of contact",
}
"""What makes each field of a decision. The logits need a search, and the other fields are the alarm logic's."""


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
        key = _first_differing_field(self.device, self.reference)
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
    stages = []
    for index, layer in enumerate(network.layers):
        if layer.tensor in tensors:
            rows_along_time = np.moveaxis(tensors[layer.tensor][0], layer.time_axis, 0)
            name = f"layer {index}, {layer.name} ({layer.operator})"
            stages.append(Stage(layer.tensor, name, rows_along_time.tobytes()))
    return stages


def first_difference(
    device: Device, stages: Sequence[Stage], prepare: Callable[[], object], window: Array
) -> str | None:
    """The name of the first of `stages` that the device gets wrong, when it is fed `window` after `prepare`."""
    sizes = {stage.number: len(stage.content) for stage in stages}
    probes: dict[int, Array] = {}
    for stage in stages:
        if stage.number not in probes:
            numbers = range(stage.number, stage.number + device.identity.probe_slots)
            prepare()
            device.probe(stage.number, [sizes.get(number, 0) for number in numbers], restart=True)
            device.push(window)
            probes.update(zip(numbers, device.stages(), strict=True))
        probe = probes[stage.number]
        made = stage.content[: probe["bytes"]]  # a layer may leave out last rows that nothing reads
        if probe["crc"] != zlib.crc32(made):
            return stage.name
    return None


def diagnose(device: Device, pipeline: Pipeline, excerpt: Excerpt, batch: Batch, before: int) -> Mismatch:
    """The first mismatch in `batch`. `before` decisions were streamed ahead of its excerpt."""
    front = pipeline.front_end
    row = int(batch.differs.argmax())
    on_device = _fields_of(batch.decided, row)
    in_reference = _fields_of(batch.expected, row)
    window_start = (batch.first + row) * front.hop
    field = _first_differing_field(on_device, in_reference)
    if field == "logits":
        try:
            stage = _first_wrong_stage(device, pipeline, excerpt, window_start) or HISTORY
        except LinkLost:
            stage = "not known, as the device stopped answering"
    else:
        stage = _STAGE_OF_FIELD.get(field, "the alarm logic")
    return Mismatch(
        decision=before + batch.first + row,
        recording=excerpt.segment.recording.name,
        time_s=excerpt.segment.offset_s + (window_start + front.window) / front.rate_hz,
        stage=stage,
        device=on_device,
        reference=in_reference,
    )


def _fields_of(decisions: Decisions, row: int) -> dict[str, object]:
    return {field.name: getattr(decisions, field.name)[row].tolist() for field in fields(Decisions)}


def _first_differing_field(on_device: dict[str, object], in_reference: dict[str, object]) -> str:
    return next(name for name in on_device if on_device[name] != in_reference[name])


def _first_wrong_stage(device: Device, pipeline: Pipeline, excerpt: Excerpt, window_start: int) -> str | None:
    """Among those up to the logits, on the window that begins at this sample of the excerpt."""
    front = pipeline.front_end
    window = range(window_start, window_start + front.window)
    if excerpt.stage:
        up_to_window_end = replace(excerpt, segment=replace(excerpt.segment, frames=window.stop))
        if not converts_exactly(device, excerpt.stage, up_to_window_end.frames()):
            return RAW_STAGE

    filter_state = FilterState(front.filter, len(front.channels))
    samples = _lead_up_to(window, excerpt, filter_state.push)
    filtered = filter_state.push(samples)[0]
    features = front.features.apply(filtered[None])[0]
    graph = pipeline.graph
    network = compile_network(graph, time_axis=front.time_axis, hop=front.hop_rows)
    stages = [
        Stage(FILTER_STAGE, "the filter", filtered.tobytes()),
        Stage(graph.input, f"the front end's features ({front.features.kind})", features.tobytes()),
        *network_stages(network, features),
    ]

    def prepare() -> None:
        device.start(excerpt.segment.clock_s)
        _lead_up_to(window, excerpt, device.push)

    return first_difference(device, stages, prepare, samples)


def _lead_up_to(window: range, excerpt: Excerpt, take: Callable[[Int16], object]) -> Int16:
    """Hand the samples before the `window` to `take`, since the filter remembers them. Returns the window's."""
    position = 0
    parts = []
    for chunk in excerpt.samples():
        before_window = max(window.start - position, 0)
        take(chunk[:before_window])
        if before_window < len(chunk):
            parts.append(chunk[before_window:])
        position += len(chunk)
        if position >= window.stop:
            break
    return np.concatenate(parts)[: len(window)]
