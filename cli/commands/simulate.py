"""`preictal simulate`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..terminal import JsonOption, next_step, print_json, say


def command(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A new or empty folder.")],
    patients: Annotated[int, typer.Option(metavar="N", help="The number of patients.")] = 2,
    hours: Annotated[
        float, typer.Option(metavar="H", help="Hours for each patient; prediction needs 3.")
    ] = 12,
    effect: Annotated[
        float,
        typer.Option(metavar="E", help="Strength of the change before a seizure: 0 is none, 1 is clear."),
    ] = 1,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same files.")] = 0,
    channels: Annotated[
        str, typer.Option(metavar="A,B", help="A count up to 18, names, or temporal, double-banana or 10-20.")
    ] = "temporal",
    rate: Annotated[int, typer.Option(metavar="HZ", help="The sampling rate.")] = 256,
    seizures: Annotated[
        int | None,
        typer.Option(metavar="N", help="Seizures for each patient. [default: 1 in 2.4 h, at least 3]"),
    ] = None,
    clustering: Annotated[
        float,
        typer.Option(metavar="K", help="How strongly seizures keep to one time of day; 0 is not at all."),
    ] = 1,
    drift: Annotated[
        float, typer.Option(metavar="D", help="How far the rhythms wander over hours; 0 is none.")
    ] = 1,
    wear: Annotated[
        bool,
        typer.Option("--wear", help="Add lost packets, rails, loose electrodes, chewing, walking and more."),
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier simulation in OUT.")] = False,
    json: JsonOption = False,
) -> None:
    """Write simulated EEG with seizures, to try the tools on. It says nothing about real patients.

    Example: preictal simulate sim --patients 1 --hours 6
    """
    from ...eeg import simulate

    inspection = simulate(
        out,
        patients=patients,
        hours=hours,
        effect=effect,
        seed=seed,
        channels=channels,
        rate_hz=rate,
        seizures=seizures,
        clustering=clustering,
        drift=drift,
        force=force,
        wear=wear,
    )
    if json:
        print_json(inspection)
        return
    first = inspection.patients[0]
    say(
        f"Simulated {patients} × {hours:g} h of {len(first.channels)}-channel EEG in {out}, with "
        f"{len(first.seizures)} seizures for each patient."
    )
    # A predictor needs a seizure for each of the three parts, and about an hour before each.
    task = "predict" if hours >= len(first.seizures) >= 3 else "detect"
    next_step(shlex.join(["preictal", "train", str(out), "--task", task, "--out", "run"]))
