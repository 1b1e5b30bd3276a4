"""A norm's gain in integers. TFLite Micro has no 16-bit inverse root, but it can divide and add."""

import numpy as np
import torch
from scipy.optimize import nnls

from ...core.arrays import Floats
from ...core.graph import operators as g
from ...train.capture import formulas

INT16_MAX, INT32_MAX = 2**15 - 1, 2**31 - 1
POLES = 4 * 10 ** np.arange(6)
"""Fractions with these poles add up to an inverse root, to a thousandth, over all of int16."""
LEAST_FITTED = 8
"""A smaller sum of squares is mostly the input's rounding."""
MAX_KNEE = 256
"""A large epsilon makes the unit of the squares coarser, so that the numerators fit int32."""
BLANK = g.NormGain(2.0**16, tuple(POLES.tolist()), (1,) * len(POLES), 2.0**-15)
"""It costs what any other does."""


def fitted_gain(formula: formulas.Formula, centred: bool, source: g.Tensor) -> g.NormGain:
    """The fractions that come nearest to `formula`, for rows of this tensor."""

    def gain_at(mean_squares: Floats) -> Floats:
        """Both are in steps of the input."""
        reals = torch.from_numpy(np.asarray(mean_squares, np.float64) * source.scale**2)
        return formulas.compute(formula, reals).numpy() * source.scale

    # The knee is the mean square below which the gain levels off: the epsilon of a usual norm.
    at_zero, far_out = gain_at(np.array([0, 1e20]))
    knee = float((far_out * 1e10 / at_zero) ** 2)
    # A variance of int8 values is below 128 ** 2, and a mean square about their zero point below 256 ** 2.
    unit = max(0.5 if centred else 2, knee / MAX_KNEE)
    poles = POLES + max(round(knee / unit) - POLES[0], 0)
    squares = np.geomspace(LEAST_FITTED, INT16_MAX, 64)
    numerators = (
        nnls(poles / (squares[:, None] + poles) / gain_at(squares * unit)[:, None], np.ones(64))[0] * poles
    )
    # Each division rounds down by a half on average. The last fraction is nearly constant, and makes up for that.
    lost = len(poles) / 2
    scale = max((numerators / poles).sum() / (INT16_MAX - 2 * lost), 2 * numerators.max() / INT32_MAX)
    numerators /= scale
    numerators[-1] += lost * poles[-1]
    return g.NormGain(
        float(np.float32(unit * source.shape[-1])),
        tuple(poles.tolist()),
        tuple(numerators.astype(int).tolist()),
        float(np.float32(scale)),
    )
