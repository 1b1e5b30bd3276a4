"""`preictal profile`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..devices import BaudOption, BoardOption, CompilerOption, PortOption, exit_on
from ..terminal import JsonOption, flags, next_step, print_json, say, table

if TYPE_CHECKING:
    from ...firmware_host import Profile

MAX_NAME = 28


def command(
    model: Annotated[
        Path, typer.Argument(metavar="RUN|MODEL.tflite", help="A run, or a full-integer model.")
    ],
    board: BoardOption = None,
    hop: Annotated[
        int | None,
        typer.Option(help="Steps along time between decisions. The network then streams if it can."),
    ] = None,
    time_axis: Annotated[
        int | None, typer.Option(help="The input's axis of time: a run's own, else 2.")
    ] = None,
    inputs: Annotated[
        Path | None,
        typer.Option(
            metavar="X.npy", help="An int8 stack of inputs; with --hop, one long input. Default: random."
        ),
    ] = None,
    outputs: Annotated[
        Path | None, typer.Option(metavar="Y.npy", help="Write the device's outputs, a row a decision.")
    ] = None,
    cc: CompilerOption = None,
    port: PortOption = None,
    baud: BaudOption = None,
    flash: Annotated[
        bool, typer.Option("--flash", help="With --port, first write the network's image to the board.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Measure a network's work and memory, layer by layer.

    An emulator counts instructions, and for a Cortex-M4 the cycles are estimated. With --port, a real board
    counts its cycles.

    Example: preictal profile model.tflite --board qemu-m4 --hop 256
    """
    from ...firmware_host import profile

    result = profile(
        model,
        board=board,
        hop=hop,
        time_axis=time_axis,
        inputs=inputs,
        outputs=outputs,
        cc=cc,
        port=port,
        baud=baud,
        flash=flash,
        check=False,
    )
    if as_json:
        print_json(result)
    else:
        show(result)
    exit_on(result.failures)
    if not as_json:
        words = flags(board=board or result.board)
        if model.is_file() and hop:
            words += flags(hop=hop, time_axis=time_axis)
        next_step(shlex.join(["preictal", "export" if model.is_file() else "validate", str(model), *words]))


def show(result: "Profile") -> None:
    titles = {"instructions": "instructions", "cycles": "cycles", "estimated_cycles": "cycles (estimate)"}
    counts = [key for key in titles if getattr(result, key) is not None] or ["instructions"]
    keys = "macs", *counts, "flash_bytes", "ram_bytes"
    rows = [(_short(row.name), row.operator, *(getattr(row, key) for key in keys)) for row in result.layers]
    rows.append(("whole network", "", *(getattr(result, key) for key in keys)))
    table(
        ["layer", "operator", "MACs", *(titles[key] for key in counts), "flash", "RAM"],
        rows,
        f"One decision on {result.board}, on {result.ran_on}",
    )
    say("The whole has the kernels' code in its flash, and its layers share RAM. Sizes are in bytes.")
    if result.instructions and result.macs:
        say(
            f"{result.instructions / result.macs:.2f} instructions a MAC. These are instructions, not cycles."
        )
    if result.cycles and result.macs:
        say(f"{result.cycles / result.macs:.2f} cycles a MAC, measured by the board's cycle counter.")
    if result.cycle_method:
        say(f"The cycles are an estimate. {result.cycle_method} To measure them on a board, pass --port.")
    if result.streams:
        say(f"The network streams, with a hop of {result.hop}: it computes each activation once.")
    elif result.blocker:
        say(f"The network does not stream throughout: {result.blocker}")
    say(
        f"{result.decisions:,} decisions, {result.mismatches:,} mismatches.",
        "bold green" if result.passed else "bold",
    )


def _short(name: str) -> str:
    """Converters write names as long paths, whose ends say most."""
    name = name.split(";")[0]
    return name if len(name) <= MAX_NAME else "…" + name[1 - MAX_NAME :]
