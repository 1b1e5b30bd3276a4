"""Merging neighbouring operators of a float graph, without changing what it computes."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.graph import operators as g

Rule = Callable[[g.Graph, g.Op, g.Op], list[g.Op]]
"""What replaces an operator and its only reader; nothing if the rule does not apply."""


def fold(graph: g.Graph) -> g.Graph:
    """Fold batch norms and other linear layers into convolutions, and fuse padding and activations."""
    # Backwards first: a batch norm after a convolution always folds exactly, and costs no precision.
    backwards = _into_maker, _own_channels, _before_slice, _before_move, _activation, _padding, _offsets
    onwards = _past_pool, _past_reshape, _past_mask, _into_reader, _into_softmax
    for rules in (backwards, (*onwards, _into_maker, _mixing_first, _activation)):
        while merged := _merge_one(graph := _tidy(graph), rules):
            graph = merged
    return graph


def _merge_one(graph: g.Graph, rules: tuple[Rule, ...]) -> g.Graph | None:
    readers = defaultdict(list)
    for op in graph.ops:
        for index in op.inputs:
            readers[index].append(op)
    for first in graph.ops:
        if not readers[first.output] or getattr(first, "activation", "none") != "none":
            continue
        if len(readers[first.output]) > 1:
            if merged := _into_each(graph, first, readers[first.output], rules):
                return merged
            continue
        second = readers[first.output][0]
        for rule in rules:
            if new := rule(graph, first, second):
                tensors = list(graph.tensors)
                if len(new) == 2:  # swapped, with another tensor between them
                    between = graph.tensors[second.output] if isinstance(new[0], g.Reshape) else None
                    tensors[first.output] = between or g.Tensor(_output_shape(graph, new[0]), 1, 0)
                ops = [
                    each for op in graph.ops if op is not first for each in (new if op is second else [op])
                ]
                return replace(graph, tensors=tuple(tensors), ops=tuple(ops))
    return None


def _into_each(graph: g.Graph, first: g.Op, readers: list[g.Op], rules: tuple[Rule, ...]) -> g.Graph | None:
    """An operator with several readers goes if each takes it in, as queries, keys and values do a norm's gains."""
    for rule in (each for each in (_own_channels, _into_reader) if each in rules):
        merged = {reader: rule(graph, first, reader) for reader in readers}
        if all(merged.values()):
            return replace(graph, ops=tuple(each for op in graph.ops for each in merged.get(op, [op])))
    return None


def _output_shape(graph: g.Graph, op: g.Op) -> tuple[int, ...]:
    shape = graph.tensors[op.inputs[0]].shape
    if not isinstance(op, g.Convolution | g.Pool):
        return shape
    (height, *_), (width, *_) = g.geometry(op, shape)
    return 1, height, width, shape[3] if isinstance(op, g.Pool) else len(op.bias)


def _tidy(graph: g.Graph) -> g.Graph:
    """Drop what the output does not depend on, and number the tensors in the order of their making."""
    needed, ops = {graph.output}, []
    for op in reversed(graph.ops):
        if op.output in needed:
            needed.update(op.inputs)
            ops.append(op)
    numbers = {old: new for new, old in enumerate([graph.input, *(op.output for op in ops[::-1])])}
    ops = [replace(op, inputs=tuple(numbers[i] for i in op.inputs), output=numbers[op.output]) for op in ops]
    return g.Graph(tuple(graph.tensors[old] for old in numbers), tuple(ops[::-1]), 0, len(ops))


def _gains(graph: g.Graph, op: g.Op) -> Array | None:
    """The gain of each channel, if `op` only scales and shifts channels."""
    if not (isinstance(op, g.Convolution) and op.size == op.stride == (1, 1)):
        return None
    if graph.tensors[op.inputs[0]].shape != graph.tensors[op.output].shape:
        return None
    if isinstance(op, g.Depthwise):
        return op.weights.ravel()
    diagonal = op.weights[:, 0, 0].diagonal()
    return diagonal if np.count_nonzero(op.weights) == np.count_nonzero(diagonal) else None


def _into_maker(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """A convolution takes in gains after it, or a 1×1 convolution if that leaves fewer weights."""
    if not (isinstance(first, g.Convolution) and isinstance(second, g.Convolution)):
        return []
    whole = (first.size, first.padding) == (graph.tensors[first.inputs[0]].shape[1:3], "valid")
    if second.output == graph.output and not (whole and isinstance(first, g.Conv)):
        return []  # the head must stay a full convolution of all its input
    if (gains := _gains(graph, second)) is not None:
        weights = first.weights * (gains if isinstance(first, g.Depthwise) else gains[:, None, None, None])
        bias = first.bias * gains + second.bias
    elif type(first) is type(second) is g.Conv and second.size == second.stride == (1, 1):
        matrix = second.weights[:, 0, 0]
        if len(matrix) * first.weights[0].size > first.weights.size + matrix.size:
            return []
        weights, bias = np.tensordot(matrix, first.weights, 1), matrix @ first.bias + second.bias
    else:
        return []
    return [replace(first, weights=weights, bias=bias, activation=second.activation, output=second.output)]


def _own_channels(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """An equal share of a linear layer's outputs, such as the queries, gets a layer and so a scale of its own."""
    if not (isinstance(first, g.Conv) and first.size == (1, 1) and isinstance(second, g.Slice)):
        return []
    (*sizes, count), start = graph.tensors[second.output].shape, second.begin[3]
    if tuple(sizes) != graph.tensors[first.output].shape[:3] or start % count or len(first.bias) % count:
        return []
    share = slice(start, start + count)
    return [replace(first, weights=first.weights[share], bias=first.bias[share], output=second.output)]


def _regained(op: g.Op, channels: int) -> g.Depthwise | None:
    """A depthwise gain for another number of channels, if it treats all of them alike."""
    if not isinstance(op, g.Depthwise) or np.ptp(op.weights) or np.ptp(op.bias):
        return None
    return replace(op, weights=np.resize(op.weights, (1, 1, 1, channels)), bias=np.resize(op.bias, channels))


def _before_move(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """Gains go back through reshapes and transpositions to a convolution, into which they can fold."""
    if not (isinstance(first, g.Reshape | g.Transpose) and isinstance(second, g.Depthwise)):
        return []
    makers, origin = {op.output: op for op in graph.ops}, first.inputs[0]
    while isinstance(makers.get(origin), g.Reshape | g.Transpose):
        origin = makers[origin].inputs[0]
    shape, maker = graph.tensors[first.inputs[0]].shape, makers.get(origin)
    if _gains(graph, second) is None or len(shape) != 4:
        return []
    if not (isinstance(maker, g.Convolution) and maker.activation == "none"):
        return []
    same_channels = isinstance(first, g.Reshape) and shape[3] == len(second.bias)
    moved = second if same_channels else _regained(second, shape[3])
    return _swapped(first, moved) if moved else []


def _past_reshape(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """Gains go on to the convolutions or the softmax after a reshape, into which they can fold."""
    if not (isinstance(first, g.Depthwise) and isinstance(second, g.Reshape)) or _gains(graph, first) is None:
        return []
    if not all(isinstance(op, g.Convolution | g.Softmax) for op in graph.ops if second.output in op.inputs):
        return []
    channels = graph.tensors[second.output].shape[3]
    moved = first if channels == len(first.bias) else _regained(first, channels)
    return _swapped(moved, second) if moved else []


def _past_mask(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """The scale of the scores goes on to their softmax."""
    gains = _gains(graph, first)
    if gains is None or not (isinstance(second, g.Offset) and _regained(first, 1) and gains[0] > 0):
        return []
    if not all(isinstance(op, g.Softmax) for op in graph.ops if second.output in op.inputs):
        return []
    return _swapped(first, replace(second, bias=second.bias / gains[0]))


def _into_softmax(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    gains = _gains(graph, first)
    if gains is None or not (isinstance(second, g.Softmax) and _regained(first, 1) and gains[0] > 0):
        return []
    return [replace(second, inputs=first.inputs, beta=second.beta * float(gains[0]))]


def _offsets(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """A class token and the positions are one addition."""
    if not (isinstance(first, g.Offset) and isinstance(second, g.Offset)):
        return []
    return [replace(second, inputs=first.inputs, bias=first.bias + second.bias)]


def _before_slice(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """A causal convolution is cropped before its batch norm, which can only fold once it comes first."""
    if not (
        isinstance(first, g.Slice) and isinstance(second, g.Depthwise) and _gains(graph, second) is not None
    ):
        return []
    users = [op for op in graph.ops if first.inputs[0] in (op.output, *op.inputs)]
    if len(users) > 2 or not (isinstance(users[0], g.Convolution) and users[0].activation == "none"):
        return []
    return _swapped(first, second) if len(users[0].bias) == len(second.bias) else []


def _mixing_first(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """EEGNet filters every electrode in time, and then mixes them. Mixed first, each filter runs only once.

    Where every mixture takes in every filter, as in ShallowConvNet, the two become one convolution.
    """
    if not (isinstance(first, g.Conv) and isinstance(second, g.Convolution) and first.weights.shape[3] == 1):
        return []
    spans = graph.tensors[first.inputs[0]].shape[1:3]
    across = [
        axis
        for axis in (0, 1)
        if first.size[axis] == first.stride[axis] == 1 < spans[axis] == second.size[axis]
    ]
    if not across or second.size[1 - across[0]] > 1 or second.output == graph.output:
        return []
    if (second.stride[1 - across[0]], second.padding) != (1, "valid"):
        return []
    if isinstance(second, g.Depthwise):
        copies = len(second.bias) // len(first.bias)
        mixing: dict[str, Any] = {
            "weights": second.weights.swapaxes(0, 3),
            "bias": np.zeros_like(second.bias),
        }
        bias = second.bias + first.bias.repeat(copies) * second.weights.sum(axis=(0, 1, 2))
        filters = {"weights": first.weights.repeat(copies, 0).swapaxes(0, 3), "bias": bias}
        filters |= {"activation": second.activation, "inputs": (first.output,), "output": second.output}
        return [
            g.Conv(
                name=second.name,
                inputs=first.inputs,
                output=first.output,
                weight_scales=first.weight_scales,
                **mixing,
            ),
            g.Depthwise(**vars(first) | filters),
        ]
    weights = np.einsum("ohwf,fhw->ohw", second.weights, first.weights[..., 0])[..., None]
    if first.padding != "valid" or weights.size > second.weights.size + first.weights.size * spans[across[0]]:
        return []
    bias = second.bias + second.weights.sum(axis=(1, 2)) @ first.bias
    return [replace(first, weights=weights, bias=bias, activation=second.activation, output=second.output)]


def _swapped(first: g.Op, second: g.Op) -> list[g.Op]:
    return [
        replace(second, inputs=first.inputs, output=first.output),
        replace(first, inputs=(first.output,), output=second.output),
    ]


def _into_reader(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    gains = _gains(graph, first)
    if gains is None or not (isinstance(first, g.Depthwise) and isinstance(second, g.Convolution)):
        return []
    if second.padding == "same" and first.bias.any():
        return []  # padding is not shifted
    copies = second.weights.shape[3] // len(gains)
    shifts = (second.weights * first.bias.repeat(copies)).sum(axis=(1, 2))
    bias = second.bias + (shifts[0] if isinstance(second, g.Depthwise) else shifts.sum(axis=1))
    return [replace(second, inputs=first.inputs, weights=second.weights * gains.repeat(copies), bias=bias)]


def _past_pool(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    gains = _gains(graph, first)
    if gains is None or not (isinstance(first, g.Depthwise) and isinstance(second, g.Pool)):
        return []
    if second.kind == "max" and gains.min() < 0:
        return []
    return _swapped(first, second)


def _activation(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    if not (isinstance(second, g.Lookup) and second.function in ("relu", "relu6")):
        return []
    activation: g.Activation = "relu" if second.function == "relu" else "relu6"
    if isinstance(first, g.Weighted | g.Elementwise):
        return [replace(first, activation=activation, output=second.output)]
    if isinstance(first, g.Pool) and first.kind == "max":  # they commute, and earlier it may fuse
        return _swapped(first, second)
    return []


def _padding(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    if not (isinstance(first, g.Pad) and isinstance(second, g.Convolution) and second.padding == "valid"):
        return []
    wanted = [(graph.tensors[second.output].shape[i], first.amounts[i][0]) for i in (1, 2)]
    for op in (second, replace(second, padding="same")):
        sizes = g.geometry(op, graph.tensors[first.inputs[0]].shape)
        if first.amounts[3] == (0, 0) and [size[:2] for size in sizes] == wanted:
            return [replace(op, inputs=first.inputs)]
    return []
