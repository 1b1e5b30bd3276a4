"""What a validation has measured: the result that users get, and the figures that a baseline holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.decision import Decisions
from ...core.pipeline import Reference
from ...core.progress import step
from ...eeg.scoring.records import DetectionScores, Scores
from ...eeg.scoring.scores import score
from ..cycles.estimate import time_pipeline
from ..endpoints import Endpoint
from ..energy import Energy, busy_s, estimate_energy
from ..link.device import Unit
from ..link.ports import baud_shortfall
from ..link.requests import Health
from . import evidence
from .baselines import Check, Figures
from .diagnosis import Mismatch
from .lockstep import Lockstep
from .worn import Worn


@dataclass(frozen=True, kw_only=True)
class Validation:
    """`decisions` were compared, of `available_decisions` in the data; `scores` are the device's on those.

    Work is the whole library's, front end included, for a decision after the first of a signal, and is counted
    in `unit`. From instructions, `estimated_cycles_per_decision` is worked out as `cycle_method` says, and
    `real_time_share` is an estimate too. Sizes are the image's. What a board cannot measure is None. `checks` are
    those against a baseline. `amplifier` is the one whose counts were streamed, and `alarms` are the device's.

    For the `target` "wearable", work and time are the whole image's, and `worn` tells of its pins, log and faults.
    """

    passed: bool
    failures: tuple[str, ...]
    warnings: tuple[str, ...]
    board: str
    ran_on: str
    model_hash: str
    simulated: bool
    decisions: int
    available_decisions: int
    mismatches: int
    first_mismatch: Mismatch | None
    unit: Unit | None
    instructions_per_decision: int | None
    cycles_per_decision: int | None
    worst_per_decision: int | None
    real_time_share: float | None
    flash_bytes: int | None
    ram_bytes: int | None
    library_flash_bytes: int | None
    library_ram_bytes: int | None
    stack_bytes: int | None
    board_flash_bytes: int
    board_ram_bytes: int
    scores: dict[str, Any] | None
    energy: Energy | None
    link: Health
    checks: tuple[Check, ...] = ()
    estimated_cycles_per_decision: int | None = None
    cycle_method: str | None = None
    amplifier: str | None = None
    alarms: int = 0
    target: str = "cortex-m"
    worn: Worn | None = None


@dataclass(frozen=True)
class _Work:
    """For a decision, in the device's unit. `cycles` are an estimate, by `method`, where that is instructions."""

    mean: int | None = None
    worst: int | None = None
    real_time_share: float | None = None
    cycles: int | None = None
    method: str | None = None


def _work(lockstep: Lockstep, target: Endpoint) -> _Work:
    identity, records, front = lockstep.identity, lockstep.records, lockstep.pipeline.front_end
    if not (identity and identity.unit and len(records) and records["work"].all()):
        return _Work()
    # A signal's first decision has had a whole window's time, and has done a whole window's work.
    later = records["index"] > 0
    work = records["work"][later] if later.any() else records["work"]
    available_s = front.hop_s if later.any() else front.window_s
    mean, worst = round(work.mean()), int(work.max())

    timed = None
    if identity.unit == "instructions" and target.elf:
        timed = time_pipeline(target.elf, target.board, front)
    if timed is None:
        return _Work(mean, worst, busy_s(mean, identity.unit, identity.clock_hz) / available_s)
    cycles = timed.cycles(mean)
    return _Work(mean, worst, busy_s(cycles, "cycles", identity.clock_hz) / available_s, cycles, timed.method)


def _device_scores(lockstep: Lockstep) -> Scores:
    windows = lockstep.stimulus.windows.subset(lockstep.rows)
    return score(windows, lockstep.decided, policy=lockstep.pipeline.policy)


def summary(lockstep: Lockstep, target: Endpoint) -> Validation:
    board, identity, front = target.board, lockstep.identity, lockstep.pipeline.front_end
    windows, records = lockstep.stimulus.windows, lockstep.records
    unit = identity.unit if identity else None
    amplifier = target.amplifier if lockstep.stage else None
    sizes = identity if identity and identity.flash_bytes else None  # an Arduino or Zephyr build has none
    failures = [*lockstep.failures, *evidence.gaps(records, unit)]
    work = _work(lockstep, target)
    share = work.real_time_share
    alarms = int(lockstep.decided.alarm.sum())

    warnings = list(windows.warnings)
    if len(records) and not alarms:
        warnings.append(evidence.NO_ALARM)
    warnings += lockstep.warnings
    if shortfall := baud_shortfall(board, target.baud, front, amplifier=amplifier):
        warnings.append(shortfall)
    if share and share > 1:
        warnings.append(
            f"The model needs {share:.1f} times the time that {board.name} has. Compress it further."
        )
    return Validation(
        passed=not failures,
        failures=tuple(failures),
        warnings=tuple(warnings),
        board=board.name,
        ran_on=target.name,
        model_hash=lockstep.pipeline.hash,
        simulated=windows.simulated,
        decisions=lockstep.decisions,
        available_decisions=len(windows),
        mismatches=lockstep.mismatches,
        first_mismatch=lockstep.first_mismatch,
        unit=unit,
        instructions_per_decision=work.mean if unit == "instructions" else None,
        cycles_per_decision=work.mean if unit == "cycles" else None,
        worst_per_decision=work.worst,
        real_time_share=share,
        flash_bytes=sizes.flash_bytes if sizes else None,
        ram_bytes=sizes.ram_bytes if sizes else None,
        library_flash_bytes=sizes.library_flash_bytes if sizes else None,
        library_ram_bytes=sizes.library_ram_bytes if sizes else None,
        stack_bytes=lockstep.stack_bytes,
        board_flash_bytes=board.flash_bytes,
        board_ram_bytes=board.ram_bytes,
        scores=_device_scores(lockstep).as_dict() if len(records) else None,
        energy=estimate_energy(board, share, front, amplifier) if share else None,
        link=lockstep.health,
        estimated_cycles_per_decision=work.cycles,
        cycle_method=work.method,
        amplifier=amplifier.name if amplifier else None,
        alarms=alarms,
    )


def _reference_scores(lockstep: Lockstep) -> Scores:
    """On all the data."""
    windows = lockstep.stimulus.windows
    parts = []
    with step("Scoring all the data", len(windows)) as advance:
        for excerpt in lockstep.stimulus.excerpts(np.arange(len(windows)), lockstep.stage):
            reference = Reference(lockstep.pipeline, excerpt.segment.clock_s)
            for raw in excerpt.samples():
                parts.append(reference.push(raw, excerpt.auxiliary))
                advance(len(parts[-1]))
    return score(windows, Decisions.join(parts), policy=lockstep.pipeline.policy)


def figures(result: Validation, lockstep: Lockstep) -> Figures:
    """Accuracy is that of all the data: the reference's, where the device got only excerpts of it."""
    got_excerpts = result.decisions < result.available_decisions
    scores = _reference_scores(lockstep) if got_excerpts else _device_scores(lockstep)
    events = scores.events
    detection = events if isinstance(events, DetectionScores) else None
    return {
        "mismatches": result.mismatches,
        "event_sensitivity": events.sensitivity if events else None,
        "false_alarms_per_hour": events.false_alarms_per_hour if events else None,
        "audible_false_alarms": detection.audible_false_alarms if detection else None,
        "early_alarms": detection.early_alarms if detection else None,
        "detection_latency_s": detection.latency_s if detection else None,
        "blind_share": scores.blind_share,
        "blind_seizures": scores.blind_seizures,
        "time_in_alarm": detection.time_in_alarm if detection else None,
        "auc": scores.auc,
        "accuracy": scores.accuracy,
        "mean_latency": result.instructions_per_decision or result.cycles_per_decision,
        "worst_latency": result.worst_per_decision,
        "flash_bytes": result.flash_bytes or None,
        "ram_bytes": result.ram_bytes or None,
        "stack_bytes": result.stack_bytes,
    }
