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
    assert board.wearable
    path = _path(board)
    if path.is_file():
        line, _, content = read_limited(path, MAX_HEADING_BYTES + board.flash_bytes).partition(b"\n")
        try:
            heading = json.loads(line)
            if len(content) == heading["image_bytes"] + board.wearable.log_bytes:
                size = heading["image_bytes"]
                return EmulatedFlash(content[:size], content[size:], bool(heading["simulated"]))
        except (ValueError, KeyError, TypeError):
            pass  # a damaged file of the cache is as good as none
    raise InputError(
        f"Without --port, the log is that of the emulated {board.name}, which has not been worn. For a real board, "
        f"pass --port auto. To wear the emulated one, run: preictal validate RUN --target wearable --board "
        f"{board.argument}"
    )
