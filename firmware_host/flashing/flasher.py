"""Writing a run's image to a board, and confirming over serial that it runs."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from ...boards.amplifier import Amplifier
from ...boards.board import Board
from ...boards.formats import read_flash
from ...compiler.image import sealed_checksum
from ...core.errors import CheckFailed, InputError, PreictalError, unknown
from ...core.pipeline import Pipeline
from ...core.progress import step
from ...core.run import Run
from ...export.bundle import (
    Export,
    amplifier_for,
    board_for,
    check_image_target,
    current_export,
    wearable_amplifier,
)
from ..endpoints import DAMAGED_IMAGE, Endpoint, changed_images, check_holds, connect
from ..link.ports import Chooser, choose_port, only, open_port
from ..link.requests import Link
from ..wearable.monitor import Monitor
from .programmers import Drive, Writer, writer_for

RESTART_S = 1.0
"""A board is given this long to start after a write, before its port is sought."""
PLACEHOLDERS = {"pyocd": "PROBE", "uf2": "DRIVE", "dfu-util": "USB_PATH"}
"""What stands for the device in the command of a dry run that found none."""


@dataclass(frozen=True, kw_only=True)
class Flash:
    """`command` is the same write by hand. The image fills `size_bytes` from `address`. `port` is where the board
    confirmed `model_hash`. A dry run has written and confirmed nothing.
    """

    dry_run: bool
    board: str
    tool: str
    probe: str | None
    file: Path
    command: str
    address: int
    size_bytes: int
    model_hash: str
    port: str | None = None
    warnings: tuple[str, ...] = ()


def flash(
    run: str | Path | Run,
    *,
    board: str | Path | Board | None = None,
    probe: str | None = None,
    port: str | None = None,
    cc: str | None = None,
    dry_run: bool = False,
    choose: Chooser | None = None,
    amplifier: str | Path | Amplifier | None = None,
    electrodes: str | Sequence[str] | None = None,
    target: str = "cortex-m",
) -> Flash:
    """Write the `run`'s export for `board`, and check the board's handshake on `port`.

    The export is made if there is none, or if `cc`, `amplifier` or `electrodes`, which are as for `export`, ask
    for another. A `dry_run` writes nothing. The `target` "wearable" is the standalone monitor in place of the
    test image. Its log stays as it is, and it is told the time.

    `probe` is a debug probe's id, a UF2 drive or a DFU device's USB path. Where several probes or ports match,
    `choose` gets a question and their descriptions by name, and returns a name; without it that is an error.
    """
    run = Run.open(run)
    pipeline = run.pipeline()
    board = board_for(run, board)
    check_image_target(target)
    if board.programmer is None:
        raise InputError(
            f"{board.name} has no [programmer] in its board.toml, so it cannot be flashed. Pass a real board, or to "
            f"emulate this one, run: {run.command('validate', '--board', board.argument)}"
        )
    warnings: list[str] = []
    chosen: Amplifier | None
    if target == "wearable":
        chosen = wearable_amplifier(run, board, amplifier, electrodes, warnings)
    else:
        chosen = amplifier_for(run, amplifier, electrodes, warnings)
    export = current_export(run, board, cc, chosen, renew=True, target=target)
    content = _flash_content(export, board)
    writer = writer_for(board, export.elf)
    warnings += writer.cautions
    if board.wearable and board.flash_origin + len(content) > board.wearable.log_origin:
        warnings.append("This image is so large that it overwrites a wearable's log, if the board has one.")
    try:
        probe = _find_device(writer, board, probe, None if dry_run else choose)
    except InputError as error:
        if not dry_run:
            raise
        warnings.append(str(error))
    result = Flash(
        dry_run=dry_run,
        board=board.name,
        tool=board.programmer.tool,
        probe=probe,
        file=writer.file,
        command=writer.plan(probe or PLACEHOLDERS[board.programmer.tool]),
        address=board.flash_origin,
        size_bytes=len(content),
        model_hash=pipeline.hash,
        warnings=tuple(warnings),
    )
    if dry_run or probe is None:
        return result
    with step(f"Writing to {board.name}"):
        writer.write(probe)
        time.sleep(RESTART_S)
    try:
        if port is None or port == "auto":
            port = choose_port(board, choose, probe)
        if target == "wearable":
            running = _ask_monitor(board, port, pipeline.hash)
        else:
            running = _ask_test_image(board, port, run, pipeline)
        _check_is_written_image(running, content, port)
    except PreictalError as error:
        causes = " ".join([str(error), *writer.cautions])
        raise CheckFailed(f"The image was written, but the board did not confirm it. {causes}") from error
    return replace(result, port=port)


def _flash_content(export: Export, board: Board) -> bytes:
    if complaints := changed_images(export):
        raise CheckFailed(f"{complaints[0]} Nothing was written.")
    return read_flash(export.elf, board)


def _find_device(writer: Writer, board: Board, probe: str | None, choose: Chooser | None) -> str:
    """The probe, drive or USB path to write to."""
    if probe and isinstance(writer, Drive):  # any folder may be named, wherever it is mounted
        if not writer.identify(Path(probe)):
            raise InputError(f"{probe} is not the UF2 drive of a {board.name}. {writer.absent}")
        return probe
    devices = writer.find()
    if not devices:
        raise InputError(f"No {board.name} was found. {writer.absent}")
    if not probe:
        return only(devices, f"Several devices could be the {board.name}", "--probe", choose)
    if probe not in devices:
        raise unknown("probe", probe, devices)
    return probe


@dataclass(frozen=True)
class _RunningImage:
    """The `checksum` that a board's image was built with. It is `intact` if it still has that."""

    checksum: int
    intact: bool


def _ask_test_image(board: Board, port: str, run: Run, pipeline: Pipeline) -> _RunningImage:
    target = Endpoint(board, port)
    with connect(target, pipeline.graph) as device:
        check_holds(device, target, run, pipeline.hash)
    return _RunningImage(device.identity.checksum, device.identity.intact)


def _ask_monitor(board: Board, port: str, model_hash: str) -> _RunningImage:
    """The monitor is also told the time."""
    with open_port(port, board) as line:
        monitor = Monitor(Link(line))
        if monitor.status.model_hash != model_hash:
            raise CheckFailed(f"The monitor on {port} holds another model: {monitor.status.model_hash[:12]}.")
        monitor.set_clock(datetime.now())
    return _RunningImage(monitor.status.checksum, intact=not monitor.status.damaged)


def _check_is_written_image(running: _RunningImage, content: bytes, port: str) -> None:
    if not running.intact:
        raise CheckFailed(DAMAGED_IMAGE)
    if running.checksum != sealed_checksum(content):
        raise CheckFailed(f"The board on {port} runs another build of this model.")
