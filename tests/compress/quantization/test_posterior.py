from copy import deepcopy
from functools import cache

import numpy as np
from scipy.special import expit
from user_models import SIGNAL, float_graph, random_features

from preictal.compress.float_network import run_float
from preictal.compress.quantization.head import centred
from preictal.compress.quantization.posterior import DRAWS, SAMPLES, with_samples


@cache
def noisy_model():
    """The graph, windows, and the logits of draws in which every layer's weights are disturbed."""
    graph, features = centred(float_graph("plain"), 2), random_features(SIGNAL, 256)
    rng, draws = np.random.default_rng(0), []
    for _ in range(DRAWS):
        drawn = deepcopy(graph)
        for op in drawn.ops:
            if hasattr(op, "weights"):
                op.weights[:] *= rng.normal(1, 0.2, op.weights.shape)
        draws.append(run_float(drawn, features))
    return graph, features, np.stack(draws, axis=1)


def margins(logits):
    rows = logits.reshape(len(logits), -1, 2)
    return rows[..., 1] - rows[..., 0]


def test_the_heads_have_each_unseen_windows_mean_and_spread():
    graph, features, draws = noisy_model()
    sampled = with_samples(graph, features[:192], draws[:192], 1, seed=0)
    ours, theirs = expit(margins(run_float(sampled, features[192:]))), expit(margins(draws[192:]))
    assert ours.shape[1] == SAMPLES
    np.testing.assert_allclose(ours.mean(axis=1), theirs.mean(axis=1), atol=0.02)
    assert np.corrcoef(ours.std(axis=1), theirs.std(axis=1))[0, 1] > 0.8
    assert 0.9 < ours.std(axis=1).mean() / theirs.std(axis=1).mean() < 1.1


def test_the_seed_fixes_the_samples():
    graph, features, draws = noisy_model()
    first, again, other = (
        with_samples(graph, features[:32], draws[:32], 1, seed).ops[-1].weights for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
