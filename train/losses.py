"""What training makes small: the loss of a batch, by the labels and by whatever else guides the model."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ..core.arrays import Floats, Int64
from ..core.errors import InputError
from ..core.frontend.features import Spectrogram
from ..core.frontend.front_end import FrontEnd
from ..eeg.dataset.windows import Windows
from .artefacts import BAR, Artefacts
from .hyperparameters import Hyperparameters
from .inference import Inputs, device_of, seeded
from .methods.adaptation import Adversary, Method, with_features
from .models import BayesianCnn

TEMPERATURE = 2.0
"""It softens the probabilities in distillation, so that the teacher's doubts show."""


def distillation_loss(logits: Tensor, teacher: Tensor) -> Tensor:
    """The divergence from the teacher's softened probabilities, scaled as in Hinton et al. 2015."""
    ours = (logits / TEMPERATURE).log_softmax(dim=1)
    theirs = (teacher / TEMPERATURE).log_softmax(dim=1)
    return nn.functional.kl_div(ours, theirs, reduction="batchmean", log_target=True) * TEMPERATURE**2


def negative_elbo(logits: Tensor, labels: Tensor, divergence: Tensor, windows: int) -> Tensor:
    """The negative evidence lower bound of a training set of `windows`, for each of them, from one batch."""
    return cross_entropy(logits, labels) + divergence / windows


def two_bar_loss(logits: Tensor, labels: Tensor, at_bar: Tensor) -> Tensor:
    """The cross-entropy of two classes. The part `at_bar` of each window's is taken as if its odds were `BAR` lower."""
    lowered = logits - logits.new_tensor([0, BAR])
    plain = cross_entropy(logits, labels, reduction="none")
    barred = cross_entropy(lowered, labels, reduction="none")
    return torch.lerp(plain, barred, at_bar).mean()


@dataclass(frozen=True, eq=False)
class Adaptation:
    """A new patient's windows, whose labels are not read, and the method of adapting to them."""

    method: Method
    windows: Windows


@dataclass(frozen=True, eq=False)
class Guidance:
    """What a model learns from besides the labels.

    `teacher` holds logits, and `logit_gains` a factor, for each training window.
    """

    teacher: Floats | None = None
    logit_gains: Floats | None = None
    adaptation: Adaptation | None = None


class _Aligner:
    """Runs the model on a batch and on as many windows of the new patient, for an adversary to tell them apart."""

    def __init__(
        self, model: nn.Module, inputs: Inputs, adaptation: Adaptation, hyperparameters: Hyperparameters
    ) -> None:
        self._model = model
        self._targets = np.flatnonzero(~adaptation.windows.no_signal)
        if not len(self._targets):
            raise InputError("The new patient has no window with a signal to adapt on.")
        self._inputs = Inputs(inputs.front_end, adaptation.windows, model, keep=True)
        train, device = inputs.windows, device_of(model)
        with seeded(hyperparameters.seed), torch.no_grad():
            logits, features = with_features(model.eval(), inputs(train.by_class()[0][:1]))
            self.adversary = Adversary(adaptation.method, features.shape[1], logits.shape[1]).to(device)
        # The new patient's classes come in their natural shares. Matched against balanced batches, its
        # background would be pushed to look like seizures, so the source is weighted back to its own shares.
        counts = np.bincount(train.labels[train.usable])
        weights = counts if hyperparameters.balance else np.ones_like(counts)
        self._class_weights = torch.tensor(weights, dtype=torch.float32, device=device)

    def __call__(
        self, x: Tensor, labels: Tensor, augment: bool, progress: float, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """The batch's logits, and the adversary's loss."""
        drawn = rng.choice(self._targets, len(x))
        new = self._inputs.augmented(drawn, rng)[0] if augment else self._inputs(drawn)
        channels = torch.arange(max(x.shape[1], new.shape[1]))  # montages may differ in width
        both = torch.cat([batch[:, channels % batch.shape[1]] for batch in (x, new)])
        logits, features = with_features(self._model, both)
        return logits[: len(x)], self.adversary(features, logits, self._class_weights[labels], progress)


class Objective:
    """The loss of some training windows. `adversary` has weights that must be trained along with the model's."""

    def __init__(
        self,
        model: nn.Module,
        front_end: FrontEnd,
        train: Windows,
        hyperparameters: Hyperparameters,
        guidance: Guidance,
    ) -> None:
        self._model = model
        self._train = train
        self._guidance = guidance
        self.inputs = Inputs(front_end, train, model, keep=True)
        # Spectrograms are computed once, and so cannot be varied.
        self._augment = hyperparameters.augment and not isinstance(front_end.features, Spectrogram)
        self._artefacts = None
        if hyperparameters.artefacts:
            self._artefacts = Artefacts(hyperparameters.artefacts, front_end.window, front_end.rate_hz)
        self._aligner = None
        if guidance.adaptation:
            self._aligner = _Aligner(model, self.inputs, guidance.adaptation, hyperparameters)
        self.adversary = self._aligner.adversary if self._aligner else None
        self._window_count = sum(map(len, train.by_class()))

    def _by_labels(self, logits: Tensor, labels: Tensor, at_bar: Floats | None) -> Tensor:
        if isinstance(self._model, BayesianCnn):
            # With fewer windows than weights, the bound is best where nothing is learned.
            weights = sum(deviations.numel() for deviations in self._model.log_deviations)
            return negative_elbo(logits, labels, self._model.divergence(), max(self._window_count, weights))
        if at_bar is not None:
            return two_bar_loss(logits, labels, logits.new_tensor(at_bar))
        return cross_entropy(logits, labels)

    def __call__(self, indices: Int64, progress: float, rng: np.random.Generator) -> Tensor:
        """`progress` is that of an adversary's ramp, from 0 to 1."""
        if self._augment:
            x, at_bar = self.inputs.augmented(indices, rng, self._artefacts)
        else:
            x, at_bar = self.inputs(indices), None
        labels = torch.tensor(self._train.labels[indices], dtype=torch.long, device=x.device)
        if self._aligner:
            logits, adversarial = self._aligner(x, labels, self._augment, progress, rng)
        else:
            logits, adversarial = self._model(x), x.new_zeros(())
        if self._guidance.logit_gains is not None:
            logits = logits * logits.new_tensor(self._guidance.logit_gains[indices, None])
        loss = self._by_labels(logits, labels, at_bar)
        if self._guidance.teacher is not None:
            loss = (loss + distillation_loss(logits, logits.new_tensor(self._guidance.teacher[indices]))) / 2
        return loss + adversarial
