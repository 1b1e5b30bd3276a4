"""`wrist`: a small CNN that is made to stream."""

from collections import OrderedDict
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from .base import Model, Size, Spec, nearest

MAX_ROWS_HZ = 90.5
"""It is 64 × √2, so the first stride is the power of two that comes nearest to 64 rows a second."""
POOLED = 4
"""Together the two max pools keep one row in so many."""
MIN_STRIDES = 11
"""The shortest window, in strides of the whole network. In it, the larger preset's last layer still has an output."""


def _first_stride(rate_hz: float) -> int:
    """The power of two that brings the signal to between 45 and 90 rows a second."""
    stride = 1
    while rate_hz / stride > MAX_ROWS_HZ:
        stride *= 2
    return stride


def _on_image(layer: nn.Module, x: Tensor) -> Tensor:
    """A layer on (batch, channels, 1, time). Torch keeps channels last only for images, where it is twice as fast."""
    match layer:
        case nn.Conv1d():
            return functional.conv2d(x, layer.weight[:, :, None], stride=(1, *layer.stride))
        case nn.BatchNorm1d():
            statistics = layer.running_mean, layer.running_var
            return functional.batch_norm(x, *statistics, layer.weight, layer.bias, layer.training)
        case nn.MaxPool1d():
            return functional.max_pool2d(x, (1, 2))
        case nn.AvgPool1d():
            return x.mean(dim=(2, 3))
    result: Tensor = layer(x)
    return result


class Wrist(Model):
    """One strided convolution mixes the electrodes; then come convolutions and max pools, and an average.

    Nothing is padded and the hop is a multiple of the total stride, so a device computes each row once,
    however far the windows overlap. The one strided convolution uses up its input exactly, because
    CMSIS-NN on Helium gets the last column wrong otherwise.
    """

    presets: ClassVar = {
        "small": Size((16, 16, 24, 32), {"kernels": [5, 5, 3]}),
        "large": Size((32, 32, 48, 64), {"kernels": [5, 5, 5]}),
    }
    band_hz = 0.5, 70
    epochs = 20
    learning_rate = 1e-2
    weight_decay = 0.1

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        channels, rows = spec.shape
        first_stride = _first_stride(spec.rate_hz)
        first_kernel = max(8, 2 * first_stride)  # a multiple of the stride, so that no sample is left over
        kernels = first_kernel, *spec.size.options["kernels"]
        layers: OrderedDict[str, nn.Module] = OrderedDict()
        for number, (width, kernel) in enumerate(zip(spec.size.widths, kernels, strict=True), 1):
            stride = first_stride if number == 1 else 1
            if number > 2:
                layers[f"pool{number - 1}"] = nn.MaxPool1d(2)
                rows //= 2
            layers[f"conv{number}"] = nn.Conv1d(channels, width, kernel, stride, bias=False)
            layers[f"norm{number}"] = nn.BatchNorm1d(width)
            layers[f"relu{number}"] = nn.ReLU()
            channels = width
            rows = (rows - kernel) // stride + 1
        layers["average"] = nn.AvgPool1d(rows)
        layers["flatten"] = nn.Flatten()
        layers["head"] = nn.Linear(channels, spec.classes)
        self.layers = nn.Sequential(layers)

    @classmethod
    def timing(cls, rate_hz: float, window_s: float, hop_s: float) -> tuple[int, int]:
        stride = POOLED * _first_stride(rate_hz)
        return nearest(window_s * rate_hz, stride, at_least=MIN_STRIDES), nearest(hop_s * rate_hz, stride)

    def forward(self, x: Tensor) -> Tensor:
        x = x[:, :, None].contiguous(memory_format=torch.channels_last)
        for layer in self.layers:
            x = _on_image(layer, x)
        return x

    def plain(self) -> nn.Module:
        return self.layers
