"""Which columns of a headset's text hold what, by its header and by its first rows of samples."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from ...core.errors import InputError
from ..notices import CHANNELS, Notice
from .edf import MAX_RATE_HZ, MAX_SIGNALS

MUSE_ELECTRODES = ("TP9", "AF7", "AF8", "TP10")
MUSE_ELECTRODE = re.compile(f"(?:RAW_)?({'|'.join(MUSE_ELECTRODES)})", re.IGNORECASE)
DECIMAL_COMMA = "If its numbers have decimal commas, write points, or put semicolons between the cells."
MUSELSL_UV, MIND_MONITOR_UV = (-1000, 999.512, 0.25), (0, 1682.815, 0.25)
CYTON_UV, GANGLION_UV = (-187_500, 187_500, 46), (-15_686, 15_686, 4)
"""At the Cyton's usual gain. These two do not always reach their last 0.025%."""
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

    No row has more cells than `width`, if that is known. `warnings` tell where the header is at odds with itself.
    `range_uv` has the two rails of the converter, and the margin within which a sample is at one.
    """

    eeg: dict[int, str]
    stamp: int | None
    clock: int | None
    markers: tuple[int, ...]
    rate_hz: float | None
    width: int | None
    warnings: tuple[Notice, ...]
    range_uv: tuple[float, float, float]
    usual_rates_hz: tuple[float, ...] = ()
    any_rate: bool = False
    counter: int | None = None
    interpolated: int | None = None
    sparse: bool = False


def number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return (
            math.nan if cell.lower() in ("", "n/a", "na") else float(cell.replace(",", ".").replace("−", "-"))
        )


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[\d.,]+(e[-+]?\d+)?\s*", cell, re.IGNORECASE))


def named(header: Sequence[str], pattern: str) -> list[int]:
    return [index for index, name in enumerate(header) if re.fullmatch(pattern, name.strip(), re.IGNORECASE)]


def input_label(index: int) -> str:
    """For an input that has no name. It is what the OpenBCI GUI calls it."""
    return f"EXG Channel {index}"


def header_warnings(path: Path, labels: Sequence[str], expected: int | None) -> tuple[Notice, ...]:
    warnings = []
    if expected is not None and len(labels) != expected:
        text = f"{path} should have {expected} channels, and its header row names {len(labels)}: {', '.join(labels)}."
        warnings.append(Notice(text, "channels and header disagree", path, CHANNELS))
    if twice := [label for at, label in enumerate(labels) if label.upper() in map(str.upper, labels[:at])]:
        text = f"{path} has two channels called {twice[0]}, and only one is used. Rename the other."
        warnings.append(Notice(text, "channel named twice", path, CHANNELS))
    return tuple(warnings)


def is_muse_header(cells: Sequence[str]) -> bool:
    return any(map(MUSE_ELECTRODE.fullmatch, cells)) and any(c.lower().startswith("time") for c in cells)


def muse_columns(path: Path, header: Sequence[str], first_row: Sequence[str], unchecked: bool) -> Columns:
    """The four electrodes stand side by side, so those that keep their names show where renamed ones are."""
    header = [name.strip() for name in header]
    matches = (MUSE_ELECTRODE.fullmatch(name) for name in header)
    found = {index: match[1].upper() for index, match in enumerate(matches) if match}
    eeg = {index: name for name in MUSE_ELECTRODES for index in found if found[index] == name}
    starts = {index - MUSE_ELECTRODES.index(name) for index, name in found.items()}
    if len(starts) == 1:
        block = range(max(min(starts), 0), min(min(starts) + len(MUSE_ELECTRODES), len(header)))
        own = [at for at in block if header[at] and not _NO_EEG.fullmatch(header[at])]
        eeg = {at: found.get(at) or re.sub("(?i)^RAW_", "", header[at]) for at in own}
    stamp, markers = next(iter(named(header, "time.*")), 0), tuple(named(header, r"marker\d*|elements"))
    warnings = header_warnings(path, list(eeg.values()), len(MUSE_ELECTRODES))
    range_uv = MIND_MONITOR_UV if any(name.upper().startswith("RAW_") for name in header) else MUSELSL_UV
    width = len(header)
    # muselsl adds a column at the first marker, after it has written the header and some rows.
    if not (markers or unchecked) and len(first_row) == width:
        markers, width = (width,), width + 1
    return Columns(
        eeg, stamp, None, markers, None, width, warnings, range_uv, MUSE_RATES_HZ, any_rate=True, sparse=True
    )


def _named_positions(header: Sequence[str], claimed: int | None) -> list[int]:
    """The channels of a header row, whether they have been renamed or not. They follow the sample index."""
    unchanged, index = named(header, _OPENBCI_CHANNEL), named(header, "sample index")
    start = index[0] + 1 if index else int(0 not in unchanged)
    following = range(start, len(header))
    if claimed is None:
        own = list(takewhile(lambda at: not _NO_EEG.fullmatch(header[at]), following))
    else:
        own = [at for at in following[:claimed] if not _NO_EEG.fullmatch(header[at])]
    return sorted({*own, *unchanged})


def _has_split_decimals(rows: Sequence[Sequence[str]], start: int) -> bool:
    """Whether a decimal comma has parted each sample in two. The GUI writes two decimals, and 4 channels or more."""
    wholes = [cell.strip() for cells in rows for cell in cells[start::2][:4]]
    decimals = [cell.strip() for cells in rows for cell in cells[start + 1 :: 2][:4]]
    return (
        all(re.fullmatch(r"-?\d+", cell) for cell in wholes)
        and all(re.fullmatch(r"\d\d?", cell) for cell in decimals)
        and not all(re.fullmatch(r"\d\d?", cell) for cell in wholes)
        and any(map(int, decimals))
    )


def openbci_columns(
    path: Path, comments: str, header: Sequence[str], rows: Sequence[Sequence[str]], unchecked: bool
) -> Columns:
    """Versions before 5 have no header row, and the oldest do not give the number of channels."""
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
    header, first = [" ".join(name.split()) for name in header], rows[0]
    numbers = len(list(takewhile(is_number, first[1:])))
    stated = re.search(r"number of channels\s*=\s*(\d{1,9})", comments, re.IGNORECASE)
    claimed = int(stated[1]) if stated else None
    count = max(n for n in (0, 4, 8, 16) if n <= numbers) if claimed is None else claimed
    positions = _named_positions(header, claimed) or range(1, min(count, MAX_SIGNALS + 1) + 1)
    if not 0 < len(positions) <= MAX_SIGNALS or positions[-1] >= len(first):
        raise InputError(
            f"{path} has {len(first)} cells in its first row of samples, which do not hold a sample index and "
            f"{len(positions)} channels. The limit is {MAX_SIGNALS:,} channels."
        )
    names = dict(enumerate(header))
    typical = sorted(rows, key=lambda cells: len("".join(cells[positions[-1] + 1 :])))[
        len(rows) // 2
    ]  # not a cut row
    eeg = {at: names.get(at) or input_label(at - 1) for at in positions}
    later = range(positions[-1] + 1, len(typical))
    clock = next((at for at in later if ":" in typical[at]), None)
    # Any stamp since 2001 is above 1e9, and no other column comes near that.
    unix = next((at for at in later if is_number(typical[at]) and number(typical[at]) > 1e9), clock)
    # The oldest versions have no stamps, and add cells to the rows in which the accelerometer was read.
    width = max(len(header), len(typical)) if header or unix is not None else None
    warnings = header_warnings(path, list(eeg.values()), claimed)
    range_uv = GANGLION_UV if "ganglion" in comments.lower() else CYTON_UV
    return Columns(
        eeg,
        unix,
        clock,
        tuple(named(header, "marker( channel)?")),
        float(rate[1]),
        width,
        warnings,
        range_uv,
        counter=None if 0 in eeg else 0,
    )
