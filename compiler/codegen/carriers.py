"""Letting a few constant channels stand for many, where padding keeps them out of the bias.

Constant channels add a known amount through each tap that lies on the input, and nothing through one in the padding.
Other weights on fewer of them can add the same amounts.
"""

import math

import numpy as np

from ...core.arrays import Int64

MAX_WEIGHT = 127


def on_fewest_channels(weights: Int64, levels: Int64) -> Int64:
    """Weights with the same `weights @ levels`, and with many columns of zeros if that is possible. No level is 0.

    Two channels whose levels have no common divisor can make any sum: the coarse one, of the largest level, makes
    most of it, and the fine one the remainder. Where int8 weights are too small for that, other channels help.
    """
    levels = levels // np.gcd.reduce(levels)
    coarse, *others = np.argsort(-np.abs(levels), kind="stable").tolist()
    partners = [channel for channel in others if math.gcd(levels[channel], levels[coarse]) == 1]
    if not partners:
        return weights
    fine = partners[-1]
    others.remove(fine)
    modulus = abs(int(levels[coarse]))
    inverse = pow(int(levels[fine]), -1, modulus)

    moved = np.zeros_like(weights)
    remaining = weights @ levels
    for helper in others:
        # The fine channel makes what remains a multiple of the coarse level.
        moved[..., fine] = (remaining * inverse + modulus // 2) % modulus - modulus // 2
        moved[..., coarse] = (remaining - moved[..., fine] * levels[fine]) // levels[coarse]
        if np.abs(moved).max() <= MAX_WEIGHT:
            return moved
        moved[..., helper] = np.clip(remaining // levels[helper], -MAX_WEIGHT, MAX_WEIGHT)
        remaining = remaining - moved[..., helper] * levels[helper]
    return weights
