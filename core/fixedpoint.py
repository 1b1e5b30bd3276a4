"""The fixed-point arithmetic of TFLite Micro's reference kernels, on int64 arrays."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Int64

INT32_MAX = 2**31 - 1


def round_away(value: float) -> int:
    """Round half away from zero, as C's `round` does."""
    return int(math.copysign(math.floor(abs(value) + 0.5), value))


def split_multiplier(real: float) -> tuple[int, int]:
    """A positive factor as a Q31 multiplier in [0.5, 1) and a left shift."""
    fraction, shift = math.frexp(real)
    multiplier = round_away(fraction * 2**31)
    if multiplier == 2**31:
        multiplier, shift = multiplier // 2, shift + 1
    return (0, 0) if shift < -31 else (multiplier, shift)


def multiply_q31(a: ArrayLike, b: ArrayLike) -> Int64:
    """The high half of the doubled product, with ties rounded up."""
    product: Int64 = (np.multiply(a, b, dtype=np.int64) + (1 << 30)) >> 31
    return product


def shift_right(values: Int64, bits: ArrayLike) -> Int64:
    """Divide by a power of two, with ties rounded away from zero."""
    bits = np.asarray(bits, np.int64)
    shifted: Int64 = (values + ((1 << bits) >> 1) - ((values < 0) & (bits > 0))) >> bits
    return shifted


def rescale(values: ArrayLike, multiplier: ArrayLike, shift: ArrayLike) -> Int64:
    """Multiply by what `split_multiplier` gave. It rounds twice, and a left shift wraps as int32 does."""
    left = np.maximum(shift, 0)
    if left.any():
        values = (np.asarray(values, np.int64) << left).astype(np.int32)
    return shift_right(multiply_q31(values, multiplier), left - shift)


def short_factor(multiplier: int, shift: int) -> tuple[int, int]:
    """For a 64-bit sum: the multiplier rounded to 15 bits, and the right shift that then follows it."""
    return min((multiplier + (1 << 15)) >> 16, 0x7FFF), 15 - shift


def isqrt(values: Int64) -> Int64:
    """The square root, rounded down, of values below 2 ** 62."""
    root = np.sqrt(values).astype(np.int64)
    root -= root * root > values
    exact: Int64 = root + ((root + 1) * (root + 1) <= values)
    return exact


def _shift_left(values: Int64, bits: int) -> Int64:
    saturated: Int64 = np.clip(values << bits, -INT32_MAX - 1, INT32_MAX)
    return saturated


def _q31(real: float) -> int:
    return round_away(real * 2**31)


def exp_negative(values: Int64, integer_bits: int) -> Int64:
    """e ** x in Q31, for x ≤ 0 with at most five integer bits.

    A Taylor series about -1/8 covers the part within a quarter; each higher bit multiplies by a constant.
    """
    quarter = 1 << (29 - integer_bits)
    within = (values & (quarter - 1)) - quarter
    x = (within << integer_bits) + (1 << 28)
    square = multiply_q31(x, x)
    cubic = shift_right(multiply_q31(square, square), 2) + multiply_q31(square, x)
    series = x + shift_right(multiply_q31(cubic, _q31(1 / 3)) + square, 1)
    centre = _q31(math.exp(-1 / 8))
    result = centre + multiply_q31(centre, series)
    for bit in range(integer_bits + 2):
        factor = _q31(math.exp(-(2.0 ** (bit - 2))))
        result = np.where((within - values) & (quarter << bit), multiply_q31(result, factor), result)
    return np.where(values == 0, INT32_MAX, result)


def _two_over_one_plus(values: Int64) -> Int64:
    """2 / (1 + x) in Q29, for x in [0, 1] in Q31, by three steps of Newton's method."""
    half = (values + INT32_MAX + 1) >> 1
    guess = round(48 / 17 * 2**29) + multiply_q31(half, round(-32 / 17 * 2**29))
    for _ in range(3):
        guess = guess + _shift_left(multiply_q31(guess, (1 << 29) - multiply_q31(half, guess)), 2)
    return guess


def one_over_one_plus(values: Int64) -> Int64:
    """1 / (1 + x) for x in [0, 1], both in Q31."""
    return _shift_left(_two_over_one_plus(values), 1)


def inverse_root(value: int) -> tuple[int, int]:
    """1 / √value for a value from 1 to 255, as a multiplier and a left shift, by five steps of Newton's method."""
    if value == 1:
        return INT32_MAX, 0
    pairs = (31 - value.bit_length()) // 2 - 1
    half = shift_right(np.array(value << 2 * pairs >> 1), 1)
    guess = np.array(1 << 28)
    for _ in range(5):
        cube = _shift_left(multiply_q31(multiply_q31(guess, guess), guess), 6)
        guess = _shift_left(multiply_q31(3 << 27, guess) - multiply_q31(half, cube), 3)
    root = int(multiply_q31(guess, _q31(math.sqrt(0.5))))
    return root << max(pairs - 11, 0), min(pairs - 11, 0)


def logistic_q27(values: Int64) -> Int64:
    """The logistic function of Q27 values, in Q31."""
    upper = one_over_one_plus(exp_negative(-abs(values), 4))
    return np.select([values > 0, values < 0], [upper, INT32_MAX - upper], 1 << 30)


def tanh_q27(values: Int64) -> Int64:
    """The hyperbolic tangent of Q27 values, in Q31."""
    result: Int64 = np.sign(values) * _shift_left(
        _two_over_one_plus(exp_negative(-abs(values), 5)) - (1 << 29), 2
    )
    return result


# The interpreter's table of logistic(i / 24) in Q16 is one above the rounded value at these places.
_ONE_ABOVE = (
    *(4, 8, 12, 14, 15, 16, 17, 19, 20, 21, 22, 25, 27, 28, 29, 30, 31, 33, 34, 35, 37, 39, 40, 41),
    *(43, 44, 45, 46, 49, 50, 54, 62, 63, 64, 66, 82, 86, 93, 100, 103, 112, 116, 135, 255),
)
LOGISTIC_Q16: Int64 = np.round(65536 / (1 + np.exp(-np.arange(256) / 24))).astype(np.int64)
LOGISTIC_Q16[list(_ONE_ABOVE)] += 1


def _interpolate(magnitudes: Int64, bits: int, beyond: int) -> Int64:
    index = np.minimum(magnitudes >> bits, 254)
    low, high = LOGISTIC_Q16[index], LOGISTIC_Q16[index + 1]
    return np.where(
        magnitudes >> bits > 254, beyond, (low << bits) + (magnitudes % (1 << bits)) * (high - low)
    )


def logistic_q12(values: Int64) -> Int64:
    """An LSTM gate's logistic function of Q12 values, in Q15."""
    upper = _interpolate(abs(3 * values), 9, 0x7FFF << 10)
    return np.where(values >= 0, upper + 512, (1 << 25) - upper + 511) >> 10


def tanh_int16(values: Int64, power: int) -> Int64:
    """An LSTM's hyperbolic tangent of values of scale 2 ** `power`, in Q15."""
    shift = power + 12
    scaled = 3 * values << shift if shift >= 0 else (3 * values + (1 << -shift - 1)) >> -shift
    upper = _interpolate(abs(scaled), 8, 0xFFFF << 8) - (1 << 23)
    return np.where(scaled >= 0, upper + 128, 127 - upper) >> 8
