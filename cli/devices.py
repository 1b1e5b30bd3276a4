"""Options and output that the device commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from .terminal import say

BoardOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="A board's name or folder. By default compress's, or qemu-m4."),
]
PortOption = Annotated[
    str | None,
    typer.Option(
        metavar="DEVICE", help="A serial device, a pyserial URL, or auto. Without it the board is emulated."
    ),
]
BaudOption = Annotated[int | None, typer.Option(help="The port's speed. By default the one in board.toml.")]
CompilerOption = Annotated[
    str | None,
    typer.Option(metavar="PROGRAM", help="A C compiler such as arm-none-eabi-gcc, in place of zig."),
]
AuxiliaryOption = Annotated[
    Path | None,
    typer.Option(metavar="CSV", help="The signals that the run fuses, for other data than its own."),
]
AmplifierOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME|FILE", help="Take this amplifier's counts: one that `boards` lists, or a file."
    ),
]
TargetOption = Annotated[
    str, typer.Option(help="cortex-m, the test image; or wearable, the standalone monitor.")
]
ElectrodesOption = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="The electrode on each of its inputs, in their order; - for none."),
]


def exit_on(failures: Sequence[str]) -> None:
    for failure in failures:
        say(f"Error: {failure}", "red", stderr=True)
    if failures:
        raise typer.Exit(1)
