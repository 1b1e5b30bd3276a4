"""The default splits on the real timelines of CHB-MIT and Siena, from their annotations alone."""

from dataclasses import replace

import needs
import numpy as np
import pytest

from preictal.core import InputError
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.blocks import LabelledTimeline
from preictal.eeg.dataset.preparation import background_warnings
from preictal.eeg.dataset.record import PARTS
from preictal.eeg.dataset.settings import POSTICTAL_S, LabelRules, Settings
from preictal.eeg.dataset.splits import make_folds


def background_hours(corpus, task):
    """By patient, and then by part. Patients with too few seizures for a split are left out."""
    settings = Settings(task=task, window_s=8, hop_s=8, labels=LabelRules(postictal_s=POSTICTAL_S[task]))
    for patient in corpus.patients:
        recordings = {r.name: replace(r, source=bool(r.spans)) for r in patient.recordings}
        patient = replace(patient, recordings=tuple(recordings.values()))
        try:
            (split,) = make_folds(replace(corpus, patients=(patient,)), settings)
        except InputError:
            continue
        line, hours = LabelledTimeline.of(patient, settings), dict.fromkeys(PARTS, 0)
        for part in PARTS:
            for piece in getattr(split, part):
                recording = recordings[piece.recording]
                edges_s = recording.start_s + np.array([piece.start_s, piece.stop_s or recording.duration_s])
                hours[part] += np.diff(np.searchsorted(line.ends_s[line.labels == 0], edges_s))[0] * 8 / 3600
        yield patient.id, hours


@pytest.mark.parametrize(("task", "most_short"), [("detect", 5), ("predict", 4)])
def test_most_chbmit_cases_get_hours_of_background_in_each_part_and_the_rest_a_warning(task, most_short):
    cases = dict(background_hours(load(needs.shared("data/chbmit-annotations")), task))
    short = {id: hours for id, hours in cases.items() if min(hours.values()) < 2}
    # In those that remain, the seizures come so close together that no cut in time gives more.
    assert len(cases) >= 18 and len(short) <= most_short
    for id, hours in cases.items():
        assert bool(background_warnings(task, hours)) == (id in short)


def test_siena_shares_out_the_little_that_it_has_and_says_how_little():
    cases = dict(background_hours(load(needs.shared("data/siena-annotations")), "detect"))
    (warning,) = background_warnings("detect", cases["PN00"])
    assert "min in the validation part" in warning.text
