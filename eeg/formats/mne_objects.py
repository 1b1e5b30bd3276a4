"""An MNE Raw in memory as a recording, and events as its annotations."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..corpus import Recording
from .annotations import annotated
from .meanings import Vocabulary
from .opening import raw_recording


def is_raw(data: object) -> bool:
    """Whoever has a Raw has imported MNE, so nobody else waits for that."""
    mne = sys.modules.get("mne")
    return mne is not None and isinstance(data, mne.io.BaseRaw)


def open_raw_object(raw: Any, vocabulary: Vocabulary) -> Recording:
    """Its samples are read as they are now, and not from the file that it came from."""
    name = next((Path(file).name for file in raw.filenames if file), "raw")
    recording, notes = raw_recording(raw, name, Path(name), ())
    origins = (f"{name}, annotation {text!r} at {onset_s:g} s" for onset_s, _, text in notes)
    seizures, readings = annotated(notes, vocabulary, origins)
    return replace(recording, seizures=seizures, readings=readings)


def as_annotations(stretches: Sequence[tuple[float, float, str]]) -> Any:
    """From onsets, durations and texts. The onsets count from the first sample, as `Raw.set_annotations` takes them."""
    import mne

    onsets_s, durations_s, texts = ([each[column] for each in stretches] for column in range(3))
    return mne.Annotations(onsets_s, durations_s, texts)
