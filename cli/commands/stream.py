"""`preictal stream`."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...report.wording import counted
from ..devices import (
    AmplifierOption,
    AuxiliaryOption,
    BaudOption,
    BoardOption,
    ElectrodesOption,
    PortOption,
    exit_on,
)
from ..terminal import JsonOption, RunArgument, flags, next_step, print_json, say, warn

if TYPE_CHECKING:
    from ...firmware_host import Stream

INTERRUPTED = 130
"""The exit status by which shells know Ctrl-C."""


def command(
    run: RunArgument,
    recording: Annotated[
        Path | None,
        typer.Argument(
            metavar="[RECORDING]",
            help="An EEG file or a folder. Default: the run's test part, or simulated EEG.",
        ),
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="KIND:NAME", help="Live EEG: brainflow:BOARD or lsl:NAME.")
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the live EEG to a new .edf or .bdf file.")
    ] = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop after this much live EEG, such as 30s or 8h.")
    ] = None,
    amplifier: AmplifierOption = None,
    electrodes: ElectrodesOption = None,
    board: BoardOption = None,
    port: PortOption = None,
    baud: BaudOption = None,
    speed: Annotated[
        float | None, typer.Option(help="Times real time: 1 plays it live. By default it goes flat out.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the decisions and events. Default: under RUN/streams."),
    ] = None,
    auxiliary: AuxiliaryOption = None,
    as_json: JsonOption = False,
) -> None:
    """Play a recording or live EEG to a board, and watch it.

    Example: preictal stream run night.edf --board qemu-m4 --speed 1
    """
    from ...core.run import Run
    from ...eeg.dataset.settings import parse_duration
    from ...firmware_host import stream
    from ..live import LiveView

    with closing(LiveView(every_decision=bool(source))) as view:
        done = stream(
            run,
            recording,
            board=board,
            port=port,
            baud=baud,
            speed=speed,
            out=out,
            auxiliary=auxiliary,
            watch=None if as_json else view.show,
            check=False,
            source=source,
            record=record,
            duration_s=None if duration is None else parse_duration(duration),
            amplifier=amplifier,
            electrodes=electrodes,
        )
    if as_json:
        print_json(done)
    elif done.files:
        _show(done, live=bool(source))
    if done.stopped and not done.mismatches:
        raise typer.Exit(INTERRUPTED)
    exit_on(done.failures)
    if not as_json:
        next_step(Run.open(run).command("validate", *flags(board=board or done.board, port=port)))


def _show(done: "Stream", live: bool) -> None:
    warn(done.warnings)
    counts = ", ".join(
        [
            counted(done.decisions, "decision"),
            counted(done.alarms, "alarm"),
            counted(done.mismatches, "mismatch", "mismatches"),
        ]
    )
    summary = f"{counts} on {done.board} ({done.ran_on})."
    say(f"Stopped after {summary}" if done.stopped else summary, "bold")
    say(f"Blind for {done.blind_share:.1%} of the time, with {counted(done.faults, 'fault')}.")
    if done.simulated:
        say("This EEG is simulated.", "yellow")
    if done.amplifier:
        say(f"The device got the counts of {done.amplifier}.")
    decisions, *event_tables = done.files
    if done.recorded:
        say(f"Wrote {decisions} and {done.recorded}.")
    elif live:
        say(f"Wrote {decisions}.")
    else:
        say(f"Wrote {decisions}, and {counted(len(event_tables), 'event table')} in its folder.")
