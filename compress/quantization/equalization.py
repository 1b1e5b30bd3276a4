"""Evening out the ranges of a tensor's channels, which share one scale, without changing what a graph computes."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Int8
from ...core.graph import operators as g
from .calibration import channel_peaks

STRENGTH = 0.5
"""How far a channel is raised towards the loudest, in logarithms. Further, it would clip on unseen windows."""
MAX_GAIN = 8.0


def gains_for(peaks: Array) -> Array:
    """How much louder to make channels of these peaks. One that calibration never saw move is left alone."""
    ratios = np.divide(peaks.max(), peaks, out=np.ones_like(peaks), where=peaks > 0)
    gains: Array = np.minimum(ratios**STRENGTH, MAX_GAIN)
    return gains


def equalized(graph: g.Graph, features: Int8) -> g.Graph:
    """Quiet channels are made louder by the convolution that makes them, and quieter by the one that reads them."""
    peaks = channel_peaks(graph, features)
    ops = {op.output: op for op in graph.ops}
    for tensor in ops:
        maker = ops[tensor]
        reader = _reader(graph, tensor)
        # A ReLU6 clamps at a fixed level, and so does not pass a gain on.
        if reader is None or not isinstance(maker, g.Convolution) or maker.activation == "relu6":
            continue
        gains = gains_for(peaks[tensor])
        by_output = gains if isinstance(maker, g.Depthwise) else gains[:, None, None, None]
        ops[tensor] = replace(maker, weights=maker.weights * by_output, bias=maker.bias * gains)
        copies = reader.weights.shape[3] // len(gains)  # a depthwise one may read each channel several times
        quieter_weights: Array = reader.weights / gains.repeat(copies)
        ops[reader.output] = replace(reader, weights=quieter_weights)
    return replace(graph, ops=tuple(ops.values()))


def _reader(graph: g.Graph, tensor: int) -> g.Convolution | None:
    """The one convolution that reads the tensor, directly or through operators that pass a gain on."""
    match graph.readers_of(tensor):
        case [g.Convolution() as reader]:
            return reader
        case [g.Pool(activation="none" | "relu") | g.Lookup(function="relu" | "leaky_relu") as passing]:
            return _reader(graph, passing.output)
    return None
