"""The lines of `Key: value` in which CHB-MIT and Siena describe their recordings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from ...core.text import read_text
from ..channels import Channel, channel


@dataclass(frozen=True)
class Field:
    """`key` is in lower case, and `text` is the whole line. `channels` are those last listed above it."""

    where: str
    key: str
    value: str
    text: str
    channels: tuple[Channel, ...]

    @property
    def file_name(self) -> str:
        return PurePosixPath(self.value.replace("\\", "/")).name or "unnamed"


def read_fields(path: Path, rate_hz: float) -> Iterator[Field]:
    """All lines but those on channels. `rate_hz` holds until the file gives its own."""
    channels: tuple[Channel, ...] = ()
    for number, line in enumerate(read_text(path)[0].split("\n"), 1):
        text = " ".join(line.split())
        key, _, value = text.partition(":")
        key = key.strip().lower()
        value = value.strip()
        number_in_value = re.match(r"\d+(\.\d+)?", value)
        if key == "data sampling rate" and number_in_value:
            rate_hz = float(number_in_value[0])
        elif key.startswith("channels"):
            channels = ()
        elif re.fullmatch(r"channel \d+", key):
            channels += (channel("O1" if value == "1" else value, rate_hz),)  # as Siena spells it
        else:
            yield Field(f"{path}, line {number}", key, value, text, channels)
