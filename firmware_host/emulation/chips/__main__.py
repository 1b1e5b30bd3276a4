"""An emulator as a program: it takes an ELF and a board, and standard input and output are its UART."""

import os
import sys
from pathlib import Path

from ....boards.board import load_board
from ....core.errors import PreictalError
from .machine import Machine

READ_BYTES = 4096


def serve(machine: Machine) -> None:
    """Boot, and then answer until standard input is closed."""
    send(machine.exchange(b""))
    while received := os.read(sys.stdin.fileno(), READ_BYTES):
        send(machine.exchange(received))


def send(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


try:
    serve(Machine(Path(sys.argv[1]), load_board(sys.argv[2])))
except PreictalError as error:
    sys.exit(str(error))
