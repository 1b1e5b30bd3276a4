"""The two ONNX files, each run in a default onnxruntime session before it is handed over."""

import io
import json
import warnings

import numpy as np
import onnx
import onnxruntime

from ..core.arrays import Floats, Int8
from ..core.errors import CheckFailed
from ..core.frontend.features import INPUT_SCALE
from ..core.frontend.front_end import FrontEnd
from ..core.graph.reference import run_graph
from ..core.pipeline import Pipeline
from ..core.records import plain
from ..core.run import Run
from .onnx_int8 import OPSET, float_input_shape, int8_onnx

CHECK_WINDOWS = 8
CHECK_NOISE_LSB = 20
"""The files are tried on noise of this deviation, which seldom reaches the ends of int8."""
FLOAT_TOLERANCE = 1e-3
"""A share of the largest logit, or of 1 if that is smaller."""
INT8_TOLERANCE_LSB = 2
LOG_ERRORS_ONLY = 3


def as_float_input(inputs: Int8) -> Floats:
    """A stack of the graph's inputs, (count, height, width, channels), as both ONNX files take it."""
    shape = float_input_shape((1, *inputs.shape[1:]))
    return np.moveaxis(inputs, 3, 1).reshape(-1, *shape).astype(np.float32) * np.float32(INPUT_SCALE)


def run_onnx(content: bytes, inputs: Int8) -> Floats:
    onnxruntime.set_default_logger_severity(LOG_ERRORS_ONLY)
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    logits: Floats = session.run(None, {"features": as_float_input(inputs)})[0]
    return logits


def lsb_difference(pipeline: Pipeline, content: bytes, inputs: Int8) -> int:
    """How far the int8 ONNX file's output is from the reference's, at most."""
    output = pipeline.graph.tensors[pipeline.graph.output]
    in_onnxruntime = np.round(run_onnx(content, inputs) / output.scale) + output.zero_point
    return int(np.abs(in_onnxruntime - run_graph(pipeline.graph, inputs)).max())


def int8_file(pipeline: Pipeline) -> tuple[bytes, int]:
    """The file, and its `lsb_difference` on seeded noise."""
    output = pipeline.graph.tensors[pipeline.graph.output]
    notes = {"model_hash": pipeline.hash, "logit_scale": output.scale, "logit_zero_point": output.zero_point}
    content = _finish(int8_onnx(pipeline), pipeline.settings() | notes)
    return content, lsb_difference(pipeline, content, _noise(pipeline.front_end))


def float_file(run: Run) -> bytes:
    import torch

    from ..train.checkpoint import load_model
    from ..train.models import deployable

    model = deployable(load_model(run))
    inputs = _noise(run.manifest.front_end)
    features = torch.from_numpy(as_float_input(inputs))
    file = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # the tracer's, about shapes: the result is checked below
        torch.onnx.export(
            model,
            (features[:1],),
            file,  # type: ignore[arg-type]
            input_names=["features"],
            output_names=["logits"],
            dynamic_axes={"features": {0: "batch"}, "logits": {0: "batch"}},
            opset_version=OPSET,
            dynamo=False,
        )
        expected = model(features).numpy()
    notes = {
        name: plain(getattr(run.manifest, name)) for name in ("front_end", "classes", "positive", "policy")
    }
    content = _finish(onnx.load_from_string(file.getvalue()), notes)
    difference = float(np.abs(run_onnx(content, inputs) - expected).max())
    allowed = FLOAT_TOLERANCE * max(1, np.abs(expected).max())
    if not difference <= allowed:  # so that NaN fails too
        raise CheckFailed(
            f"The float ONNX model's logits differ from torch's by {difference:.3g} in onnxruntime."
        )
    return content


def _finish(model: onnx.ModelProto, notes: dict[str, object]) -> bytes:
    onnx.helper.set_model_props(model, {name: json.dumps(value) for name, value in notes.items()})
    onnx.checker.check_model(model)
    return bytes(model.SerializeToString())


def _noise(front: FrontEnd) -> Int8:
    values = np.random.default_rng(0).normal(0, CHECK_NOISE_LSB, (CHECK_WINDOWS, *front.input_shape[1:]))
    noise: Int8 = np.clip(values, -128, 127).astype(np.int8)
    return noise
