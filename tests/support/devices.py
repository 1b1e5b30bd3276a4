"""Images of runs and pipelines, right or deliberately wrong, and copies of boards."""

import shutil
from dataclasses import replace
from pathlib import Path

import needs
from reused_builds import reusing_builds

from preictal.boards import load_board
from preictal.compiler.image import build_image
from preictal.compiler.library import library_sources
from preictal.compiler.raw_stage import raw_sources
from preictal.core.run import Run


def emulated(board):
    """The board, once its emulator is known to be there."""
    board = load_board(board)
    if board.emulator and board.emulator.tool == "qemu":
        needs.program("qemu-system-arm")
    return board


def image_of(pipeline, board, folder, claims=None, streaming=True, stage=None, edits=(), **options):
    """With `claims`, the image says that it holds that pipeline. Each (old, new) of `edits` changes its C."""
    files = library_sources(pipeline, streaming=streaming).files | raw_sources(pipeline, stage)
    for old, new in edits:
        assert any(old in text for text in files.values())
        files = {name: text.replace(old, new) for name, text in files.items()}
    files = {name: text.replace(pipeline.hash, (claims or pipeline).hash) for name, text in files.items()}
    with reusing_builds():
        return build_image(files, emulated(board), folder, **options)


def pipeline_of(run):
    return Run.open(run).pipeline()


def with_weights(pipeline, index, change):
    """The pipeline with `change` applied to a copy of the weights of its weighted operator `index`."""
    op = [op for op in pipeline.graph.ops if hasattr(op, "weights")][index]
    weights = op.weights.copy()
    change(weights)
    ops = tuple(replace(op, weights=weights) if each is op else each for each in pipeline.graph.ops)
    return replace(pipeline, graph=replace(pipeline.graph, ops=ops)), op.name


def turn_over(weights):
    weights *= -1


def own_board(name, folder, edits=()):
    """A copy of a built-in board, with each (file, old, new) replaced."""
    folder = Path(shutil.copytree(load_board(name).folder, folder))
    for file, old, new in edits:
        text = (folder / file).read_text(encoding="utf-8")
        assert old in text
        (folder / file).write_text(text.replace(old, new), encoding="utf-8")
    return folder
