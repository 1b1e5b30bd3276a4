"""A Bayesian model's uncertainty, as a few seeded samples of the head's weights.

The device runs the body once and the head once for each sample. So that these few stand for the posterior of
all layers, the logits of many full weight draws are regressed on the head's input, and the samples are laid
out with the spread of those regressions. Then they are moved a little, until their probabilities have the mean
and the deviation that the draws give.
"""

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Floats, Int8
from ...core.decision import SCORE_ONE
from ...core.graph import operators as g
from ..float_network import run_float
from .head import head_of, with_head

SAMPLES = 16
"""The heads that the device runs."""
DRAWS = 128
"""The draws of all weights that they are fitted to."""
RIDGE = 1e-2
"""Of the mean power of the head's input. It keeps the samples from straying where calibration saw nothing."""
FITTING_STEPS = 200
FITTING_RATE = 0.01
STIFFNESS = 0.06
"""The penalty on moving a sample, which keeps it from fitting the calibration windows alone."""


def with_samples(graph: g.Graph, features: Int8, draws: Floats, positive: int, seed: int) -> g.Graph:
    """The float graph with `SAMPLES` heads. `draws` is the float model's logits, (windows, draws, classes)."""
    head = head_of(graph)
    classes = draws.shape[2]
    # With a last input of 1, the bias is one more weight.
    inputs = np.pad(run_float(graph, features, tensor=head.inputs[0]), [(0, 0), (0, 1)], constant_values=1)
    mean_head = np.column_stack([head.weights.reshape(classes, -1), head.bias])

    # Along these directions of the head's weights, a step of 1 moves a logit by at most about 1.
    _, strengths, directions = np.linalg.svd(inputs / np.sqrt(len(inputs)), full_matrices=False)
    basis = directions.T / np.sqrt(strengths**2 + RIDGE * np.mean(strengths**2))
    coordinates = inputs @ basis  # (windows, directions)

    # Each sample is the mean head plus its steps along the directions.
    steps = _laid_out(coordinates, draws, seed)
    logits = (inputs @ mean_head.T)[:, None] + np.tensordot(coordinates, steps, 1)
    steps += _corrections(coordinates, logits, draws, positive)
    heads = mean_head + np.tensordot(basis, steps, 1).transpose(1, 2, 0)  # (samples, classes, inputs)
    return with_head(graph, heads[..., :-1], heads[..., -1])


def _laid_out(coordinates: Floats, draws: Floats, seed: int) -> Floats:
    """The first steps, (directions, samples, classes): the draws' leading components, under a seeded rotation."""
    deviations = draws - draws.mean(axis=1, keepdims=True)
    deviations -= deviations.mean(axis=2, keepdims=True)  # no score depends on the mean over the classes
    # In the sums, k is a direction, d and e are draws, c is a class and s a sample.
    regressions = np.tensordot(coordinates.T, deviations, 1)
    likeness = np.einsum("kdc,kec->de", regressions, regressions)
    _, components = np.linalg.eigh(likeness)  # the weakest comes first
    leading = components[:, ::-1][:, : SAMPLES - 1]  # samples whose mean is zero span one dimension fewer
    noise = np.random.default_rng(seed).normal(size=(SAMPLES, leading.shape[1]))
    rotation, _ = np.linalg.qr(noise - noise.mean(axis=0))
    steps: Floats = np.einsum("kdc,ds->ksc", regressions, leading @ rotation.T)
    spread = max(np.tensordot(coordinates, steps, 1).std(), 1e-12)  # the draws may all be alike
    return steps * float(deviations.std() / spread)


def _corrections(coordinates: Floats, logits: Floats, draws: Floats, positive: int) -> Floats:
    """What to add to the steps, so that the summary of the samples' `logits` comes near that of the `draws`."""
    inputs = torch.tensor(coordinates).double()
    first_logits = torch.tensor(logits).double()
    wanted = _summary(torch.tensor(draws).double(), positive)
    shape = coordinates.shape[1], *logits.shape[1:]
    corrections = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([corrections], FITTING_RATE)
    for _ in range(FITTING_STEPS):
        error = _summary(first_logits + torch.tensordot(inputs, corrections, 1), positive) - wanted
        loss = error.square().mean() + STIFFNESS * corrections.square().sum() / SAMPLES
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return corrections.detach().numpy()


def _summary(logits: Tensor, positive: int) -> Tensor:
    """For each window, the log-odds of the mean probability and the logarithm of its deviation."""
    strongest_rival = logits[..., torch.arange(logits.shape[2]) != positive].amax(2)
    chances = (logits[..., positive] - strongest_rival).sigmoid()
    mean = chances.mean(1)
    variance = chances.var(1, correction=0)
    score_step = 1 / SCORE_ONE  # the device can tell nothing finer
    log_odds = ((mean + score_step) / (1 - mean + score_step)).log()
    log_deviation = (variance + score_step**2).log() / 2
    return torch.stack([log_odds, log_deviation])
