"""The standalone image: the monitor round a model, on a board whose `board.toml` says how it is wired."""

from pathlib import Path

from ...boards.board import Board, Wearable, list_boards
from ...boards.converter import Setup
from ...compiler.image import build_image
from ...compiler.monitor import LOGGED_RATE_HZ, configure_monitor, wiring_macros
from ...core.errors import InputError
from .cortex_m import check_time
from .request import Facts, Request, image_facts, write_files


def wiring_of(board: Board) -> Wearable:
    if board.wearable is None:
        wearables = " or ".join(other.name for other in list_boards() if other.wearable)
        raise InputError(
            f"{board.name} has no [wearable] table in its board.toml, so it runs no monitor. Pass --board "
            f"{wearables}, or use the monitor of --target arduino or zephyr."
        )
    wiring = board.wearable
    flash_end = board.flash_origin + board.flash_bytes
    # Not checked as the board is read: a copy with less flash still serves for all else.
    if not board.flash_origin < wiring.log_origin <= flash_end - wiring.log_bytes:
        raise InputError(
            f"The log of {board.name} must lie in the application's flash, above {board.flash_origin:#x} and up to "
            f"{flash_end:#x}. Change log_origin and log_bytes in its board.toml."
        )
    return wiring


def _check_converters(setup: Setup, board: Board, wiring: Wearable) -> None:
    if setup.rate_hz != LOGGED_RATE_HZ:
        raise InputError(
            f"A wearable's converter must run at {LOGGED_RATE_HZ} Hz, and not {setup.rate_hz}: erasing the log would "
            "lose frames. Change rate_hz in the amplifier's file."
        )
    if len(setup.chips) > len(wiring.select):
        raise InputError(
            f"These electrodes take {len(setup.chips)} converters, and {board.name} has a select pin for "
            f"{len(wiring.select)}. Use fewer, or add a pin to [wearable] in a copy of its board.toml."
        )


def write(folder: Path, request: Request) -> Facts:
    board = request.board
    assert board
    wiring = wiring_of(board)
    setup = request.converter_setup()
    _check_converters(setup, board, wiring)
    request.warn_of_auxiliary()
    check_time(request, board)
    monitor = configure_monitor(request.pipeline, setup, request.name)
    image = build_image(
        request.library.files | {"ads1299.h": monitor.converter_header},
        board,
        folder,
        name=request.name,
        application="monitor",
        cc=request.cc,
        macros=monitor.macros | wiring_macros(wiring, len(setup.chips)),
    )
    write_files(folder, {"ads1299.h": monitor.converter_header})
    return request.library_facts | image_facts(image, board, request.cc)
