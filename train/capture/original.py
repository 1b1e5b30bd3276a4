"""A model as its author wrote it, on example windows: what a captured graph is held to, in log-odds."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.decision import ODDS_ONE
from ...core.frontend.features import INPUT_SCALE
from .readings import ROUNDING, Reading, as_logits

NOISE_DEVIATIONS = 0.25, 1.0, 1.0, 4.0
"""Quiet, twice as background EEG is, and so loud that a third of it saturates."""
SURE = 6.9
"""The log-odds of 0.999. A clamp of the probability beyond this only guards a logarithm, and is left off."""


def examples(input_shape: tuple[int, ...], windows: Tensor | None = None) -> Tensor:
    """Real `windows`, if there are any, and then seeded noise. They are channels first, as a model takes them."""
    _, height, width, channels = input_shape
    shape = (channels, width) if height == 1 else (channels, height, width)
    generator = torch.Generator().manual_seed(0)
    noise = torch.stack([torch.randn(shape, generator=generator) * each for each in NOISE_DEVIATIONS])
    noise = noise.clamp(-128 * INPUT_SCALE, 127 * INPUT_SCALE)
    return noise if windows is None else torch.cat([windows, noise])


def in_units(features: Tensor, gains: Tensor | None) -> Tensor:
    """The features as a model takes them: in its unit, and in a plain copy that it may view or write to."""
    scaled = features.clone() if gains is None else features * gains[:, None]
    return scaled.contiguous()


@dataclass(frozen=True, eq=False)
class Original:
    """`run` takes the graph's input, applies the `gains`, and gives (batch, values), as `outputs` of `features`."""

    name: str
    run: Callable[[Tensor], Tensor]
    gains: Tensor | None
    features: Tensor
    outputs: Tensor
    reading: Reading
    output: str = ""
    """Which of a file's outputs this is."""


def log_odds(logits: Tensor, reading: Reading = "logits") -> Tensor:
    """Of each class against the others. Those of separate probabilities are the logits themselves."""
    logits = logits.double()
    if reading == "separate probabilities":
        return logits
    own = torch.eye(logits.shape[1], dtype=torch.bool)
    return logits - logits[:, None].masked_fill(own, -torch.inf).logsumexp(2)


def differences(logits: Tensor, outputs: Tensor, reading: Reading) -> Tensor:
    """For each window, how far the logits are from a model's outputs in log-odds; 0 where rounding explains it.

    Where the model has no value, nothing can differ from it.
    """
    wanted_logits = as_logits(outputs.double(), reading)
    known = wanted_logits.isfinite().all(1)
    result = torch.zeros(len(outputs), dtype=torch.float64)
    if logits.shape != wanted_logits.shape:
        return result + torch.inf
    if not known.any():
        return result
    got, wanted = log_odds(logits[known], reading), log_odds(wanted_logits[known], reading)
    low, high = wanted.amin(0), wanted.amax(0)
    if reading != "logits":
        got = got.clamp(low.where(low < -SURE, -torch.inf), high.where(high > SURE, torch.inf))
    # A step of the device's score, or less where the windows hardly differ, as they do for a new model.
    step = ((high - low) / 100).clamp(max=1 / ODDS_ONE)
    # Float32 has seven digits, of which the sums of a deep model, taken in another order, lose up to three.
    rounding = 1e-4 * (1 + logits[known].abs().amax(1, keepdim=True))
    close = (got - wanted).abs() <= step + rounding.nan_to_num(0, 0)
    if reading != "logits":
        close |= (got.sigmoid() - wanted.sigmoid()).abs() <= ROUNDING
    result[known] = (got - wanted).abs().nan_to_num(torch.inf).masked_fill(close, 0).amax(1)
    return result
