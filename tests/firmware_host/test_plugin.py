import subprocess
import sys

import numpy as np
import pytest
from devices import image_of, turn_over, with_weights
from faulty_line import port_to
from pipelines import random_signal

from preictal.core import CheckFailed, InputError
from preictal.firmware_host import Bench

USERS_TEST = """
import numpy as np

def test_exact(device):
    assert device.validate(decisions=20).mismatches == 0

def test_a_flat_signal_raises_no_alarm(device):
    decisions = device.decide(np.zeros((int(20 * device.rate_hz), len(device.channels)), np.int16))
    assert not decisions.alarm.any()
"""


# Hypothesis is none of the user's business, and its plugin takes seconds to load.
ARGUMENTS = ["-q", "-p", "no:hypothesispytest", "--import-mode=importlib", "test_mine.py"]


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "test_mine.py").write_text(USERS_TEST)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_same_tests_pass_emulated_and_on_a_port(exported, native_elf, project, capsys):
    run = exported("native", project)
    pytest.main([*ARGUMENTS, f"--preictal-run={run.name}", "--preictal-board=native"])
    assert "2 passed" in capsys.readouterr().out
    (project / "pytest.ini").write_text(f"[pytest]\npreictal_run = {run.name}\npreictal_board = native\n")
    (run / "export/native/firmware.elf").unlink()
    with port_to(native_elf) as port:
        pytest.main([*ARGUMENTS, f"--preictal-port={port}"])
    assert "2 passed" in capsys.readouterr().out


def test_a_new_process_has_the_fixture_which_without_a_run_fails_rather_than_skips(project):
    command = [sys.executable, "-m", "pytest", *ARGUMENTS]
    out = subprocess.run(command, capture_output=True, text=True, timeout=300).stdout
    assert "2 errors" in out and "--preictal-run" in out


def test_deciding_fails_on_a_mismatch_or_on_no_decision(exported, pipeline, tmp_path):
    run = exported("native", tmp_path)
    wrong = image_of(with_weights(pipeline, -1, turn_over)[0], "native", tmp_path, claims=pipeline).elf
    channels = len(pipeline.front_end.channels)
    with port_to(wrong) as port, pytest.raises(CheckFailed, match="differ from the reference"):
        Bench(run, "native", port).decide(random_signal(3000, channels))
    with pytest.raises(InputError, match="A decision needs"):
        Bench(run, "native").decide(np.zeros((5, channels), np.int16))
