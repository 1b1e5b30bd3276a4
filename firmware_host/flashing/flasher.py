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
from ...core.progress import step
from ...core.run import Run
from ...export.bundle import amplifier_for, board_for, check_image_target, current_export, wearable_amplifier
from ..endpoints import DAMAGED_IMAGE, Endpoint, changed_images, check_holds, connect
from ..link.ports import Chooser, choose_port, only, open_port
from ..link.requests import Link
from ..wearable.monitor import Monitor
from .programmers import Drive, Writer, writer_for

RESTART_S = 1.0
PLACEHOLDERS = {"pyocd": "PROBE", "uf2": "DRIVE", "dfu-util": "USB_PATH"}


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
    pipeline, board = run.pipeline(), board_for(run, board)
    check_image_target(target)
    if board.programmer is None:
        raise InputError(
            f"{board.name} has no [programmer] in its board.toml, so it cannot be flashed. Pass a real board, or to "
            f"emulate this one, run: {run.command('validate', '--board', board.argument)}"
        )
    warnings: list[str] = []
    source: Amplifier | None
    if target == "wearable":
        source = wearable_amplifier(run, board, amplifier, electrodes, warnings)
    else:
        source = amplifier_for(run, amplifier, electrodes, warnings)
    export = current_export(run, board, cc, source, renew=True, target=target)
    if changed := changed_images(export):
        raise CheckFailed(f"{changed[0]} Nothing was written.")
    content = read_flash(export.elf, board)
    writer = writer_for(board, export.elf)
    warnings += writer.cautions
    if board.wearable and board.flash_origin + len(content) > board.wearable.log_origin:
        warnings.append("This image is so large that it overwrites a wearable's log, if the board has one.")
    try:
        probe = _device(writer, board, probe, None if dry_run else choose)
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
        port = choose_port(board, choose, probe) if port is None or port == "auto" else port
        if target == "wearable":
            checksum, intact = _ask_monitor(board, port, pipeline.hash)
        else:
            with connect(endpoint := Endpoint(board, port), pipeline.graph) as device:
                check_holds(device, endpoint, run, pipeline.hash)
                checksum, intact = device.identity.checksum, device.identity.intact
        if not intact:
            raise CheckFailed(DAMAGED_IMAGE)
        if checksum != sealed_checksum(content):
            raise CheckFailed(f"The board on {port} runs another build of this model.")
    except PreictalError as error:
        causes = " ".join([str(error), *writer.cautions])
        raise CheckFailed(f"The image was written, but the board did not confirm it. {causes}") from error
    return replace(result, port=port)


def _ask_monitor(board: Board, port: str, model_hash: str) -> tuple[int, bool]:
    """Its image's checksum, and whether the image still has it."""
    with open_port(port, board) as line:
        monitor = Monitor(Link(line))
        if monitor.status.model_hash != model_hash:
            raise CheckFailed(f"The monitor on {port} holds another model: {monitor.status.model_hash[:12]}.")
        monitor.set_clock(datetime.now())
    return monitor.status.checksum, not monitor.status.damaged


def _device(writer: Writer, board: Board, probe: str | None, choose: Chooser | None) -> str:
    if probe and isinstance(writer, Drive):
        if not writer.identify(Path(probe)):
            raise InputError(f"{probe} is not the UF2 drive of a {board.name}. {writer.absent}")
        return probe
    found = writer.find()
    if not found:
        raise InputError(f"No {board.name} was found. {writer.absent}")
    if probe and probe not in found:
        raise unknown("probe", probe, found)
    return probe or only(found, f"Several devices could be the {board.name}", "--probe", choose)
