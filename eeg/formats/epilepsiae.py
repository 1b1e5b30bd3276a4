"""EPILEPSIAE's recordings: a `.head` of settings beside a `.data` of interleaved integers.

MNE's reader takes no header that has been edited, and believes its number of samples.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.text import read_text
from ..channels import channel
from ..corpus import Recording, unbroken
from ..notices import Notice
from .edf import MAX_DURATION_S, MAX_RATE_HZ, MAX_SIGNALS


@dataclass(frozen=True)
class _Source:
    files: tuple[Path, Path]
    channels: int
    sample_bytes: int
    uv_per_count: float

    def read(self, channels: Sequence[int], start: int, stop: int) -> Floats:
        count = (stop - start) * self.channels
        offset = start * self.channels * self.sample_bytes
        stored = np.fromfile(self.files[0], f"<i{self.sample_bytes}", count, offset=offset)
        if len(stored) < count:
            raise InputError(f"{self.files[0]} became shorter while it was read.")
        microvolts: Floats = stored.reshape(-1, self.channels).T[list(channels)] * self.uv_per_count
        return microvolts


def header_of(path: Path) -> Path | None:
    """The header that makes `path` a recording, if there is one."""
    if path.suffix.lower() != ".data":
        return None
    for suffix in (".head", ".HEAD"):
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
    return None


def read_header(header: Path) -> dict[str, str]:
    fields = {}
    for line in read_text(header)[0].split("\n"):
        key, _, value = line.partition("=")
        fields[key.strip().lower()] = value.strip()
    return fields


def read_epilepsiae(path: Path, header: Path, name: str, notices: list[Notice]) -> Recording:
    fields = {"sample_bytes": "2"} | read_header(header)

    def number(key: str, low: float, high: float) -> float:
        try:
            value = float(fields.get(key, ""))
        except ValueError:
            raise InputError(f"{header} has no number for {key}.") from None
        if not low <= value <= high:
            raise InputError(
                f"{header} claims {key}={fields[key]}; the limits are {low:,.0f} and {high:,.0f}."
            )
        return value

    count = int(number("num_channels", 1, MAX_SIGNALS))
    rate_hz = number("sample_freq", 1, MAX_RATE_HZ)
    claimed = int(number("num_samples", 0, MAX_DURATION_S * rate_hz))
    sample_bytes = int(number("sample_bytes", 2, 4))
    labels = [label.strip(" '\"") for label in fields.get("elec_names", "").strip("[]").split(",")]
    if len(labels) != count or sample_bytes == 3:
        raise InputError(
            f"{header} must name its {count} channels in elec_names, and have 2 or 4 sample_bytes."
        )
    stored = path.stat().st_size // (count * sample_bytes)
    if not stored:
        raise InputError(f"{path} holds no samples: it is empty or was cut short.")
    if stored != claimed:
        text = f"{path} holds {stored:,} samples, and its header says {claimed:,}. Those held are used."
        notices.append(Notice(text, "samples and header disagree", str(path)))
    started = None
    with suppress(ValueError):  # the time is then unknown
        started = datetime.fromisoformat(fields.get("start_ts", "")).replace(tzinfo=None)
    source = _Source((path, header), count, sample_bytes, number("conversion_factor", -1e6, 1e6))
    channels = tuple(channel(label, rate_hz) for label in labels)
    return Recording(name, channels, unbroken(stored / rate_hz), source, started=started)
