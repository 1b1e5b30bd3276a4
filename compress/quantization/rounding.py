"""Rounding weights so that the errors cancel on the inputs that a layer gets."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ...core.arrays import Floats

DAMPING = 0.02
"""Of the inputs' mean variance. Calibration sees few windows, so every input is taken to vary a little."""


def compensated(rows: Floats, covariance: Floats) -> Floats:
    """Whole numbers within ±127 for (outputs, inputs) weights in units of their scale.

    Inputs are taken in turn, and the weights still to be rounded make up for each error as far as their inputs
    are correlated with its own (Frantar et al. 2022, GPTQ).
    """
    count = len(covariance)
    damping = DAMPING * np.trace(covariance) / count + 1e-12  # the inputs may never vary
    damped = covariance + np.eye(count) * damping
    # The upper Cholesky factor of the inverse, without forming the inverse: the factor of the reversed matrix, reversed
    # again, is its inverse.
    inverse_factor = cholesky(damped[::-1, ::-1], lower=True)[::-1, ::-1]
    factor = solve_triangular(inverse_factor, np.eye(count))
    by_input = rows.T.astype(np.float64, order="C")
    errors = np.zeros_like(by_input)
    for index in range(count):
        wanted = by_input[index] - factor[:index, index] @ errors[:index]
        by_input[index] = np.round(wanted).clip(-127, 127)
        errors[index] = (wanted - by_input[index]) / factor[index, index]
    return by_input.T
