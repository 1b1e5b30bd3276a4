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


def _preference(recording: Recording) -> tuple[int, bool, int]:
    """The copy that is kept comes first: the one with the labels, or else the one in the better format."""
    in_table = any(reading.in_table for reading in recording.readings)
    return -len(recording.seizures), not in_table, _PREFERRED.index(_suffix(recording))


def _opening(recording: Recording) -> Floats:
    """The first samples of the first channel of EEG."""
    index = next((index for index, channel in enumerate(recording.channels) if channel.eeg), None)
    if index is None or recording.source is None:
        return np.empty(0)
    count = round(recording.recorded_s * recording.channels[index].rate_hz)
    return np.nan_to_num(recording.source.read([index], 0, min(count, COMPARED_SAMPLES)).ravel())


def _same(one: Floats, other: Floats) -> bool:
    """Flat openings never count as the same, since they say nothing of their session."""
    if not len(one) == len(other) == COMPARED_SAMPLES:
        return False
    return bool(np.ptp(one[1:]) > SAME_UV and np.allclose(one, other, rtol=0, atol=SAME_UV))


def _copies_in_session(listing: Listing, namesakes: list[Recording]) -> set[Recording]:
    suffixes = {_suffix(recording) for recording in namesakes}
    if len(suffixes) < 2 or not suffixes & {".csv", ".zip"}:
        return set()
    openings = {recording: _opening(recording) for recording in namesakes}
    copies = set()
    for kept, copy in combinations(sorted(namesakes, key=_preference), 2):
        if copy not in copies and _suffix(kept) != _suffix(copy) and _same(openings[kept], openings[copy]):
            copies.add(copy)
            listing.used.add(listing.root / copy.name)
            text = f"{copy.name} begins with the same samples as {kept.name}, and is left out as its copy."
            listing.notices.append(Notice(text, "copy in another format", copy.name))
    return copies


def copies_among(listing: Listing, recordings: Iterable[Recording]) -> set[Recording]:
    """Those that begin with the samples of another of their name, each with a warning."""
    if listing.unchecked:
        return set()
    sessions = defaultdict(list)
    for recording in recordings:
        if recording.source and _suffix(recording) in _PREFERRED:
            sessions[_session(recording)].append(recording)
    copies = set()
    for namesakes in sessions.values():
        copies |= _copies_in_session(listing, namesakes)
    return copies
