"""The two steps that make post-training int8 more precise: equalization, and rounding that compensates."""

import numpy as np
import pytest
import torch
from torch import nn
from user_models import MODELS, SIGNAL, float_graph, random_features

from preictal.compress.float_network import convolve, patches, run_float
from preictal.compress.quantization.equalization import equalized
from preictal.compress.quantization.quantizer import layer_errors, quantize
from preictal.compress.quantization.rounding import compensated
from preictal.core.graph import operators as g
from preictal.train.capture.lowering import lower


@pytest.mark.parametrize("name", MODELS)
def test_equalization_changes_no_logit(name):
    graph = float_graph(name)
    shape = graph.tensors[graph.input].shape
    unseen = random_features(shape, seed=1)
    even = equalized(graph, random_features(shape))
    np.testing.assert_allclose(run_float(even, unseen), run_float(graph, unseen), atol=1e-5)


def test_equalization_rescues_quiet_channels_that_matter():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv1d(3, 8, 5), nn.ReLU(), nn.MaxPool1d(2), nn.Conv1d(8, 2, 30), nn.Flatten())
    with torch.no_grad():
        model[0].weight[0] *= 16
        model[3].weight[:, 0] /= 16
    graph, features = lower(model, SIGNAL), random_features(SIGNAL)
    before, after = (
        layer_errors(each, quantize(each, features, np.arange(64) % 2, 2), features, 2)[-1].relative_error
        for each in (graph, equalized(graph, features))
    )
    assert after < before / 2


def test_rounding_errors_cancel_on_a_smooth_signal():
    rng = np.random.default_rng(0)
    seen, unseen = rng.normal(size=(2, 2000, 32)).cumsum(axis=2)
    weights = rng.uniform(-127, 127, (64, 32))
    whole = compensated(weights, np.cov(seen, rowvar=False))
    assert np.array_equal(whole, np.round(whole).clip(-127, 127))
    assert np.std(unseen @ (whole - weights).T) < 0.5 * np.std(unseen @ (np.round(weights) - weights).T)


def test_on_inputs_that_never_vary_rounding_is_to_the_nearest():
    weights = np.random.default_rng(0).uniform(-127, 127, (4, 9))
    np.testing.assert_array_equal(compensated(weights, np.zeros((9, 9))), np.round(weights))


def test_patches_are_in_the_order_of_the_weights():
    weights, x = torch.randn(2, 3, 2, 4), torch.randn(2, 7, 9, 4)
    shapes = {"stride": (2, 1), "dilation": (1, 2), "padding": "same"}
    op = g.Conv(name="", inputs=(0,), output=1, weights=weights, weight_scales=None, bias=None, **shapes)
    sums = patches(op, x, 1000) @ weights.flatten(1).T
    torch.testing.assert_close(sums, convolve(op, x, weights).reshape(-1, 2))
