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


def implied_electrodes(channels: object, recordings: Sequence[Recording]) -> tuple[str, ...]:
    """A headset's preset of channels means its usual wiring too, where the files name none of those channels."""
    preset = channels.strip().lower() if isinstance(channels, str) else ""
    if preset not in WIRINGS:
        return ()
    named = any(derivation(name, each.channels) for each in recordings for name in PRESETS[preset])
    numbered = all(_NUMBERED.search(item.name) for each in recordings for item in each.channels if item.eeg)
    return WIRINGS[preset] if numbered and not named else ()


def wired(recording: Recording, electrodes: Sequence[str]) -> Recording:
    """The recording with these electrodes on its EEG inputs, in their order. Further inputs are not used."""
    if not (electrodes and recording.source):
        return recording
    inputs = [place for place, each in enumerate(recording.channels) if each.eeg or each.bad]
    if len(electrodes) > len(inputs):
        names = ", ".join(recording.channels[place].name for place in inputs) or "none"
        raise InputError(
            f"--electrodes names {len(electrodes)} inputs, and {recording.name} has {len(inputs)} of EEG: {names}."
        )
    channels = list(recording.channels)
    unused = ["-"] * (len(inputs) - len(electrodes))
    for place, label in zip(inputs, [*electrodes, *unused], strict=True):
        old = channels[place]
        new = replace(channel(label, old.rate_hz), rails_uv=old.rails_uv)
        channels[place] = new.marked_bad("its file") if old.bad else new
    return replace(recording, channels=tuple(channels))


def with_electrodes(corpus: Corpus, electrodes: Sequence[str]) -> Corpus:
    patients = (
        replace(patient, recordings=tuple(wired(each, electrodes) for each in patient.recordings))
        for patient in corpus.patients
    )
    return replace(corpus, patients=tuple(patients))
