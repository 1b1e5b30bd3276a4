"""Serial ports: opening one, and finding a board's."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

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
MOST_READ_BYTES = 4096
"""A read returns with this much, so that a device which never stops sending cannot hold it up."""
PROBE_S = 1.0
"""How long each port of a bridge is given to answer, where one must be chosen."""
LIVE_PIECES_PER_S = 10
"""A paced signal is sent in this many pieces a second."""
DECISION_BYTES = 16
"""The record of a model with two outputs."""
BITS_A_BYTE = 10
"""A UART adds a start bit and a stop bit."""
COBS_BLOCK_BYTES = 254
"""COBS adds a byte to each block of this many."""
PERMISSION_REMEDY = "Add yourself to the port's group and log in again: sudo usermod -aG dialout $USER"
_NO_UART = Uart(baud=1_000_000, interrupt=0)
"""For a port to the `native` board, which has no [uart] table."""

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
            while 0 < len(data) < MOST_READ_BYTES:
                waiting = self._port.in_waiting
                if not waiting:
                    break
                data += self._port.read(waiting)
        return data

    @contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise LinkLost(f"The link to {self.name} is lost: {error}.") from error


def _uart_of(board: Board) -> Uart:
    return board.uart or _NO_UART


def baud_of(board: Board, baud: int | None) -> int:
    if baud is not None and baud < 1:
        raise InputError(f"--baud must be above 0, not {baud}.")
    return baud or _uart_of(board).baud


def baud_shortfall(
    board: Board, baud: int | None, front_end: FrontEnd, speed: float = 1, amplifier: Amplifier | None = None
) -> str | None:
    """Why the line cannot carry the signal at `speed` times real time; None if it can."""
    if board.native and baud is None:
        return None
    if amplifier:
        channels = len(amplifier.electrodes)
        frame_bytes = 4 * channels
        frames_per_s = amplifier.rate_hz * speed
    else:
        channels = len(front_end.channels)
        frame_bytes = 2 * channels
        frames_per_s = front_end.rate_hz * speed
    requests_per_s = frames_per_s / (PAYLOAD_BYTES // frame_bytes) + LIVE_PIECES_PER_S
    signal_bytes_per_s = frames_per_s * frame_bytes * (COBS_BLOCK_BYTES + 1) / COBS_BLOCK_BYTES
    # A request and its reply take turns, so both count.
    framing_bytes_per_s = requests_per_s * 2 * OVERHEAD_BYTES
    decision_bytes_per_s = speed / front_end.hop_s * DECISION_BYTES
    needed_baud = BITS_A_BYTE * (signal_bytes_per_s + framing_bytes_per_s + decision_bytes_per_s)
    if needed_baud <= baud_of(board, baud):
        return None
    return (
        f"{baud_of(board, baud):,} baud is too slow for {channels} channels at {frames_per_s:,g} "
        f"samples a second, which need {needed_baud:,.0f}. Raise uart.baud in board.toml and flash again."
    )


@contextmanager
def open_port(url: str, board: Board, baud: int | None = None) -> Iterator[SerialLine]:
    """`url` is a device, such as /dev/ttyACM0, or any of pyserial's URLs."""
    try:
        port = serial.serial_for_url(
            url, baudrate=baud_of(board, baud), timeout=READ_S, write_timeout=WRITE_S, exclusive=True
        )
    except (OSError, ValueError, OverflowError, KeyError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot open the port {url}: {cause}. {_remedy_for(error)}") from error
    with port:
        yield SerialLine(port, url, _uart_of(board).max_write_bytes)


def _remedy_for(error: Exception) -> str:
    """What to do about a port that would not open."""
    code = getattr(error, "errno", None)
    if code == errno.EACCES:
        return PERMISSION_REMEDY
    if code == errno.EAGAIN:
        return "Another program is using it."
    known = ", ".join(usb_ports()) or "none"
    return f"USB serial ports here: {known}."


def _listed(board: Board | None) -> list[ListPortInfo]:
    """In the order of their USB interfaces, which is not always that of their names."""
    ports = [port for port in list_ports.comports() if port.vid is not None]
    if board and board.uart and board.uart.usb:
        bridge_ids = [usb_id.lower() for usb_id in board.uart.usb]
        ports = [port for port in ports if f"{port.vid:04x}:{port.pid:04x}" in bridge_ids]
    return sorted(
        ports, key=lambda port: (natural(getattr(port, "location", None) or ""), natural(port.device))
    )


def _described(ports: Iterable[ListPortInfo]) -> dict[str, str]:
    return {
        port.device: f"{port.description}, serial number {port.serial_number or 'unknown'}" for port in ports
    }


def usb_ports(board: Board | None = None) -> dict[str, str]:
    """Descriptions by device. With `board`, only its own bridge, or any adapter if it has none."""
    return _described(_listed(board))


def choose_port(board: Board, choose: Chooser | None = None, probe: str | None = None) -> str:
    """The board's port. A bridge that is part of a debug `probe` has that probe's serial number."""
    ports = _listed(board)
    if probe:
        on_probe = [port for port in ports if (port.serial_number or "").lstrip("0") == probe.lstrip("0")]
        if on_probe:
            ports = on_probe
    if not ports:
        raise InputError(
            f"No serial port here looks like that of {board.name}. Plug it in, or pass --port DEVICE."
        )
    bridges = {port.serial_number or port.device for port in ports}
    has_own_bridge = board.uart and board.uart.usb
    if has_own_bridge and len(bridges) == 1 and len(ports) > 1:
        # One bridge with several ports, as on the nRF52840 DK from version 3 on, where the first is the UART's.
        for port in ports:
            if _answers(port.device, board):
                return str(port.device)
        if not choose:
            return str(ports[0].device)
    return only(_described(ports), f"Several ports could be that of {board.name}", "--port", choose)


def _answers(device: str, board: Board) -> bool:
    with suppress(PreictalError), open_port(device, board) as line:
        with suppress(Refused):  # by the monitor
            Link(line, PROBE_S).request(Kind.HELLO)
        return True
    return False


def only(candidates: Mapping[str, str], doubt: str, option: str, choose: Chooser | None) -> str:
    """The one name in `candidates`. Among several, the user must choose."""
    if len(candidates) == 1:
        return next(iter(candidates))
    if choose:
        return choose(doubt, candidates)
    listed = "".join(f"\n  {name}: {description}" for name, description in candidates.items())
    raise InputError(f"{doubt}. Choose one with {option}:{listed}")
