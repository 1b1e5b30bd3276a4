"""The contract of every registered model: trained, pruned, exported for all targets, and exact on the M4."""

import needs
import numpy as np
import pytest
from interpreter import hard_inputs, run_tflite_micro
from recordings import noise, write_edf

from preictal.boards import load_board
from preictal.compiler.cost import estimate
from preictal.compress import compress
from preictal.compress.float_network import count_weights
from preictal.compress.student import Student, Teacher
from preictal.core.graph.reference import run_graph
from preictal.eeg.dataset.stored import open_part
from preictal.export import export
from preictal.export.onnx_files import lsb_difference
from preictal.firmware_host import validate
from preictal.train import train
from preictal.train.models import MODELS

BOARD = "qemu-m4"
LAST_WITH_FEATURES = {kind.features: name for name, kind in MODELS.items()}
"""Besides fusion, only the front end can mishandle a broken signal. So one model of each kind is given one."""


def flash_for_fewer_weights(run):
    """A limit that leaves no room for a quarter of the weights."""
    teacher = Teacher(run, seed=0)
    whole = Student(teacher, run.manifest.front_end, teacher.graph).outline()
    return estimate(whole, load_board(BOARD)).flash_bytes - count_weights(whole.graph) // 4


def write_heart_rate(sim, path):
    """Higher in each seizure."""
    rows = ["file,time,heart_rate"]
    for line in (sim / "seizures.csv").read_text(encoding="utf-8-sig").splitlines()[1:]:
        file, onset, duration = line.split(",")
        rows += [f"{file},0,70", f"{file},{onset},110", f"{file},{float(onset) + float(duration)},75"]
    path.write_text("\n".join(rows))
    return path


def write_broken_signal(path, front_end):
    """Five windows' worth, flat in the second and saturated for a moment in the fourth."""
    window = front_end.window
    samples = noise(np.ceil(5 * front_end.window_s), front_end.rate_hz)
    samples[window : 2 * window] = 0
    samples[3 * window + 10] = 1e4
    channels = [(name, samples) for name in front_end.channels]
    return write_edf(path, len(samples) / front_end.rate_hz, channels=channels)


def exported(files, suffix):
    (path,) = [path for path in files if path.name.endswith(suffix)]
    return path.read_bytes()


@pytest.mark.parametrize("model", MODELS)
def test_a_model_reaches_the_device_exactly(model, short_corpus, tmp_path):
    needs.program("qemu-system-arm")
    bayesian = model == "bayesian-cnn"
    fusion = {}
    if bayesian:
        fusion = {"time_of_day": True, "auxiliary": write_heart_rate(short_corpus, tmp_path / "heart.csv")}
    run = train(short_corpus, out=tmp_path / "run", model=model, epochs=3, **fusion).run

    result = compress(run, board=BOARD, flash=flash_for_fewer_weights(run), max_channels=3, epochs=1)
    assert result.pruned
    assert result.int8["auc"] > 0.95

    pipeline = run.pipeline()
    windows = open_part(run, "test", pipeline.front_end)
    features = pipeline.front_end.features.apply(windows.filtered(slice(None, None, 4)))
    inputs = np.concatenate([features, hard_inputs(pipeline.graph)[:, 0]])
    image = export(run.path, target="cortex-m", board=BOARD)  # it holds the other targets' files too
    tflite = exported(image.files, ".tflite")
    np.testing.assert_array_equal(run_tflite_micro(tflite, inputs), run_graph(pipeline.graph, inputs))
    onnx = exported(image.files, "int8.onnx")
    assert lsb_difference(pipeline, onnx, features) <= 2

    on_device = validate(run, board=BOARD, decisions=12)
    assert (on_device.decisions, on_device.mismatches) == (12, 0)
    if bayesian:
        assert pipeline.samples > 1
        assert len(set(pipeline.policy.clock.table)) > 1
        assert len(set(pipeline.policy.auxiliary[0].table)) > 1
        assert result.int8["uncertainty"]["right"] > 0
    if bayesian or model in LAST_WITH_FEATURES.values():
        broken = validate(run, write_broken_signal(tmp_path / "broken.edf", pipeline.front_end), board=BOARD)
        assert broken.mismatches == 0
        assert 0 < broken.scores["no_signal"] < broken.decisions

    assert result.ram_bytes == image.library_ram_bytes
    assert result.flash_bytes == pytest.approx(image.library_flash_bytes, rel=0.05)
    assert image.library_flash_bytes <= result.budget.flash_bytes
