"""`any-montage`: one small CNN that scores each channel alone, and a maximum over the channels."""

import math
from collections import OrderedDict
from typing import ClassVar

import torch
from torch import Tensor, nn

from ...core.errors import InputError
from ...core.frontend.features import Relative
from . import former
from .base import Model, Size, Spec, nearest

ROWS_HZ = 64
STRIDE = 16
"""Windows and hops are multiples of this many rows."""
MIN_ROWS = 160
"""One output of the last convolution sees this many."""
_LAYOUT = {"kernels": [12, 3, 3, 3, 3], "stride": 4, "scores_channels": True}


class AnyMontage(Model):
    """Convolutions and pools along time, an average over the window, two dense layers, and the highest channel.

    No weight belongs to a channel, so the model takes any number of them, and an artefact on one cannot hide a
    seizure on another. The maximum does not change when a channel is repeated, which is what the front end puts in
    the place of a muted one. Nothing is padded, so a device computes each row once.
    """

    presets: ClassVar = {
        "small": Size((16, 32, 32, 48, 48, 32), _LAYOUT),
        "large": Size((32, 64, 64, 96, 96, 64), _LAYOUT),
    }
    features = "relative"
    rows_hz = ROWS_HZ
    timing_s: ClassVar = {"detect": (8, 1)}
    band_hz = 0.5, 26
    epochs = 10
    batch_size = 64
    keep = "last"
    onset_margin_s = 1.5
    artefacts = 0.33
    learning_rate = 1e-2
    weight_decay = 0.1

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        *widths, hidden = spec.size.widths
        layout = spec.size.options or former.ANY_MONTAGE_LAYOUT
        layers: OrderedDict[str, nn.Module] = OrderedDict()
        inputs = 1
        self._stride = layout["stride"]
        """How many rows of the input lie between two of the last convolution's outputs."""
        for number, (width, kernel) in enumerate(zip(widths, layout["kernels"], strict=True), 1):
            stride = layout["stride"] if number == 1 else 1
            layers[f"conv{number}"] = nn.Conv2d(inputs, width, (1, kernel), (1, stride), bias=False)
            layers[f"norm{number}"] = nn.BatchNorm2d(width)
            if 1 < number < len(widths):
                layers[f"pool{number}"] = nn.MaxPool2d((1, 2))
                self._stride *= 2
            layers[f"relu{number}"] = nn.ReLU()
            inputs = width
        self.layers = nn.Sequential(layers)
        # In any other layout of memory, training takes nearly twice as long.
        self.layers.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.hidden = nn.Linear(inputs, hidden)
        self.evidence = nn.Linear(hidden, spec.classes - 1) if layout["scores_channels"] else None
        self.head = nn.Linear(spec.classes - 1 if self.evidence else hidden, spec.classes)
        if self.evidence:
            # The head starts by passing the evidence on. From a random start, the highest channel might come to be
            # the one that looks least like a seizure.
            with torch.no_grad():
                self.head.weight.copy_(torch.eye(spec.classes)[:, 1:])
                self.head.bias.zero_()

    @classmethod
    def timing(cls, rate_hz: float, window_s: float, hop_s: float) -> tuple[int, int]:
        """Both are whole steps. A step is the fewest samples that the front end turns into a multiple of `STRIDE`."""
        if rate_hz < ROWS_HZ:
            raise InputError(
                f"any-montage needs {ROWS_HZ} Hz or more, not {rate_hz:g}. Pass --rate {ROWS_HZ}."
            )
        ratio = Relative.between(rate_hz, ROWS_HZ)
        step_rows = math.lcm(ratio.rows, STRIDE)
        step_samples = step_rows * ratio.frames // ratio.rows
        samples_per_s = round(rate_hz)
        window = nearest(window_s * samples_per_s, step_samples, at_least=math.ceil(MIN_ROWS / step_rows))
        return window, nearest(hop_s * samples_per_s, step_samples)

    def _maps(self, x: Tensor) -> Tensor:
        maps: Tensor = self.layers(x[:, None].contiguous(memory_format=torch.channels_last))
        return maps

    def _logits(self, means: Tensor) -> Tensor:
        """From each channel's features over a window, as (batch, channels, features)."""
        if self.evidence:
            highest = self.evidence(self.hidden(means).relu()).amax(dim=1)
        else:
            highest = self.hidden(means.amax(dim=1)).relu()
        logits: Tensor = self.head(highest)
        return logits

    def features_of(self, x: Tensor) -> Tensor:
        """Each channel's features over each window, as (batch, channels, features)."""
        return self._maps(x).mean(dim=3).transpose(1, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self._logits(self.features_of(x))

    def overlapping_features(self, signal: Tensor, starts: Tensor) -> Tensor:
        """Those of the windows that begin at these rows of one signal, (channels, rows)."""
        rows = self.spec.shape[1]
        if len(starts) == 1 or (starts % self._stride).any():  # there is nothing to share
            return self.features_of(signal.unfold(1, rows, 1)[:, starts].transpose(0, 1))
        maps = self._maps(signal[None])[0]
        length = maps.shape[2] - int(starts[-1]) // self._stride  # the signal ends with the last window
        return maps.unfold(2, length, 1)[:, :, starts // self._stride].mean(dim=3).permute(2, 1, 0)

    def overlapping(self, signal: Tensor, starts: Tensor) -> Tensor:
        """Likewise their logits."""
        return self._logits(self.overlapping_features(signal, starts))
