"""Letting a few constant channels stand for many, where padding keeps them out of the bias.

Constant channels add a known amount through each tap that lies on the input, and nothing through one in the padding.
Other weights on fewer of them can add the same amounts.
"""

import math

import numpy as np

from ...core.arrays import Int64

MAX_WEIGHT = 127


def on_fewest_channels(weights: Int64, levels: Int64) -> Int64:
    """Weights with the same `weights @ levels`, and with as many columns of zeros as were found. No level is 0."""
    levels = levels // np.gcd.reduce(levels)
    largest, *others = np.argsort(-np.abs(levels), kind="stable").tolist()
    partners = [channel for channel in others if math.gcd(levels[channel], levels[largest]) == 1]
    if not partners:
        return weights
    fine, modulus = partners[-1], abs(int(levels[largest]))
    inverse = pow(int(levels[fine]), -1, modulus)
    moved, left = np.zeros_like(weights), weights @ levels
    for helper in (channel for channel in others if channel != fine):
        # The fine channel makes what is left a multiple of the largest level.
        moved[..., fine] = (left * inverse + modulus // 2) % modulus - modulus // 2
        moved[..., largest] = (left - moved[..., fine] * levels[fine]) // levels[largest]
        if np.abs(moved).max() <= MAX_WEIGHT:
            return moved
        moved[..., helper] = np.clip(left // levels[helper], -MAX_WEIGHT, MAX_WEIGHT)
        left = left - moved[..., helper] * levels[helper]
    return weights
