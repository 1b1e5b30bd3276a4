"""Serial ports: opening one, and finding a board's."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import serial
from serial.tools import list_ports

from ...boards.amplifier import Amplifier
from ...boards.board import Board, Uart
from ...compiler.image import PAYLOAD_BYTES
from ...core.errors import InputError, PreictalError
from ...core.frontend.front_end import FrontEnd
from ...eeg.names import natural
from .frames import OVERHEAD_BYTES, Kind
from .requests import Link, LinkLost, Refused

READ_S = 0.01
WRITE_S = 3.0
PROBE_S = 1.0
LIVE_PIECES_PER_S = 10
DECISION_BYTES = 16
PERMISSION_REMEDY = "Add yourself to the port's group and log in again: sudo usermod -aG dialout $USER"
_NO_UART = Uart(baud=1_000_000, interrupt=0)

Chooser = Callable[[str, Mapping[str, str]], str]


class SerialLine:
    def __init__(self, port: serial.SerialBase, name: str, max_write_bytes: int) -> None:
        self.name = name
        self._port = port
        self._max_write_bytes = max_write_bytes

    def write(self, data: bytes) -> None:
        with self._noticing_loss():
            for start in range(0, len(data), self._max_write_bytes):
                self._port.write(data[start : start + self._max_write_bytes])

    def read(self, timeout_s: float) -> bytes:
        """The wait is always `READ_S`: changing a port's timeout sets the whole port up again."""
        with self._noticing_loss():
            data: bytes = self._port.read(1)
            while data and len(data) < 4096 and (waiting := self._port.in_waiting):
                data += self._port.read(waiting)
        return data

    @contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise LinkLost(f"The link to {self.name} is lost: {error}.") from error


def baud_of(board: Board, baud: int | None) -> int:
    if baud is not None and baud < 1:
        raise InputError(f"--baud must be above 0, not {baud}.")
    return baud or (board.uart or _NO_UART).baud


def baud_shortfall(
    board: Board, baud: int | None, front_end: FrontEnd, speed: float = 1, amplifier: Amplifier | None = None
) -> str | None:
    """Why the line cannot carry the signal at `speed` times real time; None if it can."""
    if board.native and baud is None:
        return None
    width = len(amplifier.electrodes if amplifier else front_end.channels)
    frame_bytes, frames_per_s = width * (4 if amplifier else 2), (amplifier or front_end).rate_hz * speed
    requests_per_s = frames_per_s / (PAYLOAD_BYTES // frame_bytes) + LIVE_PIECES_PER_S
    # A request and its reply take turns, so both count. COBS adds a byte in 254, and the UART two bits in eight.
    needed = 10 * (frames_per_s * frame_bytes * 255 / 254 + requests_per_s * 2 * OVERHEAD_BYTES)
    needed += 10 * speed / front_end.hop_s * DECISION_BYTES
    if needed <= baud_of(board, baud):
        return None
    return (
        f"{baud_of(board, baud):,} baud is too slow for {width} channels at {frames_per_s:,g} "
        f"samples a second, which need {needed:,.0f}. Raise uart.baud in board.toml and flash again."
    )


@contextmanager
def open_port(url: str, board: Board, baud: int | None = None) -> Iterator[SerialLine]:
    """`url` is a device, such as /dev/ttyACM0, or any of pyserial's URLs."""
    try:
        port = serial.serial_for_url(
            url, baudrate=baud_of(board, baud), timeout=READ_S, write_timeout=WRITE_S, exclusive=True
        )
    except (OSError, ValueError, OverflowError, KeyError, TypeError) as error:
        known = ", ".join(usb_ports()) or "none"
        remedies = {errno.EACCES: PERMISSION_REMEDY, errno.EAGAIN: "Another program is using it."}
        remedy = remedies.get(getattr(error, "errno", 0), f"USB serial ports here: {known}.")
        raise InputError(
            f"Cannot open the port {url}: {getattr(error, 'strerror', 0) or error}. {remedy}"
        ) from error
    with port:
        yield SerialLine(port, url, (board.uart or _NO_UART).max_write_bytes)


def _listed(board: Board | None) -> list[Any]:
    """In the order of their USB interfaces, which is not always that of their names."""
    wanted = [name.lower() for name in board.uart.usb] if board and board.uart else []
    ports = [
        port
        for port in list_ports.comports()
        if port.vid is not None and (not wanted or f"{port.vid:04x}:{port.pid:04x}" in wanted)
    ]
    return sorted(
        ports, key=lambda port: (natural(getattr(port, "location", None) or ""), natural(port.device))
    )


def _described(ports: Iterable[Any]) -> dict[str, str]:
    return {
        port.device: f"{port.description}, serial number {port.serial_number or 'unknown'}" for port in ports
    }


def usb_ports(board: Board | None = None) -> dict[str, str]:
    """Descriptions by device. With `board`, only its own bridge, or any adapter if it has none."""
    return _described(_listed(board))


def choose_port(board: Board, choose: Chooser | None = None, probe: str | None = None) -> str:
    """The board's port. A bridge that is part of a debug `probe` has that probe's serial number."""
    ports = _listed(board)
    ports = [
        port for port in ports if probe and (port.serial_number or "").lstrip("0") == probe.lstrip("0")
    ] or ports
    if not ports:
        raise InputError(
            f"No serial port here looks like that of {board.name}. Plug it in, or pass --port DEVICE."
        )
    bridges = {port.serial_number or port.device for port in ports}
    if len(ports) > len(bridges) == 1 and board.uart and board.uart.usb:
        # One bridge with several ports, as on the nRF52840 DK from version 3 on, where the first is the UART's.
        answering = next((port for port in ports if _answers(port.device, board)), None)
        if answering or not choose:
            return str((answering or ports[0]).device)
    return only(_described(ports), f"Several ports could be that of {board.name}", "--port", choose)


def _answers(device: str, board: Board) -> bool:
    with suppress(PreictalError), open_port(device, board) as line:
        with suppress(Refused):  # by the monitor
            Link(line, PROBE_S).request(Kind.HELLO)
        return True
    return False


def only(found: Mapping[str, str], doubt: str, option: str, choose: Chooser | None) -> str:
    """The one name in `found`. Among several, the user must choose."""
    if len(found) == 1:
        return next(iter(found))
    if choose:
        return choose(doubt, found)
    listed = "".join(f"\n  {name}: {description}" for name, description in found.items())
    raise InputError(f"{doubt}. Choose one with {option}:{listed}")
