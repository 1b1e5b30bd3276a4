"""Cutting a patient's timeline between seizures, into the blocks that a split deals out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Floats, Int64
from ..corpus import Patient
from .labels import TOLERANCE_S, TimedSeizure, between, foretelling, label_windows, timed_seizures
from .settings import Settings

MIN_NEGATIVES = 5
"""The negative windows that a block needs to stand alone as a part."""


@dataclass(frozen=True)
class Piece:
    """A recording, or the stretch of it from `start_s` to `stop_s`."""

    recording: str
    start_s: float = 0.0
    stop_s: float | None = None


@dataclass(frozen=True)
class Block:
    """A stretch of a timeline with at least one seizure to learn from, and the quiet time before it."""

    start_s: float
    stop_s: float
    seizures: int


def pieces_of(patient: Patient, start_s: float = -math.inf, stop_s: float = math.inf) -> list[Piece]:
    """The patient's signal between two times of their timeline."""
    pieces = []
    for recording in patient.recordings:
        if recording.source and recording.start_s < stop_s and recording.end_s > start_s:
            from_s = max(start_s - recording.start_s, 0.0)
            to_s = stop_s - recording.start_s if stop_s < recording.end_s else None
            pieces.append(Piece(recording.name, from_s, to_s))
    return pieces


def pieces_of_blocks(patient: Patient, blocks: Sequence[Block]) -> list[Piece]:
    """Neighbouring blocks join, so that the device is not reset between them."""
    joined: list[Block] = []
    for block in blocks:
        if joined and joined[-1].stop_s == block.start_s:
            joined[-1] = replace(joined[-1], stop_s=block.stop_s)
        else:
            joined.append(block)
    return [piece for block in joined for piece in pieces_of(patient, block.start_s, block.stop_s)]


def _end_of_recording_s(patient: Patient, time_s: float) -> float:
    """The end of the recording that holds this time, or the time itself if none does."""
    for recording in patient.recordings:
        if recording.source and recording.start_s < time_s <= recording.end_s:
            return recording.end_s
    return time_s


def _cut_s(patient: Patient, before: TimedSeizure, after: TimedSeizure, settings: Settings) -> float:
    """Where to cut between two seizures: at the end of a recording if that will do. No preictal period is cut."""
    boundary_s = _end_of_recording_s(patient, before.end_s)
    if settings.task != "predict":
        return boundary_s if boundary_s <= after.onset_s else (before.end_s + after.onset_s) / 2
    rules = settings.labels
    recovered_s = min(before.end_s + (rules.postictal_s or 0), after.onset_s)
    preictal_from_s = after.onset_s - rules.horizon_s - rules.occurrence_s - (settings.window_s or 0)
    return boundary_s if boundary_s <= max(recovered_s, preictal_from_s) else recovered_s


def _window_ends_s(patient: Patient, window_s: float, hop_s: float) -> Floats:
    ends_s: list[Floats] = [np.empty(0)]
    for recording in patient.recordings:
        if not recording.source:
            continue
        for span in recording.spans:
            in_span_s = np.arange(window_s, span.duration_s + TOLERANCE_S, hop_s)
            ends_s.append(recording.start_s + span.offset_s + in_span_s)
    return np.concatenate(ends_s)


@dataclass(frozen=True, eq=False)
class LabelledTimeline:
    """A patient's decisions and their labels, from the headers alone.

    `anchors` index the seizures that have positive windows. `cuts` lie between each two of those.
    """

    ends_s: Floats
    labels: Int64
    seizures: tuple[TimedSeizure, ...]
    anchors: list[int]
    cuts: list[float]

    @classmethod
    def of(cls, patient: Patient, settings: Settings) -> Self:
        window_s = settings.window_s or 0.0
        ends_s = _window_ends_s(patient, window_s, settings.hop_s or 1.0)
        seizures = timed_seizures(patient, settings.labels.lead_gap_s)
        labels = label_windows(ends_s, window_s, seizures, settings.task, settings.labels)

        def has_positives(seizure: TimedSeizure) -> bool:
            if settings.task == "predict":
                return seizure.lead and 1 in labels[foretelling(ends_s, seizure, settings.labels)]
            return 1 in labels[between(ends_s, seizure.onset_s, seizure.end_s + window_s)]

        anchors = [index for index, seizure in enumerate(seizures) if has_positives(seizure)]
        cuts = [_cut_s(patient, seizures[index - 1], seizures[index], settings) for index in anchors[1:]]
        return cls(ends_s, labels, seizures, anchors, cuts)


def seizure_blocks(patient: Patient, settings: Settings) -> list[Block]:
    """Seizures with too little quiet time between them share a block."""
    timeline = LabelledTimeline.of(patient, settings)
    if not timeline.anchors:
        return []

    def has_negatives(start_s: float, stop_s: float) -> bool:
        rows = between(timeline.ends_s, start_s + (settings.window_s or 0), stop_s)
        return bool(np.sum(timeline.labels[rows] == 0) >= MIN_NEGATIVES)

    blocks = []
    start_s = -math.inf
    seizures = 1
    for cut_s in timeline.cuts:
        if has_negatives(start_s, cut_s) and has_negatives(cut_s, math.inf):
            blocks.append(Block(start_s, cut_s, seizures))
            start_s = cut_s
            seizures = 0
        seizures += 1
    return [*blocks, Block(start_s, math.inf, seizures)]
