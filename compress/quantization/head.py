"""The head of a float graph: its last operator, a convolution over all of its input that gives the logits."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.graph import operators as g


def head_of(graph: g.Graph) -> g.Conv:
    head = graph.ops[-1]
    assert isinstance(head, g.Conv)
    return head


def with_head(graph: g.Graph, weights: Array, bias: Array) -> g.Graph:
    """The float graph with another head. `weights` is (..., classes, inputs) and `bias` (..., classes).

    The logits are centred: no score depends on their mean, which would only use up their range.
    """
    head = head_of(graph)
    weights = (weights - weights.mean(axis=-2, keepdims=True)).reshape(-1, *head.weights.shape[1:])
    bias = (bias - bias.mean(axis=-1, keepdims=True)).ravel()
    head = replace(head, weights=weights.astype(np.float32), bias=bias.astype(np.float32))
    return with_last(graph, head, g.Tensor((1, 1, 1, len(bias)), 1, 0))


def centred(graph: g.Graph, classes: int) -> g.Graph:
    """The same head, centred. It may give several samples of the logits."""
    head = head_of(graph)
    inputs = head.weights[0].size
    return with_head(graph, head.weights.reshape(-1, classes, inputs), head.bias.reshape(-1, classes))


def with_last(graph: g.Graph, op: g.Op, output: g.Tensor) -> g.Graph:
    """The graph with another last operator and last tensor."""
    return replace(graph, tensors=(*graph.tensors[:-1], output), ops=(*graph.ops[:-1], op))
