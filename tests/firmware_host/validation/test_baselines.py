import json
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from commands import call
from devices import image_of, turn_over, with_weights

from preictal.core import CheckFailed, InputError
from preictal.core.run import Run
from preictal.firmware_host import validate
from preictal.firmware_host.validation import baselines
from preictal.firmware_host.validation.junit import write_junit


@pytest.fixture(scope="module")
def saved(compressed_run, m4_elf, tmp_path_factory):
    folder = tmp_path_factory.mktemp("baseline")
    validate(
        shutil.copytree(compressed_run, folder / "run"),
        image=m4_elf,
        decisions=10,
        save_baseline=folder / "b",
    )
    return (folder / "b").read_text()


@pytest.fixture
def baseline(saved, tmp_path):
    path = tmp_path / "base line.json"
    path.write_text(saved)
    return path


def edit(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def failed_cases(path):
    return {case.get("name") for case in ElementTree.parse(path).iter("testcase") if len(case)}


def test_the_same_image_passes_on_every_metric(run, m4_elf, baseline, tmp_path):
    result = validate(run, image=m4_elf, decisions=10, baseline=baseline, junit=tmp_path / "r.xml")
    assert {check.metric for check in result.checks} == set(baselines.TOLERANCES)
    assert ElementTree.parse(tmp_path / "r.xml").getroot().get("tests") == "17"
    assert failed_cases(tmp_path / "r.xml") == set()


def test_excerpts_are_judged_by_the_scores_of_all_the_data(run, native_elf, saved):
    scores, metrics = validate(run, board="native", image=native_elf).scores, json.loads(saved)["metrics"]
    assert metrics["auc"]["value"] == scores["auc"]
    assert metrics["event_sensitivity"]["value"] == scores["events"]["sensitivity"] > 0


def test_a_detector_that_rings_later_or_earlier_or_sees_less_fails(run, m4_elf, baseline):
    better_by = {"early_alarms": 1, "detection_latency_s": 2, "blind_share": 0.01}

    def make_better(data):
        for metric, amount in better_by.items():
            data["metrics"][metric]["value"] -= amount

    edit(baseline, make_better)
    with pytest.raises(CheckFailed) as failure:
        validate(run, image=m4_elf, decisions=10, baseline=baseline)
    assert [line.partition(" is ")[0] for line in str(failure.value).splitlines()] == [
        f"Regression: {metric}" for metric in better_by
    ]


def test_a_slower_image_fails_with_a_table_and_is_not_saved(run, pipeline, baseline, saved, tmp_path):
    slow = image_of(pipeline, "qemu-m4", tmp_path, streaming=False).elf
    options = "--baseline", baseline, "--save-baseline", baseline, "--junit", tmp_path / "r.xml"
    out, error = call("validate", run, "--image", slow, "--decisions", 10, *options, status=1)
    assert "WORSE" in next(line for line in out.splitlines() if line.startswith("mean_latency"))
    assert "Regression: mean_latency" in error and "0 mismatches" in out
    assert {"mean_latency", "worst_latency"} <= failed_cases(
        tmp_path / "r.xml"
    ) and baseline.read_text() == saved


@pytest.mark.parametrize(("harm", "metric"), [("weights", "auc"), ("always on", "time_in_alarm")])
def test_a_worse_model_fails(harm, metric, run, pipeline, baseline, tmp_path):
    always_on = replace(pipeline, policy=replace(pipeline.policy, threshold=0))
    worse = with_weights(pipeline, -1, turn_over)[0] if harm == "weights" else always_on
    Run.open(run).save_pipeline(worse, Run.open(run).compression())
    with pytest.raises(CheckFailed, match=metric):
        validate(run, image=image_of(worse, "qemu-m4", tmp_path).elf, decisions=10, baseline=baseline)


@pytest.mark.parametrize(
    ("change", "message"), [({"board": "qemu-m33"}, "another board"), ({"unit": "cycles"}, "another unit")]
)
def test_another_board_or_unit_is_not_compared(change, message, run, m4_elf, baseline):
    edit(baseline, lambda data: data.update(change))
    with pytest.raises(InputError, match=message):
        validate(run, image=m4_elf, baseline=baseline)


def test_other_data_is_not_compared(run, m4_elf, baseline, sim):
    with pytest.raises(InputError, match="other data"):
        validate(run, sim, image=m4_elf, baseline=baseline)


def test_edited_tolerances_count_and_stay(run, m4_elf, baseline):
    edit(baseline, lambda data: data["metrics"].update(ram_bytes={"value": 1000, "tolerance": "9000%"}))
    validate(run, image=m4_elf, decisions=5, baseline=baseline, save_baseline=baseline)
    entry = json.loads(baseline.read_text())["metrics"]["ram_bytes"]
    assert entry["tolerance"] == "9000%" and entry["value"] > 1000


@pytest.mark.parametrize(
    ("metric", "tolerance", "value", "passed"),
    [
        ("ram_bytes", "2%", 102, True),
        ("ram_bytes", "2%", 103, False),
        ("ram_bytes", 0, 50, True),
        ("ram_bytes", 5, None, False),
        ("auc", 1, 99, True),
        ("auc", 1, 98.9, False),
        ("auc", 0, float("nan"), False),
    ],
)
def test_a_figure_may_be_worse_by_its_tolerance_and_no_more(metric, tolerance, value, passed):
    baseline = baselines.StoredFigures("b", None, "", "", {metric: baselines.Entry(100, tolerance)})
    assert baselines.compare(baseline, {metric: value})[0].passed is passed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "newer preictal"),
        ({"kind": "run"}, "not a baseline"),
        ({"metrics": {}}, "would pass anything"),
        ({"metrics": {"ram_byte": {"value": 1, "tolerance": 0}}}, "Did you mean 'ram_bytes'"),
        ({"metrics": {"auc": {"value": float("nan"), "tolerance": 0}}}, "finite"),
        ({"metrics": {"auc": {"value": 1, "tolerence": 0}}}, "tolerance"),
        *(
            ({"metrics": {"auc": {"value": 1, "tolerance": bad}}}, "tolerance of auc")
            for bad in (-1, "2,5%", True, None, float("inf"), float("nan"), -(10**400))
        ),
    ],
)
def test_a_damaged_baseline_is_refused(change, message, baseline):
    edit(baseline, lambda data: data.update(change))
    with pytest.raises(InputError, match=message):
        baselines.read_baseline(baseline)


@pytest.mark.parametrize("option", ["save_baseline", "junit"])
def test_other_files_are_never_overwritten(option, run):
    before = (run / "run.json").read_bytes()
    with pytest.raises(InputError, match="left as it is"):
        validate(run, **{option: run / "run.json"})
    assert (run / "run.json").read_bytes() == before


def test_text_stays_text_in_the_report(tmp_path):
    write_junit(tmp_path / "r.xml", "a<b", {"case": '</failure>&"\x00\udcff'}, {})
    assert ElementTree.parse(tmp_path / "r.xml").find(".//failure").text == '</failure>&"\\x00\\udcff'
