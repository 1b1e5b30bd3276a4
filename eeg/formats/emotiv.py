"""The columns of EmotivPRO's CSV. Its first row holds settings, each as `key:value`."""

import re
from collections.abc import Sequence
from pathlib import Path

from ...core.errors import InputError
from ..channels import channel
from .edf import MAX_RATE_HZ, MAX_SIGNALS
from .headset_columns import Columns, header_warnings, named

EMOTIV_UV = (0, 8400, 3)
"""The converter's counts are unsigned, so that the EEG lies around 4,200 µV."""
RATES_HZ = (128.0, 256.0)
_BOOKKEEPING = re.compile(r"counter|interpolated|raw.?cq|battery.*|marker.*|.*quality.*", re.IGNORECASE)
_RATE = re.compile(r"sampling(?: rate)?:\s*(?:[^,]*eeg_)?(\d{1,9})", re.IGNORECASE)


def _electrodes(header: Sequence[str]) -> dict[int, str]:
    labels = {at: name[len("EEG.") :] for at, name in enumerate(header) if name.upper().startswith("EEG.")}
    return {at: label for at, label in labels.items() if not _BOOKKEEPING.fullmatch(label)}


def listed_labels(settings: Sequence[str]) -> list[str]:
    """Version 1 and TestBench have no header row, and list the columns among the settings."""
    listed = (cell.partition(":")[2].split() for cell in settings if re.match(r"\s*labels:\s*COUNTER", cell))
    return next(listed, [])


def is_emotiv_header(cells: Sequence[str]) -> bool:
    return bool(listed_labels(cells) or (_electrodes(cells) and named(cells, r"EEG\.Counter|Timestamp")))


def emotiv_columns(path: Path, above: str, header: Sequence[str]) -> Columns:
    """`above` is the text before the `header` row. Users often delete it."""
    header = [name.strip() for name in header]
    if labels := listed_labels(header):
        above, header = ",".join(header), labels
        eeg = {at: label for at, label in enumerate(labels) if channel(label).eeg}
    else:
        eeg = _electrodes(header)
    stated = _RATE.search(above)
    stamp = next(iter(named(header, "Timestamp")), None)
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
        warnings=header_warnings(path, list(eeg.values()), None),
        range_uv=EMOTIV_UV,
        usual_rates_hz=RATES_HZ,
        counter=next(iter(named(header, r"(EEG\.)?Counter")), None),
        interpolated=next(iter(named(header, r"(EEG\.)?Interpolated")), None),
        sparse=True,
    )
