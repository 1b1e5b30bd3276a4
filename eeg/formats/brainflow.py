"""The columns of BrainFlow's CSV. It has no header, so only its width and its time stamps tell of the board."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...core.errors import InputError
from .headset_columns import CYTON_UV, GANGLION_UV, MUSELSL_UV, Columns, input_label, number
from .received import Rails

UNIX_S = 1.4e9, 4e9
"""From 2014 to 2096. No other column comes near these."""
_ADS1299_HZ = (250, 500, 1000, 2000, 4000, 8000, 16000)
_NO_RAILS = Rails(-math.inf, math.inf, 0)


@dataclass(frozen=True)
class _Boards:
    """What the boards have in common whose time stamp stands in one column. A marker follows it."""

    inputs: range
    rates_hz: tuple[float, ...]
    rails: Rails = _NO_RAILS
    counter: int = 0


_BOARDS = {
    5: _Boards(range(1, 5), (256, 250), MUSELSL_UV),  # Muse 2016, Enophone
    6: _Boards(range(1, 5), (256, 250), MUSELSL_UV),  # Muse 2 and S, Explore
    9: _Boards(range(1, 9), (256, 250)),  # PiEEG; Muse S Athena, whose electrodes are the first four
    10: _Boards(range(1, 9), (256, 250)),  # Crown, Notion, Explore; BrainBit, likewise
    11: _Boards(range(1, 9), (125, 500)),  # Knight, BioListener
    13: _Boards(range(1, 5), (200,), GANGLION_UV),
    17: _Boards(range(8), (250,), counter=15),  # Unicorn
    22: _Boards(range(1, 9), _ADS1299_HZ, CYTON_UV),
    23: _Boards(range(1, 5), (200, 400, 800, 1600), GANGLION_UV),  # by WiFi
    30: _Boards(range(1, 17), (125, *_ADS1299_HZ), CYTON_UV),  # with a Daisy
    33: _Boards(range(1, 33), (512,)),  # FreeEEG32, IronBCI
}
"""By the column of the time stamp. The tests hold them to BrainFlow's own descriptions."""
_BEFORE_MARKERS = (13, 22, 30)
"""OpenBCI's boards are older than the column of markers."""


def stamp_column(cells: Sequence[str]) -> int | None:
    """Where a row has its time stamp, if it looks like one of BrainFlow's."""
    try:
        values = [number(cell) for cell in cells]
    except ValueError:
        return None
    last = max((position for position, cell in enumerate(cells) if cell), default=0)
    candidates = [last - 1, last] if last in _BEFORE_MARKERS else [last - 1]
    earliest_s, latest_s = UNIX_S
    for position in candidates:
        if position > 0 and earliest_s < values[position] < latest_s:
            return position
    return None


def is_brainflow_row(cells: Sequence[str]) -> bool:
    return stamp_column(cells) in _BOARDS


def brainflow_columns(path: Path, first_row: Sequence[str]) -> Columns:
    stamp = stamp_column(first_row)
    if stamp is None or stamp not in _BOARDS:
        raise InputError(f"{path} begins like BrainFlow's CSV, but its cells are not all parted by one mark.")
    boards = _BOARDS[stamp]
    return Columns(
        eeg={position: input_label(index) for index, position in enumerate(boards.inputs)},
        stamp=stamp,
        clock=None,
        markers=(stamp + 1,),
        rate_hz=None,
        width=stamp + 2,
        notices=(),
        rails=boards.rails,
        usual_rates_hz=boards.rates_hz,
        counter=boards.counter,
    )
