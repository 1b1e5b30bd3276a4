"""Everything for one board: the C library, its test image, and the TFLite Micro and ONNX files."""

from pathlib import Path

from ...boards.board import Board
from ...compiler.cost import estimate
from ...compiler.image import Application, build_image
from ...compiler.raw_stage import raw_cost
from ...compress.budget import CYCLES_PER_INSTRUCTION
from ..cmake import cmake_lists
from . import onnx, tflite_micro
from .request import Facts, Request, image_facts, write_files


def write(folder: Path, request: Request) -> Facts:
    assert request.board
    facts = request.library_facts
    facts |= write_image(folder, request.library.files, request.board, request.name, request.cc, "pipeline")
    check_time(request, request.board)
    facts |= tflite_micro.write(folder / "tflite-micro", request)
    facts |= onnx.write(folder / "onnx", request)
    return facts


def write_image(
    folder: Path, files: dict[str, str], board: Board, name: str, cc: str | None, application: Application
) -> Facts:
    """The library of these `files`, and the board's firmware round it."""
    image = build_image(files, board, folder, name=name, application=application, cc=cc)
    write_files(folder / "library", files | {"CMakeLists.txt": cmake_lists(name, files)})
    return image_facts(image, board, cc)


def check_time(request: Request, board: Board) -> None:
    """Linking shows whether an amplifier's stage fits the memory. This is for the time that it adds."""
    if request.stage is None or board.native:
        return
    pipeline = request.pipeline
    stage_per_s = raw_cost(request.stage).instructions_per_s
    model_per_s = estimate(pipeline, board).instructions_per_decision / pipeline.front_end.hop_s
    share = (model_per_s + stage_per_s) * CYCLES_PER_INSTRUCTION / board.clock_hz
    if share > 1:
        request.warnings.append(
            f"With the amplifier's {stage_per_s:,} instructions a second, the model may need {share:.1f} times the "
            f"time that {board.name} has. Lower the amplifier's rate, or compress the model with --amplifier."
        )
