"""The flash of an emulated wearable, which outlasts `validate` in the cache so that `log` can read it."""

import json
from dataclasses import dataclass
from pathlib import Path

from ...boards.board import Board
from ...core.errors import InputError
from ...core.files import cache_folder, read_limited, write_atomically

MAX_HEADING_BYTES = 1024


@dataclass(frozen=True)
class EmulatedFlash:
    """`simulated` tells whether the EEG in the `log` is."""

    image: bytes
    log: bytes
    simulated: bool


def _path(board: Board) -> Path:
    return cache_folder("emulated") / f"{board.name}-{board.fingerprint[:12]}.flash"


def keep_flash(board: Board, flash: EmulatedFlash) -> None:
    heading = json.dumps({"image_bytes": len(flash.image), "simulated": flash.simulated})
    write_atomically(_path(board), heading.encode() + b"\n" + flash.image + flash.log)


def kept_flash(board: Board) -> EmulatedFlash:
    flash = _read(board)
    if flash is None:
        raise InputError(
            f"Without --port, the log is that of the emulated {board.name}, which has not been worn. For a real "
            "board, pass --port auto. To wear the emulated one, run: preictal validate RUN --target wearable "
            f"--board {board.argument}"
        )
    return flash


def _read(board: Board) -> EmulatedFlash | None:
    """A damaged file of the cache is as good as none."""
    assert board.wearable
    path = _path(board)
    if not path.is_file():
        return None
    line, _, content = read_limited(path, MAX_HEADING_BYTES + board.flash_bytes).partition(b"\n")
    try:
        heading = json.loads(line)
        image_bytes = heading["image_bytes"]
        if len(content) != image_bytes + board.wearable.log_bytes:
            return None
        return EmulatedFlash(content[:image_bytes], content[image_bytes:], bool(heading["simulated"]))
    except (ValueError, KeyError, TypeError):
        return None
