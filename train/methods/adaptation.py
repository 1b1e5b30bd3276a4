"""Adversarial domain adaptation: DANN (Ganin et al. 2016), CDAN and CDAN+E (Long et al. 2018)."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from ...core.errors import InputError
from ..models import AnyMontage

Method = Literal["dann", "cdan", "cdan+e"]
HIDDEN = 64


def reverse_gradient(x: Tensor, strength: float) -> Tensor:
    """The value of `x`, through which the gradient comes back multiplied by `-strength`."""
    return x.detach() + strength * (x.detach() - x)


def ramp(progress: float) -> float:
    """The strength of the reversal, from 0 to nearly 1: the discriminator knows nothing at first.

    The curve is that of Ganin et al.
    """
    return 2 / (1 + math.exp(-10 * progress)) - 1


def entropy_weights(probabilities: Tensor) -> Tensor:
    """1 + exp(-entropy): a sure prediction counts up to twice as much as an unsure one."""
    weights: Tensor = 1 + torch.special.entr(probabilities).sum(dim=1).neg().exp()
    return weights


def domain_loss(guesses: Tensor, weights: Tensor, sources: int) -> Tensor:
    """The weighted cross-entropy of logits for "this is a source", whose first `sources` are sources.

    Each domain makes up half of it.
    """

    def mean_loss(wrong_way: Tensor, weights: Tensor) -> Tensor:
        return (nn.functional.softplus(wrong_way) * weights).sum() / weights.sum()

    on_sources = mean_loss(-guesses[:sources], weights[:sources])
    on_targets = mean_loss(guesses[sources:], weights[sources:])
    return torch.stack([on_sources, on_targets]).mean()


def with_features(model: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """A model's logits, and the input of the last linear layer that it ran."""
    seen: list[Tensor] = []
    linear = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
    hooks = [layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])) for layer in linear]
    try:
        logits = model(x)
    finally:
        for hook in hooks:
            hook.remove()
    if not seen:
        raise InputError("Adaptation needs a model that ends in an nn.Linear, whose input it aligns.")
    if isinstance(model, AnyMontage) and model.evidence:  # its last layer only passes a score on
        return logits, seen[-2].mean(dim=1)
    return logits, seen[-1].flatten(1)


class Adversary(nn.Module):
    """Tells the known patients' features from the new patient's, and so teaches the model to hide it."""

    def __init__(self, method: Method, features: int, classes: int) -> None:
        super().__init__()
        self.method = method
        inputs = features if method == "dann" else features * classes
        self.layers = nn.Sequential(nn.Linear(inputs, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 1))

    def forward(self, features: Tensor, logits: Tensor, source_weights: Tensor, progress: float) -> Tensor:
        """The loss on a batch that begins with a source window for each of `source_weights`."""
        probabilities = logits.detach().softmax(dim=1)
        weights = torch.cat([source_weights, source_weights.new_ones(len(logits) - len(source_weights))])
        if self.method != "dann":
            features = (probabilities[:, :, None] * features[:, None, :]).flatten(1)
        if self.method == "cdan+e":
            weights = weights * entropy_weights(probabilities)
        guesses = self.layers(reverse_gradient(features, ramp(progress)))[:, 0]
        return domain_loss(guesses, weights, len(source_weights))
