"""The integer graph in NumPy, byte for byte as TFLite Micro's reference kernels compute it.

Each array here holds a tensor for a whole stack of inputs, so it has one axis more than the tensor, in front.
"""

from functools import singledispatch

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import fixedpoint as fp
from ..arrays import Array, Int8, Int64
from ..errors import InputError
from . import operators as g
from . import requantize as rq

BATCH_VALUES = 1 << 18
"""How many values the largest tensor of a batch may have: small batches stay in the processor's cache."""
_FLOAT32_EXACT = 2**24
"""Float32 holds every whole number up to this."""
_SOFTMAX_SUM_BITS = 12
"""The integer bits of the sum of a row's powers."""


def run_graph(graph: g.Graph, inputs: Int8) -> Int8:
    """The outputs, (count, values), for a stack of inputs."""
    batch = max(1, BATCH_VALUES // max(tensor.size for tensor in graph.tensors))
    outputs = np.empty((len(inputs), graph.tensors[graph.output].size), np.int8)
    for start in range(0, len(inputs), batch):
        result = trace_graph(graph, inputs[start : start + batch])[graph.output]
        outputs[start : start + batch] = result.reshape(len(result), -1)
    return outputs


def trace_graph(graph: g.Graph, inputs: Int8) -> dict[int, Int8]:
    """Every tensor by its index, as (count, *shape), for a stack of inputs."""
    source = graph.tensors[graph.input]
    if inputs.dtype != np.int8 or inputs.size != len(inputs) * source.size:
        raise InputError(
            f"Inputs must be an int8 stack of {source.shape}, not {inputs.dtype} {inputs.shape}."
        )
    values = {i: tensor.data[None] for i, tensor in enumerate(graph.tensors) if tensor.data is not None}
    values[graph.input] = inputs.reshape(-1, *source.shape)
    for op in graph.ops:
        result = _evaluate(op, graph, *(values[i] for i in op.inputs))
        values[op.output] = result.astype(np.int8, copy=False).reshape(-1, *graph.tensors[op.output].shape)
    return values


@singledispatch
def _evaluate(op: g.Op, graph: g.Graph, *inputs: Int8) -> Array:
    raise NotImplementedError(type(op).__name__)


def _centred(x: Int8, tensor: g.Tensor, dtype: type = np.int64) -> Array:
    return x.astype(dtype) - tensor.zero_point


def _activated(steps: Int64, graph: g.Graph, op: g.Weighted | g.Elementwise) -> Array:
    """The output that lies so many steps from its zero point, after the operator's fused activation."""
    output = graph.tensors[op.output]
    return np.clip(steps + output.zero_point, *rq.clamp_range(op.activation, output))


def _product(rows: Array, weights: Int8) -> Int64:
    """rows × weightsᵀ, in the narrowest float that holds every partial sum exactly. Integers would be far slower."""
    largest_sum = 255 * np.abs(weights, dtype=np.int64).sum(axis=1).max()
    dtype = np.float32 if largest_sum < _FLOAT32_EXACT else np.float64
    product: Int64 = (rows.astype(dtype, copy=False) @ weights.T.astype(dtype)).astype(np.int64)
    return product


def _patches(x: Array, op: g.Convolution | g.Pool, fill: int) -> Array:
    """(count, 1, height, width, channels) as (count, out height, out width, *op.size, channels)."""
    down, across = g.geometry(op, x.shape[1:])
    images = x[:, 0]
    if any(down.padding) or any(across.padding):
        images = np.pad(images, [(0, 0), down.padding, across.padding, (0, 0)], constant_values=fill)
    spans = g.span(op.size[0], op.dilation[0]), g.span(op.size[1], op.dilation[1])
    windows = sliding_window_view(images, spans, axis=(1, 2))  # their two axes come after the channels
    strided = windows[:, :: op.stride[0], :: op.stride[1]]
    dilated = strided[..., :: op.dilation[0], :: op.dilation[1]]
    return np.moveaxis(dilated, 3, -1)


@_evaluate.register
def _weighted(op: g.Weighted, graph: g.Graph, x: Int8) -> Array:
    rows = _centred(x, graph.tensors[op.inputs[0]], np.float32)
    if isinstance(op, g.Convolution):
        rows = _patches(rows, op, 0)
    if isinstance(op, g.Depthwise):
        # (height, width, input channels, outputs of each input channel)
        kernels = op.weights.reshape(*op.size, x.shape[-1], -1).astype(np.float64)
        sums = np.einsum("nyxhwc,hwcm->nyxcm", rows, kernels).astype(np.int64).reshape(-1, len(op.bias))
    else:
        matrix = op.weights.reshape(len(op.weights), -1)
        sums = _product(rows.reshape(-1, matrix.shape[1]), matrix)
    return _activated(fp.rescale(sums + op.bias, *rq.channel_factors(graph, op)), graph, op)


@_evaluate.register
def _pool(op: g.Pool, graph: g.Graph, x: Int8) -> Array:
    if op.kind == "max":
        pooled = _patches(x, op, -128).max(axis=(3, 4))
    else:
        totals = _patches(x, op, 0).sum(axis=(3, 4), dtype=np.int64)
        # Padding does not count, so the ones of a single channel tell how many values each window has.
        counts = _patches(np.ones_like(x[:1, ..., :1]), op, 0).sum(axis=(3, 4), dtype=np.int64)
        pooled = np.sign(totals) * ((abs(totals) + counts // 2) // counts)  # halves go away from zero
    clamped: Array = np.clip(pooled, *rq.clamp_range(op.activation, graph.tensors[op.output]))
    return clamped


def _operands(graph: g.Graph, op: g.Op, *inputs: Int8) -> list[Array]:
    """Centred, and with the output's number of axes, so that NumPy repeats them as TFLite does."""
    rank = len(graph.tensors[op.output].shape)
    operands = []
    for x, index in zip(inputs, op.inputs, strict=True):
        shape = x.shape[1:]
        missing_axes = (1,) * (rank - len(shape))
        operands.append(_centred(x, graph.tensors[index]).reshape(len(x), *missing_axes, *shape))
    return operands


@_evaluate.register
def _elementwise(op: g.Elementwise, graph: g.Graph, first: Int8, second: Int8) -> Array:
    left, right = _operands(graph, op, first, second)
    if isinstance(op, g.Mul):
        return _activated(fp.rescale(left * right, *rq.mul_factor(graph, op)), graph, op)
    assert isinstance(op, g.Add | g.Sub | g.SquaredDifference)
    factors = rq.add_factors(graph, op)
    left = fp.rescale(left << rq.input_shift(op), *factors.first)
    right = fp.rescale(right << rq.input_shift(op), *factors.second)
    if isinstance(op, g.Add):
        result = left + right
    elif isinstance(op, g.Sub):
        result = right - left if op.swapped else left - right
    else:
        result = (left - right) ** 2
    return _activated(fp.rescale(result, *factors.output), graph, op)


@_evaluate.register
def _matmul(op: g.MatMul, graph: g.Graph, first: Int8, second: Int8) -> Array:
    rows, columns = _operands(graph, op, first, second)
    sums = (rows.astype(np.float64) @ columns.astype(np.float64).swapaxes(-1, -2)).astype(np.int64)
    return rq.saturated(fp.rescale(sums, *rq.mul_factor(graph, op)), graph.tensors[op.output])


@_evaluate.register
def _norm(op: g.Norm, graph: g.Graph, x: Int8) -> Array:
    assert op.gain is not None
    factors = rq.norm_factors(graph, op)
    if op.centred:
        values = x.astype(np.int64)
        means = fp.rescale(values.sum(axis=-1, keepdims=True), *factors.mean)
        deviations = values * rq.NORM_STEPS - means
    else:
        deviations = _centred(x, graph.tensors[op.inputs[0]]) * rq.NORM_STEPS
    multiplier, right_shift = factors.squares
    squares = rq.saturated_int16(
        fp.shift_right((deviations**2).sum(axis=-1, keepdims=True) * multiplier, right_shift)
    )
    fractions = np.array(op.gain.numerators) // (squares + op.gain.poles)
    gains = fractions.sum(axis=-1, keepdims=True)
    return rq.saturated(fp.rescale(deviations * gains, *factors.output), graph.tensors[op.output])


@_evaluate.register
def _lookup(op: g.Lookup, graph: g.Graph, x: Int8) -> Array:
    return rq.lookup_table(graph, op)[x.astype(np.int16) + 128]


@_evaluate.register
def _reduce(op: g.Reduce, graph: g.Graph, x: Int8) -> Array:
    axes = tuple(axis + 1 for axis in op.axes)
    if op.kind == "max":
        return np.asarray(x.max(axis=axes))
    sums = _centred(x, graph.tensors[op.inputs[0]]).sum(axis=axes)
    return rq.saturated(fp.rescale(sums, *rq.mean_factor(graph, op)), graph.tensors[op.output])


@_evaluate.register
def _softmax(op: g.Softmax, graph: g.Graph, x: Int8) -> Array:
    distances = x.max(axis=-1, keepdims=True).astype(np.int16) - x
    powers = rq.softmax_table(graph, op)[distances]
    totals = fp.shift_right(powers, _SOFTMAX_SUM_BITS).sum(axis=-1, keepdims=True)
    # A total is (1 + fraction) × 2 ** doublings. Its reciprocal comes from the fraction, and a shift does the rest.
    bit_lengths = np.frexp(totals)[1].astype(np.int64)
    fractions = (totals << (32 - bit_lengths)) - 2**31
    doublings = bit_lengths - (32 - _SOFTMAX_SUM_BITS)
    shares = fp.multiply_q31(fp.one_over_one_plus(fractions), powers)
    bits = rq.WIDE_SOFTMAX_BITS if op.wide else rq.SOFTMAX_BITS
    steps = fp.shift_right(shares, doublings + 31 - bits)
    if op.wide:
        steps = fp.rescale(steps, *fp.split_multiplier(2.0 ** (rq.softmax_bits(graph, op) - bits)))
    return rq.saturated(steps, graph.tensors[op.output])


@_evaluate.register
def _reshape(op: g.Reshape, graph: g.Graph, x: Int8) -> Array:
    return x


@_evaluate.register
def _transpose(op: g.Transpose, graph: g.Graph, x: Int8) -> Array:
    return x.transpose(0, *(axis + 1 for axis in op.order))


@_evaluate.register
def _pad(op: g.Pad, graph: g.Graph, x: Int8) -> Array:
    return np.pad(x, [(0, 0), *op.amounts], constant_values=graph.tensors[op.output].zero_point)


@_evaluate.register
def _slice(op: g.Slice, graph: g.Graph, x: Int8) -> Array:
    shape = graph.tensors[op.output].shape
    block = [slice(start, start + length) for start, length in zip(op.begin, shape, strict=True)]
    return x[:, *block]


@_evaluate.register
def _concat(op: g.Concat, graph: g.Graph, *inputs: Int8) -> Array:
    count = max(map(len, inputs))  # a constant comes once for all
    return np.concatenate([np.broadcast_to(x, (count, *x.shape[1:])) for x in inputs], axis=op.axis + 1)


@_evaluate.register
def _reverse(op: g.Reverse, graph: g.Graph, x: Int8) -> Array:
    return np.flip(x, op.axis + 1)


@_evaluate.register
def _lstm(op: g.Lstm, graph: g.Graph, x: Int8) -> Array:
    zero_point = graph.tensors[op.output].zero_point
    _, units, features = op.input_weights.shape
    # The four gates are computed as one layer, so each gate's factor is repeated for all of its units.
    input_weights = op.input_weights.reshape(-1, features)
    recurrent_weights = op.recurrent_weights.reshape(-1, units)
    for_input, for_hidden = (np.repeat(factors, units, axis=0).T for factors in rq.gate_factors(graph, op))
    factors = rq.cell_factors(graph, op)

    sequences = _centred(x[:, 0], graph.tensors[op.inputs[0]])
    count, steps, _ = sequences.shape
    hidden = np.zeros((count, units), np.int64)
    cell = np.zeros((count, units), np.int64)
    outputs = np.empty((count, steps, units), np.int8)
    for step in range(steps):
        from_input = fp.rescale(_product(sequences[:, step], input_weights) + op.bias.ravel(), *for_input)
        from_hidden = fp.rescale(_product(hidden, recurrent_weights), *for_hidden)
        gates = rq.saturated_int16(rq.saturated_int16(from_input) + rq.saturated_int16(from_hidden))
        input_gate, forget_gate, cell_gate, output_gate = np.split(gates, g.LSTM_GATES, axis=1)
        kept = rq.saturated_int16(fp.rescale(fp.logistic_q12(forget_gate) * cell, *factors.kept))
        candidate = fp.tanh_int16(cell_gate, rq.GATE_POWER)
        new = rq.saturated_int16(fp.rescale(fp.logistic_q12(input_gate) * candidate, *factors.new))
        cell = np.clip(kept + new, *rq.cell_range(op))
        shown = fp.rescale(fp.tanh_int16(cell, op.cell_power) * fp.logistic_q12(output_gate), *factors.output)
        hidden = np.clip(shown, -128 - zero_point, 127 - zero_point)
        outputs[:, step] = hidden + zero_point
    return outputs
