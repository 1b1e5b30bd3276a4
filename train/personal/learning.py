"""Fitting the dense layers to one person, while the detector rehearses its memory.

A seizure's first seconds often look like anybody's background, and a model that must score them high rings for
everyone. So the loss of a seizure's window is bounded, and pulls only on those that are within reach of the threshold.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import relu, softplus

from ...core.arrays import Bools, Floats, Int64
from .lesson import Lesson
from .memory import Memory
from .scorer import Scorer
from .veto import with_vetoes

EPOCHS, EPOCH_STEPS, LEARNING_RATE = 10, 15, 0.01
DRAWN_BACKGROUND, DRAWN_OTHERS = 512, 128
"""Rows in a step, of the remembered background and of each other kind."""
MIXING, NOISE = 0.5, 0.15
"""Remembered background moves up to this far towards or away from another row, and each feature varies by this share.
Other people's EEG lies round the memory, and not on it."""

# The weights of the losses were chosen on 11 patients of the benchmark by person. That of the person's seizures is 1.
RINGING_WEIGHT, ARTEFACT_WEIGHT, KEEPING_WEIGHT, FORGETTING_WEIGHT = 1.25, 0.1, 0.6, 3.0
STEEPNESS = 2.0
"""Of the soft steps that stand for the threshold, for each unit of log-odds."""
WARY = 0.5
"""Background starts to cost this far below the threshold, in log-odds."""
SAFE = 1.0
"""A remembered seizure may fall to this far above the threshold at no cost."""

VETO = 1.0
"""How far below the threshold a veto brings a false alarm, so that its next instance is likely quiet too."""
AIM, ENOUGH = 0.7, 0.3
"""What must ring, or must not, is pushed this far from the threshold, and must get this far. int8 moves less."""
ATTEMPTS, INSISTENCE = 6, 4.0
"""Each attempt that leaves a demand unmet is followed by one in which it weighs this many times as much."""
MOST_RISE = 1.5
"""A missed seizure is insisted on only while the remembered background rings at most this many times as much."""


@dataclass(frozen=True)
class Course:
    epochs: int = EPOCHS
    learning_rate: float = LEARNING_RATE
    seed: int = 0


@dataclass
class _Demands:
    """The windows that must be `quiet` and `loud`, and what each demand weighs."""

    quiet: Bools
    loud: Bools
    quiet_weight: float = 1.0
    loud_weight: float = 0.25


@dataclass(frozen=True, eq=False)
class Learned:
    """`losses` has each epoch's mean, and is empty if there was nothing to learn."""

    scorer: Scorer
    memory: Memory
    losses: list[float] = field(default_factory=list)


class _Standardised:
    """A scorer's weights, for features of mean 0 and deviation 1. Adam then moves each by a like amount."""

    def __init__(self, scorer: Scorer, rows: Tensor) -> None:
        self._mean = rows.mean(dim=0)
        self._deviation = rows.std(dim=0, correction=0) + 1e-3  # some are dead
        hidden_weights = scorer.hidden_weights * self._deviation
        hidden_bias = scorer.hidden_bias + scorer.hidden_weights @ self._mean
        tensors = hidden_weights, hidden_bias, scorer.weights, scorer.bias
        self.parameters = [tensor.clone().requires_grad_() for tensor in tensors]

    def scorer(self) -> Scorer:
        hidden_weights, hidden_bias, weights, bias = self.parameters
        hidden_weights = hidden_weights / self._deviation
        return Scorer(hidden_weights, hidden_bias - hidden_weights @ self._mean, weights, bias)


def _rows(marked: Bools) -> Tensor:
    return torch.from_numpy(np.flatnonzero(marked))


def _ringing(odds: Tensor, threshold: float) -> Tensor:
    return softplus(odds - threshold + WARY, beta=STEEPNESS).mean()


class _Loss:
    def __init__(self, start: Scorer, memory: Memory, lesson: Lesson, demands: _Demands, seed: int) -> None:
        self._start, self._memory, self._lesson, self._demands = start, memory, lesson, demands
        self._random = torch.Generator().manual_seed(seed)
        self._ictal, self._background = _rows(lesson.ictal), _rows(lesson.background)
        self._quiet, self._loud = _rows(demands.quiet), _rows(demands.loud)

    def _drawn(self, rows: Tensor, count: int = DRAWN_OTHERS) -> Tensor:
        return rows[torch.randint(len(rows), (count,), generator=self._random)]

    def _varied_background(self) -> Tensor:
        first, second = (self._drawn(self._memory.background, DRAWN_BACKGROUND) for _ in range(2))
        shares = MIXING * (2 * torch.rand((DRAWN_BACKGROUND, 1), generator=self._random) - 1)
        noise = torch.exp(NOISE * torch.randn(first.shape, generator=self._random))
        return relu(first + (second - first) * shares) * noise

    def _rehearsal(self, scorer: Scorer) -> Tensor:
        memory, threshold = self._memory, self._lesson.threshold
        parts = self._varied_background(), self._drawn(memory.artefacts), self._drawn(memory.seizures)
        rows = torch.cat(parts)
        new, old = scorer(rows), self._start(rows)
        background, artefacts, seizures = new.split([len(part) for part in parts])
        lost = relu(old[-len(seizures) :].clamp(max=threshold + SAFE) - seizures)
        loss = (
            RINGING_WEIGHT * _ringing(background, threshold)
            + ARTEFACT_WEIGHT * _ringing(artefacts, threshold)
            + KEEPING_WEIGHT * (new - old).square().mean()
            + FORGETTING_WEIGHT * lost.square().mean()
        )
        if len(memory.rejected):
            loss = loss + INSISTENCE * relu(scorer(self._drawn(memory.rejected)) - threshold + AIM).mean()
        return loss

    def _person(self, scorer: Scorer) -> Tensor:
        demands, threshold = self._demands, self._lesson.threshold

        def channels(rows: Tensor) -> Tensor:
            return scorer(self._lesson.features[self._drawn(rows)])

        loss = torch.zeros(())
        if len(self._ictal):
            loss = loss + torch.sigmoid(STEEPNESS * (threshold - channels(self._ictal).amax(dim=1))).mean()
        if len(self._background):
            loss = loss + _ringing(channels(self._background), threshold)
        if len(self._quiet):
            excess = relu(channels(self._quiet) - threshold + AIM).sum(dim=1)
            loss = loss + demands.quiet_weight * excess.mean()
        if len(self._loud):
            shortfall = relu(threshold + AIM - channels(self._loud).amax(dim=1))
            loss = loss + demands.loud_weight * shortfall.mean()
        return loss

    def __call__(self, scorer: Scorer) -> Tensor:
        return self._rehearsal(scorer) + self._person(scorer)


def _fit(start: Scorer, memory: Memory, lesson: Lesson, demands: _Demands, course: Course) -> Learned:
    weights = _Standardised(start, memory.background)
    loss_of = _Loss(start, memory, lesson, demands, course.seed)
    optimizer = torch.optim.Adam(weights.parameters, fused=True)
    steps = course.epochs * EPOCH_STEPS
    losses = []
    with torch.enable_grad():
        for number in range(steps):
            # The rate holds for half of the course, and then falls to nothing.
            optimizer.param_groups[0]["lr"] = course.learning_rate * min(1, 2 * (1 - number / steps))
            loss = loss_of(weights.scorer())
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
    scorer = weights.scorer().copy()
    return Learned(scorer, memory, np.reshape(losses, (course.epochs, -1)).mean(axis=1).tolist())


def _at_their_peaks(lesson: Lesson, levels: Floats, seizures: list[Int64]) -> Bools:
    """The windows that vote for the highest level of each of these seizures."""
    peaks = np.zeros(len(levels), bool)
    peaks[[rows[levels[rows].argmax()] for rows in seizures]] = True
    return lesson.voters(peaks) & ~lesson.background & lesson.shown


def _unmet(lesson: Lesson, levels: Floats, seizures: list[Int64]) -> tuple[Bools, list[Int64]]:
    """The decisions on background that ring or nearly, and those of these seizures that do not or barely."""
    ringing = lesson.background & (levels > lesson.threshold - ENOUGH)
    return ringing, [rows for rows in seizures if levels[rows].max() < lesson.threshold + ENOUGH]


def _insisting(
    start: Scorer, memory: Memory, lesson: Lesson, seizures: list[Int64], course: Course
) -> tuple[Learned, _Demands]:
    """Fits until the background is quiet and these `seizures` ring, or the attempts are used up."""
    before = lesson.levels(start)
    ringing, _ = _unmet(lesson, before, seizures)
    demands = _Demands(lesson.voters(ringing) & lesson.background, _at_their_peaks(lesson, before, seizures))
    for _ in range(ATTEMPTS):
        learned = _fit(start, memory, lesson, demands, course)
        ringing, silent = _unmet(lesson, lesson.levels(learned.scorer), seizures)
        if not (ringing.any() or silent):
            break
        demands.quiet |= lesson.voters(ringing) & lesson.background
        if ringing.any():
            demands.quiet_weight *= INSISTENCE
        if silent:
            demands.loud_weight *= INSISTENCE
    return learned, demands


def _remembered_ringing(scorer: Scorer, memory: Memory, threshold: float) -> float:
    return float(torch.sigmoid(2 * STEEPNESS * (scorer(memory.background) - threshold)).sum())


def learn(start: Scorer, memory: Memory, lesson: Lesson, course: Course) -> Learned:
    """Quieten the background that rings, keep the seizures that do, and reach for those that do not."""
    before, threshold = lesson.levels(start), lesson.threshold
    if not lesson.ictal.any() and not np.any(lesson.background & (before >= threshold)):
        return Learned(start, memory)
    caught = [rows for rows in lesson.seizures if before[rows].max() >= threshold]
    ringing, _ = _unmet(lesson, before, [])
    false = lesson.features[lesson.voters(ringing) & lesson.background]
    ictal = start.highest_channels(lesson.features[lesson.ictal]).float()
    rejected = start.highest_channels(false).float()
    start = with_vetoes(start, memory, false.flatten(0, 1).float(), ictal, threshold - VETO)

    learned, demands = _insisting(start, memory, lesson, caught, course)
    _, silent = _unmet(lesson, lesson.levels(learned.scorer), lesson.seizures)
    if silent and len(caught) < len(lesson.seizures):
        bolder, bolder_demands = _insisting(start, memory, lesson, lesson.seizures, course)
        ringing, silent = _unmet(lesson, lesson.levels(bolder.scorer), lesson.seizures)
        rang_before = _remembered_ringing(start, memory, threshold)
        rise = _remembered_ringing(bolder.scorer, memory, threshold) / rang_before
        if not (ringing.any() or silent) and rise <= MOST_RISE:
            learned, demands = bolder, bolder_demands
    loud = learned.scorer.highest_channels(lesson.features[demands.loud]).float()
    return Learned(learned.scorer, memory.with_person(loud, rejected), learned.losses)
