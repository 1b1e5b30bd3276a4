"""Live EEG from any board that BrainFlow knows."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files
from typing import Any

from ...boards.amplifier import load_amplifier
from ...core.arrays import Floats
from ...core.errors import CheckFailed, InputError, PreictalError, unknown
from .live_source import LiveSource, import_extra
from .packets import Numbering, PacketCounter

_MUSE = Numbering(cycle=65536, frames=12, spreads_stamps=True), "muse"
_GANGLION = Numbering(cycle=100, frames=2), "ganglion"  # the hundreds tell how a packet is compressed
_KNOWN: dict[str, tuple[Numbering, str | None]] = {
    "synthetic": (Numbering(cycle=256), None),
    "cyton": (Numbering(cycle=256), "cyton"),
    "cyton_daisy": (Numbering(cycle=256, step=2), "cyton"),
    "ganglion": _GANGLION,
    "ganglion_native": _GANGLION,
    **{f"muse_{model}{link}": _MUSE for model in ("2016", "2", "s") for link in ("", "_bled")},
}
"""How these boards number their packets in BrainFlow's drivers, and the preset of their converter."""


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
        self._api = api = load_brainflow()
        self._boards = {
            each.name.lower().removesuffix("_board"): each.value
            for each in api.BoardIds
            if each.name != "NO_BOARD"
        }
        name, *settings = re.split(r",\s*(?=\w+=)", address)
        board, params = self._board(name), self._params(settings)
        playback = board == self._boards["playback_file"]
        if playback and not (params.file and params.master_board in self._boards.values()):
            raise InputError(
                "Playback needs the file and the board that recorded it: "
                "brainflow:playback,file=eeg.csv,master_board=cyton"
            )
        self._left = _count_lines(params.file) if playback else None
        with self._explaining("open", InputError):
            self._shim = api.BoardShim(board, params)
            maker = self._shim.get_board_id()
            self._layout = layout = api.BoardShim.get_board_descr(maker)
            if not layout.get("eeg_channels"):
                raise InputError(f"BrainFlow's {name} has no EEG channels.")
            self._shim.prepare_session()
            if playback:  # or the file's gaps would be hidden, and a busy computer would add others
                self._shim.config_board("old_timestamps")
        count = len(layout["eeg_channels"])
        self.labels = (*layout.get("eeg_names", "").split(","), *[""] * count)[:count]
        self.rate_hz = float(layout["sampling_rate"])
        self.simulated = maker == self._boards["synthetic"]
        self._counter: PacketCounter | None = None
        for numbering, preset in (known for each, known in _KNOWN.items() if self._boards.get(each) == maker):
            self._counter = PacketCounter(numbering, self.rate_hz, count)
            self.rail_uv = load_amplifier(preset).rail_uv if preset else self.rail_uv

    def _board(self, name: str) -> int:
        key = name.strip().lower().replace("-", "_").removesuffix("_board")
        known = self._boards | {"playback": self._boards["playback_file"]}
        known |= {str(number).replace("-", "_"): number for number in self._boards.values()}
        if key not in known:
            raise unknown("BrainFlow board", name, sorted(self._boards))
        return int(known[key])

    def _params(self, settings: list[str]) -> Any:
        params = self._api.BrainFlowInputParams()
        for key, _, text in (setting.partition("=") for setting in settings):
            if key not in vars(params):
                raise unknown("BrainFlow setting", key, vars(params))
            number = not isinstance(getattr(params, key), str)
            if key != "master_board" and number and not re.fullmatch(r"[0-9]{1,9}", text):
                raise InputError(f"BrainFlow's {key} must be a whole number, not {text!r}.")
            setattr(
                params, key, self._board(text) if key == "master_board" else int(text) if number else text
            )
        return params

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
        frames, stamps = rows[self._layout["eeg_channels"]].T, rows[self._layout["timestamp_channel"]]
        if self._left is not None:
            self._left -= len(stamps)
            self.ended = self._left <= 0
        if self._counter is None:
            return frames, stamps
        return self._counter.push(frames, stamps, rows[self._layout["package_num_channel"]], self.ended)

    def close(self) -> None:
        with suppress(self._api.BrainFlowError):
            self._shim.release_session()


def _count_lines(path: str) -> int:
    """BrainFlow does not tell when it has played a file to its end."""
    try:
        with open(path, "rb") as file:
            return sum(bool(line.strip()) for line in file)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
