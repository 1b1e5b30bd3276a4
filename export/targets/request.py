"""What every target is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ...boards.amplifier import Amplifier
from ...boards.board import Board
from ...boards.converter import Setup, set_up
from ...compiler.library import Library, library_sources
from ...compiler.raw_stage import TAP_BYTES, raw_cost, raw_sources
from ...core.files import write_atomically
from ...core.frontend.raw import RawStage
from ...core.pipeline import Pipeline
from ...core.run import Run

Facts = dict[str, Any]
"""Fields of an `Export`."""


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
        added = raw_cost(self.stage).ram_bytes if self.stage else 0
        if self.monitored:
            added += TAP_BYTES
        return replace(library, files=files, ram_bytes=library.ram_bytes + added)

    def converter_setup(self) -> Setup:
        assert self.amplifier and self.stage
        return set_up(self.amplifier, self.stage.used)

    def warn_of_auxiliary(self) -> None:
        if signals := [each.name for each in self.pipeline.policy.auxiliary]:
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


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, content in files.items():
        write_atomically(folder / name, content)
