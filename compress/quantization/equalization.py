"""Evening out the ranges of a tensor's channels, which share one scale, without changing what a graph computes."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Int8
from ...core.graph import operators as g
from .calibration import channel_peaks

STRENGTH = 0.5
"""How far a channel is raised towards the loudest, in logarithms. Further, it would clip on unseen windows."""
MAX_GAIN = 8.0


def equalized(graph: g.Graph, features: Int8) -> g.Graph:
    """Quiet channels are made louder by the convolution that makes them, and quieter by the one that reads them."""
    peaks, ops = channel_peaks(graph, features), {op.output: op for op in graph.ops}
    for tensor in ops:
        maker, reader = ops[tensor], _reader(graph, tensor)
        if not (isinstance(maker, g.Convolution) and maker.activation != "relu6" and reader):
            continue
        # A channel that calibration never saw move is left alone.
        ratios = np.divide(
            peaks[tensor].max(), peaks[tensor], np.ones_like(peaks[tensor]), where=peaks[tensor] > 0
        )
        gains = np.minimum(ratios**STRENGTH, MAX_GAIN)
        by_output = gains if isinstance(maker, g.Depthwise) else gains[:, None, None, None]
        ops[tensor] = replace(maker, weights=maker.weights * by_output, bias=maker.bias * gains)
        copies = reader.weights.shape[3] // len(gains)
        ops[reader.output] = replace(reader, weights=reader.weights / gains.repeat(copies))
    return replace(graph, ops=tuple(ops.values()))


def _reader(graph: g.Graph, tensor: int) -> g.Convolution | None:
    """The one convolution that reads the tensor, directly or through operators that pass a gain on."""
    match [op for op in graph.ops if tensor in op.inputs]:
        case [g.Convolution() as reader]:
            return reader
        case [g.Pool(activation="none" | "relu") | g.Lookup(function="relu" | "leaky_relu") as passing]:
            return _reader(graph, passing.output)
    return None
