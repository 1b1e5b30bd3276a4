"""The graph of a model that shares its weights across electrodes, for other numbers of them and longer signals.

Such a graph is a chain. Electrodes lie along the height, where nothing mixes them until a maximum is taken.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Int8, Int64
from ..errors import InputError
from . import operators as g
from .reference import run_graph

_TO_IMAGE = 0, 3, 2, 1
"""From the input, (1, 1, rows, electrodes), to an image of one channel, (1, electrodes, rows, 1)."""


def with_channels(graph: g.Graph, channels: int) -> g.Graph:
    """The same weights and scales, in float or int8, on this many electrodes."""
    rows, present_channels = graph.tensors[graph.input].shape[-2:]
    if present_channels == channels:
        return graph
    return _rebuilt(graph, _layers(graph), rows, channels)


def run_overlapping(graph: g.Graph, signal: Int8, starts: Int64) -> Int8:
    """The outputs for the windows that begin at these rows of one signal, (rows, channels).

    As on the device, the layers before the average over time compute each row once.
    """
    signal_rows, channels = signal.shape
    window_rows = graph.tensors[graph.input].shape[2]
    layers = _layers(graph)
    average_at = [_is_average(op) for op in layers].index(True)
    body_layers = layers[:average_at]
    stride = math.prod(op.stride[1] for op in body_layers if isinstance(op, g.Conv | g.Pool))
    whole = _rebuilt(graph, layers, window_rows, channels)
    if np.any(starts % stride):  # such windows share no row of the body's output
        return run_graph(whole, np.stack([signal[None, start : start + window_rows] for start in starts]))

    body = _rebuilt(graph, body_layers, signal_rows, channels)
    maps = run_graph(body, signal[None, None]).reshape(body.tensors[-1].shape[1:])
    # A rebuilt graph starts with a transposition, and its n-th operator reads its n-th tensor.
    head_start = average_at + 1
    head = replace(whole, ops=whole.ops[head_start:], input=head_start)
    map_rows = whole.tensors[head.input].shape[2]
    windows = sliding_window_view(maps, map_rows, axis=1)[:, starts // stride]
    return run_graph(head, windows.transpose(1, 0, 3, 2))  # (windows, electrodes, rows, features)


def _layers(graph: g.Graph) -> list[g.Op]:
    """The operators that compute, without those that only move values."""
    layers = [op for op in graph.ops if not isinstance(op, g.Reshape | g.Transpose)]
    for op in layers:
        if not isinstance(op, g.Conv | g.Pool | g.Reduce | g.Dense):
            raise InputError(f"The layer {op.name!r} does not belong to a model of any montage.")
    return layers


def _is_average(op: g.Op) -> bool:
    """The only average is that over time. The only pool after it is the maximum over the electrodes."""
    return isinstance(op, g.Pool | g.Reduce) and op.kind != "max"


def _rebuilt(graph: g.Graph, layers: list[g.Op], rows: int, channels: int) -> g.Graph:
    """A chain of these layers of the graph, for an input of so many rows and electrodes."""
    source = graph.tensors[graph.input]
    tensors = [replace(source, shape=(1, 1, rows, channels)), replace(source, shape=(1, channels, rows, 1))]
    ops: list[g.Op] = [g.Transpose(name="electrodes", inputs=(0,), output=1, order=_TO_IMAGE)]
    after_average = False
    for op in layers:
        shape = tensors[-1].shape
        electrodes = shape[1]
        output = graph.tensors[op.output]
        if isinstance(op, g.Pool) and after_average:
            op = replace(op, size=(electrodes, 1), stride=(electrodes, 1))
        if isinstance(op, g.Conv | g.Pool):
            output = replace(output, shape=g.shape_after(op, shape))
        elif isinstance(op, g.Reduce) and 1 not in op.axes:  # it keeps the electrodes apart
            output = replace(output, shape=(1, electrodes, *output.shape[2:]))
        if _is_average(op):
            after_average = True
        ops.append(replace(op, inputs=(len(tensors) - 1,), output=len(tensors)))
        tensors.append(output)
    return g.Graph(tuple(tensors), tuple(ops), 0, len(tensors) - 1)
