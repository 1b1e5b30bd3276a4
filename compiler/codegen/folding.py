"""Leaving out work whose result is known: channels that are constant, and channels that nothing reads.

Tensors that an operator relates channel by channel form a group, and lose the same channels. Only the rows and
columns of convolutions and dense layers connect groups. The graph's output stays the same, byte for byte.

A constant channel joins the bias of the layer that reads it. At a padded edge it adds less than elsewhere, so there a
few such channels stay and carry the effect of all (carriers.py). Channels are kept if they come varied out of a padded
depthwise layer and are still read, or if they pass a softmax, a norm, an LSTM, a depth multiplier, or a join along the
channels.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, Bools
from ...core.graph import operators as g
from ...core.graph.reference import trace_graph
from ..arena import aligned
from .carriers import on_fewest_channels
from .filters import filters_of

WORD_CHANNELS = 4
"""The kernels are at their best on a multiple of this, so a group keeps one."""


@dataclass(eq=False)
class _Group:
    """Value i of each tensor, counted flat, is of channel i % `channels`. A `fixed` group must keep them all."""

    tensors: list[int]
    channels: int
    fixed: bool = False


def fold(graph: g.Graph) -> g.Graph:
    """The same function with fewer channels. Tensors and operators keep their numbers."""
    groups = _groups(graph)
    reads: dict[g.Op, Bools] = {
        op: _reads(graph, op, groups) for op in graph.ops if isinstance(op, g.Conv | g.Dense)
    }
    all_used = all(read.any(axis=0).all() and read.any(axis=1).all() for read in reads.values())
    if all_used and not any(_blank_filters(op, groups).any() for op in graph.ops):
        return graph

    known = _known_channels(graph, groups, reads)
    # A known channel has the same values for any input, so one run gives them all.
    values = trace_graph(graph, np.zeros((1, graph.tensors[graph.input].size), np.int8))
    ops: list[g.Op] = []
    for op in graph.ops:
        if not isinstance(op, g.Conv | g.Dense):
            ops.append(op)
            continue
        source = op.inputs[0]
        folded, in_bias = _with_constants_in_bias(graph, op, known[source], values[source])
        folded, idle, carrying = _with_few_constants(graph, folded, known[source] & ~in_bias, values[source])
        reads[op] = (reads[op] | carrying) & ~in_bias & ~idle
        ops.append(folded)

    kept = _kept_channels(groups, reads)
    if all(channels.all() for channels in kept.values()):
        return graph
    tensors = (_narrowed_tensor(tensor, kept[groups[index]]) for index, tensor in enumerate(graph.tensors))
    narrowed = (_narrowed_op(op, kept[groups[op.inputs[0]]], kept[groups[op.output]]) for op in ops)
    return replace(graph, tensors=tuple(tensors), ops=tuple(narrowed))


def _by_channel(graph: g.Graph, op: g.Op) -> bool:
    """Whether each channel of the output comes from the same channel of the inputs alone."""
    source, output = graph.tensors[op.inputs[0]].shape, graph.tensors[op.output].shape
    last = len(source) - 1
    match op:
        case g.Pool() | g.Lookup() | g.Reshape() | g.Elementwise():
            return True
        case g.Depthwise() | g.Pad() | g.Slice():
            return source[-1:] == output[-1:]
        case g.Reduce():
            return last not in op.axes
        case g.Concat() | g.Reverse():
            return op.axis != last
        case g.Transpose():
            return op.order[-1] == last
    return False


def _groups(graph: g.Graph) -> list[_Group]:
    """The group of each tensor."""
    groups = [_Group([index], math.prod(tensor.shape[-1:])) for index, tensor in enumerate(graph.tensors)]
    groups[graph.input].fixed = groups[graph.output].fixed = True
    for op in graph.ops:
        if isinstance(op, g.Conv | g.Dense):
            source = groups[op.inputs[0]]
            source.channels = math.gcd(source.channels, op.weights.shape[-1])
        elif _by_channel(graph, op):
            for index in op.inputs:
                _join(groups, groups[index], groups[op.output])
        else:
            for index in (*op.inputs, op.output):
                groups[index].fixed = True
    return groups


def _join(groups: list[_Group], group: _Group, other: _Group) -> None:
    """Move the tensors of `other` into `group`."""
    if other is group:
        return
    group.tensors += other.tensors
    group.channels = math.gcd(group.channels, other.channels)
    group.fixed |= other.fixed
    for tensor in other.tensors:
        groups[tensor] = group


def _reads(graph: g.Graph, op: g.Weighted, groups: list[_Group]) -> Bools:
    """For each channel of the output, the channels of the input that can change it."""
    inputs, outputs = groups[op.inputs[0]].channels, groups[op.output].channels
    weights = filters_of(graph, op, op.weights.reshape(len(op.bias), -1)).weights
    if not weights.any():  # such a layer is an outline, and stands for a real one's cost
        return np.ones((outputs, inputs), bool)
    by_row = weights.reshape(len(weights), -1, inputs).any(axis=1)
    return np.asarray(by_row.reshape(-1, outputs, inputs).any(axis=0))


def _blank_filters(op: g.Op, groups: list[_Group]) -> Bools:
    """The channels in which a depthwise layer has no weights, unless it is an outline."""
    channels = groups[op.output].channels
    if isinstance(op, g.Depthwise) and op.weights.any():
        return np.asarray(~op.weights.reshape(-1, channels).any(axis=0))
    return np.zeros(channels, bool)


def _known_channels(graph: g.Graph, groups: list[_Group], reads: dict[g.Op, Bools]) -> list[Bools]:
    """For each tensor, the channels that do not depend on the graph's input. They may vary from place to place."""
    known = [np.full(groups[i].channels, tensor.data is not None) for i, tensor in enumerate(graph.tensors)]
    for op in graph.ops:
        if op in reads:
            known[op.output] = ~(reads[op] & ~known[op.inputs[0]]).any(axis=1)
        elif _by_channel(graph, op):
            known[op.output] = np.all([known[index] for index in op.inputs], axis=0)
        known[op.output] |= _blank_filters(op, groups)
    return known


def _with_constants_in_bias(
    graph: g.Graph, op: g.Conv | g.Dense, known: Bools, values: Array
) -> tuple[g.Weighted, Bools]:
    """The layer without weights on channels that add the same at every position; and which channels those are."""
    source = graph.tensors[op.inputs[0]]
    depth = op.weights.shape[-1]
    centred = values.reshape(-1, depth).astype(np.int64) - source.zero_point
    pads = isinstance(op, g.Conv) and any(
        before or after for _, before, after in g.geometry(op, source.shape)
    )
    level = np.zeros(depth, np.int64) if pads else centred[0]
    constant = known & (centred == level).reshape(-1, len(known)).all(axis=0)
    columns = np.resize(constant, depth)
    added = op.weights[..., columns] @ level[columns]
    bias = op.bias + added.reshape(len(op.bias), -1).sum(axis=1)
    if np.abs(bias).max() > np.iinfo(np.int32).max:
        return op, np.zeros_like(known)
    return replace(op, weights=op.weights * ~columns, bias=bias.astype(np.int32)), constant


def _with_few_constants(
    graph: g.Graph, op: g.Weighted, known: Bools, values: Array
) -> tuple[g.Weighted, Bools, Bools]:
    """For channels that are constant but for padding: the layer with their weights moved onto a few of them, the
    channels that are then idle, and those few.
    """
    depth = op.weights.shape[-1]
    no_channels = np.zeros_like(known)
    if depth != len(known):
        return op, no_channels, no_channels
    centred = values.reshape(-1, depth).astype(np.int64) - graph.tensors[op.inputs[0]].zero_point
    inside = np.asarray(centred[:, known].any(axis=1))  # the positions that no earlier operator has padded
    levels = centred[inside.argmax()]
    constant = known & (levels != 0) & (centred == inside[:, None] * levels).all(axis=0)
    constant &= op.weights.reshape(-1, depth).any(axis=0)
    if not constant.any():
        return op, no_channels, no_channels
    weights = op.weights.copy()
    weights[..., constant] = on_fewest_channels(weights[..., constant].astype(np.int64), levels[constant])
    weighted = weights.reshape(-1, depth).any(axis=0)
    return replace(op, weights=weights), constant & ~weighted, constant & weighted


def _kept_channels(groups: list[_Group], reads: dict[g.Op, Bools]) -> dict[_Group, Bools]:
    """Those that the output depends on, and a few more to fill a word. Nothing that matters reads those."""
    kept = {group: np.full(group.channels, group.fixed) for group in groups}
    growing = True
    while growing:  # a residual block reads the group that it adds to
        growing = False
        for op in reversed(reads):
            source = kept[groups[op.inputs[0]]]
            more = reads[op][kept[groups[op.output]]].any(axis=0) & ~source
            source |= more
            growing |= bool(more.any())
    for channels in kept.values():
        count = int(channels.sum())
        fillers = aligned(max(count, 1), WORD_CHANNELS) - count
        channels[np.flatnonzero(~channels)[:fillers]] = True
    return kept


def _select(values: Array, kept: Bools, axis: int = -1) -> Array:
    return np.compress(np.resize(kept, values.shape[axis]), values, axis)


def _narrowed_tensor(tensor: g.Tensor, kept: Bools) -> g.Tensor:
    if kept.all():
        return tensor
    shape = (*tensor.shape[:-1], tensor.shape[-1] // len(kept) * int(kept.sum()))
    data = None if tensor.data is None else _select(tensor.data.reshape(tensor.shape), kept)
    return replace(tensor, shape=shape, data=data)


def _narrowed_op(op: g.Op, inputs: Bools, outputs: Bools) -> g.Op:
    if not isinstance(op, g.Weighted):
        return op
    if isinstance(op, g.Depthwise):
        weights = _select(op.weights, outputs)
    else:
        weights = _select(_select(op.weights, inputs), outputs, axis=0)
    scales = _select(op.weight_scales, outputs) if op.weight_scales.size > 1 else op.weight_scales
    return replace(op, weights=weights, weight_scales=scales, bias=_select(op.bias, outputs))
