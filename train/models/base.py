"""What every model has in common."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

from torch import nn

from ...core.errors import InputError

MAX_WIDTH = 2048
WIDTH_MULTIPLE = 4
"""The device's kernels take so many channels at a time."""


@dataclass(frozen=True)
class Size:
    """The channels or units of each layer, and whatever else a model's presets differ in."""

    widths: tuple[int, ...]
    options: dict[str, Any]

    def __post_init__(self) -> None:
        if not all(0 < width <= MAX_WIDTH for width in self.widths):
            raise InputError(f"A layer has 1 to {MAX_WIDTH} channels; this model would have {self.widths}.")

    def scaled(self, width: float) -> Self:
        """With each layer about `width` times as wide."""
        widths = tuple(nearest(channels * width, WIDTH_MULTIPLE) for channels in self.widths)
        return replace(self, widths=widths)


@dataclass(frozen=True)
class Spec:
    """All that it takes to build a model again. `shape` is one input, channels first."""

    name: str
    shape: tuple[int, ...]
    classes: int
    rate_hz: float
    size: Size


class Model(nn.Module):
    """Takes a batch of `spec.shape` and gives logits. Its last layer is linear.

    The class attributes are the defaults of training. `timing_s` holds a window and a hop for the tasks
    where the usual ones do not suit, and `band_hz` likewise a band. A preset may name other `features` among its
    options. A model with `rows_hz` takes relative features at that rate, whatever the signal's.
    """

    presets: ClassVar[Mapping[str, Size]]
    features: ClassVar[Literal["scale", "standardize", "relative", "spectrogram"]] = "scale"
    rows_hz: ClassVar[int | None] = None
    timing_s: ClassVar[Mapping[str, tuple[float, float]]] = {}
    band_hz: ClassVar[tuple[float, float] | None] = None
    epochs: ClassVar[int] = 12
    batch_size: ClassVar[int] = 32
    keep: ClassVar[Literal["best", "last"]] = "best"
    onset_margin_s: ClassVar[float] = 0
    artefacts: ClassVar[float] = 0
    learning_rate: ClassVar[float] = 3e-3
    weight_decay: ClassVar[float] = 0

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec

    @classmethod
    def timing(cls, rate_hz: float, window_s: float, hop_s: float) -> tuple[int, int]:
        """The window and hop in samples that are nearest to those asked for, and that suit the model."""
        return nearest(window_s * rate_hz, 1), nearest(hop_s * rate_hz, 1)

    @classmethod
    def streaming_hop(cls, rate_hz: float, window: int, hop: int) -> int:
        """The hop to use in place of the default `hop`, so that the network streams."""
        return hop

    def plain(self) -> nn.Module:
        """The same function in eval mode, from layers that can be captured. It may share weights."""
        return self


def nearest(value: float, multiple: int, at_least: int = 1) -> int:
    """The multiple that is nearest to the value, but no less than `at_least` times `multiple`."""
    return multiple * max(at_least, round(value / multiple))


def deployable(model: nn.Module) -> nn.Module:
    """A copy of the model for the device: plain torch layers in eval mode; Gaussian weights at their means."""
    return copy.deepcopy(model.plain() if isinstance(model, Model) else model).cpu().eval()


def count_parameters(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
