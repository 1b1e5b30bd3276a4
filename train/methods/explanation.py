"""What a trained model attends to: its filters, its electrodes, and the frequencies behind sure decisions."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...core.arrays import ceil_div, thinning
from ...core.decision import LEVEL_ONE, SCORE_ONE, float_odds, score
from ...core.frontend.features import Spectrogram
from ...core.records import ADDED, as_dict
from ...core.run import Run
from ...eeg.dataset.stored import open_part
from ..checkpoint import load_model
from ..inference import Inputs, batches, predict
from ..models import Model
from ..models.interpretable_cnn import InterpretableCnn
from ..models.plain_cnn import PlainCnn
from ..notes import TrainingNotes

FREQUENCIES = 129
SURE_SCORE = 0.9
SURE_UNCERTAINTY = 0.1
MAX_ATTENDED = 256
_NEARLY_ZERO = 1e-12


@dataclass(frozen=True)
class Filters:
    hz: list[float]
    gains: list[list[float]]


@dataclass(frozen=True)
class Electrodes:
    channels: list[str]
    weights: list[list[float]]


@dataclass(frozen=True)
class Attention:
    hz: list[float]
    channels: list[str]
    windows: int
    values: list[list[float]]


@dataclass(frozen=True)
class Explanation:
    """As `explain` describes it. What the model does not have is None."""

    filters: Filters | None = field(default=None, metadata=ADDED)
    electrodes: Electrodes | None = field(default=None, metadata=ADDED)
    attention: Attention | None = field(default=None, metadata=ADDED)


def _responses(taps: Tensor) -> Tensor:
    """The gain of filters along the last axis, at `FREQUENCIES` points from 0 to half the rate."""
    length = 2 * FREQUENCIES - 2
    stretch = ceil_div(taps.shape[-1], length)  # a longer filter needs a longer transform
    gains: Tensor = torch.fft.rfft(taps, stretch * length).abs()[..., ::stretch]
    return gains


def _first_layer(model: Model) -> tuple[Tensor, Tensor] | None:
    """Gains (filters, frequencies) and electrode weights (filters, channels) of a model of raw samples."""
    if isinstance(model, InterpretableCnn):
        return _responses(model.temporal[:, 0]), model.spatial.weight[..., 0]
    first = next((layer for layer in model.modules() if list(layer.parameters(recurse=False))), None)
    if not isinstance(first, nn.Conv1d) or first.in_channels != model.spec.shape[0] or first.groups > 1:
        return None
    if first.dilation != (1,):
        return None
    return _responses(first.weight).square().sum(dim=1).sqrt(), first.weight.square().sum(dim=2).sqrt()


def electrode_attention(first: nn.Conv2d, x: Tensor) -> Tensor:
    """The positive part of what each electrode adds to the first feature maps, summed over windows, maps and
    time: (channels, frequencies).
    """
    parts = [
        nn.functional.conv2d(x[:, [channel]], first.weight[:, [channel]], stride=first.stride)
        for channel in range(x.shape[1])
    ]
    return torch.stack([part.relu().sum(dim=(0, 1, 2)) for part in parts])


def _attention(run: Run, model: PlainCnn) -> Attention | None:
    """Over positive test windows of which the EEG alone makes the model sure, as in Truong et al. 2021."""
    front_end, first = run.manifest.front_end, model.layers[0]
    assert isinstance(front_end.features, Spectrogram) and isinstance(first, nn.Conv2d)
    test = open_part(run, "test")
    rows = np.flatnonzero(test.usable & (test.labels == test.positive))
    if not len(rows):
        return None
    windows = test.subset(rows[thinning(len(rows), MAX_ATTENDED)])
    logits = predict(model, front_end, windows, TrainingNotes.of(run).samples)
    as_in_paper = replace(run.manifest.policy, level_centre="half")
    mean, level = score(as_in_paper, float_odds(logits, test.positive), None, None)
    sure = np.flatnonzero((mean > SURE_SCORE * SCORE_ONE) & (level < SURE_UNCERTAINTY * LEVEL_ONE))
    if not len(sure):
        return None
    inputs = Inputs(front_end, windows, model)
    parts = [electrode_attention(first, inputs(batch)) for batch in batches(sure, front_end)]
    values = torch.stack(parts).sum(dim=0)
    # Bin 0 is one step above zero, since the spectrogram drops DC.
    bins = np.arange(values.shape[1]) * first.stride[1] + (first.kernel_size[1] + 1) / 2
    hz = bins * front_end.rate_hz / (2 * front_end.features.step)
    scaled = values / values.max().clamp(min=_NEARLY_ZERO)
    return Attention(hz.tolist(), list(front_end.channels), len(sure), scaled.tolist())


def _scaled_rows(values: Tensor) -> list[list[float]]:
    return (values / values.abs().amax(dim=1, keepdim=True).clamp(min=_NEARLY_ZERO)).tolist()


@torch.no_grad()
def explanation_of(run: Run) -> Explanation:
    model, front_end = load_model(run), run.manifest.front_end
    if isinstance(model, PlainCnn):
        return Explanation(attention=_attention(run, model))
    first_layer = _first_layer(model)
    if first_layer is None:
        return Explanation()
    gains, weights = first_layer
    hz = np.linspace(0, front_end.rate_hz / 2, FREQUENCIES).tolist()
    return Explanation(
        Filters(hz, _scaled_rows(gains)), Electrodes(list(front_end.channels), _scaled_rows(weights))
    )


def explain(run: str | Path | Run) -> dict[str, Any]:
    """What the float model has of these, each scaled to a largest magnitude of 1:

    - `filters`: `hz`, and the `gains` of each filter of the first layer;
    - `electrodes`: `channels`, and the `weights` of each spatial filter;
    - `attention`: `hz`, `channels`, `values` by channel and frequency, and the number of `windows`.

    Args:
        run: A run, or its folder.
    """
    return as_dict(explanation_of(Run.open(run)))
