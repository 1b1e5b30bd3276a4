"""A model that the user brings: the options that suit it, and the scale of input that it expects."""

import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Int16, thinning
from ..core.errors import InputError
from ..core.frontend.features import GAIN_ONE, INPUT_SCALE, Scale
from ..core.frontend.front_end import FrontEnd
from ..core.run import Run
from ..eeg.dataset.windows import Windows
from .inference import input_shape

if TYPE_CHECKING:
    from .capture.onnx_model import OnnxModel

UNITS_UV = {"v": 1e6, "mv": 1e3, "uv": 1.0, "μv": 1.0}
MIN_UNIT_UV = 1e-6
MAX_UNIT_UV = 1e9
"""An input of 1 stands for a picovolt to a kilovolt. Anything else is taken for a slip."""
UNCLIPPED_PERCENTILE = 99.9
"""A model that was trained elsewhere has never seen its input saturate, so it is given nearly all of the range."""
CHECKED_WINDOWS = 16
"""Of each class. Together they are a usual batch, for which there is memory."""
TRAINED_ELSEWHERE = (
    "These weights were trained elsewhere. If that was on the recordings that are tested on here, the scores "
    "are leaky."
)
NO_SCALE = (
    "Without --input-scale the model is given the front end's own scale, on which background EEG has a deviation of "
    "about 1. If it was trained on volts or microvolts, pass --input-scale V or uV; if on standardized windows, "
    "--features standardize."
)


def _how_to_convert(path: Path) -> str | None:
    """For a model in a format that needs its author's code, or pickle, or is quantized already."""
    converted = str(path).removesuffix(path.suffix) + ".onnx"
    source = repr(str(path))
    target = repr(converted)
    then = f"Then pass --model {shlex.quote(converted)}."
    match path.suffix.lower():
        case ".keras" | ".h5" | ".hdf5":
            return (
                f"is a Keras file. Export it to ONNX, which needs tf2onnx:\n  "
                f"model = keras.saving.load_model({source}); "
                f"model(keras.ops.zeros((1, *model.input_shape[1:]))); model.export({target}, format='onnx')\n{then}"
            )
        case ".pt" | ".pth" | ".pt2" | ".ckpt" | ".safetensors":
            return (
                "holds torch weights, which need your model's code. Load them into the module, and pass that to "
                "train() in Python, or export it to ONNX:\n"
                f"  torch.onnx.export(module.eval(), (torch.zeros(1, CHANNELS, SAMPLES),), {target})\n{then}"
            )
        case ".tflite":
            return (
                "cannot be trained. For the whole pipeline, export the float model that it came from to ONNX. For "
                f"the network alone as C, run:\n  preictal export {shlex.quote(str(path))}"
            )
    return None


def onnx_named(model: Any) -> "OnnxModel | None":
    """The ONNX model in the file, if `model` names one. Another kind of model file is refused."""
    if not isinstance(model, str | Path):
        return None
    advice = _how_to_convert(Path(model))
    if advice:
        raise InputError(f"{model} {advice}")
    if not str(model).lower().endswith(".onnx"):
        return None
    from .capture.onnx_model import OnnxModel

    return OnnxModel(Path(model).expanduser())


def microvolts_per_unit(scale: float | str) -> float:
    """What an input of 1 stands for, from a unit such as "mV", or a number of microvolts with or without a unit."""
    microvolts = _parsed_microvolts(str(scale).strip().casefold())
    if not MIN_UNIT_UV <= microvolts <= MAX_UNIT_UV:
        raise InputError(
            f"--input-scale cannot be {scale!r}. It is what an input of 1 stands for: V, mV, uV, or an "
            "amount such as 50uV."
        )
    return microvolts


def _parsed_microvolts(text: str) -> float:
    """It is NaN if the text is no amount."""
    if text in UNITS_UV:
        return UNITS_UV[text]
    units = [unit for unit in UNITS_UV if text.endswith(unit)]
    unit = max(units, key=len, default="")  # "mv" also ends in "v"
    try:
        return float(text.removesuffix(unit)) * UNITS_UV.get(unit, 1)
    except ValueError:
        return math.nan


def unclipped_scale(windows: Int16, uv_per_count: float, source: Run | None) -> Scale:
    """The gains for a model with an input scale. In a `source` run they are part of its weights, and so stay."""
    before = source.manifest.front_end if source else None
    if before and isinstance(before.features, Scale) and len(before.channels) == windows.shape[2]:
        gains = np.multiply(before.features.gains, uv_per_count / before.uv_per_count)
        return Scale(tuple(gains.round().clip(1, GAIN_ONE - 1).astype(int).tolist()))
    return Scale.fit(windows, UNCLIPPED_PERCENTILE)


def input_gains(front_end: FrontEnd, uv_per_unit: float | None) -> Tensor | None:
    """For each channel, the factor from the front end's features to the unit that the model expects."""
    if uv_per_unit is None:
        return None
    assert isinstance(front_end.features, Scale)
    features_per_count = torch.tensor(front_end.features.gains) / GAIN_ONE * INPUT_SCALE
    return front_end.uv_per_count / uv_per_unit / features_per_count


def checked_windows(front_end: FrontEnd, windows: Windows) -> Tensor:
    """The features of some windows of each class, spread evenly in time, on which a capture is checked."""
    rows = np.concatenate([group[thinning(len(group), CHECKED_WINDOWS)] for group in windows.by_class()])
    features = torch.from_numpy(front_end.features.apply(windows.filtered(rows))).movedim(3, 1)
    return features.reshape(len(rows), *input_shape(front_end)) * INPUT_SCALE
