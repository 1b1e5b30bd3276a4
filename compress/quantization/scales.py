"""The scale and zero point of each tensor, within the rules that TFLite sets."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...core.arrays import Floats
from ...core.graph import operators as g
from ...core.graph.check import WIDE_SOFTMAX_SCALES
from ...core.graph.requantize import is_disputed
from ...core.graph.scale_rules import fixed_scale, keeps_scale

MIN_SCALE = 1e-6
WIDENING, MAX_WIDENINGS = 1.001, 16
NEARLY_SYMMETRIC = 1.4
"""A range that is this many times its longer side loses at most half a bit by being centred."""
EVEN_STEPS = 32
"""Where a softmax weighs all alike, this many steps of int8 for each are enough."""

Range = tuple[float, float]


def range_of(tensor: g.Tensor) -> Range:
    return tensor.scale * (-128 - tensor.zero_point), tensor.scale * (127 - tensor.zero_point)


def shortened(scales: Floats) -> Floats:
    """Scales rounded up to 12 significant bits.

    The product of two is then exact in float32, so runtimes agree whether or not they round it to that.
    """
    fraction, exponent = np.frexp(scales)
    result: Floats = np.ldexp(np.ceil(fraction * 4096) / 4096, exponent).astype(np.float32)
    return result


def assign_scales(graph: g.Graph, ranges: Mapping[int, Range]) -> tuple[g.Tensor, ...]:
    """The float graph's tensors, quantized so that each covers at least its range, and all runtimes agree on it."""
    wider = dict(ranges)
    for _ in range(MAX_WIDENINGS):
        scaled = replace(graph, tensors=_scaled(graph, wider))
        if not (disputed := [op.output for op in graph.ops if is_disputed(scaled, op)]):
            break
        for index in disputed:  # its scale may be set by a tensor that it is joined to
            low, high = range_of(scaled.tensors[index])
            wider[index] = low * WIDENING, high * WIDENING
    return scaled.tensors


def _scaled(graph: g.Graph, ranges: Mapping[int, Range]) -> tuple[g.Tensor, ...]:
    family = np.arange(len(graph.tensors))
    for op in filter(keeps_scale, graph.ops):
        family[np.isin(family, family[list(op.inputs)])] = family[op.output]
    makers = [op for op in graph.ops if not keeps_scale(op) and not fixed_scale(graph.ops, op.output)]
    scales, zero_points = np.zeros(len(family)), np.zeros(len(family), int)
    # The second matrix of a product is packed as weights are, which have no zero point.
    symmetric = {family[op.inputs[1]] for op in graph.ops if isinstance(op, g.MatMul)}
    for index in np.unique(family).tolist():
        edges = [0.0, *(edge for op in makers if family[op.output] == index for edge in ranges[op.output])]
        reach = max(-min(edges), max(edges))
        if index in symmetric and max(edges) - min(edges) > NEARLY_SYMMETRIC * reach:
            edges = [-reach * 128 / 127, reach]
        scale = max((max(edges) - min(edges)) / 255, MIN_SCALE)
        chosen = fixed_scale(graph.ops, index) or (scale, round(-128 - min(edges) / scale))
        scales[index], zero_points[index] = chosen
    origins = Counter(family[op.output] for op in graph.ops if not keeps_scale(op))
    for op in graph.ops:
        if isinstance(op, g.Softmax) and origins[family[op.output]] == 1:
            scales[family[op.output]] = _softmax_scale(
                graph.tensors[op.output].shape[-1], ranges[op.output][1]
            )
    for _ in range(2):  # a concatenation can coarsen a tensor that earlier operators read
        for op in makers:
            finest = _finest(op, scales[family[list(op.inputs)]].tolist(), op.output == graph.output)
            scales[family[op.output]] = max(scales[family[op.output]], finest)
    return tuple(
        replace(tensor, scale=float(shortened(scales[index])), zero_point=int(zero_points[index]))
        for tensor, index in zip(graph.tensors, family, strict=True)
    )


def _softmax_scale(width: int, largest: float) -> float:
    """Attention over many tokens gives each a small weight, of which steps of 1/256 would leave little."""
    finest = max(largest / 255, 1 / (EVEN_STEPS * width))
    return min((scale for scale in WIDE_SOFTMAX_SCALES if scale >= finest), default=1 / 256)


def _finest(op: g.Op, inputs: list[float], is_head: bool) -> float:
    """The finest scale that means anything. It also keeps a dead layer's multiplier from overflowing."""
    if isinstance(op, g.Weighted):
        # One step of an input moves a logit by at most one step, so that runtimes which round differently agree.
        return inputs[0] * float(np.abs(op.weights).max()) / (1 if is_head else 126)
    if isinstance(op, g.Table | g.Norm):
        return MIN_SCALE
    if isinstance(op, g.MatMul):
        return inputs[0] * inputs[1] * 2.01
    if isinstance(op, g.Mul):
        return inputs[0] * inputs[1] * 1.01
    return 2.0**-15 if isinstance(op, g.Lstm) else max(inputs) / 128
