"""Live EEG from any board that BrainFlow knows."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from ...boards.amplifier import load_amplifier
from ...core.arrays import Floats
from ...core.errors import CheckFailed, InputError, PreictalError, unknown
from .live_source import LiveSource, import_extra
from .packets import Numbering, PacketCounter


@dataclass(frozen=True)
class Driver:
    """How a board's packets are numbered in BrainFlow's driver, and the preset of the board's converter."""

    numbering: Numbering
    preset: str | None = None


_MUSE = Driver(Numbering(cycle=65536, frames=12, spreads_stamps=True), "muse")
_GANGLION = Driver(Numbering(cycle=100, frames=2), "ganglion")  # the hundreds tell how a packet is compressed
DRIVERS = {
    "synthetic": Driver(Numbering(cycle=256)),
    "cyton": Driver(Numbering(cycle=256), "cyton"),
    "cyton_daisy": Driver(Numbering(cycle=256, step=2), "cyton"),
    "ganglion": _GANGLION,
    "ganglion_native": _GANGLION,
    "muse_2016": _MUSE,
    "muse_2016_bled": _MUSE,
    "muse_2": _MUSE,
    "muse_2_bled": _MUSE,
    "muse_s": _MUSE,
    "muse_s_bled": _MUSE,
}
"""Of any other board, only the time stamps show what was lost."""


def load_brainflow() -> Any:
    """BrainFlow's `board_shim`, ready for use."""
    module = import_extra("brainflow.board_shim", "brainflow")
    if sys.version_info < (3, 12) and hasattr(module, "files"):
        # It seeks its library by a module's name, where Python 3.11 takes only a package's, and then falls back
        # on pkg_resources, which setuptools no longer has.
        module.files = lambda _: files("brainflow")
    module.BoardShim.disable_board_logger()
    return module


class BrainFlowSource(LiveSource):
    """`address` is a board's name or number, and then BrainFlow's own settings: `cyton,serial_port=COM3`."""

    def __init__(self, address: str) -> None:
        self._api = load_brainflow()
        self._boards: dict[str, int] = {
            board.name.lower().removesuffix("_board"): board.value
            for board in self._api.BoardIds
            if board.name != "NO_BOARD"
        }
        # A comma that no KEY= follows is part of a value, such as a file's name.
        name, *settings = re.split(r",\s*(?=\w+=)", address)
        board = self._board_number(name)
        params = self._params(settings)
        is_playback = board == self._boards["playback_file"]
        self._frames_left = self._frames_to_play(params) if is_playback else None
        with self._explaining("open", InputError):
            self._shim = self._api.BoardShim(board, params)
            maker = self._shim.get_board_id()  # in playback, the board that recorded the file
            self._layout = self._api.BoardShim.get_board_descr(maker)
            if not self._layout.get("eeg_channels"):
                raise InputError(f"BrainFlow's {name} has no EEG channels.")
            self._shim.prepare_session()
            if is_playback:  # or the file's gaps would be hidden, and a busy computer would add others
                self._shim.config_board("old_timestamps")
        self.labels = self._channel_labels()
        self.rate_hz = float(self._layout["sampling_rate"])
        self.simulated = maker == self._boards["synthetic"]
        self._counter: PacketCounter | None = None
        if driver := self._driver_of(maker):
            self._counter = PacketCounter(driver.numbering, self.rate_hz, len(self.labels))
            if driver.preset:
                self.rail_uv = load_amplifier(driver.preset).rail_uv

    def _board_number(self, name: str) -> int:
        numbers = self._boards | {"playback": self._boards["playback_file"]}
        numbers |= {_as_key(str(number)): number for number in self._boards.values()}
        if _as_key(name) not in numbers:
            raise unknown("BrainFlow board", name, sorted(self._boards))
        return numbers[_as_key(name)]

    def _params(self, settings: list[str]) -> Any:
        params = self._api.BrainFlowInputParams()
        for setting in settings:
            key, _, text = setting.partition("=")
            if key not in vars(params):
                raise unknown("BrainFlow setting", key, vars(params))
            if key == "master_board":
                params.master_board = self._board_number(text)
            elif isinstance(getattr(params, key), str):
                setattr(params, key, text)
            elif re.fullmatch(r"[0-9]{1,9}", text):  # nine digits always fit the library's int
                setattr(params, key, int(text))
            else:
                raise InputError(f"BrainFlow's {key} must be a whole number, not {text!r}.")
        return params

    def _frames_to_play(self, params: Any) -> int:
        """The lines of the file. BrainFlow does not tell when it has played one to its end."""
        if not (params.file and params.master_board in self._boards.values()):
            raise InputError(
                "Playback needs the file and the board that recorded it: "
                "brainflow:playback,file=eeg.csv,master_board=cyton"
            )
        try:
            with open(params.file, "rb") as file:
                return sum(1 for line in file if line.strip())
        except OSError as error:
            raise InputError(f"Cannot read {params.file}: {error.strerror}.") from error

    def _channel_labels(self) -> tuple[str, ...]:
        """A channel that BrainFlow does not name gets a blank."""
        count = len(self._layout["eeg_channels"])
        names = self._layout.get("eeg_names", "").split(",")[:count]
        return tuple(names + [""] * (count - len(names)))

    def _driver_of(self, board: int) -> Driver | None:
        for name, driver in DRIVERS.items():
            if self._boards.get(name) == board:
                return driver
        return None

    @contextmanager
    def _explaining(self, action: str, kind: type[PreictalError]) -> Iterator[None]:
        try:
            yield
        except self._api.BrainFlowError as error:
            raise kind(
                f"BrainFlow cannot {action} the board: {error}. Check that it is switched on, and give what it needs "
                "after its name, as in brainflow:cyton,serial_port=/dev/ttyUSB0"
            ) from error

    def start(self) -> None:
        with self._explaining("start", InputError):
            self._shim.start_stream()

    def read(self) -> tuple[Floats, Floats]:
        with self._explaining("read", CheckFailed):
            rows = self._shim.get_board_data()
        frames = rows[self._layout["eeg_channels"]].T
        stamps = rows[self._layout["timestamp_channel"]]
        if self._frames_left is not None:
            self._frames_left -= len(stamps)
            self.ended = self._frames_left <= 0
        if self._counter is None:
            return frames, stamps
        numbers = rows[self._layout["package_num_channel"]]
        return self._counter.push(frames, stamps, numbers, last=self.ended)

    def close(self) -> None:
        with suppress(self._api.BrainFlowError):
            self._shim.release_session()


def _as_key(board: str) -> str:
    """One spelling for a board's name or number, however it was typed."""
    return board.strip().lower().replace("-", "_").removesuffix("_board")
