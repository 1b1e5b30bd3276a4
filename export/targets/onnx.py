"""The float model as ONNX, and the int8 one if the run has been compressed."""

from pathlib import Path

from ...core.files import write_atomically
from .request import Facts, Request


def write(folder: Path, request: Request) -> Facts:
    from .. import onnx_files  # ONNX takes long to load, and most targets do without it

    run = request.run
    write_atomically(folder / "model-float.onnx", onnx_files.float_file(run))
    if run.compression() is None:
        request.warnings.append(f"There is no int8 model to export yet. Run: {run.command('compress')}")
        return {}
    content, lsb = onnx_files.int8_file(request.pipeline)
    write_atomically(folder / "model-int8.onnx", content)
    if lsb > onnx_files.INT8_TOLERANCE_LSB:
        request.warnings.append(f"In onnxruntime the int8 ONNX model is up to {lsb} LSB off the reference.")
    return {"onnx_int8_lsb": lsb}
