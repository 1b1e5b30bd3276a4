"""A float graph for another window, where its model's code is no longer at hand.

A graph cannot tell a mean from a sum, or "all but the last 4" from "the first 128". So `resized` guesses, and
`window_step` holds the guess to the model at other lengths while that can still be run.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from ...core.errors import InputError
from ...core.graph import operators as g
from ...core.graph.check import check_shapes
from ...core.graph.operators import Shape
from .graph_module import GraphModule
from .original import Original, differences, examples

TRIED_LENGTHS = 10
"""A guess that fails for every second length then passes once in a thousand times."""


def resized(graph: g.Graph, input_shape: Shape) -> g.Graph | None:
    """The same layers and weights on another input, or None if they do not fit it."""
    shapes = {graph.input: input_shape}
    ops = []
    for op in graph.ops:
        inputs = [shapes[index] for index in op.inputs]
        try:
            new_op, shape = _resized(graph, op, inputs)
            check_shapes(new_op, inputs, shape)
        except ValueError:
            return None
        if min(shape) < 1:
            return None
        shapes[op.output] = shape
        ops.append(new_op)
    if shapes[graph.output] != graph.tensors[graph.output].shape:
        return None
    tensors = tuple(replace(tensor, shape=shapes[index]) for index, tensor in enumerate(graph.tensors))
    return replace(graph, tensors=tensors, ops=tuple(ops))


def _resized(graph: g.Graph, op: g.Op, inputs: list[Shape]) -> tuple[g.Op, Shape]:
    """The operator for inputs of these shapes, and the shape of its output."""
    old_input = graph.tensors[op.inputs[0]].shape
    old_output = graph.tensors[op.output].shape
    new_input = inputs[0]
    match op:
        case g.Convolution():
            return op, g.shape_after(op, new_input)
        case g.Pool():
            pool = _resized_pool(op, old_input, new_input)
            return pool, g.shape_after(pool, new_input)
        case g.Slice():
            return _resized_slice(op, old_input, old_output, new_input)
        case g.Reshape():
            return op, _reshaped(old_input, old_output, new_input)
        case g.Transpose():
            return op, tuple(new_input[axis] for axis in op.order)
        case g.Pad():
            return op, tuple(length + sum(pair) for length, pair in zip(new_input, op.amounts, strict=True))
        case g.Concat():
            length = sum(shape[op.axis] for shape in inputs)
            return op, (*new_input[: op.axis], length, *new_input[op.axis + 1 :])
        case g.MatMul():
            columns = inputs[1][2]
            return op, (*new_input[:3], columns)
        case g.Lstm():
            units = old_output[2]
            return op, (*new_input[:2], units)
    return op, new_input


def _resized_pool(op: g.Pool, old_input: Shape, new_input: Shape) -> g.Pool:
    """One that covered a whole axis still does."""
    size, stride = list(op.size), list(op.stride)
    for axis in (0, 1):
        old_length, new_length = old_input[axis + 1], new_input[axis + 1]
        if op.padding == "valid" and size[axis] == old_length and new_length != old_length:
            size[axis] = stride[axis] = new_length
    return replace(op, size=(size[0], size[1]), stride=(stride[0], stride[1]))


def _resized_slice(op: g.Slice, old_input: Shape, old_output: Shape, new_input: Shape) -> tuple[g.Op, Shape]:
    """Along each axis, a long slice keeps its margins. A short one keeps its length, and stays by the nearer end."""
    begin, shape = list(op.begin), list(old_output)
    for axis, old_length in enumerate(old_input):
        growth = new_input[axis] - old_length
        margin_after = old_length - begin[axis] - shape[axis]
        if 2 * shape[axis] > old_length:
            shape[axis] += growth
        elif begin[axis] > margin_after:
            begin[axis] += growth
    return replace(op, begin=tuple(begin)), tuple(shape)


def _reshaped(old_input: Shape, old_output: Shape, new_input: Shape) -> Shape:
    """An axis that has changed must come through whole: as long as it was, and with as many values outside it."""
    shape = list(old_output)
    for axis in np.flatnonzero(np.not_equal(old_input, new_input)).tolist():
        for place, length in enumerate(old_output):
            if length == old_input[axis] and math.prod(old_output[:place]) == math.prod(old_input[:axis]):
                shape[place] = new_input[axis]
                break
    return tuple(shape)


@torch.no_grad()
def window_step(graph: g.Graph, original: Original) -> int | None:
    """`resized` computes what the model does if the window changes by a multiple of this many samples.

    It is 0 if it does not, and None if there is no other length that both can take.
    """
    samples = graph.tensors[graph.input].shape[2]
    rng = np.random.default_rng(0)
    has_failed = False
    for step in sorted({1, _stride(graph)}):
        # From half the window to three times its length, or to one step more.
        most_fewer, most_more = samples // 2 // step, 2 * samples // step + 1
        changes = np.setdiff1d(np.arange(-most_fewer, most_more + 1), 0)
        lengths = samples + step * rng.permutation(changes)[:TRIED_LENGTHS]
        agrees = _agrees_on_all(graph, original, lengths.tolist())
        if agrees:
            return step
        if agrees is not None:
            has_failed = True
    return 0 if has_failed else None


def _agrees_on_all(graph: g.Graph, original: Original, lengths: list[int]) -> bool | None:
    """Whether the resized graph gives what the model does, on those lengths that both can take. None if on none."""
    _, height, _, channels = graph.tensors[graph.input].shape
    has_compared = False
    for length in lengths:
        input_shape = 1, height, length, channels
        new_graph = resized(graph, input_shape)
        if new_graph is None:
            continue
        # Noise that grows louder, so that it matters which part of a window is read.
        features = examples(input_shape) * torch.linspace(0, 1, length + 1)[1:]
        try:
            outputs = original.run(features)
        except InputError:
            continue
        if differences(GraphModule(new_graph)(features), outputs, original.reading).any():
            return False
        has_compared = True
    return True if has_compared else None


def _stride(graph: g.Graph) -> int:
    """A change of the window by this many samples leaves each strided layer the remainder that it had."""
    total_strides = {graph.input: 1}
    for op in graph.ops:
        total = math.lcm(*(total_strides[index] for index in op.inputs))
        if isinstance(op, g.Convolution | g.Pool):
            output_lengths = graph.tensors[op.output].shape[1:3]
            for stride, length in zip(op.stride, output_lengths, strict=True):
                if length > 1:  # a single output has no step to a next one
                    total *= stride
        total_strides[op.output] = total
    return max(total_strides.values())
