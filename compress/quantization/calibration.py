"""What a float graph's tensors hold on training windows, and the ranges that follow."""

from collections import defaultdict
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
"""Of a class's windows, by how far their values reach."""
SAFE_HEADROOM = 2
"""The least headroom for an output that must not clip. An LSTM reads its own again, so a clipped value would spoil all
later steps, and a softmax's clipped weight is lost to the sum."""
MAX_PATCH = 4096
"""A convolution with more inputs than this has its weights rounded to the nearest."""
PATCHES = 32
"""How many places of each window go into the covariance of what a convolution's weights meet."""
SOFTMAX_SPAN = 8.0
"""A score so far below its row's largest has no weight in int8."""
TRIED_INPUTS = 1024
"""A table's function is tried at so many inputs, which is four for each int8 step."""

# Beyond these, the function's int8 output no longer changes.
_SATURATION = {"tanh": (-3.2, 3.2), "logistic": (-6.3, 6.3), "elu": (-5.0, np.inf), "relu6": (0.0, 6.0)}


@dataclass(frozen=True, eq=False)
class Observed:
    """What calibration saw. Each dictionary is by tensor."""

    extremes: dict[int, Floats]
    """Each window's lowest and highest value, as (windows, 2)."""
    means: dict[int, torch.Tensor]
    """The mean over the windows."""
    covariances: dict[int, Floats]
    """For a convolution's output, that of the values which its weights meet."""
    cell_peaks: dict[int, float]
    """For an LSTM's output, the largest magnitude of its cell."""
    labels: Array

    def range(self, tensor: int, headroom: float) -> Range:
        """`headroom` times a high extreme of whichever class reaches furthest, but no more than was seen.

        A few wild windows thus cannot coarsen the scale, and the rare class, however rare, is covered.
        """
        reach = np.maximum(self.extremes[tensor] * [-1, 1], 0)  # how far below zero, and how far above
        typical_by_class = [
            np.percentile(reach[self.labels == label], TYPICAL_PERCENTILE, axis=0, method="lower")
            for label in np.unique(self.labels)
        ]
        typical = np.max(typical_by_class, axis=0)
        # On a side that typical windows do not reach at all, whatever was seen is covered.
        wanted = np.where(typical > 0, typical * headroom, np.inf)
        below, above = np.minimum(wanted, reach.max(axis=0))
        return -float(below), float(above)

    def ranges(self, graph: g.Graph, headroom: float) -> dict[int, Range]:
        """Those of all operators' outputs."""
        ranges = {}
        for op in graph.ops:
            must_not_clip = isinstance(op, g.Lstm | g.Softmax)
            low, high = self.range(op.output, max(headroom, SAFE_HEADROOM) if must_not_clip else headroom)
            readers = graph.readers_of(op.output)
            if len(readers) == 1 and isinstance(readers[0], g.Lookup):
                low, high = _where_it_changes(readers[0], low, high)
            ranges[op.output] = low, high
        return ranges


def _where_it_changes(op: g.Lookup, low: float, high: float) -> Range:
    """The range of a function's input, without those ends on which the function is flat."""
    if not isinstance(op, g.Table):
        floor, ceiling = _SATURATION.get(op.function, (low, high))
        return max(low, floor), min(high, ceiling)
    inputs = torch.linspace(low, high, TRIED_INPUTS)
    values = formulas.compute(op.formula, inputs)
    quarter_step = (values.max() - values.min()) / (4 * 256)
    past_low_end = inputs[(values - values[0]).abs() > quarter_step]
    before_high_end = inputs[(values - values[-1]).abs() > quarter_step]
    if len(past_low_end) == 0 or len(before_high_end) == 0:
        return low, high
    margin = (high - low) / 64  # four int8 steps, so that both sides of a jump stay within the range
    first = min(float(past_low_end[0]) - margin, 0)
    last = max(float(before_high_end[-1]) + margin, 0)
    return max(first, low), min(last, high)


def softmax_inputs(graph: g.Graph) -> dict[int, g.Softmax]:
    """The tensors that only a softmax reads, and that softmax."""
    softmaxes = [op for op in graph.ops if isinstance(op, g.Softmax)]
    return {op.inputs[0]: op for op in softmaxes if len(graph.readers_of(op.inputs[0])) == 1}


def channel_peaks(graph: g.Graph, features: Int8) -> dict[int, Floats]:
    """By tensor, each channel's largest magnitude."""
    network = GraphModule(graph).requires_grad_(False)
    batch_peaks = defaultdict(list)
    for batch in batches(graph, features):
        for index, values in network.trace(batch).items():
            batch_peaks[index].append(values.abs().flatten(0, -2).amax(0).numpy())
    peaks = {index: np.max(parts, axis=0) for index, parts in batch_peaks.items()}
    if not all(np.isfinite(tensor_peaks).all() for tensor_peaks in peaks.values()):
        raise not_finite("the model", graph.ops)
    return peaks


@torch.no_grad()
def observe(graph: g.Graph, features: Int8, labels: Array) -> Observed:
    network = GraphModule(graph)
    softmaxes = softmax_inputs(graph)
    lstms = [op for op in graph.ops if isinstance(op, g.Lstm)]
    convolutions = [op for op in graph.ops if isinstance(op, g.Conv) and op.weights[0].size <= MAX_PATCH]

    extremes = defaultdict(list)
    means = {index: torch.zeros(tensor.shape) for index, tensor in enumerate(graph.tensors)}
    met_patches = defaultdict(list)
    cell_peaks = {lstm.output: 0.0 for lstm in lstms}
    for batch in batches(graph, features):
        traced = network.trace(batch)
        for index, values in traced.items():
            extremes[index].append(_extremes(values, softmaxes.get(index)))
            means[index] += values.sum(0) / len(features)
        for convolution in convolutions:
            met_patches[convolution.output].append(
                patches(convolution, traced[convolution.inputs[0]], PATCHES)
            )
        for lstm in lstms:
            peak = float(network.cells(lstm, traced[lstm.inputs[0]]).abs().max())
            cell_peaks[lstm.output] = max(peak, cell_peaks[lstm.output])
    return Observed(
        extremes={index: torch.cat(parts).numpy() for index, parts in extremes.items()},
        means=means,
        covariances={index: _covariance(torch.cat(parts)) for index, parts in met_patches.items()},
        cell_peaks=cell_peaks,
        labels=labels,
    )


def _extremes(values: torch.Tensor, softmax: g.Softmax | None) -> torch.Tensor:
    """Each window's lowest and highest value. `softmax` is the tensor's only reader, if that is one."""
    lowest = values.flatten(1).amin(1)
    highest = values.flatten(1).amax(1)
    if softmax:  # scores that have no weight, above all those under a mask, must not set the range
        lowest_row_maximum = values.amax(3).flatten(1).amin(1)
        lowest = lowest.maximum(lowest_row_maximum - SOFTMAX_SPAN / softmax.beta)
    return torch.stack([lowest, highest], 1)


def _covariance(rows: torch.Tensor) -> Floats:
    return np.atleast_2d(np.cov(rows.numpy(), rowvar=False, bias=True))
