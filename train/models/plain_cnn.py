"""`plain-cnn`: the spectrogram CNN that Truong et al. 2021 take as their baseline."""

from collections import OrderedDict
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor, nn

from ...core.frontend.features import LOST_STEPS, Spectrogram
from .base import Model, Size, Spec, nearest


class _Window(NamedTuple):
    """A kernel's or a pool's, along both axes."""

    size: int
    stride: int


FIRST_KERNEL = _Window(5, 2)
KERNEL = _Window(3, 1)
POOL = _Window(2, 2)
MIN_HOP_STEPS = 3


class PlainCnn(Model):
    """Three convolutions, each with a max pool, and two dense layers. The first spans all electrodes.

    On a spectrogram of few frames or bins, kernels and pools shrink to what is left of that axis.
    """

    presets: ClassVar = {"small": Size((8, 16, 24, 32), {}), "paper": Size((16, 64, 128, 256), {})}
    features = "spectrogram"
    timing_s: ClassVar = {"detect": (6, 2), "predict": (30, 16)}

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        channels = spec.shape[0]
        extent = np.array(spec.shape[1:])  # frames and bins
        *widths, hidden = spec.size.widths
        layers: OrderedDict[str, nn.Module] = OrderedDict()
        for number, width in enumerate(widths, 1):
            window = FIRST_KERNEL if number == 1 else KERNEL
            kernel = np.minimum(window.size, extent)
            extent = (extent - kernel) // window.stride + 1
            pool = np.minimum(POOL.size, extent)
            extent = extent // pool
            layers[f"conv{number}"] = nn.Conv2d(channels, width, tuple(kernel.tolist()), window.stride)
            layers[f"relu{number}"] = nn.ReLU()
            layers[f"pool{number}"] = nn.MaxPool2d(tuple(pool.tolist()))
            channels = width
        layers["flatten"] = nn.Flatten()
        layers["hidden"] = nn.Linear(channels * int(extent.prod()), hidden)
        layers["relu"] = nn.ReLU()
        layers["head"] = nn.Linear(hidden, spec.classes)
        self.layers = nn.Sequential(layers)
        for name, layer in layers.items():
            # With no batch norm, the signal would fade out from layer to layer under torch's default.
            if isinstance(layer, nn.Conv2d | nn.Linear) and name != "head":
                nn.init.kaiming_normal_(layer.weight)

    @classmethod
    def timing(cls, rate_hz: float, window_s: float, hop_s: float) -> tuple[int, int]:
        step = Spectrogram.step_for(rate_hz)
        window = nearest(window_s * rate_hz, step, at_least=LOST_STEPS + 1)
        return window, nearest(hop_s * rate_hz, step, at_least=MIN_HOP_STEPS)

    @classmethod
    def streaming_hop(cls, rate_hz: float, window: int, hop: int) -> int:
        """The hop nearest to `hop` that is a multiple of the strides along time, and so lets the layers stream."""
        step = Spectrogram.step_for(rate_hz)
        frames = window // step - LOST_STEPS
        rows = frames
        total_stride = 1
        for size, stride in (FIRST_KERNEL, POOL, KERNEL, POOL, KERNEL, POOL):
            rows = (rows - min(size, rows)) // stride + 1
            if rows > 1:
                total_stride *= stride
        hops = [steps * step for steps in range(total_stride, frames, total_stride) if steps >= MIN_HOP_STEPS]
        return min(hops, key=lambda candidate: abs(candidate - hop), default=hop)

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.layers(x)
        return logits

    def plain(self) -> nn.Module:
        return self.layers
