"""`preictal boards`."""

from collections import defaultdict
from typing import TYPE_CHECKING, Annotated

import typer

from ...report.wording import size
from ..terminal import JsonOption, next_step, print_json, say, table

if TYPE_CHECKING:
    from ...boards import Board


def _row(board: "Board") -> list[object]:
    return [
        board.name,
        board.core,
        None if board.native else f"{board.clock_hz / 1e6:g}",
        size(board.flash_bytes),
        size(board.ram_bytes),
        board.emulator.tool if board.emulator else None,
        board.programmer.tool if board.programmer else None,
    ]


def command(
    board: Annotated[
        str | None, typer.Argument(metavar="[BOARD]", help="One board's name, or the folder of your own.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the boards and amplifiers, and what was checked.

    Example: preictal boards
    """
    from ...boards import list_amplifiers, list_boards, load_board

    boards = [load_board(board)] if board else list_boards()
    if as_json:
        print_json({"boards": boards, "amplifiers": list_amplifiers()})
        return
    table(["board", "core", "MHz", "flash", "RAM", "emulator", "flashed by"], map(_row, boards))
    names_by_status = defaultdict(list)
    for listed in boards:
        names_by_status[listed.status].append(listed.name)
    for status, names in names_by_status.items():
        say(f"{', '.join(names)}: {status}.")
    if board:
        say(f"{boards[0].description or boards[0].name}. Its files are in {boards[0].folder}")
    else:
        say("\nFor export --amplifier:")
        for amplifier in list_amplifiers():
            say(f"  {amplifier.name}: {amplifier.description}, at {amplifier.rate_hz:g} Hz.")
    next_step(f"preictal compress RUN --board {boards[0].argument if board else 'BOARD'}")
