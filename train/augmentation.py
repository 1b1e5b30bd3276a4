"""Training windows that are changed at random, in ways that leave their label true."""

import math

import numpy as np

from ..core.arrays import Floats, Int16, Int64
from ..eeg.dataset.windows import Windows

GAIN_SPREAD = 0.2
"""The deviation of the gain's logarithm."""
STRETCH = 0.2
"""The most by which the speed's logarithm changes."""
DRAWN_CHANNELS = 2


def regained(samples: Floats, each_channel: bool, rng: np.random.Generator) -> Int16:
    """With a little more or less strength, and either polarity for `each_channel` or for all together."""
    count = len(samples)
    signs = samples.shape[2] if each_channel else 1
    gains = rng.choice([-1, 1], (count, 1, signs)) * rng.lognormal(0, GAIN_SPREAD, (count, 1, 1))
    return (samples * gains.astype(np.float32)).round().clip(-32767, 32767).astype(np.int16)


def remontaged(windows: Windows, indices: Int64, rng: np.random.Generator) -> Floats:
    """For a model of any montage: a few of each window's channels, slower or faster."""
    count = len(indices)
    widths = windows.widths[indices, None]
    absent = np.arange(widths.max()) >= widths
    shuffled = np.argsort(rng.random(absent.shape) + absent, axis=1)  # with the absent channels last
    columns = np.take_along_axis(shuffled, np.arange(DRAWN_CHANNELS) % widths, axis=1)

    length = math.ceil(windows.window * math.exp(STRETCH)) + 2
    samples = windows.surroundings(indices, length, columns).astype(np.float32)
    speeds = np.exp(rng.uniform(-STRETCH, STRETCH, (count, 1)))
    from_centre = np.arange(windows.window) - (windows.window - 1) / 2
    part, whole = np.modf((length - 1) / 2 + from_centre * speeds)
    rows = np.arange(count)[:, None]
    before = whole.astype(int)
    weights = part.astype(np.float32)[..., None]
    stretched: Floats = samples[rows, before] * (1 - weights) + samples[rows, before + 1] * weights
    return stretched
