"""What a broken device, or data that shows nothing, gets from the gate."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from commands import call
from devices import image_of

from preictal.compiler import image
from preictal.core import CheckFailed
from preictal.eeg import save_recordings
from preictal.firmware_host import validate
from preictal.firmware_host.link.device import Device


def test_a_counter_that_stands_still_fails_and_is_not_saved(run, pipeline, tmp_path, monkeypatch):
    firmware = shutil.copytree(image.FIRMWARE, tmp_path / "firmware")
    header = firmware / "cortex_m.h"
    header.write_text(header.read_text().replace("REGISTER(0xE0001004)", "0u"))
    monkeypatch.setattr(image, "FIRMWARE", firmware)
    options = (
        "--board",
        "nrf52840-dk",
        "--image",
        image_of(pipeline, "nrf52840-dk", tmp_path).elf,
        "--decisions",
        3,
    )
    error = call("validate", run, *options, "--save-baseline", tmp_path / "b.json", status=1)[1]
    assert "reports no work for 3 of 3 decisions" in error and not (tmp_path / "b.json").exists()


def test_a_board_that_has_lost_its_unit_fails(run, m4_elf, monkeypatch):
    hello = Device._hello
    monkeypatch.setattr(Device, "_hello", lambda self: replace(hello(self), unit=None))
    assert "counter of qemu-m4 does not run" in call("validate", run, "--image", m4_elf, status=1)[1]


def test_a_metric_that_has_vanished_is_not_dropped_from_the_baseline(run, recording, native_elf, tmp_path):
    path = tmp_path / "b.json"
    options = {"data": recording, "board": "native", "image": native_elf, "decisions": 5}
    validate(run, save_baseline=path, **options)
    data = json.loads(path.read_text())
    data["unit"], data["metrics"]["mean_latency"] = "cycles", {"value": 1000, "tolerance": 0}
    path.write_text(text := json.dumps(data))
    with pytest.raises(CheckFailed, match="mean_latency was not measured"):
        validate(run, baseline=path, **options)
    with pytest.raises(CheckFailed, match="Saving would drop"):
        validate(run, save_baseline=path, junit=tmp_path / "r.xml", **options)
    assert path.read_text() == text and 'failures="1"' in (tmp_path / "r.xml").read_text()


def test_data_without_signal_fails_and_data_without_seizures_is_no_guard(run, pipeline, native_elf, tmp_path):
    noise, options = (
        np.random.default_rng(0).normal(0, 20, (4, 128 * 20)),
        {"board": "native", "image": native_elf},
    )
    flat, calm = (
        save_recordings(
            tmp_path / name, signal, rate_hz=128, channels=pipeline.front_end.channels, seizures=[]
        )
        for name, signal in (("flat", 0 * noise), ("calm", noise))
    )
    with pytest.raises(CheckFailed, match="No decision had a signal"):
        validate(run, flat, **options)
    assert (
        "raises no alarm would pass"
        in validate(run, calm, save_baseline=tmp_path / "b", **options).warnings[-1]
    )
