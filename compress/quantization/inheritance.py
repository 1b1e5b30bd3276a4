"""The int8 model of a detector that has the convolutions of the one that it started from.

Calibrated on one person's few minutes, their ranges would clip everybody else's seizures. So they stay as they were
rounded, and only the two dense layers are rounded anew, for all that the detector remembers.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Floats
from ...core.graph import operators as g
from ...core.graph.check import check_graph
from .equalization import MAX_GAIN, STRENGTH
from .scales import MIN_SCALE, shortened

DENSE_LAYERS = 3
"""The hidden one, that of the evidence, and the head."""
FINEST_WEIGHT = 2.0**-20
"""Of the ratio of a layer's output and input scales. It keeps a dead unit's shift and bias in the usual range."""


def _weighted(graph: g.Graph) -> list[g.Weighted]:
    return [op for op in graph.ops if isinstance(op, g.Weighted)]


def _real_weights(op: g.Weighted) -> Floats:
    """(outputs, taps, inputs)."""
    rows = op.weights.reshape(len(op.weights), -1, op.weights.shape[-1]).astype(np.float64)
    real: Floats = rows * np.reshape(op.weight_scales, (-1, 1, 1))
    return real


def _feature_gains(floats: list[g.Weighted], integers: list[g.Weighted]) -> Floats:
    """Rounding made quiet channels louder. This finds by how much, layer by layer, from the weights on both sides."""
    gains = np.ones(1)
    for exact, rounded in zip(floats, integers, strict=True):
        wanted = exact.weights.reshape(_real_weights(rounded).shape) / gains
        power = np.square(wanted).sum(axis=(1, 2))
        fitted = (_real_weights(rounded) * wanted).sum(axis=(1, 2)) / np.maximum(power, np.finfo(float).tiny)
        gains = np.where(fitted > 0, fitted, 1)
    return gains


def _rounded(
    op: g.Weighted, weights: Floats, bias: Floats, inputs: Floats, scales: tuple[float, float]
) -> g.Op:
    """`op` with these weights, (outputs, inputs). Its bias takes up the mean error that rounding makes on `inputs`."""
    input_scale, output_scale = scales
    steps = shortened(np.maximum(abs(weights).max(axis=1) / 127, FINEST_WEIGHT * output_scale / input_scale))
    integers = np.round(weights / steps[:, None])
    drift = (integers * steps[:, None] - weights) @ inputs.mean(axis=0)
    return replace(
        op,
        weights=integers.astype(np.int8).reshape(op.weights.shape),
        weight_scales=steps,
        bias=np.round((bias - drift) / (steps * input_scale)).astype(np.int32),
    )


def has_same_layers(inherited: g.Graph, floats: g.Graph) -> bool:
    """False if the inherited model was pruned."""
    return [op.weights.size for op in _weighted(inherited)] == [op.weights.size for op in _weighted(floats)]


def with_dense_layers(inherited: g.Graph, floats: g.Graph, features: Array) -> g.Graph:
    """The `inherited` int8 graph with the dense layers of `floats`, calibrated on (rows, features) of their input."""
    exact, rounded = _weighted(floats), _weighted(inherited)
    gains = _feature_gains(exact[:-DENSE_LAYERS], rounded[:-DENSE_LAYERS])
    (hidden, evidence, head), (old_hidden, old_evidence, old_head) = (
        exact[-DENSE_LAYERS:],
        rounded[-DENSE_LAYERS:],
    )
    evidence_gain = float(np.ptp(head.weights) / np.ptp(_real_weights(old_head)))
    source, middle, last = (
        inherited.tensors[index] for index in (old_hidden.inputs[0], old_hidden.output, old_evidence.output)
    )

    inputs = np.minimum(features * gains, source.scale * (127 - source.zero_point))
    weights = hidden.weights.reshape(len(hidden.bias), -1) / gains
    units = np.maximum(inputs @ weights.T + hidden.bias, 0)
    peaks = np.maximum(units.max(axis=0), MIN_SCALE)
    louder = np.minimum((peaks.max() / peaks) ** STRENGTH, MAX_GAIN)
    middle = replace(middle, scale=float(shortened(np.array(peaks.max() / (127 - middle.zero_point)))))

    new = {
        old_hidden.output: _rounded(
            old_hidden, weights * louder[:, None], hidden.bias * louder, inputs, (source.scale, middle.scale)
        ),
        old_evidence.output: _rounded(
            old_evidence,
            evidence.weights.reshape(1, -1) * evidence_gain / louder,
            evidence.bias * evidence_gain,
            units * louder,
            (middle.scale, last.scale),
        ),
    }
    tensors = [middle if index == old_hidden.output else each for index, each in enumerate(inherited.tensors)]
    graph = replace(
        inherited, tensors=tuple(tensors), ops=tuple(new.get(op.output, op) for op in inherited.ops)
    )
    check_graph(graph, "The int8 model")
    return graph
