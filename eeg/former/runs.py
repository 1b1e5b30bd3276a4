"""Opening the data of a run of format 1 or 2, and telling the user what would now be read otherwise."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...core.errors import InputError
from ...core.frontend.front_end import FrontEnd
from ..channels import source_indices
from ..corpora.unused import UnusedLabels
from ..corpus import Corpus, Reading
from ..dataset.record import PARTS, DataRecord
from ..dataset.reopening import stored_part, training_corpus
from ..dataset.windows import Windows
from ..formats.annotations import NOTE, UNKNOWN_TEXT
from ..formats.meanings import END, OTHER
from ..formats.packets import WithLosses
from ..names import distinct
from ..notices import Notice, grouped, listed, on_channels, on_labels

LAST_FORMER_FORMAT = 2
"""Up to this format of its data, a run may have been trained on dismissed rows, or on a headset's damaged ones."""
_MAX_NAMED = 6
_UNREAD_ENDINGS = (".csv_bi", ".tse", ".tse_bi", "_a1.tsv")
"""The label files of TUSZ and SeizeIT1, which format 1 passed over."""

# The words by which format 1 read annotations.
_SEIZURE = re.compile(
    r"(?<![a-z])(seizures?|sz|seiz|(fn|gn|sp|cp|ab|tn|tc|my)sz|ictal|crisis?|anfall)(?![a-z])"
)
_DENIED = re.compile(r"(?<![a-z])(no|non|not|pre|post|inter|before|after)[\s_-]*(a )?(seiz|sz|ictal)|free")
_END = re.compile(r"(?<![a-z])(end|ends|ended|offset|stop|stops|off|over)(?![a-z])")


class Relabelled(InputError):
    """The data is as it was, but an earlier release misread its labels."""


def _was_read_otherwise(reading: Reading) -> bool:
    """Format 1 took every row of a table for a seizure, and every annotation with one of a few words."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", reading.text).lower()
    if reading.read_as == END and not _END.search(words):
        return True
    counted_then = reading.in_table or bool(_SEIZURE.search(words) and not _DENIED.search(words))
    counts_now = reading.read_as not in (OTHER, UNKNOWN_TEXT, NOTE)
    return counted_then != counts_now


def corrected_labels(corpus: Corpus) -> str | None:
    """What is now read otherwise than for format 1, and how to go on. None if nothing in this corpus is."""
    readings = distinct(
        f"{reading.text!r} is read as {reading.read_as!r}"
        for recording in corpus.recordings
        for reading in recording.readings
        if _was_read_otherwise(reading)
    )
    causes = [*readings, *(f"{name} is used" for name in corpus.corrections)]
    if not causes:
        return None
    return (
        f"The labels in {corpus.root} have changed since training: an earlier release of preictal read them "
        f"otherwise, and now {listed(causes, _MAX_NAMED)}. The run's model and its stored scores rest on the old "
        "labels. Check the corrected ones with `preictal inspect DATA`, and train again. To score this model against "
        "them, pass the data by name: `preictal evaluate RUN DATA`."
    )


def _channel_remarks(corpus: Corpus, channels: Sequence[str]) -> tuple[str, ...]:
    remarks = []
    for montage in distinct(recording.channels for recording in corpus.recordings):
        for name in channels:
            sources = [montage[index] for index in source_indices([name], montage)]
            remarks += [f"{name} {source.remark}" for source in sources if source.remark]
    return distinct(remarks)


def former_warnings(corpus: Corpus, channels: Sequence[str]) -> list[Notice]:
    """Warnings that a run of format 1 takes channels, or passes over labels, as a new run would not."""
    notices = []
    if remarks := _channel_remarks(corpus, channels):
        text = (
            f"This run takes its channels as an earlier release read them, but {listed(remarks, _MAX_NAMED)}. Train "
            "again to correct that."
        )
        notices.append(on_channels(text))
    unused = [notice.path for notice in corpus.notices if isinstance(notice, UnusedLabels)]
    if any(path.name.endswith(_UNREAD_ENDINGS) for path in unused):
        text = (
            f"This run was trained before the label files of TUSZ and SeizeIT1 were read, and {corpus.root} has "
            "some. Its patients and labels are kept as they were. Train again to use those files."
        )
        notices.append(on_labels(text))
    return notices


def _with_warnings(windows: Windows, warnings: Sequence[str]) -> Windows:
    return replace(windows, context=replace(windows.context, warnings=(*windows.warnings, *warnings)))


def _format_1_part(corpus: Corpus, record: DataRecord, part: str, front_end: FrontEnd) -> Windows:
    """Its labels are read by today's rules, so a part may have changed though no file has."""
    correction = corrected_labels(corpus)
    try:
        windows = stored_part(corpus, record, part, front_end)
    except InputError as error:
        if correction:
            raise Relabelled(correction) from error
        raise InputError(
            f"{error} If the files are as they were, this release reads their labels otherwise than the one that "
            "trained the run; `preictal inspect DATA` shows how."
        ) from error
    notices = former_warnings(corpus, front_end.channels)
    if correction:
        try:
            for other_part in PARTS:
                stored_part(corpus, record, other_part, front_end)
        except InputError:  # the model has learned from labels that were wrong
            notices.append(Notice(correction))
    return _with_warnings(windows, grouped(notices))


def _check_no_losses(corpus: Corpus) -> None:
    """Lost samples once had no places. They move those after them, which the fingerprint of a part need not show."""
    for recording in corpus.recordings:
        if isinstance(recording.source, WithLosses):
            raise InputError(f"The samples or times of {recording.name} have changed since training.")


def former_part(places: Sequence[Path], record: DataRecord, part: str, front_end: FrontEnd) -> Windows:
    """Where only the earlier reading of the files gives what the run was trained with, the run keeps that."""
    part_of = _format_1_part if record.format == 1 else stored_part
    try:
        corpus = training_corpus(record, places)
        _check_no_losses(corpus)
        return part_of(corpus, record, part, front_end)
    except InputError:
        with suppress(InputError):
            corpus = training_corpus(record, places, unchecked=True)
            warning = (
                f"This run keeps {corpus.root} as it was read in training, with rows that a table says are no "
                "seizures, or with damage in a headset's file. `preictal inspect DATA` shows how it is read now. "
                "Train again, or pass the data by name to score this model against that."
            )
            return _with_warnings(part_of(corpus, record, part, front_end), [warning])
        raise
