"""Runs whose data was read before some labels and channels were understood.

The channels of format 1 are named as they were then, so that the model gets the samples that it was trained
on. Where a label has been corrected since, the user is told.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from ...core.errors import InputError
from ..channels import Channel, channel, derivation
from ..corpus import Corpus, Reading
from ..formats.annotations import NOTE, UNKNOWN_TEXT
from ..formats.meanings import END, OTHER
from ..formats.packets import WithLosses
from ..notices import CHANNELS, LABELS, Notice, listed

LAST_UNCHECKED_FORMAT = 2
"""Up to this format of its data, a run may have been trained on dismissed rows, or on a headset's damaged ones."""
_SEIZURE = re.compile(
    r"(?<![a-z])(seizures?|sz|seiz|(fn|gn|sp|cp|ab|tn|tc|my)sz|ictal|crisis?|anfall)(?![a-z])"
)
_DENIED = re.compile(r"(?<![a-z])(no|non|not|pre|post|inter|before|after)[\s_-]*(a )?(seiz|sz|ictal)|free")
_END = re.compile(r"(?<![a-z])(end|ends|ended|offset|stop|stops|off|over)(?![a-z])")


def former_channel(item: Channel) -> Channel:
    """The channel as format 1 took it, by its label alone. Its remark tells what is now known against that."""
    if not item.name:
        return item
    former = channel(item.label, item.rate_hz, voltage=item.voltage)
    renamed = f"is really the contact {item.name}" if former.name != item.name else ""
    return replace(former, remark=item.remark or renamed)


def _changed(reading: Reading) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", reading.text).lower()
    counted = reading.in_table or bool(_SEIZURE.search(words) and not _DENIED.search(words))
    if reading.read_as == END and not _END.search(words):
        return True
    return counted == (reading.read_as in (OTHER, UNKNOWN_TEXT, NOTE))


def corrected_labels(corpus: Corpus) -> str | None:
    """What is now read otherwise than for format 1, and how to go on. None if nothing in this corpus is."""
    readings = dict.fromkeys(
        f"{reading.text!r} is read as {reading.read_as!r}"
        for recording in corpus.recordings
        for reading in recording.readings
        if _changed(reading)
    )
    causes = [*readings, *(f"{name} is used" for name in corpus.corrections)]
    if not causes:
        return None
    return (
        f"The labels in {corpus.root} have changed since training: an earlier release of preictal read them "
        f"otherwise, and now {listed(causes, 6)}. The run's model and its stored scores rest on the old labels. "
        "Check the corrected ones with `preictal inspect DATA`, and train again. To score this model against them, "
        "pass the data by name: `preictal evaluate RUN DATA`."
    )


def check_no_losses(corpus: Corpus) -> None:
    """Lost samples once had no places. They move those after them, which the fingerprint of a part need not show."""
    for recording in corpus.recordings:
        if isinstance(recording.source, WithLosses):
            raise InputError(f"The samples or times of {recording.name} have changed since training.")


def unchecked_warning(corpus: Corpus) -> str:
    text = (
        f"This run keeps {corpus.root} as it was read in training, with rows that a table says are no seizures, or "
        "with damage in a headset's file. `preictal inspect DATA` shows how it is read now. Train again, or pass the "
        "data by name to score this model against that."
    )
    return Notice(text, rank=LABELS)


def former_warnings(corpus: Corpus, channels: Sequence[str]) -> list[str]:
    """Warnings that a run of format 1 takes channels, or passes over labels, as a new run would not."""
    remarks = dict.fromkeys(
        f"{name} {montage[index].remark}"
        for montage in dict.fromkeys(recording.channels for recording in corpus.recordings)
        for name in channels
        for index, _ in derivation(name, montage) or ()
        if montage[index].remark
    )
    warnings: list[str] = []
    if remarks:
        text = (
            f"This run takes its channels as an earlier release read them, but {listed(remarks, 6)}. Train again "
            "to correct that."
        )
        warnings.append(Notice(text, rank=CHANNELS))
    if any(
        re.search(r"(\.csv_bi|\.tse|\.tse_bi|_a1\.tsv) looks like labels", text) for text in corpus.warnings
    ):
        text = (
            f"This run was trained before the label files of TUSZ and SeizeIT1 were read, and {corpus.root} has "
            "some. Its patients and labels are kept as they were. Train again to use those files."
        )
        warnings.append(Notice(text, rank=LABELS))
    return warnings
