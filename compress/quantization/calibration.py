"""What a float graph's tensors hold on training windows, and the ranges that follow."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch

from ...core.arrays import Array, Floats, Int8
from ...core.graph import operators as g
from ...train.capture import formulas
from ...train.capture.advice import not_finite
from ...train.capture.graph_module import GraphModule
from ..float_network import batches, patches
from .scales import Range

TYPICAL_PERCENTILE = 95
MAX_PATCH = 4096
"""A convolution with more inputs than this has its weights rounded to the nearest."""
PATCHES = 32
"""Of each window."""
SOFTMAX_SPAN = 8.0
"""A score so far below its row's largest has no weight in int8."""

# Beyond these, the function's int8 output no longer changes.
_SATURATION = {"tanh": (-3.2, 3.2), "logistic": (-6.3, 6.3), "elu": (-5.0, np.inf), "relu6": (0.0, 6.0)}


@dataclass(frozen=True, eq=False)
class Observed:
    """By tensor: each window's lowest and highest value, (windows, 2), and the mean over the windows.

    `covariances` are of the values that a convolution's weights meet, by its output.
    """

    extremes: dict[int, Floats]
    means: dict[int, torch.Tensor]
    covariances: dict[int, Floats]
    cell_peaks: dict[int, float]
    labels: Array

    def range(self, tensor: int, headroom: float) -> Range:
        """`headroom` times a high extreme of whichever class reaches furthest, but no more than was seen.

        A few wild windows thus cannot coarsen the scale, and the rare class, however rare, is covered.
        """
        reach = np.maximum(self.extremes[tensor] * [-1, 1], 0)
        by_class = [reach[self.labels == label] for label in np.unique(self.labels)]
        typical = np.max([np.percentile(each, TYPICAL_PERCENTILE, 0, method="lower") for each in by_class], 0)
        low, high = np.minimum(np.where(typical > 0, typical * headroom, np.inf), reach.max(axis=0))
        return -float(low), float(high)

    def ranges(self, graph: g.Graph, headroom: float) -> dict[int, Range]:
        ranges = {}
        for op in graph.ops:
            # An LSTM reads its own output again, so a clipped value would spoil all later steps.
            low, high = self.range(op.output, max(headroom, 2) if isinstance(op, g.Lstm) else headroom)
            readers = [reader for reader in graph.ops if op.output in reader.inputs]
            if isinstance(op, g.Softmax):  # a clipped weight is lost to the sum
                low, high = self.range(op.output, max(headroom, 2))
            if len(readers) == 1 and isinstance(readers[0], g.Lookup):
                floor, ceiling = _SATURATION.get(readers[0].function, (low, high))
                low, high = max(low, floor), min(high, ceiling)
                if isinstance(readers[0], g.Table):
                    low, high = _where_it_changes(readers[0], low, high)
            ranges[op.output] = low, high
        return ranges


def _where_it_changes(op: g.Table, low: float, high: float) -> Range:
    """The range without those ends on which the function is flat, to within a quarter of an int8 step."""
    inputs = torch.linspace(low, high, 1024)
    values = formulas.compute(op.formula, inputs)
    flat = (values.max() - values.min()) / 1024
    moved = [inputs[(values - end).abs() > flat] for end in (values[0], values[-1])]
    if not (len(moved[0]) and len(moved[1])):
        return low, high
    margin = (high - low) / 64  # a few int8 steps, so that both sides of a jump stay within the range
    first, last = min(float(moved[0][0]) - margin, 0), max(float(moved[1][-1]) + margin, 0)
    return max(first, low), min(last, high)


def softmax_inputs(graph: g.Graph) -> dict[int, g.Softmax]:
    """The tensors that only a softmax reads, and that softmax."""
    readers = Counter(index for op in graph.ops for index in op.inputs)
    return {op.inputs[0]: op for op in graph.ops if isinstance(op, g.Softmax) and readers[op.inputs[0]] == 1}


def channel_peaks(graph: g.Graph, features: Int8) -> dict[int, Floats]:
    """By tensor, each channel's largest magnitude."""
    network = GraphModule(graph).requires_grad_(False)
    parts = [
        {index: values.abs().flatten(0, -2).amax(0).numpy() for index, values in network.trace(batch).items()}
        for batch in batches(graph, features)
    ]
    peaks = {index: np.max([part[index] for part in parts], axis=0) for index in parts[0]}
    if not all(np.isfinite(each).all() for each in peaks.values()):
        raise not_finite("the model", graph.ops)
    return peaks


@torch.no_grad()
def observe(graph: g.Graph, features: Int8, labels: Array) -> Observed:
    network = GraphModule(graph)
    softmaxes = softmax_inputs(graph)
    lstms = [op for op in graph.ops if isinstance(op, g.Lstm)]
    cell_peaks = {op.output: 0.0 for op in lstms}
    extremes: dict[int, list[torch.Tensor]] = {index: [] for index in range(len(graph.tensors))}
    means = {index: torch.zeros(tensor.shape) for index, tensor in enumerate(graph.tensors)}
    convolutions = [op for op in graph.ops if isinstance(op, g.Conv) and op.weights[0].size <= MAX_PATCH]
    met: dict[int, list[torch.Tensor]] = {op.output: [] for op in convolutions}
    for batch in batches(graph, features):
        traced = network.trace(batch)
        for op in convolutions:
            met[op.output].append(patches(op, traced[op.inputs[0]], PATCHES))
        for lstm in lstms:
            peak = float(network.cells(lstm, traced[lstm.inputs[0]]).abs().max())
            cell_peaks[lstm.output] = max(peak, cell_peaks[lstm.output])
        for index, values in traced.items():
            rows = values.flatten(1)
            lowest = rows.amin(1)
            if softmax := softmaxes.get(index):  # a mask, above all, must not set the range
                lowest = lowest.maximum(values.amax(3).flatten(1).amin(1) - SOFTMAX_SPAN / softmax.beta)
            extremes[index].append(torch.stack([lowest, rows.amax(1)], 1))
            means[index] += values.sum(0) / len(features)
    joined = {index: torch.cat(parts).numpy() for index, parts in extremes.items()}
    covariances = {
        index: np.atleast_2d(np.cov(torch.cat(parts).numpy(), rowvar=False, bias=True))
        for index, parts in met.items()
    }
    return Observed(joined, means, covariances, cell_peaks, labels)
