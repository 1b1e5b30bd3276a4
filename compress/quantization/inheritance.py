"""The int8 model of a detector that has the convolutions of the one that it started from.

Calibrated on one person's few minutes, their ranges would clip everybody else's seizures. So they stay as they were
rounded, and only the two dense layers are rounded anew, for all that the detector remembers.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Floats
from ...core.graph import operators as g
from ...core.graph.check import check_graph
from .equalization import gains_for
from .scales import MIN_SCALE, range_of, shortened

DENSE_LAYERS = 3
"""The hidden one, that of the evidence, and the head."""
FINEST_WEIGHT = 2.0**-20
"""Of the ratio of a layer's output and input scales. It keeps a dead unit's shift and bias in the usual range."""


def has_same_layers(inherited: g.Graph, floats: g.Graph) -> bool:
    """False if the inherited model was pruned."""
    return [op.weights.size for op in _weighted(inherited)] == [op.weights.size for op in _weighted(floats)]


def with_dense_layers(inherited: g.Graph, floats: g.Graph, features: Array) -> g.Graph:
    """The `inherited` int8 graph with the dense layers of `floats`, calibrated on (rows, features) of their input.

    The head stays as it is too. So the new layers must take in and give out values of the size that the inherited
    ones do, which equalization has made differ from the float model's.
    """
    float_layers, int8_layers = _weighted(floats), _weighted(inherited)
    hidden, evidence, head = float_layers[-DENSE_LAYERS:]
    old_hidden, old_evidence, old_head = int8_layers[-DENSE_LAYERS:]
    feature_gains = _feature_gains(float_layers[:-DENSE_LAYERS], int8_layers[:-DENSE_LAYERS])
    evidence_gain = float(np.ptp(head.weights) / np.ptp(_real_weights(old_head)))

    # What the hidden layer reads and gives on the device.
    source = inherited.tensors[old_hidden.inputs[0]]
    inputs = np.minimum(features * feature_gains, range_of(source)[1])
    hidden_weights = hidden.weights.reshape(len(hidden.bias), -1) / feature_gains
    units = np.maximum(inputs @ hidden_weights.T + hidden.bias, 0)

    # Its units are equalized anew, and get a scale that holds the loudest.
    peaks = np.maximum(units.max(axis=0), MIN_SCALE)
    unit_gains = gains_for(peaks)
    tensors = list(inherited.tensors)
    old_units = tensors[old_hidden.output]
    scale = shortened(np.array(peaks.max() / (127 - old_units.zero_point)))
    tensors[old_hidden.output] = replace(old_units, scale=float(scale))
    graph = replace(inherited, tensors=tuple(tensors))

    hidden_weights = hidden_weights * unit_gains[:, None]
    evidence_weights = evidence.weights.reshape(1, -1) * evidence_gain / unit_gains
    new_ops: dict[g.Op, g.Op] = {
        old_hidden: _rounded(graph, old_hidden, hidden_weights, hidden.bias * unit_gains, inputs),
        old_evidence: _rounded(
            graph, old_evidence, evidence_weights, evidence.bias * evidence_gain, units * unit_gains
        ),
    }
    graph = replace(graph, ops=tuple(new_ops.get(op, op) for op in graph.ops))
    check_graph(graph, "The int8 model")
    return graph


def _weighted(graph: g.Graph) -> list[g.Weighted]:
    return [op for op in graph.ops if isinstance(op, g.Weighted)]


def _real_weights(op: g.Weighted) -> Floats:
    """What an int8 operator's weights stand for, as (outputs, taps, inputs)."""
    rows = op.weights.reshape(len(op.weights), -1, op.weights.shape[-1]).astype(np.float64)
    real: Floats = rows * np.reshape(op.weight_scales, (-1, 1, 1))
    return real


def _feature_gains(float_layers: list[g.Weighted], int8_layers: list[g.Weighted]) -> Floats:
    """How much louder equalization has made each channel of the last of these layers.

    A layer's int8 weights are its float ones, divided by its inputs' gains and multiplied by its outputs'. So the gains
    follow layer by layer, as least-squares fits.
    """
    gains = np.ones(1)
    for float_layer, int8_layer in zip(float_layers, int8_layers, strict=True):
        rounded = _real_weights(int8_layer)
        before_output_gains = float_layer.weights.reshape(rounded.shape) / gains
        power = np.square(before_output_gains).sum(axis=(1, 2))
        fitted = (rounded * before_output_gains).sum(axis=(1, 2)) / np.maximum(power, np.finfo(float).tiny)
        gains = np.where(fitted > 0, fitted, 1)
    return gains


def _rounded(graph: g.Graph, op: g.Weighted, weights: Floats, bias: Array, inputs: Floats) -> g.Op:
    """`op` with these weights, (outputs, inputs). Its bias takes up the mean error that rounding makes on `inputs`."""
    input_scale = graph.tensors[op.inputs[0]].scale
    finest_scale = FINEST_WEIGHT * graph.tensors[op.output].scale / input_scale
    scales = shortened(np.maximum(abs(weights).max(axis=1) / 127, finest_scale))
    integers = np.round(weights / scales[:, None])
    drift = (integers * scales[:, None] - weights) @ inputs.mean(axis=0)
    return replace(
        op,
        weights=integers.astype(np.int8).reshape(op.weights.shape),
        weight_scales=scales,
        bias=np.round((bias - drift) / (scales * input_scale)).astype(np.int32),
    )
