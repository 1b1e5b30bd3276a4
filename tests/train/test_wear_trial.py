import json

import edfio
import pytest
from commands import call

from preictal.eeg import simulate
from preictal.eeg.simulation.wear import CONDITIONS
from preictal.firmware_host import stream, validate
from preictal.report import report
from preictal.train import evaluate


def test_each_condition_is_scored_beside_the_clean_figures_and_reported_as_simulated(run, sim):
    rows = json.loads(call("evaluate", run, sim, "--patient", "sim01", "--wear", "--json")[0])["wear"]
    by_name = {row["condition"]: row for row in rows}
    assert list(by_name) == ["clean", *CONDITIONS] and all(row["simulated"] for row in rows)
    assert by_name["clean"]["caught"] == by_name["lost-packets"]["caught"] == by_name["rails"]["caught"] > 0
    assert by_name["returning"]["blind_share"] > by_name["clean"]["blind_share"] + 0.02
    assert len({row["auc"] for row in rows}) > 5
    page = report(run).file.read_text(encoding="utf-8")
    assert "Simulated wear" in page and CONDITIONS["brushing"].description in page


def test_an_alarm_that_is_always_on_catches_nothing_and_rings_in_every_stretch(run, tmp_path):
    simulate(tmp_path / "eeg", patients=1, hours=0.4, seizures=1, rate_hz=128)
    result = evaluate(run, tmp_path / "eeg", threshold=0, wear="walking")
    events = result.int8["events"]
    assert (events["detected"], events["latency_s"]) == (1, None)
    assert events["audible_false_alarms"] > 5 * (events["false_alarms"] + events["early_alarms"])
    for row in result.wear:
        assert row.caught == 0 and row.ringing == row.stretches > 0


@pytest.fixture
def unseen_seizure(sim, tmp_path):
    """A recording whose electrodes are off for two minutes round its seizure."""
    name, onset_s, duration_s = (sim / "seizures.csv").read_text().splitlines()[1].split(",")
    edf, rate_hz = edfio.read_edf(sim / name), 128
    for signal in edf.signals:
        signal.digital[(int(onset_s) - 10) * rate_hz : (int(onset_s) + 110) * rate_hz] = 0
    (tmp_path / "eeg/p").mkdir(parents=True)
    edf.write(tmp_path / "eeg/p/off.edf")
    (tmp_path / "eeg/seizures.csv").write_text(f"file,onset,duration\np/off.edf,{onset_s},{duration_s}\n")
    return tmp_path / "eeg"


def test_evaluate_stream_and_the_report_say_what_was_not_seen(run, unseen_seizure):
    scored, streamed = evaluate(run, unseen_seizure), stream(run, unseen_seizure, board="native")
    assert scored.int8["blind_seizures"] == streamed.blind_seizures == streamed.faults == 1
    assert scored.int8["blind_share"] == streamed.blind_share > 0.1
    said = "and for 1 of the seizures (p/off.edf)"
    assert all(any(said in warning for warning in each.warnings) for each in (scored, streamed))
    assert said in report(run, data=unseen_seizure).file.read_text(encoding="utf-8")


@pytest.mark.parametrize("amplifier", [None, "ads1299"])
def test_simulated_wear_mutes_channels_and_the_device_stays_exact(run, tmp_path, amplifier):
    simulate(tmp_path / "eeg", patients=1, hours=0.6, seizures=0, rate_hz=250, wear=True)
    checked = validate(run, tmp_path / "eeg", board="native", amplifier=amplifier)
    assert checked.mismatches == 0 and checked.scores["blind_share"] > 0
    assert max(each["share"] for each in checked.scores["muted_channels"]) > 0.025
