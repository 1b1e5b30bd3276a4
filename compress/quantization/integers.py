"""Each operator of a float graph in integers, once all tensors have their scales."""

import math
from dataclasses import replace

import numpy as np
import torch

from ...core.arrays import Array, Floats
from ...core.graph import operators as g
from ...core.graph.check import MAX_SOFTMAX
from ...core.graph.requantize import quantized, real_values
from ...core.graph.scale_rules import PROBABILITIES
from ...train.capture import formulas
from ...train.capture.float_operators import lowest_input
from ..float_network import MIN_PEAK, convolve
from .calibration import Observed
from .norm_gain import fitted_gain
from .rounding import compensated
from .scales import shortened

ACCUMULATOR_ROOM = 2**29
"""For a bias, and again for a sum of products, in an int32 accumulator."""
FINEST_WEIGHT = 2.0**-22
"""Of the ratio of a layer's output and input scales. It keeps a dead channel's shift and bias in the usual range."""
MIN_CELL_BITS = 3
MAX_CELL_BITS = 7
"""The integer bits of an LSTM's int16 cell."""
LARGEST_VALUE = 1e30
"""It stands in for a function's infinity, which cannot be interpolated."""


def in_integers(graph: g.Graph, op: g.Op, seen: Observed) -> g.Op:
    """`graph` has the int8 graph's tensors, and still the float graph's operators."""
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    match op:
        case g.Convolution():
            return _convolution(graph, op, seen)
        case g.Lstm():
            return _lstm(op, source.scale, seen.cell_peaks[op.output])
        case g.Table():
            return replace(op, formula=None, values=quantized(_tabulated(graph, op), output))
        case g.Norm():
            return replace(op, formula=None, gain=fitted_gain(op.formula, op.centred, source))
        case g.Softmax():
            is_wide = output.scale < PROBABILITIES.scale or output.shape[-1] > MAX_SOFTMAX
            return replace(op, beta=float(np.float32(op.beta)), wide=is_wide)
    return op


def _convolution(graph: g.Graph, op: g.Convolution, seen: Observed) -> g.Convolution:
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    weights: Array = op.weights
    bias: Array = op.bias
    output_axis = 3 if isinstance(op, g.Depthwise) else 0
    rows = np.moveaxis(weights, output_axis, 0).reshape(len(bias), -1)
    scales = _weight_scales(rows, bias, source.scale, finest=output.scale / source.scale * FINEST_WEIGHT)
    if op.output == graph.output:
        # The head becomes a dense layer, for which old runtimes take one scale.
        scales = scales.max(keepdims=True)
        # A quarter step makes two opposite logits round at different places, which doubles the resolution of their
        # difference.
        bias = bias + output.scale / 4

    weight_steps = _along(scales, output_axis, weights.ndim)
    integers = np.round(weights / weight_steps).astype(np.int8)
    if op.output in seen.covariances:  # where it is known how the inputs vary together, the errors can cancel
        integers[:] = compensated(rows / scales[:, None], seen.covariances[op.output]).reshape(weights.shape)

    # The bias takes up the error that the rounded weights make on the mean input.
    weight_errors = torch.from_numpy(integers * weight_steps - weights).float()
    drift = convolve(op, seen.means[op.inputs[0]], weight_errors).mean((0, 1, 2)).numpy()
    integer_bias = _rounded((bias - drift).astype(np.float64), scales * source.scale, np.int32)
    return replace(op, weights=integers, weight_scales=scales, bias=integer_bias)


def _lstm(op: g.Lstm, input_scale: float, cell_peak: float) -> g.Lstm:
    """Each gate has one scale, the coarsest that any of its units needs."""
    input_weights: Array = op.input_weights
    recurrent_weights: Array = op.recurrent_weights
    bias: Array = op.bias
    no_bias = np.zeros(bias.shape[1])
    gates = range(g.LSTM_GATES)
    input_scales = np.array(
        [_weight_scales(input_weights[gate], bias[gate], input_scale).max() for gate in gates]
    )
    recurrent_scales = np.array([_weight_scales(recurrent_weights[gate], no_bias, 1).max() for gate in gates])
    needed_bits = math.ceil(math.log2(2 * cell_peak + 1))  # room for twice what calibration saw
    cell_bits = min(max(needed_bits, MIN_CELL_BITS), MAX_CELL_BITS)
    return replace(
        op,
        input_weights=_rounded(input_weights, input_scales, np.int8),
        input_scales=input_scales,
        recurrent_weights=_rounded(recurrent_weights, recurrent_scales, np.int8),
        recurrent_scales=recurrent_scales,
        bias=_rounded(bias, input_scales * input_scale, np.int32),
        cell_power=cell_bits - 15,
        cell_clip=2.0**cell_bits,
    )


def _tabulated(graph: g.Graph, op: g.Table) -> Floats:
    """The function at each step of its input. Where it has no value, the nearest steps' stand in."""
    inputs = real_values(graph.tensors[op.inputs[0]]).clip(lowest_input(graph, op))
    values: Floats = formulas.compute(op.formula, torch.from_numpy(inputs)).numpy()
    values = values.clip(-LARGEST_VALUE, LARGEST_VALUE)
    with_value = np.flatnonzero(~np.isnan(values))
    if len(with_value) == 0:
        return values
    filled: Floats = np.interp(np.arange(len(values)), with_value, values[with_value])
    return filled


def _weight_scales(rows: Floats, bias: Floats, input_scale: float, finest: float = MIN_PEAK) -> Floats:
    """For each row, the finest scale at which its weights fit int8, and its sums and bias int32."""
    magnitudes = np.abs(rows)
    for_weights = magnitudes.max(axis=1) / 127
    for_sums = magnitudes.sum(axis=1) * 255 / ACCUMULATOR_ROOM
    for_bias = abs(bias) / input_scale / ACCUMULATOR_ROOM
    return shortened(np.max([for_weights, for_sums, for_bias], axis=0).clip(finest))


def _along(scales: Floats, axis: int, rank: int) -> Floats:
    """Scales in the shape in which they vary along this axis of an array of this rank."""
    shape = [1] * rank
    shape[axis] = -1
    return scales.reshape(shape)


def _rounded(values: Floats, scales: Floats, dtype: type) -> Array:
    """The nearest steps, with a scale for each place along the first axis."""
    steps: Array = np.round(values / _along(scales, 0, values.ndim))
    return steps.astype(dtype)
