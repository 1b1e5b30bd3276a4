"""What the steps after training have left in a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from ..boards.board import DEFAULT_BOARD, Board, load_board
from ..compiler.cost import Cost, estimate
from ..core.errors import InputError
from ..core.run import Run
from ..export.bundle import Export, exports_of

Record = Mapping[str, Any]


def _title(result: Record) -> str:
    """Only the test image goes by its board's own name, as PLATFORM/BOARD is that of an Arduino or Zephyr build."""
    return f"wearable/{result['board']}" if result.get("target") == "wearable" else str(result["board"])


@dataclass(frozen=True)
class Findings:
    """All of the current int8 model. `board` is the one that the page is about, and the dicts are by board."""

    compression: Record
    board: Board
    cost: Cost
    exports: Mapping[str, Export]
    validations: Mapping[str, Record]
    profiles: Mapping[str, Record]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, run: Run) -> Self | None:
        """None if the run has not been compressed."""
        record = run.compression()
        if record is None:
            return None
        pipeline, exports = run.pipeline(), exports_of(run)
        results = run.results(pipeline.hash)
        validations, profiles = (
            {_title(result): result for name, result in results.items() if name.startswith(kind)}
            for kind in ("validate-", "profile-")
        )
        images = [each for each in exports if each.target == "cortex-m" and each.model_hash == pipeline.hash]
        current = {each.board: each for each in images if each.board}
        warnings = [
            f"The export in export/{each.folder.name} is older than the model."
            for each in exports
            if each.model_hash != pipeline.hash
        ]
        tried = [name for name in (*validations, *current) if name != "native" and "/" not in name]
        try:
            board = load_board(record["board"] or next(iter(tried), DEFAULT_BOARD))
        except InputError as error:  # a user's board folder that is not here
            board = load_board(DEFAULT_BOARD)
            warnings.append(f"{error} Costs are given for {board.name}.")
        return cls(record, board, estimate(pipeline, board), current, validations, profiles, tuple(warnings))

    @property
    def validation(self) -> Record:
        """Empty if there has been none on `board`."""
        return self.validations.get(self.board.name, {})

    @property
    def linked(self) -> Record:
        """The sizes of the image for `board`; empty if none has been linked."""
        export = self.exports.get(self.board.name)
        return vars(export) if export else self.validation if self.validation.get("flash_bytes") else {}
