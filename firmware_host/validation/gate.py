"""Judging a validation's figures against one baseline, and saving them as another."""

import os
from dataclasses import dataclass
from pathlib import Path

from ...core.errors import InputError
from ...core.frontend.raw import RawStage
from ...core.outputs import check_replaceable
from ..link.device import Unit
from . import baselines
from .baselines import Check, Figures, StoredFigures

NO_SEIZURE = (
    "The baseline has no detected seizure, so a model that raises no alarm would pass it. Make it on data "
    "with seizures that the model finds."
)


@dataclass(frozen=True)
class GateResult:
    checks: tuple[Check, ...]
    failures: tuple[str, ...]
    warnings: tuple[str, ...]


class Gate:
    """The baseline to compare with and the one to write. Each refusal comes as soon as its cause is known."""

    def __init__(self, read: str | Path | None, write: str | Path | None) -> None:
        self._read_path = read
        self._write_path = write
        self._board = ""
        self._data = ""
        self._unit: Unit | None = None
        self._amplifier: str | None = None
        self._baseline = baselines.read_baseline(read) if read else None
        check_replaceable(write, baselines.KIND.encode(), "a baseline")
        self._replaced: StoredFigures | None = None
        if write and os.path.isfile(write) and os.path.getsize(write):
            self._replaced = baselines.read_baseline(write)

    def use_board(self, name: str) -> None:
        self._board = name
        if self._baseline:
            self._check_comparable("another board", self._baseline.board, name)

    def use_data(self, fingerprint: str) -> None:
        self._data = fingerprint
        if self._baseline:
            self._check_comparable("other data", self._baseline.data[:12], fingerprint[:12])

    def use_device(self, unit: Unit | None, stage: RawStage | None) -> None:
        """A device that has lost its unit is not refused: its latency has vanished, which fails."""
        self._unit = unit
        self._amplifier = stage.hash[:12] if stage else None
        if not self._baseline:
            return
        if unit:
            self._check_comparable("another unit", self._baseline.unit, unit)
        # The hashes are not compared: a stage's changes with the model's channels, and the model may change.
        self._check_comparable(
            "other input", _input_kind(self._baseline.amplifier), _input_kind(self._amplifier)
        )

    def judge(self, figures: Figures, model_hash: str, sound: bool) -> GateResult:
        """Compare the `figures`. They are saved if they pass, and if the validation itself was `sound`."""
        checks = baselines.compare(self._baseline, figures) if self._baseline else ()
        failures = [f"Regression: {check.describe()}" for check in checks if not check.passed]
        if dropped := self._dropped_metrics(figures):
            failures.append(
                f"{self._write_path} has {', '.join(dropped)}, which this validation did not measure. Saving would "
                "drop them from the gate. If that is meant, delete the file first."
            )
        measured = StoredFigures(
            board=self._board,
            unit=self._unit,
            data=self._data,
            model_hash=model_hash,
            metrics=baselines.entries(figures, self._replaced or self._baseline),
            amplifier=self._amplifier,
        )
        if self._write_path and sound and not failures:
            baselines.write_baseline(self._write_path, measured)
        warnings = () if _has_detected_seizure(self._baseline or measured) else (NO_SEIZURE,)
        return GateResult(checks, tuple(failures), warnings)

    def _check_comparable(self, what: str, recorded: str | None, now: str | None) -> None:
        if recorded != now:
            raise InputError(
                f"The baseline {self._read_path} is for {what} ({recorded or 'none'}, and now {now or 'none'}), so "
                "the two cannot be compared. Repeat the command that made it, or make a new one with --save-baseline."
            )

    def _dropped_metrics(self, figures: Figures) -> list[str]:
        """Those that the file to be replaced has for the same board and data, and that the `figures` lack."""
        replaced = self._replaced
        if replaced is None or replaced.board != self._board or replaced.data != self._data:
            return []
        return [metric for metric in replaced.metrics if figures.get(metric) is None]


def _input_kind(stage_hash: str | None) -> str:
    return "counts" if stage_hash else "int16 samples"


def _has_detected_seizure(baseline: StoredFigures) -> bool:
    sensitivity = baseline.metrics.get("event_sensitivity")
    return sensitivity is not None and sensitivity.value != 0
