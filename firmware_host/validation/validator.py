"""Validation: a device gets raw samples, and must give every one of the reference's answers."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...boards.amplifier import Amplifier
from ...boards.board import Board
from ...core.errors import CheckFailed, InputError
from ...core.progress import step
from ...core.run import Run
from ...export.bundle import amplifier_for, board_for, check_image_target, wearable_amplifier
from ..endpoints import Endpoint, find_target, find_wearable, platform_of
from ..energy import estimate_energy
from ..sources.excerpts import Limit, check_limit, decision_limit, open_stimulus, rows_with_alarm
from . import baselines, evidence
from . import junit as xml
from .gate import Gate
from .lockstep import Lockstep
from .summary import Validation, figures, summary
from .worn import DEFAULT_DECISIONS, WornSteps

EXACT = "the device equals the reference"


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
        pipeline = run.pipeline()
        chosen = board_for(run, board)
        check_limit(decisions)
        check_image_target(target)
        wearable = target == "wearable"
        gate = Gate(baseline, save_baseline)
        notes: list[str] = []
        if wearable:
            _check_emulated(port)
            gate.use_board(f"wearable-{chosen.name}")
            source = wearable_amplifier(run, chosen, amplifier, electrodes, notes)
            endpoint = find_wearable(run, chosen, source, cc, image)
            decisions = decisions or DEFAULT_DECISIONS
        else:
            if port is None:  # or else the device says what it is
                gate.use_board(chosen.name)
            counts_of = amplifier_for(run, amplifier, electrodes, notes)
            endpoint = find_target(run, chosen, port, baud, cc, image, counts_of)

        stimulus = open_stimulus(run, pipeline.front_end, data, patient, auxiliary)
        gate.use_data(baselines.data_fingerprint(stimulus.windows))
        rows = rows_with_alarm(
            stimulus, pipeline, decision_limit(decisions, chosen, pipeline, endpoint.amplifier)
        )
        lockstep: Lockstep
        if wearable:
            lockstep = WornSteps(run, pipeline, stimulus, rows, endpoint)
            lockstep.warnings += notes
            measured = _wear(lockstep, endpoint, gate, len(rows))
        else:
            lockstep = Lockstep(run, pipeline, stimulus, rows)
            lockstep.warnings += notes
            measured = _stream(lockstep, endpoint, gate, len(rows), board_is_named=board is not None)
        result = measured
        if lockstep.decisions == len(rows) and (baseline or save_baseline):
            result = _judged(measured, lockstep, gate)
    except BaseException as error:
        if junit:  # or CI would show the report of an earlier pass
            xml.write_junit(junit, "preictal", {EXACT: str(error) or type(error).__name__}, {})
        raise

    if os.access(run.path, os.W_OK):
        run.save_result(f"validate-{_file_name(result)}", result, pipeline.hash)
    if junit:
        _write_junit(junit, result, measured.failures)
    if check and not result.passed:
        raise CheckFailed("\n".join(result.failures))
    return result


def _check_emulated(port: str | None) -> None:
    if port is not None:
        raise InputError(
            "A wearable takes its EEG from its converter, so only an emulated one can be validated. Leave "
            "out --port, or flash the test image and leave out --target."
        )


def _file_name(result: Validation) -> str:
    """A device names its own board, with any characters."""
    if result.target == "wearable":
        return f"wearable-{result.board}"
    return re.sub(r'[/\\:*?"<>|]', "-", result.board)


def _write_junit(path: str | Path, result: Validation, inexact: Sequence[str]) -> None:
    """`inexact` are the failures that the baseline has no part in."""
    cases = {EXACT: "\n".join(inexact) or None}
    facts: dict[str, object] = {
        "ran_on": result.ran_on,
        "model_hash": result.model_hash,
        "decisions": result.decisions,
        "unit": result.unit,
    }
    for check in result.checks:
        cases[check.metric] = None if check.passed else check.describe()
        facts[check.metric] = check.value
    if not result.passed and not any(cases.values()):
        cases["the baseline"] = "\n".join(result.failures)
    xml.write_junit(path, f"preictal.{_file_name(result)}", cases, facts)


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
    return summary(lockstep, target)


def _wear(steps: WornSteps, target: Endpoint, gate: Gate, decisions: int) -> Validation:
    gate.use_device("instructions", steps.stage)
    with step(f"Wearing the emulated {target.board.name}", decisions) as advance:
        steps.wear(advance)
    # Cycles are estimated through the test protocol, which this image does not serve.
    result = replace(summary(steps, replace(target, elf=None)), target="wearable", worn=steps.worn)
    if steps.worn is None:
        return result
    share = 1 - steps.worn.sleep_share
    energy = estimate_energy(target.board, share, steps.pipeline.front_end, target.amplifier)
    return replace(result, real_time_share=share, energy=energy)


def _judged(measured: Validation, lockstep: Lockstep, gate: Gate) -> Validation:
    outcome = gate.judge(figures(measured, lockstep), measured.model_hash, measured.passed)
    failures = measured.failures + outcome.failures
    warnings = measured.warnings + outcome.warnings
    return replace(measured, passed=not failures, failures=failures, warnings=warnings, checks=outcome.checks)
