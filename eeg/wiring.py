"""Naming the electrodes on a recording's inputs, where its file only numbers them."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ..core.errors import InputError
from .channels import PRESETS, WIRINGS, channel, derivation
from .corpus import Corpus, Recording

_NUMBERED = re.compile(r"^(EXG|EEG|CH|CHAN|CHANNEL|INPUT| |_)*\d+$")


def electrode_names(electrodes: str | Sequence[str] | None) -> tuple[str, ...]:
    """From a list, text with commas or a headset's name. A `-` stands for an input that is not used."""
    if isinstance(electrodes, str):
        electrodes = WIRINGS.get(electrodes.strip().lower(), electrodes.split(","))
    labels = tuple(label.strip() for label in electrodes or ())
    names = [channel(label).name for label in labels]
    for place, name in enumerate(names):
        if name and name in names[:place]:
            raise InputError(f"The electrode {name} is named twice in --electrodes.")
    return labels


def _numbers_its_inputs(recording: Recording) -> bool:
    return all(_NUMBERED.search(stored.name) for stored in recording.channels if stored.eeg)


def implied_electrodes(channels: object, recordings: Sequence[Recording]) -> tuple[str, ...]:
    """A headset's preset of channels means its usual wiring too, where the files name none of those channels."""
    preset = channels.strip().lower() if isinstance(channels, str) else ""
    if preset not in WIRINGS:
        return ()
    for recording in recordings:
        has_some = any(derivation(name, recording.channels) for name in PRESETS[preset])
        if has_some or not _numbers_its_inputs(recording):
            return ()
    return WIRINGS[preset]


def wired(recording: Recording, electrodes: Sequence[str]) -> Recording:
    """The recording with these electrodes on its EEG inputs, in their order. Further inputs are not used."""
    if not (electrodes and recording.source):
        return recording
    inputs = [place for place, stored in enumerate(recording.channels) if stored.eeg or stored.bad]
    if len(electrodes) > len(inputs):
        names = ", ".join(recording.channels[place].name for place in inputs) or "none"
        raise InputError(
            f"--electrodes names {len(electrodes)} inputs, and {recording.name} has {len(inputs)} of EEG: {names}."
        )
    channels = list(recording.channels)
    unused = ["-"] * (len(inputs) - len(electrodes))
    for place, label in zip(inputs, [*electrodes, *unused], strict=True):
        stored = channels[place]
        renamed = replace(channel(label, stored.rate_hz), rails_uv=stored.rails_uv)
        channels[place] = renamed.marked_bad("its file") if stored.bad else renamed
    return replace(recording, channels=tuple(channels))


def with_electrodes(corpus: Corpus, electrodes: Sequence[str]) -> Corpus:
    patients = []
    for patient in corpus.patients:
        recordings = tuple(wired(recording, electrodes) for recording in patient.recordings)
        patients.append(replace(patient, recordings=recordings))
    return replace(corpus, patients=tuple(patients))
