"""What a hostile reviewer would look for."""

import shutil
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from recordings import START, noise, write_corpus, write_edf, write_table
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

from preictal.core.decision import Policy
from preictal.core.errors import InputError
from preictal.eeg import simulate
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.labels import foretelling
from preictal.eeg.dataset.preparation import fold_names, prepare
from preictal.eeg.dataset.settings import LabelRules, Settings
from preictal.eeg.scoring.scores import decide, score

RULES = LabelRules(horizon_s=30, occurrence_s=200, lead_gap_s=200, postictal_s=60)
FIVE = [[], [(100, 20)], [(500, 20)], [], [(300, 20)], [(400, 20)], [(450, 20)], []]


def parts(data):
    return data.train, data.validation, data.test


def files(part):
    return [segment.recording.name for segment in part.segments]


def folds(corpus, settings):
    return [
        prepare(corpus, replace(settings, fold=fold)) for fold in range(len(fold_names(corpus, settings)))
    ]


def assert_apart(data):
    """No sample, no seizure and no seizure's preictal period is in two parts."""
    for first, second in combinations(parts(data), 2):
        for a in first.segments:
            for b in (b for b in second.segments if b.patient == a.patient):
                assert (
                    min(a.start_s + a.duration_s, b.start_s + b.duration_s) - max(a.start_s, b.start_s) < 1e-6
                )
        assert not set(first.seizures) & set(second.seizures)
    assert all(part.seizures for part in parts(data))
    assert not data.leaky


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    return load(write_corpus(tmp_path_factory.mktemp("one"), {"p": FIVE}))


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    patients = {"chb01": FIVE, "chb02": FIVE, "chb03": FIVE[:2], "chb21": FIVE[:5]}
    return load(write_corpus(tmp_path_factory.mktemp("several"), patients))


def test_the_default_trains_on_the_past_and_tests_on_all_of_the_future(one):
    data = prepare(one, Settings())
    assert [files(part) for part in parts(data)] == [
        ["p/1.edf", "p/2.edf", "p/3.edf"],
        ["p/4.edf", "p/5.edf"],
        ["p/6.edf", "p/7.edf", "p/8.edf"],
    ]
    assert (len(data.test), int(data.test.labels.sum())) == (3 * 597, 2 * 21)


@pytest.mark.parametrize("task", ["detect", "predict"])
@pytest.mark.parametrize("seed", range(3))  # one for each length of file
def test_parts_share_nothing_wherever_seizures_and_file_ends_fall(tmp_path, task, seed):
    random = np.random.default_rng(seed)
    file_s, count = [(300, 24), (1200, 6), (7200, 1)][seed % 3]
    onsets_s = np.sort(random.choice(np.arange(60, 7100, 60), 10, replace=False))
    seizures = [[(t % file_s, 25) for t in onsets_s if t // file_s == index] for index in range(count)]
    corpus = load(write_corpus(tmp_path, {"p": seizures}, file_s, gap_s=seed, rate_hz=16))
    for split in ("chronological", "walk-forward", "leave-one-seizure-out"):
        tested = []
        for data in folds(corpus, Settings(task=task, split=split, labels=RULES, band_hz=(0.5, 6))):
            assert_apart(data)
            if split != "leave-one-seizure-out":
                assert data.train.end_s.max() < data.validation.end_s.min() <= data.validation.end_s.max()
                assert data.validation.end_s.max() < data.test.end_s.min()
            for seizure in data.test.seizures if task == "predict" else ():
                for part in (data.train, data.validation):
                    assert not part.usable[foretelling(part.end_s, seizure, RULES)].any()
            tested += data.test.seizures
        assert len(tested) == len(set(tested))


def test_each_seizure_has_its_fold(one):
    assert fold_names(one, Settings(split="walk-forward")) == ("seizure 3", "seizure 4", "seizure 5")
    left_out = folds(one, Settings(split="leave-one-seizure-out"))
    assert [[s.recording for s in data.test.seizures] for data in left_out] == [
        [f"p/{n}.edf"] for n in (2, 3, 5, 6, 7)
    ]
    with pytest.raises(InputError, match="no fold 3: this split has folds 0 to 2"):
        prepare(one, Settings(split="walk-forward", fold=3))


def test_one_long_recording_is_cut_between_seizures_and_says_so(tmp_path):
    data = prepare(load(write_corpus(tmp_path, {"p": [[(100, 20), (300, 20), (500, 20)]]})), Settings())
    assert [(s.offset_s, s.duration_s) for part in parts(data) for s in part.segments] == [
        (0, 210),
        (210, 200),
        (410, 190),
    ]
    assert "cuts p/1.edf between two seizures" in data.warnings[0]


def test_pooled_patients_are_each_split_in_time_and_scored_apart(several):
    data = prepare(several, Settings())
    assert_apart(data)
    assert (data.settings.split, data.test.patients) == ("pooled", ("chb01", "chb02", "chb21"))
    assert "chb03 has too few usable seizures to split, and is only trained on." in data.warnings
    result = score(data.test, decide(Policy(), data.test, 999 * (2 * data.test.labels[:, None] - 1)))
    assert [scores.events.detected for scores in result.patients.values()] == [2, 2, 1]
    assert result.events.detected == 5


def test_chb01_and_chb21_are_left_out_together(several):
    settings = Settings(split="leave-one-patient-out")
    assert fold_names(several, settings) == ("chb01+chb21", "chb02", "chb03")
    for data in folds(several, settings):
        assert_apart(data)
        assert data.test.patients == tuple(data.fold_name.split("+"))
        assert not set(data.test.patients) & {*data.train.patients, *data.validation.patients}


def test_what_is_adapted_on_has_no_labels_and_can_be_kept_from_the_test(several):
    data = prepare(several, Settings(split="leave-one-patient-out", fold=1, held_out="later"))
    assert data.unlabelled.end_s.max() < data.test.end_s.min()
    assert set(data.unlabelled.labels) == {-1}
    assert not data.unlabelled.seizures
    assert not any(segment.seizures or segment.recording.seizures for segment in data.unlabelled.segments)


def test_the_test_signal_has_no_say_in_what_is_learned_from(tmp_path):
    """Not even in the mains frequency, which is the one thing that preparing measures."""

    def prepared(test_hum_uv):
        for index, (hz, size_uv) in enumerate([(50, 20), (50, 20), (60, test_hum_uv)]):
            samples = noise(100, 256, index) + size_uv * np.sin(2 * np.pi * hz * np.arange(25600) / 256)
            write_edf(tmp_path / f"p/{index}.edf", 100, START.replace(hour=index), [("T7", samples)])
        return prepare(
            load(write_table(tmp_path, [(f"p/{index}.edf", 50, 20) for index in range(3)])), Settings()
        )

    quiet, loud = prepared(0), prepared(300)
    assert quiet.filter == loud.filter
    assert quiet.test.fingerprint != loud.test.fingerprint
    for before, after in zip(parts(quiet)[:2], parts(loud)[:2], strict=True):
        np.testing.assert_array_equal(before.filtered(slice(None)), after.filtered(slice(None)))


def test_a_copy_of_a_training_file_in_the_test_part_makes_the_scores_leaky(tmp_path):
    for index in range(2):
        write_edf(tmp_path / f"p/{index}.edf", started=None)
    shutil.copy(tmp_path / "p/0.edf", tmp_path / "p/2.edf")
    data = prepare(
        load(write_table(tmp_path, [(f"p/{index}.edf", 50, 20) for index in range(3)])), Settings()
    )
    assert data.leaky and data.test.leaky
    assert "p/2.edf is tested on, and is a copy of p/0.edf" in " ".join(data.warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (Settings(patients="chb03"), "needs 3 seizures.*chb03 has 1 such.*What would do: more recordings"),
        (Settings(task="predict"), "needs 3 lead seizures.*What would do.*a shorter occurrence period"),
        (Settings(split="walk-forward"), "for one patient. Pass --patient with one of: chb01"),
        (Settings(split="leave-one-patient-out", patients="chb01,chb21"), "2 or more people"),
        (Settings(split="by-file"), "is for clips"),
        (Settings(window_s=1000), "longer than every recording"),
    ],
)
def test_a_split_that_cannot_be_made_says_what_would_do(several, settings, message):
    with pytest.raises(InputError, match=message):
        prepare(several, settings)


def test_a_corpus_without_seizures_says_where_to_list_them(tmp_path):
    with pytest.raises(InputError, match=r"No seizures are marked.*seizures.csv"):
        prepare(load(write_edf(tmp_path / "a.edf")), Settings())


@pytest.mark.parametrize(("duration_s", "split"), [(10, "chronological"), (38, "by-file")])
def test_short_files_are_clips_only_if_each_is_mostly_of_one_class(tmp_path, duration_s, split):
    write_corpus(tmp_path, {"p": [[], [(2, duration_s)]] * 3}, file_s=40, gap_s=3600)
    assert prepare(load(tmp_path), Settings()).settings.split == split


def test_a_shuffled_split_is_marked_as_leaky_and_has_no_event_scores(one):
    shuffled = folds(one, Settings(split="shuffled"))
    tested = np.concatenate([data.test.end_s[data.test.usable] for data in shuffled])
    assert len(tested) == len(set(tested)) == 8 * 597
    data = shuffled[0]
    assert len({t for part in parts(data) for t in part.end_s[part.usable]}) == 8 * 597
    result = score(data.test, decide(Policy(), data.test, np.zeros((len(data.test), 1), np.int64)))
    assert (result.leaky, result.events) == (True, None)
    assert "leaky" in data.warnings[0]


def neighbours_auc(corpus, split):
    """The test AUC of a classifier that looks for the training windows with the most similar spectrum."""

    def spectra(part):
        power = abs(np.fft.rfft(part.filtered(np.flatnonzero(part.usable)), axis=1)[:, :512]) ** 2
        return np.log1p(power.reshape(len(power), 8, 64, -1).mean(axis=2)).reshape(len(power), -1)

    data = prepare(corpus, Settings(task="predict", split=split, window_s=16, hop_s=16))
    model = KNeighborsClassifier(15).fit(spectra(data.train), data.train.labels[data.train.usable])
    return roc_auc_score(data.test.labels[data.test.usable], model.predict_proba(spectra(data.test))[:, 1])


def test_shuffling_finds_a_preictal_state_in_drifting_eeg_that_has_none(tmp_path):
    areas = []
    for seed in range(5):
        folder = simulate(
            tmp_path / str(seed),
            patients=1,
            channels=2,
            effect=0,
            drift=2,
            clustering=0,
            rate_hz=64,
            seed=seed,
        ).path
        areas.append([neighbours_auc(load(folder), split) for split in ("chronological", "shuffled")])
    honest, shuffled = np.transpose(areas)
    assert abs(honest.mean() - 0.5) < 0.1
    assert shuffled.min() > 0.9
