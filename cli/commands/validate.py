"""`preictal validate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import InputError
from ..devices import (
    AmplifierOption,
    AuxiliaryOption,
    BaudOption,
    BoardOption,
    CompilerOption,
    ElectrodesOption,
    PortOption,
    TargetOption,
    exit_on,
)
from ..scores import score_table
from ..terminal import JsonOption, RunArgument, next_step, print_json, say, table, warn

if TYPE_CHECKING:
    from ...firmware_host import Validation
    from ...firmware_host.energy import Energy
    from ...firmware_host.validation.baselines import Check
    from ...firmware_host.validation.worn import Worn


def command(
    run: RunArgument,
    data: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DATA]", help="A corpus or a recording. Default: the run's test part, or simulated EEG."
        ),
    ] = None,
    board: BoardOption = None,
    target: TargetOption = "cortex-m",
    port: PortOption = None,
    baud: BaudOption = None,
    decisions: Annotated[
        str | None,
        typer.Option(
            metavar="N|all",
            help="The most to stream. Default: those of 2 MB of samples or 2 G instructions; on native, "
            "all; for a wearable, 200.",
        ),
    ] = None,
    patient: Annotated[str | None, typer.Option(metavar="ID", help="Only this patient of DATA.")] = None,
    auxiliary: AuxiliaryOption = None,
    amplifier: AmplifierOption = None,
    electrodes: ElectrodesOption = None,
    cc: CompilerOption = None,
    image: Annotated[
        Path | None, typer.Option(metavar="ELF", help="Emulate this image in place of the run's export.")
    ] = None,
    baseline: Annotated[
        Path | None, typer.Option(metavar="JSON", help="Fail if a figure is worse than this baseline allows.")
    ] = None,
    save_baseline: Annotated[
        Path | None, typer.Option(metavar="JSON", help="Write the figures as a baseline, if all has passed.")
    ] = None,
    junit: Annotated[Path | None, typer.Option(metavar="XML", help="Write a JUnit report for CI.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Check that a board gives the reference's every answer.

    Example: preictal validate run --board qemu-m4
    """
    from ...core.run import Run
    from ...firmware_host import validate

    result = validate(
        run,
        data,
        board=board,
        port=port,
        baud=baud,
        decisions="all" if decisions == "all" else _count(decisions),
        patient=patient,
        auxiliary=auxiliary,
        cc=cc,
        image=image,
        baseline=baseline,
        save_baseline=save_baseline,
        junit=junit,
        check=False,
        amplifier=amplifier,
        electrodes=electrodes,
        target=target,
    )
    if as_json:
        print_json(result)
    else:
        warn(result.warnings)
        show(result)
    if save_baseline and not result.passed:
        warn([f"{save_baseline} was not written: a baseline comes only from a validation that passes."])
    exit_on(result.failures)
    if not as_json:
        if save_baseline:
            say(f"Wrote the baseline {save_baseline}.")
        next_step(Run.open(run).command("report"))


def _count(text: str | None) -> int | None:
    try:
        return None if text is None else int(text)
    except ValueError:
        raise InputError(f"--decisions must be a whole number above 0, or all; not {text!r}.") from None


def show(result: "Validation") -> None:
    if not result.decisions:
        return
    unit, share, link = result.unit, result.real_time_share, result.link
    guessed = " (estimate)" if unit == "instructions" else ""
    rows = [
        (f"{unit} a decision", result.instructions_per_decision or result.cycles_per_decision, None),
        (f"{unit} at worst", result.worst_per_decision, None),
        ("cycles a decision (estimate)", result.estimated_cycles_per_decision, None),
        (f"share of real time{guessed}", f"{share:.2%}" if share else None, None),
        ("flash, bytes", result.flash_bytes, result.board_flash_bytes),
        ("  of that, the library", result.library_flash_bytes, None),
        ("RAM, bytes", result.ram_bytes, result.board_ram_bytes),
        ("  of that, the library", result.library_ram_bytes, None),
        ("peak stack, bytes", result.stack_bytes, None),
    ]
    shown = [(name, used, limit or "") for name, used, limit in rows if used]
    table([f"{result.board}, on {result.ran_on}", "used", "limit"], shown)
    if result.cycle_method:
        say(f"Cycles are an estimate. {result.cycle_method}")
    if result.amplifier:
        say(f"The device got the counts of {result.amplifier}, and its work includes that stage.")
    if result.scores:
        score_table({"device": result.scores})
    if result.checks:
        table(["against the baseline", "baseline", "now", "limit", ""], map(_check_row, result.checks))
    if result.worn:
        _show_worn(result.worn)
    if result.energy:
        _show_energy(result.energy)
    if link.retries or link.resets:
        say(f"The link needed {link.retries:,} retries, and the device was reset {link.resets:,} times.")
    if result.passed and result.decisions < result.available_decisions:
        say(f"Excerpts were streamed, of {result.available_decisions:,} decisions. For all: --decisions all")
    say(
        f"{result.decisions:,} decisions, {result.mismatches:,} mismatches.",
        "bold green" if result.passed else "bold",
    )


def _check_row(check: "Check") -> list[object]:
    outcome = "ok" if check.passed else "WORSE"
    return [check.metric, _figure(check.baseline), _figure(check.value), _figure(check.limit), outcome]


def _show_worn(worn: "Worn") -> None:
    table(
        ["fault", '"cannot see" after, s', "watching again after, s"],
        [(response.fault, response.told_s, response.recovered_s) for response in worn.faults],
    )
    say(
        f"Rises of the alarm pin: {worn.alarm_pin_rises:,}. Frames lost: {worn.lost_frames:,}. Frames of EEG "
        f"in the log that were compared: {worn.logged_frames:,}."
    )
    say(
        f"Estimate: the processor sleeps {worn.sleep_share:.1%} of the time, and sets its pins within "
        f"{worn.worst_delay_s:.2f} s of a window's end."
    )


def _show_energy(energy: "Energy") -> None:
    days = energy.battery_days
    lasts = f"{days:,.1f} days" if days >= 2 else f"{24 * days:.1f} hours"
    parts = "; ".join(f"{part.name} {part.mean_ma:.3g} mA, {part.share:.1%}" for part in energy.parts)
    say(f"Estimate: {lasts} on {energy.battery_mah:g} mAh. {parts}.")
    say(
        f"The processor takes {energy.microjoules_per_decision:,.0f} µJ a decision. Its currents: {energy.source}."
    )


def _figure(value: float | None) -> str | None:
    if value is None:
        return None
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4g}"
