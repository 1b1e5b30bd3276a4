"""A norm's gain in integers. TFLite Micro has no 16-bit inverse root, but it can divide and add."""

import numpy as np
import torch
from scipy.optimize import nnls

from ...core.arrays import Floats
from ...core.fixedpoint import INT32_MAX
from ...core.graph import operators as g
from ...core.graph.requantize import INT16_MAX
from ...train.capture import formulas

POLES = 4 * 10 ** np.arange(6)
"""Fractions with these poles add up to an inverse root, to a thousandth, over all of int16."""
LEAST_FITTED = 8
"""A smaller sum of squares is mostly the input's rounding."""
FITTED_PLACES = 64
FAR_ROOT = 1e10
"""The root of a mean square so large that no epsilon matters beside it."""
MAX_KNEE = 256
"""The most units of the squares at which the knee may lie. A larger epsilon makes the unit coarser,
so that the numerators fit int32."""
BLANK = g.NormGain(2.0**16, tuple(POLES.tolist()), (1,) * len(POLES), 2.0**-15)
"""It costs what any other does."""


def fitted_gain(formula: formulas.Formula, centred: bool, source: g.Tensor) -> g.NormGain:
    """The fractions that come nearest to `formula`, for rows of this tensor."""

    def gain_at(mean_squares: Floats) -> Floats:
        """Both are in steps of the input."""
        reals = torch.from_numpy(np.asarray(mean_squares, np.float64) * source.scale**2)
        return formulas.compute(formula, reals).numpy() * source.scale

    # The knee is the mean square below which the gain levels off: the epsilon of a usual norm.
    at_zero, far_out = gain_at(np.array([0, FAR_ROOT**2]))
    knee = float((far_out * FAR_ROOT / at_zero) ** 2)
    # The mean square must fit int16. A variance of int8 values is below 128 ** 2, and a mean square about their zero
    # point below 256 ** 2.
    finest_unit = 0.5 if centred else 2
    unit = max(finest_unit, knee / MAX_KNEE)
    poles = POLES + max(round(knee / unit) - POLES[0], 0)  # the first lies no lower than the knee

    # Each fraction is taken relative to the wanted gain, so that the fit is as good for small gains as for large.
    squares = np.geomspace(LEAST_FITTED, INT16_MAX, FITTED_PLACES)
    relative_fractions = poles / (squares[:, None] + poles) / gain_at(squares * unit)[:, None]
    weights, _ = nnls(relative_fractions, np.ones(FITTED_PLACES))
    numerators = weights * poles

    # Each division rounds down by a half on average. The last fraction is nearly constant, and makes up for that.
    rounding_loss = len(poles) / 2
    largest_gain = (numerators / poles).sum()
    # The gain must fit int16, and each numerator int32, with room for that.
    scale = max(largest_gain / (INT16_MAX - 2 * rounding_loss), 2 * numerators.max() / INT32_MAX)
    numerators /= scale
    numerators[-1] += rounding_loss * poles[-1]
    return g.NormGain(
        squares_scale=float(np.float32(unit * source.shape[-1])),
        poles=tuple(poles.tolist()),
        numerators=tuple(numerators.astype(int).tolist()),
        scale=float(np.float32(scale)),
    )
