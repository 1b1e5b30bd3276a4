"""The two dense layers of `any-montage` with its head, as one function from a channel's features to log-odds."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..models import AnyMontage

CHUNK_WINDOWS = 8192


def _head(model: AnyMontage) -> tuple[float, float]:
    """The gain and the offset from the highest channel's evidence to the log-odds."""
    gains = model.head.weight[:, 0].tolist()
    offsets = model.head.bias.tolist()
    return gains[1] - gains[0], offsets[1] - offsets[0]


def can_be_taught(model: object) -> bool:
    """It must score each channel by itself, for two classes, and more evidence must mean a higher score."""
    return (
        isinstance(model, AnyMontage)
        and model.evidence is not None
        and model.spec.classes == 2
        and _head(model)[0] > 0
    )


@dataclass(frozen=True, eq=False)
class Scorer:
    hidden_weights: Tensor
    hidden_bias: Tensor
    weights: Tensor
    bias: Tensor

    @classmethod
    def of(cls, model: AnyMontage) -> Self:
        assert model.evidence
        gain, offset = _head(model)
        weights = model.evidence.weight[0] * gain
        bias = model.evidence.bias * gain + offset
        return cls(model.hidden.weight, model.hidden.bias, weights, bias).copy()

    def copy(self) -> Self:
        """On the CPU, and with no tie to any gradient."""
        return type(self)(*(tensor.detach().cpu().clone() for tensor in vars(self).values()))

    @torch.no_grad()
    def put_into(self, model: AnyMontage) -> None:
        assert model.evidence
        gain, offset = _head(model)
        model.hidden.weight.copy_(self.hidden_weights)
        model.hidden.bias.copy_(self.hidden_bias)
        model.evidence.weight.copy_(self.weights[None] / gain)
        model.evidence.bias.copy_((self.bias - offset) / gain)

    def __call__(self, features: Tensor) -> Tensor:
        hidden = torch.relu(features.float() @ self.hidden_weights.T + self.hidden_bias)
        return hidden @ self.weights + self.bias

    @torch.no_grad()
    def of_windows(self, features: Tensor) -> Tensor:
        """The highest channel's, for (windows, channels, features)."""
        return torch.cat([self(chunk).amax(dim=1) for chunk in features.split(CHUNK_WINDOWS)])

    def highest_channels(self, features: Tensor) -> Tensor:
        """The features of each window's highest channel."""
        return features[torch.arange(len(features)), self(features).argmax(dim=1)]
