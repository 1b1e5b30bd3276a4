"""The scale and zero point of each tensor, within the rules that TFLite sets.

Pools, reshapes, concatenations and the like cannot change a scale. The tensors that they connect are a family, which
has one scale for all the values that are made in it.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...core.arrays import Floats
from ...core.graph import operators as g
from ...core.graph.check import WIDE_SOFTMAX_SCALES
from ...core.graph.requantize import is_disputed
from ...core.graph.scale_rules import PROBABILITIES, Quantization, fixed_scale, keeps_scale

MIN_SCALE = 1e-6
SCALE_BITS = 12
"""The significant bits of a scale. A product of two is then exact in float32's 24."""
WIDENING = 1.001
MAX_WIDENINGS = 16
"""A range whose scale puts a rectifier on a tie is widened by that factor, at most so often."""
NEARLY_SYMMETRIC = 1.4
"""A range that is this many times its longer side loses at most half a bit by being centred."""
EVEN_STEPS = 32
"""Where a softmax weighs all alike, this many steps of int8 for each are enough."""

Range = tuple[float, float]


def range_of(tensor: g.Tensor) -> Range:
    return tensor.scale * (-128 - tensor.zero_point), tensor.scale * (127 - tensor.zero_point)


def symmetric_range(reach: float) -> Range:
    """The range from -reach to reach, and one step more below, which gives a zero point of 0."""
    return -reach * 128 / 127, reach


def shortened(scales: Floats) -> Floats:
    """Scales rounded up to `SCALE_BITS`, so that runtimes agree whether or not they round a product to float32."""
    fraction, exponent = np.frexp(scales)
    short_fraction = np.ceil(fraction * 2**SCALE_BITS) / 2**SCALE_BITS
    result: Floats = np.ldexp(short_fraction, exponent).astype(np.float32)
    return result


def assign_scales(graph: g.Graph, ranges: Mapping[int, Range]) -> tuple[g.Tensor, ...]:
    """The float graph's tensors, quantized so that each covers at least its range, and all runtimes agree on it."""
    ranges = dict(ranges)
    for _ in range(MAX_WIDENINGS):
        scaled = replace(graph, tensors=_scaled(graph, ranges))
        disputed = [op.output for op in graph.ops if is_disputed(scaled, op)]
        if not disputed:
            break
        for index in disputed:
            # Its scale may be set by another of its family, so that range is what is widened.
            low, high = range_of(scaled.tensors[index])
            ranges[index] = low * WIDENING, high * WIDENING
    return scaled.tensors


def _scaled(graph: g.Graph, ranges: Mapping[int, Range]) -> tuple[g.Tensor, ...]:
    family_of = _families(graph)
    makers = [op for op in graph.ops if not keeps_scale(op)]
    free_makers = [op for op in makers if fixed_scale(graph.ops, op.output) is None]
    # The second matrix of a product is packed as weights are, which have no zero point.
    second_matrices = {family_of[op.inputs[1]] for op in graph.ops if isinstance(op, g.MatMul)}

    scales: dict[int, float] = {}
    zero_points: dict[int, int] = {}
    for family in set(family_of):
        quantization = fixed_scale(graph.ops, family)
        if quantization is None:
            made = [ranges[op.output] for op in free_makers if family_of[op.output] == family]
            quantization = _covering(made, prefers_symmetry=family in second_matrices)
        scales[family], zero_points[family] = quantization

    makers_in = Counter(family_of[op.output] for op in makers)
    for op in makers:
        if isinstance(op, g.Softmax) and makers_in[family_of[op.output]] == 1:
            _, largest = ranges[op.output]
            scales[family_of[op.output]] = _softmax_scale(graph.tensors[op.output].shape[-1], largest)

    for _ in range(2):  # a concatenation can coarsen a tensor that earlier operators read
        for op in free_makers:
            input_scales = [scales[family_of[index]] for index in op.inputs]
            finest = _finest(op, input_scales, is_head=op.output == graph.output)
            scales[family_of[op.output]] = max(scales[family_of[op.output]], finest)
    return tuple(
        replace(tensor, scale=float(shortened(np.array(scales[family]))), zero_point=zero_points[family])
        for tensor, family in zip(graph.tensors, family_of, strict=True)
    )


def _families(graph: g.Graph) -> list[int]:
    """For each tensor its family, which is known by the index of its last member."""
    family_of = np.arange(len(graph.tensors))
    for op in graph.ops:
        if keeps_scale(op):
            joining = np.isin(family_of, family_of[list(op.inputs)])
            family_of[joining] = family_of[op.output]
    return list(family_of.tolist())


def _covering(ranges: list[Range], prefers_symmetry: bool) -> Quantization:
    """The finest quantization that holds zero and all of these ranges."""
    edges = [0.0]
    for edge_pair in ranges:
        edges += edge_pair
    low, high = min(edges), max(edges)
    reach = max(-low, high)
    if prefers_symmetry and high - low > NEARLY_SYMMETRIC * reach:
        low, high = symmetric_range(reach)
    scale = max((high - low) / 255, MIN_SCALE)
    return Quantization(scale, round(-128 - low / scale))


def _softmax_scale(width: int, largest: float) -> float:
    """Attention over many tokens gives each a small weight, of which steps of 1/256 would leave little."""
    finest = max(largest / 255, 1 / (EVEN_STEPS * width))
    return min((scale for scale in WIDE_SOFTMAX_SCALES if scale >= finest), default=PROBABILITIES.scale)


def _finest(op: g.Op, input_scales: list[float], is_head: bool) -> float:
    """The finest scale that means anything. It also keeps a dead layer's multiplier from overflowing.

    The factors lie just beyond round numbers, so that a multiplier stays below 1, or below a half for a `MatMul`,
    even after its scales are shortened.
    """
    match op:
        case g.Weighted():
            largest_product = input_scales[0] * float(np.abs(op.weights).max())
            # One step of an input moves a logit by at most one step, so that runtimes which round differently agree.
            return largest_product if is_head else largest_product / 126
        case g.MatMul():
            return input_scales[0] * input_scales[1] * 2.01
        case g.Mul():
            return input_scales[0] * input_scales[1] * 1.01
        case g.Table() | g.Norm():
            return MIN_SCALE
        case g.Lstm():
            return 2.0**-15  # its gates give no finer steps
    return max(input_scales) / 128
