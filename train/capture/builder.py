"""A float graph as it grows, with what is known of how its tensors came about."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Array, Int64
from ...core.graph import operators as g
from .formulas import MAX_TERMS, Formula, X, composed, terms
from .views import PADDING, View, offsets_of, sole_tensor, tensors_of, whole_view

INPUT = 0
"""The index of the graph's input."""
UNIT_SCALE = np.ones(1, np.float32)
"""The scale of all weights in a float graph."""


@dataclass(frozen=True)
class FunctionOf:
    """Each value of a tensor is `formula` of the value at the same offset in the tensor `source`."""

    source: int
    formula: Formula


@dataclass(frozen=True)
class Deviations:
    """The tensor `source` less the mean of each of its `rows`, which hold offsets."""

    source: int
    rows: Int64


@dataclass(frozen=True)
class Scaled:
    """The value at each offset of a tensor is that at one of `addresses`, times one of the fixed `gains`."""

    addresses: Int64
    gains: Array


class Builder:
    """Tensors are known by their indices, and a method that adds an operator gives its output's.

    The four records of origins are by tensor too. With them, several steps can later be taken for one table, one
    norm or one softmax. The operators that this leaves unread are dropped when the graph is folded.
    """

    def __init__(self, input_shape: g.Shape) -> None:
        self.tensors = [g.Tensor(input_shape, 1, 0)]
        self.ops: list[g.Op] = []
        self.makers: dict[int, g.Op] = {}
        self.name = "input"
        """What new operators are called: the layer that is being lowered."""

        self.functions: dict[int, FunctionOf] = {}
        self.averaged: dict[int, Int64] = {}
        """For a tensor of means, a row for each with the addresses that it is the mean of."""
        self.deviations: dict[int, Deviations] = {}
        self.scaled: dict[int, Scaled] = {}

        self.stored_views: dict[tuple[g.Shape, bytes], int] = {}
        """The tensor that holds a view, by its shape and addresses, so that no data is moved twice."""
        self._reshapes: dict[tuple[int, g.Shape], int] = {}

    def shape(self, tensor: int) -> g.Shape:
        return self.tensors[tensor].shape

    def addresses(self, tensor: int) -> View:
        return whole_view(tensor, self.shape(tensor))

    def view(self, tensor: int, offsets: Int64) -> View:
        """The tensor's values at these offsets, in their shape."""
        return View.of(self.addresses(tensor).take(offsets))

    def add_tensor(self, shape: Iterable[int]) -> int:
        self.tensors.append(g.Tensor(tuple(int(length) for length in shape), 1, 0))
        return len(self.tensors) - 1

    def add(self, kind: type[g.Op], inputs: list[int], shape: Iterable[int], /, **fields: Any) -> int:
        """Add an operator whose output has this shape."""
        output = self.add_tensor(shape)
        op = kind(name=self.name, inputs=tuple(inputs), output=output, **fields)
        self.ops.append(op)
        self.makers[output] = op
        return output

    def add_convolution(
        self,
        kind: type[g.Convolution],
        source: int,
        weights: Array,
        bias: Any,
        stride: g.Pair = (1, 1),
        dilation: g.Pair = (1, 1),
    ) -> int:
        """It has no padding. `weights` has the graph's layout, and `bias` may be None or one number for all."""
        channels = weights.shape[3] if kind is g.Depthwise else weights.shape[0]
        _, height, width, _ = self.shape(source)
        down = g.slide(height, weights.shape[1], stride[0], dilation[0], "valid")
        across = g.slide(width, weights.shape[2], stride[1], dilation[1], "valid")
        return self.add(
            kind,
            [source],
            (1, down.length, across.length, channels),
            weights=np.ascontiguousarray(weights, np.float32),
            weight_scales=UNIT_SCALE,
            bias=np.broadcast_to(0 if bias is None else bias, channels).astype(np.float32),
            stride=stride,
            dilation=dilation,
        )

    def reshaped(self, tensor: int, shape: g.Shape) -> int:
        """The tensor in this shape. An operator is added only if there is no such tensor yet."""
        if shape == self.shape(tensor):
            return tensor
        if (tensor, shape) not in self._reshapes:
            self._reshapes[tensor, shape] = self.add(g.Reshape, [tensor], shape)
        return self._reshapes[tensor, shape]

    def maker(self, view: View) -> g.Op | None:
        """The operator that made all of a view's values, if one did."""
        tensor = sole_tensor(view)
        return None if tensor is None else self.makers.get(tensor)

    def ancestry(self, tensor: int) -> dict[int, Formula]:
        """The tensor as a function of itself and of those before it, value by value. The nearest comes first."""
        formula = X
        formulas = {tensor: formula}
        while tensor in self.functions and terms(formula) <= MAX_TERMS:
            step = self.functions[tensor]
            formula = composed(formula, step.formula)
            tensor = step.source
            formulas[tensor] = formula
        return formulas

    def view_ancestry(self, view: View) -> dict[int, Formula]:
        """That of the tensor which holds the view. It is empty unless one operator made all of the view."""
        maker = self.maker(view)
        return self.ancestry(maker.output) if maker else {}

    def earlier(self, view: View) -> list[View]:
        """The same places in each tensor of the view's ancestry."""
        return [self.view(tensor, offsets_of(view)) for tensor in self.view_ancestry(view)]

    def computable_ops(self) -> list[g.Op]:
        """Those that depend on no stand-in for a refused layer. A stand-in is a tensor that nothing makes."""
        computable = {INPUT}
        ops = []
        for op in self.ops:
            if computable.issuperset(op.inputs):
                computable.add(op.output)
                ops.append(op)
        return ops

    def computable(self, views: Iterable[View]) -> list[View]:
        """Those of the views that depend on no stand-in."""
        tensors = [PADDING, INPUT] + [op.output for op in self.computable_ops()]
        return [view for view in views if np.isin(tensors_of(view), tensors).all()]
