"""The training loop, for any module: epochs, early stopping, and resuming."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ..core.arrays import Floats, Int64, ceil_div, thinning
from ..core.decision import margins
from ..core.errors import InputError
from ..core.frontend.front_end import FrontEnd
from ..core.progress import Advance, step
from ..eeg.dataset.windows import Windows
from .batches import Sampler
from .checkpoint import Checkpoint
from .hyperparameters import Hyperparameters
from .inference import Inputs, batches, seeded
from .losses import Guidance, Objective
from .models import BayesianCnn
from .models.bayesian_cnn import DEVIATION_RATE
from .notes import Epoch

VALIDATION_WINDOWS = 2048
"""At most this many of each class decide which epoch is best."""
MINING_FROM = 0.25
"""Of the schedule. Before that, all background is hard."""
MAX_GRADIENT = 2.0
"""The norm of a step's gradient is cut to this, so that one batch of artefacts cannot undo an epoch."""


def validation_losses(history: list[Epoch]) -> list[float]:
    return [epoch.validation_loss for epoch in history if epoch.validation_loss is not None]


def _parameter_groups(model: nn.Module, parameters: list[nn.Parameter]) -> list[dict[str, Any]]:
    """Each with its `factor` on the learning rate."""
    deviations = set(model.log_deviations) if isinstance(model, BayesianCnn) else set()
    groups = [
        {"params": [tensor for tensor in parameters if tensor not in deviations], "factor": 1},
        {"params": [tensor for tensor in parameters if tensor in deviations], "factor": DEVIATION_RATE},
    ]
    return [group for group in groups if group["params"]]


def _train_mode(model: nn.Module) -> None:
    """A frozen batch norm keeps its statistics too."""
    model.train()
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d) and layer.affine:
            layer.train(layer.weight.requires_grad)


@torch.no_grad()
def _logits(model: nn.Module, inputs: Inputs, indices: Int64) -> Tensor:
    model.eval()
    return torch.cat([model(inputs(batch)).cpu() for batch in batches(indices, inputs.front_end)])


class _Validation:
    """The cross-entropy on a fixed sample of validation windows, in which each class weighs the same."""

    def __init__(self, model: nn.Module, front_end: FrontEnd, windows: Windows) -> None:
        self._model = model
        self._inputs = Inputs(front_end, windows, model, keep=True)
        self._groups = [group[thinning(len(group), VALIDATION_WINDOWS)] for group in windows.by_class()]

    def loss(self) -> float:
        losses = []
        for group in self._groups:
            labels = torch.tensor(self._inputs.windows.labels[group], dtype=torch.long)
            losses.append(cross_entropy(_logits(self._model, self._inputs, group), labels).item())
        return float(np.mean(losses))


class _Trainer:
    """Runs the epochs, and holds all that one hands to the next."""

    def __init__(self, model: nn.Module, objective: Objective, hyperparameters: Hyperparameters) -> None:
        self._model = model
        self._objective = objective
        self._hyperparameters = hyperparameters
        self.schedule = hyperparameters.timetable(adapts=objective.adversary is not None)
        self.history: list[Epoch] = []
        self.best: dict[str, Tensor] = {}

        train = objective.inputs.windows
        self._sampler = Sampler(train, hyperparameters.balance, hyperparameters.hard_negatives)
        wanted = min(sum(map(len, train.by_class())), hyperparameters.epoch_windows)
        self._steps = ceil_div(wanted, hyperparameters.batch_size)
        self._epoch_windows = max(wanted, 2 * self._steps)  # a batch norm needs two windows

        self._trained = nn.ModuleList([model])
        if objective.adversary:
            self._trained.append(objective.adversary)
        self._parameters = [tensor for tensor in self._trained.parameters() if tensor.requires_grad]
        groups = _parameter_groups(model, self._parameters)
        self._optimizer = torch.optim.AdamW(groups, weight_decay=hyperparameters.weight_decay, fused=True)

    def _margins(self, indices: Int64) -> Floats:
        inputs = self._objective.inputs
        return margins(_logits(self._model, inputs, indices).numpy(), inputs.windows.positive)

    def _learn(self, loss: Tensor, rate: float) -> None:
        for group in self._optimizer.param_groups:
            group["lr"] = rate * group["factor"]
        self._optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self._parameters, MAX_GRADIENT, foreach=True)
        self._optimizer.step()

    def run_epoch(self, advance: Advance) -> float:
        """Gives the mean loss."""
        epoch = len(self.history)
        losses = []
        with seeded(
            self._hyperparameters.seed, epoch
        ) as rng:  # by the epoch, so that resuming changes nothing
            if epoch >= MINING_FROM * self._hyperparameters.epochs:
                self._sampler.mine(self._margins, self._epoch_windows // 2, rng)
            _train_mode(self._model)
            drawn = self._sampler.epoch(self._epoch_windows, rng)
            for number, indices in enumerate(np.array_split(drawn, self._steps)):
                position = epoch + (number + 0.5) / self._steps
                loss = self._objective(indices, self.schedule.ramp_progress(position), rng)
                self._learn(loss, self._hyperparameters.learning_rate * self.schedule.rate_factor(position))
                losses.append(loss.item())
                advance(1 / self._steps)
        return float(np.mean(losses))

    def end_epoch(self, train_loss: float, validation_loss: float) -> None:
        if not math.isfinite(train_loss + validation_loss):
            raise InputError("Training diverged: its loss is not finite. Try a lower --learning-rate.")
        self.history.append(Epoch(train_loss, validation_loss))
        if self.schedule.kept(validation_losses(self.history)) == len(self.history) - 1:
            self.best = {name: tensor.clone() for name, tensor in self._model.state_dict().items()}

    def is_done(self) -> bool:
        if len(self.history) >= self._hyperparameters.epochs:
            return True
        return self.schedule.has_stalled(validation_losses(self.history))

    def save(self, checkpoint: Checkpoint) -> None:
        moments = {str(index): tensors for index, tensors in self._optimizer.state_dict()["state"].items()}
        groups = {
            "now": self._trained.state_dict(),
            "best": self.best,
            "hard": {"rows": torch.tensor(self._sampler.hard)},
        }
        checkpoint.write(groups | moments, self.history)

    def resume(self, checkpoint: Checkpoint) -> None:
        saved = checkpoint.read()
        if saved is None:
            return
        groups, history = saved
        self._trained.load_state_dict(groups.pop("now"))
        self._sampler.hard = groups.pop("hard")["rows"].numpy()
        self.best = groups.pop("best")
        self.history = [Epoch(**epoch) for epoch in history]
        moments = {int(index): tensors for index, tensors in groups.items()}
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": moments})


def fit(
    model: nn.Module,
    front_end: FrontEnd,
    train: Windows,
    validation: Windows,
    hyperparameters: Hyperparameters,
    guidance: Guidance,
    checkpoint: Checkpoint | None = None,
) -> list[Epoch]:
    """Train in place, and leave the model in eval mode with the weights of its best or last epoch."""
    if len(train.by_class()) < 2 or not validation.usable.any():
        raise InputError("Training needs windows with a signal of two classes, and some for validation.")
    validator = _Validation(model, front_end, validation)
    trainer = _Trainer(model, Objective(model, front_end, train, hyperparameters, guidance), hyperparameters)
    if checkpoint:
        trainer.resume(checkpoint)
    with step("Training", hyperparameters.epochs) as advance:
        advance(len(trainer.history))
        while not trainer.is_done():
            train_loss = trainer.run_epoch(advance)
            validation_loss = validator.loss()
            trainer.end_epoch(train_loss, validation_loss)
            advance(0, f"validation loss {validation_loss:.3f}")
            if checkpoint:
                trainer.save(checkpoint)
    model.load_state_dict(trainer.best)
    model.eval()
    return trainer.history
