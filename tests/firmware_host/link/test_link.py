import json
import os
import re
import shutil
import struct
import subprocess
from types import SimpleNamespace

import needs
import numpy as np
import pytest
from commands import call
from devices import image_of, turn_over, with_weights
from faulty_line import FAULTS, EachFrameTwice, Noise, port_to
from pipelines import random_pipeline, random_signal

from preictal.boards import load_board
from preictal.core import CheckFailed
from preictal.core.decision import Decisions, Modulator, Policy
from preictal.core.pipeline import Reference
from preictal.core.run import Run
from preictal.firmware_host import stream, validate
from preictal.firmware_host.endpoints import Endpoint, connect
from preictal.firmware_host.link import ports
from preictal.firmware_host.link import requests as link
from preictal.firmware_host.link.device import Device
from preictal.firmware_host.link.frames import REPLY, Frame, FrameReader, Kind
from preictal.firmware_host.sources.excerpts import Excerpt
from preictal.firmware_host.validation.replay import replay


def decisions_through(elf, run, data, out, **faults):
    with port_to(elf, **faults) as port:
        done = stream(run, data, board="native", port=port, out=out)
    return done, done.files[0].read_text()


@pytest.fixture(scope="module")
def clean(native_elf, compressed_run, recording, tmp_path_factory):
    done, table = decisions_through(native_elf, compressed_run, recording, tmp_path_factory.mktemp("clean"))
    assert done.alarms and done.decisions > 250 and done.link.damaged == 0
    return table


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("preictal.firmware_host.endpoints.Link", lambda line: link.Link(line, 1.0))


def test_a_thousand_faults_leave_the_decisions_identical(clean, native_elf, run, recording, tmp_path):
    singles, bursts = Noise(2000), Noise(2000, burst=200, seed=1)
    while singles.counts.total() + bursts.counts.total() < 1000:
        for noise in (singles, bursts):
            done, table = decisions_through(
                native_elf, run, recording, tmp_path / "out", to_device=noise, to_host=noise
            )
            assert table == clean and done.link.retries > 100 and done.link.resets == 0
    assert all(noise.counts[kind] > 100 for noise in (singles, bursts) for kind in FAULTS)


@pytest.mark.parametrize(
    "faults",
    [
        {"to_host": Noise(300, burst=5)},
        {"to_device": EachFrameTwice(), "to_host": EachFrameTwice()},
    ],
    ids=["lost replies", "duplicates"],
)
def test_other_faults_leave_the_decisions_identical(faults, clean, native_elf, run, recording, tmp_path):
    done, table = decisions_through(native_elf, run, recording, tmp_path / "out", **faults)
    assert table == clean and done.link.resets == 0


def test_boot_noise_and_resets_in_any_recording_leave_the_decisions_identical(
    native_elf, run, recording, tmp_path
):
    folder = tmp_path / "two"
    folder.mkdir()
    for name in ("a.edf", "b.edf"):
        shutil.copy(recording, folder / name)
    undisturbed, expected = decisions_through(native_elf, run, folder, tmp_path / "out")
    late = undisturbed.link.bytes_sent * 9 // 10
    faults = {"banner": b"\xff\0\xfe\x01*** Booting ***\r\n", "events": {50_000: "reset", late: "reset"}}
    done, table = decisions_through(native_elf, run, folder, tmp_path / "out", **faults)
    assert table == expected and "b.edf" in table and done.link.resets == 2


@pytest.mark.parametrize(("event", "cause"), [("kill", "is lost"), ("freeze", "It is silent")])
def test_a_dead_device_fails_with_the_results_so_far(
    event, cause, clean, native_elf, run, recording, pipeline, impatient
):
    with port_to(native_elf, events={100_000: event}) as port:
        out, error = call("validate", run, recording, "--board", "native", "--port", port, "--json", status=1)
    assert cause in error and 0 < json.loads(out)["decisions"] < json.loads(out)["available_decisions"]
    assert Run.open(run).results(pipeline.hash)["validate-native"]["passed"] is False
    with port_to(native_elf, events={100_000: event}) as port:
        done = stream(run, recording, board="native", port=port, check=False)
    assert not done.passed and done.decisions and clean.startswith(done.files[0].read_text())


def test_a_device_that_keeps_resetting_is_given_up(native_elf, run):
    resets = dict.fromkeys(range(2000, 900_000, 2000), "reset")
    with port_to(native_elf, events=resets) as port, pytest.raises(CheckFailed, match="without getting"):
        validate(run, board="native", port=port)


def test_a_device_that_comes_back_with_another_model_fails(native_elf, run, pipeline, tmp_path):
    other = image_of(with_weights(pipeline, 0, turn_over)[0], "native", tmp_path).elf
    with (
        port_to(native_elf, events={30_000: other}) as port,
        pytest.raises(CheckFailed, match="another image"),
    ):
        validate(run, board="native", port=port)


def test_firmware_for_another_board_fails(native_elf, run):
    with (
        port_to(native_elf) as port,
        pytest.raises(CheckFailed, match="built for native, not for nrf52840-dk"),
    ):
        validate(run, board="nrf52840-dk", port=port)


def test_a_line_that_only_echoes_is_no_device(run, impatient):
    with pytest.raises(CheckFailed, match="Bytes came, but no reply"):
        validate(run, port="loop://")


def test_qemu_validates_through_its_own_pseudo_terminal(run, m4_elf):
    machine = (
        "-machine",
        "mps2-an386",
        "-nodefaults",
        "-display",
        "none",
        "-icount",
        "shift=0",
        "-serial",
        "pty",
    )
    command = [needs.program("qemu-system-arm"), *machine, "-kernel", m4_elf]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as qemu:
        try:
            port = re.search(r"/dev/\S+", qemu.stdout.readline())[0]
            result = json.loads(call("validate", run, "--port", port, "--decisions", 6, "--json")[0])
        finally:
            qemu.kill()
    assert (result["ran_on"], result["decisions"], result["mismatches"]) == (port, 6, 0)
    assert result["instructions_per_decision"] > 10_000


def test_writes_to_the_dk_are_small_enough_for_its_bridge(monkeypatch):
    master, slave = os.openpty()
    writes = []
    monkeypatch.setattr("serial.Serial.write", lambda _, data: writes.append(data))
    with ports.open_port(os.ttyname(slave), load_board("nrf52840-dk")) as line:
        line.write(bytes(range(250)))
    os.close(master), os.close(slave)
    assert max(map(len, writes)) == 64 and b"".join(writes) == bytes(range(250))


class Answering:
    """A line on which every request gets the same payload."""

    name = "the stand-in"

    def __init__(self, payload):
        self._payload, self._reply = payload, b""

    def write(self, data):
        request = FrameReader().push(data)[0]
        self._reply = Frame(REPLY | request.kind, request.sequence, self._payload).encode()

    def read(self, timeout_s):
        return self._reply


@pytest.mark.parametrize(
    ("hello", "message"),
    [(b"\2" * 120, "speaks protocol 2"), (b"\1\1", "malformed"), (b"\1" + bytes(120), "malformed")],
)
def test_a_newer_or_malformed_handshake_is_refused(hello, message):
    with pytest.raises(CheckFailed, match=message):
        Device(link.Link(Answering(hello)))


def test_the_device_is_never_overrun_and_outlives_its_sequence_numbers(native_elf, pipeline):
    with connect(Endpoint(load_board("native"), elf=native_elf), pipeline.graph) as device:
        device.link._sequence = 65_500
        device.reopen()
        for _ in range(100):
            device.link.request(Kind.AUXILIARY)
        device.start()
        assert len(device.push(random_signal(20_000, len(pipeline.front_end.channels))))
        assert device.status().overruns == 0
        with pytest.raises(CheckFailed, match="refused a DATA"):
            device.link.request(Kind.DATA, struct.pack("<h", 1))


@pytest.mark.parametrize("features", ["scale", "standardize", "spectrogram"])
def test_the_clock_and_auxiliary_values_reach_each_decision(features, tmp_path):
    table = tuple(range(-400, 400, 50))
    policy = Policy(clock=Modulator("clock", 100, 2, table), auxiliary=(Modulator("pulse", 0, 10, table),))
    pipeline = random_pipeline(hop=48, features=features, samples=3, policy=policy)
    signal, values = (
        random_signal(2000, 3),
        np.random.default_rng(0).integers(160, size=(40, 1), dtype=np.int16),
    )
    segment = SimpleNamespace(clock_s=100, raw=lambda _: np.array_split(signal, 7))
    target = Endpoint(load_board("native"), elf=image_of(pipeline, "native", tmp_path).elf)
    with connect(target, pipeline.graph) as device:
        batches = list(replay(device, pipeline, Excerpt(segment, values)))
    expected = Decisions.join([batch.expected for batch in batches])
    assert len(expected) == 40 and not any(batch.differs.any() for batch in batches)
    assert not np.array_equal(expected.score, Reference(pipeline, 100).push(signal).score)
