"""The shipped detector, as a user without data meets it."""

import json

import needs
import numpy as np
import pytest
from commands import call
from interpreter import hard_inputs, run_tflite_micro

from preictal.compress import compress, pretrained
from preictal.core import CheckFailed, InputError
from preictal.core.decision import State
from preictal.core.frontend.filtering import MISSING
from preictal.core.graph.reference import run_graph
from preictal.core.pipeline import Reference
from preictal.eeg.dataset.stored import open_data
from preictal.export import export
from preictal.firmware_host import validate
from preictal.report import report
from preictal.train import evaluate, train
from preictal.train.retargeting import SHIPPED_RUN


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    return pretrained("temporal", 250, out=tmp_path_factory.mktemp("pretrained") / "run").run


@pytest.fixture(scope="module")
def seizure(four):
    """Raw samples of a real seizure, which the detector has learned from, after a minute of background."""
    windows = open_data(four, needs.shared("data/siena-spliced/PN00/PN00-1.edf"))
    assert windows.leaky
    return np.concatenate(list(windows.segments[0].raw()))


def test_it_is_exact_on_the_m4_on_real_eeg_and_in_tflite_micro(four):
    needs.program("qemu-system-arm")
    files = export(four, board="qemu-m4")
    checked = validate(four, needs.shared("data/siena-spliced/PN00/PN00-1.edf"), board="qemu-m4")
    assert files.streams and checked.decisions > 100 and checked.mismatches == 0
    assert files.library_ram_bytes == four.compression()["ram_bytes"] and files.onnx_int8_lsb <= 2
    graph, tflite = four.pipeline().graph, (files.folder / "tflite-micro/model.tflite").read_bytes()
    inputs = hard_inputs(graph)[:, 0]
    np.testing.assert_array_equal(run_tflite_micro(tflite, inputs), run_graph(graph, inputs))


@pytest.mark.parametrize("stuck", [0, 32767, MISSING])
def test_a_dead_channel_changes_no_decision_of_the_others(four, seizure, stuck, tmp_path):
    one = pretrained("F8-T8", 250, out=tmp_path).run
    broken = seizure.copy()
    broken[:, [0, 1, 3]] = stuck
    got, wanted = Reference(four.pipeline()).push(broken), Reference(one.pipeline()).push(seizure[:, 2:3])
    np.testing.assert_array_equal(got.logits, wanted.logits)
    assert got.alarm.any() and State.NO_SIGNAL not in got.state


def test_electrodes_that_fall_off_and_return_raise_no_alarm(four, seizure):
    calm = np.tile(seizure[: 55 * 250], (3, 1))
    calm[20 * 250 : 40 * 250, 0], calm[70 * 250 : 100 * 250] = 32767, 77
    made = Reference(four.pipeline()).push(calm)
    assert not made.alarm.any() and 30 < np.sum(made.state == State.NO_SIGNAL) < 45


@pytest.mark.parametrize(
    ("channels", "rate_hz"), [("C3-P3,C4-P4", 100), ("C3-P3,C4-P4", 173.61), ("C4-P4,C3-P3", 512)]
)
def test_other_rates_find_the_same_seizure(channels, rate_hz, tmp_path):
    run = pretrained(channels, rate_hz, out=tmp_path).run
    result = evaluate(run, needs.shared("data/chbmit-onsets/chb01/chb01_03.edf"))
    assert (result.int8["events"]["detected"], result.int8["events"]["time_in_alarm"]) == (1, 0)
    assert result.int8["auc"] == pytest.approx(result.float["auc"], abs=0.01)


def test_it_takes_32_channels_to_the_device(tmp_path):
    run = pretrained([f"E{number}" for number in range(32)], 128, out=tmp_path).run
    assert validate(run, board="native", decisions=20).mismatches == 0


def test_it_needs_no_data_to_be_reported_or_held_against_a_budget(tmp_path, sim):
    said = json.loads(
        call("pretrained", "--channels", "temporal", "--rate", 128, "--out", tmp_path, "--json")[0]
    )
    assert [each.answer for each in report(tmp_path).verdict[2:]] == ["Not known", "None here"]
    assert compress(tmp_path, board="nrf52840-dk").model_hash == said["model_hash"]
    assert "ROC area" not in call("compress", tmp_path)[0]
    with pytest.raises(CheckFailed, match="no data to prune with"):
        compress(tmp_path, ram="1KiB")
    assert "has no test data of its own" in call("evaluate", tmp_path, status=2)[1]
    call("evaluate", tmp_path, sim, "--threshold", 0)
    assert report(tmp_path).verdict[2].answer == "No"


def test_it_is_personalised_on_other_channels_at_another_rate(sim, tmp_path):
    trained = train(sim, out=tmp_path, init="pretrained", patient="sim01", channels="F7-T7", epochs=1)
    notes = trained.run.manifest.training
    assert notes["carried_over"] >= trained.parameters and trained.run.manifest.front_end.rate_hz == 128
    assert trained.test["auc"] > 0.9


@pytest.mark.parametrize(
    ("channels", "rate_hz", "message"),
    [
        ("temporal", 50, "64 to 2,048 Hz"),
        ([f"E{n}" for n in range(33)], 250, "1 to 32"),
        ("F7,F7", 250, "twice"),
    ],
)
def test_what_it_cannot_take_is_refused_and_writes_nothing(channels, rate_hz, message, tmp_path):
    with pytest.raises(InputError, match=message):
        pretrained(channels, rate_hz, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_only_a_model_of_any_montage_can_be_the_source(compressed_run, tmp_path):
    with pytest.raises(InputError, match="tied to its channels"):
        pretrained("temporal", 250, out=tmp_path, source=compressed_run)


def test_the_shipped_run_names_no_folder():
    assert '"/' not in (SHIPPED_RUN / "run.json").read_text()
