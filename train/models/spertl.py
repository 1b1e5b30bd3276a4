"""`spertl`: the 1-D ResNet of Mohammad and Saeed 2022, which is Ribeiro et al.'s ECG network of 2020."""

import math
from itertools import pairwise
from typing import ClassVar

from torch import Tensor, nn

from .base import Model, Size, Spec, nearest

SUBSAMPLING = 4
KERAS_EPSILON = 1e-3
"""That of a batch norm in Keras, in which the source network is written."""


def _convolution(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Sequential:
    """Padded as Keras pads for "same": an odd sample goes on the right."""
    padding = kernel - stride
    return nn.Sequential(
        nn.ConstantPad1d((padding // 2, padding - padding // 2), 0.0),
        nn.Conv1d(inputs, outputs, kernel, stride, bias=False),
    )


def _activation(width: int, dropout: float) -> nn.Sequential:
    return nn.Sequential(nn.BatchNorm1d(width, eps=KERAS_EPSILON), nn.ReLU(), nn.Dropout(dropout))


class _Unit(nn.Module):
    """Gives its activation and, for the next unit's skip, the sum before the batch norm."""

    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int, dropout: float) -> None:
        super().__init__()
        self.first = _convolution(inputs, outputs, kernel)
        self.middle = _activation(outputs, dropout)
        self.second = _convolution(outputs, outputs, kernel, stride)
        self.last = _activation(outputs, dropout)
        self.pool = nn.MaxPool1d(stride) if stride > 1 else nn.Identity()
        self.skip = nn.Conv1d(inputs, outputs, 1, bias=False) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor, skip: Tensor) -> tuple[Tensor, Tensor]:
        total = self.second(self.middle(self.first(x))) + self.skip(self.pool(skip))
        return self.last(total), total


class Spertl(Model):
    """A stem and four residual units. A unit subsamples by 4, or by as much of 4 as divides its input."""

    presets: ClassVar = {
        "small": Size((8, 8, 16, 24, 32), {"kernel": 8, "dropout": 0.1}),
        "paper": Size((64, 128, 196, 256, 320), {"kernel": 16, "dropout": 0.2}),
    }
    timing_s: ClassVar = {"predict": (20, 10)}

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        channels, rows = spec.shape
        widths = spec.size.widths
        kernel = spec.size.options["kernel"]
        dropout = spec.size.options["dropout"]
        self.stem = _convolution(channels, widths[0], kernel)
        self.stem_activation = _activation(widths[0], dropout=0)
        self.units = nn.ModuleList()
        for inputs, outputs in pairwise(widths):
            stride = math.gcd(rows, SUBSAMPLING)
            self.units.append(_Unit(inputs, outputs, kernel, stride, dropout))
            rows //= stride
        self.head = nn.Linear(rows * widths[-1], spec.classes)

    @classmethod
    def timing(cls, rate_hz: float, window_s: float, hop_s: float) -> tuple[int, int]:
        """The window lets two units subsample in full, and a third or a fourth where that still leaves eight rows."""
        samples = window_s * rate_hz
        if samples > 2048:
            window = nearest(samples, SUBSAMPLING**4)
        elif samples > 512:
            window = nearest(samples, SUBSAMPLING**3)
        else:
            window = nearest(samples, SUBSAMPLING**2)
        return window, nearest(hop_s / window_s * window, 1)

    def forward(self, x: Tensor) -> Tensor:
        x = skip = self.stem_activation(self.stem(x))
        for unit in self.units:
            x, skip = unit(x, skip)
        logits: Tensor = self.head(x.transpose(1, 2).flatten(1))  # time first, as in Keras and on the device
        return logits
