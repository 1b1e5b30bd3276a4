"""What every target is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypedDict

from ...boards.amplifier import Amplifier
from ...boards.board import Board
from ...boards.converter import Setup, set_up
from ...compiler.image import Sizes
from ...compiler.library import Library, library_sources
from ...compiler.raw_stage import TAP_BYTES, RawCost, raw_cost, raw_sources
from ...core.files import write_atomically
from ...core.frontend.raw import RawStage
from ...core.pipeline import Pipeline
from ...core.run import Run


class Facts(TypedDict, total=False):
    """What a target adds to the manifest, and so to its `Export`. The manifest lacks a key that no target sets."""

    board: str
    board_hash: str
    compiler: str | None
    flash_bytes: int
    ram_bytes: int
    library_flash_bytes: int
    library_ram_bytes: int
    streams: bool
    blocker: str | None
    arena_bytes: int
    onnx_int8_lsb: int
    amplifier: Amplifier
    amplifier_cost: RawCost
    warnings: list[str]


@dataclass(frozen=True)
class Request:
    """`name` is the prefix of the C symbols. A target adds its own `warnings`. A `monitored` library shows the
    monitor its samples.
    """

    run: Run
    name: str
    board: Board | None = None
    cc: str | None = None
    amplifier: Amplifier | None = None
    warnings: list[str] = field(default_factory=list)
    monitored: bool = False

    @cached_property
    def pipeline(self) -> Pipeline:
        return self.run.pipeline()

    @cached_property
    def stage(self) -> RawStage | None:
        return self.amplifier.stage(self.pipeline.front_end) if self.amplifier else None

    @cached_property
    def library(self) -> Library:
        """With our kernels, and the amplifier's stage if there is one."""
        library = library_sources(self.pipeline, self.name)
        files = library.files | raw_sources(self.pipeline, self.stage, self.name, tapped=self.monitored)
        ram_bytes = library.ram_bytes
        if self.stage:
            ram_bytes += raw_cost(self.stage).ram_bytes
        if self.monitored:
            ram_bytes += TAP_BYTES
        return replace(library, files=files, ram_bytes=ram_bytes)

    def converter_setup(self) -> Setup:
        assert self.amplifier and self.stage
        return set_up(self.amplifier, self.stage.used)

    def warn_of_auxiliary(self) -> None:
        signals = [modulator.name for modulator in self.pipeline.policy.auxiliary]
        if signals:
            self.warnings.append(
                f"The model fuses {', '.join(signals)}, which the monitor does not measure. It decides on EEG alone."
            )

    @property
    def library_facts(self) -> Facts:
        network = self.library.network
        return {
            "streams": network.streams,
            "blocker": network.blocker,
            "library_ram_bytes": self.library.ram_bytes,
        }


def image_facts(image: Sizes, board: Board, cc: str | None) -> Facts:
    """Its `library_ram_bytes` are measured, and so go before those of `Request.library_facts`."""
    return {
        "board": board.name,
        "board_hash": board.fingerprint,
        "compiler": cc,
        "flash_bytes": image.flash_bytes,
        "ram_bytes": image.ram_bytes,
        "library_flash_bytes": image.library_flash_bytes,
        "library_ram_bytes": image.library_ram_bytes,
    }


def inside(folder: str, files: Mapping[str, str]) -> dict[str, str]:
    """The same `files`, with the `folder` before each name."""
    return {f"{folder}/{name}": text for name, text in files.items()}


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, content in files.items():
        write_atomically(folder / name, content)
