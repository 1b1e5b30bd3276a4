"""The columns of EmotivPRO's CSV. Its first row holds settings, each as `key:value`."""

import re
from collections.abc import Sequence
from pathlib import Path

from ...core.errors import InputError
from ..channels import channel
from .edf import MAX_RATE_HZ, MAX_SIGNALS
from .headset_columns import Columns, first_named, header_warnings, named
from .received import Rails

EMOTIV_UV = Rails(0, 8400, margin_uv=3)
"""The converter's counts are unsigned, so that the EEG lies around 4,200 µV."""
RATES_HZ = (128.0, 256.0)
_BOOKKEEPING = re.compile(r"counter|interpolated|raw.?cq|battery.*|marker.*|.*quality.*", re.IGNORECASE)
_RATE = re.compile(r"sampling(?: rate)?:\s*(?:[^,]*eeg_)?(\d{1,9})", re.IGNORECASE)


def _electrodes(header: Sequence[str]) -> dict[int, str]:
    electrodes = {}
    for position, name in enumerate(header):
        label = name[len("EEG.") :]
        if name.upper().startswith("EEG.") and not _BOOKKEEPING.fullmatch(label):
            electrodes[position] = label
    return electrodes


def listed_labels(settings: Sequence[str]) -> list[str]:
    """Version 1 and TestBench have no header row, and list the columns among the settings."""
    for cell in settings:
        if re.match(r"\s*labels:\s*COUNTER", cell):
            return cell.partition(":")[2].split()
    return []


def is_emotiv_header(cells: Sequence[str]) -> bool:
    if listed_labels(cells):
        return True
    return bool(_electrodes(cells) and named(cells, r"EEG\.Counter|Timestamp"))


def emotiv_columns(path: Path, above: str, header: Sequence[str]) -> Columns:
    """`above` is the text before the `header` row. Users often delete it."""
    header = [name.strip() for name in header]
    if labels := listed_labels(header):
        above = ",".join(header)
        header = labels
        eeg = {position: label for position, label in enumerate(labels) if channel(label).eeg}
    else:
        eeg = _electrodes(header)
    stated = _RATE.search(above)
    stamp = first_named(header, "Timestamp")
    if stated is None and stamp is None:
        raise InputError(f"{path} has neither EmotivPRO's 'sampling rate:' nor its column Timestamp.")
    if stated and not 1 <= int(stated[1]) <= MAX_RATE_HZ:
        raise InputError(f"{path} claims {stated[1]} Hz; the limits are 1 and {MAX_RATE_HZ:,}.")
    if not 0 < len(eeg) <= MAX_SIGNALS:
        raise InputError(f"{path} names {len(eeg):,} electrodes; the limits are 1 and {MAX_SIGNALS:,}.")
    return Columns(
        eeg=eeg,
        stamp=stamp,
        clock=None,
        markers=tuple(named(header, r"MarkerValueInt|(EEG\.)?Marker(_?Hardware)?")),
        rate_hz=float(stated[1]) if stated else None,
        width=len(header),
        notices=header_warnings(path, list(eeg.values()), None),
        rails=EMOTIV_UV,
        usual_rates_hz=RATES_HZ,
        counter=first_named(header, r"(EEG\.)?Counter"),
        interpolated=first_named(header, r"(EEG\.)?Interpolated"),
        sparse=True,
    )
