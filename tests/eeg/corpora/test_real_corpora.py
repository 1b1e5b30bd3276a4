"""The public corpora, as they come."""

import re
from collections import defaultdict
from dataclasses import replace

import edfio
import mne
import needs
import numpy as np
import pytest

from preictal.core.errors import InputError
from preictal.eeg import inspect
from preictal.eeg.channels import PRESETS, derivation
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.defaults import resolve
from preictal.eeg.dataset.preparation import prepare
from preictal.eeg.dataset.settings import Settings
from preictal.eeg.dataset.splits import make_folds


def seizures(found):
    return [(s.recording, s.onset_s, s.duration_s) for patient in found.patients for s in patient.seizures]


def parts(data):
    return data.train, data.validation, data.test


@pytest.fixture(scope="module")
def chbmit():
    return inspect(needs.shared("data/chbmit-annotations"))


@pytest.fixture(scope="module")
def siena():
    return inspect(needs.shared("data/siena-annotations"))


def test_chbmit_has_its_198_seizures_where_the_summaries_put_them(chbmit):
    expected = []
    for summary in sorted(chbmit.path.glob("*/*-summary.txt")):
        for entry in summary.read_text().split("File Name: ")[1:]:
            times = [int(number) for number in re.findall(r"(\d+) seconds", entry)]
            name = f"{summary.parent.name}/{entry.split()[0]}"
            expected += [
                (name, start, end - start) for start, end in zip(times[::2], times[1::2], strict=True)
            ]
    assert len(expected) == 198
    assert sorted(seizures(chbmit)) == sorted(expected)
    assert ("chb01/chb01_03.edf", 2996, 40) in expected


def test_chbmit_warns_of_its_contradictions(chbmit):
    text = "\n".join(chbmit.warnings)
    assert "RECORDS-WITH-SEIZURES, line 35: chb07/chb07_18.edf has no seizure" in text
    assert "chb07-summary.txt, line 128: chb07/chb07_19.edf is not in" in text
    assert "chb01 and chb21 are one person" in text


def test_chbmit_clock_times_run_across_midnight_and_are_unknown_for_chb24(chbmit):
    chb01 = load(chbmit.path).select(["chb01"]).recordings
    assert chb01[1].start_s - chb01[0].end_s == 3
    assert all(recording.linked for recording in chb01[1:])
    assert 40 < chb01[-1].end_s / 3600 < 48
    assert chbmit.patients[0].seizures[0].time_of_day == "14:33:00"
    assert {seizure.time_of_day for seizure in chbmit.patients[23].seizures} == {None}


def test_one_patient_comes_without_the_warnings_of_others(chbmit):
    assert inspect(chbmit.path, patient="CHB02").warnings == ()
    assert len(inspect(chbmit.path, patient="chb07").warnings) == 2
    assert len(seizures(inspect(chbmit.path / "chb02"))) == 3
    with pytest.raises(InputError, match="Did you mean 'chb"):
        inspect(chbmit.path, patient="chb2")


def test_a_longer_lead_gap_leaves_fewer_lead_seizures(chbmit):
    # chb01's come 1.0 h, 11.1 h, 0.8 h, 2.2 h, 2.6 h and 5.4 h after the one before.
    assert inspect(chbmit.path, patient="chb01", lead_gap_s=4 * 3600).patients[0].lead_seizures == 3


def test_siena_has_its_24_seizures_counted_from_each_recording(siena):
    found = seizures(siena)
    assert len(found) == 24
    assert found[:3] == [
        ("PN00/PN00-1.edf", 1143, 70),
        ("PN00/PN00-2.edf", 1220, 54),
        ("PN00/PN00-3.edf", 765, 60),
    ]
    assert [s for s in found if "PN12-1.2" in s[0]] == [
        ("PN12/PN12-1.2.edf", 1312, 63),
        ("PN12/PN12-1.2.edf", 9570, 68),
    ]
    assert all(0 < onset_s < 86400 and 0 < duration_s < 300 for _, onset_s, duration_s in found)
    assert "O1" in siena.patients[0].channels


def test_siena_warns_of_its_contradictions(siena):
    assert re.search(r"PN00.txt, line 58: the seizure ends after .* last 60 s", siena.warnings[0])
    assert re.search(
        r"PN11.txt, line 40: there is no file PN11-.edf. It is read as PN11-1.edf", siena.warnings[1]
    )


def test_szcore_bids_has_20_seizures_and_no_real_times():
    found = inspect(needs.shared("data/bids-seizeit2"))
    expected = [
        (path.name.removesuffix("_events.tsv"), float(cells[0]), float(cells[1]))
        for path in found.path.rglob("*_events.tsv")
        for cells in (line.split("\t") for line in path.read_text().splitlines())
        if cells[2].startswith("sz")
    ]
    listed = [(name.split("/")[-1].removesuffix("_eeg.edf"), *times) for name, *times in seizures(found)]
    assert len(listed) == 20
    assert sorted(listed) == sorted(expected)
    assert {s.time_of_day for patient in found.patients for s in patient.seizures} == {None}


def test_mne_bids_gives_the_seizures_of_the_summary_it_was_made_from(chbmit):
    (patient,) = inspect(needs.shared("data/bids-chbmit")).patients
    original = chbmit.patients[1]
    assert [(s.onset_s, s.duration_s, s.time_of_day) for s in patient.seizures] == [
        (s.onset_s, s.duration_s, s.time_of_day) for s in original.seizures
    ]
    assert len(patient.seizures) == 3
    assert patient.hours == pytest.approx(original.hours, abs=0.001)


def test_annotations_alone_cannot_be_trained_on(chbmit):
    with pytest.raises(InputError, match=r"no signals.*preictal download chbmit"):
        prepare(load(chbmit.path), Settings())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "MB0400FU.EDF",
        "duplicate_channel_labels.edf",
        "test.bdf",
        "test_edf_stim_channel.edf",
        "test_uneven_samp.edf",
        "test_utf8.edf",
    ],
)
def test_a_vendors_file_gives_the_samples_that_edfio_gives(name):
    path = needs.shared(f"data/vendor-edf/{name}")
    (recording,) = load(path).recordings
    signals = (edfio.read_bdf if name.endswith("bdf") else edfio.read_edf)(path).signals
    assert len(recording.channels) == len(signals)
    for index, signal in enumerate(signals):
        expected = signal.data * {"V": 1e6, "mV": 1e3}.get(signal.physical_dimension, 1)
        assert recording.channels[index].rate_hz == pytest.approx(signal.sampling_frequency)
        assert round(recording.recorded_s * signal.sampling_frequency) == len(expected)
        ours = recording.source.read([index], 0, len(expected))[0]
        np.testing.assert_allclose(ours, expected, atol=0.01 + 1e-6 * abs(expected).max())


def test_a_file_of_annotations_alone_says_so():
    found = inspect(needs.shared("data/vendor-edf/SC4001EC-Hypnogram.edf"))
    assert "holds annotations alone, and no signal" in found.warnings[0]


def test_epilepsiae_gives_the_samples_that_mne_gives():
    corpus = load(needs.shared("data/epilepsiae-layout"))
    (recording,) = corpus.recordings
    expected = mne.io.read_raw_nicolet(recording.source.files[0], "eeg", verbose="error").get_data() * 1e6
    assert (corpus.kind, corpus.patients[0].id) == ("epilepsiae", "102")
    np.testing.assert_allclose(recording.source.read(range(29), 0, 512), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["PN00-5_sample", "bipolar", "chb01_01_sample", "unipolar"])
def test_the_double_banana_can_be_made_from_each_corpus(name):
    (recording,) = load(needs.shared(f"data/corpus-headers/{name}.edf")).recordings
    assert all(derivation(pair, recording.channels) for pair in PRESETS["double-banana"])


@pytest.fixture(scope="module")
def bonn():
    return load(needs.shared("data/bonn"))


def first_fold(corpus, **settings):
    """The recordings of its three parts. No sample is filtered."""
    by_name = {recording.name: recording for recording in corpus.recordings}
    fold = make_folds(corpus, resolve(corpus, Settings(**settings)))[0]
    return [[by_name[piece.recording] for piece in part] for part in parts(fold)]


def test_bonn_is_split_by_file_with_a_thousand_decisions_to_test_on(bonn):
    data = prepare(bonn, Settings())
    names = [{segment.recording.name for segment in part.segments} for part in parts(data)]
    assert (data.settings.split, bonn.continuous, data.leaky) == ("by-file", False, False)
    assert sum(map(len, names)) == len(set.union(*names)) == 500
    assert len(data.test) >= 1000
    assert all(data.test.labels[s.windows].all() == (s.recording.category == "S") for s in data.test.segments)


def test_no_bonn_file_is_tested_on_while_its_neighbouring_electrode_is_learned_from(bonn):
    train, validation, test = (
        np.array([clip.source.samples for clip in part]) for part in first_fold(bonn, seed=3)
    )
    assert abs(np.corrcoef(test, np.r_[train, validation])[: len(test), len(test) :]).max() < 0.501
    assert np.sum(np.triu(np.corrcoef(np.r_[train, validation, test]), 1) > 0.9) == 47


def test_the_rows_of_one_uci_source_file_stay_together_and_each_is_one_window(bonn):
    path = needs.shared("data/uci/Epileptic Seizure Recognition.csv")
    sources = [line.partition(",")[0].partition(".")[2] for line in path.read_text().splitlines()[1:]]
    corpus = load(path)
    fold = first_fold(corpus)
    parts_by_source = defaultdict(set)
    for index, part in enumerate(fold):
        for row in part:
            parts_by_source[sources[int(row.name.split()[1]) - 1]].add(index)
    assert len(parts_by_source) == 500
    assert {len(indices) for indices in parts_by_source.values()} == {1}
    assert sum(map(len, fold)) == 11500
    assert len({r.group for r in corpus.recordings}) == len({r.group for r in bonn.recordings})

    first_rows = replace(corpus.patients[0], recordings=corpus.patients[0].recordings[:100])
    data = prepare(replace(corpus, patients=(first_rows,)), Settings())
    assert sum(map(len, parts(data))) == 100


@pytest.mark.parametrize("patients", [(), ("chb01",), ("chb02",), ("chb03",)])
def test_the_clips_before_and_during_one_seizure_stay_together(patients):
    data = prepare(load(needs.shared("data/chbmit-clips")), Settings(patients=patients))
    assert (len(data.channels), data.settings.mains_hz, data.settings.split) == (21, 60, "by-file")
    for part in parts(data):
        names = [segment.recording.name for segment in part.segments]
        assert {name.replace("before", "during") for name in names} == {n for n in names if "during" in n}
        assert part.labels.mean() == 0.5


def test_clips_cannot_be_used_for_prediction(bonn):
    with pytest.raises(InputError, match="Prediction needs continuous recordings"):
        prepare(bonn, Settings(task="predict"))
