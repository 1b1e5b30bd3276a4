"""What a module gives in training mode, which is what learns. Its eval mode is what is stored."""

import torch
from torch import Tensor, nn

from ...core.decision import ODDS_ONE
from ...core.errors import InputError
from .exporting import copied, output_of
from .lowering import original_of
from .original import SURE, Original, in_units, log_odds
from .readings import Reading, as_logits

SCATTER = 4
"""Two runs of a random module differ. A difference from eval mode counts if it is this many times as large."""


@torch.no_grad()
def training_reading(module: nn.Module, evaluated: Original) -> tuple[Reading, list[str]]:
    """What its outputs are in training mode, and a warning if they say something else than those in eval mode."""
    name = evaluated.name
    trained = original_of(copied(module).train(), evaluated.features, evaluated.gains)
    trained_logits = as_logits(trained.outputs, trained.reading)
    if trained_logits.shape != as_logits(evaluated.outputs, evaluated.reading).shape:
        raise InputError(
            f"{name} gives {trained.outputs.shape[1]} values for a window in training mode, and "
            f"{evaluated.outputs.shape[1]} in eval mode. It must return one logit for each class in both."
        )
    steady = _steadied(module)

    def training_odds() -> Tensor:
        return _odds(output_of(steady, in_units(evaluated.features, evaluated.gains)), trained.reading)

    odds = training_odds()
    scatter = _largest_difference(odds, training_odds())
    wanted = _odds(evaluated.outputs, evaluated.reading)
    error = _largest_difference(odds, wanted)
    if error <= SCATTER * scatter + 1 / ODDS_ONE:
        return trained.reading, []
    covariance = ((odds - odds.nanmean(0)) * (wanted - wanted.nanmean(0))).nansum()
    if covariance < 0:
        raise InputError(
            f"{name} ranks windows the other way round in training mode than in eval mode, so training would make it "
            "worse. Look at what depends on self.training. The last class is the seizure, in both modes."
        )
    return trained.reading, [
        f"Apart from dropout and batch norms, the log-odds of {name} differ by up to {error:.2g} between training "
        "mode and eval mode. The first is trained, and the second is stored and scored."
    ]


def _steadied(module: nn.Module) -> nn.Module:
    """A copy in training mode, but for torch's own layers and all batch norms, which differ as they should."""
    module = copied(module).train()
    for layer in module.modules():
        if type(layer).__module__.startswith("torch.nn.") or hasattr(layer, "running_mean"):
            layer.training = False
    return module


def _largest_difference(first: Tensor, second: Tensor) -> Tensor:
    return (first - second).abs().nan_to_num(0).max()


def _odds(outputs: Tensor, reading: Reading) -> Tensor:
    """The log-odds, as far as probabilities in either mode can tell them."""
    return log_odds(as_logits(outputs, reading)).clamp(-SURE, SURE)
