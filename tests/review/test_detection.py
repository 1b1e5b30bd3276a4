import csv
import os
import shutil

import mne
import needs
import numpy as np
import pytest
from commands import call, preictal
from recordings import noise, write, write_discontinuous, write_edf

from preictal.compiler.host import HostLibrary
from preictal.compress import pretrained
from preictal.core import InputError, Run
from preictal.core.pipeline import Reference
from preictal.eeg import inspect
from preictal.eeg.channels import PRESETS
from preictal.review import detect
from preictal.train import evaluate, inference

TEMPORAL = PRESETS["temporal"]
SZCORE_HEADER = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration"


def times(events):
    return [(each.onset_s, each.duration_s) for each in events]


def tree(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    return pretrained("temporal", 256, out=tmp_path_factory.mktemp("shipped") / "run").run


@pytest.fixture(scope="module")
def found(night):
    return detect(night)


def test_it_finds_the_seizure_and_says_what_it_took_and_when_it_was_blind(found):
    (scanned,) = found.recordings
    assert (scanned.recording, scanned.channels, scanned.rate_hz) == ("night.edf", TEMPORAL, 256)
    assert [each.recording for each in found.events if 3154 < each.onset_s < 3184] == ["night.edf"]
    assert len(scanned.blind) == 2 and 24 < found.blind_s < 48
    assert found.simulated and not found.files


def test_its_alarms_are_the_reference_s_and_the_run_is_left_alone(night, found, shipped, monkeypatch):
    before = tree(shipped.path)
    assert detect(night, run=shipped).events == found.events
    assert tree(shipped.path) == before
    assert found.recordings[0].model_hash == shipped.pipeline().hash
    by_reference = evaluate(shipped, night)
    assert by_reference.events == found.events and not by_reference.labelled
    monkeypatch.setattr(inference, "COMPILED_FROM", 0)
    compiled = evaluate(shipped, night)
    assert np.array_equal(compiled.decisions["int8"].logits, by_reference.decisions["int8"].logits)


@pytest.mark.parametrize("stored", ["format-1/run", "format-2/pretrained", "format-3/run"])
def test_the_host_s_library_equals_the_reference_in_every_field(stored):
    pipeline = Run.open(needs.ROOT / "tests/fixtures" / stored).pipeline()
    front, rng = pipeline.front_end, np.random.default_rng(0)
    raw = rng.normal(0, 200, (front.window + 90 * front.hop, len(front.channels))).astype(np.int16)
    raw[10 * front.hop : 70 * front.hop] = -32768
    library, other = HostLibrary(pipeline), HostLibrary(pipeline)
    library.start(3600)
    first = library.push(raw[:1001])
    other.start()  # which must not reset the first
    made, wanted = type(first).join([first, library.push(raw[1001:])]), Reference(pipeline, 3600).push(raw)
    assert len(set(wanted.score)) > 1 and wanted.fault.any()
    for name, values in vars(wanted).items():
        assert np.array_equal(getattr(made, name), values), name


def test_a_raw_is_read_as_it_is_in_memory_and_gets_annotations(night, found, shipped):
    raw = mne.io.read_raw_edf(night, verbose="error").crop(3000, 3300).load_data(verbose="error")
    result = detect(raw)
    (event,) = result.events
    assert event.onset_s + 3000 == pytest.approx(found.events[-1].onset_s, abs=2)
    raw.set_annotations(result.annotations())
    assert list(raw.annotations.description) == ["alarm"]
    assert raw.annotations.onset[0] - raw.first_time == event.onset_s
    assert list(found.annotations().description).count("BAD_no_signal") == 2

    raw.set_annotations(mne.Annotations([154], [61], ["seizure"]))
    assert inspect(raw).patients[0].seizures[0].onset_s == 154
    assert evaluate(shipped, raw).int8["events"]["detected"] == 1
    raw.apply_function(lambda volts: 0 * volts)
    assert detect(raw).blind_s > 290 and evaluate(shipped, raw).int8["events"]["detected"] == 0
    with pytest.raises(InputError, match="a path or an MNE Raw, not ndarray"):
        detect(np.zeros((4, 1000)))


def test_a_folder_is_scanned_file_by_file_whatever_its_labels_and_bad_files(night, found, tmp_path):
    for name in ("a/night.edf", "b/deep/night.edf"):
        (tmp_path / "eeg" / name).parent.mkdir(parents=True)
        shutil.copy(night, tmp_path / "eeg" / name)
    write(tmp_path / "eeg/seizures.csv", "no table at all")
    write(tmp_path / "eeg/broken.edf", "no EDF")
    write_edf(tmp_path / "eeg/heart.edf", channels=["ECG"])
    result = detect(tmp_path / "eeg", events=tmp_path / "tables")
    assert [each.recording for each in result.recordings] == ["a/night.edf", "b/deep/night.edf"]
    assert times(result.events) == 2 * times(found.events)
    assert "broken.edf" in result.warnings[0] and "heart.edf was not scanned" in result.warnings[1]
    assert (tmp_path / "tables/b/deep/night_events.tsv").is_file()
    with pytest.raises(InputError, match="Name one"):
        result.annotations()
    with pytest.raises(InputError, match="for one recording"):
        detect(tmp_path / "eeg", events=tmp_path / "one.tsv")
    with pytest.raises(InputError, match="no EEG channel"):
        detect(tmp_path / "eeg/heart.edf")


def test_gaps_and_stretches_too_short_for_an_alarm_count_as_unseen(tmp_path):
    stamps_s = [*range(60), *range(100, 110), *range(200, 260)]
    path = write_discontinuous(tmp_path / "gaps.edf", stamps_s, channels=TEMPORAL, rate_hz=256)
    (scanned,) = detect(path).recordings
    assert times(scanned.blind) == [(60, 40), (100, 10), (110, 90)]


def test_numbered_inputs_are_named_by_electrodes_or_by_a_headset_s_preset(tmp_path, shipped):
    live = [(f"CH{number}", noise(60, 256, number)) for number in range(1, 9)]
    path = write_edf(tmp_path / "board.edf", 60, channels=live)
    named = detect(path, electrodes="F7,T7,-,P7,F8,T8,P8")
    assert named.recordings[0].channels == TEMPORAL
    assert inspect(path, electrodes="cyton").patients[0].channels[:3] == ("FP1", "FP2", "C3")
    assert detect(path, channels="cyton").recordings[0].channels == PRESETS["cyton"]
    assert len(evaluate(shipped, path, electrodes="F7,T7,P7").windows)
    with pytest.raises(InputError, match=r"names 9 inputs, and board\.edf has 8"):
        detect(path, electrodes=list("ABCDEFGHI"))
    with pytest.raises(InputError, match="T7 is named twice"):
        detect(path, electrodes="T3,T7")
    with pytest.raises(InputError, match=r"cannot supply the run's F7-T7.*--electrodes"):
        detect(path, run=shipped)
    with pytest.raises(InputError, match="preictal pretrained --channels CH1,CH2"):
        evaluate(shipped, path)
    with pytest.raises(InputError, match="Did you mean 'temporal'"):
        pretrained("temporl", 256, out=tmp_path / "run")


def test_szcore_s_table_is_written_for_two_seconds_by_a_user_without_a_home(tmp_path):
    path = write_edf(tmp_path / "in/short.edf", 2, channels=["F7-Avg", "T3-Avg"], rate_hz=256)
    variables = {
        k: v for k, v in os.environ.items() if not k.endswith(("_CACHE", "_CACHE_HOME", "_CACHE_DIR"))
    }
    done = preictal(
        "detect", path, "--events", tmp_path / "out/x.tsv", env=variables | {"HOME": str(path / "home")}
    )
    assert "too short for any alarm" in done.stderr and "100.0% of the time" in done.stdout
    assert [each.name for each in (tmp_path / "out").iterdir()] == ["x.tsv"]
    row = "0.00\t2.00\tbckg\tn/a\tn/a\t2022-06-14 09:30:00\t2.00"
    assert (tmp_path / "out/x.tsv").read_text().splitlines() == [SZCORE_HEADER, row]


def test_szcore_s_table_has_the_alarms_and_replaces_no_file_of_the_user_s(night, found, tmp_path):
    for _ in range(2):
        detect(night, events=tmp_path / "x.tsv")
    rows = list(csv.DictReader((tmp_path / "x.tsv").open(), delimiter="\t"))
    assert [(float(row["onset"]), float(row["duration"])) for row in rows] == times(found.events)
    assert {row["eventType"] for row in rows} == {"sz"} and len(list(tmp_path.iterdir())) == 1
    for name, option in (("notes.tsv", "events"), ("review/events.csv", "out")):
        write(tmp_path / name, "mine")
        with pytest.raises(InputError, match="left as it is"):
            detect(night, **{option: tmp_path / name.split("/")[0]})
        assert (tmp_path / name).read_text() == "mine"


def test_evaluate_lists_the_alarms_of_a_short_unlabelled_file_and_gives_no_scores(tmp_path):
    data = needs.shared("cases/recordings/short-recording-no-alarms/data/s55.edf")
    run = pretrained("temporal", 128, out=tmp_path / "run").run
    out, _ = call("evaluate", run.path, data, "--events", tmp_path / "tables")
    assert "raises 1 alarm" in out and "0:00:3" in out and "F1" not in out
    assert "\tsz\t" in (tmp_path / "tables/int8/s55_events.tsv").read_text()
