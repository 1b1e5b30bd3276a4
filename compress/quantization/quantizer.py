"""From a float graph to the int8 graph, and what each layer loses by that. Tensors keep their indices.

1. `calibration.py` runs the float graph on training windows, and gives each tensor a range.
2. `scales.py` makes scales and zero points of the ranges. Several levels of clipping are tried, and the best is kept.
3. `integers.py` rounds each operator's weights and other constants to those scales.
4. The operators that only a float graph has get their int8 form, and the head's bias is corrected.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...core.arrays import Array, Floats, Int8
from ...core.decision import ODDS_ONE
from ...core.graph import operators as g
from ...core.graph.check import check_graph
from ...core.graph.reference import run_graph, trace_graph
from ...core.graph.requantize import covering, quantized
from ...core.graph.scale_rules import keeps_scale
from ...core.tflite.writer import builtin_name
from ...train.capture.graph_module import GraphModule
from ..float_network import batches, run_float
from . import norm_gain
from .calibration import Observed, observe, softmax_inputs
from .head import centred, head_of, with_last
from .integers import in_integers
from .scales import Range, assign_scales, range_of, symmetric_range

HEADROOMS = 2.0, 1.2, 0.85, 0.6
"""The clipping levels that calibration tries, as multiples of a tensor's typical extreme."""
LOGIT_HEADROOM = 1.25
"""The logits' range, as a multiple of the largest that calibration saw."""
MIN_LOGIT = 64 / ODDS_ONE
"""The least range of the logits. Their steps are then already twice as fine as those of the device's log-odds."""
MAX_LOGIT = 6.25
"""Of two centred logits. Their difference then reaches just past where the score saturates."""
BLANK_SCALE = 1 / 128
BLANK_WEIGHT_SCALE = 1 / 256
"""An outline's scales. They only have to give multipliers of a usual size."""


def quantize(
    graph: g.Graph, features: Int8, labels: Array, classes: int, rounding: g.Graph | None = None
) -> g.Graph:
    """Calibrate on these windows, with the clipping level that leaves the logits nearest to float.

    A graph that was trained with the `rounding` of an int8 graph keeps that one's ranges, and its weights are
    rounded to the nearest, as they were in training.
    """
    graph = centred(graph, classes)
    seen = observe(graph, features, labels)
    logit_limit = _logit_limit(seen.extremes[graph.output], classes)
    if rounding:
        trained_ranges = {index: range_of(tensor) for index, tensor in enumerate(rounding.tensors)}
        scaled = _with_scales(graph, trained_ranges, logit_limit)
        return _in_int8(scaled, replace(seen, covariances={}))

    float_logits = run_float(graph, features).clip(-logit_limit, logit_limit)

    def logit_error(candidate: g.Graph) -> float:
        logits = run_float(graph, features, rounding=candidate).clip(-logit_limit, logit_limit)
        return float(np.abs(logits - float_logits).mean())

    candidates = [_with_scales(graph, seen.ranges(graph, headroom), logit_limit) for headroom in HEADROOMS]
    best = min(candidates, key=logit_error)
    return _unbiased(_in_int8(best, seen), features, seen)


def _logit_limit(extremes: Floats, classes: int) -> float:
    limit = max(float(np.abs(extremes).max()) * LOGIT_HEADROOM, MIN_LOGIT)
    return min(limit, MAX_LOGIT) if classes == 2 else limit


def _with_scales(graph: g.Graph, ranges: dict[int, Range], logit_limit: float) -> g.Graph:
    """The int8 graph's tensors, with operators whose weights are still float."""
    graph = _with_finer_averages(graph)
    tensors = assign_scales(graph, ranges | {graph.output: symmetric_range(logit_limit)})
    return replace(graph, tensors=tensors)


def _in_int8(scaled: g.Graph, seen: Observed) -> g.Graph:
    graph = replace(scaled, ops=tuple(in_integers(scaled, op, seen) for op in scaled.ops))
    graph = _with_constants(_with_dense_head(graph))
    check_graph(graph, "The int8 model")
    return graph


def _unbiased(graph: g.Graph, features: Int8, seen: Observed) -> g.Graph:
    """Rounding twice, and before a ReLU, does not average out. The head's bias takes up what it adds."""
    head = graph.ops[-1]
    assert isinstance(head, g.Dense)
    body = replace(graph, ops=graph.ops[:-1], output=head.inputs[0])
    source = graph.tensors[body.output]
    # The mean of each of the head's inputs, in its steps.
    int8_means = run_graph(body, features).mean(axis=0) - source.zero_point
    float_means = seen.means[body.output].numpy().ravel() / source.scale
    bias = (head.bias - np.round(head.weights @ (int8_means - float_means))).astype(np.int32)
    return replace(graph, ops=(*body.ops, replace(head, bias=bias)))


def _with_finer_averages(graph: g.Graph) -> g.Graph:
    """A pool shares its input's scale, which is coarse for an average. Where it matters, another operator does it."""
    return replace(graph, ops=tuple(_finer_average(graph, op) for op in graph.ops))


def _finer_average(graph: g.Graph, op: g.Op) -> g.Op:
    if not (isinstance(op, g.Pool) and op.kind == "average" and op.padding == "valid"):
        return op
    _, height, width, channels = graph.tensors[op.inputs[0]].shape
    if op.size == (height, width):
        return g.Reduce(name=op.name, inputs=op.inputs, output=op.output, kind="mean", axes=(1, 2))
    if not any(isinstance(reader, g.Table) for reader in graph.readers_of(op.output)):
        return op
    # The table may be the logarithm of a power, which needs fine steps.
    return g.Depthwise(
        name=op.name,
        inputs=op.inputs,
        output=op.output,
        weights=np.full((1, *op.size, channels), 1 / math.prod(op.size), np.float32),
        weight_scales=np.ones(1),
        bias=np.zeros(channels, np.int32),
        stride=op.stride,
    )


def _with_dense_head(graph: g.Graph) -> g.Graph:
    head = head_of(graph)
    logits = len(head.bias)
    dense = g.Dense(
        name=head.name,
        inputs=head.inputs,
        output=head.output,
        weights=head.weights.reshape(logits, -1),
        weight_scales=head.weight_scales,
        bias=head.bias,
    )
    return with_last(graph, dense, replace(graph.tensors[-1], shape=(1, logits)))


def _with_constants(graph: g.Graph) -> g.Graph:
    """Each `Offset` as the addition of an int8 constant. Those follow the other tensors."""
    tensors = list(graph.tensors)
    ops = []
    for op in graph.ops:
        if isinstance(op, g.Offset):
            input_low, input_high = range_of(tensors[op.inputs[0]])
            output_low, output_high = range_of(tensors[op.output])
            # Beyond these limits the sum saturates, whatever the input is.
            values = op.bias.clip(output_low - input_high, output_high - input_low)
            constant = covering(values.shape, values)
            tensors.append(replace(constant, data=quantized(values, constant)))
            op = g.Add(name=op.name, inputs=(*op.inputs, len(tensors) - 1), output=op.output)
        ops.append(op)
    return replace(graph, tensors=tuple(tensors), ops=tuple(ops))


def outline(graph: g.Graph) -> g.Graph:
    """An int8 graph of the same shapes, with blank weights: enough to tell what it would cost."""
    graph = _with_finer_averages(graph)
    zero_points = [0] * len(graph.tensors)
    for op in graph.ops:
        if keeps_scale(op):
            zero_points[op.output] = zero_points[op.inputs[0]]
        elif g.activation_of(op) != "none":
            # A rectified output fills all of int8, which spares its kernel a clamp.
            zero_points[op.output] = -128
    tensors = [
        g.Tensor(tensor.shape, BLANK_SCALE, zero_point)
        for tensor, zero_point in zip(graph.tensors, zero_points, strict=True)
    ]
    ops = [_blank(op, is_head=op is graph.ops[-1]) for op in graph.ops]
    return _with_constants(_with_dense_head(replace(graph, tensors=tuple(tensors), ops=tuple(ops))))


def _blank(op: g.Op, is_head: bool) -> g.Op:
    match op:
        case g.Weighted():
            return replace(
                op,
                weights=np.zeros(op.weights.shape, np.int8),
                weight_scales=np.full(1 if is_head else len(op.bias), BLANK_WEIGHT_SCALE, np.float32),
                bias=np.zeros(op.bias.shape, np.int32),
            )
        case g.Lstm():
            gate_scales = np.full(g.LSTM_GATES, BLANK_WEIGHT_SCALE, np.float32)
            return replace(
                op,
                input_weights=np.zeros(op.input_weights.shape, np.int8),
                input_scales=gate_scales,
                recurrent_weights=np.zeros(op.recurrent_weights.shape, np.int8),
                recurrent_scales=gate_scales,
                bias=np.zeros(op.bias.shape, np.int32),
            )
        case g.Table():
            return replace(op, values=np.zeros(256, np.int8))
        case g.Norm():
            return replace(op, gain=norm_gain.BLANK)
    return op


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


@dataclass
class _ErrorSums:
    """One tensor's, over all windows so far, in its own steps."""

    tensor: g.Tensor
    saturates_on_purpose: bool
    """Its error is then only that within its range."""
    squared_error: float = 0
    squared_value: float = 0
    clipped_shares: float = 0

    def add(self, reals: Floats, integers: Int8) -> None:
        exact = reals.ravel() / self.tensor.scale + self.tensor.zero_point
        wanted = exact.clip(-128, 127) if self.saturates_on_purpose else exact
        is_clipped = abs(exact + 0.5) > 128  # it rounds to beyond -128 or 127
        self.squared_error += float(np.square(integers.ravel() - wanted).sum())
        self.squared_value += float(np.square(wanted - self.tensor.zero_point).sum())
        self.clipped_shares += float(is_clipped.sum() / self.tensor.size)


@torch.no_grad()
def layer_errors(floats: g.Graph, integers: g.Graph, features: Int8, classes: int) -> list[LayerError]:
    """The error after each layer that computes, from the reference's own bytes."""
    moves = g.Reshape | g.Transpose | g.Slice | g.Reverse | g.Pad
    saturating = {integers.output, *softmax_inputs(integers)}  # the logits, and a softmax's lowest scores
    sums_by_op = {
        op: _ErrorSums(integers.tensors[op.output], op.output in saturating)
        for op in integers.ops
        if not isinstance(op, moves)
    }
    network = GraphModule(centred(floats, classes))
    start = 0
    for batch in batches(floats, features):
        float_values = network.trace(batch)
        int8_values = trace_graph(integers, features[start : start + len(batch)])
        start += len(batch)
        for op, sums in sums_by_op.items():
            sums.add(float_values[op.output].numpy(), int8_values[op.output])
    return [
        LayerError(
            name=op.name,
            operator=builtin_name(op),
            scale=sums.tensor.scale,
            relative_error=math.sqrt(sums.squared_error / max(sums.squared_value, 1)),
            clipped=sums.clipped_shares / len(features),
        )
        for op, sums in sums_by_op.items()
    ]
