"""How earlier releases read a file, where that differs from today's way."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ..channels import Channel, channel
from ..formats.headset_rows import Program, headset_texts
from ..formats.spool import Spool
from ..formats.timing import MIN_GAP_S, Block, Timing, lateness_s, steps_of, timing_from
from ..notices import Notice

LEAST_OFFSET_UV = 2000
"""Format 1 took an offset off only if it was larger than this."""

FIRST_DETECTOR = "87f56404384f"
"""How the hash of the weights starts that were shipped in format 2. Its runs keep no names of people."""
FIRST_DETECTOR_PEOPLE = (
    "chb01 chb02 chb03 chb05 chb08 chb09 chb11 chb18 chb20 chb24 pn00 pn03 pn06 pn07 pn10 pn11 pn12 pn14 pn17"
)
"""The patients whom those weights learned from."""


def former_channel(stored: Channel) -> Channel:
    """The channel as format 1 took it, by its label alone. Its remark tells what is now known against that."""
    if not stored.name:
        return stored
    former = channel(stored.label, stored.rate_hz, voltage=stored.voltage)
    remark = stored.remark
    if not remark and former.name != stored.name:
        remark = f"is really the contact {stored.name}"
    return replace(former, remark=remark)


def opening_offsets_uv(first_second: Floats) -> Floats:
    """What format 1 took off each channel of a span, as (channels, 1). Drift was not followed."""
    level_uv = np.nan_to_num(first_second).mean(axis=1, keepdims=True)
    return np.where(abs(level_uv) > LEAST_OFFSET_UV, level_uv, 0)


def had_reader(recording: Path) -> bool:
    """Whether the format of a recording was read up to format 2. Of text, only OpenBCI's and Muse's was."""
    suffix = recording.suffix.lower()
    if suffix not in (".txt", ".csv"):
        return suffix not in (".xdf", ".tsv", ".zip")
    with suppress(InputError, OSError):
        return any(text.program() in (Program.OPENBCI, Program.MUSE) for text in headset_texts(recording))
    return False


def believed_timing(arrivals: Spool, rate_hz: float, path: Path, notices: list[Notice]) -> Timing:
    """A headset's file as it was timed up to format 2: with each stamp believed, and no sample lost."""
    rows = len(arrivals)
    late_s = lateness_s(arrivals.read(0, rows)[:, 0], rate_hz)
    lasting_s = np.minimum.accumulate(late_s[::-1])[::-1]
    whole_file = Block(
        first=0,
        late_s=late_s,
        lasting_s=lasting_s,
        stray=np.zeros(rows, bool),
        setback_s=np.zeros(rows),
        lost=np.zeros(rows, np.int64),
        gap=steps_of(lasting_s) > MIN_GAP_S,
    )
    return timing_from([whole_file], arrivals, rate_hz, path, notices)


def unchanged_simulation_files(notes: Path, names: Sequence[str]) -> list[str]:
    """Those of the files beside a simulation's `notes` that are still as the simulator left them.

    Earlier releases kept no hashes. They wrote the notes last, so a file that is newer has been changed.
    """
    written_ns = notes.stat().st_mtime_ns

    def is_newer(path: Path) -> bool:
        return path.exists() and path.stat().st_mtime_ns > written_ns

    return [name for name in names if not is_newer(notes.parent / name)]
