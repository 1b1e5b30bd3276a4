"""`preictal flash`."""

import shlex
import sys
from collections.abc import Mapping
from typing import Annotated

import typer

from ..devices import AmplifierOption, BoardOption, CompilerOption, ElectrodesOption, TargetOption
from ..terminal import JsonOption, RunArgument, next_step, print_json, say, warn


def command(
    run: RunArgument,
    board: BoardOption = None,
    target: TargetOption = "cortex-m",
    probe: Annotated[
        str | None,
        typer.Option(metavar="ID", help="A debug probe's id, a UF2 drive, or a DFU device's USB path."),
    ] = None,
    port: Annotated[
        str | None,
        typer.Option(metavar="DEVICE", help="Where to confirm the model's hash. By default it is sought."),
    ] = None,
    amplifier: AmplifierOption = None,
    electrodes: ElectrodesOption = None,
    cc: CompilerOption = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be written, and write nothing.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Write the image to a board, and confirm that it runs.

    Example: preictal flash run --board nrf52840-dk
    """
    from ...core.run import Run
    from ...firmware_host import flash

    asks = sys.stdin.isatty() and not as_json
    done = flash(
        run,
        board=board,
        probe=probe,
        port=port,
        cc=cc,
        dry_run=dry_run,
        choose=_ask if asks else None,
        amplifier=amplifier,
        electrodes=electrodes,
        target=target,
    )
    if as_json:
        print_json(done)
        return
    warn(done.warnings)
    place = f"{done.size_bytes:,} bytes to {done.board}, from {done.address:#x} to {done.address + done.size_bytes:#x}"
    if done.port:
        say(f"Wrote {place}.\nOn {done.port} it confirms the model {done.model_hash[:12]}.")
    else:
        say(f"Dry run: would write {place}, as this does:\n  {done.command}")
    on_board = "--board", board or done.board
    if not done.port:
        chosen = ["--target", target] if target == "wearable" else []
        next_step(Run.open(run).command("flash", *on_board, *chosen))
    elif target == "wearable":
        fetch = shlex.join(["preictal", "log", *on_board, "--port", done.port, "--out", "log"])
        next_step(f"unplug it, and wear it on a battery. Afterwards: {fetch}")
    else:
        next_step(Run.open(run).command("validate", *on_board, "--port", done.port))


def _ask(question: str, options: Mapping[str, str]) -> str:
    numbered = {str(number): name for number, name in enumerate(options, 1)}
    say(f"{question}:", stderr=True)
    for number, name in numbered.items():
        say(f"  {number}. {name}: {options[name]}", stderr=True)
    answer = ""
    while answer not in numbered:
        answer = typer.prompt(f"Which one, from 1 to {len(numbered)}", err=True).strip()
    return numbered[answer]
