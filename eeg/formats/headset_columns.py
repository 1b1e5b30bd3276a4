"""Which columns of a headset's text hold what, by its header and by its first rows of samples."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from ...core.errors import InputError
from ..notices import Notice, on_channels
from .edf import MAX_RATE_HZ, MAX_SIGNALS
from .received import Rails

MUSE_ELECTRODES = ("TP9", "AF7", "AF8", "TP10")
MUSE_ELECTRODE = re.compile(f"(?:RAW_)?({'|'.join(MUSE_ELECTRODES)})", re.IGNORECASE)
DECIMAL_COMMA = "If its numbers have decimal commas, write points, or put semicolons between the cells."
MUSELSL_UV = Rails(-1000, 999.512, margin_uv=0.25)
MIND_MONITOR_UV = Rails(0, 1682.815, margin_uv=0.25)
CYTON_UV = Rails(-187_500, 187_500, margin_uv=46)
GANGLION_UV = Rails(-15_686, 15_686, margin_uv=4)
"""At the Cyton's usual gain. These two do not always reach their last 0.025%."""
OPENBCI_CHANNELS = (4, 8, 16)
"""Those of a Ganglion, a Cyton, and a Cyton with a Daisy."""
LEAST_UNIX_STAMP = 1e9
"""Any stamp since 2001 is above this, and no other column comes near it."""
MUSE_RATES_HZ = (256.0, 220.0)
_OPENBCI_CHANNEL = r"(EXG|EEG) Channel \d+"
_NO_EEG = re.compile(
    r"(sample )?index|package.*|other.*|not used|elements|annotations?|(right |left )?aux.*|"
    r"(accel|gyro|analog|digital|time|marker|battery|resistance|hsi|ppg|delta|theta|alpha|beta|gamma).*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Columns:
    """`eeg` has the label of each position. `rate_hz` is None where the time stamps must show it.

    It is then one of `usual_rates_hz`, unless the file may have `any_rate`. `counter` numbers the packets, and
    `interpolated` flags the samples that the program made up. In a `sparse` file, some rows hold no sample.

    No row has more cells than `width`, if that is known. `notices` tell where the header is at odds with itself.
    """

    eeg: dict[int, str]
    stamp: int | None
    clock: int | None
    markers: tuple[int, ...]
    rate_hz: float | None
    width: int | None
    notices: tuple[Notice, ...]
    rails: Rails
    usual_rates_hz: tuple[float, ...] = ()
    any_rate: bool = False
    counter: int | None = None
    interpolated: int | None = None
    sparse: bool = False


def number(cell: str) -> float:
    """NaN for an empty cell. Raises ValueError for one that is no number."""
    try:
        return float(cell)
    except ValueError:
        if cell.lower() in ("", "n/a", "na"):
            return math.nan
        return float(cell.replace(",", ".").replace("−", "-"))


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[\d.,]+(e[-+]?\d+)?\s*", cell, re.IGNORECASE))


def named(header: Sequence[str], pattern: str) -> list[int]:
    return [index for index, name in enumerate(header) if re.fullmatch(pattern, name.strip(), re.IGNORECASE)]


def first_named(header: Sequence[str], pattern: str) -> int | None:
    positions = named(header, pattern)
    return positions[0] if positions else None


def input_label(index: int) -> str:
    """For an input that has no name. It is what the OpenBCI GUI calls it."""
    return f"EXG Channel {index}"


def header_warnings(path: Path, labels: Sequence[str], expected: int | None) -> tuple[Notice, ...]:
    notices = []
    if expected is not None and len(labels) != expected:
        text = f"{path} should have {expected} channels, and its header row names {len(labels)}: {', '.join(labels)}."
        notices.append(on_channels(text, "channels and header disagree", path))
    seen = set()
    for label in labels:
        if label.upper() in seen:
            text = f"{path} has two channels called {label}, and only one is used. Rename the other."
            notices.append(on_channels(text, "channel named twice", path))
            break
        seen.add(label.upper())
    return tuple(notices)


def is_muse_header(cells: Sequence[str]) -> bool:
    has_electrode = any(MUSE_ELECTRODE.fullmatch(cell) for cell in cells)
    return has_electrode and any(cell.lower().startswith("time") for cell in cells)


def _muse_electrodes(header: Sequence[str]) -> dict[int, str]:
    """The four electrodes stand side by side, so those that keep their names show where renamed ones are."""
    known = {}
    for position, name in enumerate(header):
        if match := MUSE_ELECTRODE.fullmatch(name):
            known[position] = match[1].upper()
    starts = {position - MUSE_ELECTRODES.index(name) for position, name in known.items()}
    if len(starts) != 1:  # the columns have been moved, so only their names count
        return dict(sorted(known.items(), key=lambda entry: MUSE_ELECTRODES.index(entry[1])))
    start = starts.pop()
    electrodes = {}
    for position in range(max(start, 0), min(start + len(MUSE_ELECTRODES), len(header))):
        name = header[position]
        if name and not _NO_EEG.fullmatch(name):
            electrodes[position] = known.get(position) or re.sub("(?i)^RAW_", "", name)
    return electrodes


def muse_columns(path: Path, header: Sequence[str], first_row: Sequence[str], unchecked: bool) -> Columns:
    header = [name.strip() for name in header]
    eeg = _muse_electrodes(header)
    markers = tuple(named(header, r"marker\d*|elements"))
    width = len(header)
    # muselsl adds a column at the first marker, after it has written the header and some rows.
    if not (markers or unchecked) and len(first_row) == width:
        markers = (width,)
        width += 1
    from_mind_monitor = any(name.upper().startswith("RAW_") for name in header)
    return Columns(
        eeg=eeg,
        stamp=first_named(header, "time.*") or 0,
        clock=None,
        markers=markers,
        rate_hz=None,
        width=width,
        notices=header_warnings(path, list(eeg.values()), len(MUSE_ELECTRODES)),
        rails=MIND_MONITOR_UV if from_mind_monitor else MUSELSL_UV,
        usual_rates_hz=MUSE_RATES_HZ,
        any_rate=True,
        sparse=True,
    )


def _named_positions(header: Sequence[str], claimed: int | None) -> list[int]:
    """The channels of a header row, whether they have been renamed or not. They follow the sample index."""
    unchanged = named(header, _OPENBCI_CHANNEL)
    sample_index = first_named(header, "sample index")
    if sample_index is not None:
        start = sample_index + 1
    elif 0 in unchanged:  # the column of the index has been deleted
        start = 0
    else:
        start = 1

    def may_be_eeg(position: int) -> bool:
        return not _NO_EEG.fullmatch(header[position])

    following = range(start, len(header))
    if claimed is None:
        channels = list(takewhile(may_be_eeg, following))
    else:
        channels = [position for position in following[:claimed] if may_be_eeg(position)]
    return sorted({*channels, *unchanged})


def _openbci_electrodes(
    path: Path, header: Sequence[str], first_row: Sequence[str], claimed: int | None
) -> dict[int, str]:
    """Versions before 5 have no header row, and the oldest have not `claimed` a number of channels."""
    positions = _named_positions(header, claimed)
    if not positions:
        count = claimed
        if count is None:
            numbers = len(list(takewhile(is_number, first_row[1:])))
            count = max((usual for usual in OPENBCI_CHANNELS if usual <= numbers), default=0)
        positions = list(range(1, min(count, MAX_SIGNALS + 1) + 1))
    if not 0 < len(positions) <= MAX_SIGNALS or positions[-1] >= len(first_row):
        raise InputError(
            f"{path} has {len(first_row)} cells in its first row of samples, which do not hold a sample index and "
            f"{len(positions)} channels. The limit is {MAX_SIGNALS:,} channels."
        )
    names = dict(enumerate(header))
    return {position: names.get(position) or input_label(position - 1) for position in positions}


def _has_split_decimals(rows: Sequence[Sequence[str]], start: int) -> bool:
    """Whether a decimal comma has parted each sample in two. The GUI writes two decimals, and 4 channels or more."""
    channels = min(OPENBCI_CHANNELS)
    wholes = [cell.strip() for cells in rows for cell in cells[start::2][:channels]]
    decimals = [cell.strip() for cells in rows for cell in cells[start + 1 :: 2][:channels]]
    return (
        all(re.fullmatch(r"-?\d+", cell) for cell in wholes)
        and all(re.fullmatch(r"\d\d?", cell) for cell in decimals)
        and not all(re.fullmatch(r"\d\d?", cell) for cell in wholes)
        and any(int(cell) for cell in decimals)
    )


def _time_columns(row: Sequence[str], start: int) -> tuple[int | None, int | None]:
    """From `start` on, the positions of the time stamp and of the time of day. The latter may serve as both."""
    later = range(start, len(row))
    clock = next((position for position in later if ":" in row[position]), None)
    for position in later:
        if is_number(row[position]) and number(row[position]) > LEAST_UNIX_STAMP:
            return position, clock
    return clock, clock


def openbci_columns(
    path: Path, comments: str, header: Sequence[str], rows: Sequence[Sequence[str]], unchecked: bool
) -> Columns:
    rate = re.search(r"sample rate\s*=\s*(\d+(\.\d+)?)", comments, re.IGNORECASE)
    if not (rate and 1 <= float(rate[1]) <= MAX_RATE_HZ):
        raise InputError(
            f"{path} needs a line such as '%Sample Rate = 250 Hz', of at most {MAX_RATE_HZ:,} Hz."
        )
    # From version 5 the sample index has a decimal too, and the samples would start a cell later.
    if not unchecked and any(_has_split_decimals(rows, start) for start in (1, 2)):
        raise InputError(
            f"{path}: every second cell looks like the decimals of the one before. {DECIMAL_COMMA}"
        )
    header = [" ".join(name.split()) for name in header]
    stated = re.search(r"number of channels\s*=\s*(\d{1,9})", comments, re.IGNORECASE)
    claimed = int(stated[1]) if stated else None
    eeg = _openbci_electrodes(path, header, rows[0], claimed)
    after_eeg = max(eeg) + 1
    # The row of median length is not one that was cut.
    typical = sorted(rows, key=lambda cells: len("".join(cells[after_eeg:])))[len(rows) // 2]
    stamp, clock = _time_columns(typical, after_eeg)
    # The oldest versions have no stamps, and add cells to the rows in which the accelerometer was read.
    width = max(len(header), len(typical)) if header or stamp is not None else None
    return Columns(
        eeg=eeg,
        stamp=stamp,
        clock=clock,
        markers=tuple(named(header, "marker( channel)?")),
        rate_hz=float(rate[1]),
        width=width,
        notices=header_warnings(path, list(eeg.values()), claimed),
        rails=GANGLION_UV if "ganglion" in comments.lower() else CYTON_UV,
        counter=None if 0 in eeg else 0,
    )
