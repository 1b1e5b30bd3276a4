"""Bringing tiny tensors to a size of about one, without changing what a graph computes.

A model that takes volts has powers of 1e-9. The least int8 scale, the guards against dividing by zero and the
learning rate of a bias are all made for values near one.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Floats, Int8
from ...core.graph import operators as g
from ...train.capture.formulas import X, composed
from .calibration import channel_peaks

TINY = 1e-2
"""A tensor whose peak is below this has typical values within reach of the least scale, 255 steps of 1e-6."""
_CURVED = {"elu": "elu", "tanh": "tanh", "logistic": "sigmoid", "relu6": "relu6"}
"""TFLite's functions that do not pass a gain on, with their names in a formula."""
_UNDO_GAINS = g.Convolution | g.Table | g.Lstm | g.Softmax | g.Norm
"""The operators that can make up for any gain of their input."""


def rescaled(graph: g.Graph, features: Int8) -> g.Graph:
    """A layer that makes a tiny tensor makes it larger, and those that read it make up for that."""
    peaks = {index: float(by_channel.max()) for index, by_channel in channel_peaks(graph, features).items()}
    # A tensor that calibration never saw move is left alone, and so are the logits.
    tiny = {index for index, peak in peaks.items() if 0 < peak < TINY} - {graph.input, graph.output}
    if not tiny:
        return graph
    graph = replace(graph, ops=tuple(_freed(op) if op.output in tiny else op for op in graph.ops))

    # Each tensor gets a gain. In logarithms the rules between those are linear, so the gains that come nearest to
    # the wanted ones and keep every rule are a projection.
    wanted = np.zeros(len(graph.tensors))
    for index in tiny:
        wanted[index] = -np.log(peaks[index])
    rules = _rules(graph)
    against_rules = np.linalg.lstsq(rules, rules @ wanted, rcond=None)[0]
    gains = np.exp(wanted - against_rules)
    return replace(graph, ops=tuple(_with_gains(op, gains) for op in graph.ops))


def _freed(op: g.Op) -> g.Op:
    """An operator with a tiny output, in a form that can take a gain."""
    if isinstance(op, g.Lookup) and op.function in _CURVED:
        return g.Table(name=op.name, inputs=op.inputs, output=op.output, formula=(_CURVED[op.function], X))
    if isinstance(op, g.Weighted | g.Elementwise) and op.activation == "relu6":
        return replace(op, activation="relu")  # it never comes near to 6
    return op


def _rules(graph: g.Graph) -> Floats:
    """Rows whose products with the logarithms of the tensors' gains must be zero."""
    log_gain = np.eye(len(graph.tensors))  # the row that picks out each tensor's
    rules = [log_gain[graph.input], log_gain[graph.output]]
    for op in graph.ops:
        output = log_gain[op.output]
        if _has_fixed_size(op):
            rules.append(output)
        if isinstance(op, g.Mul | g.MatMul):
            rules.append(output - log_gain[op.inputs[0]] - log_gain[op.inputs[1]])
        elif not isinstance(op, _UNDO_GAINS):  # it passes the gain of its inputs on
            rules += [output - log_gain[index] for index in op.inputs]
    return np.array(rules)


def _has_fixed_size(op: g.Op) -> bool:
    """Whether the operator's output cannot take a gain."""
    if isinstance(op, g.Lookup):
        return op.function in _CURVED
    return isinstance(op, g.Lstm | g.Softmax) or g.activation_of(op) == "relu6"


def _with_gains(op: g.Op, gains: Floats) -> g.Op:
    """The operator for an input and an output that have their gains."""
    before, after = float(gains[op.inputs[0]]), float(gains[op.output])
    match op:
        case g.Convolution():
            weights: Array = op.weights * (after / before)
            bias: Array = op.bias * after
            return replace(op, weights=weights, bias=bias)
        case g.Lstm():
            input_weights: Array = op.input_weights / before
            return replace(op, input_weights=input_weights)
        case g.Table():
            return replace(op, formula=("mul", composed(op.formula, ("div", X, before)), after))
        case g.Norm():  # its formula takes a mean square, and gives a factor on the input
            return replace(op, formula=("mul", composed(op.formula, ("div", X, before**2)), after / before))
        case g.Softmax():
            return replace(op, beta=op.beta / before)
        case g.Offset():
            return replace(op, bias=op.bias * after)
    return op
