"""Baselines: the figures of a validation that passed, each with how much worse it may become."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import Field

from ...core.errors import InputError, unknown
from ...core.files import sha256
from ...core.records import parse, plain, read_versioned, write_json
from ...eeg.dataset.windows import Windows
from ..link.device import Unit

FORMAT = 2
KIND = "preictal baseline"
MAX_FILE_BYTES = 1 << 20

TOLERANCES: dict[str, float | str] = {
    "mismatches": 0,
    "event_sensitivity": 0,
    "false_alarms_per_hour": 0,
    "audible_false_alarms": 0,
    "early_alarms": 0,
    "detection_latency_s": 1,  # a usual hop
    "blind_share": 0.005,
    "blind_seizures": 0,
    "time_in_alarm": 0.005,
    "auc": 0.005,
    "accuracy": 0.01,
    "mean_latency": "2%",
    "worst_latency": "5%",
    "flash_bytes": "2%",
    "ram_bytes": "2%",
    "stack_bytes": 128,  # where an interrupt comes moves the peak by its frame
}
HIGHER_IS_BETTER = ("event_sensitivity", "auc", "accuracy")

Figures = Mapping[str, float | None]


@dataclass(frozen=True)
class Entry:
    """`tolerance` is an amount in the value's own unit, or a share of it such as "2%"."""

    __pydantic_config__: ClassVar = {"extra": "forbid"}
    value: Annotated[float, Field(strict=True, allow_inf_nan=False)]
    tolerance: Any


@dataclass(frozen=True)
class Baseline:
    """`amplifier` is the hash of the stage whose counts were streamed, if any were."""

    board: str
    unit: Unit | None
    data: str
    model_hash: str
    metrics: dict[str, Entry]
    amplifier: str | None = None


@dataclass(frozen=True)
class Check:
    """`limit` is the worst `value` that passes. A value of None was not measured, and fails."""

    metric: str
    baseline: float
    value: float | None
    limit: float
    passed: bool

    def describe(self) -> str:
        found = "was not measured" if self.value is None else f"is {self.value:,.7g}"
        return f"{self.metric} {found}; the baseline has {self.baseline:,.7g} and allows {self.limit:,.7g}."


def data_fingerprint(windows: Windows) -> str:
    """A hash of the signal and what it is scored against, but not of the model's window, hop or channels."""
    signal = [
        [
            s.digest,
            s.recording.category,
            [f"{a:.3f} {b:.3f}" for a, b in [(s.offset_s, s.duration_s), *s.seizures]],
        ]
        for s in windows.segments
    ]
    rules = windows.rules
    periods = [float(rules.horizon_s), float(rules.occurrence_s)] if windows.task == "predict" else []
    return sha256(ascii([windows.task, list(windows.classes), periods, signal]).encode())


def read_baseline(path: str | Path) -> Baseline:
    path = Path(path)
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is not a baseline: it is larger than {MAX_FILE_BYTES:,} bytes.")
    data = read_versioned(path, FORMAT)
    if data.get("kind") != KIND:
        raise InputError(
            f"{path} is not a baseline. Make one with: preictal validate RUN --save-baseline FILE"
        )
    baseline = parse(Baseline, data, path)
    if not baseline.metrics:
        raise InputError(f"{path} has no metrics, so it would pass anything.")
    for name, entry in baseline.metrics.items():
        if name not in TOLERANCES:
            raise InputError(f"{path}: {unknown('metric', name, TOLERANCES)}")
        if not 0 <= _margin(entry) < math.inf:
            raise InputError(
                f'{path}: the tolerance of {name} must be a number from 0 up, or a share such as "2%"; '
                f"not {entry.tolerance!r}."
            )
    return baseline


def _margin(entry: Entry) -> float:
    """NaN for a tolerance that is neither an amount nor a share."""
    if type(entry.tolerance) in (int, float):
        return float(entry.tolerance) if abs(entry.tolerance) < 1e300 else math.nan
    share = isinstance(entry.tolerance, str) and re.fullmatch(r"\s*([0-9]+\.?[0-9]*)\s*%\s*", entry.tolerance)
    return abs(entry.value) * float(share[1]) / 100 if share else math.nan


def check_comparable(path: str | Path, what: str, recorded: str | None, now: str | None) -> None:
    if recorded != now:
        raise InputError(
            f"The baseline {path} is for {what} ({recorded or 'none'}, and now {now or 'none'}), so the two cannot "
            "be compared. Repeat the command that made it, or make a new one with --save-baseline."
        )


def compare(baseline: Baseline, figures: Figures) -> tuple[Check, ...]:
    checks = []
    for name, entry in baseline.metrics.items():
        sign = -1 if name in HIGHER_IS_BETTER else 1
        value, limit = figures.get(name), entry.value + sign * _margin(entry)
        passed = value is not None and (sign * value <= sign * limit or math.isclose(value, limit))
        checks.append(Check(name, entry.value, value, limit, passed))
    return tuple(checks)


def entries(figures: Figures, earlier: Baseline | None) -> dict[str, Entry]:
    """The figures that were measured. Tolerances that were edited in the `earlier` file stay."""
    tolerances = TOLERANCES | {
        name: old.tolerance for name, old in (earlier.metrics if earlier else {}).items()
    }
    return {name: Entry(value, tolerances[name]) for name, value in figures.items() if value is not None}


def write_baseline(path: str | Path, baseline: Baseline) -> None:
    write_json(Path(path), {"kind": KIND, "format": FORMAT, **plain(baseline)})
