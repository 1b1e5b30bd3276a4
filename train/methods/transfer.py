"""Starting from another model's weights."""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor, nn

from ...core.errors import InputError
from ...core.run import Run
from ..checkpoint import load_model
from ..models import AnyMontage, BayesianCnn, Model
from .keras_checkpoint import load_keras


def load_source(path: Path) -> tuple[Model, Run | None]:
    """The model of an earlier run, with that run; or the network in a Keras checkpoint."""
    if not path.exists():
        raise InputError(f"There is no run or Keras checkpoint at {path} to start from.")
    if not path.is_dir():
        return load_keras(path), None
    run = Run.open(path)
    return load_model(run), run


def _ends(model: Model) -> tuple[nn.Module, nn.Module]:
    """The layer that reads the electrodes, and the one that gives the logits."""
    layers = [
        layer for layer in model.modules() if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.LSTM | nn.Linear)
    ]
    return layers[0], layers[-1]


def _input_weights(layer: nn.Module) -> list[Tensor]:
    if isinstance(layer, nn.LSTM):
        return [weights for name, weights in layer.named_parameters() if name.startswith("weight_ih_l0")]
    return list(layer.parameters())


def _identities(model: Model, parameters: Sequence[Tensor]) -> set[int]:
    """Those of the parameters, and in a Bayesian model of their deviations too."""
    identities = {id(tensor) for tensor in parameters}
    if isinstance(model, BayesianCnn):
        for means, deviations in zip(model.layers.parameters(), model.log_deviations, strict=True):
            if id(means) in identities:
                identities.add(id(deviations))
    return identities


def carry_over(source: Model, model: Model, *, same_input: bool, same_classes: bool, freeze: bool) -> int:
    """Copy the weights that still mean the same, and return their number.

    The input layer is new unless the channels are the same, and the head unless the classes are. `freeze`
    fixes what was copied, but never the head.
    """
    first, head = _ends(model)
    new: list[Tensor] = []
    if not same_input:
        new += _input_weights(first)
    if not same_classes:
        new += head.parameters()
    left_out = _identities(model, new)
    theirs, ours = source.state_dict(), model.state_dict(keep_vars=True)
    copied = {
        name: theirs[name]
        for name, tensor in ours.items()
        if id(tensor) not in left_out and name in theirs and theirs[name].shape == tensor.shape
    }
    model.load_state_dict(copied, strict=False)
    if freeze:
        trained = list(head.parameters())
        if isinstance(model, AnyMontage) and model.evidence:  # its head only passes that layer's score on
            trained += model.evidence.parameters()
        free = _identities(model, trained)
        for name in copied:
            if id(ours[name]) not in free:
                ours[name].requires_grad_(False)
    return sum(tensor.numel() for tensor in copied.values() if tensor.is_floating_point())
