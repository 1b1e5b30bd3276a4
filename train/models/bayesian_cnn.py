"""`bayesian-cnn`: the CNN with Gaussian weights of Truong et al. 2021."""

import math

import torch
from torch import Tensor, nn
from torch.func import functional_call

from .base import Spec
from .plain_cnn import PlainCnn

FIRST_SPREAD = 0.1
"""A weight's standard deviation before training, as a share of the typical weight of its layer."""
DEVIATION_RATE = 20
"""The factor on the learning rate of the deviations' logarithms. Adam moves a parameter by about the rate in a step,
which suits a mean of 0.1, but would leave a logarithm near its first value."""


def gaussian_divergence(mean: Tensor, log_deviation: Tensor, prior: float = 1) -> Tensor:
    """The Kullback-Leibler divergence of independent Gaussians from a prior with mean 0, summed."""
    relative = log_deviation - math.log(prior)
    return (((mean / prior).square() + (2 * relative).exp() - 1) / 2 - relative).sum()


def prior_deviation(mean: Tensor) -> float:
    """He's deviation for a weight, under which a layer keeps the size of its input; 1 for a bias."""
    return math.sqrt(2 * len(mean) / mean.numel()) if mean.dim() > 1 else 1


def _first_log_deviations(mean: Tensor) -> Tensor:
    typical_weight = mean.detach().square().mean().sqrt()
    return (FIRST_SPREAD * typical_weight).log().expand_as(mean).clone()


class BayesianCnn(PlainCnn):
    """`layers` holds the means. Training draws new weights for each batch; eval mode uses the means."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.log_deviations = nn.ParameterList(
            _first_log_deviations(mean) for mean in self.layers.parameters()
        )

    def draw(self, generator: torch.Generator | None = None) -> dict[str, Tensor]:
        """One sample of the weights. The noise comes from the CPU, so that it is the same on any device."""
        weights = {}
        for (name, mean), log_deviation in zip(
            self.layers.named_parameters(), self.log_deviations, strict=True
        ):
            noise = torch.randn(mean.shape, generator=generator).to(mean.device)
            weights[name] = mean + log_deviation.exp() * noise
        return weights

    def divergence(self) -> Tensor:
        divergences = [
            gaussian_divergence(mean, log_deviation, prior_deviation(mean))
            for mean, log_deviation in zip(self.layers.parameters(), self.log_deviations, strict=True)
        ]
        return torch.stack(divergences).sum()

    def forward(self, x: Tensor, weights: dict[str, Tensor] | None = None) -> Tensor:
        """`weights` are those of a `draw`. A layer that they do not name keeps its means."""
        if not weights:
            weights = self.draw() if self.training else {}
        logits: Tensor = functional_call(self.layers, weights, (x,))
        return logits
