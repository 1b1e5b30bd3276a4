"""The training loop, for any module: sampling, the loss, early stopping, and resuming."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ..core.arrays import Floats, Int64, thinning
from ..core.decision import margins
from ..core.errors import InputError
from ..core.frontend.features import Spectrogram
from ..core.frontend.front_end import FrontEnd
from ..core.progress import step
from ..eeg.dataset.windows import Windows
from .artefacts import BAR, Artefacts
from .batches import EPOCH_WINDOWS, Sampler
from .checkpoint import Checkpoint
from .inference import Inputs, batches, device_of
from .methods.adaptation import Adversary, Method, with_features
from .models import BayesianCnn
from .models.bayesian_cnn import DEVIATION_RATE
from .schedule import Keep, Schedule, Shape

VALIDATION_WINDOWS = 2048
"""At most this many of each class decide which epoch is best."""
TEMPERATURE = 2.0
MINING_FROM = 0.25
"""Of the schedule. Before that, all background is hard."""


@dataclass(frozen=True)
class Epoch:
    train_loss: float
    validation_loss: float


def distillation_loss(logits: Tensor, teacher: Tensor) -> Tensor:
    """The divergence from the teacher's softened probabilities, scaled as in Hinton et al. 2015."""
    ours, theirs = ((each / TEMPERATURE).log_softmax(dim=1) for each in (logits, teacher))
    return nn.functional.kl_div(ours, theirs, reduction="batchmean", log_target=True) * TEMPERATURE**2


def negative_elbo(logits: Tensor, labels: Tensor, divergence: Tensor, windows: int) -> Tensor:
    """The negative evidence lower bound of a training set of `windows`, for each of them, from one batch."""
    return cross_entropy(logits, labels) + divergence / windows


def two_bar_loss(logits: Tensor, labels: Tensor, at_bar: Tensor) -> Tensor:
    """The cross-entropy of two classes. The part `at_bar` of each window's is taken as if its odds were `BAR` lower."""
    lowered = logits - logits.new_tensor([0, BAR])
    plain, barred = (cross_entropy(each, labels, reduction="none") for each in (logits, lowered))
    return torch.lerp(plain, barred, at_bar).mean()


def validation_losses(history: list[Epoch]) -> list[float]:
    return [epoch.validation_loss for epoch in history]


@contextmanager
def seeded(*seed: int) -> Iterator[np.random.Generator]:
    """Seed torch inside the block, and leave the caller's random numbers as they were."""
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng([]):
        torch.manual_seed(int(rng.integers(1 << 63)))
        yield rng


def _parameter_groups(model: nn.Module, parameters: list[nn.Parameter]) -> list[dict[str, Any]]:
    """Each with its `factor` on the learning rate."""
    spreads = set(model.log_deviations) if isinstance(model, BayesianCnn) else set()
    groups = [
        {"params": [each for each in parameters if each not in spreads], "factor": 1},
        {"params": [each for each in parameters if each in spreads], "factor": DEVIATION_RATE},
    ]
    return [group for group in groups if group["params"]]


def _train_mode(model: nn.Module) -> None:
    """A frozen batch norm keeps its statistics too."""
    model.train()
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d) and layer.affine:
            layer.train(layer.weight.requires_grad)


class _Validation:
    """The cross-entropy on a fixed sample of validation windows, in which each class weighs the same."""

    def __init__(self, front_end: FrontEnd, windows: Windows, model: nn.Module) -> None:
        self._front_end, self._labels = front_end, windows.labels
        self._inputs = Inputs(front_end, windows, model, keep=True)
        self._groups = [group[thinning(len(group), VALIDATION_WINDOWS)] for group in windows.by_class()]

    @torch.no_grad()
    def __call__(self, model: nn.Module) -> float:
        model.eval()
        losses = []
        for group in self._groups:
            logits = torch.cat([model(self._inputs(each)).cpu() for each in batches(group, self._front_end)])
            losses.append(cross_entropy(logits, torch.tensor(self._labels[group], dtype=torch.long)).item())
        return float(np.mean(losses))


class _State:
    """All that one epoch hands to the next."""

    def __init__(
        self, model: nn.Module, adversary: Adversary | None, sampler: Sampler, weight_decay: float
    ) -> None:
        self.sampler = sampler
        self.model, self.trained = model, nn.ModuleList([model, *([adversary] if adversary else [])])
        self.parameters = [each for each in self.trained.parameters() if each.requires_grad]
        self.optimizer = torch.optim.AdamW(
            _parameter_groups(model, self.parameters), weight_decay=weight_decay, fused=True
        )
        self.history: list[Epoch] = []
        self.best: dict[str, Tensor] = {}

    def learn(self, loss: Tensor, rate: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = rate * group["factor"]
        self.optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.parameters, 2.0, foreach=True)
        self.optimizer.step()

    def end_epoch(self, epoch: Epoch, schedule: Schedule) -> None:
        if not math.isfinite(epoch.train_loss + epoch.validation_loss):
            raise InputError("Training diverged: its loss is not finite. Try a lower --learning-rate.")
        self.history.append(epoch)
        if schedule.kept(validation_losses(self.history)) == len(self.history) - 1:
            self.best = {name: tensor.clone() for name, tensor in self.model.state_dict().items()}

    def save(self, checkpoint: Checkpoint) -> None:
        moments = {str(index): tensors for index, tensors in self.optimizer.state_dict()["state"].items()}
        groups = {
            "now": self.trained.state_dict(),
            "best": self.best,
            "hard": {"rows": torch.tensor(self.sampler.hard)},
        }
        checkpoint.write(groups | moments, self.history)

    def resume(self, groups: dict[str, dict[str, Tensor]], history: Any) -> None:
        self.trained.load_state_dict(groups.pop("now"))
        self.sampler.hard = groups.pop("hard")["rows"].numpy()
        self.best, self.history = groups.pop("best"), [Epoch(**epoch) for epoch in history]
        moments = {int(index): tensors for index, tensors in groups.items()}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})


def fit(
    model: nn.Module,
    front_end: FrontEnd,
    train: Windows,
    validation: Windows,
    *,
    epochs: int,
    learning_rate: float = 3e-3,
    weight_decay: float = 0,
    seed: int = 0,
    batch_size: int = 64,
    epoch_windows: int = EPOCH_WINDOWS,
    schedule: Shape = "cosine",
    patience: int = 10,
    keep: Keep = "best",
    balance: bool = True,
    augment: bool = False,
    hard_negatives: float = 0,
    artefacts: float = 0,
    teacher: Floats | None = None,
    logit_gains: Floats | None = None,
    adapt: tuple[Method, Windows] | None = None,
    checkpoint: Checkpoint | None = None,
) -> list[Epoch]:
    """Train in place, and leave the model in eval mode with the weights of its best or last epoch.

    An epoch draws as many windows as there are, but at most `epoch_windows`; with `balance`, as many of each
    class, corpus and person. `hard_negatives` is the share of the background that is drawn from the windows that
    the model gets most wrong, and `artefacts` the share that gets one.
    `teacher` holds logits and `logit_gains` a factor for each training window.
    `adapt` brings a new patient's windows, whose labels are not read.
    """
    device, classes = device_of(model), train.by_class()
    if len(classes) < 2 or not validation.usable.any():
        raise InputError("Training needs windows with a signal of two classes, and some for validation.")
    augment = augment and not isinstance(front_end.features, Spectrogram)  # those are computed once
    total = sum(map(len, classes))
    steps = -(-min(total, epoch_windows) // batch_size)
    count = max(2 * steps, min(total, epoch_windows))
    inputs, validate = Inputs(front_end, train, model, keep=True), _Validation(front_end, validation, model)
    disturber = Artefacts(artefacts, front_end.window, front_end.rate_hz) if artefacts else None
    adversary = None
    if adapt:
        targets = np.flatnonzero(~adapt[1].no_signal)
        target_inputs = Inputs(front_end, adapt[1], model, keep=True)
        if not len(targets):
            raise InputError("The new patient has no window with a signal to adapt on.")
        with seeded(seed), torch.no_grad():
            logits, features = with_features(model.eval(), inputs(classes[0][:1]))
            adversary = Adversary(adapt[0], features.shape[1], logits.shape[1]).to(device)
        # The new patient's classes come in their natural shares. Matched against balanced batches, its
        # background would be pushed to look like seizures, so the source is weighted back to its own shares.
        counts = np.bincount(train.labels[train.usable])
        shares = torch.tensor(counts if balance else np.ones_like(counts), dtype=torch.float32, device=device)

    def loss_of(indices: Int64, progress: float, rng: np.random.Generator) -> Tensor:
        x, at_bar = inputs.augmented(indices, rng, disturber) if augment else (inputs(indices), None)
        labels = torch.tensor(train.labels[indices], dtype=torch.long, device=device)
        if adversary:
            drawn = rng.choice(targets, len(x))
            new = target_inputs.augmented(drawn, rng)[0] if augment else target_inputs(drawn)
            channels = torch.arange(max(x.shape[1], new.shape[1]))  # montages may differ in width
            x = torch.cat([each[:, channels % each.shape[1]] for each in (x, new)])
            both, features = with_features(model, x)
            logits, extra = both[: len(labels)], adversary(features, both, shares[labels], progress)
        else:
            logits, extra = model(x), x.new_zeros(())
        if logit_gains is not None:
            logits = logits * logits.new_tensor(logit_gains[indices, None])
        if isinstance(model, BayesianCnn):
            # With fewer windows than weights, the bound is best where nothing is learned.
            weights = sum(each.numel() for each in model.log_deviations)
            loss = negative_elbo(logits, labels, model.divergence(), max(total, weights))
        elif at_bar is not None:
            loss = two_bar_loss(logits, labels, logits.new_tensor(at_bar))
        else:
            loss = cross_entropy(logits, labels)
        if teacher is not None:
            loss = (loss + distillation_loss(logits, logits.new_tensor(teacher[indices]))) / 2
        total_loss: Tensor = loss + extra
        return total_loss

    @torch.no_grad()
    def margins_of(indices: Int64) -> Floats:
        logits = torch.cat([model.eval()(inputs(each)).cpu() for each in batches(indices, front_end)])
        return margins(logits.numpy(), train.positive)

    sampler = Sampler(train, balance, hard_negatives)
    course = Schedule(epochs, patience, keep, schedule, adapt is not None)
    state = _State(model, adversary, sampler, weight_decay)
    if checkpoint and (saved := checkpoint.read()):
        state.resume(*saved)
    with step("Training", epochs) as advance:
        advance(len(state.history))
        for epoch in range(len(state.history), epochs):
            if course.has_stalled(validation_losses(state.history)):
                break
            losses = []
            with seeded(seed, epoch) as rng:  # by the epoch, so that resuming changes nothing
                if epoch >= MINING_FROM * epochs:
                    sampler.mine(margins_of, count // 2, rng)
                _train_mode(model)
                drawn = sampler.epoch(count, rng)
                for number, indices in enumerate(np.array_split(drawn, steps)):
                    position = epoch + (number + 0.5) / steps
                    loss = loss_of(indices, course.ramp_progress(position), rng)
                    state.learn(loss, learning_rate * course.rate_factor(position))
                    losses.append(loss.item())
                    advance(1 / steps)
            state.end_epoch(Epoch(float(np.mean(losses)), validate(model)), course)
            advance(0, f"validation loss {state.history[-1].validation_loss:.3f}")
            if checkpoint:
                state.save(checkpoint)
    model.load_state_dict(state.best)
    model.eval()
    return state.history
