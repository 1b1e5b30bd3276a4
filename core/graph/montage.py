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


def _layers(graph: g.Graph) -> list[g.Op]:
    layers = [op for op in graph.ops if not isinstance(op, g.Reshape | g.Transpose)]
    for op in layers:
        if not isinstance(op, g.Conv | g.Pool | g.Reduce | g.Dense):
            raise InputError(f"The layer {op.name!r} does not belong to a model of any montage.")
    return layers


def _is_average(op: g.Op) -> bool:
    """It is the one over time. The only pool after it is the maximum over the electrodes."""
    return isinstance(op, g.Pool | g.Reduce) and op.kind != "max"


def _rebuilt(graph: g.Graph, layers: list[g.Op], rows: int, channels: int) -> g.Graph:
    source = graph.tensors[graph.input]
    tensors = [replace(source, shape=(1, 1, rows, channels)), replace(source, shape=(1, channels, rows, 1))]
    ops: list[g.Op] = [g.Transpose(name="electrodes", inputs=(0,), output=1, order=(0, 3, 2, 1))]
    averaged = False
    for op in layers:
        shape, output = tensors[-1].shape, graph.tensors[op.output]
        if isinstance(op, g.Pool) and averaged:
            op = replace(op, size=(shape[1], 1), stride=(shape[1], 1))
        if isinstance(op, g.Conv | g.Pool):
            (height, *_), (width, *_) = g.geometry(op, shape)
            output = replace(output, shape=(1, height, width, output.shape[3]))
        elif isinstance(op, g.Reduce) and 1 not in op.axes:
            output = replace(output, shape=(1, shape[1], *output.shape[2:]))
        averaged |= _is_average(op)
        ops.append(replace(op, inputs=(len(tensors) - 1,), output=len(tensors)))
        tensors.append(output)
    return g.Graph(tuple(tensors), tuple(ops), 0, len(tensors) - 1)


def with_channels(graph: g.Graph, channels: int) -> g.Graph:
    """The same weights and scales, in float or int8, on this many electrodes."""
    *_, rows, own = graph.tensors[graph.input].shape
    return graph if own == channels else _rebuilt(graph, _layers(graph), rows, channels)


def run_overlapping(graph: g.Graph, signal: Int8, starts: Int64) -> Int8:
    """The outputs for the windows that begin at these rows of one signal, (rows, channels).

    As on the device, the layers before the average over time compute each row once.
    """
    layers, rows = _layers(graph), graph.tensors[graph.input].shape[2]
    average = [_is_average(op) for op in layers].index(True)
    stride = math.prod(op.stride[1] for op in layers[:average] if isinstance(op, g.Conv | g.Pool))
    whole = _rebuilt(graph, layers, rows, signal.shape[1])
    if np.any(starts % stride):
        return run_graph(whole, np.stack([signal[None, start : start + rows] for start in starts]))
    body = _rebuilt(graph, layers[:average], *signal.shape)
    maps = run_graph(body, signal[None, None]).reshape(body.tensors[-1].shape[1:])
    head = replace(whole, ops=whole.ops[average + 1 :], input=average + 1)
    windows = sliding_window_view(maps, whole.tensors[head.input].shape[2], axis=1)[:, starts // stride]
    return run_graph(head, windows.transpose(1, 0, 3, 2))
