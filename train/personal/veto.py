"""Turning hidden units that training left idle into detectors of one person's false alarms.

Such a unit only ever lowers the score, and is silent on seizures. Bending the units that are in use until an artefact
is quiet would lower every seizure that is a little like it.
"""

import torch
from torch import Tensor
from torch.nn.functional import relu

from .memory import Memory
from .scorer import Scorer

UNITS = 3
"""At a time, so that some are left for later reviews."""
IDLE = 0.02
"""A unit is idle if it moves no remembered row by this much, in log-odds."""
SHRINKAGE = 0.02
"""Of each feature's variance. It keeps the units from relying on differences that are finer than int8's steps."""
STEPS, LEARNING_RATE = 200, 0.1
SEIZURE_WEIGHT, BACKGROUND_WEIGHT = 1.0, 0.05
"""What it costs to lower a seizure or the background, where 1 is what it gains to lower a false alarm."""
MOST_ROWS = 1024


def _idle_units(scorer: Scorer, rows: Tensor) -> Tensor:
    effects = (relu(rows @ scorer.hidden_weights.T + scorer.hidden_bias) * scorer.weights).abs().amax(dim=0)
    least = effects.argsort(stable=True)[:UNITS]
    return least[effects[least] < IDLE]


def _whitening(rows: Tensor) -> Tensor:
    """The features are so correlated that plain steps would take thousands to find what sets an artefact apart."""
    covariance = torch.cov(rows.T)
    floor = SHRINKAGE * (covariance.diag() + covariance.diag().mean())
    variances, directions = torch.linalg.eigh(covariance + torch.diag(floor))
    whitening: Tensor = directions / variances.sqrt()
    return whitening


def _fitted_units(
    count: int, false: Tensor, excess: Tensor, known: Tensor, personal: Tensor, background: Tensor
) -> tuple[Tensor, Tensor]:
    """The weights and biases of units that add up to the `excess` on `false` rows, and to little on the others.

    `known` and `personal` are seizures. All rows are whitened, about the seizures' mean.
    """
    # Each unit starts at a stretch of the false alarms, and is silent halfway from there to the seizures.
    stretches = false.repeat_interleave(count, dim=0).chunk(count)
    means = torch.stack([stretch.mean(dim=0) for stretch in stretches])
    weights = (means / means.square().sum(dim=1, keepdim=True)).requires_grad_()
    biases = torch.full((count,), -0.5, requires_grad=True)

    def lowering(rows: Tensor) -> Tensor:
        return relu(rows @ weights.T + biases).sum(dim=1)

    optimizer = torch.optim.Adam([weights, biases], fused=True)
    with torch.enable_grad():
        for number in range(STEPS):
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - number / STEPS)
            on_false, on_known = lowering(false), lowering(known)
            on_personal, on_background = lowering(personal), lowering(background)
            harm = on_known.mean() + on_personal.sum() / max(len(personal), 1)
            loss = (
                relu(excess - on_false).mean()
                + SEIZURE_WEIGHT * harm
                + BACKGROUND_WEIGHT * on_background.mean()
            )
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return weights.detach(), biases.detach()


def with_vetoes(scorer: Scorer, memory: Memory, false: Tensor, seizures: Tensor, ceiling: float) -> Scorer:
    """The scorer with units that bring the rows of `false` alarms below `ceiling`, and spare those of `seizures`."""
    units = _idle_units(scorer, torch.cat([memory.rows(), seizures]))
    false = false[scorer(false) > ceiling]
    false = false[torch.linspace(0, len(false) - 1, min(len(false), MOST_ROWS)).long()]
    if not (len(units) and len(false)):
        return scorer
    spared = torch.cat([memory.seizures, seizures])
    centre = spared.mean(dim=0)
    whitening = _whitening(torch.cat([spared, false]))

    def whitened(rows: Tensor) -> Tensor:
        return (rows - centre) @ whitening

    weights, biases = _fitted_units(
        len(units),
        whitened(false),
        scorer(false) - ceiling,
        whitened(memory.seizures),
        whitened(seizures),
        whitened(memory.background),
    )
    vetoing = scorer.copy()
    vetoing.hidden_weights[units] = weights @ whitening.T
    vetoing.hidden_bias[units] = biases - vetoing.hidden_weights[units] @ centre
    vetoing.weights[units] = -1
    return vetoing
