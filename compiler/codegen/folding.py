"""Leaving out work whose result is known: channels that are constant, and channels that nothing reads.

Tensors that an operator relates channel by channel form a group, and lose the same channels. Only the rows and
columns of convolutions and dense layers connect groups. The graph's output stays the same, byte for byte.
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
    for each in reads.values():
        each |= (
            not each.any()
        )  # a layer with no weights at all is an outline, and stands for a real one's cost
    all_used = all(each.any(axis=0).all() and each.any(axis=1).all() for each in reads.values())
    if all_used and not any(_blank_filters(op, groups).any() for op in graph.ops):
        return graph

    known = _known_channels(graph, groups, reads)
    values = trace_graph(graph, np.zeros((1, graph.tensors[graph.input].size), np.int8))
    ops: list[g.Op] = []
    for op in graph.ops:
        if isinstance(op, g.Conv | g.Dense):
            source = op.inputs[0]
            folded, constant = _with_constants_in_bias(graph, op, known[source], values[source])
            folded, idle, carrying = _with_few_constants(
                graph, folded, known[source] & ~constant, values[source]
            )
            reads[op] = (reads[op] | carrying) & ~constant & ~idle
            ops.append(folded)
        else:
            ops.append(op)
    kept = _kept_channels(groups, reads)
    if all(each.all() for each in kept.values()):
        return graph
    tensors = tuple(_narrowed_tensor(tensor, kept[groups[i]]) for i, tensor in enumerate(graph.tensors))
    narrowed = (_narrowed_op(op, kept[groups[op.inputs[0]]], kept[groups[op.output]]) for op in ops)
    return replace(graph, tensors=tensors, ops=tuple(narrowed))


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
            continue
        if not _by_channel(graph, op):
            for index in (*op.inputs, op.output):
                groups[index].fixed = True
            continue
        for index in op.inputs:
            group, other = groups[index], groups[op.output]
            if other is not group:
                group.tensors += other.tensors
                group.channels = math.gcd(group.channels, other.channels)
                group.fixed |= other.fixed
                for member in other.tensors:
                    groups[member] = group
    return groups


def _reads(graph: g.Graph, op: g.Weighted, groups: list[_Group]) -> Bools:
    """For each channel of the output, the channels of the input that can change it."""
    inputs, outputs = groups[op.inputs[0]].channels, groups[op.output].channels
    weights = filters_of(graph, op, op.weights.reshape(len(op.bias), -1)).weights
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
    source, depth = graph.tensors[op.inputs[0]], op.weights.shape[-1]
    centred = values.reshape(-1, depth).astype(np.int64) - source.zero_point
    pads = isinstance(op, g.Conv) and any(any(axis[1:]) for axis in g.geometry(op, source.shape))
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
    none, depth = np.zeros_like(known), op.weights.shape[-1]
    if depth != len(known):
        return op, none, none
    centred = values.reshape(-1, depth).astype(np.int64) - graph.tensors[op.inputs[0]].zero_point
    inside = np.asarray(centred[:, known].any(axis=1))
    levels = centred[inside.argmax()]
    constant = known & (levels != 0) & (centred == inside[:, None] * levels).all(axis=0)
    constant &= op.weights.reshape(-1, depth).any(axis=0)
    if not constant.any():
        return op, none, none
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
        channels[np.flatnonzero(~channels)[: aligned(max(count, 1), WORD_CHANNELS) - count]] = True
    return kept


def _along(values: Array, kept: Bools, axis: int = -1) -> Array:
    return np.compress(np.resize(kept, values.shape[axis]), values, axis)


def _narrowed_tensor(tensor: g.Tensor, kept: Bools) -> g.Tensor:
    if kept.all():
        return tensor
    shape = (*tensor.shape[:-1], tensor.shape[-1] // len(kept) * int(kept.sum()))
    data = None if tensor.data is None else _along(tensor.data.reshape(tensor.shape), kept)
    return replace(tensor, shape=shape, data=data)


def _narrowed_op(op: g.Op, inputs: Bools, outputs: Bools) -> g.Op:
    if not isinstance(op, g.Weighted):
        return op
    if isinstance(op, g.Depthwise):
        weights = _along(op.weights, outputs)
    else:
        weights = _along(_along(op.weights, inputs), outputs, axis=0)
    scales = _along(op.weight_scales, outputs) if op.weight_scales.size > 1 else op.weight_scales
    return replace(op, weights=weights, weight_scales=scales, bias=_along(op.bias, outputs))
