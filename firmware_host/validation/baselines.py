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
from ...eeg.dataset.windows import Segment, Windows
from ..link.device import Unit

FORMAT = 2
KIND = "preictal baseline"
MAX_FILE_BYTES = 1 << 20
LARGEST_TOLERANCE = 1e300
"""JSON has integers that are too large for a float."""
_PERCENTAGE = re.compile(r"\s*([0-9]+\.?[0-9]*)\s*%\s*")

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
class StoredFigures:
    """What a baseline's file holds. `data` is the data's fingerprint.

    `amplifier` is the hash of the stage whose counts were streamed, if any were.
    """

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
        outcome = "was not measured" if self.value is None else f"is {self.value:,.7g}"
        return f"{self.metric} {outcome}; the baseline has {self.baseline:,.7g} and allows {self.limit:,.7g}."


def data_fingerprint(windows: Windows) -> str:
    """A hash of the signal and what it is scored against, but not of the model's window, hop or channels."""
    signal = [_describe_segment(segment) for segment in windows.segments]
    rules = windows.rules
    periods = [float(rules.horizon_s), float(rules.occurrence_s)] if windows.task == "predict" else []
    return sha256(ascii([windows.task, list(windows.classes), periods, signal]).encode())


def _describe_segment(segment: Segment) -> list[object]:
    """Baselines store the hash of this, so its form must never change."""
    times = [f"{segment.offset_s:.3f} {segment.duration_s:.3f}"]
    times += [f"{onset_s:.3f} {end_s:.3f}" for onset_s, end_s in segment.seizures]
    return [segment.digest, segment.recording.category, times]


def read_baseline(path: str | Path) -> StoredFigures:
    path = Path(path)
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is not a baseline: it is larger than {MAX_FILE_BYTES:,} bytes.")
    data = read_versioned(path, FORMAT)
    if data.get("kind") != KIND:
        raise InputError(
            f"{path} is not a baseline. Make one with: preictal validate RUN --save-baseline FILE"
        )
    baseline = parse(StoredFigures, data, path)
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
    tolerance = entry.tolerance
    is_amount = type(tolerance) in (int, float)  # isinstance would let a bool pass
    if is_amount and abs(tolerance) < LARGEST_TOLERANCE:
        return float(tolerance)
    percentage = _PERCENTAGE.fullmatch(tolerance) if isinstance(tolerance, str) else None
    if percentage:
        return abs(entry.value) * float(percentage[1]) / 100
    return math.nan


def compare(baseline: StoredFigures, figures: Figures) -> tuple[Check, ...]:
    return tuple(_check(metric, entry, figures.get(metric)) for metric, entry in baseline.metrics.items())


def _check(metric: str, entry: Entry, value: float | None) -> Check:
    if metric in HIGHER_IS_BETTER:
        limit = entry.value - _margin(entry)
        is_within = value is not None and value >= limit
    else:
        limit = entry.value + _margin(entry)
        is_within = value is not None and value <= limit
    is_at_limit = value is not None and math.isclose(value, limit)
    return Check(metric, entry.value, value, limit, passed=is_within or is_at_limit)


def entries(figures: Figures, earlier: StoredFigures | None) -> dict[str, Entry]:
    """The figures that were measured. Tolerances that were edited in the `earlier` file stay."""
    tolerances = dict(TOLERANCES)
    if earlier:
        tolerances |= {name: entry.tolerance for name, entry in earlier.metrics.items()}
    return {name: Entry(value, tolerances[name]) for name, value in figures.items() if value is not None}


def write_baseline(path: str | Path, baseline: StoredFigures) -> None:
    write_json(Path(path), {"kind": KIND, "format": FORMAT, **plain(baseline)})
