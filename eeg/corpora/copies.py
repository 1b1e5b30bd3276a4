"""One session that lies in a folder twice, in two formats. Read twice, it could be both trained and tested on.

The OpenBCI GUI writes BrainFlow's CSV beside its own file, EmotivPRO exports CSV and EDF, and a ZIP gets unpacked.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations
from pathlib import PurePosixPath

import numpy as np

from ...core.arrays import Floats
from ..corpus import Recording
from ..notices import Notice
from .listing import Listing

COMPARED_SAMPLES = 128
SAME_UV = 1.0
"""An EDF rounds its samples to half of this."""
_GUI_NAME = re.compile(r"(OpenBCI-(RAW|BDF)|BrainFlow-RAW).*")
_EMOTIV_STREAMS = re.compile(r"(\.(md|mc|pm|fe|bp))+$")
_PREFERRED = (".txt", ".bdf", ".edf", ".csv", ".zip")
"""The GUI's own file has the local time, and an EDF opens faster than text."""


def _session(recording: Recording) -> str:
    """What the names of the copies of a session have in common."""
    path = PurePosixPath(recording.name)
    return f"{path.parent}/" if _GUI_NAME.fullmatch(path.name) else _EMOTIV_STREAMS.sub("", path.stem)


def _suffix(recording: Recording) -> str:
    return PurePosixPath(recording.name).suffix.lower()


def _in_table(recording: Recording) -> bool:
    return any(reading.in_table for reading in recording.readings)


def _opening(recording: Recording) -> Floats:
    """The first samples of the first channel of EEG."""
    index = next((index for index, item in enumerate(recording.channels) if item.eeg), None)
    if index is None or recording.source is None:
        return np.empty(0)
    count = round(recording.recorded_s * recording.channels[index].rate_hz)
    return np.nan_to_num(recording.source.read([index], 0, min(count, COMPARED_SAMPLES)).ravel())


def _same(one: Floats, other: Floats) -> bool:
    """A flat channel is like any other."""
    if not len(one) == len(other) == COMPARED_SAMPLES:
        return False
    return bool(np.ptp(one[1:]) > SAME_UV and np.allclose(one, other, rtol=0, atol=SAME_UV))


def copies_among(listing: Listing, recordings: Iterable[Recording]) -> set[Recording]:
    """Those that begin with the samples of another of their name, each with a warning. One with labels is no copy."""
    sessions = defaultdict(list)
    for recording in recordings:
        if recording.source and _suffix(recording) in _PREFERRED and not listing.unchecked:
            sessions[_session(recording)].append(recording)
    copies = set()
    for namesakes in sessions.values():
        suffixes = set(map(_suffix, namesakes))
        if len(suffixes) < 2 or not suffixes & {".csv", ".zip"}:
            continue
        openings = {recording: _opening(recording) for recording in namesakes}
        namesakes.sort(key=lambda r: (-len(r.seizures), not _in_table(r), _PREFERRED.index(_suffix(r))))
        for kept, copy in combinations(namesakes, 2):
            if (
                copy not in copies
                and _suffix(kept) != _suffix(copy)
                and _same(openings[kept], openings[copy])
            ):
                copies.add(copy)
                listing.used.add(listing.root / copy.name)
                text = (
                    f"{copy.name} begins with the same samples as {kept.name}, and is left out as its copy."
                )
                listing.warnings.append(Notice(text, "copy in another format", copy.name))
    return copies
