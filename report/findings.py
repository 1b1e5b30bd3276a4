"""What the steps after training have left in a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from ..boards.board import DEFAULT_BOARD, Board, load_board
from ..compiler.cost import Cost, estimate
from ..compress.record import Compression, compression_of
from ..core.errors import InputError
from ..core.records import parse
from ..core.run import Run, result_path
from ..export.bundle import Export, exports_of
from ..firmware_host import Profile, Validation


def _title(validation: Validation) -> str:
    """Only the test image goes by its board's own name, as PLATFORM/BOARD is that of an Arduino or Zephyr build."""
    return f"wearable/{validation.board}" if validation.target == "wearable" else validation.board


def _measurements(run: Run, model_hash: str) -> tuple[dict[str, Validation], dict[str, Profile]]:
    validations, profiles = {}, {}
    for name, result in run.results(model_hash).items():
        if name.startswith("validate-"):
            validation = parse(Validation, result, result_path(run, name))
            validations[_title(validation)] = validation
        elif name.startswith("profile-"):
            profile = parse(Profile, result, result_path(run, name))
            profiles[profile.board] = profile
    return validations, profiles


@dataclass(frozen=True)
class Findings:
    """All of the current int8 model. `board` is the one that the page is about, and the dicts are by board."""

    compression: Compression
    board: Board
    cost: Cost
    exports: Mapping[str, Export]
    validations: Mapping[str, Validation]
    profiles: Mapping[str, Profile]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, run: Run) -> Self | None:
        """None if the run has not been compressed."""
        compression = compression_of(run)
        if compression is None:
            return None
        pipeline = run.pipeline()
        validations, profiles = _measurements(run, pipeline.hash)
        images, warnings = {}, []
        for export in exports_of(run):
            if export.model_hash != pipeline.hash:
                warnings.append(f"The export in export/{export.folder.name} is older than the model.")
            elif export.target == "cortex-m" and export.board:
                images[export.board] = export
        tried = [name for name in (*validations, *images) if name != "native" and "/" not in name]
        try:
            board = load_board(compression.board or next(iter(tried), DEFAULT_BOARD))
        except InputError as error:  # a user's board folder that is not here
            board = load_board(DEFAULT_BOARD)
            warnings.append(f"{error} Costs are given for {board.name}.")
        return cls(
            compression, board, estimate(pipeline, board), images, validations, profiles, tuple(warnings)
        )

    @property
    def validation(self) -> Validation | None:
        """That on `board`."""
        return self.validations.get(self.board.name)

    @property
    def linked(self) -> Export | Validation | None:
        """What knows the sizes of the image for `board`; None if none has been linked."""
        if self.board.name in self.exports:
            return self.exports[self.board.name]
        if self.validation and self.validation.flash_bytes:
            return self.validation
        return None
