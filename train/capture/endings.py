"""The logits behind a model's probabilities. The graph stops at them, since the device makes its own score."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.arrays import Floats
from ...core.graph import operators as g
from .builder import INPUT, Builder
from .elementwise import function
from .graph_module import GraphModule
from .original import Original, differences, log_odds
from .readings import ROUNDING, Reading, as_logits
from .views import PADDING, View, offsets_of, tensors_of


@dataclass(frozen=True)
class Ending:
    """The values that a graph ends in, and the matrix that makes a logit for each class of them."""

    logits: View
    head: Floats


@dataclass(frozen=True, order=True)
class _Misfit:
    """Of endings that all agree with a model, that of the least misfit is taken. The fields count in this order."""

    softmaxes_passed: int
    """The logarithm of a softmax has the same log-odds as what went into it, but must not be preferred to that."""
    distance: float
    swaps_classes: bool


def heads(values: int) -> list[Floats]:
    """The matrices that turn so many values into a logit for each class: as they are, or with two classes swapped."""
    if values > 2:
        return [np.eye(values, dtype=np.float32)]
    # A single value is the second class's logit, against 0 for the first.
    head = np.eye(2, dtype=np.float32) if values == 2 else np.array([[0], [1]], np.float32)
    return [head, head[::-1].copy()]


@torch.no_grad()
def logits_among(builder: Builder, views: Sequence[View], original: Original) -> Ending | None:
    """The view, with its head, whose values are the log-odds of the model's outputs, whatever lies between them.

    Where a model is sure of every example, several views may agree with it. Of equally good ones the first is taken.
    """
    reading = original.reading
    # It has no output yet.
    graph = g.Graph(tuple(builder.tensors), tuple(builder.computable_ops()), INPUT, INPUT)
    traced = GraphModule(graph).trace(original.features)
    wanted = log_odds(as_logits(original.outputs.double(), reading), reading)
    is_telling = _is_telling(wanted)
    softmaxes = _possible_softmaxes(graph, classes=wanted.shape[1])
    misfits: list[_Misfit] = []
    endings: list[Ending] = []
    for view in views:
        latest_tensor = tensors_of(view).max()
        softmaxes_passed = len([tensor for tensor in softmaxes if tensor <= latest_tensor])
        values = _values(view, traced)
        for number, head in enumerate(heads(view.size)):
            logits = values @ torch.from_numpy(head).T
            if differences(logits, original.outputs, reading).any():
                continue
            distance = (log_odds(logits, reading) - wanted)[is_telling].abs().sum()
            misfits.append(_Misfit(softmaxes_passed, float(distance), swaps_classes=number > 0))
            endings.append(Ending(view, head))
    return endings[misfits.index(min(misfits))] if endings else None


def _is_telling(odds: Tensor) -> Tensor:
    """A probability says no more once it is within rounding of 0 or 1, or clamped, as the extreme ones may be."""
    numbers = odds.nan_to_num(0)
    is_extreme = (numbers <= numbers.amin(0)) | (numbers >= numbers.amax(0))
    return ~is_extreme & (odds.abs() < -math.log(ROUNDING))


def _possible_softmaxes(graph: g.Graph, classes: int) -> list[int]:
    """The tensors with a value for each class that a softmax makes, or a product, as ends one that is written out."""
    return [
        op.output
        for op in graph.ops
        if isinstance(op, g.Softmax | g.Mul) and graph.tensors[op.output].size == classes
    ]


def _values(view: View, traced: dict[int, Tensor]) -> Tensor:
    """What the view holds for each example, as (windows, values)."""
    columns = []
    for tensor, offset in zip(
        tensors_of(view).ravel().tolist(), offsets_of(view).ravel().tolist(), strict=True
    ):
        if tensor == PADDING:
            columns.append(torch.zeros(len(traced[INPUT])))
        else:
            columns.append(traced[tensor].flatten(1)[:, offset])
    return torch.stack(columns, 1)


def logits_from(builder: Builder, output: View, reading: Reading) -> View:
    """`as_logits` as a table, for probabilities that have no logits behind them, such as a mean of sigmoids."""
    if reading == "logits" or (reading == "log-probabilities" and output.size > 1):
        return output
    if reading == "log-probabilities":
        output = function("exp", builder, output)
    chance = function("clamp", builder, output, ROUNDING / 2, 1 - ROUNDING / 2)
    if reading == "separate probabilities" or output.size == 1:
        odds = function("div", builder, chance, function("sub", builder, 1, chance))
        return function("log", builder, odds)
    return function("log", builder, chance)
