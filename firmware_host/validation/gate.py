"""Judging a validation's figures against one baseline, and saving them as another."""

import os
from dataclasses import dataclass
from pathlib import Path

from ...core.frontend.raw import RawStage
from ...core.outputs import check_replaceable
from ..link.device import Unit
from . import baselines
from .baselines import Baseline, Check, Figures


@dataclass(frozen=True)
class Verdict:
    checks: tuple[Check, ...]
    failures: tuple[str, ...]
    warnings: tuple[str, ...]


class Gate:
    """The baseline to compare with and the one to write. Each refusal comes as soon as its cause is known."""

    def __init__(self, read: str | Path | None, write: str | Path | None) -> None:
        self._read, self._write, self._board, self._data = read, write, "", ""
        self._unit: Unit | None = None
        self._amplifier: str | None = None
        self._baseline = baselines.read_baseline(read) if read else None
        check_replaceable(write, baselines.KIND.encode(), "a baseline")
        replaces = write and os.path.isfile(write) and os.path.getsize(write)
        self._replaced = baselines.read_baseline(write) if write and replaces else None

    def use_board(self, name: str) -> None:
        self._board = name
        if self._read and self._baseline:
            baselines.check_comparable(self._read, "another board", self._baseline.board, name)

    def use_data(self, fingerprint: str) -> None:
        self._data = fingerprint
        if self._read and self._baseline:
            baselines.check_comparable(self._read, "other data", self._baseline.data[:12], fingerprint[:12])

    def use_device(self, unit: Unit | None, stage: RawStage | None) -> None:
        """A device that has lost its unit is not refused: its latency has vanished, which fails."""
        self._unit, self._amplifier = unit, stage.hash[:12] if stage else None
        if self._read and self._baseline:
            if unit:
                baselines.check_comparable(self._read, "another unit", self._baseline.unit, unit)
            # The stage's hash changes with the model's channels, and the model may change.
            kinds = ["counts" if each else "int16 samples" for each in (self._baseline.amplifier, stage)]
            baselines.check_comparable(self._read, "other input", *kinds)

    def judge(self, figures: Figures, model_hash: str, sound: bool) -> Verdict:
        """Compare the `figures`. They are saved if they pass, and if the validation itself was `sound`."""
        checks = baselines.compare(self._baseline, figures) if self._baseline else ()
        failures = [f"Regression: {check.describe()}" for check in checks if not check.passed]
        old = self._replaced
        earlier = old.metrics if old and (old.board, old.data) == (self._board, self._data) else {}
        if gone := [name for name in earlier if figures.get(name) is None]:
            failures.append(
                f"{self._write} has {', '.join(gone)}, which this validation did not measure. Saving would drop "
                "them from the gate. If that is meant, delete the file first."
            )
        metrics = baselines.entries(figures, old or self._baseline)
        if self._write and sound and not failures:
            baseline = Baseline(self._board, self._unit, self._data, model_hash, metrics, self._amplifier)
            baselines.write_baseline(self._write, baseline)
        guarded = (self._baseline.metrics if self._baseline else metrics).get("event_sensitivity")
        blind = (
            "The baseline has no detected seizure, so a model that raises no alarm would pass it. Make it on data "
            "with seizures that the model finds."
        )
        return Verdict(checks, tuple(failures), () if guarded and guarded.value else (blind,))
