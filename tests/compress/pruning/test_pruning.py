import numpy as np
import pytest
import torch
from user_models import MODELS, build, float_graph, random_features

from preictal.compress.float_network import run_float
from preictal.compress.pruning.ranking import choose_units, narrowest
from preictal.compress.pruning.units import Units, find_units, remove, survey
from preictal.compress.quantization.quantizer import outline, quantize
from preictal.core.graph import operators as g
from preictal.core.graph.check import check_graph
from preictal.train.capture.lowering import lower

LABELS = np.arange(64) % 2


def macs(graph):
    return sum(map(graph.macs, graph.ops))


def surveyed(graph):
    features = random_features(graph.tensors[graph.input].shape)
    units = find_units(graph)
    return graph, features, units, *survey(graph, units, features, LABELS)


@pytest.mark.parametrize("name", MODELS)
def test_the_narrowest_graph_is_smaller_and_still_quantizes(name):
    graph, features, units, _, moments = surveyed(float_graph(name))
    narrow = remove(graph, units, narrowest(units), moments)
    assert macs(narrow) < macs(graph)
    check_graph(outline(narrow), name)
    assert (
        quantize(narrow, features, LABELS, graph.tensors[-1].size).tensors[-1].size == graph.tensors[-1].size
    )


def test_both_sides_of_residual_sums_are_one_group():
    assert sorted(map(len, find_units(float_graph("residual")).groups)) == [12, 16]


def test_each_direction_of_each_lstm_layer_loses_units():
    graph = float_graph("stacked_lstm")
    units = find_units(graph)
    layers = [op for op in remove(graph, units, narrowest(units)).ops if isinstance(op, g.Lstm)]
    assert [op.input_weights.shape for op in layers] == [(4, 4, 3)] * 2 + [(4, 4, 8)] * 2
    assert {op.recurrent_weights.shape for op in layers} == {(4, 4, 4)}


def test_units_that_nothing_reads_go_first_and_change_nothing():
    model, shape = build("no_linear")
    with torch.no_grad():
        model[2].weight[:, ::2] = 0
    graph, features, units, importance, moments = surveyed(lower(model, shape))
    keep = choose_units(
        units, importance, lambda keep: max(macs(remove(graph, units, keep)) / macs(graph) - 0.6, 0)
    )
    pruned = remove(graph, units, keep, moments)
    np.testing.assert_array_equal(pruned.ops[0].weights, graph.ops[0].weights[1::2])
    np.testing.assert_allclose(run_float(pruned, features), run_float(graph, features), atol=1e-6)


def test_a_copy_stands_in_for_the_filter_that_goes():
    model, shape = build("no_linear")
    with torch.no_grad():
        model[0].weight[4:], model[0].bias[4:] = 2 * model[0].weight[:4], 2 * model[0].bias[:4]
    graph, features, units, _, moments = surveyed(lower(model, shape))
    wanted = run_float(graph, features)
    mended, cut = (
        np.abs(run_float(remove(graph, units, narrowest(units), each), features) - wanted).max()
        for each in (moments, None)
    )
    assert mended < cut / 20


def test_the_width_goes_where_it_is_cheap():
    graph, _, units, importance, _ = surveyed(float_graph("plain"))
    keep = choose_units(
        units, importance, lambda keep: max(macs(remove(graph, units, keep)) / macs(graph) - 0.7, 0)
    )
    pruned = remove(graph, units, keep)
    assert 0.5 < macs(pruned) / macs(graph) <= 0.7
    assert all(len(op.bias) % 4 == 0 for op in pruned.ops[:-1] if isinstance(op, g.Conv))
    assert len(pruned.ops[-2].bias) == 12


def test_electrodes_that_a_model_takes_for_a_height_cannot_go():
    assert find_units(float_graph("eegnet")).electrodes is None
    assert len(find_units(float_graph("plain")).electrodes) == 3


def test_a_deep_network_is_pruned_to_its_goal_in_few_trials():
    groups = np.split(np.arange(32 * 272), np.cumsum([256, 16] * 32)[:-1])
    units, trials = Units({}, 32 * 272, groups, None), []

    def excess(keep):
        trials.append(keep.mean())
        return max(np.log(keep.mean() / 0.66), 0)

    importance = np.random.default_rng(0).random(units.count)
    keep = choose_units(units, importance, excess)
    assert 0.64 < keep.mean() <= 0.66 and len(trials) < 80
    assert importance[keep].mean() > 2 * importance[~keep].mean()
