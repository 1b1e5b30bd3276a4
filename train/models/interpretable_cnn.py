"""`interpretable-cnn`: the filter-bank CNN of Jemal et al. 2024."""

from collections import OrderedDict
from typing import ClassVar

import torch
from torch import Tensor, nn

from .base import Model, Size, Spec, nearest

PATTERNS = 2
"""The spatial filters that follow each temporal one."""
POOL = 4
FEW_CHANNELS = 8
"""Up to so many, torch trains the first two layers twice as fast as one convolution."""


class InterpretableCnn(Model):
    """Temporal filters, depthwise spatial filters, and a convolution that extracts features.

    The paper filters each electrode and then mixes them. Both steps are linear, so we mix first: the same
    function, with a filter run twice instead of once for each electrode.

    Only `paper` standardizes each window. That removes the amplitude, which is much of what marks a seizure.
    """

    presets: ClassVar = {
        "small": Size((8, 16), {"temporal_s": 0.25, "kernel": 8}),
        "paper": Size((8, 16), {"temporal_s": 0.5, "kernel": 64, "features": "standardize"}),
    }
    timing_s: ClassVar = {"predict": (10, 10)}
    learning_rate = 5e-3

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        channels, samples = spec.shape
        filters, outputs = spec.size.widths
        mixed = filters * PATTERNS
        # In a short window, each kernel shrinks to half of its input.
        wanted_taps = round(spec.size.options["temporal_s"] * spec.rate_hz)
        taps = max(2, min(wanted_taps, samples // 2))
        rows = (samples - taps + 1) // POOL
        kernel = min(spec.size.options["kernel"], (rows + 1) // 2)
        self.temporal = nn.Parameter(torch.randn(filters, 1, taps) / taps**0.5)
        self.spatial = nn.Conv1d(channels, mixed, 1, bias=False)
        self.rest = nn.Sequential(
            OrderedDict(
                norm1=nn.BatchNorm1d(mixed),
                relu1=nn.ReLU(),
                pool=nn.AvgPool1d(POOL),
                features=nn.Conv1d(mixed, outputs, kernel, bias=False),
                norm2=nn.BatchNorm1d(outputs),
                relu2=nn.ReLU(),
                average=nn.AvgPool1d(rows - kernel + 1),
                flatten=nn.Flatten(),
                head=nn.Linear(outputs, spec.classes),
            )
        )

    @classmethod
    def timing(cls, rate_hz: float, window_s: float, hop_s: float) -> tuple[int, int]:
        return nearest(window_s * rate_hz, 1, at_least=4 * POOL), nearest(hop_s * rate_hz, 1)

    def forward(self, x: Tensor) -> Tensor:
        taps = self.temporal.repeat_interleave(PATTERNS, dim=0)
        if x.shape[1] <= FEW_CHANNELS:
            filtered = nn.functional.conv1d(x, self.spatial.weight * taps)
        else:
            filtered = nn.functional.conv1d(self.spatial(x), taps, groups=len(taps))
        logits: Tensor = self.rest(filtered)
        return logits

    def plain(self) -> nn.Module:
        taps = self.temporal.detach().repeat_interleave(PATTERNS, dim=0)
        temporal = nn.Conv1d(len(taps), len(taps), taps.shape[2], groups=len(taps), bias=False, device="meta")
        temporal.weight = nn.Parameter(taps)
        later_layers = dict(self.rest.named_children())
        return nn.Sequential(OrderedDict(spatial=self.spatial, temporal=temporal, **later_layers))
