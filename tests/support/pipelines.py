"""Pipelines and signals that need no training."""

from dataclasses import replace

import numpy as np

from preictal.core.decision import Policy
from preictal.core.frontend.baseline import Baseline
from preictal.core.frontend.features import INPUT_SCALE, Relative, Scale, Spectrogram, Standardize
from preictal.core.frontend.filtering import FilterState, design_filter, filter_reference
from preictal.core.frontend.former_baseline import FormerBaseline
from preictal.core.frontend.front_end import FrontEnd
from preictal.core.graph import operators as g
from preictal.core.pipeline import Pipeline

RATE_HZ = 64.0


def random_signal(frames, channels, seed=0):
    """Noise whose strength swells and fades, so that decisions vary."""
    rng = np.random.default_rng(seed)
    strength = 250 + 200 * np.sin(np.arange(frames) / 97)[:, None]
    return (rng.normal(size=(frames, channels)) * strength + 500).astype(np.int16)


def assert_filters_as_defined(spec, raw, cuts):
    """The device's C gives what the definition does, on a signal that it gets in chunks."""
    state = FilterState(spec, raw.shape[1])
    chunks = [state.push(part) for part in np.split(raw, cuts)]
    for parts, expected in zip(zip(*chunks, strict=True), filter_reference(spec, raw), strict=True):
        np.testing.assert_array_equal(np.concatenate(parts), expected)


def random_pipeline(
    channels=3,
    window=128,
    hop=32,
    features="scale",
    samples=1,
    policy=None,
    seed=0,
    former=False,
    rate_hz=RATE_HZ,
):
    """A convolution, a pool and a dense layer with random weights. A spectrogram's step is 16.

    A `former` one has the front end of formats 1 and 2.
    """
    rng = np.random.default_rng(seed)
    stage = {
        "scale": Scale(tuple(range(9000, 9000 + channels))),
        "relative": Relative(),
        "resampled": Relative(16, 5),
        "standardize": Standardize(),
        "spectrogram": Spectrogram(tuple(range(240, 256))),
    }[features]
    names = tuple(f"C{i}" for i in range(channels))
    filter, any_montage = design_filter(rate_hz, (0.5, 20), 25), features == "resampled"
    filter = filter if former else filter.judging(0.25)
    if isinstance(stage, Relative):
        baseline = (
            FormerBaseline(64, 200, 192, 300, any_montage) if former else Baseline(64, 200, any_montage)
        )
        filter = replace(filter, baseline=baseline)
    front = FrontEnd(names, 0.25, filter, window, hop, stage)
    shape = front.input_shape
    size, stride = ((1, 4), (1, 2)) if front.time_axis == 2 else ((2, 3), (1, 2))
    convolved = 1, shape[1] - size[0] + 1, (shape[2] - size[1]) // 2 + 1, 8

    def weights(*dimensions):
        values = rng.integers(-127, 128, dimensions).astype(np.int8)
        scales = np.full(dimensions[0], 1 / (73 * np.sqrt(values[0].size)), np.float32)
        return {"weights": values, "weight_scales": scales, "bias": np.zeros(dimensions[0], np.int32)}

    tensors = (
        g.Tensor(shape, INPUT_SCALE, 0),
        g.Tensor(convolved, 0.02, -128),
        g.Tensor((1, 1, 1, 8), 0.02, -128),
        g.Tensor((1, 2 * samples), 0.02, 3),
    )
    ops = (
        g.Conv(
            name="conv",
            inputs=(0,),
            output=1,
            stride=stride,
            activation="relu",
            **weights(8, *size, channels),
        ),
        g.Pool(
            name="pool", inputs=(1,), output=2, kind="average", size=convolved[1:3], stride=convolved[1:3]
        ),
        g.Dense(name="head", inputs=(2,), output=3, **weights(2 * samples, 8)),
    )
    policy = policy or Policy(k=2, n=3, refractory=4)
    return Pipeline(front, g.Graph(tensors, ops, 0, 3), ("background", "seizure"), 1, policy)
