"""A run's data, opened again; and other data for it."""

import json
import os
import shutil

import numpy as np
import pytest
from recordings import noise, write, write_corpus, write_edf, write_table

from preictal.core.decision import Policy
from preictal.core.errors import InputError
from preictal.core.frontend.features import Standardize
from preictal.core.frontend.front_end import FrontEnd
from preictal.core.records import plain
from preictal.core.run import Manifest, Run
from preictal.eeg.corpora.loading import load
from preictal.eeg.dataset.preparation import prepare
from preictal.eeg.dataset.record import PARTS, data_record
from preictal.eeg.dataset.settings import Settings
from preictal.eeg.dataset.stored import open_data, open_part


def make_run(data, folder, unchecked=False, **settings):
    dataset = prepare(load(data, settings.get("annotations"), unchecked=unchecked), Settings(**settings))
    front_end = FrontEnd(
        dataset.channels, dataset.uv_per_count, dataset.filter, dataset.window, dataset.hop, Standardize()
    )
    manifest = Manifest(
        "detect", dataset.classes, 1, front_end, Policy(), plain(dataset.record(folder)), {}, {}, {}
    )
    Run.create(folder, manifest, {"weight": np.zeros(1)})
    return dataset


@pytest.fixture
def data(tmp_path):
    return write_corpus(tmp_path / "work/data", {"p": [[(50, 20)], [(20, 10), (80, 10)]]}, 100)


@pytest.fixture
def run(data):
    make_run(data, data.parent / "run")
    return data.parent / "run"


@pytest.mark.parametrize("split", ["chronological", "shuffled"])
def test_each_part_opens_as_it_was(data, tmp_path, split):
    dataset = make_run(data, tmp_path / "run", split=split)
    for name in PARTS:
        before, after = getattr(dataset, name), open_part(tmp_path / "run", name)
        assert after.leaky == (split == "shuffled")
        np.testing.assert_array_equal(after.labels, before.labels)
        np.testing.assert_array_equal(after.filtered(slice(None)), before.filtered(slice(None)))


def test_the_typed_record_holds_all_that_the_manifest_says_of_the_data(run):
    opened = Run.open(run)
    assert plain(data_record(opened)) == opened.manifest.data


def test_data_is_found_when_it_moves_with_the_run_or_is_pointed_to(run, tmp_path, monkeypatch):
    expected = open_part(run, "test").fingerprint
    moved = run.parent.rename(tmp_path / "autre dossier é")
    assert open_part(moved / "run", "test").fingerprint == expected
    (moved / "data").rename(tmp_path / "elsewhere")
    with pytest.raises(InputError, match=r"is no longer there.*PREICTAL_DATA"):
        open_part(moved / "run", "test")
    monkeypatch.setenv("PREICTAL_DATA", str(tmp_path / "elsewhere"))
    assert open_part(moved / "run", "test").fingerprint == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda data: (data / "seizures.csv").write_text("file,onset,duration\np/2.edf,70,10"),
            "have changed",
        ),
        (lambda data: os.truncate(data / "p/2.edf", 6000), "have changed"),
        (lambda data: (data / "p/2.edf").unlink(), "p/2.edf is no longer in"),
    ],
)
def test_test_data_that_has_changed_is_refused(data, run, change, message):
    change(data)
    with pytest.raises(InputError, match=message):
        open_part(run, "test")


def test_scores_on_a_training_file_are_leaky_under_any_name(data, run, tmp_path):
    renamed = shutil.copy(data / "p/1.edf", tmp_path / "new.edf")
    assert open_data(run, renamed).leaky
    assert "leaky" in open_data(run, data).warnings[-1]
    assert not open_data(run, write_edf(tmp_path / "other.edf")).leaky


def test_the_uci_table_is_leaky_for_a_model_that_learned_from_bonn(tmp_path):
    random = np.random.default_rng(0)
    for name in ("S001", "S002", "S003", "Z001", "Z002", "Z003"):
        np.savetxt(tmp_path / f"{name}.txt", random.integers(-99, 99, 400), "%d")
    make_run(tmp_path, tmp_path / "run")
    header = ",".join(f"X{number}" for number in range(1, 179))
    (tmp_path / "uci.csv").write_text(f"id,{header},y\nX1.V1.1,{'5,7,' * 89}1\n")
    assert open_data(tmp_path / "run", tmp_path / "uci.csv").leaky


def test_other_data_is_brought_to_the_runs_montage_and_rate(run, tmp_path):
    windows = open_data(
        run, write_edf(tmp_path / "a.edf", 10, channels=("EEG T3-REF", "EEG F7-REF"), rate_hz=200)
    )
    assert windows.filtered(slice(None)).shape == (7, 128, 1)
    with pytest.raises(InputError, match="named 'F7-T7'"):
        open_data(run, write_edf(tmp_path / "b.edf", channels=("C3",)))
    with pytest.raises(InputError, match="as long as the model's window of 4 s"):
        open_data(run, write_edf(tmp_path / "c.edf", 3))


def as_format(run, format):
    manifest = json.loads((run / "run.json").read_text())
    manifest["data"]["format"] = format
    del manifest["front_end"]["filter"]["contact"]
    (run / "run.json").write_text(json.dumps(manifest))
    return run


THREE = [(onset_s, 20, "seizure") for onset_s in (40, 140, 240)]


def test_a_run_keeps_the_rules_that_settle_its_annotations(tmp_path):
    data = write_edf(tmp_path / "p/a.edf", 300, notes=[(*note[:2], "roham") for note in THREE]).parent
    make_run(data, tmp_path / "run", annotations=("roham=seizure",))
    assert len(open_part(tmp_path / "run", "test").seizures) == 1
    other = open_data(tmp_path / "run", write_edf(tmp_path / "q/a.edf", 300, notes=THREE))
    assert other.warnings == ()


def test_a_run_of_format_1_gets_the_contact_that_it_called_t7(tmp_path):
    data = write_edf(tmp_path / "p/a.edf", 300, channels=[f"T{n}" for n in range(1, 9)], notes=THREE).parent
    make_run(data, tmp_path / "third", channels="T3", offset="opening")
    third = open_part(as_format(tmp_path / "third", 2), "test").filtered(slice(None))
    seventh = make_run(data, tmp_path / "run", channels="T7", offset="opening").test.filtered(slice(None))
    windows = open_part(as_format(tmp_path / "run", 1), "test")
    assert np.array_equal(windows.filtered(slice(None)), third)
    assert abs(np.corrcoef(third.ravel(), seventh.ravel())[0, 1]) < 0.1
    assert "T7 is really the contact T3" in windows.warnings[0]


def test_a_run_of_format_1_says_which_corrected_label_changes_its_data(tmp_path):
    data = write_edf(tmp_path / "p/a.edf", 300, notes=[*THREE, (5, 10, "Crise")]).parent
    make_run(data, tmp_path / "run", annotations=("Crise=other",), offset="opening")
    manifest = tmp_path / "run/run.json"
    manifest.write_text(manifest.read_text().replace('"Crise=other"', ""))
    run = as_format(tmp_path / "run", 1)
    assert "'Crise' is read as 'seizure'" in open_part(run, "test").warnings[0]
    with pytest.raises(InputError, match=r"'Crise' is read as 'seizure'.*train again"):
        open_part(run, "train")


def test_a_run_from_before_lost_samples_had_places_keeps_its_samples(tmp_path):
    rows = [
        f"{row % 256}" + f", {uv:.2f}" * 4 for row, uv in enumerate(noise(600, 64)) if row not in (70, 71)
    ]
    write(tmp_path / "data/p/a.txt", "\n".join(["%OpenBCI Raw EEG Data", "%Sample Rate = 64 Hz", *rows, ""]))
    data = write_table(tmp_path / "data", [("p/a.txt", onset_s, 20) for onset_s in (50, 200, 350, 500)])
    dataset = make_run(data, tmp_path / "run", unchecked=True)
    manifest = json.loads((tmp_path / "run/run.json").read_text())
    manifest["data"]["format"] = 2
    (tmp_path / "run/run.json").write_text(json.dumps(manifest))
    for part in PARTS:
        stored, trained = open_part(tmp_path / "run", part), getattr(dataset, part)
        assert [s.recording.recorded_s for s in stored.segments] == [
            s.recording.recorded_s for s in trained.segments
        ]
        assert any("as it was read in training" in warning for warning in stored.context.warnings)
