"""Merging neighbouring operators of a float graph, without changing what it computes.

Most of this is about gains: operators that only scale and shift each channel, as a batch norm does. A gain costs a
pass over its tensor and a rounding, and nothing once it is part of a convolution's weights. So each gain is first moved
back towards the convolution that made its input, and if it is still there, on towards one that reads its output.

A rule looks at an operator, `first`, and at its only reader, `second`. It gives what replaces the two:

- nothing, if it does not apply;
- one operator, from the input of `first` to the output of `second`;
- two operators, with a new tensor between them in the place of the output of `first`.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.graph import operators as g

Rule = Callable[[g.Graph, g.Op, g.Op], list[g.Op]]


def fold(graph: g.Graph) -> g.Graph:
    """Fold batch norms and other linear layers into convolutions, and fuse padding and activations."""
    # Backwards first: a batch norm after a convolution always folds exactly, and costs no precision.
    backwards = [
        _into_maker,
        _separate_share,
        _before_slice,
        _before_move,
        _fused_activation,
        _fused_padding,
        _merged_offsets,
    ]
    onwards = [
        _past_pool,
        _past_reshape,
        _past_mask,
        _into_reader,
        _into_softmax,
        _into_maker,
        _mixing_first,
        _fused_activation,
    ]
    return _folded_by(_folded_by(graph, backwards), onwards)


def _folded_by(graph: g.Graph, rules: Sequence[Rule]) -> g.Graph:
    """Apply the rules until none applies."""
    while True:
        graph = _tidied(graph)
        merged = _merged_once(graph, rules)
        if merged is None:
            return graph
        graph = merged


def _tidied(graph: g.Graph) -> g.Graph:
    """Drop what the output does not depend on, and number the tensors in the order of their making."""
    needed = {graph.output}
    for op in reversed(graph.ops):
        if op.output in needed:
            needed.update(op.inputs)
    ops = [op for op in graph.ops if op.output in needed]
    order = [graph.input] + [op.output for op in ops]
    return g.renumbered(ops, {index: graph.tensors[index] for index in order}, graph.input, graph.output)


def _merged_once(graph: g.Graph, rules: Sequence[Rule]) -> g.Graph | None:
    """The graph after one change, at the earliest operator to which a rule applies."""
    readers_of = defaultdict(list)  # an operator that reads a tensor twice counts as two readers
    for op in graph.ops:
        for index in op.inputs:
            readers_of[index].append(op)
    for first in graph.ops:
        readers = readers_of[first.output]
        if not readers or g.activation_of(first) != "none":  # nothing can be moved across an activation
            continue
        if len(readers) == 1:
            merged = _merged_pair(graph, first, readers[0], rules)
        else:
            merged = _merged_into_all(graph, first, readers, rules)
        if merged:
            return merged
    return None


def _merged_pair(graph: g.Graph, first: g.Op, second: g.Op, rules: Sequence[Rule]) -> g.Graph | None:
    for rule in rules:
        new_ops = rule(graph, first, second)
        if not new_ops:
            continue
        tensors = list(graph.tensors)
        if len(new_ops) == 2:
            tensors[first.output] = g.Tensor(_shape_between(graph, new_ops[0], second), 1, 0)
        ops = _with_replacements(graph.ops, {first: [], second: new_ops})
        return replace(graph, tensors=tuple(tensors), ops=ops)
    return None


def _merged_into_all(
    graph: g.Graph, first: g.Op, readers: list[g.Op], rules: Sequence[Rule]
) -> g.Graph | None:
    """An operator with several readers goes if each takes it in, as queries, keys and values do a norm's gains."""
    for rule in (_separate_share, _into_reader):
        if rule not in rules:
            continue
        replacements = {reader: rule(graph, first, reader) for reader in readers}
        if all(replacements.values()):
            return replace(graph, ops=_with_replacements(graph.ops, replacements))
    return None


def _with_replacements(ops: Sequence[g.Op], replacements: dict[g.Op, list[g.Op]]) -> tuple[g.Op, ...]:
    new_ops: list[g.Op] = []
    for op in ops:
        new_ops += replacements.get(op, [op])
    return tuple(new_ops)


def _shape_between(graph: g.Graph, new_first: g.Op, old_second: g.Op) -> g.Shape:
    """The shape of the output of the first of two operators that a rule gave."""
    if isinstance(new_first, g.Reshape):
        return graph.tensors[old_second.output].shape
    shape = graph.tensors[new_first.inputs[0]].shape
    return g.shape_after(new_first, shape) if isinstance(new_first, g.Convolution | g.Pool) else shape


def _swapped(first: g.Op, second: g.Op) -> list[g.Op]:
    return [
        replace(second, inputs=first.inputs, output=first.output),
        replace(first, inputs=(first.output,), output=second.output),
    ]


def _merged(first: g.Convolution, second: g.Convolution, weights: Array, bias: Array) -> list[g.Op]:
    """`first` with other weights, with which it does the work of both."""
    return [replace(first, weights=weights, bias=bias, activation=second.activation, output=second.output)]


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


def _is_gain(graph: g.Graph, op: g.Op) -> bool:
    return _gains(graph, op) is not None


def _is_uniform(op: g.Depthwise) -> bool:
    """Whether a gain treats all channels alike."""
    return bool(np.ptp(op.weights) == 0 and np.ptp(op.bias) == 0)


def _for_channels(op: g.Depthwise, channels: int) -> g.Depthwise:
    """A uniform gain, for another number of channels."""
    return replace(op, weights=np.resize(op.weights, (1, 1, 1, channels)), bias=np.resize(op.bias, channels))


def _score_scale(graph: g.Graph, op: g.Op) -> float | None:
    """The factor of a uniform and positive gain. A softmax can take that in, and is blind to its shift."""
    if not (isinstance(op, g.Depthwise) and _is_gain(graph, op) and _is_uniform(op)):
        return None
    scale = float(op.weights.flat[0])
    return scale if scale > 0 else None


def _can_take_gains(op: g.Op | None) -> bool:
    """Whether gains on the operator's output can go into its weights."""
    return isinstance(op, g.Convolution) and op.activation == "none"


# Rules that move gains back.


def _into_maker(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """A convolution takes in gains after it, or a 1×1 convolution if that leaves fewer weights."""
    if not (isinstance(first, g.Convolution) and isinstance(second, g.Convolution)):
        return []
    covers_input = first.padding == "valid" and first.size == graph.tensors[first.inputs[0]].shape[1:3]
    if second.output == graph.output and not (covers_input and isinstance(first, g.Conv)):
        return []  # the head must stay a full convolution of all its input
    gains = _gains(graph, second)
    if gains is not None:
        by_output = gains if isinstance(first, g.Depthwise) else gains[:, None, None, None]
        return _merged(first, second, first.weights * by_output, first.bias * gains + second.bias)
    if not (
        isinstance(first, g.Conv) and isinstance(second, g.Conv) and second.size == second.stride == (1, 1)
    ):
        return []
    matrix = second.weights[:, 0, 0]
    merged_size = len(matrix) * first.weights[0].size
    if merged_size > first.weights.size + matrix.size:
        return []
    return _merged(first, second, np.tensordot(matrix, first.weights, 1), matrix @ first.bias + second.bias)


def _before_slice(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """A causal convolution is cropped before its batch norm, which can only fold once it comes first."""
    if not (isinstance(first, g.Slice) and isinstance(second, g.Depthwise) and _is_gain(graph, second)):
        return []
    uncropped = first.inputs[0]
    if not _can_take_gains(graph.maker_of(uncropped)) or len(graph.readers_of(uncropped)) > 1:
        return []
    keeps_channels = graph.tensors[uncropped].shape[-1] == len(second.bias)
    return _swapped(first, second) if keeps_channels else []


def _before_move(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """Gains go back through reshapes and transpositions to a convolution, into which they can fold."""
    if not (isinstance(first, g.Reshape | g.Transpose) and isinstance(second, g.Depthwise)):
        return []
    maker = graph.maker_of(first.inputs[0])
    while isinstance(maker, g.Reshape | g.Transpose):
        maker = graph.maker_of(maker.inputs[0])
    shape = graph.tensors[first.inputs[0]].shape
    if not (_is_gain(graph, second) and _can_take_gains(maker) and len(shape) == 4):
        return []
    if isinstance(first, g.Reshape) and shape[3] == len(second.bias):
        return _swapped(first, second)
    if _is_uniform(second):
        return _swapped(first, _for_channels(second, shape[3]))
    return []


# Rules that move gains on.


def _into_reader(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """A convolution takes in gains before it."""
    if not (isinstance(first, g.Depthwise) and isinstance(second, g.Convolution) and _is_gain(graph, first)):
        return []
    if second.padding == "same" and first.bias.any():
        return []  # its padding would not be shifted
    copies = second.weights.shape[3] // len(first.bias)  # a depthwise one may read each channel several times
    weights = second.weights * first.weights.ravel().repeat(copies)
    shifts = (second.weights * first.bias.repeat(copies)).sum(axis=(1, 2))
    shift_by_output = shifts[0] if isinstance(second, g.Depthwise) else shifts.sum(axis=1)
    return [replace(second, inputs=first.inputs, weights=weights, bias=second.bias + shift_by_output)]


def _past_pool(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    if not (isinstance(first, g.Depthwise) and isinstance(second, g.Pool) and _is_gain(graph, first)):
        return []
    if second.kind == "max" and first.weights.min() < 0:
        return []  # a negative gain turns a maximum into a minimum
    return _swapped(first, second)


def _past_reshape(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """Gains go on to the convolutions or the softmax after a reshape, into which they can fold."""
    if not (isinstance(first, g.Depthwise) and isinstance(second, g.Reshape) and _is_gain(graph, first)):
        return []
    if not all(isinstance(op, g.Convolution | g.Softmax) for op in graph.readers_of(second.output)):
        return []
    channels = graph.tensors[second.output].shape[3]
    if channels == len(first.bias):
        return _swapped(first, second)
    if _is_uniform(first):
        return _swapped(_for_channels(first, channels), second)
    return []


def _past_mask(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """The scale of the scores goes on to their softmax."""
    if not isinstance(second, g.Offset):
        return []
    scale = _score_scale(graph, first)
    if scale is None or not all(isinstance(op, g.Softmax) for op in graph.readers_of(second.output)):
        return []
    return _swapped(first, replace(second, bias=second.bias / scale))


def _into_softmax(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    if not isinstance(second, g.Softmax):
        return []
    scale = _score_scale(graph, first)
    if scale is None:
        return []
    return [replace(second, inputs=first.inputs, beta=second.beta * scale)]


# Rules for other operators.


def _fused_activation(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    if not (isinstance(second, g.Lookup) and second.function in ("relu", "relu6")):
        return []
    activation: g.Activation = "relu" if second.function == "relu" else "relu6"
    if isinstance(first, g.Weighted | g.Elementwise):
        return [replace(first, activation=activation, output=second.output)]
    if isinstance(first, g.Pool) and first.kind == "max":  # they commute, and earlier it may fuse
        return _swapped(first, second)
    return []


def _fused_padding(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """A convolution drops padding that it never reads, and takes in padding that is TFLite's "same"."""
    if not (isinstance(first, g.Pad) and isinstance(second, g.Convolution) and second.padding == "valid"):
        return []
    _, (top, _), (left, _), channel_amounts = first.amounts
    if channel_amounts != (0, 0):
        return []
    _, height, width, _ = graph.tensors[second.output].shape
    for candidate in (second, replace(second, padding="same")):
        down, across = g.geometry(candidate, graph.tensors[first.inputs[0]].shape)
        if (down.length, across.length) == (height, width) and (down.before, across.before) == (top, left):
            return [replace(candidate, inputs=first.inputs)]
    return []


def _merged_offsets(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """A class token and the positions are one addition."""
    if not (isinstance(first, g.Offset) and isinstance(second, g.Offset)):
        return []
    return [replace(second, inputs=first.inputs, bias=first.bias + second.bias)]


def _separate_share(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """An equal share of a linear layer's outputs, such as the queries, gets a layer and so a scale of its own."""
    if not (isinstance(first, g.Conv) and first.size == (1, 1) and isinstance(second, g.Slice)):
        return []
    share_shape = graph.tensors[second.output].shape
    start, count = second.begin[3], share_shape[-1]
    cuts_only_channels = share_shape[:-1] == graph.tensors[first.output].shape[:3]
    is_equal_share = start % count == 0 and len(first.bias) % count == 0
    if not (cuts_only_channels and is_equal_share):
        return []
    share = slice(start, start + count)
    return [replace(first, weights=first.weights[share], bias=first.bias[share], output=second.output)]


def _mixing_first(graph: g.Graph, first: g.Op, second: g.Op) -> list[g.Op]:
    """EEGNet filters every electrode in time, and then mixes them. Mixed first, each filter runs only once.

    Where every mixture takes in every filter, as in ShallowConvNet, the two become one convolution.
    """
    if not (isinstance(first, g.Conv) and isinstance(second, g.Convolution) and first.weights.shape[3] == 1):
        return []
    lengths = graph.tensors[first.inputs[0]].shape[1:3]
    electrode_axis = _electrode_axis(first, second, lengths)
    if electrode_axis is None or second.output == graph.output:
        return []
    time_axis = 1 - electrode_axis
    only_mixes = second.size[time_axis] == second.stride[time_axis] == 1 and second.padding == "valid"
    if not only_mixes:
        return []
    if isinstance(second, g.Depthwise):
        return _mixed_and_then_filtered(first, second)
    # o is an output, h and w the kernel's axes, and f a filter.
    weights = np.einsum("ohwf,fhw->ohw", second.weights, first.weights[..., 0])[..., None]
    work_apart = second.weights.size + first.weights.size * lengths[electrode_axis]
    if first.padding != "valid" or weights.size > work_apart:
        return []
    return _merged(first, second, weights, second.bias + second.weights.sum(axis=(1, 2)) @ first.bias)


def _electrode_axis(filters: g.Conv, mixing: g.Convolution, lengths: g.Shape) -> int | None:
    """The height or the width, if the filters treat each place along it alone, and the mixing spans them all."""
    for axis, length in enumerate(lengths):
        if filters.size[axis] == filters.stride[axis] == 1 and mixing.size[axis] == length > 1:
            return axis
    return None


def _mixed_and_then_filtered(filters: g.Conv, mixing: g.Depthwise) -> list[g.Op]:
    """Each mixture becomes a channel, and gets a copy of the filter that it used to follow."""
    copies = len(mixing.bias) // len(filters.bias)
    new_mixing = g.Conv(
        name=mixing.name,
        inputs=filters.inputs,
        output=filters.output,
        weights=mixing.weights.swapaxes(0, 3),
        weight_scales=filters.weight_scales,
        bias=np.zeros_like(mixing.bias),
    )
    new_filters = g.Depthwise(
        name=filters.name,
        inputs=(filters.output,),
        output=mixing.output,
        weights=filters.weights.repeat(copies, 0).swapaxes(0, 3),
        weight_scales=filters.weight_scales,
        bias=mixing.bias + filters.bias.repeat(copies) * mixing.weights.sum(axis=(0, 1, 2)),
        activation=mixing.activation,
        stride=filters.stride,
        dilation=filters.dilation,
        padding=filters.padding,
    )
    return [new_mixing, new_filters]
