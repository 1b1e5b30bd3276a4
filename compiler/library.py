"""The C library of a whole pipeline: front end, network and alarm."""

from dataclasses import dataclass

from ..core import decision
from ..core.arrays import ceil_div
from ..core.frontend.contact import STATE_WORDS as CONTACT_WORDS
from ..core.frontend.features import Relative, Spectrogram, Standardize
from ..core.frontend.front_end import FrontEnd
from ..core.pipeline import Pipeline
from .arena import aligned
from .codegen.network import Network, compile_network
from .rendering import TEMPLATES, check_name, kernel_files, render

FEWEST_FRAMES, MOST_FRAMES = 6, 32
"""In a block, as in pi_filter.h."""
DECISION_BYTES = 12
"""Of the header's struct, without its two arrays."""
WAITING_SAMPLES = 256
"""Of a block, on the stack, between a running baseline and the features."""


@dataclass(frozen=True)
class Library:
    """Source files by name. `ram_bytes` is all the library's static memory, the network's included."""

    files: dict[str, str]
    ram_bytes: int
    network: Network


@dataclass(frozen=True)
class _Member:
    """One member of the state's struct: an array of `count` items, or with a count of 0 a single one."""

    type: str
    item_bytes: int
    name: str
    purpose: str
    count: int = 0


def library_sources(pipeline: Pipeline, name: str = "preictal", *, streaming: bool = True) -> Library:
    check_name(name)
    front = pipeline.front_end
    network = compile_network(
        pipeline.graph, name, time_axis=front.time_axis, hop=front.hop_rows, streaming=streaming
    )
    files = wrapper_sources(pipeline, name) | network.files
    return Library(files, wrapper_ram_bytes(pipeline) + network.ram_bytes, network)


def header_values(pipeline: Pipeline) -> dict[str, object]:
    """What the template of the library's header takes."""
    front = pipeline.front_end
    return {
        "pipeline": pipeline,
        "front": front,
        "policy": pipeline.policy,
        "muted_bytes": _muted_bytes(front),
        "fault_decisions": decision.fault_decisions(front.hop_s),
    }


def _muted_bytes(front: FrontEnd) -> int:
    return ceil_div(len(front.channels), 8)


def _headers(front: FrontEnd) -> list[str]:
    parts = ["assembly", "filter", "integer", "decision", front.features.kind]
    parts += ["contact", "guard"] if front.filter.contact else ["former_filter"]
    if front.filter.baseline:
        parts += ["gain", "baseline" if front.filter.contact else "former_baseline"]
    return [f"pi_{part}.h" for part in sorted(parts)]


def wrapper_sources(pipeline: Pipeline, name: str, tflite_micro: bool = False) -> dict[str, str]:
    """All that goes round the network, whether our kernels run it or TFLite Micro does."""
    front = pipeline.front_end
    values = header_values(pipeline) | {
        "features": front.features,
        "headers": _headers(front),
        "members": _members(pipeline, name),
        "logistic": decision.LOGISTIC,
        "logistic_step": decision.LOGISTIC_STEP,
        "block_frames": block_frames(front),
    }
    generated = {
        f"{name}.{suffix}": render(f"library.{suffix}", name, TEMPLATES, tflite_micro=tflite_micro, **values)
        for suffix in "hc"
    }
    return generated | kernel_files(_headers(front))


def block_frames(front: FrontEnd) -> int:
    """The most frames that are filtered together."""
    room = WAITING_SAMPLES // len(front.channels) if front.filter.baseline else MOST_FRAMES
    return min(room, MOST_FRAMES) if room >= FEWEST_FRAMES else 1


def wrapper_ram_bytes(pipeline: Pipeline) -> int:
    return aligned(sum(member.item_bytes * (member.count or 1) for member in _members(pipeline, "")))


def _filter_state(front: FrontEnd, level_type: str) -> list[_Member]:
    filter, channels = front.filter, len(front.channels)
    members = [_Member("int32_t", 4, "filter", "for each channel", channels * filter.state_words)]
    if filter.baseline:
        members.append(
            _Member(level_type, 4 * filter.level_words, "levels", "each channel's baseline", channels)
        )
    return members


def _former_filter_members(front: FrontEnd) -> list[_Member]:
    """Of former_filtering.c.j2."""
    dead = _Member("uint32_t", 4, "dead", "frames until the last dead one has left the window")
    return [dead, *_filter_state(front, "pi_former_level")]


def _filter_members(front: FrontEnd) -> list[_Member]:
    """Of filtering.c.j2."""
    channels = len(front.channels)
    members = _filter_state(front, "pi_running_level")
    if front.filter.baseline:
        members.append(_Member("int32_t", 4, "measured", "frames of the baseline's second"))
    return [
        _Member("uint32_t", 4, "opens", "frames until the next window begins"),
        _Member("uint32_t", 4, "dead", "frames so far; it wraps around harmlessly"),
        _Member("uint32_t", 4, "oldest_mark", "that of the next window to end"),
        _Member("uint32_t", 4, "newest_mark", "that of the next window to begin"),
        _Member(
            "uint32_t", 4, "marks", "`dead` as each open window began", ceil_div(front.window, front.hop)
        ),
        _Member("pi_contact", 4 * CONTACT_WORDS, "contacts", "of each channel", channels),
        *members,
    ]


def _members(pipeline: Pipeline, name: str) -> list[_Member]:
    """The state, most strictly aligned first, so that padding comes only at the end."""
    front, policy = pipeline.front_end, pipeline.policy
    filter_members = _filter_members(front) if front.filter.contact else _former_filter_members(front)
    members = [
        _Member("uint32_t", 4, "due", "frames until the next decision"),
        *filter_members,
        _Member("uint32_t", 4, "blindness", "decisions without a signal that are not made up for"),
        _Member("uint32_t", 4, "wait", "decisions until an alarm may be raised"),
        _Member("uint32_t", 4, "votes", "a bit for each recent decision", ceil_div(policy.n, 32)),
        _Member("pi_tally", 4, "tally", "of the votes"),
        _Member(
            f"{name}_decision",
            aligned(DECISION_BYTES + pipeline.logits + _muted_bytes(front)),
            "decision",
            "the newest",
        ),
        _Member("int8_t", 1, "logits", "for the next decision", pipeline.logits),
        _Member("bool", 1, "started", "a frame has come since init"),
        _Member("bool", 1, "unread", "the newest decision has not been read"),
    ]
    if policy.clock:
        members.append(_Member("int32_t", 4, "second", "of the day"))
        members.append(_Member("uint32_t", 4, "phase", "thousandths of a frame into that second"))
    if policy.auxiliary:
        members.append(_Member("int16_t", 2, "auxiliary", "the values last set", len(policy.auxiliary)))
    members += _feature_members(front)
    return sorted(members, key=lambda member: -min(member.item_bytes, 4))


def _feature_members(front: FrontEnd) -> list[_Member]:
    channels = len(front.channels)
    members = []
    if isinstance(front.features, Relative):
        members.append(_Member("int32_t", 4, "covered", "of the row under way"))
        members.append(_Member("int32_t", 4, "areas", "under that row, for each channel", channels))
    if isinstance(front.features, Standardize):
        members.append(_Member("uint32_t", 4, "oldest", "frame of the history"))
        members.append(_Member("pi_moments", 8, "moments", "of each channel", channels))
        members.append(_Member("int16_t", 2, "history", "a ring of one window", front.window * channels))
    if isinstance(front.features, Spectrogram):
        size = 2 * front.features.step
        members.append(_Member("uint32_t", 4, "filled", "frames in the history"))
        members.append(_Member("uint32_t", 4, "skip", "transforms that the network does not take"))
        members.append(_Member("pi_complex", 8, "work", "for the transform", size))
        members.append(_Member("int16_t", 2, "history", "the frames of one transform", size * channels))
    return members
