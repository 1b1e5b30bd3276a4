"""Cutting a patient's timeline into parts that share out both its seizures and its background."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...core.arrays import Bools, Floats, Int64, thinning
from ..corpus import Patient
from .blocks import MIN_NEGATIVES, LabelledTimeline, Piece, pieces_of
from .labels import TOLERANCE_S
from .settings import Settings

ENOUGH_BACKGROUND_H = 2
SHORTAGE_COST = 3
"""A part without any of the background that it needs is as bad as missing the wanted shares by this much."""
INSIDE_COST = 0.5
"""And so is cutting a recording."""
MAX_CUTS = 300
"""Of each kind of place, so many are tried, since every pair of them is costed."""
STEP_S = 600
"""Inside a recording, cuts are tried this far apart, and keep half as far from its end and from any seizure."""


def _candidates_s(patient: Patient, timeline: LabelledTimeline, settings: Settings) -> Floats:
    """Ends of recordings, and places within them that touch no seizure, preictal period or recovery."""
    recordings = [recording for recording in patient.recordings if recording.source]
    margin_s = STEP_S / 2
    grid_s: list[float] = []
    for recording in recordings:
        grid_s.extend(np.arange(recording.start_s + STEP_S, recording.end_s - margin_s, STEP_S))
    if not timeline.seizures:  # then even a short recording can be shared out
        for recording in recordings:
            grid_s += [recording.start_s + recording.duration_s * tenth / 10 for tenth in range(1, 10)]

    rules = settings.labels
    predicts = settings.task == "predict"
    lead_s = settings.window_s or 0
    if predicts:
        lead_s += rules.horizon_s + rules.occurrence_s
    ends_s = np.array([recording.end_s for recording in recordings[:-1]])
    inside_s = np.array(grid_s)
    for seizure in timeline.seizures:
        needed_from_s = seizure.onset_s - lead_s if predicts else seizure.onset_s
        ends_s = ends_s[(ends_s <= needed_from_s) | (ends_s >= seizure.end_s)]
        before_s = seizure.onset_s - lead_s - margin_s
        after_s = seizure.end_s + max(rules.postictal_s or 0, margin_s)
        inside_s = inside_s[(inside_s <= before_s) | (inside_s >= after_s)]
    kinds = (ends_s, inside_s, np.array(timeline.cuts))
    return np.unique(np.concatenate([times_s[thinning(len(times_s), MAX_CUTS)] for times_s in kinds]))


def _inside_recordings(patient: Patient, times_s: Floats) -> Bools:
    inside = np.zeros(len(times_s), bool)
    for recording in patient.recordings:
        if recording.source:
            inside |= (recording.start_s < times_s) & (times_s < recording.end_s)
    return inside


def _choices(cuts: int, parts: int) -> Int64:
    """The indices of each single cut for two parts, and of each pair of cuts for three."""
    if parts == 2:
        return np.arange(cuts)[:, None]
    return np.column_stack(np.triu_indices(cuts, 1))


def shared_out(patient: Patient, settings: Settings, shares: Sequence[float]) -> list[list[Piece]] | None:
    """Two or three parts in time order, as near to these shares as can be. None if some part would lack a class.

    A patient with no seizures at all has only background to share.
    """
    timeline = LabelledTimeline.of(patient, settings)
    cuts_s = _candidates_s(patient, timeline, settings)
    negatives_s = timeline.ends_s[timeline.labels == 0]
    if not len(cuts_s) or not len(negatives_s):
        return None

    # From here on, each array has a row for every way to choose the cuts, and most have a column for every part.
    choices = _choices(len(cuts_s), parts=len(shares))
    edges_s = np.pad(cuts_s[choices], [(0, 0), (1, 1)], constant_values=(-math.inf, math.inf))
    onsets_s = np.array([timeline.seizures[index].onset_s for index in timeline.anchors])
    seizures = np.diff(np.searchsorted(onsets_s, edges_s))
    first_ends_s = edges_s[:, :-1] + (settings.window_s or 0) - TOLERANCE_S
    last_ends_s = edges_s[:, 1:] + TOLERANCE_S
    negatives = np.searchsorted(negatives_s, last_ends_s) - np.searchsorted(negatives_s, first_ends_s)
    possible = np.all(negatives >= MIN_NEGATIVES, axis=1)
    if timeline.seizures:
        possible &= np.all(seizures > 0, axis=1)
    if not possible.any():
        return None

    off_shares = abs(seizures / max(len(onsets_s), 1) - shares) + abs(negatives / len(negatives_s) - shares)
    needed = min(ENOUGH_BACKGROUND_H * 3600 / (settings.hop_s or 1), min(shares) * len(negatives_s) / 2)
    shortage = (1 - negatives / needed).clip(0).sum(axis=1)
    cuts_inside = _inside_recordings(patient, cuts_s)[choices].sum(axis=1)
    cost = off_shares[:, 1:].sum(axis=1)  # the first part's share follows from the others'
    cost += SHORTAGE_COST * shortage + INSIDE_COST * cuts_inside
    best_s = edges_s[np.argmin(np.where(possible, cost.round(2), np.inf))].tolist()
    return [pieces_of(patient, start_s, stop_s) for start_s, stop_s in pairwise(best_s)]
