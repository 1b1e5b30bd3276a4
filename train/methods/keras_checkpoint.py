"""Reading Ribeiro's ECG ResNet from a Keras file, with h5py alone."""

import io
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import nn

from ...core.arrays import Floats
from ...core.errors import InputError
from ...core.run import MAX_TENSOR_BYTES
from ..models import Size, Spec
from ..models.spertl import SUBSAMPLING, Spertl

ECG_RATE_HZ = 400.0
_UNITS = 4


def _numbered(name: str) -> tuple[str, int]:
    """Keras calls layers of one kind conv1d, conv1d_1, ... conv1d_10."""
    match = re.fullmatch(r"(.*?)_?(\d{0,9})", name, re.DOTALL)
    return (match[1], int(match[2] or 0)) if match else (name, 0)


def _names(group: Any, attribute: str) -> list[str]:
    return [name.decode() if isinstance(name, bytes) else str(name) for name in group.attrs[attribute]]


def _read_layers(path: Path) -> list[list[Floats]]:
    """The weights of each layer that has any. Layers of one kind are in the network's order."""
    source: Path | io.BytesIO = path
    too_large = InputError(f"{path} holds more than the limit of {MAX_TENSOR_BYTES:,} bytes of weights.")
    if not h5py.is_hdf5(path):
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo("model.weights.h5").file_size > MAX_TENSOR_BYTES:
                raise too_large
            source = io.BytesIO(archive.read("model.weights.h5"))
    with h5py.File(source, "r") as file:
        root = file.get("model_weights", file)
        if "layer_names" in root.attrs:
            groups = [root[name] for name in _names(root, "layer_names")]
            layers = [[group[name] for name in _names(group, "weight_names")] for group in groups]
        else:
            groups = [file["layers"][name]["vars"] for name in sorted(file["layers"], key=_numbered)]
            layers = [[group[str(index)] for index in range(len(group))] for group in groups]
        if sum(4 * math.prod(array.shape) for layer in layers for array in layer) > MAX_TENSOR_BYTES:
            raise too_large
        return [[np.asarray(array, np.float32) for array in layer] for layer in layers if layer]


def _build(layers: list[list[Floats]]) -> Spertl:
    """A layer is known by its number of arrays: a convolution has one, the dense layer two and a batch norm four."""
    kernels = [layer[0] for layer in layers if len(layer) == 1]
    wide = [kernel for kernel in kernels if len(kernel) > 1]
    skips = [kernel for kernel in kernels if len(kernel) == 1]
    norms = [layer for layer in layers if len(layer) == 4]
    ((matrix, bias),) = [layer for layer in layers if len(layer) == 2]
    if len(wide) != 1 + 2 * _UNITS:
        raise ValueError(f"it has {len(wide)} convolutions along time")
    widths = tuple(kernel.shape[2] for kernel in wide[::2])
    shape = wide[0].shape[1], len(matrix) // widths[-1] * SUBSAMPLING**_UNITS
    size = Size(widths, Spertl.presets["paper"].options | {"kernel": len(wide[0])})
    model = Spertl(Spec("spertl", shape, len(bias), ECG_RATE_HZ, size))

    convolutions = [layer for layer in model.modules() if isinstance(layer, nn.Conv1d)]
    convolutions.sort(key=lambda layer: layer.kernel_size == (1,))
    for convolution, kernel in zip(convolutions, wide + skips, strict=True):
        convolution.load_state_dict({"weight": torch.tensor(kernel.T)})
    batch_norms = [layer for layer in model.modules() if isinstance(layer, nn.BatchNorm1d)]
    for norm, arrays in zip(batch_norms, norms, strict=True):
        names = "weight", "bias", "running_mean", "running_var"
        norm.load_state_dict(dict(zip(names, map(torch.tensor, arrays), strict=True)))
    model.head.load_state_dict({"weight": torch.tensor(matrix.T), "bias": torch.tensor(bias)})
    return model.eval()


def load_keras(path: Path) -> Spertl:
    """The whole network, from `.hdf5`, `.h5`, `.weights.h5` or `.keras`. Its logits are Keras's before the
    sigmoid. Layers are matched by order and shape, since Keras makes up their names.
    """
    try:
        layers = _read_layers(path)
    except (OSError, KeyError, TypeError, ValueError, AttributeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is neither a run folder nor a Keras checkpoint (.hdf5, .h5 or .keras): {error}."
        ) from error
    try:
        return _build(layers)
    except (IndexError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} is not Ribeiro's ResNet, which has a stem, four residual units without biases, and one "
            f"dense layer ({str(error).splitlines()[0]})."
        ) from error
