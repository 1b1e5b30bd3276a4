"""Removing electrodes, filters, dense units and LSTM units from a float graph.

A unit is a channel that must go from several tensors at once, such as both sides of a residual sum.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import DisjointSet

from ...core.arrays import Array, Bools, Floats, Int8
from ...core.graph import operators as g
from ...core.graph.scale_rules import WHOLE_ROWS
from ...train.capture.graph_module import GraphModule
from ..float_network import batches

RIDGE = 0.02
"""The least penalty in the regression of the channels that go, as a share of the variance of each that stays."""
VARIANCE_FLOOR = 1e-4
"""Every channel is taken to vary by this share of the channels' mean square, so that a dead one has a penalty too."""
NAMED_LAYERS = 3


@dataclass(frozen=True, eq=False)
class Units:
    """A graph's units, which are numbered from 0."""

    of: dict[int, Array]
    """By tensor, the unit of each channel."""
    count: int
    groups: list[Array]
    """Each group is the removable units that the same layers make."""
    electrodes: Array | None
    """The input's units; None if the model does not treat the input's channels as channels."""


@dataclass(frozen=True, eq=False)
class Moments:
    """Of a tensor's channels, over `count` places."""

    mean: Floats
    covariance: Floats
    count: int


@dataclass(frozen=True)
class PrunedLayer:
    """A layer's filters or units, before and after."""

    name: str
    before: int
    after: int


def pruned_layers(before: g.Graph, after: g.Graph) -> tuple[PrunedLayer, ...]:
    layers = [
        PrunedLayer(op.name, before.tensors[op.output].shape[-1], after.tensors[op.output].shape[-1])
        for op in before.ops
        if isinstance(op, g.Conv | g.Lstm)
    ]
    return tuple(layer for layer in layers if layer.after < layer.before)


def left_whole(graph: g.Graph) -> tuple[str, ...]:
    """A sentence on the layers that pruning cannot narrow, if there are any."""
    names = []
    for op in graph.ops:
        if isinstance(op, WHOLE_ROWS) and repr(op.name) not in names:
            names.append(repr(op.name))
    if not names:
        return ()
    more = f" and {len(names) - NAMED_LAYERS} more" if len(names) > NAMED_LAYERS else ""
    return (
        "Pruning leaves attention, softmax and norms whole, with the channels that they read: "
        f"{', '.join(names[:NAMED_LAYERS])}{more}. To make those smaller, train a narrower model.",
    )


def find_units(graph: g.Graph) -> Units:
    channels = _Channels(graph)
    joined = DisjointSet(range(len(channels.origins)))
    for first, second in channels.links:
        joined.merge(first, second)
    unit_of_channel = np.empty(len(channels.origins), int)
    groups = defaultdict(list)
    for unit, members in enumerate(joined.subsets()):
        unit_of_channel[list(members)] = unit
        origins = frozenset(channels.origins[member] for member in members)
        if channels.pinned.isdisjoint(members) and graph.input not in origins:
            groups[origins].append(unit)

    electrodes = unit_of_channel[channels.of[graph.input]]
    any_is_pinned = np.isin(electrodes, unit_of_channel[list(channels.pinned)]).any()
    are_separate = len(set(electrodes)) == len(electrodes)
    return Units(
        of={tensor: unit_of_channel[numbers] for tensor, numbers in channels.of.items()},
        count=joined.n_subsets,
        groups=[np.array(group) for group in groups.values()],
        electrodes=electrodes if are_separate and not any_is_pinned else None,
    )


class _Channels:
    """Each channel gets a number where it arises, and keeps that through the operators that only pass it on."""

    def __init__(self, graph: g.Graph) -> None:
        self._graph = graph
        self.origins: list[int] = []
        """For each number, the tensor in which that channel arose."""
        self.links: list[tuple[int, int]] = []
        """Pairs that meet, as in a sum, and so can only go together."""
        self.pinned: set[int] = set()
        """Those that cannot go."""
        self.of = {graph.input: self._new(graph.input)}
        """By tensor, the number of each of its channels."""
        for op in graph.ops:
            self.of[op.output] = self._after(op)
        self.pinned.update(self.of[graph.output])

    def _new(self, tensor: int) -> list[int]:
        start = len(self.origins)
        self.origins += [tensor] * self._graph.tensors[tensor].shape[-1]
        return list(range(start, len(self.origins)))

    def _new_and_pinned(self, tensor: int, inputs: list[list[int]]) -> list[int]:
        channels = self._new(tensor)
        self.pinned.update(channels, *inputs)
        return channels

    def _after(self, op: g.Op) -> list[int]:
        inputs = [self.of[index] for index in op.inputs]
        first = inputs[0]
        shape = self._graph.tensors[op.output].shape
        last_axis = len(shape) - 1
        copies, remainder = divmod(shape[-1], len(first))
        if isinstance(op, g.Conv | g.Lstm):
            return self._new(op.output)
        if isinstance(op, WHOLE_ROWS):  # each channel that went would change all the others
            return self._new_and_pinned(op.output, inputs)
        if isinstance(op, g.Depthwise):
            return list(np.repeat(first, copies).tolist())
        if isinstance(op, g.Concat) and op.axis == last_axis:
            return list(chain.from_iterable(inputs))
        if isinstance(op, g.Reshape) and remainder == 0:  # several places, side by side
            return first * copies
        if shape[-1] != len(first) or _moves_channels(op, last_axis):
            return self._new_and_pinned(op.output, [first])
        for other in inputs[1:]:
            if len(other) == len(first):  # and not one value for all channels
                self.links += zip(first, other, strict=True)
        return first


def _moves_channels(op: g.Op, last_axis: int) -> bool:
    if isinstance(op, g.Transpose):
        return op.order[last_axis] != last_axis
    return isinstance(op, g.Reverse) and op.axis == last_axis


class Survey(NamedTuple):
    importance: Floats
    """For each unit, how far the true class's logit would move, to first order, if the unit held still at its mean."""
    moments: dict[int, Moments]
    """Of each tensor that weights read."""


def survey(graph: g.Graph, units: Units, features: Int8, labels: Array) -> Survey:
    network = GraphModule(graph).requires_grad_(False)
    read_tensors = {op.inputs[0] for op in graph.ops if isinstance(op, g.Conv | g.Lstm)}
    read_tensors |= {op.output for op in graph.ops if isinstance(op, g.Lstm)}  # by its recurrent weights
    tallies = {index: _Tally(graph.tensors[index]) for index in sorted(read_tensors)}
    start = 0
    for batch in batches(graph, features):
        values = network.trace(batch.requires_grad_())
        logits = values[graph.output].flatten(1)
        true_classes = labels[start : start + len(batch)].astype(int)
        start += len(batch)
        true_logits = logits[np.arange(len(batch)), true_classes] - logits.mean(1)
        slopes = torch.autograd.grad(true_logits.sum(), [values[index] for index in tallies])
        for (index, tally), slope in zip(tallies.items(), slopes, strict=True):
            tally.add(values[index].detach(), slope.detach())

    importance = np.zeros(units.count)
    moments = {}
    for index, tally in tallies.items():
        moments[index] = tally.moments()
        np.add.at(importance, units.of[index], tally.importance(moments[index].mean))
    return Survey(importance, moments)


class _Tally:
    """One tensor's values, and the slopes of the true logit along them. Each list has (windows, channels) arrays.

    The channels' means are known only at the end, so the sum of slope × (value - mean) is kept in two parts.
    """

    def __init__(self, tensor: g.Tensor) -> None:
        channels = tensor.shape[-1]
        self._places = tensor.size // channels
        self._slopes_times_values: list[Floats] = []
        self._slopes: list[Floats] = []
        self._means: list[Floats] = []
        self._products = np.zeros((channels, channels))

    def add(self, values: torch.Tensor, slopes: torch.Tensor) -> None:
        values = values.flatten(1, -2)  # (windows, places, channels)
        slopes = slopes.flatten(1, -2)
        self._slopes_times_values.append((values * slopes).sum(1).numpy())
        self._slopes.append(slopes.sum(1).numpy())
        self._means.append(values.mean(1).numpy())
        rows = values.flatten(0, 1)
        self._products += (rows.T @ rows).numpy()

    def moments(self) -> Moments:
        window_means = np.concatenate(self._means)
        mean = window_means.mean(axis=0, dtype=np.float64)
        count = len(window_means) * self._places
        return Moments(mean, self._products / count - np.outer(mean, mean), count)

    def importance(self, mean: Floats) -> Floats:
        effects = np.concatenate(self._slopes_times_values) - np.concatenate(self._slopes) * mean
        importance: Floats = np.abs(effects).mean(axis=0)
        return importance


def remove(
    graph: g.Graph, units: Units, keep: Bools, moments: Mapping[int, Moments] | None = None
) -> g.Graph:
    """The graph with only these units. Given `moments`, those that stay stand in for those that go."""
    kept = {tensor: keep[channel_units] for tensor, channel_units in units.of.items()}

    def reading_fewer(tensor: int, weights: Array, bias: Array) -> tuple[Array, Array]:
        """Weights whose last axis is the tensor's channels, and their bias, for only the channels that stay."""
        stays = kept[tensor]
        if stays.all() or moments is None:
            return np.compress(stays, weights, axis=-1), bias
        mixture, offsets = _stand_ins(moments[tensor], stays)
        lost_weights = weights[..., ~stays]
        lost_bias = (lost_weights @ offsets).reshape(*bias.shape, -1).sum(axis=-1)
        return weights[..., stays] + lost_weights @ mixture, bias + lost_bias

    ops = []
    for op in graph.ops:
        outputs = kept[op.output]
        if isinstance(op, g.Conv):
            weights, bias = reading_fewer(op.inputs[0], op.weights[outputs], op.bias[outputs])
            op = replace(op, weights=weights, bias=bias)
        elif isinstance(op, g.Depthwise):
            op = replace(op, weights=op.weights[..., outputs], bias=op.bias[outputs])
        elif isinstance(op, g.Offset):
            op = replace(op, bias=op.bias[..., outputs])
        elif isinstance(op, g.Lstm):
            weights, bias = reading_fewer(op.inputs[0], op.input_weights[:, outputs], op.bias[:, outputs])
            recurrent_weights, bias = reading_fewer(op.output, op.recurrent_weights[:, outputs], bias)
            op = replace(op, input_weights=weights, recurrent_weights=recurrent_weights, bias=bias)
        ops.append(op)
    tensors = [
        replace(tensor, shape=(*tensor.shape[:-1], int(kept[index].sum())))
        for index, tensor in enumerate(graph.tensors)
    ]
    return replace(graph, tensors=tuple(tensors), ops=tuple(ops))


def _stand_ins(moments: Moments, stays: Bools) -> tuple[Floats, Floats]:
    """The ridge regression of the channels that go on those that stay: (going, staying) weights, and offsets."""
    among_staying = moments.covariance[np.ix_(stays, stays)]
    with_going = moments.covariance[np.ix_(stays, ~stays)]
    mean_square = (among_staying.diagonal() + moments.mean[stays] ** 2).mean()
    variances = among_staying.diagonal().clip(0) + VARIANCE_FLOOR * mean_square + 1e-20  # all may be zero
    # The fewer places were seen for each weight that is fitted, the higher the penalty.
    penalty = RIDGE + len(among_staying) / moments.count
    mixture = np.linalg.solve(among_staying + np.diag(variances * penalty), with_going).T
    offsets = moments.mean[~stays] - mixture @ moments.mean[stays]
    return mixture.astype(np.float32), offsets.astype(np.float32)
