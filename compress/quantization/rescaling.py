"""Bringing tiny tensors to a size of about one, without changing what a graph computes.

A model that takes volts has powers of 1e-9. The least int8 scale, the guards against dividing by zero and the
learning rate of a bias are all made for values near one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Floats, Int8
from ...core.graph import operators as g
from ...train.capture.formulas import X, composed
from .calibration import channel_peaks

TINY = 1e-2
"""A tensor whose peak is below this has typical values within reach of the least scale, 255 steps of 1e-6."""
_CURVED = {"elu": "elu", "tanh": "tanh", "logistic": "sigmoid", "relu6": "relu6"}
"""TFLite's functions that do not pass a gain on, with their names in a formula."""


def rescaled(graph: g.Graph, features: Int8) -> g.Graph:
    """A layer that makes a tiny tensor makes it larger, and those that read it make up for that."""
    peaks = {index: float(each.max()) for index, each in channel_peaks(graph, features).items()}
    # A tensor that calibration never saw move is left alone, and so are the logits.
    tiny = {index for index, peak in peaks.items() if 0 < peak < TINY} - {graph.input, graph.output}
    if not tiny:
        return graph
    graph = replace(graph, ops=tuple(_freed(op) if op.output in tiny else op for op in graph.ops))
    wanted = np.zeros(len(graph.tensors))
    for index in tiny:
        wanted[index] = -np.log(peaks[index])
    rules = _rules(graph)
    # The nearest logarithms that keep every rule.
    gains = np.exp(wanted - np.linalg.lstsq(rules, rules @ wanted, rcond=None)[0])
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
    unit = np.eye(len(graph.tensors))
    rules = [unit[graph.input], unit[graph.output]]
    for op in graph.ops:
        curved = isinstance(op, g.Lookup) and op.function in _CURVED
        if curved or isinstance(op, g.Lstm | g.Softmax) or getattr(op, "activation", "none") == "relu6":
            rules.append(unit[op.output])
        if isinstance(op, g.Mul | g.MatMul):
            rules.append(unit[op.output] - unit[op.inputs[0]] - unit[op.inputs[1]])
        elif not isinstance(op, g.Convolution | g.Table | g.Lstm | g.Softmax | g.Norm):
            rules += [unit[op.output] - unit[index] for index in op.inputs]
    return np.array(rules)


def _with_gains(op: g.Op, gains: Floats) -> g.Op:
    before, after = float(gains[op.inputs[0]]), float(gains[op.output])
    fields: dict[str, Any] = {}
    if isinstance(op, g.Convolution):
        fields = {"weights": op.weights * (after / before), "bias": op.bias * after}
    elif isinstance(op, g.Lstm):
        fields = {"input_weights": op.input_weights / before}
    elif isinstance(op, g.Table):
        fields = {"formula": ("mul", composed(op.formula, ("div", X, before)), after)}
    elif isinstance(op, g.Norm):
        fields = {"formula": ("mul", composed(op.formula, ("div", X, before**2)), after / before)}
    elif isinstance(op, g.Softmax):
        fields = {"beta": op.beta / before}
    elif isinstance(op, g.Offset):
        fields = {"bias": op.bias * after}
    return replace(op, **fields)
