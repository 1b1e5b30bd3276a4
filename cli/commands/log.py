"""`preictal log`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ...report.wording import clock, counted
from ..devices import BaudOption, PortOption
from ..terminal import JsonOption, flags, next_step, print_json, say, table, warn

SHOWN = ("alarm", "mark", "cannot see")
MOST_SHOWN = 20


def command(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the EEG, its events and their review.")
    ],
    board: Annotated[
        str | None, typer.Option(metavar="NAME", help="A board's name or folder. By default nrf52840-dk.")
    ] = None,
    port: PortOption = None,
    baud: BaudOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fetch a wearable's events and their EEG, ready for review.

    The device keeps its log. Take the electrodes off before you connect it to a computer.

    Example: preictal log --board xiao-nrf52840 --port auto --out monday
    """
    from ...firmware_host import log
    from ...review.page import PAGE

    done = log(out=out, board=board, port=port, baud=baud)
    if as_json:
        print_json(done)
        return
    warn(done.warnings)
    if done.port is None:
        say("This is the log of the emulated board. For a real one, pass --port.", "yellow")
    if done.simulated:
        say("Its EEG is simulated.", "yellow")
    entries = [entry for entry in done.journal if entry.what in SHOWN]
    rows = [
        (
            entry.time or f"{clock(entry.time_s)} after a start",
            entry.what,
            entry.detail,
            entry.recording or "",
        )
        for entry in entries[-MOST_SHOWN:]
    ]
    if rows:
        table(("when", "what", "", "EEG"), rows)
    if len(entries) > MOST_SHOWN:
        say(f"These are the last {MOST_SHOWN} of {len(entries):,}.")
    say(
        f"Wrote {counted(len(done.events), 'event')} in {counted(len(done.recordings), 'recording')} to {out}.",
        "bold",
    )
    if done.events:
        learning = [
            "preictal",
            "train",
            str(out),
            *flags(init="RUN", seizures="verdicts.csv", out="personal"),
        ]
        next_step(f"open {out / PAGE}, judge the events and save the verdicts. Then: {shlex.join(learning)}")
