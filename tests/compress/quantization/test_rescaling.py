"""A model in volts loses as little in int8 as the same model in microvolts."""

import numpy as np
import pytest
import torch
from torch import nn
from user_models import SIGNAL, Forward, float_graph, random_features, torch_logits

from preictal.compress.float_network import run_float
from preictal.compress.quantization.quantizer import quantize
from preictal.compress.quantization.rescaling import rescaled
from preictal.core.graph.reference import run_graph
from preictal.train.capture.lowering import lower

VOLTS = 3e-5
"""The deviation of background EEG."""
MEASURES = {
    "log power": lambda x: (x.square().mean(2) + VOLTS**2 / 100).log(),
    "deviation": lambda x: x.std(2) / VOLTS,
    "fourth power": lambda x: (x**4).mean(2) ** 0.25 / VOLTS,
    "Teager energy": lambda x: (x[..., 1:-1] ** 2 - x[..., 2:] * x[..., :-2]).mean(2) / VOLTS**2,
    "curved": lambda x: (nn.functional.relu6(x) + x.tanh().abs()).amax(2) / VOLTS,
}


@pytest.mark.parametrize("name", MEASURES)
def test_a_measure_in_volts_keeps_its_value_in_float_and_nearly_in_int8(name):
    torch.manual_seed(0)
    layers = {"conv": nn.Conv1d(3, 4, 3, bias=False), "head": nn.Linear(4, 2)}
    model = Forward(lambda m, x: m.head(MEASURES[name](m.conv(x * VOLTS))), **layers)
    seen, unseen = random_features(SIGNAL), random_features(SIGNAL, seed=1)
    model.head.bias.data -= torch.from_numpy(torch_logits(model, seen).mean(0))  # or the score saturates
    graph, wanted = rescaled(lower(model, SIGNAL), seen), np.diff(torch_logits(model, unseen))
    np.testing.assert_allclose(np.diff(run_float(graph, unseen)), wanted, atol=2e-5)
    int8 = quantize(graph, seen, np.arange(64) % 2, 2)
    odds = np.diff(run_graph(int8, unseen).astype(float)) * int8.tensors[int8.output].scale
    assert np.median(abs(odds - wanted)) < 0.1 * wanted.std()


def test_a_graph_without_tiny_tensors_is_left_as_it_is():
    graph = float_graph("branches")
    assert rescaled(graph, random_features(SIGNAL)) is graph
