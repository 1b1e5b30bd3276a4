"""Predicted cost against the linked and emulated image."""

from dataclasses import replace

import needs
import numpy as np
import pytest
from pipelines import RATE_HZ, random_pipeline, random_signal
from random_graphs import Builder

from preictal.boards import load_board
from preictal.compiler.cost import estimate
from preictal.compiler.image import HOST_USES_ELF, build_image
from preictal.compiler.library import library_sources
from preictal.core.decision import Modulator, Policy
from preictal.core.frontend.features import Scale
from preictal.core.frontend.filtering import design_filter
from preictal.core.frontend.front_end import FrontEnd
from preictal.core.pipeline import Pipeline
from preictal.firmware_host.endpoints import Endpoint, connect


def around(channels, window, hop, body):
    builder = Builder((1, 1, window, channels))
    graph = builder.graph(builder.dense(body(builder), 2, activation="none"))
    names = tuple(f"C{i}" for i in range(channels))
    filters = design_filter(RATE_HZ, (0.5, 20), 25).judging(0.25)
    front = FrontEnd(names, 0.25, filters, window, hop, Scale((9000,) * channels))
    return Pipeline(front, graph, ("background", "seizure"), 1, Policy())


def stack(b):
    x = b.conv(0, 16, (1, 8), (1, 4), activation="relu")
    for channels in 16, 24:
        x = b.pool(b.conv(x, channels, (1, 5), activation="relu"), "max", (1, 2))
    return b.pool(x, "average", b.shape(x)[1:3])


def residual(b):
    x = b.conv(0, 7, (1, 9), (1, 2), padding="same")
    y = b.conv(b.depthwise(x, 2, (1, 5), dilation=(1, 2), padding="same"), 7, (1, 1))
    return b.reduce(b.pool(b.lookup(b.add(x, y), "elu"), "max", (1, 3)), "mean", (1, 2))


def recurrent(b):
    x = b.conv(0, 6, (1, 8), (1, 8))
    return b.lstm(b.reverse(b.reshape(x, (1, *b.shape(x)[2:])), 1), 12)


def planes(b):
    x = b.depthwise(b.conv(0, 8, (1, 1)), 1, (1, 40), activation="relu")
    return b.pool(x, "average", (1, 8))


def attending(b):
    x = b.norm(b.conv(0, 24, (1, 8), (1, 8), activation="none"))
    projections = (
        b.reshape(b.conv(x, 24, (1, 1), activation="none"), (1, b.shape(x)[2], 3, 8)) for _ in "qkv"
    )
    query, key, value = map(b.transpose, projections, [(0, 2, 1, 3), (0, 2, 1, 3), (0, 2, 3, 1)])
    return b.matmul(b.softmax(b.matmul(query, key)), value)


CLOCK = Modulator("clock", 0, 3600, tuple(range(24)))
PIPELINES = {
    "tiny": lambda: random_pipeline(channels=1),
    "stack": lambda: around(18, 256, 64, stack),
    "residual": lambda: around(4, 200, 50, residual),
    "recurrent": lambda: around(2, 128, 128, recurrent),
    "standardized": lambda: random_pipeline(features="standardize", samples=8, policy=Policy(clock=CLOCK)),
    "spectrogram": lambda: random_pipeline(window=256, hop=64, features="spectrogram"),
    "relative": lambda: random_pipeline(channels=4, features="resampled"),
    "former": lambda: random_pipeline(channels=4, features="resampled", former=True, rate_hz=128),
    "former at 64 Hz": lambda: random_pipeline(channels=4, features="resampled", former=True),
    "attention": lambda: around(4, 256, 64, attending),
    "planar": lambda: around(6, 256, 64, planes),
}


def counted_instructions(pipeline, board, image):
    """Of the second decision."""
    needs.program("qemu-system-arm")
    front = pipeline.front_end
    with connect(Endpoint(board, elf=image.elf), pipeline.graph) as device:
        device.start()
        return int(device.push(random_signal(front.window + front.hop, len(front.channels)))["work"][1])


@pytest.mark.parametrize(
    ("name", "board"),
    [
        *((name, "qemu-m4") for name in PIPELINES),
        ("stack", "qemu-m33"),
        ("stack", "qemu-m55"),
        ("residual", "qemu-m55"),
        ("attention", "qemu-m55"),
    ],
)
def test_ram_is_exact_flash_within_5_percent_and_instructions_within_10(name, board, tmp_path):
    pipeline, board = PIPELINES[name](), load_board(board)
    cost, image = estimate(pipeline, board), build_image(library_sources(pipeline).files, board, tmp_path)
    work = counted_instructions(pipeline, board, image)
    assert cost.ram_bytes == image.library_ram_bytes
    assert cost.flash_bytes == pytest.approx(image.library_flash_bytes, rel=0.05)
    assert cost.instructions_per_decision == pytest.approx(work, rel=0.1)


@pytest.mark.parametrize(
    ("name", "core", "tolerance"),
    [("stack", "cortex-m3", 0.1), ("relative", "cortex-m0plus", 0.2)],
)
def test_instructions_are_predicted_on_the_plain_path_too(name, core, tolerance, tmp_path):
    """The emulated Cortex-M4 runs the code of both cores."""
    pipeline, board = PIPELINES[name](), replace(load_board("qemu-m4"), core=core)
    cost, image = estimate(pipeline, board), build_image(library_sources(pipeline).files, board, tmp_path)
    work = counted_instructions(pipeline, load_board("qemu-m4"), image)
    assert cost.instructions_per_decision == pytest.approx(work, rel=tolerance)


def test_blank_weights_cost_about_as_much_as_real_ones():
    pipeline, board = PIPELINES["stack"](), load_board("qemu-m4")
    ops = [
        replace(op, weights=np.zeros_like(op.weights)) if hasattr(op, "weights") else op
        for op in pipeline.graph.ops
    ]
    real = estimate(pipeline, board)
    blank = estimate(replace(pipeline, graph=replace(pipeline.graph, ops=tuple(ops))), board)
    assert blank.ram_bytes == real.ram_bytes
    assert blank.flash_bytes == pytest.approx(real.flash_bytes, rel=0.05)


def test_a_damaged_cache_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("PREICTAL_CACHE", str(tmp_path))
    pipeline, board = random_pipeline(), load_board("qemu-m4")
    first = estimate(pipeline, board)
    records = list((tmp_path / "code").iterdir())
    assert records
    for record in records:
        record.write_bytes(b"\xff")
    assert estimate(pipeline, board) == first


@pytest.mark.skipif(not HOST_USES_ELF, reason="only an ELF tells the library's share")
def test_memory_is_predicted_on_the_host_too(tmp_path):
    pipeline, board = PIPELINES["stack"](), load_board("native")
    cost, image = estimate(pipeline, board), build_image(library_sources(pipeline).files, board, tmp_path)
    assert cost.ram_bytes == image.library_ram_bytes
    assert cost.flash_bytes == pytest.approx(image.library_flash_bytes, rel=0.05)
