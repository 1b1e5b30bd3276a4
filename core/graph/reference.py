"""The integer graph in NumPy, byte for byte as TFLite Micro's reference kernels compute it."""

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


def run_graph(graph: g.Graph, inputs: Int8) -> Int8:
    """The outputs, (count, values), for a stack of inputs."""
    batch = max(1, BATCH_VALUES // max(tensor.size for tensor in graph.tensors))
    out = np.empty((len(inputs), graph.tensors[graph.output].size), np.int8)
    for start in range(0, len(inputs), batch):
        result = trace_graph(graph, inputs[start : start + batch])[graph.output]
        out[start : start + batch] = result.reshape(len(result), -1)
    return out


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


def _finish(values: Int64, graph: g.Graph, op: g.Weighted | g.Elementwise) -> Array:
    output = graph.tensors[op.output]
    return np.clip(values + output.zero_point, *rq.clamp_range(op.activation, output))


def _saturated(values: Int64, graph: g.Graph, op: g.Op) -> Array:
    return np.clip(values + graph.tensors[op.output].zero_point, -128, 127)


def _product(rows: Array, weights: Int8) -> Int64:
    """rows × weightsᵀ, in the narrowest float that holds every partial sum exactly."""
    bound = 255 * np.abs(weights, dtype=np.int64).sum(axis=1).max()
    dtype = np.float32 if bound < 2**24 else np.float64
    product: Int64 = (rows.astype(dtype, copy=False) @ weights.T.astype(dtype)).astype(np.int64)
    return product


def _patches(x: Array, op: g.Convolution | g.Pool, fill: int) -> Array:
    """(count, 1, height, width, channels) as (count, out height, out width, *op.size, channels)."""
    padding = [amounts[1:] for amounts in g.geometry(op, x.shape[1:])]
    x = x[:, 0]
    if np.any(padding):
        x = np.pad(x, [(0, 0), *padding, (0, 0)], constant_values=fill)
    span = tuple((size - 1) * dilation + 1 for size, dilation in zip(op.size, op.dilation, strict=True))
    view = sliding_window_view(x, span, axis=(1, 2))
    return np.moveaxis(
        view[:, :: op.stride[0], :: op.stride[1], :, :: op.dilation[0], :: op.dilation[1]], 3, 5
    )


@_evaluate.register
def _weighted(op: g.Weighted, graph: g.Graph, x: Int8) -> Array:
    rows = _centred(x, graph.tensors[op.inputs[0]], np.float32)
    if isinstance(op, g.Convolution):
        rows = _patches(rows, op, 0)
    if isinstance(op, g.Depthwise):
        kernels = op.weights.reshape(*op.size, x.shape[-1], -1).astype(np.float64)
        sums = np.einsum("nyxhwc,hwcm->nyxcm", rows, kernels).astype(np.int64).reshape(-1, len(op.bias))
    else:
        matrix = op.weights.reshape(len(op.weights), -1)
        sums = _product(rows.reshape(-1, matrix.shape[1]), matrix)
    return _finish(fp.rescale(sums + op.bias, *rq.channel_factors(graph, op)), graph, op)


@_evaluate.register
def _pool(op: g.Pool, graph: g.Graph, x: Int8) -> Array:
    if op.kind == "max":
        pooled = _patches(x, op, -128).max(axis=(3, 4))
    else:
        total = _patches(x, op, 0).sum(axis=(3, 4), dtype=np.int64)
        count = _patches(np.ones_like(x[:1, ..., :1]), op, 0).sum(axis=(3, 4), dtype=np.int64)
        pooled = np.sign(total) * ((abs(total) + count // 2) // count)
    clamped: Array = np.clip(pooled, *rq.clamp_range(op.activation, graph.tensors[op.output]))
    return clamped


def _operands(graph: g.Graph, op: g.Op, *inputs: Int8) -> list[Array]:
    """Centred, and with the output's number of axes, so that NumPy repeats them as TFLite does."""
    rank = len(graph.tensors[op.output].shape)
    return [
        _centred(x, graph.tensors[index]).reshape(len(x), *[1] * (rank + 1 - x.ndim), *x.shape[1:])
        for x, index in zip(inputs, op.inputs, strict=True)
    ]


@_evaluate.register
def _elementwise(op: g.Elementwise, graph: g.Graph, first: Int8, second: Int8) -> Array:
    a, b = _operands(graph, op, first, second)
    if isinstance(op, g.Mul):
        return _finish(fp.rescale(a * b, *rq.mul_factor(graph, op)), graph, op)
    assert isinstance(op, g.Add | g.Sub | g.SquaredDifference)
    for_a, for_b, for_sum = rq.add_factors(graph, op)
    a, b = fp.rescale(a << rq.input_shift(op), *for_a), fp.rescale(b << rq.input_shift(op), *for_b)
    if isinstance(op, g.Add):
        total = a + b
    elif isinstance(op, g.Sub):
        total = b - a if op.swapped else a - b
    else:
        total = (a - b) ** 2
    return _finish(fp.rescale(total, *for_sum), graph, op)


@_evaluate.register
def _matmul(op: g.MatMul, graph: g.Graph, first: Int8, second: Int8) -> Array:
    a, b = (each.astype(np.float64) for each in _operands(graph, op, first, second))
    sums = (a @ b.swapaxes(-1, -2)).astype(np.int64)
    return _saturated(fp.rescale(sums, *rq.mul_factor(graph, op)), graph, op)


@_evaluate.register
def _norm(op: g.Norm, graph: g.Graph, x: Int8) -> Array:
    assert op.gain is not None
    for_mean, (multiplier, bits), for_output = rq.norm_factors(graph, op)
    values = x.astype(np.int64)
    if op.centred:
        deviations = values * rq.NORM_STEPS - fp.rescale(values.sum(axis=-1, keepdims=True), *for_mean)
    else:
        deviations = _centred(x, graph.tensors[op.inputs[0]]) * rq.NORM_STEPS
    squares = _int16(fp.shift_right((deviations**2).sum(axis=-1, keepdims=True) * multiplier, bits))
    gains = (np.array(op.gain.numerators) // (squares + op.gain.poles)).sum(axis=-1, keepdims=True)
    return _saturated(fp.rescale(deviations * gains, *for_output), graph, op)


@_evaluate.register
def _lookup(op: g.Lookup, graph: g.Graph, x: Int8) -> Array:
    return rq.lookup_table(graph, op)[x.astype(np.int16) + 128]


@_evaluate.register
def _reduce(op: g.Reduce, graph: g.Graph, x: Int8) -> Array:
    axes = tuple(axis + 1 for axis in op.axes)
    if op.kind == "max":
        return np.asarray(x.max(axis=axes))
    mean = fp.rescale(_centred(x, graph.tensors[op.inputs[0]]).sum(axis=axes), *rq.mean_factor(graph, op))
    return _saturated(mean, graph, op)


@_evaluate.register
def _softmax(op: g.Softmax, graph: g.Graph, x: Int8) -> Array:
    powers = rq.softmax_table(graph, op)[x.max(axis=-1, keepdims=True).astype(np.int16) - x]
    total = fp.shift_right(powers, 12).sum(axis=-1, keepdims=True)
    bits = np.frexp(total)[1].astype(np.int64)
    reciprocal = fp.one_over_one_plus((total << (32 - bits)) - 2**31)
    shares = fp.multiply_q31(reciprocal, powers)
    if not op.wide:
        return _saturated(fp.shift_right(shares, bits + 3), graph, op)
    narrowing = fp.split_multiplier(2.0 ** (rq.softmax_bits(graph, op) - rq.WIDE_SOFTMAX_BITS))
    return _saturated(fp.rescale(fp.shift_right(shares, bits - 5), *narrowing), graph, op)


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
    block = zip(op.begin, graph.tensors[op.output].shape, strict=True)
    return x[:, *(slice(start, start + length) for start, length in block)]


@_evaluate.register
def _concat(op: g.Concat, graph: g.Graph, *inputs: Int8) -> Array:
    count = max(map(len, inputs))  # a constant comes once for all
    return np.concatenate([np.broadcast_to(x, (count, *x.shape[1:])) for x in inputs], axis=op.axis + 1)


@_evaluate.register
def _reverse(op: g.Reverse, graph: g.Graph, x: Int8) -> Array:
    return np.flip(x, op.axis + 1)


def _int16(values: Int64) -> Int64:
    return np.clip(values, -32768, 32767)


@_evaluate.register
def _lstm(op: g.Lstm, graph: g.Graph, x: Int8) -> Array:
    zero = graph.tensors[op.output].zero_point
    _, units, width = op.input_weights.shape
    for_input, for_hidden = (np.repeat(factors, units, axis=0).T for factors in rq.gate_factors(graph, op))
    for_kept, for_new, for_output = rq.cell_factors(graph, op)
    steps = _centred(x[:, 0], graph.tensors[op.inputs[0]])
    hidden, cell = np.zeros((2, len(x), units), np.int64)
    out = np.empty((*steps.shape[:2], units), np.int8)
    for step in range(steps.shape[1]):
        direct = _product(steps[:, step], op.input_weights.reshape(-1, width)) + op.bias.ravel()
        recurrent = _product(hidden, op.recurrent_weights.reshape(-1, units))
        gates = _int16(_int16(fp.rescale(direct, *for_input)) + _int16(fp.rescale(recurrent, *for_hidden)))
        enter, keep, candidate, show = np.split(gates, 4, axis=1)
        kept = _int16(fp.rescale(fp.logistic_q12(keep) * cell, *for_kept))
        new = _int16(fp.rescale(fp.logistic_q12(enter) * fp.tanh_int16(candidate, -12), *for_new))
        cell = np.clip(kept + new, *rq.cell_range(op))
        shown = fp.rescale(fp.tanh_int16(cell, op.cell_power) * fp.logistic_q12(show), *for_output)
        hidden = np.clip(shown, -128 - zero, 127 - zero)
        out[:, step] = hidden + zero
    return out
