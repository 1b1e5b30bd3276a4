"""The shipped detector knows the people of the public corpora by name, in whatever cut they come."""

import json
import shutil

import needs
import pytest

from preictal.compress import pretrained
from preictal.eeg.dataset.stored import open_data

FORMER = needs.ROOT / "tests/fixtures/format-2"


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    return pretrained("F7-T7", 128, out=tmp_path_factory.mktemp("seen") / "run").run


def copied(folder, name):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    return shutil.copy(FORMER / "eeg/sim01/sim01_001.edf", folder / name)


@pytest.mark.parametrize(
    ("name", "learned"),
    [
        ("chb01_03.edf", "some of these recordings"),
        ("PN00-1.edf", "some of these recordings"),
        ("chb05_39.edf", "recordings of chb05"),
        ("chb21_19.edf", "recordings of chb01"),
        ("sub-chb24_run-2_eeg.edf", "recordings of chb24"),
        ("PN10-4.5.6.edf", "recordings of pn10"),
        ("chb04_05.edf", None),
        ("PN05-2.edf", None),
        ("chb011.edf", None),
        ("sub-01_eeg.edf", None),
    ],
)
def test_a_file_is_known_by_its_record_or_its_person(shipped, tmp_path, name, learned):
    windows = open_data(shipped, copied(tmp_path, name))
    assert windows.leaky == bool(learned)
    assert any(f"validated on {learned}, so" in warning for warning in windows.warnings) == bool(learned)


@pytest.mark.parametrize(("title", "leaky"), [("BIDS CHB-MIT Scalp EEG Database", True), ("Our ward", False)])
def test_a_bids_copy_is_known_by_its_description(shipped, tmp_path, title, leaky):
    path = copied(tmp_path, "sub-08/ses-01/eeg/sub-08_ses-01_task-szMonitoring_run-00_eeg.edf")
    (tmp_path / "dataset_description.json").write_text(json.dumps({"Name": title}))
    assert open_data(shipped, path).leaky == leaky


def test_the_detector_that_was_shipped_in_format_2_knows_them_too(tmp_path):
    assert open_data(FORMER / "pretrained", copied(tmp_path, "chb03_17.edf")).leaky
