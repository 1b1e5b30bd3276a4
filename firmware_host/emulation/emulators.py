"""Running an image without hardware: on the host, in QEMU or under Unicorn."""

import ctypes
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ...boards.board import Board, Emulator
from ...boards.formats import read_flash
from ...core.errors import InputError
from ..link.requests import PATIENCE_S, LinkLost
from ..programs import install_advice

UNICORN = "Unicorn"
QEMU = "qemu-system-arm"
QEMU_REMEDY = install_advice("qemu-system-arm", "qemu")
SOCKET_AS_STDIO = sys.platform != "win32"
BOOT_S = 20
DATAGRAM_BYTES = 4096
"""QEMU's buffer for one datagram."""
RECEIVE_BUFFER_BYTES = 1 << 22
"""QEMU sends each byte as a datagram, and one that finds no room is lost."""
MOST_RECEIVED_BYTES = 1 << 16
BOOT_POLL_S = 0.05
QUOTED_LOG_BYTES = 1500
PR_SET_PDEATHSIG = 1
"""From Linux's prctl.h."""


class EmulatedLine:
    """The UART of an emulator that this process started."""

    def __init__(self, name: str, process: subprocess.Popen[bytes], ours: socket.socket, log: IO[bytes]):
        self.name = name
        self.process = process
        self._socket = ours
        self._log = log
        ours.settimeout(PATIENCE_S)

    def await_boot(self) -> None:
        """The firmware's first byte shows that it runs, and tells QEMU's port. Each end then hears only the other."""
        deadline = time.monotonic() + BOOT_S
        while not self._has_input(BOOT_POLL_S):
            self._check_alive(wait_s=0)
            if time.monotonic() > deadline:
                raise LinkLost(
                    f"The image on {self.name} did not start in {BOOT_S} s. It may be damaged, or built for "
                    "another board."
                )
        if self._socket.type == socket.SOCK_DGRAM:
            _, qemu_address = self._socket.recvfrom(DATAGRAM_BYTES, socket.MSG_PEEK)
            self._socket.connect(qemu_address)

    def write(self, data: bytes) -> None:
        try:
            for start in range(0, len(data), DATAGRAM_BYTES):
                self._socket.sendall(data[start : start + DATAGRAM_BYTES])
        except OSError:
            self._check_alive(wait_s=0.1)  # if it is, the link will try again

    def read(self, timeout_s: float) -> bytes:
        data = b""
        try:
            # QEMU sends each byte on its own, so read on to the end of a frame.
            while self._has_input(timeout_s) and len(data) < DATAGRAM_BYTES:
                more = self._socket.recv(MOST_RECEIVED_BYTES)
                if not more:  # the other end has closed
                    self._check_alive(wait_s=1)
                    break
                data += more
                if more.endswith(b"\0"):
                    break
                timeout_s = 0
        except OSError:
            self._check_alive(wait_s=0.1)
        if not data:
            self._check_alive(wait_s=0)
        return data

    def _has_input(self, timeout_s: float) -> bool:
        readable, _, _ = select.select([self._socket], [], [], timeout_s)
        return bool(readable)

    def _check_alive(self, wait_s: float) -> None:
        """Raise `LinkLost` if the emulator ends within `wait_s`. Its socket fails a moment before it has ended."""
        try:
            status = self.process.wait(wait_s)
        except subprocess.TimeoutExpired:
            return
        self._log.seek(0)
        said = self._log.read(QUOTED_LOG_BYTES).decode(errors="replace").strip()
        how = f"was ended by signal {-status}" if status < 0 else f"stopped with status {status}"
        message = f"The link is lost: {self.name} {how}."
        if said:
            message += f" It said:\n{said}"
        raise LinkLost(message)


def emulator_name(board: Board) -> str:
    if board.native:
        return "this computer"
    if board.emulator is None:
        raise InputError(f"{board.name} has no [emulator] in its board.toml. Flash a board, and pass --port.")
    return {"qemu": "QEMU", "unicorn": UNICORN}[board.emulator.tool]


def check_emulator(board: Board) -> None:
    """Refuse, before any work is done, a board that cannot be emulated here."""
    if emulator_name(board) == "QEMU" and shutil.which(QEMU) is None:
        raise InputError(f"{board.name} needs QEMU, but {QEMU} is not on the PATH. {QEMU_REMEDY}")


@contextmanager
def emulate(elf: Path, board: Board) -> Iterator[EmulatedLine]:
    """Run `elf` for as long as the block lasts."""
    check_emulator(board)
    if not board.native:
        read_flash(elf, board)  # which refuses a file that is no image for this board
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        if board.emulator and board.emulator.tool == "qemu":
            ours = stack.enter_context(_socket_for_qemu())
            command = _qemu_command(elf, board.emulator, port=ours.getsockname()[1])
            process = stack.enter_context(_running(command, subprocess.DEVNULL, log, is_qemu=True))
        else:
            ours, theirs = socket.socketpair()
            stack.enter_context(ours)
            stack.enter_context(theirs)
            command = [str(elf)] if board.native else _unicorn_command(elf, board)
            if SOCKET_AS_STDIO:
                process = stack.enter_context(_running(command, theirs.fileno(), log))
                theirs.close()
            else:
                process = stack.enter_context(_running(command, subprocess.PIPE, log))
                _bridge(theirs, process)
        line = EmulatedLine(f"the emulated {board.name}", process, ours, log)
        line.await_boot()
        yield line


@contextmanager
def _running(
    command: list[str], stdio: int, log: IO[bytes], is_qemu: bool = False
) -> Iterator[subprocess.Popen[bytes]]:
    """An emulator, which is killed at the end of the block. `stdio` is its standard input and output."""
    try:
        process = subprocess.Popen(
            command, stdin=stdio, stdout=stdio, stderr=log, bufsize=0, **_apart(is_qemu)
        )
    except OSError as error:
        raise InputError(f"Cannot run {command[0]}: {error.strerror}. Export it again.") from error
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def _bridge(line: socket.socket, process: subprocess.Popen[bytes]) -> None:
    """Windows can neither give a program a socket as its standard input, nor wait on a pipe."""

    def carry(read: Callable[[int], bytes], write: Callable[[bytes], object], pipe: IO[bytes]) -> None:
        with suppress(OSError), pipe:
            while data := read(DATAGRAM_BYTES):
                write(data)

    assert process.stdin and process.stdout
    threading.Thread(target=carry, args=(line.recv, process.stdin.write, process.stdin), daemon=True).start()
    threading.Thread(
        target=carry, args=(process.stdout.read, line.sendall, process.stdout), daemon=True
    ).start()


@contextmanager
def _socket_for_qemu() -> Iterator[socket.socket]:
    with socket.socket(type=socket.SOCK_DGRAM) as ours:
        with suppress(OSError):  # macOS refuses a size that it does not allow, where Linux gives less
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        ours.bind(("127.0.0.1", 0))
        yield ours


def _qemu_command(elf: Path, emulator: Emulator, port: int) -> list[str]:
    command = [QEMU, "-machine", emulator.machine, "-nodefaults", "-display", "none", "-nic", "none"]
    command += ["-icount", "shift=7"]  # at 128 ns an instruction, SysTick counts each one
    # From a stream, QEMU reads one byte for each turn of its main loop. It takes a datagram whole, and
    # its multiplexer adds a FIFO that the UART lacks. An escape character of 256 matches no byte.
    command += [
        "-chardev",
        f"udp,id=uart,host=127.0.0.1,port={port},localaddr=127.0.0.1,mux=on",
        "-echr",
        "256",
    ]
    for _ in range(emulator.serial):  # the machine's UARTs before the board's
        command += ["-serial", "null"]
    command += ["-serial", "chardev:uart", "-kernel", str(elf)]
    return command


def _unicorn_command(elf: Path, board: Board) -> list[str]:
    return [sys.executable, "-P", "-m", f"{__package__}.chips", str(elf), board.argument]


def _apart(is_qemu: bool) -> dict[str, Any]:
    """Popen's options for an emulator: Ctrl-C must reach this process alone, which then ends it."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    if sys.platform != "linux":
        return {"process_group": 0}
    libc = ctypes.CDLL(None)
    prctl = libc.prctl
    processor = libc.sched_getcpu()
    parent = os.getpid()

    def prepare() -> None:
        # The kernel then kills it when this process dies, even of SIGKILL.
        prctl(PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
        if os.getppid() != parent:
            os._exit(1)
        # Each byte on the UART wakes a second thread of QEMU's. If that has to wait its turn on the same
        # processor, it finds many bytes when it comes, and the UART is twice as fast.
        if is_qemu:
            with suppress(OSError, ValueError):
                os.sched_setaffinity(0, [processor])
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

    return {"process_group": 0, "preexec_fn": prepare}
