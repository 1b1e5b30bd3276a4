"""The Bonn sets (Andrzejak et al. 2001): a text file of one channel for each clip."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.text import read_text
from ..channels import channel
from ..corpus import Recording, Seizure, unbroken
from ..formats.opening import MemorySource
from ..notices import Notice
from .listing import ByPatient, Listing

RATE_HZ = 173.61
FILE_PATTERN = r"[ZONFS]\d{3}\.txt"
SIMULTANEOUS = 0.5
"""Clips that correlate more than this are neighbouring electrodes at one time. Most pairs are near 0."""
MAX_COMPARED = 2000
"""The work grows with the square of the number of clips. Bonn has 500."""
MIN_COMPARED_SAMPLES = 2000
"""Short clips correlate by chance. Bonn's have 4,097 samples."""


def clip(name: str, samples: Floats, category: str, group: str) -> Recording:
    """A clip of the set `category`. Those of set S are a seizure throughout."""
    duration_s = len(samples) / RATE_HZ
    return Recording(
        name,
        (channel("EEG", RATE_HZ),),
        unbroken(duration_s),
        MemorySource(samples),
        (Seizure(0.0, duration_s, name),) if category == "S" else (),
        mains_hz=50,
        group=group,
        category=category,
    )


def with_groups(clips: list[Recording], originals: Mapping[str, Floats]) -> list[Recording]:
    """The clips, with one group for all whose originals were recorded together. Bonn does not say which were."""
    from scipy.sparse.csgraph import connected_components

    length = max(map(len, originals.values()), default=0)
    names = [name for name, samples in originals.items() if len(samples) == length and samples.std()]
    if not 2 <= len(names) <= MAX_COMPARED or length < MIN_COMPARED_SAMPLES:
        return clips
    alike = abs(np.corrcoef([originals[name] for name in names], dtype=np.float32)) > SIMULTANEOUS
    _, components = connected_components(alike, directed=False)
    first_names: dict[int, str] = {}
    groups = {}
    for name, component in zip(names, components.tolist(), strict=True):
        groups[name] = first_names.setdefault(component, name)
    return [replace(clip, group=groups.get(clip.group, clip.group)) for clip in clips]


def _numbers(text: str) -> Floats | None:
    try:
        values = np.array(text.split(), np.float32)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _samples(path: Path) -> Floats:
    text = read_text(path)[0]
    samples = _numbers(text)
    if samples is None:
        lines = enumerate(text.split("\n"), 1)
        number, line = next((number, line) for number, line in lines if _numbers(line) is None)
        raise InputError(f"{path}, line {number}: {line[:40]!r} is not a sample.")
    if not len(samples):
        raise InputError(f"{path} is empty.")
    return samples


def read(listing: Listing) -> ByPatient | None:
    if listing.recordings:  # S001.txt is then a note about a subject
        return None
    names: dict[str, str] = {}
    originals = {}
    for path in listing.matching(FILE_PATTERN):
        key = path.stem.upper()
        if key in names:
            text = f"{listing.name(path)} repeats {names[key]}, and is left out."
            listing.notices.append(Notice(text, "repeated clip", listing.name(path)))
        elif listing.take(path):
            names[key] = listing.name(path)
            originals[key] = _samples(path)
    clips = [clip(names[key], samples, key[0], key) for key, samples in originals.items()]
    return {"bonn": with_groups(clips, originals)} if clips else None
