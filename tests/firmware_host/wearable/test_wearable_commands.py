"""From real EEG on the SPI bus to the folder that is reviewed, through the commands."""

import json
import shutil
from contextlib import contextmanager
from dataclasses import replace

import mne
import needs
import numpy as np
import pytest
from commands import call
from devices import own_board

from preictal.boards import load_board
from preictal.core import InputError
from preictal.core.run import Run
from preictal.eeg.corpora.loading import load
from preictal.export.bundle import board_export
from preictal.export.targets.wearable import wiring_of
from preictal.firmware_host import flash, log, validate
from preictal.firmware_host.emulation.chips.log_flash import LogFlash
from preictal.firmware_host.emulation.chips.worn_machine import WornMachine
from preictal.firmware_host.flashing import flasher, programmers
from preictal.firmware_host.validation import worn
from preictal.firmware_host.wearable import fetching
from preictal.firmware_host.wearable.emulated_log import kept_flash

XIAO = "xiao-nrf52840"
WEARABLE = "--target", "wearable", "--board", XIAO


@pytest.fixture(scope="module")
def worn_run(tmp_path_factory):
    """The shipped detector, worn through one real seizure."""
    folder, data = tmp_path_factory.mktemp("worn"), needs.shared("data/chbmit-onsets")
    call("pretrained", "--channels", "C3-P3,C4-P4", "--rate", "250", "--out", folder / "run")
    raw = mne.io.read_raw_edf(data / "chb01/chb01_21.edf", verbose="error").crop(
        32, 86
    )  # the onset is at 70 s
    raw.save(folder / "seizure_raw.fif", verbose="error")
    wiring = "--amplifier", "ads1294", "--electrodes", "C3-P3,C4-P4"
    result = json.loads(
        call("validate", folder / "run", folder / "seizure_raw.fif", *WEARABLE, *wiring, "--json")[0]
    )
    return folder / "run", raw.get_data().T * 1e6, result


def test_the_alarm_pin_rises_at_the_reference_s_decision_and_faults_are_told(worn_run):
    run, _, result = worn_run
    assert result["passed"] and result["mismatches"] == 0 and result["decisions"] >= 30
    assert result["alarms"] == result["worn"]["alarm_pin_rises"] == 1 and result["worn"]["lost_frames"] == 0
    assert len(result["worn"]["faults"]) == 4
    assert all(0 < each["told_s"] <= 30 and each["recovered_s"] for each in result["worn"]["faults"])
    assert [part["name"] for part in result["energy"]["parts"]] == ["ADS1294", "processor"]
    assert f"validate-wearable-{XIAO}" in Run.open(run).results(result["model_hash"])


def test_log_returns_the_eeg_that_went_in_ready_for_review(worn_run, tmp_path):
    _, microvolts, _ = worn_run
    done = log(board=XIAO, out=tmp_path / "log")
    (event,) = done.events
    raw = mne.io.read_raw_edf(tmp_path / "log" / event.recording, verbose="error")
    logged = raw.get_data().T * 1e6
    assert raw.ch_names == ["C3-P3", "C4-P4"] and raw.info["sfreq"] == 250 and len(logged) > 53 * 250
    half_counts_uv = 0.25 / 2 + 0.024 / 2  # the model's and the converter's
    assert abs(logged - microvolts[: len(logged)]).max() <= half_counts_uv
    assert event.source == "alarm" and 38 < event.onset_s < 54 and not done.simulated
    assert event.recording in (tmp_path / "log/events.csv").read_text()
    assert event.recording in (tmp_path / "log/review.html").read_text()
    assert [entry.what for entry in done.journal][:3] == ["start", "watching", "alarm"]
    corpus = load(tmp_path / "log")
    assert len(corpus.patients) == 1 and not any("journal" in warning for warning in corpus.warnings)
    shutil.copy(tmp_path / "log" / event.recording, tmp_path / "log/wearer/earlier.edf")
    with pytest.raises(InputError, match="no longer has"):
        log(board=XIAO, out=tmp_path / "log")
    with (tmp_path / "log/events.csv").open("a") as file:
        file.write("1,1,seizure,mark,,x\n")
    with pytest.raises(InputError, match="has been changed"):
        log(board=XIAO, out=tmp_path / "log")


def test_flashing_stops_short_of_the_log_and_the_monitor_confirms_and_is_told_the_time(
    worn_run, tmp_path, monkeypatch
):
    board, drive = load_board(XIAO), tmp_path / "drive"
    drive.mkdir()
    (drive / "INFO_UF2.TXT").write_text(
        "Model: Seeed XIAO nRF52840\nBoard-ID: XIAO\nSoftDevice: S140 7.3.0\n"
    )
    kept = kept_flash(board)
    machine = WornMachine(kept.image, board, LogFlash(kept.log))

    @contextmanager
    def open_port(*_):
        machine.run(0.5)
        yield machine

    for module in (flasher, fetching):
        monkeypatch.setattr(module, "open_port", open_port)
    monkeypatch.setattr(programmers, "UNMOUNT_S", 0)
    monkeypatch.setattr(flasher, "RESTART_S", 0)
    done = flash(worn_run[0], target="wearable", board=XIAO, probe=str(drive), port="tty")
    addresses = np.frombuffer((drive / "firmware.uf2").read_bytes(), "<u4")[3::128]
    assert done.port == "tty" and addresses.max() + 256 <= board.wearable.log_origin
    out = call("log", "--board", XIAO, "--port", "tty", "--out", tmp_path / "log")[0]
    assert "no converter answers" in out and "1 event in 1 recording" in out and "emulated" not in out
    assert "clock set" in (tmp_path / "log/journal.csv").read_text()


def test_a_monitor_whose_alarm_pin_is_dead_fails(worn_run, monkeypatch):
    run, board = worn_run[0], load_board(XIAO)
    monkeypatch.setattr(worn, "try_faults", lambda *_: ())
    monkeypatch.setattr(worn, "keep_flash", lambda *_: None)
    elf = board_export(Run.open(run), board, "wearable").elf
    miswired = replace(board, wearable=replace(board.wearable, alarm="P0.10"))
    result = validate(
        run, run.parent / "seizure_raw.fif", target="wearable", board=miswired, image=elf, check=False
    )
    assert not result.passed and result.mismatches and "alarm pin is wrong" in result.failures[0]


def test_what_cannot_be_worn_is_refused_with_the_cause(run, tmp_path):
    def refused(*arguments):
        return call(*arguments, status=2)[1]

    fast = tmp_path / "fast.toml"
    fast.write_text('rate_hz = 500\nbits = 24\nmicrovolts_per_count = 0.02235\nelectrodes = ["F7"]\n')
    assert "no [wearable] table" in refused("export", run, "--target", "wearable")
    assert "cannot be set up as ganglion" in refused("export", run, *WEARABLE, "--amplifier", "ganglion")
    six = "--electrodes", "F7,T3,T5,F8,T4,T6"
    assert "must run at 250 Hz" in refused("export", run, *WEARABLE, "--amplifier", fast, *six)
    assert "has a select pin for 3" in refused("export", run, *WEARABLE, "--electrodes", "-," * 24 + six[1])
    assert "another --name" in refused("export", run, *WEARABLE, "--name", "monitor")
    assert "only an emulated one" in refused("validate", run, *WEARABLE, "--port", "tty")
    assert "must be cortex-m or wearable" in refused("flash", run, "--target", "zephyr")
    unworn = shutil.copytree(load_board("nrf52840-dk").folder, tmp_path / "unworn")
    assert "has not been worn" in refused("log", "--board", unworn, "--out", tmp_path / "log")
    assert not (tmp_path / "log").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('ready = "P0.05"', 'ready = "P1.15"', "P1.15 is both wearable.mosi and wearable.ready"),
        ('ready = "P0.05"', 'ready = "D5"', "wearable.ready must be a pin"),
        ("log_bytes = 0x8_0000", "log_bytes = 0x9_0000", "must lie in the application's flash"),
        ("log_origin = 0x6_A000", "log_origin = 0x6_9100", "multiples of 4,096"),
    ],
)
def test_wrong_wiring_is_refused(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        wiring_of(load_board(own_board(XIAO, tmp_path / "mine", [("board.toml", old, new)])))
