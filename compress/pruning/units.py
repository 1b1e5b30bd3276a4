"""Removing electrodes, filters, dense units and LSTM units from a float graph.

A unit is a channel that must go from several tensors at once, such as both sides of a residual sum.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.cluster.hierarchy import DisjointSet

from ...core.arrays import Array, Bools, Floats, Int8
from ...core.graph import operators as g
from ...core.graph.scale_rules import WHOLE_ROWS
from ...train.capture.graph_module import GraphModule
from ..float_network import batches

RIDGE = 0.02
NAMED_LAYERS = 3


@dataclass(frozen=True, eq=False)
class Units:
    """`of[tensor]` is the unit of each channel. A group is the removable units that the same layers make."""

    of: dict[int, Array]
    count: int
    groups: list[Array]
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
    names = list(dict.fromkeys(repr(op.name) for op in graph.ops if isinstance(op, WHOLE_ROWS)))
    if not names:
        return ()
    more = f" and {len(names) - NAMED_LAYERS} more" if len(names) > NAMED_LAYERS else ""
    return (
        "Pruning leaves attention, softmax and norms whole, with the channels that they read: "
        f"{', '.join(names[:NAMED_LAYERS])}{more}. To make those smaller, train a narrower model.",
    )


def find_units(graph: g.Graph) -> Units:
    makers: list[int] = []
    pinned: set[int] = set()
    links: list[tuple[int, int]] = []

    def fresh(tensor: int) -> list[int]:
        start = len(makers)
        makers.extend([tensor] * graph.tensors[tensor].shape[-1])
        return list(range(start, len(makers)))

    of = {graph.input: fresh(graph.input)}
    for op in graph.ops:
        first, *others = (of[index] for index in op.inputs)
        shape = graph.tensors[op.output].shape
        if isinstance(op, g.Conv | g.Lstm):
            of[op.output] = fresh(op.output)
        elif isinstance(op, WHOLE_ROWS):  # each channel that went would change all the others
            of[op.output] = fresh(op.output)
            pinned.update(first, *others, of[op.output])
        elif isinstance(op, g.Depthwise):
            of[op.output] = np.repeat(first, shape[-1] // len(first)).tolist()
        elif isinstance(op, g.Concat) and op.axis == len(shape) - 1:
            of[op.output] = [unit for index in op.inputs for unit in of[index]]
        elif isinstance(op, g.Reshape) and shape[-1] % len(first) == 0:
            of[op.output] = first * (shape[-1] // len(first))
        elif shape[-1] != len(first) or _moves_channels(op, len(shape) - 1):
            of[op.output] = fresh(op.output)
            pinned.update(first, of[op.output])
        else:
            of[op.output] = first
            alike = [other for other in others if len(other) == len(first)]  # and not one for all channels
            links += [pair for other in alike for pair in zip(first, other, strict=True)]
    pinned.update(of[graph.output])

    joined = DisjointSet(range(len(makers)))
    for pair in links:
        joined.merge(*pair)
    unit, groups = np.empty(len(makers), int), defaultdict(list)
    for number, members in enumerate(joined.subsets()):
        unit[list(members)] = number
        sources = frozenset(makers[member] for member in members)
        if pinned.isdisjoint(members) and graph.input not in sources:
            groups[sources].append(number)
    electrodes = unit[of[graph.input]]
    free = not np.isin(electrodes, unit[list(pinned)]).any() and len(set(electrodes)) == len(electrodes)
    return Units(
        {tensor: unit[channels] for tensor, channels in of.items()},
        joined.n_subsets,
        [np.array(group) for group in groups.values()],
        electrodes if free else None,
    )


def _moves_channels(op: g.Op, last: int) -> bool:
    return (isinstance(op, g.Transpose) and op.order[last] != last) or (
        isinstance(op, g.Reverse) and op.axis == last
    )


def survey(graph: g.Graph, units: Units, features: Int8, labels: Array) -> tuple[Floats, dict[int, Moments]]:
    """Each unit's importance, and the moments of the tensors that weights read.

    Importance is how far the true class's logit would move, to first order, if the unit held still at its mean.
    """
    network = GraphModule(graph).requires_grad_(False)
    read = {op.inputs[0] for op in graph.ops if isinstance(op, g.Conv | g.Lstm)}
    tensors = sorted(read | {op.output for op in graph.ops if isinstance(op, g.Lstm)})
    parts: dict[int, list[list[Floats]]] = {index: [] for index in tensors}
    products = {index: np.zeros((len(units.of[index]),) * 2) for index in tensors}
    done = 0
    for batch in batches(graph, features):
        values = network.trace(batch.requires_grad_())
        logits = values[graph.output].flatten(1)
        true = logits[np.arange(len(batch)), labels[done : done + len(batch)].astype(int)]
        done += len(batch)
        slopes = torch.autograd.grad((true - logits.mean(1)).sum(), [values[index] for index in tensors])
        for index, slope in zip(tensors, slopes, strict=True):
            x, slope = (each.detach().flatten(1, -2) for each in (values[index], slope))
            parts[index].append([each.numpy() for each in ((x * slope).sum(1), slope.sum(1), x.mean(1))])
            products[index] += (x.flatten(0, 1).T @ x.flatten(0, 1)).numpy()

    importance, moments = np.zeros(units.count), {}
    for index in tensors:
        effects, pulls, means = (np.concatenate(each) for each in zip(*parts[index], strict=True))
        mean = means.mean(axis=0, dtype=np.float64)
        count = len(features) * graph.tensors[index].size // len(mean)
        moments[index] = Moments(mean, products[index] / count - np.outer(mean, mean), count)
        np.add.at(importance, units.of[index], np.abs(effects - pulls * mean).mean(axis=0))
    return importance, moments


def remove(
    graph: g.Graph, units: Units, keep: Bools, moments: Mapping[int, Moments] | None = None
) -> g.Graph:
    """The graph with only these units. Given `moments`, those that stay stand in for those that go."""
    kept = {tensor: keep[of] for tensor, of in units.of.items()}

    def read(weights: Array, bias: Array, tensor: int) -> tuple[Array, Array]:
        mask = kept[tensor]
        if mask.all() or moments is None:
            return np.compress(mask, weights, axis=-1), bias
        mix, offset = _stand_ins(moments[tensor], mask)
        gone = weights[..., ~mask]
        return weights[..., mask] + gone @ mix, bias + (gone @ offset).reshape(*bias.shape, -1).sum(axis=-1)

    ops = []
    for op in graph.ops:
        mask = kept[op.output]
        if isinstance(op, g.Conv):
            weights, bias = read(op.weights[mask], op.bias[mask], op.inputs[0])
            op = replace(op, weights=weights, bias=bias)
        elif isinstance(op, g.Depthwise):
            op = replace(op, weights=op.weights[..., mask], bias=op.bias[mask])
        elif isinstance(op, g.Offset):
            op = replace(op, bias=op.bias[..., mask])
        elif isinstance(op, g.Lstm):
            weights, bias = read(op.input_weights[:, mask], op.bias[:, mask], op.inputs[0])
            recurrent, bias = read(op.recurrent_weights[:, mask], bias, op.output)
            op = replace(op, input_weights=weights, recurrent_weights=recurrent, bias=bias)
        ops.append(op)
    tensors = [
        replace(tensor, shape=(*tensor.shape[:-1], int(kept[index].sum())))
        for index, tensor in enumerate(graph.tensors)
    ]
    return replace(graph, tensors=tuple(tensors), ops=tuple(ops))


def _stand_ins(moments: Moments, kept: Bools) -> tuple[Floats, Floats]:
    """The ridge regression of the channels that go on those that stay: (gone, kept) weights, and offsets."""
    among = moments.covariance[np.ix_(kept, kept)]
    variances = among.diagonal().clip(0) + 1e-4 * (among.diagonal() + moments.mean[kept] ** 2).mean() + 1e-20
    ridge = np.diag(variances * (RIDGE + len(among) / moments.count))
    mix = np.linalg.solve(among + ridge, moments.covariance[np.ix_(kept, ~kept)]).T
    return mix.astype(np.float32), (moments.mean[~kept] - mix @ moments.mean[kept]).astype(np.float32)
