import json
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import needs
import numpy as np
import pytest
from commands import call
from devices import emulated, image_of, own_board, turn_over, with_weights
from elftools.elf.elffile import ELFFile

from preictal.boards import list_boards
from preictal.core import CheckFailed, InputError
from preictal.core.pipeline import Reference
from preictal.core.run import Run
from preictal.eeg.dataset.stored import open_data
from preictal.firmware_host import validate
from preictal.firmware_host.link.device import Device
from preictal.train import evaluate


@pytest.mark.parametrize("board", [board.name for board in list_boards()])
def test_every_board_s_export_equals_the_reference_in_its_emulator(board, exported, tmp_path, pipeline):
    run = exported(emulated(board).name, tmp_path)
    result = json.loads(call("validate", run, "--board", board, "--decisions", 40, "--json")[0])
    assert (result["decisions"], result["mismatches"], result["cycles_per_decision"]) == (40, 0, None)
    assert 0 < result["scores"]["positives"] < 40
    manifest = json.loads((run / "export" / board / "manifest.json").read_text())
    assert (result["flash_bytes"], result["ram_bytes"]) == (manifest["flash_bytes"], manifest["ram_bytes"])
    assert Run.open(run).results(pipeline.hash)[f"validate-{board}"] == result
    if board != "native":
        assert 10_000 < result["instructions_per_decision"] <= result["worst_per_decision"]
        assert 100 < result["stack_bytes"] < 2048


def test_the_device_s_scores_are_those_of_evaluate(run, native_elf):
    result = validate(run, board="native", image=native_elf)
    expected = evaluate(run).int8
    assert result.decisions == result.available_decisions
    assert (result.scores["auc"], result.scores["events"]) == (expected["auc"], expected["events"])


def test_two_emulators_count_the_same_instructions(run, m4_elf, pipeline, tmp_path):
    elf = image_of(pipeline, "nrf52840-dk", tmp_path).elf
    qemu = validate(run, board="qemu-m4", image=m4_elf, decisions=10)
    unicorn = validate(run, board="nrf52840-dk", image=elf, decisions=10)
    # Unicorn leaves out the instructions that an IT block skips.
    assert 0.95 < unicorn.instructions_per_decision / qemu.instructions_per_decision <= 1
    assert 1.2 < qemu.estimated_cycles_per_decision / qemu.instructions_per_decision < 2.5
    share = qemu.estimated_cycles_per_decision / 64e6 / pipeline.front_end.hop_s
    assert qemu.real_time_share == pytest.approx(share)
    amplifier, processor = qemu.energy.parts
    assert (amplifier.name, amplifier.mean_ma) == ("ADS1299 (assumed)", pytest.approx(39 / 3.7))
    assert processor.mean_ma == pytest.approx(3.3 * share + 0.00316 * (1 - share))
    assert qemu.energy.battery_days == pytest.approx(100 / 24 / (amplifier.mean_ma + processor.mean_ma))


def test_long_data_is_cut_to_the_default_limit(run, sim, m4_elf, pipeline, monkeypatch):
    hop_bytes = 2 * pipeline.front_end.hop * len(pipeline.front_end.channels)
    monkeypatch.setattr("preictal.firmware_host.sources.excerpts.DEFAULT_BYTES", 30 * hop_bytes)
    out = call("validate", run, sim, "--image", m4_elf)[0]
    assert "30 decisions, 0 mismatches" in out and "--decisions all" in out and "simulated" in out


def test_gcc_builds_an_image_that_validates(run):
    gcc = needs.program("arm-none-eabi-gcc")
    assert validate(run, board=emulated("qemu-m4"), cc=gcc, decisions=10).decisions == 10
    assert json.loads((run / "export/qemu-m4/manifest.json").read_text())["compiler"] == gcc


def test_a_board_of_your_own_works_by_its_path(run, tmp_path):
    edits = [("board.toml", "baud = 1_000_000", "baud = 460_800")]
    result = validate(run, board=own_board("nrf52840-dk", tmp_path / "my bracelet ü", edits), decisions=5)
    assert (result.board, result.decisions) == ("my bracelet ü", 5)


@pytest.mark.parametrize("board", ["qemu-m4", "native"])
def test_one_changed_weight_in_the_exported_image_fails(board, exported, tmp_path):
    run = exported(emulated(board).name, tmp_path)
    with (run / "export" / board / "firmware.elf").open("r+b") as file:
        constants = ELFFile(file).get_section_by_name(".library_rodata")
        values = np.frombuffer(constants.data(), np.uint8)
        # Weights are the stretch with the most different bytes.
        at = (
            max(range(0, len(values) - 256, 64), key=lambda start: len(set(values[start : start + 256])))
            + 128
        )
        file.seek(constants["sh_offset"] + at)
        file.write(bytes([values[at] ^ 1]))
    error = call("validate", run, "--board", board, "--decisions", 10, status=1)[1]
    assert "a weight or an instruction has changed" in error


def test_a_changed_hex_file_fails_though_the_elf_is_right(exported, tmp_path):
    run = exported(emulated("qemu-m4").name, tmp_path)
    (run / "export/qemu-m4/firmware.hex").write_text(":00000001FF\n")
    with pytest.raises(CheckFailed, match=r"firmware\.hex has changed"):
        validate(run, decisions=3)


def test_an_image_of_another_model_fails_and_the_report_says_why(exported, pipeline, tmp_path):
    run = exported("native", tmp_path)
    other = with_weights(pipeline, 0, turn_over)[0]
    image_of(other, "native", run / "export/native")
    out, error = call("validate", run, "--board", "native", "--json", "--junit", tmp_path / "r.xml", status=1)
    assert f"another model: its hash is {other.hash[:12]}" in error
    assert (json.loads(out)["passed"], json.loads(out)["decisions"]) == (False, 0)
    assert "another model" in (tmp_path / "r.xml").read_text()


def test_an_export_older_than_the_model_fails(exported, pipeline, tmp_path):
    run = Run.open(exported("native", tmp_path))
    run.save_pipeline(with_weights(pipeline, 0, turn_over)[0], run.compression())
    with pytest.raises(CheckFailed, match="older than the model"):
        validate(run, board="native", junit=tmp_path / "r.xml")
    assert 'failures="1"' in (tmp_path / "r.xml").read_text()


def _wrong_filter(pipeline):
    front = pipeline.front_end
    first, *rest = front.filter.sections
    halved = (*(tap // 2 for tap in first[:3]), *first[3:])
    return replace(pipeline, front_end=replace(front, filter=replace(front.filter, sections=(halved, *rest))))


def _wrong_gains(pipeline):
    features = pipeline.front_end.features
    halved = replace(features, gains=tuple(gain // 2 for gain in features.gains))
    return replace(pipeline, front_end=replace(pipeline.front_end, features=halved))


WRONG = {
    "filter": lambda pipeline: (_wrong_filter(pipeline), "the filter"),
    "features": lambda pipeline: (_wrong_gains(pipeline), "features"),
    "last layer": lambda pipeline: with_weights(pipeline, -1, turn_over),
    "threshold": lambda pipeline: (
        replace(pipeline, policy=replace(pipeline.policy, threshold=0)),
        "threshold",
    ),
}


@pytest.mark.parametrize("fault", WRONG)
def test_a_mismatch_names_the_first_decision_and_stage(fault, run, pipeline, tmp_path):
    wrong, stage = WRONG[fault](pipeline)
    elf = image_of(wrong, "native", tmp_path, claims=pipeline).elf
    result = validate(run, board="native", image=elf, decisions=100, check=False)
    assert not result.passed and result.decisions == 100 and result.mismatches
    assert stage in result.first_mismatch.stage
    assert f"decision {result.first_mismatch.decision}," in result.failures[0] and stage in result.failures[0]


def test_a_mismatch_late_in_a_recording_is_traced_to_its_weight(run, pipeline, recording, tmp_path):
    raw = np.concatenate(list(open_data(run, recording).segments[0].raw()))
    expected = Reference(pipeline).push(raw).logits
    for place in range(50):  # until a change is found that the first decisions do not show
        wrong, layer = with_weights(
            pipeline, 1, lambda weights, at=place: weights.put(at, weights.flat[at] ^ 1)
        )
        differing = np.flatnonzero((Reference(wrong).push(raw).logits != expected).any(axis=1))
        if len(differing) and differing[0] > 2:
            break
    elf = image_of(wrong, "native", tmp_path, claims=pipeline).elf
    result = validate(run, recording, board="native", image=elf, check=False)
    assert result.first_mismatch.decision == differing[0] > 2 and result.mismatches == len(differing)
    assert layer in result.first_mismatch.stage


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decisions": 0}, "above 0"),
        ({"board": "qemu-m5"}, "Did you mean"),
        ({"patient": "sim01"}, "Name the data"),
        ({"port": "absent/tty"}, "Cannot open the port"),
        ({"port": "absent/tty", "cc": "gcc"}, "Leave out --cc"),
        ({"board": "nrf52840-dk", "image": "my rün/run.json"}, "not a firmware image"),
    ],
)
def test_bad_options_are_refused(options, message, exported, tmp_path, monkeypatch):
    run = exported("qemu-m4", tmp_path)
    monkeypatch.chdir(run.parent)
    with pytest.raises(InputError, match=message):
        validate(run, **options)


def test_a_missing_qemu_is_named_with_its_remedy(run, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert re.search("needs QEMU.*install qemu", call("validate", run, status=2)[1])


def _wait_for(condition):
    deadline = time.monotonic() + 120
    while not (answer := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return answer


def _status(pid):
    """Its name and state, as in "(qemu-system-arm) R"; empty once it is gone."""
    try:
        return " ".join(Path(f"/proc/{pid}/stat").read_text().split()[1:3])
    except OSError:
        return ""


def _qemu_of(host):
    children = Path(f"/proc/{host.pid}/task/{host.pid}/children")
    return _wait_for(lambda: [pid for pid in children.read_text().split() if "qemu" in _status(pid)])[0]


def _ends(pid):
    return _wait_for(lambda: _status(pid)[-1:] in ("", "Z"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_ctrl_c_leaves_no_emulator_running(run, sim, m4_elf):
    command = [
        sys.executable,
        "-m",
        "preictal.cli",
        "validate",
        run,
        sim,
        "--image",
        m4_elf,
        "--decisions",
        "all",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as host:
        qemu = _qemu_of(host)
        time.sleep(0.5)
        host.send_signal(signal.SIGINT)
        error = host.communicate(timeout=60)[1]
    assert _ends(qemu)
    assert "Traceback" not in error and host.returncode != 0


EMULATING_HOST = """
import sys, time
from pathlib import Path
from preictal.boards import load_board
from preictal.firmware_host.emulation.emulators import emulate
with emulate(Path(sys.argv[1]), load_board("qemu-m4")):
    print("booted", flush=True)
    time.sleep(120)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_kill_leaves_no_emulator_running(m4_elf):
    with subprocess.Popen([sys.executable, "-c", EMULATING_HOST, m4_elf], stdout=subprocess.PIPE) as host:
        assert host.stdout.readline() == b"booted\n"
        qemu = _qemu_of(host)
        host.kill()
    assert _ends(qemu)


def test_an_emulator_that_dies_is_a_lost_link(run, m4_elf, monkeypatch):
    send = Device.send

    def send_and_kill(device, *arguments):
        for records in send(device, *arguments):
            yield records
            device.link.line.process.kill()

    monkeypatch.setattr(Device, "send", send_and_kill)
    assert "link is lost" in call("validate", run, "--image", m4_elf, "--decisions", "all", status=1)[1]
