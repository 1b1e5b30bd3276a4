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
PATHS: dict[str, KernelPath] = {
    "cortex-m4": "dsp",
    "cortex-m7": "dsp",
    "cortex-m33": "dsp",
    "cortex-m55": "helium",
}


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
    front, path = pipeline.front_end, PATHS.get(board.core, "plain")
    network = compile_network(pipeline.graph, time_axis=front.time_axis, hop=front.hop_rows)
    layers = tuple(
        LayerCost(
            layer.name,
            layer.operator,
            layer.tensor,
            layer.macs_per_decision,
            network.instructions(path, layer),
            network.constant_bytes(path, layer),
            layer.ram_bytes,
        )
        for layer in network.layers
    )
    tools = toolchain(board if HOST_USES_ELF or not board.native else load_board("qemu-m4"))
    # A host relocates structures with pointers at start-up, and keeps them apart from the library's sections.
    tables = sum(step.table_bytes(path) for step in network.plan.steps)
    constants = tables if board.native else network.constant_bytes(path)
    flash_bytes = constants + _compiled_bytes(network.code_files(path), tools, (".text",))
    policy = replace(pipeline.policy, threshold=Policy().threshold)
    wrapper_bytes = _wrapper_flash_bytes(front, pipeline.classes, pipeline.logits, policy, tools)
    return Cost(
        flash_bytes=flash_bytes + wrapper_bytes,
        ram_bytes=network.ram_bytes + wrapper_ram_bytes(pipeline),
        instructions_per_decision=network.instructions(path)
        + _wrapper_instructions(pipeline, network, pushed_samples),
        network_flash_bytes=flash_bytes,
        network_ram_bytes=network.ram_bytes,
        network_instructions=network.instructions(path),
        macs_per_decision=sum(layer.macs_per_decision for layer in layers),
        layers=layers,
        streams=network.streams,
        blocker=network.blocker,
    )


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
    if record.is_file() and (known := record.read_bytes()).isdigit():
        return int(known)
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
    pushed, room = max(pushed_samples // len(front.channels), 1), front.hop
    if isinstance(front.features, Spectrogram):
        room = front.features.step
    elif isinstance(front.features, Scale) and network.plan.steps[1].hop:
        rows_a_turn = network.plan.slots[1].batch * network.plan.steps[1].reads[0].step // len(front.channels)
        room = min(room, max(rows_a_turn, 1))
    most, blocks, singles, done = block_frames(front), 0, 0, 0
    while done < SAMPLED_FRAMES:
        count = min(most, pushed - done % pushed, room - done % room)
        count = count & -2 if count >= FEWEST_FRAMES else 1
        blocks, singles, done = blocks + (count > 1), singles + (count == 1), done + count
    return blocks * front.hop / done, singles * front.hop / done
