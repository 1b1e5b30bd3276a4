"""From a float graph to the int8 graph. Tensors keep their indices."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ...core.arrays import Array, Floats, Int8
from ...core.decision import ODDS_ONE
from ...core.graph import operators as g
from ...core.graph.check import MAX_SOFTMAX, check_graph
from ...core.graph.reference import run_graph, trace_graph
from ...core.graph.requantize import quantized, real_values
from ...core.graph.scale_rules import keeps_scale
from ...core.tflite.pointwise import covering
from ...core.tflite.writer import builtin_name
from ...train.capture import formulas
from ...train.capture.float_operators import lowest_input
from ...train.capture.graph_module import GraphModule
from ..float_network import batches, convolve, run_float, weight_axes
from . import norm_gain
from .calibration import Observed, observe, softmax_inputs
from .rounding import compensated
from .scales import Range, assign_scales, range_of, shortened

HEADROOMS = 2.0, 1.2, 0.85, 0.6
"""The clipping levels that calibration tries, as multiples of a tensor's typical extreme."""
MAX_LOGIT = 6.25
"""Of two centred logits. Their difference then reaches just past where the score saturates."""
_ROOM = 2**29
"""For a bias, and again for a sum of products, in an int32 accumulator."""


@dataclass(frozen=True)
class LayerError:
    """How far a layer's int8 output is from float, the errors of earlier layers included.

    `relative_error` is the error's root mean square over the output's; `clipped` the share of values out of
    the tensor's range.
    """

    name: str
    operator: str
    scale: float
    relative_error: float
    clipped: float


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
    tensors = *graph.tensors[:-1], g.Tensor((1, 1, 1, len(bias)), 1, 0)
    return replace(graph, tensors=tensors, ops=(*graph.ops[:-1], head))


def centred(graph: g.Graph, classes: int) -> g.Graph:
    head = head_of(graph)
    return with_head(
        graph, head.weights.reshape(-1, classes, head.weights[0].size), head.bias.reshape(-1, classes)
    )


def quantize(
    graph: g.Graph, features: Int8, labels: Array, classes: int, rounding: g.Graph | None = None
) -> g.Graph:
    """Calibrate on these windows, with the clipping level that leaves the logits nearest to float.

    A graph that was trained with the `rounding` of an int8 graph keeps that one's ranges, and its weights are
    rounded to the nearest, as they were in training.
    """
    graph = centred(graph, classes)
    seen = observe(graph, features, labels)
    means = _with_means(graph)
    limit = max(float(np.abs(seen.extremes[graph.output]).max()) * 1.25, 64 / ODDS_ONE)
    limit = min(limit, MAX_LOGIT) if classes == 2 else limit
    wanted = run_float(graph, features).clip(-limit, limit)

    def attempt(ranges: dict[int, Range]) -> tuple[float, g.Graph]:
        ranges[graph.output] = -limit * 128 / 127, limit
        scaled = replace(means, tensors=assign_scales(means, ranges))
        return float(np.abs(run_float(graph, features, scaled).clip(-limit, limit) - wanted).mean()), scaled

    trials = [seen.ranges(graph, headroom) for headroom in HEADROOMS]
    if rounding:
        trials = [dict(enumerate(map(range_of, rounding.tensors)))]
        seen = replace(seen, covariances={})
    _, scaled = min(map(attempt, trials), key=lambda pair: pair[0])
    result = _with_dense_head(replace(scaled, ops=tuple(_integers(scaled, op, seen) for op in scaled.ops)))
    result = _with_constants(result)
    check_graph(result, "The int8 model")
    return result if rounding else _unbiased(result, features, seen)


def _unbiased(graph: g.Graph, features: Int8, seen: Observed) -> g.Graph:
    """Rounding twice, and before a ReLU, does not average out. The head's bias takes up what it adds."""
    head = graph.ops[-1]
    assert isinstance(head, g.Dense)
    source = graph.tensors[head.inputs[0]]
    got = run_graph(replace(graph, ops=graph.ops[:-1], output=head.inputs[0]), features).mean(axis=0)
    drift = got - source.zero_point - seen.means[head.inputs[0]].numpy().ravel() / source.scale
    bias = (head.bias - np.round(head.weights @ drift)).astype(np.int32)
    return replace(graph, ops=(*graph.ops[:-1], replace(head, bias=bias)))


def outline(graph: g.Graph) -> g.Graph:
    """An int8 graph of the same shapes, with blank weights: enough to tell what it would cost."""
    ops, zero_points = [], [0] * len(graph.tensors)
    for op in _with_means(graph).ops:
        # A rectified output fills all of int8, which spares its kernel a clamp.
        own = 0 if getattr(op, "activation", "none") == "none" else -128
        zero_points[op.output] = zero_points[op.inputs[0]] if keeps_scale(op) else own
        blanks: dict[str, Any] = {key: np.zeros(getattr(op, key).shape, np.int8) for key in weight_axes(op)}
        if isinstance(op, g.Weighted | g.Lstm):
            blanks["bias"] = np.zeros(op.bias.shape, np.int32)
        if isinstance(op, g.Weighted):
            blanks["weight_scales"] = np.full(1 if op is graph.ops[-1] else len(op.bias), 1 / 256, np.float32)
        if isinstance(op, g.Lstm):
            blanks["input_scales"] = blanks["recurrent_scales"] = np.full(4, 1 / 256, np.float32)
        if isinstance(op, g.Table):
            blanks["values"] = np.zeros(256, np.int8)
        if isinstance(op, g.Norm):
            blanks["gain"] = norm_gain.BLANK
        ops.append(replace(op, **blanks))
    tensors = tuple(
        g.Tensor(each.shape, 1 / 128, zero) for each, zero in zip(graph.tensors, zero_points, strict=True)
    )
    return _with_constants(_with_dense_head(replace(graph, tensors=tensors, ops=tuple(ops))))


def _with_means(graph: g.Graph) -> g.Graph:
    """A pool shares its input's scale, which is coarse for an average. A mean of the window has its own.

    So has a convolution, which takes the place of a pool before a table: the logarithm of a power needs fine steps.
    """
    ops, tabled = list(graph.ops), {op.inputs[0] for op in graph.ops if isinstance(op, g.Table)}
    for index, op in enumerate(ops):
        whole = graph.tensors[op.inputs[0]].shape[1:3]
        if isinstance(op, g.Pool) and (op.kind, op.size, op.padding) == ("average", whole, "valid"):
            ops[index] = g.Reduce(name=op.name, inputs=op.inputs, output=op.output, kind="mean", axes=(1, 2))
        elif isinstance(op, g.Pool) and (op.kind, op.padding) == ("average", "valid") and op.output in tabled:
            channels = graph.tensors[op.output].shape[3]
            fields: dict[str, Any] = {key: getattr(op, key) for key in ("name", "inputs", "output", "stride")}
            fields["weights"] = np.full((1, *op.size, channels), 1 / math.prod(op.size), np.float32)
            ops[index] = g.Depthwise(weight_scales=np.ones(1), bias=np.zeros(channels, np.int32), **fields)
    return replace(graph, ops=tuple(ops))


def _with_dense_head(graph: g.Graph) -> g.Graph:
    head = head_of(graph)
    same = {key: getattr(head, key) for key in ("name", "inputs", "output", "weight_scales", "bias")}
    dense = g.Dense(weights=head.weights.reshape(len(head.bias), -1), **same)
    output = replace(graph.tensors[-1], shape=(1, len(head.bias)))
    return replace(graph, tensors=(*graph.tensors[:-1], output), ops=(*graph.ops[:-1], dense))


def _with_constants(graph: g.Graph) -> g.Graph:
    """Each `Offset` as the addition of an int8 constant. Those follow the other tensors."""
    tensors, ops = list(graph.tensors), list(graph.ops)
    for number, op in enumerate(ops):
        if isinstance(op, g.Offset):
            (least, most), (low, high) = range_of(tensors[op.inputs[0]]), range_of(tensors[op.output])
            values = op.bias.clip(low - most, high - least)  # beyond that, the sum saturates in any case
            constant = covering(values.shape, values)
            tensors.append(replace(constant, data=quantized(values, constant)))
            ops[number] = g.Add(name=op.name, inputs=(*op.inputs, len(tensors) - 1), output=op.output)
    return replace(graph, tensors=tuple(tensors), ops=tuple(ops))


def _weight_scales(rows: Floats, bias: Floats, input_scale: float, finest: float = 1e-12) -> Floats:
    """For each row, the finest scale at which its weights fit int8, and its sums and bias int32."""
    magnitudes = np.abs(rows)
    bounds = (
        magnitudes.max(axis=1) / 127,
        magnitudes.sum(axis=1) * 255 / _ROOM,
        abs(bias) / input_scale / _ROOM,
    )
    return shortened(np.max(bounds, axis=0).clip(finest))


def _rounded(values: Floats, scales: Floats, axis: int, dtype: type) -> Array:
    result: Array = np.round(values / np.moveaxis(scales.reshape(-1, *[1] * (values.ndim - 1)), 0, axis))
    return result.astype(dtype)


def _integers(graph: g.Graph, op: g.Op, seen: Observed) -> g.Op:
    source, output = graph.tensors[op.inputs[0]], graph.tensors[op.output]
    if isinstance(op, g.Lstm):
        return _lstm_integers(op, source.scale, seen.cell_peaks[op.output])
    if isinstance(op, g.Table):
        return replace(op, formula=None, values=quantized(_tabulated(graph, op), output))
    if isinstance(op, g.Norm):
        return replace(op, formula=None, gain=norm_gain.fitted_gain(op.formula, op.centred, source))
    if isinstance(op, g.Softmax):
        wide = output.scale < 1 / 256 or output.shape[-1] > MAX_SOFTMAX
        return replace(op, beta=float(np.float32(op.beta)), wide=wide)
    if not isinstance(op, g.Convolution):
        return op
    axis = weight_axes(op)["weights"]
    weights: Array = op.weights
    bias: Array = op.bias
    rows = np.moveaxis(weights, axis, 0).reshape(len(bias), -1)
    # The floor keeps a dead channel's shift, and the steps of its bias, in the usual range.
    scales = _weight_scales(rows, bias, source.scale, output.scale / source.scale / 2**22)
    if op.output == graph.output:
        # Old runtimes take one scale for a dense layer. A quarter step makes two opposite logits round at
        # different places, which doubles the resolution of their difference.
        scales, bias = scales.max(keepdims=True), bias + output.scale / 4
    integers = _rounded(weights, scales, axis, np.int8)
    if op.output in seen.covariances:
        integers[:] = compensated(rows / scales[:, None], seen.covariances[op.output]).reshape(weights.shape)
    error = integers * np.moveaxis(scales.reshape(-1, 1, 1, 1), 0, axis) - weights
    drift = convolve(op, seen.means[op.inputs[0]], torch.from_numpy(error).float()).mean((0, 1, 2)).numpy()
    bias = _rounded((bias - drift).astype(np.float64), scales * source.scale, 0, np.int32)
    return replace(op, weights=integers, weight_scales=scales, bias=bias)


def _tabulated(graph: g.Graph, op: g.Table) -> Floats:
    """The function at each step of its input. Where it has no value, the nearest step's stands in."""
    inputs = real_values(graph.tensors[op.inputs[0]]).clip(lowest_input(graph, op))
    values = formulas.compute(op.formula, torch.from_numpy(inputs)).numpy().clip(-1e30, 1e30)
    known = np.flatnonzero(~np.isnan(values))
    filled: Floats = np.interp(np.arange(256), known, values[known]) if len(known) else values
    return filled


def _lstm_integers(op: g.Lstm, input_scale: float, cell_peak: float) -> g.Lstm:
    arrays: list[Array] = [op.input_weights, op.recurrent_weights, op.bias]
    direct, recurrent, bias = arrays
    input_scales = np.array(
        [_weight_scales(*gate, input_scale).max() for gate in zip(direct, bias, strict=True)]
    )
    recurrent_scales = np.array([_weight_scales(gate, np.zeros(len(gate)), 1).max() for gate in recurrent])
    bits = int(np.clip(math.ceil(math.log2(2 * cell_peak + 1)), 3, 7))
    return replace(
        op,
        input_weights=_rounded(direct, input_scales, 0, np.int8),
        input_scales=input_scales,
        recurrent_weights=_rounded(recurrent, recurrent_scales, 0, np.int8),
        recurrent_scales=recurrent_scales,
        bias=_rounded(bias, input_scales * input_scale, 0, np.int32),
        cell_power=bits - 15,
        cell_clip=2.0**bits,
    )


@torch.no_grad()
def layer_errors(floats: g.Graph, integers: g.Graph, features: Int8, classes: int) -> list[LayerError]:
    """The error after each layer that computes, from the reference's own bytes."""
    ops = [
        op for op in integers.ops if not isinstance(op, g.Reshape | g.Transpose | g.Slice | g.Reverse | g.Pad)
    ]
    network, sums, done = GraphModule(centred(floats, classes)), np.zeros((len(ops), 3)), 0
    # Logits and a softmax's lowest scores saturate on purpose, so there the error is that within their range.
    saturating = {integers.output, *softmax_inputs(integers)}
    for batch in batches(floats, features):
        wanted, got = network.trace(batch), trace_graph(integers, features[done : done + len(batch)])
        done += len(batch)
        for row, op in zip(sums, ops, strict=True):
            tensor = integers.tensors[op.output]
            exact = wanted[op.output].numpy().ravel() / tensor.scale + tensor.zero_point
            target = exact.clip(-128, 127) if op.output in saturating else exact
            errors = got[op.output].ravel() - target, target - tensor.zero_point
            row += *(np.square(each).sum() for each in errors), (abs(exact + 0.5) > 128).sum() / tensor.size
    return [
        LayerError(
            op.name,
            builtin_name(op),
            integers.tensors[op.output].scale,
            math.sqrt(error / max(power, 1)),
            clipped / len(features),
        )
        for op, (error, power, clipped) in zip(ops, sums.tolist(), strict=True)
    ]
