"""Live EEG from BrainFlow's synthetic and playback boards, and from a real LSL outlet."""

import csv
import json
import subprocess
import sys

import edfio
import needs
import numpy as np
import pytest
from commands import call

from preictal.compress import pretrained
from preictal.core import InputError
from preictal.eeg import inspect
from preictal.firmware_host import stream
from preictal.firmware_host.link.device import Device
from preictal.firmware_host.link.requests import DeviceReset
from preictal.firmware_host.sources.brainflow import load_brainflow

ELECTRODES = "F7,T3,T5,F8,T4,T6"


@pytest.fixture
def run(exported, tmp_path):
    return exported("native", tmp_path)


@pytest.fixture(scope="module")
def playback(recording, tmp_path_factory):
    """A Cyton's file of the recording, on offsets. Ten samples are lost at 20 s. Its stamps make it play fast."""
    from scipy.signal import resample_poly

    needs.module("brainflow")
    layout = load_brainflow().BoardShim.get_board_descr(0)
    pairs = resample_poly([signal.data for signal in edfio.read_edf(recording).signals], 125, 64, axis=1)
    rows = np.zeros((layout["num_rows"], pairs.shape[1]))
    rows[layout["eeg_channels"][:6]] = pairs[0], 0 * pairs[0], -pairs[1], pairs[2], 0 * pairs[0], -pairs[3]
    at_reference = np.random.default_rng(0).normal(0, 10, pairs.shape[1])  # so that no electrode stands still
    rows[layout["eeg_channels"]] += np.linspace(-90_000, 90_000, 8)[:, None] + at_reference
    rows[layout["package_num_channel"]], rows[layout["timestamp_channel"]] = np.arange(rows.shape[1]) % 256, 1
    path = tmp_path_factory.mktemp("playback") / "a, b.csv"
    np.savetxt(path, np.delete(rows, np.s_[5000:5010], axis=1).T, "%.4f", "\t")
    return f"brainflow:playback,file={path},master_board=cyton"


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def alarms_of(done):
    return [float(row["time_s"]) for row in rows_of(done.files[0]) if row["alarm"] == "1"]


@pytest.fixture(scope="module")
def recording_s_alarms(exported, recording, tmp_path_factory):
    return alarms_of(stream(exported("native", tmp_path_factory.mktemp("played")), recording, board="native"))


@pytest.mark.parametrize("amplifier", [None, "cyton"])
def test_a_played_file_gives_the_recording_s_alarms_and_so_does_what_is_recorded(
    amplifier, run, recording_s_alarms, playback, tmp_path
):
    options = {"electrodes": ELECTRODES, "record": tmp_path / "seen.edf", "amplifier": amplifier}
    done = stream(run, source=playback, board="native", **options)
    assert (done.lost_s, done.mismatches, done.amplifier) == (0.04, 0, amplifier)
    assert "0.04 s of the EEG never came" in done.warnings[0]
    assert not any(
        row["state"] == "no signal" and 20 <= float(row["time_s"]) < 26 for row in rows_of(done.files[0])
    )
    assert alarms_of(done) == recording_s_alarms != []
    assert alarms_of(stream(run, done.recorded, board="native")) == recording_s_alarms
    with pytest.raises(InputError, match="left as it is"):
        stream(run, source=playback, board="native", **options)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """The shipped detector for two of a Muse's electrodes."""
    return pretrained("AF7-TP9", 256, out=tmp_path_factory.mktemp("muse") / "pair").run


@pytest.mark.parametrize("fault", ["gap", "rails"])
def test_a_muse_that_loses_a_second_or_sits_at_its_rails_has_no_signal(fault, pair, tmp_path):
    needs.module("brainflow")
    layout = load_brainflow().BoardShim.get_board_descr(38)
    rows = np.zeros((layout["num_rows"], 12 * 300))
    rows[layout["eeg_channels"]] = np.random.default_rng(0).normal(0, 20, (4, 12 * 300))
    rows[layout["package_num_channel"]] = np.arange(12 * 300) // 12
    rows[layout["timestamp_channel"]] = np.arange(12 * 300) / 25_600  # so that it plays fast
    if fault == "gap":
        rows = np.delete(rows, np.s_[12 * 150 : 12 * 171], axis=1)
    else:
        rows[layout["eeg_channels"][1], 12 * 150 :: 2] = 999.5
    np.savetxt(tmp_path / "muse.csv", rows.T, "%.6f", "\t")
    done = stream(
        pair, source=f"brainflow:playback,file={tmp_path / 'muse.csv'},master_board=muse_2", board="native"
    )
    assert done.lost_s == (21 * 12 / 256 if fault == "gap" else 0) and done.blind_share > 0.5
    assert "AF7-TP9" in [row["muted"] for row in rows_of(done.files[0])]
    assert any("was blind for" in warning for warning in done.warnings)


def test_the_synthetic_board_is_marked_simulated_and_ctrl_c_keeps_everything(run, tmp_path):
    needs.module("brainflow")

    def interrupt(decision):
        raise KeyboardInterrupt

    done = stream(
        run, source="brainflow:synthetic", board="native", record=tmp_path / "a.edf", watch=interrupt
    )
    assert done.stopped and done.simulated and len(rows_of(done.files[0])) == done.decisions == 1
    assert inspect(done.recorded).simulated and edfio.read_edf(done.recorded).labels[:2] == ("F7", "T7")


def test_a_recording_that_cannot_be_written_warns_at_once_and_detection_goes_on(run, playback):
    arguments = "--source", playback, "--electrodes", ELECTRODES, "--board", "native", "--duration", "30s"
    out, err = call("stream", run, *arguments, "--record", run / "run.json/a.edf")
    assert err.index("Nothing is recorded, and detection goes on") < err.index("score")
    (table,) = run.glob("streams/*/decisions.csv")
    assert float(rows_of(table)[-1]["time_s"]) > 28 and "a.edf" not in out


def test_after_a_reset_of_the_device_decisions_go_on_at_the_right_time(run, playback, monkeypatch):
    send, requests = Device.send, iter(range(10**6))

    def resetting(self, *arguments):
        if next(requests) == 1:
            raise DeviceReset("It was reset.")
        return send(self, *arguments)

    monkeypatch.setattr(Device, "send", resetting)
    arguments = "--source", playback, "--electrodes", ELECTRODES, "--board", "native", "--duration", "2min"
    done = json.loads(call("stream", run, *arguments, "--json")[0])
    assert done["link"]["resets"] == 1 and 118 < float(rows_of(done["files"][0])[-1]["time_s"]) <= 120


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "cyton"}, "must be brainflow:BOARD or lsl:NAME"),
        ({"source": "brainflow:synthetc"}, "Did you mean 'synthetic'"),
        ({"source": "brainflow:synthetic,serialport=3"}, "Did you mean 'serial_port'"),
        ({"source": "brainflow:playback"}, "Playback needs the file"),
        ({"source": "brainflow:synthetic", "electrodes": "F7,T7"}, "It lacks P7, F8, T8, P8"),
        ({"source": "brainflow:synthetic", "amplifier": "ganglion"}, "cannot be made from ganglion"),
        ({"source": "brainflow:synthetic", "speed": 1}, "Leave out the recording"),
        ({"source": "brainflow:synthetic", "record": "a.csv"}, "must end in .edf or .bdf"),
        ({"record": "a.edf"}, "are for live EEG"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(options, message, run):
    needs.module("brainflow")
    with pytest.raises(InputError, match=message):
        stream(run, board="native", **options)
    assert not (run / "streams").exists()


@pytest.mark.parametrize(
    ("source", "module"), [("brainflow:synthetic", "brainflow.board_shim"), ("lsl:a", "pylsl")]
)
def test_a_missing_extra_gives_the_line_that_installs_it(source, module, run, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert (
        f"pip install 'preictal[{source.split(':')[0]}]'"
        in call("stream", run, "--source", source, status=2)[1]
    )


def test_a_real_lsl_outlet_with_a_gap_and_a_stall(run, tmp_path):
    needs.module("pylsl")
    alone = [needs.program("unshare"), "--map-root-user", "--net"]
    if subprocess.run([*alone, "true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace of its own, which this user may not make")
    script = f'{needs.program("ip")} link set lo up && exec "$@"'
    session = sys.executable, needs.ROOT / "tests/support/lsl_session.py", run, tmp_path
    outcomes = json.loads(subprocess.check_output([*alone, "sh", "-c", script, "sh", *session], timeout=120))
    done = outcomes["stalled"]
    assert (done["lost_s"], done["mismatches"]) == (2, 0) and "has stalled" in done["failures"][0]
    states = {float(row["time_s"]): row["state"] for row in rows_of(done["files"][0])}
    assert states[15] == "no signal" != states[11] == states[29]
    seen = edfio.read_bdf(done["recorded"])
    assert seen.duration == 30 and seen.get_signal("T3").data.mean() == pytest.approx(40_000, abs=5)
    assert 'Did you mean "Tom\'s cap"' in outcomes["absent"]
