"""What the dense layers of `any-montage` read: for each window, the features of each of its channels."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Int64
from ...core.frontend.features import INPUT_SCALE
from ...core.frontend.front_end import FrontEnd
from ...core.progress import step
from ...eeg.dataset.windows import Windows
from ..inference import device_of
from ..models import AnyMontage
from ..overlapping import stretches


def channel_features(
    model: AnyMontage, front_end: FrontEnd, windows: Windows
) -> Iterator[tuple[Int64, Tensor]]:
    """The indices of some neighbouring windows at a time, and their features as (windows, channels, features)."""
    model.eval()
    with step("Reading the EEG", len(windows)) as advance:
        for indices, signal, starts in stretches(front_end, windows):
            rows = torch.from_numpy(signal).to(device_of(model)).T * INPUT_SCALE
            with torch.no_grad():
                features = model.overlapping_features(rows, torch.from_numpy(starts))
            yield indices, features.cpu()
            advance(len(indices))


def all_features(model: AnyMontage, front_end: FrontEnd, windows: Windows) -> Tensor:
    """Of every window, in half precision: 8 MB a channel for each day. A recording's channels repeat to fill."""
    width = int(windows.widths.max())
    features = torch.empty((len(windows), width, model.hidden.in_features), dtype=torch.float16)
    for indices, some in channel_features(model, front_end, windows):
        features[indices] = some[:, np.arange(width) % some.shape[1]].half()
    return features
