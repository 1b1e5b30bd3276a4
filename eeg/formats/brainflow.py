"""The columns of BrainFlow's CSV. It has no header, so only its width and its time stamps tell of the board."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...core.errors import InputError
from .headset_columns import CYTON_UV, GANGLION_UV, MUSELSL_UV, Columns, input_label, number

UNIX_S = 1.4e9, 4e9
"""From 2014 to 2096. No other column comes near these."""
_ADS1299_HZ = (250, 500, 1000, 2000, 4000, 8000, 16000)
_NO_RAILS = (-math.inf, math.inf, 0)


@dataclass(frozen=True)
class Layout:
    """What the boards have in common whose time stamp stands in one column. A marker follows it."""

    inputs: range
    rates_hz: tuple[float, ...]
    range_uv: tuple[float, float, float] = _NO_RAILS
    counter: int = 0


LAYOUTS = {
    5: Layout(range(1, 5), (256, 250), MUSELSL_UV),  # Muse 2016, Enophone
    6: Layout(range(1, 5), (256, 250), MUSELSL_UV),  # Muse 2 and S, Explore
    9: Layout(range(1, 9), (256, 250)),  # PiEEG; Muse S Athena, whose electrodes are the first four
    10: Layout(range(1, 9), (256, 250)),  # Crown, Notion, Explore; BrainBit, likewise
    11: Layout(range(1, 9), (125, 500)),  # Knight, BioListener
    13: Layout(range(1, 5), (200,), GANGLION_UV),
    17: Layout(range(8), (250,), counter=15),  # Unicorn
    22: Layout(range(1, 9), _ADS1299_HZ, CYTON_UV),
    23: Layout(range(1, 5), (200, 400, 800, 1600), GANGLION_UV),  # by WiFi
    30: Layout(range(1, 17), (125, *_ADS1299_HZ), CYTON_UV),  # with a Daisy
    33: Layout(range(1, 33), (512,)),  # FreeEEG32, IronBCI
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
    last = max((at for at, cell in enumerate(cells) if cell), default=0)
    places = [last - 1, last] if last in _BEFORE_MARKERS else [last - 1]
    return next((at for at in places if at > 0 and UNIX_S[0] < values[at] < UNIX_S[1]), None)


def is_brainflow_row(cells: Sequence[str]) -> bool:
    return stamp_column(cells) in LAYOUTS


def brainflow_columns(path: Path, first_row: Sequence[str]) -> Columns:
    stamp = stamp_column(first_row)
    if stamp is None or stamp not in LAYOUTS:
        raise InputError(f"{path} begins like BrainFlow's CSV, but its cells are not all parted by one mark.")
    layout = LAYOUTS[stamp]
    return Columns(
        eeg={at: input_label(index) for index, at in enumerate(layout.inputs)},
        stamp=stamp,
        clock=None,
        markers=(stamp + 1,),
        rate_hz=None,
        width=stamp + 2,
        warnings=(),
        range_uv=layout.range_uv,
        usual_rates_hz=layout.rates_hz,
        counter=layout.counter,
    )
