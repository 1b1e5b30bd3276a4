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
FLOAT32_ERROR = 1e-4
"""Float32 has seven digits, of which the sums of a deep model, taken in another order, lose up to three."""
STEPS_OF_SPREAD = 100
"""Where the windows hardly differ, as for a new model, a graph must follow it to one in so many of their spread."""


def examples(input_shape: tuple[int, ...], windows: Tensor | None = None) -> Tensor:
    """Real `windows`, if there are any, and then seeded noise. They are channels first, as a model takes them."""
    _, height, width, channels = input_shape
    shape = (channels, width) if height == 1 else (channels, height, width)
    generator = torch.Generator().manual_seed(0)
    noise = torch.stack(
        [torch.randn(shape, generator=generator) * deviation for deviation in NOISE_DEVIATIONS]
    )
    noise = noise.clamp(-128 * INPUT_SCALE, 127 * INPUT_SCALE)
    return noise if windows is None else torch.cat([windows, noise])


def smallest_batch(features: Tensor) -> Tensor:
    """The first and the last example. A batch norm takes no fewer than two."""
    return features[[0, -1]]


def in_units(features: Tensor, gains: Tensor | None) -> Tensor:
    """The features as a model takes them: in its unit, and in a plain copy that it may view or write to."""
    scaled = features.clone() if gains is None else features * gains[:, None]
    return scaled.contiguous()


@dataclass(frozen=True, eq=False)
class Original:
    """A model, and the `outputs` that it gave for the examples `features`."""

    name: str
    run: Callable[[Tensor], Tensor]
    """Takes a batch of the graph's input, applies the `gains`, and gives the model's (batch, values)."""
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
    same_class = torch.eye(logits.shape[1], dtype=torch.bool)
    other_classes = logits[:, None].masked_fill(same_class, -torch.inf)
    return logits - other_classes.logsumexp(2)


def differences(logits: Tensor, outputs: Tensor, reading: Reading) -> Tensor:
    """For each window, how far the logits are from a model's outputs in log-odds; 0 where rounding explains it.

    Where the model has no value, nothing can differ from it.
    """
    wanted_logits = as_logits(outputs.double(), reading)
    if logits.shape != wanted_logits.shape:
        return torch.full((len(outputs),), torch.inf, dtype=torch.float64)
    result = torch.zeros(len(outputs), dtype=torch.float64)
    has_value = wanted_logits.isfinite().all(1)
    if has_value.any():
        result[has_value] = _unexplained(logits[has_value], wanted_logits[has_value], reading).amax(1)
    return result


def _unexplained(logits: Tensor, wanted_logits: Tensor, reading: Reading) -> Tensor:
    """For each window and class, the difference in log-odds if it is more than rounding; and else 0."""
    odds = log_odds(logits, reading)
    wanted = log_odds(wanted_logits, reading)
    lowest, highest = wanted.amin(0), wanted.amax(0)
    if reading != "logits":
        # An extreme at which the model is sure may be a clamp, which the graph leaves off.
        odds = odds.clamp(lowest.where(lowest < -SURE, -torch.inf), highest.where(highest > SURE, torch.inf))
    errors = (odds - wanted).abs()

    step = ((highest - lowest) / STEPS_OF_SPREAD).clamp(max=1 / ODDS_ONE)  # at most one of the device's score
    rounding = FLOAT32_ERROR * (1 + logits.abs().amax(1, keepdim=True))
    is_close = errors <= step + rounding.nan_to_num(nan=0, posinf=0)
    if reading != "logits":
        is_close |= (odds.sigmoid() - wanted.sigmoid()).abs() <= ROUNDING
    return errors.nan_to_num(nan=torch.inf).masked_fill(is_close, 0)
