"""What a model's outputs are: logits, or probabilities in some form. Their values tell, and not its last layer."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Literal

import torch
from torch import Tensor

from ...core.errors import InputError

Reading = Literal["logits", "probabilities", "separate probabilities", "log-probabilities"]
"""Probabilities add up to one, as a softmax's do, and separate ones need not. A single output is the seizure's."""

ROUNDING = 2e-6
"""How far a probability may be off in float32, or by a constant that guards a logarithm. The score saturates
before that, at 6e-6."""
SUM_TOLERANCE = 1e-2
"""Clamped probabilities add up to a little more or less than one."""
SHAKE = 100
"""Weights that move by this many times their size take a logit far from any bound that it kept by chance."""
LEAST_PROBABILITY = 1e-30
"""A logarithm takes no smaller one. It is near the least float32, so that even a sure mistake has a gradient."""


def as_logits(outputs: Tensor, reading: Reading) -> Tensor:
    """Outputs, (batch, values), as a logit for each class. A single one is the second class's against the first."""
    if outputs.shape[1] > 1:
        if reading == "probabilities":
            return _log(outputs)
        if reading == "separate probabilities":
            return _log(outputs) - _log(1 - outputs)
        return outputs  # log-probabilities are logits too
    if reading == "logits":
        logit = outputs
    elif reading == "log-probabilities":
        logit = outputs - _log(-outputs.expm1())
    else:
        logit = _log(outputs) - _log(1 - outputs)
    return torch.cat([torch.zeros_like(logit), logit], 1)


def _log(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=LEAST_PROBABILITY).log()


@torch.no_grad()
def reading_of(outputs: Tensor, run: Callable[[], Tensor], weights: Sequence[Tensor]) -> Reading:
    """Outputs are probabilities if they stay so whatever the weights: a new model's logits often lie in 0..1 too.

    `run` gives some more outputs with the `weights` as they are then. Those are shaken in place, and put back.
    """
    possible: list[Reading] = ["probabilities", "separate probabilities", "log-probabilities"]
    for batch in chain([outputs], _shaken(run, weights)):
        finite = batch[batch.isfinite().all(1)]
        possible = [reading for reading in possible if could_be(reading, finite)]
        if not possible:
            return "logits"
    return possible[0]


def could_be(reading: Reading, outputs: Tensor) -> bool:
    values = outputs.exp() if reading == "log-probabilities" else outputs
    within = bool(((values >= -ROUNDING) & (values <= 1 + ROUNDING)).all())
    if reading == "separate probabilities" or values.shape[1] == 1:
        return within
    return within and bool(((values.sum(1) - 1).abs() <= SUM_TOLERANCE).all())


def _shaken(run: Callable[[], Tensor], weights: Sequence[Tensor]) -> Iterator[Tensor]:
    """One tensor at a time, since all together would overflow; and the last first, which mostly settles it."""
    generator = torch.Generator().manual_seed(0)
    for weight in reversed(weights):
        if weight.numel() == 0 or not weight.is_floating_point():
            continue
        before = weight.clone()
        noise = torch.randn(weight.shape, generator=generator) * SHAKE * (1 + before.abs().max())
        batches = []
        for moved in (before + noise, before - noise):
            weight.copy_(moved)
            with contextlib.suppress(InputError):  # a model may insist on sensible weights
                batches.append(run())
        weight.copy_(before)  # before anything is given out, since the caller may stop there
        yield from batches
