"""What a pipeline will cost on a board, quickly enough to search with: nothing is linked or run."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from elftools.elf.elffile import ELFFile

from ..boards import Board, load_board
from ..boards.toolchain import Toolchain, toolchain
from ..core.decision import Policy
from ..core.files import cache_folder, sha256, write_atomically
from ..core.frontend.features import Scale, Spectrogram
from ..core.frontend.front_end import FrontEnd
from ..core.graph.operators import Graph, Reshape, Tensor
from ..core.pipeline import Pipeline
from .codegen.network import Network, compile_network
from .codegen.steps import KernelPath
from .front_end_cost import decision_instructions, front_end_instructions
from .image import HOST_USES_ELF, PAYLOAD_BYTES
from .library import FEWEST_FRAMES, block_frames, wrapper_ram_bytes, wrapper_sources

SAMPLED_FRAMES = 512
"""So many frames are divided into blocks as the library would, to find how many blocks a hop has on average."""
PATHS: dict[str, KernelPath] = {
    "cortex-m4": "dsp",
    "cortex-m7": "dsp",
    "cortex-m33": "dsp",
    "cortex-m55": "helium",
}
M0PLUS_NETWORK, M0PLUS_FRONT_END = 2.0, 5.2
"""A Cortex-M0+ takes so many times the instructions of a Cortex-M3, for which the plain path's formulas are made.
It has few registers, and no long multiplication. The factors were fitted to six pipelines, and are within a fifth."""


@dataclass(frozen=True)
class LayerCost:
    """`name` is untrusted text. `ram_bytes` is the room for the layer's output, which others may share."""

    name: str
    operator: str
    tensor: int
    macs_per_decision: int
    instructions_per_decision: int
    flash_bytes: int
    ram_bytes: int


@dataclass(frozen=True)
class Cost:
    """The first three are the whole library's: front end, network and alarm.

    RAM is exact, flash is within 5% under the default compiler, and instructions are an estimate.
    """

    flash_bytes: int
    ram_bytes: int
    instructions_per_decision: int
    network_flash_bytes: int
    network_ram_bytes: int
    network_instructions: int
    macs_per_decision: int
    layers: tuple[LayerCost, ...]
    streams: bool
    blocker: str | None


def estimate(pipeline: Pipeline, board: Board, pushed_samples: int = PAYLOAD_BYTES // 2) -> Cost:
    """The cost on `board`, where each call brings the library the whole frames among `pushed_samples` samples."""
    front = pipeline.front_end
    path = PATHS.get(board.core, "plain")
    network = compile_network(pipeline.graph, time_axis=front.time_axis, hop=front.hop_rows)
    network_factor, front_end_factor = (
        (M0PLUS_NETWORK, M0PLUS_FRONT_END) if board.core == "cortex-m0plus" else (1, 1)
    )
    layers = tuple(
        LayerCost(
            name=layer.name,
            operator=layer.operator,
            tensor=layer.tensor,
            macs_per_decision=layer.macs_per_decision,
            instructions_per_decision=round(network_factor * network.instructions(path, layer)),
            flash_bytes=network.constant_bytes(path, layer),
            ram_bytes=layer.ram_bytes,
        )
        for layer in network.layers
    )
    network_instructions = round(network_factor * network.instructions(path))
    wrapper_instructions = round(front_end_factor * _wrapper_instructions(pipeline, network, pushed_samples))

    # Only an ELF tells the size of its code, so on another host a Cortex-M4's stands in.
    tools = toolchain(board if HOST_USES_ELF or not board.native else load_board("qemu-m4"))
    network_flash_bytes = _network_flash_bytes(network, path, tools, board.native)
    policy = replace(
        pipeline.policy, threshold=Policy().threshold
    )  # so that a new threshold compiles nothing
    wrapper_flash_bytes = _wrapper_flash_bytes(front, pipeline.classes, pipeline.logits, policy, tools)
    return Cost(
        flash_bytes=network_flash_bytes + wrapper_flash_bytes,
        ram_bytes=network.ram_bytes + wrapper_ram_bytes(pipeline),
        instructions_per_decision=network_instructions + wrapper_instructions,
        network_flash_bytes=network_flash_bytes,
        network_ram_bytes=network.ram_bytes,
        network_instructions=network_instructions,
        macs_per_decision=sum(layer.macs_per_decision for layer in layers),
        layers=layers,
        streams=network.streams,
        blocker=network.blocker,
    )


def _network_flash_bytes(network: Network, path: KernelPath, tools: Toolchain, native: bool) -> int:
    if native:  # a host relocates structures with pointers at start-up, and keeps them apart from the library
        constant_bytes = sum(step.table_bytes(path) for step in network.plan.steps)
    else:
        constant_bytes = network.constant_bytes(path)
    return constant_bytes + _compiled_bytes(network.code_files(path), tools, (".text",))


@lru_cache(maxsize=64)
def _wrapper_flash_bytes(
    front: FrontEnd, classes: tuple[str, ...], logits: int, policy: Policy, tools: Toolchain
) -> int:
    """Round a stand-in for the network, so that one compilation serves a whole search."""
    tensors = Tensor(front.input_shape, 1, 0), Tensor((1, logits), 0.07, 0)
    graph = Graph(tensors, (Reshape(name="stand-in", inputs=(0,), output=1),), 0, 1)
    header = compile_network(graph).files["preictal_net.h"]
    files = wrapper_sources(Pipeline(front, graph, classes, 1, policy), "preictal")
    return _compiled_bytes(files | {"preictal_net.h": header}, tools, (".text", ".rodata"))


def _compiled_bytes(files: Mapping[str, str], tools: Toolchain, sections: tuple[str, ...]) -> int:
    """Only the compiler knows how large code is. Its answer for the one C file in `files` is kept on disk."""
    record = cache_folder("code") / sha256(repr((sorted(files.items()), tools, sections)).encode())
    recorded = record.read_bytes() if record.is_file() else b""
    if recorded.isdigit():
        return int(recorded)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
        (source,) = (name for name in files if name.endswith(".c"))
        tools.compile(source, "code.o", ["-std=c99", "-DPI_PROBE"], folder)
        with (folder / "code.o").open("rb") as file:
            parts = ELFFile(file).iter_sections()
            size = sum(int(part["sh_size"]) for part in parts if part.name.startswith(sections))
    write_atomically(record, str(size))
    return size


def _wrapper_instructions(pipeline: Pipeline, network: Network, pushed_samples: int) -> int:
    front = pipeline.front_end
    blocks, singles = _portions(front, network, pushed_samples)
    return round(front_end_instructions(front, blocks, singles) + decision_instructions(pipeline.samples))


def _portions(front: FrontEnd, network: Network, pushed_samples: int) -> tuple[float, float]:
    """The blocks of a hop, and its frames that are filtered one by one."""
    call_frames = max(pushed_samples // len(front.channels), 1)
    room = _room_frames(front, network)
    blocks = singles = done = 0
    while done < SAMPLED_FRAMES:
        count = min(block_frames(front), call_frames - done % call_frames, room - done % room)
        if count >= FEWEST_FRAMES:
            blocks += 1
            done += count - count % 2
        else:
            singles += 1
            done += 1
    return blocks * front.hop / done, singles * front.hop / done


def _room_frames(front: FrontEnd, network: Network) -> int:
    """The frames that the features take before a block must end."""
    if isinstance(front.features, Spectrogram):
        return front.features.step
    first_step, first_slot = network.plan.steps[1], network.plan.slots[1]
    if isinstance(front.features, Scale) and first_step.hop:
        frames_a_turn = first_slot.batch * first_step.reads[0].step // len(front.channels)
        return min(front.hop, max(frames_a_turn, 1))
    return front.hop
