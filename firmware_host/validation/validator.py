"""Validation: a device gets raw samples, and must give every one of the reference's answers."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...boards.amplifier import Amplifier
from ...boards.board import Board
from ...core.decision import Decisions
from ...core.errors import CheckFailed, InputError
from ...core.pipeline import Reference
from ...core.progress import step
from ...core.run import Run
from ...eeg.scoring.scores import score
from ...export.bundle import amplifier_for, board_for, check_image_target, wearable_amplifier
from ..cycles.estimate import time_pipeline
from ..endpoints import Endpoint, find_target, find_wearable, platform_of
from ..energy import Energy, busy_s, estimate_energy
from ..link.device import Unit
from ..link.ports import baud_shortfall
from ..link.requests import Health
from ..sources.excerpts import Limit, check_limit, decision_limit, open_stimulus, rows_with_alarm
from . import baselines, evidence
from . import junit as xml
from .baselines import Check
from .diagnosis import Mismatch
from .gate import Gate
from .lockstep import Lockstep
from .worn import DEFAULT_DECISIONS, Worn, WornSteps

EXACT = "the device equals the reference"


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


def validate(
    run: str | Path | Run,
    data: str | Path | None = None,
    *,
    board: str | Path | Board | None = None,
    port: str | None = None,
    baud: int | None = None,
    decisions: Limit = None,
    patient: str | None = None,
    auxiliary: str | Path | None = None,
    cc: str | None = None,
    image: str | Path | None = None,
    baseline: str | Path | None = None,
    save_baseline: str | Path | None = None,
    junit: str | Path | None = None,
    check: bool = True,
    amplifier: str | Path | Amplifier | None = None,
    electrodes: str | Sequence[str] | None = None,
    target: str = "cortex-m",
) -> Validation:
    """Stream `data` to a device with the `run`'s model, and compare every logit, score and alarm with the reference.

    `data` is by default the run's test part, or simulated EEG for a run that has none. `patient` chooses among
    its patients, and `auxiliary` is a table of the signals that the run fuses. `decisions` is the most to stream,
    or "all"; by default as many as take 2 MB of samples or 2 G instructions, and on `native` all.

    The device is the `board` at `port`, with `baud` in place of the board's own speed. Without a port it is
    emulated: the run's export, built by `cc` if that is given, or the ELF `image`. It gets an amplifier's counts if
    it was exported with one, or if `amplifier` and `electrodes` name one as for `export`. A port may also
    lead to the test protocol of an Arduino or Zephyr export, on any board.

    With the `target` "wearable", the standalone image is emulated with a model of its converter, for at most 200
    decisions by default. Its alarm pin, its log and its answer to faults are checked too.

    The figures are compared with the file `baseline`, written to `save_baseline`, and reported in the file
    `junit`. The result is kept in the run. A failure raises `CheckFailed`, unless `check` is false.
    """
    xml.REPORT.check(junit)
    try:
        run = Run.open(run)
        pipeline, chosen, notes = run.pipeline(), board_for(run, board), list[str]()
        check_limit(decisions)
        check_image_target(target)
        gate = Gate(baseline, save_baseline)
        if target == "wearable":
            if port is not None:
                raise InputError(
                    "A wearable takes its EEG from its converter, so only an emulated one can be validated. Leave "
                    "out --port, or flash the test image and leave out --target."
                )
            gate.use_board(f"wearable-{chosen.name}")
            source = wearable_amplifier(run, chosen, amplifier, electrodes, notes)
            endpoint, decisions = (
                find_wearable(run, chosen, source, cc, image),
                decisions or DEFAULT_DECISIONS,
            )
        else:
            if port is None:  # or else the device says what it is
                gate.use_board(chosen.name)
            endpoint = find_target(
                run, chosen, port, baud, cc, image, amplifier_for(run, amplifier, electrodes, notes)
            )
        stimulus = open_stimulus(run, pipeline.front_end, data, patient, auxiliary)
        gate.use_data(baselines.data_fingerprint(stimulus.windows))
        rows = rows_with_alarm(
            stimulus, pipeline, decision_limit(decisions, chosen, pipeline, endpoint.amplifier)
        )
        lockstep: Lockstep
        if target == "wearable":
            lockstep = WornSteps(run, pipeline, stimulus, rows, endpoint)
            lockstep.warnings += notes
            measured = result = _wear(lockstep, endpoint, gate, len(rows))
        else:
            lockstep = Lockstep(run, pipeline, stimulus, rows)
            lockstep.warnings += notes
            measured = result = _stream(lockstep, endpoint, gate, len(rows), board_is_named=board is not None)
        if lockstep.decisions == len(rows) and (baseline or save_baseline):
            verdict = gate.judge(_figures(measured, lockstep), pipeline.hash, measured.passed)
            failures, warnings = measured.failures + verdict.failures, measured.warnings + verdict.warnings
            result = replace(
                measured, passed=not failures, failures=failures, warnings=warnings, checks=verdict.checks
            )
    except BaseException as error:
        if junit:  # or CI would show the report of an earlier pass
            xml.write_junit(junit, "preictal", {EXACT: str(error) or type(error).__name__}, {})
        raise
    name = f"wearable-{result.board}" if target == "wearable" else re.sub(r'[/\\:*?"<>|]', "-", result.board)
    if os.access(run.path, os.W_OK):
        run.save_result(f"validate-{name}", result, pipeline.hash)
    if junit:
        cases = {EXACT: "\n".join(measured.failures) or None}
        cases |= {each.metric: None if each.passed else each.describe() for each in result.checks}
        if not result.passed and not any(cases.values()):
            cases["the baseline"] = "\n".join(result.failures)
        shown = "ran_on", "model_hash", "decisions", "unit"
        facts = {key: getattr(result, key) for key in shown} | {
            each.metric: each.value for each in result.checks
        }
        xml.write_junit(junit, f"preictal.{name}", cases, facts)
    if check and not result.passed:
        raise CheckFailed("\n".join(result.failures))
    return result


def _stream(
    lockstep: Lockstep, target: Endpoint, gate: Gate, decisions: int, board_is_named: bool
) -> Validation:
    with (
        step(f"Streaming to {target.port or target.board.name}", decisions) as advance,
        lockstep.on(target) as device,
    ):
        if device:
            target = lockstep.found_as or target
            if platform_of(device) and not board_is_named:  # the default board's currents are not this one's
                target = replace(target, board=replace(target.board, power=None))
            gate.use_board(target.board.name)
            evidence.check_counter(device.identity, target)
            gate.use_device(device.identity.unit, lockstep.stage)
            lockstep.try_stage(device)
            for batch in lockstep.play(device):
                advance(len(batch.records), f"{lockstep.mismatches:,} mismatches")
    return _summary(lockstep, target)


def _wear(steps: WornSteps, target: Endpoint, gate: Gate, decisions: int) -> Validation:
    gate.use_device("instructions", steps.stage)
    with step(f"Wearing the emulated {target.board.name}", decisions) as advance:
        steps.wear(advance)
    # Cycles are estimated through the test protocol, which this image does not serve.
    result = replace(_summary(steps, replace(target, elf=None)), target="wearable", worn=steps.worn)
    if steps.worn is None:
        return result
    share = 1 - steps.worn.sleep_share
    energy = estimate_energy(target.board, share, steps.pipeline.front_end, target.amplifier)
    return replace(result, real_time_share=share, energy=energy)


def _summary(lockstep: Lockstep, target: Endpoint) -> Validation:
    board, identity, front = target.board, lockstep.identity, lockstep.pipeline.front_end
    windows, records = lockstep.stimulus.windows, lockstep.records
    unit, amplifier = identity.unit if identity else None, target.amplifier if lockstep.stage else None
    failures = [*lockstep.failures, *evidence.gaps(records, unit)]
    mean = worst = share = cycles = timed = None
    if identity and unit and len(records) and records["work"].all():
        # A signal's first decision has had a whole window's time, and has done a whole window's work.
        later = records["index"] > 0
        work = records["work"][later] if later.any() else records["work"]
        mean, worst = round(work.mean()), int(work.max())
        timed = time_pipeline(target.elf, board, front) if unit == "instructions" and target.elf else None
        cycles = timed.cycles(mean) if timed else None
        time_s = (
            busy_s(cycles, "cycles", identity.clock_hz) if cycles else busy_s(mean, unit, identity.clock_hz)
        )
        share = time_s / (front.hop_s if later.any() else front.window_s)
    shortfall = baud_shortfall(board, target.baud, front, amplifier=amplifier)
    quiet = len(records) and not lockstep.found.alarm.any()
    warnings = [
        *windows.warnings,
        *[evidence.NO_ALARM] * bool(quiet),
        *lockstep.warnings,
        *filter(None, [shortfall]),
    ]
    if share and share > 1:
        warnings.append(
            f"The model needs {share:.1f} times the time that {board.name} has. Compress it further."
        )
    linked = identity and identity.flash_bytes  # an Arduino or Zephyr build does not know its sizes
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
        instructions_per_decision=mean if unit == "instructions" else None,
        cycles_per_decision=mean if unit == "cycles" else None,
        worst_per_decision=worst,
        real_time_share=share,
        flash_bytes=identity.flash_bytes if identity and linked else None,
        ram_bytes=identity.ram_bytes if identity and linked else None,
        library_flash_bytes=identity.library_flash_bytes if identity and linked else None,
        library_ram_bytes=identity.library_ram_bytes if identity and linked else None,
        stack_bytes=lockstep.stack_bytes,
        board_flash_bytes=board.flash_bytes,
        board_ram_bytes=board.ram_bytes,
        scores=score(windows.subset(lockstep.rows), lockstep.found, policy=lockstep.pipeline.policy)
        if len(records)
        else None,
        energy=estimate_energy(board, share, front, amplifier) if share else None,
        link=lockstep.health,
        estimated_cycles_per_decision=cycles,
        cycle_method=timed.method if timed else None,
        amplifier=amplifier.name if amplifier else None,
        alarms=int(lockstep.found.alarm.sum()),
    )


def _figures(result: Validation, lockstep: Lockstep) -> baselines.Figures:
    """Accuracy is that of all the data: the reference's, where the device got only excerpts of it."""
    scores = result.scores or {}
    if result.decisions < result.available_decisions:
        windows, parts = lockstep.stimulus.windows, []
        with step("Scoring all the data", len(windows)) as advance:
            for excerpt in lockstep.stimulus.excerpts(np.arange(len(windows)), lockstep.stage):
                reference = Reference(lockstep.pipeline, excerpt.segment.clock_s)
                for raw in excerpt.samples():
                    parts.append(reference.push(raw, excerpt.auxiliary))
                    advance(len(parts[-1]))
        scores = score(windows, Decisions.join(parts), policy=lockstep.pipeline.policy)
    events = scores.get("events") or {}
    return {
        "mismatches": result.mismatches,
        "event_sensitivity": events.get("sensitivity"),
        "false_alarms_per_hour": events.get("false_alarms_per_hour"),
        "audible_false_alarms": events.get("audible_false_alarms"),
        "early_alarms": events.get("early_alarms"),
        "detection_latency_s": events.get("latency_s"),
        "blind_share": scores.get("blind_share"),
        "blind_seizures": scores.get("blind_seizures"),
        "time_in_alarm": events.get("time_in_alarm"),
        "auc": scores.get("auc"),
        "accuracy": scores.get("accuracy"),
        "mean_latency": result.instructions_per_decision or result.cycles_per_decision,
        "worst_latency": result.worst_per_decision,
        "flash_bytes": result.flash_bytes or None,
        "ram_bytes": result.ram_bytes or None,
        "stack_bytes": result.stack_bytes,
    }
