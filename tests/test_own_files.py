"""No command destroys a file that the user made or edited, and no two write one run."""

import io
import json
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor

import needs
import numpy as np
import pytest
from commands import call

from preictal.core.locking import sole_writer
from preictal.core.run import Run

FIXTURE = needs.ROOT / "tests/fixtures/format-2"
PRETRAINED = "pretrained --channels C3-P3 --rate 250 --out run --force"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURE, tmp_path / "stored"))
    return tmp_path / "stored"


@pytest.mark.parametrize(
    ("command", "pattern"),
    [
        ("export run --target arduino --out lib", "lib/examples/*/*.ino"),
        ("report run", "run/report.html"),
        ("evaluate run", "run/events/test/int8/*/*.tsv"),
        ("study recipe.toml eeg --out study", "study/summary.csv"),
        ("simulate sim --patients 1 --hours 0.2 --rate 64 --force", "sim/seizures.csv"),
        ("validate run --board native --decisions 5 --junit out.xml", "out.xml"),
        ("stream run eeg/sim01/sim01_003.edf --board native --out seen", "seen/decisions.csv"),
        ("profile run --board native --outputs out.npy", "out.npy"),
    ],
    ids=lambda value: value.split()[0],
)
def test_a_command_can_be_repeated_until_its_file_is_edited(stored, command, pattern):
    for _ in range(2):
        call(*command.split())
    path = min(stored.glob(pattern))
    edited = path.read_bytes() + b"\n"
    path.write_bytes(edited)
    assert f"{path.name} has been changed" in call(*command.split(), status=2)[1]
    assert path.read_bytes() == edited


def saved_array():
    np.save(content := io.BytesIO(), np.arange(3))
    return content.getvalue()


@pytest.mark.parametrize(
    ("command", "name", "content"),
    [
        ("validate run --board native --junit a.xml", "a.xml", b'<testsuites><testsuite name="pytest"/>'),
        ("profile run --board native --outputs a.npy", "a.npy", saved_array()),
        ("export run --target onnx --out web", "web/manifest.json", b'{"format": 1, "files": {}}'),
    ],
    ids=["junit", "npy", "manifest"],
)
def test_another_programs_file_of_the_same_kind_is_refused(stored, command, name, content):
    (stored / name).parent.mkdir(exist_ok=True)
    (stored / name).write_bytes(content)
    assert f"{name} exists, and is not" in call(*command.split(), status=2)[1]
    assert (stored / name).read_bytes() == content


@pytest.mark.parametrize(
    ("command", "folder"),
    [
        (PRETRAINED, "run"),
        ("train eeg --out run --force", "run"),
        ("compress run", "run"),
        ("study recipe.toml eeg --out study", "study"),
        ("demo --out . --force", "run"),
    ],
    ids=lambda value: value.split()[0],
)
def test_a_second_writer_is_refused(stored, command, folder):
    with sole_writer(stored / folder), ThreadPoolExecutor() as pool:
        _, message = pool.submit(call, *command.split(), status=2).result()
    assert "Another command is writing" in message


def test_a_run_that_came_trained_and_lost_its_pipeline_names_the_command_that_mends_it(stored):
    model_hash = json.loads(call(*PRETRAINED.split(), "--json")[0])["model_hash"]
    (stored / "run/pipeline.safetensors").unlink()
    call(*shlex.split(call("compress", "run", status=2)[1].partition("Run: preictal")[2]))
    assert Run.open("run").pipeline().hash == model_hash
