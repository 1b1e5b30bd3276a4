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
from ...core.graph.check import Shape, check_shapes
from .graph_module import GraphModule
from .original import Original, differences, examples

TRIED_LENGTHS = 10
"""A guess that fails for every second length then passes once in a thousand times."""


def resized(graph: g.Graph, input_shape: Shape) -> g.Graph | None:
    """The same layers and weights on another input, or None if they do not fit it."""
    shapes, ops = {graph.input: input_shape}, []
    for op in graph.ops:
        inputs = [shapes[index] for index in op.inputs]
        try:
            op, shapes[op.output] = _resized(graph, op, inputs)
            check_shapes(op, inputs, shapes[op.output])
        except ValueError:
            return None
        if min(shapes[op.output]) < 1:
            return None
        ops.append(op)
    if shapes[graph.output] != graph.tensors[graph.output].shape:
        return None
    tensors = tuple(replace(tensor, shape=shapes[index]) for index, tensor in enumerate(graph.tensors))
    return replace(graph, tensors=tensors, ops=tuple(ops))


def _resized(graph: g.Graph, op: g.Op, inputs: list[Shape]) -> tuple[g.Op, Shape]:
    """The operator for inputs of these shapes, and the shape of its output."""
    before, output, now = graph.tensors[op.inputs[0]].shape, graph.tensors[op.output].shape, inputs[0]
    match op:
        case g.Convolution():
            (height, *_), (width, *_) = g.geometry(op, now)
            return op, (1, height, width, len(op.bias))
        case g.Pool():
            size, stride = list(op.size), list(op.stride)
            for axis in (0, 1):
                if op.padding == "valid" and size[axis] == before[axis + 1] != now[axis + 1]:
                    size[axis] = stride[axis] = now[axis + 1]  # it still covers the whole axis
            op = replace(op, size=(size[0], size[1]), stride=(stride[0], stride[1]))
            (height, *_), (width, *_) = g.geometry(op, now)
            return op, (1, height, width, now[3])
        case g.Slice():
            begin, shape = zip(*map(_part, op.begin, output, before, now), strict=True)
            return replace(op, begin=begin), shape
        case g.Reshape():
            return op, _reshaped(before, output, now)
        case g.Transpose():
            return op, tuple(now[axis] for axis in op.order)
        case g.Pad():
            return op, tuple(length + sum(pair) for length, pair in zip(now, op.amounts, strict=True))
        case g.Concat():
            return op, (*now[: op.axis], sum(each[op.axis] for each in inputs), *now[op.axis + 1 :])
        case g.MatMul():
            return op, (*now[:3], inputs[1][2])
        case g.Lstm():
            return op, (*now[:2], output[2])
    return op, now


def _part(begin: int, length: int, before: int, now: int) -> tuple[int, int]:
    """Where a slice begins, and its length. A long one keeps its margins, and a short one stays by its end."""
    if 2 * length > before:
        return begin, length + now - before
    if begin > before - begin - length:
        return begin + now - before, length
    return begin, length


def _reshaped(before: Shape, output: Shape, now: Shape) -> Shape:
    """An axis that has changed must come through whole."""
    shape = list(output)
    for axis in np.flatnonzero(np.not_equal(before, now)).tolist():
        for place, length in enumerate(output):
            if length == before[axis] and math.prod(output[:place]) == math.prod(before[:axis]):
                shape[place] = now[axis]
                break
    return tuple(shape)


@torch.no_grad()
def window_step(graph: g.Graph, original: Original) -> int | None:
    """`resized` computes what the model does if the window changes by a multiple of this many samples.

    It is 0 if it does not, and None if there is no other length that both can take.
    """
    _, height, samples, channels = graph.tensors[graph.input].shape
    rng, failed = np.random.default_rng(0), False
    for step in sorted({1, _stride(graph)}):
        # From half the window to three times its length, or to one step more.
        counts = np.setdiff1d(np.arange(-(samples // 2 // step), 2 * samples // step + 2), 0)
        lengths = samples + step * rng.permutation(counts)[:TRIED_LENGTHS]
        verdicts = set()
        for length in lengths.tolist():
            verdicts.add(_agrees(graph, original, (1, height, length, channels)))
            if False in verdicts:
                failed = True
                break
        if True in verdicts and False not in verdicts:
            return step
    return 0 if failed else None


def _agrees(graph: g.Graph, original: Original, input_shape: Shape) -> bool | None:
    """None if either cannot take such an input."""
    if (other := resized(graph, input_shape)) is None:
        return None
    # Noise that grows louder, so that it matters which part of a window is read.
    features = examples(input_shape) * torch.linspace(0, 1, input_shape[2] + 1)[1:]
    try:
        outputs = original.run(features)
    except InputError:
        return None
    return not differences(GraphModule(other)(features), outputs, original.reading).any()


def _stride(graph: g.Graph) -> int:
    """A change of the window by this many samples leaves each strided layer the remainder that it had."""
    strides = {graph.input: 1}
    for op in graph.ops:
        strides[op.output] = math.lcm(*(strides[index] for index in op.inputs))
        if isinstance(op, g.Convolution | g.Pool):
            lengths = graph.tensors[op.output].shape[1:3]
            strides[op.output] *= math.prod(
                n for n, length in zip(op.stride, lengths, strict=True) if length > 1
            )
    return max(strides.values())
