"""Starting from another model's weights."""

from pathlib import Path

from torch import nn

from ...core.errors import InputError
from ...core.run import Run
from ..checkpoint import load_model
from ..models import AnyMontage, BayesianCnn, Model
from .keras_checkpoint import load_keras


def load_source(path: Path) -> tuple[Model, Run | None]:
    """The model of an earlier run, with that run; or the network in a Keras checkpoint."""
    if not path.exists():
        raise InputError(f"There is no run or Keras checkpoint at {path} to start from.")
    run = Run.open(path) if path.is_dir() else None
    return load_model(run) if run else load_keras(path), run


def _ends(model: Model) -> tuple[nn.Module, nn.Module]:
    """The layer that reads the electrodes, and the one that gives the logits."""
    layers = [
        layer for layer in model.modules() if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.LSTM | nn.Linear)
    ]
    return layers[0], layers[-1]


def carry_over(source: Model, model: Model, *, same_input: bool, same_classes: bool, freeze: bool) -> int:
    """Copy the weights that still mean the same, and return their number.

    The input layer is new unless the channels are the same, and the head unless the classes are. `freeze`
    fixes what was copied, but never the head.
    """
    first, head = _ends(model)
    reads = (
        [first.weight_ih_l0, getattr(first, "weight_ih_l0_reverse", None)]
        if isinstance(first, nn.LSTM)
        else list(first.parameters())
    )
    new = [*([] if same_input else reads), *([] if same_classes else head.parameters())]
    theirs, ours = source.state_dict(), model.state_dict(keep_vars=True)
    spreads = (
        dict(zip(model.layers.parameters(), model.log_deviations, strict=True))
        if isinstance(model, BayesianCnn)
        else {}
    )
    left = {id(tensor) for each in new for tensor in (each, spreads.get(each))}
    copied = {
        name: theirs[name]
        for name, tensor in ours.items()
        if id(tensor) not in left and name in theirs and theirs[name].shape == tensor.shape
    }
    model.load_state_dict(copied, strict=False)
    if freeze:
        trained = list(head.parameters())
        if isinstance(model, AnyMontage) and model.evidence:  # its head only passes that layer's score on
            trained += model.evidence.parameters()
        free = {id(tensor) for each in trained for tensor in (each, spreads.get(each))}
        for name in copied:
            if id(ours[name]) not in free:
                ours[name].requires_grad_(False)
    return sum(tensor.numel() for tensor in copied.values() if tensor.is_floating_point())
